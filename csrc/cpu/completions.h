// The iteration of the canonical Stiefel logarithm, and the linear solve of its gradient.
#pragma once

#include "core/completion.h"
#include "cpu/logarithms.h"

namespace SKEWEXP_TARGET {

// Turns the rotation in space.E. It becomes NaN wherever a step would have to be taken back.
template <class Space, class Polar, class Completion>
void turn_completion(const Space& space, const Polar& polar, const Completion& newton,
                     const skewexp_completion& options) {
  using V = std::remove_pointer_t<decltype(space.P)>;
  constexpr int most_steps = 30;
  const Index n = space.size.n, ld = space.size.ld;
  const V tolerance = constant<V>(options.tolerance);
  V* const X = space.work.M;
  V length = constant<V>(largest<V> / 2);
  Mask<V> is_lost{};
  for (int step = 0; step < most_steps; ++step) {
    memcpy(space.P, space.E, size_t(n * ld) * sizeof(V));
    is_lost |= space.log(polar);
    const V before = length, size = newton.pose(X, X, -1);
    length = square_norm(space.team, X, ld, n);
    is_lost |= !(length <= before * (1 + 1e-13));
    const Mask<V> is_open = (size > tolerance) & !is_lost;
    const V goal = greater(size * lesser(0.003 * size, constant<V>(0.01)), tolerance / 4);
    newton.solve(is_open, goal, options.radius);
    is_lost |= newton.turn(space.E);
    // A step squares the size. The caller takes the logarithm that shows if it has sufficed.
    if (!any(is_open & (size * size > 16 * tolerance))) break;
  }
  space.E[0] = is_lost ? constant<V>(NAN) : space.E[0];
}

// The forward pass turns the rotations in call.A. A map solves for the lower block of call.X, at
// the generators in call.A. Both write to call.Y.
inline void run_completion(const Call<double>& call, const skewexp_completion& options) {
  each_schur_space(call, [&](const auto& space) {
    using V = std::remove_pointer_t<decltype(space.P)>;
    using Team = decltype(space.team);
    const Buffer<V> blocks(4 * (space.size.n - options.columns) * space.size.ld);
    const Completion<Team, V> newton(space.team, space.size, space.work, options.columns,
                                     blocks.data());
    if (call.step.is_map()) {
      space.read(call.A, space.work.W);
      space.read(call.X, space.E);
      const V size = newton.pose(space.work.W, space.E, 1);
      space.factor();
      newton.solve(size > 0, options.tolerance * size, options.radius);
      newton.copy_step(space.E);
    } else {
      space.read(call.A, space.E);
      turn_completion(space, Polar<Team, V>{space.team, space.size.n, space.size.ld}, newton,
                      options);
    }
    space.write(space.E, call.Y);
  });
}

}  // namespace SKEWEXP_TARGET
