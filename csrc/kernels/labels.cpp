// From labels to limits: level l of outcome j lies between edges[j][l] and edges[j][l + 1].
#include "api/layers.h"
#include "runtime/tasks.h"

namespace tmn::TMN_TARGET {
namespace {

constexpr double kBinaryEdges[] = {-kInf, 0, kInf};

}  // namespace

// A missing label has no limits. An invalid one has NaN, and is reported as row * m + column.
void label_limits(const LabelJob& job, const Runtime& runtime) {
  const Rows edges = job.edges.data ? job.edges : Rows{kBinaryEdges, false, 1, 0, 1, 0};
  parallel_ranges(runtime, job.rows, grain_for(4 * job.m), [&](int64_t begin, int64_t end) {
    for (int64_t row = begin; row < end; ++row) {
      for (int64_t j = 0; j < job.m; ++j) {
        const int64_t place = row * job.m + j;
        const double label = entry(job.target, row, j);
        const int64_t level = int64_t(clamp(label, 0, double(job.levels - 1)));
        job.lower[place] = entry(edges, j, level);
        job.upper[place] = entry(edges, j, level + 1);
        if (double(level) == label && job.lower[place] != kInf) continue;
        const bool missing = label != label;
        job.lower[place] = missing ? -kInf : kNaN;
        job.upper[place] = missing ? kInf : kNaN;
        if (!missing) report_fault(runtime, place, kLowerNaN);
      }
    }
  });
}

}  // namespace tmn::TMN_TARGET
