// From the layouts of skewexp.h to dense skew matrices, and the adjoint of that.
#pragma once

#include "cpu/wide.h"

namespace SKEWEXP_TARGET {

// Where a triangular layout keeps each row of the triangle.
struct Triangle {
  int layout;
  Index n;

  bool upper() const { return layout == SKEWEXP_PACKED_HALF; }
  Index count() const { return layout == SKEWEXP_LOWER ? n * n : n * (n - 1) / 2; }
  Index first_column(Index i) const { return upper() ? i + 1 : 0; }
  Index length(Index i) const { return upper() ? n - 1 - i : i; }
  Index start(Index i) const {
    return layout == SKEWEXP_LOWER ? i * n : upper() ? i * (2 * n - 1 - i) / 2 : i * (i - 1) / 2;
  }

  // A is the skew part of the dense matrix that holds this multiple of the stored numbers.
  template <class T> void scale(const T* from, T* to, Index i) const {
    const T multiple = upper() ? 4 : 2;
    each_pack<T>(0, length(i),
                 [&](Index j, auto span) { span.store(to + j, multiple * span.load(from + j)); });
  }
};

template <class T> void take_skew(const Wide<T>& team, const T* from, Index n, T* to) {
  if (2 * n > lanes<T>) return void(team.skew_part(from, n, n, to, n));
  memmove(to, from, size_t(n * n) * sizeof(T));
  Solo{}.take_skew(to, n, n);
}

template <class T> void run_unfold(const Call<T>& call) {
  const Index n = call.plan.n;
  const Triangle triangle{call.map, n};
  call.pool.each_item(call.plan.batch, n * n, [&](Pool members, Index item) {
    const Wide<T> team{members};
    T* const A = call.Y + item * n * n;
    if (call.map == SKEWEXP_FULL) {
      return call.alarm.raise_if(team.skew_part(call.X + item * n * n, n, n, A, n).far_from_skew());
    }
    const T* const stored = call.X + item * triangle.count();
    team.each(0, n, [&](Index i) {
      memset(A + i * n, 0, size_t(n) * sizeof(T));
      triangle.scale(stored + triangle.start(i), A + i * n + triangle.first_column(i), i);
    });
    take_skew(team, A, n, A);
  });
}

// `is_skew` says that X is skew already. In the layout SKEWEXP_LOWER it may then be Y itself.
template <class T> void run_fold(const Call<T>& call, bool is_skew = false) {
  const Index n = call.plan.n;
  const Triangle triangle{call.map, n};
  const bool packed = call.map == SKEWEXP_PACKED || call.map == SKEWEXP_PACKED_HALF;
  call.pool.each_item(call.plan.batch, n * n, [&](Pool members, Index item) {
    const Wide<T> team{members};
    const Buffer<T> spare(packed && !is_skew ? n * n : 0);
    T* const stored = call.Y + item * (packed ? triangle.count() : n * n);
    const T* skew = call.X + item * n * n;
    if (!is_skew) {
      take_skew(team, skew, n, packed ? spare.data() : stored);
      skew = packed ? spare.data() : stored;
    }
    if (call.map == SKEWEXP_FULL) return;
    team.each(0, n, [&](Index i) {
      triangle.scale(skew + i * n + triangle.first_column(i), stored + triangle.start(i), i);
      if (!packed) memset(stored + i * n + i, 0, size_t(n - i) * sizeof(T));
    });
  });
}

}  // namespace SKEWEXP_TARGET
