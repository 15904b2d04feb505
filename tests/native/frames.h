// The CPU library's polar factors and completions, held against the equations that define them.
#pragma once

#include "harness.h"

// The largest entry of the skew part of A' B, or with `is_gram` of A' B - I.
template <class T> double off_by(const T* A, const T* B, size_t n, size_t k, bool is_gram) {
  double worst = 0;
  for (size_t e = 0; e < k * k; ++e) {
    const size_t i = e / k, j = e % k;
    double sum = is_gram && i == j ? -1 : 0;
    for (size_t r = 0; r < n * k; r += k) {
      sum += double(A[r + i]) * B[r + j] - (is_gram ? 0 : double(A[r + j]) * B[r + i]);
    }
    if (!(std::abs(sum) <= worst)) worst = std::isnan(sum) ? INFINITY : std::abs(sum);
  }
  return worst;
}

// Turning X turns W alike. So the gradient Y of any cotangent G has skew(X Y') = skew(W G').
template <class T> void polar_factors(skewexp_plan plan, size_t n) {
  set_type<T>(plan);
  const size_t k = plan.n, area = n * k, count = plan.batch * area, last = count - area;
  std::vector<T> X(count), G(count), W(count), Y(count), basis(plan.batch * (k + 1) * k);
  std::mt19937 random(plan.n);
  std::uniform_real_distribution<T> entry(-0.3f, 0.3f);
  for (size_t e = 0; e < count; ++e) X[e] = entry(random), G[e] = entry(random);
  for (size_t i = 0; i < k; ++i) X[last + i * k + i] += T(std::sqrt(n));
  for (size_t e = 0; e < area; ++e) X[e] = 1;
  X[area] = NAN;
  int status = skewexp_polar(&plan, n, n == k, X.data(), W.data(), basis.data());
  status |= skewexp_polar_adjoint(&plan, n, W.data(), basis.data(), G.data(), Y.data());
  status |= !std::isnan(W[2 * area - 1]) || !std::isnan(Y[2 * area - 1]);
  double error = 0;
  for (size_t at : {size_t(0), last}) {
    error += off_by(&W[at], &W[at], n, k, true) + off_by(&W[at], &X[at], n, k, false) / n;
  }
  const auto torque = [&](size_t i, size_t j) {
    double sum = 0;
    for (size_t c = last; c < last + k; ++c) {
      sum += double(X[c + i * k]) * Y[c + j * k] - double(W[c + i * k]) * G[c + j * k];
    }
    return sum;
  };
  for (size_t i = 0; i < n; ++i) error += std::abs(torque(i, 0) - torque(0, i)) / n;
  report(status == 0 && error <= 20 * epsilon<T> * std::sqrt(n), "polar", plan, status, error);
}

inline void completions(skewexp_plan plan, size_t k) {
  set_type<double>(plan);
  const size_t n = plan.n, area = n * n, count = plan.batch * area;
  const std::vector<double> X = random_skew<double>(plan, 1, plan.n);
  std::vector<double> Q(count), turned(count), A(count), Z(count), D(count), drift(plan.batch);
  std::vector<double> factors(plan.batch * factor_count<double>(plan.n));
  const skewexp_completion options{int64_t(k), 1e-13, 100};
  int status = skewexp_exp(&plan, SKEWEXP_EXP, X.data(), Q.data(), nullptr, 1);
  Q[0] = NAN;
  status |= skewexp_turn_completion(&plan, &options, Q.data(), turned.data());
  status |= skewexp_log(&plan, turned.data(), A.data(), drift.data()) | !std::isnan(turned[0]);

  // Where the lower block of A is zero, Newton's matrix is the lower block of L_A^-1.
  const auto is_lower = [&](size_t e) { return e % area / n >= k && e % n >= k; };
  status |= skewexp_solve_completion(&plan, &options, A.data(), X.data(), Z.data());
  for (size_t e = 0; e < count; ++e) Z[e] = is_lower(e) ? Z[e] : 0;
  status |= skewexp_exp(&plan, SKEWEXP_FACTOR, A.data(), nullptr, factors.data(), 0);
  status |= skewexp_map(&plan, nullptr, factors.data(), Z.data(), D.data(), 6) & ~SKEWEXP_ALARM;
  double error = 0;
  for (size_t e = area; e < count; ++e) {
    if (e % n < k) status |= turned[e] != Q[e];
    if (is_lower(e)) error += A[e] * A[e] + (D[e] - X[e]) * (D[e] - X[e]);
  }
  error = std::sqrt(error / plan.batch);
  report(status == 0 && error <= 1e-11, "completion", plan, status, error);
}
