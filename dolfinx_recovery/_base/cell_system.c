/* A symmetric system that is a sum over cells of |table dofs|^2 in each cell's own metric.
 *
 * A cell has SHARED dofs, in groups of GROUP, and INNER ones, which it eliminates itself.
 * table[COMPONENTS * MODES][SHARED + INNER] turns them into a field in orthonormal modes.
 * metric[cell][PACKED(COMPONENTS)] weighs the field's components.
 * index[cell][SHARED] is +-(1 + unknown), with the dof's sign, or 0 for a dof that is zero.
 * The unknowns of a group lie in one block of BLOCK, and the preconditioner inverts the blocks. */
#include "dense.h"

enum { FIELD = COMPONENTS * MODES, DOFS = SHARED + INNER, WEIGHTS = PACKED(COMPONENTS) };

typedef struct {
  Rows rows;
  vec metric[WEIGHTS];
  const vec *factors; /* of the inner dofs' matrix */
} Cells;

INLINE Cells cells_from(int64_t first, int64_t count, const double *metric,
                        const double *factors) {
  Cells cells = {.rows = rows_from(first, count, NULL)};
  load(cells.metric, metric, WEIGHTS, &cells.rows);
  cells.factors = (const vec *)(factors + first * PACKED(INNER));
  return cells;
}

INLINE int sign_of(int32_t code) { return (code > 0) - (code < 0); }
INLINE int64_t unknown_of(int32_t code) { return abs(code) - (code != 0); }

INLINE void gather(vec *restrict dofs, const double *x, const int32_t *index, const Rows *rows) {
  for (int j = 0; j < SHARED; j++) {
    vec value = {0}, sign = {0};
    EACH_LANE(l) {
      const int32_t code = index[rows->row[l] * SHARED + j];
      value[l] = x[unknown_of(code)], sign[l] = code;
    }
    dofs[j] = choose(sign > 0, value, choose(sign < 0, -value, splat(0)));
  }
}

INLINE void scatter(double *y, const vec *restrict dofs, const int32_t *index, const Rows *rows) {
  for (int l = 0; l < rows->used; l++)
    for (int j = 0; j < SHARED; j++) {
      const int32_t code = index[rows->row[l] * SHARED + j];
      y[unknown_of(code)] += sign_of(code) * dofs[j][l];
    }
}

/* Take from `field` its best approximation by inner dofs, and weigh what is left. */
INLINE void condense(vec *restrict weighted, vec *restrict inner, vec *restrict field,
                     const Cells *cells, const double *table) {
  weigh(weighted, cells->metric, COMPONENTS, MODES, field);
  if (INNER == 0) return;
  vec best[FIELD];
  multiply_strided(inner, table + SHARED, INNER, FIELD, 1, DOFS, weighted);
  solve(cells->factors, INNER, inner);
  multiply_strided(best, table + SHARED, FIELD, INNER, DOFS, 1, inner);
  for (int i = 0; i < FIELD; i++) field[i] -= best[i];
  weigh(weighted, cells->metric, COMPONENTS, MODES, field);
}

/* Factor each cell's inner matrix and add up the blocks. The three tables hold entries of the
 * cell's matrix for each entry of the metric: inner with inner, shared with inner, and each
 * shared dof with those of its group. */
KERNEL void sum_blocks(int64_t count, const double *metric, const int32_t *index,
                       const double *inner_inner, const double *shared_inner,
                       const double *shared_group, double *factors, double *blocks) {
  for (int64_t first = 0; first < count; first += LANES) {
    const Cells cells = cells_from(first, count, metric, factors);
    vec *inner = (vec *)(factors + first * PACKED(INNER));
    multiply(inner, inner_inner, PACKED(INNER), WEIGHTS, cells.metric);
    factor(inner, INNER, 1e-14);
    for (int start = 0; start < SHARED; start += GROUP) {
      vec block[GROUP * GROUP], coupling[ROOM(GROUP * INNER)], solved[ROOM(INNER)];
      multiply(block, shared_group + start * GROUP * WEIGHTS, GROUP * GROUP, WEIGHTS, cells.metric);
      multiply(coupling, shared_inner + start * INNER * WEIGHTS, GROUP * INNER, WEIGHTS,
               cells.metric);
      for (int i = 0; INNER > 0 && i < GROUP; i++) {
        memcpy(solved, coupling + i * INNER, INNER * sizeof(vec));
        solve(inner, INNER, solved);
        for (int j = 0; j < GROUP; j++)
          block[i * GROUP + j] -= dot(solved, coupling + j * INNER, INNER);
      }
      for (int l = 0; l < cells.rows.used; l++) {
        const int32_t *codes = index + cells.rows.row[l] * SHARED + start;
        int place[GROUP], sign[GROUP];
        int64_t which = 0;
        for (int i = 0; i < GROUP; i++) {
          const int64_t unknown = unknown_of(codes[i]);
          which |= unknown / BLOCK, place[i] = unknown % BLOCK, sign[i] = sign_of(codes[i]);
        }
        for (int i = 0; i < GROUP; i++)
          for (int j = 0; j <= i; j++)
            blocks[which * PACKED(BLOCK) + packed(place[i], place[j])] +=
                sign[i] * sign[j] * block[i * GROUP + j][l];
      }
    }
  }
}

/* Factor the blocks in place, leaving each run of LANES of them in lane order. */
KERNEL void factor_blocks(int64_t count, double *blocks) {
  for (int64_t first = 0; first < count; first += LANES) {
    const Rows rows = rows_from(first, count, NULL);
    vec block[PACKED(BLOCK)];
    load(block, blocks, PACKED(BLOCK), &rows);
    factor(block, BLOCK, 1e-14);
    memcpy(blocks + first * PACKED(BLOCK), block, sizeof(block));
  }
}

KERNEL void precondition(int64_t count, const double *blocks, const double *x, double *y) {
  for (int64_t first = 0; first < count; first += LANES) {
    const Rows rows = rows_from(first, count, NULL);
    vec values[BLOCK];
    load(values, x, BLOCK, &rows);
    solve((const vec *)(blocks + first * PACKED(BLOCK)), BLOCK, values);
    store(y, values, BLOCK, &rows);
  }
}

/* Add to y the product of a field with each shared dof's. Returns the field's squared norm. */
static vec test_field(double *y, vec *restrict field, const Cells *cells, const int32_t *index,
                      const double *table) {
  vec weighted[FIELD], inner[ROOM(INNER)], dofs[SHARED];
  condense(weighted, inner, field, cells, table);
  multiply_strided(dofs, table, SHARED, FIELD, 1, DOFS, weighted);
  scatter(y, dofs, index, &cells->rows);
  return dot(field, weighted, FIELD);
}

/* y += matrix x. */
KERNEL void apply(int64_t count, const double *metric, const int32_t *index, const double *table,
                  const double *factors, const double *x, double *y) {
  for (int64_t first = 0; first < count; first += LANES) {
    const Cells cells = cells_from(first, count, metric, factors);
    vec dofs[SHARED], field[FIELD];
    gather(dofs, x, index, &cells.rows);
    multiply_strided(field, table, FIELD, SHARED, DOFS, 1, dofs);
    test_field(y, field, &cells, index, table);
  }
}

/* y += the right-hand side for approximating target[cell][FIELD]. Returns the squared distance
 * that is left with inner dofs alone. */
KERNEL double sum_load(int64_t count, const double *metric, const int32_t *index,
                       const double *table, const double *factors, const double *target,
                       double *y) {
  double distance = 0;
  for (int64_t first = 0; first < count; first += LANES) {
    const Cells cells = cells_from(first, count, metric, factors);
    vec field[FIELD];
    load(field, target, FIELD, &cells.rows);
    const vec squares = test_field(y, field, &cells, index, table);
    for (int l = 0; l < cells.rows.used; l++) distance += squares[l];
  }
  return distance;
}

/* All dofs of each cell: the shared ones from x, and the inner ones that then fit best. */
KERNEL void expand(int64_t count, const double *metric, const int32_t *index, const double *table,
                   const double *factors, const double *target, const double *x, double *out) {
  for (int64_t first = 0; first < count; first += LANES) {
    const Cells cells = cells_from(first, count, metric, factors);
    vec dofs[DOFS + 1], field[FIELD], weighted[FIELD];
    gather(dofs, x, index, &cells.rows);
    if (INNER > 0) {
      multiply_strided(field, table, FIELD, SHARED, DOFS, 1, dofs);
      for (int i = 0; i < FIELD; i++) field[i] = load_one(target, FIELD, i, &cells.rows) - field[i];
      condense(weighted, dofs + SHARED, field, &cells, table);
    }
    store(out, dofs, DOFS, &cells.rows);
  }
}
