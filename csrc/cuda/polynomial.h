// The exponential of one matrix and its derivative, by Taylor's series with scaling and squaring.
//
// Horner's rule runs in B = A A. It takes a few more products than the best scheme, but keeps so
// few matrices alive that they all stay in registers.
#pragma once

#include "core/number.h"

namespace SKEWEXP_TARGET {

// With `derivative`, every matrix carries its slope in one direction along.
template <class N, class Tiles, bool derivative> class Polynomial {
  using T = Real<N>;
  using Tile = typename Tiles::Tile;

 public:
  struct Jet {
    Tile value, slope;
  };
  const Tiles& tiles;

  // exp(A) - I. No entry of A is much larger than `size`, which is finite.
  SKEWEXP_INLINE Jet exp_less_one(Jet A, T size) const {
    int squarings = 0;
    T shrink = 1;
    // The entries are brought below 2 first, so that B cannot overflow.
    for (; size * shrink >= 2; shrink /= 2) ++squarings;
    A.value = scaled(A.value, shrink);
    Jet B = product(A, A);
    shrink = 1;
    for (T fourth = fourth_power_of_norm(B.value); fourth > 1; fourth /= 16)
      shrink /= 2, ++squarings;
    // Slopes are halved at each squaring instead, or at a huge norm they would underflow here.
    A.value = scaled(A.value, shrink);
    B = {scaled(B.value, shrink * shrink), scaled(B.slope, shrink)};

    Jet E = series(A, B);
    const bool repaired = squarings > 2;
    SKEWEXP_KEEP_LOOP
    for (int left = squarings - 1; left >= 0; --left) {
      const Jet square = product(E, E);
      E = {add(square.value, 2, E.value), add(E.slope, T(0.5), square.slope)};
      if (repaired && left % 6 == 0 && (left > 0 || !derivative)) restore_orthogonality(E.value);
    }
    return E;
  }

 private:
  // At a norm of 1, the derivative of the series of degree 2 steps + 1 is right to rounding.
  static constexpr int steps = single<N> ? 5 : 9;

  SKEWEXP_INLINE Tile scaled(const Tile& M, T factor) const {
    return tiles.map([&](int, int, N entry) { return factor * entry; }, M);
  }

  SKEWEXP_INLINE Tile add(const Tile& M, T factor, const Tile& other) const {
    return tiles.map([&](int, int, N a, N b) { return a + factor * b; }, M, other);
  }

  SKEWEXP_INLINE Jet product(const Jet& L, const Jet& R) const {
    Jet sum{};
    if constexpr (derivative) {
      tiles.add_product_to(sum.slope, L.value, R.slope);
      tiles.add_product_to(sum.slope, L.slope, R.value);
    }
    tiles.add_product_to(sum.value, L.value, R.value);
    return sum;
  }

  // An upper bound, from the Frobenius norm of B. Each angle of a real matrix counts twice in that.
  SKEWEXP_INLINE T fourth_power_of_norm(const Tile& B) const {
    T sum = 0;
    tiles.map([&](int, int, N entry) { return sum += abs_square(entry), entry; }, B);
    return tiles.reduce(sum, [](T& total, T other) { total += other; }) *
           (is_complex<N> ? 1 : T(0.5));
  }

  // A + B/2 (I + A/3 + B/12 (I + A/5 + ...))
  SKEWEXP_INLINE Jet series(const Jet& A, const Jet& B) const {
    Jet P{};
    SKEWEXP_KEEP_LOOP
    for (int k = steps; k >= 0; --k) {
      if (k < steps) P = product(B, P);
      const T on_A = 1 / T(2 * k + 1), on_P = on_A / T(2 * k + 2), one = k > 0;
      P = {add(scaled(P.value, on_P), on_A, A.value), add(scaled(P.slope, on_P), on_A, A.slope)};
      P.value =
          tiles.map([&](int i, int j, N entry) { return entry + (i == j ? one : 0); }, P.value);
    }
    return P;
  }

  // Each squaring doubles the loss of orthogonality. This is Newton and Schulz's step on I + E.
  SKEWEXP_INLINE void restore_orthogonality(Tile& E) const {
    tiles.share(E);
    Tile defect =
        tiles.map([&](int i, int j, N entry) { return entry + conjugate(tiles(j, i)); }, E);
    tiles.template add_product_to<true>(defect, E, E);
    Tile change = defect;
    tiles.add_product_to(change, E, defect);
    E = add(E, T(-0.5), change);
  }
};

}  // namespace SKEWEXP_TARGET
