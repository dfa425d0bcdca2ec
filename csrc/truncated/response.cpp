#include "truncated/response.h"

#include "linalg/blocked.h"
#include "linalg/power.h"

namespace tmn::TMN_TARGET {

using namespace truncated_tuning;

namespace {

// A NaN counts as infinite.
double largest_of(const double* values, int64_t count) {
  double largest = 0;
  for (int64_t i = 0; i < count; ++i) {
    largest = is_finite(values[i]) ? max(abs(values[i]), largest) : kInf;
  }
  return largest;
}

// The largest error over the largest reading, which counts as at least `least`.
double share_of(const double* errors, const double* readings, int64_t count, double least) {
  const double size = max(largest_of(readings, count), max(least, 1e-290));
  return is_finite(size) ? largest_of(errors, count) / size : kInf;
}

}  // namespace

void Response::zeros(int64_t size) {
  mean.zeros(padded(size));
  covariance.zeros(size);
}

void Response::read(const TruncatedRow& row, const Square& products) {
  zeros(row.size());
  const double* first = products[0] + 1;
  for (int64_t i = 0; i < row.size(); ++i) {
    mean[i] = first[i] * row.inverse_sd(i);
    for (int64_t j = 0; j < row.size(); ++j) {
      const double central = products[i + 1][j + 1] - first[i] * first[j];
      covariance[i][j] = central * row.inverse_sd(i) * row.inverse_sd(j);
    }
  }
}

void Response::add(double weight, const Response& other) {
  add_rows(mean, other.mean, 0, &weight, 0, 1, 0, covariance.size);
  add_multiple(covariance, weight, other.covariance);
}

void Perturbation::read(const TruncatedRow& new_row, const Centre& new_centre, const Square& form,
                        const Square& known, const Square& products) {
  row = &new_row;
  centre = &new_centre;
  moments.read(*row, products);
  pull.reserve(size());
  slope.reserve(size());
  quadratic.zeros(size());
  is_diagonal = true;
  unit = 1e-290;
  for (int64_t i = 0; i < size(); ++i) {
    pull[i] = dot(centre->precision.matrix[i], moments.mean, size()) - centre->slope[i];
    slope[i] = dot(form[i + 1], known[0], size() + 1) / row->inverse_sd(i);
    for (int64_t j = 0; j < size(); ++j) {
      quadratic[i][j] = form[i + 1][j + 1] / (row->inverse_sd(i) * row->inverse_sd(j));
      is_diagonal &= i == j || quadratic[i][j] == 0;
    }
    unit = max(max(abs(slope[i]), largest_of(quadratic[i], size())), unit);
  }
  for (int64_t i = 0; i < size(); ++i) {
    slope[i] /= unit;
    for (int64_t j = 0; j < size(); ++j) quadratic[i][j] /= unit;
  }
}

void Perturbation::weigh(const Square& form, const Response& response, Square& known) const {
  const double expected = mean_of(form, known);
  const auto moved = [&](int64_t i) { return unit * response.mean[i] / row->inverse_sd(i); };
  for (int64_t i = 0; i < size(); ++i) {
    for (int64_t j = 0; j < size(); ++j) {
      const double central =
          unit * response.covariance[i][j] / (row->inverse_sd(i) * row->inverse_sd(j));
      const double of_means = moved(i) * known[0][j + 1] + moved(j) * known[0][i + 1];
      known[i + 1][j + 1] = expected * known[i + 1][j + 1] + (central + of_means);
    }
  }
  known[0][0] = expected;
  for (int64_t i = 0; i < size(); ++i) {
    known[0][i + 1] = expected * known[0][i + 1] + moved(i);
    known[i + 1][0] = known[0][i + 1];
  }
}

void Perturbation::recentre(const double* drift, Response& response) const {
  Buffer<double> image(size());
  for (int64_t i = 0; i < size(); ++i) image[i] = 2 * dot(quadratic[i], drift, size());
  for (int64_t i = 0; i < size(); ++i)
    response.mean[i] -= dot(moments.covariance[i], image, size());
}

double principal_axis(const Square& a, Buffer<double>& axis, const Runtime& runtime) {
  return PowerMethod{.steps = kPowerSteps, .offset = 4.5}.run(a, axis, runtime);
}

void Gauge::prepare(const Perturbation& f, const Runtime& runtime) {
  f_ = &f;
  size_ = f.size();
  const Square& precision = f.centre->precision.matrix;
  principal_axis(f.row->problem().r, axis_, runtime);
  add_product(precision, axis_, image_.zeros(padded(size_)), runtime);
  squared_.zeros(size_);
  add_matrix_product(squared_[0], squared_.stride, view_of(precision), view_of(precision),
                     {size_, size_, size_}, runtime);
}

void Gauge::measure_tangent(const Response& response, double* readings) const {
  fill(readings, count(), 0.0);
  for (int64_t i = 0; i < size_; ++i) {
    readings[i] = response.mean[i];
    readings[size_ + i] = response.covariance[i][i];
    readings[2 * size_] += axis_[i] * dot(response.covariance[i], axis_, size_);
  }
}

Uncertainty Gauge::relative_to_tangent(const double* errors, const double* readings) const {
  double of_skew = 0;  // about what the moves of the means do to the variances
  for (int64_t i = 0; i < size_; ++i) {
    of_skew = max(abs(readings[i]) * f_->moments.covariance[i][i], of_skew);
  }
  const double least = kLeastGradient * largest_of(readings + size_, size_);
  const double of_means = share_of(errors, readings, size_, least);
  const double of_spread =
      share_of(errors + size_, readings + size_, size_ + 1, kLeastGradient * of_skew);
  return {of_means, max(of_means, kShareOfSpread * of_spread)};
}

void Gauge::measure(const Response& response, double* readings) const {
  if (f_->role == Role::kTangent) return measure_tangent(response, readings);
  const Square& precision = f_->centre->precision.matrix;
  const double* pull = f_->pull;
  double *loc = readings, *loadings = loc + size_, *totals = loadings + size_, *scales = totals + 2;
  Buffer<double> moved(size_);
  for (int64_t i = 0; i < size_; ++i) {
    loc[i] = dot(precision[i], response.mean, size_);
    moved[i] = dot(response.covariance[i], image_, size_);
  }
  const double pull_along = dot(pull, axis_, size_), loc_along = dot(loc, axis_, size_);
  totals[0] = dot(loc, pull, size_);
  totals[1] = dot(response.mean, pull, size_);
  for (int64_t i = 0; i < size_; ++i) {
    loadings[i] = dot(precision[i], moved, size_) + loc[i] * pull_along + pull[i] * loc_along;
    totals[0] += 0.5 * dot(response.covariance[i], squared_[i], size_);
    const double of_spread = dot(response.covariance[i], precision[i], size_);
    const double mean = f_->centre->mode[i] + f_->moments.mean[i];
    totals[1] += 0.5 * of_spread;
    scales[i] = of_spread + loc[i] * mean + pull[i] * response.mean[i];
  }
}

// A gradient may vanish, by symmetry or by chance. So it counts as at least a share of what the
// components' own shifts and scales do.
Uncertainty Gauge::relative(const double* errors, const Response& response) const {
  Buffer<double> readings(count());
  measure(response, readings);
  if (f_->role == Role::kTangent) return relative_to_tangent(errors, readings);
  double largest = 0, sum = 0;
  for (int64_t i = 0; i < size_; ++i) {
    const double of_scale = dot(f_->centre->precision.matrix[i], response.covariance[i], size_);
    const double own = kLeastGradient * max(abs(readings[i]), abs(of_scale));
    largest = max(own, largest);
    sum += own;
  }
  const auto share = [&](int64_t first, int64_t count, double least) {
    return share_of(errors + first, readings + first, count, least);
  };
  const double of_loc = share(0, size_, largest);
  const double of_loadings = share(size_, size_, largest * largest_of(axis_, size_));
  const double of_totals = max(share(2 * size_, 1, sum), share(2 * size_ + 1, 1, sum));
  const double of_scales = kShareOfSpread * share(2 * size_ + 2, size_, largest);
  return {of_loc, max(max(of_loc, of_scales), max(of_loadings, of_totals))};
}

void ResponseTally::start(Responder& source, const Gauge& gauge, int64_t size) {
  source_ = &source;
  gauge_ = &gauge;
  count_ = 0;
  mean.zeros(size);
  readings_.reserve(gauge.count());
  means_.zeros(gauge.count());
  squares_.zeros(gauge.count());
}

// Welford's recurrences.
void ResponseTally::extend(int64_t count) {
  while (count_ < count) {
    const double share = 1 / double(++count_);
    source_->estimate(latest_);
    gauge_->measure(latest_, readings_);
    latest_.add(-1, mean);
    mean.add(share, latest_);
    for (int64_t k = 0; k < gauge_->count(); ++k) {
      const double gap = readings_[k] - means_[k];
      means_[k] += share * gap;
      squares_[k] += (1 - share) * gap * gap;
    }
  }
  const double errors = kGradientErrors / source_->gain(count_);
  for (int64_t k = 0; k < gauge_->count(); ++k) {
    readings_[k] = errors * sqrt(squares_[k] / double(count_ * (count_ - 1)));
  }
  noise = gauge_->relative(readings_, mean);
}

}  // namespace tmn::TMN_TARGET
