// Which buffers a call reads and writes. No function learns that from a null pointer, since an
// empty array may have one too.
#pragma once

#include "core/number.h"
#include "skewexp.h"

namespace SKEWEXP_TARGET {

// One of the steps of skewexp.h.
struct Step {
  int32_t value;

  SKEWEXP_INLINE bool is_map() const { return value == SKEWEXP_MAP; }
  SKEWEXP_INLINE bool computes_factors() const { return value != SKEWEXP_COMPOSE && !is_map(); }
  SKEWEXP_INLINE bool has_factor_buffer() const { return value != SKEWEXP_EXP; }
  SKEWEXP_INLINE bool has_result() const { return value != SKEWEXP_FACTOR; }
};

}  // namespace SKEWEXP_TARGET
