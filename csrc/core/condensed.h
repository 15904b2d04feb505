// The real matrix that is left once reflections have made Z A Z' tridiagonal.
//
// For a real A, after Ward and Gray, the odd rows and even columns form a bidiagonal matrix of half
// the size, whose singular values are the angles. The right singular vectors combine the even rows
// of Z into each plane's x, and the left ones the odd rows into y.
//
// For a complex A, a phase on each row of Z leaves i times a real symmetric matrix. Its eigenvalues
// are the angles, and its eigenvectors combine the rows of Z.
#pragma once

#include "core/jacobi.h"
#include "core/team.h"

namespace SKEWEXP_TARGET {

template <class N> struct Condensed {
  using V = Real<N>;
  static constexpr bool symmetric = is_complex<N>;

  const Size size;
  const Index h;
  V *const d, *const e;  // These are the diagonal and the superdiagonal.
  N* const phases;

  // `memory` holds count() numbers.
  SKEWEXP_INLINE Condensed(Size size_, N* memory)
      : size(size_), h(size.planes()), d(reals(memory)), e(d + h), phases(memory + size.rows()) {}
  SKEWEXP_INLINE Index count() const { return size.rows() * parts_of<N>; }

  // Takes entries (k, k) and (k, k + 1) of the tridiagonal matrix, for k = 0, 1, ..., n - 1.
  SKEWEXP_INLINE void store(Index k, N diagonal, N link) const {
    if constexpr (symmetric) {
      const N unit = phase(link);
      d[k] = diagonal.im;
      e[k] = real(link * conjugate(unit));
      if (k == 0) phases[0] = N{} + Scalar<N>(1);
      if (k + 1 < size.n) phases[k + 1] = phase(-times_i(phases[k] * unit));
    } else if (k % 2 == 0) {
      d[k / 2] = -link;
    } else {
      e[k / 2] = link;
    }
  }

  // Entry (i, i) of Z, before any reflection.
  SKEWEXP_INLINE N start(Index i) const { return symmetric ? phases[i] : N{} + Scalar<N>(1); }

  // The row of `vectors` at which the left ones begin. The right ones come first.
  SKEWEXP_INLINE Index left() const { return symmetric ? 0 : h; }

  // The rounding of each sweep adds up in a value, and in the length of its vectors. Their
  // direction suffers far less. So this normalizes them, and returns angle i afresh as u' B v.
  template <class Team>
  SKEWEXP_INLINE V polish(const Team& team, Index i, V* vectors, Index ld) const {
    using Run = typename Team::template Run<V>;
    V *const v = vectors + i * ld, *const u = v + left() * ld;
    Run uu{}, vv{}, on{}, beside{};
    team.along(h, [&](Index j, auto span) {
      const Run uj = span.load(u + j), vj = span.load(v + j);
      uu += uj * uj;
      vv += vj * vj;
      on += uj * span.load(d + j) * vj;
    });
    team.along(h - 1, [&](Index j, auto span) {
      beside += span.load(u + j) * span.load(e + j) * span.load(v + j + 1);
    });
    // Both lengths are 1 to rounding, so one step of Newton's method finds their inverses.
    const V u_excess = (team.sum(uu) - 1) / 2, v_excess = (team.sum(vv) - 1) / 2;
    team.along(h, [&](Index j, auto span) {
      if (!symmetric) span.store(u + j, span.load(u + j) - u_excess * span.load(u + j));
      span.store(v + j, span.load(v + j) - v_excess * span.load(v + j));
    });
    const V value = team.sum(on + (symmetric ? 2 * beside : beside));
    return value - (u_excess + v_excess) * value;
  }

  // W = the planes, from the rows of Z.
  template <class Team>
  SKEWEXP_INLINE void combine(const Team& team, View<V> vectors, const N* Z, N* W,
                              Index ldw) const {
    const Shape shape{h, parts_of<N> * size.n, h};
    team.product(reals(W), parts_of<N> * ldw, vectors, plain(reals(Z), 2 * size.ld), shape,
                 Part::all);
    if constexpr (!symmetric) {
      team.product(W + h * ldw, ldw, vectors.from(h, 0), plain(Z + size.ld, 2 * size.ld), shape,
                   Part::all);
    }
  }
};

// Applies the rotations of the QR iteration, as they come, to some columns of the vectors.
template <class V> struct TurnColumns {
  V *right, *left;
  Index ld, begin, end, step;

  SKEWEXP_INLINE void sweep(Index, Index) const {}
  template <class... Left>
  SKEWEXP_INLINE void turn(Index i, Turn<V> right_turn, Left... left_turn) const {
    for (Index j = begin; j < end; j += step) {
      right_turn.apply(right[i * ld + j], right[(i + 1) * ld + j]);
      (left_turn.apply(left[i * ld + j], left[(i + 1) * ld + j]), ...);
    }
  }
};

}  // namespace SKEWEXP_TARGET
