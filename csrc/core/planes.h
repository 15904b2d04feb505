// What the Schur form gives: the exponential, and the linear maps of skewexp.h.
#pragma once

#include "core/team.h"
#include "core/trig.h"
#include "skewexp.h"

namespace SKEWEXP_TARGET {

// The factors of skewexp.h, with the half angles ready for use.
template <class V> struct Planes {
  const V* W;
  Index ld;
  const V *half, *cosine, *sine;

  // `table` holds 3 planes() numbers.
  template <class Team>
  SKEWEXP_INLINE Planes(const Team& team, Size size, const V* W_, Index ld_, const V* angles,
                        V* table)
      : W(W_), ld(ld_), half(table), cosine(half + size.planes()), sine(cosine + size.planes()) {
    const Index h = size.planes();
    team.each(0, 1, [&](Index) {
      team.along(h, [&](Index j, auto span) {
        const auto angle = Scalar<V>(0.5) * span.load(angles + j);
        const auto turn = turn_by(angle);
        span.store(table + j, angle);
        span.store(table + h + j, turn.c);
        span.store(table + 2 * h + j, turn.s);
      });
    });
  }
};

// Q = m I + W' (E - m I) W, where E turns each plane and m is the mean cosine. Taking that out
// keeps a tiny A from being rounded away, and least magnifies the rounding in W. F is a work
// matrix.
template <class Team, class V>
SKEWEXP_INLINE void compose(const Team& team, Size size, const Planes<V>& planes, V* F, V* Q,
                            Index ldq) {
  const Index n = size.n, h = size.planes();
  V squares{};
  for (Index i = 0; i < h; ++i) squares += planes.sine[i] * planes.sine[i];
  const V mean = 1 - squares * (2 / Scalar<V>(h));
  team.each(0, h, [&](Index i) {
    const V twice = 2 * planes.sine[i], c = (1 - mean) - twice * planes.sine[i],
            s = twice * planes.cosine[i];
    team.along(n, [&](Index j, auto span) {
      const auto x = span.load(planes.W + i * planes.ld + j);
      const auto y = span.load(planes.W + (h + i) * planes.ld + j);
      span.store(F + i * size.ld + j, c * x - s * y);
      span.store(F + (h + i) * size.ld + j, s * x + c * y);
    });
  });
  team.product(Q, ldq, transposed(planes.W, planes.ld), plain<V>(F, size.ld), {n, n, n}, Part::all);
  team.each(0, n, [&](Index i) { Q[i * ldq + i] += mean; });
}

// The factor of one map on the part of a block that belongs to the gap x between half angles.
template <class V, class T> SKEWEXP_INLINE V gain(int map, V x, V sine, T on_locus) {
  const V ratio = sinc(x, sine);
  if (!(map & SKEWEXP_INVERSE)) return ratio;
  // Least norm: the directions that the derivative loses are left out.
  const V clearance = magnitude(x) > 1 ? magnitude(sine) : constant<V>(largest<V>);
  return clearance <= on_locus ? V{} : 1 / ratio;
}

// Applies a map to M, in the Schur basis. Block (i, j) is a pair of complex numbers: p, which
// commutes with the planes' rotations and feels the difference of their angles, and q, which
// anticommutes and feels the sum.
template <class Team, class V>
SKEWEXP_INLINE void mix_blocks(const Team& team, Size size, const Planes<V>& planes, int map,
                               V* M) {
  using S = Scalar<V>;
  const Index h = size.planes(), ld = size.ld;
  const bool left_back = map & SKEWEXP_LEFT_BACK, right_back = map & SKEWEXP_RIGHT_BACK;
  const S sign = left_back ? -1 : 1;
  V on_locus{};
  if (map & SKEWEXP_INVERSE) {
    for (Index j = 0; j < h; ++j) on_locus = greater(on_locus, magnitude(planes.half[j]));
    on_locus = 10 * epsilon<V> * (root(S(size.n)) + 2 * on_locus);
  }
  team.each(0, h, [&](Index i) {
    const V a = planes.half[i], ca = planes.cosine[i], sa = planes.sine[i];
    V *const x = M + i * ld, *const y = M + (h + i) * ld;
    // The q of a diagonal block is symmetric, so an inverse drops it; near an angle of pi it
    // would first be magnified without bound.
    if (map & SKEWEXP_INVERSE) {
      y[i] = S(0.5) * (y[i] - x[h + i]);
      x[h + i] = -y[i];
      x[i] = y[h + i] = S(0.5) * (x[i] + y[h + i]);
    }
    team.along(h, [&](Index j, auto span) {
      const auto b = span.load(planes.half + j);
      const auto cb = span.load(planes.cosine + j), sb = span.load(planes.sine + j);
      using Run = std::remove_const_t<decltype(b)>;
      const Turn<Run> gap{ca * cb + sa * sb, sa * cb - ca * sb};
      const Turn<Run> sum{ca * cb - sa * sb, sa * cb + ca * sb};
      const Run p_gain = S(0.5) * gain(map, a - b, gap.s, on_locus);
      const Run q_gain = S(0.5) * gain(map, a + b, sum.s, on_locus);
      const Turn<Run> p_turn = left_back == right_back ? sum : gap;
      const Turn<Run> q_turn = left_back == right_back ? gap : sum;
      const Run xx = span.load(x + j), xy = span.load(x + h + j);
      const Run yx = span.load(y + j), yy = span.load(y + h + j);
      Run p_real = xx + yy, p_imaginary = yx - xy, q_real = xx - yy, q_imaginary = yx + xy;
      Turn<Run>{p_gain * p_turn.c, -sign * p_gain * p_turn.s}.apply(p_real, p_imaginary);
      Turn<Run>{q_gain * q_turn.c, -sign * q_gain * q_turn.s}.apply(q_real, q_imaginary);
      span.store(x + j, p_real + q_real);
      span.store(x + h + j, q_imaginary - p_imaginary);
      span.store(y + j, p_imaginary + q_imaginary);
      span.store(y + h + j, p_real - q_real);
    });
  });
}

SKEWEXP_INLINE constexpr bool takes_skew(int map) {
  return !(map & SKEWEXP_LEFT_BACK) || !(map & SKEWEXP_RIGHT_BACK);
}
SKEWEXP_INLINE constexpr bool gives_skew(int map) {
  return map & (SKEWEXP_LEFT_BACK | SKEWEXP_RIGHT_BACK);
}

// M = mix(W X W'). A product that is known to be skew is only half computed. T is a work matrix,
// and X may be M. X is already skew if the map takes_skew.
template <class Team, class V>
SKEWEXP_INLINE void map_in_planes(const Team& team, Size size, const Planes<V>& planes, int map,
                                  View<V> X, V* M, V* T) {
  const Index n = size.n, even = size.even(), ld = size.ld;
  team.product(T, ld, plain(planes.W, planes.ld), X, {even, n, n}, Part::all);
  team.product(M, ld, plain<V>(T, ld), transposed(planes.W, planes.ld), {even, even, n},
               takes_skew(map) ? Part::upper : Part::all);
  if (takes_skew(map)) team.mirror(M, ld, even, -1);
  mix_blocks(team, size, planes, map, M);
}

// Y = W' mix(W X W') W, where Y too may be M.
template <class Team, class V>
SKEWEXP_INLINE void apply_map(const Team& team, Size size, const Planes<V>& planes, int map,
                              View<V> X, V* M, V* T, V* Y, Index ldy) {
  const Index n = size.n, even = size.even(), ld = size.ld;
  const View<V> W = plain(planes.W, planes.ld), Wt = transposed(planes.W, planes.ld);
  const View<V> middle = plain<V>(T, ld);
  map_in_planes(team, size, planes, map, X, M, T);
  if (gives_skew(map) && !takes_skew(map)) team.take_skew(M, ld, even);
  team.product(T, ld, plain<V>(M, ld), W, {n, n, n}, Part::all);
  team.product(Y, ldy, Wt, middle, {n, n, n}, gives_skew(map) ? Part::upper : Part::all);
  if (gives_skew(map)) team.mirror(Y, ldy, n, -1);
}

}  // namespace SKEWEXP_TARGET
