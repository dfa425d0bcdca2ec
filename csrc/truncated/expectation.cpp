// The mode of each row, and expectations of polynomials about it. A row takes the first rule that
// vouches for its own error:
//
//   the face recursion    3 to 6 bounded components, in the bulk
//   nested quadrature     up to 5
//   draws                 any number
#include "problem/mode.h"
#include "truncated/moments.h"
#include "truncated/simulation.h"

namespace tmn::TMN_TARGET {
namespace {

using namespace truncated_tuning;

constexpr int kMostNested = 5;

class ModeFinder {
 public:
  ModeFinder(const ModeJob& job, const Verdicts& verdicts, const Runtime& runtime)
      : job_(job), runtime_(runtime), row_(job.boxes, verdicts, runtime) {}

  Fault solve(int64_t row) {
    if (const Fault fault = row_.read(row, Components::kAll)) return fault;
    if (mode_.find(row_.problem(), runtime_) != Mode::kFound) return kSingular;
    for (int64_t i = 0; i < row_.size(); ++i) {
      const double lower = row_.lower(i), upper = row_.upper(i), side = mode_.side[i];
      const double inside = clamp(row_.mean(i) + mode_.point[i] / row_.inverse_sd(i), lower, upper);
      job_.mode[row * row_.size() + i] = side > 0 ? lower : side < 0 ? upper : inside;
    }
    return kSound;
  }

  void spoil(int64_t row) { fill(job_.mode + row * job_.boxes.m, job_.boxes.m, kNaN); }

 private:
  const ModeJob& job_;
  const Runtime& runtime_;
  TruncatedRow row_;
  Mode mode_;
};

class Expecter {
 public:
  Expecter(const ExpectationJob& job, const Verdicts& verdicts, const Runtime& runtime)
      : job_(job),
        runtime_(runtime),
        side_(job.boxes.m + 1),
        row_(job.boxes, verdicts, runtime),
        origin_(job.boxes.m),
        mode_(job.boxes.m),
        slope_(job.boxes.m),
        simulation_(job, row_, runtime) {}

  Fault solve(int64_t row) {
    if (const Fault fault = row_.read(row, Components::kBounded)) return fault;
    forms_ = job_.forms + row * job_.form_count * side_ * side_;
    products_ = job_.products + row * side_ * side_;
    fill(products_, side_ * side_, 0.0);
    if (row_.size() == 0) {
      products_[0] = 1;
      for (int64_t f = 0; f < job_.form_count; ++f) products_[0] *= form(f, 0, 0);
      job_.log_volume[row] = 0;
      return kSound;
    }
    if (const Fault fault = centre()) return fault;
    bool doubtful = false;
    if (row_.size() <= kMostSmall && integrate(doubtful)) {
      contract();
    } else {
      if (!simulate()) return kEmptyBox;
      doubtful = row_.size() <= kMostNested || simulation_.error > kDoubtfulError;
    }
    if (doubtful) report_doubts(runtime_, row, kInaccurateMoments);
    job_.log_volume[row] = moments_.log_volume;
    for (int64_t i = 0; i < row_.size(); ++i) job_.log_volume[row] -= log(row_.inverse_sd(i));
    return kSound;
  }

  void spoil(int64_t row) {
    fill(job_.products + row * side_ * side_, side_ * side_, kNaN);
    job_.log_volume[row] = kNaN;
  }

 private:
  double form(int64_t f, int64_t a, int64_t b) const { return forms_[(f * side_ + a) * side_ + b]; }

  // Reads the origin, and finds the log density and its slope there.
  Fault centre() {
    const int64_t size = row_.size();
    if (!precision_.update(row_.problem(), runtime_)) return kSingular;
    for (int64_t i = 0; i < size; ++i) {
      origin_[i] = row_.of(job_.origin, i);
      mode_[i] = (origin_[i] - row_.mean(i)) * row_.inverse_sd(i);
      if (!(origin_[i] >= row_.lower(i) && origin_[i] <= row_.upper(i) && is_finite(mode_[i]))) {
        return kEmptyBox;
      }
    }
    for (int64_t i = 0; i < size; ++i) slope_[i] = -dot(precision_.matrix[i], mode_, size);
    squared_distance_ = -dot(slope_, mode_, size);
    log_density_ = -0.5 * (squared_distance_ + precision_.log_determinant) - size * kLogSqrt2Pi;
    return kSound;
  }

  // The tightest components go first: the others' integral is then smooth in them.
  void arrange() {
    const Problem& problem = row_.problem();
    double unit[kMostSmall];
    box_.size = int(row_.size());
    box_.log_density = log_density_;
    for (int i = 0; i < box_.size; ++i) {
      unit[i] = 1 / (1 + abs(slope_[i]) + 1 / max(problem.x.width[i], 1e-300));
      int place = i;
      for (; place > 0 && unit[order_[place - 1]] > unit[i]; --place) {
        order_[place] = order_[place - 1];
      }
      order_[place] = i;
    }
    for (int place = 0; place < box_.size; ++place) {
      const int i = order_[place];
      const Interval<Slim> y =
          standardise<Slim>(row_.lower(i), row_.upper(i), origin_[i], row_.inverse_sd(i), 0);
      box_.low[place] = y.low[0];
      box_.high[place] = y.high[0];
      box_.width[place] = y.width[0];
      box_.mode[place] = mode_[i];
      box_.slope[place] = slope_[i];
      box_.unit[place] = unit[i];
      for (int other = 0; other < box_.size; ++other) {
        box_.r[place][other] = problem.r[i][order_[other]];
        box_.precision[place][other] = precision_.matrix[i][order_[other]];
      }
    }
  }

  bool suits_faces() const {
    const bool stiff = precision_.largest > kStiffPrecision && box_.size <= kMostNested;
    bool suits = box_.size > 2 && squared_distance_ < (stiff ? kStiffFaceDistance : kFaceDistance);
    for (int i = 0; i < box_.size; ++i) {
      suits &= box_.width[i] > kFaceWidth && (is_finite(box_.low[i]) || is_finite(box_.high[i]));
    }
    return suits;
  }

  // Sets moments_, or gives false if draws would do better.
  bool integrate(bool& doubtful) {
    constexpr double kLoose = kLoosePanelTolerance / kMomentTolerance;
    arrange();
    const int degree = 2 + 2 * int(job_.form_count);
    monomials_.prepare(box_.size, degree);
    const double miss =
        suits_faces() ? moments_from_faces(box_, monomials_, runtime_, moments_) : kInf;
    if (miss <= 1) return true;
    if (box_.size > kMostNested) return miss < kLoose / 10;
    if (moments_by_nesting(box_, degree, kPanelTolerance, runtime_, moments_)) return true;
    doubtful = miss > 10;
    return miss < kLoose ||
           moments_by_nesting(box_, degree, kLoosePanelTolerance, runtime_, moments_);
  }

  // Each form turns the moments of a weighted distribution into those of the next, which reach
  // two degrees less. Here index 0 of v is its constant, and 1 + i the component at place i.
  void contract() {
    const int count = box_.size + 1;
    int64_t index[kMostSmall + 1] = {0};
    double scale[kMostSmall + 1] = {1};
    for (int place = 0; place < box_.size; ++place) {
      index[place + 1] = row_.place_in_v(order_[place] + 1);
      scale[place + 1] = box_.unit[place] / row_.inverse_sd(order_[place]);
    }
    const auto times = [&](int k, int a) { return a == 0 ? k : monomials_[k].raised[a - 1]; };
    const auto moment = [&](int k, int a, int b) {
      return scale[a] * scale[b] * moments_.values[times(times(k, a), b)];
    };
    for (int f = 0; f < job_.form_count; ++f) {
      const int terms = Monomials::count(box_.size, monomials_.degree() - 2 * (f + 1));
      // In place, since a moment depends only on itself and on later ones.
      for (int k = 0; k < terms; ++k) {
        double sum = 0;
        for (int a = 0; a < count; ++a) {
          for (int b = 0; b < count; ++b) sum += form(f, index[a], index[b]) * moment(k, a, b);
        }
        moments_.values[k] = sum;
      }
    }
    for (int a = 0; a < count; ++a) {
      for (int b = 0; b < count; ++b) products_[index[a] * side_ + index[b]] = moment(0, a, b);
    }
  }

  bool simulate() {
    // Components that are pressed against their limits are nearly independent. A common factor's
    // tilt would then add noise to the gradient in proportion to the distance.
    bool pressed = false;
    for (int64_t i = 0; i < row_.size(); ++i) {
      pressed |= abs(slope_[i]) > kPressedSlope * sqrt(precision_.matrix[i][i]);
    }
    const CommonFactor factor = pressed ? CommonFactor::kLeftOut : CommonFactor::kAllowed;
    if (!simulation_.run(origin_, forms_, factor)) return false;
    moments_.log_volume = simulation_.log_p - log_density_;
    for (int64_t a = 0; a <= row_.size(); ++a) {
      for (int64_t b = 0; b <= row_.size(); ++b) {
        products_[row_.place_in_v(a) * side_ + row_.place_in_v(b)] = simulation_.products[a][b];
      }
    }
    return true;
  }

  const ExpectationJob& job_;
  const Runtime& runtime_;
  const int64_t side_;
  TruncatedRow row_;
  const double* forms_ = nullptr;
  double* products_ = nullptr;

  Precision precision_;
  Buffer<double> origin_;        // in the caller's units
  Buffer<double> mode_, slope_;  // in standard units
  double squared_distance_ = 0, log_density_ = 0;

  CentredBox box_{};
  int order_[kMostSmall] = {};  // the row's component at each place of the box
  Monomials monomials_;
  Moments moments_;

  Simulation simulation_;
};

}  // namespace

void find_modes(const ModeJob& job, const Runtime& runtime) {
  solve_rows<ModeFinder>(job, ceil_div(4096, job.boxes.m * job.boxes.m), runtime);
}

void find_expectations(const ExpectationJob& job, const Runtime& runtime) {
  solve_rows<Expecter>(job, job.boxes.m <= 3 ? 32 : 1, runtime);
}

}  // namespace tmn::TMN_TARGET
