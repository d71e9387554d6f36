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

template <int Degree>
struct TaylorOfExp2 {
  double of[Degree + 1] = {1};
  constexpr TaylorOfExp2() {
    for (int i = 1; i <= Degree; ++i) of[i] = of[i - 1] * kLn2 / i;
  }
};

// The least relative error, 2.3e-16, for |f| <= 1/2 with 2^0 exact. Taylor needs two more terms.
constexpr double kMinimaxOfExp2[] = {1.0,
                                     0.6931471805599492,
                                     0.240226506959091,
                                     0.05550410866448179,
                                     0.009618129107983117,
                                     0.001333355822580502,
                                     0.0001540352999427996,
                                     1.5252659424780699e-05,
                                     1.3215653573307496e-06,
                                     1.0208323581299106e-07,
                                     7.038184046298943e-09};

// Horner's rule, on all vectors in step: a processor cannot look far enough ahead to overlap
// chains this long when they come one after another.
template <int Terms, int Count>
ADMIX_INLINE void polynomial(const double (&terms)[Terms], const Vec (&f)[Count],
                             Vec (&sum)[Count]) {
  ADMIX_EACH(v, Count) sum[v] = splat(Real(terms[Terms - 1]));
  ADMIX_EACH(i, Terms - 1)
    ADMIX_EACH(v, Count) sum[v] = sum[v] * f[v] + Real(terms[Terms - 2 - i]);
}

// Replaces each t <= 0 by 2^t, or by zero below `cutoff`, which is at least 1 - kExponentBias.
template <int Count>
ADMIX_INLINE void exp2_above(Vec (&t)[Count], Vec cutoff) {
  constexpr TaylorOfExp2<6> kTaylor;
  Vec fraction[Count], series[Count];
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
  Vec shifted[Count];
  ADMIX_EACH(v, Count) {
    shifted[v] = t[v] + kRounder / 16;
    fraction[v] = t[v] - (shifted[v] - kRounder / 16);
  }
  polynomial(kTaylor.of, fraction, series);
  ADMIX_EACH(v, Count) {
    const Vec power = _mm512_permutex2var_pd(low, (__m512i)shifted[v], high);
    const auto keep = _mm512_cmp_pd_mask(t[v], cutoff, _CMP_NLT_UQ);
    t[v] = _mm512_maskz_scalef_pd(keep, power * series[v], shifted[v] - kRounder / 16);
  }
#else
  Vec power[Count];
  ADMIX_EACH(v, Count) {
    // 2^-kExponentBias comes out as zero, with no slow subnormal on the way.
    const Vec kept = t[v] < cutoff ? splat(-kExponentBias) : t[v];
    const Vec shifted = kept + (kRounder + kExponentBias);
    fraction[v] = kept - (shifted - (kRounder + kExponentBias));
    power[v] = (Vec)((Words)shifted << kMantissaBits);
  }
  if constexpr (kSingle) {
    polynomial(kTaylor.of, fraction, series);
  } else {
    polynomial(kMinimaxOfExp2, fraction, series);
  }
  ADMIX_EACH(v, Count) t[v] = series[v] * power[v];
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
