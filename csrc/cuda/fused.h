// The kernels of skewexp_fused: an exponential or a derivative in one launch.
#pragma once

#include "core/closed_complex.h"
#include "core/layout.h"
#include "cuda/polynomial.h"
#include "cuda/tiles.h"

namespace SKEWEXP_TARGET {

template <class N> struct FusedCall : skewexp_fused_call {
  Index batch;
  int n;
  Index first = 0;  // This launch starts at this item of the batch.

  SKEWEXP_INLINE const N* item(const void* items, Index index, Index count) const {
    return static_cast<const N*>(items) + index * count;
  }
  SKEWEXP_INLINE N* item(void* items, Index index, Index count) const {
    return static_cast<N*>(items) + index * count;
  }

  // Zero, or NaN to add to the result. With `reports`, this thread raises the alarm.
  SKEWEXP_INLINE Real<N> poison(const Survey<Real<N>>& survey, bool reports) const {
    Alarm{check == SKEWEXP_CHECK_SETS_FLAG && reports, flag}.raise_if(survey.is_suspect());
    const bool refused = check == SKEWEXP_CHECK_GIVES_NAN && survey.is_refused(n);
    return refused ? Real<N>(NAN) : survey.poison;
  }
};

// One thread a matrix, in registers. Shared memory lets neighbouring threads move neighbouring
// numbers, and its odd stride spreads the matrices over the banks.
template <int n, class N> struct ClosedKernel {
  static constexpr int threads = 128, items = threads, area = n * n, stride = area | 1;
  static constexpr int shared_bytes = threads * stride * sizeof(N);
  FusedCall<N> in;

  template <class Thread> SKEWEXP_INLINE void operator()(const Thread& thread, void* shared) const {
    N *const memory = static_cast<N*>(shared), *const own = memory + thread.rank() * stride;
    const Index first = in.first + Index(thread.block()) * threads;
    const int count = int(lesser<Index>(threads, in.batch - first)) * area;
    const auto each_number = [&](auto f) {
      thread.sync();
      SKEWEXP_UNROLL
      for (int k = 0; k < area; ++k) {
        const int e = k * threads + thread.rank();
        f(e, memory[e / area * stride + e % area]);
      }
      thread.sync();
    };
    const auto fetch = [&](const void* from) {
      each_number([&](int e, N& slot) { slot = e < count ? in.item(from, first, area)[e] : N{}; });
    };
    fetch(in.stored);
    const ClosedForm<n, N> form(own);
    const Real<N> poison = in.poison(form.survey, true);
    N Y[area];
    if (in.derivative) {
      fetch(in.X);
      form.map(in.adjoint, own, Y);
    } else {
      form.exp(Y);
    }
    SKEWEXP_UNROLL
    for (int e = 0; e < area; ++e) own[e] = Y[e] + poison;
    each_number([&](int e, N& slot) {
      if (e < count) in.item(in.Y, first, area)[e] = slot;
    });
  }
};

// One block a matrix, by the polynomial. A block does not loop over several, since the compiler
// would keep all their addresses in registers, and so lower the occupancy.
template <int side, class N, bool derivative> struct PolynomialKernel : SharedLayout<N, side> {
  using T = Real<N>;
  using Layout = LayoutOf<int>;  // A GPU needs several instructions for each one on 64 bits.
  static constexpr int items = 1;
  FusedCall<N> in;

  template <class Thread> SKEWEXP_INLINE void operator()(const Thread& thread, void* shared) const {
    const Tiles<N, side, Thread> tiles(thread, in.n, shared);
    run(tiles, in.first + thread.block(), thread.rank() == 0);
  }

  template <class Team> SKEWEXP_INLINE void run(const Team& tiles, Index index, bool leads) const {
    using Tile = typename Team::Tile;
    const int n = in.n;
    const Layout dense{SKEWEXP_FULL, n};
    const auto fetch = [&](const void* items, Layout layout) {
      const N* const from = in.item(items, index, layout.count());
      if (layout.kind == SKEWEXP_FULL)
        return tiles.fetch([&](int i, int j) { return from[i * n + j]; });
      tiles.fetch([&](int i, int j) {
        const int place = place_of(layout, i, j);
        return place < 0 ? N{} : T(layout.multiple()) * from[place];
      });
    };
    const auto read = [&](const void* items) {
      fetch(items, dense);
      return tiles.map([&](int i, int j) { return tiles(i, j); });
    };
    const auto skew_part = [&](int i, int j) { return Survey<T>{}.meet(tiles(i, j), tiles(j, i)); };
    const auto write = [&](N* to, auto entry) {
      tiles.each_entry([&](int i, int j) { to[i * n + j] = entry(i, j); });
    };

    typename Polynomial<N, Team, derivative>::Jet A{};
    if constexpr (derivative) {
      A.slope = read(in.X);
      if (!in.adjoint) A.slope = tiles.map(skew_part);
      if (in.has_base) {
        const Tile G = A.slope, base = read(in.base);
        A.slope = {};
        tiles.template add_product_to<true>(A.slope, base, G);
      }
    }
    fetch(in.stored, {in.layout, n});
    Survey<T> survey;
    A.value = tiles.map([&](int i, int j) { return survey.meet(tiles(i, j), tiles(j, i)); });
    if (!derivative && in.has_memo) write(in.item(in.memo, index, n * n), skew_part);
    survey = tiles.reduce(survey, [](Survey<T>& all, const Survey<T>& other) { all.merge(other); });
    // The adjoint of Dexp(A) is Dexp(-A).
    const T poison = in.poison(survey, leads), sign = in.adjoint ? -1 : 1;
    A.value =
        tiles.map([&](int, int, N entry) { return poison == 0 ? sign * entry : N{}; }, A.value);
    const auto E =
        Polynomial<N, Team, derivative>{tiles}.exp_less_one(A, poison == 0 ? survey.size : 0);

    if (derivative) {
      tiles.share(E.slope);
    } else if (in.has_base) {
      const Tile base = read(in.base);
      if (in.has_memo) write(in.item(in.memo, in.batch + index, n * n), tiles);
      Tile weight = base;
      tiles.add_product_to(weight, base, E.value);
      tiles.share(weight);
    } else {
      tiles.share(tiles.map([](int i, int j, N entry) { return entry + T(i == j); }, E.value));
    }
    const Layout out{in.gradient_layout, n};
    N* const Y = in.item(in.Y, index, out.count());
    tiles.each_entry([&](int i, int j) {
      const int place = place_of(out, i, j);
      const N entry = derivative && in.adjoint ? T(out.multiple()) * skew_part(i, j) : tiles(i, j);
      if (place >= 0) Y[place] = entry + poison;
      else if (!out.packed()) Y[i * n + j] = N{};
    });
  }

  // Where a layout keeps entry (i, j), or -1.
  static SKEWEXP_INLINE int place_of(Layout layout, int i, int j) {
    const int column = j - layout.first_column(i);
    const bool kept = column >= 0 && column < layout.length(i, is_complex<N>);
    return kept ? layout.start(i) + column : -1;
  }
};

}  // namespace SKEWEXP_TARGET
