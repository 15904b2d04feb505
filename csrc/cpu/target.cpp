// Built once for each instruction set.
#include "cpu/target.h"

#include "cpu/flow.h"
#include "cpu/layers.h"

namespace SKEWEXP_TARGET {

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
    case Request::rotate:
      return run_rotate(call, request.rows);
    case Request::flow:
      return run_flow(call, request.times);
    default:
      return by_method(call);
  }
}

int32_t run(const skewexp_plan& plan, const Request& request) {
  const Pool pool{plan.parallel_for, plan.parallel_for ? plan.threads : 1, FloatMode::current()};
  const FloatMode mode(pool.host_mode |
                       (request.X || request.job == Request::rotate ? 0 : FloatMode::flush));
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
