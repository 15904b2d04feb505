// The singular vectors of an upper bidiagonal matrix, or the eigenvectors of a symmetric
// tridiagonal one, with entries of about 1.
//
// Plane rotations alone do the work, so the vectors are orthogonal even when the matrix is
// singular. A last row of zeros, which pads an odd n, is never mixed with the others.
#pragma once

#include "core/trig.h"

namespace SKEWEXP_TARGET {

// The implicit QR iteration, as by Golub and Kahan for singular values. Each lane chases its own
// bulge through its own block, and meets exact identities elsewhere.
//
// `vectors.sweep(first, last)` announces a sweep; `vectors.turn(i, right, left)` then asks for
// vectors i and i + 1 to be rotated, for each i from first to last - 1. A symmetric matrix has only
// right vectors.
template <class V, bool symmetric> class QrIteration {
  using S = Scalar<V>;

 public:
  Index size;
  V *d, *e;  // These are the diagonal, which ends as the signed values, and the superdiagonal.
  V negligible;

  // Works on a copy, of 2 size numbers.
  template <class Source>
  SKEWEXP_INLINE QrIteration(Index size_, const Source* diagonal, const Source* above, V* copy)
      : size(size_), d(copy), e(copy + size) {
    V norm{};
    for (Index i = 0; i < size; ++i) {
      d[i] = diagonal[i];
      e[i] = i + 1 < size ? above[i] : Source{};
      norm = greater(norm, greater(magnitude(d[i]), magnitude(e[i])));
    }
    // The norm counts as at least 1/4, or the fourth powers in the shift could underflow.
    negligible = S(epsilon<Source>) * greater(norm, constant<V>(0.25));
  }

  // Whether every value converged within `sweeps` sweeps.
  template <class Vectors> SKEWEXP_INLINE bool diagonalize(int sweeps, Vectors& vectors) {
    for (Index last = size - 1; last > 0; --last) {
      for (int sweep = 0; any(magnitude(e[last - 1]) > negligible); ++sweep) {
        if (sweep == sweeps) return false;
        const Block block = find_block(last);
        if constexpr (symmetric) sweep_symmetric(block.first, block.start, last, vectors);
        else sweep_bidiagonal(block, last, vectors);
      }
    }
    return true;
  }

 private:
  // The unreduced block that ends at `last`.
  struct Block {
    Index first;  // This is the earliest start of any lane.
    V start;      // This equals `last` in a lane that has converged.
    V least;      // This is the least entry of its diagonal.
  };

  SKEWEXP_INLINE Block find_block(Index last) const {
    Block block{last, constant<V>(double(last)), magnitude(d[last])};
    V weakest = constant<V>(largest<V>);
    for (Index i = last - 1; i >= 0; --i) {
      weakest = lesser(weakest, magnitude(e[i]));
      const Mask<V> inside = weakest > negligible;
      if (!any(inside)) break;
      block.first = i;
      block.start = inside ? constant<V>(double(i)) : block.start;
      block.least = inside ? lesser(block.least, magnitude(d[i])) : block.least;
    }
    return block;
  }

  // The diagonal entry at which each lane starts.
  SKEWEXP_INLINE V top_of(Index first, V start, Index last) const {
    V top = d[first];
    for (Index i = first + 1; i < last; ++i) top = start == S(i) ? d[i] : top;
    return top;
  }

  // How far the lower corner of a symmetric 2 x 2 matrix lies above its nearer eigenvalue.
  static SKEWEXP_INLINE V wilkinson_offset(V gap, V link) {
    const V radius = root(gap * gap + link * link);
    return link * link / (gap < 0 ? gap - radius : gap + radius);
  }

  template <class Vectors>
  SKEWEXP_INLINE void sweep_symmetric(Index first, V start, Index last, Vectors& vectors) {
    vectors.sweep(first, last);
    const V offset = wilkinson_offset(S(0.5) * (d[last - 1] - d[last]), e[last - 1]);
    const V lead = (top_of(first, start, last) - d[last]) + offset;
    V f{}, g{}, diagonal = d[first], beside = e[first];
    for (Index i = first; i < last; ++i) {
      const Mask<V> begins = start == S(i);
      V length;
      const Turn<V> turn = givens(begins ? lead : f, begins ? beside : g, length);
      if (i > first) e[i - 1] = begins ? f : length;
      const V change = turn.s * (d[i + 1] - diagonal) + 2 * turn.c * beside;
      d[i] = diagonal + turn.s * change;
      diagonal = d[i + 1] - turn.s * change;
      f = turn.c * change - beside;
      g = turn.s * e[i + 1];
      beside = turn.c * e[i + 1];
      vectors.turn(i, turn);
    }
    e[last - 1] = f;
    d[last] = diagonal;
  }

  template <class Vectors>
  SKEWEXP_INLINE void sweep_bidiagonal(const Block& block, Index last, Vectors& vectors) {
    const V idle = constant<V>(double(last));
    const Mask<V> singular = (block.start < idle ? block.least : idle) <= negligible;
    if (any(singular)) {
      vectors.sweep(block.first, last);
      sweep_unshifted(block.first, singular ? block.start : idle, last, vectors);
    }
    if (any((singular ? idle : block.start) < idle)) {
      vectors.sweep(block.first, last);
      sweep_shifted(block.first, singular ? idle : block.start, last, vectors);
    }
  }

  template <class Vectors>
  SKEWEXP_INLINE void sweep_shifted(Index first, V start, Index last, Vectors& vectors) {
    // Wilkinson's shift is corner^2 - offset. Differences of squares are taken in factors, or
    // repeated angles would leave only rounding in them.
    const V corner = d[last], above = d[last - 1], link = e[last - 1];
    const V gap = S(0.5) * ((above - corner) * (above + corner) + link * link);
    const V offset = wilkinson_offset(gap, link * corner), top = top_of(first, start, last);
    const V lead = ((top - corner) * (top + corner) + offset) / top;

    V f{}, g{}, diagonal = d[first], beside = e[first];
    for (Index i = first; i < last; ++i) {
      const Mask<V> begins = start == S(i);
      V length, next = d[i + 1], bulge{};
      const Turn<V> right = givens(begins ? lead : f, begins ? beside : g, length);
      if (i > first) e[i - 1] = begins ? f : length;
      right.apply(diagonal, beside);
      bulge = right.s * next;
      next *= right.c;
      const Turn<V> left = givens(diagonal, bulge, d[i]);
      left.apply(beside, next);
      f = beside;
      diagonal = next;
      beside = e[i + 1];
      g = left.s * beside;
      beside *= left.c;
      vectors.turn(i, right, left);
    }
    e[last - 1] = f;
    d[last] = diagonal;
  }

  // A shift cannot pass a zero on the diagonal. Demmel and Kahan's sweep with no shift carries
  // that zero to the corner and splits it off, exactly.
  template <class Vectors>
  SKEWEXP_INLINE void sweep_unshifted(Index first, V start, Index last, Vectors& vectors) {
    const Mask<V> active = start < S(last);
    for (Index i = first; i <= last; ++i) {
      d[i] = (active ? magnitude(d[i]) : constant<V>(largest<V>)) <= negligible ? V{} : d[i];
    }
    Turn<V> right{constant<V>(1), V{}}, left = right;
    for (Index i = first; i < last; ++i) {
      V length;
      right = givens(d[i] * right.c, start <= S(i) ? e[i] : V{}, length);
      if (i > first) e[i - 1] = start < S(i) ? left.s * length : e[i - 1];
      left = givens(left.c * length, d[i + 1] * right.s, d[i]);
      vectors.turn(i, right, left);
    }
    const V corner = d[last] * right.c;
    d[last] = corner * left.c;
    e[last - 1] = active ? corner * left.s : e[last - 1];
  }
};

}  // namespace SKEWEXP_TARGET
