/* Sine, cosine and exponential of a vector, to about two units in the last place. Each reduces
 * its argument as Cody and Waite (1980) do, sums Taylor's series, and leaves large or invalid
 * arguments to the C library. */
#pragma once

#include "lanes.h"

/* Adding this leaves the nearest whole number in the low bits. */
static const double SHIFTER = 0x1.8p52;

INLINE int all_below(vec x, double limit) {
  const mask below = vabs(x) < limit;
  int64_t all = -1;
  EACH_LANE(l) all &= below[l];
  return all != 0;
}

INLINE vec lanewise(double (*function)(double), vec x) {
  for (int l = 0; l < LANES; l++) x[l] = function(x[l]);
  return x;
}

/* sin(x + shift pi), for shift 0 or 1/2. */
INLINE vec shifted_sine(vec x, double shift) {
  const vec shifted = (x * M_1_PI + shift) + SHIFTER, n = (shifted - SHIFTER) - shift;
  /* The first two parts of pi are short enough for their products with n to be exact. */
  const vec r = x - n * 0x1.921fb548p+1 + n * 0x1.de973dc8p-30 + n * 0x1.9d9cceba3f91fp-61;
  const vec square = r * r;
  vec sum = {0};
  double term = 1.0 / 51090942171709440000.0; /* 1 / 21! */
  _Pragma("GCC unroll 10") for (int k = 21; k > 1; k -= 2) {
    sum = sum * square + term;
    term *= -k * (k - 1);
  }
  const vec value = r + r * square * sum;
  return choose(((mask)shifted & 1) == 0, value, -value);
}

INLINE vec vsin(vec x) { return all_below(x, 1e6) ? shifted_sine(x, 0) : lanewise(sin, x); }
INLINE vec vcos(vec x) { return all_below(x, 1e6) ? shifted_sine(x, 0.5) : lanewise(cos, x); }

INLINE vec vexp(vec x) {
  if (!all_below(x, 700)) return lanewise(exp, x);
  const vec shifted = x * M_LOG2E + SHIFTER, n = shifted - SHIFTER;
  const vec r = x - n * 0x1.62e42ffp-1 + n * 0x1.718432a1b0e26p-35;
  vec sum = {0};
  double term = 1.0 / 6227020800.0; /* 1 / 13! */
  _Pragma("GCC unroll 13") for (int k = 13; k > 0; k--) {
    sum = sum * r + term;
    term *= k;
  }
  return (1 + sum * r) * (vec)((((mask)shifted + 1023) & 2047) << 52);
}
