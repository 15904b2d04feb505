// Quaternions, with their exponential and logarithm.
#pragma once

#include "core/trig.h"

namespace SKEWEXP_TARGET {

// Units multiply as e_a e_b = +-e_(a xor b). This is whether the sign is a minus.
SKEWEXP_INLINE constexpr bool flips(int a, int b) {
  return a != 0 && b != 0 && (a == b || b % 3 + 1 == a);
}

template <class V> struct Quaternion {
  V part[4];

  // Adding to -0 changes nothing, so the compiler drops the first addition of each sum.
  static SKEWEXP_INLINE Quaternion empty_sum() { return {{-V{}, -V{}, -V{}, -V{}}}; }
  SKEWEXP_INLINE void add(int unit, bool flip, V term) { part[unit] += flip ? -term : term; }
  SKEWEXP_INLINE Quaternion conjugate() const { return {{part[0], -part[1], -part[2], -part[3]}}; }
  SKEWEXP_INLINE V imaginary_dot(const Quaternion& q) const {
    return part[1] * q.part[1] + part[2] * q.part[2] + part[3] * q.part[3];
  }
  SKEWEXP_INLINE V dot(const Quaternion& q) const { return part[0] * q.part[0] + imaginary_dot(q); }
  SKEWEXP_INLINE Quaternion operator*(V x) const {
    return {{part[0] * x, part[1] * x, part[2] * x, part[3] * x}};
  }
  SKEWEXP_INLINE Quaternion operator+(const Quaternion& q) const {
    return {{part[0] + q.part[0], part[1] + q.part[1], part[2] + q.part[2], part[3] + q.part[3]}};
  }
  SKEWEXP_INLINE V imaginary_distance(const Quaternion& q) const {
    const Quaternion gap = *this + q.conjugate();
    return root(gap.imaginary_dot(gap));
  }

  // The logarithm of the unit quaternion in this direction. Its length goes to `angle`.
  SKEWEXP_INLINE Quaternion log(V& angle) const {
    const V length = root(imaginary_dot(*this));
    // A tiny length may have underflowed in its square, so it is not divided by.
    const Mask<V> tiny = length < epsilon<V> * part[0];
    angle = angle_of(part[0], length);
    return *this * ((tiny ? constant<V>(1) : angle) / (tiny ? part[0] : length));
  }
};

// The length of an imaginary quaternion, and its unit vector. That is zero if the length vanishes.
template <class V> struct Direction {
  V length;
  Quaternion<V> axis;

  explicit SKEWEXP_INLINE Direction(const Quaternion<V>& q)
      : length(root(q.imaginary_dot(q))), axis(q * (length > epsilon<V> ? 1 / length : V{})) {}
};

// The exponential of an imaginary quaternion, with its derivative.
template <class V> struct Spin {
  Quaternion<V> axis;
  Turn<V> turn;
  V angle, ratio;  // The ratio is the sinc of the angle.

  SKEWEXP_INLINE Spin(const Quaternion<V>& v, V poison) {
    const V size = greater(magnitude(v.part[1]), magnitude(v.part[2]));
    const V scale = power_of_two(greater(size, magnitude(v.part[3]))), shrink = 1 / scale;
    axis = {{V{}, v.part[1] * shrink, v.part[2] * shrink, v.part[3] * shrink}};
    const V square = axis.imaginary_dot(axis);
    const V normalize = inverse_root(greater(square, constant<V>(smallest<V>)));
    SKEWEXP_UNROLL
    for (int a = 1; a < 4; ++a) axis.part[a] *= normalize;
    angle = saturate(root(square) * scale) + poison;
    turn = turn_by(angle);
    ratio = angle < epsilon<V> ? constant<V>(1) : turn.s / angle;
  }

  SKEWEXP_INLINE Quaternion<V> value() const {
    return {{turn.c, turn.s * axis.part[1], turn.s * axis.part[2], turn.s * axis.part[3]}};
  }

  SKEWEXP_INLINE Quaternion<V> jvp(const Quaternion<V>& x) const {
    const V along = axis.imaginary_dot(x);
    return mix(-turn.s * along, x, (turn.c - ratio) * along);
  }

  SKEWEXP_INLINE Quaternion<V> vjp(const Quaternion<V>& g) const {
    return mix(V{}, g, (turn.c - ratio) * axis.imaginary_dot(g) - turn.s * g.part[0]);
  }

  SKEWEXP_INLINE Mask<V> near_locus(V rounding) const {
    return (angle > 1) & (magnitude(turn.s) <= 2 * rounding);
  }

  // The adjoint of the inverse of x -> conjugate(value()) jvp(x). With `side` -1, the product is
  // in the other order.
  SKEWEXP_INLINE Quaternion<V> inverse_vjp(const Quaternion<V>& g, Scalar<V> side) const {
    const V across = turn.c / ratio, along = (1 - across) * axis.imaginary_dot(g);
    Quaternion<V> x = g * across;
    SKEWEXP_UNROLL
    for (int a = 1; a < 4; ++a) {
      const int b = a % 3 + 1, c = a ^ b;
      const V cross = axis.part[b] * g.part[c] - axis.part[c] * g.part[b];
      x.part[a] += along * axis.part[a] - side * angle * cross;
    }
    return x;
  }

  SKEWEXP_INLINE Quaternion<V> mix(V real, const Quaternion<V>& across, V along) const {
    Quaternion<V> x = across;
    x.part[0] = real;
    SKEWEXP_UNROLL
    for (int a = 1; a < 4; ++a) x.part[a] = ratio * x.part[a] + along * axis.part[a];
    return x;
  }
};

}  // namespace SKEWEXP_TARGET
