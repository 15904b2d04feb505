// The exponential of one large matrix of small norm, by a polynomial of degree 2p + 1.
//
// With B = A A, exp(A) is close to I + C + A S, where C and S are polynomials of degree p in B.
// Each product on the way is symmetric or skew, and costs half. For p = 3 that makes two whole
// products, and five for the gradient, where the Schur form costs as much as nine to twenty.
#pragma once

#include <initializer_list>

#include "core/trig.h"
#include "cpu/wide.h"

namespace SKEWEXP_TARGET {

// The integral of the Chebyshev fit of degree 2p to exp on i[-radius, radius]. It is the
// derivative that is fitted, since that is the harder of the two to get right.
template <class T> struct Fit {
  static constexpr int max_p = 5;
  T even[max_p + 1] = {}, odd[max_p + 1] = {};  // of B^k in C and in S

  // Where the fit's error, 2 (radius / 2)^m / m! for m = 2p + 1, reaches 4 eps.
  static double reach(int p) {
    return 2 * pow(2 * epsilon<T> * factorial(2 * p + 1), 1. / (2 * p + 1));
  }

  Fit(int p, double radius) {
    constexpr int terms = 2 * max_p + 12;
    double series[terms];
    for (int m = 0; m < terms; ++m) series[m] = 1 / factorial(m);
    for (int m = terms - 1; m > 2 * p; --m) {  // trade x^m for the rest of its Chebyshev polynomial
      double term = series[m];
      for (int j = 0, k = m; k >= 2; ++j, k -= 2) {
        term *= radius * radius * k * (k - 1) / (4. * (j + 1) * (m - j - 1));
        series[k - 2] -= term;
      }
    }
    for (int k = 0; k <= p; ++k) odd[k] = T(series[2 * k] / (2 * k + 1));
    for (int k = 1; k <= p; ++k) even[k] = T(series[2 * k - 1] / (2 * k));
  }
};

// The state for the gradient has the rows of the factors and one more, which starts with p + 1 and
// the radius. The first n + 1 rows hold the upper triangles of B and of S.
template <class T> class Polynomial {
 public:
  static constexpr int max_p_with_gradient = 3;

  // Work matrix 0 holds the skew part of A.
  Polynomial(const Wide<T>& team_, const LargeWork<T>& work_)
      : team(team_), work(work_), n(work.size.n), ld(work.size.ld), A(work.matrix(0)) {}

  static bool wrote(const T* state, Size size) { return state[size.factor_count()] > 0; }

  // Returns false, with A as it was, if the norm is out of reach. `state` may be null.
  bool exp(T* Q, T* state) const {
    const int limit = state ? max_p_with_gradient : Fit<T>::max_p;
    // The 2-norm of A is at most |B^p|_F^(1/2p). The logarithm of that Frobenius norm is convex in
    // the power, so its latest slope shows early when the limit will not be enough.
    double power = 0, norm = sqrt(double(n));
    for (int p = 0;; ++p) {
      if (p > 0) raise(p);
      const double next_power = p == 0 ? 1 : 2 * p, next_norm = frobenius(work.matrix(p));
      const T radius = T(pow(next_norm, 1 / next_power));
      if (radius <= Fit<T>::reach(p)) return evaluate(p, radius, Q, state), true;
      const double at_limit =
          next_norm * pow(next_norm / norm, (2 * limit - next_power) / (next_power - power));
      if (p == limit || !(at_limit <= pow(Fit<T>::reach(limit), 2 * limit))) return false;
      power = next_power;
      norm = next_norm;
    }
  }

  // Y = the gradient in A of <G, exp(A)>, by the chain rule through `exp`.
  void adjoint(const T* state, const T* G, T* Y) const {
    const T* const tag = state + work.size.factor_count();
    const int p = int(tag[0]) - 1;
    const Fit<T> fit(p, tag[1]);
    if (p == 0) return void(team.skew_part(G, n, n, Y, n));
    T *const B = work.matrix(1), *const M = work.matrix(2), *const H = work.matrix(3);
    T *const G_skew = B, *const carried = work.matrix(4);
    team.skew_part(G, n, n, G_skew, ld);
    unpack(state, true, M);
    multiply(Y, n, G_skew, M);
    multiply(H, ld, G_skew, A);
    unpack(state, false, B);
    // The symmetric part of this is -2 times the gradient in B^k.
    const auto gradient = [&](int k, T* to, int more) {
      const Term terms[] = {{-2 * fit.even[k], G, n}, {2 * fit.odd[k], H, ld}, {1, carried, ld}};
      blend(to, ld, terms, 2 + more);
    };
    if (p == 3) {
      gradient(3, M, 0);
      team.take_symmetric(M, ld, n);
      multiply(carried, ld, M, B);
    }
    if (p >= 2) {
      gradient(2, M, p == 3);
      team.take_symmetric(M, ld, n);
      const Term terms[] = {{2, M, ld}, {1, carried, ld}};
      blend(M, ld, terms, 1 + (p == 3));
    }
    gradient(1, H, 0);
    if (p >= 2) multiply(H, ld, M, B, Part::all, Update::add);
    team.take_symmetric(H, ld, n);
    multiply(Y, n, H, A, Part::all, Update::add);
    team.take_skew(Y, n, n);
  }

 private:
  struct Term {
    T weight;
    const T* matrix;
    Index ld;
  };
  const Wide<T>& team;
  const LargeWork<T>& work;
  const Index n, ld;
  const T* const A;

  void multiply(T* C, Index ldc, const T* left, const T* right, Part part = Part::all,
                Update update = Update::assign) const {
    team.product(C, ldc, plain(left, ld), plain(right, ld), {n, n, n}, part, update);
  }

  // Work matrix p = B^p.
  void raise(int p) const {
    multiply(work.matrix(p), ld, work.matrix(p - 1), work.matrix(p == 1 ? 0 : 1), Part::upper);
    team.mirror(work.matrix(p), ld, n, 1);
  }

  double frobenius(const T* M) const {
    T* const rows = work.vectors();
    team.each(0, n, [&](Index i) {
      Pack<T> sum{};
      team.along(n, [&](Index j, auto span) {
        sum += span.load(M + i * ld + j) * span.load(M + i * ld + j);
      });
      rows[i] = total(sum);
    });
    double sum = 0;
    for (Index i = 0; i < n; ++i) sum += rows[i];
    return sqrt(sum);
  }

  // to = the sum of the terms, plus `diagonal` times I.
  void blend(T* to, Index ld_to, const Term* terms, int count, T diagonal = 0) const {
    team.each(0, n, [&](Index i) {
      team.along(n, [&](Index j, auto span) {
        Pack<T> sum{};
        for (int t = 0; t < count; ++t)
          sum += terms[t].weight * span.load(terms[t].matrix + i * terms[t].ld + j);
        span.store(to + i * ld_to + j, sum);
      });
      if (diagonal != 0) to[i * ld_to + i] += diagonal;
    });
  }

  void evaluate(int p, T radius, T* Q, T* state) const {
    const Fit<T> fit(p, radius);
    T* const S = work.matrix(p + 1);
    Term terms[Fit<T>::max_p + 1] = {{1, A, ld}};
    if (p > 0) {
      for (int k = 1; k <= p; ++k) terms[k] = {fit.odd[k], work.matrix(k), ld};
      blend(S, ld, terms + 1, p, fit.odd[0]);
      multiply(Q, n, A, S, Part::upper);
      team.mirror(Q, n, n, -1);
      terms[0] = {1, Q, n};
      for (int k = 1; k <= p; ++k) terms[k].weight = fit.even[k];
    }
    blend(Q, n, terms, p + 1, 1);
    if (!state) return;
    memset(state + (n + 1) * n, 0, size_t((work.size.even() + 1 - n) * n) * sizeof(T));
    team.each(0, n, [&](Index i) {
      for (const bool second : {false, true}) {
        const T* const row = (p == 0 ? A : second ? S : work.matrix(1)) + i * ld + i;
        memcpy(state + place(second, i), row, size_t(n - i) * sizeof(T));
      }
    });
    state[work.size.factor_count()] = T(p + 1);
    state[work.size.factor_count() + 1] = radius;
  }

  // Where row i of a triangle starts. Those of the second fill the gaps that the first leaves.
  Index place(bool second, Index i) const { return second ? (n - i) * n : i * n + i; }

  void unpack(const T* state, bool second, T* M) const {
    team.each(0, n, [&](Index i) {
      memcpy(M + i * ld + i, state + place(second, i), size_t(n - i) * sizeof(T));
    });
    team.mirror(M, ld, n, 1);
  }
};

}  // namespace SKEWEXP_TARGET
