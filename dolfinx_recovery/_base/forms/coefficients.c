/* The diffusion coefficient a of each cell, carried to the reference cell: A = |det J| K a K^T,
 * with K the inverse of J. Constants: DIM, SIMPLEX, NODES a cell, and JACOBIANS, the number of
 * points at which J is taken, which are the nodes of the degree of det J. */
#include "dense.h"

enum { SYM = PACKED(DIM) };
enum { MIRRORED = 1, FLAT = 2, FOLDED = 4, WEAK = 8, NEGATIVE = 16, SKEW = 32, ANISOTROPIC = 64 };

static const double ANISOTROPY = 20; /* the ratio of eigenvalues from which a counts as such */

typedef struct {
  vec at[DIM][DIM];
} Matrix;

INLINE Matrix adjugate(const Matrix *m) {
  Matrix out;
  UNROLL for (int i = 0; i < DIM; i++) UNROLL for (int j = 0; j < DIM; j++) {
    const int p = (j + 1) % DIM, q = (j + 2) % DIM, r = (i + 1) % DIM, s = (i + 2) % DIM;
    if (DIM == 2)
      out.at[i][j] = (i == j ? 1.0 : -1.0) * m->at[p][r];
    else
      out.at[i][j] = m->at[p][r] * m->at[q][s] - m->at[p][s] * m->at[q][r];
  }
  return out;
}

INLINE Matrix transpose(const Matrix *m) {
  Matrix out;
  UNROLL for (int i = 0; i < DIM; i++) UNROLL for (int j = 0; j < DIM; j++)
    out.at[i][j] = m->at[j][i];
  return out;
}

/* out = m s m^T, for a packed s. */
INLINE void transform(vec *restrict out, const Matrix *m, const vec *s) {
  UNROLL for (int i = 0; i < DIM; i++) {
    vec row[DIM];
    weigh(row, s, DIM, 1, m->at[i]);
    UNROLL for (int j = 0; j <= i; j++) out[packed(i, j)] = dot(row, m->at[j], DIM);
  }
}

/* An upper bound on the eigenvalues of p q, for positive definite p and q, from their mean and
 * variance (Wolkowicz and Styan 1980). It is exact in 2D, and if all eigenvalues are equal. */
INLINE vec top_eigenvalue(const vec *p, const vec *q) {
  vec m[DIM][DIM] = {{{0}}}, mean = {0}, spread = {0};
  UNROLL for (int i = 0; i < DIM; i++) UNROLL for (int j = 0; j < DIM; j++)
    UNROLL for (int k = 0; k < DIM; k++) m[i][j] += p[packed(i, k)] * q[packed(k, j)];
  UNROLL for (int i = 0; i < DIM; i++) mean += m[i][i] / DIM;
  UNROLL for (int i = 0; i < DIM; i++) m[i][i] -= mean;
  UNROLL for (int i = 0; i < DIM; i++) UNROLL for (int j = 0; j < DIM; j++)
    spread += m[i][j] * m[j][i];
  return mean + vsqrt(vmax(spread, splat(0)) * ((DIM - 1.0) / DIM));
}

INLINE void set_scalar(vec *s, vec value) {
  UNROLL for (int i = 0; i < DIM; i++) UNROLL for (int j = 0; j <= i; j++)
    s[packed(i, j)] = i == j ? value : splat(0);
}

/* The square of pi times the Poincare constant of the reference cell in a metric: the diameter
 * of a simplex (Payne and Weinberger 1960, Bebendorf 2003), and at most this for a box. */
INLINE vec reach_in(const vec *metric) {
  vec reach = {0}, identity[SYM];
  set_scalar(identity, splat(1));
  if (!SIMPLEX) return top_eigenvalue(metric, identity);
  UNROLL for (int i = 0; i < DIM; i++) {
    reach = vmax(reach, metric[packed(i, i)]);
    UNROLL for (int j = 0; j < i; j++)
      reach = vmax(reach, metric[packed(i, i)] + metric[packed(j, j)] - 2 * metric[packed(i, j)]);
  }
  return reach;
}

/* The symmetric part of one control value. Returns where the rest is more than rounding. */
INLINE mask load_control(vec *a, const double *values, int64_t controls, int64_t k,
                         const Rows *rows) {
  vec m[DIM * DIM];
  mask skew = {0};
  load_some(m, values, controls * DIM * DIM, k * DIM * DIM, DIM * DIM, rows);
  UNROLL for (int i = 0; i < DIM; i++) UNROLL for (int j = 0; j <= i; j++) {
    const vec upper = m[j * DIM + i], lower = m[i * DIM + j];
    a[packed(i, j)] = (upper + lower) / 2;
    skew |= vabs(upper - lower) > 1e-13 * (vabs(m[i * DIM + i]) + vabs(m[j * DIM + j]));
  }
  return skew;
}

typedef struct {
  vec mean[SYM], inverse[SYM];
  vec floor; /* a >= floor * mean on the whole cell */
  mask flags;
} Diffusion;

/* Where a is not safely positive, a stand-in lets the estimate go on without a guarantee. */
INLINE Diffusion enclose(const double *values, int64_t controls, const Rows *rows) {
  Diffusion d = {.floor = splat(1)};
  vec a[SYM], inverse[SYM], trace = {0};
  for (int64_t k = 0; k < controls; k++) {
    d.flags |= load_control(a, values, controls, k, rows) & SKEW;
    UNROLL for (int s = 0; s < SYM; s++) d.mean[s] += a[s] * (1.0 / controls);
  }
  const mask positive = invert(d.inverse, d.mean, DIM);
  UNROLL for (int i = 0; i < DIM; i++) trace += d.mean[packed(i, i)] / DIM;
  const vec size = choose(vabs(trace) > 0, vabs(trace), splat(1));
  set_scalar(a, size), set_scalar(inverse, 1 / size);
  UNROLL for (int s = 0; s < SYM; s++) {
    d.mean[s] = choose(positive, d.mean[s], a[s]);
    d.inverse[s] = choose(positive, d.inverse[s], inverse[s]);
  }
  for (int64_t k = 0; controls > 1 && k < controls; k++) {
    load_control(a, values, controls, k, rows);
    const mask definite = invert(inverse, a, DIM);
    const vec ratio = reciprocal(top_eigenvalue(inverse, d.mean));
    d.floor = vmin(d.floor, choose(definite, ratio, splat(0)));
  }
  const mask weak = ~positive | (d.floor < 1e-12);
  d.floor = choose(weak, splat(0.5), d.floor);
  d.flags |= (weak & WEAK) | ((trace < 0) & NEGATIVE);
  return d;
}

typedef struct {
  Matrix jacobians[JACOBIANS];   /* Bernstein's coefficients of J */
  vec mean_volume, least_volume; /* of |det J| */
  mask flags;
} Shape;

/* slopes[JACOBIANS][DIM][NODES] are the derivatives of the nodes' functions, and `bernstein`
 * turns values at those points into Bernstein's coefficients. `hull` is that of `slopes`. */
INLINE void find_shape(Shape *shape, const double *points, const int32_t *nodes,
                       const double *slopes, const double *hull, const double *bernstein,
                       const Rows *rows) {
  Rows node = *rows;
  vec x[DIM][NODES], determinants[JACOBIANS], controls[JACOBIANS], mean = {0}, sides = splat(1);
  for (int n = 0; n < NODES; n++) {
    EACH_LANE(l) node.row[l] = nodes[rows->row[l] * NODES + n];
    UNROLL for (int i = 0; i < DIM; i++) x[i][n] = load_one(points, DIM, i, &node);
  }
  for (int i = 0; i < DIM; i++) /* differences are exact far from the origin, where sums are not */
    for (int n = NODES - 1; n >= 0; n--) x[i][n] -= x[i][0];
  for (int p = 0; p < JACOBIANS; p++) {
    Matrix *jacobian = shape->jacobians + p;
    for (int i = 0; i < DIM; i++)
      multiply(jacobian->at[i], slopes + p * DIM * NODES, DIM, NODES, x[i]);
    const Matrix cofactors = adjugate(jacobian), columns = transpose(jacobian);
    determinants[p] = dot(cofactors.at[0], columns.at[0], DIM);
    mean += determinants[p] / JACOBIANS;
    for (int j = 0; p == JACOBIANS - 1 && j < DIM; j++)
      sides *= dot(columns.at[j], columns.at[j], DIM);
    for (int i = 0; JACOBIANS > 1 && i < DIM; i++)
      multiply(jacobian->at[i], hull + p * DIM * NODES, DIM, NODES, x[i]);
  }
  multiply(controls, bernstein, JACOBIANS, JACOBIANS, determinants);
  vec least = shape->mean_volume = vabs(mean);
  for (int p = 0; p < JACOBIANS; p++)
    least = vmin(least, choose(mean < 0, -controls[p], controls[p]));
  const mask folded = least < 1e-10 * shape->mean_volume;
  shape->least_volume = choose(folded, shape->mean_volume / 2, least);
  const mask flat = mean * mean <= 1e-28 * sides;
  shape->flags = ((mean < 0) & MIRRORED) | (flat & FLAT) | (folded & FOLDED);
}

/* values[count][controls][DIM][DIM] are control values of a on the listed cells. The results are
 * the fields of `CellCoefficients`. */
KERNEL void measure_cells(int64_t count, const int32_t *cells, const double *values,
                          int64_t controls, const double *points, const int32_t *nodes,
                          const double *slopes, const double *hull, const double *bernstein,
                          double *tensor, double *metric, double *floor, double *reach,
                          double *volume, double *least, int8_t *flags) {
  for (int64_t first = 0; first < count; first += LANES) {
    const Rows here = rows_from(first, count, NULL), rows = rows_from(first, count, cells);
    const Diffusion a = enclose(values, controls, &here);
    Shape shape;
    find_shape(&shape, points, nodes, slopes, hull, bernstein, &rows);

    /* J is a convex combination of its coefficients, and J^T a^-1 J is convex in J. */
    vec forward[SYM] = {{0}}, backward[SYM] = {{0}}, part[SYM], widest = {0};
    const vec weight = reciprocal(JACOBIANS * shape.mean_volume);
    for (int p = 0; p < JACOBIANS; p++) {
      const Matrix cofactors = adjugate(shape.jacobians + p);
      const Matrix columns = transpose(shape.jacobians + p);
      transform(part, &cofactors, a.mean);
      UNROLL for (int s = 0; s < SYM; s++) forward[s] += weight * part[s];
      transform(part, &columns, a.inverse);
      UNROLL for (int s = 0; s < SYM; s++) backward[s] += weight * part[s];
      widest = vmax(widest, reach_in(part));
    }
    if (SIMPLEX && JACOBIANS > 1) { /* Poincare's inequality needs one metric above them all */
      vec inverse[SYM], above = {0};
      invert(inverse, backward, DIM);
      for (int p = 0; p < JACOBIANS; p++) {
        const Matrix columns = transpose(shape.jacobians + p);
        transform(part, &columns, a.inverse);
        above = vmax(above, top_eigenvalue(part, inverse));
      }
      widest = above * reach_in(backward);
    }
    set_scalar(part, splat(1));
    const vec inverse_least = top_eigenvalue(a.inverse, part);
    const mask anisotropic = inverse_least * top_eigenvalue(a.mean, part) > ANISOTROPY * (1 + 1e-9);

    store(tensor, forward, SYM, &rows);
    store(metric, backward, SYM, &rows);
    store_one(floor, 1, 0, &rows, a.floor);
    store_one(reach, 1, 0, &rows, vsqrt(widest * reciprocal(a.floor * shape.least_volume)));
    store_one(volume, 1, 0, &rows, shape.least_volume);
    store_one(least, 1, 0, &rows, a.floor / inverse_least);
    const mask found = a.flags | shape.flags | (anisotropic & ANISOTROPIC);
    EACH_LANE(l) flags[rows.row[l]] = found[l];
  }
}
