// Logarithms near given ones: of a batch in SIMD lanes, and one by one along a path.
#pragma once

#include "cpu/logarithms.h"
#include "cpu/target.h"
#include "cpu/ties.h"

namespace SKEWEXP_TARGET {

// call.A has the principal logarithms, and call.X the matrices to be near.
template <class T> void run_log_near(const Call<T>& call, Scalar<T>* unsure) {
  using V = Real<Pack<T>>;
  using Item = Group<Scalar<T>>;
  const auto report = [&](Item group, Mask<V> is_unsure) {
    store(unsure + group.first, is_unsure ? constant<V>(1) : V{}, group.count);
    call.alarm.raise_if(is_unsure);
  };
  if (call.plan.method == SKEWEXP_CLOSED) {
    return with_closed_size<T>(call.plan.n, [&](auto fixed) {
      each_group(call, 512, 0, [&](Item group, Pack<T>*) SKEWEXP_FLATTEN {
        constexpr int n = decltype(fixed)::value;
        Pack<T> A[n * n], near[n * n];
        gather_rows(group, call.A, {n, n}, n, A);
        gather_rows(group, call.X, {n, n}, n, near);
        report(group, ClosedForm<n, Pack<T>>::move_near(A, near));
        scatter_rows(group, A, {n, n}, n, call.Y);
      });
    });
  }
  const Size size = padded_size(lane_size<T>(call.plan.n));
  const Index n = size.n, area = size.area(), count = Workspace<T>::count(size) + 2 * area;
  each_group(call, group_cost<T>(n), count, [&](Item group, Pack<T>* memory) {
    const auto work = Workspace<Pack<T>>::in(memory + 2 * area, size, size);
    const LaneLogWorkspace<T, LeanLanes> space{group,  size,          work,
                                               memory, memory + area, call.plan.sweeps};
    space.read(call.A, work.W);
    space.factor();
    Pack<T>* const near = space.P;
    space.read(call.X, near);
    Survey<V> survey;
    for (Index i = 0; i < n; ++i) {
      for (Index j = i; j < n; ++j) survey.meet(near[i * size.ld + j], near[j * size.ld + i]);
    }
    space.team.take_skew(near, size.ld, n);
    const Nearby<LeanLanes, Pack<T>> nearby{space.team, size, work.T, space.E};
    const Mask<V> is_unsure = nearby.run(work.W, work.angles, near, V{}, reals(work.table), work.M);
    report(group, is_unsure | survey.far_from_skew());
    space.write(work.M, call.Y);
  });
}

// Follows the paths from `first` to `last`.
template <class Team, class T>
void follow_paths(const Team& team, Pool pool, const Call<T>& call, const Request::Paths& paths,
                  Index first, Index last) {
  const Index n = call.plan.n, area = n * n;
  const Size size{n, n, is_complex<T>};
  const Buffer<T> memory(2 * size.area() + size.planes());
  const Nearby<Team, T> nearby{team, size, memory.data(), memory.data() + size.area()};
  Ties<T> ties(pool, n, call.plan.sweeps);
  for (Index sample = first * paths.count; sample < last * paths.count; ++sample) {
    const T *const W = call.factors + sample * size.factor_count(), *const angles = W + size.area();
    const auto noise = static_cast<const Scalar<T>*>(paths.noise)[sample];
    T *const before = call.Y + (sample + sample / paths.count) * area, *const A = before + area;
    bool is_near = true;
    if (!(abs_square(angles[0]) >= 0)) {  // The sample is not finite.
      memcpy(A, before, size_t(area) * sizeof(T));
    } else if (nearby.run(W, angles, before, noise, reals(nearby.G + size.area()), A)) {
      is_near = ties.run(W, before, noise, paths.keeps_turns, A);
    }
    paths.far[sample] = !is_near;
  }
}

template <class T> void run_walk(const Call<T>& call, const Request::Paths& paths) {
  const Index n = call.plan.n, batch = call.plan.batch;
  const Index operations = lesser<Index>(paths.count, 1024) * (n * n * n + 256);
  const Index run = 1 + 65536 / (1 + operations);
  call.pool.each_item(divide_up(batch, run), run * operations, [&](Pool members, Index task) {
    const Index first = task * run, last = lesser(batch, first + run);
    if (n <= 12) follow_paths(LeanLanes{}, members, call, paths, first, last);
    else follow_paths(Threaded<T>{members}, members, call, paths, first, last);
  });
}

}  // namespace SKEWEXP_TARGET
