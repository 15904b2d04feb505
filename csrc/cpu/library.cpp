// The CPU library's entry points. They check the plan, and pick the build for its instruction set.
#include "cpu/processor.h"
#include "cpu/target.h"

const char* skewexp_digest(void) { return SKEWEXP_QUOTE(SKEWEXP_DIGEST); }

int32_t skewexp_instruction_set(void) {
  // The answer is kept, since asking the processor is slow in a virtual machine.
  static const int32_t best = best_of_processor();
  return best < SKEWEXP_BEST ? best : SKEWEXP_BEST;
}

static bool serves_complex(const skewexp_plan& plan, Request::Job job) {
  if (plan.method == SKEWEXP_CLOSED && plan.n != 2) return false;
  return plan.method != SKEWEXP_ADAPTIVE && job <= Request::walk;
}

static int32_t run(const skewexp_plan& plan, const Request& request) {
  if (plan.batch < 0 || plan.n < 0 ||
      plan.n > (plan.method == SKEWEXP_CLOSED ? 4 : SKEWEXP_MAX_N) || plan.threads < 1 ||
      plan.instruction_set > skewexp_instruction_set() ||
      (plan.is_complex && !serves_complex(plan, request.job))) {
    return SKEWEXP_BAD_PLAN;
  }
  if (plan.batch == 0 || plan.n == 0) return SKEWEXP_OK;
#if SKEWEXP_BEST >= 2
  if (plan.instruction_set == SKEWEXP_AVX512)
    return (plan.is_complex ? avx512::run_complex : avx512::run_real)(plan, request);
#endif
#if SKEWEXP_BEST >= 1
  if (plan.instruction_set == SKEWEXP_AVX2)
    return (plan.is_complex ? avx2::run_complex : avx2::run_real)(plan, request);
#endif
  return (plan.is_complex ? baseline::run_complex : baseline::run_real)(plan, request);
}

int32_t skewexp_exp(const skewexp_plan* plan, int32_t step, const void* A, void* Q, void* factors,
                    int32_t check) {
  return run(*plan, {Request::exp, step, A, nullptr, factors, Q, 0, check});
}

int32_t skewexp_map(const skewexp_plan* plan, const void* A, const void* factors, const void* X,
                    void* Y, int32_t map) {
  return run(*plan, {Request::exp, SKEWEXP_MAP, A, X, const_cast<void*>(factors), Y, map, 1});
}

int32_t skewexp_log(const skewexp_plan* plan, const void* Q, void* A, void* drift) {
  Request request{Request::log, SKEWEXP_EXP, Q, nullptr, nullptr, A};
  request.per_matrix = drift;
  return run(*plan, request);
}

int32_t skewexp_log_adjoint(const skewexp_plan* plan, const void* Q, const void* A, const void* G,
                            void* Y) {
  return run(*plan, {Request::log, SKEWEXP_MAP, Q, G, const_cast<void*>(A), Y, 0, 1});
}

int32_t skewexp_log_near(const skewexp_plan* plan, const void* principal, const void* near, void* A,
                         void* unsure) {
  if (plan->method != SKEWEXP_CLOSED && plan->method != SKEWEXP_SMALL) return SKEWEXP_BAD_PLAN;
  Request request{Request::log_near, SKEWEXP_EXP, principal, near, nullptr, A, 0, 1};
  request.per_matrix = unsure;
  return run(*plan, request);
}

int32_t skewexp_walk(const skewexp_plan* plan, const void* factors, const void* noise, void* A,
                     uint8_t* far, int64_t count, int32_t keep_turns) {
  Request request{Request::walk, SKEWEXP_EXP, nullptr, nullptr, const_cast<void*>(factors), A};
  request.paths = {noise, far, count, keep_turns != 0};
  return run(*plan, request);
}

int32_t skewexp_polar(const skewexp_plan* plan, int64_t rows, int32_t proper, const void* X,
                      void* W, void* basis) {
  if (rows < plan->n) return SKEWEXP_BAD_PLAN;
  Request request{Request::polar, SKEWEXP_EXP, X, nullptr, basis, W};
  request.tall = {rows, proper != 0};
  return run(*plan, request);
}

int32_t skewexp_polar_adjoint(const skewexp_plan* plan, int64_t rows, const void* W,
                              const void* basis, const void* G, void* Y) {
  if (rows < plan->n) return SKEWEXP_BAD_PLAN;
  Request request{Request::polar, SKEWEXP_MAP, W, G, const_cast<void*>(basis), Y};
  request.tall = {rows, false};
  return run(*plan, request);
}

static int32_t run_completion(const skewexp_plan& plan, const skewexp_completion* options,
                              Request request) {
  if (plan.bytes != 8 || options->columns >= plan.n || options->columns < 1)
    return SKEWEXP_BAD_PLAN;
  request.turning = options;
  return run(plan, request);
}

int32_t skewexp_turn_completion(const skewexp_plan* plan, const skewexp_completion* options,
                                const void* Q, void* Y) {
  return run_completion(*plan, options, {Request::completion, SKEWEXP_EXP, Q, nullptr, nullptr, Y});
}

int32_t skewexp_solve_completion(const skewexp_plan* plan, const skewexp_completion* options,
                                 const void* A, const void* X, void* Y) {
  return run_completion(*plan, options, {Request::completion, SKEWEXP_MAP, A, X, nullptr, Y});
}

int32_t skewexp_to_skew(const skewexp_plan* plan, const void* stored, void* A, int32_t layout,
                        int32_t check) {
  return run(*plan, {Request::to_skew, SKEWEXP_MAP, nullptr, stored, nullptr, A, layout, check});
}

int32_t skewexp_to_skew_adjoint(const skewexp_plan* plan, const void* G, void* stored,
                                int32_t layout) {
  return run(*plan, {Request::to_skew_adjoint, SKEWEXP_MAP, nullptr, G, nullptr, stored, layout});
}

int32_t skewexp_product(const skewexp_plan* plan, const skewexp_operands* operands, const void* A,
                        const void* B, void* C) {
  return run(*plan, {Request::product, SKEWEXP_MAP, A, B, nullptr, C, 0, 0, operands});
}

int32_t skewexp_weight(const skewexp_plan* plan, int32_t step, const void* stored, const void* base,
                       void* memo, void* Y) {
  Request request{Request::weight, step, stored, nullptr, memo, Y};
  request.base = base;
  return run(*plan, request);
}

int32_t skewexp_weight_adjoint(const skewexp_plan* plan, const void* memo, const void* G, void* Y) {
  return run(*plan, {Request::weight, SKEWEXP_MAP, nullptr, G, const_cast<void*>(memo), Y});
}

int32_t skewexp_thin_weight(const skewexp_plan* plan, int32_t step, int64_t rows,
                            int32_t by_columns, const void* X, const void* reflectors,
                            const void* signs, void* memo, void* Y) {
  if (rows <= plan->n) return SKEWEXP_BAD_PLAN;
  Request request{Request::thin_weight, step, X, nullptr, memo, Y, 0, 1};
  request.thin = {reflectors, signs, rows, by_columns != 0};
  return run(*plan, request);
}

int32_t skewexp_thin_weight_adjoint(const skewexp_plan* plan, int64_t rows, int32_t by_columns,
                                    const void* memo, const void* G, void* Y) {
  if (rows <= plan->n) return SKEWEXP_BAD_PLAN;
  Request request{Request::thin_weight, SKEWEXP_MAP, nullptr, G, const_cast<void*>(memo), Y};
  request.thin = {nullptr, nullptr, rows, by_columns != 0};
  return run(*plan, request);
}

int32_t skewexp_descend(const skewexp_plan* plan, const skewexp_descent* descent) {
  if (descent->matrices < 1) return SKEWEXP_BAD_PLAN;
  Request request{Request::descend, SKEWEXP_EXP, nullptr, nullptr, nullptr, nullptr, 0, 1};
  request.descent = descent;
  return run(*plan, request);
}

int32_t skewexp_rotate(const skewexp_plan* plan, const skewexp_rows* rows, const void* stored,
                       const void* X, void* Y) {
  Request request{Request::rotate, SKEWEXP_EXP, stored, nullptr, nullptr, Y};
  request.rows = {rows, X, nullptr, true};
  return run(*plan, request);
}

int32_t skewexp_rotate_adjoint(const skewexp_plan* plan, const skewexp_rows* rows,
                               const void* stored, const void* X, const void* G, void* gradient,
                               int32_t needs_dX, void* dX) {
  Request request{Request::rotate, SKEWEXP_MAP, stored, G, nullptr, dX};
  request.rows = {rows, X, gradient, needs_dX != 0};
  return run(*plan, request);
}

int32_t skewexp_exp_at_times(const skewexp_plan* plan, const void* factors, const void* t, void* Y,
                             int64_t count, int64_t parts) {
  Request request{
      Request::exp_at_times, SKEWEXP_COMPOSE, nullptr, nullptr, const_cast<void*>(factors), Y};
  request.times = {t, nullptr, count, parts};
  return run(*plan, request);
}

int32_t skewexp_exp_at_times_adjoint(const skewexp_plan* plan, const void* factors, const void* t,
                                     const void* G, void* sums, void* dt, int64_t count,
                                     int64_t parts) {
  Request request{Request::exp_at_times, SKEWEXP_MAP, nullptr, G, const_cast<void*>(factors), sums};
  request.times = {t, dt, count, parts};
  return run(*plan, request);
}
