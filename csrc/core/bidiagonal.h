// The singular value decomposition of an upper bidiagonal matrix with entries of about 1.
//
// Plane rotations alone do the work, so the vectors are orthogonal even when the matrix is
// singular. A last row of zeros, which pads an odd n, is never mixed with the others.
#pragma once

#include "core/trig.h"

namespace SKEWEXP_TARGET {

// Golub and Kahan's implicit QR iteration. Each lane chases its own bulge through its own block,
// and meets exact identities elsewhere.
//
// `vectors.sweep(first, last)` announces a sweep; `vectors.turn(i, right, left)` then asks for
// vectors i and i + 1 to be rotated, for each i from first to last - 1.
template <class V> class Bidiagonal {
  using S = Scalar<V>;

 public:
  Index size;
  V *d, *e;  // the diagonal, which ends as the singular values with signs, and the one above it
  V negligible;

  // Works on a copy, of 2 size numbers.
  template <class Source>
  SKEWEXP_INLINE Bidiagonal(Index size_, const Source* diagonal, const Source* above, V* copy)
      : size(size_), d(copy), e(copy + size) {
    V norm{};
    for (Index i = 0; i < size; ++i) {
      d[i] = diagonal[i];
      e[i] = i + 1 < size ? above[i] : Source{};
      norm = greater(norm, greater(magnitude(d[i]), magnitude(e[i])));
    }
    // Smaller than that, the fourth powers in the shift would underflow.
    negligible = S(epsilon<Source>) * greater(norm, constant<V>(0.25));
  }

  // Whether every singular value converged within `sweeps` sweeps.
  template <class Vectors> SKEWEXP_INLINE bool diagonalize(int sweeps, Vectors& vectors) {
    for (Index last = size - 1; last > 0; --last) {
      for (int sweep = 0; any(magnitude(e[last - 1]) > negligible); ++sweep) {
        if (sweep == sweeps) return false;
        const Block block = find_block(last);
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
    }
    return true;
  }

 private:
  // The unreduced block that ends at `last`.
  struct Block {
    Index first;  // the earliest start of any lane
    V start;      // `last` in a lane that has converged
    V least;      // its least diagonal entry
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

  template <class Vectors>
  SKEWEXP_INLINE void sweep_shifted(Index first, V start, Index last, Vectors& vectors) {
    // Wilkinson's shift is corner^2 - offset. Differences of squares are taken in factors, or
    // repeated angles would leave only rounding in them.
    const V corner = d[last], above = d[last - 1], link = e[last - 1];
    const V gap = S(0.5) * ((above - corner) * (above + corner) + link * link);
    const V coupling = (link * corner) * (link * corner), radius = root(gap * gap + coupling);
    const V offset = coupling / (gap < 0 ? gap - radius : gap + radius);
    V top = d[first];
    for (Index i = first + 1; i < last; ++i) top = start == S(i) ? d[i] : top;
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

// Finishes what the QR iteration gave up on, by Kogbetliantz's two-sided Jacobi method on a dense
// copy in `B`. `right` and `left` hold the vectors as rows, and all three have a stride of `ld`.
template <class Wider, class V>
SKEWEXP_FUNCTION void finish_by_jacobi(Bidiagonal<Wider> matrix, V* B, V* right, V* left,
                                       Index ld) {
  constexpr int sweeps = 60;  // convergence is quadratic, and takes about ten
  const Index size = matrix.size;
  const V negligible = V(matrix.negligible);
  for (Index i = 0; i < size; ++i) {
    for (Index j = 0; j < size; ++j) {
      B[i * ld + j] = V(j == i ? matrix.d[i] : j == i + 1 ? matrix.e[i] : Wider{});
    }
  }
  V rest{};  // the largest entry off the diagonal that the latest sweep met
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
        const Turn<V> level = givens(pp + qq, busy ? pq - qp : V{}, unused);
        level.apply(pp, pq);
        level.apply(qp, qq);
        const V gap = Scalar<V>(0.5) * (pp - qq), link = busy ? (gap < 0 ? -qp : qp) : V{};
        const Turn<V> rows = givens(magnitude(gap) + root(gap * gap + qp * qp), link, unused);
        const Turn<V> columns{level.c * rows.c - level.s * rows.s,
                              level.s * rows.c + level.c * rows.s};
        for (Index k = 0; k < size; ++k) {
          rows.apply(B[p * ld + k], B[q * ld + k]);
          rows.apply(left[p * ld + k], left[q * ld + k]);
          columns.apply(right[p * ld + k], right[q * ld + k]);
        }
        for (Index k = 0; k < size; ++k) columns.apply(B[k * ld + p], B[k * ld + q]);
        B[p * ld + q] = busy ? V{} : B[p * ld + q];
        B[q * ld + p] = busy ? V{} : B[q * ld + p];
      }
    }
  }
  for (Index i = 0; i < size; ++i) {
    right[i * ld] = rest > negligible ? constant<V>(NAN) : right[i * ld];  // never silently wrong
  }
}

}  // namespace SKEWEXP_TARGET
