// The uniforms behind GHK's draws. Each source gives one axis of a block of consecutive points,
// and may multiply their weights. Sobol point i is the exclusive or of a digital shift and the
// direction numbers at the set bits of i (Sobol 1967; Joe and Kuo 2008). Lattice point i is the
// fractional part of a shift plus the generating vector times the radical inverse of i.
#pragma once

#include "api/box.h"
#include "math/elementary.h"
#include "runtime/inputs.h"
#include "tables/quadrature.h"

namespace tmn::TMN_TARGET {

constexpr int kBlock = Broad::kLanes;

class Points {
 public:
  // Measured at 2^14 points: the mean of a product of three normal scores is off by 0.02 at 16
  // axes, by 0.1 at 32 and by 0.3 at 80.
  static constexpr int64_t kSoundAxes = 24;

  // Scrambled Sobol points, or the user's own.
  Points(const GhkOptions& options, int64_t axes, int run_bits = 0)
      : kind_(options.points ? kTable : kSobol), options_(&options), run_bits_(run_bits) {
    if (kind_ == kTable) return;
    in_block_.reserve(axes);
    for (int64_t axis = 0; axis < axes; ++axis) {
      uint64_t bits[kBlock];
      // The centre of each cell, in the mantissa of a number between 1 and 2.
      for (int lane = 0; lane < kBlock; ++lane) {
        bits[lane] = sobol_bits(axis, lane) | 0x3ff0000000000000 | uint64_t{1} << (kSpareBits - 1);
      }
      in_block_[axis] = Broad::load(bits);
    }
  }

  // For weighted means of products of two coordinates. Among many Sobol axes, a few triples are far
  // from uniform under any scramble, and the weight brings in the third axis. So later axes are a
  // Latin hypercube in each run of 2^run_bits points.
  static Points padded(const GhkOptions& options, int64_t axes, int run_bits) {
    return Points(options, min(axes, kSoundAxes), run_bits);
  }

  // A shifted rank-1 lattice in radical-inverse order, so that every power of two is a lattice.
  static Points lattice() { return Points(kLattice, 0); }
  // Independent uniforms from a counter.
  static Points random(uint64_t seed) { return Points(kRandom, mix(seed)); }

  // Point shifted(k) + i is point i under the k-th random shift; the 0th is no shift.
  static int64_t shifted(int64_t k) { return k << 32; }
  bool is_table() const { return kind_ == kTable; }

  // Whether there is an axis to spare for a common factor, beside those of `count` components.
  bool has_spare_axis(int64_t count) const {
    return kind_ == kSobol || (kind_ == kTable && count <= options_->point_stride);
  }

  TMN_INLINE Broad at(int64_t axis, int64_t first, Broad& weight) const {
    if (kind_ != kSobol) return other(axis, first, weight);
    if (run_bits_ && axis >= kSoundAxes) return stratified(axis, first);
    const uint64_t shift = uint64_t(directions(axis)[kSobolBits]) << kSpareBits;
    const uint64_t bits = sobol_bits(axis, uint32_t(first)) ^ shift ^ extra_shift(axis, first);
    return in_block_[axis].map_bits([&](auto lanes) { return lanes ^ bits; }) - 1.0;
  }

 private:
  enum Kind { kSobol, kTable, kLattice, kRandom };
  static constexpr int kSpareBits = 52 - kSobolBits, kLatticeBits = 16;
  static constexpr uint64_t kGolden = 0x9e3779b97f4a7c15;
  static constexpr double kEdge = 0x1p-53;

  Points(Kind kind, uint64_t seed) : kind_(kind), seed_(seed) {}

  const int32_t* directions(int64_t axis) const {
    return options_->sobol + axis * (kSobolBits + 1);
  }

  TMN_INLINE uint64_t sobol_bits(int64_t axis, uint64_t index) const {
    uint64_t bits = 0;
    for (; index; index &= index - 1) bits ^= directions(axis)[__builtin_ctzll(index)];
    return bits << kSpareBits;
  }

  // The finaliser of SplitMix64 (Steele, Lea and Flood 2014).
  static uint64_t mix(uint64_t x) {
    x = (x ^ x >> 30) * 0xbf58476d1ce4e5b9;
    x = (x ^ x >> 27) * 0x94d049bb133111eb;
    return x ^ x >> 31;
  }

  // In the mantissa's place, like the Sobol bits.
  static uint64_t extra_shift(int64_t axis, int64_t point) {
    const uint64_t k = point >> 32;
    return k ? mix((k << 32 | axis) * kGolden) >> (64 - kSobolBits) << kSpareBits : 0;
  }

  // Rounds of a keyed multiplication and a fold permute the cells of a run.
  TMN_OUTLINE Broad stratified(int64_t axis, int64_t first) const {
    const uint64_t cells = (uint64_t{1} << run_bits_) - 1, digits = directions(axis)[kSobolBits];
    const uint64_t key = mix(mix(digits << 32 | uint64_t(axis)) + (first >> run_bits_) * kGolden);
    const uint64_t keys[] = {mix(key + 1), mix(key + 2), mix(key + 3)};
    const uint64_t in_cell = key >> (12 + run_bits_) | 1;
    const Broad lanes = Broad::generate([](int lane) { return 0x1p52 + lane; });
    const Broad above_one = lanes.map_bits([&](auto cell) {
      cell += uint64_t(first);
      for (const uint64_t round : keys) {
        cell = (cell * (round | 1) + (round >> 32)) & cells;
        cell ^= cell >> (run_bits_ + 1) / 2;
      }
      return cell << (52 - run_bits_) | in_cell | 0x3ff0000000000000;
    });
    return above_one - 1.0;
  }

  static constexpr double radical_inverse(uint64_t index) {
    uint64_t reversed = 0;
    for (; index; index &= index - 1) reversed |= 1 << (kLatticeBits - 1 - __builtin_ctzll(index));
    return double(reversed) / (1 << kLatticeBits);
  }

  TMN_OUTLINE Broad other(int64_t axis, int64_t first, Broad& weight) const {
    if (kind_ == kLattice) return periodised(axis, first, weight);
    Broad u;
    if (kind_ == kTable) {
      u = Broad::generate([&](int lane) {
        const int64_t point = min<int64_t>(uint32_t(first) + lane, options_->draws - 1);
        return options_->points[point * options_->point_stride + axis];
      });
      u += double(extra_shift(axis, first)) * 0x1p-52;
      u = select(u > 1.0, u - 1.0, u);
    } else {
      u = Broad::generate([&](int lane) {
        const uint64_t counter = uint64_t(first + lane) << 14 | uint64_t(axis);
        return double(int64_t(mix(seed_ + counter * kGolden) >> 11)) * kEdge;
      });
    }
    return clamp(u, kEdge, 1 - kEdge);
  }

  // u = t - sin(2 pi t) / 2 pi (Sidi 1993) makes the integrand periodic, which a lattice needs.
  TMN_INLINE Broad periodised(int64_t axis, int64_t first, Broad& weight) const {
    struct InBlock {
      double places[kBlock];
      constexpr InBlock() : places{} {
        for (int lane = 0; lane < kBlock; ++lane) places[lane] = radical_inverse(lane);
      }
    };
    static constexpr InBlock kInBlock;
    const Broad place =
        fma(Broad::load(kInBlock.places) + radical_inverse(first),
            Broad(tables::kLatticeVector[axis]), 0.6180339887498949 * double(axis + 1));
    const Broad x = place - ((place + kRounder) - kRounder), square = x * x;
    const Broad cosine = (0.25 - square) * horner(square, tables::kCosine);
    weight *= 2.0 * cosine * cosine;
    const Broad u = 0.5 + x + cosine * x * horner(square, tables::kSine) * (1 / kPi);
    return clamp(u, kEdge, 1 - kEdge);
  }

  Kind kind_;
  const GhkOptions* options_ = nullptr;
  int run_bits_ = 0;  // 0 unless padded
  uint64_t seed_ = 0;
  Buffer<Broad> in_block_;
};

}  // namespace tmn::TMN_TARGET
