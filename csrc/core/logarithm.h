// The principal logarithm of a rotation P, from the planes W of its skew part.
//
// Those are the planes of P, except that they mix where two angles have nearly the same sine. The
// cosines differ there, so Jacobi's rotations on the symmetric part tell them apart. One step of
// Newton's method then takes up the small entries that are left.
#pragma once

#include "core/planes.h"
#include "core/polar.h"
#include "core/schur.h"

namespace SKEWEXP_TARGET {

template <class Team, class N> class Logarithm {
  using V = Real<N>;
  using S = Scalar<N>;

 public:
  SKEWEXP_INLINE Logarithm(const Team& team_, Size size_, const Workspace<N>& work_)
      : team(team_), size(size_), work(work_), rows(size.rows()), h(size.planes()), ld(size.ld),
        W(work.W), M(work.M) {}

  // Leaves the logarithm in work.M, and returns where it is not to be trusted. It is given P - I,
  // in which a tiny rotation is not rounded away.
  SKEWEXP_INLINE Mask<V> run(const N* less_one) const {
    into_planes(team, size, plain<N>(W, ld), plain(less_one, ld), false, M, work.T);
    untangle();
    V widest{};
    for (Index i = 0; i < h; ++i) {
      const Complex<V> value = block(i);
      work.angles[i] = N{} + angle_of(1 + value.re, value.im);
      widest = greater(widest, magnitude(real(work.angles[i])));
    }
    const Planes<N> planes(team, size, W, ld, work.angles, work.table);
    for (Index i = 0; i < h; ++i) add_to_block(i, -planes.turn_less_one(i));
    // Newton's step misses by at most half its own square.
    const V residual = square_norm(team, M, ld, rows);
    mix_blocks(team, size, planes, {SKEWEXP_LEFT_BACK | SKEWEXP_RIGHT_BACK | SKEWEXP_INVERSE}, M);
    team.take_skew(M, ld, rows);
    const V miss = residual + square_norm(team, M, ld, rows);
    for (Index i = 0; i < h; ++i) add_to_block(i, {V{}, real(work.angles[i])});
    out_of_planes(team, size, plain<N>(W, ld), M, true, work.T, M, ld);
    return (widest > half_turn<V>(size.n)) | !(miss <= 2 * S(size.n) * epsilon<S>);
  }

 private:
  const Team& team;
  const Size size;
  const Workspace<N>& work;
  const Index rows, h, ld;
  N *const W, *const M;

  // The complex number as which M acts on plane i.
  SKEWEXP_INLINE Complex<V> block(Index i) const {
    const N *const x = M + i * ld + i, *const y = x + (rows - h) * ld;
    if constexpr (is_complex<N>) return *x;
    else return S(0.5) * from_parts(x[0] + y[h], y[0] - x[h]);
  }

  SKEWEXP_INLINE void add_to_block(Index i, Complex<V> z) const {
    N *const x = M + i * ld + i, *const y = x + (rows - h) * ld;
    if constexpr (is_complex<N>) *x += z;
    else x[0] += z.re, x[h] -= z.im, y[0] += z.im, y[h] += z.re;
  }

  // Random rotations need a few turns for each row. Many more mean repeated angles, which this
  // cannot sort into planes anyway.
  SKEWEXP_INLINE void untangle() const {
    V turns_left = constant<V>(double(8 * rows + rows * rows / 64));
    for (bool turned = true; turned;) {
      turned = false;
      for (Index a = 0; a < rows; ++a) {
        for (Index b = a + 1; b < rows; ++b) {
          const N link = S(0.5) * (M[a * ld + b] + conjugate(M[b * ld + a]));
          const Mask<V> busy = lesser(turns_left, abs_square(link)) > epsilon<S> / 256;
          if (!any(busy)) continue;
          turn(a, b, pick(busy, link, N{}));
          turns_left -= busy ? constant<V>(1) : V{};
          turned = true;
        }
      }
    }
  }

  // Turns rows a and b of W so that `link`, their entry in the symmetric part of M, vanishes.
  void turn(Index a, Index b, N link) const {
    const N unit = phase(link);
    const Turn<V> turn =
        jacobi_turn(S(0.5) * real(M[a * ld + a] - M[b * ld + b]), real(link * conjugate(unit)));
    const auto turn_rows = [&](N* X, Index count) {
      team.along(count, [&](Index j, auto span) {
        auto x = span.load(X + a * ld + j), y = unit * span.load(X + b * ld + j);
        turn.apply(x, y);
        span.store(X + a * ld + j, x);
        span.store(X + b * ld + j, conjugate(unit) * y);
      });
    };
    turn_rows(W, size.n);
    turn_rows(M, rows);
    for (N* row = M; row < M + rows * ld; row += ld) {
      N y = conjugate(unit) * row[b];
      turn.apply(row[a], y);
      row[b] = unit * y;
    }
  }
};

}  // namespace SKEWEXP_TARGET
