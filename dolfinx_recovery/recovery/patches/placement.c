/* Where nodes lie, and whose hat functions reach them. A node's home is one of its places in the
 * table of each cell's `width` nodes, or -1 if no cell has it. */
#include "lanes.h"

KERNEL void find_homes(int64_t length, const int32_t *nodes, int32_t *homes) {
  for (int64_t i = 0; i < length; i++) homes[nodes[i]] = i;
}

/* `shapes` holds the geometry's `size` shape functions at each of a cell's nodes. */
KERNEL void locate(int64_t count, const int32_t *homes, int32_t width, int64_t size,
                   const double *shapes, const int32_t *geometry, int64_t dim, const double *x,
                   double *points) {
  for (int64_t n = 0; n < count; n++) {
    if (homes[n] < 0) continue;
    const int32_t *cell = geometry + homes[n] / width * size;
    const double *shape = shapes + homes[n] % width * size;
    for (int64_t d = 0; d < dim; d++) {
      /* Differences keep their digits on a mesh that is far from the origin. */
      const double origin = x[cell[0] * dim + d];
      double offset = 0;
      for (int64_t j = 1; j < size; j++) offset += shape[j] * (x[cell[j] * dim + d] - origin);
      points[n * dim + d] = origin + offset;
    }
  }
}

/* Sort the nodes by the vertices whose hat functions are not zero there. For local node i these are
 * `near[first[i]:first[i + 1]]`, with the values `hats`. Call it twice: without `entries` it adds
 * the sizes to `ends`; given where the lists end, it fills them, and leaves where they start. */
KERNEL void sort_by_vertex(int64_t count, const int32_t *homes, int32_t width, const int32_t *first,
                           const int32_t *near, const double *hats, int64_t corners,
                           const int32_t *vertices, int32_t *ends, int32_t *entries,
                           double *weights) {
  for (int64_t n = 0; n < count; n++) {
    if (homes[n] < 0) continue;
    const int32_t *cell = vertices + homes[n] / width * corners, *range = first + homes[n] % width;
    for (int64_t j = range[0], last = range[1]; j < last; j++) {
      int32_t *end = ends + cell[near[j]];
      if (entries) {
        const int64_t position = --*end;
        entries[position] = n, weights[position] = hats[j];
      } else
        ++*end;
    }
  }
}
