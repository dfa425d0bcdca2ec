#include "truncated/integrator.h"

#include "truncated/responses.h"

namespace tmn::TMN_TARGET {

using namespace truncated_tuning;

// What only rows with draws need.
class Draws {
 public:
  Draws(const ExpectationJob& job, const Runtime& runtime)
      : simulation(job.ghk, job.boxes.m, runtime), responses(job.ghk, runtime) {}

  MomentSimulation simulation;
  Perturbation perturbation;
  Responses responses;
};

Integrator::Integrator(const ExpectationJob& job, const Runtime& runtime)
    : job_(job), runtime_(runtime) {}

Integrator::~Integrator() { delete draws_; }

Fault Integrator::run(const TruncatedRow& row, const Forms& forms, double rtol, Expectation& out) {
  if (const Fault fault = centre_.read(job_.origin, row, runtime_)) return fault;
  out.products.zeros(row.size() + 1);
  out.doubtful = false;
  const bool small = row.size() <= kMostSmall;
  if (small) arrange(row);
  simulated_ = !small || !integrate(forms.count, rtol, out.doubtful);
  if (!simulated_) {
    contract(row, forms, out.products);
    out.log_volume = moments_.log_volume;
  } else if (!simulate(row, forms, rtol, out)) {
    return kEmptyBox;
  }
  out.log_volume += row.log_unit();
  return kSound;
}

Fault Integrator::add(const TruncatedRow& row, const Forms& forms, double weight,
                      Expectation& sum) {
  const double rtol = min(job_.goal.rtol, kLoosestForHigher);
  if (const Fault fault = run(row, forms, rtol, term_)) return fault;
  add_multiple(sum.products, weight, term_.products);
  sum.doubtful |= term_.doubtful;
  return kSound;
}

Fault Integrator::weigh(const TruncatedRow& row, const Forms& forms, Expectation& known) {
  const Square& form = forms[0];
  const double rtol = job_.goal.rtol;
  if (const Fault fault = run(row, {}, rtol, term_)) return fault;
  if (simulated_) {
    respond(row, forms, rtol, term_.products, known);
    return kSound;
  }
  add_multiple(known.products, mean_of(form, known.products) - 1, known.products);
  add_multiple(known.products, -mean_of(form, term_.products), term_.products);
  const Fault fault = run(row, forms, rtol, term_);
  add_multiple(known.products, 1, term_.products);
  known.doubtful |= term_.doubtful;
  return fault;
}

// The tightest components go first: the others' integral is then smooth in them.
void Integrator::arrange(const TruncatedRow& row) {
  const Problem& problem = row.problem();
  double unit[kMostSmall];
  box_.size = int(row.size());
  box_.log_density = centre_.log_density;
  for (int i = 0; i < box_.size; ++i) {
    unit[i] = 1 / (1 + abs(centre_.slope[i]) + 1 / max(problem.x.width[i], 1e-300));
    int place = i;
    for (; place > 0 && unit[order_[place - 1]] > unit[i]; --place) {
      order_[place] = order_[place - 1];
    }
    order_[place] = i;
  }
  for (int place = 0; place < box_.size; ++place) {
    const int i = order_[place];
    const Interval<Slim> y =
        standardise<Slim>(row.lower(i), row.upper(i), centre_.origin[i], row.inverse_sd(i), 0);
    box_.low[place] = y.low[0];
    box_.high[place] = y.high[0];
    box_.width[place] = y.width[0];
    box_.mode[place] = centre_.mode[i];
    box_.slope[place] = centre_.slope[i];
    box_.unit[place] = unit[i];
    for (int other = 0; other < box_.size; ++other) {
      box_.r[place][other] = problem.r[i][order_[other]];
      box_.precision[place][other] = centre_.precision.matrix[i][order_[other]];
    }
  }
}

bool Integrator::suits_faces() const {
  const bool stiff = centre_.precision.largest > kStiffPrecision && box_.size <= kMostNested;
  bool suits =
      box_.size > 2 && centre_.squared_distance < (stiff ? kStiffFaceDistance : kFaceDistance);
  for (int i = 0; i < box_.size; ++i) {
    suits &= box_.width[i] > kFaceWidth && (is_finite(box_.low[i]) || is_finite(box_.high[i]));
  }
  return suits;
}

// Sets moments_, or gives false if draws would do better.
bool Integrator::integrate(int form_count, double rtol, bool& doubtful) {
  constexpr double kLoose = kLoosePanelTolerance / kMomentTolerance;
  const double slack = quadrature_slack(rtol);
  const int degree = 2 + 2 * form_count;
  monomials_.prepare(box_.size, degree);
  const double miss =
      suits_faces() ? moments_from_faces(box_, monomials_, slack, runtime_, moments_) : kInf;
  if (miss <= slack) return true;
  if (box_.size > kMostNested) return miss < kLoose / 10;
  if (moments_by_nesting(box_, degree, slack * kPanelTolerance, runtime_, moments_)) return true;
  doubtful = miss > 10 * slack;
  return miss < kLoose ||
         moments_by_nesting(box_, degree, kLoosePanelTolerance, runtime_, moments_);
}

// Each form turns the moments of a weighted distribution into those of the next, which reach
// two degrees less. Here index 0 of v is its constant, and 1 + i the component at place i.
void Integrator::contract(const TruncatedRow& row, const Forms& forms, Square& products) {
  const int count = box_.size + 1;
  int64_t index[kMostSmall + 1] = {0};
  double scale[kMostSmall + 1] = {1};
  for (int place = 0; place < box_.size; ++place) {
    index[place + 1] = order_[place] + 1;
    scale[place + 1] = box_.unit[place] / row.inverse_sd(order_[place]);
  }
  const auto times = [&](int k, int a) { return a == 0 ? k : monomials_[k].raised[a - 1]; };
  const auto moment = [&](int k, int a, int b) {
    return scale[a] * scale[b] * moments_.values[times(times(k, a), b)];
  };
  for (int f = 0; f < forms.count; ++f) {
    const int terms = Monomials::count(box_.size, monomials_.degree() - 2 * (f + 1));
    // In place, since a moment depends only on itself and on later ones.
    for (int k = 0; k < terms; ++k) {
      double sum = 0;
      for (int a = 0; a < count; ++a) {
        for (int b = 0; b < count; ++b) sum += forms[f][index[a]][index[b]] * moment(k, a, b);
      }
      moments_.values[k] = sum;
    }
  }
  for (int a = 0; a < count; ++a) {
    for (int b = 0; b < count; ++b) products[index[a]][index[b]] = moment(0, a, b);
  }
}

bool Integrator::simulate(const TruncatedRow& row, const Forms& forms, double rtol,
                          Expectation& out) {
  const Effort effort = effort_for(rtol, job_.ghk.draws, row.size());
  if (!draws_) draws_ = new Draws(job_, runtime_);
  MomentSimulation& simulation = draws_->simulation;
  const Forms& factors = forms.role == Role::kFactor ? forms : Forms{};
  const Square* watched = factors.count == 0 && job_.watched ? &watched_.read(job_, row) : nullptr;
  if (!simulation.run(row, centre_, factors, watched, effort, out.products)) return false;
  out.log_volume = simulation.log_p() - centre_.log_density;
  const bool expected = rtol > 0 || row.size() > kMostNested;
  out.doubtful = !expected || simulation.is_doubtful();
  if (forms.role != Role::kFactor) respond(row, forms, rtol, out.products, out);
  return true;
}

// `products` is E[v v'] from the latest draws.
void Integrator::respond(const TruncatedRow& row, const Forms& forms, double rtol,
                         const Square& products, Expectation& known) {
  const Effort effort = effort_for(rtol, job_.ghk.draws, row.size());
  Perturbation& f = draws_->perturbation;
  f.read(row, centre_, forms[0], known.products, products);
  f.role = forms.role;
  const ResponseTally& found = draws_->responses.find(f, draws_->simulation, effort);
  f.weigh(forms[0], found.mean, known.products);
  const double noise = max(found.noise.of_vector, found.noise.worst / kDoubtfulNoise);
  known.doubtful |= !(noise <= kDoubtfulNoise * effort.gradient_tolerance);
}

}  // namespace tmn::TMN_TARGET
