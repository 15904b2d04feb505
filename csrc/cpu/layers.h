// All that a layer needs in one call: from stored triangles to a weight, or to rotated rows.
#pragma once

#include "cpu/layouts.h"
#include "cpu/methods.h"
#include "cpu/target.h"

namespace SKEWEXP_TARGET {

// A layer's three stages, or their adjoints, in one call. call.factors is the memo.
template <class T> void run_weight(const Call<T>& call, const T* base) {
  const Index n = call.plan.n, area = n * n, count = call.plan.batch * area;
  const Buffer<T> spare(count);
  const bool has_memo = call.step.has_factor_buffer();
  T* const memo = call.factors;
  T* const factors = has_memo ? memo + 2 * count : nullptr;
  const auto stage = [&](const T* A, const T* X, T* Y, int map = 0) {
    return Call<T>{call.plan, call.pool, call.step, A, X, factors, Y, map, call.alarm};
  };
  skewexp_operands operands{n, n, n, {area, n, 1}, {area, n, 1}, {area, n, 1}};
  if (call.step.is_map()) {
    operands.A[1] = 1, operands.A[2] = n;
    run_products(stage(memo + count, call.X, spare.data()), operands);
    by_method(stage(memo, spare.data(), call.Y, SKEWEXP_LEFT_BACK | SKEWEXP_RIGHT_BACK));
    return run_to_skew_adjoint(stage(nullptr, call.Y, call.Y, SKEWEXP_LOWER), true);
  }
  T* const A = has_memo ? memo : call.Y;
  run_to_skew(stage(nullptr, call.A, A, SKEWEXP_LOWER));
  by_method(stage(A, nullptr, spare.data()));
  run_products(stage(base, spare.data(), call.Y), operands);
  if (has_memo) memcpy(memo + count, base, size_t(count) * sizeof(T));
}

// A few blocks at a time go through every stage, and so stay in one thread's cache. The backward
// pass computes them again. call.X is the cotangent.
template <class T> void run_rotate(const Call<T>& call, const Request::Rows& given) {
  const skewexp_rows& of = *given.shape;
  const Index n = call.plan.n, area = n * n, pairs = n * (n - 1) / 2, width = of.blocks * n;
  const Index chunk = call.plan.method <= SKEWEXP_SMALL ? lanes<T> : 1;
  const Index operations = chunk * area * (2 * n + of.rows) / lanes<T>;
  const T *const X = static_cast<const T*>(given.X), *const G = call.X;
  const bool backward = call.step.is_map();
  call.pool.each_item(divide_up(call.plan.batch, chunk), operations, [&](Pool members, Index task) {
    const Index first = task * chunk;
    skewexp_plan plan = call.plan;
    plan.batch = lesser(chunk, plan.batch - first);
    const Buffer<T> memory(plan.batch * (backward ? 3 * area + 3 * n : 2 * area));
    T *const A = memory.data(), *const Q = A + plan.batch * area;
    T* const factors = Q + plan.batch * area;
    Step step{backward ? SKEWEXP_EXP_AND_FACTOR : SKEWEXP_EXP};
    const auto stage = [&](const T* generator, const T* from, T* to, int map = 0) {
      return Call<T>{plan, members, step, generator, from, factors, to, map, call.alarm};
    };
    run_to_skew(stage(nullptr, call.A + first * pairs, A, of.layout));
    {
      const FloatMode mode(FloatMode::current() | FloatMode::flush);
      by_method(stage(A, nullptr, Q));
    }
    const Threaded<T> team{members};
    for (Index i = 0; i < plan.batch; ++i) {
      const Index at = (first + i) / of.blocks * of.rows * width + (first + i) % of.blocks * n;
      T* const block = Q + i * area;
      if (given.has_result) {
        const View<T> turn =
            bool(of.transposed) == backward ? plain<T>(block, n) : View<T>{block, 1, n};
        team.product(call.Y + at, width, plain((backward ? G : X) + at, width), turn,
                     {of.rows, n, n}, Part::all);
      }
      if (!backward) continue;
      const T *const left = (of.transposed ? G : X) + at, *const right =
                                                              (of.transposed ? X : G) + at;
      team.product(block, n, transposed(left, width), plain(right, width), {n, n, of.rows},
                   Part::all);
    }
    if (!backward) return;
    step = {SKEWEXP_MAP};
    const Buffer<T> gradient(plan.batch * area);
    by_method(stage(A, Q, gradient.data(), SKEWEXP_LEFT_BACK | SKEWEXP_RIGHT_BACK));
    run_to_skew_adjoint(
        stage(nullptr, gradient.data(), static_cast<T*>(given.gradient) + first * pairs, of.layout),
        true);
  });
}

}  // namespace SKEWEXP_TARGET
