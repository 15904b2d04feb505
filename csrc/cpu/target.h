// What each build of target.cpp, one for each instruction set, offers to library.cpp.
#pragma once

#include "skewexp.h"

// The exponential if X is null, with `option` as its check, and else the map `option`.
using Entry = int32_t(const skewexp_plan& plan, const void* A, void* factors, const void* X,
                      void* Y, int32_t option);

namespace baseline {
Entry run;
}
namespace avx2 {
Entry run;
}
namespace avx512 {
Entry run;
}
