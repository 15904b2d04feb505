// The team of one thread that holds a matrix in each SIMD lane.
#pragma once

#include "core/schur.h"
#include "cpu/pack.h"

namespace SKEWEXP_TARGET {

struct Lanes : Solo {
  template <class V>
  SKEWEXP_INLINE void product(V* C, Index ld, View<V> A, View<V> B, Shape shape, Part part) const {
    constexpr int height = pack_registers / 8;
    Index i = 0;
    for (; i + height <= shape.rows; i += height) band<height>(C, ld, A, B, shape, part, i);
    for (; i + 2 <= shape.rows; i += 2) band<2>(C, ld, A, B, shape, part, i);
    if (i < shape.rows) band<1>(C, ld, A, B, shape, part, i);
  }

  // p = M v on the indices from lo to n, for M skew and held in its upper triangle.
  template <class V>
  SKEWEXP_INLINE void skew_times(const V* M, Index ld, Index lo, Index n, const V* v, V* p) const {
    for (Index j = lo; j < n; ++j) p[j] = V{};
    for (Index i = lo; i + 1 < n; i += 2) {
      const V *const first = M + i * ld, *const second = first + ld, a = v[i], b = v[i + 1];
      V first_sum = p[i] + first[i + 1] * b, second_sum = p[i + 1] - first[i + 1] * a;
      for (Index j = i + 2; j < n; ++j) {
        first_sum += first[j] * v[j];
        second_sum += second[j] * v[j];
        p[j] = p[j] - first[j] * a - second[j] * b;
      }
      p[i] = first_sum;
      p[i + 1] = second_sum;
    }
  }

  // Z = Z (I - v v') on the rows and columns from lo to n.
  template <class V>
  SKEWEXP_INLINE void reflect_rows(V* Z, Index ld, Index lo, Index n, const V* v) const {
    Index i = lo;
    for (; i + 4 <= n; i += 4) reflect<4>(Z + i * ld, ld, lo, n, v);
    for (; i + 2 <= n; i += 2) reflect<2>(Z + i * ld, ld, lo, n, v);
    if (i < n) reflect<1>(Z + i * ld, ld, lo, n, v);
  }

  // Turns `vectors`, two identities of h rows, into the right and then the left singular vectors.
  template <class V>
  SKEWEXP_INLINE void diagonalize(Index h, const V* d, const V* e, int sweeps, V* vectors, Index ld,
                                  V* copy, V* scratch) const {
    Bidiagonal<V> matrix(h, d, e, copy);
    const TurnColumns<V> columns{vectors, vectors + h * ld, ld, 0, h, 1};
    if (!matrix.diagonalize(sweeps, columns)) {
      finish_by_jacobi(matrix, scratch, columns.right, columns.left, ld);
    }
  }

 private:
  template <int height, class V>
  static SKEWEXP_INLINE void band(V* C, Index ld, View<V> A, View<V> B, Shape shape, Part part,
                                  Index i) {
    Index j = part == Part::upper ? i : 0;
    C += i * ld;
    A = A.from(i, 0);
    for (; j + 4 <= shape.columns; j += 4)
      block<height, 4>(C + j, ld, A, B.from(0, j), shape.depth);
    for (; j + 2 <= shape.columns; j += 2)
      block<height, 2>(C + j, ld, A, B.from(0, j), shape.depth);
    if (j < shape.columns) block<height, 1>(C + j, ld, A, B.from(0, j), shape.depth);
  }

  template <int height, int width, class V>
  static SKEWEXP_INLINE void block(V* C, Index ld, View<V> A, View<V> B, Index depth) {
    V sum[height * width];
    SKEWEXP_UNROLL
    for (int e = 0; e < height * width; ++e) sum[e] = A(e / width, 0) * B(0, e % width);
    for (Index k = 1; k < depth; ++k) {
      SKEWEXP_UNROLL
      for (int e = 0; e < height * width; ++e) sum[e] += A(e / width, k) * B(k, e % width);
    }
    SKEWEXP_UNROLL
    for (int e = 0; e < height * width; ++e) C[e / width * ld + e % width] = sum[e];
  }
};

}  // namespace SKEWEXP_TARGET
