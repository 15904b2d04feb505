// Which kernel serves a call, and on what grid. Nothing here or in the kernels is CUDA's own:
// launch.cu runs them on a GPU, and emulation.cpp on CPU threads.
#pragma once

#include "cuda/block.h"
#include "cuda/fused.h"

namespace SKEWEXP_TARGET {

struct Grid {
  int blocks, threads, shared_bytes;
};

// Calls launch(kernel, grid, stream). Launch::max_blocks does not limit the batch: the blocks of
// the Schur kernel stride over it, and the other kernels are launched again.
template <class Launch> struct Launcher {
  const skewexp_plan& plan;

  int32_t schur(int32_t step, const void* A, const void* factors, const void* X, void* Y,
                int32_t map) const {
    if (plan.method != SKEWEXP_SMALL || plan.is_complex) return SKEWEXP_BAD_PLAN;
    return by_type(SKEWEXP_CUDA_SCHUR_MAX_N, [&](auto zero) {
      using T = decltype(zero);
      const SchurKernel<T> kernel{plan.batch,
                                  plan.n,
                                  plan.sweeps,
                                  map,
                                  {step},
                                  static_cast<const T*>(A),
                                  static_cast<const T*>(X),
                                  static_cast<T*>(const_cast<void*>(factors)),
                                  static_cast<T*>(Y)};
      const int bytes = int(Workspace<T>::count(block_size(plan.n)) * sizeof(T));
      return Launch{}(kernel, Grid{blocks(plan.batch, 1), plan.n <= 16 ? 32 : 64, bytes},
                      plan.stream);
    });
  }

  int32_t fused(const skewexp_fused_call& call) const {
    const int largest = plan.method == SKEWEXP_CLOSED ? 4 : int(SKEWEXP_CUDA_MAX_N);
    return by_type(plan.is_complex ? largest / 2 : largest, [&](auto zero) {
      using T = decltype(zero);
      if (plan.is_complex) return by_size(FusedCall<Complex<T>>{call, plan.batch, plan.n});
      return by_size(FusedCall<T>{call, plan.batch, plan.n});
    });
  }

 private:
  static int blocks(Index count, Index items) {
    const Index wanted = (count + items - 1) / items;
    return int(wanted < Launch::max_blocks ? wanted : Launch::max_blocks);
  }

  template <class F> int32_t by_type(int max_n, F f) const {
    if (plan.batch < 0 || plan.n < 0 || plan.n > max_n) return SKEWEXP_BAD_PLAN;
    if (plan.batch == 0 || plan.n == 0) return SKEWEXP_OK;
    return plan.bytes == 4 ? f(0.0f) : f(0.0);
  }

  template <class Kernel> int32_t start(Kernel kernel) const {
    static_assert(Kernel::shared_bytes <= 48 * 1024, "more than a kernel gets without asking");
    int32_t status = SKEWEXP_OK;
    while (status == SKEWEXP_OK && kernel.in.first < plan.batch) {
      const int count = blocks(plan.batch - kernel.in.first, Kernel::items);
      status = Launch{}(kernel, Grid{count, Kernel::threads, Kernel::shared_bytes}, plan.stream);
      kernel.in.first += Index(count) * Kernel::items;
    }
    return status;
  }

  template <class N> int32_t by_size(const FusedCall<N>& call) const {
    if (plan.method != SKEWEXP_CLOSED) return padded<8>(call);
    if (call.n == 2) return start(ClosedKernel<2, N>{call});
    if constexpr (!is_complex<N>) {
      if (call.n == 3) return start(ClosedKernel<3, N>{call});
      if (call.n == 4) return start(ClosedKernel<4, N>{call});
    }
    return padded<8>(call);
  }

  template <int side, class N> int32_t padded(const FusedCall<N>& call) const {
    if constexpr (side * parts_of<N> < SKEWEXP_CUDA_MAX_N) {
      if (call.n > side) return padded<2 * side>(call);
    }
    if (call.derivative) return start(PolynomialKernel<side, N, true>{{}, call});
    return start(PolynomialKernel<side, N, false>{{}, call});
  }
};

}  // namespace SKEWEXP_TARGET

// The library's functions, for one way to launch.
#define SKEWEXP_DEFINE_LIBRARY(Launch)                                                             \
  int32_t skewexp_exp(const skewexp_plan* plan, int32_t step, const void* A, void* Q,              \
                      void* factors, int32_t) {                                                    \
    return SKEWEXP_TARGET::Launcher<Launch>{*plan}.schur(step, A, factors, nullptr, Q, 0);         \
  }                                                                                                \
  int32_t skewexp_map(const skewexp_plan* plan, const void* A, const void* factors, const void* X, \
                      void* Y, int32_t map) {                                                      \
    return SKEWEXP_TARGET::Launcher<Launch>{*plan}.schur(SKEWEXP_MAP, A, factors, X, Y, map);      \
  }                                                                                                \
  int32_t skewexp_fused(const skewexp_plan* plan, const skewexp_fused_call* call) {                \
    return SKEWEXP_TARGET::Launcher<Launch>{*plan}.fused(*call);                                   \
  }
