// The number types of the algorithms: a scalar, or a SIMD pack with one matrix in each lane.
// Both take the same arithmetic, and `mask ? a : b` selects lane by lane.
#pragma once

#include <float.h>
#include <math.h>
#include <stdint.h>
#include <string.h>

#include <type_traits>

// Each build of the algorithms has a namespace of its own, so that the linker cannot hand an
// AVX-512 copy of an inline function to a baseline caller.
#ifndef SKEWEXP_TARGET
#error "define SKEWEXP_TARGET as the namespace of this build"
#endif

#ifdef __CUDACC__
#define SKEWEXP_INLINE __device__ __forceinline__
#define SKEWEXP_FUNCTION __device__
#define SKEWEXP_SHARED __host__ __device__
#define SKEWEXP_UNROLL _Pragma("unroll")
#define SKEWEXP_KEEP_LOOP _Pragma("unroll 1")
#else
// Forced inlining and unrolling are most of the time to compile. The sanitizers' builds do without
// them, and so do the spare builds for processors older than the one at hand.
#if defined(__OPTIMIZE__) && !defined(SKEWEXP_LOW_OPT)
#define SKEWEXP_INLINE inline __attribute__((always_inline))
#define SKEWEXP_FLATTEN __attribute__((flatten, noinline))
#define SKEWEXP_UNROLL _Pragma("GCC unroll 32")
#else
#define SKEWEXP_INLINE inline
#define SKEWEXP_FLATTEN
#define SKEWEXP_UNROLL
#endif
#define SKEWEXP_FUNCTION
#define SKEWEXP_SHARED
#define SKEWEXP_KEEP_LOOP
#endif

#if defined(__SSE2__) && !defined(__CUDACC__)
#include <immintrin.h>
#endif

namespace SKEWEXP_TARGET {

using Index = int64_t;
template <int n> using Fixed = std::integral_constant<int, n>;

template <class V, bool = std::is_arithmetic_v<V>> struct Element {
  using type = V;
};
template <class V> struct Element<V, false> {
  using type = std::remove_reference_t<decltype(V{}[0])>;
};
template <class V> using Scalar = typename Element<V>::type;
template <class V> using Mask = decltype(V{} < V{});
template <class V> constexpr bool single = sizeof(Scalar<V>) == 4;
template <class V> constexpr Scalar<V> epsilon = single<V> ? FLT_EPSILON : DBL_EPSILON;
template <class V> constexpr Scalar<V> smallest = single<V> ? FLT_MIN : DBL_MIN;
template <class V> constexpr Scalar<V> largest = single<V> ? FLT_MAX : DBL_MAX;

template <class V> SKEWEXP_INLINE V constant(double x) { return Scalar<V>(x) - V{}; }
template <class V> SKEWEXP_INLINE V greater(V a, V b) { return a > b ? a : b; }
template <class V> SKEWEXP_INLINE V lesser(V a, V b) { return a < b ? a : b; }

template <class To, class From> SKEWEXP_INLINE To bit_cast(From from) {
  static_assert(sizeof(To) == sizeof(From));
  To to;
  memcpy(&to, &from, sizeof to);
  return to;
}

// x with only those bits that `pattern` has.
template <class V> SKEWEXP_INLINE V keep_bits(V x, uint32_t pattern32, uint64_t pattern64) {
  using Word = std::conditional_t<single<V>, int32_t, int64_t>;
  using Bits = std::conditional_t<std::is_arithmetic_v<V>, Word, Mask<V>>;
  return bit_cast<V>(bit_cast<Bits>(x) & Word(single<V> ? pattern32 : pattern64));
}

template <class V> SKEWEXP_INLINE V magnitude(V x) {
  if constexpr (std::is_arithmetic_v<V>) {
    return V(fabs(x));
  } else {
    return keep_bits(x, 0x7fffffff, 0x7fffffffffffffff);
  }
}

// A power of two near x >= 0 that is normal, and has a normal reciprocal.
template <class V> SKEWEXP_INLINE V power_of_two(V x) {
  const V floor = constant<V>(smallest<V>), ceiling = constant<V>(1 / smallest<V>);
  return lesser(greater(keep_bits(x, 0x7f800000, 0x7ff0000000000000), floor), ceiling);
}

// Brings an overflowed x back to the largest number. A NaN stays.
template <class V> SKEWEXP_INLINE V saturate(V x) {
  const V limit = constant<V>(largest<V>);
  return greater(-limit, lesser(limit, x));
}

template <class M> SKEWEXP_INLINE bool any(M mask) {
  if constexpr (std::is_arithmetic_v<M>) {
    return mask;
  } else {
#if defined(__AVX512F__)
    return _mm512_test_epi32_mask(__m512i(mask), __m512i(mask));
#elif defined(__AVX2__)
    return _mm256_movemask_epi8(__m256i(mask));
#else
    auto all = mask[0];
    for (unsigned lane = 1; lane < sizeof mask / sizeof all; ++lane) all |= mask[lane];
    return all;
#endif
  }
}

template <class V> SKEWEXP_INLINE V root(V x) {
  if constexpr (std::is_arithmetic_v<V>) {
    return V(sqrt(x));
  } else {
    SKEWEXP_UNROLL
    for (unsigned lane = 0; lane < sizeof x / sizeof x[0]; ++lane) x[lane] = root(x[lane]);
    return x;
  }
}

// An estimate of 1 / sqrt(x) for a normal x > 0. The QR sweeps wait for this, and AVX-512 has one
// good to 14 bits that is quicker to refine than a root and a division are to finish.
template <class V> SKEWEXP_INLINE V rough_inverse_root(V x) {
#if defined(__AVX512F__)
  if constexpr (std::is_same_v<V, float>) {
    return _mm_maskz_rsqrt14_ss(1, _mm_set1_ps(x), _mm_set1_ps(x))[0];
  } else if constexpr (std::is_same_v<V, double>) {
    return _mm_maskz_rsqrt14_sd(1, _mm_set1_pd(x), _mm_set1_pd(x))[0];
  } else if constexpr (std::is_same_v<V, long double>) {
    return 1 / root(x);
  } else if constexpr (single<V>) {
    return _mm512_maskz_rsqrt14_ps(0xffff, x);
  } else {
    return _mm512_maskz_rsqrt14_pd(0xff, x);
  }
#else
  return root(x) * (1 / x);  // The root and the division run side by side.
#endif
}

// y / sqrt(1 - r), for an r as small as that estimate leaves.
template <class V> SKEWEXP_INLINE V refine(V y, V r) {
  if constexpr (sizeof(Scalar<V>) > 8) return y;  // A long double has bits to spare.
#if defined(__AVX512F__)
  if constexpr (!single<V>) return y + (y * r) * (0.5 + r * (0.375 + r * 0.3125));
#endif
  return y + (y * Scalar<V>(0.5)) * r;
}

template <class V> SKEWEXP_INLINE V inverse_root(V x) {
  const V y = rough_inverse_root(x);
  return refine(y, 1 - (x * y) * y);
}

}  // namespace SKEWEXP_TARGET
