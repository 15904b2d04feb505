// From a request to the function that serves it. real.cpp and complex.cpp compile side by side.
#pragma once

#include "cpu/logarithms.h"
#include "cpu/walk.h"

namespace SKEWEXP_TARGET {

// The jobs that real and complex matrices share.
template <class T> void by_job(const Request& request, const Call<T>& call) {
  auto* const per_matrix = static_cast<Scalar<T>*>(request.per_matrix);
  if (request.job == Request::log) run_log(call, per_matrix);
  else if (request.job == Request::log_near) run_log_near(call, per_matrix);
  else if (request.job == Request::walk) run_walk(call, request.paths);
  else by_method(call);
}

// serve(request, call), with numbers of the type T. Returns the status.
template <class T>
int32_t run_as(const skewexp_plan& plan, const Request& request,
               void (*serve)(const Request&, const Call<T>&)) {
  const Pool pool{plan.parallel_for, plan.threads, FloatMode::current()};
  // Linear maps, an adapter's inputs and polar factors work at any scale, so they keep subnormals.
  const bool is_any_scale = request.step == SKEWEXP_MAP || request.job == Request::rotate ||
                            request.job == Request::polar;
  const FloatMode mode(pool.host_mode | (is_any_scale ? 0 : FloatMode::flush));
  int32_t flag = 0;
  try {
    serve(request, {plan,
                    pool,
                    {request.step},
                    static_cast<const T*>(request.A),
                    static_cast<const T*>(request.X),
                    static_cast<T*>(request.factors),
                    static_cast<T*>(request.Y),
                    request.option,
                    Alarm{request.check != 0, &flag}});
  } catch (const OutOfMemory&) {
    return SKEWEXP_NO_MEMORY;
  }
  return flag ? SKEWEXP_ALARM : SKEWEXP_OK;
}

}  // namespace SKEWEXP_TARGET
