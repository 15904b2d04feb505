// The logarithm near a given one, for a rotation that does not fix its planes.
//
// This is the method of torch_skewexp/_ops/nearby.py, which explains it, and which the
// differential test compares it with. It takes one matrix at a time.
#pragma once

#include "core/nearby.h"
#include "cpu/blocked_schur.h"

namespace SKEWEXP_TARGET {

template <class T> class Ties {
  using S = Scalar<T>;
  static constexpr int halvings = 8;

 public:
  Ties(Pool pool, Index n_, int sweeps_)
      : team{pool}, n(n_), size{n, n, is_complex<T>}, h(size.planes()), sweeps(sweeps_) {}

  // A = the logarithm near `near`, from the factors of the principal one. On a path it may miss the
  // rotation by `noise`. Returns whether it is within pi of `near`.
  bool run(const T* factors, const T* near, S noise, bool on_path, T* A) {
    factor(near, n, spare);
    S norm = 0;
    for (Index i = 0; i < h; ++i) {
      known[i] = real(spare[size.rows() * n + i]);
      norm = greater(norm, magnitude(known[i]));
    }
    sort_planes(factors, near, angle_rounding(n, norm + S(M_PI)) / S(M_PI));
    const S rounding = angle_rounding(n, norm);
    keeps_turns = false;
    choose(rounding, noise, rounding + 2 * noise, norm, A);
    if (nearby.is_near(A, near)) return true;
    if (!on_path) return false;
    keeps_turns = true;
    const S widened = lesser(S(1), 2 * noise * norm / S(M_PI));
    choose(rounding, noise, rounding + greater(2 * noise, widened), norm, A);
    return nearby.is_near(A, near);
  }

 private:
  const Threaded<T> team;
  const Index n;
  const Size size;
  const Index h, area = size.factor_count();
  const int sweeps;
  const Buffer<T> matrices{10 * area};
  const Buffer<S> numbers{7 * h};
  const Nearby<Threaded<T>, T> nearby{team, size, matrices.data(), matrices.data() + area};
  T *const W = nearby.G + area, *const new_W = W + area, *const guide = new_W + area;
  T *const spare = guide + area, *const small = spare + area, *const rows = small + area;
  T *const trial = rows + area, *const smooth = trial + area;
  S *const angles = numbers.data(), *const known = angles + h, *const common = known + h;
  S *const rest = common + h, *const along = rest + h, *const ranked = along + h;
  S* const unsorted = ranked + h;
  bool keeps_turns = false;

  void factor(const T* M, Index count, T* factors) const {
    const LargeWork<T> work(count, 3);
    const auto survey = team.skew_part(M, count, count, work.matrix(0), work.size.ld);
    factor_large(team, work, survey, sweeps, factors, count, factors + work.size.rows() * count);
  }

  void copy(const T* from, Index count, T* to) const { memcpy(to, from, count * sizeof(T)); }

  // The place of values[i] in descending order. Equal values keep their order.
  Index rank(const S* values, Index i, bool by_magnitude) const {
    const auto key = [&](Index k) { return by_magnitude ? magnitude(values[k]) : values[k]; };
    Index place = 0;
    for (Index j = 0; j < h; ++j) place += key(j) > key(i) || (key(j) == key(i) && j < i);
    return place;
  }

  // Complex angles lie on a circle. This cuts it at the widest gap, where no cluster is split.
  void cut_circle() const {
    for (Index i = 0; i < h; ++i) ranked[rank(unsorted, i, false)] = unsorted[i];
    S widest = ranked[h - 1] + full_turn<S> - ranked[0], cut = ranked[0];
    for (Index i = 1; i < h; ++i) {
      if (ranked[i - 1] - ranked[i] > widest) widest = ranked[i - 1] - ranked[i], cut = ranked[i];
    }
    for (Index i = 0; i < h; ++i) unsorted[i] -= unsorted[i] > cut ? full_turn<S> : 0;
  }

  // Fills W and `angles` in descending order, and `guide`, which leans to the principal logarithm.
  void sort_planes(const T* factors, const T* near, S lean) const {
    for (Index i = 0; i < h; ++i) unsorted[i] = real(factors[size.rows() * n + i]);
    nearby.generator(factors, unsorted, guide);
    for (Index e = 0; e < n * n; ++e) guide[e] = near[e] + lean * guide[e];
    if constexpr (is_complex<T>) cut_circle();
    for (Index i = 0; i < h; ++i) {
      const Index place = rank(unsorted, i, !is_complex<T>);
      const S sign = is_complex<T> ? 1 : phase(unsorted[i]);
      angles[place] = sign * unsorted[i];
      copy(factors + i * n, n, W + place * n);
      for (Index j = 0; j < n && !is_complex<T>; ++j)
        W[(h + place) * n + j] = sign * factors[(h + i) * n + j];
    }
  }

  // Whether the gap above plane i, of those from pi down to 0, is within the tolerance.
  bool is_joined(Index i, S tolerance) const {
    if (is_complex<T> && (i == 0 || i == h)) return false;
    return (i == 0 ? S(M_PI) : angles[i - 1]) - (i == h ? 0 : angles[i]) <= tolerance;
  }

  // Puts into new_W the planes of the guide, among all that the rotation allows in a cluster.
  void take_planes(Index first, Index last, bool is_real, S norm) const {
    const Index planes = last - first;
    const Index count = is_complex<T> ? planes : 2 * planes - (last == h ? n % 2 : 0);
    copy(W + first * n, planes * n, rows);
    copy(W + (size.rows() - h + first) * n, (count - planes) * n, rows + planes * n);
    team.product(spare, n, plain<T>(rows, n), plain<T>(guide, n), {count, n, n}, Part::all);
    team.product(small, count, plain<T>(spare, n), transposed<T>(rows, n), {count, count, n},
                 Part::all);
    const bool keeps_sense = !is_complex<T> && !is_real;
    if (keeps_sense) keep_complex_part(planes, 2 * norm + 1);
    factor(small, count, spare);
    team.product(new_W + first * n, n, plain<T>(spare, count), plain<T>(rows, n),
                 {planes, n, count}, Part::all);
    if constexpr (!is_complex<T>) {
      T *const y = spare + planes * count, *const found = y + planes * count;
      for (Index e = 0; keeps_sense && e < planes * count; ++e) y[e] *= phase(found[e / count]);
      team.product(new_W + (h + first) * n, n, plain<T>(y, count), plain<T>(rows, n),
                   {planes, n, count}, Part::all);
    }
  }

  // Keeps the part of `small` that commutes with a quarter turn of all its planes. The shift makes
  // all its angles positive in that sense, so that a real factorization cannot confuse two of them.
  void keep_complex_part(Index planes, S shift) const {
    const Index count = 2 * planes;
    for (Index i = 0; i < planes; ++i) {
      for (Index j = 0; j < planes; ++j) {
        T *const x = small + i * count + j, *const y = x + planes * count;
        x[0] = y[planes] = S(0.5) * (x[0] + y[planes]);
        y[0] = S(0.5) * (y[0] - x[planes]) + (i == j ? shift : 0);
        x[planes] = -y[0];
      }
    }
  }

  // A = the logarithm in which each cluster takes its planes from the guide.
  void with_ties(S tolerance, S norm, T* A) const {
    copy(W, size.area(), new_W);
    for (Index first = 0, last = 1; first < h; first = last++) {
      while (last < h && is_joined(last, tolerance)) ++last;
      S mean = 0;
      for (Index i = first; i < last; ++i) mean += angles[i] / S(last - first);
      if (last - first > 1) {
        const bool is_real = is_joined(first, tolerance) || is_joined(last, tolerance);
        if (is_real) mean = S(M_PI) * S(rint(mean / S(M_PI)));
        take_planes(first, last, is_real, norm);
      }
      for (Index i = first; i < last; ++i) common[i] = mean, rest[i] = angles[i] - mean;
    }
    nearby.project(new_W, guide, along);
    for (Index i = 0; i < h; ++i) ranked[rank(known, i, !is_complex<T>)] = known[i];
    for (Index i = 0; i < h; ++i) {
      S target = keeps_turns ? ranked[rank(along, i, !is_complex<T>)] : along[i];
      if constexpr (!is_complex<T>) target = phase(along[i]) * magnitude(target);
      common[i] += whole_turns(target - common[i]);
    }
    nearby.generator(new_W, common, A);
    nearby.generator(W, rest, spare);
    for (Index e = 0; e < n * n; ++e) A[e] += spare[e];
  }

  // Whether the exponential of A is within `miss` of the rotation.
  bool is_logarithm(const T* A, S miss) const {
    const auto rotation = [&](const T* planes, auto angle, T* Q) {
      const auto value = [&](Index i) {
        const Turn<S> turn = turn_by(angle(i));
        return Complex<S>{turn.c, turn.s};
      };
      synthesize(team, size, plain(planes, n), value, nearby.F, Q, n, Part::all);
    };
    factor(A, n, spare);
    rotation(spare, [&](Index i) { return real(spare[size.rows() * n + i]); }, small);
    rotation(W, [&](Index i) { return angles[i]; }, rows);
    nearby.subtract(small, rows);
    return norm_is_below(team, size, nearby.F, miss, nearby.G);
  }

  // Replaces A by the logarithm in which angles within the tolerance count as equal, if that misses
  // the rotation by little enough. Otherwise it tries again with half the tolerance.
  void try_ties(S tolerance, S miss, S norm, T* A) const {
    Index tried = 0;
    for (int attempt = 0; attempt < halvings; ++attempt, tolerance /= 2) {
      Index inner = 0;
      for (Index i = 1; i < h; ++i) inner += is_joined(i, tolerance);
      const Index joined = inner + is_joined(0, tolerance) + is_joined(h, tolerance);
      if (inner == 0) return;
      if (joined == tried) continue;
      tried = joined;
      with_ties(tolerance, norm, trial);
      if (is_logarithm(trial, miss)) return copy(trial, n * n, A);
    }
  }

  S distance_to_guide(const T* A) const {
    nearby.subtract(A, guide);
    return root(square_norm(team, nearby.F, n, n));
  }

  // Ties within rounding always count. Those within `blur` count only where that avoids a jump.
  void choose(S rounding, S noise, S blur, S norm, T* A) const {
    with_ties(-1, norm, A);
    try_ties(rounding, 2 * rounding, norm, A);
    if (noise == 0) return;
    copy(A, n * n, smooth);
    try_ties(blur, 2 * rounding + noise, norm, smooth);
    if (distance_to_guide(A) > S(1.1) * distance_to_guide(smooth) + rounding)
      copy(smooth, n * n, A);
  }
};

}  // namespace SKEWEXP_TARGET
