// What takes over when the QR iteration reaches its cap.
#pragma once

#include "core/qr_iteration.h"

namespace SKEWEXP_TARGET {

// Kogbetliantz's two-sided method, which on a symmetric matrix is Jacobi's own, on a dense copy in
// `B`. `right` and `left` hold the vectors as rows, and all three have a stride of `ld`.
template <class Wider, bool symmetric, class V>
SKEWEXP_FUNCTION void finish_by_jacobi(QrIteration<Wider, symmetric> matrix, V* B, V* right,
                                       V* left, Index ld) {
  constexpr int sweeps = 60;  // Convergence is quadratic, and takes about ten sweeps.
  const Index size = matrix.size;
  const V negligible = V(matrix.negligible);
  for (Index i = 0; i < size; ++i) {
    for (Index j = 0; j < size; ++j) {
      B[i * ld + j] = V(j == i ? matrix.d[i] : j == i + 1 ? matrix.e[i] : Wider{});
      if (symmetric && j < i) B[i * ld + j] = B[j * ld + i];
    }
  }
  V rest{};  // This is the largest entry off the diagonal that the latest sweep met.
  for (int sweep = 0; sweep == 0 || (sweep < sweeps && any(rest > negligible)); ++sweep) {
    rest = V{};
    for (Index p = 0; p < size; ++p) {
      for (Index q = p + 1; q < size; ++q) {
        V pp = B[p * ld + p], pq = B[p * ld + q], qp = B[q * ld + p], qq = B[q * ld + q], unused;
        const V off = greater(magnitude(pq), magnitude(qp));
        const Mask<V> busy = off > negligible;
        rest = greater(rest, off);
        if (!any(busy)) continue;
        // One rotation makes the 2 x 2 block symmetric, and another on both sides diagonal.
        const Turn<V> level = givens(pp + qq, symmetric ? V{} : busy ? pq - qp : V{}, unused);
        level.apply(pp, pq);
        level.apply(qp, qq);
        const Turn<V> rows = jacobi_turn(Scalar<V>(0.5) * (pp - qq), busy ? qp : V{});
        const Turn<V> columns{level.c * rows.c - level.s * rows.s,
                              level.s * rows.c + level.c * rows.s};
        for (Index k = 0; k < size; ++k) {
          rows.apply(B[p * ld + k], B[q * ld + k]);
          if (!symmetric) rows.apply(left[p * ld + k], left[q * ld + k]);
          columns.apply(right[p * ld + k], right[q * ld + k]);
        }
        for (Index k = 0; k < size; ++k) columns.apply(B[k * ld + p], B[k * ld + q]);
        B[p * ld + q] = busy ? V{} : B[p * ld + q];
        B[q * ld + p] = busy ? V{} : B[q * ld + p];
      }
    }
  }
  for (Index i = 0; i < size; ++i) {
    // If even this has not converged, the result is NaN.
    right[i * ld] = rest > negligible ? constant<V>(NAN) : right[i * ld];
  }
}

}  // namespace SKEWEXP_TARGET
