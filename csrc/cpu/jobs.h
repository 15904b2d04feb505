// From a request to the function that serves it. real.cpp and complex.cpp compile side by side.
#pragma once

#include "cpu/logarithms.h"
#include "cpu/walk.h"

namespace SKEWEXP_TARGET {

// The jobs that real and complex matrices share.
template <class T> void by_job(const Request& request, const Call<T>& call) {
  if (request.job == Request::log) run_log(call, static_cast<Scalar<T>*>(request.drift));
  else if (request.job == Request::walk) run_walk(call, request.paths);
  else by_method(call);
}

// serve(request, call), with numbers of the type T. Returns the status.
template <class T>
int32_t run_as(const skewexp_plan& plan, const Request& request,
               void (*serve)(const Request&, const Call<T>&)) {
  const Pool pool{plan.parallel_for, plan.parallel_for ? plan.threads : 1, FloatMode::current()};
  const FloatMode mode(pool.host_mode |
                       (request.X || request.job == Request::rotate ? 0 : FloatMode::flush));
  int32_t flag = 0;
  try {
    serve(request, {plan, pool, static_cast<const T*>(request.A), static_cast<const T*>(request.X),
                    static_cast<T*>(request.factors), static_cast<T*>(request.Y), request.option,
                    Alarm{request.check ? &flag : nullptr}});
  } catch (const OutOfMemory&) {
    return SKEWEXP_NO_MEMORY;
  }
  return flag ? SKEWEXP_ALARM : SKEWEXP_OK;
}

}  // namespace SKEWEXP_TARGET
