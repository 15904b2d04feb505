// A whole step of SGD or Adam along geodesics, as in torch_skewexp/_optim/geodesic.py.
//
// Note [Drift]
// Each step rounds, and left alone that takes W out of the contract within some thousands of steps.
// One step of Newton and Schulz's iteration removes all that has gathered. We take it once in a
// period, when a probe of the Gram matrix nears the contract, and after any long step, whose
// rounding is larger. The smallest matrices get it at every step, since their contract leaves no
// room for a period. A thin step also multiplies the drift, by up to 1 + 2 |W'D|.
//
// No sum here may depend on the number of threads. Copies of a weight that differ by one rounding
// drift apart exponentially.
#pragma once

#include "core/polar.h"
#include "cpu/frame.h"
#include "cpu/layouts.h"
#include "cpu/methods.h"
#include "cpu/target.h"
#include "cpu/thin.h"

namespace SKEWEXP_TARGET {

// One matrix of one of the tensors, with its gradient and its state.
template <class T> class Descending {
  enum Kind { weights, gradients, means, means_of_squares };
  const Threaded<T> team;
  const skewexp_descent& options;
  const Index tensors, item;
  const T drift;  // This is what `probe` has found.
  const Index n = greater(options.rows, options.columns), k = lesser(options.rows, options.columns);
  const Columns<T> W = Columns<T>::dense(own(weights), n, k, options.rows < options.columns);
  const Columns<T> G = W.like(own(gradients));

 public:
  Descending(Pool pool, const skewexp_plan& plan, const skewexp_descent& options_, Index item_,
             T drift_ = 0)
      : team{pool}, options(options_), tensors(plan.batch / options.matrices), item(item_),
        drift(drift_) {}

  // The largest entry of (W'W - I) v, for signs v that change with the step. It is NaN or inf if W
  // is.
  T probe() const {
    const Buffer<T> memory(n + 2 * k);
    T *const v = memory.data(), *const image = v + k, *const back = image + n;
    uint32_t random = uint32_t(options.step) * 2654435761u;
    for (Index j = 0; j < k; ++j) v[j] = (random = random * 1664525 + 1013904223) >> 31 ? -1 : 1;
    const Index rows = n * k / W.ld;
    (W.by_columns ? add_up_rows<T> : dot_rows<T>)(W.data, rows, W.ld, v, image);
    (W.by_columns ? dot_rows<T> : add_up_rows<T>)(W.data, rows, W.ld, image, back);
    T largest = 0, poison = 0;
    for (Index j = 0; j < k; ++j) {
      largest = greater(largest, magnitude(back[j] - v[j]));
      poison += back[j] * 0;
    }
    return largest + poison;
  }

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
    finish(W.like(A), Q, is_long(magnitude(squared_length)));
  }

  void move_thin(const skewexp_plan& plan) const {
    const Buffer<T> memory(2 * n * k + k * k);
    const Columns<T> D = W.like(memory.data()), change = W.like(D.data + n * k);
    T* const M = change.data + n * k;
    inner_products(team, M, k, W, G);
    team.mix_with_transpose(M, k, k, T(0.5));
    copy_numbers(team.pool, G.data, n * k, D.data);
    combine(team, D, W, plain<T>(M, k), Update::subtract);
    apply_rule(D.data);
    if (options.lr == 0) return;

    // The part of D outside the span of W is B = D - W M. It is never formed.
    GramSeries<T> series(team, n, k);
    inner_products(team, M, k, W, D);
    inner_products(team, series.S, series.ld, D, D, Part::upper);
    T longest = 0, squared_length = 0;
    for (Index i = 0; i < k; ++i) {
      longest = greater(longest, series.S[i * series.ld + i]);
      squared_length += series.S[i * series.ld + i];
    }
    const bool multiplies_drift = !(square_norm(team, M, k, k) <= T(0.01));
    team.product(series.S, series.ld, transposed<T>(M, k), plain<T>(M, k), {k, k, k}, Part::upper,
                 Update::subtract);
    team.mirror(series.S, series.ld, k, 1);
    team.skew_part(M, k, k, series.O, series.ld);
    // Even where the angle is small, a long column of D would have left B'B to cancellation.
    if (longest > 4 || !series.sum()) {
      change_in_frame(team, plan, W, D, change);
      return finish(change, M, true);
    }
    team.product(series.E, k, plain<T>(M, k), plain<T>(series.F, k), {k, k, k}, Part::all,
                 Update::subtract);
    combine(team, change, W, plain<T>(series.E, k), Update::assign);
    combine(team, change, D, plain<T>(series.F, k), Update::add);
    finish(change, M, multiplies_drift || is_long(squared_length));
  }

 private:
  uint64_t address(Kind kind) const {
    return options.addresses[kind * tensors + item / options.matrices];
  }
  T* own(Kind kind) const {
    return reinterpret_cast<T*>(address(kind)) + item % options.matrices * n * k;
  }
  bool is_long(T squared_length) const { return n <= 4 || !(squared_length < T(n) / 64); }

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
    const T rate = T(options.lr / (1 - pow(options.momentum, options.step)));
    const T gain = T(1 / sqrt(1 - pow(options.beta2, options.step)));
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
  void finish(Columns<T> change, T* defect, bool is_rough) const {
    if (options.lr == 0) return;
    each_run<T>(team.pool, n * k, [&](Index j, auto span) {
      span.store(W.data + j, span.load(W.data + j) + span.load(change.data + j));
    });
    const bool is_due = Index(options.step) % 16 == 0 || drift > 5 * epsilon<T> * root(T(n));
    if (!is_rough && !is_due) return;
    const NewtonSchulz<Threaded<T>, T> iteration{team, n * k / W.ld, W.ld, W.ld, k};
    iteration.find_defect(W.data, defect);
    iteration.step(W.data, defect, change.data, T(0.5));
  }
};

// As many matrices as fill the lanes are exponentiated together, if the plan's method has lanes.
template <class T>
void descend_squares(const Call<T>& call, const skewexp_descent& options, const T* drifts) {
  const Index n = call.plan.n, area = n * n;
  const Index chunk = call.plan.method <= SKEWEXP_SMALL ? lanes<T> : 1;
  const Index operations = chunk * (4 * area * n / lanes<T> + 2048);
  call.pool.each_item(divide_up(call.plan.batch, chunk), operations, [&](Pool members, Index task) {
    skewexp_plan plan = call.plan;
    plan.batch = lesser(chunk, plan.batch - task * chunk);
    const Buffer<T> generators(plan.batch * area), rotations(plan.batch * area);
    T *const A = generators.data(), *const Q = rotations.data();
    const auto matrix = [&](Index i) {
      return Descending<T>(members, call.plan, options, task * chunk + i, drifts[task * chunk + i]);
    };
    for (Index i = 0; i < plan.batch; ++i) matrix(i).find_generator(A + i * area);
    by_method(Call<T>{plan, members, {SKEWEXP_EXP}, A, nullptr, nullptr, Q, 0, {false, nullptr}});
    for (Index i = 0; i < plan.batch; ++i) matrix(i).rotate(Q + i * area, A + i * area);
  });
}

template <class T> void run_descent(const Call<T>& call, const skewexp_descent& options) {
  const Index size = options.rows * options.columns, count = call.plan.batch;
  const Buffer<T> drifts(count);
  call.pool.each_item(count, size / lanes<T>, [&](Pool members, Index item) {
    drifts.data()[item] = Descending<T>(members, call.plan, options, item).probe();
  });
  // One correction squares the drift. A matrix that a gradient has spoiled stays NaN, and passes.
  for (Index item = 0; item < count; ++item) {
    if (drifts.data()[item] > root(epsilon<T>) / 4) return call.alarm.raise_if(true);
  }
  if (options.rows == options.columns) return descend_squares(call, options, drifts.data());
  call.pool.each_item(count, size * (call.plan.n + 16) / 2, [&](Pool members, Index item) {
    Descending<T>(members, call.plan, options, item, drifts.data()[item]).move_thin(call.plan);
  });
}

}  // namespace SKEWEXP_TARGET
