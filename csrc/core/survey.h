// What one pass over the input learns: its scale, whether it is finite, and whether it is skew.
#pragma once

#include "core/complex.h"

namespace SKEWEXP_TARGET {

// A flag of the caller's, which any thread may raise.
struct Alarm {
  bool is_armed = false;
  int32_t* flag = nullptr;

  template <class M> SKEWEXP_INLINE void raise_if(M mask) const {
    if (!is_armed || !any(mask)) return;
#ifdef __CUDACC__
    *flag = 1;
#else
    __atomic_store_n(flag, 1, __ATOMIC_RELAXED);
#endif
  }
};

template <class V> struct Survey {
  // A dropped entry above this is a mistake, as in _math/skew_check.py.
  static constexpr Scalar<V> notable = sizeof(Scalar<V>) == 8 ? 2e-6 : 1e-3;

  V size{};       // This is max |A|, or a little less if A is complex.
  V asymmetry{};  // This is max |A + A'|, or a little more.
  V poison{};     // This is zero, or NaN if an entry is not finite.

  // Takes in two entries that face each other, and returns the skew part of the first.
  template <class N> SKEWEXP_INLINE N meet(N entry, N facing) {
    constexpr Scalar<V> half = 0.5;  // Halving first cannot overflow.
    const N skew = half * entry - half * conjugate(facing);
    size = greater(size, greater(abs_below(entry), abs_below(facing)));
    asymmetry = greater(asymmetry, abs_above(entry + conjugate(facing)));
    poison += real(skew) * 0;
    if constexpr (is_complex<N>) poison += skew.im * 0;
    return skew;
  }

  SKEWEXP_INLINE void merge(const Survey& other) {
    size = greater(size, other.size);
    asymmetry = greater(asymmetry, other.asymmetry);
    poison += other.poison;
  }

  SKEWEXP_INLINE Mask<V> far_from_skew() const {
    return asymmetry > Scalar<V>(1e-2) * size + Scalar<V>(1e-4) + poison;
  }

  // Whether the caller should look at this matrix: it is far from skew, or taking its skew part
  // drops entries that are above `least`, and may be more than rounding.
  SKEWEXP_INLINE Mask<V> is_suspect(Scalar<V> least = notable) const { return drops(least, 8); }

  // The caller's own verdict on an n x n matrix, for a kernel that cannot ask for it.
  SKEWEXP_INLINE Mask<V> is_refused(int n) const { return drops(notable, 20 * sqrt(Scalar<V>(n))); }

  SKEWEXP_INLINE Mask<V> drops(Scalar<V> least, Scalar<V> roundings) const {
    const V tolerance = greater(constant<V>(2 * least), roundings * epsilon<V> * size);
    return far_from_skew() | (asymmetry > tolerance + poison);
  }

  // The factorization sees skew / scale(), and zero in place of a matrix that is not finite.
  SKEWEXP_INLINE V scale() const { return power_of_two(size); }
  SKEWEXP_INLINE V restore(V angle) const { return saturate(angle * scale()) + poison; }
};

}  // namespace SKEWEXP_TARGET
