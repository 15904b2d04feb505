// One item of a call, from reading its input to writing its result, for a team that keeps the whole
// matrix in its work space.
#pragma once

#include "core/planes.h"
#include "core/schur.h"
#include "core/step.h"

namespace SKEWEXP_TARGET {

// `call` has the step, the pointers and the map of skewexp.h, and an alarm. `item` knows the place
// in the batch, and moves `rows` rows between the work space and a buffer whose items are `stride`
// numbers apart:
//
//   item.gather(buffer, stride, size, rows, to)      item.scatter(from, size, rows, buffer, stride)
template <class Team, class Call, class Item, class N>
SKEWEXP_INLINE void run_item(const Team& team, const Call& call, int sweeps, const Item& item,
                             Size size, Size padded, N* memory) {
  const Index n = size.n, ld = size.ld, factor_rows = size.rows() + 1;
  const auto work = Workspace<N>::in(memory, size, padded);
  if (call.step.computes_factors()) {
    item.gather(call.A, n * n, size, n, work.W);
    SmallSchur<Team, N> schur(team, size, work.W, work.M);
    call.alarm.raise_if(schur.run(sweeps, work.angles).is_suspect());
    if (call.step.has_factor_buffer())
      item.scatter(work.W, size, factor_rows, call.factors, size.factor_count());
  } else {
    item.gather(call.factors, size.factor_count(), size, factor_rows, work.W);
  }
  if (!call.step.has_result()) return;
  const Planes<N> planes(team, size, work.W, ld, work.angles, work.table);
  if (call.step.is_map()) {
    item.gather(call.X, n * n, size, n, work.M);
    const Map map{call.map, call.alarm};
    if (map.takes_skew()) team.take_skew(work.M, ld, n);
    apply_map(team, padded, planes, map, plain<N>(work.M, ld), work.M, work.T, work.M, ld);
  } else {
    compose(team, size, planes, work.T, work.M, ld);
  }
  item.scatter(work.M, size, n, call.Y, n * n);
}

}  // namespace SKEWEXP_TARGET
