/* Lists of mesh entities, from which patches and their samples are made. */
#include "lanes.h"

/* Append an item to list number `stamp - 1` unless it is there. A branch would be unpredictable. */
INLINE int64_t append(int32_t *list, int64_t length, int32_t item, int32_t *seen, int32_t stamp) {
  const int is_new = seen[item] != stamp;
  seen[item] = stamp, list[length] = item;
  return length + is_new;
}

/* For each outer list, the union of the inner lists that it names. Without `inner_offsets`, those
 * are the rows of a table with `width` columns. `seen` starts as zeros, and `entries` has room for
 * one to spare. */
KERNEL void unite(int64_t count, const int32_t *outer_offsets, const int32_t *outer,
                  const int32_t *inner_offsets, int64_t width, const int32_t *inner, int32_t *seen,
                  int32_t *offsets, int32_t *entries) {
  int64_t length = offsets[0] = 0;
  for (int64_t p = 0; p < count; p++) {
    for (int64_t i = outer_offsets[p], last = outer_offsets[p + 1]; i < last; i++) {
      const int64_t row = outer[i], start = inner_offsets ? inner_offsets[row] : row * width;
      const int64_t end = inner_offsets ? inner_offsets[row + 1] : start + width;
      for (int64_t j = start; j < end; j++) length = append(entries, length, inner[j], seen, p + 1);
    }
    offsets[p + 1] = length;
  }
}

/* Some of the lists, given the offsets that they will have. */
KERNEL void take(int64_t count, const int32_t *which, const int32_t *all_offsets,
                 const int32_t *all, const int32_t *offsets, int32_t *entries) {
  for (int64_t p = 0; p < count; p++)
    memcpy(entries + offsets[p], all + all_offsets[which[p]],
           (offsets[p + 1] - offsets[p]) * sizeof *all);
}

/* The finaliser of SplitMix64, a bijection that leaves no pattern in its results. */
INLINE uint64_t scramble(uint64_t x) {
  x = (x + 0x9e3779b97f4a7c15), x = (x ^ x >> 30) * 0xbf58476d1ce4e5b9;
  x = (x ^ x >> 27) * 0x94d049bb133111eb;
  return x ^ x >> 31;
}

INLINE void mark_facets(int64_t cells, const int corners, const int facets, const int size,
                        const int32_t *facet_corners, const int32_t *vertices, int64_t *marks) {
  for (const int32_t *cell = vertices; cell < vertices + cells * corners; cell += corners) {
    uint64_t codes[8], sums[8] = {0};
    UNROLL for (int i = 0; i < corners; i++) codes[i] = scramble(cell[i]) | 1;
    UNROLL for (int f = 0; f < facets; f++) {
      uint64_t code = 1;
      UNROLL for (int i = 0; i < size; i++) code *= codes[facet_corners[f * size + i]];
      UNROLL for (int i = 0; i < size; i++) sums[facet_corners[f * size + i]] ^= code ^ code >> 32;
    }
    UNROLL for (int i = 0; i < corners; i++) marks[cell[i]] ^= sums[i];
  }
}

/* Mark the vertices on the boundary without numbering the facets, which would cost more than all
 * the fits. Each cell flips a 64-bit code of each facet into the facet's vertices, so the codes of
 * facets with two cells cancel. `marks` starts as zeros, and stays zero at interior vertices. */
KERNEL void mark_boundary(int64_t cells, int64_t corners, int64_t facets, int64_t size,
                          const int32_t *facet_corners, const int32_t *vertices, int64_t *marks) {
  static const int32_t triangle[] = {1, 2, 0, 2, 0, 1};
  if (corners == 3) /* the cheapest cells, where loops of unknown length would show */
    mark_facets(cells, 3, 3, 2, triangle, vertices, marks);
  else
    mark_facets(cells, corners, facets, size, facet_corners, vertices, marks);
}
