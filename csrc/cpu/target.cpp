// Built once for each instruction set.
#include "cpu/target.h"

#include "cpu/flow.h"
#include "cpu/large.h"
#include "cpu/layouts.h"
#include "cpu/small.h"

namespace SKEWEXP_TARGET {

template <class T> static void by_method(const Call<T>& call) {
  const int n = call.plan.n;
  switch (call.plan.method) {
    case SKEWEXP_CLOSED:
      return n == 1   ? run_closed<1>(call)
             : n == 2 ? run_closed<2>(call)
             : n == 3 ? run_closed<3>(call)
                      : run_closed<4>(call);
    case SKEWEXP_SMALL:
      return run_small(call);
    default:
      return run_large(call);
  }
}

// A layer's three stages, or with a cotangent their adjoints, in one call.
template <class T> static void run_weight(const Call<T>& call, const T* base) {
  const Index n = call.plan.n, area = n * n, count = call.plan.batch * area;
  const Buffer<T> spare(count);
  T* const memo = call.factors;
  T* const factors = memo ? memo + 2 * count : nullptr;
  const auto stage = [&](const T* A, const T* X, T* Y, int map = 0) {
    return Call<T>{call.plan, call.pool, A, X, factors, Y, map, call.verdict};
  };
  skewexp_operands operands{n, n, n, {area, n, 1}, {area, n, 1}, {area, n, 1}};
  if (call.X) {
    operands.A[1] = 1, operands.A[2] = n;
    run_products(stage(memo + count, call.X, spare.data()), operands);
    by_method(stage(memo, spare.data(), call.Y, SKEWEXP_LEFT_BACK | SKEWEXP_RIGHT_BACK));
    return run_fold(stage(nullptr, call.Y, call.Y, SKEWEXP_LOWER), true);
  }
  T* const A = memo ? memo : call.Y;
  run_unfold(stage(nullptr, call.A, A, SKEWEXP_LOWER));
  by_method(stage(A, nullptr, spare.data()));
  run_products(stage(base, spare.data(), call.Y), operands);
  if (memo) memcpy(memo + count, base, size_t(count) * sizeof(T));
}

template <class T> static void by_job(const Request& request, const Call<T>& call) {
  switch (request.job) {
    case Request::unfold:
      return run_unfold(call);
    case Request::fold:
      return run_fold(call);
    case Request::product:
      return run_products(call, *request.operands);
    case Request::weight:
      return run_weight(call, static_cast<const T*>(request.base));
    case Request::flow:
      return run_flow(call, request.times);
    default:
      return by_method(call);
  }
}

int32_t run(const skewexp_plan& plan, const Request& request) {
  const Pool pool{plan.parallel_for, plan.parallel_for ? plan.threads : 1, FloatMode::current()};
  const FloatMode mode(pool.host_mode | (request.X ? 0 : FloatMode::flush));
  Verdict verdict;
  const auto run_as = [&](auto zero) {
    using T = decltype(zero);
    by_job<T>(request, {plan, pool, static_cast<const T*>(request.A),
                        static_cast<const T*>(request.X), static_cast<T*>(request.factors),
                        static_cast<T*>(request.Y), request.option, verdict});
  };
  try {
    if (plan.bytes == 4) run_as(0.0f);
    else run_as(0.0);
  } catch (const OutOfMemory&) {
    return SKEWEXP_NO_MEMORY;
  }
  return request.check && verdict.far_from_skew() ? SKEWEXP_NOT_SKEW : SKEWEXP_OK;
}

}  // namespace SKEWEXP_TARGET
