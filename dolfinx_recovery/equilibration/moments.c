/* Balance the flux moments on the patch of each test function (Kim 2023, eq. 3.3-3.6).
 *
 * The weighted least-squares problem of a patch is an electrical network. Cells are its nodes,
 * facets its resistors, and the change to the averaged moments is the current. */
#include "slots.h"

/* n.A n for one facet of the reference cell. */
INLINE vec across(const vec *tensor, const double *normal) {
  vec sum = {0};
  UNROLL for (int i = 0; i < DIM; i++) UNROLL for (int j = 0; j < DIM; j++)
    sum += normal[i] * normal[j] * tensor[packed(i, j)];
  return sum;
}

/* Sum on each facet the raw moments of its cells times their weights, and in sums[facet][2] the
 * weights and the cells' signs. The weight is |K| / (|facet|^2 n.a n), or 1 / (n.a n) if
 * `shape_tensor`, which is A for a = 1, is not null. */
KERNEL void sum_moments(int64_t count, const double *raw, const double *tensor,
                        const double *shape_tensor, const int32_t *facets, const int8_t *codes,
                        const double *raw_moments, const double *normals,
                        const int32_t *moment_slots, double *moments, double *sums) {
  for (int64_t first = 0; first < count; first += LANES) {
    const Rows rows = rows_from(first, count, NULL);
    vec flux[RAW], a[PACKED(DIM)], shape[PACKED(DIM)], local[FACETS * MOMENTS], weights[FACETS];
    load(flux, raw, RAW, &rows);
    load(a, tensor, PACKED(DIM), &rows);
    if (shape_tensor) load(shape, shape_tensor, PACKED(DIM), &rows);
    multiply(local, raw_moments, FACETS * MOMENTS, RAW, flux);
    for (int f = 0; f < FACETS; f++) {
      const double *normal = normals + f * DIM;
      weights[f] = (shape_tensor ? across(shape, normal) : splat(1)) / across(a, normal);
    }
    for (int l = 0; l < rows.used; l++)
      for (int f = 0; f < FACETS; f++) {
        const int64_t facet = facets[rows.row[l] * FACETS + f];
        const int32_t *slots = slots_of(moment_slots, MOMENTS, codes, rows.row[l], f);
        const double sign = outward(slots), weight = weights[f][l];
        sums[2 * facet] += weight, sums[2 * facet + 1] += sign;
        UNROLL for (int j = 0; j < MOMENTS; j++)
          moments[facet * MOMENTS + abs(slots[j]) - 1] += sign * weight * local[f * MOMENTS + j][l];
      }
  }
}

/* Divide by the weights. Returns the number of facets whose two cells lie on the same side. */
KERNEL int64_t average(int64_t count, const double *sums, double *moments, double *conductances) {
  int64_t overlaps = 0;
  for (int64_t facet = 0; facet < count; facet++) {
    conductances[facet] = sums[2 * facet] > 0 ? 1 / sums[2 * facet] : 0;
    for (int j = 0; j < MOMENTS; j++) moments[facet * MOMENTS + j] *= conductances[facet];
    overlaps += fabs(sums[2 * facet + 1]) > 1;
  }
  return overlaps;
}

/* defects[cell][TESTS]: the cell's residual less its outward moments, for each test.
 * links[cell][FACETS]: the conductances of its facets. */
KERNEL void find_defects(int64_t count, const double *raw, const double *loads,
                         const double *moments, const double *conductances, const int32_t *facets,
                         const int8_t *codes, const double *test_flux, const double *test_load,
                         const int32_t *closures, const int32_t *moment_slots, double *defects,
                         double *links) {
  for (int64_t first = 0; first < count; first += LANES) {
    const Rows rows = rows_from(first, count, NULL);
    vec flux[RAW], source[LOADS], defect[TESTS], tested[TESTS], local[FACETS * MOMENTS];
    load(flux, raw, RAW, &rows);
    load(source, loads, LOADS, &rows);
    multiply(defect, test_flux, TESTS, RAW, flux);
    multiply(tested, test_load, TESTS, LOADS, source);
    gather_moments(local, moments, facets, codes, moment_slots, &rows);
    for (int t = 0; t < TESTS; t++) defect[t] -= tested[t];
    for (int i = 0; i < FACETS * MOMENTS; i++) defect[closures[i]] -= local[i];
    store(defects, defect, TESTS, &rows);
    for (int64_t i = first * FACETS; i < (first + rows.used) * FACETS; i++)
      links[i] = conductances[facets[i]];
  }
}

/* Add each cell's defects to the residual of the equations, whose tests are Lagrange's functions.
 * hats[TESTS][corners] holds the hat functions at the nodes. */
KERNEL void sum_defects(int64_t count, const double *defects, const int32_t *tests,
                        int64_t corners, const double *hats, double *residual) {
  for (int64_t i = 0; i < count * TESTS; i += TESTS) {
    for (int t = 0; t < TESTS; t++) residual[tests[i + t]] += defects[i + t];
    for (int v = 0; v < corners && corners < TESTS; v++) {
      double others = 0;
      for (int t = corners; t < TESTS; t++) others += hats[t * corners + v] * defects[i + t];
      residual[tests[i + v]] -= others;
    }
  }
}

/* One patch a lane, each of `size` cells. Cell i is linked to no cell before from[i], which never
 * decreases with i, so that elimination makes no link outside this envelope. */
typedef struct {
  int size;
  const int32_t *from, *rows;
  vec *links;  /* between cells i > j, at rows[i] + j */
  vec *ground; /* the conductance from each cell to the outside */
  vec *source, *share;
} Network;

/* What the networks are made from. An entry of a patch is cell * TESTS + test. */
typedef struct {
  const int32_t *neighbours;
  const double *links, *leaks;
  const int8_t *on_facet;
  double *defects;
  int32_t *places; /* the position of each cell in the patch at hand */
} Cells;

INLINE Network network_in(vec *room, int size, const int32_t *from, const int32_t *rows) {
  memset(room + 3 * size, 0, (rows[size - 1] + size) * sizeof(vec));
  return (Network){size, from, rows, room + 3 * size, room, room + size, room + 2 * size};
}

INLINE void fill_lane(Network net, int lane, const int32_t *members, const Cells *cells) {
  for (int i = 0; i < net.size; i++) cells->places[members[i] / TESTS] = i;
  for (int i = 0; i < net.size; i++) {
    const int64_t cell = members[i] / TESTS, test = members[i] % TESTS;
    double ground = cells->leaks ? cells->leaks[cell] : 0, share = 0;
    UNROLL for (int f = 0; f < FACETS; f++) {
      const int32_t other = cells->neighbours[cell * FACETS + f];
      const double link = cells->links[cell * FACETS + f];
      share += link;
      if (!cells->on_facet[f * TESTS + test]) continue;
      if (other < 0) {
        ground += link;
      } else {
        const int j = cells->places[other];
        net.links[net.rows[i > j ? i : j] + (i > j ? j : i)][lane] = link;
      }
    }
    net.ground[i][lane] = ground, net.share[i][lane] = share;
    net.source[i][lane] = cells->defects[members[i]];
  }
}

/* Gaussian elimination that only adds positive numbers (Grassmann, Taksar and Heyman 1985). It is
 * accurate at any contrast, and the last pivot of a piece that has no ground is exactly zero.
 * What the sources of such a piece add up to cannot flow anywhere: it stays in the cells, in
 * proportion to their `share`. Leaves the potentials in `source`. */
static void solve_network(Network net) {
  for (int i = net.size - 1; i >= 0; i--) {
    const vec *row = net.links + net.rows[i];
    const int from = net.from[i];
    vec pivot = net.ground[i];
    for (int j = from; j < i; j++) pivot += row[j];
    const vec inverse = reciprocal(pivot);
    for (int j = from; j < i; j++) {
      const vec part = row[j] * inverse;
      vec *other = net.links + net.rows[j];
      for (int k = from; k < j; k++) other[k] += part * row[k];
      net.ground[j] += part * net.ground[i];
      net.source[j] += part * net.source[i];
      net.share[j] += part * net.share[i];
    }
    net.ground[i] = inverse;
  }
  /* The part that stays is the same in all cells of a piece. It takes the place of `share`. */
  for (int i = 0; i < net.size; i++) {
    const int from = net.from[i];
    const vec *row = net.links + net.rows[i] + from, inverse = net.ground[i];
    const vec stays = choose(inverse > 0, dot(row, net.share + from, i - from) * inverse,
                             net.source[i] * reciprocal(net.share[i]));
    net.source[i] += dot(row, net.source + from, i - from) - stays * net.share[i];
    net.source[i] *= inverse, net.share[i] = stays;
  }
}

/* List a patch's members breadth first, and for each the first one that it is linked to
 * (Cuthill and McKee 1969). A ring of cells then has an envelope of width 2. */
static void order_patch(int size, const int32_t *members, const Cells *cells, int32_t *ordered,
                        int32_t *from) {
  for (int i = 0; i < size; i++) cells->places[members[i] / TESTS] = i;
  for (int i = 0, listed = 0, seed = 0; i < size; i++) {
    if (i == listed) { /* a new piece */
      while (cells->places[members[seed] / TESTS] < 0) seed++;
      cells->places[members[seed] / TESTS] = -1;
      ordered[listed] = members[seed], from[listed++] = i;
    }
    const int64_t cell = ordered[i] / TESTS, test = ordered[i] % TESTS;
    for (int f = 0; f < FACETS; f++) {
      const int32_t other = cells->neighbours[cell * FACETS + f];
      if (!cells->on_facet[f * TESTS + test] || other < 0 || cells->places[other] < 0) continue;
      ordered[listed] = members[cells->places[other]], from[listed++] = i;
      cells->places[other] = -1;
    }
  }
}

/* About 256 MB, and a second or two. */
static const double MOST_LINKS = 4e6, MOST_STEPS = 2e9;

/* Solve one large patch, in lane 0. Returns 0 if it is beyond the limits. */
static int solve_large(int size, const int32_t *members, const Cells *cells) {
  int32_t *ordered = malloc(3 * sizeof(int32_t) * size);
  if (!ordered) return 0;
  int32_t *from = ordered + size, *rows = from + size;
  order_patch(size, members, cells, ordered, from);
  double links = 0, steps = 0;
  for (int i = 0; i < size && links <= MOST_LINKS; i++) {
    const double width = i - from[i];
    rows[i] = links - from[i];
    links += width, steps += width * width;
  }
  const int fits = links <= MOST_LINKS && steps <= MOST_STEPS;
  vec *room = fits ? calloc(3 * size + (size_t)links + 1, sizeof(vec)) : NULL;
  const int solved = room != NULL;
  if (solved) {
    const Network net = network_in(room, size, from, rows);
    fill_lane(net, 0, ordered, cells);
    solve_network(net);
    for (int i = 0; i < size; i++) cells->defects[ordered[i]] = net.source[i][0];
  }
  free(room), free(ordered);
  return solved;
}

/* Replace the defects by potentials. `leaks`, unless null, connects cells to the outside. `places`
 * has room for a number a cell, and `work` for a full network of DENSE cells. Returns a patch that
 * is too large to solve, or -1. */
KERNEL int64_t solve_patches(int64_t count, const int32_t *batches, const int32_t *offsets,
                             const int32_t *entries, const int32_t *neighbours,
                             const double *links, const double *leaks, const int8_t *on_facet,
                             double *defects, int32_t *places, double *work) {
  const Cells cells = {neighbours, links, leaks, on_facet, defects, places};
  int32_t from[DENSE] = {0}, rows[DENSE];
  for (int i = 0; i < DENSE; i++) rows[i] = PACKED(i);
  for (int64_t first = 0; first < count; first += LANES) {
    const int32_t *batch = batches + first;
    const int size = offsets[batch[0] + 1] - offsets[batch[0]];
    /* A batch may repeat a patch, whose defects are then gone. */
    int used = 0;
    while (used < LANES && !((first + used) % BATCH && batch[used] == batch[used - 1])) used++;
    if (size > DENSE) {
      for (int l = 0; l < used; l++)
        if (!solve_large(size, entries + offsets[batch[l]], &cells)) return batch[l];
      continue;
    }
    const Network net = network_in((vec *)work, size, from, rows);
    for (int l = 0; l < LANES; l++) fill_lane(net, l, entries + offsets[batch[l]], &cells);
    solve_network(net);
    for (int l = 0; l < used; l++)
      for (int i = 0; i < size; i++) defects[entries[offsets[batch[l]] + i]] = net.source[i][l];
  }
  return -1;
}

/* Add the currents to the moments of the facets of the first `count` cells. Of a facet's two
 * cells the later one does so, or the one whose neighbour is in the halo. */
KERNEL void add_currents(int64_t count, const double *potentials, const int32_t *neighbours,
                         const double *links, const int32_t *tests, const int32_t *facets,
                         const int8_t *codes, const int32_t *closures, const int32_t *moment_slots,
                         double *moments) {
  for (int64_t cell = 0; cell < count; cell++)
    for (int f = 0; f < FACETS; f++) {
      const int64_t other = neighbours[cell * FACETS + f];
      if (other > cell && other < count) continue;
      const int32_t *slots = slots_of(moment_slots, MOMENTS, codes, cell, f);
      const double link = outward(slots) * links[cell * FACETS + f];
      double *row = moments + (int64_t)facets[cell * FACETS + f] * MOMENTS - 1;
      for (int j = 0; j < MOMENTS; j++) {
        const int64_t here = cell * TESTS + closures[f * MOMENTS + j];
        double drop = potentials[here];
        if (other >= 0) {
          int there = 0;
          for (int t = 0; t < TESTS; t++) there += t * (tests[other * TESTS + t] == tests[here]);
          drop -= potentials[other * TESTS + there];
        }
        row[abs(slots[j])] += link * drop;
      }
    }
}
