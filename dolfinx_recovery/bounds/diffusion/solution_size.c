/* The energy of a function's gradient, with a coefficient that is constant on each cell. */
#include "dense.h"

/* slopes[DIM * MODES][DOFS] gives the gradient in orthonormal polynomials. */
KERNEL double gradient_energy(int64_t count, const int32_t *dofmap, const double *solution,
                              const double *tensor, const double *slopes) {
  double energy = 0;
  for (int64_t first = 0; first < count; first += LANES) {
    const Rows rows = rows_from(first, count, NULL);
    vec u[DOFS], a[PACKED(DIM)], gradient[DIM * MODES], flux[DIM * MODES];
    for (int j = 0; j < DOFS; j++) EACH_LANE(l) u[j][l] = solution[dofmap[rows.row[l] * DOFS + j]];
    for (int j = DOFS - 1; j >= 0; j--) u[j] -= u[0]; /* a large level would add its rounding */
    multiply(gradient, slopes, DIM * MODES, DOFS, u);
    load(a, tensor, PACKED(DIM), &rows);
    weigh(flux, a, DIM, MODES, gradient);
    const vec cells = dot(flux, gradient, DIM * MODES);
    for (int l = 0; l < rows.used; l++) energy += cells[l];
  }
  return energy;
}
