// A rectangular layer's weight and its gradient, each in one call.
//
// The weight is (I - Y T Y') diag(signs, I) [I + E; B F]. Y holds the reflectors of the base point,
// and the inverse of T is the upper triangle of Y'Y with half its diagonal. For E and F, see
// Note [The Gram form as a series].
#pragma once

#include "cpu/target.h"
#include "cpu/thin.h"

namespace SKEWEXP_TARGET {

template <class T> class ThinWeight {
  const Threaded<T> team;
  const Columns<T> X, Y;
  const T* const signs;
  const Index n = X.rows, k = X.k, area = k * k;
  T *const BB, *const YY;  // These hold B'B and Y'Y, which the backward pass needs again.
  GramSeries<T> series{team, n, k};

 public:
  ThinWeight(Pool pool, Columns<T> X_, Columns<T> Y_, const T* signs_, T* grams)
      : team{pool}, X(X_), Y(Y_), signs(signs_), BB(grams), YY(grams + area) {}

  // Returns false if the generator is out of the series' reach.
  bool forward(Columns<T> W) {
    inner_products(team, BB, k, X.below(), X.below(), Part::upper);
    team.mirror(BB, k, k, 1);
    if (!sum_series()) return false;
    for (Index i = 0; i < k; ++i) {
      for (Index j = 0; j < k; ++j) W(i, j) = phase(signs[i]) * (series.E[i * k + j] + T(i == j));
    }
    combine(team, W.below(), X.below(), plain<T>(series.F, k), Update::assign);
    inner_products(team, YY, k, Y, Y, Part::upper);
    team.mirror(YY, k, k, 1);
    reflect(W, false);
    return true;
  }

  void backward(Columns<T> G, Columns<T> dX) {
    sum_series();
    const Buffer<T> memory(n * k + 2 * area);
    T *const dE = memory.data(), *const dF = dE + area;
    const Columns<T> H = G.like(dF + area);
    copy_numbers(team.pool, G.data, n * k, H.data);
    reflect(H, true);
    for (Index i = 0; i < k; ++i) {
      for (Index j = 0; j < k; ++j) dE[i * k + j] = phase(signs[i]) * H(i, j);
    }
    inner_products(team, dF, k, X.below(), H.below());
    series.adjoint(dE, dF);
    T *const dO = dE, *const dS = dF;
    for (Index i = 0; i < k; ++i) {
      for (Index j = 0; j <= i; ++j) {
        dX(j, i) = 0;
        if (j < i) dX(i, j) = dO[i * k + j] - dO[j * k + i];
        dS[j * k + i] = dS[i * k + j] += dS[j * k + i];
      }
    }
    combine(team, dX.below(), H.below(), transposed<T>(series.F, k), Update::assign);
    combine(team, dX.below(), X.below(), plain<T>(dS, k), Update::add);
  }

 private:
  bool sum_series() {
    for (Index i = 0; i < k; ++i) {
      memcpy(series.S + i * series.ld, BB + i * k, size_t(k) * sizeof(T));
      for (Index j = 0; j <= i; ++j) {
        const T entry = j < i ? X(i, j) : X(i, i) - X(i, i);
        series.O[j * series.ld + i] = -entry;
        series.O[i * series.ld + j] = entry;
      }
    }
    return series.sum();
  }

  // Z = (I - Y T Y') Z, or the same with T'.
  void reflect(Columns<T> Z, bool adjoint) const {
    const Buffer<T> weights(area);
    T* const C = weights.data();
    inner_products(team, C, k, Y, Z);
    // This solves a block of rows at a time, so that a product does most of the work.
    constexpr Index block = 24;
    for (Index done = 0; done < k; done += block) {
      const Index count = lesser(block, k - done), first = adjoint ? done : k - done - count;
      const Index known = adjoint ? 0 : k - done;
      if (done > 0) {
        team.product(C + first * k, k, plain<T>(YY + first * k + known, k),
                     plain<T>(C + known * k, k), {count, k, done}, Part::all, Update::subtract);
      }
      for (Index r = 0; r < count; ++r) {
        const Index i = adjoint ? first + r : first + count - 1 - r, from = adjoint ? first : i + 1;
        each_pack<T>(0, k, [&](Index j, auto span) {
          Pack<T> rest = span.load(C + i * k + j);
          for (Index e = from; e < from + r; ++e) rest -= YY[i * k + e] * span.load(C + e * k + j);
          span.store(C + i * k + j, rest * (2 / YY[i * k + i]));
        });
      }
    }
    combine(team, Z, Y, plain<T>(C, k), Update::subtract);
  }
};

// call.A is X, call.factors is the memo, and call.X is the cotangent.
template <class T> void run_thin_weight(const Call<T>& call, const Request::Thin& given) {
  const Index n = given.rows, k = call.plan.n, size = n * k, batch = call.plan.batch;
  const bool backward = call.step.is_map(), has_memo = call.step.has_factor_buffer();
  const Buffer<T> spare(has_memo ? 0 : batch * 2 * k * k);
  const T* inputs[] = {call.A, static_cast<const T*>(given.reflectors),
                       static_cast<const T*>(given.signs)};
  T* next = has_memo ? call.factors : spare.data();
  for (int part = 0; has_memo && part < 3; ++part) {
    const Index count = batch * (part < 2 ? size : k);
    if (!backward) copy_numbers(call.pool, inputs[part], count, next);
    inputs[part] = next;
    next += count;
  }
  call.pool.each_item(batch, size * (k + 16) / 2, [&](Pool members, Index item) {
    const auto X = Columns<T>::dense(inputs[0] + item * size, n, k, given.by_columns);
    const auto Y = Columns<T>::dense(inputs[1] + item * size, n, k, false);
    ThinWeight<T> weight(members, X, Y, inputs[2] + item * k, next + item * 2 * k * k);
    const Columns<T> result = X.like(call.Y + item * size);
    if (backward) weight.backward(X.like(call.X + item * size), result);
    else call.alarm.raise_if(!weight.forward(result));
  });
}

}  // namespace SKEWEXP_TARGET
