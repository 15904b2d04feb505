// Where the layouts of skewexp.h keep the entries of a skew matrix.
#pragma once

#include "core/number.h"
#include "skewexp.h"

namespace SKEWEXP_TARGET {

template <class Int> struct LayoutOf {
  int kind;
  Int n;

  SKEWEXP_INLINE bool packed() const { return kind == SKEWEXP_PACKED || upper(); }
  SKEWEXP_INLINE bool upper() const { return kind == SKEWEXP_PACKED_HALF; }
  SKEWEXP_INLINE Int count() const { return packed() ? n * (n - 1) / 2 : n * n; }

  // A is the skew part of the dense matrix that holds this multiple of the stored numbers.
  SKEWEXP_INLINE int multiple() const { return kind == SKEWEXP_FULL ? 1 : upper() ? 4 : 2; }

  // Row i keeps `length` columns, from `first_column` on, at `start`.
  SKEWEXP_INLINE Int first_column(Int i) const { return upper() ? i + 1 : 0; }
  SKEWEXP_INLINE Int length(Int i, bool complex = false) const {
    return kind == SKEWEXP_FULL ? n : upper() ? n - 1 - i : i + (complex && !packed());
  }
  SKEWEXP_INLINE Int start(Int i) const {
    return !packed() ? i * n : upper() ? i * (2 * n - 1 - i) / 2 : i * (i - 1) / 2;
  }
};
using Layout = LayoutOf<Index>;

}  // namespace SKEWEXP_TARGET
