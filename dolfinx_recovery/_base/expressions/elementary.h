/* Sine, cosine and exponential of a vector, to about two units in the last place. Each reduces
 * its argument as Cody and Waite (1980) do, and sums Taylor's series. Arguments must be less than
 * 1e6 in size, or 700 for the exponential. */
#pragma once

#include "lanes.h"

typedef uint64_t bits __attribute__((vector_size(sizeof(vec))));

/* Adding this leaves the nearest whole number in the low bits. */
static const double SHIFTER = 0x1.8p52;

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
  return (vec)((bits)value ^ (bits)shifted << 63); /* negated if that whole number is odd */
}

INLINE vec vsin(vec x) { return shifted_sine(x, 0); }
INLINE vec vcos(vec x) { return shifted_sine(x, 0.5); }

INLINE vec vexp(vec x) {
  const vec shifted = x * M_LOG2E + SHIFTER, n = shifted - SHIFTER;
  const vec r = x - n * 0x1.62e42ffp-1 + n * 0x1.718432a1b0e26p-35;
  vec sum = {0};
  double term = 1.0 / 6227020800.0; /* 1 / 13! */
  _Pragma("GCC unroll 13") for (int k = 13; k > 0; k--) {
    sum = sum * r + term;
    term *= k;
  }
  return (1 + sum * r) * (vec)(((bits)shifted + 1023) << 52);
}
