// Vectors of Real for the instruction set being compiled. Everything in the variant headers has
// internal linkage and calls no standard template, so no wide code leaks into another variant.
#pragma once

#include <cstdint>
#include <type_traits>
#include <utility>

#if defined(__SSE2__)
#pragma GCC diagnostic push
#if !defined(__clang__)
// GCC 12 warns about the undefined vectors in its own header.
#pragma GCC diagnostic ignored "-Wuninitialized"
#pragma GCC diagnostic ignored "-Wmaybe-uninitialized"
#endif
#include <immintrin.h>
#pragma GCC diagnostic pop
#endif

#include "job.h"

#define ADMIX_INLINE inline __attribute__((always_inline))
#define ADMIX_NOINLINE __attribute__((noinline))
#if defined(__clang__)
#define ADMIX_UNROLL _Pragma("unroll")
#else
#define ADMIX_UNROLL _Pragma("GCC unroll 64")
#endif
#define ADMIX_UNROLL_BY_4 _Pragma("GCC unroll 4")
// A loop that is unrolled completely, so that arrays indexed by it live in registers.
#define ADMIX_EACH(i, count) \
  ADMIX_UNROLL               \
  for (int i = 0; i < (count); ++i)

namespace admix {
namespace {

#if ADMIX_BITS == 32
using Real = float;
using Word = std::uint32_t;
#define ADMIX_X86(name) name##_ps
#else
using Real = double;
using Word = std::uint64_t;
#define ADMIX_X86(name) name##_pd
#endif
constexpr bool kSingle = ADMIX_BITS == 32;

// A tile is kTile vectors of rows. The other figures size register blocks to the register file:
// features solved at once, then rows and vectors of a block of the second moment.
#if defined(__AVX512F__)
constexpr int kVectorBytes = 64, kTile = 4, kSolveRows = 6, kOuterRows = 8, kOuterVectors = 3;
#elif defined(__AVX2__)
constexpr int kVectorBytes = 32, kTile = 3, kSolveRows = 4, kOuterRows = 4, kOuterVectors = 3;
#elif defined(__aarch64__)
constexpr int kVectorBytes = 16, kTile = 4, kSolveRows = 5, kOuterRows = 8, kOuterVectors = 3;
#else
constexpr int kVectorBytes = 16, kTile = 3, kSolveRows = 3, kOuterRows = 4, kOuterVectors = 2;
#endif
constexpr int kLanes = kVectorBytes / sizeof(Real);
constexpr int kTileRows = kTile * kLanes;

typedef Real Vec __attribute__((vector_size(kVectorBytes)));
typedef Word Words __attribute__((vector_size(kVectorBytes)));
using Tile = Vec[kTile];

constexpr Index smaller(Index a, Index b) { return a < b ? a : b; }
constexpr Index larger(Index a, Index b) { return a > b ? a : b; }
constexpr Index ceil_div(Index a, Index b) { return (a + b - 1) / b; }
constexpr Index round_up(Index a, Index b) { return ceil_div(a, b) * b; }

// Calls f with std::integral_constant<int, value>, for 1 <= value <= Max.
template <int Max, class F>
ADMIX_INLINE void with_constant(Index value, F&& f) {
  if constexpr (Max > 1) {
    if (value < Max) return with_constant<Max - 1>(value, f);
  }
  f(std::integral_constant<int, Max>{});
}

ADMIX_INLINE Vec splat(Real value) { return value - Vec{}; }
ADMIX_INLINE Vec lesser(Vec a, Vec b) { return a < b ? a : b; }  // b, if either is NaN

template <class V = Vec>
ADMIX_INLINE V load(const void* from) {
  V v;
  __builtin_memcpy(&v, from, sizeof v);
  return v;
}

template <class V>
ADMIX_INLINE void store(void* to, V v) {
  __builtin_memcpy(to, &v, sizeof v);
}

ADMIX_INLINE double sum_lanes(Vec v) {
  double part[kLanes];
  ADMIX_EACH(lane, kLanes) part[lane] = v[lane];
  ADMIX_UNROLL
  for (int half = kLanes / 2; half > 0; half /= 2) {
    ADMIX_EACH(lane, half) part[lane] += part[lane + half];
  }
  return part[0];
}

// to[lane] += v[lane], in float64.
ADMIX_INLINE void add_wide(double* to, Vec v) {
#if ADMIX_BITS == 64
  store(to, load(to) + v);
#elif defined(__AVX512F__)
  store(to, load<__m512d>(to) + _mm512_cvtps_pd(_mm512_castps512_ps256(v)));
  store(to + 8, load<__m512d>(to + 8) + _mm512_cvtps_pd(_mm512_extractf32x8_ps(v, 1)));
#elif defined(__AVX2__)
  store(to, load<__m256d>(to) + _mm256_cvtps_pd(_mm256_castps256_ps128(v)));
  store(to + 4, load<__m256d>(to + 4) + _mm256_cvtps_pd(_mm256_extractf128_ps(v, 1)));
#else
  ADMIX_EACH(lane, kLanes) to[lane] += v[lane];
#endif
}

ADMIX_INLINE Vec square_root(Vec v) {
#if defined(__AVX512F__)
  return ADMIX_X86(_mm512_sqrt)(v);
#elif defined(__AVX2__)
  return ADMIX_X86(_mm256_sqrt)(v);
#else
  ADMIX_EACH(lane, kLanes) v[lane] = Real(__builtin_sqrt(v[lane]));
  return v;
#endif
}

enum class Drop { kEqual, kBelow };

// Writes side by side the lanes of `value` that are not equal to, or not below, `bound`, with their
// numbers plus `first` as tags. Returns how many. May scribble on kLanes entries of each.
template <Drop What>
ADMIX_INLINE int keep_lanes(Vec value, Vec bound, Words first, Real* values, Word* tags) {
#if defined(__AVX2__)
  constexpr int kKeep = What == Drop::kEqual ? _CMP_NEQ_UQ : _CMP_NLT_UQ;
#endif
#if defined(__AVX512F__)
#if ADMIX_BITS == 32
  const auto keep = _mm512_cmp_ps_mask(value, bound, kKeep);
#else
  const auto keep = _mm512_cmp_pd_mask(value, bound, kKeep);
#endif
  Words numbers;
  ADMIX_EACH(lane, kLanes) numbers[lane] = lane;
  store(values, ADMIX_X86(_mm512_maskz_compress)(keep, value));
  store(tags, ADMIX_X86(_mm512_maskz_compress)(keep, (Vec)(first + numbers)));
  return __builtin_popcount(keep);
#elif defined(__AVX2__)
  // For each set of lanes, the 32-bit positions that bring them to the front.
  struct alignas(32) Orders {
    std::int32_t of[1 << kLanes][8] = {};
    constexpr Orders() {
      for (int keep = 0; keep < 1 << kLanes; ++keep) {
        for (int from = 0, to = 0; from < 8; ++from) {
          if (keep >> (from * kLanes / 8) & 1) of[keep][to++] = from;
        }
      }
    }
  };
  static constexpr Orders kOrders;
#if ADMIX_BITS == 32
  const unsigned keep = _mm256_movemask_ps(_mm256_cmp_ps(value, bound, kKeep));
#else
  const unsigned keep = _mm256_movemask_pd(_mm256_cmp_pd(value, bound, kKeep));
#endif
  const auto order = load<__m256i>(kOrders.of[keep]);
  store(values, _mm256_permutevar8x32_ps((__m256)value, order));
  // A 64-bit lane's number is half its upper position.
  store(tags, first + ((Words)order >> (kSingle ? 0 : 33)));
  return __builtin_popcount(keep);
#else
  int count = 0;
  ADMIX_EACH(lane, kLanes) {
    values[count] = value[lane];
    tags[count] = first[lane] + lane;
    count += What == Drop::kEqual ? value[lane] != bound[lane] : !(value[lane] < bound[lane]);
  }
  return count;
#endif
}

// a[From], b[From], a[From + 1], b[From + 1], ...
template <int From, int... Lane>
ADMIX_INLINE Vec interleave(Vec a, Vec b, std::integer_sequence<int, Lane...>) {
#if defined(__clang__)
  return __builtin_shufflevector(a, b, (From + Lane / 2 + Lane % 2 * kLanes)...);
#else
  return __builtin_shuffle(a, b, Words{Word(From + Lane / 2 + Lane % 2 * kLanes)...});
#endif
}

// The compiler drops the shuffles behind results that the caller ignores.
ADMIX_INLINE void transpose(Vec (&square)[kLanes]) {
  constexpr int kHalf = kLanes / 2;
  constexpr auto lanes = std::make_integer_sequence<int, kLanes>{};
  ADMIX_EACH(stage, __builtin_ctz(kLanes)) {
    Vec next[kLanes];
    ADMIX_EACH(i, kHalf) {
      next[2 * i] = interleave<0>(square[i], square[i + kHalf], lanes);
      next[2 * i + 1] = interleave<kHalf>(square[i], square[i + kHalf], lanes);
    }
    ADMIX_EACH(i, kLanes) square[i] = next[i];
  }
}

// Loads kLanes vectors that lie `stride` apart, transposed.
ADMIX_INLINE void load_transposed(const Real* from, Index stride, Vec (&square)[kLanes]) {
#if defined(__AVX2__) && !defined(__AVX512F__) && ADMIX_BITS == 64
  // Loading by halves spares the shuffles between halves, which are slow.
  ADMIX_EACH(half, 2) {
    const Real* at = from + 2 * half;
    const auto join = [&](const Real* low) {
      return _mm256_insertf128_pd(_mm256_castpd128_pd256(load<__m128d>(low)),
                                  load<__m128d>(low + 2 * stride), 1);
    };
    const Vec even = join(at), odd = join(at + stride);
    square[2 * half] = _mm256_unpacklo_pd(even, odd);
    square[2 * half + 1] = _mm256_unpackhi_pd(even, odd);
  }
#else
  ADMIX_EACH(i, kLanes) square[i] = load(from + i * stride);
  transpose(square);
#endif
}

}  // namespace
}  // namespace admix
