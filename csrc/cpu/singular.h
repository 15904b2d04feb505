// The polar factor of small real matrices of any rank, and its gradient, with one in each lane.
//
// Golub and Kahan's reflections make X bidiagonal, and the Schur form's QR iteration finishes the
// singular value decomposition. The formulas are those of torch_skewexp/_ops/polar.py.
#pragma once

#include "cpu/small.h"
#include "cpu/target.h"

namespace SKEWEXP_TARGET {

// X, W and G have n rows of k numbers. The basis has k + 1: Vh, and then the singular values.
template <class V> class Singular {
  using S = Scalar<V>;
  const LeanLanes team = {};
  const Index n, k;

 public:
  V *const X, *const W, *const G, *const basis;

  Singular(Index n_, Index k_, V* memory)
      : n(n_), k(k_), X(memory), W(X + n * k), G(W + n * k), basis(G + n * k) {}
  static Index count(Index n, Index k) { return 3 * n * k + 4 * k * k + 5 * k; }

  // Finds W and the basis from X, which it overwrites.
  void decompose(int sweeps, bool proper) const {
    const Survey<V> survey = normalize();
    const Condensed<V> bidiagonal({2 * k, k}, third + k * k);
    V determinant = bidiagonalize(bidiagonal.d, bidiagonal.e);
    V *const right = first, *const left = second, *const signs = bidiagonal.phases;
    for (Index e = 0; e < k * k; ++e) left[e] = right[e] = V{};
    for (Index i = 0; i < k; ++i) left[i * k + i] = right[i * k + i] = constant<V>(1);
    team.diagonalize(bidiagonal, sweeps, right, k, bidiagonal.phases, third);

    V least = constant<V>(largest<V>), place{};
    for (Index i = 0; i < k; ++i) {
      values[i] = bidiagonal.polish(team, i, right, k);
      signs[i] = values[i] < 0 ? constant<V>(-1) : constant<V>(1);
      determinant *= signs[i];
      place = magnitude(values[i]) < least ? constant<V>(double(i)) : place;
      least = lesser(least, magnitude(values[i]));
    }
    for (Index i = 0; i < k; ++i) {
      const V sign = proper ? signs[i] * (place == S(i) ? determinant : constant<V>(1)) : signs[i];
      values[i] = survey.restore(sign * values[i]);
      for (Index j = 0; j < k; ++j) {
        left[i * k + j] = sign * left[i * k + j] + survey.poison;
        basis[i * k + j] = right[i * k + j];
      }
    }
    for (Index j = k - 3; j >= 0; --j) reflect_rows(basis, j, 0, k);
    team.product(W, k, transposed<V>(left, k), plain<V>(basis, k), {k, k, k}, Part::all);
    for (Index e = k * k; e < n * k; ++e) W[e] = V{};
    for (Index j = lesser(k - 1, n - 2); j >= 0; --j) reflect_columns(W, j, 0);
  }

  // Leaves in X the gradient for the cotangent G, from W and the basis.
  void vjp() const {
    V *const M = first, *const Z = second, *const T = third;
    const View<V> Vh = plain<V>(basis, k), Vh_transposed = transposed<V>(basis, k);
    V least{};
    for (Index i = 0; i < k; ++i) least = greater(least, 4 * epsilon<V> * magnitude(values[i]));
    const auto divided = [&](V entry, Index i, Index j) {
      const V mean = S(0.5) * values[i] + S(0.5) * values[j];
      return entry / (magnitude(mean) <= least ? constant<V>(INFINITY) : mean);
    };
    team.product(M, k, transposed<V>(W, k), plain<V>(G, k), {k, k, n}, Part::all);
    memcpy(Z, M, size_t(k * k) * sizeof(V));
    team.take_skew(Z, k, k);
    multiply(T, Vh, Z, k);
    team.product(Z, k, plain<V>(T, k), Vh_transposed, {k, k, k}, Part::upper);
    for (Index i = 0; i < k; ++i) {
      for (Index j = i; j < k; ++j) Z[i * k + j] = divided(Z[i * k + j], i, j);
    }
    team.mirror(Z, k, k, -1);
    multiply(T, plain<V>(Z, k), basis, k);
    team.product(Z, k, Vh_transposed, plain<V>(T, k), {k, k, k}, Part::upper);
    team.mirror(Z, k, k, -1);
    if (n == k) return multiply(X, plain<V>(W, k), Z, n);

    // The part of G outside the span of W is multiplied by the inverse of H.
    multiply(X, plain<V>(W, k), M, n);
    for (Index e = 0; e < n * k; ++e) G[e] -= X[e];
    for (Index i = 0; i < k; ++i) {
      const V inverse = divided(constant<V>(1), i, i);
      for (Index j = 0; j < k; ++j) T[i * k + j] = inverse * basis[i * k + j];
    }
    multiply(M, Vh_transposed, T, k);
    multiply(X, plain<V>(G, k), M, n);
    multiply(G, plain<V>(W, k), Z, n);
    for (Index e = 0; e < n * k; ++e) X[e] += G[e];
  }

 private:
  V *const values = basis + k * k, *const first = values + k;
  V *const second = first + k * k, *const third = second + k * k;

  SKEWEXP_INLINE void multiply(V* C, View<V> A, const V* B, Index rows) const {
    team.product(C, k, A, plain(B, k), {rows, k, k}, Part::all);
  }

  SKEWEXP_INLINE Survey<V> normalize() const {
    Survey<V> survey;
    for (Index e = 0; e < n * k; ++e) survey.meet(X[e], V{});
    const V shrink = 1 / survey.scale();
    for (Index e = 0; e < n * k; ++e) X[e] = survey.poison == 0 ? X[e] * shrink : V{};
    return survey;
  }

  // sums[c] = the product of the column v with column c of M, for c < columns. A sum goes in
  // pieces, since the roundings of many equal terms would add up beyond the contract.
  static void products(V* sums, const V* v, const V* M, Index stride, Index length, Index columns) {
    for (Index c = 0; c < columns; ++c) sums[c] = V{};
    const Index height = length <= 1024 ? 8 : 128;
    for (Index top = 0; top < length; top += height) {
      const Index end = lesser(length, top + height) * stride;
      for (Index c = 0; c < columns; ++c) {
        V piece{};
        for (Index i = top * stride; i < end; i += stride) piece += v[i] * M[i + c];
        sums[c] += piece;
      }
    }
  }

  // Replaces a row or a column by the vector of the reflection that clears its tail, and returns
  // what that leaves at its head.
  static SKEWEXP_INLINE V clear(V* line, Index stride, Index length, V& determinant) {
    V tail{};
    if (length > 1) products(&tail, line + stride, line + stride, stride, length - 1, 1);
    const Reflection<V> reflection(line[0], tail);
    line[0] -= reflection.image;
    for (Index i = 0; i < length; ++i) line[i * stride] *= reflection.scale;
    determinant = reflection.scale == 0 ? determinant : -determinant;
    return reflection.image;
  }

  // Applies the reflection in row j of X to the rows of M from `begin` to `end`.
  SKEWEXP_INLINE void reflect_rows(V* M, Index j, Index begin, Index end) const {
    for (; begin + 4 <= end; begin += 4) reflect<4>(M + begin * k, k, j + 1, k, X + j * k);
    for (; begin < end; ++begin) reflect<1>(M + begin * k, k, j + 1, k, X + j * k);
  }

  // Applies the reflection in column j of X to the columns of M from `begin` on.
  SKEWEXP_INLINE void reflect_columns(V* M, Index j, Index begin) const {
    V* const along = third;
    products(along + begin, X + j * k + j, M + j * k + begin, k, n - j, k - begin);
    for (Index i = j; i < n; ++i) {
      const V entry = X[i * k + j];
      for (Index c = begin; c < k; ++c) M[i * k + c] -= entry * along[c];
    }
  }

  // Leaves the reflections in X, and returns the determinant of them all.
  SKEWEXP_INLINE V bidiagonalize(V* diagonal, V* above) const {
    V determinant = constant<V>(1);
    for (Index j = 0; j < k; ++j) {
      V* const corner = X + j * k + j;
      diagonal[j] = clear(corner, k, n - j, determinant);
      if (j + 1 == k) break;
      reflect_columns(X, j, j + 1);
      above[j] = clear(corner + 1, 1, k - j - 1, determinant);
      if (j + 2 < k) reflect_rows(X, j, j + 1, n);
    }
    return determinant;
  }
};

// The forward pass reads call.A, and writes W to call.Y and the basis to call.factors. The backward
// pass reads W in call.A, the basis, and the cotangent in call.X, and writes the gradient to
// call.Y.
template <class T> void run_polar(const Call<T>& call, Request::Tall options) {
  using Work = Singular<Pack<T>>;
  const Index n = options.rows, k = call.plan.n;
  const Size size{k, k};
  const Index cost = group_cost<T>(k) + 8 * n * k * k;
  each_group(call, cost, Work::count(n, k), [&](Group<T> group, Pack<T>* memory) {
    const Work work(n, k, memory);
    if (call.step.is_map()) {
      gather_rows(group, call.A, size, n, work.W);
      gather_rows(group, call.X, size, n, work.G);
      gather_rows<T>(group, call.factors, size, k + 1, work.basis);
      work.vjp();
      return scatter_rows(group, work.X, size, n, call.Y);
    }
    gather_rows(group, call.A, size, n, work.X);
    work.decompose(call.plan.sweeps, options.proper);
    scatter_rows(group, work.W, size, n, call.Y);
    scatter_rows(group, work.basis, size, k + 1, call.factors);
  });
}

}  // namespace SKEWEXP_TARGET
