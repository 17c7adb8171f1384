/* Between facet moments, a cell's dofs and DOLFINx's dofs of the flux.
 *
 * A cell has DOFS dofs, of which the first FACETS * FACET_DOFS belong to its facets. CURLS is the
 * number of its curls, of which GROUP belong to each facet, and TARGET the size of their fields. */
#include "slots.h"

enum { KNOWN = FACETS * MOMENTS + RAW, SHARED = FACETS * FACET_DOFS };

/* The `index` of a CellSystem for the curls. A facet keeps BLOCK of its GROUP, or none if fixed. */
KERNEL void number_curls(int64_t count, const int32_t *facets, const int8_t *codes,
                         const int8_t *fixed, const int32_t *mode_slots, int32_t *index) {
  for (int64_t cell = 0; cell < count; cell++)
    for (int f = 0; f < FACETS; f++) {
      const int32_t facet = facets[cell * FACETS + f];
      const int32_t *slots = slots_of(mode_slots, GROUP, codes, cell, f);
      for (int j = 0; j < GROUP; j++) {
        const int32_t kept = !fixed[facet] && abs(slots[j]) <= BLOCK;
        *index++ = kept * (slots[j] + (slots[j] > 0 ? facet : -facet) * BLOCK);
      }
    }
}

/* The raw flux less the flux with these moments, which the curls are to approximate. Row i
 * belongs to cell start + i. */
KERNEL void find_target(int64_t start, int64_t count, const double *moments, const double *raw,
                        const int32_t *facets, const int8_t *codes, const int32_t *moment_slots,
                        const double *to_target, double *target) {
  for (int64_t first = 0; first < count; first += LANES) {
    const Rows here = rows_from(first, count, NULL);
    const Rows rows = rows_from(start + first, start + count, NULL);
    vec known[KNOWN], field[TARGET];
    gather_moments(known, moments, facets, codes, moment_slots, &rows);
    load(known + FACETS * MOMENTS, raw, RAW, &rows);
    multiply(field, to_target, TARGET, KNOWN, known);
    store(target, field, TARGET, &here);
  }
}

/* One cell's dofs from DOLFINx's order and signs, or to them, by the transposed `turns`. */
INLINE void turn(double *restrict out, const double *restrict in, const double *turns,
                 const int8_t *codes, int signed_map) {
  const double sign = signed_map && codes[0] >= CODES ? -1 : 1;
  for (int f = 0; f < FACETS; f++) {
    const double *matrix = turns + codes[f] % CODES * FACET_DOFS * FACET_DOFS;
    double sums[FACET_DOFS] = {0};
    for (int j = 0; j < FACET_DOFS; j++)
      UNROLL for (int i = 0; i < FACET_DOFS; i++)
        sums[i] += matrix[j * FACET_DOFS + i] * in[f * FACET_DOFS + j];
    UNROLL for (int i = 0; i < FACET_DOFS; i++) out[f * FACET_DOFS + i] = sign * sums[i];
  }
  for (int i = SHARED; i < DOFS; i++) out[i] = sign * in[i];
}

/* dofs[count][DOFS] of the flux with these moments, plus these curls unless they are null.
 * Row i of both belongs to cell start + i. */
KERNEL void lift(int64_t start, int64_t count, const double *moments, const double *raw,
                 const double *curls, const int32_t *facets, const int8_t *codes,
                 const int32_t *moment_slots, const double *to_dofs, double *dofs) {
  for (int64_t first = 0; first < count; first += LANES) {
    const Rows here = rows_from(first, count, NULL);
    const Rows rows = rows_from(start + first, start + count, NULL);
    vec known[KNOWN + CURLS], found[DOFS];
    gather_moments(known, moments, facets, codes, moment_slots, &rows);
    load(known + FACETS * MOMENTS, raw, RAW, &rows);
    if (curls)
      load(known + KNOWN, curls, CURLS, &here);
    else
      memset(known + KNOWN, 0, CURLS * sizeof(vec));
    multiply(found, to_dofs, DOFS, KNOWN + CURLS, known);
    store(dofs, found, DOFS, &here);
  }
}

/* Set the Function's values on the listed cells. `signed_map` tells whether DOLFINx's Piola map
 * has the sign of det J. */
KERNEL void write_dofs(int64_t count, const int32_t *cells, const double *dofs,
                       const int32_t *dofmap, const int8_t *codes, const double *to_global,
                       int64_t signed_map, double *values) {
  for (int64_t i = 0; i < count; i++) {
    const int64_t cell = cells[i];
    double turned[DOFS];
    turn(turned, dofs + i * DOFS, to_global, codes + cell * FACETS, signed_map);
    UNROLL for (int j = 0; j < DOFS; j++) values[dofmap[cell * DOFS + j]] = turned[j];
  }
}

KERNEL void read_dofs(int64_t count, const int32_t *cells, const double *values,
                      const int32_t *dofmap, const int8_t *codes, const double *to_local,
                      int64_t signed_map, double *dofs) {
  for (int64_t i = 0; i < count; i++) {
    const int64_t cell = cells[i];
    double stored[DOFS];
    UNROLL for (int j = 0; j < DOFS; j++) stored[j] = values[dofmap[cell * DOFS + j]];
    turn(dofs + i * DOFS, stored, to_local, codes + cell * FACETS, signed_map);
  }
}
