// The CPU library's logarithms, held against its exponential, which exercise.cpp checks.
#pragma once

#include <algorithm>

#include "harness.h"

// The batch lies along one path, from a norm of 1 to a norm of about 4, and is a little stretched.
template <class T> void logarithms(skewexp_plan plan) {
  set_type<T>(plan);
  using R = Real<T>;
  const size_t batch = plan.batch, area = size_t(plan.n) * plan.n, count = batch * area;
  const std::vector<T> X = random_skew<T>(plan, 1, plan.n);
  std::vector<T> path(count), Q(count), A(count), D(count), gradient(count);
  for (size_t e = 0; e < count; ++e) path[e] = X[e % area] * R(1 + 3.0 * (e / area) / batch);
  int status = skewexp_exp(&plan, path.data(), Q.data(), nullptr, 1);
  const R stretch = R(1.001);
  for (T& entry : Q) entry *= stretch;
  if (batch > 2) Q[area] = NAN;

  std::vector<R> drift(batch);
  status |= skewexp_log(&plan, Q.data(), A.data(), drift.data());
  status |= skewexp_log_adjoint(&plan, Q.data(), A.data(), X.data(), gradient.data());
  std::vector<T> factors(batch * factor_count<T>(plan.n));
  if (plan.method == SKEWEXP_CLOSED) plan.method = SKEWEXP_SMALL;
  if (batch > 2) status |= !std::isnan(drift[1]), A[area] = NAN;
  status |= skewexp_exp(&plan, A.data(), nullptr, factors.data(), 0);
  status |= skewexp_map(&plan, nullptr, factors.data(), gradient.data(), D.data(), 3);

  std::vector<T> logs(count + area);
  std::copy_n(path.begin(), area, logs.begin());
  const std::vector<R> noise(batch);
  int64_t done = 0;
  plan.batch = 1;
  status |= skewexp_walk(&plan, factors.data(), noise.data(), logs.data(), &done, batch);
  status |= done != int64_t(batch) || std::isnan(drift[0]);

  // Near the conjugate locus a logarithm is sensitive, so only its exponential is held to rounding.
  status |= skewexp_exp(&plan, &logs[count], A.data(), nullptr, 1);
  double error = 0;
  for (size_t e = 0; e < area; ++e) {
    error += norm(std::complex<double>(D[e] * stretch - X[e]));
    error += norm(std::complex<double>(A[e] * stretch - Q[count - area + e]));
    status |= !(std::abs(logs[count + e] - path[count - area + e]) < 0.01);
  }
  error = std::sqrt(error / plan.n);
  report(status == 0 && error <= 100 * epsilon<T> * std::sqrt(plan.n), "log", plan, status, error);
}
