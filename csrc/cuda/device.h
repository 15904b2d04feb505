// What the kernels see of a real GPU.
#pragma once

#define SKEWEXP_TARGET gpu
#define SKEWEXP_GPU_CODE
#include "cuda/kernels.h"

namespace gpu {

struct Thread {
  SKEWEXP_INLINE int rank() const { return threadIdx.x; }
  SKEWEXP_INLINE int size() const { return blockDim.x; }
  SKEWEXP_INLINE int block() const { return blockIdx.x; }
  SKEWEXP_INLINE int blocks() const { return gridDim.x; }
  SKEWEXP_INLINE void sync() const { __syncthreads(); }
  SKEWEXP_INLINE void note(Access, const void*, int) const {}
};

// The second bound says that one resident block is enough. Without it, the assembler spills
// registers to local memory whenever that lets another block in.
template <class Kernel> __global__ void __launch_bounds__(Kernel::threads, 1) enter(Kernel kernel) {
  extern __shared__ __align__(16) unsigned char shared[];
  kernel(Thread{}, shared);
}

}  // namespace gpu
