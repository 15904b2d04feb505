// The calls that are built on the exponential, each against the calls that it is made of.
#pragma once

#include <cmath>
#include <limits>
#include <random>
#include <vector>

#include "harness.h"

template <class T> class Composites {
  using Numbers = std::vector<T>;
  skewexp_plan plan;
  const int64_t n = plan.n, area = n * n, rows = (n + 1) / 2 * 2;
  const size_t count = plan.batch * area;
  std::mt19937 random{1};
  int status = 0;
  double error = 0;

  Numbers noise(size_t size) {
    Numbers numbers(size);
    for (T& x : numbers) x = std::uniform_real_distribution<T>(-1, 1)(random) / T(n);
    return numbers;
  }

  void compare(const Numbers& found, const Numbers& expected) {
    for (size_t e = 0; e < found.size(); ++e) error += std::pow(found[e] - expected[e], 2);
  }

  void layouts() {
    for (int layout : {SKEWEXP_PACKED, SKEWEXP_PACKED_HALF}) {
      Numbers stored = noise(plan.batch * n * (n - 1) / 2), A(count), back(stored.size());
      status |= skewexp_to_skew(&plan, stored.data(), A.data(), layout, 0);
      status |= skewexp_to_skew_adjoint(&plan, A.data(), back.data(), layout);
      for (T& x : stored) x *= layout == SKEWEXP_PACKED ? 2 : 8;
      compare(back, stored);
    }
  }

  Numbers product(const Numbers& A, bool transposed, const Numbers& B, int64_t k) {
    const int64_t row = transposed ? 1 : n, column = transposed ? n : 1;
    const skewexp_operands of{n, k, n, {area, row, column}, {n * k, k, 1}, {n * k, k, 1}};
    Numbers C(B.size()), expected(B.size());
    status |= skewexp_product(&plan, &of, A.data(), B.data(), C.data());
    for (size_t e = 0; e < C.size() * n; ++e) {
      const int64_t at = e / n, item = at / (n * k), i = at / k % n, j = at % k, d = e % n;
      expected[at] += A[item * area + i * row + d * column] * B[(item * n + d) * k + j];
    }
    compare(C, expected);
    return C;
  }

  void weight() {
    const bool closed = plan.method == SKEWEXP_CLOSED;
    const Numbers stored = noise(count), base = noise(count), G = noise(count);
    Numbers factors(closed ? 0 : plan.batch * (rows + 1 + (plan.method == SKEWEXP_ADAPTIVE)) * n);
    Numbers memo(2 * count + factors.size()), A(count), Q(count), found(count), expected(count);
    status |= skewexp_to_skew(&plan, stored.data(), A.data(), SKEWEXP_LOWER, 0);
    status |= skewexp_exp(&plan, SKEWEXP_EXP_AND_FACTOR, A.data(), Q.data(), factors.data(), 1);
    for (int step : {SKEWEXP_EXP, SKEWEXP_EXP_AND_FACTOR}) {
      T* const kept = step == SKEWEXP_EXP ? nullptr : memo.data();
      status |= skewexp_weight(&plan, step, stored.data(), base.data(), kept, found.data());
      compare(found, product(base, false, Q, n));
    }
    status |= skewexp_weight_adjoint(&plan, memo.data(), G.data(), found.data());
    status |=
        skewexp_map(&plan, A.data(), factors.data(), product(base, true, G, n).data(), Q.data(), 3);
    status |= skewexp_to_skew_adjoint(&plan, Q.data(), expected.data(), SKEWEXP_LOWER);
    compare(found, expected);
  }

  // One group of n rows for each block, so that the rows are square matrices too.
  void rotate() {
    const skewexp_rows of{1, n, SKEWEXP_PACKED, 0};
    const Numbers stored = noise(plan.batch * n * (n - 1) / 2), X = noise(count), G = noise(count);
    Numbers factors(plan.batch * (rows + 2) * n), A(count), Q(count), Y(count);
    Numbers found(stored.size()), expected(stored.size());
    status |= skewexp_to_skew(&plan, stored.data(), A.data(), of.layout, 0);
    status |= skewexp_exp(&plan, SKEWEXP_EXP_AND_FACTOR, A.data(), Q.data(), factors.data(), 1);
    status |= skewexp_rotate(&plan, &of, stored.data(), X.data(), Y.data());
    compare(Y, product(X, false, Q, n));
    status |= skewexp_rotate_adjoint(&plan, &of, stored.data(), X.data(), G.data(), found.data(), 1,
                                     Y.data());
    compare(product(Y, false, Q, n), G);
    status |=
        skewexp_map(&plan, A.data(), factors.data(), product(X, true, G, n).data(), Y.data(), 3);
    status |= skewexp_to_skew_adjoint(&plan, Y.data(), expected.data(), of.layout);
    compare(found, expected);
  }

  // With X = 0 and the first axes as reflectors, the weight is minus those axes. Its gradient is
  // then a plain function of the cotangent.
  void thin_weight(int64_t length, bool by_columns) {
    const size_t size = plan.batch * length * n;
    const Numbers X(size), signs(plan.batch * n, 1), G = noise(size);
    Numbers Y(size), W(size), dX(size), expected_W(size), expected_dX(size);
    Numbers memo(2 * size + signs.size() + 2 * count);
    const auto at = [&](int64_t item, int64_t i, int64_t j) {
      return item * length * n + (by_columns ? j * length + i : i * n + j);
    };
    for (int64_t item = 0; item < plan.batch; ++item) {
      for (int64_t j = 0; j < n; ++j) {
        Y[(item * length + j) * n + j] = 1, expected_W[at(item, j, j)] = -1;
        for (int64_t i = j + 1; i < length; ++i) {
          expected_dX[at(item, i, j)] =
              i < n ? G[at(item, j, i)] - G[at(item, i, j)] : G[at(item, i, j)];
        }
      }
    }
    for (int step : {SKEWEXP_EXP, SKEWEXP_EXP_AND_FACTOR}) {
      T* const kept = step == SKEWEXP_EXP ? nullptr : memo.data();
      status |= skewexp_thin_weight(&plan, step, length, by_columns, X.data(), Y.data(),
                                    signs.data(), kept, W.data());
      compare(W, expected_W);
    }
    status |=
        skewexp_thin_weight_adjoint(&plan, length, by_columns, memo.data(), G.data(), dX.data());
    compare(dX, expected_dX);
  }

  // A step from the first axes, at a rate of zero and then of one. It goes uphill, so for a square
  // matrix and plain SGD it leads to exp(skew(G)), and in every case to orthonormal columns.
  void descend(int64_t length, int32_t rule) {
    const size_t size = plan.batch * length * n;
    Numbers W(size), G = noise(size), mean(size), squares(size);
    for (size_t e = 0; e < size; ++e) W[e] = e / n % length == e % n;
    double step = 0;
    const uint64_t addresses[] = {uintptr_t(W.data()), uintptr_t(G.data()), uintptr_t(mean.data()),
                                  uintptr_t(squares.data())};
    for (double lr : {0.0, rule == SKEWEXP_SGD ? 1.0 : rule == SKEWEXP_MOMENTUM ? 50 : 0.01}) {
      const skewexp_descent descent{addresses, plan.batch, length, n,    ++step, lr,
                                    0.9,       0.99,       1e-8,   rule, 1};
      status |= skewexp_descend(&plan, &descent);
    }
    Numbers gram(count), eye(count), Q(count);
    for (size_t e = 0; e < count; ++e) {
      const T* const own = W.data() + e / area * length * n;
      for (int64_t i = 0; i < length; ++i) gram[e] += own[i * n + e / n % n] * own[i * n + e % n];
      eye[e] = e / n % n == e % n;
    }
    compare(gram, eye);
    if (length > n || rule != SKEWEXP_SGD) return;
    status |= skewexp_exp(&plan, SKEWEXP_EXP, G.data(), Q.data(), nullptr, 0);
    compare(W, Q);
  }

  // With t = 1 at every time, and the cotangent A exp(A), the gradient in t is |A|^2.
  void at_times(int64_t times, int64_t parts) {
    Numbers A(count), Q(count), factors(plan.batch * (rows + 1) * n);
    status |= skewexp_to_skew(&plan, noise(count).data(), A.data(), SKEWEXP_FULL, 0);
    status |= skewexp_exp(&plan, SKEWEXP_EXP_AND_FACTOR, A.data(), Q.data(), factors.data(), 1);
    const Numbers t(plan.batch * times, 1), slope = product(A, false, Q, n);
    Numbers Y(count * times), each(Y), G(Y), dt(t), squares(t.size());
    Numbers sums(plan.batch * parts * rows * rows);
    for (size_t e = 0; e < Y.size(); ++e) {
      const size_t from = e / (area * times) * area + e % area;
      each[e] = Q[from], G[e] = slope[from], squares[e / area] += A[from] * A[from];
    }
    status |= skewexp_exp_at_times(&plan, factors.data(), t.data(), Y.data(), times, parts);
    status |= skewexp_exp_at_times_adjoint(&plan, factors.data(), t.data(), G.data(), sums.data(),
                                           dt.data(), times, parts);
    compare(Y, each), compare(dt, squares);
    // With no time points the arrays are empty, and their null pointers must not change the job.
    status |= skewexp_exp_at_times_adjoint(&plan, factors.data(), nullptr, nullptr, sums.data(),
                                           nullptr, 0, parts);
    compare(sums, Numbers(sums.size()));
  }

 public:
  explicit Composites(skewexp_plan plan_) : plan(plan_) {
    plan.bytes = sizeof(T);
    layouts(), weight(), rotate();
    thin_weight(n + 1, false), thin_weight(3 * n + 20, true);
    descend(n, SKEWEXP_SGD), descend(n, SKEWEXP_ADAM), descend(2 * n + 19, SKEWEXP_NESTEROV);
    descend(n + 3, SKEWEXP_MOMENTUM);
    for (int k : {1, 2, 3}) product(noise(count), false, noise(plan.batch * n * k), k);
    if (plan.method == SKEWEXP_SMALL || plan.method == SKEWEXP_LARGE) at_times(n < 20 ? 37 : 3, 2);
    error = std::sqrt(error);
    const bool good = status == 0 && error <= 30 * std::numeric_limits<T>::epsilon() * double(n);
    report(good, "composites", plan, status, error);
  }
};

inline void composites(int instruction_set, int method, int n) {
  const skewexp_plan plan{3, n, 0, method, 30, instruction_set, 2, two_threads, nullptr, 0};
  Composites<float>{plan}, Composites<double>{plan};
}
