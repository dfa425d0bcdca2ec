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

// Low rank plus diagonal: sigma = F F' + D. Its Matrices are m x (rank + 1), the columns of F and
// then D.

// Draws of the factors are kept for the gradient, which bounds their number.
constexpr int64_t kMaxFactorDraws = 1 << 20;
// Beside one for each factor, the complement's draws take these.
constexpr int64_t kUnionAxes = 3;

struct LowRankBoxJob {
  Boxes boxes;
  int64_t rank;
  int64_t dense_limit;  // rows with at most this many bounded components are handed over
  Solver solver;
  GhkOptions ghk;
  bool log, complement;
  double* value;
  double* error;         // null: not wanted
  int64_t* handed_over;  // the number of bounded components of a row left to the dense rules, or 0

  Rows weight;
  Output d_lower, d_upper, d_mean, d_sigma;
};

// P(query_lower <= X_j <= query_upper | box), for the components j that the box leaves unbounded.
struct LowRankQueryJob {
  Boxes boxes;
  int64_t rank;
  GhkOptions ghk;
  Rows query_lower, query_upper;
  double* result;  // (rows, m)
};

struct LowRankDensityJob {
  int64_t rows, m, rank;
  Rows x, mean;
  Matrices sigma;
  bool log;
  double* value;

  Rows weight;
  Output d_x, d_mean, d_sigma;
};

TMN_KERNEL(low_rank_box, LowRankBoxJob);
TMN_KERNEL(low_rank_query, LowRankQueryJob);
TMN_KERNEL(low_rank_density, LowRankDensityJob);

// The truncated distribution's mode, its expectations, and the gradient of its draws.

// Mirrored in torchmnorm/_truncated/expectation.py.
constexpr int kMaxQuadraticForms = 4;

struct ModeJob {
  Boxes boxes;
  double* mode;  // (rows, m)
};

// With v = (1, x - origin), and zeros in v for the free components, the expectation of v v' times
// the product of v' form v over the forms.
struct ExpectationJob {
  Boxes boxes;
  GhkOptions ghk;
  Rows origin;  // the mode
  int64_t form_count;
  const double* forms;  // (rows, form_count, m + 1, m + 1)
  bool pathwise;        // one form is a cotangent, so draws give the gradient of their own estimate
  double* products;     // (rows, m + 1, m + 1)
  double* log_volume;   // (rows,): the bounded components' P over their density at the origin
  bool* doubtful;       // (rows,): the usual accuracy was not reached
};

// The gradients of the sum of weight * draw over the bounded components. Each row is one draw.
struct DrawGradientJob {
  Boxes boxes;
  Rows draws, weight;
  const int64_t* seeds;  // (rows,)
  Output d_lower, d_upper, d_mean, d_sigma;
  bool* doubtful;  // (rows,): a series was cut short
};

TMN_KERNEL(truncated_mode, ModeJob);
TMN_KERNEL(truncated_expectation, ExpectationJob);
TMN_KERNEL(truncated_draw_gradient, DrawGradientJob);

// The layers.

// The matrix of nn.Correlation or nn.Covariance, or the gradients for its parameters.
struct LearnableJob {
  int64_t m;
  Rows below_diagonal;  // one row of m (m - 1) / 2
  Rows log_sd;          // one row of m; 0 for a correlation matrix
  double shrinkage;
  Rows cotangent;  // (m, m), for the gradients

  // These have the dtype of below_diagonal.
  void* matrix;
  void* d_below_diagonal;
  void* d_log_sd;  // null: not wanted
};

// From labels to the limits of their latent components.
struct LabelJob {
  int64_t rows, m, levels;
  Rows target;
  Rows edges;  // (m, levels + 1): -inf, the thresholds, then inf. Null for 0/1 labels.
  double* lower;
  double* upper;
};

// A training step on a few 0/1 labels: `scale` times the sum of the rows' log P, and its gradients.
struct StepJob {
  int64_t rows, m;
  Rows target, mean;
  Matrices sigma;  // one
  double tolerance, scale;

  // These have the dtype of the mean.
  void* loss;
  void* d_mean;   // null: not wanted
  void* d_sigma;  // null: not wanted
};

// The probability of each level of the components that a box leaves unbounded, given the box.
struct PredictionJob {
  Boxes boxes;
  int64_t levels;
  Rows edges;  // levels + 1 increasing numbers for each component in turn
  GhkOptions ghk;
  double* result;  // (rows, m, levels)
};

TMN_KERNEL(learnable_matrix, LearnableJob);
TMN_KERNEL(learnable_gradients, LearnableJob);
TMN_KERNEL(label_limits, LabelJob);
TMN_KERNEL(probit_step, StepJob);
TMN_KERNEL(predict, PredictionJob);

// The copula's gamma and count margins.

constexpr int kMaxMarginOrder = 4;

// Mirrored by Kind in torchmnorm/_ops/margins.py.
enum MarginKind { kGamma, kPoisson, kNegativeBinomial, kBinomial };

struct MarginJob {
  MarginKind kind;
  int64_t rows;
  Rows count;      // the gamma has none
  Rows shape;      // or the total count; Poisson has none
  Rows log_scale;  // the log of the gamma's standardised value, the log rate, or the logit
  int64_t order;
  // Each is (order + 1, rows). Row j is the derivative j times in log_scale, and the rest in shape.
  double *low, *high, *log_mass;
};

TMN_KERNEL(margin_scores, MarginJob);

}  // namespace tmn
