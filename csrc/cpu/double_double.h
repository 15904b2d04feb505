// A number held as the sum of two doubles, with what the QR iteration needs of a number type.
#pragma once

#include "core/number.h"

namespace SKEWEXP_TARGET {

struct DoubleDouble {
  double high, low;

  DoubleDouble() = default;
  SKEWEXP_INLINE DoubleDouble(double high_, double low_ = 0) : high(high_), low(low_) {}
  SKEWEXP_INLINE explicit operator double() const { return high + low; }
  SKEWEXP_INLINE DoubleDouble operator-() const { return {-high, -low}; }

  // Knuth's exact sum.
  friend SKEWEXP_INLINE DoubleDouble operator+(DoubleDouble a, DoubleDouble b) {
    const double sum = a.high + b.high, from_b = sum - a.high;
    const double rest = ((a.high - (sum - from_b)) + (b.high - from_b)) + (a.low + b.low);
    return {sum + rest, rest - ((sum + rest) - sum)};
  }
  friend SKEWEXP_INLINE DoubleDouble operator-(DoubleDouble a, DoubleDouble b) { return a + -b; }

  // The rounded product is written as an fma too, so that no compiler fuses it into a later sum.
  friend SKEWEXP_INLINE DoubleDouble operator*(DoubleDouble a, DoubleDouble b) {
    const double product = fma(a.high, b.high, 0.0);
    return {product, fma(a.high, b.high, -product) + (a.high * b.low + a.low * b.high)};
  }
  SKEWEXP_INLINE void operator*=(DoubleDouble b) { *this = *this * b; }

  // Quotients and roots only choose shifts, or are refined afterwards, so a double is enough.
  friend SKEWEXP_INLINE DoubleDouble operator/(DoubleDouble a, DoubleDouble b) {
    return a.high / b.high;
  }
  friend SKEWEXP_INLINE DoubleDouble root(DoubleDouble x) { return sqrt(x.high); }
  friend SKEWEXP_INLINE DoubleDouble rough_inverse_root(DoubleDouble x) { return 1 / sqrt(x.high); }

  friend SKEWEXP_INLINE DoubleDouble magnitude(DoubleDouble x) { return x.high < 0 ? -x : x; }
  friend SKEWEXP_INLINE bool operator<(DoubleDouble a, DoubleDouble b) { return a.high < b.high; }
  friend SKEWEXP_INLINE bool operator>(DoubleDouble a, DoubleDouble b) { return a.high > b.high; }
  friend SKEWEXP_INLINE bool operator<=(DoubleDouble a, DoubleDouble b) { return a.high <= b.high; }
  friend SKEWEXP_INLINE bool operator==(DoubleDouble a, DoubleDouble b) { return a.high == b.high; }
};

template <> struct Element<DoubleDouble, false> {
  using type = double;
};

}  // namespace SKEWEXP_TARGET
