// The door of the CPU library: checks the plan, and picks the build for its instruction set.
#include "cpu/target.h"

int32_t skewexp_instruction_set(void) {
#ifdef SKEWEXP_X86
  if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return SKEWEXP_BASELINE;
  const bool wide = __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
                    __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512bw");
  return wide ? SKEWEXP_AVX512 : SKEWEXP_AVX2;
#else
  return SKEWEXP_BASELINE;
#endif
}

static int32_t run(const skewexp_plan& plan, const void* A, void* factors, const void* X, void* Y,
                   int32_t option) {
  if (plan.batch < 0 || plan.n < 0 ||
      plan.n > (plan.method == SKEWEXP_CLOSED ? 4 : SKEWEXP_MAX_N) || plan.threads < 1 ||
      plan.instruction_set > skewexp_instruction_set()) {
    return SKEWEXP_BAD_PLAN;
  }
  if (plan.batch == 0 || plan.n == 0) return SKEWEXP_OK;
#ifdef SKEWEXP_X86
  if (plan.instruction_set == SKEWEXP_AVX512) return avx512::run(plan, A, factors, X, Y, option);
  if (plan.instruction_set == SKEWEXP_AVX2) return avx2::run(plan, A, factors, X, Y, option);
#endif
  return baseline::run(plan, A, factors, X, Y, option);
}

int32_t skewexp_exp(const skewexp_plan* plan, const void* A, void* Q, void* factors,
                    int32_t check) {
  return run(*plan, A, factors, nullptr, Q, check);
}

int32_t skewexp_map(const skewexp_plan* plan, const void* A, const void* factors, const void* X,
                    void* Y, int32_t map) {
  return run(*plan, A, const_cast<void*>(factors), X, Y, map);
}
