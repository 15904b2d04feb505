// The polar decomposition Q = P H of a matrix that is nearly orthogonal, and its derivative.
#pragma once

#include "core/team.h"

namespace SKEWEXP_TARGET {

// The sum of term(|entry|^2) over the leading `count` rows and columns.
template <class Team, class N, class Term>
SKEWEXP_INLINE Real<N> sum_over(const Team& team, const N* M, Index ld, Index count, Term term) {
  typename Team::template Run<Real<N>> sum{};
  for (Index i = 0; i < count; ++i) {
    team.along(count,
               [&](Index j, auto span) { sum += term(abs_square(span.load(M + i * ld + j))); });
  }
  return team.sum(sum);
}

template <class Team, class N>
SKEWEXP_INLINE Real<N> square_norm(const Team& team, const N* M, Index ld, Index count) {
  return sum_over(team, M, ld, count, [](auto square) { return square; });
}

// Newton and Schulz's iteration, on a matrix W that is stored in `rows` rows of `columns` numbers.
// It makes the columns orthonormal, or the rows if W is wide. The defect D is square, and its rows
// are `ld_defect` apart. W and the work matrix T have a stride of `ld`.
template <class Team, class N> struct NewtonSchulz {
  const Team& team;
  const Index rows, columns, ld, ld_defect;
  const Index k = lesser(rows, columns);

  // D = W'W - I, or W W' - I.
  SKEWEXP_INLINE void find_defect(const N* W, N* D) const {
    const Shape shape{k, k, greater(rows, columns)};
    if (rows < columns)
      team.product(D, ld_defect, plain(W, ld), transposed(W, ld), shape, Part::upper);
    else team.product(D, ld_defect, transposed(W, ld), plain(W, ld), shape, Part::upper);
    team.mirror(D, ld_defect, k, 1);
    for (Index i = 0; i < k; ++i) D[i * ld_defect + i] -= Scalar<N>(1);
  }

  // A whole step has a `share` of one half, and squares the defect.
  SKEWEXP_INLINE void step(N* W, const N* D, N* T, Real<N> share) const {
    const View<N> own = plain<N>(W, ld), defect = plain(D, ld_defect);
    const bool is_wide = rows < columns;
    team.product(T, ld, is_wide ? defect : own, is_wide ? own : defect, {rows, columns, k},
                 Part::all);
    // Dense rows are taken as k long ones, so that even a few columns fill the SIMD lanes.
    const Index runs = ld == columns ? k : rows, length = rows * columns / runs;
    team.each(0, runs, [&](Index i) {
      const Index first = i * (ld == columns ? length : ld);
      team.along(length, [&](Index j, auto span) {
        span.store(W + first + j, span.load(W + first + j) - share * span.load(T + first + j));
      });
    });
  }
};

template <class Team, class N> struct Polar {
  using V = Real<N>;
  using S = Scalar<N>;
  const Team& team;
  const Index n, ld;

  // Replaces Q by P, with Newton and Schulz's iteration. Returns |Q'Q - I| in the Frobenius norm,
  // or NaN if that is above 1/2 or any entry is above 1e-2. D and T are work matrices.
  SKEWEXP_INLINE V project(N* Q, N* D, N* T) const {
    const NewtonSchulz<Team, N> iteration{team, n, n, ld, ld};
    iteration.find_defect(Q, D);
    const V drift = root(sum_over(
        team, D, ld, n, [](auto square) { return square > S(0.999e-4) ? 1 + square : square; }));
    const V accepted = drift <= S(0.5) ? drift : constant<V>(NAN);
    for (V size = accepted; any(size > rounding());) {
      iteration.step(Q, D, T, size > rounding() ? constant<V>(0.5) : V{});
      size *= size;
      if (any(size > rounding())) iteration.find_defect(Q, D);
    }
    return accepted;
  }

  // P moves by P X, where (X H + H X) / 2 = skew(P' dQ). So the skew cotangent Y of X gives the
  // gradient P Z, where Z solves that equation for Y. This leaves it in T, and overwrites Q.
  SKEWEXP_INLINE void vjp(const N* P, N* Q, const N* Y, N* E, N* T) const {
    team.product(E, ld, transposed(P, ld), plain<N>(Q, ld), {n, n, n}, Part::all);
    subtract_identity(E);
    const V rate = lesser(constant<V>(0.5), root(square_norm(team, E, ld, n)));
    if (!any(rate > rounding())) return multiply(T, P, Y);
    N* const Z = Q;
    each_run([&](Index e, auto span) {
      span.store(T + e, span.load(E + e));
      span.store(Z + e, span.load(Y + e));
    });
    team.take_skew(T, ld, n);
    each_run([&](Index e, auto span) { span.store(E + e, span.load(E + e) - span.load(T + e)); });
    for (V error = rate; any(error > rounding()); error *= rate) {  // From here on, E is H - I.
      multiply(T, Z, E);
      team.take_skew(T, ld, n);
      each_run([&](Index e, auto span) {
        span.store(Z + e,
                   pick(error > rounding(), span.load(Y + e) - span.load(T + e), span.load(Z + e)));
      });
    }
    multiply(T, P, Z);
  }

  SKEWEXP_INLINE void subtract_identity(N* M) const {
    for (Index i = 0; i < n; ++i) M[i * ld + i] -= S(1);
  }

 private:
  // The defect that rounding alone leaves in an orthogonal matrix.
  SKEWEXP_INLINE S rounding() const { return 4 * S(n) * epsilon<S>; }

  SKEWEXP_INLINE void multiply(N* C, const N* A, const N* B) const {
    team.product(C, ld, plain(A, ld), plain(B, ld), {n, n, n}, Part::all);
  }

  // f(offset, span) for runs that cover a matrix.
  template <class F> SKEWEXP_INLINE void each_run(F f) const {
    team.each(0, n,
              [&](Index i) { team.along(n, [&](Index j, auto span) { f(i * ld + j, span); }); });
  }
};

}  // namespace SKEWEXP_TARGET
