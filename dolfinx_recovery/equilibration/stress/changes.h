/* The changes to a cell's tractions that keep it balanced, which are the correction's unknowns.
 *
 * A facet has the tractions with no force or torque: a tension along each of its edges, and all
 * that is orthogonal to the hat functions. A ridge (a vertex in 2D, an edge in 3D) has a force, and
 * a torque about its midpoint, that each cell round it takes in through one facet and hands on
 * through the other. A cell lists those of its facets first. Only they have an `index`. */
#pragma once

#define FACETS (DIM + 1)
#define COMPONENTS PACKED(DIM)
#define MODES (FACETS * NODES)
#define TRACTION (MOMENTS * DIM)
#define SHARED (FACETS * TRACTION)
#define TORQUES (DIM * (DIM - 1) / 2)
#define WRENCH (DIM + TORQUES)
#define RIDGES (DIM * (DIM + 1) / 2)
#define OWN (TRACTION - WRENCH)
#define UNKNOWNS (FACETS * OWN)
#define CHANGES (UNKNOWNS + RIDGES * WRENCH)
#include "../slots.h"
#include "cell_sums.h"
#include "frames.h"

enum { HATS = DIM * DIM, TENSIONS = TORQUES };

/* A facet's corners from its centre, and the inverse of their moment of inertia. */
typedef struct {
  vec arms[DIM][DIM], mobility[PACKED(TORQUES)];
} Facet;

typedef struct {
  Matrix to_regular;
  Facet facets[FACETS];
} Shape;

/* The ridges of the cells in the lanes, and the sense in which each cell passes round them. */
typedef struct {
  Rows rows[RIDGES];
  vec turns[RIDGES];
} Ridges;

INLINE void open_ridges(Ridges *out, const int32_t *ridges, const int8_t *turns, const Rows *rows) {
  UNROLL for (int r = 0; r < RIDGES; r++) {
    vec turn = {0};
    out->rows[r].used = rows->used;
    EACH_LANE(l) {
      out->rows[r].row[l] = ridges[rows->row[l] * RIDGES + r];
      turn[l] = turns[rows->row[l] * RIDGES + r];
    }
    out->turns[r] = turn;
  }
}

/* Add to rows of an array that several lanes may share. */
INLINE void add_rows(double *restrict data, const vec *restrict in, int width, const Rows *rows) {
  double flat[LANES * PACKED(WRENCH)];
  const Rows lanes = rows_from(0, LANES, NULL);
  store(flat, in, width, &lanes);
  for (int l = 0; l < rows->used; l++)
    UNROLL for (int i = 0; i < width; i++) data[rows->row[l] * width + i] += flat[l * width + i];
}

/* A cell's unknowns from x, in which those of the ridges begin at `offset`. */
INLINE void gather_changes(vec *restrict unknowns, const double *x, int64_t offset,
                           const Cells *cells, const Ridges *ridges) {
  gather(unknowns, x, cells);
  UNROLL for (int r = 0; r < RIDGES; r++) {
    vec *wrench = unknowns + UNKNOWNS + r * WRENCH;
    load(wrench, x + offset, WRENCH, ridges->rows + r);
    UNROLL for (int i = 0; i < WRENCH; i++) wrench[i] *= ridges->turns[r];
  }
}

INLINE void scatter_changes(double *y, int64_t offset, vec *restrict unknowns, const Cells *cells,
                            const Ridges *ridges) {
  scatter(y, unknowns, cells);
  UNROLL for (int r = 0; r < RIDGES; r++) {
    vec *wrench = unknowns + UNKNOWNS + r * WRENCH;
    UNROLL for (int i = 0; i < WRENCH; i++) wrench[i] *= ridges->turns[r];
    add_rows(y + offset, wrench, WRENCH, ridges->rows + r);
  }
}

/* The ridge of facet f that lies opposite its corner j, in Basix's numbers. */
INLINE int ridge_of(int f, int j) {
  const int corner = j + (j >= f), low = f < corner ? f : corner, high = f + corner - low;
  return DIM == 2 ? 3 - f - corner : low ? low + high : high - 1;
}

/* The sign of that ridge in the facet's boundary. It has opposite ones in its two facets. */
INLINE int incidence(int f, int j) { return (f + j) % 2 ? -1 : 1; }

/* out += scale * (arm x force) */
INLINE void add_torque(vec *out, double scale, const vec *arm, const vec *force) {
  UNROLL for (int t = 0; t < TORQUES; t++) {
    const int a = DIM == 2 ? 0 : (t + 1) % DIM, b = (a + 1) % DIM;
    out[t] += scale * (arm[a] * force[b] - arm[b] * force[a]);
  }
}

/* out += scale * (spin x arm) */
INLINE void add_turn(vec *out, double scale, const vec *spin, const vec *arm) {
  UNROLL for (int t = 0; t < TORQUES; t++) {
    const int a = DIM == 2 ? 0 : (t + 1) % DIM, b = (a + 1) % DIM;
    out[a] -= scale * spin[t] * arm[b], out[b] += scale * spin[t] * arm[a];
  }
}

static void find_shape(Shape *shape, const double *jacobians, const double *regular,
                       const Rows *rows) {
  const Matrix jacobian = load_jacobian(jacobians, rows), axes = regular_axes(&jacobian, regular);
  invert_matrix(&shape->to_regular, &axes);
  UNROLL for (int f = 0; f < FACETS; f++) {
    Facet *facet = shape->facets + f;
    vec inertia[PACKED(TORQUES)] = {{0}}, squares = {0};
    UNROLL for (int i = 0; i < DIM; i++) {
      vec corners[DIM], centre = {0};
      UNROLL for (int j = 0; j < DIM; j++)
        centre += corners[j] = j || !f ? jacobian.at[i][j - (j < f)] : splat(0);
      UNROLL for (int j = 0; j < DIM; j++) {
        facet->arms[j][i] = corners[j] - centre * (1.0 / DIM);
        squares += facet->arms[j][i] * facet->arms[j][i];
      }
    }
    UNROLL for (int a = 0; a < TORQUES; a++) UNROLL for (int b = 0; b <= a; b++) {
      inertia[packed(a, b)] = a == b ? squares : splat(0);
      UNROLL for (int j = 0; j < (DIM == 3) * DIM; j++)
        inertia[packed(a, b)] -= facet->arms[j][a] * facet->arms[j][b];
    }
    invert(facet->mobility, inertia, TORQUES);
  }
}

/* wrench += sign * a ridge's, about the facet's centre. The ridge lies opposite this arm. */
INLINE void add_wrench(vec *restrict wrench, double sign, const vec *ridge, const vec *arm) {
  UNROLL for (int i = 0; i < WRENCH; i++) wrench[i] += sign * ridge[i];
  add_torque(wrench + DIM, -sign / (DIM - 1), arm, ridge);
}

/* The least hat moments with a force and a torque. They are the same from either side. */
INLINE void carry(vec *restrict hats, const vec *wrench, const Facet *facet) {
  vec spin[TORQUES];
  weigh(spin, facet->mobility, TORQUES, 1, wrench + DIM);
  UNROLL for (int j = 0; j < DIM; j++) {
    UNROLL for (int i = 0; i < DIM; i++) hats[j * DIM + i] = wrench[i] * (1.0 / DIM);
    add_turn(hats + j * DIM, 1, spin, facet->arms[j]);
  }
}

/* Add the tensions to the hat moments, and set the other moments. */
INLINE void add_own(vec *restrict traction, const vec *own, const Facet *facet) {
  UNROLL for (int t = 0; t < TENSIONS; t++) UNROLL for (int i = 0; i < DIM; i++) {
    const int a = (t + 1) % DIM, b = (t + 2) % DIM;
    const vec pull = own[t] * (facet->arms[a][i] - facet->arms[b][i]);
    traction[a * DIM + i] += pull, traction[b * DIM + i] -= pull;
  }
  for (int i = HATS; i < TRACTION; i++) traction[i] = own[i - WRENCH];
}

/* The outward traction that a cell's unknowns give to facet f, in the mesh's axes. */
INLINE void spread(vec *restrict traction, const vec *unknowns, int f, const Shape *shape) {
  const Facet *facet = shape->facets + f;
  vec wrench[WRENCH] = {{0}};
  UNROLL for (int j = 0; j < DIM; j++)
    add_wrench(wrench, incidence(f, j), unknowns + UNKNOWNS + ridge_of(f, j) * WRENCH,
               facet->arms[j]);
  carry(traction, wrench, facet);
  add_own(traction, unknowns + f * OWN, facet);
}

/* The transpose of `spread`. It sets the facet's own unknowns, and adds to those of ridges. */
INLINE void collect(vec *restrict unknowns, const vec *motion, int f, const Shape *shape) {
  const Facet *facet = shape->facets + f;
  vec *own = unknowns + f * OWN, torque[TORQUES] = {{0}}, rigid[WRENCH] = {{0}};
  UNROLL for (int t = 0; t < TENSIONS; t++) {
    const int a = (t + 1) % DIM, b = (t + 2) % DIM;
    own[t] = splat(0);
    UNROLL for (int i = 0; i < DIM; i++)
      own[t] +=
          (facet->arms[a][i] - facet->arms[b][i]) * (motion[a * DIM + i] - motion[b * DIM + i]);
  }
  for (int i = HATS; i < TRACTION; i++) own[i - WRENCH] = motion[i];
  UNROLL for (int j = 0; j < DIM; j++) {
    UNROLL for (int i = 0; i < DIM; i++) rigid[i] += motion[j * DIM + i] * (1.0 / DIM);
    add_torque(torque, 1, facet->arms[j], motion + j * DIM);
  }
  weigh(rigid + DIM, facet->mobility, TORQUES, 1, torque);
  UNROLL for (int j = 0; j < DIM; j++) {
    const double sign = incidence(f, j);
    vec *ridge = unknowns + UNKNOWNS + ridge_of(f, j) * WRENCH;
    UNROLL for (int i = 0; i < WRENCH; i++) ridge[i] += sign * rigid[i];
    add_turn(ridge, -sign / (DIM - 1), rigid + DIM, facet->arms[j]);
  }
}

INLINE void to_regular(vec *restrict out, const vec *restrict in, int moments, const Shape *shape) {
  UNROLL for (int j = 0; j < moments; j++)
    map_vector(out + j * DIM, &shape->to_regular, 0, in + j * DIM, 1);
}
