// The formulas are in latent.h.
#include "ghk/latent.h"

#include "linalg/power.h"
#include "math/truncated.h"

namespace tmn::TMN_TARGET {
namespace {

using namespace ghk_tuning;

constexpr int64_t kRound = kDrawsAtOnce;
constexpr PowerMethod kPowerMethod{.steps = kPowerSteps, .offset = 6.5};

enum class Factor { kUpper, kTransposed };

// to += U from, or U' from, for a round of draws.
void add_triangular_product(const Square& u, Factor factor, const double* from, double* to,
                            const Runtime& runtime) {
  for (int64_t top = 0; top < u.size; top += kPanelDepth) {
    const int64_t end = min(top + kPanelDepth, u.size), first = factor == Factor::kUpper ? top : 0;
    const View rows =
        factor == Factor::kUpper ? view_of(u, top, top) : view_of(u, 0, top).transposed();
    const int64_t depth = factor == Factor::kUpper ? u.size - top : end;
    add_matrix_product(to + top * kRound, kRound, rows, {from + first * kRound, kRound, 1},
                       {end - top, kRound, depth}, runtime);
  }
}

}  // namespace

bool LatentGradient::start(const Problem& problem, const Plan& plan, const Sites* sites,
                           bool second) {
  if (problem.singular || !scale_precision(problem, plan)) return false;
  for (int64_t i = 0; i < size_; ++i) {
    if (!(inverse_sd_[i] * inverse_sd_[i] < kMostGuidedPrecision)) return false;
  }
  Buffer<double> axis;
  share_ = kNoiseShare / kPowerMethod.run(work_, axis, runtime_);
  for (int cuts = 0; !split_off_noise(share_); ++cuts, share_ *= kNoiseCut) {
    if (cuts == kMostNoiseCuts) return false;
  }
  share_ *= kNoiseShare;  // so that a nearby problem has room for it too
  Sites own;
  if (!sites) fit_sites(problem, own, runtime_, {kSiteTolerance, kMostSitePasses});
  copy<double>(tau_.reserve(size_), (sites ? *sites : own).precision, size_);
  second_ = second;
  return prepare_draws();
}

bool LatentGradient::follow(const Problem& problem, const Plan& plan) {
  return scale_precision(problem, plan) && prepare_draws();
}

// Leaves the inverse of r, less any common factor, in `work_`, and its scales in `inverse_sd_`.
bool LatentGradient::scale_precision(const Problem& problem, const Plan& plan) {
  problem_ = &problem;
  plan_ = &plan;
  size_ = problem.size();
  work_.assign(problem.r, runtime_);
  for (int64_t i = 0; i < size_ && plan.extended; ++i) {
    for (int64_t j = 0; j < size_; ++j) work_[i][j] -= loading(i) * loading(j);
  }
  if (!(cholesky(work_, runtime_) > 0)) return false;
  invert_from_cholesky(work_, root_, runtime_);
  inverse_sd_.reserve(size_);
  for (int64_t i = 0; i < size_; ++i) inverse_sd_[i] = sqrt(work_[i][i]);
  for (int64_t i = 0; i < size_; ++i) {
    for (int64_t j = 0; j < size_; ++j) work_[i][j] /= inverse_sd_[i] * inverse_sd_[j];
  }
  return true;
}

// U, if each variance of e can be this share of that of its component given all the others.
bool LatentGradient::split_off_noise(double share) {
  root_.zeros(size_, runtime_);
  for (int64_t i = 0; i < size_; ++i) {
    for (int64_t j = i; j < size_; ++j) root_[i][j] = (i == j) - share * work_[i][j];
  }
  return cholesky(root_, runtime_) > 0;
}

bool LatentGradient::prepare_draws() {
  if (!split_off_noise(share_)) return false;
  for (int64_t i = 0; i < size_; ++i) {
    fill(root_[i], i, 0.0);
    inverse_sd_[i] /= sqrt(share_);
  }
  count_ = 0;
  level_ = -kInf;
  weight_ = 0;
  sums_.zeros(kSums * size_);
  products_.zeros(second_ ? size_ : 0, runtime_);
  z_.zeros(kMostBlocks * (plan_->size + kTile));
  values_.reserve(plan_->size * kRound);
  image_.reserve(plan_->size * kRound);
  return weigh_by_sites();
}

bool LatentGradient::weigh_by_sites() {
  Square& latent = work_;
  Buffer<double> roots(size_);
  precision_.reserve(size_);
  for (int64_t i = 0; i < size_; ++i) {
    const double tau = tau_[i];
    precision_[i] = tau > 0 ? 1 / (1 + inverse_sd_[i] * inverse_sd_[i] / tau) : 0;
    roots[i] = sqrt(precision_[i]);
  }
  damped_.zeros(size_, runtime_);
  for (int64_t i = 0; i < size_; ++i) {
    for (int64_t j = 0; j < size_; ++j) {
      latent[i][j] = problem_->r[i][j] * (inverse_sd_[i] * inverse_sd_[j]) - (i == j);
      damped_[i][j] = latent[i][j] * (roots[i] * roots[j]) + (i == j);
    }
  }
  if (!(cholesky(damped_, runtime_) > 0)) return false;
  invert_from_cholesky(damped_, gain_, runtime_);
  gain_.zeros(size_, runtime_);
  for (int64_t i = 0; i < size_; ++i) {
    for (int64_t j = 0; j < size_; ++j) damped_[i][j] *= roots[i] * roots[j];
    gain_[i][i] = 1;
  }
  add_matrix_product(gain_[0], gain_.stride, view_of(damped_), view_of(latent),
                     {size_, size_, size_, -1}, runtime_);
  return true;
}

void LatentGradient::extend(int64_t draws) {
  for (; count_ < draws; count_ += kRound) {
    runtime_.poll();
    Broad log_weights[kMostBlocks];
    draw_round(log_weights);
    add_round(log_weights);
  }
}

// Leaves y in `values_`.
void LatentGradient::draw_round(Broad* log_weights) {
  const Plan& plan = *plan_;
  const Blocks blocks{.count = kMostBlocks,
                      .step = plan.size + kTile,
                      .panel = panel_size(plan),
                      .z = z_,
                      .makes_last_draw = true};
  weigh_blocks(plan, points_, count_, blocks, log_weights);
  double* by_place = plan.guide ? image_ : values_;
  for (int64_t i = 0; i < plan.size; ++i) {
    const double unit = plan.guide ? plan.scale[i] : 1;
    for (int b = 0; b < kMostBlocks; ++b) {
      (unit * z_[b * blocks.step + i]).store(by_place + i * kRound + b * kBlock);
    }
  }
  double factor[kRound];
  if (plan.extended) {
    copy<double>(factor, values_, kRound);
    fill<double>(values_, kRound, 0.0);
  }
  if (!plan.guide) {
    add_triangular_product(plan.root, Factor::kTransposed, values_,
                           image_.zeros(plan.size * kRound), runtime_);
  }
  for (int64_t i = plan.extra; i < plan.size; ++i) {
    const int64_t k = plan.order[i] - plan.extra;
    for (int64_t n = 0; n < kRound; ++n) {
      values_[k * kRound + n] = image_[i * kRound + n] * inverse_sd_[k];
    }
  }
  const Points noise = Points::random(0);
  for_rows(runtime_, size_, [&](int64_t i) {
    for (int64_t n = 0; n < kRound; n += kBlock) {
      Broad unused = 1;
      quantile(noise.at(i, count_ + n, unused)).store(image_ + i * kRound + n);
    }
  });
  add_triangular_product(root_, Factor::kUpper, values_, image_, runtime_);
  add_triangular_product(root_, Factor::kTransposed, image_, values_.zeros(size_ * kRound),
                         runtime_);
  for (int64_t i = 0; i < size_ && plan.extended; ++i) {
    const double slope = loading(i) * inverse_sd_[i];
    for (int64_t n = 0; n < kRound; ++n) values_[i * kRound + n] += slope * factor[n];
  }
}

void LatentGradient::add_round(const Broad* log_weights) {
  Broad largest = -kInf, roots[kMostBlocks];
  for (int b = 0; b < kMostBlocks; ++b) largest = max(log_weights[b], largest);
  if (!(lane_max(largest) > -kInf)) return;
  raise_level(lane_max(largest));
  for (int b = 0; b < kMostBlocks; ++b) {
    roots[b] = exp(0.5 * (log_weights[b] - level_));
    weight_ += lane_sum(roots[b] * roots[b]);
  }
  for_rows(runtime_, size_, [&](int64_t i) {
    const Interval<double> x = problem_->x.get(i);
    const double unit = inverse_sd_[i];
    Broad terms[kSums] = {0, 0, 0, 0};
    for (int b = 0; b < kMostBlocks; ++b) {
      const int64_t at = i * kRound + b * kBlock;
      const Broad y = Broad::load(values_ + at), weight = roots[b] * roots[b];
      const IntervalMoments<Broad> e =
          interval_moments<Broad>({x.low * unit - y, x.high * unit - y, x.width * unit});
      const Broad slope = fma(Broad(precision_[i]), y, e.mean);
      (roots[b] * slope).store(image_ + at);
      terms[kSlope] += weight * slope;
      terms[kVariance] += weight * e.variance;
      terms[kAtLow] += weight * e.at_low;
      terms[kAtHigh] += weight * e.at_high;
    }
    for (int k = 0; k < kSums; ++k) sum(Sum(k))[i] += lane_sum(terms[k]);
  });
  if (products_.size == 0) return;
  const View slopes{image_, kRound, 1};
  const Product lower{.rows = size_, .columns = size_, .depth = kRound, .lower_only = true};
  add_matrix_product(products_[0], products_.stride, slopes, slopes.transposed(), lower, runtime_);
}

void LatentGradient::raise_level(double level) {
  if (!(level > level_)) return;
  const double keep = weight_ > 0 ? exp(level_ - level) : 0;
  level_ = level;
  weight_ *= keep;
  for (int64_t i = 0; i < kSums * size_; ++i) sums_[i] *= keep;
  for (int64_t i = 0; i < products_.size; ++i) {
    for (int64_t j = 0; j <= i; ++j) products_[i][j] *= keep;
  }
}

void LatentGradient::give_gradient(Gradient& gradient) {
  gradient.zeros(size_);
  Buffer<double> shift(size_);
  for (int64_t i = 0; i < size_; ++i) {
    shift[i] = dot(gain_[i], sum(kSlope), size_) / weight_;
    // The two limits share the difference from their plain means in proportion.
    const double low = sum(kAtLow)[i] / weight_, high = sum(kAtHigh)[i] / weight_;
    if (low + high == 0) continue;
    const double gap = shift[i] - (low - high);
    gradient.at_low[i] = (low + gap * (low / (low + high))) * inverse_sd_[i];
    gradient.at_high[i] = (high - gap * (high / (low + high))) * inverse_sd_[i];
    gradient.shift[i] = shift[i] * inverse_sd_[i];
  }
  if (products_.size) give_second(shift, gradient.second);
}

void LatentGradient::give_second(const double* shift, Square& second) {
  const double* slope = sum(kSlope);
  for (int64_t i = 0; i < size_; ++i) {
    for (int64_t j = 0; j <= i; ++j) {
      second[i][j] = (products_[i][j] - slope[i] * slope[j] / weight_) / weight_;
    }
    second[i][i] += sum(kVariance)[i] / weight_ - 1 + precision_[i];
  }
  mirror_lower(second);
  work_.zeros(size_, runtime_);
  add_matrix_product(work_[0], work_.stride, view_of(gain_), view_of(second), {size_, size_, size_},
                     runtime_);
  for (int64_t i = 0; i < size_; ++i) {
    for (int64_t j = 0; j <= i; ++j) second[i][j] = shift[i] * shift[j] - damped_[i][j];
  }
  const Product lower{.rows = size_, .columns = size_, .depth = size_, .lower_only = true};
  add_matrix_product(second[0], second.stride, view_of(work_), view_of(gain_).transposed(), lower,
                     runtime_);
  to_problem_units(second);
}

// The slopes along the covariances of e and of y.
void LatentGradient::find_totals(const Square& second, double* totals) const {
  double trace = 0, along_r = 0;
  for (int64_t i = 0; i < size_; ++i) {
    trace += second[i][i] / (inverse_sd_[i] * inverse_sd_[i]);
    along_r += dot(second[i], problem_->r[i], size_);
  }
  totals[0] = trace;
  totals[1] = along_r - trace;
}

// The noise of the entries has about the covariance W (x) W. So what is learnt of their slope along
// a matrix A is best spread over them as W A W. Here A is I and S, and W S W = W - B W.
void LatentGradient::replace(Gradient& gradient) {
  if (!second_) return give_gradient(gradient);
  double wanted[2], found[2], gram[2][2];
  find_totals(gradient.second, wanted);
  give_gradient(gradient);
  find_totals(gradient.second, found);
  Square spreads[2];
  spreads[0].zeros(size_, runtime_);
  spreads[1].assign(damped_, runtime_);
  for (int k = 0; k < 2; ++k) {
    const Product lower{size_, size_, size_, k ? -1.0 : 1.0, true};
    add_matrix_product(spreads[k][0], spreads[k].stride, view_of(k ? gain_ : damped_),
                       view_of(damped_), lower, runtime_);
    to_problem_units(spreads[k]);
    find_totals(spreads[k], gram[k]);
  }
  const double determinant = (1 + kTotalsRidge) * gram[0][0] * gram[1][1] - gram[0][1] * gram[1][0];
  if (!(determinant > 0)) return;
  for (int k = 0; k < 2; ++k) {
    const double own = (wanted[k] - found[k]) * gram[1 - k][1 - k];
    const double other = (wanted[1 - k] - found[1 - k]) * gram[1 - k][k];
    const double amount = (own - other) / determinant;
    for (int64_t i = 0; i < size_; ++i) {
      for (int64_t j = 0; j < size_; ++j) gradient.second[i][j] += amount * spreads[k][i][j];
    }
  }
}

// The whole of a matrix of second derivatives, from its lower triangle in the units of e.
void LatentGradient::to_problem_units(Square& second) const {
  for (int64_t i = 0; i < size_; ++i) {
    for (int64_t j = 0; j <= i; ++j) second[i][j] *= inverse_sd_[i] * inverse_sd_[j];
  }
  mirror_lower(second);
}

}  // namespace tmn::TMN_TARGET
