// Blocked Householder reduction of one large skew matrix to tridiagonal form.
//
// Reflection k changes the matrix by v' p - p' v, with p = -v M. Within a panel of reflections
// these changes are only remembered, and then applied to the upper triangle by one product.
#pragma once

#include "core/schur.h"
#include "cpu/threaded.h"

namespace SKEWEXP_TARGET {

template <class T> class Tridiagonal {
  using V = Pack<T>;
  using S = Scalar<T>;
  static constexpr Index band = lanes<T> < 8 ? lanes<T> : pack_registers / 4;

 public:
  // M holds the matrix, with zeros up to the end of each row's last pack, and X is a work matrix.
  // Both are needed until the last call of `form_rows`.
  Tridiagonal(Size size_, const Condensed<T>& condensed_, T* M_, T* X_)
      : condensed(condensed_), n(size_.n), ld(size_.ld), end(round_up(n, lanes<T>)),
        panel(n < 160 ? 16 : 32), parts(n < 1536   ? 2
                                        : n < 3072 ? 8
                                                   : 16),
        M(M_), X(X_), work((3 * panel + parts) * ld), Y(work.data()), P(Y + panel * ld),
        minus_Y(P + panel * ld), sums(minus_Y + panel * ld) {}

  void reduce(const Threaded<T>& team) {
    Index count = 0;
    for (Index first = 0; first + 1 < n; first += panel) {
      count = lesser(panel, n - 1 - first);
      const Index next = first + count;
      for (Index l = 0; l < count; ++l) reflect(team, first, l);
      if (next + 1 >= n) break;
      // [Y; P]' [P; -Y]
      team.product(M + next * ld + next, ld, transposed<T>(Y + next, ld), plain<T>(P + next, ld),
                   {n - next, n - next, 2 * panel}, Part::upper, Update::add);
    }
    condensed.store(n - 1, diagonal(n - 1, count), T{});
  }

  // Rows top to bottom of the product of the reflections, last first.
  void form_rows(const Threaded<T>& team, T* Z, Index top, Index bottom) const {
    for (Index i = top; i < bottom; ++i) {
      memset(Z + i * ld, 0, size_t(n) * sizeof(T));
      if (i < n) Z[i * ld + i] = condensed.start(i);
    }
    bottom = lesser(bottom, n);
    if (bottom < 2) return;
    const Buffer<T> dots((bottom - top) * panel);
    for (Index first = (bottom - 2) / panel * panel; first >= 0; first -= panel) {
      const Index count = lesser(panel, n - 1 - first), from = greater(top, first + 1);
      T* const rows = Z + from * ld + first;
      const Index corner = first * ld + first;
      team.product(dots.data(), panel, plain<T>(rows, ld), transposed<T>(M + corner, ld),
                   {bottom - from, count, n - first}, Part::all);
      team.product(rows, ld, plain<T>(dots.data(), panel), plain<T>(X + corner, ld),
                   {bottom - from, n - first, count}, Part::all, Update::subtract);
    }
  }

 private:
  const Condensed<T>& condensed;
  const Index n, ld, end, panel;
  // This depends on n alone, so that the rounding does not depend on the threads.
  const Index parts;
  T *const M, *const X;
  const Buffer<T> work;
  T *const Y, *const P, *const minus_Y, *const sums;

  // Entry (k, k), after `count` reflections of the panel.
  T diagonal(Index k, Index count) const {
    T entry = M[k * ld + k];
    for (Index j = 0; is_complex<T> && j < count; ++j) {
      const T term = conjugate(Y[j * ld + k]) * P[j * ld + k];
      entry += term - conjugate(term);
    }
    return entry;
  }

  // Makes reflection l of the panel, and stores the entries that it leaves. Its v goes to row k of
  // M, and row k of X is such that the panel's reflections, last first, multiply to I - Y' X.
  void reflect(const Threaded<T>& team, Index first, Index l) {
    const Index k = first + l, begin = (k + 1) / lanes<T> * lanes<T>;
    T *const v = M + k * ld, *const p = P + l * ld, *const x = X + k * ld;
    const T corner = diagonal(k, l);
    T with_Y[32], with_P[32];
    for (Index j = 0; j < l; ++j) {
      with_Y[j] = -conjugate(P[j * ld + k]);
      with_P[j] = conjugate(Y[j * ld + k]);
    }
    add_pairs(v, begin, l, with_Y, with_P);

    const T head = v[k + 1];
    Pack<S> tail{};
    const Pack<S> lane = lane_numbers<S>() - S(k + 1 - begin);
    for (Index j = first; j < begin; j += lanes<T>) store(v + j, V{});
    store(v + begin, pick(lane > 0, load(v + begin), V{}));
    for (Index j = begin; j < end; j += lanes<T>) tail += abs_square(load(v + j));
    const Reflection<T> reflection(head, total(tail));
    store(v + begin, pick(lane == 0, head - reflection.image - V{}, load(v + begin)));
    for (Index j = first; j < end; j += lanes<T>) {
      const V entries = load(v + j) * reflection.scale;
      store(v + j, entries);
      store(x + j, entries);
      store(Y + l * ld + j, entries);
      store(minus_Y + l * ld + j, -entries);
    }

    skew_times(team.pool, k + 1, v, p);
    for (Index j = 0; j < l; ++j) {
      V on_P{}, on_Y{};
      for (Index c = begin; c < end; c += lanes<T>) {
        add_product(on_P, conjugate(load(P + j * ld + c)), load(v + c));
        add_product(on_Y, conjugate(load(minus_Y + j * ld + c)), load(v + c));
      }
      with_Y[j] = total(on_P);
      with_P[j] = total(on_Y);
    }
    add_pairs(p, begin, l, with_Y, with_P);
    absorb_square_term(team, end - begin, v + begin, p + begin);
    add_rows(x, first, l, [&](Index j, Index c) { return with_P[j] * load(x + (j - l) * ld + c); });
    condensed.store(k, corner, reflection.image);
  }

  void add_pairs(T* to, Index begin, Index count, const T* with_Y, const T* with_P) const {
    add_rows(to, begin, count, [&](Index j, Index c) {
      return with_Y[j] * load(Y + j * ld + c) + with_P[j] * load(P + j * ld + c);
    });
  }

  // to[c] += the sum over j < count of term(j, c), for the packs from `begin` on.
  template <class F> SKEWEXP_INLINE void add_rows(T* to, Index begin, Index count, F term) const {
    const auto add = [&](Index c, auto width) {
      constexpr int packs = width;
      V sum[packs];
      SKEWEXP_UNROLL
      for (int i = 0; i < packs; ++i) sum[i] = load(to + c + i * lanes<T>);
      for (Index j = 0; j < count; ++j) {
        SKEWEXP_UNROLL
        for (int i = 0; i < packs; ++i) sum[i] += term(j, c + i * lanes<T>);
      }
      SKEWEXP_UNROLL
      for (int i = 0; i < packs; ++i) store(to + c + i * lanes<T>, sum[i]);
    };
    Index c = begin;
    for (; c + 4 * lanes<T> <= end; c += 4 * lanes<T>) add(c, Fixed<4>{});
    for (; c < end; c += lanes<T>) add(c, Fixed<1>{});
  }

  // p = -v M from index lo on, in one pass over the upper triangle. A band of rows always goes to
  // the same thread, whose cache may then hold it.
  void skew_times(Pool pool, Index lo, const T* v, T* p) const {
    const Index begin = lo / lanes<T> * lanes<T>,
                packs = (n - lo) * (n - lo) / lanes<T> / 2 * parts_of<T> * parts_of<T>;
    const Index ways = packs < 4096 ? 1 : parts, top = lo / band;
    pool.split(ways, [&](Index part) {
      T* const sum = part == 0 ? p : sums + part * ld;
      for (Index j = begin; j < end; j += lanes<T>) store(sum + j, V{});
      for (Index b = top + (part + ways - top % ways) % ways; b * band < n; b += ways) {
        band_times(b * band, v, sum);
      }
    });
    add_rows(p, begin, ways - 1, [&](Index j, Index c) { return load(sums + (j + 1) * ld + c); });
  }

  // Rows before lo hold reflections and rows from n on hold zeros. Their entries of v are zero,
  // and their entries of p are never used.
  SKEWEXP_INLINE void band_times(Index top, const T* v, T* p) const {
    const T* const rows = M + top * ld;
    const Index begin = top / lanes<T> * lanes<T>;
    const Pack<S> lane = lane_numbers<S>() - S(top - begin);
    V dot[band], weight[band], across = load(p + begin);
    SKEWEXP_UNROLL
    for (Index i = 0; i < band; ++i) {
      const V all = load(rows + i * ld + begin), entries = pick(lane > S(i), all, V{});
      weight[i] = v[top + i] - V{};
      dot[i] = conjugate(entries) * load(v + begin);
      across -= (is_complex<T> ? pick(lane >= S(i), all, V{}) : entries) * weight[i];
    }
    for (Index j = begin + lanes<T>; j < end; j += lanes<T>) {
      const V along = load(v + j);
      V sum[2] = {load(p + j), -V{}};
      SKEWEXP_UNROLL
      for (Index i = 0; i < band; ++i) {
        const V entries = load(rows + i * ld + j);
        add_product(dot[i], conjugate(entries), along);
        add_product(sum[i % 2], -entries, weight[i]);
      }
      store(p + j, sum[0] + sum[1]);
    }
    const V dots = totals<band>(dot);
    store(p + begin, across + pick(lane >= 0, pick(lane < S(band), dots, V{}), V{}));
  }
};

}  // namespace SKEWEXP_TARGET
