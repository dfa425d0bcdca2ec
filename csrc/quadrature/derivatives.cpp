// All first derivatives of a small box, from probabilities of lower dimension.
#include "quadrature/lattice.h"
#include "quadrature/nested.h"

namespace tmn::TMN_TARGET {

// Below this log P, a difference of logarithms is too coarse to give a gradient.
constexpr double kDeepTail = -1e6;

// body(limit, +1 for an upper and -1 for a lower, lanes) for the finite limits of an interval.
// The near one goes first, so that one-sided rows of both kinds share a pass.
template <class F>
TMN_INLINE void for_each_end(const Interval<V>& x, M active, F body) {
  M lower = Folded<V>(x).mirrored;
  for (int end = 0; end < 2; ++end, lower = ~lower) {
    const V limit = select(lower, x.low, x.high);
    const M counts = active & is_finite(limit);
    if (any(counts)) body(select(counts, limit, 0), select(lower, V(-1), V(1)), counts);
  }
}

// The paper's lemma "Probabilities": each face and each edge of the box contributes its density
// times the conditional probability of the other components. The diagonal follows from scale
// invariance. Without `second`, the edges are left out.
inline void closed_form(const Box& box, V log_p, M active, bool second, const Context& context,
                        Derivatives& out) {
  const int m = box.m;
  const auto share = [&](const Box& rest, M counts, V log_density) {
    const V ratio = log_density - log_p;
    if (rest.m == 0) return select(counts, exp(ratio), 0);
    if (rest.m > 1)
      return select(counts, exp(ratio + log_prob(rest, counts, -ratio, context).value), 0);
    const ScaledMass<V> mass = scaled_mass(rest.x[0]);
    return select(counts, mass.scale * exp(fma(-0.5 * mass.distance, mass.distance, ratio)), 0);
  };
  fill(out.second, pairs(m + 1), V(0));
  for (int i = 0; i < m; ++i) {
    Conditional face(box, i);
    out.at_low[i] = out.at_high[i] = 0;
    for_each_end(box.x[i], active, [&](V x, V sign, M counts) {
      const Box& rest = face.at(x);
      const V density = share(rest, counts, log_pdf(x));
      out.at_low[i] += select(sign < 0.0, density, 0);
      out.at_high[i] += select(sign < 0.0, 0, density);
      out.second[entry_of(i, i)] -= sign * x * density;
      for (int j = 0; j < i && second; ++j) {
        Conditional edge(rest, j);
        for_each_end(rest.x[j], counts, [&](V y, V edge_sign, M both) {
          out.second[entry_of(i, j)] += sign * edge_sign * face.inverse_sd[j] *
                                        share(edge.at(y), both, log_pdf(x) + log_pdf(y));
        });
      }
    });
    out.shift[i] = out.at_low[i] - out.at_high[i];
  }
  for (int i = 0; i < m && second; ++i) {
    for (int j = 0; j < i; ++j) {
      const V term = box.r[pair(i, j)].high * out.second[entry_of(i, j)];
      out.second[entry_of(i, i)] -= term;
      out.second[entry_of(j, j)] -= term;
    }
  }
}

void differentiate(const Box& box, V log_p, M active, bool second, const Context& context,
                   Derivatives& out) {
  if (box.m == 1) {
    const Truncated<V> t = truncated(box.x[0]);
    out.at_low[0] = t.at_low, out.at_high[0] = t.at_high;
    out.shift[0] = t.mean, out.second[0] = t.excess;
    return;
  }
  const M narrow = is_narrow(box);
  M delicate = active & (narrow | (log_p < kDeepTail));
  // A component that another determines has no derivative under the integral.
  for (int k = 0; k < pairs(box.m) && any(delicate); ++k) {
    delicate = delicate & (unexplained(box.r[k]).high > 0.0);
  }
  closed_form(box, log_p, active & ~delicate, second, context, out);
  for_lanes(delicate, [&](int lane) {
    if (box.m > 3 && !narrow[lane]) return void(lattice(box, lane, context.runtime, &out));
    Box row;
    spread(box, lane, row);
    NestedIntegral(row, -kInf, context).differentiate(lane, out);
  });
}

}  // namespace tmn::TMN_TARGET
