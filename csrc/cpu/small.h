// Batches of small matrices: gathers them into lanes, runs the algorithms, and scatters the
// results.
#pragma once

#include "core/closed_complex.h"
#include "core/sequence.h"
#include "cpu/lanes.h"
#include "cpu/runtime.h"

namespace SKEWEXP_TARGET {

// As many consecutive items of a batch as there are lanes, or as are left.
template <class T> struct Group {
  Index first, count;
  bool more;  // This is true if a full group follows.

  // Reads `rows` rows from each item of `stride` numbers. Lanes with no item read as zero.
  SKEWEXP_INLINE void gather(const T* items, Index stride, Size size, Index rows,
                             Pack<T>* to) const {
    each_tile(size, rows, [&](Index offset, Index slot, Index width) {
      prefetch_next(items, stride, offset, width);
      Tile<T> tile;
      tile.read(items + first * stride + offset, stride, count, width);
      tile.transpose();
      SKEWEXP_UNROLL
      for (Index e = 0; e < lanes<T>; ++e) {
        if (e < width) to[slot + e] = tile.row[e];
      }
    });
  }

  SKEWEXP_INLINE void scatter(const Pack<T>* from, Size size, Index rows, T* items,
                              Index stride) const {
    each_tile(size, rows, [&](Index offset, Index slot, Index width) {
      prefetch_next(items, stride, offset, width);
      Tile<T> tile;
      SKEWEXP_UNROLL
      for (Index e = 0; e < lanes<T>; ++e) tile.row[e] = from[slot + (e < width ? e : 0)];
      tile.transpose();
      tile.write(items + first * stride + offset, stride, count, width);
    });
  }

  // A complex matrix moves as a real one with twice the columns.
  SKEWEXP_INLINE void gather(const Complex<T>* items, Index stride, Size size, Index rows,
                             Complex<Pack<T>>* to) const {
    gather(reals(items), 2 * stride, {2 * size.n, 2 * size.ld}, rows, reals(to));
  }
  SKEWEXP_INLINE void scatter(const Complex<Pack<T>>* from, Size size, Index rows,
                              Complex<T>* items, Index stride) const {
    scatter(reals(from), {2 * size.n, 2 * size.ld}, rows, reals(items), 2 * stride);
  }

  // Asks for as much of the next group as a tile moves of this one. The processor cannot guess
  // that, since tiles cut across the items.
  SKEWEXP_INLINE void prefetch_next(const T* items, Index stride, Index offset, Index width) const {
    // Prefetching was measured to help only for items of a middling size.
    if (stride <= 16 || stride > 300 || !more) return;
    const T* const next = items + (first + lanes<T>)*stride + offset * lanes<T>;
    for (Index e = 0; e < width * lanes<T>; e += 64 / sizeof(T)) __builtin_prefetch(next + e, 0, 2);
  }

  // f(offset in an item, offset among the packs, how many numbers)
  template <class F> static SKEWEXP_INLINE void each_tile(Size size, Index rows, F f) {
    const bool dense = size.ld == size.n;
    const Index length = dense ? rows * size.n : size.n;
    for (Index i = 0; i < (dense ? 1 : rows); ++i) {
      for (Index j = 0; j < length; j += lanes<T>) {
        f(i * size.n + j, i * size.ld + j, lesser(lanes<T>, length - j));
      }
    }
  }
};

// These move whole items. One copy of each serves every size, since they are slow to compile.
template <class T>
__attribute__((noinline)) void gather_rows(Group<Scalar<T>> group, const T* items, Size size,
                                           Index rows, Pack<T>* to) {
  group.gather(items, rows * size.n, size, rows, to);
}
template <class T>
__attribute__((noinline)) void scatter_rows(Group<Scalar<T>> group, const Pack<T>* from, Size size,
                                            Index rows, T* items) {
  group.scatter(from, size, rows, items, rows * size.n);
}

// f(group, work) for each group of the batch, with `work_count` packs of work space.
template <class T, class F>
SKEWEXP_INLINE void each_group(const Call<T>& call, Index cost, Index work_count, F f) {
  const Index batch = call.plan.batch, run = lanes<T> * (1 + 32768 / cost);
  call.pool.share(divide_up(batch, run), [&](Tasks& tasks) {
    const Buffer<Pack<T>> work(work_count);
    for (Index task; tasks.next(task);) {
      for (Index first = task * run; first < lesser(batch, (task + 1) * run); first += lanes<T>) {
        f(Group<Scalar<T>>{first, lesser(lanes<T>, batch - first), first + 2 * lanes<T> <= batch},
          work.data());
      }
    }
  });
}

template <int n, class T> void run_closed(const Call<T>& call) {
  each_group(call, 256, 0, [&](Group<Scalar<T>> group, Pack<T>*) SKEWEXP_FLATTEN {
    constexpr Size size{n, n};
    Pack<T> M[n * n];
    group.gather(call.A, n * n, size, n, M);
    const ClosedForm<n, Pack<T>> form(M);
    if (call.step.is_map()) {
      group.gather(call.X, n * n, size, n, M);
      form.map(call.map, M, M);
    } else {
      call.alarm.raise_if(form.survey.is_suspect());
      form.exp(M);
    }
    group.scatter(M, size, n, call.Y, n * n);
  });
}

// Rows of 16 packs, or a multiple, would share a few sets of the cache.
template <class T> constexpr Size lane_size(Index n) {
  return {n, n * parts_of<T> % 16 == 0 ? n + 1 : n, is_complex<T>};
}
constexpr Size padded_size(Size size) {
  return {size.n, size.ld + size.rows() - size.n, size.complex};
}

// About how many operations it takes to factor a group.
template <class T> constexpr Index group_cost(Index n) {
  return 8 * n * n * n * parts_of<T> * parts_of<T> + 1024;
}

template <class T> void run_small(const Call<T>& call) {
  using Item = Group<Scalar<T>>;
  const auto run = [&](auto team, Index n, Item group, Pack<T>* memory) {
    const Size size = lane_size<T>(n);
    run_item(team, call, call.plan.sweeps, group, size, padded_size(size), memory);
  };
  // At the commonest small sizes, the loops are short enough to gain from being unrolled.
  [[maybe_unused]] const auto unrolled = [&](auto n, Item group, Pack<T>* memory) SKEWEXP_FLATTEN {
    run(std::conditional_t<(n <= 4), TinyLanes, Lanes>{}, n, group, memory);
  };
  const Index n = call.plan.n, count = Workspace<T>::count(padded_size(lane_size<T>(n)));
  each_group(call, group_cost<T>(n), count, [&](Item group, Pack<T>* memory) {
#ifndef SKEWEXP_LOW_OPT
    if constexpr (is_complex<T>) {
      if (n == 3) return unrolled(Fixed<3>{}, group, memory);
      if (n == 4) return unrolled(Fixed<4>{}, group, memory);
    } else if (n == 8) {
      return unrolled(Fixed<8>{}, group, memory);
    }
#endif
    run(LeanLanes{}, n, group, memory);
  });
}

}  // namespace SKEWEXP_TARGET
