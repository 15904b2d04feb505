// The blocked Schur factorization of one large matrix.
#pragma once

#include "cpu/rotations.h"
#include "cpu/tridiagonal.h"

namespace SKEWEXP_TARGET {

// Each entry of the bidiagonal matrix is rounded in O(n) sweeps, and with clustered angles those
// errors line up: at n = 1000 they came to five times the contract. The iteration is only O(n^2),
// so it runs in a wider type. Where double has none in hardware, the caller keeps n small.
template <class T>
using Wider = std::conditional_t<!single<T> && LDBL_MANT_DIG == 64, long double, double>;

// Factors the skew matrix in work.matrix(0). W may be that matrix.
template <class T>
void factor_large(const Wide<T>& team, const LargeWork<T>& work, const Survey<T>& survey,
                  int sweeps, T* W, Index ldw, T* angles) {
  const Size size = work.size;
  const Index n = size.n, h = size.planes(), ld = size.ld, padded = round_up(n, lanes<T>);
  T *const M = work.matrix(0), *const X = work.matrix(1), *const Z = work.matrix(2);
  T *const d = work.vectors(), *const e = d + h;
  const T shrink = 1 / survey.scale();
  team.each(0, padded, [&](Index i) {
    const Index kept = i < n && survey.poison == 0 ? n : 0;
    for (Index j = 0; j < kept; ++j) M[i * ld + j] *= shrink;
    for (Index j = kept; j < padded; ++j) M[i * ld + j] = 0;
  });
  Tridiagonal<T> tridiagonal(size, M, X);
  tridiagonal.reduce(team, d, e);

  // One thread follows the serial QR iteration while the others multiply out the reflections.
  const Pool pool = team.pool.worth(n * n * n / lanes<T>);
  const Index rows = n <= 128 ? size.even() : n < 512 ? 72 : 144;
  const Index strips = divide_up(size.even(), rows);
  const Buffer<Wider<T>> copy(2 * h);
  Bidiagonal<Wider<T>> bidiagonal(h, d, e, copy.data());
  Rotations<T> rotations;
  bool converged = false;
  pool.each(1 + strips, [&](Index task) {
    const Index top = (strips - task) * rows;
    if (task == 0) converged = bidiagonal.diagonalize(sweeps, rotations);
    else tridiagonal.form_rows({pool.alone()}, Z, top, lesser(size.even(), top + rows));
  });

  T *const right = X, *const left = X + h * ld;
  pool.each(2 * divide_up(h, rotations.strip), [&](Index task) {
    const int side = int(task % 2);
    rotations.apply(side, h, task / 2 * rotations.strip, side == 0 ? right : left, ld);
  });
  if (!converged) finish_by_jacobi(bidiagonal, M, right, left, ld);
  team.each(0, n, [&](Index j) {
    angles[j] = j < h ? survey.restore(polish(team, h, d, e, right + j * ld, left + j * ld)) : 0;
  });
  combine_planes(team, size, Z, plain<T>(right, ld), plain<T>(left, ld), W, ldw);
}

}  // namespace SKEWEXP_TARGET
