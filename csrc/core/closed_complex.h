// Closed forms for complex n = 2, with the interface of the real ones.
#pragma once

#include "core/closed.h"

namespace SKEWEXP_TARGET {

// A skew-Hermitian 2 x 2 matrix is i t I plus an imaginary quaternion, and the two commute.
template <class V> class ClosedForm<2, Complex<V>> {
  using N = Complex<V>;
  using Q = Quaternion<V>;

 public:
  Survey<V> survey;

  explicit SKEWEXP_INLINE ClosedForm(const N* A)
      : survey(survey_of(A)), spin(split(A).re, survey.poison), t(split(A).im.part[0]) {
    const Turn<V> turn = turn_by(t);
    common = {turn.c, turn.s};
  }

  SKEWEXP_INLINE void exp(N* Y) const { join({spin.value(), Q{}}, common, Y); }

  SKEWEXP_INLINE void map(int map, const N* X, N* Y) const {
    if (map == 0) {
      const Complex<Q> x = split(X);
      return join({spin.jvp(x.re), spin.value() * x.im.part[0]}, common, Y);
    }
    const N back = conjugate(common), G[] = {back * X[0], back * X[1], back * X[2], back * X[3]};
    const Complex<Q> g = split(G);
    join({spin.vjp(g.re), {{g.im.dot(spin.value())}}}, N{} + Scalar<N>(1), Y);
  }

  SKEWEXP_INLINE void inverse_vjp(const N* G, N* Y, Alarm alarm) const {
    alarm.raise_if(spin.near_locus(angle_rounding(2, spin.angle + magnitude(t))));
    const Complex<Q> g = split(G);
    Q x = spin.inverse_vjp(g.re, 1);
    x.part[0] = V{};
    join({x, {{g.im.part[0]}}}, N{} + Scalar<V>(1), Y);
  }

  // P is exp(i t) q. Its two parts are q cos t and q sin t, and the longer gives q accurately.
  static SKEWEXP_INLINE Mask<V> log(const N* P, N* A) {
    const Complex<Q> p = split(P);
    const Mask<V> by_cosine = p.re.dot(p.re) > p.im.dot(p.im);
    Q q;
    SKEWEXP_UNROLL
    for (int a = 0; a < 4; ++a) q.part[a] = by_cosine ? p.re.part[a] : p.im.part[a];
    // The pair -q, t + pi is the same matrix. One of the two has angles within pi.
    q = q * phase(q.part[0] + q.dot(p.re));
    const V common_angle = angle_of(q.dot(p.re), q.dot(p.im));
    V angle;
    q = q.log(angle);
    // An eigenvalue of -1, to rounding, gets the angle +pi. If both are there, no axis is defined.
    const V pi = constant<V>(M_PI);
    const Mask<V> flips = common_angle - angle <= Scalar<V>(0.5) * angle_rounding(2, pi) - pi;
    q = q * (flips ? 1 - pi / angle : constant<V>(1));
    q.part[0] = V{};
    join({q, {{flips ? common_angle + pi : common_angle}}}, N{} + Scalar<V>(1), A);
    return !(magnitude(angle - magnitude(common_angle)) < half_turn<V>(2) - Scalar<V>(0.01));
  }

  static SKEWEXP_INLINE Mask<V> move_near(N* A, const N* near) {
    const Complex<Q> own = split(A), guide = split(near);
    const Direction<V> direction(own.re);
    const TwoAngles<V> turns(2, own.im.part[0], direction.length, guide.im.part[0],
                             direction.axis.imaginary_dot(guide.re));
    const V common_angle = own.im.part[0] + turns.first;
    Q q = own.re + direction.axis * turns.second;
    q.part[0] = V{};
    join({q, {{common_angle}}}, N{} + Scalar<V>(1), A);
    const Survey<V> survey = survey_of(near);
    const V step = magnitude(common_angle - guide.im.part[0]) + q.imaginary_distance(guide.re);
    return survey.far_from_skew() | !(step + survey.poison < Scalar<V>(M_PI)) |
           is_tied(2 * (direction.length + turns.second), turns.rounding);
  }

 private:
  Spin<V> spin;
  V t;
  N common;  // This is exp(i t).

  static SKEWEXP_INLINE Survey<V> survey_of(const N* A) {
    Survey<V> found;
    found.meet(A[0], A[0]);
    found.meet(A[1], A[2]);
    found.meet(A[3], A[3]);
    return found;
  }

  // Any 2 x 2 matrix is p + i q, where the quaternion (w, x, y, z) is [[w + ix, y + iz], [-y + iz,
  // w - ix]].
  static SKEWEXP_INLINE Complex<Q> split(const N* X) {
    constexpr Scalar<V> half = 0.5;
    const N w = half * X[0] + half * X[3], ix = half * X[0] - half * X[3];
    const N y = half * X[1] - half * X[2], iz = half * X[1] + half * X[2];
    return {{{w.re, ix.im, y.re, iz.im}}, {{w.im, -ix.re, y.im, -iz.re}}};
  }

  static SKEWEXP_INLINE void join(const Complex<Q>& q, N factor, N* Y) {
    const auto part = [&](int a) { return N{q.re.part[a], q.im.part[a]}; };
    Y[0] = factor * (part(0) + times_i(part(1)));
    Y[1] = factor * (times_i(part(3)) + part(2));
    Y[2] = factor * (times_i(part(3)) - part(2));
    Y[3] = factor * (part(0) - times_i(part(1)));
  }
};

}  // namespace SKEWEXP_TARGET
