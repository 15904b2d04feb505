// Sine, cosine and sinc without branches, and plane rotations.
#pragma once

#include "core/number.h"

namespace SKEWEXP_TARGET {

// A rotation by its cosine and sine.
template <class V> struct Turn {
  V c, s;

  SKEWEXP_INLINE void apply(V& x, V& y) const {
    const V turned = c * x + s * y;
    y = c * y - s * x;
    x = turned;
  }
};

// The rotation that takes (f, g) to (length, 0). It is exactly the identity where g vanishes,
// which is how idle lanes sit out a sweep.
//
// The pair itself is refined, not the scale: f * (1 / f) is below 1 more often than above, and over
// the thousands of rotations that a vector meets, that bias would outgrow the rounding.
template <class V> SKEWEXP_INLINE Turn<V> givens(V f, V g, V& length) {
  const V scale = rough_inverse_root(f * f + g * g), c = f * scale, s = g * scale;
  const V excess = (1 - c * c) - s * s;
  const Mask<V> idle = g * g < smallest<V>;
  const Turn<V> turn{idle ? constant<V>(1) : refine(c, excess), idle ? V{} : refine(s, excess)};
  length = turn.c * f + turn.s * g;
  return turn;
}

SKEWEXP_INLINE constexpr double factorial(int k) {
  double product = 1;
  for (int i = 2; i <= k; ++i) product *= i;
  return product;
}

// 1/k! - z/(k + 2)! + z^2/(k + 4)! - ..., to rounding for z <= 1.
template <int k, class V> SKEWEXP_INLINE V alternating_series(V z) {
  constexpr auto coefficient = Scalar<V>(1 / factorial(k));
  if constexpr (k >= (single<V> ? 10 : 17)) return constant<V>(coefficient);
  else return coefficient - z * alternating_series<k + 2>(z);
}

template <class V> SKEWEXP_INLINE V nearest_integer(V x) {
  const V shift = constant<V>(1.5 / epsilon<V>);
  return (x + shift) - shift;
}

template <class V> SKEWEXP_INLINE Turn<V> turn_by(V angle) {
  using S = Scalar<V>;
  if constexpr (std::is_arithmetic_v<V>) {
    return {V(cos(angle)), V(sin(angle))};
  } else {
    // pi/2 in three parts, of which the first two are short enough to multiply exactly.
    constexpr S first = single<V> ? 1.5703125 : 1.57079632673412561417;
    constexpr S second = single<V> ? 4.837512969970703125e-4 : 6.07710050630396597660e-11;
    constexpr S third = single<V> ? 7.54978995489188216e-8 : 2.02226624879595063154e-21;
    constexpr S reach = single<V> ? 8192 : 1e6;
    const V k = nearest_integer(angle * S(M_2_PI));
    const V r = ((angle - k * first) - k * second) - k * third;
    const V c = alternating_series<0>(r * r), s = r * alternating_series<1>(r * r);
    const V quarters = k - 4 * nearest_integer(k * S(0.25));  // from -2 to 2
    const V along = 1 - magnitude(quarters), across = quarters * (1 + along);
    Turn<V> turn{c * along - s * across, s * along + c * across};
    if (any(magnitude(angle) > reach)) {
      for (unsigned lane = 0; lane < sizeof(V) / sizeof(S); ++lane) {
        if (!(magnitude(angle[lane]) > reach)) continue;
        const Turn<S> far = turn_by(angle[lane]);
        turn.c[lane] = far.c;
        turn.s[lane] = far.s;
      }
    }
    return turn;
  }
}

// sin(x) / x, given a sine that is only good to rounding in absolute terms.
template <class V> SKEWEXP_INLINE V sinc(V x, V sine) {
  const Mask<V> near = magnitude(x) < 1;
  const V small = near ? x : V{};
  return near ? alternating_series<1>(small * small) : sine / x;
}

}  // namespace SKEWEXP_TARGET
