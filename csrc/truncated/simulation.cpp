#include "truncated/simulation.h"

namespace tmn::TMN_TARGET {
namespace {

using namespace truncated_tuning;

Broad evaluate(const Square& form, const Broad* v) {
  Broad sum = 0;
  for (int64_t a = 0; a < form.size; ++a) {
    Broad image = 0;
    for (int64_t b = 0; b < form.size; ++b) image = fma(Broad(form[a][b]), v[b], image);
    sum = fma(image, v[a], sum);
  }
  return sum;
}

// Components that are pressed against their limits are nearly independent. A common factor's tilt
// would then add noise to the gradient in proportion to the distance.
CommonFactor use_of_common_factor(const Centre& centre) {
  const Square& precision = centre.precision.matrix;
  for (int64_t i = 0; i < precision.size; ++i) {
    if (abs(centre.slope[i]) > kPressedSlope * sqrt(precision[i][i])) return CommonFactor::kLeftOut;
  }
  return CommonFactor::kAllowed;
}

}  // namespace

bool MomentSimulation::run(const TruncatedRow& row, const Centre& centre, const Forms& forms,
                           const Square* watched, const Effort& effort, Square& products) {
  row_ = &row;
  centre_ = &centre;
  count_ = row.size() + 1;
  most_ = min(kMostDraws, kMostDrawWork / (count_ * count_));
  forms_ = forms;
  watched_ = watched;
  effort_ = effort;
  if (!choose_sample()) return false;
  while (!(error_of(*best_) <= effort_.tolerance) && best_->draws() < most_) add_draws(*best_);
  if (watched_) refine_watched();
  for (int64_t a = 0; a < count_; ++a) {
    for (int64_t b = 0; b < count_; ++b) products[a][b] = best_->at(a, b);
  }
  return true;
}

bool MomentSimulation::is_doubtful() const {
  return error_of(*best_) > kDoubtfulRatio * effort_.tolerance ||
         (watched_ && watched_error() > kDoubtfulRatio * effort_.watched_tolerance);
}

bool MomentSimulation::choose_sample() {
  const auto falls_short = [&] { return !(error_of(*best_) <= effort_.tolerance); };
  const int64_t most_weighted = has_sobol_points() ? kPromisingDraws : kPromisingUnevenDraws;
  best_ = nullptr;
  tilted_.plan_for_averages(*row_, use_of_common_factor(*centre_), runtime_);
  attempt(tilted_, by_tilt_, most_weighted);
  if (!by_tilt_.has_weight()) return false;
  if (falls_short() && guided_.plan_guided(*row_, runtime_)) {
    attempt(guided_, by_guide_, most_weighted);
  }
  weighted_ = best_;
  if (falls_short()) {
    gibbs_.prepare(*row_, *centre_, best_ == &by_tilt_ ? tilted_ : guided_);
    attempt(gibbs_, by_gibbs_, kPromisingDraws);
  }
  // These steps cost so much more that the largest rows cannot have enough of them.
  const bool needs_walk = draws_needed(*best_) > double(min(most_, kPromisingDraws));
  if (falls_short() && needs_walk && most_ >= kLeastSteps &&
      walk_.prepare(*row_, tilted_, runtime_)) {
    attempt(walk_, by_walk_, kPromisingDraws);
  }
  return true;
}

// Adds draws while `most` of them promise to meet the tolerance.
void MomentSimulation::attempt(Sample& sample, WeightedProducts& sums, int64_t most) {
  sums.start(sample, row_->size(), centre_->origin, watched_);
  extend(sums, effort_.draws);
  while (error_of(sums) > effort_.tolerance && draws_needed(sums) <= double(min(most, most_))) {
    add_draws(sums);
  }
  if (!best_ || draws_needed(sums) < draws_needed(*best_) || error_of(sums) <= effort_.tolerance) {
    best_ = &sums;
  }
}

void MomentSimulation::extend(WeightedProducts& sums, int64_t draws) {
  sums.extend(points_, draws, runtime_, [&](const Broad* v) {
    Broad product = 1;
    for (int f = 0; f < forms_.count; ++f) product *= evaluate(forms_[f], v);
    return product;
  });
}

void MomentSimulation::add_draws(WeightedProducts& sums) {
  extend(sums, sums.draws() + (has_sobol_points() ? sums.draws() : 1 << kRunBits));
}

// A chain has no log P, so that comes from the best weighted sample.
void MomentSimulation::refine_watched() {
  while (watched_error() > effort_.watched_tolerance) {
    const bool of_log_p = watched_error_of(*weighted_) > watched_error_of(*best_);
    WeightedProducts& worse = of_log_p ? *weighted_ : *best_;
    if (worse.draws() >= max(most_, kLeastWatchedParts << kRunBits)) return;
    add_draws(worse);
  }
}

double MomentSimulation::error_of(const WeightedProducts& sums) const {
  return sums.worst_error() / (is_on_sobol_points(sums) ? kSobolGain : 1);
}

double MomentSimulation::draws_needed(const WeightedProducts& sums) const {
  const double excess = error_of(sums) / effort_.tolerance;
  return excess * excess * double(sums.draws());
}

double MomentSimulation::watched_error_of(const WeightedProducts& sums) const {
  const Watch::Terms terms{.log_p = &sums == weighted_, .mean = &sums == best_};
  if (!is_on_sobol_points(sums)) return sums.watch().error(1 << kRunBits, terms);
  return sums.watch().error(sums.draws() / kSobolParts, terms) / sobol_gain_of_parts(kSobolParts);
}

double MomentSimulation::watched_error() const {
  const double own = watched_error_of(*best_);
  const double of_log_p = weighted_ == best_ ? 0 : watched_error_of(*weighted_);
  return sqrt(own * own + of_log_p * of_log_p);
}

}  // namespace tmn::TMN_TARGET
