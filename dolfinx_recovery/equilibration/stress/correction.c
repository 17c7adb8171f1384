/* Correct the tractions so that their stress is nearest the raw one, and measure that stress. */
#include "changes.h"
#include "linear_stress.h"

/* The `index` of the facets' unknowns. The bits of `held` mark those that must stay zero: one for
 * each component of the higher moments, and then one for the tensions. */
KERNEL void number_unknowns(int64_t count, const int32_t *facets, const int8_t *codes,
                            const int32_t *moment_slots, const int32_t *held, int32_t *index) {
  for (int64_t cell = 0; cell < count; cell++)
    for (int f = 0; f < FACETS; f++) {
      const int32_t facet = facets[cell * FACETS + f], bits = ~held[facet];
      const int32_t *slots = slots_of(moment_slots, MOMENTS, codes, cell, f);
      const int32_t sign = outward(slots), first = 1 + facet * OWN;
      for (int t = 0; t < TENSIONS; t++)
        *index++ = (bits >> DIM & 1) * sign * (first + (DIM == 3) * (abs(slots[t]) - 1));
      for (int j = DIM; j < MOMENTS; j++)
        for (int i = 0; i < DIM; i++)
          *index++ = (bits >> i & 1) * sign * (first + (abs(slots[j]) - 1) * DIM + i - WRENCH);
    }
}

/* block += left^T part right, for left[rows][size] and right[columns][size]. The part of the cell's
 * matrix has rows that are SHARED apart. */
INLINE void project(vec *restrict block, const vec *part, const vec *left, int rows,
                    const vec *right, int columns, int size) {
  for (int i = 0; i < rows; i++) {
    vec product[OWN + WRENCH];
    UNROLL for (int u = 0; u < size; u++) product[u] = splat(0);
    for (int j = 0; j < columns; j++)
      UNROLL for (int u = 0; u < size; u++) product[u] += part[i * SHARED + j] * right[j * size + u];
    for (int v = 0; v < size; v++)
      UNROLL for (int u = 0; u < size; u++) block[v * size + u] += left[i * size + v] * product[u];
  }
}

/* Set column u of columns[moments * DIM][size] to a traction, in the regular frame. */
INLINE void set_column(vec *restrict columns, int u, int size, const vec *traction, int moments,
                       const Shape *shape) {
  vec mapped[TRACTION];
  to_regular(mapped, traction, moments, shape);
  for (int i = 0; i < moments * DIM; i++) columns[i * size + u] = mapped[i];
}

/* The cell's matrix of tractions, with its bubbles eliminated: all up to the end of each facet's
 * diagonal block. The tables hold it for each entry of the metric, as in cell_system.c. */
static void find_matrix(vec *restrict matrix, vec *restrict inner, const vec *metric,
                        const double *inner_inner, const double *shared_inner,
                        const double *shared_group) {
  vec *coupling = matrix + SHARED * SHARED, solved[ROOM(INNER)];
  multiply(inner, inner_inner, PACKED(INNER), WEIGHTS, metric);
  factor(inner, INNER, 1e-14);
  multiply(coupling, shared_inner, SHARED * INNER, WEIGHTS, metric);
  for (int i = 0; i < SHARED; i++) {
    vec *row = matrix + i * SHARED;
    multiply(row, shared_group + i * SHARED * WEIGHTS, i / 6 * 6 + 6, WEIGHTS, metric);
    memcpy(solved, coupling + i * INNER, INNER * sizeof(vec));
    solve(inner, INNER, solved);
    for (int j = 0; INNER > 0 && j <= i; j++) row[j] -= dot(solved, coupling + j * INNER, INNER);
    for (int j = i - i % TRACTION; j < i; j++) matrix[j * SHARED + i] = row[j];
  }
}

/* The block of the ridge between the facets f > g. Its rows are zero where `held` has a bit. */
static void add_ridge_block(double *blocks, const vec *matrix, int f, int g, const Shape *shape,
                            const int32_t *held, const Rows *rows) {
  const int sides[2] = {f, g}, corners[2] = {corner_of(f, g), corner_of(g, f)};
  vec handed[2][HATS * WRENCH], block[WRENCH * WRENCH] = {{0}}, across[WRENCH * WRENCH] = {{0}};
  for (int k = 0; k < 2; k++) {
    const Facet *facet = shape->facets + sides[k];
    UNROLL for (int u = 0; u < WRENCH; u++) {
      vec unit[WRENCH], wrench[WRENCH], hats[HATS];
      UNROLL for (int i = 0; i < WRENCH; i++) unit[i] = splat(i == u), wrench[i] = splat(0);
      add_wrench(wrench, 1, unit, facet->arms[corners[k]]);
      carry(hats, wrench, facet);
      set_column(handed[k], u, WRENCH, hats, DIM, shape);
    }
    project(block, matrix + sides[k] * TRACTION * (SHARED + 1), handed[k], HATS, handed[k], HATS,
            WRENCH);
  }
  project(across, matrix + (f * SHARED + g) * TRACTION, handed[0], HATS, handed[1], HATS, WRENCH);
  mask bits = {0};
  vec triangle[PACKED(WRENCH)];
  EACH_LANE(l) bits[l] = held[rows->row[l]];
  UNROLL for (int u = 0; u < WRENCH; u++) UNROLL for (int v = 0; v <= u; v++)
    triangle[packed(u, v)] =
        choose((bits & (1 << u | 1 << v)) == 0,
               block[u * WRENCH + v] - across[u * WRENCH + v] - across[v * WRENCH + u], splat(0));
  add_rows(blocks, triangle, PACKED(WRENCH), rows);
}

/* Factor each cell's matrix of bubbles, and add up the diagonal blocks of facets and of ridges.
 * An unknown whose row there is zero stays zero. */
KERNEL void sum_blocks(int64_t count, const double *jacobians, const double *regular,
                       const double *metric, const int32_t *index, const int32_t *ridges,
                       const int8_t *turns, const int32_t *held_ridges, const double *inner_inner,
                       const double *shared_inner, const double *shared_group, double *work,
                       double *factors, double *facet_blocks, double *ridge_blocks) {
  vec *matrix = (vec *)work;
  for (int64_t first = 0; first < count; first += LANES) {
    Cells cells;
    Ridges around;
    Shape shape;
    open_cells(&cells, first, count, metric, index, factors);
    open_ridges(&around, ridges, turns, &cells.rows);
    find_shape(&shape, jacobians, regular, &cells.rows);
    find_matrix(matrix, (vec *)(factors + first * PACKED(INNER)), cells.metric, inner_inner,
                shared_inner, shared_group);
    for (int f = 0; f < FACETS; f++) {
      vec columns[TRACTION * OWN], block[OWN * OWN] = {{0}};
      UNROLL for (int u = 0; u < OWN; u++) {
        vec own[OWN] = {{0}}, traction[TRACTION] = {{0}};
        own[u] = splat(1);
        add_own(traction, own, shape.facets + f);
        set_column(columns, u, OWN, traction, MOMENTS, &shape);
      }
      project(block, matrix + f * TRACTION * (SHARED + 1), columns, TRACTION, columns, TRACTION, OWN);
      add_block(facet_blocks, block, f * OWN, OWN, OWN, 0, &cells);
      for (int g = 0; g < f; g++)
        add_ridge_block(ridge_blocks, matrix, f, g, &shape, held_ridges,
                        around.rows + ridge_of(f, g));
    }
  }
}

/* The product of a stress, less its best bubbles, with that of each traction. Returns its square. */
INLINE vec test_stress(vec *restrict dofs, vec *restrict field, const Cells *cells,
                       const double *table) {
  vec weighted[FIELD], inner[ROOM(INNER)];
  condense(weighted, inner, field, cells, table);
  multiply_strided(dofs, table, SHARED, FIELD, 1, DOFS, weighted);
  return dot(field, weighted, FIELD);
}

/* From such products to those with the stress of each unknown. */
INLINE void test_changes(vec *restrict unknowns, const vec *restrict dofs, const Shape *shape) {
  for (int i = UNKNOWNS; i < CHANGES; i++) unknowns[i] = splat(0);
  UNROLL for (int f = 0; f < FACETS; f++) {
    vec motion[TRACTION];
    UNROLL for (int j = 0; j < TRACTION; j += DIM)
      map_vector(motion + j, &shape->to_regular, 1, dofs + f * TRACTION + j, 1);
    collect(unknowns, motion, f, shape);
  }
}

INLINE double sum_lanes(vec values, const Rows *rows) {
  double sum = 0;
  for (int l = 0; l < rows->used; l++) sum += values[l];
  return sum;
}

/* y += matrix x. Returns x . matrix x. */
KERNEL double apply(int64_t count, const double *jacobians, const double *regular,
                    const double *metric, const int32_t *index, const int32_t *ridges,
                    const int8_t *turns, int64_t offset, const double *table,
                    const double *at_vertices, const double *at_centre, const double *factors,
                    const double *x, double *y) {
  double energy = 0;
  for (int64_t first = 0; first < count; first += LANES) {
    Cells cells;
    Ridges around;
    Shape shape;
    open_cells(&cells, first, count, metric, index, factors);
    open_ridges(&around, ridges, turns, &cells.rows);
    vec unknowns[CHANGES], traction[TRACTION], dofs[SHARED], products[CHANGES];
    gather_changes(unknowns, x, offset, &cells, &around);
    find_shape(&shape, jacobians, regular, &cells.rows);
    UNROLL for (int f = 0; f < FACETS; f++) {
      spread(traction, unknowns, f, &shape);
      to_regular(dofs + f * TRACTION, traction, MOMENTS, &shape);
    }
    vec squares = {0};
    if (MOMENTS == DIM) {
      weigh_linear(dofs, cells.metric, at_vertices, at_centre);
    } else {
      vec field[FIELD];
      multiply_strided(field, table, FIELD, SHARED, DOFS, 1, dofs);
      squares = test_stress(dofs, field, &cells, table);
    }
    test_changes(products, dofs, &shape);
    energy += sum_lanes(MOMENTS == DIM ? dot(unknowns, products, CHANGES) : squares, &cells.rows);
    scatter_changes(y, offset, products, &cells, &around);
  }
  return energy;
}

/* Add to changes[facet][MOMENTS][DIM] the traction that x gives it, once for each of its cells. */
KERNEL void sum_changes(int64_t count, const double *jacobians, const double *regular,
                        const double *metric, const int32_t *index, const int32_t *ridges,
                        const int8_t *turns, int64_t offset, const int32_t *facets,
                        const int8_t *codes, const int32_t *moment_slots, const double *x,
                        double *changes) {
  for (int64_t first = 0; first < count; first += LANES) {
    Cells cells;
    Ridges around;
    Shape shape;
    open_cells(&cells, first, count, metric, index, metric);
    open_ridges(&around, ridges, turns, &cells.rows);
    find_shape(&shape, jacobians, regular, &cells.rows);
    vec unknowns[CHANGES], traction[TRACTION];
    gather_changes(unknowns, x, offset, &cells, &around);
    UNROLL for (int f = 0; f < FACETS; f++) {
      spread(traction, unknowns, f, &shape);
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
                       const double *metric, const int32_t *index, const int32_t *ridges,
                       const int8_t *turns, int64_t offset,
                       const double *factors, const int32_t *facets, const int8_t *codes,
                       const int32_t *moment_slots, const double *table, const double *of_raw,
                       const double *of_loads, int64_t raw_modes, int64_t load_modes,
                       const double *tractions, const double *raw, const double *loads, double *y) {
  const Sources from = {tractions, raw,          loads, table,     of_raw,    of_loads,
                        facets,    moment_slots, codes, raw_modes, load_modes};
  double distance = 0;
  for (int64_t first = 0; first < count; first += LANES) {
    Cells cells;
    Ridges around;
    Shape shape;
    open_cells(&cells, first, count, metric, index, factors);
    open_ridges(&around, ridges, turns, &cells.rows);
    find_shape(&shape, jacobians, regular, &cells.rows);
    vec gap[FIELD], dofs[SHARED], source[DIM * MOST_LOADS], products[CHANGES];
    find_gap(gap, dofs, source, &from, &shape, &cells.rows);
    distance += sum_lanes(test_stress(dofs, gap, &cells, table), &cells.rows);
    test_changes(products, dofs, &shape);
    scatter_changes(y, offset, products, &cells, &around);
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
 * squared norms imbalances[cell], and energies[cell] of the raw stress; and
 * values[node][DIM][DIM] of its projection. */
KERNEL void measure(int64_t count, const double *jacobians, const double *regular,
                    const double *metric, const double *compliances, const int32_t *index,
                    const double *factors, const int32_t *facets, const int8_t *codes,
                    const int32_t *moment_slots, const double *table, const double *of_raw,
                    const double *of_loads, const double *of_loads_above,
                    const double *traction_wrenches, const double *load_wrenches,
                    const double *carriers, const double *to_nodes, const double *raw_to_nodes,
                    int64_t raw_modes, int64_t load_modes, int64_t modes_above,
                    const double *tractions, const double *raw,
                    const double *loads, const int32_t *dofmap,
                    double *distances, double *wrenches, double *imbalances, double *energies,
                    double *values) {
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

    vec modes[SYM * NODES], stress[SYM][NODES], less[NODES];
    load(modes, raw, SYM * raw_modes, rows);
    weigh(weighted, compliance, SYM, raw_modes, modes);
    store_one(energies, 1, 0, rows, dot(modes, weighted, SYM * raw_modes) * scale);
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
