/* A facet's functions as its cells see them. A slot table has an entry for each facet of the
 * cell, each orientation and each function: +-(1 + the function's number on the mesh's facet). */
#pragma once

#include "dense.h"

enum { CODES = 8, ORIENTATIONS = 2 * CODES };

INLINE const int32_t *slots_of(const int32_t *table, int width, const int8_t *codes, int64_t cell,
                               int facet) {
  return table + (facet * ORIENTATIONS + codes[cell * FACETS + facet]) * width;
}

/* All moments of a facet change sign together. */
INLINE double outward(const int32_t *slots) { return slots[0] > 0 ? 1 : -1; }

/* Each cell's outward moments, out[FACETS][MOMENTS]. */
INLINE void gather_moments(vec *restrict out, const double *moments, const int32_t *facets,
                           const int8_t *codes, const int32_t *moment_slots, const Rows *rows) {
  for (int f = 0; f < FACETS; f++) {
    const int32_t *slots[LANES];
    const double *row[LANES];
    vec sign = {0};
    EACH_LANE(l) {
      slots[l] = slots_of(moment_slots, MOMENTS, codes, rows->row[l], f);
      row[l] = moments + (int64_t)facets[rows->row[l] * FACETS + f] * MOMENTS - 1;
      sign[l] = slots[l][0];
    }
    for (int j = 0; j < MOMENTS; j++) {
      vec value = {0};
      EACH_LANE(l) value[l] = row[l][abs(slots[l][j])];
      out[f * MOMENTS + j] = choose(sign > 0, value, -value);
    }
  }
}
