// The jobs on real matrices. Built once for each instruction set.
#include "cpu/flow.h"
#include "cpu/jobs.h"
#include "cpu/layers.h"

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
    case Request::flow:
      return run_flow(call, request.times);
    default:
      return by_job(request, call);
  }
}

int32_t run_real(const skewexp_plan& plan, const Request& request) {
  return plan.bytes == 4 ? run_as(plan, request, by_real_job<float>)
                         : run_as(plan, request, by_real_job<double>);
}

}  // namespace SKEWEXP_TARGET
