// What thin layers and an optimizer's thin steps share: n x k matrices, and the Gram form.
//
// Note [The Gram form as a series]
// Let K = [[O, -B'], [B, 0]] for a skew k x k matrix O, and S = B'B. The leading block of K^j is
// U_j, where U_0 = I, U_1 = O and U_j = O U_j-1 - S U_j-2. The block below it is B U_j-1. So the
// first k columns of exp(K) are [I + E; B F], for
//
//   E = U_1 / 1! + U_2 / 2! + ...        F = U_0 / 1! + U_1 / 2! + ...
//
// and all of that takes k x k products alone. At least half of the eigenvector of K's largest angle
// lies in the first k rows. So for an even j, 2 |U_j| bounds that angle to the power j, and the
// series knows when to stop. Its terms cancel more as the angle grows, so it serves only up to
// about 4. That is beyond pi, where a thin layer turns singular.
#pragma once

#include <initializer_list>

#include "core/trig.h"
#include "cpu/threaded.h"

namespace SKEWEXP_TARGET {

// f(j, span) for the runs that cover `count` numbers, on as many threads as are worth waking.
template <class T, class F> void each_run(Pool pool, Index count, F f) {
  const Index packs = divide_up(count, lanes<T>), parts = pool.worth(4 * packs).threads;
  pool.split(parts, [&](Index part) {
    const Index end = packs * (part + 1) / parts * lanes<T>;
    each_pack<T>(packs * part / parts * lanes<T>, lesser(end, count), f);
  });
}

template <class T> void copy_numbers(Pool pool, const T* from, Index count, T* to) {
  each_run<T>(pool, count, [&](Index j, auto span) { span.store(to + j, span.load(from + j)); });
}

template <class T> View<T> flipped(View<T> M) { return {M.data, M.column, M.row}; }

// A matrix of k columns, which is stored by rows or, as a wide weight is, by columns.
template <class T> struct Columns {
  T* data;
  Index rows, k, ld;
  bool by_columns;

  static Columns dense(const T* data, Index rows, Index k, bool by_columns) {
    // A single column is the same either way, and as one long row it fills the SIMD lanes.
    const bool as_rows = by_columns || k == 1;
    return {const_cast<T*>(data), rows, k, as_rows ? rows : k, as_rows};
  }
  Columns like(const T* other) const { return {const_cast<T*>(other), rows, k, ld, by_columns}; }
  View<T> view() const { return by_columns ? View<T>{data, 1, ld} : View<T>{data, ld, 1}; }
  T& operator()(Index i, Index j) const { return *const_cast<T*>(view().at(i, j)); }
  Columns below() const { return {&(*this)(k, 0), rows - k, k, ld, by_columns}; }
};

// C = A'B, which is k x k.
template <class T>
void inner_products(const Threaded<T>& team, T* C, Index ld, Columns<T> A, Columns<T> B,
                    Part part = Part::all) {
  team.product(C, ld, flipped(A.view()), B.view(), {A.k, A.k, A.rows}, part);
}

// Z = A C, for a k x k matrix C.
template <class T>
void combine(const Threaded<T>& team, Columns<T> Z, Columns<T> A, View<T> C, Update update) {
  if (Z.by_columns) {
    team.product(Z.data, Z.ld, flipped(C), flipped(A.view()), {Z.k, Z.rows, Z.k}, Part::all,
                 update);
  } else {
    team.product(Z.data, Z.ld, A.view(), C, {Z.rows, Z.k, Z.k}, Part::all, update);
  }
}

// See Note [The Gram form as a series]. Its k x k matrices are dense, apart from S and O.
template <class T> class GramSeries {
  static constexpr int most_terms = single<T> ? 22 : 32;
  const Threaded<T>& team;
  const Index k, area;
  const double tolerance;  // This is a tenth of what the contract allows.
  const Buffer<T> memory;
  int last = 0;  // The last term is U_last.

  T* U(int j) const { return memory.data() + (4 + j) * area; }

 public:
  // The caller fills S and O, which lie side by side, with rows of this stride.
  const Index ld = 2 * k;
  T *const S = memory.data(), *const O = S + k;
  T *const E = S + 2 * area, *const F = E + area;

  GramSeries(const Threaded<T>& team_, Index n, Index k_)
      : team(team_), k(k_), area(k * k), tolerance(epsilon<T> * sqrt(double(n))),
        memory((5 + most_terms) * area) {}

  // Fills E and F, and changes the sign of S. Returns false if the angle is out of reach, or NaN.
  bool sum() {
    memset(U(0), 0, size_t(area) * sizeof(T));
    for (Index i = 0; i < k; ++i) {
      U(0)[i * k + i] = 1;
      each_pack<T>(0, k, [&](Index j, auto span) {
        span.store(S + i * ld + j, -span.load(S + i * ld + j));
        span.store(U(1) + i * k + j, span.load(O + i * ld + j));
      });
    }
    // Each term is symmetric or skew. From this size on, computing only a triangle is quicker.
    const Part part = k >= 3 * lanes<T> ? Part::upper : Part::all;
    for (last = 2; last <= most_terms; ++last) {
      team.product(U(last), k, plain<T>(S, ld), plain<T>(U(last - 2), k), {k, k, 2 * k}, part);
      if (part == Part::upper) team.mirror(U(last), k, k, last % 2 ? -1 : 1);
      if (last % 2 == 1) continue;
      const double size = size_of(U(last));
      if (2 * size <= tolerance * factorial(last)) return add_up(), true;
      // No angle up to 4.2 makes a term this large, so the series would not end in time.
      if (!(size <= sqrt(double(k)) * pow(4.2, last))) break;
    }
    return false;
  }

  // After `sum`: from the cotangents of E and F to those of O and S, which take their places.
  void adjoint(T* dE, T* dF) const {
    // The cotangents of the later terms are tiny, and must not underflow at any scale of these.
    T scale = 0;
    for (Index e = 0; e < area; ++e) {
      scale = greater(scale, greater(magnitude(dE[e]), magnitude(dF[e])));
    }
    scale = power_of_two(scale);
    each_run<T>(team.pool, area, [&](Index e, auto span) {
      for (T* const M : {dE, dF}) span.store(M + e, span.load(M + e) * (1 / scale));
    });
    // With signs that alternate, the cotangents V_j of the U_j follow the same recurrence
    // backwards.
    const Buffer<T> cotangents((last + 1) * area);
    const auto V = [&](int j) { return cotangents.data() + (last + 1 - j) * area; };
    memset(V(last + 1), 0, size_t(area) * sizeof(T));
    for (int j = last; j >= 1; --j) {
      const T of_E = T((j % 2 ? -1 : 1) / factorial(j)), of_F = of_E / T(j + 1);
      each_run<T>(team.pool, area, [&](Index e, auto span) {
        span.store(V(j) + e, of_E * span.load(dE + e) + of_F * span.load(dF + e));
      });
      if (j == last) continue;
      team.product(V(j), k, plain<T>(S, ld), plain<T>(V(j + 2), k), {k, k, 2 * k}, Part::all,
                   Update::add);
    }
    // U_j' is U_j with the same alternating sign, so this sums V_j+2 U_j and V_j+1 U_j at once.
    const Buffer<T> both(2 * area);
    for (int j = 0; j < last; ++j) {
      team.product(both.data(), k, plain<T>(V(j + 2), k), plain<T>(U(j), k), {2 * k, k, k},
                   Part::all, j == 0 ? Update::assign : Update::add);
    }
    each_run<T>(team.pool, area, [&](Index e, auto span) {
      span.store(dF + e, -scale * span.load(both.data() + e));
      span.store(dE + e, -scale * span.load(both.data() + area + e));
    });
  }

 private:
  double size_of(const T* M) const {
    Pack<T> squares{};
    each_pack<T>(0, area, [&](Index e, auto span) { squares += abs_square(span.load(M + e)); });
    return sqrt(double(total(squares)));
  }

  // The small terms go first.
  void add_up() const {
    T weights[most_terms + 2];
    for (int j = 0; j <= last + 1; ++j) weights[j] = T(1 / factorial(j));
    each_run<T>(team.pool, area, [&](Index e, auto span) {
      Pack<T> in_E{}, in_F{};
      for (int j = last; j >= 1; --j) {
        const Pack<T> term = span.load(U(j) + e);
        in_E += weights[j] * term;
        in_F += weights[j + 1] * term;
      }
      span.store(E + e, in_E);
      span.store(F + e, in_F + span.load(U(0) + e));
    });
  }
};

}  // namespace SKEWEXP_TARGET
