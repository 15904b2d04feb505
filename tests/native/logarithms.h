// The CPU library's logarithms, held against its exponential, which exercise.cpp checks.
#pragma once

#include <algorithm>

#include "harness.h"

// All planes share one angle, up to whole turns, so the logarithm must take its planes from `near`.
template <class T> void tied_angles(skewexp_plan plan, double angle) {
  set_type<T>(plan);
  plan.batch = 1, plan.method = SKEWEXP_LARGE;
  const size_t n = plan.n, area = n * n;
  std::vector<T> factors(factor_count<T>(plan.n)), logs(2 * area), principal(area);
  int status = skewexp_exp(&plan, SKEWEXP_FACTOR, random_skew<T>(plan, 1, 3).data(), nullptr,
                           factors.data(), 0);
  const size_t planes = is_complex<T> ? n : (n + 1) / 2;
  for (size_t e = 0; e < (is_complex<T> ? n : n / 2) * area; ++e) {
    const size_t plane = e / area, i = e % area / n, j = e % n;
    const T* const x = &factors[plane * n];
    T entry;
    if constexpr (is_complex<T>) entry = T(0, 1) * std::conj(x[i]) * x[j];
    else entry = x[planes * n + i] * x[j] - x[i] * x[planes * n + j];
    principal[i * n + j] += entry * Real<T>(angle);
    logs[i * n + j] += entry * Real<T>(angle + 2 * M_PI * double(1 + plane % 2));
  }
  const Real<T> noise = Real<T>(1e-3);
  uint8_t far = 1;
  status |= skewexp_exp(&plan, SKEWEXP_FACTOR, principal.data(), nullptr, factors.data(), 0);
  status |= skewexp_walk(&plan, factors.data(), &noise, logs.data(), &far, 1, 1);
  double error = 0;
  for (size_t e = 0; e < area; ++e) error += norm(std::complex<double>(logs[area + e] - logs[e]));
  error = std::sqrt(error / plan.n);
  report(status == 0 && !far && error <= 400 * epsilon<T> * std::sqrt(plan.n), "ties", plan, status,
         error);
}

// The batch lies along one path, from a norm of 1 to a norm of about 4, and is a little stretched.
template <class T> void logarithms(skewexp_plan plan) {
  set_type<T>(plan);
  using R = Real<T>;
  const size_t batch = plan.batch, area = size_t(plan.n) * plan.n, count = batch * area;
  const std::vector<T> X = random_skew<T>(plan, 1, plan.n);
  std::vector<T> path(count), Q(count), A(count), D(count), gradient(count);
  for (size_t e = 0; e < count; ++e) path[e] = X[e % area] * R(1 + 3.0 * (e / area) / batch);
  int status = skewexp_exp(&plan, SKEWEXP_EXP, path.data(), Q.data(), nullptr, 1);
  const R stretch = R(1.001);
  for (T& entry : Q) entry *= stretch;
  if (batch > 2) Q[area] = NAN;

  std::vector<R> drift(batch);
  status |= skewexp_log(&plan, Q.data(), A.data(), drift.data());
  status |= skewexp_log_adjoint(&plan, Q.data(), A.data(), X.data(), gradient.data());
  if (plan.method != SKEWEXP_LARGE) {
    std::vector<T> moved(count);
    std::vector<R> unsure(batch);
    status |= skewexp_log_near(&plan, A.data(), path.data(), moved.data(), unsure.data()) &
              ~SKEWEXP_ALARM;
    for (size_t e = count - area; e < count; ++e) status |= !(std::abs(moved[e] - path[e]) < 0.01);
    status |= unsure.back() != 0;
  }
  std::vector<T> factors(batch * factor_count<T>(plan.n));
  if (plan.method == SKEWEXP_CLOSED) plan.method = SKEWEXP_SMALL;
  if (batch > 2) status |= !std::isnan(drift[1]), A[area] = NAN;
  status |= skewexp_exp(&plan, SKEWEXP_FACTOR, A.data(), nullptr, factors.data(), 0);
  status |= skewexp_map(&plan, nullptr, factors.data(), gradient.data(), D.data(), 3);

  std::vector<T> logs(count + area);
  std::copy_n(path.begin(), area, logs.begin());
  const std::vector<R> noise(batch);
  std::vector<uint8_t> far(batch, 1);
  plan.batch = 1;
  status |= skewexp_walk(&plan, factors.data(), noise.data(), logs.data(), far.data(), batch, 1);
  status |= far != std::vector<uint8_t>(batch) || std::isnan(drift[0]);

  // Near the conjugate locus a logarithm is sensitive, so only its exponential is held to rounding.
  status |= skewexp_exp(&plan, SKEWEXP_EXP, &logs[count], A.data(), nullptr, 1);
  double error = 0;
  for (size_t e = 0; e < area; ++e) {
    error += norm(std::complex<double>(D[e] * stretch - X[e]));
    error += norm(std::complex<double>(A[e] * stretch - Q[count - area + e]));
    status |= !(std::abs(logs[count + e] - path[count - area + e]) < 0.01);
  }
  error = std::sqrt(error / plan.n);
  report(status == 0 && error <= 100 * epsilon<T> * std::sqrt(plan.n), "log", plan, status, error);
  if (plan.method == SKEWEXP_LARGE && plan.n < 40) tied_angles<T>(plan, 0), tied_angles<T>(plan, 1);
}
