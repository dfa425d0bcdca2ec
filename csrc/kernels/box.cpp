// Box probabilities, their gradients and their quantiles, for every structure.
#include "box/driver.h"
#include "student/driver.h"

namespace tmn::TMN_TARGET {

void box_probabilities(const BoxJob& job, const Runtime& runtime) {
  const Owned<Structure> structure(new_structure(job, runtime));
  student::integrate(job, *structure, runtime);
}

void box_quantiles(const QuantileJob& job, const Runtime& runtime) {
  const Owned<Structure> structure(new_structure(job.box, runtime));
  student::find_quantiles(job, *structure, runtime);
}

}  // namespace tmn::TMN_TARGET
