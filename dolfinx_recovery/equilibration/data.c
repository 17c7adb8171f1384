/* The raw flux and the load of each cell, as coefficients of orthonormal polynomials. */
#include "dense.h"

/* Add to coefficients[row][components][modes] the projection of values[count][points][components],
 * and, unless it is null, put in `remainders` the squared norm of what the projection leaves. */
KERNEL void project(int64_t count, const int32_t *list, const double *values, int64_t points,
                    int64_t components, int64_t modes, const double *projector,
                    const double *basis, const double *weights, double *coefficients,
                    double *remainders) {
  vec samples[points], fitted[points], found[modes];
  for (int64_t first = 0; first < count; first += LANES) {
    const Rows here = rows_from(first, count, NULL), rows = rows_from(first, count, list);
    for (int i = 0; i < components; i++) {
      for (int q = 0; q < points; q++)
        samples[q] = load_one(values, points * components, q * components + i, &here);
      multiply(found, projector, modes, points, samples);
      for (int l = 0; l < rows.used; l++)
        for (int m = 0; m < modes; m++)
          coefficients[(rows.row[l] * components + i) * modes + m] += found[m][l];
    }
    if (!remainders) continue;
    multiply(fitted, basis, points, modes, found);
    vec sum = {0};
    for (int q = 0; q < points; q++)
      sum += weights[q] * (samples[q] - fitted[q]) * (samples[q] - fitted[q]);
    store_one(remainders, 1, 0, &rows, sum);
  }
}

/* raw = A grad(u), where A is constant on each cell. slopes[RAW][DOFS] gives the gradient. */
KERNEL void plain_flux(int64_t count, const int32_t *dofmap, const double *solution,
                       const double *tensor, const double *slopes, double *raw) {
  for (int64_t first = 0; first < count; first += LANES) {
    const Rows rows = rows_from(first, count, NULL);
    Rows dof = rows;
    vec u[DOFS], a[PACKED(DIM)], gradient[RAW], flux[RAW];
    for (int j = 0; j < DOFS; j++) {
      EACH_LANE(l) dof.row[l] = dofmap[rows.row[l] * DOFS + j];
      u[j] = load_one(solution, 1, 0, &dof);
    }
    for (int j = DOFS - 1; j >= 0; j--) u[j] -= u[0]; /* a large level would add its rounding */
    multiply(gradient, slopes, RAW, DOFS, u);
    load(a, tensor, PACKED(DIM), &rows);
    weigh(flux, a, DIM, RAW / DIM, gradient);
    store(raw, flux, RAW, &rows);
  }
}
