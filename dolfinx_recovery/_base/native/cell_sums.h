/* What the systems share that are sums over cells of |table dofs|^2 in each cell's own metric.
 *
 * A cell has SHARED dofs, which follow from its UNKNOWNS, and INNER ones, which it eliminates.
 * table[COMPONENTS * MODES][SHARED + INNER] turns them into a field in orthonormal modes.
 * metric[cell][PACKED(COMPONENTS)] weighs the field's components.
 * index[cell][UNKNOWNS] is +-(1 + unknown), with the cell's sign, or 0 for one that is zero. */
#pragma once

#include "dense.h"

enum { FIELD = COMPONENTS * MODES, DOFS = SHARED + INNER, WEIGHTS = PACKED(COMPONENTS) };

typedef struct {
  Rows rows;
  vec metric[WEIGHTS];
  const vec *factors; /* of the inner dofs' matrix */
  vec signs[UNKNOWNS];
  mask unknowns[UNKNOWNS];
} Cells;

INLINE void open_cells(Cells *cells, int64_t first, int64_t count, const double *metric,
                       const int32_t *index, const double *factors) {
  typedef int32_t codes __attribute__((vector_size(4 * LANES)));
  const Rows rows = cells->rows = rows_from(first, count, NULL);
  load(cells->metric, metric, WEIGHTS, &rows);
  cells->factors = (const vec *)(factors + first * PACKED(INNER));
  for (int j = 0; j < UNKNOWNS; j++) {
    codes code = {0};
    EACH_LANE(l) code[l] = index[rows.row[l] * UNKNOWNS + j];
    const codes sign = (code < 0) - (code > 0); /* true is -1 */
    cells->signs[j] = __builtin_convertvector(sign, vec);
    cells->unknowns[j] = __builtin_convertvector(sign * (code - sign), mask);
  }
}

INLINE void gather(vec *restrict dofs, const double *x, const Cells *cells) {
  for (int j = 0; j < UNKNOWNS; j++) {
    const int64_t *unknowns = (const int64_t *)(cells->unknowns + j);
    vec value = {0};
    EACH_LANE(l) value[l] = x[unknowns[l]];
    dofs[j] = cells->signs[j] * value;
  }
}

/* Cell by cell, since neighbours in the lanes would wait for each other's sums. */
INLINE void scatter(double *y, vec *restrict dofs, const Cells *cells) {
  for (int j = 0; j < UNKNOWNS; j++) dofs[j] *= cells->signs[j];
  for (int l = 0; l < cells->rows.used; l++)
    UNROLL for (int j = 0; j < UNKNOWNS; j++) y[cells->unknowns[j][l]] += dofs[j][l];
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

/* Add a cell's matrix for `size` of its unknowns from `start` on, which lie in one block of
 * `width`, to that block. `offset` is the first unknown of the first block. */
INLINE void add_block(double *blocks, vec *restrict block, int start, int size, int width,
                      int64_t offset, const Cells *cells) {
  for (int i = 0; i < size * size; i++)
    block[i] *= cells->signs[start + i / size] * cells->signs[start + i % size];
  for (int l = 0; l < cells->rows.used; l++) {
    int place[UNKNOWNS];
    int64_t which = 0;
    UNROLL for (int i = 0; i < size; i++) {
      const int64_t number = cells->unknowns[start + i][l];
      const uint32_t unknown = number < offset ? 0 : number - offset;
      which |= unknown / width, place[i] = unknown % width;
    }
    UNROLL for (int i = 0; i < size; i++) UNROLL for (int j = 0; j <= i; j++)
      blocks[which * PACKED(width) + packed(place[i], place[j])] += block[i * size + j][l];
  }
}
