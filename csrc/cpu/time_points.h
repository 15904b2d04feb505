// exp(t A) for many times t, from the factors of A. They share its planes, so their gradients are
// added up in the Schur basis, and only the sum has to be taken back.
#pragma once

#include "cpu/small.h"
#include "cpu/target.h"
#include "cpu/threaded.h"

namespace SKEWEXP_TARGET {

// One generator's work space. V holds one time, or a time in each lane.
template <class Team, class V> class AtTimePoints {
 public:
  const Team team;
  const Size size;  // This is the size of the work matrices, which have room for rows() columns.
  const Buffer<V> memory{4 * size.area() + 4 * size.rows()};
  V *const W = memory.data(), *const M = W + size.area(), *const T = M + size.area();
  V *const sum = T + size.area(), *const angles = sum + size.area();

  AtTimePoints(Team team_, Size size_, const Scalar<V>* factors) : team(team_), size(size_) {
    const Index n = size.n;
    for (Index i = 0; i < size.rows(); ++i) {
      for (Index j = 0; j < n; ++j) W[i * size.ld + j] = V{} + factors[i * n + j];
      for (Index j = 0; j < size.rows(); ++j) sum[i * size.ld + j] = V{};
    }
    for (Index j = 0; j < size.planes(); ++j) angles[j] = V{} + factors[size.rows() * n + j];
  }

  void exp(V t, V* Q, Index ldq) const { compose(team, size, planes_at(t), T, Q, ldq); }

  // Adds this time's share to `sum`, and returns the gradient in t. G may be M.
  V vjp(V t, View<V> G) const {
    const Index h = size.planes(), ld = size.ld;
    into_planes(team, size, plain<V>(W, ld), G, false, M, T);
    mix_blocks(team, size, planes_at(t), {SKEWEXP_LEFT_BACK | SKEWEXP_RIGHT_BACK}, M);
    team.each(0, 2 * h, [&](Index i) {
      team.along(2 * h, [&](Index j, auto span) {
        span.store(sum + i * ld + j, span.load(sum + i * ld + j) + t * span.load(M + i * ld + j));
      });
    });
    V dt{};
    for (Index j = 0; j < h; ++j) dt += angles[j] * (M[(h + j) * ld + j] - M[j * ld + h + j]);
    return dt;
  }

 private:
  Planes<V> planes_at(V t) const {
    V* const scaled = angles + size.planes();
    for (Index j = 0; j < size.planes(); ++j) scaled[j] = t * angles[j];
    return {team, size, W, size.ld, scaled, scaled + size.planes()};
  }
};

// The times from `first` to `last`, counted over the whole batch, which all belong to one item.
template <class T> struct TimeRange {
  const Call<T>& call;
  const T *factors, *t;
  T* dt;
  Index task, first, last;

  void in_lanes() const {
    const Size size = padded_size(lane_size<T>(call.plan.n));
    const Index n = size.n;
    const AtTimePoints<LeanLanes, Pack<T>> at_times({}, size, factors);
    for (Index at = first; at < last; at += lanes<T>) {
      const Group<T> group{at, lesser(lanes<T>, last - at), at + 2 * lanes<T> <= last};
      const Pack<T> times = load(t + at, group.count);
      if (call.step.is_map()) {
        group.gather(call.X, n * n, size, n, at_times.M);
        store(dt + at, at_times.vjp(times, plain<Pack<T>>(at_times.M, size.ld)), group.count);
      } else {
        at_times.exp(times, at_times.M, size.ld);
        group.scatter(at_times.M, size, n, call.Y, n * n);
      }
    }
    write_sum(size, [&](Index e) { return total(at_times.sum[e]); });
  }

  void one_by_one(Pool members) const {
    const Index n = call.plan.n;
    const AtTimePoints<Threaded<T>, T> at_times({members}, threaded_size<T>(n), factors);
    for (Index at = first; at < last; ++at) {
      if (call.step.is_map()) dt[at] = at_times.vjp(t[at], plain(call.X + at * n * n, n));
      else at_times.exp(t[at], call.Y + at * n * n, n);
    }
    write_sum(at_times.size, [&](Index e) { return at_times.sum[e]; });
  }

  template <class F> void write_sum(Size size, F entry) const {
    for (Index i = 0; call.step.is_map() && i < size.rows(); ++i) {
      for (Index j = 0; j < size.rows(); ++j)
        call.Y[(task * size.rows() + i) * size.rows() + j] = entry(i * size.ld + j);
    }
  }
};

template <class T> void run_exp_at_times(const Call<T>& call, const Request::Times& times) {
  const Size size{call.plan.n, call.plan.n};
  const Index n = size.n, count = times.count, parts = times.parts;
  const Index operations = lesser<Index>(count / parts, 1024) * n * n * (n + 16) / lanes<T>;
  call.pool.each_item(call.plan.batch * parts, operations, [&](Pool members, Index task) {
    const Index item = task / parts, part = task % parts;
    const TimeRange<T> range{call,
                             call.factors + item * size.factor_count(),
                             static_cast<const T*>(times.t),
                             static_cast<T*>(times.dt),
                             task,
                             item * count + count * part / parts,
                             item * count + count * (part + 1) / parts};
    if (call.plan.method == SKEWEXP_SMALL) range.in_lanes();
    else range.one_by_one(members);
  });
}

}  // namespace SKEWEXP_TARGET
