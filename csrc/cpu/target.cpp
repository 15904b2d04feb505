// Built once for each instruction set.
#include "cpu/target.h"

#include "cpu/flow.h"
#include "cpu/layers.h"
#include "cpu/logarithms.h"
#include "cpu/walk.h"

namespace SKEWEXP_TARGET {

template <class T> static void by_real_job(const Request& request, const Call<T>& call) {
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
    default:
      return run_flow(call, request.times);
  }
}

template <class T> static void by_job(const Request& request, const Call<T>& call) {
  switch (request.job) {
    case Request::exp:
    case Request::map:
      return by_method(call);
    case Request::log:
      return run_log(call, static_cast<Scalar<T>*>(request.drift));
    case Request::walk:
      return run_walk(call, request.paths);
    default:
      if constexpr (!is_complex<T>) by_real_job(request, call);
  }
}

int32_t run(const skewexp_plan& plan, const Request& request) {
  const Pool pool{plan.parallel_for, plan.parallel_for ? plan.threads : 1, FloatMode::current()};
  const FloatMode mode(pool.host_mode |
                       (request.X || request.job == Request::rotate ? 0 : FloatMode::flush));
  int32_t flag = 0;
  const auto run_as = [&](auto zero) {
    using T = decltype(zero);
    by_job<T>(request,
              {plan, pool, static_cast<const T*>(request.A), static_cast<const T*>(request.X),
               static_cast<T*>(request.factors), static_cast<T*>(request.Y), request.option,
               Alarm{request.check ? &flag : nullptr}});
  };
  try {
    if (plan.is_complex) plan.bytes == 4 ? run_as(Complex<float>{}) : run_as(Complex<double>{});
    else plan.bytes == 4 ? run_as(0.0f) : run_as(0.0);
  } catch (const OutOfMemory&) {
    return SKEWEXP_NO_MEMORY;
  }
  return flag ? SKEWEXP_ALARM : SKEWEXP_OK;
}

}  // namespace SKEWEXP_TARGET
