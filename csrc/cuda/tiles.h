// A block of threads that holds matrices in its registers, a tile in each thread. Shared memory
// only passes them on: to the threads that need them for a product, and to and from global memory.
#pragma once

#include "core/complex.h"

namespace SKEWEXP_TARGET {

// The kinds of access to shared memory. The last four are those of a product's two factors.
enum class Access { entry, store_left, store_right, load_left, load_right };

// For matrices padded with zeros to `side` rows and columns. A block has at least one whole warp.
template <class N, int side> struct Tiling {
  static constexpr int height = side == 8 ? 1 : side == 16 || is_complex<N> ? 2 : 4;
  static constexpr int width = side == 8 || (side == 16 && is_complex<N>) ? 2 : 4;
  static constexpr int threads = side / height * (side / width);
  // A product goes through its depth in slabs, so that float64 at n = 64 fits in 48 KB.
  static constexpr int slab = side < 32 ? side : 32;
  // One instruction moves up to 16 bytes. A tile's columns come in runs of that length, which lie
  // far apart, so that neighbouring threads have neighbouring runs.
  static constexpr int per_load = 16 / sizeof(N), run = width < per_load ? width : per_load;
  static constexpr int across = side / width;

  // The stride for rows of this length. Eight neighbouring threads have four runs in each of two
  // rows of tiles, and the padding puts those two rows in different banks.
  static constexpr SKEWEXP_SHARED int padded(int length) {
    while (height * length % (8 * run) != 4 * run) length += per_load;
    return length;
  }
};

template <class N, int side> struct SharedLayout : Tiling<N, side> {
  using Of = Tiling<N, side>;
  static constexpr int ld = Of::padded(side), slab_ld = Of::padded(Of::slab);
  // A product keeps a slab of its left factor, and then one of its right factor.
  static constexpr int left_size = side * slab_ld > Of::slab* ld ? side* slab_ld : Of::slab* ld;
  static constexpr int shared_bytes = (left_size + Of::slab * ld) * sizeof(N);
};

// Every method starts with a barrier, since others may still be reading the shared memory.
template <class N, int side, class Thread> class Tiles : public SharedLayout<N, side> {
  using Of = SharedLayout<N, side>;
  using Of::height, Of::width, Of::threads, Of::slab, Of::run, Of::across, Of::ld, Of::slab_ld;

 public:
  struct Tile {
    N at[height][width];
  };

  // Every 16 threads take a square of tiles in Z-order: the even bits of their rank give the
  // column, and the odd bits the row.
  SKEWEXP_INLINE Tiles(const Thread& thread_, int n_, void* shared)
      : thread(thread_), n(n_),
        top((thread.rank() / (4 * across) * 4 + even_bits(thread.rank() / 2)) * height),
        left((thread.rank() / 16 % (across / 4) * 4 + even_bits(thread.rank())) * run),
        memory(static_cast<N*>(shared)) {}

  // The tile of f(row, column, the entries of `tiles` there...).
  template <class F, class... Given> SKEWEXP_INLINE Tile map(F f, const Given&... tiles) const {
    Tile result;
    SKEWEXP_UNROLL
    for (int e = 0; e < height * width; ++e) {
      const int r = e / width, c = e % width;
      result.at[r][c] = f(top + r, column(c), tiles.at[r][c]...);
    }
    return result;
  }

  // The matrix in shared memory, after `fetch` or `share`.
  SKEWEXP_INLINE N operator()(int i, int j) const {
    return at<N>(Access::entry, memory + i * ld + j);
  }

  // f(i, j) for the n x n entries, with neighbouring threads on neighbouring columns.
  template <class F> SKEWEXP_INLINE void each_entry(F f) const {
    const int j = thread.rank() % side;
    for (int i = thread.rank() / side; i < n && j < n; i += threads / side) f(i, j);
  }

  // Puts entry(i, j) in shared memory. All of a thread's loads are issued before it waits for one.
  template <class F> SKEWEXP_INLINE void fetch(F entry) const {
    constexpr int apart = threads / side, count = side / apart;
    const int first = thread.rank() / side, j = thread.rank() % side;
    N loaded[count];
    SKEWEXP_UNROLL
    for (int e = 0; e < count; ++e) {
      loaded[e] = first + e * apart < n && j < n ? entry(first + e * apart, j) : N{};
    }
    thread.sync();
    SKEWEXP_UNROLL
    for (int e = 0; e < count; ++e) {
      at<N>(Access::entry, memory + (first + e * apart) * ld + j) = loaded[e];
    }
    thread.sync();
  }

  SKEWEXP_INLINE void share(const Tile& tile) const {
    thread.sync();
    put<false>(Access::store_right, tile, memory, ld, top, 0, side);
    thread.sync();
  }

  // sum += L R, or with `adjoint` L' R. `sum` may not be one of the two. Both factors are stored by
  // rows, since storing a tile by columns would put its threads in the same banks.
  template <bool adjoint = false>
  SKEWEXP_INLINE void add_product_to(Tile& sum, const Tile& L, const Tile& R) const {
    N *const lefts = memory, *const rights = memory + Of::left_size;
    for (int first = 0; first < (side > slab ? n : 1); first += slab) {
      const bool has_rows = side == slab || (top >= first && top < first + slab);
      thread.sync();
      if (!adjoint) put<false>(Access::store_left, L, lefts, slab_ld, top, first, slab);
      else if (has_rows) put<true>(Access::store_left, L, lefts, ld, top - first, 0, side);
      if (has_rows) put<false>(Access::store_right, R, rights, ld, top - first, 0, side);
      thread.sync();
      accumulate<adjoint>(sum, lefts, rights, lesser(slab, n - first));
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

  // Every access to a matrix in shared memory goes through here, for the emulation to see.
  template <class Value> SKEWEXP_INLINE Value& at(Access access, N* address) const {
    thread.note(access, address, sizeof(Value));
    return *reinterpret_cast<Value*>(address);
  }

  static SKEWEXP_INLINE int even_bits(int rank) { return (rank & 1) | (rank >> 1 & 2); }

  // Where column c of this thread's tile lies in the matrix.
  SKEWEXP_INLINE int column(int c) const { return left + c / run * (across * run) + c % run; }

  // Stores the part of a tile that lies in `count` columns from `first` on, starting at this row.
  template <bool conjugated>
  SKEWEXP_INLINE void put(Access access, const Tile& tile, N* to, int stride, int row, int first,
                          int count) const {
    SKEWEXP_UNROLL
    for (int c = 0; c < width; c += run) {
      const int j = column(c) - first;
      if (count < side && (j < 0 || j >= count)) continue;
      SKEWEXP_UNROLL
      for (int r = 0; r < height; ++r) {
        Run<run> entries;
        SKEWEXP_UNROLL
        for (int e = 0; e < run; ++e) {
          entries.at[e] = conjugated ? conjugate(tile.at[r][c + e]) : tile.at[r][c + e];
        }
        at<Run<run>>(access, to + (row + r) * stride + j) = entries;
      }
    }
  }

  // The inner loop of every product: a few wide loads for many multiply-adds. It may run on into
  // the padding, where one of the two factors is zero.
  template <bool adjoint>
  SKEWEXP_INLINE void accumulate(Tile& sum, N* lefts, N* rights, int depth) const {
    constexpr int step = Of::per_load;
    SKEWEXP_KEEP_LOOP
    for (int first = 0; first < depth; first += step) {
      [[maybe_unused]] Run<step> rows[height];
      if constexpr (!adjoint) {
        SKEWEXP_UNROLL
        for (int r = 0; r < height; ++r) {
          rows[r] = at<Run<step>>(Access::load_left, lefts + (top + r) * slab_ld + first);
        }
      }
      SKEWEXP_UNROLL
      for (int k = 0; k < step; ++k) {
        Run<height> a;
        if constexpr (adjoint) {
          a = at<Run<height>>(Access::load_left, lefts + (first + k) * ld + top);
        } else {
          SKEWEXP_UNROLL
          for (int r = 0; r < height; ++r) a.at[r] = rows[r].at[k];
        }
        SKEWEXP_UNROLL
        for (int c = 0; c < width; c += run) {
          const Run<run> b =
              at<Run<run>>(Access::load_right, rights + (first + k) * ld + column(c));
          SKEWEXP_UNROLL
          for (int e = 0; e < height * run; ++e) {
            add_product(sum.at[e / run][c + e % run], a.at[e / run], b.at[e % run]);
          }
        }
      }
    }
  }
};

}  // namespace SKEWEXP_TARGET
