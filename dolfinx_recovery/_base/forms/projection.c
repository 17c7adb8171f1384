/* Project values at quadrature points to orthonormal polynomials. */
#include "dense.h"

/* Add to coefficients[row][components][modes] the projection of values[count][points][components],
 * and, unless it is null, put in `remainders` the squared norm of what the projection leaves. */
KERNEL void project(int64_t count, const int32_t *list, const double *values, int64_t points,
                    int64_t components, int64_t modes, const double *projector,
                    const double *basis, const double *weights, double *coefficients,
                    double *remainders) {
  vec all[points * components], samples[points], fitted[points], found[modes];
  for (int64_t first = 0; first < count; first += LANES) {
    const Rows here = rows_from(first, count, NULL), rows = rows_from(first, count, list);
    load(all, values, points * components, &here);
    vec sum = {0};
    for (int i = 0; i < components; i++) {
      for (int q = 0; q < points; q++) samples[q] = all[q * components + i];
      multiply(found, projector, modes, points, samples);
      for (int l = 0; l < rows.used; l++)
        for (int m = 0; m < modes; m++)
          coefficients[(rows.row[l] * components + i) * modes + m] += found[m][l];
      if (!remainders) continue;
      multiply(fitted, basis, points, modes, found);
      for (int q = 0; q < points; q++)
        sum += weights[q] * (samples[q] - fitted[q]) * (samples[q] - fitted[q]);
    }
    if (remainders) store_one(remainders, 1, 0, &rows, sum);
  }
}
