// Closed forms for real n <= 4, through quaternions.
//
// A skew 4 x 4 matrix is x -> l x + x r for two imaginary quaternions l and r, its self-dual and
// anti-self-dual parts. The two commute, so the exponential is x -> exp(l) x exp(r). A smaller
// matrix sits in the last rows and columns, where r = -l: that is Rodrigues' formula.
#pragma once

#include "core/quaternion.h"
#include "core/survey.h"
#include "core/whole_turns.h"
#include "skewexp.h"

namespace SKEWEXP_TARGET {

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
    if (map == 0) jvp(X, Y);
    else vjp(X, Y);
  }

  // The adjoint of the inverse of X -> exp(-A) Dexp(A)[X]. G and Y may be the same. Near the
  // conjugate locus this raises the alarm, and Y is of no use.
  SKEWEXP_INLINE void inverse_vjp(const V* G, V* Y, Alarm alarm) const {
    Pair x = split(G).pair;
    if (n > 2) {
      const V rounding = angle_rounding(n, left.angle + right.angle);
      alarm.raise_if(left.near_locus(rounding) | right.near_locus(rounding));
      x.left = left.inverse_vjp(x.left, 1);
      x.right = n == 4 ? right.inverse_vjp(x.right, -1) : x.left.conjugate();
    }
    join(x, 1, survey.poison, Y);
  }

  // The principal logarithm of a rotation P, which may be A. Returns where it is not to be trusted:
  // for a reflection, and for n = 4 at a half turn.
  static SKEWEXP_INLINE Mask<V> log(const V* P, V* A) {
    // Column b of this matrix is 4 l r_b. The longest gives l accurately, and then l gives r.
    Q outer[4] = {Q::empty_sum(), Q::empty_sum(), Q::empty_sum(), Q::empty_sum()};
    const auto add = [&](V entry, int i, int j) {
      SKEWEXP_UNROLL
      for (int a = 0; a < 4; ++a) outer[a ^ j ^ i].add(a, sandwich_flips(a, i, j), entry);
    };
    each_entry([&](int e, int i, int j) { add(P[e], i, j); });
    SKEWEXP_UNROLL
    for (int i = 0; i < 4 - n; ++i) add(constant<V>(1), i, i);
    Q l = outer[0], r;
    V longest = l.dot(l), first, second;
    SKEWEXP_UNROLL
    for (int b = 1; b < 4; ++b) {
      const V length = outer[b].dot(outer[b]);
      SKEWEXP_UNROLL
      for (int a = 0; a < 4; ++a) l.part[a] = length > longest ? -outer[b].part[a] : l.part[a];
      longest = greater(longest, length);
    }
    SKEWEXP_UNROLL
    for (int b = 0; b < 4; ++b) r.part[b] = outer[b].dot(l) / 4;
    // For a rotation r is as long as l, and for a reflection half as long.
    const Mask<V> reflection = 2 * r.dot(r) < longest;
    // The pair -l, -r is the same rotation. One of the two has angles that add up to at most pi.
    const V sign = phase(n == 4 ? l.part[0] + r.part[0] : l.part[0]);
    l = (l * sign).log(first);
    join({l, n == 4 ? (r * sign).log(second) : l.conjugate()}, 1, V{}, A);
    if (n < 4) return reflection;
    return reflection | !(first + second < half_turn<V>(n));
  }

  // Moves the principal logarithm A by whole turns, to be nearest to `near`. Returns where that is
  // not to be trusted, as `Nearby::run` does, or where `near` is not skew.
  static SKEWEXP_INLINE Mask<V> move_near(V* A, const V* near) {
    const Split own = split(A), guide = split(near);
    const Direction<V> l(own.pair.left), r(n == 4 ? own.pair.right : own.pair.left);
    const V to_l = l.axis.imaginary_dot(guide.pair.left);
    const V to_r = n == 4 ? r.axis.imaginary_dot(guide.pair.right) : to_l;
    const TwoAngles<V> turns(n, l.length, r.length, to_l, to_r);
    const Q left = own.pair.left + l.axis * turns.first;
    const Q right = n == 4 ? own.pair.right + r.axis * turns.second : left.conjugate();
    join({left, right}, 1, V{}, A);
    const V step = left.imaginary_distance(guide.pair.left) + own.survey.poison +
                   right.imaginary_distance(guide.pair.right) + guide.survey.poison;
    const Mask<V> is_unsure = guide.survey.far_from_skew() | !(step < Scalar<V>(M_PI));
    if (n < 3) return is_unsure;
    return is_unsure | is_tied(2 * (l.length + turns.first), turns.rounding) |
           is_tied(2 * (r.length + turns.second), turns.rounding);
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

  // The inverse of `split`, times `scale`.
  static SKEWEXP_INLINE void join(const Pair& pair, Scalar<V> scale, V diagonal, V* Y) {
    each_entry([&](int e, int i, int j) {
      Q sum = Q::empty_sum();
      sum.add(0, flips(i ^ j, j), pair.left.part[i ^ j]);
      sum.add(0, flips(j, i ^ j), pair.right.part[i ^ j]);
      Y[e] = i == j ? diagonal : scale * sum.part[0];
    });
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

  SKEWEXP_INLINE void jvp(const V* X, V* Y) const {
    const Pair x = split(X).pair;
    const Q dl = left.jvp(x.left), dr = n == 4 ? right.jvp(x.right) : dl.conjugate();
    each_entry([&](int e, int i, int j) {
      Y[e] = sandwich({dl, value.right}, i, j) + sandwich({value.left, dr}, i, j);
    });
  }

  SKEWEXP_INLINE void vjp(const V* G, V* Y) const {
    Q l = Q::empty_sum(), r = Q::empty_sum();
    each_entry([&](int e, int i, int j) {
      SKEWEXP_UNROLL
      for (int a = 0; a < 4; ++a) {
        l.add(a, sandwich_flips(a, i, j), G[e] * value.right.part[a ^ j ^ i]);
        r.add(a ^ j ^ i, sandwich_flips(a, i, j), G[e] * value.left.part[a]);
      }
    });
    l = left.vjp(l);
    r = right.vjp(n == 4 ? r : r.conjugate());
    join({l, n == 4 ? r : r.conjugate()}, 0.25, survey.poison, Y);
  }
};

}  // namespace SKEWEXP_TARGET
