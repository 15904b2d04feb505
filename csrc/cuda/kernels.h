// The bodies of the CUDA kernels and the choice of their launches, with nothing of CUDA's own in
// them. launch.cu runs them on a GPU, and emulation.cpp on CPU threads.
#pragma once

#include "core/closed.h"
#include "core/sequence.h"
#include "cuda/block.h"

namespace SKEWEXP_TARGET {

template <class T> struct Arguments {
  Index batch;
  int n, sweeps, map;
  const T *A, *X;  // X is null in the exponential
  T *factors, *Y;  // the factors are written only if there is an A to factor
  Alarm alarm = {};
};

struct Grid {
  int blocks, threads, shared_bytes;
};

// One thread a matrix, in registers.
template <int n, class T> struct ClosedKernel {
  Arguments<T> in;

  template <class Thread> SKEWEXP_INLINE void operator()(const Thread& thread, void*) const {
    const Index step = Index(thread.blocks()) * thread.size();
    for (Index item = Index(thread.block()) * thread.size() + thread.rank(); item < in.batch;
         item += step) {
      const ClosedForm<n, T> form(in.A + item * n * n);
      T Y[n * n];
      if (in.X) form.map(in.map, in.X + item * n * n, Y);
      else form.exp(Y);
      SKEWEXP_UNROLL
      for (int e = 0; e < n * n; ++e) in.Y[item * n * n + e] = Y[e];
    }
  }
};

// An odd stride spreads a column over the banks of shared memory.
SKEWEXP_SHARED constexpr Size block_size(int n) { return {n, (n + 1) | 1}; }

// One item of the batch, which a block copies to and from its shared memory.
template <class Thread> struct BlockItem {
  const Block<Thread>& team;
  Index index;

  template <class T>
  SKEWEXP_INLINE void gather(const T* items, Index stride, Size size, Index rows, T* to) const {
    team.copy(items + index * stride, size.n, rows, size.n, to, size.ld);
  }

  template <class T>
  SKEWEXP_INLINE void scatter(const T* from, Size size, Index rows, T* items, Index stride) const {
    team.copy(from, size.ld, rows, size.n, items + index * stride, size.n);
  }
};

// One block a matrix, in shared memory.
template <class T> struct BlockKernel {
  Arguments<T> in;

  template <class Thread> SKEWEXP_INLINE void operator()(const Thread& thread, void* shared) const {
    const Block<Thread> team(thread);
    const Size size = block_size(in.n);
    for (Index index = thread.block(); index < in.batch; index += thread.blocks()) {
      run_item(team, in, in.sweeps, BlockItem<Thread>{team, index}, size, size,
               static_cast<T*>(shared));
    }
  }
};

// Returns launch(kernel, grid, stream). Blocks stride over the batch, so `max_blocks` limits
// nothing.
template <class T, class Launch>
int32_t choose_kernel(const skewexp_plan& plan, const Arguments<T>& in, Index max_blocks,
                      Launch launch) {
  const auto blocks = [&](Index wanted) { return int(wanted < max_blocks ? wanted : max_blocks); };
  if (plan.method == SKEWEXP_SMALL) {
    const int bytes = int(Workspace<T>::count(block_size(in.n)) * sizeof(T));
    return launch(BlockKernel<T>{in}, Grid{blocks(in.batch), in.n <= 16 ? 32 : 64, bytes},
                  plan.stream);
  }
  const Grid grid{blocks((in.batch + 63) / 64), 64, 0};
  return in.n == 1   ? launch(ClosedKernel<1, T>{in}, grid, plan.stream)
         : in.n == 2 ? launch(ClosedKernel<2, T>{in}, grid, plan.stream)
         : in.n == 3 ? launch(ClosedKernel<3, T>{in}, grid, plan.stream)
                     : launch(ClosedKernel<4, T>{in}, grid, plan.stream);
}

template <class Launch>
int32_t run(const skewexp_plan& plan, const void* A, const void* factors, const void* X, void* Y,
            int32_t map, Index max_blocks, Launch launch) {
  const int limit = plan.method == SKEWEXP_CLOSED ? 4 : int(SKEWEXP_CUDA_MAX_N);
  if (plan.batch < 0 || plan.n < 0 || plan.n > limit || plan.method > SKEWEXP_SMALL ||
      plan.is_complex) {
    return SKEWEXP_BAD_PLAN;
  }
  if (plan.batch == 0 || plan.n == 0) return SKEWEXP_OK;
  const auto run_as = [&](auto zero) {
    using T = decltype(zero);
    const Arguments<T> in{plan.batch,
                          plan.n,
                          plan.sweeps,
                          map,
                          static_cast<const T*>(A),
                          static_cast<const T*>(X),
                          static_cast<T*>(const_cast<void*>(factors)),
                          static_cast<T*>(Y)};
    return choose_kernel(plan, in, max_blocks, launch);
  };
  return plan.bytes == 4 ? run_as(0.0f) : run_as(0.0);
}

}  // namespace SKEWEXP_TARGET
