// What the native tests share: a host with two threads, inputs, and the count of results.
#pragma once

#include <complex>
#include <cstdio>
#include <limits>
#include <random>
#include <thread>
#include <vector>

#include "skewexp.h"

inline int passed = 0, failed = 0;

inline int32_t two_threads(int64_t begin, int64_t end, int64_t, skewexp_body body, void* context) {
  const int64_t middle = (begin + end + 1) / 2;
  const std::jthread other(body, middle, end, context);
  body(begin, middle, context);
  return 0;
}

template <class T> using Real = decltype(std::abs(T{}));
template <class T> constexpr bool is_complex = !std::is_same_v<T, Real<T>>;
template <class T> constexpr double epsilon = std::numeric_limits<Real<T>>::epsilon();

template <class T> void set_type(skewexp_plan& plan) {
  plan.bytes = sizeof(Real<T>);
  plan.is_complex = is_complex<T>;
}

template <class T> size_t factor_count(int n) {
  return size_t(n + (is_complex<T> ? 0 : n % 2) + 1) * n;
}

// A batch of skew matrices, whose 2-norms are about `norm`.
template <class T> std::vector<T> random_skew(const skewexp_plan& plan, double norm, int seed) {
  const size_t n = plan.n, area = n * n;
  std::vector<T> A(plan.batch * area);
  std::mt19937 random(seed);
  const auto bound = Real<T>(norm / std::sqrt((is_complex<T> ? 2 : 1) * n));
  std::uniform_real_distribution<Real<T>> part(-bound, bound);
  for (size_t e = 0; e < A.size(); ++e) {
    const size_t i = e % area / n, j = e % n, facing = e - e % area + j * n + i;
    if (j > i) continue;
    A[facing] = -(A[e] = j < i ? part(random) : 0);
    if constexpr (is_complex<T>) A[e].imag(part(random)), A[facing].imag(A[e].imag());
  }
  return A;
}

inline void report(bool good, const char* what, const skewexp_plan& plan, int status,
                   double error) {
  ++(good ? passed : failed);
  if (good) return;
  std::printf(
      "%s: n %d, %d bytes, complex %d, method %d, instruction set %d: status %d, error %g\n", what,
      plan.n, plan.bytes, plan.is_complex, plan.method, plan.instruction_set, status, error);
}
