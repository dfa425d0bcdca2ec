// The border between the binding and the kernels: plain structs and pointers.
//
// Note [One copy per target]
// The kernels are compiled once per CPU target. The linker keeps one copy of any inline function
// or template that two targets share, and that copy may hold AVX instructions. So this header
// defines no function, everything outside binding/ lives in the target's own namespace, and
// none of it uses a std:: template or a global with a run-time initialiser.
//
// Note [Same bits]
// A row's result depends on that row alone. Work is cut into tasks by size, never by thread
// count, and sums over tasks are taken in task order. A lane never changes its rule because of
// its neighbours. Multiply-adds are fused only where the source says fma().
#pragma once

#include <stdint.h>

namespace tmn {

constexpr int kMaxQuadrature = 6;
constexpr int kSobolBits = 30;
constexpr int kMaxStudentOrder = 4;

// Vectors, one per row. A row stride of 0 shares one among all rows.
struct Rows {
  const void* data;  // null: every entry is `fill`
  bool single;       // float32, else float64
  int64_t count, stride, column_stride;
  double fill;
};

// `count` square matrices: one for all rows, one per row, or the one that `index` names.
struct Matrices {
  const void* data;
  bool single;
  int64_t count, stride, row_stride, column_stride;
  const int64_t* index;
};

// Where a gradient goes: `count` contiguous blocks, mapped to rows as in Matrices.
struct Output {
  double* data;  // null: not wanted
  int64_t count, width;
  const int64_t* index;
};

// Mirrored by Fault in torchmnorm/_plumbing/faults.py.
enum Fault : uint8_t {
  kSound,
  kSingular,
  kSigmaNotFinite,
  kAsymmetric,
  kIndefinite,
  kLowerNaN,
  kUpperNaN,
  kMeanNotFinite,
  kReversed,
  kPointNaN,
  kSingularGiven,
  kNoSigmaGradient,
  kNoLimitGradient,
  kTooManyComponents,
  kEmptyBox,
  kHopeless,
};

// Why a row's result deserves a warning, as bits. Mirrored by _DOUBTS in the same file.
enum Doubt : unsigned {
  kDrawsRanOut = 1,    // before rtol was met
  kFewDraws = 2,       // carry the estimate
  kNoisyGradient = 4,  // the pathwise one, near a singular matrix
  kNotConverged = 8,   // expectation propagation
};
constexpr int kDoubts = 4;

struct Report {
  int64_t first_fault;      // row * 256 + Fault of the first bad row, else INT64_MAX
  int64_t doubts[kDoubts];  // how many rows have each
};

struct Runtime {
  void (*parallel)(int64_t tasks, void (*body)(void* context, int64_t task), void* context);
  void (*poll)();  // throws if the user has interrupted the call
  int threads;
  Report* report;
};

enum Target { kBaseline, kAvx2, kAvx512, kTargets };

// A kernel's entry point on each CPU target. binding/dispatch.h picks one.
template <class Job>
struct Kernel {
  void (*on[kTargets])(const Job&, const Runtime&);
};

#if defined(__x86_64__)
#define TMN_COPIES(name) baseline::name, avx2::name, avx512::name
#else
#define TMN_COPIES(name) baseline::name
#endif

// Declares the function that a file in kernels/ defines, and `kernel::name` for the binding.
#define TMN_KERNEL(name, Job)                     \
  namespace baseline {                            \
  void name(const Job&, const Runtime&);          \
  }                                               \
  namespace avx2 {                                \
  void name(const Job&, const Runtime&);          \
  }                                               \
  namespace avx512 {                              \
  void name(const Job&, const Runtime&);          \
  }                                               \
  namespace kernel {                              \
  constexpr Kernel<Job> name{{TMN_COPIES(name)}}; \
  }                                               \
  static_assert(true)

enum Ordering { kOrderNone, kOrderMean, kOrderVariance };

struct GhkOptions {
  int64_t draws;  // 0: by dimension
  int64_t max_draws;
  double rtol;  // 0: none
  Ordering ordering;
  bool tilt;
  const int32_t* sobol;  // per axis, kSobolBits direction numbers and a digital shift
  const double* points;  // (draws, point_stride) uniforms in place of the Sobol points, or null
  int64_t point_stride;
};

struct Boxes {
  int64_t rows, m;
  Rows lower, upper, mean;
  Matrices sigma;
  double tolerance;  // how far below zero an eigenvalue of the correlation matrix may be
};

// These two are mirrored in torchmnorm/_methods/base.py.
enum Solver { kNoSolver, kGhk, kEp, kEpWithPairs, kAuto };
// The simulated rows that get the closed-form gradient in place of the pathwise one.
enum ClosedFormRows { kNoRows, kNoisyRows, kAllRows, kWarnOfNoisyRows };

struct BoxJob {
  Boxes boxes;
  int quadrature_limit;  // rows with more bounded components go to the solver, or are a fault
  Solver solver;
  ClosedFormRows closed_form;
  GhkOptions ghk;
  bool log;
  bool complement;  // 1 - P
  bool precise;     // more accuracy at any cost, for results that go into differences
  bool paired;      // each odd row is a slightly moved copy of the row before it
  double* value;
  double* error;  // null: not wanted

  // For gradients, which are of the sum of weight * value.
  Rows weight;
  const double* known;  // the forward pass's values, or null
  Output d_lower, d_upper, d_mean, d_sigma;
};

struct DensityJob {
  int64_t rows, m;
  Rows x, mean;
  Matrices sigma;
  bool is_factor;  // `sigma` holds Cholesky factors
  double tolerance;
  bool log;
  double* value;

  Rows weight;
  Output d_x, d_mean, d_sigma;
};

struct TruncatedJob {
  Boxes boxes;
  GhkOptions ghk;
  int64_t samples;
  const int64_t* seeds;  // one per row
  double* draws;         // (rows, samples, m)
  double* mean;          // (rows, m)
  double* covariance;    // (rows, m, m)
};

struct MatrixJob {
  int64_t m;
  Matrices sigma;
  double tolerance;
  const bool* given;  // (sigma.count, m), for the sweep
  double* result;     // (sigma.count, m, m)
  double* summary;    // (sigma.count,)
};

struct ProductJob {
  int64_t rows, height, width;
  Matrices matrix;   // height x width
  Rows left, right;  // of length height and width
  Output result;
};

// Mirrored by Special in torchmnorm/_ops/special.py.
enum Special { kExp, kLog, kCdf, kLogCdf, kScaledTail, kQuantile, kLogQuantile };

struct SpecialJob {
  Special function;
  int64_t count;
  Rows x;
  double* result;
};

struct StudentJob {
  int64_t rows;
  Rows t, df;
  int64_t order;  // of the derivative in df
  double* result;
};

TMN_KERNEL(box_values, BoxJob);
TMN_KERNEL(box_gradients, BoxJob);
TMN_KERNEL(density_values, DensityJob);
TMN_KERNEL(density_gradients, DensityJob);
TMN_KERNEL(truncated_sample, TruncatedJob);
TMN_KERNEL(truncated_moments, TruncatedJob);
TMN_KERNEL(sweep, MatrixJob);
TMN_KERNEL(square_root, MatrixJob);
TMN_KERNEL(matvec, ProductJob);
TMN_KERNEL(outer_sum, ProductJob);
TMN_KERNEL(special, SpecialJob);
TMN_KERNEL(student_tail, StudentJob);

}  // namespace tmn
