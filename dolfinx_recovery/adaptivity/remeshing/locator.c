/* List the pieces that may be within reach of each point, from a balanced tree of boxes.
 *
 * Node n has the children 2n and 2n + 1, and node 1 is the root. A box is its low corner and minus
 * its high one. Each piece also lies between SLABS pairs of planes, which hold it far more tightly. */

#include "lanes.h"

#define SLABS 4

static int meets_box(const double *query, const double *box) {
  for (int i = 0; i < 3; i++)
    if (query[i] + query[3] < box[i] || query[3] - query[i] < box[3 + i]) return 0;
  return 1;
}

/* A slab is a unit normal, and the least and the largest height along it. */
static int meets_slabs(const double *query, const double *slab) {
  for (int s = 0; s < SLABS; s++, slab += 5) {
    const double height = slab[0] * query[0] + slab[1] * query[1] + slab[2] * query[2];
    if (height + query[3] < slab[3] || height - query[3] > slab[4]) return 0;
  }
  return 1;
}

/* A query is a point and a reach. Returns the number of pairs, of which `room` are written.
 * An `exact` piece is all that lies in its slabs, so that a point in it needs no other piece. */
KERNEL int64_t candidates(int64_t count, const double *queries, int64_t leaves, const double *boxes,
                          const int64_t *order, const double *slabs, const int8_t *exact,
                          int64_t room, int64_t *pairs) {
  int64_t found = 0, stack[64];
  for (int64_t q = 0; q < count; q++) {
    const double *query = queries + 4 * q;
    int top = 0;
    stack[top++] = 1;
    while (top) {
      const int64_t node = stack[--top];
      if (!meets_box(query, boxes + 6 * node)) continue;
      if (node < leaves) {
        stack[top++] = 2 * node + 1;
        stack[top++] = 2 * node;
        continue;
      }
      const int64_t piece = order[node - leaves];
      if (!meets_slabs(query, slabs + 5 * SLABS * piece)) continue;
      if (found < room) pairs[2 * found] = q, pairs[2 * found + 1] = piece;
      found++;
      if (exact[piece] && query[3] == 0) break;
    }
  }
  return found;
}
