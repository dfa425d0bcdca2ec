#include "truncated/sweeps.h"

#include "linalg/blocked.h"
#include "truncated/forms.h"

namespace tmn::TMN_TARGET {
namespace {

using namespace truncated_tuning;

// Every so many sweeps are kept, until they are enough for a matrix product.
constexpr int64_t kThinning = 2, kKeptDraws = 128, kRound = kThinning * kKeptDraws / kBlock;

// The density at the end of an interval, over that at z.
TMN_INLINE Broad density_ratio(Broad end, Broad z) {
  return exp_in_range(max(0.5 * (z - end) * (z + end), Broad(-700)));
}

// One block of uniforms serves two components.
Broad with_antitheses(Broad uniforms, int64_t half) {
  Broad both;
  for (int k = 0; k < 2; ++k) {
    both.v[k] = uniforms.v[2 * half + k];
    both.v[k + 2] = 1.0 - both.v[k];
  }
  return both;
}

}  // namespace

bool Sweeps::read_components() {
  const TruncatedRow& row = *f_->row;
  sd_.reserve(size_);
  limits_.resize(size_);
  for (int64_t i = 0; i < size_; ++i) {
    const double variance = f_->moments.covariance[i][i];
    if (!(variance > 1e-140)) return false;
    sd_[i] = 1 / sqrt(max(f_->centre->precision.matrix[i][i], kLeastCurvature / variance));
    const auto deviation = [&](double limit) {
      const double found =
          (limit - f_->centre->origin[i]) * row.inverse_sd(i) - f_->moments.mean[i];
      return abs(found) < 1e100 ? found : found * kInf;
    };
    const double low = deviation(row.lower(i)), high = deviation(row.upper(i));
    limits_.set(i, {low, high, high - low});
  }
  return true;
}

// About the sweeps that a chain takes to cross the widest axis.
double Sweeps::time_to_cross() {
  Square scaled;
  Buffer<double> axis;
  scaled.zeros(size_);
  for (int64_t i = 0; i < size_; ++i) {
    for (int64_t j = 0; j < size_; ++j) {
      scaled[i][j] = f_->moments.covariance[i][j] / (sd_[i] * sd_[j]);
    }
  }
  return principal_axis(scaled, axis, runtime_);
}

void Sweeps::find_couplings() {
  conditionals_.read(f_->centre->precision.matrix);
  links_.zeros(size_);
  add_multiple(links_, 2, f_->quadratic);
  for (int64_t i = 0; i < size_; ++i) links_[i][i] = 0;
  const double rest = kStepCost + double(size_) / kThinning + double(f_->is_diagonal ? 0 : size_);
  relative_cost_ = (2 * conditionals_.width + rest) / (2 * double(size_) + rest);
}

bool Sweeps::prepare(const Perturbation& f, int64_t least_cost, uint64_t seed) {
  f_ = &f;
  size_ = f.size();
  seed_ = seed;
  if (!read_components()) return false;
  const double crossing = time_to_cross();
  if (!(crossing < kSlowestCrossing)) return false;
  settling_ = kLeastSettling + int64_t(kSettlingCrossings * crossing);
  length_ = round_up(max(int64_t(kCrossings * crossing), least_cost / kBlock), kRound);
  find_couplings();
  sweeps_ = 0;
  centre_.zeros(size_);
  values_.zeros(size_);
  motions_.zeros(size_);
  kept_values_.reserve(size_ * kKeptDraws);
  kept_motions_.reserve(size_ * kKeptDraws);
  return true;
}

void Sweeps::centre_form() {
  slope_.reserve(size_);
  for (int64_t i = 0; i < size_; ++i) {
    slope_[i] = 2 * (f_->slope[i] - dot(f_->quadratic[i], centre_, size_));
  }
}

// `push` is the motion of the natural mean, which is the conditional mean over the variance.
TMN_INLINE void Sweeps::step(int64_t i, Broad natural_mean, Broad push, Broad u) {
  const double sd = sd_[i], inverse_sd = 1 / sd, own = f_->quadratic[i][i];
  const Interval<double> limits = limits_.get(i);
  const Broad shift = natural_mean * sd;
  const Interval<Broad> x{limits.low * inverse_sd - shift, limits.high * inverse_sd - shift,
                          limits.width * inverse_sd};
  const Broad z = quantile_in(x, u);
  Broad with_mean = 1, of_ends = 0;
  if (limits.low > -kInf) {
    const Broad with_low = (1.0 - u) * density_ratio(x.low, z);
    with_mean -= with_low;
    of_ends += with_low * (z - x.low);
  }
  if (limits.high < kInf) {
    const Broad with_high = u * density_ratio(x.high, z);
    with_mean -= with_high;
    of_ends -= with_high * (x.high - z);
  }
  const Broad with_square = fma(with_mean, 2.0 * shift + z, of_ends);
  values_[i] = (shift + z) * sd;
  motions_[i] = fma(with_mean, push, with_square * (own * sd)) * (sd * sd);
}

void Sweeps::sweep() {
  const Points points = Points::random(seed_);
  Broad uniforms = 0, unused = 1;
  for (int64_t top = 0; top < size_; top += kTile) {
    Broad means[kTile], pushes[kTile];
    TMN_UNROLL for (int r = 0; r < kTile; ++r) means[r] = -f_->pull[min(top + r, size_ - 1)];
    conditionals_.add_products(top, values_, means);
    TMN_UNROLL for (int r = 0; r < kTile; ++r) pushes[r] = slope_[min(top + r, size_ - 1)];
    conditionals_.add_products(top, motions_, pushes);
    if (!f_->is_diagonal) {
      tile_product<Broad>(links_[top], links_.stride, 1, values_, 0, size_, pushes);
    }
    const int64_t end = min(top + kTile, size_);
    for (int64_t i = top; i < end; ++i) {
      if (i % 2 == 0) uniforms = points.at(i, sweeps_ * kBlock, unused);
      const Broad value = values_[i], motion = motions_[i];
      step(i, means[i - top], pushes[i - top], with_antitheses(uniforms, i % 2));
      for (int64_t k = i + 1; k < end; ++k) {
        const Broad moved = values_[i] - value;
        const double coupling = conditionals_.couplings[k][i];
        means[k - top] += coupling * moved;
        pushes[k - top] += coupling * (motions_[i] - motion) + links_[k][i] * moved;
      }
    }
  }
  if (++sweeps_ % 16 == 0 || size_ > 50) runtime_.poll();
}

// Adds the products of the motions with the values, for one round's kept sweeps.
void Sweeps::run_round(double share, Square& products) {
  for (int64_t first = 0; first < kKeptDraws; first += kBlock) {
    for (int k = 0; k < kThinning; ++k) {
      sweep();
      for (int64_t i = 0; i < size_; ++i) sums_[i].of_all.add(values_[i], motions_[i]);
    }
    for (int64_t i = 0; i < size_; ++i) {
      values_[i].store(kept_values_ + i * kKeptDraws + first);
      motions_[i].store(kept_motions_ + i * kKeptDraws + first);
      sums_[i].of_kept.add(values_[i], motions_[i]);
    }
  }
  add_matrix_product(products[0], products.stride, {kept_motions_, kKeptDraws, 1},
                     {kept_values_, 1, kKeptDraws}, {size_, size_, kKeptDraws, share}, runtime_);
}

void Sweeps::estimate(Response& out) {
  centre_form();
  while (sweeps_ < settling_) sweep();
  out.zeros(size_);
  sums_.zeros(size_);
  const double share = 1 / double(length_ * kBlock), kept_share = kThinning * share;
  Square& products = out.covariance;
  for (int64_t round = 0; round < length_ / kRound; ++round) run_round(kept_share, products);
  Buffer<double> value(size_), motion(size_), drift(size_);
  for (int64_t i = 0; i < size_; ++i) {
    value[i] = kept_share * lane_sum(sums_[i].of_kept.values);
    motion[i] = kept_share * lane_sum(sums_[i].of_kept.motions);
    for (int64_t j = 0; j <= i; ++j) {
      products[i][j] += products[j][i] - (motion[i] * value[j] + motion[j] * value[i]);
    }
    out.mean[i] = share * lane_sum(sums_[i].of_all.motions);
    drift[i] = share * lane_sum(sums_[i].of_all.values) - centre_[i];
    centre_[i] += drift[i];
  }
  mirror_lower(products);
  f_->recentre(drift, out);
}

}  // namespace tmn::TMN_TARGET
