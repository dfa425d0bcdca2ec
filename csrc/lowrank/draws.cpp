// Importance sampling of the factors on quasi-random points: about EP's Gaussian for P, and from
// outside the box for 1 - P (Owen, Maximov and Chertkov 2019).
//
// For 1 - P, let M(z) be the sum of the components' chances to lie outside given z, and B its mean.
// A side of the box is chosen by its own chance, and z is drawn given that it is crossed. That has
// the density prior(z) M(z) / B, so a draw's weight is B (1 - prod mass_i) / M: between B / m and
// B.
#include "lowrank/rules.h"

namespace tmn::TMN_TARGET::lowrank {
namespace {

// body(u) for the points from `begin` to `end`, where u[axis][lane] is a point's uniform.
template <class Prepare, class Body>
void for_points(const Points& points, int64_t axes, int64_t begin, int64_t end, Prepare prepare,
                Body body) {
  Buffer<Broad> block(axes);
  for (int64_t first = begin / kBlock * kBlock; first < end; first += kBlock) {
    Broad unused = 1;
    for (int64_t axis = 0; axis < axes; ++axis) block[axis] = points.at(axis, first, unused);
    prepare(block);
    for (int64_t k = max(first, begin); k < min(first + kBlock, end); ++k) {
      body(block, int(k - first));
    }
  }
}

TMN_OUTLINE void to_normal(Broad* uniforms, int64_t count) {
  for (int64_t axis = 0; axis < count; ++axis) uniforms[axis] = quantile(uniforms[axis]);
}

// Sharp limits give the posterior longer tails than EP's Gaussian has.
double widening_for(const Sites& sites) {
  const double rank = double(sites.whitened.rank);
  const double most = min(tuning::kMostWidening, tuning::kWideningByRank / sqrt(rank));
  return 1 + most * min(1.0, sqrt(sites.sharpness() / tuning::kSharpForWidening));
}

struct Outside {
  double log_inside;  // the logarithm of the product of the masses
  double chances;     // M
};

// Below this M, at most one side is crossed, to the last digit.
constexpr double kLoneChances = 1e-280;

Outside outside_at(const FactorRow& row, const double* z) {
  V log_inside = 0, chances = 0;
  for (int64_t block = 0; block < row.blocks(); ++block) {
    const ScaledMass<V> mass = scaled_mass(shifted(row.x[block], row.slopes.times(block, z)));
    const V log_mass = log_of(mass);
    log_inside += log_mass;
    chances += one_minus_exp_neg(-log_mass);
  }
  return {lane_sum(log_inside), lane_sum(chances)};
}

}  // namespace

void Guide::start(const Sites* sites, int64_t rank) {
  frame_ = sites ? &sites->q : nullptr;
  widening_ = sites ? widening_for(*sites) : 1;
  centre_.zeros(rank);
  factor_.zeros(rank);
  for (int64_t a = 0; a < rank; ++a) factor_[a][a] = 1;
}

void Guide::refit(Cloud& cloud, const Runtime& runtime) {
  const int64_t rank = factor_.size;
  const Square& root = frame_->root;
  Buffer<double> y(rank);
  Square moments;
  moments.zeros(rank);
  centre_.zeros(rank);
  double squares = 0;
  cloud.average([&](const double* z, double share) {
    for (int64_t a = rank - 1; a >= 0; --a) {
      y[a] =
          (z[a] - frame_->centre[a] - dot(root[a] + a + 1, y + a + 1, rank - a - 1)) / root[a][a];
      centre_[a] += share * y[a];
      for (int64_t b = a; b < rank; ++b) moments[a][b] += share * y[a] * y[b];
    }
    squares += share * share;
  });
  // The frame counts as some draws for each factor, beside the effective number 1 / squares.
  const double trust = 1 / (1 + tuning::kFrameDraws * double(rank) * squares);
  for (int64_t a = 0; a < rank; ++a) centre_[a] *= trust;
  for (int64_t a = 0; a < rank; ++a) {
    for (int64_t b = a; b < rank; ++b) {
      factor_[a][b] = trust * moments[a][b] + (a == b ? 1 - trust : 0) - centre_[a] * centre_[b];
    }
  }
  cholesky(factor_, runtime);
}

Estimate Guide::draw(const Points& points, Budget budget, Cloud& cloud) const {
  const int64_t rank = factor_.size;
  double log_scale = frame_ ? frame_->log_volume : 0;
  for (int64_t a = 0; a < rank; ++a) log_scale += log(widening_ * factor_[a][a]);
  Buffer<double> y(rank), z(rank);
  Broad log_volume;
  const auto prepare = [&](Broad* block) {
    to_normal(block, rank);
    log_volume = log_scale;
    for (int64_t a = rank - 1; a >= 0; --a) {
      log_volume -= log_pdf(block[a]);
      Broad sum = 0;
      for (int64_t b = 0; b <= a; ++b) sum = fma(Broad(factor_[b][a]), block[b], sum);
      block[a] = widening_ * sum;
    }
  };
  const auto visit_pair = [&](const Broad* block, int lane) {
    for (int sign = -1; sign <= 1; sign += 2) {
      for (int64_t a = 0; a < rank; ++a) y[a] = centre_[a] + sign * block[a][lane];
      if (frame_) frame_->place(y, z);
      cloud.visit(frame_ ? z : y, log_volume[lane]);
    }
  };
  cloud.truncate(0);
  return draw_until(budget, 2, cloud, [&](int64_t begin, int64_t end) {
    for_points(points, rank, begin, end, prepare, visit_pair);
  });
}

double Union::prepare(const FactorRow& row) {
  row_ = &row;
  const int64_t lanes = row.blocks() * kLanes;
  sd_.reserve(row.blocks());
  log_chances_.reserve(2 * lanes);
  cumulative_.reserve(2 * lanes);
  V largest = -kInf;
  for (int64_t block = 0; block < row.blocks(); ++block) {
    sd_[block] = sqrt(1.0 + inner(row.slopes[block], row.slopes[block], row.rank()));
    const V ends[] = {row.x[block].low, -row.x[block].high};
    for (int side = 0; side < 2; ++side) {
      const V log_chance = log_mass(Interval<V>{-kInf, ends[side] / sd_[block], kInf});
      const V kept = select(ends[side] > -kInf, log_chance, -kInf);
      kept.store(log_chances_ + side * lanes + block * kLanes);
      largest = max(largest, kept);
    }
  }
  const double top = lane_max(largest);
  double sum = 0;
  for (int64_t k = 0; k < 2 * lanes; ++k) {
    sum += exp(log_chances_[k] - top);
    cumulative_[k] = sum;
  }
  log_bound_ = top + log(sum);
  return log_bound_;
}

Estimate Union::draw(const Points& points, Budget budget, Cloud& cloud) {
  const FactorRow& row = *row_;
  const int64_t rank = row.rank(), lanes = row.blocks() * kLanes;
  Buffer<double> z(rank);
  // The axes: the side, the depth beyond it, the component's noise, and the factors.
  const auto prepare = [&](Broad* block) { to_normal(block + 2, rank + 1); };
  const auto visit = [&](const Broad* u, int lane) {
    const double target = u[0][lane] * cumulative_[2 * lanes - 1];
    int64_t side = 0;
    for (int64_t count = 2 * lanes; count > 1; count -= count / 2) {
      if (cumulative_[side + count / 2 - 1] < target) side += count / 2;
    }
    const int64_t block = side % lanes / kLanes;
    const int place = int(side % kLanes);
    const double log_p = log_chances_[side] + log(u[1][lane]);
    const double depth = log_p < -kLn2 ? log_quantile(Slim(log_p))[0]
                                       : quantile(min(exp(Slim(log_p)), Slim(1 - 1e-16)))[0];
    // An unconditional draw, moved by the regression of z on the component.
    const double sd = sd_[block][place];
    double gap = (side < lanes ? depth : -depth) * sd - u[2][lane];
    const V* g = row.slopes[block];
    for (int64_t a = 0; a < rank; ++a) gap -= g[a][place] * u[kUnionAxes + a][lane];
    for (int64_t a = 0; a < rank; ++a)
      z[a] = u[kUnionAxes + a][lane] + g[a][place] * gap / (sd * sd);
    const auto [log_inside, chances] = outside_at(row, z);
    const double any_side = one_minus_exp_neg(Slim(-log_inside))[0];
    cloud.add(z, chances > kLoneChances ? log(any_side / chances) : 0);
  };
  cloud.truncate(0);
  Estimate estimate = draw_until(budget, 1, cloud, [&](int64_t begin, int64_t end) {
    for_points(points, kUnionAxes + rank, begin, end, prepare, visit);
  });
  estimate.log_p += log_bound_;
  // What no draw has met may hold about 3 / n of the mass: the rule of three.
  estimate.error += 3.0 / double(cloud.size());
  return estimate;
}

// d(1 - P) = -E[prod mass * d log mass_i]. Where sides are seldom crossed together, that is dB,
// which is exact, plus E[(mass_i - prod mass) d log mass_i].
void Union::differentiate(double log_q, Cloud& cloud, Scores& scores) const {
  const FactorRow& row = *row_;
  const double overlap = exp(log_bound_ - log_q);
  const bool from_bound = overlap < 2 || log_q < -600;
  for (int64_t k = 0; k < cloud.size(); ++k) {
    cloud.count_work();
    const double* z = cloud.point(k);
    const auto [log_inside, chances] = outside_at(row, z);
    if (chances < (from_bound ? 1e-10 : kLoneChances)) continue;
    const double weight = overlap / (double(cloud.size()) * chances), inside = exp(log_inside);
    for (int64_t block = 0; block < row.blocks(); ++block) {
      const auto x = interval_moments(shifted(row.x[block], row.slopes.times(block, z)));
      const V own = from_bound ? x.mass.scale * exp(-0.5 * x.mass.distance * x.mass.distance) : 0;
      add_scores(x, weight * (own - inside), z, block, scores);
    }
  }
  for (int64_t block = 0; block < row.blocks() && from_bound; ++block) {
    const V inverse_sd = 1.0 / sd_[block];
    const V low = row.x[block].low * inverse_sd, high = row.x[block].high * inverse_sd;
    const V at_low = exp(log_pdf(low) - log_q) * inverse_sd;
    const V at_high = exp(log_pdf(high) - log_q) * inverse_sd;
    const V excess =
        (select(at_high > 0.0, high * at_high, 0) - select(at_low > 0.0, low * at_low, 0)) *
        inverse_sd;
    Scores::Block& sums = scores.blocks[block];
    sums.at_low -= at_low;
    sums.at_high -= at_high;
    sums.shift += at_high - at_low;
    sums.excess += excess;
    for (int64_t a = 0; a < row.rank(); ++a)
      scores.slopes[block][a] += excess * row.slopes[block][a];
  }
}

}  // namespace tmn::TMN_TARGET::lowrank
