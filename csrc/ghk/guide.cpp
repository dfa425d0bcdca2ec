// The formulas are in guide.h. Here plan.root is U, with U'U = K + diag(tau) by reversed place.
#include "ghk/guide.h"

#include "ghk/reverse.h"
#include "ghk/tuning.h"
#include "linalg/blocked.h"

namespace tmn::TMN_TARGET {

using namespace ghk_tuning;

void Guide::invert(const Problem& problem, const Runtime& runtime) {
  if (problem.edition == edition_) return;
  edition_ = problem.edition;
  largest_precision_ = kInf;
  inverse_.assign(problem.r, runtime);
  if (problem.singular || !(cholesky(inverse_, runtime) > 0)) return;
  log_determinant_ = 0;
  for (int64_t i = 0; i < problem.size(); ++i) log_determinant_ -= 2 * log(inverse_[i][i]);
  invert_from_cholesky(inverse_, plan.root, runtime);
  largest_precision_ = 0;
  for (int64_t i = 0; i < problem.size(); ++i) {
    largest_precision_ = max(largest_precision_, inverse_[i][i]);
  }
}

bool Guide::suits(const Problem& problem, const Runtime& runtime) {
  invert(problem, runtime);
  return largest_precision_ < kMostGuidedPrecision;
}

bool Guide::make(const Problem& problem, const Sites& sites, Ordering ordering,
                 const Runtime& runtime) {
  if (!suits(problem, runtime)) return false;
  choose_sites(problem, sites, ordering);
  return factorise(problem, runtime);
}

bool Guide::follow(const Problem& problem, const double* growth, const Runtime& runtime) {
  invert(problem, runtime);
  move_sites(problem, growth);
  return largest_precision_ < kInf && factorise(problem, runtime);
}

// Each site keeps its shape in the caller's units, and its place beside its nearer limit. The draws
// then keep their places in the box, and so their errors.
void Guide::move_sites(const Problem& problem, const double* growth) {
  for (int64_t i = 0; i < plan.size; ++i) {
    const int64_t k = plan.order[i];
    const Interval<double> from = plan.x.get(i), to = problem.x.get(k);
    const bool by_low = abs(nu_[k] - tau_[k] * from.low) < abs(nu_[k] - tau_[k] * from.high);
    const double before = by_low ? from.low : from.high, after = by_low ? to.low : to.high;
    if (!(tau_[k] > 0) || !is_finite(before - after)) continue;
    const double ratio = growth ? growth[k] : 1, slope = fma(-tau_[k], before, nu_[k]);
    tau_[k] *= ratio * ratio;
    nu_[k] = fma(tau_[k], after, ratio * slope);
  }
}

// A site falls on both sides, and a one-sided interval on one only, so draws far inside it would
// get huge weights. Such a site keeps only part of its precision, and the less, the more that the
// other components say about this one. The mean of the sites' Gaussian stays where it was.
void Guide::choose_sites(const Problem& problem, const Sites& sites, Ordering ordering) {
  const int64_t m = problem.size();
  double* looseness = work_.reserve(padded(m));
  tau_.reserve(padded(m));
  nu_.reserve(padded(m));
  for (int64_t i = 0; i < m; i += Slim::kLanes) {
    const auto load = [&](auto value) {
      return Slim::generate([&](int lane) { return value(min(i + lane, m - 1)); });
    };
    const Slim centre = load([&](int64_t k) { return sites.cavity_mean[k]; });
    const Slim precision = 1.0 / load([&](int64_t k) { return sites.cavity_variance[k]; });
    const Slim tau = load([&](int64_t k) { return max(sites.precision[k], 0.0); });
    const Slim root = sqrt(precision);
    const Truncated<Slim> t = truncated(problem.x.standardised(i, centre, root));
    const Slim one_sidedness = min(abs(t.mean) / (t.at_low + t.at_high + 1e-300), Slim(1));
    const Slim unexplained = precision / load([&](int64_t k) { return inverse_[k][k]; });
    const Slim dropped = kMostDropped * one_sidedness * max(1.0 - unexplained, Slim(0));
    const Slim kept = min(tau * (1.0 - dropped), kSharpestSite * precision);
    kept.store(tau_ + i);
    fma(kept, centre + t.mean / root, t.mean * root).store(nu_ + i);
    (ordering == kOrderMean ? t.log_mass : t.variance).store(looseness + i);
  }
  plan.size = m;
  int64_t* order = plan.order.reserve(m);
  for (int64_t i = 0; i < m; ++i) {
    order[i] = i;
    for (int64_t j = i; j > 0 && ordering != kOrderNone; --j) {
      if (!(looseness[order[j]] < looseness[order[j - 1]])) break;
      swap(order[j], order[j - 1]);
    }
  }
}

bool Guide::factorise(const Problem& problem, const Runtime& runtime) {
  const int64_t m = plan.size;
  Square& u = plan.root;
  u.zeros(m, runtime);
  for_rows(runtime, m, [&](int64_t a) {
    const int64_t k = plan.order[reversed(a)];
    for (int64_t b = a; b < m; ++b) u[a][b] = inverse_[k][plan.order[reversed(b)]];
    u[a][a] += tau_[k];
  });
  if (!(cholesky(u, runtime) > 0)) return false;

  plan.guide = this;
  plan.followers.zeros(m);
  plan.x.resize(m);
  plan.scaled.resize(m);
  plan.scale.reserve(m);
  plan.tilt.reserve(m);
  slope.reserve(m);
  curvature.reserve(m);
  whitened_.reserve(m);
  // What the later sites take from each precision and add to each natural mean. Taking its own
  // site from the pivot instead would cancel in a narrow interval.
  double* taken = work_.zeros(2 * m);
  double* added = taken + m;
  log_constant = 0.5 * log_determinant_;
  for (int64_t a = 0; a < m; ++a) {
    const int64_t i = reversed(a), k = plan.order[i];
    const double root = sqrt(inverse_[k][k] - taken[a]), sd = 1 / root;
    const double tilt = added[a] * sd, share = tau_[k] * sd * sd;
    if (!(abs(tilt) < kHugeTilt)) return false;
    const Interval<double> x = problem.x.get(k);
    plan.x.set(i, x);
    plan.scaled.set(i, {x.low * root, x.high * root, x.width * root});
    plan.scale[i] = sd;
    plan.tilt[i] = tilt;
    slope[i] = (share * tilt - nu_[k] * sd) / (1 + share);
    curvature[i] = share / (1 + share);
    log_constant += log(sd) + 0.5 * tilt * tilt;
    whitened_[a] = (nu_[k] + added[a]) / u[a][a];
    for (int64_t b = a + 1; b < m; ++b) {
      taken[b] = fma(u[a][b], u[a][b], taken[b]);
      added[b] = fma(-u[a][b], whitened_[a], added[b]);
    }
  }
  plan.unit.zeros(m, runtime);
  for_rows(runtime, m, [&](int64_t i) {
    const double* row = u[reversed(i)];
    const double common = -row[reversed(i)] * plan.scale[i];
    for (int64_t j = 0; j < i; ++j) plan.unit[i][j] = common * row[reversed(j)] * plan.scale[j];
  });
  return is_finite(log_constant) && is_finite(dot(slope, slope, m));
}

// The adjoint of U', through the three things that U gives each place: its row of plan.unit, its
// sd, and its natural mean U[a][a] whitened[a] - nu.
void Guide::fill_adjoint_of_root(const Adjoint& sums, Square& bar) const {
  const int64_t m = plan.size;
  const Square& u = plan.root;
  Buffer<double> columns, solved(m);
  columns.zeros(m);  // the sums down the columns of plan.unit times its adjoint
  for (int64_t a = 0; a < m; ++a) {
    const int64_t i = reversed(a), k = plan.order[i];
    const double sd = plan.scale[i], pivot = u[a][a], tilt = plan.tilt[i];
    const double own = nu_[k] * sd, rest = 1 / (1 + tau_[k] * sd * sd);
    const double of_tilt = sums.pull[i] + (tilt + own) * rest;
    const double row = dot(plan.unit[i], sums.unit[i], i);
    const double through_site =
        rest * (curvature[i] * (2 * (tilt + own) * sums.centre[i] + sums.centre_square[i]) -
                own * sums.centre[i]);
    const double of_log_sd =
        1 + row + columns[i] + tilt * of_tilt + through_site - limit_moment(plan, sums, i);
    for (int64_t j = 0; j < i; ++j) columns[j] = fma(plan.unit[i][j], sums.unit[i][j], columns[j]);
    bar[a][a] = row / pivot - pivot * sd * sd * of_log_sd;
    solved[a] = of_tilt * sd;
  }
  // `solved` becomes U^-1 times the adjoint of `whitened`.
  for (int64_t a = m - 1; a >= 0; --a) {
    const int64_t i = reversed(a);
    const double later = dot(u[a] + a + 1, solved + a + 1, m - a - 1) / u[a][a];
    solved[a] -= later;
    bar[a][a] += whitened_[a] * later;
    const double common = -u[a][a] * plan.scale[i];
    for (int64_t b = a + 1; b < m; ++b) {
      const int64_t j = reversed(b);
      bar[b][a] = common * plan.scale[j] * sums.unit[i][j] - whitened_[a] * solved[b];
    }
  }
}

// U'^-1 K, with its columns by component. As U'U = K + diag(tau), it is U - U'^-1 diag(tau), whose
// two triangles meet only on the diagonal.
void Guide::fill_whitened_inverse(const Runtime& runtime, Square& scratch, Square& result) const {
  const int64_t m = plan.size;
  const Square& u = plan.root;
  invert_transposed_upper(u, scratch, runtime);
  for_rows(runtime, m, [&](int64_t a) {
    for (int64_t b = 0; b < m; ++b) {
      const int64_t k = plan.order[reversed(b)];
      result[a][k] = b < a ? -scratch[a][b] * tau_[k] : u[a][b];
    }
    const double sd = plan.scale[reversed(a)];
    result[a][plan.order[reversed(a)]] = 1 / (sd * sd * u[a][a]);
  });
}

// Twice the adjoint of K through U is U^-1 S U'^-1, for the S of `whitened_adjoint`. With log det K
// beside it and G = U'^-1 K, the result is -G' S G - K.
void Guide::differentiate(Adjoint& sums, const Runtime& runtime, Square& second) const {
  const int64_t m = plan.size;
  Square &work = sums.unit, g;
  g.zeros(m, runtime);
  fill_adjoint_of_root(sums, g);
  whitened_adjoint(plan.root, g, runtime, second);
  fill_whitened_inverse(runtime, work, g);
  work.zeros(m, runtime);
  add_matrix_product(work[0], work.stride, view_of(second), view_of(g), {m, m, m}, runtime);
  for (int64_t i = 0; i < m; ++i) {
    for (int64_t j = 0; j <= i; ++j) second[i][j] = -inverse_[i][j];
  }
  const Product lower{.rows = m, .columns = m, .depth = m, .scale = -1, .lower_only = true};
  add_matrix_product(second[0], second.stride, view_of(g).transposed(), view_of(work), lower,
                     runtime);
  mirror_lower(second);
}

}  // namespace tmn::TMN_TARGET
