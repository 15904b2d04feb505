// The door of the CUDA library. It allocates nothing and never waits, so graphs can capture it.
#include <cuda_runtime.h>

#define SKEWEXP_TARGET gpu
#include "cuda/kernels.h"

namespace gpu {

struct Thread {
  SKEWEXP_INLINE int rank() const { return threadIdx.x; }
  SKEWEXP_INLINE int size() const { return blockDim.x; }
  SKEWEXP_INLINE int block() const { return blockIdx.x; }
  SKEWEXP_INLINE int blocks() const { return gridDim.x; }
  SKEWEXP_INLINE void sync() const { __syncthreads(); }
};

template <class Kernel> __global__ void __launch_bounds__(64) enter(Kernel kernel) {
  extern __shared__ double shared[];
  kernel(Thread{}, shared);
}

static_assert(Workspace<double>::count(block_size(SKEWEXP_CUDA_MAX_N)) * sizeof(double) <=
                  48 * 1024,
              "more shared memory than a kernel gets without asking");

struct Launch {
  template <class Kernel> int32_t operator()(Kernel kernel, Grid grid, void* stream) const {
    void* arguments[] = {&kernel};
    return -int32_t(cudaLaunchKernel(enter<Kernel>, dim3(grid.blocks), dim3(grid.threads),
                                     arguments, grid.shared_bytes,
                                     static_cast<cudaStream_t>(stream)));
  }
};

constexpr Index max_blocks = 1 << 20;

}  // namespace gpu

int32_t skewexp_exp(const skewexp_plan* plan, const void* A, void* Q, void* factors, int32_t) {
  return gpu::run(*plan, A, factors, nullptr, Q, 0, gpu::max_blocks, gpu::Launch{});
}

int32_t skewexp_map(const skewexp_plan* plan, const void* A, const void* factors, const void* X,
                    void* Y, int32_t map) {
  return gpu::run(*plan, A, factors, X, Y, map, gpu::max_blocks, gpu::Launch{});
}

const char* skewexp_error_text(int32_t status) {
  return status < 0 ? cudaGetErrorString(cudaError_t(-status)) : "the plan is not valid";
}
