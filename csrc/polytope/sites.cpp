// Sites are updated one at a time, which needs no damping however many rows are alike. The root of
// the covariance follows by Potter's update, which keeps twice the digits of a thin polytope.
#include "polytope/sites.h"

namespace tmn::TMN_TARGET::polytope {

Sites::Site Sites::look(int64_t j) {
  const int64_t rank = region_.rank;
  const double* row = region_.rows()[j];
  add_rows(whitened_.zeros(root.stride), root[0], root.stride, row, 1, rank, 0, rank);
  Site site;
  site.mean = dot(row, mean, root.stride);
  site.variance = dot(whitened_, whitened_, root.stride);
  const double cavity = max(1 / site.variance - precision[j], 1.0), scale = sqrt(cavity);
  site.cavity_mean = site.mean + (precision[j] * site.mean - shift[j]) / cavity;
  site.cavity_sd = 1 / scale;
  const Interval<double> x = region_.x.get(j);
  site.tilted = interval_moments<Slim>(
      {(x.low - site.cavity_mean) * scale, (x.high - site.cavity_mean) * scale, x.width * scale});
  return site;
}

void Sites::find_covariances() {
  for (int64_t i = 0; i < region_.rank; ++i) covariances_[i] = dot(root[i], whitened_, root.stride);
}

// Gives how far the row's marginal has moved.
double Sites::update(int64_t j, const Site& site, double most_precision, double negligible) {
  const double cavity = site.cavity_sd * site.cavity_sd;
  const double least_sd = 0.5 * kCollapsed * (1 + abs(site.mean));
  const double least = max(kLeastShrinkage, least_sd * least_sd / cavity);
  const double wanted = clamp(site.tilted.variance[0], least, 1);
  const double shrinkage = max(wanted, 1 / (1 + most_precision * cavity));
  const double variance = shrinkage * cavity, ratio = variance / site.variance;
  const double centre = site.cavity_mean + site.cavity_sd * site.tilted.mean[0];
  const double move = max(abs(centre - site.mean) - 1e-13 * abs(centre), 0.0);
  const double change =
      max(move / sqrt(site.variance), max(abs(ratio - 1), shrinkage / wanted - 1));
  strength[j] = 1 - shrinkage;
  if (change < negligible) return change;
  precision[j] = strength[j] / variance;
  shift[j] = precision[j] * centre + site.tilted.mean[0] / site.cavity_sd;
  find_covariances();
  add_multiple(mean, (centre - site.mean) / site.variance, covariances_, root.stride);
  const double step = (sqrt(ratio) - 1) / site.variance;
  for (int64_t i = 0; i < region_.rank; ++i) {
    add_multiple(root[i], step * covariances_[i], whitened_, root.stride);
  }
  log_determinant_ += 0.5 * log(ratio);
  return change;
}

bool Sites::has_collapsed(const Site& site) const {
  if (sqrt(site.variance) > kCollapsed * (1 + abs(site.mean))) return false;
  const double pull = abs(site.tilted.mean[0]) / site.cavity_sd;
  return !(pull < kOpposed * (1 + sqrt(dot(mean, mean, root.stride))));
}

Sites::Outcome Sites::fit(double tolerance, const double* used) {
  const int64_t count = region_.count, rank = region_.rank;
  precision.zeros(count);
  shift.zeros(count);
  strength.zeros(count);
  mean.zeros(padded(rank));
  covariances_.zeros(padded(rank));
  root.zeros(rank, rank);
  for (int64_t i = 0; i < rank; ++i) root[i][i] = 1;
  log_determinant_ = 0;
  double most_precision = kFirstPrecision;
  for (int sweep = 0; sweep < kMaxSweeps; ++sweep) {
    double change = 0, move = 0;
    for (int64_t j = 0; j < count; ++j) {
      if (j % 256 == 0) runtime_.poll();
      if (used && !(used[j] > 0)) continue;
      const Site site = look(j);
      if (has_collapsed(site)) return kNoInterior;
      const double centre = site.cavity_mean + site.cavity_sd * site.tilted.mean[0];
      move = max(abs(centre - site.mean) / sqrt(site.variance), move);
      change = max(update(j, site, most_precision, 1e-3 * tolerance), change);
    }
    if (change < tolerance) return kConverged;
    most_precision *= move < 1 ? kPrecisionGrowth : kSlowGrowth;
  }
  return kUnsettled;
}

// The prior times the normalised sites, over the approximation, all at the latter's mean.
double Sites::log_p() {
  double sum = log_determinant_ - 0.5 * dot(mean, mean, root.stride);
  for (int64_t j = 0; j < region_.count; ++j) {
    const Site site = look(j);
    const double gap = (site.mean - site.cavity_mean) / site.cavity_sd;
    sum +=
        log_of(site.tilted.mass)[0] + log(site.cavity_sd / sqrt(site.variance)) + 0.5 * gap * gap;
  }
  return min(sum, 0.0);
}

// At the fixed point, each face's integrals are those under its cavity.
void Sites::differentiate(Faces& faces) {
  for (int64_t j = 0; j < region_.count; ++j) {
    const Site site = look(j);
    const double low = faces.at_low[j] = site.tilted.at_low[0] / site.cavity_sd;
    const double high = faces.at_high[j] = site.tilted.at_high[0] / site.cavity_sd;
    if (!faces.moments.columns) continue;
    const double reach = (low > 0 ? low * (region_.x.low[j] - site.mean) : 0) -
                         (high > 0 ? high * (region_.x.high[j] - site.mean) : 0);
    find_covariances();
    add_multiple(faces.moments[j], low - high, mean, root.stride);
    add_multiple(faces.moments[j], reach / site.variance, covariances_, root.stride);
  }
}

}  // namespace tmn::TMN_TARGET::polytope
