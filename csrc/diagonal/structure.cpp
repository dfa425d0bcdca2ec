// P is the product of the components' own masses, whatever the method.
#include "diagonal/structure.h"

namespace tmn::TMN_TARGET {
namespace {

// Above this, 1 - P from log P is right to round-off. Below, it is the sum of the outside masses,
// whose products are beneath the last digit.
constexpr double kLeastLinearOutside = 1e-20;

class Product final : public RowSolver {
 public:
  explicit Product(const BoxJob& job) : job_(job) {}

  void solve(const Row* rows, int count, Results& results) override {
    for (int k = 0; k < count; ++k) solve(rows[k], results);
  }

 private:
  struct Block {
    Interval<V> x;
    V inverse_sd;
  };

  void solve(const Row& row, Results& results) {
    if (!read(row)) return results.put_empty(row);
    V logs = 0;
    for (const Block& block : blocks_) logs += log_mass(block.x);
    const double log_p = lane_sum(logs), result = job_.complement ? log_outside(log_p) : log_p;
    const RowGradient to = results.put(row, {.log_p = result, .error = 0, .rule = kClosedForm});
    if (to.weight != 0) add_gradient(row, log_p, result, to);
  }

  // Gives false if an interval is empty. Spare lanes are unbounded.
  bool read(const Row& row) {
    const Boxes& boxes = job_.boxes;
    blocks_.shorten(0);
    for (int64_t first = 0; first < row.count; first += kLanes) {
      const Lanes<V> lanes(first, row.count, row.components);
      const auto entries = [&](const Rows& x, double spare) {
        const V found = V::generate([&](int lane) { return entry(x, row.index, lanes.row(lane)); });
        return select(lanes.used(), found, spare);
      };
      const V inverse_sd = 1.0 / sqrt(V::generate([&](int lane) {
                             return entry(boxes.sigma, row.matrix, lanes.row(lane), 0);
                           }));
      const Interval<V> x = standardise(entries(boxes.lower, -kInf), entries(boxes.upper, kInf),
                                        entries(boxes.mean, 0), inverse_sd, least_width(job_));
      if (!all(x.width > 0.0)) return false;
      blocks_.push({x, inverse_sd});
    }
    return true;
  }

  double log_outside(double log_p) const {
    if (log_p < -kLn2) return log1p(-exp_full(Slim(log_p)))[0];
    if (-log_p > kLeastLinearOutside) return log(one_minus_exp_neg(Slim(-log_p))[0]);
    V sums = -kInf;
    for (const Block& block : blocks_) {
      sums = log_sum(sums, log_sum(log_below(block.x.low), log_below(-block.x.high)));
    }
    const double top = lane_max(sums);
    return top > -kInf ? top + log(lane_sum(exp(sums - top))) : top;
  }

  static V log_below(V limit) {
    const M finite = limit > -kInf;
    return select(finite, log_mass<V>({-kInf, select(finite, limit, 0), kInf}), -kInf);
  }

  // The derivatives of log(1 - P) are those of log P times -P / (1 - P).
  void add_gradient(const Row& row, double log_p, double result, const RowGradient& to) const {
    for (int64_t first = 0; first < row.count; first += kLanes) {
      const auto& [x, inverse_sd] = blocks_[first / kLanes];
      Truncated<V> d = truncated(x);
      if (job_.complement) d = scaled(d, x, log_p - result);
      const V scale = to.weight * inverse_sd;
      for (int lane = 0; lane < min<int64_t>(kLanes, row.count - first); ++lane) {
        const int64_t i = row.components[first + lane];
        if (to.lower) to.lower[i] -= scale[lane] * d.at_low[lane];
        if (to.upper) to.upper[i] += scale[lane] * d.at_high[lane];
        if (to.mean) to.mean[i] += scale[lane] * d.mean[lane];
        if (to.sigma) to.sigma[i] += 0.5 * scale[lane] * inverse_sd[lane] * d.excess[lane];
      }
    }
  }

  // Times -exp(log_odds). Far from every limit the odds overflow and the densities underflow, so
  // there the two are multiplied in log space.
  static Truncated<V> scaled(Truncated<V> d, const Interval<V>& x, double log_odds) {
    if (log_odds < -log(kLeastLinearOutside)) {
      const V factor = -exp_full(V(log_odds));
      return {d.log_mass,      factor * d.at_low, factor * d.at_high,
              factor * d.mean, factor * d.excess, 0};
    }
    const auto density = [&](V limit) {
      const V log_density = log_pdf(limit) + log_odds;
      // Beyond kDeepTail that sum is too coarse, but the hazard of the nearest limits is known.
      return -exp(log_odds < -kDeepTail ? log_density : min(log_density, log(abs(limit))));
    };
    d.at_low = density(x.low);
    d.at_high = density(x.high);
    d.mean = d.at_low - d.at_high;
    d.excess = select(is_finite(x.low), x.low * d.at_low, 0) -
               select(is_finite(x.high), x.high * d.at_high, 0);
    return d;
  }

  const BoxJob& job_;
  List<Block> blocks_;
};

class DiagonalStructure final : public Structure {
 public:
  DiagonalStructure(const BoxJob& job, const Runtime& runtime)
      : sigma_(job.boxes.sigma),
        m_(job.boxes.m),
        verdicts_(sigma_, m_, runtime, [&](int64_t matrix) { return inspect(matrix); }) {}

  const Verdicts& verdicts() const override { return verdicts_; }

  void variances(int64_t matrix, double* result) const override {
    for (int64_t i = 0; i < m_; ++i) result[i] = entry(sigma_, matrix, i, 0);
  }

  void write_out(const Row& row, double* block) const override {
    fill(block, row.count * row.count, 0.0);
    for (int64_t a = 0; a < row.count; ++a) {
      block[a * row.count + a] = entry(sigma_, row.matrix, row.components[a], 0);
    }
  }

  void chain(const Row& row, const double* d_block, double* d_packed) const override {
    for (int64_t a = 0; a < row.count; ++a)
      d_packed[row.components[a]] += d_block[a * row.count + a];
  }

  int64_t block_limit(const BoxJob&) const override { return 0; }

  Schedule schedule(const BoxJob&, int64_t, const Runtime&) const override {
    return {.grain = ceil_div(8192, m_ + kLanes)};
  }

  RowSolver* new_solver(const BoxJob& job, Threads, const Runtime&) const override {
    return new Product(job);
  }

 private:
  Fault inspect(int64_t matrix) const {
    double least = kInf;
    for (int64_t i = 0; i < m_; ++i) {
      const double variance = entry(sigma_, matrix, i, 0);
      if (!is_finite(variance)) return kSigmaNotFinite;
      least = min(least, variance);
    }
    return least > 0 ? kSound : least == 0 ? kSingular : kNegativeDiagonal;
  }

  const Matrices& sigma_;
  const int64_t m_;
  const Verdicts verdicts_;
};

}  // namespace

Structure* new_diagonal_structure(const BoxJob& job, const Runtime& runtime) {
  return new DiagonalStructure(job, runtime);
}

}  // namespace tmn::TMN_TARGET
