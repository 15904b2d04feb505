// The matrix product of the large path. PyTorch's cannot compute only a triangle, and calling
// back for each of the many small ones in a factorization would cost more than they do.
#pragma once

#include "core/team.h"
#include "cpu/runtime.h"

namespace SKEWEXP_TARGET {

enum class Update { assign, add, subtract };

template <class T> class Product {
  using V = Pack<T>;
  // A block of C, `height` rows of `width` packs, stays in registers. A slab of B, `slab` rows of
  // at most `span` columns, is copied so that it stays in the second-level cache.
  static constexpr int height = 6, width = pack_registers / 8;
  static constexpr Index panel = width * lanes<T>, slab = 256, span = 1024 / sizeof(T);
  static constexpr Index strip = 8 * height, strip_ld = slab + lanes<T>;

 public:
  T* C;
  Index ld;
  View<T> A, B;
  Shape shape;
  Part part;
  Update update;
  Index slope = 1;  // The upper part of row i starts at column slope * i.

  void run(Pool pool) const {
    pool = pool.worth(shape.rows * divide_up(shape.columns, lanes<T>) * shape.depth / 4);
    const Index across = divide_up(shape.columns, span);
    const Index columns = round_up(divide_up(shape.columns, across), panel);
    const Index wanted = pool.threads == 1 ? 1 : pool.threads * (across > 1 ? 4 : 1);
    const Index down = lesser(divide_up(wanted, across), divide_up(shape.rows, strip));
    if (across == 1) return pool.split(down, [&](Index i) { region(i, down, 0, shape.columns); });
    // The last columns go first: in a triangle they are the longest.
    pool.each(across * down, [&](Index task) {
      const Index left = (across - 1 - task / down) * columns;
      const Index right = lesser(shape.columns, left + columns);
      if (left < right) region(task % down, down, left, right);
    });
  }

 private:
  // Takes one share of the strips of rows: consecutive ones, or in a triangle alternate ones.
  void region(Index share, Index shares, Index left, Index right) const {
#ifdef __MINGW32__
    Buffer<T> copies;  // MinGW may free a thread's variables before it runs their destructors.
#else
    static thread_local Buffer<T> copies;
#endif
    T* const B_copy = copies.reserve(slab * span + strip * strip_ld);
    T* const A_copy = B_copy + slab * span;
    const Index rows =
        part == Part::upper ? lesser(shape.rows, divide_up(right, slope)) : shape.rows;
    const Index strips = round_up(divide_up(rows, strip), shares);
    const Index tall = round_up(divide_up(rows, strips), height);
    const Index thick = divide_up(shape.depth, divide_up(shape.depth, slab));
    for (Index k = 0; k < shape.depth; k += thick) {
      const Index depth = lesser(thick, shape.depth - k);
      const Update how = k > 0 && update == Update::assign ? Update::add : update;
      for (Index j = left; j < right; j += panel) {
        copy(B.from(k, j), depth, lesser(panel, right - j), B_copy + (j - left) * depth, panel);
      }
      for (Index s = 0; s < strips / shares; ++s) {
        const Index place = part == Part::all ? share * (strips / shares) + s
                                              : s * shares + (s % 2 ? shares - 1 - share : share);
        const Index top = place * tall, bottom = lesser(rows, top + tall);
        if (top >= rows) break;
        View<T> rows_of_A = A.from(top, k);
        if (A.column != 1 && depth > 64) {
          copy(rows_of_A, bottom - top, depth, A_copy, strip_ld);
          rows_of_A = plain<T>(A_copy, strip_ld);
        }
        for (Index j = left; j < right; j += panel) {
          for (Index i = top; i < bottom; i += height) {
            const Index skip =
                part == Part::upper && slope * i > j ? (slope * i - j) / lanes<T> * lanes<T> : 0;
            const Shape size{lesser<Index>(height, bottom - i), lesser(panel, right - j) - skip,
                             depth};
            if (size.columns <= 0) break;
            block(C + i * ld + j + skip, rows_of_A.from(i - top, 0),
                  B_copy + (j - left) * depth + skip, size, how);
          }
        }
      }
    }
  }

  // Copies by rows, and fills the last pack of each with zeros.
  static void copy(View<T> from, Index rows, Index columns, T* to, Index ld_to) {
    if (from.column == 1) {
      for (Index i = 0; i < rows; ++i) {
        each_pack<T>(0, columns, [&](Index j, auto run) {
          __builtin_prefetch(from.at(lesser(i + 8, rows - 1), j));
          store(to + i * ld_to + j, run.load(from.at(i, j)));
        });
      }
      return;
    }
    if (columns % lanes<T> != 0) {
      for (Index i = 0; i < rows; ++i) store(to + i * ld_to + columns / lanes<T> * lanes<T>, V{});
    }
    transpose(from.data, from.column, columns, rows, to, ld_to);
  }

  template <int packs = width>
  SKEWEXP_INLINE void block(T* c, View<T> a, const T* b, Shape size, Update how) const {
    if constexpr (packs > 1) {
      if (size.columns <= (packs - 1) * lanes<T>) return block<packs - 1>(c, a, b, size, how);
    }
    kernel<packs>(c, ld, a, b, size, how);
  }

  template <int packs>
  __attribute__((noinline)) static void kernel(T* c, Index ld, View<T> a, const T* b, Shape size,
                                               Update how) {
    V sum[height][packs] = {};
    const T* row[height];
    SKEWEXP_UNROLL
    for (int i = 0; i < height; ++i) {
      const Index present = lesser<Index>(i, size.rows - 1);
      row[i] = a.data + present * a.row;
      SKEWEXP_UNROLL
      for (int j = 0; j < packs; ++j) __builtin_prefetch(c + present * ld + j * lanes<T>, 1);
    }
    for (Index k = 0, at = 0; k < size.depth; ++k, at += a.column, b += panel) {
      SKEWEXP_UNROLL
      for (int i = 0; i < height; ++i) {
        SKEWEXP_UNROLL
        for (int j = 0; j < packs; ++j) sum[i][j] += row[i][at] * load(b + j * lanes<T>);
      }
    }
    const T sign = how == Update::subtract ? -1 : 1;
    const auto finish = [&](T* to, V value, auto run) {
      run.store(to, how == Update::assign ? value : run.load(to) + sign * value);
    };
    const Index rest = size.columns - (packs - 1) * lanes<T>;
    SKEWEXP_UNROLL
    for (int i = 0; i < height; ++i) {
      if (i >= size.rows) break;
      SKEWEXP_UNROLL
      for (int j = 0; j < packs; ++j) {
        T* const to = c + i * ld + j * lanes<T>;
        if (j + 1 < packs || rest == lanes<T>) finish(to, sum[i][j], FullPack{});
        else finish(to, sum[i][j], PartPack{rest});
      }
    }
  }
};

// C = A B for a B of few columns, which would leave most lanes of `Product` empty. Here packs run
// along the rows of A, which must be contiguous.
template <int columns, class T>
void narrow_product(Pool pool, T* C, Index ld, View<T> A, View<T> B, Shape shape) {
  constexpr int height = 8 / columns;
  const Index depth = shape.depth, bands = divide_up(shape.rows, height);
  const Buffer<T> copy(columns * depth);
  for (Index e = 0; e < depth; ++e) {
    for (int j = 0; j < columns; ++j) copy.data()[j * depth + e] = B(e, j);
  }
  const Index parts = pool.worth(shape.rows * depth / lanes<T>).threads;
  pool.split(parts, [&](Index part) {
    for (Index band = bands * part / parts; band < bands * (part + 1) / parts; ++band) {
      const T* row[height];
      for (int i = 0; i < height; ++i) row[i] = A.at(lesser(band * height + i, shape.rows - 1), 0);
      Pack<T> sum[height][columns] = {};
      each_pack<T>(0, depth, [&](Index e, auto run) {
        SKEWEXP_UNROLL
        for (int i = 0; i < height; ++i) {
          SKEWEXP_UNROLL
          for (int j = 0; j < columns; ++j) {
            sum[i][j] += run.load(row[i] + e) * run.load(copy.data() + j * depth + e);
          }
        }
      });
      SKEWEXP_UNROLL
      for (int i = 0; i < height; ++i) {
        if (band * height + i >= shape.rows) break;
        SKEWEXP_UNROLL
        for (int j = 0; j < columns; ++j) C[(band * height + i) * ld + j] = total(sum[i][j]);
      }
    }
  });
}

// C = A B, where B is the transpose of A. Only one triangle is computed.
template <class T> void gram_product(Pool pool, T* C, Index ld, View<T> A, View<T> B, Shape shape) {
  Product<T>{C, ld, A, B, shape, Part::upper, Update::assign}.run(pool);
  for (Index i = 0; i < shape.rows; i += lanes<T>) {
    const Index rows = lesser(lanes<T>, shape.rows - i);
    transpose(C + i, ld, i, rows, C + i * ld, ld);
    for (Index r = i; r < i + rows; ++r) {
      for (Index c = i; c < r; ++c) C[r * ld + c] = C[c * ld + r];
    }
  }
}

// call.Y = call.A call.X, for each item.
template <class T> void run_products(const Call<T>& call, const skewexp_operands& of) {
  const Shape shape{of.rows, of.columns, of.depth};
  const Index operations = of.rows * divide_up(of.columns, lanes<T>) * of.depth / 2 + 64;
  call.pool.each_item(call.plan.batch, operations, [&](Pool members, Index item) {
    const View<T> A{call.A + item * of.A[0], of.A[1], of.A[2]};
    const View<T> B{call.X + item * of.B[0], of.B[1], of.B[2]};
    T* const C = call.Y + item * of.C[0];
    const Index narrow = A.column == 1 && of.depth >= 4 * lanes<T> ? of.columns : 0;
    const bool is_gram =
        A.data == B.data && A.row == B.column && A.column == B.row && of.rows == of.columns;
    if (is_gram && of.rows >= 4 * lanes<T>) gram_product(members, C, of.C[1], A, B, shape);
    else if (narrow == 1) narrow_product<1>(members, C, of.C[1], A, B, shape);
    else if (narrow == 2) narrow_product<2>(members, C, of.C[1], A, B, shape);
    else Product<T>{C, of.C[1], A, B, shape, Part::all, Update::assign}.run(members);
  });
}

}  // namespace SKEWEXP_TARGET
