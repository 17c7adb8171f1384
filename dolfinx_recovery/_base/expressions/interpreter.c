/* Run a program from translation.py on a chunk of cells. A register holds a vector for each point,
 * or just one if its value is the same at all points. */
#include "program.h"

/* A Function at fixed points: out = table dofs, for rows that add up to `sum`, which is 0 or 1.
 * Differences from a dof keep their digits however large the dofs' level is. That dof must count
 * at the point, so that on a facet the facet's dofs alone give the value. */
INLINE void combine(vec *restrict out, int points, const double *table, const vec *dofs, int count,
                    int sum) {
  vec differences[count];
  for (int j = 1; j < count; j++) differences[j] = dofs[j] - dofs[0];
  multiply_strided(out, table + 1, points, count - 1, count, 1, differences + 1);
  for (int q = 0; sum && q < points; q++) {
    const double *row = table + q * count;
    int anchor = 0;
    while (row[anchor] == 0) anchor++;
    if (anchor > 0) out[q] = splat(0);
    for (int j = anchor + 1; anchor > 0 && j < count; j++)
      out[q] += row[j] * (dofs[j] - dofs[anchor]);
    out[q] += dofs[anchor];
  }
}

/* The same at each lane's own points, places[points][dim], from the coefficients of monomials. */
static void evaluate(vec *restrict out, int points, const vec *places, int dim, const Leaf *leaf,
                     const Monomial *monomials, const double *tables, const vec *dofs, int sum) {
  vec coefficients[leaf->count], powers[leaf->count];
  find_coefficients(coefficients, leaf, tables, dofs, sum);
  for (int q = 0; q < points; q++)
    out[q] = value_at(places + q * dim, coefficients, monomials + leaf->first, leaf->count, powers);
}

/* A function of elementary.h at each point, and the C library's beyond the limit. */
INLINE void elementary(vec *restrict out, int points, const vec *x, vec (*fast)(vec), double limit,
                       double (*slow)(double)) {
  mask inside = splat(0) == 0;
  for (int q = 0; q < points; q++) out[q] = fast(x[q]), inside &= vabs(x[q]) < limit;
  for (int l = 0; l < LANES; l++)
    for (int q = 0; !inside[l] && q < points; q++) out[q][l] = slow(x[q][l]);
}

/* The value of `expression` in X, Y and Z at each point. */
#define POINTWISE(expression)                                                                     \
  for (int q = 0; q < step->length; q++) {                                                        \
    __attribute__((unused)) const vec X = x[q * dx], Y = y[q * dy], Z = z[q * dz];                \
    out[q] = (expression);                                                                        \
  }                                                                                               \
  break

/* values[count][points][components] on the listed cells. `results` names the register of each
 * component, and `work` has room for `registers` of `room` vectors each, and for one row.
 * Unless `places` is null, places[count][points][dim] has each cell's own points, from the centre
 * of the monomials. */
KERNEL void run(int64_t count, const int32_t *cells, int64_t steps, const int32_t *program,
                const double *numbers, const int64_t *fields, const double *tables,
                const int32_t *leaves, const int32_t *monomials, int64_t points, int64_t dim,
                const double *places, int64_t components, const int32_t *results,
                int64_t registers, int64_t room, double *work, double *values) {
  const Instruction *start = (const Instruction *)program;
  const Field *sources = (const Field *)fields;
  vec *const base = (vec *)(((uintptr_t)work + 63) / 64 * 64);
  vec *const found = base + registers * room;
  int lengths[registers];
  memset(lengths, 0, sizeof(lengths));
  for (int64_t first = 0; first < count; first += LANES) {
    const Rows here = rows_from(first, count, NULL), rows = rows_from(first, count, cells);
    if (places) load(found, places, points * dim, &here);
    for (const Instruction *step = start; step < start + steps; step++) {
      vec *restrict out = base + step->out * room;
      const vec *x = base + step->x * room, *y = base + step->y * room, *z = base + step->z * room;
      const int dx = lengths[step->x] > 1, dy = lengths[step->y] > 1, dz = lengths[step->z] > 1;
      const vec yes = splat(1), no = splat(0);
      switch (step->op) {
      case NUMBER: out[0] = splat(numbers[step->parameter]); break;
      case DOFS: load_dofs(out, step->length, sources + step->parameter, &rows); break;
      case COMBINE:
      case SLOPE: {
        const Leaf *leaf = (const Leaf *)leaves + step->parameter;
        const int sum = step->op == COMBINE;
        if (places)
          evaluate(out, step->length, found, dim, leaf, (const Monomial *)monomials, tables, x,
                   sum);
        else
          combine(out, step->length, tables + leaf->offset, x, leaf->dofs, sum);
        break;
      }
      case ADD: POINTWISE(X + Y);
      case MULTIPLY: POINTWISE(X * Y);
      case DIVIDE: POINTWISE(X / Y);
      case BELOW:
      case MINIMUM: POINTWISE(choose((X < Y) | (Y != Y), X, Y));
      case ABOVE:
      case MAXIMUM: POINTWISE(choose((X > Y) | (Y != Y), X, Y));
      case LESS: POINTWISE(choose(X < Y, yes, no));
      case AT_MOST: POINTWISE(choose(X <= Y, yes, no));
      case EQUAL: POINTWISE(choose(X == Y, yes, no));
      case SELECT: POINTWISE(choose(X != 0, Y, Z));
      case POWER: POINTWISE(pairwise(pow, X, Y));
      case ATAN2: POINTWISE(pairwise(atan2, X, Y));
      case ABS: POINTWISE(vabs(X));
      case SQRT: POINTWISE(vsqrt(X));
      case SIN: elementary(out, step->length, x, vsin, 1e6, sin); break;
      case COS: elementary(out, step->length, x, vcos, 1e6, cos); break;
      case EXP: elementary(out, step->length, x, vexp, 700, exp); break;
      default: POINTWISE(from_library(step, X));
      }
      lengths[step->out] = step->length;
    }
    for (int i = 0; i < components; i++) {
      const vec *result = base + results[i] * room;
      const int stride = lengths[results[i]] > 1;
      for (int q = 0; q < points; q++) found[q * components + i] = result[q * stride];
    }
    store(values, found, points * components, &here);
  }
}
