/* The moments of a flux on the facets of each cell. One cell a lane. Constants: DIM, FACETS,
 * MOMENTS a facet, and the NODES at which a recovered gradient is given. */
#include "dense.h"

/* The form at one point. Fluxes are carried to the reference cell, and gradients are not. */
typedef struct {
  vec flux[DIM], gradient[DIM];
  vec law[DIM][DIM]; /* from a change of the gradient to that of the flux */
} Sample;

enum { SAMPLE = sizeof(Sample) / sizeof(vec) };

INLINE vec along(const double *normal, const vec *vector) {
  vec sum = {0};
  UNROLL for (int i = 0; i < DIM; i++) sum += normal[i] * vector[i];
  return sum;
}

/* What the normal flux gains if the gradient is the one with these nodal values. */
INLINE vec gain(const Sample *at, const double *normal, const double *basis, const vec *nodal) {
  vec change[DIM], flux[DIM];
  UNROLL for (int i = 0; i < DIM; i++) change[i] = -at->gradient[i];
  for (int n = 0; n < NODES; n++)
    UNROLL for (int i = 0; i < DIM; i++) change[i] += basis[n] * nodal[n * DIM + i];
  UNROLL for (int i = 0; i < DIM; i++) flux[i] = dot(at->law[i], change, DIM);
  const vec gained = along(normal, flux);
  /* The derivative of a nonlinear law may be undefined where the law itself is not. */
  return choose(vabs(gained) < INFINITY, gained, splat(0));
}

/* values[count][FACETS][points] holds a Sample for each of the listed cells. The functions of the
 * nodes are basis[FACETS][points][NODES], and tests[FACETS][MOMENTS][points] include the weights.
 * Unless it is null, gradients[cell][NODES][DIM] takes the place of the solution's gradient. */
KERNEL void find_moments(int64_t count, const int32_t *cells, const double *values, int64_t points,
                         const double *normals, const double *basis, const double *tests,
                         const double *gradients, double *moments) {
  vec nodal[NODES * DIM], outflow[points], found[FACETS * MOMENTS];
  for (int64_t first = 0; first < count; first += LANES) {
    const Rows here = rows_from(first, count, NULL), rows = rows_from(first, count, cells);
    if (gradients) load(nodal, gradients, NODES * DIM, &rows);
    for (int f = 0; f < FACETS; f++) {
      for (int64_t q = 0; q < points; q++) {
        const int64_t point = f * points + q;
        Sample at;
        load_some((vec *)&at, values, FACETS * points * SAMPLE, point * SAMPLE, SAMPLE, &here);
        outflow[q] = along(normals + f * DIM, at.flux);
        if (gradients) outflow[q] += gain(&at, normals + f * DIM, basis + point * NODES, nodal);
      }
      multiply(found + f * MOMENTS, tests + f * MOMENTS * points, MOMENTS, points, outflow);
    }
    store(moments, found, FACETS * MOMENTS, &rows);
  }
}
