// Runs the kernels without torch or Python, so that they can be tried under an emulator.
// tools/portability.py writes its input and checks its output.
#include <cstdio>
#include <iostream>
#include <string>
#include <vector>

#include "api/box.h"
#include "api/density.h"
#include "binding/dispatch.h"

namespace {

std::vector<double> read_numbers(int64_t count) {
  std::vector<double> numbers;
  std::string word;
  while (count-- > 0 && std::cin >> word) numbers.push_back(std::stod(word));
  return numbers;
}

void serially(int64_t tasks, void (*body)(void*, int64_t), void* context) {
  for (int64_t task = 0; task < tasks; ++task) body(context, task);
}

}  // namespace

// Reads the number of Sobol axes and their direction numbers; then for each case m, lower, upper,
// mean and sigma. Prints the target; then for each case log P, the log density at 0, and log P's
// gradients in lower, upper and sigma.
int main() {
  using namespace tmn;
  const Target target = active_target();
  std::puts(kTargetNames[target]);
  int64_t axes, m;
  std::cin >> axes;
  const std::vector<double> directions = read_numbers(axes * (kSobolBits + 1));
  const std::vector<int32_t> sobol(directions.begin(), directions.end());
  while (std::cin >> m) {
    const std::vector<double> in = read_numbers(3 * m + m * m);
    std::vector<double> out(2 + 2 * m + m * m);
    const auto row = [&](int64_t k) { return Rows{in.data() + k * m, false, 1, 0, 1, 0}; };
    const Matrices sigma{in.data() + 3 * m, false, 1, 0, m, 1, nullptr};
    Status status{};
    Report report{&status, false};
    const Runtime runtime{serially, [] {}, 1, &report};

    BoxJob box{};
    box.boxes = {1, m, row(0), row(1), row(2), sigma, 1e-12};
    box.kind = kDense;
    box.columns = m;
    box.quadrature_limit = 5;
    box.solver = kAuto;
    box.log = true;
    box.value = &out[0];
    box.ghk = {0, 1 << 22, 0, kOrderMean, true, sobol.data(), nullptr, 0, axes - 1};
    kernel::box_probabilities.on[target](box, runtime);
    const double weight = 1;
    box.weight = {&weight, false, 1, 0, 0, 0};
    box.d_lower = {&out[2], 1, m, nullptr};
    box.d_upper = {&out[2 + m], 1, m, nullptr};
    box.d_sigma = {&out[2 + 2 * m], 1, m * m, nullptr};
    kernel::box_probabilities.on[target](box, runtime);

    DensityJob density{};
    density.rows = 1;
    density.m = m;
    density.mean = row(2);
    density.sigma = sigma;
    density.log = true;
    density.value = &out[1];
    kernel::density_values.on[target](density, runtime);
    for (const double number : out) std::printf("%.17g ", number);
    std::puts("");
  }
}
