// A block of threads that holds matrices in its registers, a tile in each thread. Shared memory
// only passes them on: to the threads that need them for a product, and to and from global memory.
#pragma once

#include "core/complex.h"

namespace SKEWEXP_TARGET {

// For matrices padded with zeros to `side` rows and columns. A block has at least one whole warp.
template <class N, int side> struct Tiling {
  static constexpr int height = side == 8 ? 1 : side == 16 || is_complex<N> ? 2 : 4;
  static constexpr int width = side == 8 || (side == 16 && is_complex<N>) ? 2 : 4;
  static constexpr int threads = side / height * (side / width);
  // A product goes through its depth in slabs, so that float64 at n = 64 fits in 48 KB.
  static constexpr int slab = side < 32 ? side : 32;
  // The padding keeps rows aligned for loads of 16 bytes, and spreads a column over the banks.
  static constexpr int ld = side + 16 / sizeof(N);
  static constexpr int shared_bytes = 2 * slab * ld * sizeof(N);
};

// Every method starts with a barrier, since others may still be reading the shared memory.
template <class N, int side, class Thread> class Tiles : public Tiling<N, side> {
  using Of = Tiling<N, side>;
  using Of::height, Of::width, Of::threads, Of::slab, Of::ld;

 public:
  struct Tile {
    N at[height][width];
  };

  SKEWEXP_INLINE Tiles(const Thread& thread_, int n_, void* shared)
      : thread(thread_), n(n_), top(thread.rank() / (side / width) * height),
        left(thread.rank() % (side / width) * width), memory(static_cast<N*>(shared)) {}

  // The tile of f(row, column, the entries of `tiles` there...).
  template <class F, class... Given> SKEWEXP_INLINE Tile map(F f, const Given&... tiles) const {
    Tile result;
    SKEWEXP_UNROLL
    for (int e = 0; e < height * width; ++e) {
      const int r = e / width, c = e % width;
      result.at[r][c] = f(top + r, left + c, tiles.at[r][c]...);
    }
    return result;
  }

  // The matrix in shared memory, after `fetch` or `share`.
  SKEWEXP_INLINE N operator()(int i, int j) const { return memory[i * ld + j]; }

  // f(i, j) for the n x n entries, with neighbouring threads on neighbouring columns.
  template <class F> SKEWEXP_INLINE void each_entry(F f) const {
    const int j = thread.rank() % side;
    for (int i = thread.rank() / side; i < n && j < n; i += threads / side) f(i, j);
  }

  template <class F> SKEWEXP_INLINE void fetch(F entry) const {
    thread.sync();
    const int j = thread.rank() % side;
    for (int i = thread.rank() / side; i < side; i += threads / side) {
      memory[i * ld + j] = i < n && j < n ? entry(i, j) : N{};
    }
    thread.sync();
  }

  SKEWEXP_INLINE void share(const Tile& tile) const {
    thread.sync();
    put_rows<false>(tile, memory, top);
    thread.sync();
  }

  // sum += L R, or with `adjoint` L' R. `sum` may not be one of the two.
  template <bool adjoint = false>
  SKEWEXP_INLINE void add_product_to(Tile& sum, const Tile& L, const Tile& R) const {
    N *const columns = memory, *const rows = memory + slab * ld;
    for (int first = 0; first < (side > slab ? n : 1); first += slab) {
      const auto in_slab = [&](int k) { return side == slab || (k >= first && k < first + slab); };
      thread.sync();
      if (adjoint && in_slab(top)) put_rows<true>(L, columns, top - first);
      if (!adjoint && in_slab(left)) put_columns(L, columns, left - first);
      if (in_slab(top)) put_rows<false>(R, rows, top - first);
      thread.sync();
      accumulate(sum, columns + top, rows + left, lesser(slab, n - first));
    }
  }

  // What merge(value, other) makes of the values of all threads. Each thread gets the same result.
  template <class Value, class Merge> SKEWEXP_INLINE Value reduce(Value value, Merge merge) const {
    constexpr int ways = threads > 64 ? 16 : 8;
    static_assert(threads * sizeof(Value) <= Of::shared_bytes);
    Value* const values = reinterpret_cast<Value*>(memory);
    thread.sync();
    values[thread.rank()] = value;
    thread.sync();
    if (thread.rank() < ways) {
      for (int i = ways; i < threads; i += ways) merge(value, values[thread.rank() + i]);
      values[thread.rank()] = value;
    }
    thread.sync();
    value = values[0];
    for (int i = 1; i < ways; ++i) merge(value, values[i]);
    return value;
  }

 private:
  // Neighbours in shared memory, aligned so that one instruction moves 16 bytes of them.
  template <int count> struct alignas(count * sizeof(N) < 16 ? count * sizeof(N) : 16) Run {
    N at[count];
  };
  const Thread& thread;
  const int n, top, left;
  N* const memory;

  template <bool conjugated> SKEWEXP_INLINE void put_rows(const Tile& tile, N* to, int row) const {
    SKEWEXP_UNROLL
    for (int r = 0; r < height; ++r) {
      Run<width> run;
      SKEWEXP_UNROLL
      for (int c = 0; c < width; ++c)
        run.at[c] = conjugated ? conjugate(tile.at[r][c]) : tile.at[r][c];
      *reinterpret_cast<Run<width>*>(to + (row + r) * ld + left) = run;
    }
  }

  SKEWEXP_INLINE void put_columns(const Tile& tile, N* to, int row) const {
    SKEWEXP_UNROLL
    for (int c = 0; c < width; ++c) {
      Run<height> run;
      SKEWEXP_UNROLL
      for (int r = 0; r < height; ++r) run.at[r] = tile.at[r][c];
      *reinterpret_cast<Run<height>*>(to + (row + c) * ld + top) = run;
    }
  }

  // The inner loop of every product: two loads for a whole tile of multiply-adds. It may run on
  // into the padding, where one of the two factors is zero.
  static SKEWEXP_INLINE void accumulate(Tile& sum, const N* column, const N* row, int depth) {
    constexpr int step = sizeof(Real<N>) == 4 ? 4 : 2;
    SKEWEXP_KEEP_LOOP
    for (int first = 0; first < depth; first += step) {
      SKEWEXP_UNROLL
      for (int k = 0; k < step; ++k) {
        const Run<height> a = *reinterpret_cast<const Run<height>*>(column + (first + k) * ld);
        const Run<width> b = *reinterpret_cast<const Run<width>*>(row + (first + k) * ld);
        SKEWEXP_UNROLL
        for (int e = 0; e < height * width; ++e) {
          add_product(sum.at[e / width][e % width], a.at[e / width], b.at[e % width]);
        }
      }
    }
  }
};

}  // namespace SKEWEXP_TARGET
