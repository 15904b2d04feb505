// Drives the C interface through every method, size class and map, on buffers of exactly the stated
// sizes, for the sanitizers to watch. Results are held against Taylor's series in long double.
#include <algorithm>
#include <cmath>
#include <cstdio>
#include <vector>

#include "harness.h"
#ifdef EMULATED
#include "fused.h"
#else
#include "composites.h"
#include "frames.h"
#include "logarithms.h"
#endif

namespace {

using Exact = std::vector<std::complex<long double>>;

template <class T> Exact times(const T* M, const Exact& v) {
  Exact product(v.size());
  for (size_t e = 0; e < v.size() * v.size(); ++e)
    product[e / v.size()] += Exact::value_type(M[e]) * v[e % v.size()];
  return product;
}

// How far Q v and D v are from exp(A) v and Dexp(A)[X] v.
template <class T> double error_of(int n, const T* A, const T* X, const T* Q, const T* D) {
  const Exact v(n, 1.0L / std::sqrt(n));
  Exact term = v, slope(n), Qv = times(Q, v), Dv = times(D, v);
  for (long double k = 1; k < 32; ++k) {
    const Exact next = times(A, term), moved = times(X, term), carried = times(A, slope);
    for (int i = 0; i < n; ++i) {
      Qv[i] -= term[i];
      Dv[i] -= slope[i];
      term[i] = next[i] / k;
      slope[i] = (moved[i] + carried[i]) / k;
    }
  }
  long double sum = 0;
  for (int i = 0; i < n; ++i) sum += norm(Qv[i]) + norm(Dv[i]);
  return double(std::sqrt(sum));
}

template <class T> void exercise(skewexp_plan plan, double norm, bool fused = false) {
  set_type<T>(plan);
  const int n = plan.n;
  const size_t area = size_t(n) * n, count = plan.batch * area;
  const bool adaptive = plan.method == SKEWEXP_ADAPTIVE, closed = plan.method == SKEWEXP_CLOSED;
  const bool has_factors = !closed && !adaptive && !fused;
  std::vector<T> A = random_skew<T>(plan, norm, n), X = random_skew<T>(plan, norm, -n);
  std::vector<T> Q(count), alone(count), D(count), back(count);
  std::vector<T> factors(closed ? 0 : plan.batch * (factor_count<T>(n) + adaptive * n));
  // All but the first and the last matrix are there to be difficult.
  const Real<T> odd[] = {0, 1e25f, NAN, 1e-20f};
  for (size_t e = area; e + area < count; ++e) A[e] *= odd[e / area % 4];

  int status = 0;
  if (fused) {
#ifdef EMULATED
    status = fused_derivatives(plan, A.data(), X.data(), Q.data(), D.data(), back.data());
    alone = Q;
#endif
  } else {
    status |= skewexp_exp(&plan, SKEWEXP_EXP_AND_FACTOR, A.data(), Q.data(), factors.data(), 1);
    status |= skewexp_exp(&plan, SKEWEXP_EXP, A.data(), alone.data(), nullptr, 1);
    status |= skewexp_map(&plan, A.data(), factors.data(), X.data(), D.data(), 0);
    status |= skewexp_map(&plan, A.data(), factors.data(), X.data(), back.data(), 3);
  }
  if (has_factors) {
    status |= skewexp_exp(&plan, SKEWEXP_FACTOR, A.data(), nullptr, factors.data(), 0);
    status |= skewexp_exp(&plan, SKEWEXP_COMPOSE, nullptr, back.data(), factors.data(), 0);
    for (int map : {1, 4, 7}) {  // a matrix of huge norm is on the locus, to rounding
      status |=
          skewexp_map(&plan, nullptr, factors.data(), D.data(), back.data(), map) & ~SKEWEXP_ALARM;
    }
  }
  double error = 0;
  for (size_t at : {size_t(0), count - area}) {
    error += error_of(n, &A[at], &X[at], &Q[at], &D[at]);
    error += error_of(n, &A[at], &X[at], &alone[at], &D[at]);
    if (has_factors) error += std::abs(back[at + area / 2] - X[at + area / 2]);
  }
  const bool good = status == 0 && error <= 100 * epsilon<T> * std::sqrt(n);
  report(good, "exp", plan, status, error);
}

void both(int instruction_set, int method, int n, int batch, int sweeps = 30, double norm = 1) {
  const skewexp_plan plan{batch, n, 0, method, sweeps, instruction_set, 2, two_threads, nullptr, 0};
  exercise<float>(plan, norm);
  exercise<double>(plan, norm);
#ifndef EMULATED
  if (method == SKEWEXP_ADAPTIVE) return;
  logarithms<float>(plan);
  logarithms<double>(plan);
  if (method == SKEWEXP_SMALL) {
    for (int rows : {n, 2 * n + 1})
      polar_factors<float>(plan, rows), polar_factors<double>(plan, rows);
  }
  if (method != SKEWEXP_CLOSED && n > 2 && batch > 1) {
    for (int columns : {n / 3, n - 2}) completions(plan, columns);
  }
  if (method == SKEWEXP_CLOSED && n != 2) return;
  exercise<std::complex<float>>(plan, norm);
  exercise<std::complex<double>>(plan, norm);
  logarithms<std::complex<float>>(plan);
  logarithms<std::complex<double>>(plan);
#endif
}

// Clusters that take many sweeps to split. The QR iteration runs in a wider type, which differs
// between platforms. With it the planes miss by about 7 roundings, and in plain doubles by over 9.
[[maybe_unused]] void glued_clusters(int n) {
  const skewexp_plan plan{1, n, 8, SKEWEXP_LARGE, 30, 0, 2, two_threads, nullptr, 0};
  std::vector<double> A(n * n), W(factor_count<double>(n));
  const double links[] = {1, 2, 1, 1e-2};
  for (int i = 0; i + 1 < n; ++i) A[i * n + i + 1] = -(A[(i + 1) * n + i] = links[i % 4]);
  const int status = skewexp_exp(&plan, SKEWEXP_FACTOR, A.data(), nullptr, W.data(), 1);
  double squares = 0;
  for (int plane = 0; plane < n / 2; ++plane) {
    const double *const x = &W[plane * n], *const y = x + n / 2 * n;
    for (int i = 1; i + 1 < n; ++i) {
      const double miss =
          A[i * n + i - 1] * x[i - 1] + A[i * n + i + 1] * x[i + 1] - W[n * n + plane] * y[i];
      squares += miss * miss;
    }
  }
  const double error =
      std::sqrt(squares / (n / 2)) / 2.42 / epsilon<double>;  // per unit of the norm
  report(status == 0 && error <= 8.5, "clusters", plan, status, error);
}

#ifdef EMULATED
void fused(int method, int n, int batch, double norm = 1) {
  const skewexp_plan plan{batch, n, 0, method, 0, 0, 1, nullptr, nullptr, 0};
  exercise<float>(plan, norm, true);
  exercise<double>(plan, norm, true);
  if (n > (method == SKEWEXP_CLOSED ? 2 : 32)) return;
  exercise<std::complex<float>>(plan, norm, true);
  exercise<std::complex<double>>(plan, norm, true);
}
#endif

}  // namespace

int main() {
#ifdef EMULATED
  for (int n : {1, 2, 3, 4}) fused(SKEWEXP_CLOSED, n, n == 3 ? 261 : 6);
  fused(SKEWEXP_SMALL, 5, 6);
  for (int n : {8, 13, 16, 17, 32, 33, 64}) fused(SKEWEXP_SMALL, n, 1, n % 2 ? 3 : 1);
  fused_layouts<std::complex<double>>({3, 7, 0, SKEWEXP_SMALL, 0, 0, 1, nullptr, nullptr, 0});
  fused_layouts<float>({1, 35, 0, SKEWEXP_SMALL, 0, 0, 1, nullptr, nullptr, 0});
  for (int n : {1, 2, 5}) both(0, SKEWEXP_SMALL, n, n == 5 ? 5 : 1);
  for (int n : {17, 32}) both(0, SKEWEXP_SMALL, n, 1);
  both(0, SKEWEXP_SMALL, 7, 1, 0);
#else
  for (int set = 0; set <= skewexp_instruction_set(); ++set) {
    for (int n : {1, 2, 3, 4}) both(set, SKEWEXP_CLOSED, n, n == 3 ? 4099 : 19);
    for (int method = SKEWEXP_SMALL; method <= SKEWEXP_LARGE; ++method) {
      for (int n : {1, 2, 3, 4, 5, 8, 9}) both(set, method, n, 19);
      for (int n : {16, 17, 33}) both(set, method, n, 3);
      both(set, method, 13, 3, 0);
    }
    both(set, SKEWEXP_LARGE, 65, 1);
    for (int n : {1, 3}) composites(set, SKEWEXP_CLOSED, n);
    for (int method = SKEWEXP_SMALL; method <= SKEWEXP_ADAPTIVE; ++method) {
      for (int n : {5, 16, method == SKEWEXP_LARGE ? 67 : 17}) composites(set, method, n);
    }
    // Norms for each degree of the polynomial, and beyond them.
    for (double norm : {1e-17, 1e-6, 2e-3, 0.02, 0.3, 0.7, 1.0, 2.0})
      both(set, SKEWEXP_ADAPTIVE, 18 + set, 6, 30, norm);
  }
  both(SKEWEXP_BASELINE, SKEWEXP_LARGE, 181, 1);  // wide enough to share every stage out
#ifdef __OPTIMIZE__  // too slow for the sanitizers' builds
  glued_clusters(600);
#endif
#endif
  std::printf("%d passed, %d failed\n", passed, failed);
  return failed != 0;
}
