// The gradient of 1 - P is that of -P, which the paper's lemma "Probabilities" gives face by face:
//
//   dP / db_j = phi(b_j) P(the others inside | X_j = b_j).
//
// The density carries the distance, so the conditional box is an ordinary one, and GHK estimates
// it. That estimate's derivative in the mean gives the mixed second derivatives, and the diagonal
// follows from scale invariance.
#include "complement/ranking.h"
#include "complement/solver.h"
#include "ghk/estimator.h"

namespace tmn::TMN_TARGET {
namespace {

using namespace complement_tuning;

// Below this log(1 - P), a difference of logarithms is too coarse to give a gradient.
constexpr double kRemote = -1e9;

// body(limit, +1 for an upper and -1 for a lower) for the finite limits of component j.
template <class F>
void for_each_limit(const Problem& problem, int64_t j, F body) {
  if (is_finite(problem.x.low[j])) body(problem.x.low[j], -1.0);
  if (is_finite(problem.x.high[j])) body(problem.x.high[j], 1.0);
}

// The box of the other components, given that one is on a limit.
class Face {
 public:
  Face(const Points& points, const Runtime& runtime) : points_(points), runtime_(runtime) {}

  double log_p = -kInf;
  Buffer<double> shift;  // the derivative of log_p in each component's mean, if it was wanted
  bool noisy = false;    // a few draws carry `shift`

  // `tolerance` is on the error bound of log_p.
  void integrate(const Problem& whole, int64_t pivot, double limit, double tolerance,
                 bool with_shift) {
    log_p = -kInf;
    noisy = false;
    shift.zeros(whole.size());
    if (!condition(whole, pivot, limit)) return;
    ranking_.rank(x_, whole.size());
    int64_t tied = ranking_.leading(kLooseShare * min(tolerance, kLoosestFace), 0);
    if (tied == 1) tied = 0;
    log_p = 0;
    add_loose(tied);
    if (tied > 0) add_tied(whole, pivot, tied, tolerance, with_shift);
    for (int64_t i = 0; i < whole.size(); ++i) shift[i] *= inverse_sd_[i];
  }

 private:
  // A component that the pivot determines, as it does itself, is left unbounded. Gives false if
  // such a one is outside.
  bool condition(const Problem& whole, int64_t pivot, double limit) {
    x_.resize(whole.size());
    inverse_sd_.zeros(whole.size());
    for (int64_t i = 0; i < whole.size(); ++i) {
      if (i == pivot) continue;
      const double r = whole.r[pivot][i], variance = (1 - r) * (1 + r);
      const double low = fma(-r, limit, whole.x.low[i]), high = fma(-r, limit, whole.x.high[i]);
      if (variance > 1e-15) {
        const double inverse = inverse_sd_[i] = 1 / sqrt(variance);
        x_.set(i, {low * inverse, high * inverse, whole.x.width[i] * inverse});
      } else if (low > 0 || high < 0) {
        return false;
      }
    }
    return true;
  }

  // The components from place `first` on, as if each were independent of all others.
  void add_loose(int64_t first) {
    for (; first < ranking_.size; first += Slim::kLanes) {
      const auto at = [&](int lane) {
        return ranking_.order[min(first + lane, ranking_.size - 1)];
      };
      const auto column = [&](const double* values) {
        return Slim::generate([&](int lane) { return values[at(lane)]; });
      };
      const Truncated<Slim> own =
          truncated<Slim>({column(x_.low), column(x_.high), column(x_.width)});
      for (int lane = 0; lane < min<int64_t>(Slim::kLanes, ranking_.size - first); ++lane) {
        log_p += own.log_mass[lane];
        shift[at(lane)] = own.mean[lane];
      }
    }
  }

  void add_tied(const Problem& whole, int64_t pivot, int64_t count, double tolerance,
                bool with_shift) {
    const int64_t* order = ranking_.order;
    const double* slopes = whole.r[pivot];
    tied_.x.resize(count);
    tied_.r.zeros(count, runtime_);
    tied_.singular = whole.singular;
    for (int64_t j = 0; j < count; ++j) {
      const int64_t a = order[j];
      tied_.x.set(j, x_.get(a));
      tied_.r[j][j] = 1;
      for (int64_t i = 0; i < j; ++i) {
        const int64_t b = order[i];
        const double covariance = fma(-slopes[a], slopes[b], whole.r[a][b]);
        tied_.r[i][j] = clamp(covariance * inverse_sd_[a] * inverse_sd_[b], -1, 1);
        tied_.r[j][i] = tied_.r[i][j];
      }
    }

    const bool adapts = tolerance < kLoosestFace && count <= kMostAdapted;
    const Request request{.draws = tolerance < kLoosestFace ? kFaceDraws : kRoughFaceDraws,
                          .max_draws = kMostFaceDraws,
                          .rtol = adapts ? tolerance : 0};
    Ghk ghk(points_, request, runtime_);
    const Estimate estimate = ghk.run(tied_, with_shift ? &gradient_ : nullptr);
    log_p += estimate.log_p;
    if (!with_shift || estimate.log_p == -kInf) return;
    noisy = ghk.is_noisy();
    if (noisy && count <= kMostEdgewise) shift_by_edges(estimate.log_p);
    for (int64_t j = 0; j < count; ++j) shift[order[j]] = gradient_.shift[j];
  }

  // Near a singular matrix GHK's integrand has steps, and their few draws carry its derivative.
  // The lemma, applied to this face, needs values alone.
  void shift_by_edges(double log_tied) {
    Face edge(points_, runtime_);
    for (int64_t j = 0; j < tied_.size(); ++j) {
      gradient_.shift[j] = 0;
      for_each_limit(tied_, j, [&](double limit, double sign) {
        const double log_share = log_pdf(limit) - log_tied;
        if (log_share < kLogNegligibleEdge) return;
        edge.integrate(tied_, j, limit, kLoosestFace, /*with_shift=*/false);
        gradient_.shift[j] -= sign * exp(log_share + edge.log_p);
      });
    }
    noisy = false;
  }

  const Points& points_;
  const Runtime& runtime_;
  Intervals x_;
  Buffer<double> inverse_sd_;
  Ranking ranking_;
  Problem tied_;
  Gradient gradient_;
};

// Averages the two estimates of each mixed derivative, and completes the diagonal.
void complete_second(const Square& r, Square& second) {
  for (int64_t j = 0; j < r.size; ++j) {
    for (int64_t i = 0; i < j; ++i) {
      const double mixed = second[i][j] = second[j][i] = 0.5 * (second[i][j] + second[j][i]);
      second[i][i] -= r[j][i] * mixed;
      second[j][j] -= r[j][i] * mixed;
    }
  }
}

}  // namespace

void Complement::sum_over_faces(const Problem& problem, Estimate& estimate, Gradient& out) const {
  const int64_t m = problem.size();
  const bool second = request_.second && !problem.singular;
  out.at_low.zeros(m);
  out.at_high.zeros(m);
  out.shift.zeros(m);
  out.second.zeros(m, runtime_);
  if (estimate.log_p == -kInf) return;
  double nearest = kInf;
  for (int64_t j = 0; j < m; ++j) {
    for_each_limit(problem, j, [&](double limit, double) { nearest = min(abs(limit), nearest); });
  }

  // All in units of the density at the nearest limit.
  bool noisy = false;
  const auto add_component = [&](int64_t j) {
    Face face(points_, runtime_);
    for_each_limit(problem, j, [&](double limit, double sign) {
      const double share = exp(-0.5 * (abs(limit) - nearest) * (abs(limit) + nearest));
      if (share == 0) return;
      runtime_.poll();
      const double tolerance = kFaceTolerance * request_.rtol;
      face.integrate(problem, j, limit, share < kMinorFace ? kLoosestFace : tolerance, second);
      const double density = share * exp(face.log_p);
      (sign < 0 ? out.at_low : out.at_high)[j] -= density;
      if (!second || density == 0) return;
      if (face.noisy) __atomic_store_n(&noisy, true, __ATOMIC_RELAXED);
      for (int64_t i = 0; i < m; ++i) out.second[j][i] += sign * density * face.shift[i];
      out.second[j][j] += sign * density * limit;
    });
  };
  if (request_.threaded) {
    parallel(runtime_, m, add_component);
  } else {
    for (int64_t j = 0; j < m; ++j) add_component(j);
  }
  if (second) complete_second(problem.r, out.second);

  // Far out, each face's density is `nearest` times its part of 1 - P.
  double total = 0;
  for (int64_t j = 0; j < m; ++j) total -= out.at_low[j] + out.at_high[j];
  const bool remote = estimate.log_p < kRemote && total > 0;
  const double scale = remote ? nearest / total : exp(log_pdf(nearest) - estimate.log_p);
  for (int64_t j = 0; j < m; ++j) {
    out.at_low[j] *= scale;
    out.at_high[j] *= scale;
    out.shift[j] = out.at_low[j] - out.at_high[j];
    for (int64_t i = 0; i < m && second; ++i) out.second[j][i] *= scale;
  }
  if (noisy) estimate.doubts |= kNoisyGradient;
}

}  // namespace tmn::TMN_TARGET
