// The jobs on real matrices. Built once for each instruction set.
#include "cpu/completions.h"
#include "cpu/descent.h"
#include "cpu/jobs.h"
#include "cpu/layers.h"
#include "cpu/singular.h"
#include "cpu/thin_weight.h"
#include "cpu/time_points.h"

namespace SKEWEXP_TARGET {

template <class T> static void by_real_job(const Request& request, const Call<T>& call) {
  switch (request.job) {
    case Request::to_skew:
      return run_to_skew(call);
    case Request::to_skew_adjoint:
      return run_to_skew_adjoint(call);
    case Request::product:
      return run_products(call, *request.operands);
    case Request::weight:
      return run_weight(call, static_cast<const T*>(request.base));
    case Request::rotate:
      return run_rotate(call, request.rows);
    case Request::exp_at_times:
      return run_exp_at_times(call, request.times);
    case Request::thin_weight:
      return run_thin_weight(call, request.thin);
    case Request::descend:
      return run_descent(call, *request.descent);
    case Request::polar:
      return run_polar(call, request.tall);
    case Request::completion:
      if constexpr (!single<T>) run_completion(call, *request.turning);
      return;
    default:
      return by_job(request, call);
  }
}

int32_t run_real(const skewexp_plan& plan, const Request& request) {
  return plan.bytes == 4 ? run_as(plan, request, by_real_job<float>)
                         : run_as(plan, request, by_real_job<double>);
}

}  // namespace SKEWEXP_TARGET
