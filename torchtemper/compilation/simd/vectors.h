// Arithmetic on LANES real numbers at once, in the vector extensions that GCC and Clang share.
// Whoever includes this defines LANES, DOUBLE, and the shuffles ZIP_LOW and ZIP_HIGH.
// It does without <math.h>, which takes longer to parse than a small kernel takes to compile.

#include <stdint.h>
#include <string.h>

#define INFINITY __builtin_inff()
#define NAN __builtin_nanf("")

// FRACTION and BIAS describe the format. exp is 0 or infinite beyond its two ends, and the first
// part of log 2, times any exponent, is exact. The series have the fewest terms that lose nothing.
#if DOUBLE
typedef double real;
typedef int64_t integer;
#define LIBM(name) __builtin_##name
#define PACKED "pd"
constexpr int FRACTION = 52, BIAS = 1023, EXP_TERMS = 13, LOG_TERMS = 11;
constexpr integer ALL_BUT_SIGN = INT64_MAX;
constexpr real LEAST_NORMAL = 0x1p-1022, EXP_LOW = -746, EXP_HIGH = 710;
constexpr real LOG2_HIGH = 0x1.62e42feep-1, LOG2_LOW = 1.9082149292705877e-10;
#else
typedef float real;
typedef int32_t integer;
#define LIBM(name) __builtin_##name##f
#define PACKED "ps"
constexpr int FRACTION = 23, BIAS = 127, EXP_TERMS = 7, LOG_TERMS = 5;
constexpr integer ALL_BUT_SIGN = INT32_MAX;
constexpr real LEAST_NORMAL = 0x1p-126, EXP_LOW = -104, EXP_HIGH = 89;
constexpr real LOG2_HIGH = 355.0 / 512, LOG2_LOW = -2.1219444005469057e-4;
#endif

// The first makes any subnormal number normal. Adding the second rounds to a whole number, which
// then stands in the lowest bits.
constexpr real LIFT = integer(2) << FRACTION, SHIFT = integer(3) << (FRACTION - 1);

typedef real vec __attribute__((vector_size(sizeof(real) * LANES)));
typedef decltype(vec{} < vec{}) mask;

#define INLINE static inline __attribute__((always_inline))
#define APART static __attribute__((noinline, unused))

INLINE vec splat(real x) { return x - vec{}; }  // adding zero would lose the sign of -0
INLINE vec number(mask m) { return m ? splat(1) : vec{}; }
INLINE vec vabs(vec x) { return (vec)((mask)x & ALL_BUT_SIGN); }
INLINE vec vmax(vec a, vec b) { return a != a ? a : a > b ? a : b; }
INLINE vec vmin(vec a, vec b) { return a != a ? a : a < b ? a : b; }

// A NaN in x is kept. The bound must not be NaN.
#ifdef __AVX__  // GCC would spend two instructions on each
INLINE vec at_least(vec x, vec low) {
  vec bounded;
  asm("vmax" PACKED " %2, %1, %0" : "=v"(bounded) : "v"(low), "v"(x));
  return bounded;
}
INLINE vec at_most(vec x, vec high) {
  vec bounded;
  asm("vmin" PACKED " %2, %1, %0" : "=v"(bounded) : "v"(high), "v"(x));
  return bounded;
}
#else
INLINE vec at_least(vec x, vec low) { return low > x ? low : x; }
INLINE vec at_most(vec x, vec high) { return high < x ? high : x; }
#endif

// `x` as it would be in memory: a product in it cannot be fused with a sum that follows.
INLINE vec rounded(vec x) {
#if defined(__x86_64__)
  asm("" : "+v"(x));
#elif defined(__aarch64__)
  asm("" : "+w"(x));
#else
  asm("" : "+m"(x));
#endif
  return x;
}

INLINE int64_t least(int64_t a, int64_t b) { return a < b ? a : b; }

// An index that may count from the end. Whatever it is, no memory beyond the tensor is touched.
INLINE int64_t wrap(int64_t i, int64_t size) {
  i += i < 0 ? size : 0;
  return (uint64_t)i < (uint64_t)size ? i : 0;
}

INLINE vec divisor_scale(vec x) { return vabs(x) < LEAST_NORMAL ? splat(LIFT) : splat(1); }

#define LANE_BY_LANE(name, x) lane_by_lane([](real y) { return LIBM(name)(y); }, x)

APART vec lane_by_lane(real (*fn)(real), vec x) {
  for (int lane = 0; lane < LANES; lane++) x[lane] = fn(x[lane]);
  return x;
}

INLINE vec vsqrt(vec x) {
#ifdef __AVX__
  asm("vsqrt" PACKED " %1, %0" : "=v"(x) : "v"(x));
#else
  for (int lane = 0; lane < LANES; lane++) x[lane] = LIBM(sqrt)(x[lane]);
#endif
  return x;
}

APART vec vpow(vec x, vec y) {
  for (int lane = 0; lane < LANES; lane++) x[lane] = LIBM(pow)(x[lane], y[lane]);
  return x;
}

// Every second term of Taylor's series for exp(r) from the Kth on, over r to the K, in q = r².
// The odd and the even terms are summed side by side, which halves the wait for a result.
template <int K, int64_t FACTORIAL>
INLINE vec exp_terms(vec q) {
  constexpr real first = 1.0 / FACTORIAL;
  if constexpr (K + 2 > EXP_TERMS) return splat(first);
  else return first + q * exp_terms<K + 2, FACTORIAL * (K + 1) * (K + 2)>(q);
}

// Those of 2 artanh(s) / s likewise, in q = s⁴.
template <int K>
INLINE vec artanh_terms(vec q) {
  constexpr real first = 2.0 / (2 * K + 1);
  if constexpr (K + 2 >= LOG_TERMS) return splat(first);
  else return first + q * artanh_terms<K + 2>(q);
}

// exp(r) - 1, right to rounding for |r| up to log(2) / 2.
INLINE vec expm1_near_zero(vec r) {
  vec q = r * r;
  return r + q * (exp_terms<2, 2>(q) + r * exp_terms<3, 6>(q));
}

INLINE vec vexp(vec x) {
  x = at_most(at_least(x, splat(EXP_LOW)), splat(EXP_HIGH));
  vec shifted = x * real(1.4426950408889634) + SHIFT, whole = shifted - SHIFT;
  vec rest = 1.f + expm1_near_zero(x - whole * LOG2_HIGH - whole * LOG2_LOW);
  // Two factors reach the subnormal numbers, zero and infinity.
  mask power = (mask)shifted - (mask)splat(SHIFT), half = power >> 1;
  return rest * (vec)((half + BIAS) << FRACTION) * (vec)((power - half + BIAS) << FRACTION);
}

INLINE vec vexpm1(vec x) {
  vec near = x == 0.f ? x : expm1_near_zero(x);  // the series would lose the sign of -0
  return vabs(x) < 0.34f ? near : vexp(x) - 1.f;
}

INLINE vec vtanh(vec x) {
  vec e = vexpm1(-2.f * vabs(x));
  return (vec)((mask)vabs(e / (2.f + e)) | ((mask)x & ~ALL_BUT_SIGN));
}

// The power of 2 that leaves of a positive normal number a factor between √½ and √2.
INLINE mask power_in(mask bits) { return (bits - (mask)splat(0.7071067811865476)) >> FRACTION; }

// log x, for x = 2^power (1 + f). There log(1 + f) = 2 artanh(f / (2 + f)) converges fast.
INLINE vec log_of_parts(vec x, mask power, vec f) {
  vec s = f / (2.f + f), q = s * s;
  vec rest = s * (2.f + q * (artanh_terms<1>(q * q) + q * artanh_terms<2>(q * q)));
  vec whole = (vec)(power + (mask)splat(SHIFT)) - SHIFT;
  vec regular = x < INFINITY ? whole * LOG2_HIGH + (whole * LOG2_LOW + rest) : x;
  return x > 0.f ? regular : x == 0.f ? splat(-INFINITY) : splat(NAN);
}

INLINE vec vlog(vec x) {
  mask tiny = x < LEAST_NORMAL, bits = (mask)vabs(tiny ? x * LIFT : x), power = power_in(bits);
  vec f = (vec)(bits - (power << FRACTION)) - 1.f;
  return log_of_parts(x, tiny ? power - (FRACTION + 1) : power, f);
}

INLINE vec vlog1p(vec x) {
  vec sum = 1.f + x;
  mask bits = (mask)vabs(sum), power = power_in(bits);
  return log_of_parts(sum, power, power == 0 ? x : (vec)(bits - (power << FRACTION)) - 1.f);
}

// Stirling's series are right to rounding from GAMMA_SHIFT on, so smaller numbers are raised by it.
constexpr int GAMMA_SHIFT = DOUBLE ? 10 : 4, GAMMA_TERMS = DOUBLE ? 8 : 4;
constexpr double BERNOULLI[] = {1. / 6,  -1. / 30,     1. / 42, -1. / 30,
                                5. / 66, -691. / 2730, 7. / 6,  -3617. / 510};

// The terms from the Kth on, in q = 1 / x²: of log Γ's series, or else of its derivative's.
template <int K, bool LOG>
INLINE vec stirling_tail(vec q) {
  constexpr real first = BERNOULLI[K - 1] / (2 * K * (LOG ? 2 * K - 1 : 1));
  if constexpr (K == GAMMA_TERMS) return splat(first);
  else return first + q * stirling_tail<K + 1, LOG>(q);
}

INLINE bool in_any_lane(mask m) {
  integer found = 0;
  for (int lane = 0; lane < LANES; lane++) found |= m[lane];
  return found;
}

// Near the zeros of these two, the error is that of rounding a number of about ten.
APART vec vlgamma(vec x) {
  const mask low = x < real(GAMMA_SHIFT);
  vec product = x, y = low ? x + real(GAMMA_SHIFT) : x, r = 1.f / y;
  for (int k = 1; k < GAMMA_SHIFT; k++) product *= x + real(k);
  vec rest = real(0.4189385332046727) + r * stirling_tail<1, true>(r * r);  // (log 2π - 1) / 2
  vec value = (y - 0.5f) * (vlog(y) - 1.f) - vlog(low ? product : splat(1)) + rest;
  return in_any_lane(x < 0.f) ? (x < 0.f ? LANE_BY_LANE(lgamma, x) : value) : value;
}

APART vec vdigamma(vec given) {
  const vec x = given < 0.f ? 1.f - given : given;
  const mask low = x < real(GAMMA_SHIFT);
  vec product = x, slope = splat(1), y = low ? x + real(GAMMA_SHIFT) : x, r = 1.f / y;
  for (int k = 1; k < GAMMA_SHIFT; k++)
    slope = slope * (x + real(k)) + product, product *= x + real(k);
  vec value = vlog(y) - r * (0.5f + r * stirling_tail<1, false>(r * r));
  value -= low ? slope / product : vec{};
  if (!in_any_lane(given < 0.f)) return value;
  constexpr real pi = 3.141592653589793;
  const vec part = given - LANE_BY_LANE(round, given);
  const vec reflected = part == 0.f ? splat(NAN) : value - pi / LANE_BY_LANE(tan, pi * part);
  return given < 0.f ? reflected : value;
}
