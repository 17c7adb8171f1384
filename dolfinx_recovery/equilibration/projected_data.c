/* The raw flux of each cell, as coefficients of orthonormal polynomials. */
#include "dense.h"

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
