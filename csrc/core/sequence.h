// One item of a call, from reading its input to writing its result, for a team that keeps the whole
// matrix in its work space.
#pragma once

#include "core/planes.h"
#include "core/schur.h"

namespace SKEWEXP_TARGET {

// `call` has the pointers and the map of skewexp.h. `item` knows the place in the batch, and moves
// `rows` rows between the work space and a buffer whose items are `stride` numbers apart:
//
//   item.gather(buffer, stride, size, rows, to)      item.scatter(from, size, rows, buffer, stride)
//
// hear(survey) is told what the factorization learned about A.
template <class Team, class Call, class Item, class V, class Hear>
SKEWEXP_INLINE void run_item(const Team& team, const Call& call, int sweeps, const Item& item,
                             Size size, Size padded, V* memory, Hear hear) {
  const Index n = size.n, ld = size.ld, factor_rows = size.even() + 1;
  const Workspace<V> work(size, padded, memory);
  if (call.A && !call.X) {
    item.gather(call.A, n * n, size, n, work.W);
    hear(SmallSchur<Team, V>(team, size, work.W, work.M).run(sweeps, work.angles));
    if (call.factors) item.scatter(work.W, size, factor_rows, call.factors, size.factor_count());
  } else {
    item.gather(call.factors, size.factor_count(), size, factor_rows, work.W);
  }
  if (!call.Y) return;
  const Planes<V> planes(team, size, work.W, ld, work.angles, work.table);
  if (call.X) {
    item.gather(call.X, n * n, size, n, work.M);
    if (takes_skew(call.map)) team.take_skew(work.M, ld, n);
    apply_map(team, padded, planes, call.map, plain<V>(work.M, ld), work.M, work.T, work.M, ld);
  } else {
    compose(team, size, planes, work.T, work.M, ld);
  }
  item.scatter(work.M, size, n, call.Y, n * n);
}

}  // namespace SKEWEXP_TARGET
