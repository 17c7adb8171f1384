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

/* One patch a lane, each of `size` cells. */
typedef struct {
  int size;
  vec *links;  /* between cells i > j, packed; the diagonal is not used */
  vec *ground; /* the conductance from each cell to the outside */
  vec *source, *share;
} Network;

/* Gaussian elimination that only adds positive numbers (Grassmann, Taksar and Heyman 1985). It is
 * accurate at any contrast, and the last pivot of a piece that has no ground is exactly zero.
 * What the sources of such a piece add up to cannot flow anywhere: it stays in the cells, in
 * proportion to their `share`. Leaves the potentials in `source`. */
static void solve_network(Network net) {
  for (int i = net.size - 1; i >= 0; i--) {
    const vec *row = net.links + PACKED(i);
    vec pivot = net.ground[i];
    for (int j = 0; j < i; j++) pivot += row[j];
    const vec inverse = reciprocal(pivot);
    for (int j = 0; j < i; j++) {
      const vec part = row[j] * inverse;
      vec *other = net.links + PACKED(j);
      for (int k = 0; k < j; k++) other[k] += part * row[k];
      net.ground[j] += part * net.ground[i];
      net.source[j] += part * net.source[i];
      net.share[j] += part * net.share[i];
    }
    net.ground[i] = inverse;
  }
  /* The part that stays is the same in all cells of a piece. It takes the place of `share`. */
  for (int i = 0; i < net.size; i++) {
    const vec *row = net.links + PACKED(i), inverse = net.ground[i];
    const vec stays = choose(inverse > 0, dot(row, net.share, i) * inverse,
                             net.source[i] * reciprocal(net.share[i]));
    net.source[i] = (net.source[i] - stays * net.share[i] + dot(row, net.source, i)) * inverse;
    net.share[i] = stays;
  }
}

/* Replace the defects by potentials. An entry of a patch is cell * TESTS + test. `leaks`, unless
 * null, connects cells to the outside. `places` has room for a number a cell, and `work` for the
 * largest network. */
KERNEL void solve_patches(int64_t count, const int32_t *batches, const int32_t *offsets,
                          const int32_t *entries, const int32_t *neighbours, const double *links,
                          const double *leaks, const int8_t *on_facet, double *defects,
                          int32_t *places, double *work) {
  for (int64_t first = 0; first < count; first += LANES) {
    const int size = offsets[batches[first] + 1] - offsets[batches[first]];
    vec *room = (vec *)work;
    const Network net = {size, room + 3 * size, room, room + size, room + 2 * size};
    memset(net.links, 0, PACKED(size) * sizeof(vec));
    for (int l = 0; l < LANES; l++) {
      const int32_t *members = entries + offsets[batches[first + l]];
      for (int i = 0; i < size; i++) places[members[i] / TESTS] = i;
      for (int i = 0; i < size; i++) {
        const int64_t cell = members[i] / TESTS, test = members[i] % TESTS;
        double ground = leaks ? leaks[cell] : 0, share = 0;
        UNROLL for (int f = 0; f < FACETS; f++) {
          const int32_t other = neighbours[cell * FACETS + f];
          const double link = links[cell * FACETS + f];
          share += link;
          if (!on_facet[f * TESTS + test]) continue;
          if (other < 0)
            ground += link;
          else
            net.links[packed(i, places[other])][l] = link;
        }
        net.ground[i][l] = ground, net.share[i][l] = share, net.source[i][l] = defects[members[i]];
      }
    }
    solve_network(net);
    /* A batch may repeat a patch, whose defects are then gone. */
    for (int l = 0; l < LANES; l++) {
      if ((first + l) % BATCH && batches[first + l] == batches[first + l - 1]) break;
      const int32_t *members = entries + offsets[batches[first + l]];
      for (int i = 0; i < size; i++) defects[members[i]] = net.source[i][l];
    }
  }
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
