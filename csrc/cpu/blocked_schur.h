// The blocked Schur factorization of one large matrix.
#pragma once

#include "cpu/double_double.h"
#include "cpu/rotations.h"
#include "cpu/tridiagonal.h"

namespace SKEWEXP_TARGET {

// Each entry of the bidiagonal matrix is rounded in O(n) sweeps, and with clustered angles those
// errors line up: at n = 1000 they came to five times the contract. The iteration is only O(n^2),
// so it runs in a wider type. x86's 80-bit numbers are the quickest, but Windows rounds them to 53
// bits.
#if LDBL_MANT_DIG == 64 && !defined(_WIN32)
template <class T> using Wider = std::conditional_t<single<T>, double, long double>;
#else
template <class T> using Wider = std::conditional_t<single<T>, double, DoubleDouble>;
#endif

// Factors the skew matrix in work.matrix(0). W may be that matrix.
template <class T, class S>
void factor_large(const Threaded<T>& team, const LargeWork<T>& work, const Survey<S>& survey,
                  int sweeps, T* W, Index ldw, T* angles) {
  const Size size = work.size;
  const Index n = size.n, h = size.planes(), ld = size.ld, padded = round_up(n, lanes<T>);
  T *const M = work.matrix(0), *const X = work.matrix(1), *const Z = work.matrix(2);
  const S shrink = 1 / survey.scale();
  team.each(0, padded, [&](Index i) {
    const Index kept = i < n && survey.poison == 0 ? n : 0;
    for (Index j = 0; j < kept; ++j) M[i * ld + j] *= shrink;
    for (Index j = kept; j < padded; ++j) M[i * ld + j] = T{};
  });
  const Condensed<T> condensed(size, work.vectors());
  Tridiagonal<T> tridiagonal(size, condensed, M, X);
  tridiagonal.reduce(team);

  // One thread follows the serial QR iteration while the others multiply out the reflections.
  const Pool pool = team.pool.worth(n * n * n * parts_of<T> / lanes<T>);
  const Index rows = n <= 128 ? size.rows() : n < 512 ? 72 : 144;
  const Index strips = divide_up(size.rows(), rows);
  const Buffer<Wider<S>> copy(2 * h);
  QrIteration<Wider<S>, is_complex<T>> iteration(h, condensed.d, condensed.e, copy.data());
  Rotations<S> rotations;
  bool converged = false;
  pool.each(1 + strips, [&](Index task) {
    const Index top = (strips - task) * rows;
    if (task == 0) converged = iteration.diagonalize(sweeps, rotations);
    else tridiagonal.form_rows({pool.alone()}, Z, top, lesser(size.rows(), top + rows));
  });

  S* const vectors = reals(X);
  const Index sides = size.rows() / h;
  pool.each(sides * divide_up(h, rotations.strip), [&](Index task) {
    const int side = int(task % sides);
    rotations.apply(side, h, task / sides * rotations.strip, vectors + side * h * ld, ld);
  });
  if (!converged) {
    finish_by_jacobi(iteration, reals(M), vectors, vectors + condensed.left() * ld, ld);
  }
  team.each(0, n, [&](Index j) {
    angles[j] = j < h ? T{} + survey.restore(condensed.polish(team, j, vectors, ld)) : T{};
  });
  condensed.combine(team, plain<S>(vectors, ld), Z, W, ldw);
}

}  // namespace SKEWEXP_TARGET
