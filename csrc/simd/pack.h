// The vector type of the kernels: N registers side by side, so that long dependency chains overlap.
#pragma once

#include "simd/native.h"

namespace tmn::TMN_TARGET {

constexpr double kInf = __builtin_inf();
constexpr double kNaN = __builtin_nan("");

#define TMN_EACH TMN_UNROLL for (int i = 0; i < N; ++i)
#define TMN_MAP(Result, expression)  \
  Result result;                     \
  TMN_EACH result.v[i] = expression; \
  return result

template <int N>
struct Mask {
  native::Flags v[N];

  friend TMN_INLINE Mask operator&(Mask a, Mask b) { TMN_MAP(Mask, a.v[i] & b.v[i]); }
  friend TMN_INLINE Mask operator|(Mask a, Mask b) { TMN_MAP(Mask, a.v[i] | b.v[i]); }
  friend TMN_INLINE Mask operator~(Mask a) { TMN_MAP(Mask, ~a.v[i]); }
  friend TMN_INLINE unsigned set_lanes(Mask a) {
    unsigned lanes = 0;
    TMN_EACH lanes |= native::set_lanes(a.v[i]) << (i * native::kWidth);
    return lanes;
  }
  friend TMN_INLINE bool any(Mask a) {
    native::Flags joined = a.v[0];
    TMN_EACH joined |= a.v[i];
    return native::set_lanes(joined) != 0;
  }
  friend TMN_INLINE bool all(Mask a) { return !any(~a); }
  TMN_INLINE bool operator[](int lane) const { return set_lanes(*this) >> lane & 1; }
};

template <int N>
struct Pack {
  static constexpr int kLanes = N * native::kWidth;
  using Flags = Mask<N>;
  native::Real v[N];

  Pack() = default;
  TMN_INLINE Pack(double x) { TMN_EACH v[i] = native::splat(x); }

  static TMN_INLINE Pack load(const void* from) {
    Pack result;
    TMN_EACH __builtin_memcpy(&result.v[i], (const char*)from + i * sizeof v[0], sizeof v[0]);
    return result;
  }
  TMN_INLINE void store(double* to) const {
    TMN_EACH __builtin_memcpy(to + i * native::kWidth, &v[i], sizeof v[0]);
  }
  template <class F>
  static TMN_INLINE Pack generate(F lane_value) {
    Pack result;
    TMN_EACH {
      native::Real part{};
      TMN_UNROLL for (int j = 0; j < native::kWidth; ++j) {
        part[j] = lane_value(i * native::kWidth + j);
      }
      result.v[i] = part;
    }
    return result;
  }
  static TMN_INLINE Pack lane_numbers() {
    return generate([](int lane) { return double(lane); });
  }
  static TMN_INLINE Flags first_lanes(int64_t count) { return lane_numbers() < double(count); }

  TMN_INLINE double operator[](int lane) const { return ((const double*)v)[lane]; }
  TMN_INLINE double& at(int lane) { return ((double*)v)[lane]; }

  friend TMN_INLINE Pack operator+(Pack a, Pack b) { TMN_MAP(Pack, a.v[i] + b.v[i]); }
  friend TMN_INLINE Pack operator-(Pack a, Pack b) { TMN_MAP(Pack, a.v[i] - b.v[i]); }
  friend TMN_INLINE Pack operator*(Pack a, Pack b) { TMN_MAP(Pack, a.v[i] * b.v[i]); }
  friend TMN_INLINE Pack operator/(Pack a, Pack b) { TMN_MAP(Pack, a.v[i] / b.v[i]); }
  friend TMN_INLINE Pack operator-(Pack a) { TMN_MAP(Pack, -a.v[i]); }
  TMN_INLINE void operator+=(Pack b) { *this = *this + b; }
  TMN_INLINE void operator-=(Pack b) { *this = *this - b; }
  TMN_INLINE void operator*=(Pack b) { *this = *this * b; }

  friend TMN_INLINE Flags operator<(Pack a, Pack b) {
    TMN_MAP(Flags, native::less(a.v[i], b.v[i]));
  }
  friend TMN_INLINE Flags operator<=(Pack a, Pack b) {
    TMN_MAP(Flags, native::less_equal(a.v[i], b.v[i]));
  }
  friend TMN_INLINE Flags operator==(Pack a, Pack b) {
    TMN_MAP(Flags, native::equal(a.v[i], b.v[i]));
  }
  friend TMN_INLINE Flags operator>(Pack a, Pack b) { return b < a; }
  friend TMN_INLINE Flags operator>=(Pack a, Pack b) { return b <= a; }

  friend TMN_INLINE Pack select(Flags m, Pack a, Pack b) {
    TMN_MAP(Pack, native::select(m.v[i], a.v[i], b.v[i]));
  }
  friend TMN_INLINE Pack fma(Pack a, Pack b, Pack c) {
    TMN_MAP(Pack, native::fma(a.v[i], b.v[i], c.v[i]));
  }
  friend TMN_INLINE Pack min(Pack a, Pack b) { TMN_MAP(Pack, native::min(a.v[i], b.v[i])); }
  friend TMN_INLINE Pack max(Pack a, Pack b) { TMN_MAP(Pack, native::max(a.v[i], b.v[i])); }
  friend TMN_INLINE Pack sqrt(Pack a) { TMN_MAP(Pack, native::sqrt(a.v[i])); }
  friend TMN_INLINE Pack inverse_sqrt(Pack a) { TMN_MAP(Pack, native::inverse_sqrt(a.v[i])); }
  friend TMN_INLINE Pack abs(Pack a) {
    return a.map_bits([](native::Bits bits) { return bits & (~uint64_t{0} >> 1); });
  }
  // A NaN gives `low`.
  friend TMN_INLINE Pack clamp(Pack a, Pack low, Pack high) { return min(max(a, low), high); }
  friend TMN_INLINE Flags is_finite(Pack a) { return abs(a) < kInf; }
  friend TMN_INLINE Flags is_nan(Pack a) { return ~(a == a); }

  template <class F>
  TMN_INLINE Pack map_bits(F f) const {
    TMN_MAP(Pack, (native::Real)f((native::Bits)v[i]));
  }
  template <class F>
  TMN_INLINE Pack map_bits(Pack other, F f) const {
    TMN_MAP(Pack, (native::Real)f((native::Bits)v[i], (native::Bits)other.v[i]));
  }
  // table[k] for the k in the low four bits of each lane.
  friend TMN_INLINE Pack lookup16(const double* table, Pack key) {
    TMN_MAP(Pack, native::lookup16(table, (native::Bits)key.v[i]));
  }

  friend TMN_INLINE double lane_sum(Pack a) {
    native::Real part = a.v[0];
    TMN_UNROLL for (int i = 1; i < N; ++i) part += a.v[i];
    TMN_UNROLL for (int half = native::kWidth / 2; half > 0; half /= 2) {
      TMN_UNROLL for (int j = 0; j < half; ++j) part[j] += part[j + half];
    }
    return part[0];
  }
  friend TMN_INLINE double lane_max(Pack a) {
    native::Real part = a.v[0];
    TMN_EACH part = native::max(a.v[i], part);
    TMN_UNROLL for (int half = native::kWidth / 2; half > 0; half /= 2) {
      TMN_UNROLL for (int j = 0; j < half; ++j) {
        part[j] = part[j] > part[j + half] ? part[j] : part[j + half];
      }
    }
    return part[0];
  }
};

#undef TMN_MAP
#undef TMN_EACH

using Slim = Pack<1>;   // for a handful of values
using V = Pack<2>;      // lanes across rows or nodes
using Broad = Pack<4>;  // lanes across draws
using M = V::Flags;
constexpr int kLanes = V::kLanes;

// The same vocabulary for scalars, so that one template serves both and rounds alike.
TMN_INLINE double fma(double a, double b, double c) {
  return native::kFused ? __builtin_fma(a, b, c) : a * b + c;
}
template <class T>
TMN_INLINE T min(T a, T b) {
  return a < b ? a : b;
}
template <class T>
TMN_INLINE T max(T a, T b) {
  return a > b ? a : b;
}
template <class T>
TMN_INLINE void swap(T& a, T& b) {
  const T held = a;
  a = b;
  b = held;
}
TMN_INLINE double abs(double a) { return __builtin_fabs(a); }
TMN_INLINE double sqrt(double a) { return __builtin_sqrt(a); }
TMN_INLINE double clamp(double a, double low, double high) { return min(max(a, low), high); }
TMN_INLINE int64_t clamp_count(int64_t a, int64_t low, int64_t high) {
  return min(max(a, low), high);
}
TMN_INLINE bool is_finite(double a) { return abs(a) < kInf; }
TMN_INLINE int64_t ceil_div(int64_t a, int64_t b) { return (a + b - 1) / b; }
TMN_INLINE int64_t round_up(int64_t a, int64_t b) { return ceil_div(a, b) * b; }

template <int N, class F>
TMN_INLINE void for_lanes(Mask<N> mask, F body) {
  for (unsigned lanes = set_lanes(mask); lanes; lanes &= lanes - 1) body(__builtin_ctz(lanes));
}

template <class T>
TMN_INLINE void swap_where(typename T::Flags where, T& a, T& b) {
  const T held = a;
  a = select(where, b, a);
  b = select(where, held, b);
}

}  // namespace tmn::TMN_TARGET
