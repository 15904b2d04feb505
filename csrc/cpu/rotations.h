// The rotations of a QR iteration on a large matrix, recorded and then applied in waves.
//
// Finding them is a serial chain that costs O(n^2). Applying them costs O(n^3), but strips of
// columns are independent, and a wave of sweeps can pass over a few rows while they are in cache.
#pragma once

#include "core/trig.h"
#include "cpu/runtime.h"

namespace SKEWEXP_TARGET {

template <class T> class Rotations {
  using V = Pack<T>;
  static constexpr int packs = 4;

 public:
  static constexpr Index strip = packs * lanes<T>;

  void sweep(Index first, Index last) {
    if (sweep_count == sweep_room) sweeps.reserve(sweep_room = 2 * sweep_room + 256, sweep_count);
    if (turn_count + last - first > turn_room) {
      // Enough, as a rule, for the rest of the iteration.
      turns.reserve(turn_room = turn_count * 3 / 2 + last * (last + 16), turn_count);
    }
    sweeps.data()[sweep_count++] = {first, last, turn_count - first};
  }

  template <class Wider>
  SKEWEXP_INLINE void turn(Index, Turn<Wider> right, Turn<Wider> left = {1, 0}) {
    turns.data()[turn_count++] = {{{T(right.c), T(right.s)}, {T(left.c), T(left.s)}}};
  }

  // Writes the columns from `column` on, a strip at most, of the right (side 0) or left singular
  // vectors, which are the `size` rows of `vectors`.
  void apply(int side, Index size, Index column, T* vectors, Index ld) const {
    const Buffer<T> rows(size * strip);
    const Index columns = lesser(strip, size - column);
    memset(rows.data(), 0, size_t(size * strip) * sizeof(T));
    for (Index j = 0; j < columns; ++j) rows.data()[(column + j) * strip + j] = 1;
    if (columns <= strip / 2) in_waves<packs / 2>(side, size, column, rows.data());
    else in_waves<packs>(side, size, column, rows.data());
    for (Index i = 0; i < size; ++i) {
      memcpy(vectors + i * ld + column, rows.data() + i * strip, size_t(columns) * sizeof(T));
    }
  }

 private:
  struct Sweep {
    Index first, last, origin;  // Rotation i is turns[origin + i].
  };
  struct Pair {
    Turn<T> side[2];
  };
  Buffer<Sweep> sweeps;
  Buffer<Pair> turns;
  Index sweep_count = 0, sweep_room = 0, turn_count = 0, turn_room = 0;

  // Rotation i of a sweep needs rotation i + 1 of the sweep before, so each lags by one row. The
  // rows above `column` start as zeros, and each sweep reaches only one more of them.
  template <int width> void in_waves(int side, Index size, Index column, T* rows) const {
    constexpr Index wave = 16, window = 64;
    for (Index first = 0; first < sweep_count; first += wave) {
      for (Index top = 0; top < size + wave; top += window) {
        for (Index lag = 0; lag < lesser(wave, sweep_count - first); ++lag) {
          const Sweep& sweep = sweeps.data()[first + lag];
          const Index begin = greater(greater(sweep.first, column - 1 - first - lag), top - lag);
          const Index end = lesser(sweep.last, top - lag + window);
          if (begin >= end) continue;
          chain<width>(turns.data() + (sweep.origin + begin), side, end - begin,
                       rows + begin * strip);
        }
      }
    }
  }

  template <int width>
  static SKEWEXP_INLINE void chain(const Pair* pairs, int side, Index count, T* row) {
    V carried[width];
    SKEWEXP_UNROLL
    for (int j = 0; j < width; ++j) carried[j] = load(row + j * lanes<T>);
    for (Index i = 0; i < count; ++i, row += strip) {
      const T c = pairs[i].side[side].c, s = pairs[i].side[side].s;
      SKEWEXP_UNROLL
      for (int j = 0; j < width; ++j) {
        const V next = load(row + strip + j * lanes<T>);
        store(row + j * lanes<T>, c * carried[j] + s * next);
        carried[j] = -s * carried[j] + c * next;
      }
    }
    SKEWEXP_UNROLL
    for (int j = 0; j < width; ++j) store(row + j * lanes<T>, carried[j]);
  }
};

}  // namespace SKEWEXP_TARGET
