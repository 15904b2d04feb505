// One matrix at a time: by the blocked Schur form or, at small norms, by a polynomial.
#pragma once

#include "core/planes.h"
#include "cpu/blocked_schur.h"
#include "cpu/polynomial.h"

namespace SKEWEXP_TARGET {

template <class T> T* state_of(const Call<T>& call, Size size, Index item) {
  const Index count = size.factor_count() + (call.plan.method == SKEWEXP_ADAPTIVE ? size.n : 0);
  return call.factors + item * count;
}

template <class T>
Survey<Scalar<T>> read_skew(const Call<T>& call, const Threaded<T>& team, const LargeWork<T>& work,
                            Index item) {
  const Index n = work.size.n;
  return team.skew_part(call.A + item * n * n, n, n, work.matrix(0), work.size.ld);
}

template <class T>
void exp_large(const Call<T>& call, const Threaded<T>& team, const LargeWork<T>& work, Index item) {
  const Size size = work.size;
  const Index n = size.n;
  const bool keeps = call.step.has_factor_buffer();
  T* const W = keeps ? state_of(call, size, item) : work.matrix(0);
  T* const angles = keeps ? W + size.rows() * n : work.angles();
  const Index ldw = keeps ? n : size.ld;
  if (call.step.computes_factors()) {
    const auto survey = read_skew(call, team, work, item);
    call.alarm.raise_if(survey.is_suspect());
    if constexpr (!is_complex<T>) {
      if (call.plan.method == SKEWEXP_ADAPTIVE) {
        if (Polynomial<T>(team, work).exp(call.Y + item * n * n, keeps, W)) return;
        if (keeps) memset(W + size.factor_count(), 0, size_t(n) * sizeof(T));
      }
    }
    factor_large(team, work, survey, call.plan.sweeps, W, ldw, angles);
  }
  if (!call.step.has_result()) return;
  const Planes<T> planes(team, size, W, ldw, angles, work.vectors());
  compose(team, size, planes, work.matrix(1), call.Y + item * n * n, n);
}

template <class T>
void map_large(const Call<T>& call, const Threaded<T>& team, const LargeWork<T>& work, Index item) {
  const Size size = work.size;
  const Index n = size.n;
  const T* W = state_of(call, size, item);
  T *const M = work.matrix(0), *const Y = call.Y + item * n * n;
  View<T> X = plain(call.X + item * n * n, n);
  const Map map{call.map, call.alarm};
  if constexpr (!is_complex<T>) {
    if (call.plan.method == SKEWEXP_ADAPTIVE && Polynomial<T>::wrote(W, size)) {
      const Survey<T> survey = read_skew(call, team, work, item);
      if (!map.takes_skew()) return Polynomial<T>(team, work).adjoint(W, X.data, Y);
      // The polynomial has no forward-mode derivative. That is rare, so it factors A after all.
      T* const factors = work.matrix(3);
      factor_large(team, work, survey, call.plan.sweeps, factors, n, factors + size.rows() * n);
      W = factors;
    }
  }
  if (map.takes_skew()) {
    team.skew_part(X.data, n, n, M, size.ld);
    X = plain<T>(M, size.ld);
  }
  const Planes<T> planes(team, size, W, n, W + size.rows() * n, work.vectors());
  apply_map(team, size, planes, map, X, M, work.matrix(1), Y, n);
}

// f(team, work, item) for each item, with so many work matrices. Threads take whole items while
// there is one for each, and then share those that are left.
template <class T, class F> void each_large(const Call<T>& call, int matrices, F f) {
  const Index batch = call.plan.batch, n = call.plan.n;
  const Pool pool = call.pool.worth(lesser<Index>(batch, 1024) * n * n * (n + 64) / 4);
  const Index apart = n < 128 && batch > 1 ? batch : batch - batch % pool.threads;
  const auto run = [&](Pool members, Index first, Tasks& items) {
    const LargeWork<T> work(n, matrices);
    for (Index item; items.next(item);) f(Threaded<T>{members}, work, first + item);
  };
  if (apart > 0) pool.share(apart, [&](Tasks& items) { run(pool.alone(), 0, items); });
  Tasks rest(batch - apart);
  if (apart < batch) run(pool, apart, rest);
}

template <class T> void run_large(const Call<T>& call) {
  const int matrices = call.plan.method == SKEWEXP_ADAPTIVE ? Fit<Scalar<T>>::max_p + 2 : 3;
  each_large(call, matrices, [&](const Threaded<T>& team, const LargeWork<T>& work, Index item) {
    if (call.step.is_map()) map_large(call, team, work, item);
    else exp_large(call, team, work, item);
  });
}

}  // namespace SKEWEXP_TARGET
