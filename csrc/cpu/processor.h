// What this processor, and the operating system on it, can run.
#pragma once

#include "skewexp.h"

#ifdef __x86_64__
#include <cpuid.h>

// __builtin_cpu_supports would need a run-time library that not every toolchain links or starts.
inline int32_t best_of_processor() {
  const auto has = [](unsigned bits, unsigned wanted) { return (bits & wanted) == wanted; };
  unsigned a = 0, b = 0, c = 0, d = 0, saved = 0;
  __get_cpuid(1, &a, &b, &c, &d);
  if (!has(c, bit_OSXSAVE | bit_FMA)) return SKEWEXP_BASELINE;
  // This asks which registers the operating system saves.
  __asm__ volatile("xgetbv" : "=a"(saved), "=d"(d) : "c"(0));
  if (!__get_cpuid_count(7, 0, &a, &b, &c, &d) || !has(b, bit_AVX2) || !has(saved, 0x06)) {
    return SKEWEXP_BASELINE;
  }
  const bool wide = has(b, bit_AVX512F | bit_AVX512DQ | bit_AVX512VL | bit_AVX512BW);
  return wide && has(saved, 0xe0) ? SKEWEXP_AVX512 : SKEWEXP_AVX2;
}
#else
inline int32_t best_of_processor() { return SKEWEXP_BASELINE; }
#endif
