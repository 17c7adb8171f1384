/* A program from program.py, as the interpreter and the enclosure read it. */
#pragma once

#include "dense.h"
#include "elementary.h"

/* In the order of `Op`. */
enum {
  NUMBER, DOFS, COMBINE, SLOPE, ADD, MULTIPLY, DIVIDE, MINIMUM, MAXIMUM, BELOW, ABOVE, LESS, AT_MOST,
  EQUAL, SELECT, POWER, ATAN2, ABS, SQRT, SIN, COS, EXP, BESSEL_J, BESSEL_Y,
  LN, TAN, ACOS, ASIN, ATAN, COSH, SINH, TANH, ERF
};

/* `x`, `y` and `z` are registers. `length` is the number of dofs, or else 1 if the result is the
 * same at all points. */
typedef struct {
  int32_t op, out, length, x, y, z, parameter;
} Instruction;

/* One component of a Function or of the coordinates. Without a dofmap, cells share no dofs. */
typedef struct {
  int64_t values, dofmap; /* addresses */
  int64_t block, component;
} Field;

/* A table of `count` rows and `dofs` columns. Where its rows are the coefficients of monomials,
 * those start at `first`, and the dof `anchor` lies on the entity that they are on. */
typedef struct {
  int32_t offset, count, dofs, first, anchor;
} Leaf;

/* `lower` is the monomial with one power less on each axis. It comes earlier. */
typedef struct {
  int32_t powers[3], lower[3];
} Monomial;

INLINE void load_dofs(vec *out, int length, const Field *field, const Rows *rows) {
  const int32_t *dofmap = (const int32_t *)field->dofmap;
  Rows dof = *rows;
  for (int j = 0; j < length; j++) {
    if (dofmap)
      EACH_LANE(l) dof.row[l] = dofmap[rows->row[l] * length + j];
    else
      EACH_LANE(l) dof.row[l] = rows->row[l] * length + j;
    out[j] = load_one((const double *)field->values, field->block, field->component, &dof);
  }
}

/* Of a Function if `sum` is 1, and of a derivative if it is 0. */
INLINE void find_coefficients(vec *restrict out, const Leaf *leaf, const double *tables,
                              const vec *dofs, int sum) {
  vec differences[leaf->dofs];
  for (int j = 0; j < leaf->dofs; j++) differences[j] = dofs[j] - dofs[leaf->anchor];
  multiply(out, tables + leaf->offset, leaf->count, leaf->dofs, differences);
  if (sum) out[0] += dofs[leaf->anchor];
}

/* `powers` is room for the values of the monomials. */
INLINE vec value_at(const vec *point, const vec *coefficients, const Monomial *monomials,
                    int count, vec *restrict powers) {
  vec sum = {0};
  powers[0] = splat(1);
  for (int t = 1; t < count; t++) {
    const int axis = monomials[t].powers[0] ? 0 : monomials[t].powers[1] ? 1 : 2;
    powers[t] = powers[monomials[t].lower[axis]] * point[axis];
    sum += coefficients[t] * powers[t];
  }
  return coefficients[0] + sum;
}

INLINE vec lanewise(double (*function)(double), vec x) {
  for (int l = 0; l < LANES; l++) x[l] = function(x[l]);
  return x;
}

INLINE vec pairwise(double (*function)(double, double), vec x, vec y) {
  for (int l = 0; l < LANES; l++) x[l] = function(x[l], y[l]);
  return x;
}

/* An operation from BESSEL_J on. */
static vec from_library(const Instruction *step, vec x) {
  static double (*const FUNCTIONS[])(double) = {log, tan, acos, asin, atan, cosh, sinh, tanh, erf};
  if (step->op >= LN) return lanewise(FUNCTIONS[step->op - LN], x);
  for (int l = 0; l < LANES; l++) x[l] = (step->op == BESSEL_J ? jn : yn)(step->parameter, x[l]);
  return x;
}
