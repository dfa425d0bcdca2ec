// How a row's mean and covariance respond when its density is multiplied by exp(t f), for a form f.
// As a covariance with f is symmetric, that is also the gradient of E f. With the precision Q,
//
//   in loc:          g = Q d mean,
//   in the matrix:   (Q d covariance Q + g p' + p g') / 2,   p = Q (mean - loc).
//
// Everything here is in standard units.
#pragma once

#include "truncated/centre.h"
#include "truncated/forms.h"

namespace tmn::TMN_TARGET {

// A mean and a covariance, or their derivatives in t.
struct Response {
  Buffer<double> mean;
  Square covariance;

  void zeros(int64_t size);
  // The moments themselves, about the origin, from E[v v'] in the caller's units.
  void read(const TruncatedRow& row, const Square& products);
  void add(double weight, const Response& other);
};

// f = 2 slope' d + d' quadratic d times `unit`, for the deviation d from the mean.
//
// Each estimate takes d from its own mean. A central moment's f has no slope at the true mean, so
// the slope that a noisy mean would give it is all error, which grows with the size.
struct Perturbation {
  const TruncatedRow* row = nullptr;
  const Centre* centre = nullptr;
  Response moments;
  Buffer<double> pull;  // p
  Buffer<double> slope;
  Square quadratic;
  Role role = Role::kCotangent;
  double unit = 0;
  bool is_diagonal = true;

  // `products` is E[v v'], and `known` the estimate of it about which the form was made.
  void read(const TruncatedRow& row, const Centre& centre, const Square& form, const Square& known,
            const Square& products);
  int64_t size() const { return row->size(); }
  // Turns `known` into E[f v v'].
  void weigh(const Square& form, const Response& response, Square& known) const;
  // For an estimate whose own mean was `drift` beyond the one that it gave f.
  void recentre(const double* drift, Response& response) const;
};

// Errors of gradients, each over its gradient's size.
struct Uncertainty {
  double of_vector = kInf;  // for loc, or of the means
  double worst = kInf;
};

// The gradients that users take, to judge a response by: for loc, for loadings on the first
// principal axis, for a common variance of noise, for a common scale, and for each component's
// scale. For a tangent: the derivatives of the means, of the variances, and of that along the axis.
class Gauge {
 public:
  void prepare(const Perturbation& f, const Runtime& runtime);
  int64_t count() const { return 3 * size_ + 2; }
  void measure(const Response& response, double* readings) const;
  Uncertainty relative(const double* errors, const Response& response) const;

 private:
  void measure_tangent(const Response& response, double* readings) const;
  Uncertainty relative_to_tangent(const double* errors, const double* readings) const;

  const Perturbation* f_ = nullptr;
  int64_t size_ = 0;
  Buffer<double> axis_, image_;  // u and Q u
  Square squared_;               // Q Q
};

// The largest eigenvalue of a positive semidefinite matrix, from below, and its vector.
double principal_axis(const Square& a, Buffer<double>& axis, const Runtime& runtime);

// A source of estimates that are equally good, and all but independent.
class Responder {
 public:
  virtual ~Responder() = default;
  virtual void estimate(Response& out) = 0;
  // Of one estimate, in sweeps of one Gibbs chain under a dense precision.
  virtual double cost() const = 0;
  // How much better the mean of so many is than if they were independent.
  virtual double gain(int64_t) const { return 1; }
};

// The mean of a source's estimates, and its noise from their spread.
class ResponseTally {
 public:
  Response mean;
  Uncertainty noise;  // likely bounds

  void start(Responder& source, const Gauge& gauge, int64_t size);
  // Brings the estimates to this number.
  void extend(int64_t count);
  int64_t count() const { return count_; }
  double work() const { return source_->cost() * double(count_); }

 private:
  Responder* source_ = nullptr;
  const Gauge* gauge_ = nullptr;
  int64_t count_ = 0;
  Response latest_;
  Buffer<double> readings_, means_, squares_;
};

}  // namespace tmn::TMN_TARGET
