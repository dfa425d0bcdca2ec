#include "ep/solver.h"

#include "ep/fit.h"

namespace tmn::TMN_TARGET {

// A group of rows, each in the least precision that serves it.
class Ep::Fits {
 public:
  Fits(const EpRequest& request, const Runtime& runtime) : request_(request), runtime_(runtime) {}

  void estimate(DenseRow* rows, int count) {
    const bool small = capacity(rows->problem->size()) > 1;
    singles_ = small ? static_cast<Fit*>(&small_singles_) : &large_singles_;
    doubles_ = small ? static_cast<Fit*>(&small_doubles_) : &large_doubles_;
    const double rtol = request_.goal.rtol;
    const bool single = request_.goal.single && (rtol == 0 || rtol > kSingleRoundOff);
    in_double_ = single ? singles_->estimate(rows, count) : ~0u;
    with_doubles(rows, count, [&](DenseRow* own, int number) { doubles_->estimate(own, number); });
  }

  void differentiate(DenseRow* rows, int count, const Couplings* const* slopes) {
    DenseRow others[kLanes];
    const Couplings* double_slopes[kLanes];
    bool wanted = false;
    for (int k = 0; k < count; ++k) {
      others[k] = rows[k];
      if (is_double(k)) others[k].gradient = nullptr;
      if (is_double(k)) double_slopes[place_in_fit(k)] = slopes ? slopes[k] : nullptr;
      wanted |= others[k].gradient != nullptr;
    }
    if (wanted) singles_->differentiate(others, count, slopes);
    for (int k = 0; k < count; ++k) rows[k].estimate = others[k].estimate;
    with_doubles(rows, count, [&](DenseRow* own, int number) {
      doubles_->differentiate(own, number, double_slopes);
    });
  }

  const Fit& fit_of(int place) const { return is_double(place) ? *doubles_ : *singles_; }
  // The rows in double precision have closed ranks.
  int place_in_fit(int place) const {
    return is_double(place) ? __builtin_popcount(in_double_ & ((1u << place) - 1)) : place;
  }

 private:
  bool is_double(int place) const { return in_double_ >> place & 1; }

  // body(rows, count) for those in double precision, if there are any.
  template <class F>
  void with_doubles(DenseRow* rows, int count, F body) const {
    DenseRow own[kLanes];
    int number = 0;
    for (int k = 0; k < count; ++k) {
      if (is_double(k)) own[number++] = rows[k];
    }
    if (number) body(own, number);
    for (int k = count - 1; k >= 0; --k) {
      if (is_double(k)) rows[k].estimate = own[--number].estimate;
    }
  }

  const EpRequest request_;
  const Runtime& runtime_;
  FitIn<AcrossProblems<V>> small_doubles_{request_, runtime_};
  FitIn<AcrossProblems<Single>> small_singles_{request_, runtime_};
  FitIn<AlongRows<Slim>> large_doubles_{request_, runtime_};
  FitIn<AlongRows<Single>> large_singles_{request_, runtime_};
  Fit *singles_ = nullptr, *doubles_ = nullptr;  // for the size of the latest estimate
  unsigned in_double_ = 0;                       // a bit for each of its rows
};

Ep::Ep(const EpRequest& request, const Runtime& runtime) : fits_(new Fits(request, runtime)) {}

Ep::~Ep() { delete fits_; }

int Ep::capacity(int64_t size) { return size <= kMostAcrossRows ? kLanes : 1; }

void Ep::estimate(DenseRow* rows, int count) { fits_->estimate(rows, count); }

void Ep::differentiate(DenseRow* rows, int count, const Couplings* const* slopes) {
  fits_->differentiate(rows, count, slopes);
}

bool Ep::diverges(int place) const {
  return fits_->fit_of(place).diverges(fits_->place_in_fit(place));
}

void Ep::read_couplings(int place, Couplings& couplings) const {
  fits_->fit_of(place).read_couplings(fits_->place_in_fit(place), couplings);
}

void Ep::read_sites(int place, Sites& sites) const {
  fits_->fit_of(place).read_sites(fits_->place_in_fit(place), sites);
}

void Ep::solve(DenseRow* rows, int count) {
  for (int first = 0; first < count; first += capacity(rows->problem->size())) {
    const int together = min(count - first, capacity(rows->problem->size()));
    estimate(rows + first, together);
    differentiate(rows + first, together);
  }
}

bool fit_sites(const Problem& problem, Sites& sites, const Runtime& runtime,
               Convergence convergence) {
  const DenseRow row{&problem, nullptr, false, {}};
  Propagation<AlongRows<Slim>> propagation;
  propagation.fit(&row, 1, convergence_for(problem.size(), convergence, {}, false), runtime);
  propagation.q.read_sites(0, sites);
  return all(propagation.converged);
}

}  // namespace tmn::TMN_TARGET
