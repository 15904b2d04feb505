// What the Schur form gives: the exponential, and the linear maps of skewexp.h.
#pragma once

#include "core/survey.h"
#include "core/team.h"
#include "core/trig.h"
#include "skewexp.h"

namespace SKEWEXP_TARGET {

// The factors of skewexp.h, with the half angles ready for use.
template <class N> struct Planes {
  using V = Real<N>;
  const N* W;
  Index ld;
  const V *half, *cosine, *sine;

  // `memory` holds 3 planes() real numbers.
  template <class Team>
  SKEWEXP_INLINE Planes(const Team& team, Size size, const N* W_, Index ld_, const N* angles,
                        N* memory)
      : W(W_), ld(ld_), half(reals(memory)), cosine(half + size.planes()),
        sine(cosine + size.planes()) {
    const Index h = size.planes();
    V* const table = reals(memory);
    team.each(0, 1, [&](Index) {
      team.along(h, [&](Index j, auto span) {
        const auto angle = Scalar<V>(0.5) * real(span.load(angles + j));
        const auto turn = turn_by(angle);
        span.store(table + j, angle);
        span.store(table + h + j, turn.c);
        span.store(table + 2 * h + j, turn.s);
      });
    });
  }

  // The exponential's eigenvalue on plane i, less 1. As a squared sine a tiny one is kept.
  SKEWEXP_INLINE Complex<V> turn_less_one(Index i) const {
    return 2 * sine[i] * Complex<V>{-sine[i], cosine[i]};
  }
};

// Y = the matrix that acts on plane i of W as the complex number value(i). F is a work matrix.
template <class Team, class N, class Value>
SKEWEXP_INLINE void synthesize(const Team& team, Size size, View<N> W, Value value, N* F, N* Y,
                               Index ldy, Part part) {
  const Index n = size.n, h = size.planes();
  team.each(0, h, [&](Index i) {
    const Complex<Real<N>> z = value(i);
    team.along(n, [&](Index j, auto span) {
      const auto x = span.load(W.at(i, j));
      if constexpr (is_complex<N>) {
        span.store(F + i * size.ld + j, z * x);
      } else {
        const auto turned = z * from_parts(x, span.load(W.at(h + i, j)));
        span.store(F + i * size.ld + j, turned.re);
        span.store(F + (h + i) * size.ld + j, turned.im);
      }
    });
  });
  team.product(Y, ldy, transposed(W.data, W.row), plain<N>(F, size.ld), {n, n, n}, part);
}

// Q = m I + W' (E - m I) W, where E turns each plane and m is the mean cosine. Taking that out
// keeps a tiny A from being rounded away, and least magnifies the rounding in W.
template <class Team, class N>
SKEWEXP_INLINE void compose(const Team& team, Size size, const Planes<N>& planes, N* F, N* Q,
                            Index ldq) {
  Real<N> squares{};
  for (Index i = 0; i < size.planes(); ++i) squares += planes.sine[i] * planes.sine[i];
  const Real<N> mean = 1 - squares * (2 / Scalar<N>(size.planes()));
  const auto value = [&](Index i) { return planes.turn_less_one(i) + (1 - mean); };
  synthesize(team, size, plain(planes.W, planes.ld), value, F, Q, ldq, Part::all);
  team.each(0, size.n, [&](Index i) { Q[i * ldq + i] += mean; });
}

// A linear map of skewexp.h. An inverse raises the alarm where it may leave a direction out.
struct Map {
  int bits;
  Alarm alarm = {};

  SKEWEXP_INLINE bool inverse() const { return bits & SKEWEXP_INVERSE; }
  SKEWEXP_INLINE bool left_back() const { return bits & SKEWEXP_LEFT_BACK; }
  SKEWEXP_INLINE bool right_back() const { return bits & SKEWEXP_RIGHT_BACK; }
  SKEWEXP_INLINE bool takes_skew() const { return !left_back() || !right_back(); }
  SKEWEXP_INLINE bool gives_skew() const { return left_back() || right_back(); }

  // Its factor on the part of a block that belongs to the gap x between half angles.
  template <class V, class T> SKEWEXP_INLINE V gain(V x, V sine, T on_locus) const {
    const V ratio = sinc(x, sine);
    if (!inverse()) return ratio;
    // Least norm: the directions that the derivative loses are left out.
    const Mask<V> lost = (magnitude(x) > 1 ? magnitude(sine) : constant<V>(largest<V>)) <= on_locus;
    alarm.raise_if(lost);
    return lost ? V{} : 1 / ratio;
  }
};

// Applies a map to M, in the Schur basis. Real block (i, j) is a pair of complex numbers: p, which
// commutes with the planes' rotations and feels the difference of their angles, and q, which
// anticommutes and feels the sum. A complex entry is a p alone.
template <class Team, class N>
SKEWEXP_INLINE void mix_blocks(const Team& team, Size size, const Planes<N>& planes, Map map,
                               N* M) {
  using V = Real<N>;
  using S = Scalar<N>;
  const Index h = size.planes(), ld = size.ld;
  const bool same_way = map.left_back() == map.right_back();
  const S sign = map.left_back() ? -1 : 1;
  V on_locus{};
  if (map.inverse()) {
    for (Index j = 0; j < h; ++j) on_locus = greater(on_locus, magnitude(planes.half[j]));
    on_locus = angle_rounding(size.n, 2 * on_locus);
  }
  team.each(0, h, [&](Index i) {
    const V a = planes.half[i];
    const Complex<V> own{planes.cosine[i], sign * planes.sine[i]};
    N *const x = M + i * ld, *const y = x + (is_complex<N> ? 0 : h * ld);
    // The q of a diagonal block is symmetric, so an inverse drops it; near an angle of pi it
    // would first be magnified without bound.
    if (!is_complex<N> && map.inverse()) {
      y[i] = S(0.5) * (y[i] - x[h + i]);
      x[h + i] = -y[i];
      x[i] = y[h + i] = S(0.5) * (x[i] + y[h + i]);
    }
    team.along(h, [&](Index j, auto span) {
      const auto b = span.load(planes.half + j);
      // Lanes beyond the row read as zero. With a cosine of zero too they would seem to be lost.
      const auto cosine = span.load(planes.cosine + j);
      const auto other = from_parts(b == 0 ? 1 - b : cosine, sign * span.load(planes.sine + j));
      const auto gap = own * conjugate(other), sum = own * other;
      const auto on_p = map.gain(a - b, sign * gap.im, on_locus) * (same_way ? sum : gap);
      if constexpr (is_complex<N>) {
        span.store(x + j, on_p * span.load(x + j));
      } else {
        const auto on_q = map.gain(a + b, sign * sum.im, on_locus) * (same_way ? gap : sum);
        const auto xx = S(0.5) * span.load(x + j), xy = S(0.5) * span.load(x + h + j);
        const auto yx = span.load(y + j), yy = span.load(y + h + j);
        const auto p = on_p * from_parts(xx + S(0.5) * yy, S(0.5) * yx - xy);
        const auto q = on_q * from_parts(xx - S(0.5) * yy, S(0.5) * yx + xy);
        span.store(x + j, p.re + q.re);
        span.store(x + h + j, q.im - p.im);
        span.store(y + j, p.im + q.im);
        span.store(y + h + j, p.re - q.re);
      }
    });
  });
}

// M = W X W'. If X is skew, only half of that is computed. T is a work matrix, and X may be M.
template <class Team, class N>
SKEWEXP_INLINE void into_planes(const Team& team, Size size, View<N> W, View<N> X, bool skew, N* M,
                                N* T) {
  const Index rows = size.rows(), ld = size.ld;
  team.product(T, ld, W, X, {rows, size.n, size.n}, Part::all);
  team.product(M, ld, plain<N>(T, ld), transposed(W.data, W.row), {rows, rows, size.n},
               skew ? Part::upper : Part::all);
  if (skew) team.mirror(M, ld, rows, -1);
}

// Y = W' M W, likewise. Y may be M.
template <class Team, class N>
SKEWEXP_INLINE void out_of_planes(const Team& team, Size size, View<N> W, const N* M, bool skew,
                                  N* T, N* Y, Index ldy) {
  const Index n = size.n, ld = size.ld;
  team.product(T, ld, plain(M, ld), W, {n, n, n}, Part::all);
  team.product(Y, ldy, transposed(W.data, W.row), plain<N>(T, ld), {n, n, n},
               skew ? Part::upper : Part::all);
  if (skew) team.mirror(Y, ldy, n, -1);
}

// Y = W' mix(W X W') W. X and Y may be M. X is already skew if the map takes_skew.
template <class Team, class N>
SKEWEXP_INLINE void apply_map(const Team& team, Size size, const Planes<N>& planes, Map map,
                              View<N> X, N* M, N* T, N* Y, Index ldy) {
  const View<N> W = plain(planes.W, planes.ld);
  into_planes(team, size, W, X, map.takes_skew(), M, T);
  mix_blocks(team, size, planes, map, M);
  if (map.gives_skew() && !map.takes_skew()) team.take_skew(M, size.ld, size.rows());
  out_of_planes(team, size, W, M, map.gives_skew(), T, Y, ldy);
}

}  // namespace SKEWEXP_TARGET
