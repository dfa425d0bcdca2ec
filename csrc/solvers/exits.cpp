#include "solvers/exits.h"

namespace tmn::TMN_TARGET {
namespace {

// The blend goes from P alone to the exits alone between these values of P. Below the first, the
// error of P is a ninth as large in 1 - P.
constexpr double kBlendFrom = 0.1, kBlendTo = 0.3;
// An exit this far below the likeliest, in its log, is beneath the last digit.
constexpr double kNegligibleExit = -40;
// An exit with less than this share of the sum raises no doubt.
constexpr double kDoubtfulShare = 1e-3;

// to = keep * to + take * from
void mix(Gradient& to, double keep, const Gradient& from, double take) {
  for (int64_t i = 0; i < to.second.size; ++i) {
    to.at_low[i] = keep * to.at_low[i] + take * from.at_low[i];
    to.at_high[i] = keep * to.at_high[i] + take * from.at_high[i];
    to.shift[i] = keep * to.shift[i] + take * from.shift[i];
    for (int64_t j = 0; j < to.second.size; ++j) {
      to.second[i][j] = keep * to.second[i][j] + take * from.second[i][j];
    }
  }
}

Interval<double> beyond(const Interval<double>& x, bool upwards) {
  return upwards ? Interval<double>{x.high, kInf, kInf} : Interval<double>{-kInf, x.low, kInf};
}

double log_mass_beyond(const Interval<double>& x, bool upwards) {
  const double limit = upwards ? -x.high : x.low;
  return limit > -kInf ? log_mass<Slim>({-kInf, limit, kInf})[0] : -kInf;
}

// The component that leaves goes first, so that an unordered GHK draws it first.
int64_t component_at(int64_t place, int64_t leaving) { return place == 0 ? leaving : place - 1; }

// The bound on a logarithm that this relative error gives.
double in_log(double relative) { return relative < 1 ? -log1p(Slim(-relative))[0] : kInf; }

double relative(double in_log) { return in_log < 1e-6 ? in_log : exp(in_log) - 1; }

}  // namespace

void take_complement(DenseRow& row) {
  Estimate& estimate = row.estimate;
  const Slim mass = exp_full(Slim(estimate.log_p));
  const double rest = one_minus_exp_neg(Slim(-estimate.log_p))[0], odds = mass[0] / rest;
  estimate.log_p = rest > 0.5 ? log1p(-mass)[0] : log(rest);
  estimate.error = odds > 0 ? in_log(odds * relative(estimate.error)) : 0;
  if (!row.gradient) return;
  if (odds > 0 && odds < kInf) {
    mix(*row.gradient, -odds, *row.gradient, 0);
  } else {
    row.gradient->zeros(row.problem->size());
  }
}

void ExitSum::solve(DenseRow* rows, int count) {
  for_each_pair(rows, count, [&](DenseRow* pair, int together) { solve_together(pair, together); });
}

void ExitSum::solve_together(DenseRow* rows, int count) {
  const Problem& problem = *rows->problem;
  double union_bound = 0;
  for (int64_t i = 0; i < problem.size(); ++i) {
    union_bound += exp(log_mass_beyond(problem.x.get(i), /*upwards=*/false)) +
                   exp(log_mass_beyond(problem.x.get(i), /*upwards=*/true));
  }
  for (int k = 0; k < count; ++k) rows[k].estimate = {0, 0};
  if (1 - union_bound < kBlendTo) inside_.solve(rows, count);
  const bool needs_exits = exp(rows->estimate.log_p) > kBlendFrom;
  if (needs_exits) sum_exits(rows, count);
  for (int k = 0; k < count; ++k) {
    if (needs_exits) {
      blend(rows[k], sums_[k]);
    } else {
      take_complement(rows[k]);
    }
  }
}

void ExitSum::sum_exits(const DenseRow* rows, int count) {
  const Problem& problem = *rows->problem;
  const int64_t m = problem.size();
  Buffer<double> log_masses(2 * m);
  double level = -kInf;
  for (int64_t k = 0; k < 2 * m; ++k) {
    log_masses[k] = log_mass_beyond(problem.x.get(k / 2), k % 2);
    level = max(log_masses[k], level);
  }
  for (int k = 0; k < count; ++k) {
    sums_[k].level = level;
    sums_[k].mass = 0;
    sums_[k].error = 0;
    sums_[k].doubts = 0;
    sums_[k].rule = kSimulation;
    if (rows[k].gradient) sums_[k].gradient.zeros(m);
  }
  Exit exits[kLanes];
  int filled = 0;
  for (int64_t k = 0; k < 2 * m; ++k) {
    if (log_masses[k] - level > kNegligibleExit) exits[filled++] = {k / 2, k % 2 == 1};
    if (filled == 0 || ((filled + 1) * count <= width_ && k + 1 < 2 * m)) continue;
    add_exits(rows, count, exits, filled);
    filled = 0;
  }
}

void ExitSum::add_exits(const DenseRow* rows, int count, const Exit* exits, int exit_count) {
  // Unbounded, independent components bring the boxes to one size.
  const int64_t size = exits[exit_count - 1].component + 1;
  DenseRow boxes[kLanes];
  for (int slot = 0; slot < exit_count * count; ++slot) {
    const DenseRow& row = rows[slot % count];
    const auto [leaving, upwards] = exits[slot / count];
    Problem& box = boxes_[slot];
    box.x.resize(size);
    box.r.zeros(size);
    box.singular = row.problem->singular;
    box.renew();
    for (int64_t a = 0; a < size; ++a) box.r[a][a] = 1;
    for (int64_t a = 0; a <= leaving; ++a) {
      const int64_t i = component_at(a, leaving);
      box.x.set(a, a == 0 ? beyond(row.problem->x.get(i), upwards) : row.problem->x.get(i));
      for (int64_t b = 0; b <= leaving; ++b)
        box.r[a][b] = row.problem->r[i][component_at(b, leaving)];
    }
    boxes[slot] = {&box, row.gradient ? gradients_ + slot : nullptr, slot % count == 1, {}};
  }
  inside_.solve(boxes, exit_count * count);

  for (int slot = 0; slot < exit_count * count; ++slot) {
    const Estimate& estimate = boxes[slot].estimate;
    const auto [leaving, upwards] = exits[slot / count];
    if (estimate.log_p == -kInf) continue;
    Sum& sum = sums_[slot % count];
    const double weight = exp_full(Slim(estimate.log_p - sum.level))[0];
    sum.mass += weight;
    sum.rule = estimate.rule;
    // No exit is likelier than the level.
    sum.error += min(weight * relative(estimate.error), 1.0);
    if (!(weight < kDoubtfulShare)) sum.doubts |= estimate.doubts;
    if (!boxes[slot].gradient) continue;
    const Gradient& own = gradients_[slot];
    if (upwards) {
      sum.gradient.at_high[leaving] -= weight * own.at_low[0];
    } else {
      sum.gradient.at_low[leaving] -= weight * own.at_high[0];
    }
    for (int64_t a = 0; a <= leaving; ++a) {
      const int64_t i = component_at(a, leaving);
      if (a > 0) sum.gradient.at_low[i] += weight * own.at_low[a];
      if (a > 0) sum.gradient.at_high[i] += weight * own.at_high[a];
      sum.gradient.shift[i] += weight * own.shift[a];
      for (int64_t b = 0; b <= leaving; ++b) {
        sum.gradient.second[i][component_at(b, leaving)] += weight * own.second[a][b];
      }
    }
  }
}

void ExitSum::blend(DenseRow& row, const Sum& sum) const {
  const double log_q = min(0.0, sum.level + log(sum.mass)), error = in_log(sum.error / sum.mass);
  const double t = max(0.0, (exp(row.estimate.log_p) - kBlendFrom) / (kBlendTo - kBlendFrom));
  if (t >= 1) {
    row.estimate = {log_q, error, sum.doubts, sum.rule};
    if (!row.gradient) return;
    row.gradient->zeros(row.problem->size());
    mix(*row.gradient, 0, sum.gradient, 1 / sum.mass);
    return;
  }
  // A step with two continuous derivatives.
  const double share = t * t * t * (10 + t * (6 * t - 15));
  const double slope = 30 * t * t * (1 - t) * (1 - t) / (kBlendTo - kBlendFrom);
  take_complement(row);
  Estimate& estimate = row.estimate;
  const double gap = log_q - estimate.log_p;
  if (row.gradient) {
    const double keep = 1 - share - gap * slope * exp(estimate.log_p);
    mix(*row.gradient, keep, sum.gradient, share / sum.mass);
  }
  estimate.log_p += share * gap;
  estimate.error = max(estimate.error, error);
  estimate.doubts |= sum.doubts;
}

}  // namespace tmn::TMN_TARGET
