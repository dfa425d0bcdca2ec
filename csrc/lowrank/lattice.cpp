// The trapezoid rule over one or two factors (Trefethen and Weideman 2014, section 5).
//
// Each mass is a convolution with a normal density, so the integrand f obeys
// |f(z + iy)| <= f(z) exp(y'Cy / 2), where C = I + sum g_i g_i'. By Poisson's summation formula, a
// lattice whose rows lie h apart in the metric C has a relative error of at most exp(-2 pi^2 / h^2)
// for each shortest dual vector: 2 on the line, and 6 in the hexagonal lattice. f is log-concave,
// so the points that matter are found by walking outwards from its peak.
//
// Where most components are far from their limits, C overstates the curvature. Coarser lattices in
// the metric of EP's Gaussian are then tried first, and two that agree are accepted.
#include "lowrank/rules.h"

namespace tmn::TMN_TARGET::lowrank {
namespace {

constexpr int64_t kMaxPoints = 400000;

tuning::Lattice fineness_for(const Cloud& cloud) {
  if (cloud.care() == kPrecise) return tuning::kPreciseLattice;
  return cloud.row().rank() == 1 ? tuning::kLineLattice : tuning::kPlaneLattice;
}

class Walk {
 public:
  Walk(const Gaussian& frame, double scale, Cloud& cloud)
      : frame_(frame),
        cloud_(cloud),
        rank_(cloud.row().rank()),
        fineness_(fineness_for(cloud)),
        between_rows_(scale * fineness_.step),
        along_row_(rank_ == 1 ? between_rows_ : between_rows_ * 2 / sqrt(3.0)),
        log_volume_(frame.log_volume + log(rank_ == 1 ? along_row_ : along_row_ * between_rows_)) {}

  // Gives false if there are too many points.
  bool run() {
    cloud_.truncate(0);
    const Peak middle = walk_row(0, 0);
    for (int direction = -1; direction <= 1 && rank_ == 2; direction += 2) {
      Peak last = middle;
      for (int64_t row = direction; has_room(); row += direction) {
        const Peak next = walk_row(row, last.place);
        if (is_past(next.value, last.value)) break;
        last = next;
      }
    }
    return has_room();
  }

 private:
  struct Peak {
    int64_t place;
    double value;
  };

  bool has_room() const { return cloud_.size() < kMaxPoints; }
  // Whether a value is negligible, and those beyond it are too.
  bool is_past(double value, double last) const {
    return value < highest_ - fineness_.drop && value <= last;
  }

  double visit(int64_t row, int64_t place) {
    const double y[] = {(double(place) + 0.5 * double(row & 1)) * along_row_,
                        double(row) * between_rows_};
    double z[2];
    frame_.place(y, z);
    const double value = cloud_.visit(z, log_volume_);
    highest_ = max(value, highest_);
    return value;
  }

  Peak walk_row(int64_t row, int64_t start) {
    const double first = visit(row, start);
    Peak peak{start, first};
    for (int direction = -1; direction <= 1; direction += 2) {
      double last = first;
      for (int64_t place = start + direction; has_room(); place += direction) {
        const double value = visit(row, place);
        if (value > peak.value) peak = {place, value};
        if (is_past(value, last)) break;
        last = value;
      }
    }
    return peak;
  }

  const Gaussian& frame_;
  Cloud& cloud_;
  const int64_t rank_;
  const tuning::Lattice fineness_;
  const double between_rows_, along_row_, log_volume_;
  double highest_ = -kInf;
};

// How many times finer a lattice in this metric must be to resolve each query too.
double refinement(const Gaussian& frame, const FactorRow* queries) {
  V largest = 0;
  for (int64_t block = 0; queries && block < queries->blocks(); ++block) {
    V e[2];
    frame.whiten(queries->slopes[block], e);
    largest = max(largest, inner(e, e, queries->rank()));
  }
  return min(sqrt(1 + lane_max(largest)), tuning::kMaxRefinement[frame.root.size]);
}

}  // namespace

bool lattice_rule(const Sites& sites, const FactorRow* queries, Cloud& cloud, Estimate& estimate,
                  const Runtime& runtime) {
  const FactorRow& row = cloud.row();
  const int64_t rank = row.rank();
  const double error = fineness_for(cloud).error;
  Gaussian bound;
  bound.set_precision(row.slopes, nullptr, runtime);
  copy<double>(bound.centre, sites.q.centre, rank);
  const double excess = exp(sites.q.log_volume - bound.log_volume);
  const double affordable = min(excess, tuning::kMaxLatticeExcess[rank]);

  // In the plane, a trial has `sharpening` times the points, and those before it as many again.
  double sharpening = max(tuning::kFirstSharpening, 2 * sites.sharpness()), last = kInf;
  for (int trial = 0; rank == 2 && (trial ? 2 : 4) * sharpening < affordable; ++trial) {
    if (!Walk(sites.q, 1 / (sqrt(sharpening) * refinement(sites.q, queries)), cloud).run()) break;
    const double log_p = cloud.log_total();
    if (abs(log_p - last) < tuning::kLatticeAgreement[cloud.care()]) {
      estimate = {log_p, error};
      return true;
    }
    last = log_p;
    sharpening *= 2;
  }
  if (!(excess <= affordable) || !Walk(bound, 1 / refinement(bound, queries), cloud).run()) {
    return false;
  }
  estimate = {cloud.log_total(), error};
  return true;
}

}  // namespace tmn::TMN_TARGET::lowrank
