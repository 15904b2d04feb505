// The Schur form of a skew matrix: Householder reflections make it tridiagonal, and the QR
// iteration finishes what they leave.
#pragma once

#include "core/condensed.h"
#include "core/survey.h"

namespace SKEWEXP_TARGET {

// The reflection I - v' v that takes the row (head, tail) to (image, 0):
// v = (head - image, tail) * scale.
template <class N> struct Reflection {
  using V = Real<N>;
  N image;
  V scale;

  SKEWEXP_INLINE Reflection(N head, V tail_square) {
    const Mask<V> idle = tail_square < vanishing<V>;
    image = pick(idle, head, -phase(head) * root(abs_square(head) + tail_square));
    scale = idle ? V{} : inverse_root(Scalar<V>(0.5) * (abs_square(head - image) + tail_square));
  }
};

// Z = Z (I - v' v) on `height` rows, and the columns from lo to n.
template <int height, class N>
SKEWEXP_INLINE void reflect(N* Z, Index ld, Index lo, Index n, const N* v) {
  N dot[height] = {};
  for (Index j = lo; j < n; ++j) {
    SKEWEXP_UNROLL
    for (int i = 0; i < height; ++i) add_product(dot[i], Z[i * ld + j], conjugate(v[j]));
  }
  for (Index j = lo; j < n; ++j) {
    const N entry = v[j];
    SKEWEXP_UNROLL
    for (int i = 0; i < height; ++i) add_product(Z[i * ld + j], -dot[i], entry);
  }
}

// A reflection adds v' p - p' v to M, for p = -v M. If M is complex it also adds a multiple of v'
// v, which this moves into p.
template <class Team, class N>
SKEWEXP_INLINE void absorb_square_term(const Team& team, Index count, const N* v, N* p) {
  if constexpr (is_complex<N>) {
    typename Team::template Run<Real<N>> dot{};
    team.along(count, [&](Index j, auto span) {
      dot += imaginary(conjugate(span.load(v + j)) * span.load(p + j));
    });
    const Real<N> half = team.sum(dot) / 2;
    team.along(count, [&](Index j, auto span) {
      span.store(p + j, span.load(p + j) - half * times_i(span.load(v + j)));
    });
  }
}

// The memory of one small problem. W and the angles are laid out like the factors, but for the
// stride. M and T have the stride of `padded`, which leaves room for the plane that pads an odd n.
template <class N> struct Workspace {
  N *W, *angles, *table, *M, *T;

  static SKEWEXP_INLINE Workspace in(N* memory, Size size, Size padded) {
    N *const angles = memory + size.area(), *const M = angles + size.ld + 2 * size.rows();
    return {memory, angles, angles + size.ld, M, M + padded.area()};
  }

  // The factorization's own needs end at most 6 rows() numbers after T.
  static SKEWEXP_SHARED constexpr Index count(Size padded) {
    return 3 * padded.area() + padded.ld + 8 * padded.rows();
  }
};

// The unblocked factorization, for matrices that fit in a cache or in shared memory.
template <class Team, class N> class SmallSchur {
  using V = Real<N>;

 public:
  // M holds A. `work` is Workspace::M and what follows it.
  SKEWEXP_INLINE SmallSchur(const Team& team_, Size size_, N* M_, N* work)
      : team(team_), size(size_), n(size.n), ld(size.ld), h(size.planes()), ldv(h | 1), M(M_),
        Z(work), vectors(reals(Z + size.area())),
        condensed(size, Z + size.area() + size.rows() * ldv),
        p(Z + size.area() + size.rows() * ldv + condensed.count()) {}

  // Replaces M by the planes, and fills the row of angles.
  SKEWEXP_INLINE Survey<V> run(int sweeps, N* angles) {
    const Survey<V> survey = normalize();
    tridiagonalize();
    accumulate();
    team.diagonalize(condensed, sweeps, vectors, ldv, reals(p), reals(M));
    team.each(0, n, [&](Index j) {
      angles[j] = j < h ? N{} + survey.restore(condensed.polish(team, j, vectors, ldv)) : N{};
    });
    condensed.combine(team, plain<V>(vectors, ldv), Z, M, ld);
    return survey;
  }

 private:
  // The diagonal of a real skew matrix is zero.
  static constexpr Index above = is_complex<N> ? 0 : 1;
  const Team& team;
  const Size size;
  const Index n, ld, h, ldv;
  N *const M, *const Z;
  V* const vectors;
  const Condensed<N> condensed;
  N* const p;

  // Leaves the scaled skew part in the upper triangle, the only one that is read from here on.
  SKEWEXP_INLINE Survey<V> normalize() {
    V* const found = reals(p);
    team.each(0, n, [&](Index i) {
      Survey<V> row;
      for (Index j = i; j < n; ++j) M[i * ld + j] = row.meet(M[i * ld + j], M[j * ld + i]);
      found[i] = row.size;
      found[n + i] = row.asymmetry;
      found[2 * n + i] = row.poison;
    });
    Survey<V> survey;
    for (Index i = 0; i < n; ++i) survey.merge({found[i], found[n + i], found[2 * n + i]});
    const V shrink = 1 / survey.scale();
    team.each(0, n, [&](Index i) {
      for (Index j = i + above; j < n; ++j) {
        M[i * ld + j] = pick(survey.poison == 0, M[i * ld + j] * shrink, N{});
      }
    });
    return survey;
  }

  // Leaves reflection k in row k of M.
  SKEWEXP_INLINE void tridiagonalize() {
    N* const v = p + n;
    for (Index k = 0; k + 2 < n; ++k) {
      N* const row = M + k * ld;
      V tail{};
      for (Index j = k + 2; j < n; ++j) tail += abs_square(row[j]);
      const Reflection<N> reflection(row[k + 1], tail);
      team.each(k + 1, n, [&](Index j) {
        v[j] = (j == k + 1 ? row[j] - reflection.image : row[j]) * reflection.scale;
        if (j == k + 1) condensed.store(k, row[k], reflection.image);
      });
      team.skew_times(M, ld, k + 1, n, v, p);
      absorb_square_term(team, n - k - 1, v + k + 1, p + k + 1);
      team.each(k + 1, n, [&](Index i) {
        const N vi = conjugate(v[i]), pi = conjugate(p[i]);
        row[i] = v[i];
        for (Index j = i + above; j < n; ++j) {
          N entry = M[i * ld + j];
          add_product(entry, vi, p[j]);
          add_product(entry, -pi, v[j]);
          M[i * ld + j] = entry;
        }
      });
    }
    team.each(0, 1, [&](Index) {
      if (n > 1) condensed.store(n - 2, M[(n - 2) * (ld + 1)], M[(n - 2) * (ld + 1) + 1]);
      condensed.store(n - 1, M[(n - 1) * (ld + 1)], N{});
    });
  }

  // Z = the product of the reflections, last first, which keeps its leading rows trivial.
  SKEWEXP_INLINE void accumulate() {
    team.each(0, size.rows(), [&](Index i) {
      for (Index j = 0; j < n; ++j) Z[i * ld + j] = i == j ? condensed.start(i) : N{};
      for (Index j = 0; j < h; ++j) vectors[i * ldv + j] = constant<V>(j == i || j == i - h);
    });
    for (Index k = n - 3; k >= 0; --k) team.reflect_rows(Z, ld, k + 1, n, M + k * ld);
  }
};

}  // namespace SKEWEXP_TARGET
