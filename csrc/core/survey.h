// What one pass over the input learns: its scale, whether it is finite, and whether it is skew.
#pragma once

#include "core/number.h"

namespace SKEWEXP_TARGET {

template <class V> struct Survey {
  V size{};       // max |A|
  V asymmetry{};  // max |A + A'|
  V poison{};     // zero, or NaN if an entry is not finite

  // Takes in two entries that face each other, and returns the skew part of the first.
  SKEWEXP_INLINE V meet(V entry, V facing) {
    constexpr Scalar<V> half = 0.5;  // halving first cannot overflow
    const V skew = half * entry - half * facing;
    size = greater(size, greater(magnitude(entry), magnitude(facing)));
    asymmetry = greater(asymmetry, magnitude(entry + facing));
    poison += skew * 0;
    return skew;
  }

  SKEWEXP_INLINE void merge(const Survey& other) {
    size = greater(size, other.size);
    asymmetry = greater(asymmetry, other.asymmetry);
    poison += other.poison;
  }

  SKEWEXP_INLINE bool far_from_skew() const {
    return any(asymmetry > Scalar<V>(1e-2) * size + Scalar<V>(1e-4) + poison);
  }

  // The factorization sees skew / scale(), and zero in place of a matrix that is not finite.
  SKEWEXP_INLINE V scale() const { return power_of_two(size); }
  SKEWEXP_INLINE V restore(V angle) const { return saturate(angle * scale()) + poison; }
};

}  // namespace SKEWEXP_TARGET
