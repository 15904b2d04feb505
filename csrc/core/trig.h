// Sine, cosine, sinc and arctangent without branches, and plane rotations.
#pragma once

#include "core/number.h"

namespace SKEWEXP_TARGET {

// A rotation by its cosine and sine.
template <class V> struct Turn {
  V c, s;

  template <class N> SKEWEXP_INLINE void apply(N& x, N& y) const {
    const N turned = c * x + s * y;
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

// The least rotation that makes [[m + gap, link], [link, m - gap]] diagonal, for any m.
template <class V> SKEWEXP_INLINE Turn<V> jacobi_turn(V gap, V link) {
  V unused;
  return givens(magnitude(gap) + root(gap * gap + link * link), gap < 0 ? -link : link, unused);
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

// CUDA's sinf keeps a table in local memory, to reduce huge angles exactly. Counting in half turns
// needs none. It rounds the angle once more, which is a tenth of what the contract allows.
SKEWEXP_INLINE Turn<float> turn_by_half_turns(float count) {
#ifdef __CUDACC__
  return {cospif(count), sinpif(count)};
#else
  const double angle = M_PI * fmod(double(count), 2);
  return {float(cos(angle)), float(sin(angle))};
#endif
}

template <class V> SKEWEXP_INLINE Turn<V> turn_by(V angle) {
  using S = Scalar<V>;
  if constexpr (std::is_arithmetic_v<V>) {
#ifdef SKEWEXP_GPU_CODE
    if constexpr (single<V>) return turn_by_half_turns(angle * S(M_1_PI));
    else
#endif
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
    const V quarters = k - 4 * nearest_integer(k * S(0.25));  // This runs from -2 to 2.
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

// 1/k - z/(k + 2) + z^2/(k + 4) - ..., to rounding for z <= tan(pi / 8)^2.
template <int k, class V> SKEWEXP_INLINE V arctangent_series(V z) {
  constexpr auto coefficient = Scalar<V>(1.0 / k);
  if constexpr (k >= (single<V> ? 17 : 39)) return constant<V>(coefficient);
  else return coefficient - z * arctangent_series<k + 2>(z);
}

// The angle of the point (x, y), from -pi to pi. It is NaN at the origin.
template <class V> SKEWEXP_INLINE V angle_of(V x, V y) {
  using S = Scalar<V>;
  const Mask<V> steep = magnitude(y) > magnitude(x);
  const V low = magnitude(steep ? x : y), high = magnitude(steep ? y : x);
  const Mask<V> diagonal = low > S(M_SQRT2 - 1) * high;
  const V t = (diagonal ? low - high : low) / (diagonal ? low + high : high);
  V angle = t * arctangent_series<1>(t * t) + (diagonal ? constant<V>(M_PI_4) : V{});
  angle = steep ? S(M_PI_2) - angle : angle;
  angle = x < 0 ? S(M_PI) - angle : angle;
  return y < 0 ? -angle : angle;
}

// How far the accuracy contract lets rounding move an angle, in a matrix of this 2-norm.
template <class V> SKEWEXP_INLINE V angle_rounding(Index n, V norm) {
  return 10 * epsilon<V> * (root(Scalar<V>(n)) + norm);
}

// From this angle on, rounding may decide in which sense a rotation turns.
template <class V> SKEWEXP_INLINE V half_turn(Index n) {
  const V pi = constant<V>(M_PI);
  return pi - Scalar<V>(1.125) * angle_rounding(n, pi);
}

// sin(x) / x, given a sine that is only good to rounding in absolute terms.
template <class V> SKEWEXP_INLINE V sinc(V x, V sine) {
  const Mask<V> near = magnitude(x) < 1;
  const V small = near ? x : V{};
  return near ? alternating_series<1>(small * small) : sine / x;
}

}  // namespace SKEWEXP_TARGET
