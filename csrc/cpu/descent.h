// A whole step of SGD or Adam along geodesics, as in torch_skewexp/_optim/geodesic.py.
#pragma once

#include "core/polar.h"
#include "cpu/layouts.h"
#include "cpu/methods.h"
#include "cpu/target.h"
#include "cpu/thin.h"

namespace SKEWEXP_TARGET {

// One matrix of one of the tensors, with its gradient and its state.
template <class T> class Descending {
  enum Kind { steps, weights, gradients, means, means_of_squares };
  const Threaded<T> team;
  const skewexp_descent& options;
  const Index tensors, item;
  const Index n = greater(options.rows, options.columns), k = lesser(options.rows, options.columns);
  const Columns<T> W = Columns<T>::dense(own(weights), n, k, options.rows < options.columns);
  const Columns<T> G = W.like(own(gradients));

 public:
  Descending(Pool pool, const skewexp_plan& plan, const skewexp_descent& options_, Index item_)
      : team{pool}, options(options_), tensors(plan.batch / options.matrices), item(item_) {}

  // The first half of a square step: A gets the skew matrix to exponentiate.
  void find_generator(T* A) const {
    inner_products(team, A, k, W, G);
    take_skew(team, A, k, A);
    apply_rule(A);
  }

  // The second half, for Q = exp(A). It overwrites both.
  void rotate(T* Q, T* A) const {
    T squared_length = 0;
    for (Index i = 0; i < k; ++i) squared_length -= 2 * (Q[i * k + i] -= 1);
    combine(team, W.like(A), W, plain<T>(Q, k), Update::assign);
    // Rounding may leave the length below zero.
    const bool is_long = magnitude(squared_length) >= options.long_step * options.long_step;
    finish(W.like(A), Q, is_long || Index(step()) % options.period == 0);
  }

  // A thin step. One that is too long for the series is left in `unfinished`, and gives false.
  bool move_thin(T* unfinished) const {
    const Buffer<T> memory(2 * n * k + k * k);
    const Columns<T> D = W.like(memory.data()), change = W.like(D.data + n * k);
    T* const M = change.data + n * k;
    inner_products(team, M, k, W, G);
    team.mix_with_transpose(M, k, k, T(0.5));
    copy_numbers(team.pool, G.data, n * k, D.data);
    combine(team, D, W, plain<T>(M, k), Update::subtract);
    apply_rule(D.data);

    // The part of D outside the span of W is B = D - W M. It is never formed.
    GramSeries<T> series(team, n, k);
    inner_products(team, M, k, W, D);
    inner_products(team, series.S, series.ld, D, D, Part::upper);
    T longest = 0;
    for (Index i = 0; i < k; ++i) longest = greater(longest, series.S[i * series.ld + i]);
    team.product(series.S, series.ld, transposed<T>(M, k), plain<T>(M, k), {k, k, k}, Part::upper,
                 Update::subtract);
    team.mirror(series.S, series.ld, k, 1);
    team.skew_part(M, k, k, series.O, series.ld);
    // Even where the angle is small, a long column of D would have left B'B to cancellation.
    if (longest > 4 || !series.sum())
      return copy_numbers(team.pool, D.data, n * k, unfinished), false;
    team.product(series.E, k, plain<T>(M, k), plain<T>(series.F, k), {k, k, k}, Part::all,
                 Update::subtract);
    combine(team, change, W, plain<T>(series.E, k), Update::assign);
    combine(team, change, D, plain<T>(series.F, k), Update::add);
    finish(change, M, true);
    return true;
  }

 private:
  uint64_t address(Kind kind) const {
    return options.addresses[kind * tensors + item / options.matrices];
  }
  T* own(Kind kind) const {
    return reinterpret_cast<T*>(address(kind)) + item % options.matrices * n * k;
  }
  double step() const { return *reinterpret_cast<const float*>(address(steps)); }

  // Turns a projected gradient into a step, entry by entry, and updates the state.
  void apply_rule(T* D) const {
    const T sign = options.maximize ? -1 : 1, lr = T(options.lr), decay = T(options.momentum);
    const auto each_entry = [&](auto step_for) {
      each_run<T>(team.pool, n * k, [&](Index j, auto span) {
        span.store(D + j, step_for(sign * span.load(D + j), j, span));
      });
    };
    if (options.rule == SKEWEXP_SGD)
      return each_entry([&](auto g, Index, auto) { return -lr * g; });
    T* const mean = own(means);
    if (options.rule != SKEWEXP_ADAM) {
      return each_entry([&](auto g, Index j, auto span) {
        const Pack<T> sum = decay * span.load(mean + j) + g;
        span.store(mean + j, sum);
        return -lr * (options.rule == SKEWEXP_NESTEROV ? g + decay * sum : sum);
      });
    }
    T* const squares = own(means_of_squares);
    const T share = T(1 - options.momentum), beta2 = T(options.beta2),
            share2 = T(1 - options.beta2);
    const T rate = T(options.lr / (1 - pow(options.momentum, step())));
    const T gain = T(1 / sqrt(1 - pow(options.beta2, step())));
    const T eps = greater(T(options.eps), smallest<T>);
    each_entry([&](auto g, Index j, auto span) {
      const Pack<T> old = span.load(mean + j), first = old + share * (g - old);
      const Pack<T> second = beta2 * span.load(squares + j) + share2 * g * g;
      span.store(mean + j, first);
      span.store(squares + j, second);
      return -rate * (first / (gain * root(second) + eps));
    });
  }

  // Adds the change last, so that its small parts are not rounded away. It may also correct the
  // drift. See Note [Drift].
  void finish(Columns<T> change, T* defect, bool corrects) const {
    if (options.lr == 0) return;
    each_run<T>(team.pool, n * k, [&](Index j, auto span) {
      span.store(W.data + j, span.load(W.data + j) + span.load(change.data + j));
    });
    if (!corrects) return;
    const NewtonSchulz<Threaded<T>, T> iteration{team, n * k / W.ld, W.ld, W.ld, k};
    iteration.find_defect(W.data, defect);
    iteration.step(W.data, defect, change.data, T(0.5));
  }
};

// As many matrices as fill the lanes are exponentiated together, if the plan's method has lanes.
template <class T> void descend_squares(const Call<T>& call, const skewexp_descent& options) {
  const Index n = call.plan.n, area = n * n;
  const Index chunk = call.plan.method <= SKEWEXP_SMALL ? lanes<T> : 1;
  const Index operations = chunk * (4 * area * n / lanes<T> + 2048);
  call.pool.each_item(divide_up(call.plan.batch, chunk), operations, [&](Pool members, Index task) {
    skewexp_plan plan = call.plan;
    plan.batch = lesser(chunk, plan.batch - task * chunk);
    const Buffer<T> generators(plan.batch * area), rotations(plan.batch * area);
    T *const A = generators.data(), *const Q = rotations.data();
    const auto matrix = [&](Index i) {
      return Descending<T>(members, call.plan, options, task * chunk + i);
    };
    for (Index i = 0; i < plan.batch; ++i) matrix(i).find_generator(A + i * area);
    by_method(Call<T>{plan, members, {SKEWEXP_EXP}, A, nullptr, nullptr, Q, 0, {false, nullptr}});
    for (Index i = 0; i < plan.batch; ++i) matrix(i).rotate(Q + i * area, A + i * area);
  });
}

template <class T> void run_descent(const Call<T>& call, const skewexp_descent& options) {
  for (Index i = 0; i < call.plan.batch / options.matrices; ++i) {
    *reinterpret_cast<float*>(options.addresses[i]) += 1;
  }
  if (options.rows == options.columns) return descend_squares(call, options);
  const Index size = options.rows * options.columns;
  call.pool.each_item(call.plan.batch, size * (call.plan.n + 16) / 2,
                      [&](Pool members, Index item) {
                        T* const unfinished = static_cast<T*>(options.unfinished) + item * size;
                        options.is_unfinished[item] =
                            !Descending<T>(members, call.plan, options, item).move_thin(unfinished);
                        call.alarm.raise_if(options.is_unfinished[item]);
                      });
}

}  // namespace SKEWEXP_TARGET
