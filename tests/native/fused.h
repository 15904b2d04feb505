// The CUDA library's fused kernels, from every layout.
#pragma once

#include "harness.h"

// Fills Q and D as the other kernels do, for exercise.cpp to check.
template <class T>
int fused_derivatives(const skewexp_plan& plan, const T* A, const T* X, T* Q, T* D, T* gradient) {
  int32_t flag = 0;
  const skewexp_fused_call calls[] = {
      {A, nullptr, nullptr, Q, nullptr, &flag, SKEWEXP_FULL, SKEWEXP_FULL, 0,
       SKEWEXP_CHECK_SETS_FLAG, 0, 0, 0},
      {A, nullptr, X, D, nullptr, nullptr, SKEWEXP_FULL, SKEWEXP_FULL, 0, 0, 0, 1, 0},
      {A, nullptr, X, gradient, nullptr, nullptr, SKEWEXP_FULL, SKEWEXP_FULL, 1, 0, 0, 1, 0}};
  int status = 0;
  for (const skewexp_fused_call& call : calls) status |= skewexp_fused(&plan, &call);
  return status | flag;
}

// With a base, each layout must give the weight of the dense matrix that it leaves in the memo.
template <class T> void fused_layouts(skewexp_plan plan) {
  set_type<T>(plan);
  const size_t n = plan.n, count = plan.batch * n * n;
  const std::vector<T> base = random_skew<T>(plan, 1, 1), dense = random_skew<T>(plan, 1, 2);
  for (int layout : {SKEWEXP_LOWER, SKEWEXP_PACKED, SKEWEXP_PACKED_HALF}) {
    const size_t kept = layout == SKEWEXP_LOWER ? count : plan.batch * n * (n - 1) / 2;
    const std::vector<T> stored(dense.begin(), dense.begin() + kept);
    std::vector<T> memo(2 * count), weight(count), again(count), gradient(kept);
    const skewexp_fused_call calls[] = {{stored.data(), base.data(), nullptr, weight.data(),
                                         memo.data(), nullptr, layout, 0, 0, 0, 1, 0, 1},
                                        {memo.data(), &memo[count], nullptr, again.data(), nullptr,
                                         nullptr, 0, 0, 0, SKEWEXP_CHECK_GIVES_NAN, 1, 0, 0},
                                        {stored.data(), base.data(), dense.data(), gradient.data(),
                                         nullptr, nullptr, layout, layout, 1, 0, 1, 1, 0}};
    int status = 0;
    for (const skewexp_fused_call& call : calls) status |= skewexp_fused(&plan, &call);
    report(status == 0 && weight == again && weight != base, "layout", plan, status, 0);
  }
}
