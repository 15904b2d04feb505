// The principal logarithm of the nearest rotation, and its gradient, by each method.
//
// A `LogWorkspace` holds one item, or one in each lane. It has a team, a work space, and two more
// matrices P and E, all of one size. It moves matrices in and out, and has the steps that depend on
// the method.
#pragma once

#include "core/logarithm.h"
#include "cpu/methods.h"

namespace SKEWEXP_TARGET {

// call.A is Q. The forward pass writes the logarithms to call.Y, and `drift`. The backward pass
// reads them in call.factors and the cotangent in call.X, and writes the gradient to call.Y.
template <class T, class LogWorkspace>
SKEWEXP_INLINE void log_item(const Call<T>& call, Scalar<T>* drift, const LogWorkspace& space) {
  const auto& work = space.work;
  using N = std::remove_pointer_t<decltype(work.W)>;
  const Polar<decltype(space.team), N> polar{space.team, space.size.n, space.size.ld};
  if (call.step.is_map()) {
    space.read(call.factors, work.W);
    space.read(call.X, space.E);
    space.exp_and_vjp(call.alarm);
    space.read(call.A, work.W);
    polar.vjp(space.P, work.W, work.M, space.E, work.T);
    return space.write(work.T, call.Y);
  }
  space.read(call.A, space.P);
  const Real<N> accepted = polar.project(space.P, work.M, work.T);
  space.write_number(space.log(polar) ? constant<Real<N>>(NAN) : accepted, drift);
  space.write(work.M, call.Y);
}

// The steps of a space that can factor the skew part of work.W in place.
template <class LogWorkspace> struct BySchur : LogWorkspace {
  using LogWorkspace::P, LogWorkspace::size, LogWorkspace::team, LogWorkspace::work;

  // work.M = log P.
  template <class Team, class N> Mask<Real<N>> log(const Polar<Team, N>& polar) const {
    memcpy(work.W, P, size_t(size.n * size.ld) * sizeof(N));
    this->factor();
    polar.subtract_identity(P);
    return Logarithm<Team, N>(team, size, work).run(P);
  }

  // For A in work.W: P = exp(A), and the cotangent of A in E becomes that of P' dP in work.M.
  void exp_and_vjp(Alarm alarm) const {
    this->factor();
    const Planes planes(team, size, work.W, size.ld, work.angles, work.table);
    compose(team, size, planes, work.T, P, size.ld);
    team.take_skew(this->E, size.ld, size.n);
    apply_map(team, size, planes, {SKEWEXP_LEFT_BACK | SKEWEXP_INVERSE, alarm},
              plain(this->E, size.ld), work.M, work.T, work.M, size.ld);
  }
};

template <class T, class Team> struct LaneLogWorkspace {
  using N = Pack<T>;
  Group<Scalar<T>> group;
  Size size;
  Workspace<N> work;
  N *P, *E;
  int sweeps;
  Team team = {};

  SKEWEXP_INLINE void read(const T* items, N* to) const {
    gather_rows(group, items, size, size.n, to);
  }
  SKEWEXP_INLINE void write(const N* from, T* items) const {
    scatter_rows(group, from, size, size.n, items);
  }
  SKEWEXP_INLINE void write_number(Real<N> number, Scalar<T>* numbers) const {
    store(numbers + group.first, number, group.count);
  }
  __attribute__((noinline)) void factor() const {
    const Size known{size.n, size.ld, is_complex<T>};
    SmallSchur<Team, N>(team, known, work.W, work.M).run(sweeps, work.angles);
  }
};

template <int n, class T> struct ClosedLogWorkspace : LaneLogWorkspace<T, TinyLanes> {
  using Form = ClosedForm<n, Pack<T>>;

  template <class Unused> SKEWEXP_INLINE auto log(const Unused&) const {
    return Form::log(this->P, this->work.M);
  }
  SKEWEXP_INLINE void exp_and_vjp(Alarm alarm) const {
    const Form form(this->work.W);
    form.exp(this->P);
    form.inverse_vjp(this->E, this->work.M, alarm);
  }
};

template <class T> struct ThreadedLogWorkspace {
  Threaded<T> team;
  const LargeWork<T>& large;
  Index item;
  int sweeps;
  Size size = large.size;
  Workspace<T> work{large.matrix(0), large.angles(), large.vectors(), large.matrix(1),
                    large.matrix(2)};
  T *P = large.matrix(3), *E = large.matrix(4);

  void read(const T* items, T* to) const {
    copy(items + item * size.n * size.n, size.n, to, size.ld);
  }
  void write(const T* from, T* items) const {
    copy(from, size.ld, items + item * size.n * size.n, size.n);
  }
  void write_number(Scalar<T> number, Scalar<T>* numbers) const { numbers[item] = number; }
  void factor() const {
    const auto survey = team.skew_part(work.W, size.ld, size.n, work.W, size.ld);
    factor_large(team, large, survey, sweeps, work.W, size.ld, work.angles);
  }
  void copy(const T* from, Index ld_from, T* to, Index ld_to) const {
    team.each(0, size.n, [&](Index i) {
      memcpy(to + i * ld_to, from + i * ld_from, size_t(size.n) * sizeof(T));
    });
  }
};

template <int n, class T> void run_closed_log(const Call<T>& call, Scalar<T>* drift) {
  each_group(call, 1024, 0, [&](Group<Scalar<T>> group, Pack<T>*) SKEWEXP_FLATTEN {
    Pack<T> W[n * n], M[n * n], X[n * n], P[n * n], E[n * n];
    log_item(call, drift,
             ClosedLogWorkspace<n, T>{{group, {n, n}, {W, nullptr, nullptr, M, X}, P, E, 0}});
  });
}

// f(space) for each group or item, by the plan's method, which is not SKEWEXP_CLOSED.
template <class T, class F> void each_schur_space(const Call<T>& call, F f) {
  const int sweeps = call.plan.sweeps;
  if (call.plan.method == SKEWEXP_SMALL) {
    const Size size = padded_size(lane_size<T>(call.plan.n));
    const Index area = size.area(), count = Workspace<T>::count(size) + 2 * area;
    each_group(call, group_cost<T>(size.n), count, [&](Group<Scalar<T>> group, Pack<T>* memory) {
      const auto work = Workspace<Pack<T>>::in(memory + 2 * area, size, size);
      f(BySchur<LaneLogWorkspace<T, LeanLanes>>{
          {group, size, work, memory, memory + area, sweeps}});
    });
  } else {
    each_large(call, 5, [&](const Threaded<T>& team, const LargeWork<T>& work, Index item) {
      f(BySchur<ThreadedLogWorkspace<T>>{{team, work, item, sweeps}});
    });
  }
}

template <class T> void run_log(const Call<T>& call, Scalar<T>* drift) {
  if (call.plan.method == SKEWEXP_CLOSED) {
    with_closed_size<T>(call.plan.n, [&](auto n) { run_closed_log<n>(call, drift); });
  } else {
    each_schur_space(call, [&](const auto& space) { log_item(call, drift, space); });
  }
}

}  // namespace SKEWEXP_TARGET
