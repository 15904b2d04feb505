// Memory, threads and the floating-point mode.
#pragma once

#include <stdlib.h>
#ifdef __linux__
#include <sys/mman.h>
#endif

#include "core/step.h"
#include "core/survey.h"
#include "cpu/pack.h"
#include "skewexp.h"

namespace SKEWEXP_TARGET {

struct OutOfMemory {};

// Walking down a column of a large matrix misses the TLB at every step, with ordinary pages.
inline void ask_for_huge_pages([[maybe_unused]] void* block, [[maybe_unused]] size_t bytes) {
#ifdef MADV_HUGEPAGE
  constexpr uintptr_t page = 2 << 20;
  const uintptr_t begin = (uintptr_t(block) + page - 1) / page * page;
  const uintptr_t end = (uintptr_t(block) + bytes) / page * page;
  if (begin < end) madvise(reinterpret_cast<void*>(begin), end - begin, MADV_HUGEPAGE);
#endif
}

// Aligned memory that is not initialized.
template <class T> class Buffer {
 public:
  Buffer() = default;
  explicit Buffer(Index count) { reserve(count); }
  Buffer(const Buffer&) = delete;
  Buffer& operator=(const Buffer&) = delete;
  ~Buffer() { free(block); }

  T* data() const { return start; }

  // Makes room for `count` items, and keeps the first `keep`.
  T* reserve(Index count, Index keep = 0) {
    if (count <= capacity) return start;
    // glibc's aligned allocation cannot reuse a freed block of the same size, and plain malloc can.
    void* const fresh = malloc(size_t(count) * sizeof(T) + 64);
    if (!fresh) throw OutOfMemory{};
    ask_for_huge_pages(fresh, size_t(count) * sizeof(T));
    T* const aligned = reinterpret_cast<T*>((uintptr_t(fresh) + 64) & ~uintptr_t(63));
    if (keep > 0) memcpy(aligned, start, size_t(keep) * sizeof(T));
    free(block);
    block = fresh;
    capacity = count;
    return start = aligned;
  }

 private:
  void* block = nullptr;
  T* start = nullptr;
  Index capacity = 0;
};

// Sets this thread's floating-point mode for a scope.
class FloatMode {
 public:
#ifdef __SSE2__
  // Zero and repeated angles make subnormal numbers in bulk, and x86 takes a hundred times as long
  // over them. The factorization scales its input, so it loses nothing by flushing them to zero.
  // The linear maps, whose input may be of any scale, keep them.
  static constexpr unsigned flush = 0x8040;  // These bits flush both results and operands.
  static unsigned current() { return _mm_getcsr(); }
  explicit FloatMode(unsigned mode) { _mm_setcsr(mode); }
  ~FloatMode() { _mm_setcsr(saved); }

 private:
  const unsigned saved = current();
#else
  static constexpr unsigned flush = 0;
  static unsigned current() { return 0; }
  explicit FloatMode(unsigned) {}
#endif
};

// Hands out tasks 0, 1, ... to whichever thread asks next.
class Tasks {
 public:
  explicit Tasks(Index count_) : count(count_) {}
  bool next(Index& task) {
    return (task = __atomic_fetch_add(&taken, 1, __ATOMIC_RELAXED)) < count;
  }

 private:
  Index count, taken = 0;
};

// The host's threads.
struct Pool {
  skewexp_parallel_for parallel_for;
  Index threads;
  unsigned host_mode;

  // This pool if `operations` on packs are worth waking it for, and else the calling thread.
  Pool worth(Index operations) const {
    return {parallel_for, lesser(threads, 1 + operations / 16384), host_mode};
  }
  Pool alone() const { return worth(0); }

  // f(part) for each part. A part goes to the same thread every time, and so finds its cache warm.
  template <class F> void split(Index parts, F f) const {
    if (threads == 1 || parts <= 1) {
      for (Index part = 0; part < parts; ++part) f(part);
      return;
    }
    struct Call {
      F& f;
      unsigned mode;
      bool failed;
    } call{f, FloatMode::current(), false};
    const skewexp_body body = [](int64_t begin, int64_t end, void* context) {
      Call& shared = *static_cast<Call*>(context);
      const FloatMode mode(shared.mode);
      try {
        for (Index part = begin; part < end; ++part) shared.f(part);
        // An exception must not unwind through the host's parallel loop.
      } catch (const OutOfMemory&) {
        __atomic_store_n(&shared.failed, true, __ATOMIC_RELAXED);
      }
    };
    // A thread that the host starts now keeps this mode for good, so restore the host's own first.
    const FloatMode inherited(host_mode);
    if (parallel_for(0, parts, 1, body, &call) != 0 || call.failed) throw OutOfMemory{};
  }

  // f(tasks) once in each thread, to take tasks until none is left.
  template <class F> void share(Index count, F f) const {
    Tasks tasks(count);
    split(lesser(threads, count), [&](Index) { f(tasks); });
  }

  template <class F> void each(Index count, F f) const {
    share(count, [&](Tasks& tasks) {
      for (Index task; tasks.next(task);) f(task);
    });
  }

  // f(members, item) for items of so many operations each. Threads take whole items while there is
  // one for each, and then share those that are left.
  template <class F> void each_item(Index count, Index operations, F f) const {
    const Pool pool = worth(lesser<Index>(count, 1 << 16) * operations);
    const Index apart = count - count % pool.threads;
    pool.split(apart > 0 ? pool.threads : 0, [&](Index part) {
      const Index share = apart / pool.threads;
      for (Index item = part * share; item < (part + 1) * share; ++item) f(alone(), item);
    });
    for (Index item = apart; item < count; ++item) f(*this, item);
  }
};

// The arguments of one call of the library.
template <class T> struct Call {
  const skewexp_plan& plan;
  Pool pool;
  Step step;  // Every backward pass is a map, of the cotangent X.
  const T *A, *X;
  T *factors, *Y;
  int map;  // For a job on layouts, this is the layout.
  Alarm alarm;
};

}  // namespace SKEWEXP_TARGET
