/* Small dense linear algebra, one problem a lane. */
#pragma once

#include "lanes.h"

/* A symmetric matrix is stored as its lower triangle, row by row. */
#define PACKED(n) ((n) * ((n) + 1) / 2)
INLINE int packed(int i, int j) { return i > j ? PACKED(i) + j : PACKED(j) + i; }

/* out = table in, for a table with entry (i, j) at i * down + j * across. Several rows at a time,
 * so that their sums do not wait for each other. */
INLINE void multiply_strided(vec *restrict out, const double *restrict table, int rows,
                             int columns, int down, int across, const vec *restrict in) {
  enum { TILE = 6 };
  const int whole = rows - rows % TILE;
  for (int i = 0; i < whole; i += TILE) {
    vec sum[TILE] = {{0}};
    _Pragma("GCC unroll 4") for (int j = 0; j < columns; j++)
      UNROLL for (int t = 0; t < TILE; t++) sum[t] += table[(i + t) * down + j * across] * in[j];
    UNROLL for (int t = 0; t < TILE; t++) out[i + t] = sum[t];
  }
  for (int i = whole; i < rows; i++) {
    vec sum = {0};
    for (int j = 0; j < columns; j++) sum += table[i * down + j * across] * in[j];
    out[i] = sum;
  }
}

/* out[rows] = table[rows][columns] in[columns], with the same table in every lane. */
INLINE void multiply(vec *restrict out, const double *restrict table, int rows, int columns,
                     const vec *restrict in) {
  multiply_strided(out, table, rows, columns, columns, 1, in);
}

INLINE vec dot(const vec *x, const vec *y, int n) {
  vec sum = {0};
  for (int i = 0; i < n; i++) sum += x[i] * y[i];
  return sum;
}

/* out = matrix in, for a packed matrix of size n and `modes` vectors stored as in[n][modes]. */
INLINE void weigh(vec *restrict out, const vec *matrix, int n, int modes, const vec *restrict in) {
  for (int m = 0; m < modes; m++)
    UNROLL for (int i = 0; i < n; i++) {
      vec sum = {0};
      UNROLL for (int j = 0; j < n; j++) sum += matrix[packed(i, j)] * in[j * modes + m];
      out[i * modes + m] = sum;
    }
}

/* Factor a packed matrix as L D L^T in place, with 1 / D on the diagonal. A pivot below
 * `tolerance` times its diagonal entry is dropped, and `solve` then sets that unknown to zero.
 * Returns the least such ratio, which is at most 0 unless the matrix is positive definite. */
INLINE vec factor(vec *matrix, int n, double tolerance) {
  vec least = splat(1);
  for (int i = 0; i < n; i++) {
    vec *row = matrix + PACKED(i);
    for (int j = 0; j < i; j++) row[j] -= dot(row, matrix + PACKED(j), j);
    vec pivot = row[i];
    for (int j = 0; j < i; j++) {
      const vec scaled = row[j] * matrix[PACKED(j) + j];
      pivot -= scaled * row[j];
      row[j] = scaled;
    }
    const vec ratio = pivot * reciprocal(row[i]);
    least = vmin(least, ratio);
    row[i] = choose(ratio > tolerance, reciprocal(pivot), splat(0));
  }
  return least;
}

/* Overwrite x with the solution, given the result of `factor`. */
INLINE void solve(const vec *factors, int n, vec *restrict x) {
  for (int i = 0; i < n; i++) x[i] -= dot(factors + PACKED(i), x, i);
  for (int i = 0; i < n; i++) x[i] *= factors[PACKED(i) + i];
  for (int i = n - 1; i > 0; i--)
    for (int j = 0; j < i; j++) x[j] -= factors[PACKED(i) + j] * x[i];
}

/* The inverse of a packed matrix of size 1, 2 or 3. Returns where it is positive definite. */
INLINE mask invert(vec *restrict out, const vec *restrict m, int n) {
  if (n == 1) {
    out[0] = reciprocal(m[0]);
    return m[0] > 0;
  }
  const vec minor = m[0] * m[2] - m[1] * m[1];
  if (n == 2) {
    const vec scale = reciprocal(minor);
    out[0] = m[2] * scale, out[1] = -m[1] * scale, out[2] = m[0] * scale;
    return (m[0] > 0) & (minor > 0);
  }
  /* By L D L^T: cofactors would lose twice as many digits on a needle-shaped cell. */
  const vec d0 = reciprocal(m[0]), l10 = m[1] * d0, l20 = m[3] * d0;
  const vec d1 = reciprocal(m[2] - l10 * m[1]), t = m[4] - l20 * m[1], l21 = t * d1;
  const vec d2 = reciprocal(m[5] - l20 * m[3] - l21 * t), u = l10 * l21 - l20;
  out[5] = d2, out[4] = -l21 * d2, out[3] = u * d2;
  out[2] = d1 - l21 * out[4];
  out[1] = -l10 * d1 + u * out[4];
  out[0] = d0 + l10 * l10 * d1 + u * out[3];
  return (d0 > 0) & (d1 > 0) & (d2 > 0);
}
