// The exponential of one large matrix of moderate norm, by a polynomial of degree 2p + 1.
//
// With B = A A, exp(A) is close to I + C + A S, where C and S are polynomials of degree p in B.
// Each product on the way is symmetric or skew, and costs half. That makes (p + 1) / 2 whole
// products, and p + 2 for the gradient, where the Schur form costs as much as nine to twenty.
#pragma once

#include <initializer_list>

#include "core/trig.h"
#include "cpu/threaded.h"

namespace SKEWEXP_TARGET {

// The integral of the Chebyshev fit of degree 2p to exp on i[-radius, radius]. It is the
// derivative that is fitted, since that is the harder of the two to get right.
template <class T> struct Fit {
  static constexpr int max_p = 6;
  T even[max_p + 1] = {}, odd[max_p + 1] = {};  // These are the coefficients of B^k in C and in S.

  // Where the fit's error, 2 (radius / 2)^m / m! for m = 2p + 1, reaches 2 sqrt(n) eps. That is a
  // fifth of the contract in the worst direction, and on average about the Schur form's error.
  static double reach(int p, Index n) {
    return 2 * pow(sqrt(double(n)) * epsilon<T> * factorial(2 * p + 1), 1. / (2 * p + 1));
  }

  Fit(int p, double radius) {
    constexpr int terms = 2 * max_p + 12;
    double series[terms];
    for (int m = 0; m < terms; ++m) series[m] = 1 / factorial(m);
    // Each step trades x^m for the rest of its Chebyshev polynomial.
    for (int m = terms - 1; m > 2 * p; --m) {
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
  // Work matrix 0 holds the skew part of A.
  Polynomial(const Threaded<T>& team_, const LargeWork<T>& work_)
      : team(team_), work(work_), n(work.size.n), ld(work.size.ld), A(work.matrix(0)) {}

  static bool wrote(const T* state, Size size) { return state[size.factor_count()] > 0; }

  // Returns false, with A as it was, if the norm is out of reach. With `keeps` it fills `state`.
  bool exp(T* Q, bool keeps, T* state) const {
    // The highest degree to aim for. With a gradient to come, the Schur form is cheaper beyond p =
    // 4.
    const int goal = keeps ? 4 : Fit<T>::max_p;
    double power = 0, norm = sqrt(double(n) / 2);
    for (int p = 0; p <= Fit<T>::max_p; ++p) {
      if (p > 0) raise(p);
      const Term term{1, work.matrix(p), ld};
      const double next_power = p == 0 ? 1 : 2 * p, next_norm = size_of(&term, 1, 0);
      const double radius = pow(next_norm, 1 / next_power), reach = Fit<T>::reach(p, n);
      if (radius <= reach) return evaluate(p, T(radius), Q, keeps, state), true;
      if (p >= 2 && radius <= 1.3 * reach && is_within(p, reach)) {
        return evaluate(p, T(reach), Q, keeps, state), true;
      }
      // The logarithm of the norm is convex in the power, so its latest slope shows early when the
      // goal is out of reach. From p = 3 on, too much is spent to turn back for one more degree.
      const int last = p < 3 ? goal : Fit<T>::max_p;
      const double at_last =
          next_norm * pow(next_norm / norm, (2 * last - next_power) / (next_power - power));
      if (!(at_last <= pow(Fit<T>::reach(last, n), 2 * last))) break;
      power = next_power;
      norm = next_norm;
    }
    return false;
  }

  // Y = the gradient in A of <G, exp(A)>, which is the skew part of K S + Z_1 A, for K = skew(G).
  //
  // With g_k the gradient in B^k, which is symmetric, the one in B is the sum of all B^i g_k B^j
  // with i + j = k - 1. Horner's rule reaches it with one product for each k, as
  // Z_k = mix_k(k g_k + Z_k+1 B), where mix_k(M) = (k M + M') / (k + 1). Here Z holds -2 times
  // that.
  void adjoint(const T* state, const T* G, T* Y) const {
    const T* const tag = state + work.size.factor_count();
    const int p = int(tag[0]) - 1;
    const Fit<T> fit(p, tag[1]);
    if (p == 0) return void(team.skew_part(G, n, n, Y, n));
    T *const K = work.matrix(1), *const B = work.matrix(2), *const H = work.matrix(3);
    T* const Z[] = {work.matrix(4), work.matrix(5)};
    team.skew_part(G, n, n, K, ld);
    // The matrix B holds S at first.
    unpack(state, true, B);
    multiply(Y, n, K, B);
    multiply(H, ld, K, A);
    team.mix_with_transpose(H, ld, n, T(0.5));
    if (p > 1) unpack(state, false, B);
    for (int k = p; k > 0; --k) {
      const T even = T(2 * k) * fit.even[k];
      const Term terms[] = {{-even, G, n}, {even, K, ld}, {T(2 * k) * fit.odd[k], H, ld}};
      blend(Z[k % 2], ld, terms, 3);
      if (k == p) continue;
      multiply(Z[k % 2], ld, Z[1 - k % 2], B, Part::all, Update::add);
      team.mix_with_transpose(Z[k % 2], ld, n, 1 / T(k + 1));
    }
    multiply(Y, n, Z[1], A, Part::all, Update::add);
    team.take_skew(Y, n, n);
  }

 private:
  struct Term {
    T weight;
    const T* matrix;
    Index ld;
  };
  const Threaded<T>& team;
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

  template <class Span>
  static SKEWEXP_INLINE Pack<T> sum_at(const Term* terms, int count, Index i, Index j, Span span) {
    Pack<T> sum{};
    for (int t = 0; t < count; ++t) {
      sum += terms[t].weight * span.load(terms[t].matrix + i * terms[t].ld + j);
    }
    return sum;
  }

  // to = the sum of the terms, plus `diagonal` times I.
  void blend(T* to, Index ld_to, const Term* terms, int count, T diagonal = 0) const {
    team.each(0, n, [&](Index i) {
      team.along(n, [&](Index j, auto span) {
        span.store(to + i * ld_to + j, sum_at(terms, count, i, j, span));
      });
      if (diagonal != 0) to[i * ld_to + i] += diagonal;
    });
  }

  // The Frobenius norm of that sum, over sqrt(2). For a polynomial in A this bounds its value at
  // each angle, since every angle belongs to two dimensions.
  double size_of(const Term* terms, int count, T diagonal) const {
    T* const rows = work.vectors();
    team.each(0, n, [&](Index i) {
      Pack<T> squares{};
      team.along(n, [&](Index j, auto span) {
        const Pack<T> sum = sum_at(terms, count, i, j, span);
        squares += sum * sum;
      });
      const T own = sum_at(terms, count, i, i, PartPack{1})[0];
      rows[i] = total(squares) + diagonal * (2 * own + diagonal);
    });
    double sum = 0;
    for (Index i = 0; i < n; ++i) sum += rows[i];
    return sqrt(sum / 2);
  }

  // Whether the 2-norm is surely at most `radius`, by a sharper test than that of B^p. Chebyshev's
  // polynomial U_2p(angle / edge) is near 1 up to the edge, and steep beyond it. The edge is placed
  // so that one angle at the radius outweighs all that could lie below the edge.
  bool is_within(int p, double radius) const {
    const int m = 2 * p + 1;
    double t = 1;
    for (int i = 0; i < 6; ++i) t = asinh(sqrt(0.6 * double(n)) * sinh(t)) / m;
    const double edge = radius / cosh(t);
    Term terms[Fit<T>::max_p];
    double weight = 1;
    for (int k = 1; k <= p; ++k) {
      weight *= 4. * (p + k) * (p - k + 1) / (2 * k * (2 * k - 1) * edge * edge);
      terms[k - 1] = {T(weight), work.matrix(k), ld};
    }
    return size_of(terms, p, 1) <= sinh(m * t) / sinh(t);
  }

  void evaluate(int p, T radius, T* Q, bool keeps, T* state) const {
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
    if (!keeps) return;
    memset(state + (n + 1) * n, 0, size_t((work.size.rows() + 1 - n) * n) * sizeof(T));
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
