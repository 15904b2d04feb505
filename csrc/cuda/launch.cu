// The CUDA library's entry points. They allocate nothing and never wait, so graphs can capture
// them.
#include <cuda_runtime.h>

#include "cuda/device.h"

namespace gpu {

struct Launch {
  static constexpr Index max_blocks = 1 << 30;

  template <class Kernel> int32_t operator()(Kernel kernel, Grid grid, void* stream) const {
    void* arguments[] = {&kernel};
    // The toolkits 12.0 and 12.4 cannot deduce the type of a kernel that is passed as it is.
    void (*const function)(Kernel) = enter<Kernel>;
    return -int32_t(cudaLaunchKernel(reinterpret_cast<const void*>(function), dim3(grid.blocks),
                                     dim3(grid.threads), arguments, grid.shared_bytes,
                                     static_cast<cudaStream_t>(stream)));
  }
};

}  // namespace gpu

SKEWEXP_DEFINE_LIBRARY(gpu::Launch)

const char* skewexp_digest(void) { return SKEWEXP_QUOTE(SKEWEXP_DIGEST); }

const char* skewexp_error_text(int32_t status) {
  return status < 0 ? cudaGetErrorString(cudaError_t(-status)) : "the plan is not valid";
}
