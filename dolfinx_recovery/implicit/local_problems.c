/* The error's Neumann problem on each cell (Horvath and Izsak, eq. 3), in a nodal basis. One cell
 * a lane. Constants: DIM, DOFS and FACETS of a cell, and the MOMENTS, or dofs, of a facet. */
#include "dense.h"

/* The columns of the values at a point, all per unit reference measure. The flux and the packed
 * diffusion tensor are carried to the reference cell. */
enum { VOLUME, REACTION, LOAD, FLUX, TENSOR = FLUX + DIM, COLUMNS = TENSOR + PACKED(DIM) };
enum { SYM = PACKED(DIM), JET = 1 + DIM /* a function's value and derivatives */ };

typedef struct {
  int64_t points;
  const double *basis; /* [DOFS][JET][points] */
  vec *values;         /* [COLUMNS][points], times the weights */
  vec *jet;            /* [JET][points], to integrate against the basis */
} Quadrature;

typedef struct {
  vec *matrix, residual[DOFS];
  vec absorbed[DOFS]; /* the reaction and Robin terms applied to the constant 1 */
} System;

INLINE vec *column(const Quadrature *rule, int c) { return rule->values + c * rule->points; }

/* Where the coefficients would not give a positive energy, take the cell's mean tensor and no
 * reaction. They are then not those of the error's equation, but the residual still is. */
INLINE void load_values(const Quadrature *rule, const double *values, const double *weights,
                        const vec *mean, const Rows *here) {
  for (int64_t q = 0; q < rule->points; q++) {
    vec at[COLUMNS], inverse[SYM];
    load_some(at, values, rule->points * COLUMNS, q * COLUMNS, COLUMNS, here);
    const mask definite = invert(inverse, at + TENSOR, DIM) & (inverse[0] > 0);
    UNROLL for (int s = 0; s < SYM; s++) at[TENSOR + s] = choose(definite, at[TENSOR + s], mean[s]);
    at[REACTION] = choose((at[REACTION] > 0) & (at[REACTION] < INFINITY), at[REACTION], splat(0));
    for (int c = 0; c < COLUMNS; c++) column(rule, c)[q] = weights[q] * at[c];
  }
}

/* The integrals of one column times each function. */
INLINE void integrate(vec *out, const Quadrature *rule, int c) {
  multiply_strided(out, rule->basis, DOFS, rule->points, JET * rule->points, 1, column(rule, c));
}

static void assemble_cell(System *system, const Quadrature *rule) {
  const int64_t points = rule->points, length = JET * points;
  for (int64_t k = 0; k < length; k++) /* the flux follows the load */
    rule->jet[k] = k < points ? column(rule, LOAD)[k] : -column(rule, LOAD)[k];
  multiply(system->residual, rule->basis, DOFS, length, rule->jet);
  integrate(system->absorbed, rule, REACTION);
  for (int i = 0; i < DOFS; i++) {
    const double *function = rule->basis + i * length;
    for (int64_t q = 0; q < points; q++) {
      rule->jet[q] = function[q] * column(rule, REACTION)[q];
      UNROLL for (int d = 0; d < DIM; d++) {
        vec sum = {0};
        UNROLL for (int e = 0; e < DIM; e++)
          sum += function[(1 + e) * points + q] * column(rule, TENSOR + packed(d, e))[q];
        rule->jet[(1 + d) * points + q] = sum;
      }
    }
    multiply(system->matrix + PACKED(i), rule->basis, i + 1, length, rule->jet);
  }
}

INLINE void add_robin(System *system, int lane, const int32_t *dofs, const double *robin) {
  for (int m = 0; m < MOMENTS; m++)
    for (int n = 0; n < MOMENTS; n++) {
      system->absorbed[dofs[m]][lane] += robin[m * MOMENTS + n];
      if (n <= m) system->matrix[packed(dofs[m], dofs[n])][lane] += robin[m * MOMENTS + n];
    }
}

/* Remove a dof from one lane's system. `factor` then drops it, and it comes out as zero. */
INLINE void constrain(System *system, int lane, int dof) {
  for (int j = 0; j < DOFS; j++) system->matrix[packed(dof, j)][lane] = 0;
}

/* Solve for the mean zero where `floating`, with the residual's mean removed. The mean is weighted
 * by the absorption, if there is any, so that constants are orthogonal to the result in energy.
 * A penalty on it then changes nothing but the rank of the matrix. */
static void fix_mean(System *system, const Quadrature *rule, mask floating) {
  vec weights[DOFS], stiffness = {0}, absorption = {0}, sum = {0}, imbalance = {0};
  for (int i = 0; i < DOFS; i++) {
    stiffness += system->matrix[packed(i, i)];
    absorption += system->absorbed[i];
    imbalance += system->residual[i];
  }
  integrate(weights, rule, VOLUME);
  for (int i = 0; i < DOFS; i++) {
    weights[i] = choose(absorption > 1e-30 * stiffness, system->absorbed[i], weights[i]);
    sum += weights[i];
  }
  const vec scale = choose(floating, reciprocal(sum), splat(0));
  for (int i = 0; i < DOFS; i++) {
    weights[i] *= scale;
    system->residual[i] -= imbalance * weights[i];
    const vec penalty = stiffness / DOFS * weights[i];
    for (int j = 0; j <= i; j++) system->matrix[PACKED(i) + j] += penalty * weights[j];
  }
}

/* The size of `work` for `solve_cells`, in units of BATCH numbers. */
KERNEL int64_t room(int64_t points) { return PACKED(DOFS) + (COLUMNS + JET) * points; }

/* values[count][points][COLUMNS] belongs to the listed cells, and the other arrays have a row for
 * each cell. natural[cell][FACETS] is a facet's row of robin[][MOMENTS][MOMENTS], or -1.
 * `residuals` gets the integrals over the cell alone. */
KERNEL void solve_cells(int64_t count, const int32_t *cells, const double *values, int64_t points,
                        const double *weights, const double *basis, const int32_t *closures,
                        const double *moments, const int32_t *natural, const double *robin,
                        const int8_t *dirichlet, const int8_t *floating, const double *tensor,
                        const int32_t *dofmap, double *work, double *error, double *squares,
                        double *residuals) {
  System system = {.matrix = (vec *)work};
  vec *const samples = system.matrix + PACKED(DOFS);
  const Quadrature rule = {points, basis, samples, samples + COLUMNS * points};
  for (int64_t first = 0; first < count; first += LANES) {
    const Rows here = rows_from(first, count, NULL), rows = rows_from(first, count, cells);
    vec mean[SYM], solution[DOFS];
    load(mean, tensor, SYM, &rows);
    load_values(&rule, values, weights, mean, &here);
    assemble_cell(&system, &rule);
    store(residuals, system.residual, DOFS, &rows);

    for (int k = 0; k < FACETS * MOMENTS; k++)
      system.residual[closures[k]] += load_one(moments, FACETS * MOMENTS, k, &rows);
    mask floats = {0};
    for (int l = 0; l < LANES; l++) {
      const int64_t facets = rows.row[l] * FACETS;
      for (int f = 0; f < FACETS; f++)
        if (natural[facets + f] >= 0)
          add_robin(&system, l, closures + f * MOMENTS,
                    robin + (int64_t)natural[facets + f] * MOMENTS * MOMENTS);
      for (int f = 0; f < FACETS; f++)
        for (int m = 0; dirichlet[facets + f] && m < MOMENTS; m++)
          constrain(&system, l, closures[f * MOMENTS + m]);
      floats[l] = -floating[rows.row[l]];
    }
    fix_mean(&system, &rule, floats);

    memcpy(solution, system.residual, sizeof solution);
    factor(system.matrix, DOFS, 1e-15);
    solve(system.matrix, DOFS, solution);
    store_one(squares, 1, 0, &rows, vabs(dot(solution, system.residual, DOFS)));
    for (int i = 0; i < DOFS; i++)
      EACH_LANE(l) error[dofmap[rows.row[l] * DOFS + i]] = solution[i][l];
  }
}
