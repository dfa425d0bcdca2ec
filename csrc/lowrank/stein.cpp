#include "lowrank/stein.h"

namespace tmn::TMN_TARGET::lowrank {

// A soft site's precision is the variance of its s. A sharp one has that in a narrower band.
void Stein::prepare(const FactorRow& row, const Sites& sites, const Runtime& runtime) {
  sites_ = &sites;
  rank_ = row.rank();
  noise_.reserve(row.blocks());
  for (int64_t block = 0; block < row.blocks(); ++block) {
    const V sharpness = sites.cavities[block].marginal_variance;
    noise_[block] = max(sites.naturals[block].precision, V(0)) * sqrt(1.0 + sharpness);
  }
  information_.set_precision(row.slopes, noise_, runtime);
  scorer_.start(row, &sites.q, tuning::kSharpForParts);
}

void Stein::add_to_misfit(const Slopes& slopes, int64_t column, int64_t block, V values) {
  for (int64_t a = 0; a < rank_; ++a) misfit(column)[a] += lane_sum(slopes[block][a] * values);
}

void Stein::solve_misfit() {
  for (int64_t b = 0; b <= rank_; ++b) information_.solve(misfit(b), misfit(b));
}

void Stein::differentiate(Cloud& cloud, int64_t begin, int64_t end, Scores& scores) {
  const FactorRow& row = cloud.row();
  const double* centre = sites_->q.centre;
  misfit_.zeros((rank_ + 1) * rank_);
  cloud.average(begin, end, [&](const double* z, double share) {
    scorer_.add(z, share, kCertainReach, scores);
    for (int64_t b = 0; b <= rank_; ++b) {
      const double factor = share * (b < rank_ ? z[b] - centre[b] : 1);
      for (int64_t a = 0; a < rank_; ++a) misfit(b)[a] -= factor * z[a];
    }
  });
  for (int64_t block = 0; block < row.blocks(); ++block) {
    const V shift = scores.blocks[block].shift;
    add_to_misfit(row.slopes, rank_, block, shift);
    for (int64_t b = 0; b < rank_; ++b) {
      add_to_misfit(row.slopes, b, block, scores.slopes[block][b] - shift * centre[b]);
    }
  }
  for (int64_t a = 0; a < rank_; ++a) misfit(a)[a] += 1;
  solve_misfit();
  for (int64_t block = 0; block < row.blocks(); ++block) {
    const auto share = [&](int64_t b) {
      return noise_[block] * row.slopes.times(block, misfit(b));
    };
    const V surplus = share(rank_);
    for (int64_t b = 0; b < rank_; ++b) scores.slopes[block][b] -= share(b) + surplus * centre[b];
    // Each end takes its part of the surplus, as EP would have it.
    const Cavity& c = sites_->cavities[block];
    const V ends = c.tilted.at_low + c.tilted.at_high + 1e-300;
    Scores::Block& own = scores.blocks[block];
    own.at_low -= surplus * (c.tilted.at_low / ends);
    own.at_high += surplus * (c.tilted.at_high / ends);
    own.shift -= surplus;
    // Among many parallel limits, the gradient for the noise is in proportion to the shift.
    const V size = abs(own.at_low) + abs(own.at_high) + abs(surplus) + 1e-100;
    own.excess -= surplus * own.excess * own.shift / (size * size);
  }
}

// z moves by a + B (z - centre), which is fitted to what the limits gain on each t.
void Stein::carry(Cloud& cloud, const FactorRow& to) {
  const FactorRow& from = cloud.row();
  const double* centre = sites_->q.centre;
  misfit_.zeros((rank_ + 1) * rank_);
  for (int64_t block = 0; block < from.blocks(); ++block) {
    const Move move(from, to, block);
    const IntervalMoments<V>& ends = sites_->cavities[block].tilted;
    V gain =
        (ends.at_low * move.low + ends.at_high * move.high) / (ends.at_low + ends.at_high + 1e-300);
    for (int64_t b = 0; b < rank_; ++b) {
      gain -= move.slope(b) * centre[b];
      add_to_misfit(from.slopes, b, block, -noise_[block] * move.slope(b));
    }
    add_to_misfit(from.slopes, rank_, block, noise_[block] * gain);
  }
  solve_misfit();
  // The Jacobian is the same for every point, and no derivative depends on it.
  cloud.revisit(to, [&](const double* old, double* z) {
    for (int64_t a = 0; a < rank_; ++a) z[a] = old[a] + misfit(rank_)[a];
    for (int64_t b = 0; b < rank_; ++b) {
      for (int64_t a = 0; a < rank_; ++a) z[a] += misfit(b)[a] * (old[b] - centre[b]);
    }
  });
  scorer_.follow(to, &sites_->q);
}

}  // namespace tmn::TMN_TARGET::lowrank
