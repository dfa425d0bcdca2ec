// Box probabilities by the filter, whatever the method. Near P = 1 the filter sums the chances of
// a first exit at each step, so that 1 - P keeps its digits.
#include "markov/solver.h"

#include "markov/mixture.h"
#include "problem/goal.h"

namespace tmn::TMN_TARGET::markov {
namespace {

// Exits this far below the likeliest, in log, add nothing to their sum.
constexpr double kExitDepth = 36;
// A million exits of this chance leave log P at 0 in double precision.
constexpr double kLogOfNothing = -770;

class Solver final : public RowSolver {
 public:
  Solver(const BoxJob& job, const Runtime& runtime) : job_(job), mixture_(runtime) {}

  void solve(const Row* rows, int count, Results& results) override {
    for (int k = 0; k < count; ++k) {
      if (solve(rows[k], results)) continue;
      for (; k < count; ++k) results.decline(rows[k]);
    }
  }

 private:
  struct Outcome {
    double found;        // by the filter: log P, or log(1 - P) by exits
    double log_p, odds;  // what the job asks for, and its derivative in that
    double of_nodes, of_rounding;
  };

  Packed packed(const Row& row) const {
    return {job_.boxes.sigma, row.matrix, job_.boxes.m, job_.columns};
  }
  Limits limits(const Row& row, int64_t t) const {
    return {entry(job_.boxes.lower, row.index, t), entry(job_.boxes.upper, row.index, t)};
  }

  // Gives false for a row that only the dense rules can do.
  bool solve(const Row& row, Results& results) {
    options_ = {.least_width = least_width(job_),
                .lost_noise = lost_noise_for(job_.goal.rtol, row.count)};
    settled_ = true;
    const bool by_exits = prefers_exits(row);
    by_exits_ = false;
    if (!read(row)) {
      results.put_empty(row);
      return true;
    }
    if (chain_.overflows) {
      results.fail(row, kSigmaNotFinite);
      return true;
    }
    if (chain_.has_factor && !is_finite(chain_.factor_precision)) return false;
    by_exits_ = by_exits;
    const double guess = allowed_bound(guess_log_p(row));
    Outcome outcome = filter(row, job_.complement && !by_exits ? guess / kLargeOdds : guess);
    const double allowed = allowed_bound(outcome.log_p) - outcome.of_rounding;
    if (allowed > 0 && outcome.of_nodes > allowed && effort_.reach < most_reach()) {
      outcome = filter(row, allowed / abs(outcome.odds));
    }
    if (!(outcome.found <= 0)) return false;
    const RowGradient to =
        results.put(row, {.log_p = outcome.log_p,
                          .error = settled_ ? outcome.of_nodes + outcome.of_rounding : 1,
                          .doubts = settled_ ? 0u : kFilterUnsettled,
                          .rule = kQuadrature});
    if (to.weight != 0 && outcome.odds != 0 && outcome.found > -kInf) {
      add_gradient(row, outcome.odds, to);
    }
    return true;
  }

  double most_reach() const { return job_.goal.rtol > 0 ? kUtmostReach : kUsualReach; }
  double allowed_bound(double log_p) const {
    return allowed_error(job_.goal, log_p) * (job_.goal.rtol > 0 ? 1 : kSingleSlack);
  }
  double guess_log_p(const Row& row) const {
    int64_t surprises = 0;
    for (int64_t k = 0; k < row.count && job_.goal.single && !job_.complement; ++k) {
      const Limits x = limits(row, row.components[k]);
      const double mean = entry(job_.boxes.mean, row.index, row.components[k]);
      surprises += mean <= x.lower || mean >= x.upper;
    }
    return kLogOfSurprise * double(surprises);
  }

  // `tolerance` is for the filter's own result, or 0.
  Outcome filter(const Row& row, double tolerance) {
    const bool has_factor = chain_.has_factor;
    effort_ = effort_for(tolerance, row.count, has_factor);
    effort_ = {min(effort_.reach, most_reach())};
    const double deepest = job_.value ? kDeepestValue : kDeepestGradient;
    double found = evaluate(row, deepest);
    if (by_exits_ && found > -kLn2) {
      by_exits_ = false;
      options_.shrink = 1;
      read(row);
      found = evaluate(row, deepest);
    }
    const bool direct = by_exits_ == job_.complement;
    const double log_p = direct ? found : log_of_rest(found);
    const double odds = direct ? 1 : -exp(found - log_p);
    const double of_nodes = abs(odds) * effort_.error(row.count, has_factor);
    const double rest =
        options_.shrink < 1 ? 1e-8 * min(-found, 1e300) : round_off(found, row.count);
    return {found, log_p, odds, of_nodes, abs(odds) * rest};
  }

  static double log_of_rest(double log_p) {
    return log_p < -kLn2 ? log1p(-exp_full(Slim(log_p)))[0]
                         : log(one_minus_exp_neg(Slim(-log_p))[0]);
  }

  // The log of the chance that component t lies beyond each limit, or a little more.
  struct Tails {
    double below, above;
  };
  static Tails tails(Limits x, double mean, double sd) {
    const auto log_tail = [](double z) {
      return z > 0 ? -0.5 * z * z - log(max(2.0, 2.5 * min(z, 1e300))) : 0;
    };
    return {log_tail((mean - x.lower) / sd), log_tail((x.upper - mean) / sd)};
  }

  // The filter's error is absolute, so it should not be asked for a number near 1.
  bool prefers_exits(const Row& row) {
    double sum = 0;
    likeliest_exit_ = -kInf;
    const Packed matrix = packed(row);
    chain_.start(matrix, options_);
    for (int64_t t = 0, k = 0; k < row.count; ++t) {
      chain_.advance(matrix);
      if (t < row.components[k]) continue;
      ++k;
      const Tails both = tails(limits(row, t), entry(job_.boxes.mean, row.index, t), chain_.sd());
      likeliest_exit_ = max(likeliest_exit_, max(both.below, both.above));
      sum += exp(both.below) + exp(both.above);
      if (job_.complement ? likeliest_exit_ > -1.5 : sum > 0.01) return false;
    }
    return true;
  }

  // Gives false if the box is empty.
  bool read(const Row& row) {
    const Packed matrix = packed(row);
    chain_.start(matrix, options_);
    for (int64_t t = 0, k = 0; k < row.count; ++t) {
      chain_.advance(matrix);
      if (t < row.components[k]) continue;
      ++k;
      const Limits x = limits(row, t);
      const double mean = entry(job_.boxes.mean, row.index, t);
      if (by_exits_) add_exits(x, mean);
      if (!chain_.add(kLimit, x, mean, !by_exits_ && k == row.count)) return false;
    }
    return true;
  }

  void add_exits(Limits x, double mean) {
    const Tails both = tails(x, mean, chain_.sd());
    const double square = options_.shrink * options_.shrink;
    const auto matters = [&](double tail) {
      return (tail - likeliest_exit_) * square > -kExitDepth;
    };
    if (matters(both.below)) chain_.add(kLeaf, {-kInf, x.lower}, mean, true);
    if (matters(both.above)) chain_.add(kLeaf, {x.upper, kInf}, mean, true);
  }

  // log P, or log(1 - P) by exits. Very far out, that is a quadratic form in the limits.
  double evaluate(const Row& row, double deepest) {
    if (by_exits_ && likeliest_exit_ <= (job_.complement ? -kInf : kLogOfNothing)) return -kInf;
    // Each round aims at a tenth of the deepest. The first starts from one component's tail.
    const double shrink = options_.shrink;
    double found =
        by_exits_ ? likeliest_exit_ * shrink * shrink : -0.5 * chain_.farthest * chain_.farthest;
    for (int round = 0; round == 0 || (round < 8 && found < deepest && found > -kInf); ++round) {
      if (found < deepest) options_.shrink *= sqrt(0.1 * deepest / max(found, -1e308));
      if (found < deepest || by_exits_) read(row);
      found = integrate();
    }
    depth_ = found;
    // Far above 0, the filter has failed.
    return found < 1e-3 ? min(0.0, found / options_.shrink / options_.shrink) : kNaN;
  }

  double integrate() {
    const bool delicate = job_.precise || (job_.d_sigma.data && chain_.is_delicate);
    const Setting setting{&chain_, 0, delicate ? effort_.delicate() : effort_, false};
    const double* totals = mixture_.integrate(setting, wants_gradients(job_));
    settled_ = mixture_.settled();
    const int64_t count = mixture_.outputs();
    double top = -kInf, sum = 0;
    for (int64_t k = 0; k < count; ++k) top = max(top, totals[k]);
    for (int64_t k = 0; k < count; ++k) sum += exp(totals[k] - top);
    seeds_.reserve(count);
    for (int64_t k = 0; k < count; ++k) seeds_[k] = exp(totals[k] - top) / sum;
    return top + log(sum);
  }

  void add_gradient(const Row& row, double odds, RowGradient to) {
    if (depth_ < kDeepestGradient) evaluate(row, kDeepestGradient);
    to.weight *= odds / options_.shrink / options_.shrink;
    chain_.leaves = {to.upper, to.lower};
    mixture_.add_gradient(seeds_, chain_, packed(row), to);
  }

  const BoxJob& job_;
  Chain::Options options_;
  Chain chain_;
  Effort effort_ = kUsual;
  Mixture mixture_;
  Buffer<double> seeds_;
  double likeliest_exit_ = 0, depth_ = 0;  // logs; the second with the limits drawn in
  bool by_exits_ = false, settled_ = true;
};

}  // namespace

RowSolver* new_filter_solver(const BoxJob& job, const Runtime& runtime) {
  return new Solver(job, runtime);
}

}  // namespace tmn::TMN_TARGET::markov
