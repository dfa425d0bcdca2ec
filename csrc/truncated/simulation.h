// Expectations of polynomials from weighted draws, for any number of bounded components.
#pragma once

#include "truncated/pathwise.h"

namespace tmn::TMN_TARGET {

// Gives E[v v' times the forms], as in ExpectationJob, in the row's bounded components alone.
class Simulation {
 public:
  Simulation(const ExpectationJob& job, const TruncatedRow& row, const Runtime& runtime)
      : job_(job), row_(row), runtime_(runtime) {}

  // `origin` is in the caller's units, and `forms` are the row's. Gives false if no draw counts.
  bool run(const double* origin, const double* forms, CommonFactor factor) {
    count_ = row_.size() + 1;
    read(forms);
    const Points points(job_.ghk, count_);
    const bool pathwise = job_.pathwise && job_.form_count == 1;
    const auto product = [&](const Broad* v) {
      Broad found = 1;
      for (int64_t f = 0; f < job_.form_count && !pathwise; ++f) found *= evaluate(f, v);
      return found;
    };
    proposal_.plan_for_averages(row_, factor, runtime_);
    if (!sums.average(proposal_, origin, points, job_.ghk.draws, runtime_, product)) return false;
    products.zeros(count_);
    for (int64_t a = 0; a < count_; ++a) {
      for (int64_t b = 0; b < count_; ++b) products[a][b] = sums.at(a, b);
    }
    if (pathwise) weigh_by_form(origin, points);
    return true;
  }

  WeightedProducts sums;
  Square products;

 private:
  void read(const double* forms) {
    const int64_t side = job_.boxes.m + 1;
    double* to = forms_.reserve(job_.form_count * count_ * count_);
    image_.reserve(count_);
    for (int64_t f = 0; f < job_.form_count; ++f, forms += side * side) {
      for (int64_t a = 0; a < count_; ++a) {
        for (int64_t b = 0; b < count_; ++b) {
          const int64_t i = row_.place_in_v(a), j = row_.place_in_v(b);
          *to++ = 0.5 * (forms[i * side + j] + forms[j * side + i]);
        }
      }
    }
  }

  // Gives v' form v, and leaves form v in image_.
  Broad evaluate(int64_t f, const Broad* v) {
    const double* form = forms_ + f * count_ * count_;
    Broad sum = 0;
    for (int64_t a = 0; a < count_; ++a) {
      Broad image = 0;
      for (int64_t b = 0; b < count_; ++b) image = fma(Broad(form[a * count_ + b]), v[b], image);
      image_[a] = image;
      sum = fma(image, v[a], sum);
    }
    return sum;
  }

  // From E[v v'] to E[f v v'] for the one form f. The covariance of f and v v' is the gradient of
  // E[f] in the natural parameters, which follows from those in the mean and the correlations.
  void weigh_by_form(const double* origin, const Points& points) {
    const int64_t size = row_.size();
    double expected = 0;
    for (int64_t a = 0; a < count_; ++a) expected += dot(forms_ + a * count_, products[a], count_);
    differentiate(origin, points, expected);
    const Square& r = row_.problem().r;
    Buffer<double> linear(size);
    for (int64_t i = 0; i < size; ++i) linear[i] = dot(r[i], by_mean_, size) / row_.inverse_sd(i);
    sandwich(r, by_covariance_, scratch_, runtime_);
    products[0][0] = expected;
    for (int64_t i = 0; i < size; ++i) {
      products[0][i + 1] = expected * products[0][i + 1] + linear[i];
      products[i + 1][0] = products[0][i + 1];
      for (int64_t j = 0; j < size; ++j) {
        const double quadratic =
            2 * by_covariance_[i][j] / (row_.inverse_sd(i) * row_.inverse_sd(j)) -
            linear[i] * (origin[j] - row_.mean(j)) - linear[j] * (origin[i] - row_.mean(i));
        products[i + 1][j + 1] = expected * products[i + 1][j + 1] + quadratic;
      }
    }
  }

  void differentiate(const double* origin, const Points& points, double expected) {
    Buffer<Broad> v(count_), slope(count_);
    v[0] = 1;
    gradient_.start(proposal_.plan());
    for (int64_t first = 0; first < job_.ghk.draws; first += kBlock) {
      if (count_ > 50 || first % 1024 == 0) runtime_.poll();
      const Broad share = sums.share_of(proposal_.draw_about(origin, points, first, v + 1));
      const Broad surplus = share * (evaluate(0, v) - expected);
      for (int64_t i = 0; i < row_.size(); ++i) {
        slope[i] = share * image_[i + 1] * (2 / row_.inverse_sd(i));
      }
      gradient_.add(proposal_.z(), surplus, slope);
    }
    gradient_.finish(runtime_, by_mean_, by_covariance_);
  }

  const ExpectationJob& job_;
  const TruncatedRow& row_;
  const Runtime& runtime_;
  int64_t count_ = 0;     // the length of v
  Buffer<double> forms_;  // symmetric
  Buffer<Broad> image_;
  Proposal proposal_;
  PathwiseGradient gradient_;
  Buffer<double> by_mean_;
  Square by_covariance_, scratch_;
};

}  // namespace tmn::TMN_TARGET
