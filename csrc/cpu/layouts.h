// From the layouts of skewexp.h to dense skew matrices, and the adjoint of that.
#pragma once

#include "core/layout.h"
#include "cpu/threaded.h"

namespace SKEWEXP_TARGET {

// Copies what the layout keeps of row i, times its multiple.
template <class T> void scale_row(Layout layout, const T* from, T* to, Index i) {
  const T multiple = T(layout.multiple());
  each_pack<T>(0, layout.length(i),
               [&](Index j, auto span) { span.store(to + j, multiple * span.load(from + j)); });
}

template <class T> void take_skew(const Threaded<T>& team, const T* from, Index n, T* to) {
  if (2 * n > lanes<T>) return void(team.skew_part(from, n, n, to, n));
  memmove(to, from, size_t(n * n) * sizeof(T));
  Solo{}.take_skew(to, n, n);
}

template <class T> void run_to_skew(const Call<T>& call) {
  const Index n = call.plan.n;
  const Layout layout{call.map, n};
  call.pool.each_item(call.plan.batch, n * n, [&](Pool members, Index item) {
    const Threaded<T> team{members};
    T* const A = call.Y + item * n * n;
    if (call.map == SKEWEXP_FULL) {
      return call.alarm.raise_if(team.skew_part(call.X + item * n * n, n, n, A, n).is_suspect(0));
    }
    const T* const stored = call.X + item * layout.count();
    team.each(0, n, [&](Index i) {
      memset(A + i * n, 0, size_t(n) * sizeof(T));
      scale_row(layout, stored + layout.start(i), A + i * n + layout.first_column(i), i);
    });
    take_skew(team, A, n, A);
  });
}

// `is_skew` says that X is skew already. In the layout SKEWEXP_LOWER it may then be Y itself.
template <class T> void run_to_skew_adjoint(const Call<T>& call, bool is_skew = false) {
  const Index n = call.plan.n;
  const Layout layout{call.map, n};
  const bool packed = layout.packed();
  call.pool.each_item(call.plan.batch, n * n, [&](Pool members, Index item) {
    const Threaded<T> team{members};
    const Buffer<T> spare(packed && !is_skew ? n * n : 0);
    T* const stored = call.Y + item * layout.count();
    const T* skew = call.X + item * n * n;
    if (!is_skew) {
      take_skew(team, skew, n, packed ? spare.data() : stored);
      skew = packed ? spare.data() : stored;
    }
    if (call.map == SKEWEXP_FULL) return;
    team.each(0, n, [&](Index i) {
      scale_row(layout, skew + i * n + layout.first_column(i), stored + layout.start(i), i);
      if (!packed) memset(stored + i * n + i, 0, size_t(n - i) * sizeof(T));
    });
  });
}

}  // namespace SKEWEXP_TARGET
