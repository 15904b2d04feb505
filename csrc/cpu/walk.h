// Logarithms along a path: each takes the whole turns that bring it nearest to the one before.
#pragma once

#include "core/planes.h"
#include "core/polar.h"
#include "cpu/lanes.h"
#include "cpu/target.h"
#include "cpu/wide.h"

namespace SKEWEXP_TARGET {

template <class Team, class T> class Walk {
  using S = Scalar<T>;
  static constexpr S full_turn = 2 * M_PI;

 public:
  Walk(Team team_, Index n_) : team(team_), n(n_), size{n, n, is_complex<T>}, h(size.planes()) {}

  // A = the logarithm near `near`, from the factors W of the principal one. Returns false if the
  // sample does not fix its planes: angles within `noise` count as equal.
  bool step(const T* W, S noise, const T* near, T* A) const {
    const T* const principal = W + size.rows() * n;
    if (!(abs_square(principal[0]) >= 0)) {  // a sample that is not finite
      memcpy(A, near, size_t(n * n) * sizeof(T));
      return true;
    }
    team.product(F, n, plain(W + (size.rows() - h) * n, n), plain(near, n), {h, n, n}, Part::all);
    S widest = 0;
    for (Index i = 0; i < h; ++i) {
      T dot{};
      for (Index j = 0; j < n; ++j) dot += F[i * n + j] * conjugate(W[i * n + j]);
      angles[i] = is_complex<T> ? imaginary(dot) : real(dot);
      widest = greater(widest, magnitude(angles[i]));
    }
    // Where `near` leaves the choice to rounding, as zero does at a half turn, take the principal.
    const S rounding = angle_rounding(n, widest + S(M_PI)), lean = 1 - rounding / S(M_PI);
    for (Index i = 0; i < h; ++i) {
      const S own = real(principal[i]);
      angles[i] = own + full_turn * rint((angles[i] - lean * own) / full_turn);
    }
    synthesize(
        team, size, plain(W, n), [&](Index i) { return Complex<S>{0, angles[i]}; }, F, A, n,
        Part::upper);
    team.mirror(A, n, n, -1);
    for (Index e = 0; e < n * n; ++e) F[e] = A[e] - near[e];
    return !is_tied(rounding + 2 * noise, square_norm(team, F, n, n) < M_PI * M_PI);
  }

 private:
  const Team team;
  const Index n;
  const Size size;
  const Index h;
  const Buffer<T> memory{size.area() + h};
  T* const F = memory.data();
  S* const angles = reals(F + size.area());

  // Whether two angles are whole turns apart, so that other planes might give a nearer logarithm.
  // After a step of less than pi, angles that are simply equal stay so in any planes.
  bool is_tied(S blur, bool short_step) const {
    const auto tied = [&](S gap) {
      const S turns = rint(gap / full_turn);
      return magnitude(gap - turns * full_turn) <= blur && !(turns == 0 && short_step);
    };
    for (Index i = 0; i < h; ++i) {
      for (Index j = 0; j < i; ++j) {
        if (tied(angles[i] - angles[j]) || (!is_complex<T> && tied(angles[i] + angles[j])))
          return true;
      }
    }
    return false;
  }
};

template <class T> void run_walk(const Call<T>& call, const Request::Paths& paths) {
  const Index n = call.plan.n, count = paths.count, area = n * n;
  const Index factor_count = Size{n, n, is_complex<T>}.factor_count();
  const Index operations = lesser<Index>(count, 1024) * (area * n + 256);
  const Index run = 1 + 65536 / operations;
  call.pool.each_item(
      divide_up(call.plan.batch, run), run * operations, [&](Pool members, Index task) {
        const auto follow = [&](const auto& walk) {
          for (Index path = task * run; path < lesser(call.plan.batch, (task + 1) * run); ++path) {
            for (int64_t& at = paths.done[path]; at < count; ++at) {
              const Index sample = path * count + at;
              const auto noise = static_cast<const Scalar<T>*>(paths.noise)[sample];
              T* const before = call.Y + (sample + path) * area;
              if (!walk.step(call.factors + sample * factor_count, noise, before, before + area))
                break;
            }
          }
        };
        if (n <= 12) follow(Walk<LeanLanes, T>({}, n));
        else follow(Walk<Wide<T>, T>({members}, n));
      });
}

}  // namespace SKEWEXP_TARGET
