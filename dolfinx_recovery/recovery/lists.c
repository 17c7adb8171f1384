/* Unions of lists of mesh entities, from which patches, their samples and their targets are made.
 * Every `seen` starts as zeros, and every list of results has room for one entry to spare. */
#include "lanes.h"

/* Append an item to list number `stamp - 1` unless it is there. A branch would be unpredictable. */
INLINE int64_t append(int32_t *list, int64_t length, int32_t item, int32_t *seen, int32_t stamp) {
  const int is_new = seen[item] != stamp;
  seen[item] = stamp, list[length] = item;
  return length + is_new;
}

/* For each outer list, the union of the inner lists that it names. Without `inner_offsets`, those
 * are the rows of a table with `width` columns. */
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

/* For each vertex, the nodes at which its hat function is not zero, and its values there. `around`
 * holds cell * corners + corner. A corner's hat is `hats` at the local nodes `support`. */
KERNEL void find_supports(int64_t count, const int32_t *around_offsets, const int32_t *around,
                          int64_t corners, int64_t size, const int32_t *support,
                          const double *hats, int64_t width, const int32_t *nodes, int32_t *seen,
                          int32_t *offsets, int32_t *entries, double *weights) {
  int64_t length = offsets[0] = 0;
  for (int64_t p = 0; p < count; p++) {
    for (int64_t i = around_offsets[p], last = around_offsets[p + 1]; i < last; i++) {
      const int32_t cell = around[i] / (int32_t)corners, corner = around[i] % (int32_t)corners;
      for (int64_t j = corner * size; j < (corner + 1) * size; j++) {
        weights[length] = hats[j];
        length = append(entries, length, nodes[cell * width + support[j]], seen, p + 1);
      }
    }
    offsets[p + 1] = length;
  }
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

/* The coordinates of nodes. `shapes` holds the geometry's shape functions at a cell's `width`
 * nodes. `homes` starts as zeros, and gets for each node one of its positions in `nodes`. */
KERNEL void locate_nodes(int64_t cells, int64_t width, const int32_t *nodes, int64_t count,
                         int32_t *homes, int64_t size, const double *shapes,
                         const int32_t *geometry, int64_t dim, const double *x, double *points) {
  for (int64_t i = 0; i < cells * width; i++) homes[nodes[i]] = i;
  for (int64_t n = 0; n < count && cells > 0; n++) {
    const int32_t *cell = geometry + homes[n] / (int32_t)width * size;
    const double *shape = shapes + homes[n] % (int32_t)width * size;
    for (int64_t d = 0; d < dim; d++) {
      /* Differences keep their digits on a mesh that is far from the origin. */
      const double origin = x[cell[0] * dim + d];
      double offset = 0;
      for (int64_t j = 1; j < size; j++) offset += shape[j] * (x[cell[j] * dim + d] - origin);
      points[n * dim + d] = origin + offset;
    }
  }
}
