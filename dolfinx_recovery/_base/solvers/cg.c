/* The vector work of conjugate gradients, preconditioned by blocks of BLOCK unknowns. */
#include "dense.h"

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

/* Take `length` times `work`, the matrix times the direction, from the residual. Leave the
 * preconditioned residual in `work`, and return its product with the residual. */
KERNEL double advance(int64_t count, const double *blocks, double length, double *residual,
                      double *work) {
  double product = 0;
  for (int64_t first = 0; first < count; first += LANES) {
    const Rows rows = rows_from(first, count, NULL);
    for (int64_t i = first * BLOCK; i < (first + rows.used) * BLOCK; i++)
      residual[i] -= length * work[i];
    vec left[BLOCK], solved[BLOCK];
    load(left, residual, BLOCK, &rows);
    memcpy(solved, left, sizeof left);
    solve((const vec *)(blocks + first * PACKED(BLOCK)), BLOCK, solved);
    store(work, solved, BLOCK, &rows);
    const vec products = dot(left, solved, BLOCK);
    for (int l = 0; l < rows.used; l++) product += products[l];
  }
  return product;
}

/* Go `length` along the direction, and make the next one from `work`, which is left zero. */
KERNEL void turn(int64_t count, double length, double weight, double *restrict solution,
                 double *restrict direction, double *restrict work) {
  for (int64_t i = 0; i < count * BLOCK; i++) {
    solution[i] += length * direction[i];
    direction[i] = work[i] + weight * direction[i];
    work[i] = 0;
  }
}
