/* The shape of each cell, and a constant compliance that is at least the material's on all of it. */
#include "frames.h"

enum { WEIGHTS = PACKED(SYM) };

/* A lower bound of the eigenvalues of compliance times stiffness, from their mean and their
 * variance (Wolkowicz and Styan 1980). It is exact if the two differ by a factor alone. */
static vec least_ratio(const vec *compliance, const vec *stiffness) {
  vec product[SYM][SYM] = {{{0}}}, mean = {0}, variance = {0};
  for (int i = 0; i < SYM; i++)
    for (int j = 0; j < SYM; j++)
      for (int k = 0; k < SYM; k++)
        product[i][j] += compliance[packed(i, k)] * stiffness[packed(k, j)];
  for (int i = 0; i < SYM; i++) mean += product[i][i] / SYM;
  for (int i = 0; i < SYM; i++) product[i][i] -= mean;
  for (int i = 0; i < SYM; i++)
    for (int j = 0; j < SYM; j++) variance += product[i][j] * product[j][i] / SYM;
  return mean - vsqrt(vabs(variance) * (SYM - 1));
}

/* moduli[count][controls] holds packed stiffnesses whose convex hull has all those of a cell. For
 * their mean: its inverse in the mesh's axes (compliances) and in the regular frame (metric), and
 * the share of it that all reach (floors), which is 0 unless it is positive definite. */
KERNEL void measure_cells(int64_t count, const int32_t *cells, const double *points,
                          const int32_t *nodes, int64_t width, const double *regular,
                          const double *moduli, int64_t controls, double *jacobians,
                          double *determinants, double *shapes, double *compliances,
                          double *metric, double *floors, double *stiffness_traces) {
  for (int64_t first = 0; first < count; first += LANES) {
    const Rows here = rows_from(first, count, NULL), rows = rows_from(first, count, cells);
    Matrix jacobian, inverse;
    EACH_LANE(l) {
      const int32_t *corners = nodes + rows.row[l] * width;
      UNROLL for (int i = 0; i < DIM; i++) UNROLL for (int j = 0; j < DIM; j++)
        jacobian.at[i][j][l] =
            points[(int64_t)corners[j + 1] * DIM + i] - points[(int64_t)corners[0] * DIM + i];
    }
    const vec determinant = invert_matrix(&inverse, &jacobian);
    vec shape[SYM];
    UNROLL for (int i = 0; i < DIM; i++) UNROLL for (int j = 0; j <= i; j++)
      shape[packed(i, j)] = dot(inverse.at[i], inverse.at[j], DIM);
    store(jacobians, jacobian.at[0], DIM * DIM, &rows);
    store(shapes, shape, SYM, &rows);
    store_one(determinants, 1, 0, &rows, determinant);

    vec mean[WEIGHTS] = {{0}}, stiffness[WEIGHTS], compliance[WEIGHTS], floor = splat(1);
    for (int64_t c = 0; c < controls; c++) {
      load_some(stiffness, moduli, controls * WEIGHTS, c * WEIGHTS, WEIGHTS, &here);
      for (int w = 0; w < WEIGHTS; w++) mean[w] += stiffness[w] * (1.0 / controls);
    }
    vec trace = {0};
    for (int i = 0; i < SYM; i++) trace += mean[packed(i, i)];
    store_one(stiffness_traces, 1, 0, &rows, trace);
    const mask definite = factor(mean, SYM, 1e-13) > 1e-13;
    for (int i = 0; i < SYM; i++) {
      vec column[SYM] = {{0}};
      column[i] = splat(1);
      solve(mean, SYM, column);
      for (int j = 0; j <= i; j++)
        compliance[packed(i, j)] = choose(definite, column[j], splat(i == j));
    }
    for (int64_t c = 0; controls > 1 && c < controls; c++) {
      load_some(stiffness, moduli, controls * WEIGHTS, c * WEIGHTS, WEIGHTS, &here);
      floor = vmin(floor, least_ratio(compliance, stiffness));
    }
    store(compliances, compliance, WEIGHTS, &rows);
    store_one(floors, 1, 0, &rows, choose(definite, floor, splat(0)));

    const Matrix axes = regular_axes(&jacobian, regular);
    const vec scale = 1 / vabs(determinant);
    vec map[SYM][SYM], weighted[SYM][SYM], pulled[WEIGHTS] = {{0}};
    tensor_map(map, &axes);
    weigh(weighted[0], compliance, SYM, SYM, map[0]);
    for (int i = 0; i < SYM; i++)
      for (int j = 0; j <= i; j++)
        UNROLL for (int s = 0; s < SYM; s++) pulled[packed(i, j)] += map[s][i] * weighted[s][j] * scale;
    store(metric, pulled, WEIGHTS, &rows);
  }
}
