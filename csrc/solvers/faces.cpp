#include "solvers/faces.h"

namespace tmn::TMN_TARGET {
namespace {

constexpr double kSigns[] = {-1, 1};  // of a lower and an upper limit
// An edge is a derivative of its face, so a face this small beside P has none that matter.
constexpr double kNegligibleFace = 1e-12;
// A variance below this, given one component, is the round-off of 1 - r^2.
constexpr double kDetermined = 1e-15;

}  // namespace

void Faces::Section::start(const DenseRow& row) {
  problem = row.problem;
  log_density = -row.estimate.log_p;
  const int64_t m = problem->size();
  fill(inverse_sd.reserve(m), m, 1.0);
  components.reserve(m);
  for (int64_t i = 0; i < m; ++i) components[i] = i;
}

// Equations 7 and 8 of the paper. A component that the fixed one determines is left out.
void Faces::Section::cut(const Section& whole, int64_t place, double sign) {
  problem = nullptr;
  share = 0;
  noise = 0;
  if (!whole.problem || place >= whole.problem->size()) return;
  const Problem& from = *whole.problem;
  limit = sign < 0 ? from.x.low[place] : from.x.high[place];
  if (!is_finite(limit)) return;
  log_density = whole.log_density + log_pdf(Slim(limit))[0] + log(whole.inverse_sd[place]);

  const double* slope = from.r[place];
  Buffer<int64_t> kept(from.size());
  Buffer<double> scale(from.size());
  int64_t size = 0;
  for (int64_t j = 0; j < from.size(); ++j) {
    if (j == place) continue;
    const double variance = fma(-slope[j], slope[j], 1.0), mean = slope[j] * limit;
    if (variance > kDetermined) {
      kept[size] = j;
      scale[size] = 1 / sqrt(variance);
      ++size;
    } else if (mean < from.x.low[j] || mean > from.x.high[j]) {
      return;
    }
  }
  own.x.resize(size);
  own.r.zeros(size);
  own.singular = from.singular;
  own.renew();
  components.reserve(size);
  inverse_sd.reserve(size);
  for (int64_t a = 0; a < size; ++a) {
    const int64_t j = kept[a];
    const Interval<double> x = from.x.get(j);
    const double mean = slope[j] * limit;
    own.x.set(a, {(x.low - mean) * scale[a], (x.high - mean) * scale[a], x.width * scale[a]});
    components[a] = whole.components[j];
    inverse_sd[a] = whole.inverse_sd[j] * scale[a];
    own.r[a][a] = 1;
    for (int64_t b = 0; b < a; ++b) {
      const double covariance = fma(-slope[j], slope[kept[b]], from.r[j][kept[b]]);
      own.r[a][b] = clamp(covariance * scale[a] * scale[b], -1.0, 1.0);
      own.r[b][a] = own.r[a][b];
    }
  }
  problem = &own;
}

bool Faces::integrate(const Section* wholes, int64_t place, double sign, Section* parts) {
  DenseRow rows[2];
  Section* owners[2];
  int count = 0;
  for (int k = 0; k < count_; ++k) {
    Section& part = parts[k];
    part.cut(wholes[k], place, sign);
    if (!part.problem) continue;
    if (part.own.size() == 0) {
      part.share = exp(part.log_density);
      continue;
    }
    const bool nearby = count > 0 && rows[0].problem->size() == part.own.size();
    rows[count] = {part.problem, nullptr, nearby, {}};
    owners[count] = &part;
    ++count;
  }
  solver_->solve(rows, count);
  for (int k = 0; k < count; ++k) {
    owners[k]->share = exp(owners[k]->log_density + rows[k].estimate.log_p);
    owners[k]->noise = owners[k]->share * rows[k].estimate.error;
  }
  return parts[0].share > kNegligibleFace;
}

void Faces::add_edges(DenseRow* rows, int64_t i, double sign) {
  for (int64_t place = 0; place < faces_[0].own.size() && faces_[0].components[place] < i;
       ++place) {
    for (const double edge_sign : kSigns) {
      integrate(faces_, place, edge_sign, edges_);
      variances_.second[i][faces_[0].components[place]] += edges_[0].noise * edges_[0].noise;
      for (int k = 0; k < count_; ++k) {
        if (!edges_[k].problem) continue;
        rows[k].gradient->second[i][faces_[k].components[place]] +=
            sign * edge_sign * edges_[k].share;
      }
    }
  }
}

double Faces::relative_noise(const DenseRow& row, Order order) const {
  const Gradient& found = *row.gradient;
  const int64_t m = row.problem->size();
  double largest = 1, variance = 0;
  for (int64_t i = 0; i < m; ++i) {
    largest = max(max(found.at_low[i], found.at_high[i]), largest);
    variance = max(variances_.shift[i], variance);
    if (order == Order::kFirst) continue;
    double on_diagonal = 0;
    for (int64_t j = 0; j < m; ++j) {
      const double own = 0.25 * variances_.second[max(i, j)][min(i, j)], r = row.problem->r[i][j];
      largest = max(0.5 * abs(found.second[i][j]), largest);
      variance = max(own, variance);
      on_diagonal += r * r * own;
    }
    variance = max(on_diagonal, variance);
  }
  return sqrt(variance) / largest;
}

double Faces::differentiate(DenseRow* rows, int count, Order order, DenseSolver& solver) {
  solver_ = &solver;
  count_ = count;
  const int64_t m = rows->problem->size();
  for (int k = 0; k < count; ++k) {
    rows_[k].start(rows[k]);
    rows[k].gradient->zeros(m);
  }
  variances_.zeros(m);
  for (int64_t i = 0; i < m; ++i) {
    for (const double sign : kSigns) {
      const bool matters = integrate(rows_, i, sign, faces_);
      if (const double variance = faces_[0].noise * faces_[0].noise; variance > 0) {
        variances_.shift[i] += variance;
        variances_.second[i][i] += variance * faces_[0].limit * faces_[0].limit;
      }
      for (int k = 0; k < count; ++k) {
        if (!faces_[k].problem) continue;
        Gradient& out = *rows[k].gradient;
        const double share = faces_[k].share;
        double* at_limit = sign < 0 ? out.at_low : out.at_high;
        at_limit[i] = share;
        out.shift[i] -= sign * share;
        out.second[i][i] -= sign * faces_[k].limit * share;
      }
      if (matters && order == Order::kSecond) add_edges(rows, i, sign);
    }
  }
  for (int k = 0; k < count; ++k) {
    Square& second = rows[k].gradient->second;
    for (int64_t i = 0; i < m; ++i) {
      for (int64_t j = 0; j < i; ++j) {
        const double term = rows[k].problem->r[i][j] * second[i][j];
        second[j][i] = second[i][j];
        second[i][i] -= term;
        second[j][j] -= term;
      }
    }
  }
  return relative_noise(*rows, order);
}

}  // namespace tmn::TMN_TARGET
