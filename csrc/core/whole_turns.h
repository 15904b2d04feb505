// A rotation fixes its angles up to whole turns. These functions choose the turns.
#pragma once

#include "core/trig.h"

namespace SKEWEXP_TARGET {

template <class V> constexpr Scalar<V> full_turn = 2 * M_PI;

// The multiple of a full turn that is nearest to `gap`.
template <class V> SKEWEXP_INLINE V whole_turns(V gap) {
  if constexpr (std::is_arithmetic_v<V>) return full_turn<V> * V(rint(gap / full_turn<V>));
  else return full_turn<V> * nearest_integer(gap * (1 / full_turn<V>));
}

// The turns that bring a principal angle nearest to `target`. Where the target leaves the choice
// to rounding, as zero does at a half turn, the angle stays as it is.
template <class V> SKEWEXP_INLINE V turns_towards(V principal, V target, V rounding) {
  return whole_turns(target - (1 - rounding * Scalar<V>(M_1_PI)) * principal);
}

// Whether two angles that differ by `gap` are whole turns apart, to within `blur`. The rotation
// then does not fix their planes, and others may give a nearer logarithm. Angles that are simply
// equal do not count: after a step of less than pi, they give the same logarithm in any planes.
template <class V> SKEWEXP_INLINE Mask<V> is_tied(V gap, V blur) {
  const V turns = whole_turns(gap);
  return (magnitude(gap - turns) <= blur) & (turns != 0);
}

// The closed forms have the two angles u + v and u - v. This holds what u and v gain when both
// angles take the turns that bring them nearest to those of the targets.
template <class V> struct TwoAngles {
  V rounding, first, second;

  SKEWEXP_INLINE TwoAngles(Index n, V u, V v, V target_u, V target_v)
      : rounding(angle_rounding(n, magnitude(target_u) + magnitude(target_v) + Scalar<V>(M_PI))) {
    const V of_sum = turns_towards(u + v, target_u + target_v, rounding);
    const V of_difference = turns_towards(u - v, target_u - target_v, rounding);
    first = Scalar<V>(0.5) * (of_sum + of_difference);
    second = Scalar<V>(0.5) * (of_sum - of_difference);
  }
};

}  // namespace SKEWEXP_TARGET
