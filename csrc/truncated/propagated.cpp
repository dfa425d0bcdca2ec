// The moments follow from the derivatives of EP's corrected estimate, and a covariance with a form
// from their differences. How far the correction moves either one shows whether it can be trusted.
// A product of several forms takes its part of first order in that way, and the rest from the row's
// usual rule.
#include "truncated/propagated.h"

#include "ep/solver.h"
#include "truncated/independent.h"
#include "truncated/variants.h"

namespace tmn::TMN_TARGET {
namespace {

using namespace truncated_tuning;

// The least block that EP takes. Smaller ones are quick by quadrature, or are promised its digits.
int64_t least_propagated(const ExpectationJob& job) {
  if (job.goal.rtol > 0) return kMostNested - 1;
  return !job.apart ? INT64_MAX : job.goal.single ? kMostNested + 1 : kLeastPropagatedDouble;
}

// E[v v'] from the moments about the mean before truncation.
void find_products(const TruncatedRow& row, const Centre& centre, const Response& moments,
                   Square& products) {
  products.zeros(row.size() + 1);
  products[0][0] = 1;
  for (int64_t i = 0; i < row.size(); ++i) {
    const double first = (moments.mean[i] - centre.mode[i]) / row.inverse_sd(i);
    products[0][i + 1] = first;
    products[i + 1][0] = first;
    for (int64_t j = 0; j <= i; ++j) {
      const double covariance = moments.covariance[i][j] / (row.inverse_sd(i) * row.inverse_sd(j));
      products[i + 1][j + 1] = covariance + first * products[0][j + 1];
      products[j + 1][i + 1] = products[i + 1][j + 1];
    }
  }
}

// The largest difference of a mean or a covariance, in the sds of the first.
double distance(const Response& first, const Response& second) {
  const Square& covariance = first.covariance;
  double largest = 0;
  for (int64_t i = 0; i < covariance.size; ++i) {
    largest = max(largest, abs(first.mean[i] - second.mean[i]) / sqrt(covariance[i][i]));
    for (int64_t j = 0; j <= i; ++j) {
      const double gap = covariance[i][j] - second.covariance[i][j];
      largest = max(largest, abs(gap) / sqrt(covariance[i][i] * covariance[j][j]));
    }
  }
  return largest;
}

// One row on its way through EP.
struct Candidate {
  Candidate(const ExpectationJob& job, const Verdicts& verdicts, const Runtime& runtime)
      : row(job.boxes, verdicts, runtime) {}

  TruncatedRow row;
  Centre centre;
  Gradient gradient;
  double error_share = 0;  // of each component in EP's bound
  RowForms reader;
  Forms forms;
  Square linear;  // the product of the forms, to first order about their means
  Perturbation f;
  Variants variants;
  Response response;
  Expectation found;
};

// One task: rows of one size share EP's lanes.
class Propagator {
 public:
  Propagator(const ExpectationJob& job, const Verdicts& verdicts, const Runtime& runtime,
             bool* settled)
      : job_(job),
        verdicts_(verdicts),
        runtime_(runtime),
        settled_(settled),
        effort_(effort_for(job.goal.rtol, job.ghk.draws, job.boxes.m)),
        ep_(request(true, kSites), runtime),
        plain_ep_(request(false, kSites), runtime),
        fine_ep_(request(true, kMovedSites), runtime),
        fine_plain_ep_(request(false, kMovedSites), runtime),
        integrator_(job, runtime) {}
  ~Propagator() {
    for (Candidate* candidate : waiting_) delete candidate;
  }

  void run(int64_t begin, int64_t end) {
    for (int64_t row = begin; row < end; ++row) {
      Candidate*& next = waiting_[count_];
      if (!next) next = new Candidate(job_, verdicts_, runtime_);
      if (!suits(*next, row)) continue;
      const int64_t size = next->row.size();
      if (size != waiting_[0]->row.size()) {
        flush();
        swap(next, waiting_[0]);
      }
      if (++count_ == Ep::capacity(size)) flush();
    }
    flush();
  }

 private:
  static constexpr Convergence kSites{kSiteTolerance, kMostSitePasses};
  static constexpr Convergence kMovedSites{kMovedSiteTolerance, kMostMovedSitePasses};

  static EpRequest request(bool pairs, Convergence convergence) {
    return {.pairs = pairs, .error = pairs, .second = true, .convergence = convergence};
  }

  // A bad row is left to the pass that reports it.
  bool suits(Candidate& next, int64_t row) {
    if (next.row.read(row, Components::kBounded)) return false;
    find_blocks(next.row, blocks_);
    int64_t largest = 0;
    for (int64_t b = 0; b < blocks_.count(); ++b) largest = max(blocks_.size(b), largest);
    return largest >= least_propagated(job_) &&
           !next.centre.read(job_.origin, next.row, runtime_) &&
           next.centre.precision.largest < kMostPropagatedPrecision;
  }

  void flush() {
    DenseRow rows[kLanes];
    for (int k = 0; k < count_; ++k) {
      rows[k] = {&waiting_[k]->row.problem(), &waiting_[k]->gradient, false, {}};
    }
    if (count_) ep_.solve(rows, count_);
    Candidate* accepted[kLanes];
    int count = 0;
    for (int k = 0; k < count_; ++k) {
      if (accepts(*waiting_[k], rows[k].estimate)) accepted[count++] = waiting_[k];
    }
    for (int first = 0; first < count && job_.form_count > 0; first += kLanes / 2) {
      weigh_by_forms(accepted + first, min(count - first, kLanes / 2));
    }
    for (int k = 0; k < count; ++k) {
      accepted[k]->found.write(job_, accepted[k]->row, runtime_);
      settled_[accepted[k]->row.index()] = true;
    }
    count_ = 0;
  }

  bool accepts(Candidate& c, const Estimate& estimate) {
    const double rtol = job_.goal.rtol;
    const int64_t size = c.row.size();
    c.error_share = estimate.error / double(size);
    const bool bounded = estimate.error <= (rtol > 0 ? rtol : kPropagatedError);
    const bool may_check = size >= kLeastChecked && c.error_share <= most_error_share(rtol);
    if (estimate.doubts || !(bounded || may_check)) return false;
    find_moments(c.row.problem().r, c.gradient, corrected_, runtime_);
    for (int64_t i = 0; i < size; ++i) {
      if (!(corrected_.covariance[i][i] > kLeastPropagatedVariance)) return false;
    }
    find_products(c.row, c.centre, corrected_, c.found.products);
    c.found.log_volume = estimate.log_p - c.centre.log_density + c.row.log_unit();
    c.found.doubtful = false;
    if (bounded && !(job_.watched && rtol > 0)) return true;
    find_plain_moments(c);
    if (!bounded && !(distance(corrected_, plain_) <= kLargestCorrection * effort_.tolerance)) {
      return false;
    }
    return !job_.watched || estimate.error + error_of_watched(c) <= effort_.watched_tolerance;
  }

  void find_plain_moments(Candidate& c) {
    DenseRow row{&c.row.problem(), &c.gradient, false, {}};
    plain_ep_.solve(&row, 1);
    find_moments(c.row.problem().r, c.gradient, plain_, runtime_);
  }

  double error_of_watched(const Candidate& c) {
    const Square& form = watched_.read(job_, c.row);
    find_products(c.row, c.centre, plain_, plain_products_);
    const double moved = mean_of(form, c.found.products) - mean_of(form, plain_products_);
    return share_left_by_correction(c.error_share) * abs(moved);
  }

  void linearise(Candidate& c) const {
    const Square& plain = c.found.products;
    c.forms = c.reader.read(job_, c.row);
    c.linear.zeros(plain.size);
    for (int k = 0; k < c.forms.count; ++k) {
      add_multiple(c.linear, slope_of_product(c.forms, k, plain), c.forms[k]);
    }
    const double at_means = slope_of_product(c.forms, -1, plain);
    c.linear[0][0] -= (c.forms.count - 1) * at_means;
  }

  // From E[v v'] to its product with the forms.
  void weigh_by_forms(Candidate* const* candidates, int count) {
    DenseRow rows[kLanes];
    for (int k = 0; k < 2 * count; ++k) {
      Candidate& c = *candidates[k / 2];
      if (k % 2 == 0) {
        linearise(c);
        c.f.read(c.row, c.centre, c.linear, c.found.products, c.found.products);
        c.f.role = c.forms.role;
        c.variants.prepare(c.f, runtime_);
      }
      Variant& side = c.variants.sides[k % 2];
      rows[k] = {&side.problem, &side.gradient, k % 2 == 1, {}};
    }
    fine_ep_.solve(rows, 2 * count);
    for (int k = 0; k < count; ++k) {
      Candidate& c = *candidates[k];
      c.variants.respond(c.response, runtime_);
      c.found.doubtful = (rows[2 * k].estimate.doubts | rows[2 * k + 1].estimate.doubts) != 0;
    }
    if (job_.form_count == 1) fine_plain_ep_.solve(rows, 2 * count);
    for (int k = 0; k < count; ++k) finish(*candidates[k]);
  }

  void finish(Candidate& c) {
    Expectation& found = c.found;
    if (c.forms.count == 1 && !trusts_response(c)) {
      found.doubtful = false;
      found.doubtful |= integrator_.weigh(c.row, c.forms, found) != kSound;
      return;
    }
    c.f.weigh(c.linear, c.response, found.products);
    if (c.forms.count == 1) return;
    found.doubtful |= integrator_.add(c.row, c.forms, 1, found) != kSound;
    found.doubtful |= integrator_.add(c.row, {{&c.linear}, 1}, -1, found) != kSound;
  }

  bool trusts_response(Candidate& c) {
    c.variants.respond(plain_, runtime_);
    plain_.add(-1, c.response);
    gauge_.prepare(c.f, runtime_);
    gauge_.measure(plain_, readings_.reserve(gauge_.count()));
    const Uncertainty moved = gauge_.relative(readings_, c.response);
    const double error = share_left_by_correction(c.error_share) * moved.worst;
    return !c.found.doubtful && error <= effort_.gradient_tolerance;
  }

  const ExpectationJob& job_;
  const Verdicts& verdicts_;
  const Runtime& runtime_;
  bool* const settled_;
  const Effort effort_;
  Ep ep_, plain_ep_, fine_ep_, fine_plain_ep_;
  Integrator integrator_;
  Partition blocks_;
  Candidate* waiting_[kLanes] = {};
  int count_ = 0;
  Response corrected_, plain_;
  WatchedForm watched_;
  Square plain_products_;
  Gauge gauge_;
  Buffer<double> readings_;
};

}  // namespace

void propagate_rows(const ExpectationJob& job, const Verdicts& verdicts, const Runtime& runtime,
                    bool* settled) {
  if (job.boxes.m < least_propagated(job)) return;
  const int64_t grain = job.form_count > 1 ? 1 : Ep::capacity(job.boxes.m);
  parallel_ranges(runtime, job.boxes.rows, grain, [&](int64_t begin, int64_t end) {
    Propagator(job, verdicts, runtime, settled).run(begin, end);
  });
}

}  // namespace tmn::TMN_TARGET
