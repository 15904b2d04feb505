// Complex numbers over any number type. The functions here take real numbers too, so that one
// algorithm serves skew-symmetric and skew-Hermitian matrices. N stands for either kind.
#pragma once

#include "core/number.h"

namespace SKEWEXP_TARGET {

template <class V> struct Complex {
  V re, im;

  SKEWEXP_INLINE Complex operator-() const { return {-re, -im}; }
  template <class B> SKEWEXP_INLINE void operator+=(B b) { *this = *this + b; }
  template <class B> SKEWEXP_INLINE void operator-=(B b) { *this = *this - b; }
  template <class B> SKEWEXP_INLINE void operator*=(B b) { *this = *this * b; }
};

template <class V> struct Element<Complex<V>, false> : Element<V> {};
template <class N> constexpr bool is_complex = false;
template <class V> constexpr bool is_complex<Complex<V>> = true;

template <class V> SKEWEXP_INLINE Complex<V> from_parts(V re, V im) { return {re, im}; }

// One operand may be a scalar and the other a pack.
template <class A, class B> SKEWEXP_INLINE auto operator+(Complex<A> a, Complex<B> b) {
  return from_parts(a.re + b.re, a.im + b.im);
}
template <class A, class B> SKEWEXP_INLINE auto operator-(Complex<A> a, Complex<B> b) {
  return from_parts(a.re - b.re, a.im - b.im);
}
template <class A, class B> SKEWEXP_INLINE auto operator*(Complex<A> a, Complex<B> b) {
  return from_parts(a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re);
}
template <class A, class B> SKEWEXP_INLINE Complex<A> operator+(Complex<A> a, B b) {
  return {a.re + b, a.im};
}
template <class A, class B> SKEWEXP_INLINE Complex<A> operator-(Complex<A> a, B b) {
  return {a.re - b, a.im};
}
template <class A, class B> SKEWEXP_INLINE auto operator*(Complex<A> a, B b) {
  return from_parts(a.re * b, a.im * b);
}
template <class A, class B> SKEWEXP_INLINE auto operator*(A a, Complex<B> b) { return b * a; }

template <class V> SKEWEXP_INLINE V real(V x) { return x; }
template <class V> SKEWEXP_INLINE V real(Complex<V> z) { return z.re; }
template <class V> SKEWEXP_INLINE V imaginary(V) { return V{}; }
template <class V> SKEWEXP_INLINE V imaginary(Complex<V> z) { return z.im; }
template <class V> SKEWEXP_INLINE V conjugate(V x) { return x; }
template <class V> SKEWEXP_INLINE Complex<V> conjugate(Complex<V> z) { return {z.re, -z.im}; }
template <class V> SKEWEXP_INLINE V abs_square(V x) { return x * x; }
template <class V> SKEWEXP_INLINE V abs_square(Complex<V> z) { return z.re * z.re + z.im * z.im; }
template <class V> SKEWEXP_INLINE Complex<V> times_i(Complex<V> z) { return {-z.im, z.re}; }

template <class N> using Real = decltype(real(N{}));

// An array of complex numbers is an array of twice as many real ones.
template <class N> SKEWEXP_INLINE Real<N>* reals(N* z) { return reinterpret_cast<Real<N>*>(z); }
template <class N> SKEWEXP_INLINE const Real<N>* reals(const N* z) {
  return reinterpret_cast<const Real<N>*>(z);
}
template <class N> constexpr Index parts_of = is_complex<N> ? 2 : 1;

// Bounds on |z| that need no square, which could overflow.
template <class V> SKEWEXP_INLINE V abs_below(V x) { return magnitude(x); }
template <class V> SKEWEXP_INLINE V abs_below(Complex<V> z) {
  return greater(magnitude(z.re), magnitude(z.im));
}
template <class V> SKEWEXP_INLINE V abs_above(V x) { return magnitude(x); }
template <class V> SKEWEXP_INLINE V abs_above(Complex<V> z) {
  return magnitude(z.re) + magnitude(z.im);
}

// mask ? a : b, which C++ does not let a struct overload.
template <class M, class V> SKEWEXP_INLINE V pick(M mask, V a, V b) { return mask ? a : b; }
template <class M, class V> SKEWEXP_INLINE Complex<V> pick(M mask, Complex<V> a, Complex<V> b) {
  return {mask ? a.re : b.re, mask ? a.im : b.im};
}

// sum += a b, in fused multiply-adds alone.
template <class V> SKEWEXP_INLINE void add_product(V& sum, V a, V b) { sum += a * b; }
template <class V> SKEWEXP_INLINE void add_product(Complex<V>& sum, Complex<V> a, Complex<V> b) {
  sum = {sum.re + a.re * b.re - a.im * b.im, sum.im + a.re * b.im + a.im * b.re};
}

// In a matrix with entries of about 1, a square below this is as good as zero.
template <class N>
constexpr Scalar<N> vanishing = epsilon<N> * epsilon<N> * epsilon<N> * epsilon<N>;

// z / |z|, and 1 where z vanishes.
template <class V> SKEWEXP_INLINE V phase(V x) { return x < 0 ? constant<V>(-1) : constant<V>(1); }
template <class V> SKEWEXP_INLINE Complex<V> phase(Complex<V> z) {
  const V square = abs_square(z);
  return pick(square < vanishing<V>, Complex<V>{constant<V>(1), V{}}, z * inverse_root(square));
}

}  // namespace SKEWEXP_TARGET
