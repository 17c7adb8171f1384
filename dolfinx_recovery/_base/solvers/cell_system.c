/* A symmetric system that is a sum over cells, whose shared dofs are the unknowns themselves.
 *
 * They come in groups of GROUP. The unknowns of a group lie in one block of BLOCK, and the
 * preconditioner inverts the blocks. The last SINGLES are each a block by themselves. */
#define UNKNOWNS SHARED
#include "cell_sums.h"

/* The cell's matrix for `size` shared dofs from `start` on, with its inner dofs eliminated. */
INLINE void find_block(vec *restrict block, int start, int size, const double *shared_inner,
                       const double *shared_group, const Cells *cells) {
  vec coupling[ROOM(GROUP * INNER)], solved[ROOM(INNER)];
  multiply(block, shared_group + start * GROUP * WEIGHTS, size * size, WEIGHTS, cells->metric);
  multiply(coupling, shared_inner + start * INNER * WEIGHTS, size * INNER, WEIGHTS, cells->metric);
  for (int i = 0; INNER > 0 && i < size; i++) {
    memcpy(solved, coupling + i * INNER, INNER * sizeof(vec));
    solve(cells->factors, INNER, solved);
    for (int j = 0; j < size; j++) block[i * size + j] -= dot(solved, coupling + j * INNER, INNER);
  }
}

/* Factor each cell's inner matrix, and add up the blocks and the singles' diagonal, whose unknowns
 * begin at `start`. The three tables hold entries of the cell's matrix for each entry of the
 * metric: inner with inner, shared with inner, and each shared dof with those of its group. */
KERNEL void sum_blocks(int64_t count, const double *metric, const int32_t *index,
                       const double *inner_inner, const double *shared_inner,
                       const double *shared_group, double *factors, double *blocks, int64_t start,
                       double *diagonal) {
  for (int64_t first = 0; first < count; first += LANES) {
    Cells cells;
    open_cells(&cells, first, count, metric, index, factors);
    vec *inner = (vec *)(factors + first * PACKED(INNER)), block[GROUP * GROUP];
    multiply(inner, inner_inner, PACKED(INNER), WEIGHTS, cells.metric);
    factor(inner, INNER, 1e-14);
    for (int dof = 0; dof < SHARED - SINGLES; dof += GROUP) {
      find_block(block, dof, GROUP, shared_inner, shared_group, &cells);
      add_block(blocks, block, dof, GROUP, BLOCK, 0, &cells);
    }
    for (int dof = SHARED - SINGLES; dof < SHARED; dof++) {
      find_block(block, dof, 1, shared_inner, shared_group, &cells);
      add_block(diagonal, block, dof, 1, 1, start, &cells);
    }
  }
}

/* Add to y the product of a field with each shared dof's. Returns the field's squared norm. */
static double test_field(double *y, vec *restrict inner, vec *restrict field, const Cells *cells,
                         const double *table) {
  vec weighted[FIELD], dofs[SHARED];
  condense(weighted, inner, field, cells, table);
  multiply_strided(dofs, table, SHARED, FIELD, 1, DOFS, weighted);
  scatter(y, dofs, cells);
  const vec squares = dot(field, weighted, FIELD);
  double sum = 0;
  for (int l = 0; l < cells->rows.used; l++) sum += squares[l];
  return sum;
}

/* y += matrix x. Returns x . matrix x. */
KERNEL double apply(int64_t count, const double *metric, const int32_t *index, const double *table,
                    const double *factors, const double *x, double *y) {
  double energy = 0;
  for (int64_t first = 0; first < count; first += LANES) {
    Cells cells;
    open_cells(&cells, first, count, metric, index, factors);
    vec dofs[SHARED], field[FIELD], inner[ROOM(INNER)];
    gather(dofs, x, &cells);
    multiply_strided(field, table, FIELD, SHARED, DOFS, 1, dofs);
    energy += test_field(y, inner, field, &cells, table);
  }
  return energy;
}

/* y += the right-hand side for approximating target[count][FIELD], on the cells from `start` on,
 * a multiple of BATCH. Puts the best inner dofs in `alone`, and returns the squared distance that
 * they leave. */
KERNEL double sum_load(int64_t start, int64_t count, const double *metric, const int32_t *index,
                       const double *table, const double *factors, const double *target,
                       double *alone, double *y) {
  double distance = 0;
  for (int64_t first = start; first < start + count; first += LANES) {
    const Rows here = rows_from(first - start, count, NULL);
    Cells cells;
    open_cells(&cells, first, start + count, metric, index, factors);
    vec field[FIELD];
    load(field, target, FIELD, &here);
    distance += test_field(y, (vec *)(alone + first * INNER), field, &cells, table);
  }
  return distance;
}

/* All dofs of such a run: the shared ones from x, and the inner ones that then fit best. */
KERNEL void expand(int64_t start, int64_t count, const double *metric, const int32_t *index,
                   const double *table, const double *factors, const double *alone,
                   const double *x, double *out) {
  for (int64_t first = start; first < start + count; first += LANES) {
    const Rows here = rows_from(first - start, count, NULL);
    Cells cells;
    open_cells(&cells, first, start + count, metric, index, factors);
    vec dofs[DOFS + 1], field[FIELD], weighted[FIELD], *inner = dofs + SHARED;
    gather(dofs, x, &cells);
    if (INNER > 0) {
      multiply_strided(field, table, FIELD, SHARED, DOFS, 1, dofs);
      condense(weighted, inner, field, &cells, table);
      const vec *best = (const vec *)(alone + first * INNER);
      for (int i = 0; i < INNER; i++) inner[i] = best[i] - inner[i];
    }
    store(out, dofs, DOFS, &here);
  }
}
