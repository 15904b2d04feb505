// SIMD packs of this build's instruction set, and moving them to and from memory.
#pragma once

#include <utility>

#include "core/complex.h"

namespace SKEWEXP_TARGET {

#if defined(__AVX512F__)
constexpr int pack_bytes = 64, pack_registers = 32;
#elif defined(__AVX2__)
constexpr int pack_bytes = 32, pack_registers = 16;
#elif defined(__aarch64__)
constexpr int pack_bytes = 16, pack_registers = 32;
#else
constexpr int pack_bytes = 16, pack_registers = 16;
#endif

template <class T> struct PackOf {
  typedef T type __attribute__((vector_size(pack_bytes)));
  typedef T unaligned __attribute__((vector_size(pack_bytes), aligned(sizeof(T))));
};
template <class T> struct PackOf<Complex<T>> {
  using type = Complex<typename PackOf<T>::type>;
};
template <class T> using Pack = typename PackOf<T>::type;
template <class T> constexpr Index lanes = pack_bytes / sizeof(Scalar<T>);

constexpr Index divide_up(Index count, Index unit) { return (count + unit - 1) / unit; }
constexpr Index round_up(Index count, Index unit) { return divide_up(count, unit) * unit; }

template <class T> SKEWEXP_INLINE Pack<T> load(const T* from) {
  return *reinterpret_cast<const typename PackOf<T>::unaligned*>(from);
}
template <class T> SKEWEXP_INLINE void store(T* to, Pack<T> pack) {
  *reinterpret_cast<typename PackOf<T>::unaligned*>(to) = pack;
}

// 0, 1, 2, ...
template <class T> SKEWEXP_INLINE Pack<T> lane_numbers() {
  static constexpr T numbers[16] = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
  return load(numbers);
}

// The first `count` lanes, for 0 <= count <= lanes. The others read as zero and touch no memory.
// Sanitizers do not see into masked moves, so they get the loop.
#if defined(__AVX512F__) && !defined(__SANITIZE_ADDRESS__)
SKEWEXP_INLINE Pack<float> load(const float* from, Index count) {
  return _mm512_maskz_loadu_ps(__mmask16((1u << count) - 1), from);
}
SKEWEXP_INLINE Pack<double> load(const double* from, Index count) {
  return _mm512_maskz_loadu_pd(__mmask8((1u << count) - 1), from);
}
SKEWEXP_INLINE void store(float* to, Pack<float> pack, Index count) {
  _mm512_mask_storeu_ps(to, __mmask16((1u << count) - 1), pack);
}
SKEWEXP_INLINE void store(double* to, Pack<double> pack, Index count) {
  _mm512_mask_storeu_pd(to, __mmask8((1u << count) - 1), pack);
}
#elif defined(__AVX2__) && !defined(__SANITIZE_ADDRESS__)
SKEWEXP_INLINE Pack<float> load(const float* from, Index count) {
  return _mm256_maskload_ps(from, __m256i(lane_numbers<float>() < float(count)));
}
SKEWEXP_INLINE Pack<double> load(const double* from, Index count) {
  return _mm256_maskload_pd(from, __m256i(lane_numbers<double>() < double(count)));
}
SKEWEXP_INLINE void store(float* to, Pack<float> pack, Index count) {
  _mm256_maskstore_ps(to, __m256i(lane_numbers<float>() < float(count)), pack);
}
SKEWEXP_INLINE void store(double* to, Pack<double> pack, Index count) {
  _mm256_maskstore_pd(to, __m256i(lane_numbers<double>() < double(count)), pack);
}
#else
template <class T> SKEWEXP_INLINE Pack<T> load(const T* from, Index count) {
  Pack<T> pack{};
  for (Index lane = 0; lane < lanes<T>; ++lane) pack[lane] = lane < count ? from[lane] : 0;
  return pack;
}
template <class T> SKEWEXP_INLINE void store(T* to, Pack<T> pack, Index count) {
  for (Index lane = 0; lane < lanes<T>; ++lane) {
    if (lane < count) to[lane] = pack[lane];
  }
}
#endif

// Lane l of the result is lane Order::of(l) of a and b, laid end to end.
template <class Order, class V, int... lane>
SKEWEXP_INLINE V shuffle(V a, V b, std::integer_sequence<int, lane...>) {
#ifdef __clang__
  return __builtin_shufflevector(a, b, Order::of(lane, sizeof...(lane))...);
#else
  return __builtin_shuffle(a, b, Mask<V>{Order::of(lane, sizeof...(lane))...});
#endif
}
template <class Order, class V> SKEWEXP_INLINE V shuffle(V a, V b) {
  return shuffle<Order>(a, b, std::make_integer_sequence<int, int(lanes<V>)>{});
}

template <int odd> struct Unzip {
  static constexpr int of(int lane, int) { return 2 * lane + odd; }
};
template <int upper> struct Zip {
  static constexpr int of(int lane, int count) {
    return lane % 2 * count + (lane + upper * count) / 2;
  }
};

// Memory holds complex numbers in pairs, and a pack holds their two parts apart.
template <class V> SKEWEXP_INLINE Complex<V> unzip(V low, V high) {
  return {shuffle<Unzip<0>>(low, high), shuffle<Unzip<1>>(low, high)};
}
template <class T> SKEWEXP_INLINE Pack<Complex<T>> load(const Complex<T>* from) {
  return unzip(load(reals(from)), load(reals(from) + lanes<T>));
}
template <class T> SKEWEXP_INLINE void store(Complex<T>* to, Pack<Complex<T>> z) {
  store(reals(to), shuffle<Zip<0>>(z.re, z.im));
  store(reals(to) + lanes<T>, shuffle<Zip<1>>(z.re, z.im));
}
template <class T> SKEWEXP_INLINE Pack<Complex<T>> load(const Complex<T>* from, Index count) {
  const Index low = lesser(2 * count, lanes<T>);
  return unzip(load(reals(from), low), load(reals(from) + low, 2 * count - low));
}
template <class T> SKEWEXP_INLINE void store(Complex<T>* to, Pack<Complex<T>> z, Index count) {
  const Index low = lesser(2 * count, lanes<T>);
  store(reals(to), shuffle<Zip<0>>(z.re, z.im), low);
  store(reals(to) + low, shuffle<Zip<1>>(z.re, z.im), 2 * count - low);
}

// Runs of columns, for a team's `along`.
struct FullPack {
  template <class T> SKEWEXP_INLINE Pack<T> load(const T* from) const {
    return SKEWEXP_TARGET::load(from);
  }
  template <class T> SKEWEXP_INLINE void store(T* to, Pack<T> pack) const {
    SKEWEXP_TARGET::store(to, pack);
  }
};
struct PartPack {
  Index count;
  template <class T> SKEWEXP_INLINE Pack<T> load(const T* from) const {
    return SKEWEXP_TARGET::load(from, count);
  }
  template <class T> SKEWEXP_INLINE void store(T* to, Pack<T> pack) const {
    SKEWEXP_TARGET::store(to, pack, count);
  }
};

// f(j, span) for the runs that cover begin <= j < end.
template <class T, class F> SKEWEXP_INLINE void each_pack(Index begin, Index end, F f) {
  Index j = begin;
  for (; j + lanes<T> <= end; j += lanes<T>) f(j, FullPack{});
  if (j < end) f(j, PartPack{end - j});
}

// Of each 2 step lanes, takes the lower or upper `step` from a and then the same from b.
template <int step, bool upper> struct Interleave {
  static constexpr int of(int lane, int count) {
    return (lane & step ? count + lane - step : lane) + (upper ? step : 0);
  }
};
template <int step, bool upper, class V> SKEWEXP_INLINE V interleave(V a, V b) {
  if constexpr (is_complex<V>) {
    return {interleave<step, upper>(a.re, b.re), interleave<step, upper>(a.im, b.im)};
  } else {
    return shuffle<Interleave<step, upper>>(a, b);
  }
}

template <class V, int step = int(lanes<V>) / 2> SKEWEXP_INLINE auto total(V pack) {
  if constexpr (is_complex<V>) return from_parts(total(pack.re), total(pack.im));
  else if constexpr (step == 0) return Scalar<V>(pack[0]);
  else return total<V, step / 2>(pack + interleave<step, true>(pack, pack));
}

// Lane l of the result is the total of packs[l % count]. The packs are overwritten.
template <int count, class V, int step = 1> SKEWEXP_INLINE V totals(V* packs) {
  if constexpr (step == lanes<V>) {
    return packs[0];
  } else {
    SKEWEXP_UNROLL
    for (int i = 0; i < (count + 1) / 2; ++i) {
      const V a = packs[2 * i], b = packs[count > 1 ? 2 * i + 1 : 0];
      packs[i] = interleave<step, false>(a, b) + interleave<step, true>(a, b);
    }
    return totals<(count + 1) / 2, V, 2 * step>(packs);
  }
}

// A square of numbers in registers.
template <class T> struct Tile {
  Pack<T> row[lanes<T>];

  SKEWEXP_INLINE void read(const T* from, Index ld, Index rows, Index columns) {
    if (rows == lanes<T> && columns == lanes<T>) {
      SKEWEXP_UNROLL
      for (Index i = 0; i < lanes<T>; ++i) row[i] = load(from + i * ld);
    } else {
      SKEWEXP_UNROLL
      for (Index i = 0; i < lanes<T>; ++i) {
        row[i] = i < rows ? load(from + i * ld, columns) : Pack<T>{};
      }
    }
  }

  SKEWEXP_INLINE void write(T* to, Index ld, Index rows, Index columns) const {
    if (rows == lanes<T> && columns == lanes<T>) {
      SKEWEXP_UNROLL
      for (Index i = 0; i < lanes<T>; ++i) store(to + i * ld, row[i]);
    } else {
      SKEWEXP_UNROLL
      for (Index i = 0; i < lanes<T>; ++i) {
        if (i < rows) store(to + i * ld, row[i], columns);
      }
    }
  }

  template <int step = int(lanes<T>) / 2> SKEWEXP_INLINE void transpose() {
    SKEWEXP_UNROLL
    for (Index i = 0; i < lanes<T>; ++i) {
      if (i & step) continue;
      const Pack<T> a = row[i], b = row[i + step];
      row[i] = interleave<step, false>(a, b);
      row[i + step] = interleave<step, true>(a, b);
    }
    if constexpr (step > 1) transpose<step / 2>();
  }
};

// to = from', for `from` of the given size.
template <class T>
void transpose(const T* from, Index ld_from, Index rows, Index columns, T* to, Index ld_to) {
  for (Index i = 0; i < rows; i += lanes<T>) {
    for (Index j = 0; j < columns; j += lanes<T>) {
      const Index height = lesser(lanes<T>, rows - i), width = lesser(lanes<T>, columns - j);
      for (Index r = i + height; r < lesser(rows, i + 2 * height); ++r) {
        __builtin_prefetch(from + r * ld_from + j);
      }
      Tile<T> tile;
      tile.read(from + i * ld_from + j, ld_from, height, width);
      tile.transpose();
      tile.write(to + j * ld_to + i, ld_to, width, height);
    }
  }
}

}  // namespace SKEWEXP_TARGET
