/* Correct the tractions so that their stress is nearest the raw one, and measure that stress.
 *
 * The unknowns change the tractions and keep each cell balanced. A facet has the tractions with no
 * force or torque: a tension along each of its edges, and all that is orthogonal to the hat
 * functions. A ridge (a vertex in 2D, an edge in 3D) has a force, and a torque about its midpoint,
 * that each cell round it takes in through one facet and hands on through the other. */
#define FACETS (DIM + 1)
#define COMPONENTS PACKED(DIM)
#define MODES (FACETS * NODES)
#define TRACTION (MOMENTS * DIM)
#define SHARED (FACETS * TRACTION)
#define TORQUES (DIM * (DIM - 1) / 2)
#define WRENCH (DIM + TORQUES)
#define RIDGES (DIM * (DIM + 1) / 2)
#define OWN (TRACTION - WRENCH)
#define UNKNOWNS (FACETS * OWN + RIDGES * WRENCH)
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

/* The ridge of facet f that lies opposite its corner j, in Basix's numbers. */
INLINE int ridge_of(int f, int j) {
  const int corner = j + (j >= f), low = f < corner ? f : corner, high = f + corner - low;
  return DIM == 2 ? 3 - f - corner : low ? low + high : high - 1;
}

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
INLINE void spread(vec *restrict traction, const vec *unknowns, int f, const Shape *shape,
                   const int32_t *incidence) {
  const Facet *facet = shape->facets + f;
  vec wrench[WRENCH] = {{0}};
  UNROLL for (int j = 0; j < DIM; j++)
    add_wrench(wrench, incidence[f * RIDGES + ridge_of(f, j)],
               unknowns + FACETS * OWN + ridge_of(f, j) * WRENCH, facet->arms[j]);
  carry(traction, wrench, facet);
  add_own(traction, unknowns + f * OWN, facet);
}

/* The transpose of `spread`. It sets the facet's own unknowns, and adds to those of ridges. */
INLINE void collect(vec *restrict unknowns, const vec *motion, int f, const Shape *shape,
                    const int32_t *incidence) {
  const Facet *facet = shape->facets + f;
  vec *own = unknowns + f * OWN, torque[TORQUES] = {{0}}, rigid[WRENCH] = {{0}};
  UNROLL for (int t = 0; t < TENSIONS; t++) {
    const int a = (t + 1) % DIM, b = (t + 2) % DIM;
    own[t] = splat(0);
    UNROLL for (int i = 0; i < DIM; i++)
      own[t] += (facet->arms[a][i] - facet->arms[b][i]) * (motion[a * DIM + i] - motion[b * DIM + i]);
  }
  for (int i = HATS; i < TRACTION; i++) own[i - WRENCH] = motion[i];
  UNROLL for (int j = 0; j < DIM; j++) {
    UNROLL for (int i = 0; i < DIM; i++) rigid[i] += motion[j * DIM + i] * (1.0 / DIM);
    add_torque(torque, 1, facet->arms[j], motion + j * DIM);
  }
  weigh(rigid + DIM, facet->mobility, TORQUES, 1, torque);
  UNROLL for (int j = 0; j < DIM; j++) {
    const double sign = incidence[f * RIDGES + ridge_of(f, j)];
    vec *ridge = unknowns + FACETS * OWN + ridge_of(f, j) * WRENCH;
    UNROLL for (int i = 0; i < WRENCH; i++) ridge[i] += sign * rigid[i];
    add_turn(ridge, -sign / (DIM - 1), rigid + DIM, facet->arms[j]);
  }
}

INLINE void to_regular(vec *restrict out, const vec *restrict in, int moments, const Shape *shape) {
  for (int j = 0; j < moments; j++)
    map_vector(out + j * DIM, &shape->to_regular, 0, in + j * DIM, 1);
}

/* The `index` of the system. Bits mark what must stay zero: `held` has one for each component of a
 * facet's higher moments and then one for its tensions, and `held_ridges` one for each unknown. */
KERNEL void number_unknowns(int64_t count, const int32_t *facets, const int8_t *codes,
                            const int32_t *moment_slots, const int32_t *held,
                            const int32_t *ridges, const int8_t *turns, const int32_t *held_ridges,
                            int64_t offset, int32_t *index) {
  for (int64_t cell = 0; cell < count; cell++) {
    for (int f = 0; f < FACETS; f++) {
      const int32_t facet = facets[cell * FACETS + f];
      const int32_t *slots = slots_of(moment_slots, MOMENTS, codes, cell, f);
      const int32_t sign = outward(slots), first = 1 + facet * OWN;
      for (int t = 0; t < TENSIONS; t++)
        *index++ = !(held[facet] >> DIM & 1) * sign * (first + (DIM == 3) * (abs(slots[t]) - 1));
      for (int j = DIM; j < MOMENTS; j++)
        for (int i = 0; i < DIM; i++)
          *index++ = !(held[facet] >> i & 1) * sign * (first + (abs(slots[j]) - 1) * DIM + i - WRENCH);
    }
    for (int64_t r = cell * RIDGES; r < (cell + 1) * RIDGES; r++)
      for (int i = 0; i < WRENCH; i++)
        *index++ = !(held_ridges[ridges[r]] >> i & 1) * turns[r] * (1 + offset + ridges[r] * WRENCH + i);
  }
}

/* block = columns . matrix columns, for columns[size][width] with entries in these places. */
static inline void project(vec *restrict block, const vec *matrix, const vec *columns, int size,
                           const int *places, int width) {
  for (int u = 0; u < size; u++) {
    vec product[2 * TRACTION] = {{0}};
    for (int j = 0; j < width; j++)
      for (int i = 0; i < width; i++)
        product[i] += matrix[places[j] * SHARED + places[i]] * columns[u * width + j];
    for (int v = 0; v <= u; v++)
      block[u * size + v] = block[v * size + u] = dot(product, columns + v * width, width);
  }
}

/* Factor each cell's matrix of bubbles, and add up the diagonal blocks of facets and of ridges.
 * The three tables hold the cell's matrix for each entry of the metric, as in cell_system.c. */
KERNEL void sum_blocks(int64_t count, const double *jacobians, const double *regular,
                       const double *metric, const int32_t *index, const int32_t *incidence,
                       const double *inner_inner, const double *shared_inner,
                       const double *shared_group, int64_t offset, double *work, double *factors,
                       double *facet_blocks, double *ridge_blocks) {
  vec *matrix = (vec *)work, *coupling = matrix + SHARED * SHARED;
  for (int64_t first = 0; first < count; first += LANES) {
    Cells cells;
    Shape shape;
    open_cells(&cells, first, count, metric, index, factors);
    find_shape(&shape, jacobians, regular, &cells.rows);
    vec *inner = (vec *)(factors + first * PACKED(INNER)), solved[ROOM(INNER)];
    multiply(inner, inner_inner, PACKED(INNER), WEIGHTS, cells.metric);
    factor(inner, INNER, 1e-14);
    multiply(coupling, shared_inner, SHARED * INNER, WEIGHTS, cells.metric);
    for (int i = 0; i < SHARED; i++) {
      vec *row = matrix + i * SHARED;
      multiply(row, shared_group + i * SHARED * WEIGHTS, i / 6 * 6 + 6, WEIGHTS, cells.metric);
      memcpy(solved, coupling + i * INNER, INNER * sizeof(vec));
      solve(inner, INNER, solved);
      for (int j = 0; j <= i; j++)
        matrix[j * SHARED + i] = row[j] -= dot(solved, coupling + j * INNER, INNER);
    }

    vec handed[RIDGES][WRENCH][2][HATS], block[OWN * OWN + WRENCH * WRENCH];
    int ends[RIDGES][2][HATS];
    for (int f = 0; f < FACETS; f++) {
      const Facet *facet = shape.facets + f;
      vec columns[OWN][TRACTION];
      int places[TRACTION];
      for (int i = 0; i < TRACTION; i++) places[i] = f * TRACTION + i;
      for (int u = 0; u < OWN; u++) {
        vec own[OWN] = {{0}}, traction[TRACTION] = {{0}};
        own[u] = splat(1);
        add_own(traction, own, facet);
        to_regular(columns[u], traction, MOMENTS, &shape);
      }
      project(block, matrix, columns[0], OWN, places, TRACTION);
      add_block(facet_blocks, block, f * OWN, OWN, OWN, 0, &cells);
      for (int j = 0; j < DIM; j++) {
        const int r = ridge_of(f, j), sign = incidence[f * RIDGES + r];
        memcpy(ends[r][sign > 0], places, sizeof ends[0][0]);
        UNROLL for (int u = 0; u < WRENCH; u++) {
          vec unit[WRENCH], wrench[WRENCH], hats[HATS];
          UNROLL for (int i = 0; i < WRENCH; i++) unit[i] = splat(i == u), wrench[i] = splat(0);
          add_wrench(wrench, sign, unit, facet->arms[j]);
          carry(hats, wrench, facet);
          to_regular(handed[r][u][sign > 0], hats, DIM, &shape);
        }
      }
    }
    for (int r = 0; r < RIDGES; r++) {
      project(block, matrix, handed[r][0][0], WRENCH, ends[r][0], 2 * HATS);
      add_block(ridge_blocks, block, FACETS * OWN + r * WRENCH, WRENCH, WRENCH, offset, &cells);
    }
  }
}

/* Add to y the product of a stress, less its best bubbles, with that of each unknown. Returns its
 * squared norm. */
static double test_stress(double *y, vec *restrict field, const Cells *cells, const Shape *shape,
                          const double *table, const int32_t *incidence) {
  vec weighted[FIELD], inner[ROOM(INNER)], dofs[SHARED], unknowns[UNKNOWNS];
  condense(weighted, inner, field, cells, table);
  multiply_strided(dofs, table, SHARED, FIELD, 1, DOFS, weighted);
  for (int i = FACETS * OWN; i < UNKNOWNS; i++) unknowns[i] = splat(0);
  UNROLL for (int f = 0; f < FACETS; f++) {
    vec motion[TRACTION];
    for (int j = 0; j < TRACTION; j += DIM)
      map_vector(motion + j, &shape->to_regular, 1, dofs + f * TRACTION + j, 1);
    collect(unknowns, motion, f, shape, incidence);
  }
  scatter(y, unknowns, cells);
  const vec squares = dot(field, weighted, FIELD);
  double sum = 0;
  for (int l = 0; l < cells->rows.used; l++) sum += squares[l];
  return sum;
}

/* y += matrix x. Returns x . matrix x. */
KERNEL double apply(int64_t count, const double *jacobians, const double *regular,
                    const double *metric, const int32_t *index, const int32_t *incidence,
                    const double *table, const double *factors, const double *x, double *y) {
  double energy = 0;
  for (int64_t first = 0; first < count; first += LANES) {
    Cells cells;
    Shape shape;
    open_cells(&cells, first, count, metric, index, factors);
    find_shape(&shape, jacobians, regular, &cells.rows);
    vec unknowns[UNKNOWNS], traction[TRACTION], dofs[SHARED], field[FIELD];
    gather(unknowns, x, &cells);
    UNROLL for (int f = 0; f < FACETS; f++) {
      spread(traction, unknowns, f, &shape, incidence);
      to_regular(dofs + f * TRACTION, traction, MOMENTS, &shape);
    }
    multiply_strided(field, table, FIELD, SHARED, DOFS, 1, dofs);
    energy += test_stress(y, field, &cells, &shape, table, incidence);
  }
  return energy;
}

/* Add to changes[facet][MOMENTS][DIM] the traction that x gives it, once for each of its cells. */
KERNEL void sum_changes(int64_t count, const double *jacobians, const double *regular,
                        const double *metric, const int32_t *index, const int32_t *incidence,
                        const int32_t *facets, const int8_t *codes, const int32_t *moment_slots,
                        const double *x, double *changes) {
  for (int64_t first = 0; first < count; first += LANES) {
    Cells cells;
    Shape shape;
    open_cells(&cells, first, count, metric, index, metric);
    find_shape(&shape, jacobians, regular, &cells.rows);
    vec unknowns[UNKNOWNS], traction[TRACTION];
    gather(unknowns, x, &cells);
    for (int f = 0; f < FACETS; f++) {
      spread(traction, unknowns, f, &shape, incidence);
      for (int l = 0; l < cells.rows.used; l++) {
        const int32_t *slots = slots_of(moment_slots, MOMENTS, codes, first + l, f);
        double *row = changes + (int64_t)facets[(first + l) * FACETS + f] * TRACTION;
        for (int j = 0; j < MOMENTS; j++) UNROLL for (int i = 0; i < DIM; i++)
          row[(abs(slots[j]) - 1) * DIM + i] += outward(slots) * traction[j * DIM + i][l];
      }
    }
  }
}

/* The mesh's data and the tables that a stress is made from. */
typedef struct {
  const double *tractions, *raw, *loads, *table, *of_raw, *of_loads;
  const int32_t *facets, *moment_slots;
  const int8_t *codes;
  int raw_modes, load_modes;
} Sources;

/* gap = the raw stress less the lifting of the tractions and loads, to the degree of the tractions.
 * It, `dofs` and `loads` are in the regular frame. */
static void find_gap(vec *restrict gap, vec *restrict dofs, vec *restrict loads,
                     const Sources *from, const Shape *shape, const Rows *rows) {
  vec given[SHARED + DIM * MOST_LOADS], raw[SYM * NODES], part[FIELD], map[SYM][SYM];
  for (int f = 0; f < FACETS; f++)
    for (int l = 0; l < LANES; l++) {
      const int32_t *slots = slots_of(from->moment_slots, MOMENTS, from->codes, rows->row[l], f);
      const double *row = from->tractions + (int64_t)from->facets[rows->row[l] * FACETS + f] * TRACTION;
      for (int j = 0; j < MOMENTS; j++) UNROLL for (int i = 0; i < DIM; i++)
        given[f * TRACTION + j * DIM + i][l] = outward(slots) * row[(abs(slots[j]) - 1) * DIM + i];
    }
  to_regular(dofs, given, FACETS * MOMENTS, shape);
  load(given, from->loads, DIM * from->load_modes, rows);
  for (int m = 0; m < from->load_modes; m++)
    map_vector(loads + m, &shape->to_regular, 0, given + m, from->load_modes);
  load(raw, from->raw, SYM * from->raw_modes, rows);
  tensor_map(map, &shape->to_regular);
  map_tensors(raw, map, from->raw_modes);

  for (int s = 0; s < SYM; s++)
    multiply(gap + s * MODES, from->of_raw, MODES, from->raw_modes, raw + s * from->raw_modes);
  multiply_strided(part, from->table, FIELD, SHARED, DOFS, 1, dofs);
  for (int i = 0; i < FIELD; i++) gap[i] -= part[i];
  multiply(part, from->of_loads, FIELD, DIM * from->load_modes, loads);
  for (int i = 0; i < FIELD; i++) gap[i] -= part[i];
}

/* y += the right-hand side of the correction. Returns the squared distance that it starts from. */
KERNEL double sum_load(int64_t count, const double *jacobians, const double *regular,
                       const double *metric, const int32_t *index, const int32_t *incidence,
                       const double *factors, const int32_t *facets, const int8_t *codes,
                       const int32_t *moment_slots, const double *table, const double *of_raw,
                       const double *of_loads, int64_t raw_modes, int64_t load_modes,
                       const double *tractions, const double *raw, const double *loads, double *y) {
  const Sources from = {tractions, raw,          loads, table,     of_raw,    of_loads,
                        facets,    moment_slots, codes, raw_modes, load_modes};
  double distance = 0;
  for (int64_t first = 0; first < count; first += LANES) {
    Cells cells;
    Shape shape;
    open_cells(&cells, first, count, metric, index, factors);
    find_shape(&shape, jacobians, regular, &cells.rows);
    vec gap[FIELD], dofs[SHARED], source[DIM * MOST_LOADS];
    find_gap(gap, dofs, source, &from, &shape, &cells.rows);
    distance += test_stress(y, gap, &cells, &shape, table, incidence);
  }
  return distance;
}

/* Map tensors[SYM][modes] to the mesh's axes, where a thin cell costs fewer digits, and return
 * their squared norm in the compliance. */
static vec energy_of(vec *restrict tensors, int modes, vec map[SYM][SYM], const vec *compliance) {
  vec weighted[FIELD + SYM * MOST_ABOVE];
  map_tensors(tensors, map, modes);
  weigh(weighted, compliance, SYM, modes, tensors);
  return dot(tensors, weighted, SYM * modes);
}

/* For the stress with these tractions and the best bubbles: distances[cell] to the raw stress;
 * wrenches[cell][WRENCH], the work of its imbalance on the regular frame's rigid motions; the
 * squared norms imbalances[cell]; and values[node][DIM][DIM] of its projection, unless null. */
KERNEL void measure(int64_t count, const double *jacobians, const double *regular,
                    const double *metric, const double *compliances, const int32_t *index,
                    const double *factors, const int32_t *facets, const int8_t *codes,
                    const int32_t *moment_slots, const double *table, const double *of_raw,
                    const double *of_loads, const double *of_loads_above,
                    const double *traction_wrenches, const double *load_wrenches,
                    const double *carriers, const double *to_nodes, const double *raw_to_nodes,
                    int64_t raw_modes,
                    int64_t load_modes, int64_t modes_above, const double *tractions,
                    const double *raw, const double *loads, const int32_t *dofmap,
                    double *distances, double *wrenches, double *imbalances, double *values) {
  const Sources from = {tractions, raw,          loads, table,     of_raw,    of_loads,
                        facets,    moment_slots, codes, raw_modes, load_modes};
  for (int64_t first = 0; first < count; first += LANES) {
    Cells cells;
    Shape shape;
    open_cells(&cells, first, count, metric, index, factors);
    const Rows *rows = &cells.rows;
    find_shape(&shape, jacobians, regular, rows);
    vec gap[FIELD], weighted[FIELD], inner[ROOM(INNER)], dofs[SHARED], source[DIM * MOST_LOADS];
    find_gap(gap, dofs, source, &from, &shape, rows);
    condense(weighted, inner, gap, &cells, table);

    const Matrix jacobian = load_jacobian(jacobians, rows), axes = regular_axes(&jacobian, regular);
    Matrix inverse;
    const vec scale = 1 / vabs(invert_matrix(&inverse, &jacobian));

    vec wrench[WRENCH], loaded[WRENCH], left[DIM * FACETS], mapped[DIM * FACETS];
    multiply(wrench, traction_wrenches, WRENCH, SHARED, dofs);
    multiply(loaded, load_wrenches, WRENCH, DIM * load_modes, source);
    for (int i = 0; i < WRENCH; i++) wrench[i] += loaded[i];
    store(wrenches, wrench, WRENCH, rows);
    multiply(left, carriers, DIM * FACETS, WRENCH, wrench);
    for (int piece = 0; piece < FACETS; piece++)
      map_vector(mapped + piece, &axes, 0, left + piece, FACETS);
    store_one(imbalances, 1, 0, rows, dot(mapped, mapped, DIM * FACETS) * scale);

    vec above[SYM * MOST_ABOVE], compliance[WEIGHTS], map[SYM][SYM];
    load(compliance, compliances, WEIGHTS, rows);
    tensor_map(map, &axes);
    multiply(above, of_loads_above, SYM * modes_above, DIM * load_modes, source);
    const vec square = energy_of(gap, MODES, map, compliance) +
                       energy_of(above, modes_above, map, compliance);
    store_one(distances, 1, 0, rows, vsqrt(vabs(square * scale)));
    if (!values) continue;

    vec modes[SYM * NODES], stress[SYM][NODES], less[NODES];
    load(modes, raw, SYM * raw_modes, rows);
    for (int s = 0; s < SYM; s++) {
      multiply(stress[s], raw_to_nodes, NODES, raw_modes, modes + s * raw_modes);
      multiply(less, to_nodes, NODES, MODES, gap + s * MODES);
      for (int n = 0; n < NODES; n++) stress[s][n] = (stress[s][n] - less[n]) * scale;
    }
    for (int l = 0; l < rows->used; l++)
      for (int n = 0; n < NODES; n++) {
        double *node = values + (int64_t)dofmap[(first + l) * NODES + n] * HATS;
        UNROLL for (int i = 0; i < DIM; i++) UNROLL for (int j = 0; j < DIM; j++)
          node[i * DIM + j] = unscale(i, j) * stress[packed(i, j)][n][l];
      }
  }
}
