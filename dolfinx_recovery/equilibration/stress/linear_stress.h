/* The energy of a split cell's stress of degree 1, for a third of the general table's work.
 *
 * That stress has one value at the centre. At a vertex it has one on each piece, and those depend on
 * the tractions at that vertex alone. */
#pragma once

#include "changes.h"

/* The number of vertex v on facet f. With the two swapped, of the facet at the vertex. */
INLINE int corner_of(int f, int v) { return v - (v > f); }

/* Replace the hat moments of the tractions by their product with the cell's matrix.
 *
 * at_vertices[FACETS][DIM][SYM][HATS] gives each vertex's values from its own tractions, and
 * at_centre[SYM][SHARED] the centre's from all. They are scaled so that a piece's energy is the sum
 * of the squares of its values, plus the square of their sum. */
INLINE void weigh_linear(vec *restrict moments, const vec *metric, const double *at_vertices,
                         const double *at_centre) {
  vec nodal[FACETS][DIM][DIM], values[FACETS][DIM][SYM], centre[SYM], sums[FACETS][SYM];
  UNROLL for (int f = 0; f < FACETS; f++) UNROLL for (int i = 0; i < DIM; i++) {
    const vec *own = moments + f * HATS + i;
    vec sum = {0};
    UNROLL for (int j = 0; j < DIM; j++) sum += own[j * DIM];
    UNROLL for (int v = 0; v < FACETS; v++)
      if (v != f) nodal[v][corner_of(v, f)][i] = (DIM + 1) * own[corner_of(f, v) * DIM] - sum;
  }
  multiply(centre, at_centre, SYM, FACETS * HATS, (vec *)nodal);
  for (int v = 0; v < FACETS; v++)
    multiply((vec *)values[v], at_vertices + v * DIM * SYM * HATS, DIM * SYM, HATS, (vec *)nodal[v]);

  UNROLL for (int s = 0; s < SYM; s++) {
    vec middle = FACETS * centre[s];
    UNROLL for (int f = 0; f < FACETS; f++) {
      sums[f][s] = centre[s];
      UNROLL for (int v = 0; v < FACETS; v++)
        if (v != f) sums[f][s] += values[v][corner_of(v, f)][s];
      middle += sums[f][s];
    }
    centre[s] = middle;
  }
  vec strain[SYM], shared[FACETS * HATS];
  weigh(strain, metric, SYM, 1, centre);
  multiply_strided(shared, at_centre, FACETS * HATS, SYM, 1, FACETS * HATS, strain);
  for (int v = 0; v < FACETS; v++) {
    vec strains[DIM][SYM];
    UNROLL for (int p = 0; p < DIM; p++) {
      UNROLL for (int s = 0; s < SYM; s++) centre[s] = values[v][p][s] + sums[p + (p >= v)][s];
      weigh(strains[p], metric, SYM, 1, centre);
    }
    vec own[HATS];
    _Pragma("GCC unroll 9") for (int i = 0; i < HATS; i++) own[i] = shared[v * HATS + i];
    for (int row = 0; row < DIM * SYM; row++)
      _Pragma("GCC unroll 9") for (int i = 0; i < HATS; i++)
        own[i] += at_vertices[(v * DIM * SYM + row) * HATS + i] * ((vec *)strains)[row];
    _Pragma("GCC unroll 9") for (int i = 0; i < HATS; i++) nodal[v][i / DIM][i % DIM] = own[i];
  }

  UNROLL for (int f = 0; f < FACETS; f++) UNROLL for (int i = 0; i < DIM; i++) {
    vec sum = {0};
    UNROLL for (int v = 0; v < FACETS; v++) if (v != f) sum += nodal[v][corner_of(v, f)][i];
    UNROLL for (int v = 0; v < FACETS; v++)
      if (v != f)
        moments[f * HATS + corner_of(f, v) * DIM + i] = (DIM + 1) * nodal[v][corner_of(v, f)][i] - sum;
  }
}
