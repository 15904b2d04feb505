// The team of the CPU's threads on one matrix, with packs along its rows.
#pragma once

#include "core/survey.h"
#include "cpu/complex_product.h"

namespace SKEWEXP_TARGET {

// Rows are whole cache lines, and an odd number of them, so that columns spread over the cache.
template <class T> constexpr Size threaded_size(Index n) {
  constexpr Index line = 64 / sizeof(T);
  return {n, (divide_up(round_up(n, lanes<T>), line) | 1) * line, is_complex<T>};
}

// Work space for one matrix after another.
template <class T> struct LargeWork {
  const Size size;
  const Index area;  // The rows are padded to a whole pack, like the columns.
  const Buffer<T> memory;

  LargeWork(Index n, int matrices)
      : size(threaded_size<T>(n)), area(round_up(n, lanes<T>) * size.ld),
        memory(4 * size.ld + matrices * area) {}
  T* vectors() const { return memory.data(); }  // three rows
  T* angles() const { return memory.data() + 3 * size.ld; }
  T* matrix(int i) const { return memory.data() + 4 * size.ld + i * area; }
};

template <class T> struct Threaded {
  using V = Pack<T>;
  using S = Scalar<T>;
  Pool pool;

  // The work of one f(i) is taken to be a pass over a row. A thread gets the same rows each time,
  // and in products too, so most of them are still in its cache.
  template <class F> void each(Index lo, Index hi, F f) const {
    const Index count = hi - lo, parts = pool.worth(16 * count * count / lanes<T>).threads;
    pool.split(parts, [&](Index part) {
      for (Index i = count * part / parts; i < count * (part + 1) / parts; ++i) f(lo + i);
    });
  }

  template <class N> using Run = Pack<N>;
  template <class R> SKEWEXP_INLINE auto sum(R run) const { return total(run); }

  template <class F> SKEWEXP_INLINE void along(Index count, F f) const {
    each_pack<T>(0, count, f);
  }

  template <class N, bool left, bool right>
  void product(N* C, Index ld, View<N, left> A, View<N, right> B, Shape shape, Part part,
               Update update = Update::assign) const {
    if constexpr (is_complex<N>) complex_product(pool, C, ld, A, B, shape, part, update);
    else Product<N>{C, ld, A, B, shape, part, update}.run(pool);
  }

  void mirror(T* M, Index ld, Index n, S sign) const {
    each_tile(n, [&](Index i, Index j, Index rows, Index columns) {
      Tile<T> tile;
      tile.read(M + i * ld + j, ld, rows, columns);
      tile.transpose();
      SKEWEXP_UNROLL
      for (Index r = 0; r < lanes<T>; ++r) tile.row[r] = sign * conjugate(tile.row[r]);
      if (i == j) {
        Tile<T> upper;
        upper.read(M + i * ld + j, ld, rows, columns);
        const Pack<S> lane = lane_numbers<S>();
        SKEWEXP_UNROLL
        for (Index r = 0; r < lanes<T>; ++r) {
          const V diagonal = S(0.5) * (upper.row[r] + tile.row[r]);
          tile.row[r] = pick(lane < S(r), tile.row[r], pick(lane > S(r), upper.row[r], diagonal));
        }
      }
      tile.write(M + j * ld + i, ld, columns, rows);
    });
  }

  void take_skew(T* M, Index ld, Index n) const { skew_part(M, ld, n, M, ld); }

  // M = (1 - share) M + share M'.
  void mix_with_transpose(T* M, Index ld, Index n, T share) const {
    each_tile(n, [&](Index i, Index j, Index rows, Index columns) {
      Tile<T> tile;
      tile.read(M + j * ld + i, ld, columns, rows);
      tile.transpose();
      SKEWEXP_UNROLL
      for (Index r = 0; r < lanes<T>; ++r) {
        if (r >= rows) break;
        T* const at = M + (i + r) * ld + j;
        const V own = load(at, columns), shift = share * (tile.row[r] - own);
        store(at, own + shift, columns);
        tile.row[r] -= shift;
      }
      if (i == j) return;
      tile.transpose();
      tile.write(M + j * ld + i, ld, columns, rows);
    });
  }

  // M = (A - A') / 2, where A may be M itself.
  Survey<S> skew_part(const T* A, Index lda, Index n, T* M, Index ld) const {
    const Buffer<Survey<Pack<S>>> bands(divide_up(n, lanes<T>));
    each_tile(n, [&](Index i, Index j, Index rows, Index columns) {
      Survey<Pack<S>> survey = i == j ? Survey<Pack<S>>{} : bands.data()[i / lanes<T>];
      Tile<T> tile;
      tile.read(A + j * lda + i, lda, columns, rows);
      tile.transpose();
      SKEWEXP_UNROLL
      for (Index r = 0; r < lanes<T>; ++r) {
        if (r < rows) tile.row[r] = survey.meet(load(A + (i + r) * lda + j, columns), tile.row[r]);
      }
      bands.data()[i / lanes<T>] = survey;
      tile.write(M + i * ld + j, ld, rows, columns);
      if (i == j) return;
      tile.transpose();
      SKEWEXP_UNROLL
      for (Index r = 0; r < lanes<T>; ++r) tile.row[r] = -conjugate(tile.row[r]);
      tile.write(M + j * ld + i, ld, columns, rows);
    });
    Survey<Pack<S>> all;
    for (Index i = 0; i < n; i += lanes<T>) all.merge(bands.data()[i / lanes<T>]);
    Survey<S> survey;
    for (Index l = 0; l < lanes<T>; ++l)
      survey.merge({all.size[l], all.asymmetry[l], all.poison[l]});
    return survey;
  }

 private:
  // f(row, column, rows, columns) for the tiles of the upper triangle, from left to right. A task
  // takes a band of whole cache lines, or two threads would write the same lines of its transpose.
  template <class F> void each_tile(Index n, F f) const {
    constexpr Index band = 128 / sizeof(T);
    pool.worth(2 * n * n / lanes<T>).each(divide_up(n, band), [&](Index task) {
      for (Index j = task * band; j < n; j += lanes<T>) {
        for (Index i = task * band; i <= j && i < (task + 1) * band; i += lanes<T>) {
          f(i, j, lesser(lanes<T>, n - i), lesser(lanes<T>, n - j));
        }
      }
    });
  }
};

}  // namespace SKEWEXP_TARGET
