// Built once for each instruction set.
#include "cpu/target.h"

#include "cpu/large.h"
#include "cpu/small.h"

namespace SKEWEXP_TARGET {

template <class T> static void choose(const Call<T>& call) {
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

int32_t run(const skewexp_plan& plan, const void* A, void* factors, const void* X, void* Y,
            int32_t option) {
  const Pool pool{plan.parallel_for, plan.parallel_for ? plan.threads : 1, FloatMode::current()};
  const FloatMode mode(pool.host_mode | (X ? 0 : FloatMode::flush));
  Verdict verdict;
  const auto run_as = [&](auto zero) {
    using T = decltype(zero);
    choose<T>({plan, pool, static_cast<const T*>(A), static_cast<const T*>(X),
               static_cast<T*>(factors), static_cast<T*>(Y), option, verdict});
  };
  try {
    if (plan.bytes == 4) run_as(0.0f);
    else run_as(0.0);
  } catch (const OutOfMemory&) {
    return SKEWEXP_NO_MEMORY;
  }
  return !X && option && verdict.far_from_skew() ? SKEWEXP_NOT_SKEW : SKEWEXP_OK;
}

}  // namespace SKEWEXP_TARGET
