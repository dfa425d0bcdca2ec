// The gradient of exact draws. A row takes
//
//   the implicit gradient   with up to 3 bounded components, and 4 or 5 strongly correlated ones
//   Gibbs chains            with more, in far tails and in narrow boxes
//
// The choice never looks at the draw: each rule is unbiased only if it serves the whole box.
#include "truncated/gibbs.h"

namespace tmn::TMN_TARGET {
namespace {

using namespace truncated_tuning;

constexpr int kQuickImplicit = 3, kMostImplicit = 5;
enum { kLower, kUpper, kMean, kSigma, kOutputs };

// Draws with the same number of bounded components that wait for a lane each.
struct Waiting {
  int count = 0;
  Box box;
  SmallDraw draw;
  V least_log_p;
  int64_t rows[kLanes], components[kLanes][kMostImplicit];
  double inverse_sd[kLanes][kMostImplicit];
};

class DrawDifferentiator {
 public:
  DrawDifferentiator(const DrawGradientJob& job, const Verdicts& verdicts, Sink* sinks,
                     const Runtime& runtime)
      : job_(job), runtime_(runtime), sinks_(sinks), row_(job.boxes, verdicts, runtime) {}

  void take(int64_t row) {
    for (int k = 0; k < kOutputs; ++k) sinks_[k].clear(row);
    // A bad row that is left out of the loss spoils nothing.
    bool counts = false;
    for (int64_t i = 0; i < job_.boxes.m; ++i) counts |= entry(job_.weight, row, i) != 0;
    if (!counts) return;
    if (row_.read(row, Components::kBounded) || !has_draw()) return spoil(row);
    if (row_.size() == 0) return;
    const double least_log_p = implicit_reach();
    least_log_p < 0 ? enqueue(row, least_log_p) : pull_by_chains(row);
  }

  void finish() {
    for (Waiting& waiting : waiting_) flush(waiting);
  }

 private:
  bool has_draw() const {
    bool inside = true;
    for (int64_t i = 0; i < row_.size(); ++i) {
      const double x = row_.of(job_.draws, i);
      inside &= is_finite(x) && x >= row_.lower(i) && x <= row_.upper(i);
    }
    return inside;
  }

  void spoil(int64_t row) {
    for (int k = 0; k < kOutputs; ++k) sinks_[k].poison(row);
  }

  Place<double> place(int64_t i) const {
    const double x = row_.of(job_.draws, i), scale = row_.inverse_sd(i);
    const Interval<double> limits = row_.problem().x.get(i);
    return {(x - row_.mean(i)) * scale, limits.low > -kInf ? (x - row_.lower(i)) * scale : kInf,
            limits.high < kInf ? (row_.upper(i) - x) * scale : kInf};
  }
  double cotangent(int64_t i) const { return row_.of(job_.weight, i) / row_.inverse_sd(i); }

  // The least log P at which this row takes the implicit gradient; 0 if it never does.
  double implicit_reach() {
    const int64_t size = row_.size();
    if (size == 1) return -kInf;
    if (size > kMostImplicit) return 0;
    bool quick = size <= kQuickImplicit;
    for (int64_t i = 0; i < size; ++i) {
      const Interval<double> x = row_.problem().x.get(i);
      if (x.low == -kInf && x.high == kInf) return 0;
      quick &= x.width > kImplicitWidth;
    }
    if (quick) return kImplicitLogP;
    if (!precision_.update(row_.problem(), runtime_)) return 0;
    // Chains mix faster in a tail, where quadrature is slower.
    const bool slow = precision_.largest > kSlowChainPrecision;
    return slow ? max(-2 * precision_.largest, kImplicitLogP) : 0;
  }

  void enqueue(int64_t row, double least_log_p) {
    const int size = int(row_.size());
    Waiting& waiting = waiting_[size - 1];
    const int lane = waiting.count++;
    // The first draw fills the spare lanes too.
    const auto put = [&](V& lanes, double value) {
      if (lane == 0) lanes = value;
      lanes.at(lane) = value;
    };
    waiting.rows[lane] = row;
    waiting.box.m = size;
    put(waiting.least_log_p, least_log_p);
    for (int i = 0; i < size; ++i) {
      const Interval<double> x = row_.problem().x.get(i);
      const Place<double> own = place(i);
      waiting.components[lane][i] = row_.component(i);
      waiting.inverse_sd[lane][i] = row_.inverse_sd(i);
      put(waiting.box.x[i].low, x.low);
      put(waiting.box.x[i].high, x.high);
      put(waiting.box.x[i].width, x.width);
      put(waiting.draw.place[i].value, own.value);
      put(waiting.draw.place[i].from_low, own.from_low);
      put(waiting.draw.place[i].to_high, own.to_high);
      put(waiting.draw.cotangent[i], cotangent(i));
      for (int j = 0; j < i; ++j) {
        put(waiting.box.r[pair(i, j)].high, row_.problem().r[i][j]);
        put(waiting.box.r[pair(i, j)].low, 0);
      }
    }
    if (waiting.count == kLanes) flush(waiting);
  }

  void flush(Waiting& waiting) {
    if (waiting.count == 0) return;
    const Box& box = waiting.box;
    const Context context{runtime_, false};
    const M used = V::first_lanes(waiting.count);
    waiting.count = 0;
    const V log_p = box.m > 1 ? log_prob(box, used, -kInf, context).value : V(0);
    const M implicit = used & (log_p > waiting.least_log_p);
    SmallGradient found;
    if (any(implicit)) pull_implicitly(box, log_p, waiting.draw, implicit, context, found);
    for_lanes(implicit, [&](int lane) {
      gradient_.zeros(box.m);
      for (int i = 0; i < box.m; ++i) {
        gradient_.low[i] = found.low[i][lane];
        gradient_.high[i] = found.high[i][lane];
        gradient_.mean[i] = found.mean[i][lane];
        for (int j = 0; j < box.m; ++j) {
          gradient_.covariance[i][j] = found.covariance[entry_of(i, j)][lane];
        }
      }
      scatter(waiting.rows[lane], waiting.components[lane], waiting.inverse_sd[lane]);
    });
    for_lanes(used & ~implicit, [&](int lane) {
      row_.read(waiting.rows[lane], Components::kBounded);
      pull_by_chains(waiting.rows[lane]);
    });
  }

  void pull_by_chains(int64_t row) {
    if (!precision_.update(row_.problem(), runtime_)) return spoil(row);
    chains_.resize(row_.size());
    for (int64_t i = 0; i < row_.size(); ++i) chains_.start(i, place(i), cotangent(i));
    const double left =
        chains_.pull(row_.problem(), precision_.matrix, job_.seeds[row], runtime_, gradient_);
    if (left > kDoubtfulShare) report_doubts(runtime_, row, kSlowChains);
    scatter(row, row_.components(), row_.inverse_sds());
  }

  // Adds gradient_ to the outputs, in the caller's units.
  void scatter(int64_t row, const int64_t* components, const double* inverse_sd) {
    const int64_t size = gradient_.covariance.size;
    const double* vectors[] = {gradient_.low, gradient_.high, gradient_.mean};
    for (int k = kLower; k <= kMean; ++k) {
      if (!sinks_[k]) continue;
      double* to = sinks_[k].block(row);
      for (int64_t i = 0; i < size; ++i) to[components[i]] += vectors[k][i] * inverse_sd[i];
    }
    if (!sinks_[kSigma]) return;
    double* to = sinks_[kSigma].block(row);
    for (int64_t i = 0; i < size; ++i) {
      for (int64_t j = 0; j < size; ++j) {
        to[components[i] * job_.boxes.m + components[j]] +=
            gradient_.covariance[i][j] * (inverse_sd[i] * inverse_sd[j]);
      }
    }
  }

  const DrawGradientJob& job_;
  const Runtime& runtime_;
  Sink* sinks_;
  TruncatedRow row_;
  Waiting waiting_[kMostImplicit];
  Precision precision_;
  GibbsChains chains_;
  DrawGradient gradient_;
};

}  // namespace

void differentiate_draws(const DrawGradientJob& job, const Runtime& runtime) {
  const Boxes& boxes = job.boxes;
  const Verdicts verdicts(boxes.sigma, boxes.m, boxes.tolerance, runtime);
  const Output outputs[kOutputs] = {job.d_lower, job.d_upper, job.d_mean, job.d_sigma};
  start_sums(outputs);
  const Schedule schedule{boxes.m <= kQuickImplicit ? 128 : ceil_div(128, boxes.m)};
  reduce_ranges(runtime, boxes.rows, schedule, outputs,
                [&](int64_t begin, int64_t end, Sink* sinks) {
                  DrawDifferentiator differentiator(job, verdicts, sinks, runtime);
                  for (int64_t row = begin; row < end; ++row) differentiator.take(row);
                  differentiator.finish();
                });
}

}  // namespace tmn::TMN_TARGET
