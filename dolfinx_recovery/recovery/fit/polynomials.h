/* Polynomials of total degree DEGREE in DIM variables, in coordinates that suit a patch. */
#pragma once

#include "chart.h"

/* The number of monomials of degree at most `degree`. */
#define MODES_UP_TO(degree, dim)                                                                   \
  ((dim) == 0   ? 1                                                                                \
   : (dim) == 1 ? (degree) + 1                                                                     \
   : (dim) == 2 ? PACKED((degree) + 1)                                                             \
                : PACKED((degree) + 1) * ((degree) + 3) / 3)
enum { MODES = MODES_UP_TO(DEGREE, DIM) };

/* Monomials are ordered by degree. Each but the first is variable `a` times the monomial `parent`,
 * which has one degree less and no variable before `a`. */
#define EACH_MONOMIAL(m, a, parent)                                                                \
  UNROLL for (int n = 0, m = 1; n < DEGREE; n++)                                                   \
  UNROLL for (int a = 0, end = MODES_UP_TO(n, DIM); a < DIM; a++)                                  \
  UNROLL for (int parent = end - MODES_UP_TO(n, DIM - a - 1); parent < end; parent++, m++)

/* Coordinates `map (z - centre)`, where z are the chart's. The map is lower triangular. Unless some
 * lane is `bent`, the chart is just its origin. */
typedef struct {
  Chart chart;
  int bent;
  vec centre[DIM], map[DIM * DIM];
} Frame;

/* The lower triangular map that turns a packed covariance, which is overwritten, into the identity.
 * A direction in which nothing varies is mapped to zero. */
INLINE void whiten(vec *restrict map, vec *restrict covariance, int n) {
  factor(covariance, n, 1e-15);
  UNROLL for (int i = 0; i < n; i++)
    UNROLL for (int j = 0; j < n; j++) {
      map[i * n + j] = splat(i == j);
      UNROLL for (int k = j; k < i; k++) map[i * n + j] -= covariance[packed(i, k)] * map[k * n + j];
    }
  UNROLL for (int i = 0; i < n; i++) {
    const vec scale = vsqrt(covariance[packed(i, i)]);
    UNROLL for (int j = 0; j <= i; j++) map[i * n + j] *= scale;
  }
}

/* x = map x, for a lower triangular map. */
INLINE void transform(vec *restrict x, const vec *restrict map, int n) {
  UNROLL for (int i = n - 1; i >= 0; i--) {
    x[i] *= map[i * n + i];
    UNROLL for (int j = 0; j < i; j++) x[i] += map[i * n + j] * x[j];
  }
}

/* Point number `index` of each lane's row of `width` points, in the chart. */
INLINE void load_point(vec z[DIM], const double *points, int width, int index, const Rows *rows,
                       const Frame *frame) {
  UNROLL for (int d = 0; d < DIM; d++)
    z[d] = load_one(points, width * DIM, index * DIM + d, rows) - frame->chart.origin[d];
  if (frame->bent) straighten(z, &frame->chart);
}

/* The monomials at a point of the chart. */
INLINE void tabulate(vec values[restrict MODES], const Frame *frame, const vec z[restrict DIM]) {
  vec x[DIM];
  UNROLL for (int d = 0; d < DIM; d++) x[d] = z[d] - frame->centre[d];
  transform(x, frame->map, DIM);
  values[0] = splat(1);
  EACH_MONOMIAL(m, a, parent) values[m] = x[a] * values[parent];
}

/* Their derivatives along one of the mesh's axes, by the product rule. */
INLINE void differentiate(vec slopes[restrict MODES], const vec values[restrict MODES],
                          const Frame *frame, const vec z[DIM], int axis) {
  vec along[DIM];
  UNROLL for (int a = 0; a < DIM; a++) along[a] = frame->map[a * DIM + axis];
  if (frame->bent) {
    chart_slopes(along, &frame->chart, z, axis);
    transform(along, frame->map, DIM);
  }
  slopes[0] = splat(0);
  EACH_MONOMIAL(m, a, parent)
    slopes[m] = values[1 + a] * slopes[parent] + along[a] * values[parent];
}
