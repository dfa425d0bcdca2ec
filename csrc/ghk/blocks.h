// Several blocks of draws at once. With many components, plan.unit outgrows the caches, so the
// places are taken a panel at a time, and each piece of plan.unit serves every block.
#pragma once

#include "ghk/draws.h"
#include "ghk/tuning.h"
#include "linalg/blocked.h"

namespace tmn::TMN_TARGET {

struct Range {
  int64_t begin, end;
  int64_t size() const { return end - begin; }
};

// What the reverse pass needs of one step. y is the draw less its mean before truncation.
struct Step {
  Broad at_low, at_high, mean;  // as in Truncated
  Broad y_low, y_high;          // the derivatives of y in the two limits
  Broad low_from, high_from;    // which follower set each limit; 0 for the leader itself
  Broad centre;                 // with a guide: what the earlier draws add to the mean
};

// Block b has place i at b * step + i of each array; `step` leaves room for a last tile.
struct Blocks {
  int64_t count, step;
  int64_t panel;  // places to a panel
  Broad* z;
  Step* tape = nullptr;  // null: no gradient is wanted
  Broad* pull = nullptr;
  int64_t held_axes = 0;         // so many first uniforms are 1/2 in every draw
  bool makes_last_draw = false;  // though no weight depends on it; not for a user's points
};

// A follower could fall into another panel than its leader.
inline int64_t panel_size(const Plan& plan) {
  const bool large = plan.size > ghk_tuning::kMostWithoutPanels && plan.least_sd() > 0;
  return large ? ghk_tuning::kPanelPlaces : plan.size;
}

constexpr int kMostBlocks = ghk_tuning::kDrawsAtOnce / kBlock;

// As draw_block for each block, but as a rule without the last draw.
void weigh_blocks(const Plan& plan, const Points& points, int64_t first, const Blocks& blocks,
                  Broad* log_weights);

// In each block, x[i] = sum over j in `others` of a(i, j) x[j], for the i in `panel`.
inline void start_panel(View a, Range panel, Range others, const Blocks& blocks, Broad* x) {
  for (int64_t begin = others.begin; begin < others.end; begin += ghk_tuning::kPanelDepth) {
    const int64_t end = min(begin + ghk_tuning::kPanelDepth, others.end);
    for (Broad* block = x; block < x + blocks.count * blocks.step; block += blocks.step) {
      for (int64_t top = panel.begin; top < panel.end; top += kTile) {
        Broad sums[kTile];
        TMN_UNROLL for (int r = 0; r < kTile; ++r) {
          sums[r] = begin == others.begin ? Broad(0) : block[top + r];
        }
        tile_product(a.data + top * a.row_step, a.row_step, a.column_step, block, begin, end, sums);
        TMN_UNROLL for (int r = 0; r < kTile; ++r) block[top + r] = sums[r];
      }
    }
  }
}

}  // namespace tmn::TMN_TARGET
