// The exponential or a linear map, by the method that the plan names.
#pragma once

#include "cpu/large.h"
#include "cpu/small.h"

namespace SKEWEXP_TARGET {

// f(n), with an n that has a closed form as a constant.
template <class T, class F> void with_closed_size(int n, F f) {
  if constexpr (is_complex<T>) f(Fixed<2>{});
  else n == 1 ? f(Fixed<1>{}) : n == 2 ? f(Fixed<2>{}) : n == 3 ? f(Fixed<3>{}) : f(Fixed<4>{});
}

template <class T> void by_method(const Call<T>& call) {
  if (call.plan.method == SKEWEXP_SMALL) return run_small(call);
  if (call.plan.method != SKEWEXP_CLOSED) return run_large(call);
  with_closed_size<T>(call.plan.n, [&](auto n) { run_closed<n>(call); });
}

}  // namespace SKEWEXP_TARGET
