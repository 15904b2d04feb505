// A thin step of any length, in an orthonormal frame that holds both the weight and the step.
#pragma once

#include "cpu/methods.h"
#include "cpu/thin.h"

namespace SKEWEXP_TARGET {

// y = M x, for a dense M.
template <class T> void dot_rows(const T* M, Index rows, Index columns, const T* x, T* y) {
  for (Index i = 0; i < rows; ++i) {
    Pack<T> sum{};
    each_pack<T>(0, columns, [&](Index j, auto span) {
      sum += span.load(M + i * columns + j) * span.load(x + j);
    });
    y[i] = total(sum);
  }
}

// y = M' x.
template <class T> void add_up_rows(const T* M, Index rows, Index columns, const T* x, T* y) {
  memset(y, 0, size_t(columns) * sizeof(T));
  for (Index i = 0; i < rows; ++i) {
    each_pack<T>(0, columns, [&](Index j, auto span) {
      span.store(y + j, span.load(y + j) + x[i] * span.load(M + i * columns + j));
    });
  }
}

// Scales a row to a length of 1, and returns the length that it had. Zeros stay.
template <class T> T normalize(T* row, Index n) {
  T largest = 0, squares;
  for (Index j = 0; j < n; ++j) largest = greater(largest, magnitude(row[j]));
  const T scale = power_of_two(largest);
  for (Index j = 0; j < n; ++j) row[j] *= 1 / scale;
  dot_rows(row, 1, n, row, &squares);
  const T factor = squares > 0 ? 1 / root(squares) : 0;
  for (Index j = 0; j < n; ++j) row[j] *= factor;
  return root(squares) * scale;
}

// Makes the last k of the 2k rows of F orthonormal to all before them, by Gram and Schmidt's method
// on panels. A row that shrinks by half is projected again, since its rounding has grown. If it
// shrinks once more it was only rounding, and is set to zero.
template <class T> void complete_frame(const Threaded<T>& team, T* F, Index k, Index n) {
  constexpr Index panel = 32;
  const Buffer<T> memory(panel * 2 * k + n);
  T *const C = memory.data(), *const inside = C + panel * 2 * k;
  const auto drop = [&](Index i) { memset(F + i * n, 0, size_t(n) * sizeof(T)); };
  const auto shrinks = [&](Index i, Index from) {
    dot_rows<T>(F + from * n, i - from, n, F + i * n, C);
    add_up_rows<T>(F + from * n, i - from, n, C, inside);
    for (Index j = 0; j < n; ++j) F[i * n + j] -= inside[j];
    const T length = normalize(F + i * n, n);
    return length > 0 && length < T(0.5);
  };
  for (Index first = k; first < 2 * k; first += panel) {
    const Index rows = lesser(panel, 2 * k - first);
    T* const P = F + first * n;
    for (Index i = 0; i < rows; ++i) normalize(P + i * n, n);
    for (const bool is_second : {false, true}) {
      team.product(C, first, plain<T>(P, n), transposed<T>(F, n), {rows, first, n}, Part::all);
      team.product(P, n, plain<T>(C, first), plain<T>(F, n), {rows, n, first}, Part::all,
                   Update::subtract);
      for (Index i = 0; i < rows; ++i) {
        if (normalize(P + i * n, n) < T(0.5) && is_second) drop(first + i);
      }
    }
    for (Index i = first + 1; i < first + rows; ++i) {
      if (shrinks(i, first) && shrinks(i, 0)) drop(i);
    }
  }
}

// change = exp(A) W - W, for the generator A of the step D.
template <class T>
void change_in_frame(const Threaded<T>& team, skewexp_plan plan, Columns<T> W, Columns<T> D,
                     Columns<T> change) {
  const Index n = W.rows, k = W.k, m = 2 * k;
  const Buffer<T> memory(m * n + 2 * m * m);
  T *const F = memory.data(), *const K = F + m * n, *const Q = K + m * m;
  for (Index j = 0; j < k; ++j) {
    for (Index i = 0; i < n; ++i) F[j * n + i] = W(i, j), F[(k + j) * n + i] = D(i, j);
  }
  complete_frame(team, F, k, n);
  // The exponential takes the skew part of K, which halves the rows below the first k.
  memset(K, 0, size_t(m * m) * sizeof(T));
  team.product(K, m, plain<T>(F, n), D.view(), {m, k, n}, Part::all);
  for (Index e = k * m; e < m * m; ++e) K[e] *= 2;
  plan.batch = 1, plan.n = int32_t(m), plan.method = m <= 4 ? SKEWEXP_CLOSED : SKEWEXP_LARGE;
  by_method(Call<T>{plan, team.pool, {SKEWEXP_EXP}, K, nullptr, nullptr, Q, 0, {false, nullptr}});
  for (Index j = 0; j < k; ++j) Q[j * m + j] -= 1;
  if (change.by_columns)
    team.product(change.data, change.ld, transposed<T>(Q, m), plain<T>(F, n), {k, n, m}, Part::all);
  else
    team.product(change.data, change.ld, transposed<T>(F, n), plain<T>(Q, m), {n, k, m}, Part::all);
}

}  // namespace SKEWEXP_TARGET
