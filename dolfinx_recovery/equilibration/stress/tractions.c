/* One row of the raw stress, as the flux that the scalar patch problems take. */
#include "frames.h"

/* flux[cell][DIM][MODES] on the reference cell, from raw[cell][SYM][MODES]. */
KERNEL void stress_row(int64_t count, const double *jacobians, const double *raw, int64_t row,
                       double *flux) {
  for (int64_t first = 0; first < count; first += LANES) {
    const Rows rows = rows_from(first, count, NULL);
    const Matrix jacobian = load_jacobian(jacobians, &rows);
    Matrix inverse;
    invert_matrix(&inverse, &jacobian);
    vec stress[SYM * MODES], picked[DIM * MODES], pulled[DIM * MODES];
    load(stress, raw, SYM * MODES, &rows);
    for (int j = 0; j < DIM; j++)
      for (int m = 0; m < MODES; m++)
        picked[j * MODES + m] = unscale(row, j) * stress[packed(row, j) * MODES + m];
    for (int m = 0; m < MODES; m++) map_vector(pulled + m, &inverse, 0, picked + m, MODES);
    store(flux, pulled, DIM * MODES, &rows);
  }
}
