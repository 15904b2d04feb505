// The CUDA library's interface on the CPU, for machines with no GPU. The kernel bodies and their
// grids are the real ones. Each thread of a block is a real thread, so that a sanitizer sees races.
// With SKEWEXP_FIBERS they take turns on one thread instead, which is many times as fast.
#include <atomic>
#include <barrier>
#include <thread>
#include <vector>

#ifdef SKEWEXP_FIBERS
#include <ucontext.h>

#include <functional>
#include <memory>
#endif

#define SKEWEXP_TARGET emulated
#define SKEWEXP_GPU_CODE
#include "cuda/banks.h"
#include "cuda/kernels.h"

namespace emulated {

std::atomic<int> barriers;
thread_local BankCounts* bank_counts = nullptr;  // This is null unless a test is counting.

#ifdef SKEWEXP_FIBERS
class Crew {
  static constexpr size_t stack_bytes = 1 << 18;
  static inline thread_local Crew* starting;
  std::vector<ucontext_t> fibers;
  ucontext_t scheduler;
  std::function<void(int)> body;
  int current = 0, finished = 0;

  static void start() {
    Crew& crew = *starting;
    crew.body(crew.current);
    ++crew.finished;
  }

 public:
  explicit Crew(int size) : fibers(size) {}
  void sync() { swapcontext(&fibers[current], &scheduler); }

  // All the threads of a block pass the same barriers, and so finish in the same round.
  void run(std::function<void(int)> member) {
    const std::unique_ptr<char[]> stacks(new char[fibers.size() * stack_bytes]);
    for (size_t rank = 0; rank < fibers.size(); ++rank)
      prepare(fibers[rank], stacks.get() + rank * stack_bytes);
    body = member, starting = this;
    while (finished == 0) {
      for (current = 0; current < int(fibers.size()); ++current)
        swapcontext(&scheduler, &fibers[current]);
    }
    if (finished < int(fibers.size())) std::terminate();
  }

 private:
  void prepare(ucontext_t& fiber, char* stack) {
    getcontext(&fiber);
    fiber.uc_stack.ss_sp = stack, fiber.uc_stack.ss_size = stack_bytes, fiber.uc_link = &scheduler;
    makecontext(&fiber, start, 0);
  }
};
#else
class Crew {
  const int size;
  std::barrier<> barrier{size};

 public:
  explicit Crew(int size_) : size(size_) {}
  void sync() { barrier.arrive_and_wait(); }

  template <class F> void run(F member) {
    std::vector<std::jthread> threads;
    for (int rank = 0; rank < size; ++rank) threads.emplace_back(member, rank);
  }
};
#endif

struct Thread {
  int index, block_index;
  Grid grid;
  Crew& crew;
  const unsigned char* shared;
  AccessLog* log;  // This is null unless a test is counting.

  int rank() const { return index; }
  int size() const { return grid.threads; }
  int block() const { return block_index; }
  int blocks() const { return grid.blocks; }
  void sync() const {
    if (index == 0) barriers.fetch_add(1, std::memory_order_relaxed);
    if (log) log->pass_barrier();
    crew.sync();
  }
  void note(Access access, const void* address, int bytes) const {
    if (log) log->add(access, int(static_cast<const unsigned char*>(address) - shared), bytes);
  }
};

struct Launch {
  // With so few blocks, even a small batch takes more than one grid of them.
  static constexpr Index max_blocks = 2;

  template <class Kernel> int32_t operator()(Kernel kernel, Grid grid, void*) const {
    for (int block = 0; block < grid.blocks; ++block) {
      // Exactly as large as asked for, and NaN throughout, as shared memory may well be.
      std::vector<unsigned char> shared(grid.shared_bytes, 0xff);
      std::vector<AccessLog> logs(bank_counts ? grid.threads : 0);
      Crew crew(grid.threads);
      crew.run([&](int rank) {
        AccessLog* const log = logs.empty() ? nullptr : &logs[rank];
        kernel(Thread{rank, block, grid, crew, shared.data(), log}, shared.data());
      });
      if (bank_counts) count_bank_conflicts(logs, *bank_counts);
    }
    return SKEWEXP_OK;
  }
};

}  // namespace emulated

SKEWEXP_DEFINE_LIBRARY(emulated::Launch)

// For tests: how many barriers the first thread of each block has passed, in all launches so far.
extern "C" SKEWEXP_API int skewexp_barriers() { return emulated::barriers; }

// For tests: this thread's launches add to these counts, until it passes null.
extern "C" SKEWEXP_API void skewexp_count_banks(emulated::BankCounts* counts) {
  emulated::bank_counts = counts;
}

const char* skewexp_error_text(int32_t) { return "the plan is not valid"; }
