/* Who touches whom: patches of cells, neighbours across facets, and connected pieces. */
#include "lanes.h"

/* Sort the positions in `members` by the patch that each names. `offsets` starts as zeros. */
KERNEL void sort_members(int64_t length, const int32_t *members, int64_t count, int32_t *offsets,
                         int32_t *entries) {
  for (int64_t i = 0; i < length; i++) offsets[members[i]]++;
  for (int64_t p = 0; p < count; p++) offsets[p + 1] += offsets[p];
  for (int64_t i = length - 1; i >= 0; i--) entries[--offsets[members[i]]] = i;
}

/* List the patches that are not empty in batches of one size, nearly in their own order, which
 * keeps their cells in cache. `waiting` starts as zeros and has BATCH + 1 entries for each size:
 * a count and the patches. Returns the length of the list. */
KERNEL int64_t batch_by_size(int64_t count, const int32_t *offsets, int64_t largest,
                             int32_t *waiting, int32_t *batches) {
  int64_t length = 0;
  for (int64_t p = 0; p < count; p++) {
    const int64_t size = offsets[p + 1] - offsets[p];
    if (size == 0) continue;
    int32_t *queue = waiting + size * (BATCH + 1);
    queue[++queue[0]] = p;
    if (queue[0] == BATCH) {
      memcpy(batches + length, queue + 1, BATCH * sizeof(int32_t));
      length += BATCH, queue[0] = 0;
    }
  }
  for (int64_t size = 1; size <= largest; size++) {
    const int32_t *queue = waiting + size * (BATCH + 1);
    for (int i = 1; queue[0] > 0 && i <= BATCH; i++)
      batches[length++] = queue[i < queue[0] ? i : queue[0]];
  }
  return length;
}

/* The cell across each facet of each cell, or -1. `sums` starts as zeros, one a facet. */
KERNEL void find_neighbours(int64_t cells, int64_t width, const int32_t *facets, uint32_t *sums,
                            int32_t *neighbours) {
  for (int64_t c = 0; c < cells; c++)
    for (int64_t f = 0; f < width; f++) sums[facets[c * width + f]] += c + 1;
  for (int64_t c = 0; c < cells; c++)
    for (int64_t f = 0; f < width; f++)
      neighbours[c * width + f] = (int64_t)sums[facets[c * width + f]] - c - 2;
}

INLINE int32_t root_of(int32_t *parents, int32_t c) {
  while (parents[c] != c) c = parents[c] = parents[parents[c]];
  return c;
}

/* Label each cell with the first cell that a chain of neighbours leads to. */
KERNEL void label_pieces(int64_t cells, int64_t width, const int32_t *neighbours,
                         int32_t *labels) {
  for (int64_t c = 0; c < cells; c++) labels[c] = c;
  for (int64_t i = 0; i < cells * width; i++) {
    if (neighbours[i] < 0) continue;
    const int32_t one = root_of(labels, i / width), other = root_of(labels, neighbours[i]);
    labels[one > other ? one : other] = one > other ? other : one;
  }
  for (int64_t c = 0; c < cells; c++) labels[c] = labels[labels[c]];
}
