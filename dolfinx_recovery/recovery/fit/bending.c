/* Find thin cells, and the chart that straightens each patch of them. One patch a lane.
 *
 * A cell has NODES nodes, of which the first CORNERS are its vertices. */
#include "chart.h"

/* What a coordinate is fitted to: those before it, their products, and last itself. */
#define TERMS(a) ((a) + PACKED(a) + 1)
enum { MOST_TERMS = TERMS(DIM - 1) };

/* As `Bends` in bending.py. */
typedef struct {
  vec curved, sag, cubic, quartic, swelling;
} Measures;

/* The squared distance of a cell's node from where a straight cell would have it. */
INLINE double squared_gap(const int32_t *cell, int node, const double *x, const double *linear) {
  double sum = 0;
  UNROLL for (int64_t d = 0; d < DIM; d++) {
    double gap = x[cell[node] * (int64_t)DIM + d];
    UNROLL for (int c = 0; c < CORNERS; c++)
      gap -= linear[node * CORNERS + c] * x[cell[c] * (int64_t)DIM + d];
    sum += gap * gap;
  }
  return sum;
}

/* Flag the cells whose volume is below `flatness`, and those with a gap above `bow`, both for the
 * size that the edges at their first vertex have. */
KERNEL void screen(int64_t count, const int32_t *nodes, const double *x, const double *linear,
                   double flatness, double bow, int8_t *thin, int8_t *bowed) {
  for (int64_t k = 0; k < count; k++) {
    const int32_t *cell = nodes + k * NODES;
    double e[3][3] = {{1, 0, 0}, {0, 1, 0}, {0, 0, 1}}, square = 0, gap = 0;
    UNROLL for (int i = 0; i < DIM; i++)
      UNROLL for (int d = 0; d < DIM; d++) {
        const int64_t start = cell[0], end = cell[CORNERS == DIM + 1 ? i + 1 : 1 << i];
        e[i][d] = x[end * DIM + d] - x[start * DIM + d];
        square += e[i][d] * e[i][d] * (1.0 / DIM);
      }
    double volume = e[0][0] * e[1][1] - e[0][1] * e[1][0];
    if (DIM == 3)
      volume = volume * e[2][2] + (e[0][1] * e[1][2] - e[0][2] * e[1][1]) * e[2][0] +
               (e[0][2] * e[1][0] - e[0][0] * e[1][2]) * e[2][1];
    thin[k] = volume * volume < flatness * flatness * square * square * (DIM == 3 ? square : 1);
    for (int n = CORNERS; n < NODES; n++) {
      const double found = squared_gap(cell, n, x, linear);
      gap = found > gap ? found : gap;
    }
    bowed[k] = gap > bow * bow * square;
  }
}

/* The patches in the lanes. All have `size` cells. */
typedef struct {
  int64_t size;
  const int32_t *cells[LANES], *nodes;
  const double *x, *linear;
  Chart chart;
} Batch;

/* The first `count` nodes of each patch's cell number `k`, in the chart as it is so far. */
INLINE void load_cell(vec z[][DIM], int count, const Batch *batch, int64_t k) {
  for (int n = 0; n < count; n++) {
    Rows rows;
    EACH_LANE(l) rows.row[l] = batch->nodes[(int64_t)batch->cells[l][k] * NODES + n];
    UNROLL for (int d = 0; d < DIM; d++)
      z[n][d] = load_one(batch->x, DIM, d, &rows) - batch->chart.origin[d];
    straighten(z[n], &batch->chart);
  }
}

/* Add the outer products of a cell's rows, less their mean, to a packed matrix. */
INLINE void add_scatter(vec *restrict matrix, const vec *rows, int stride, int n) {
  vec mean[MOST_TERMS] = {{0}}, row[MOST_TERMS];
  for (int c = 0; c < CORNERS; c++)
    UNROLL for (int i = 0; i < n; i++) mean[i] += rows[c * stride + i] * (1.0 / CORNERS);
  for (int c = 0; c < CORNERS; c++) {
    UNROLL for (int i = 0; i < n; i++) row[i] = rows[c * stride + i] - mean[i];
    add_square(matrix, row, n);
  }
}

/* Exchange coordinates p and q of a symmetric matrix for two that it does not couple, the one with
 * the larger diagonal entry first (Jacobi's rotation). */
INLINE void rotate(vec m[DIM][DIM], vec *axes, int p, int q) {
  const vec half = (m[p][p] - m[q][q]) / 2, radius = vsqrt(half * half + m[p][q] * m[p][q]);
  vec c = choose(half >= 0, half + radius, m[p][q]), s = choose(half >= 0, m[p][q], radius - half);
  c = choose(radius > 0, c, splat(1));
  const vec scale = reciprocal(vsqrt(c * c + s * s));
  c *= scale, s *= scale;
#define TURN(x, y) { const vec old = x; x = c * old + s * y, y = c * y - s * old; }
  UNROLL for (int i = 0; i < DIM; i++) TURN(m[p][i], m[q][i]);
  UNROLL for (int i = 0; i < DIM; i++) TURN(m[i][p], m[i][q]);
  UNROLL for (int i = 0; i < DIM; i++) TURN(axes[p * DIM + i], axes[q * DIM + i]);
}

/* Start the chart as the principal axes of the cells' vertices. */
INLINE void choose_axes(Batch *batch) {
  Chart *chart = &batch->chart;
  vec z[CORNERS][DIM], sum[DIM] = {{0}}, squares[PACKED(DIM)] = {{0}}, m[DIM][DIM];
  memset(chart, 0, sizeof *chart);
  UNROLL for (int d = 0; d < DIM; d++) chart->axes[d * DIM + d] = splat(1);
  load_cell(z, 1, batch, 0);
  memcpy(chart->origin, z[0], sizeof z[0]);
  for (int64_t k = 0; k < batch->size; k++) {
    load_cell(z, CORNERS, batch, k);
    for (int c = 0; c < CORNERS; c++) {
      UNROLL for (int d = 0; d < DIM; d++) sum[d] += z[c][d];
      add_square(squares, z[c], DIM);
    }
  }
  const double share = 1.0 / (batch->size * CORNERS);
  UNROLL for (int i = 0; i < DIM; i++) {
    chart->origin[i] += share * sum[i];
    UNROLL for (int j = 0; j < DIM; j++) m[i][j] = squares[packed(i, j)] - share * sum[i] * sum[j];
  }
  for (int sweep = 0; sweep < (DIM == 2 ? 1 : 5); sweep++)
    UNROLL for (int p = 0; p < DIM; p++)
      UNROLL for (int q = p + 1; q < DIM; q++) rotate(m, chart->axes, p, q);
}

/* The cells' mean squared size along each axis, without what their tilt or twist adds to it. */
INLINE void measure_cells(vec sizes[DIM], const Batch *batch) {
  memset(sizes, 0, DIM * sizeof(vec));
  for (int64_t k = 0; k < batch->size; k++) {
    vec z[CORNERS][DIM], scatter[PACKED(DIM)] = {{0}};
    load_cell(z, CORNERS, batch, k);
    if (CORNERS == DIM + 1) add_scatter(scatter, z[0], DIM, DIM);
    UNROLL for (int r = 0; r < DIM && CORNERS > DIM + 1; r++) { /* a box's mean edges */
      vec edge[DIM] = {{0}};
      for (int c = 0; c < CORNERS; c++)
        UNROLL for (int d = 0; d < DIM; d++) edge[d] += (c >> r & 1 ? 1 : -1) / sqrt(CORNERS) * z[c][d];
      add_square(scatter, edge, DIM);
    }
    factor(scatter, DIM, 1e-15);
    UNROLL for (int a = 0; a < DIM; a++)
      sizes[a] += reciprocal(scatter[packed(a, a)]) * (4.0 / (CORNERS * batch->size));
  }
}

/* The normal equations for coordinate `a`. `spread` asks that it vary little over each cell's
 * vertices, and `gaps` that each other node be where a straight cell would have it. */
INLINE void assemble(vec *spread, vec *gaps, const Batch *batch, const mask is_long[DIM], int a) {
  for (int64_t k = 0; k < batch->size; k++) {
    vec z[NODES][DIM], terms[NODES][MOST_TERMS];
    load_cell(z, NODES, batch, k);
    for (int n = 0; n < NODES; n++) {
      UNROLL for (int b = 0; b < a; b++) {
        terms[n][b] = z[n][b];
        UNROLL for (int c = 0; c <= b; c++)
          terms[n][a + packed(b, c)] = choose(is_long[b] & is_long[c], z[n][b] * z[n][c], splat(0));
      }
      terms[n][TERMS(a) - 1] = z[n][a];
    }
    add_scatter(spread, terms[0], MOST_TERMS, TERMS(a));
    for (int n = CORNERS; n < NODES; n++) {
      for (int c = 0; c < CORNERS; c++)
        UNROLL for (int i = 0; i < TERMS(a); i++)
          terms[n][i] -= batch->linear[n * CORNERS + c] * terms[c][i];
      add_square(gaps, terms[n], TERMS(a));
    }
  }
}

INLINE vec quadratic_form(const vec *matrix, const vec *x, int n) {
  vec product[MOST_TERMS];
  weigh(product, matrix, n, 1, x);
  return vmax(dot(x, product, n), splat(0));
}

/* Bend coordinate `a` along the axes in which the cells are `aspect` times as long. */
INLINE void choose_bend(Batch *batch, Measures *measures, const vec sizes[DIM], double aspect,
                        int a) {
  const int last = TERMS(a) - 1;
  mask is_long[DIM], thin = {0};
  UNROLL for (int b = 0; b < a; b++) thin |= is_long[b] = sizes[b] > aspect * aspect * sizes[a];
  vec spread[PACKED(MOST_TERMS)] = {{0}}, gaps[PACKED(MOST_TERMS)] = {{0}};
  assemble(spread, gaps, batch, is_long, a);

  /* Curved cells show their bend exactly, and the vertices only up to the mesh's irregularity. */
  const vec scale = choose(thin, reciprocal(sizes[a] * (double)batch->size), splat(0));
  const vec per_gap = scale / (double)ROOM(NODES - CORNERS);
  const mask curved = gaps[packed(last, last)] * per_gap > 1e-5;
  vec matrix[PACKED(MOST_TERMS)], x[MOST_TERMS];
  UNROLL for (int i = 0; i < PACKED(last + 1); i++)
    matrix[i] = spread[i] + choose(curved, 1e3 * gaps[i], splat(0));
  memcpy(x, matrix + PACKED(last), last * sizeof(vec));
  /* A patch that is one straight cell long shows no bend. Such a term's pivot is tiny on the
   * cells' scale, and a zero on the diagonal drops it. */
  vec trial[PACKED(MOST_TERMS)];
  memcpy(trial, matrix, sizeof trial);
  factor(trial, last, 1e-4);
  UNROLL for (int b = 0; b < a; b++)
    UNROLL for (int c = 0; c <= b; c++) {
      const int i = packed(a + packed(b, c), a + packed(b, c));
      const mask shown = trial[i] * sizes[b] * sizes[c] * (0.02 * batch->size) < 1;
      matrix[i] = choose(shown, matrix[i], splat(0));
    }
  factor(matrix, last, 1e-4);
  solve(matrix, last, x);
  x[last] = splat(-1);

  vec sag = {0}, turn = {0};
  UNROLL for (int b = 0; b < a; b++)
    UNROLL for (int c = 0; c <= b; c++) {
      const vec bend = batch->chart.bends[BENDS(a) + packed(b, c)] = x[a + packed(b, c)];
      sag += bend * bend * sizes[b] * sizes[c] * (b == c ? 1 : 0.5);
      turn += bend * bend * vsqrt(sizes[b] * sizes[c]) * (b == c ? 1 : 0.5);
    }
  sag = vsqrt(sag * reciprocal(sizes[a]));
  /* No quadratic follows a change of curvature, nor the quartic term of a circle. */
  const vec cubic = 3.5 * vsqrt(quadratic_form(gaps, x, last + 1) * per_gap);
  measures->curved = choose(curved, splat(1), measures->curved);
  measures->sag = vmax(measures->sag, sag);
  measures->cubic = vmax(measures->cubic, choose(curved, cubic, splat(0)));
  measures->quartic = vmax(measures->quartic, sag * turn);
  measures->swelling =
      vmax(measures->swelling, quadratic_form(spread, x, last + 1) * scale * (4.0 / CORNERS));
}

/* `linear` holds the vertices' shape functions at a cell's nodes. */
KERNEL void survey(int64_t length, const int32_t *batches, const int32_t *offsets,
                   const int32_t *entries, const int32_t *nodes, const double *x,
                   const double *linear, double aspect, double *charts, double *measures) {
  Batch batch = {.nodes = nodes, .x = x, .linear = linear};
  for (int64_t first = 0; first < length; first += LANES) {
    const Rows patches = rows_from(0, LANES, batches + first);
    batch.size = offsets[patches.row[0] + 1] - offsets[patches.row[0]];
    EACH_LANE(l) batch.cells[l] = entries + offsets[patches.row[l]];
    vec sizes[DIM];
    Measures found = {{0}};
    choose_axes(&batch);
    measure_cells(sizes, &batch);
    UNROLL for (int a = 1; a < DIM; a++) choose_bend(&batch, &found, sizes, aspect, a);
    store(charts, (const vec *)&batch.chart, CHART, &patches);
    store(measures, (const vec *)&found, sizeof found / sizeof(vec), &patches);
  }
}
