// Closed forms for n <= 4, through quaternions.
//
// A skew 4 x 4 matrix is x -> l x + x r for two imaginary quaternions l and r, its self-dual and
// anti-self-dual parts. The two commute, so the exponential is x -> exp(l) x exp(r). A smaller
// matrix sits in the last rows and columns, where r = -l: that is Rodrigues' formula.
#pragma once

#include "core/survey.h"
#include "core/trig.h"
#include "skewexp.h"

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
};

// The exponential of an imaginary quaternion, with its derivative.
template <class V> struct Spin {
  Quaternion<V> axis;
  Turn<V> turn;
  V ratio;  // the sinc of the angle

  SKEWEXP_INLINE Spin(const Quaternion<V>& v, V poison) {
    const V size = greater(magnitude(v.part[1]), magnitude(v.part[2]));
    const V scale = power_of_two(greater(size, magnitude(v.part[3]))), shrink = 1 / scale;
    axis = {{V{}, v.part[1] * shrink, v.part[2] * shrink, v.part[3] * shrink}};
    const V square = axis.imaginary_dot(axis);
    const V normalize = inverse_root(greater(square, constant<V>(smallest<V>)));
    SKEWEXP_UNROLL
    for (int a = 1; a < 4; ++a) axis.part[a] *= normalize;
    const V angle = saturate(root(square) * scale) + poison;
    turn = turn_by(angle);
    ratio = angle < epsilon<V> ? constant<V>(1) : turn.s / angle;
  }

  SKEWEXP_INLINE Quaternion<V> value() const {
    return {{turn.c, turn.s * axis.part[1], turn.s * axis.part[2], turn.s * axis.part[3]}};
  }

  SKEWEXP_INLINE Quaternion<V> push(const Quaternion<V>& x) const {
    const V along = axis.imaginary_dot(x);
    return mix(-turn.s * along, x, (turn.c - ratio) * along);
  }

  SKEWEXP_INLINE Quaternion<V> pull(const Quaternion<V>& g) const {
    return mix(V{}, g, (turn.c - ratio) * axis.imaginary_dot(g) - turn.s * g.part[0]);
  }

  SKEWEXP_INLINE Quaternion<V> mix(V real, Quaternion<V> x, V along) const {
    x.part[0] = real;
    SKEWEXP_UNROLL
    for (int a = 1; a < 4; ++a) x.part[a] = ratio * x.part[a] + along * axis.part[a];
    return x;
  }
};

template <int n, class V> class ClosedForm {
  using Q = Quaternion<V>;
  struct Pair {
    Q left, right;
  };

 public:
  Survey<V> survey;

  explicit SKEWEXP_INLINE ClosedForm(const V* A) : ClosedForm(split(A)) {}

  SKEWEXP_INLINE void exp(V* Y) const {
    each_entry([&](int e, int i, int j) { Y[e] = sandwich(value, i, j); });
  }

  // Dexp(A)[X] for map 0, and else its adjoint. X and Y may be the same.
  SKEWEXP_INLINE void map(int map, const V* X, V* Y) const {
    if (map == 0) push(X, Y);
    else pull(X, Y);
  }

 private:
  struct Split {
    Pair pair;
    Survey<V> survey;
  };
  Spin<V> left, right;
  Pair value;

  explicit SKEWEXP_INLINE ClosedForm(const Split& A)
      : survey(A.survey), left(A.pair.left, survey.poison),
        right(n == 4 ? Spin<V>(A.pair.right, survey.poison) : left),
        value{left.value(), n == 4 ? right.value() : left.value().conjugate()} {}

  // f(offset in the n x n matrix, row and column in the 4 x 4 one)
  template <class F> static SKEWEXP_INLINE void each_entry(F f) {
    SKEWEXP_UNROLL
    for (int e = 0; e < n * n; ++e) f(e, e / n + 4 - n, e % n + 4 - n);
  }

  static SKEWEXP_INLINE Split split(const V* A) {
    Split out{{Q::empty_sum(), Q::empty_sum()}, {}};
    each_entry([&](int e, int i, int j) {
      if (j > i) return;
      const V half = Scalar<V>(0.5) * out.survey.meet(A[e], A[e % n * n + e / n]);
      out.pair.left.add(i ^ j, flips(i ^ j, j), half);
      out.pair.right.add(i ^ j, flips(j, i ^ j), half);
    });
    return out;
  }

  // Whether e_a e_j e_b is -e_i, for the b that makes it +-e_i.
  static SKEWEXP_INLINE constexpr bool sandwich_flips(int a, int i, int j) {
    return flips(a, j) != flips(a ^ j, a ^ j ^ i);
  }

  // Entry (i, j) of the matrix of x -> left x right.
  static SKEWEXP_INLINE V sandwich(const Pair& pair, int i, int j) {
    Q sum = Q::empty_sum();
    SKEWEXP_UNROLL
    for (int a = 0; a < 4; ++a) {
      sum.add(0, sandwich_flips(a, i, j), pair.left.part[a] * pair.right.part[a ^ j ^ i]);
    }
    return sum.part[0];
  }

  SKEWEXP_INLINE void push(const V* X, V* Y) const {
    const Pair x = split(X).pair;
    const Q dl = left.push(x.left), dr = n == 4 ? right.push(x.right) : dl.conjugate();
    each_entry([&](int e, int i, int j) {
      Y[e] = sandwich({dl, value.right}, i, j) + sandwich({value.left, dr}, i, j);
    });
  }

  SKEWEXP_INLINE void pull(const V* G, V* Y) const {
    Q l = Q::empty_sum(), r = Q::empty_sum();
    each_entry([&](int e, int i, int j) {
      SKEWEXP_UNROLL
      for (int a = 0; a < 4; ++a) {
        l.add(a, sandwich_flips(a, i, j), G[e] * value.right.part[a ^ j ^ i]);
        r.add(a ^ j ^ i, sandwich_flips(a, i, j), G[e] * value.left.part[a]);
      }
    });
    l = left.pull(l);
    r = right.pull(n == 4 ? r : r.conjugate());
    if (n < 4) r = r.conjugate();
    each_entry([&](int e, int i, int j) {
      Q sum = Q::empty_sum();
      sum.add(0, flips(i ^ j, j), l.part[i ^ j]);
      sum.add(0, flips(j, i ^ j), r.part[i ^ j]);
      Y[e] = i == j ? survey.poison : Scalar<V>(0.25) * sum.part[0];
    });
  }
};

}  // namespace SKEWEXP_TARGET
