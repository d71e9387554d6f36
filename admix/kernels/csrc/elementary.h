// Vector exponential and logarithm, good to a few units in the last place.
#pragma once

#include "simd.h"

namespace admix {
namespace {

constexpr double kLn2 = 0.693147180559945309417;
constexpr int kMantissaBits = kSingle ? 23 : 52;
constexpr int kExponentBias = kSingle ? 127 : 1023;
// Added to a small number, this leaves the nearest integer in the low bits of the mantissa.
constexpr Real kRounder = Real(Word(3) << (kMantissaBits - 1));

// The Taylor polynomial of 2^f.
template <int Degree>
ADMIX_INLINE Vec exp2_series(Vec f) {
  struct Terms {
    double of[Degree + 1] = {1};
    constexpr Terms() {
      for (int i = 1; i <= Degree; ++i) of[i] = of[i - 1] * kLn2 / i;
    }
  };
  constexpr Terms kTerms;
  Vec sum = splat(Real(kTerms.of[Degree]));
  ADMIX_EACH(i, Degree) sum = sum * f + Real(kTerms.of[Degree - 1 - i]);
  return sum;
}

// 2^t for t <= 0, and exactly zero below `cutoff`, which is at least 1 - kExponentBias.
ADMIX_INLINE Vec exp2_above(Vec t, Vec cutoff) {
#if defined(__AVX512F__) && ADMIX_BITS == 64
  // A table of 2^(i/16) fits in two registers and halves the polynomial.
  const Vec low = {1.0,
                   1.0442737824274138,
                   1.0905077326652577,
                   1.1387886347566916,
                   1.189207115002721,
                   1.241857812073484,
                   1.2968395546510096,
                   1.3542555469368927};
  const Vec high = {1.4142135623730951, 1.4768261459394993, 1.5422108254079407, 1.6104903319492543,
                    1.681792830507429,  1.7562521603732995, 1.8340080864093424, 1.9152065613971474};
  const Vec shifted = t + kRounder / 16;
  const Vec rounded = shifted - kRounder / 16;
  const Vec power = _mm512_permutex2var_pd(low, (__m512i)shifted, high);
  const auto keep = _mm512_cmp_pd_mask(t, cutoff, _CMP_NLT_UQ);
  return _mm512_maskz_scalef_pd(keep, power * exp2_series<6>(t - rounded), rounded);
#else
  const Vec shifted = t + (kRounder + kExponentBias);
  const Vec fraction = t - (shifted - (kRounder + kExponentBias));
  const Vec power = (Vec)((Words)shifted << kMantissaBits);
  // Masked before the product, which could otherwise be a slow subnormal.
  const Words keep = ~(Words)(t < cutoff);
  return (Vec)((Words)exp2_series < kSingle ? 6 : 12 > (fraction)&keep) *
         (Vec)((Words)power & keep);
#endif
}

// x = 2^exponent m with m between sqrt(1/2) and sqrt(2), and log m = 2 atanh((m - 1) / (m + 1)).
struct Reduced {
  Vec m, exponent;

  explicit ADMIX_INLINE Reduced(Vec x) {
    const Words e = ((Words)x - (Words)splat(Real(0.70710678118654752))) >> kMantissaBits;
    m = (Vec)((Words)x - (e << kMantissaBits));
    exponent = (Vec)(e + (Words)splat(kRounder)) - kRounder;
  }

  // Given s = (m - 1) / (m + 1).
  ADMIX_INLINE Vec logarithm(Vec s) const {
    constexpr int kTerms = kSingle ? 5 : 10;
    const Vec square = s * s;
    Vec sum = splat(Real(2.0 / (2 * kTerms - 1)));
    ADMIX_EACH(i, kTerms - 1) sum = sum * square + Real(2.0 / (2 * (kTerms - 1 - i) - 1));
    return exponent * Real(kLn2) + s * sum;
  }
};

// log(x) for x >= 1; NaN when x is infinite or NaN.
ADMIX_INLINE Vec logarithm(Vec x) {
  const Reduced r(x);
  return r.logarithm((r.m - 1) / (r.m + 1) + (x - x));
}

// The same and 1 / x, from one division.
ADMIX_INLINE Vec logarithm(Vec x, Vec& inverse) {
  const Reduced r(x);
  const Vec both = 1 / (x * (r.m + 1));
  inverse = both * (r.m + 1);
  return r.logarithm((r.m - 1) * (both * x));
}

}  // namespace
}  // namespace admix
