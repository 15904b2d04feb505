// A team is whoever works on one matrix: one thread with a pack of lanes, a block of CUDA threads,
// or the CPU's threads with vectors along the rows. The algorithms ask a team for:
//
//   each(lo, hi, f)         f(i) for lo <= i < hi, in any order, finished on return
//   along(count, f)         f(j, span) for runs of columns, which span.load and span.store move
//   sum(run)                adds up a Run, the type that span.load returns
//   product(C, ld, A, B, shape, part)
//   mirror(M, ld, n, sign)  fills the lower triangle so that M' = sign M
//   take_skew(M, ld, n)     M = (M - M') / 2
//
// M' is the conjugate transpose. Code outside of these runs in every member of the team, and may
// read shared data but not write.
#pragma once

#include "core/complex.h"

namespace SKEWEXP_TARGET {

// A matrix operand of a product.
template <class N, bool conjugated = false> struct View {
  const N* data;
  Index row, column;  // These are strides.

  SKEWEXP_INLINE const N* at(Index i, Index j) const { return data + i * row + j * column; }
  SKEWEXP_INLINE N operator()(Index i, Index j) const {
    return conjugated ? conjugate(*at(i, j)) : *at(i, j);
  }
  SKEWEXP_INLINE View from(Index i, Index j) const { return {at(i, j), row, column}; }
};
template <class N> SKEWEXP_INLINE View<N> plain(const N* data, Index ld) { return {data, ld, 1}; }
template <class N> SKEWEXP_INLINE View<N, is_complex<N>> transposed(const N* data, Index ld) {
  return {data, 1, ld};
}

struct Shape {
  Index rows, columns, depth;
};

// Which entries of a product are needed. The others may be overwritten with anything finite.
enum class Part { all, upper };

// The sizes of one problem. A real plane has two rows, and a complex one has one. Work matrices
// have `rows()` rows, a stride of `ld` apart.
struct Size {
  Index n, ld;
  bool complex = false;

  SKEWEXP_SHARED constexpr Index planes() const { return complex ? n : (n + 1) / 2; }
  SKEWEXP_SHARED constexpr Index rows() const { return complex ? n : 2 * planes(); }
  SKEWEXP_SHARED constexpr Index area() const { return rows() * ld; }
  SKEWEXP_SHARED constexpr Index factor_count() const { return (rows() + 1) * n; }
};

// A run of one column.
struct OneColumn {
  template <class V> SKEWEXP_INLINE V load(const V* from) const { return *from; }
  template <class V> SKEWEXP_INLINE void store(V* to, V value) const { *to = value; }
};

// What a team that has `each` gets for free.
template <class Team> struct Elementwise {
  SKEWEXP_INLINE const Team& team() const { return static_cast<const Team&>(*this); }

  template <class V> using Run = V;
  template <class V> SKEWEXP_INLINE V sum(V run) const { return run; }

  template <class F> SKEWEXP_INLINE void along(Index count, F f) const {
    for (Index j = 0; j < count; ++j) f(j, OneColumn{});
  }

  template <class V> SKEWEXP_INLINE void mirror(V* M, Index ld, Index n, Scalar<V> sign) const {
    team().each(0, n, [&](Index i) {
      for (Index j = 0; j < i; ++j) M[i * ld + j] = sign * conjugate(M[j * ld + i]);
      // A skew diagonal has no real part. Subtracting it, unlike storing zero, keeps a NaN.
      if (sign < 0) M[i * ld + i] -= real(M[i * ld + i]);
    });
  }

  template <class V> SKEWEXP_INLINE void take_skew(V* M, Index ld, Index n) const {
    constexpr Scalar<V> half = 0.5;  // Halving first cannot overflow.
    team().each(0, n, [&](Index i) {
      for (Index j = 0; j <= i; ++j) {
        const V entry = half * M[i * ld + j] - half * conjugate(M[j * ld + i]);
        M[j * ld + i] = -conjugate(entry);
        M[i * ld + j] = entry;
      }
    });
  }
};

// One thread on its own.
struct Solo : Elementwise<Solo> {
  template <class F> SKEWEXP_INLINE void each(Index lo, Index hi, F f) const {
    for (Index i = lo; i < hi; ++i) f(i);
  }
};

}  // namespace SKEWEXP_TARGET
