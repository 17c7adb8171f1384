/* Arithmetic on models. A model bounds a function's values and derivatives on one piece of a cell,
 * as Taylor's arithmetic on intervals does (Moore 1966). docs/proof.md has what follows from it.
 *
 * A piece is a simplex or a box with CORNERS corners. On a simplex, series[0][j] bounds the j-th
 * derivative over j!, anywhere, along any vector from the centre to a point of the piece. On a box
 * each of AXES axes has its own series, along half the side. A bound that fails is infinite. */
#pragma once

#include <float.h>

#include "../expressions/program.h"

enum { HIGHEST = 31 };

/* A point this many roundings from a jump or a singularity counts as lying on it. */
static const double NEAR = 128;

typedef struct {
  vec low, high;
  vec noise;       /* a low estimate of the rounding in its values */
  vec at[CORNERS]; /* its limits at the corners, if those are wanted */
  mask mixed;      /* whether it has several branches on the piece */
  mask broken;     /* whether it may jump, on the piece's boundary too */
  mask moving;     /* whether it is known to take no one value on a set that has a measure */
  int top;         /* the series are zero above this order */
  vec series[AXES][HIGHEST + 1];
} Model;

/* A function whose sign chooses a branch. It is within `margin` of the interpolant of `at`. */
typedef struct {
  vec at[CORNERS], margin, doubt; /* doubt: the margin over the spread of `at` */
} Cut;

typedef struct {
  int order, cornered;
  Cut cut; /* the least doubtful so far */
} Context;

#define EACH_CORNER(context) for (int c = 0; (context)->cornered && c < CORNERS; c++)
#define EACH_AXIS for (int a = 0; a < AXES; a++)

INLINE int any(mask m) {
  int64_t found = 0;
  EACH_LANE(l) found |= m[l];
  return found != 0;
}

INLINE int least(int i, int j) { return i < j ? i : j; }
INLINE int most(int i, int j) { return i > j ? i : j; }

/* Products in which zero times infinity is zero: of bounds, and of any numbers. */
INLINE vec times(vec x, vec y) { return vmax(x * y, splat(0)); }
INLINE vec product(vec x, vec y) { return choose(x * y == x * y, x * y, splat(0)); }

INLINE vec largest(const Model *x) { return vmax(-x->low, x->high); }
INLINE vec smallest(const Model *x) { return vmax(vmax(x->low, -x->high), splat(0)); }

INLINE vec term(const Model *x, int a, int j) {
  if (j > x->top) return splat(0);
  return x->series[a][j];
}

/* How far a function is from the linear or multilinear interpolant of its corners. */
INLINE vec bend(const Model *x) {
  vec sum = {0};
  EACH_AXIS sum += term(x, a, 2);
  return (BOX ? 1.0 : 2.0) * sum;
}

INLINE void span(const vec *at, vec *low, vec *high) {
  *low = *high = at[0];
  for (int c = 1; c < CORNERS; c++) *low = vmin(*low, at[c]), *high = vmax(*high, at[c]);
}

/* Finish a model: narrow its range by its corners, and let an end that is zero but for rounding
 * be zero, so that a jump along a facet cuts no cell. */
INLINE void settle(Model *x, const Context *context) {
  x->low = choose(x->low < INFINITY, x->low, splat(-INFINITY));
  x->high = choose(x->high > -INFINITY, x->high, splat(INFINITY));
  x->noise = choose(x->noise < INFINITY, x->noise, splat(0));
  if (context->cornered) {
    vec low, high, sum = {0};
    span(x->at, &low, &high);
    EACH_CORNER(context) sum += x->at[c];
    const mask known = ~x->mixed & (vabs(sum) < INFINITY);
    x->moving |= known & (high - low > 8 * x->noise); /* an analytic function that varies */
    x->low = choose(known, vmin(vmax(low - bend(x), x->low), x->high), x->low);
    x->high = choose(known, vmax(vmin(high + bend(x), x->high), x->low), x->high);
  }
  const vec near = NEAR * x->noise;
  const mask wide = x->high - x->low > 2 * near;
  x->low = choose(wide & (vabs(x->low) <= near), splat(0), x->low);
  x->high = choose(wide & (vabs(x->high) <= near), splat(0), x->high);
  EACH_CORNER(context) x->at[c] = choose(wide & (vabs(x->at[c]) <= near), splat(0), x->at[c]);
  EACH_AXIS x->series[a][0] = largest(x);
}

/* Give up the derivatives from an order on, in some lanes. */
INLINE void roughen(Model *x, mask where, int from, const Context *context) {
  if (!any(where)) return;
  EACH_AXIS for (int j = 1; j <= context->order; j++)
    x->series[a][j] = choose(where & (splat(j) >= from), splat(INFINITY), term(x, a, j));
  x->top = context->order;
  x->mixed |= where;
}

INLINE void set_number(Model *out, vec value, const Context *context) {
  out->low = out->high = value, out->noise = DBL_EPSILON * vabs(value);
  out->mixed = out->broken = out->moving = (mask){0}, out->top = 0;
  EACH_CORNER(context) out->at[c] = value;
  EACH_AXIS out->series[a][0] = vabs(value);
}

INLINE void inherit(Model *out, const Model *x, const Model *y) {
  out->mixed = x->mixed | y->mixed, out->broken = x->broken | y->broken;
}

INLINE mask is_factor(const Model *x) { return (x->low == x->high) & (x->low != 0); }

/* x + sign y, for a sign of 1 or -1. */
static void add(Model *restrict out, const Model *x, const Model *y, double sign,
                const Context *context) {
  out->low = x->low + vmin(sign * y->low, sign * y->high);
  out->high = x->high + vmax(sign * y->low, sign * y->high);
  out->noise = x->noise + y->noise, out->top = most(x->top, y->top);
  EACH_CORNER(context) out->at[c] = x->at[c] + sign * y->at[c];
  EACH_AXIS for (int j = 1; j <= out->top; j++) out->series[a][j] = term(x, a, j) + term(y, a, j);
  inherit(out, x, y);
  out->moving = (x->moving & (y->low == y->high)) | (y->moving & (x->low == x->high));
  settle(out, context);
}

static void multiply_models(Model *restrict out, const Model *x, const Model *y,
                            const Context *context) {
  const vec p = product(x->low, y->low), q = product(x->low, y->high);
  const vec r = product(x->high, y->low), s = product(x->high, y->high);
  out->low = vmin(vmin(p, q), vmin(r, s));
  if (x == y) out->low = smallest(x) * smallest(x);
  out->high = vmax(vmax(p, q), vmax(r, s));
  out->noise = vmax(x->noise * smallest(y), y->noise * smallest(x));
  out->top = least(x->top + y->top, context->order);
  EACH_CORNER(context) out->at[c] = x->at[c] * y->at[c];
  EACH_AXIS for (int j = 1; j <= out->top; j++) {
    vec sum = {0};
    for (int i = most(j - y->top, 0); i <= least(j, x->top); i++)
      sum += times(x->series[a][i], y->series[a][j - i]);
    out->series[a][j] = sum;
  }
  inherit(out, x, y);
  out->moving = (x->moving & is_factor(y)) | (y->moving & is_factor(x));
  if (context->cornered) /* it is zero at a corner, but almost nowhere else */
    out->moving |= x->moving & y->moving & ~out->mixed & (out->at[0] == 0);
  settle(out, context);
}

/* Faa di Bruno's formula for f(x), where slopes[j] bounds the j-th derivative of f on the range of
 * x, times scale^j / j!. Finishes a model whose range and corners are set. */
static void compose(Model *restrict out, const Model *x, const vec *slopes, vec scale,
                    const Context *context) {
  const int order = out->top = x->top ? context->order : 0;
  EACH_AXIS {
    vec inner[HIGHEST + 1], power[HIGHEST + 1], *series = out->series[a];
    for (int j = 1; j <= x->top; j++) power[j] = inner[j] = times(x->series[a][j], 1 / scale);
    for (int j = 1; j <= order; j++) series[j] = splat(0);
    for (int i = 1, top = x->top; i <= order; i++) { /* `power` has the orders from i to top */
      for (int j = i; j <= top; j++) series[j] += times(slopes[i], power[j]);
      const int next = least(top + x->top, order);
      for (int j = next; j > i; j--) {
        vec sum = {0};
        for (int k = most(i, j - x->top); k <= least(top, j - 1); k++)
          sum += times(power[k], inner[j - k]);
        power[j] = sum;
      }
      top = next;
    }
  }
  out->noise = DBL_EPSILON * smallest(out);
  inherit(out, x, x);
  out->moving = x->moving & (out->low < out->high);
  settle(out, context);
}

/* Note that the sign of d is undecided in some lanes, if it is the best place to cut so far. */
INLINE void propose_cut(const Model *d, mask undecided, Context *context) {
  vec low, high;
  span(d->at, &low, &high);
  const vec margin = bend(d), doubt = margin / (high - low);
  const mask crossed = (margin > 0) | ((low < 0) & (high > 0));
  const mask better = undecided & ~d->mixed & crossed & (doubt < context->cut.doubt);
  EACH_CORNER(context) context->cut.at[c] = choose(better, d->at[c], context->cut.at[c]);
  context->cut.margin = choose(better, margin, context->cut.margin);
  context->cut.doubt = choose(better, doubt, context->cut.doubt);
}

/* Take x where `first` holds and y where `second` does, and the hull of both elsewhere. */
static void pick(Model *restrict out, const Model *x, const Model *y, mask first, mask second,
                 const Context *context) {
#define PICK(one, two, both) choose(first, one, choose(second, two, both))
  out->low = PICK(x->low, y->low, vmin(x->low, y->low));
  out->high = PICK(x->high, y->high, vmax(x->high, y->high));
  out->noise = PICK(x->noise, y->noise, vmin(x->noise, y->noise));
  out->top = most(x->top, y->top);
  EACH_CORNER(context) out->at[c] = choose(first, x->at[c], y->at[c]);
  EACH_AXIS for (int j = 1; j <= out->top; j++)
    out->series[a][j] = PICK(term(x, a, j), term(y, a, j), vmax(term(x, a, j), term(y, a, j)));
#undef PICK
  out->mixed = (x->mixed & ~second) | (y->mixed & ~first);
  out->broken = (x->broken & ~second) | (y->broken & ~first);
  out->moving = (x->moving | second) & (y->moving | first);
}

/* The lesser of x and y if the sign is 1, and the greater if it is -1. */
static void extreme(Model *restrict out, const Model *x, const Model *y, double sign,
                    Context *context) {
  Model d;
  add(&d, sign > 0 ? y : x, sign > 0 ? x : y, -1, context);
  const mask first = d.low >= 0, second = ~first & (d.high <= 0), both = ~first & ~second;
  pick(out, x, y, first, second, context);
  out->low = choose(both & (splat(sign) < 0), vmax(x->low, y->low), out->low);
  out->high = choose(both & (splat(sign) > 0), vmin(x->high, y->high), out->high);
  out->broken = x->broken | y->broken;
  if (d.top) roughen(out, both, 2, context);
  propose_cut(&d, both, context);
  settle(out, context);
}

/* x, which is known to lie in a range. */
static void narrow(Model *restrict out, const Model *x, vec low, vec high, const Context *context) {
  pick(out, x, x, ~(mask){0}, (mask){0}, context);
  out->low = vmin(vmax(x->low, low), x->high), out->high = vmax(vmin(x->high, high), out->low);
  EACH_AXIS out->series[a][0] = largest(out);
}

static void magnitude(Model *restrict out, const Model *x, Context *context) {
  Model minus, negative;
  set_number(&minus, splat(-1), context);
  multiply_models(&negative, x, &minus, context);
  extreme(out, x, &negative, -1, context);
  out->low = vmax(out->low, splat(0));
}

/* 1 where x < y, x <= y or x == y, and else 0. A moving difference decides the condition even if
 * it touches zero. */
static void compare(Model *restrict out, const Model *x, const Model *y, int op,
                    Context *context) {
  Model d;
  add(&d, y, x, -1, context);
  const vec blur = choose(d.low == d.high, splat(0), 4 * d.noise);
  const mask zero = (d.low == 0) & (d.high == 0), above = d.low > blur, below = d.high < -blur;
  const mask positive = above | (d.moving & (d.low >= 0));
  const mask negative = below | (d.moving & (d.high <= 0));
  mask yes = positive, no = negative | zero | (d.mixed & (d.high <= 0));
  if (op == AT_MOST) yes = positive | zero | (d.mixed & (d.low >= 0)), no = negative;
  if (op == EQUAL) yes = zero, no = above | below | d.moving;
  set_number(out, choose(yes, splat(1), splat(0)), context);
  out->high = choose(no, splat(0), splat(1));
  out->broken = d.broken | ~(above | below | zero);
  if (d.top) roughen(out, ~yes & ~no, 1, context); /* else it is constant, though unknown */
  propose_cut(&d, ~yes & ~no, context);
  settle(out, context);
}

static void select_branch(Model *restrict out, const Model *condition, const Model *x,
                          const Model *y, const Context *context) {
  const vec spread = vmax(x->high, y->high) - vmin(x->low, y->low);
  const mask alike = spread <= 4 * (x->noise + y->noise); /* then it does not matter */
  const mask first = (condition->low > 0) | (alike & (condition->high > 0));
  const mask second = ~first & (condition->high == 0);
  pick(out, x, y, first, second, context);
  out->broken |= condition->broken & ~alike;
  roughen(out, ~first & ~second & condition->mixed, 1, context);
  settle(out, context);
}
