// The logarithm near a given skew matrix, where the rotation's own planes will do.
#pragma once

#include "core/planes.h"
#include "core/polar.h"
#include "core/whole_turns.h"

namespace SKEWEXP_TARGET {

// Whether the 2-norm of M is below `bound`. G is a work matrix.
template <class Team, class N>
SKEWEXP_INLINE Mask<Real<N>> norm_is_below(const Team& team, Size size, const N* M, Real<N> bound,
                                           N* G) {
  const Index n = size.n, ld = size.ld;
  const Real<N> limit = bound * bound, frobenius = square_norm(team, M, ld, n);
  if (!any(frobenius >= limit)) return frobenius < limit;
  // The norm is below the bound if M'M - limit I is negative definite, which elimination tells.
  team.product(G, ld, transposed(M, ld), plain(M, ld), {n, n, n}, Part::upper);
  Mask<Real<N>> is_below = frobenius >= 0;
  for (Index k = 0; k < n; ++k) {
    const Real<N> pivot = real(G[k * ld + k]) - limit;
    is_below = is_below & (pivot < 0);
    for (Index i = k + 1; i < n; ++i) {
      const N ratio = conjugate(G[k * ld + i]) * (1 / pivot);
      N* const row = G + i * ld + i;
      team.along(n - i, [&](Index j, auto span) {
        span.store(row + j, span.load(row + j) - ratio * span.load(G + k * ld + i + j));
      });
    }
  }
  return is_below;
}

// All matrices have the stride of `size`. F and G are work matrices, and W holds planes as the
// factors do.
template <class Team, class N> struct Nearby {
  using V = Real<N>;
  const Team& team;
  const Size size;
  N *const F, *const G;

  // Fills `angles` with the angle of `near` in each plane.
  SKEWEXP_INLINE void project(const N* W, const N* near, V* angles) const {
    const Index n = size.n, h = size.planes(), ld = size.ld;
    team.product(F, ld, plain(W + (size.rows() - h) * ld, ld), plain(near, ld), {h, n, n},
                 Part::all);
    for (Index i = 0; i < h; ++i) {
      N dot{};
      for (Index j = 0; j < n; ++j) dot += F[i * ld + j] * conjugate(W[i * ld + j]);
      angles[i] = is_complex<N> ? imaginary(dot) : real(dot);
    }
  }

  // A = the skew matrix that has these planes and angles.
  SKEWEXP_INLINE void generator(const N* W, const V* angles, N* A) const {
    const auto value = [&](Index i) { return Complex<V>{V{}, angles[i]}; };
    synthesize(team, size, plain(W, size.ld), value, F, A, size.ld, Part::upper);
    team.mirror(A, size.ld, size.n, -1);
  }

  // Leaves A - B in F.
  SKEWEXP_INLINE void subtract(const N* A, const N* B) const {
    for (Index i = 0; i < size.n; ++i) {
      for (Index e = i * size.ld; e < i * size.ld + size.n; ++e) F[e] = A[e] - B[e];
    }
  }

  // Whether A is within pi of `near`, to rounding.
  SKEWEXP_INLINE Mask<V> is_near(const N* A, const N* near) const {
    subtract(A, near);
    return norm_is_below(team, size, F, constant<V>(M_PI * (1 + 1e-5)), G);
  }

  // A = the logarithm in the planes W that is nearest to `near`. Returns where that is not to be
  // trusted: where it is further than pi, or two angles are tied to within `noise` each.
  SKEWEXP_INLINE Mask<V> run(const N* W, const N* principal, const N* near, V noise, V* angles,
                             N* A) const {
    const Index h = size.planes();
    project(W, near, angles);
    V widest{};
    for (Index i = 0; i < h; ++i) widest = greater(widest, magnitude(angles[i]));
    const V rounding = angle_rounding(size.n, widest + Scalar<V>(M_PI));
    for (Index i = 0; i < h; ++i) {
      angles[i] = real(principal[i]) + turns_towards(real(principal[i]), angles[i], rounding);
    }
    generator(W, angles, A);
    Mask<V> is_unsure = !is_near(A, near);
    for (Index i = 0; i < h; ++i) {
      for (Index j = 0; j < i; ++j) {
        is_unsure = is_unsure | is_tied(angles[i] - angles[j], rounding + 2 * noise);
        if constexpr (!is_complex<N>)
          is_unsure = is_unsure | is_tied(angles[i] + angles[j], rounding + 2 * noise);
      }
    }
    return is_unsure;
  }
};

}  // namespace SKEWEXP_TARGET
