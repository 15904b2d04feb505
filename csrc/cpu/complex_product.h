// The complex matrix product, through the real one.
//
// Read as real matrices with twice the columns, C = A B is the product of A and a matrix whose rows
// are B_0, i B_0, B_1, i B_1, ... That takes no more operations than complex arithmetic would.
#pragma once

#include "cpu/product.h"

namespace SKEWEXP_TARGET {

// f(i, j, pack) for the packs along the rows of M, the last of which end in zeros.
template <class N, bool conjugated, class F>
void each_row_pack(Pool pool, View<N, conjugated> M, Index rows, Index columns, F f) {
  pool.worth(rows * columns).each(divide_up(rows, lanes<N>), [&](Index task) {
    const Index top = task * lanes<N>, height = lesser(lanes<N>, rows - top);
    for (Index j = 0; j < columns; j += lanes<N>) {
      const Index width = lesser(lanes<N>, columns - j);
      Tile<N> tile;
      if (conjugated) {
        tile.read(M.at(top, j), M.column, width, height);
        tile.transpose();
      } else {
        tile.read(M.at(top, j), M.row, height, width);
      }
      for (Index r = 0; r < height; ++r) {
        f(top + r, j, conjugated ? conjugate(tile.row[r]) : tile.row[r]);
      }
    }
  });
}

// Each operand is `plain` or `transposed`.
template <class T, bool left, bool right>
void complex_product(Pool pool, Complex<T>* C, Index ld, View<Complex<T>, left> A,
                     View<Complex<T>, right> B, Shape shape, Part part, Update update) {
  using N = Complex<T>;
  const Index thick = divide_up(shape.depth, divide_up(shape.depth, 128));
  const Index lda = round_up(thick, lanes<T>) + lanes<T>;
  const Index ldb = round_up(shape.columns, lanes<T>) + lanes<T>;
  const Buffer<N> copies(2 * thick * ldb + (left ? shape.rows * lda : 0));
  N *const doubled = copies.data(), *const A_copy = doubled + 2 * thick * ldb;
  for (Index k = 0; k < shape.depth; k += thick) {
    const Index depth = lesser(thick, shape.depth - k);
    each_row_pack(pool, B.from(k, 0), depth, shape.columns, [&](Index i, Index j, Pack<N> z) {
      store(doubled + 2 * i * ldb + j, z);
      store(doubled + (2 * i + 1) * ldb + j, times_i(z));
    });
    if constexpr (left) {
      each_row_pack(pool, A.from(0, k), shape.rows, depth,
                    [&](Index i, Index j, Pack<N> z) { store(A_copy + i * lda + j, z); });
    }
    Product<T>{reals(C),
               2 * ld,
               left ? plain<T>(reals(A_copy), 2 * lda) : plain(reals(A.at(0, k)), 2 * A.row),
               plain<T>(reals(doubled), 2 * ldb),
               {shape.rows, 2 * shape.columns, 2 * depth},
               part,
               k > 0 && update == Update::assign ? Update::add : update,
               2}
        .run(pool);
  }
}

}  // namespace SKEWEXP_TARGET
