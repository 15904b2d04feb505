// Newton's method for the canonical Stiefel logarithm, as in torch_skewexp/_ops/stiefel_newton.py.
//
// It turns the last p columns of a rotation, until the lower p x p block of its logarithm vanishes.
#pragma once

#include "core/planes.h"
#include "core/polar.h"
#include "core/schur.h"

namespace SKEWEXP_TARGET {

template <class Team, class V> class Completion {
  using S = Scalar<V>;
  const Team& team;
  const Size size;
  const Workspace<V>& work;
  const Index k, p = size.n - k, ld = size.ld;
  V *const z, *const residual = z + p * ld, *const direction = residual + p * ld;
  V* const lower = direction + p * ld;

 public:
  // `blocks` has room for 4 p rows.
  SKEWEXP_INLINE Completion(const Team& team_, Size size_, const Workspace<V>& work_, Index k_,
                            V* blocks)
      : team(team_), size(size_), work(work_), k(k_), z(blocks) {}

  // Takes the lower block of the logarithm X, and `sign` times that of B as the right-hand side.
  // Returns the norm of the latter.
  V pose(const V* X, const V* B, S sign) const {
    assign(lower, X + k * ld + k);
    assign(residual, B + k * ld + k, sign);
    return root(dot(residual, residual));
  }

  // Steihaug's conjugate gradients. The work space holds the planes of X. A problem that is not
  // open gets a step of zero.
  void solve(Mask<V> is_open, V tolerance, S radius) const {
    constexpr int most_steps = 200;
    const Planes<V> planes(team, size, work.W, ld, work.angles, work.table);
    assign(z, residual, 0);
    assign(direction, residual);
    V squares = dot(residual, residual);
    is_open = is_open & (squares > 0);
    for (int step = 0; step < most_steps && any(is_open); ++step) {
      const V* const image = newtons_matrix(planes, direction);
      const V along = dot(z, direction), own = dot(direction, direction);
      const V to_edge = (root(along * along + own * (radius * radius - dot(z, z))) - along) / own;
      const V whole = squares / greater(dot(direction, image), S(1e-30) * squares);
      const V length = is_open ? lesser(whole, to_edge) : V{}, before = squares;
      add(z, length, direction);
      add(residual, -length, image);
      squares = dot(residual, residual);
      is_open = is_open & (whole < to_edge) & (squares > tolerance * tolerance);
      const V share = is_open ? squares / before : V{};
      each_run(p, [&](Index e, auto span) {
        span.store(direction + e, share * span.load(direction + e) + span.load(residual + e));
      });
    }
  }

  // Multiplies the last columns of P by the exponential of the step, from Taylor's series. Returns
  // where that has lost digits to cancellation.
  Mask<V> turn(V* P) const {
    V *const term = direction, *const sum = residual;
    assign(term, z);
    assign(sum, z);
    V squares = dot(term, term), most = squares;
    for (int j = 2; j < 64 && any(squares > epsilon<S> * epsilon<S>); ++j) {
      multiply(work.T, term, z, p);
      assign(term, work.T, 1 / S(j));
      add(sum, constant<V>(1), term);
      most = greater(most, squares = dot(term, term));
    }
    multiply(work.T, P + k, sum, size.n);
    each_run(size.n, [&](Index e, auto span) {
      span.store(P + k + e, span.load(P + k + e) + span.load(work.T + e));
    });
    return most > S(100 * p);
  }

  // Replaces the lower block of M by the step.
  void copy_step(V* M) const { assign(M + k * ld + k, z); }

 private:
  // The lower block of L_X^-1(D) - skew(X D), where D is zero but for its lower block d.
  const V* newtons_matrix(const Planes<V>& planes, const V* d) const {
    const Index n = size.n, rows = size.rows();
    const V* const W = work.W + k;
    V *const M = work.M, *const T = work.T;
    multiply(T, W, d, rows);
    team.product(M, ld, plain<V>(T, ld), transposed(W, ld), {rows, rows, p}, Part::upper);
    team.mirror(M, ld, rows, -1);
    mix_blocks(team, size, planes, {SKEWEXP_RIGHT_BACK | SKEWEXP_INVERSE}, M);
    team.product(T, ld, plain<V>(M, ld), plain(W, ld), {n, p, n}, Part::all);
    team.product(M, ld, transposed(W, ld), plain<V>(T, ld), {p, p, n}, Part::all);
    multiply(T, lower, d, p);
    add(M, constant<V>(-1), T);
    team.take_skew(M, ld, p);
    return M;
  }

  SKEWEXP_INLINE void multiply(V* C, const V* A, const V* B, Index rows) const {
    team.product(C, ld, plain(A, ld), plain(B, ld), {rows, p, p}, Part::all);
  }

  // f(offset, span) for runs that cover so many rows of p columns.
  template <class F> SKEWEXP_INLINE void each_run(Index rows, F f) const {
    for (Index i = 0; i < rows; ++i)
      team.along(p, [&](Index j, auto span) { f(i * ld + j, span); });
  }

  V dot(const V* A, const V* B) const {
    typename Team::template Run<V> sum{};
    each_run(p, [&](Index e, auto span) { sum += span.load(A + e) * span.load(B + e); });
    return team.sum(sum);
  }

  void assign(V* Y, const V* A, S factor = 1) const {
    each_run(p, [&](Index e, auto span) { span.store(Y + e, factor * span.load(A + e)); });
  }

  void add(V* Y, V factor, const V* A) const {
    each_run(p, [&](Index e, auto span) {
      span.store(Y + e, span.load(Y + e) + factor * span.load(A + e));
    });
  }
};

}  // namespace SKEWEXP_TARGET
