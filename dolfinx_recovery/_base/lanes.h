/* Vectors that hold one small problem a lane, and the moves between them and NumPy's rows. */
#pragma once

#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

/* Marks a function for the loader. Its parameters are numbers and pointers to numbers. */
#define KERNEL __attribute__((visibility("default")))
#define INLINE static inline __attribute__((always_inline))

/* LANES divides BATCH, the number to which Python pads work arrays and batches of patches. */
#define BATCH 8
#if defined(__AVX512F__)
#define LANES 8
#elif defined(__AVX__)
#define LANES 4
#else
#define LANES 2
#endif

/* Aligned like a double, so that a NumPy array can serve as an array of these. */
typedef double vec __attribute__((vector_size(8 * LANES), aligned(8), may_alias));
typedef int64_t mask __attribute__((vector_size(8 * LANES), aligned(8), may_alias));

#define UNROLL _Pragma("GCC unroll 8")
#define EACH_LANE(lane) UNROLL for (int lane = 0; lane < LANES; lane++)

/* The length of an array that may be empty, which C does not allow. */
#define ROOM(n) ((n) > 0 ? (n) : 1)

INLINE vec splat(double x) { return x - (vec){0}; }
INLINE vec choose(mask m, vec yes, vec no) { return (vec)((m & (mask)yes) | (~m & (mask)no)); }
INLINE vec vmin(vec x, vec y) { return choose(x < y, x, y); }
INLINE vec vmax(vec x, vec y) { return choose(x > y, x, y); }
INLINE vec vabs(vec x) { return vmax(x, -x); }

/* 1 / x where x is positive, else 0. */
INLINE vec reciprocal(vec x) { return choose(x > 0, 1 / choose(x > 0, x, splat(1)), splat(0)); }

INLINE vec vsqrt(vec x) {
  EACH_LANE(l) x[l] = sqrt(x[l]);
  return x;
}

/* The row that each lane works on. Lanes from `used` on repeat the last row, so they may load
 * and store, but must not add. */
typedef struct {
  int64_t row[LANES];
  int used;
} Rows;

/* Rows first, first + 1, ... of `count`, looked up in `list` unless that is null. */
INLINE Rows rows_from(int64_t first, int64_t count, const int32_t *list) {
  Rows rows = {.used = count - first < LANES ? count - first : LANES};
  EACH_LANE(l) {
    const int64_t i = first + (l < rows.used ? l : rows.used - 1);
    rows.row[l] = list ? list[i] : i;
  }
  return rows;
}

/* Entry `column` of each lane's row, in an array with `width` columns. */
INLINE vec load_one(const double *data, int64_t width, int64_t column, const Rows *rows) {
  vec x = {0};
  EACH_LANE(l) x[l] = data[rows->row[l] * width + column];
  return x;
}

INLINE void store_one(double *data, int64_t width, int64_t column, const Rows *rows, vec x) {
  EACH_LANE(l) data[rows->row[l] * width + column] = x[l];
}

INLINE void load(vec *restrict out, const double *data, int width, const Rows *rows) {
  for (int j = 0; j < width; j++) out[j] = load_one(data, width, j, rows);
}

INLINE void store(double *data, const vec *restrict in, int width, const Rows *rows) {
  for (int j = 0; j < width; j++) store_one(data, width, j, rows, in[j]);
}
