/* Between the mesh's axes and a cell's regular frame. split_element.py has the conventions. */
#pragma once

#include "dense.h"

#define SYM PACKED(DIM)

typedef struct {
  vec at[DIM][DIM];
} Matrix;

/* The entry of a symmetric tensor that one stored value stands for, is this times that value. */
INLINE double unscale(int i, int j) { return i == j ? 1 : M_SQRT1_2; }

INLINE Matrix load_jacobian(const double *jacobians, const Rows *rows) {
  Matrix jacobian;
  load(jacobian.at[0], jacobians, DIM * DIM, rows);
  return jacobian;
}

/* Returns the determinant. */
INLINE vec invert_matrix(Matrix *restrict out, const Matrix *m) {
  UNROLL for (int i = 0; i < DIM; i++) UNROLL for (int j = 0; j < DIM; j++) {
    const int a = (i + 1) % DIM, b = (i + 2) % DIM, c = (j + 1) % DIM, d = (j + 2) % DIM;
    out->at[j][i] = DIM == 2 ? (i == j ? 1.0 : -1.0) * m->at[a][c]
                             : m->at[a][c] * m->at[b][d] - m->at[a][d] * m->at[b][c];
  }
  vec determinant = {0};
  UNROLL for (int i = 0; i < DIM; i++) determinant += m->at[i][0] * out->at[0][i];
  const vec scale = 1 / determinant;
  UNROLL for (int i = 0; i < DIM; i++) UNROLL for (int j = 0; j < DIM; j++) out->at[i][j] *= scale;
  return determinant;
}

/* The regular frame's axes in the mesh, given those on the reference cell. */
INLINE Matrix regular_axes(const Matrix *jacobian, const double *regular) {
  Matrix axes = {0};
  UNROLL for (int i = 0; i < DIM; i++) UNROLL for (int j = 0; j < DIM; j++)
    UNROLL for (int k = 0; k < DIM; k++) axes.at[i][j] += jacobian->at[i][k] * regular[k * DIM + j];
  return axes;
}

/* out = m in, or its transpose times in. Components are `step` apart in both. */
INLINE void map_vector(vec *restrict out, const Matrix *m, int transposed, const vec *restrict in,
                       int step) {
  UNROLL for (int i = 0; i < DIM; i++) {
    vec sum = {0};
    UNROLL for (int j = 0; j < DIM; j++)
      sum += (transposed ? m->at[j][i] : m->at[i][j]) * in[j * step];
    out[i * step] = sum;
  }
}

/* The matrix of s -> m s m^T on symmetric tensors. */
INLINE void tensor_map(vec out[SYM][SYM], const Matrix *m) {
  UNROLL for (int i = 0; i < DIM; i++) UNROLL for (int j = 0; j <= i; j++)
    UNROLL for (int k = 0; k < DIM; k++) UNROLL for (int l = 0; l <= k; l++)
      out[packed(i, j)][packed(k, l)] =
          (m->at[i][k] * m->at[j][l] + m->at[i][l] * m->at[j][k]) *
          ((k == l ? 0.5 : M_SQRT1_2) / unscale(i, j));
}

/* Map each mode of tensors[SYM][modes] in place. */
static inline void map_tensors(vec *restrict tensors, vec map[SYM][SYM], int modes) {
  for (int m = 0; m < modes; m++) {
    vec mapped[SYM] = {{0}};
    UNROLL for (int s = 0; s < SYM; s++) UNROLL for (int t = 0; t < SYM; t++)
      mapped[s] += map[s][t] * tensors[t * modes + m];
    UNROLL for (int s = 0; s < SYM; s++) tensors[s * modes + m] = mapped[s];
  }
}
