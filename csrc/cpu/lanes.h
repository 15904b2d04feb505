// The team of one thread that holds a matrix in each SIMD lane.
#pragma once

#include "core/schur.h"
#include "cpu/pack.h"

namespace SKEWEXP_TARGET {

struct Lanes : Solo {
  template <class N, class Left, class Right>
  SKEWEXP_INLINE void product(N* C, Index ld, Left A, Right B, Shape shape, Part part) const {
    constexpr int height = pack_registers / 8;
    Index i = 0;
    for (; i + height <= shape.rows; i += height) band<height>(C, ld, A, B, shape, part, i);
    for (; height > 2 && i + 2 <= shape.rows; i += 2) band<2>(C, ld, A, B, shape, part, i);
    if (i < shape.rows) band<1>(C, ld, A, B, shape, part, i);
  }

  // p = -v M on the indices from lo to n, for M skew and held in its upper triangle.
  template <class N>
  SKEWEXP_INLINE void skew_times(const N* M, Index ld, Index lo, Index n, const N* v, N* p) const {
    for (Index j = lo; j < n; ++j) {
      if constexpr (is_complex<N>) p[j] = -M[j * ld + j].im * times_i(v[j]);
      else p[j] = N{};
    }
    for (Index i = lo; i + 1 < n; i += 2) {
      const N *const first = M + i * ld, *const second = first + ld, a = v[i], b = v[i + 1];
      N first_sum = p[i] + conjugate(first[i + 1]) * b, second_sum = p[i + 1] - first[i + 1] * a;
      for (Index j = i + 2; j < n; ++j) {
        add_product(first_sum, conjugate(first[j]), v[j]);
        add_product(second_sum, conjugate(second[j]), v[j]);
        p[j] = p[j] - first[j] * a - second[j] * b;
      }
      p[i] = first_sum;
      p[i + 1] = second_sum;
    }
  }

  // Z = Z (I - v' v) on the rows and columns from lo to n.
  template <class N>
  SKEWEXP_INLINE void reflect_rows(N* Z, Index ld, Index lo, Index n, const N* v) const {
    Index i = lo;
    for (; i + 4 <= n; i += 4) reflect<4>(Z + i * ld, ld, lo, n, v);
    for (; i + 2 <= n; i += 2) reflect<2>(Z + i * ld, ld, lo, n, v);
    if (i < n) reflect<1>(Z + i * ld, ld, lo, n, v);
  }

  // Turns the identities in `vectors` into the condensed matrix's vectors.
  template <class N, class V>
  SKEWEXP_INLINE void diagonalize(const Condensed<N>& condensed, int sweeps, V* vectors, Index ld,
                                  V* copy, V* scratch) const {
    QrIteration<V, is_complex<N>> matrix(condensed.h, condensed.d, condensed.e, copy);
    const TurnColumns<V> columns{vectors, vectors + condensed.left() * ld, ld, 0, condensed.h, 1};
    if (!matrix.diagonalize(sweeps, columns)) {
      finish_by_jacobi(matrix, scratch, columns.right, columns.left, ld);
    }
  }

 private:
  template <int height, class N, class Left, class Right>
  static SKEWEXP_INLINE void band(N* C, Index ld, Left A, Right B, Shape shape, Part part,
                                  Index i) {
    Index j = part == Part::upper ? i : 0;
    C += i * ld;
    A = A.from(i, 0);
    if constexpr (!is_complex<N>) {
      for (; j + 4 <= shape.columns; j += 4)
        block<height, 4>(C + j, ld, A, B.from(0, j), shape.depth);
    }
    for (; j + 2 <= shape.columns; j += 2)
      block<height, 2>(C + j, ld, A, B.from(0, j), shape.depth);
    if (j < shape.columns) block<height, 1>(C + j, ld, A, B.from(0, j), shape.depth);
  }

  template <int height, int width, class N, class Left, class Right>
  static SKEWEXP_INLINE void block(N* C, Index ld, Left A, Right B, Index depth) {
    N sum[height * width];
    SKEWEXP_UNROLL
    for (int e = 0; e < height * width; ++e) sum[e] = A(e / width, 0) * B(0, e % width);
    for (Index k = 1; k < depth; ++k) {
      SKEWEXP_UNROLL
      for (int e = 0; e < height * width; ++e)
        add_product(sum[e], A(e / width, k), B(k, e % width));
    }
    SKEWEXP_UNROLL
    for (int e = 0; e < height * width; ++e) C[e / width * ld + e % width] = sum[e];
  }
};

// The same team with one copy of its product, which inlined everywhere is slow to compile.
struct LeanLanes : Lanes {
  template <class N, class Left, class Right>
  __attribute__((noinline)) void product(N* C, Index ld, Left A, Right B, Shape shape,
                                         Part part) const {
    Lanes::product(C, ld, A, B, shape, part);
  }
};

// The same team for n <= 4, where a plain product is as quick once its loops are unrolled.
struct TinyLanes : Lanes {
  template <class N, class Left, class Right>
  SKEWEXP_INLINE void product(N* C, Index ld, Left A, Right B, Shape shape, Part part) const {
    for (Index i = 0; i < shape.rows; ++i) {
      for (Index j = part == Part::upper ? i : 0; j < shape.columns; ++j) {
        N sum = A(i, 0) * B(0, j);
        for (Index k = 1; k < shape.depth; ++k) add_product(sum, A(i, k), B(k, j));
        C[i * ld + j] = sum;
      }
    }
  }
};

}  // namespace SKEWEXP_TARGET
