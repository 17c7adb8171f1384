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
#define LOWER_HALVES 0, 8, 1, 9, 2, 10, 3, 11
#define UPPER_HALVES 4, 12, 5, 13, 6, 14, 7, 15
#elif defined(__AVX__)
#define LANES 4
#define LOWER_HALVES 0, 4, 1, 5
#define UPPER_HALVES 2, 6, 3, 7
#else
#define LANES 2
#define LOWER_HALVES 0, 2
#define UPPER_HALVES 1, 3
#endif

#ifdef __clang__
#define SHUFFLE(x, y, ...) __builtin_shufflevector(x, y, __VA_ARGS__)
#else
#define SHUFFLE(x, y, ...) __builtin_shuffle(x, y, (mask){__VA_ARGS__})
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
INLINE vec vabs(vec x) { return (vec)((mask)x & INT64_MAX); }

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

/* Exchange lanes and vectors. Each round interleaves the first half of them with the second. */
INLINE void flip(vec square[LANES]) {
  UNROLL for (int round = 1; round < LANES; round *= 2) {
    vec next[LANES];
    UNROLL for (int i = 0; i < LANES / 2; i++) {
      next[2 * i] = SHUFFLE(square[i], square[i + LANES / 2], LOWER_HALVES);
      next[2 * i + 1] = SHUFFLE(square[i], square[i + LANES / 2], UPPER_HALVES);
    }
    EACH_LANE(l) square[l] = next[l];
  }
}

/* `count` columns from `first` on. Many move as squares of LANES, of which the last may overlap. */
INLINE void load_some(vec *restrict out, const double *data, int64_t width, int64_t first,
                      int count, const Rows *rows) {
  for (int j = 0; count < LANES && j < count; j++) out[j] = load_one(data, width, first + j, rows);
  for (int next = 0; count >= LANES && next < count; next += LANES) {
    const int j = next + LANES > count ? count - LANES : next;
    vec square[LANES];
    EACH_LANE(l) square[l] = *(const vec *)(data + rows->row[l] * width + first + j);
    flip(square);
    EACH_LANE(l) out[j + l] = square[l];
  }
}

INLINE void load(vec *restrict out, const double *data, int width, const Rows *rows) {
  load_some(out, data, width, 0, width, rows);
}

INLINE void store(double *data, const vec *restrict in, int width, const Rows *rows) {
  for (int j = 0; width < LANES && j < width; j++) store_one(data, width, j, rows, in[j]);
  for (int next = 0; width >= LANES && next < width; next += LANES) {
    const int j = next + LANES > width ? width - LANES : next;
    vec square[LANES];
    EACH_LANE(l) square[l] = in[j + l];
    flip(square);
    EACH_LANE(l) *(vec *)(data + rows->row[l] * width + j) = square[l];
  }
}
