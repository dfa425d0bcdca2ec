// A matrix times each row, and its adjoint. BLAS would do, but for Note [Same bits].
#include "api/matrices.h"
#include "linalg/dense.h"

namespace tmn::TMN_TARGET {

void matvec(const ProductJob& job, const Runtime& runtime) {
  const int64_t height = job.height, width = job.width;
  const bool shared = is_shared(job.matrix);
  Buffer<double> packed;
  if (shared && job.rows) {
    packed.zeros((height + kTile) * width);
    for (int64_t i = 0; i < height; ++i) {
      for (int64_t j = 0; j < width; ++j) packed[i * width + j] = entry(job.matrix, 0, i, j);
    }
  }
  parallel_ranges(runtime, job.rows, grain_for(height * width), [&](int64_t begin, int64_t end) {
    Buffer<V> x(width);
    for (int64_t first = begin; first < end; first += kLanes) {
      const Lanes<V> lanes(first, end);
      lanes.columns(job.right, width, x);
      for (int64_t top = 0; top < height; top += kTile) {
        V sums[kTile];
        TMN_UNROLL for (V& sum : sums) sum = 0;
        if (shared) tile_product<V>(packed + top * width, width, 1, x, 0, width, sums);
        for (int64_t i = top; i < min(top + kTile, height); ++i) {
          V sum = sums[i - top];
          for (int64_t j = 0; j < width && !shared; ++j)
            sum = fma(lanes.element(job.matrix, i, j), x[j], sum);
          lanes.put(job.result.data + i, sum, height);
        }
      }
    }
  });
}

// Sums left * right' over the rows of each matrix. A row whose left is 0 adds nothing, even if
// its right is NaN, so that a masked bad row leaves a shared gradient alone.
void outer_sum(const ProductJob& job, const Runtime& runtime) {
  const Output outputs[] = {job.result};
  start_sums(outputs);
  reduce_ranges(runtime, job.rows, {grain_for(job.result.width)}, outputs,
                [&](int64_t begin, int64_t end, Sink* sinks) {
                  Buffer<V> left(job.height), right(job.width);
                  for (int64_t first = begin; first < end; first += kLanes) {
                    const Lanes<V> lanes(first, end);
                    lanes.columns(job.left, job.height, left);
                    lanes.columns(job.right, job.width, right);
                    sinks[0].give(lanes, [&](int64_t k) {
                      const V a = left[uint32_t(k) / uint32_t(job.width)];
                      return select(a == 0.0, 0, a * right[uint32_t(k) % uint32_t(job.width)]);
                    });
                  }
                });
}

}  // namespace tmn::TMN_TARGET
