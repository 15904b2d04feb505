// The real Schur form of a skew matrix, after Ward and Gray.
//
// Householder reflections make Z A Z' skew tridiagonal. Its odd rows and even columns form a
// bidiagonal matrix of half the size, whose singular values are the angles. The right singular
// vectors combine the even rows of Z into each plane's x, and the left ones the odd rows into y.
#pragma once

#include "core/bidiagonal.h"
#include "core/survey.h"
#include "core/team.h"

namespace SKEWEXP_TARGET {

// The reflection I - v v' that takes (head, tail) to (image, 0): v = (head - image, tail) * scale.
template <class V> struct Reflection {
  V image, scale;

  SKEWEXP_INLINE Reflection(V head, V tail_square) {
    constexpr Scalar<V> tiny = epsilon<V> * epsilon<V>;
    const Mask<V> idle = tail_square < tiny * tiny;
    const V length = root(head * head + tail_square);
    image = idle ? head : head < 0 ? length : -length;
    scale =
        idle ? V{} : inverse_root(Scalar<V>(0.5) * ((head - image) * (head - image) + tail_square));
  }
};

// Z = Z (I - v v') on `height` rows, and the columns from lo to n.
template <int height, class V>
SKEWEXP_INLINE void reflect(V* Z, Index ld, Index lo, Index n, const V* v) {
  V dot[height] = {};
  for (Index j = lo; j < n; ++j) {
    SKEWEXP_UNROLL
    for (int i = 0; i < height; ++i) dot[i] += Z[i * ld + j] * v[j];
  }
  for (Index j = lo; j < n; ++j) {
    const V entry = v[j];
    SKEWEXP_UNROLL
    for (int i = 0; i < height; ++i) Z[i * ld + j] -= dot[i] * entry;
  }
}

// Stores entry (k, k + 1) of the tridiagonal matrix at its place in the bidiagonal one.
template <class V> SKEWEXP_INLINE void store_link(V* d, V* e, Index k, V entry) {
  if (k % 2 == 0) d[k / 2] = -entry;
  else e[k / 2] = entry;
}

// The rounding of each sweep adds up in a singular value, and in the length of its vectors. Their
// direction suffers far less. So this normalizes them, and returns the value afresh as u' B v.
template <class Team, class V>
SKEWEXP_INLINE V polish(const Team& team, Index h, const V* d, const V* e, V* v, V* u) {
  using Run = typename Team::template Run<V>;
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
    span.store(u + j, span.load(u + j) - u_excess * span.load(u + j));
    span.store(v + j, span.load(v + j) - v_excess * span.load(v + j));
  });
  const V value = team.sum(on + beside);
  return value - (u_excess + v_excess) * value;
}

// W = the planes, from the rows of Z and the singular vectors.
template <class Team, class V>
SKEWEXP_INLINE void combine_planes(const Team& team, Size size, const V* Z, View<V> right,
                                   View<V> left, V* W, Index ldw) {
  const Index h = size.planes();
  const Shape shape{h, size.n, h};
  team.product(W, ldw, right, plain(Z, 2 * size.ld), shape, Part::all);
  team.product(W + h * ldw, ldw, left, plain(Z + size.ld, 2 * size.ld), shape, Part::all);
}

// The memory of one small problem. W and the angles are laid out like the factors, but for the
// stride. M and T have the stride of `padded`, which leaves room for the plane that pads an odd n.
template <class V> struct Workspace {
  V *W, *angles, *table, *M, *T;

  SKEWEXP_INLINE Workspace(Size size, Size padded, V* memory)
      : W(memory), angles(W + size.area()), table(angles + size.ld), M(table + 2 * size.even()),
        T(M + padded.area()) {}

  // The factorization's own needs end at most 6 even() numbers after T.
  static SKEWEXP_SHARED constexpr Index count(Size padded) {
    return 3 * padded.area() + padded.ld + 8 * padded.even();
  }
};

// The unblocked factorization, for matrices that fit in a cache or in shared memory.
template <class Team, class V> class SmallSchur {
 public:
  // M holds A. `work` is Workspace::M and what follows it.
  SKEWEXP_INLINE SmallSchur(const Team& team_, Size size_, V* M_, V* work)
      : team(team_), size(size_), n(size.n), ld(size.ld), h(size.planes()), ldv(h | 1), M(M_),
        Z(work), vectors(Z + size.area()), d(vectors + 2 * h * ldv), e(d + h), p(e + h) {}

  // Replaces M by the planes, and fills the row of angles.
  SKEWEXP_INLINE Survey<V> run(int sweeps, V* angles) {
    const Survey<V> survey = normalize();
    tridiagonalize();
    accumulate();
    team.diagonalize(h, d, e, sweeps, vectors, ldv, p, M);
    team.each(0, n, [&](Index j) {
      angles[j] =
          j < h ? survey.restore(polish(team, h, d, e, vectors + j * ldv, vectors + (h + j) * ldv))
                : V{};
    });
    combine_planes(team, size, Z, plain<V>(vectors, ldv), plain<V>(vectors + h * ldv, ldv), M, ld);
    return survey;
  }

 private:
  const Team& team;
  const Size size;
  const Index n, ld, h, ldv;
  V *const M, *const Z, *const vectors, *const d, *const e, *const p;

  // Leaves the scaled skew part in the upper triangle, the only one that is read from here on.
  SKEWEXP_INLINE Survey<V> normalize() {
    team.each(0, n, [&](Index i) {
      Survey<V> row;
      for (Index j = i; j < n; ++j) M[i * ld + j] = row.meet(M[i * ld + j], M[j * ld + i]);
      p[i] = row.size;
      p[n + i] = row.asymmetry;
      p[2 * n + i] = row.poison;
    });
    Survey<V> survey;
    for (Index i = 0; i < n; ++i) survey.merge({p[i], p[n + i], p[2 * n + i]});
    const V shrink = 1 / survey.scale();
    team.each(0, n, [&](Index i) {
      for (Index j = i + 1; j < n; ++j) {
        M[i * ld + j] = survey.poison == 0 ? M[i * ld + j] * shrink : V{};
      }
    });
    return survey;
  }

  // Leaves reflection k in row k of M.
  SKEWEXP_INLINE void tridiagonalize() {
    V* const v = p + n;
    for (Index k = 0; k + 2 < n; ++k) {
      V* const row = M + k * ld;
      V tail{};
      for (Index j = k + 2; j < n; ++j) tail += row[j] * row[j];
      const Reflection<V> reflection(row[k + 1], tail);
      team.each(k + 1, n, [&](Index j) {
        v[j] = (j == k + 1 ? row[j] - reflection.image : row[j]) * reflection.scale;
        if (j == k + 1) store_link(d, e, k, reflection.image);
      });
      team.skew_times(M, ld, k + 1, n, v, p);
      team.each(k + 1, n, [&](Index i) {
        const V vi = v[i], pi = p[i];
        row[i] = vi;
        for (Index j = i + 1; j < n; ++j) M[i * ld + j] = M[i * ld + j] + vi * p[j] - pi * v[j];
      });
    }
    team.each(0, 1, [&](Index) {
      if (n > 1) store_link(d, e, n - 2, M[(n - 2) * ld + n - 1]);
      if (n % 2 == 1) d[h - 1] = V{};
    });
  }

  // Z = the product of the reflections, last first, which keeps its leading rows trivial.
  SKEWEXP_INLINE void accumulate() {
    team.each(0, 2 * h, [&](Index i) {
      for (Index j = 0; j < n; ++j) Z[i * ld + j] = constant<V>(i == j);
      for (Index j = 0; j < h; ++j) vectors[i * ldv + j] = constant<V>(j == i || j == i - h);
    });
    for (Index k = n - 3; k >= 0; --k) team.reflect_rows(Z, ld, k + 1, n, M + k * ld);
  }
};

// Applies the rotations of the QR iteration, as they come, to some columns of the singular vectors.
template <class V> struct TurnColumns {
  V *right, *left;
  Index ld, begin, end, step;

  SKEWEXP_INLINE void sweep(Index, Index) const {}
  SKEWEXP_INLINE void turn(Index i, Turn<V> right_turn, Turn<V> left_turn) const {
    for (Index j = begin; j < end; j += step) {
      right_turn.apply(right[i * ld + j], right[(i + 1) * ld + j]);
      left_turn.apply(left[i * ld + j], left[(i + 1) * ld + j]);
    }
  }
};

}  // namespace SKEWEXP_TARGET
