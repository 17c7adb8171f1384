/* Coordinates in which a bent patch of thin cells is straight.
 *
 * The patch is turned to its principal axes, the longest first. Then each coordinate loses a
 * quadratic in those before it. So the mesh's own coordinates are quadratics in the new ones. */
#pragma once

#include "dense.h"

/* The quadratic of coordinate `a` is packed, and starts at BENDS(a). */
#define BENDS(a) ((a) * ((a) * (a) - 1) / 6)

typedef struct {
  vec origin[DIM], axes[DIM * DIM], bends[BENDS(DIM) + 1]; /* the last is padding, for DIM 1 */
} Chart;
enum { CHART = sizeof(Chart) / sizeof(vec) };

/* Add x x^T to a packed matrix. */
INLINE void add_square(vec *restrict matrix, const vec *restrict x, int n) {
  UNROLL for (int i = 0; i < n; i++)
    UNROLL for (int j = 0; j <= i; j++) matrix[packed(i, j)] += x[i] * x[j];
}

/* Overwrite a point, which is given relative to the origin, with its new coordinates. */
INLINE void straighten(vec x[restrict DIM], const Chart *chart) {
  vec z[DIM];
  UNROLL for (int a = 0; a < DIM; a++) {
    z[a] = dot(chart->axes + a * DIM, x, DIM);
    UNROLL for (int b = 0; b < a; b++)
      UNROLL for (int c = 0; c <= b; c++) z[a] -= chart->bends[BENDS(a) + packed(b, c)] * z[b] * z[c];
  }
  UNROLL for (int a = 0; a < DIM; a++) x[a] = z[a];
}

/* The derivatives of the new coordinates, at `z`, along one of the mesh's axes. */
INLINE void chart_slopes(vec slopes[restrict DIM], const Chart *chart, const vec z[DIM], int axis) {
  UNROLL for (int a = 0; a < DIM; a++) {
    slopes[a] = chart->axes[a * DIM + axis];
    UNROLL for (int b = 0; b < a; b++)
      UNROLL for (int c = 0; c <= b; c++)
        slopes[a] -= chart->bends[BENDS(a) + packed(b, c)] * (slopes[b] * z[c] + z[b] * slopes[c]);
  }
}
