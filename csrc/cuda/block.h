// The kernel of the Schur form: a block of threads as the team on one matrix in shared memory.
#pragma once

#include "core/sequence.h"
#include "skewexp.h"

namespace SKEWEXP_TARGET {

// `Thread` has rank(), size() and sync(), from CUDA or from the emulation. Every primitive starts
// with a barrier, since others may still be reading what it writes, and ends with one.
template <class Thread> struct Block : Elementwise<Block<Thread>> {
  const Thread& thread;

  explicit SKEWEXP_INLINE Block(const Thread& thread_) : thread(thread_) {}

  template <class F> SKEWEXP_INLINE void each(Index lo, Index hi, F f) const {
    thread.sync();
    for (int i = int(lo) + thread.rank(); i < int(hi); i += thread.size()) f(i);
    thread.sync();
  }

  // f(i, j), with neighbouring threads on neighbouring columns.
  template <class F> SKEWEXP_INLINE void each_entry(Index rows, Index columns, F f) const {
    each(0, rows * columns, [&](int e) { f(e / int(columns), e % int(columns)); });
  }

  template <class T>
  SKEWEXP_INLINE void copy(const T* from, Index ld_from, Index rows, Index columns, T* to,
                           Index ld_to) const {
    each_entry(rows, columns, [&](int i, int j) { to[i * ld_to + j] = from[i * ld_from + j]; });
  }

  // A thread takes four rows of one column: A is then read by broadcast, and B once for the four.
  template <class T>
  SKEWEXP_INLINE void product(T* C, Index ld, View<T> A, View<T> B, Shape shape, Part part) const {
    constexpr int height = 4;
    const int rows = int(shape.rows);
    each_entry((rows + height - 1) / height, shape.columns, [&](int band, int j) {
      const int top = band * height;
      if (part == Part::upper && j < top) return;
      T sum[height] = {};
      for (int k = 0; k < int(shape.depth); ++k) {
        SKEWEXP_UNROLL
        for (int i = 0; i < height; ++i) sum[i] += A(lesser(top + i, rows - 1), k) * B(k, j);
      }
      SKEWEXP_UNROLL
      for (int i = 0; i < height; ++i) {
        if (top + i < rows) C[(top + i) * ld + j] = sum[i];
      }
    });
  }

  template <class T>
  SKEWEXP_INLINE void skew_times(const T* M, Index ld, Index lo, Index n, const T* v, T* p) const {
    each(lo, n, [&](Index i) {
      T sum = 0;
      for (Index j = lo; j < n; ++j) {
        sum += (j > i ? M[i * ld + j] : j < i ? -M[j * ld + i] : 0) * v[j];
      }
      p[i] = sum;
    });
  }

  template <class T>
  SKEWEXP_INLINE void reflect_rows(T* Z, Index ld, Index lo, Index n, const T* v) const {
    each(lo, n, [&](Index i) { reflect<1>(Z + i * ld, ld, lo, n, v); });
  }

  // Each thread follows the whole iteration on a copy of its own, and turns its own column of the
  // vectors. That costs no more time than one thread would, and needs no barrier. The copies lie in
  // the second half of the scratch matrix, with an odd stride, and Jacobi's method uses the first.
  template <class T>
  SKEWEXP_INLINE void diagonalize(const Condensed<T>& condensed, int sweeps, T* vectors, Index ld,
                                  T*, T* scratch) const {
    const Index h = condensed.h;
    const bool has_column = thread.rank() < h;
    T* const copy = scratch + (h + (has_column ? thread.rank() : 0)) * (2 * h + 1);
    QrIteration<T, false> matrix(has_column ? h : 0, condensed.d, condensed.e, copy);
    const TurnColumns<T> columns{vectors, vectors + h * ld, ld, thread.rank(), h, thread.size()};
    const bool converged = !has_column || matrix.diagonalize(sweeps, columns);
    each(0, 1, [&](Index) {
      if (!converged) finish_by_jacobi(matrix, scratch, columns.right, columns.left, ld);
    });
  }
};

// An odd stride spreads a column over the banks of shared memory.
SKEWEXP_SHARED constexpr Size block_size(int n) { return {n, (n + 1) | 1}; }
static_assert(Workspace<double>::count(block_size(SKEWEXP_CUDA_SCHUR_MAX_N)) * sizeof(double) <=
                  48 * 1024,
              "more shared memory than a kernel gets without asking");

// One item of the batch, which a block copies to and from its shared memory.
template <class Thread> struct BlockItem {
  const Block<Thread>& team;
  Index index;

  template <class T>
  SKEWEXP_INLINE void gather(const T* items, Index stride, Size size, Index rows, T* to) const {
    team.copy(items + index * stride, size.n, rows, size.n, to, size.ld);
  }

  template <class T>
  SKEWEXP_INLINE void scatter(const T* from, Size size, Index rows, T* items, Index stride) const {
    team.copy(from, size.ld, rows, size.n, items + index * stride, size.n);
  }
};

template <class T> struct SchurKernel {
  static constexpr int threads = 64;  // A block has at most this many.
  Index batch;
  int n, sweeps, map;
  Step step;
  const T *A, *X;
  T *factors, *Y;
  Alarm alarm = {};

  template <class Thread> SKEWEXP_INLINE void operator()(const Thread& thread, void* shared) const {
    const Block<Thread> team(thread);
    const Size size = block_size(n);
    for (Index index = thread.block(); index < batch; index += thread.blocks()) {
      run_item(team, *this, sweeps, BlockItem<Thread>{team, index}, size, size,
               static_cast<T*>(shared));
    }
  }
};

}  // namespace SKEWEXP_TARGET
