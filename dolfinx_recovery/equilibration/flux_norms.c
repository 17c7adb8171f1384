/* The norms that the bound is made of, from the dofs of the final flux. Row i of `dofs` and of
 * `values` belongs to cells[i]; all other arrays have a row for each cell. */
#include "dense.h"

enum { SYM = PACKED(DIM), FIELD = DIM * MODES };

/* The mean mode of load + div(flux), and the squared norm of its other modes. */
KERNEL void find_imbalance(int64_t count, const int32_t *cells, const double *dofs,
                           const double *loads, const double *divergence, double *means,
                           double *squares) {
  for (int64_t first = 0; first < count; first += LANES) {
    const Rows here = rows_from(first, count, NULL), rows = rows_from(first, count, cells);
    vec flux[DOFS], source[LOADS], imbalance[LOADS];
    load(flux, dofs, DOFS, &here);
    multiply(imbalance, divergence, LOADS, DOFS, flux);
    load(source, loads, LOADS, &rows);
    for (int m = 0; m < LOADS; m++) imbalance[m] += source[m];
    store_one(means, 1, 0, &rows, imbalance[0]);
    store_one(squares, 1, 0, &rows, dot(imbalance + 1, imbalance + 1, LOADS - 1));
  }
}

/* |a^(-1/2) (flux - raw)| on cells where a is constant and `raw` is all of the raw flux. */
KERNEL void plain_distance(int64_t count, const int32_t *cells, const double *dofs,
                           const double *raw, const double *metric, const double *to_gap,
                           double *distances) {
  for (int64_t first = 0; first < count; first += LANES) {
    const Rows here = rows_from(first, count, NULL), rows = rows_from(first, count, cells);
    vec both[DOFS + RAW], gap[FIELD], weighted[FIELD], weights[SYM];
    load(both, dofs, DOFS, &here);
    load(both + DOFS, raw, RAW, &rows);
    load(weights, metric, SYM, &rows);
    multiply(gap, to_gap, FIELD, DOFS + RAW, both);
    weigh(weighted, weights, DIM, MODES, gap);
    store_one(distances, 1, 0, &rows, vsqrt(vabs(dot(gap, weighted, FIELD))));
  }
}

/* d.A^-1 d is no polynomial where A is one. This one lies above it if A^-1 <= mean / floor, and
 * differs from it in third order: write d = A y + z with y = mean d. */
INLINE vec majorant(const vec *gap, const vec *a, const vec *mean, vec floor) {
  vec y[DIM], ay[DIM], z[DIM], weighted[DIM];
  weigh(y, mean, DIM, 1, gap);
  weigh(ay, a, DIM, 1, y);
  UNROLL for (int i = 0; i < DIM; i++) z[i] = gap[i] - ay[i];
  weigh(weighted, mean, DIM, 1, z);
  return dot(y, ay, DIM) + 2 * dot(y, z, DIM) + dot(z, weighted, DIM) / floor;
}

/* The same distance by quadrature. values[count][points] holds the raw flux and then A, packed;
 * basis[points][DIM][DOFS] holds the flux's functions. `floor` is null unless A is a polynomial,
 * and is 0 on cells where it has no lower bound. */
KERNEL void varying_distance(int64_t count, const int32_t *cells, const double *dofs,
                             const double *values, int64_t points, const double *basis,
                             const double *weights, const double *metric, const double *floor,
                             double *distances) {
  for (int64_t first = 0; first < count; first += LANES) {
    const Rows here = rows_from(first, count, NULL), rows = rows_from(first, count, cells);
    const vec least = floor ? load_one(floor, 1, 0, &rows) : splat(0);
    vec flux[DOFS], mean[SYM], sum = {0};
    load(flux, dofs, DOFS, &here);
    load(mean, metric, SYM, &rows);
    for (int64_t q = 0; q < points; q++) {
      vec gap[DIM], at[DIM + SYM], inverse[SYM], weighted[DIM];
      load_some(at, values, points * (DIM + SYM), q * (DIM + SYM), DIM + SYM, &here);
      multiply(gap, basis + q * DIM * DOFS, DIM, DOFS, flux);
      UNROLL for (int i = 0; i < DIM; i++) gap[i] -= at[i];
      const mask definite = invert(inverse, at + DIM, DIM);
      UNROLL for (int s = 0; s < SYM; s++) inverse[s] = choose(definite, inverse[s], mean[s]);
      weigh(weighted, inverse, DIM, 1, gap);
      vec square = dot(gap, weighted, DIM);
      if (floor) square = choose(least > 0, majorant(gap, at + DIM, mean, least), square);
      sum += weights[q] * square;
    }
    store_one(distances, 1, 0, &rows, vsqrt(vabs(sum)));
  }
}
