/* The models of UFL's functions: the range of each, and bounds on its derivatives over j!.
 * An argument that leaves a function's domain in part is taken to be overestimated. */
#pragma once

#include "models.h"

typedef vec Slopes[HIGHEST + 1];

/* slopes[j] = first ratio^(j - 1), over j if `harmonic`. */
INLINE void geometric(Slopes slopes, vec first, vec ratio, int harmonic, const Context *context) {
  for (int j = 1; j <= context->order; j++, first = times(first, ratio))
    slopes[j] = first * (harmonic ? 1.0 / j : 1);
}

/* For a function whose derivatives are all at most `bound`. */
INLINE void entire(Slopes slopes, vec bound, const Context *context) {
  double inverse = 1;
  for (int j = 1; j <= context->order; j++) slopes[j] = bound * (inverse /= j);
}

INLINE void set_range(Model *out, vec one, vec other, mask undefined) {
  out->low = choose(undefined, splat(-INFINITY), vmin(one, other));
  out->high = choose(undefined, splat(INFINITY), vmax(one, other));
}

INLINE vec sine(vec x, double shift) {
  if (any(~(vabs(x) < 1e6))) {
    const vec slow = lanewise(shift ? cos : sin, x);
    return choose(vabs(x) < 1e6, shifted_sine(x, shift), slow);
  }
  return shifted_sine(x, shift);
}

/* Whether the range of x holds (offset + n period) pi for a whole n. */
INLINE mask holds(const Model *x, double offset, double period) {
  const vec low = (x->low * M_1_PI - offset) * (1 / period);
  const vec high = (x->high * M_1_PI - offset) * (1 / period);
  const vec nearest = (0.5 * (low + high) + SHIFTER) - SHIFTER;
  return ((low <= nearest) & (nearest <= high)) | ~(largest(x) < 1e12);
}

/* sin(x + shift pi), for shift 0 or 1/2. */
static void wave(Model *restrict out, const Model *x, double shift, const Context *context) {
  Slopes slopes;
  set_range(out, sine(x->low, shift), sine(x->high, shift), (mask){0});
  out->low = choose(holds(x, -0.5 - shift, 2), splat(-1), out->low);
  out->high = choose(holds(x, 0.5 - shift, 2), splat(1), out->high);
  EACH_CORNER(context) out->at[c] = sine(x->at[c], shift);
  entire(slopes, splat(1), context);
  compose(out, x, slopes, splat(1), context);
  out->noise = vmax(out->noise, choose(largest(x) < 1e6, x->noise, splat(0))); /* as at a zero */
  if (context->cornered) settle(out, context);
}

INLINE vec bounded_exp(vec x) {
  const vec inside = vexp(vmin(vmax(x, splat(-700)), splat(700)));
  return choose(x > 700, splat(INFINITY), inside);
}

static void exponential(Model *restrict out, const Model *x, const Context *context) {
  Slopes slopes;
  out->low = choose(x->low < -700, splat(0), bounded_exp(vmin(x->low, splat(700))));
  out->high = bounded_exp(x->high);
  EACH_CORNER(context) out->at[c] = bounded_exp(x->at[c]);
  entire(slopes, out->high, context);
  compose(out, x, slopes, splat(1), context);
}

INLINE vec raise_to(vec x, vec exponent, int op) {
  if (op == DIVIDE) return 1 / x;
  if (op == SQRT) return vsqrt(x);
  return pairwise(pow, x, exponent);
}

/* x to a constant exponent, which is -1 if `op` is DIVIDE and 1/2 if it is SQRT. */
static void power(Model *restrict out, const Model *x, vec exponent, int op,
                  const Context *context) {
  const mask whole = (exponent + SHIFTER) - SHIFTER == exponent;
  const vec low = choose(whole | (x->low > 0), x->low, splat(0));
  const mask across = (low < 0) & (x->high > 0);
  /* A zero at an end has the sign of the rest, which gives an infinity its sign. */
  const vec one = raise_to(choose(low == 0, splat(0), low), exponent, op);
  const vec other = raise_to(choose((x->high == 0) & (low < 0), -splat(0), x->high), exponent, op);
  set_range(out, one, other, (~whole & (x->high < 0)) | (across & (exponent < 0)));
  out->low = choose(across, vmin(out->low, splat(0)), out->low);
  EACH_CORNER(context) out->at[c] = raise_to(x->at[c], exponent, op);

  /* The j-th is binomial(exponent, j) x^(exponent - j), which is largest at an end. */
  const vec near = choose(whole, smallest(x), low), far = choose(whole, largest(x), x->high);
  const vec scale = choose(near > 0, near, choose((far > 0) & (far < INFINITY), far, splat(1)));
  const vec at_near = choose(exponent > 0, vmin(vabs(one), vabs(other)), largest(out));
  vec at_far = choose(exponent > 0, largest(out), splat(0)), binomial = splat(1);
  const vec shrink = choose(far < INFINITY, scale / far, splat(1));
  Slopes slopes;
  for (int j = 1; j <= context->order; j++) {
    binomial *= vabs(exponent - (j - 1)) * (1.0 / j), at_far = times(at_far, shrink);
    const vec end = choose(near > 0, at_near, splat(INFINITY));
    slopes[j] = times(binomial, choose(exponent >= j, at_far, end));
  }
  compose(out, x, slopes, scale, context);
}

static void divide(Model *restrict out, const Model *x, const Model *y, const Context *context) {
  Model inverse;
  power(&inverse, y, splat(-1), DIVIDE, context);
  multiply_models(out, x, &inverse, context);
}

/* The slopes of a logarithm whose argument is at least `distance` in size. Returns their scale. */
INLINE vec logarithmic(Slopes slopes, vec distance, const Context *context) {
  geometric(slopes, choose(distance > 0, splat(1), splat(INFINITY)), splat(1), 1, context);
  return choose(distance > 0, distance, splat(1));
}

/* The modulus sqrt(J^2 + Y^2) falls with x and rises with the order (Nicholson's formula), and a
 * j-th derivative is a mean of functions whose orders differ by at most j. */
static void bessel(Model *restrict out, const Model *x, const Instruction *step,
                   const Context *context) {
  Slopes slopes;
  entire(slopes, splat(1), context);
  vec size = splat(1);
  for (int j = 0; step->op == BESSEL_Y && j <= context->order; j++) {
    const int order = abs(step->parameter) + j;
    vec modulus = {0};
    EACH_LANE(l) modulus[l] = hypot(jn(order, x->low[l]), yn(order, x->low[l]));
    modulus = choose((x->low > 0) & (modulus == modulus), modulus, splat(INFINITY));
    if (j == 0) size = modulus; else slopes[j] *= modulus;
  }
  const vec middle = from_library(step, 0.5 * (x->low + x->high));
  const vec change = times(slopes[1], 0.5 * (x->high - x->low));
  out->low = vmax(middle - change, -size), out->high = vmin(middle + change, size);
  compose(out, x, slopes, splat(1), context);
}

/* An operation from BESSEL_J on. */
static void library_function(Model *restrict out, const Model *x, const Instruction *step,
                             const Context *context) {
  EACH_CORNER(context) out->at[c] = from_library(step, x->at[c]);
  if (step->op < LN) return bessel(out, x, step, context);
  const int arc = step->op == ACOS || step->op == ASIN;
  const double first = step->op == LN ? 0 : arc ? -1 : -INFINITY, last = arc ? 1 : INFINITY;
  const vec near = smallest(x), far = largest(x), low = vmax(x->low, splat(first));
  mask undefined = (x->high < first) | (x->low > last);
  if (step->op == TAN) undefined = holds(x, 0.5, 1);
  set_range(out, from_library(step, low), from_library(step, vmin(x->high, splat(last))),
            undefined);
  Slopes slopes;
  vec scale = splat(1);
  switch (step->op) {
  case LN: scale = logarithmic(slopes, low, context); break;
  case ATAN: scale = logarithmic(slopes, vsqrt(1 + near * near), context); break;
  case TAN: { /* tan(x + t) = T + (1 + T^2) s / (1 - T s), and t / (1 - t) majorises s = tan t */
    const vec size = largest(out);
    geometric(slopes, 1 + size * size, 1 + size, 0, context);
    break;
  }
  case ACOS:
  case ASIN: { /* the slope is the product of two binomial series */
    const vec gap = vmax(1 - far, splat(0));
    geometric(slopes, 1 / vsqrt(gap * (1 + far)), 1 / gap, 1, context);
    break;
  }
  case COSH: out->low = lanewise(cosh, near); /* falls through */
  case SINH: entire(slopes, lanewise(cosh, far), context); break;
  case TANH: /* Cauchy's estimate, on discs of radius 1, for tanh or its distance from 1 */
    geometric(slopes, 2 / vmax(bounded_exp(2 * near - 2) - 1, splat(1.25)), splat(1), 0, context);
    break;
  default: /* erf, by Cramer's inequality for Hermite's functions */
    slopes[1] = 1.23 * bounded_exp(-0.5 * near * near);
    for (int j = 2; j <= context->order; j++) slopes[j] = slopes[j - 1] * (sqrt(2 * j - 2) / j);
  }
  compose(out, x, slopes, scale, context);
}

/* x to an exponent that varies. */
static void general_power(Model *restrict out, const Model *x, const Model *y,
                          const Context *context) {
  Model logarithm, exponent;
  library_function(&logarithm, x, &(Instruction){.op = LN}, context);
  multiply_models(&exponent, &logarithm, y, context);
  exponential(out, &exponent, context);
}

/* atan2(y, x) is the imaginary part of log(x + i y), and jumps on the negative x axis. */
static void angle(Model *restrict out, const Model *y, const Model *x, Context *context) {
  const mask flat = (y->low == 0) & (y->high == 0), below = (y->low < 0) & (y->high <= 0);
  const mask touches = (x->low < 0) & (y->low <= 0) & (y->high >= 0) & ~flat;
  const mask jumps = touches & (y->low < 0) & ((y->high > 0) | y->mixed);
  const vec level = context->cornered ? y->at[0] : y->low;
  const vec zero = choose(flat, level, choose(below, -splat(0), splat(0)));
  out->low = splat(M_PI), out->high = splat(-M_PI);
  for (int k = 0; k < 4; k++) { /* the corners of the box that holds (x, y), but for the origin */
    const vec up = k & 1 ? y->high : y->low, right = k & 2 ? x->high : x->low;
    const mask origin = (up == 0) & (right == 0) & ~x->mixed & ~y->mixed;
    const vec value = pairwise(atan2, choose(up == 0, zero, up), right);
    out->low = choose(origin, out->low, vmin(out->low, value));
    out->high = choose(origin, out->high, vmax(out->high, value));
  }
  const mask unknown = jumps | (out->low > out->high);
  out->low = choose(unknown, splat(-M_PI), out->low);
  out->high = choose(unknown, splat(M_PI), out->high);
  EACH_CORNER(context)
    out->at[c] = pairwise(atan2, choose(y->at[c] == 0, zero, y->at[c]), x->at[c]);

  Model z = {.top = most(x->top, y->top)};
  EACH_AXIS for (int j = 1; j <= z.top; j++)
    z.series[a][j] = vsqrt(term(x, a, j) * term(x, a, j) + term(y, a, j) * term(y, a, j));
  inherit(&z, x, y);
  z.broken |= touches;
  if (z.top) roughen(&z, jumps, 1, context);
  propose_cut(y, jumps, context);
  Slopes slopes;
  const vec distance = vsqrt(smallest(x) * smallest(x) + smallest(y) * smallest(y));
  compose(out, &z, slopes, logarithmic(slopes, distance, context), context);
}
