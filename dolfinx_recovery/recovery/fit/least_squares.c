/* Fit a polynomial with WIDTH components to the samples of each patch, by least squares, and add
 * it, or its gradient, to the patch's targets. One patch a lane.
 *
 * With WIDTH 1 a sample is a point value. Otherwise it is a weighted sum, over POINTS points, of
 * the component along a direction. Unknown m * WIDTH + w is the coefficient of monomial m in
 * component w, so that the first unknowns alone are a fit of lower degree. */
#include "polynomials.h"

enum { UNKNOWNS = MODES * WIDTH, BLOCK = 8 };

/* Members as in `Samples` and `Targets` of least_squares.py. */
typedef struct {
  const double *points, *weights, *directions;
  const int32_t *sites, *rules;
  int64_t turns;
} Samples;

typedef struct {
  const int32_t *offsets, *nodes;
  const double *weights, *points;
} Targets;

/* The patches in the lanes. All have `size` samples. */
typedef struct {
  Rows patches;
  int64_t size, most_targets;
  const int32_t *samples[LANES];
  int64_t first_target[LANES], targets[LANES];
  Frame frame;
  vec turn[WIDTH * WIDTH]; /* does to the directions what the frame does to the points */
  vec factors[PACKED(UNKNOWNS)];
  vec degree;
} Batch;

INLINE void open_batch(Batch *batch, const int32_t *patches, const int32_t *offsets,
                       const int32_t *entries, const int32_t *centres, const Targets *targets) {
  batch->patches = rows_from(0, LANES, patches);
  batch->size = offsets[patches[0] + 1] - offsets[patches[0]], batch->most_targets = 0;
  EACH_LANE(l) {
    const int32_t *range = targets->offsets + centres[patches[l]];
    batch->samples[l] = entries + offsets[patches[l]];
    batch->first_target[l] = range[0], batch->targets[l] = range[1] - range[0];
    if (batch->targets[l] > batch->most_targets) batch->most_targets = batch->targets[l];
  }
}

INLINE Rows sample_rows(const Batch *batch, int64_t s) {
  Rows rows;
  EACH_LANE(l) rows.row[l] = batch->samples[l][s];
  return rows;
}

/* Positions in the lists of targets. A lane that has run out repeats its first. */
INLINE Rows target_rows(const Batch *batch, int64_t t) {
  Rows rows;
  EACH_LANE(l) rows.row[l] = batch->first_target[l] + (t < batch->targets[l] ? t : 0);
  return rows;
}

INLINE Rows look_up(const int32_t *table, Rows rows) {
  EACH_LANE(l) rows.row[l] = table[rows.row[l]];
  return rows;
}

INLINE Rows sites_of(const Samples *samples, Rows rows) {
  return WIDTH == 1 ? rows : look_up(samples->sites, rows);
}

/* The direction of a sample at one of its points, times that point's weight. */
INLINE void load_direction(vec direction[WIDTH], const Samples *samples, const Rows *rows, int q) {
  const Rows rules = look_up(samples->rules, *rows);
  const vec weight = load_one(samples->weights, POINTS, q, &rules);
  const int64_t width = samples->turns * WIDTH, first = samples->turns > 1 ? q * WIDTH : 0;
  UNROLL for (int w = 0; w < WIDTH; w++)
    direction[w] = weight * load_one(samples->directions, width, first + w, rows);
}

/* A patch whose row of `charts` is zero, or that has none, is only shifted to its first target. */
INLINE void open_chart(Batch *batch, const double *charts, const Targets *targets) {
  const Rows first = look_up(targets->nodes, target_rows(batch, 0));
  Chart *chart = &batch->frame.chart;
  mask bent = {0};
  if (charts) {
    load((vec *)chart, charts, CHART, &batch->patches);
    bent = dot(chart->axes, chart->axes, DIM) > 0;
    UNROLL for (int d = 0; d < DIM; d++) chart->axes[d * DIM + d] += choose(bent, splat(0), splat(1));
  }
  UNROLL for (int d = 0; d < DIM; d++)
    chart->origin[d] = choose(bent, chart->origin[d], load_one(targets->points, DIM, d, &first));
  batch->frame.bent = 0;
  EACH_LANE(l) batch->frame.bent |= bent[l] != 0;
}

/* Give the points mean zero and unit covariance, which hides the patch's size, place and stretch.
 * The targets count too: samples that lie nearly on a line, off their targets, must stay so. */
INLINE void choose_frame(Batch *batch, const Samples *samples, const Targets *targets) {
  vec x[DIM], sum[DIM] = {{0}}, squares[PACKED(DIM)] = {{0}}, counts = {0};
  EACH_LANE(l) counts[l] = batch->targets[l];
  for (int64_t s = 0; s < batch->size; s++) {
    const Rows sites = sites_of(samples, sample_rows(batch, s));
    for (int q = 0; q < POINTS; q++) {
      load_point(x, samples->points, POINTS, q, &sites, &batch->frame);
      UNROLL for (int d = 0; d < DIM; d++) sum[d] += x[d];
      add_square(squares, x, DIM);
    }
  }
  for (int64_t t = 0; t < batch->most_targets; t++) {
    const Rows nodes = look_up(targets->nodes, target_rows(batch, t));
    load_point(x, targets->points, 1, 0, &nodes, &batch->frame);
    UNROLL for (int d = 0; d < DIM; d++) sum[d] += x[d] = choose(counts > (double)t, x[d], splat(0));
    add_square(squares, x, DIM);
  }
  const vec share = 1 / (counts + (double)(batch->size * POINTS));
  UNROLL for (int i = 0; i < DIM; i++) {
    batch->frame.centre[i] = share * sum[i];
    UNROLL for (int j = 0; j <= i; j++)
      squares[packed(i, j)] = share * (squares[packed(i, j)] - share * sum[i] * sum[j]);
  }
  whiten(batch->frame.map, squares, DIM);
}

/* The normals of stretched cells are nearly parallel. Choose components in which they are not. */
INLINE void choose_components(Batch *batch, const Samples *samples) {
  vec squares[PACKED(WIDTH)] = {{0}};
  for (int64_t s = 0; s < batch->size; s++) {
    const Rows rows = sample_rows(batch, s);
    vec direction[WIDTH], sum[WIDTH] = {{0}};
    for (int q = 0; q < POINTS; q++) {
      load_direction(direction, samples, &rows, q);
      UNROLL for (int w = 0; w < WIDTH; w++) sum[w] += direction[w];
    }
    add_square(squares, sum, WIDTH);
  }
  UNROLL for (int i = 0; i < PACKED(WIDTH); i++) squares[i] /= (double)batch->size;
  whiten(batch->turn, squares, WIDTH);
}

/* What sample `s` gives for each basis polynomial: a row of the least-squares matrix. */
INLINE void measure(vec row[restrict UNKNOWNS], const Batch *batch, const Samples *samples,
                    int64_t s) {
  const Rows rows = sample_rows(batch, s), sites = sites_of(samples, rows);
  vec x[DIM], monomials[MODES], direction[WIDTH];
  if (WIDTH == 1) {
    load_point(x, samples->points, 1, 0, &sites, &batch->frame);
    tabulate(row, &batch->frame, x);
    return;
  }
  memset(row, 0, UNKNOWNS * sizeof(vec));
  for (int q = 0; q < POINTS; q++) {
    load_point(x, samples->points, POINTS, q, &sites, &batch->frame);
    tabulate(monomials, &batch->frame, x);
    load_direction(direction, samples, &rows, q);
    transform(direction, batch->turn, WIDTH);
    for (int m = 0; m < MODES; m++)
      UNROLL for (int w = 0; w < WIDTH; w++) row[m * WIDTH + w] += monomials[m] * direction[w];
  }
}

/* A constant is taken out of point values before the fit, or it would cost the gradient digits. */
INLINE vec level_of(const Batch *batch, const double *values, int64_t columns, int64_t column) {
  const Rows first = sample_rows(batch, 0);
  return WIDTH == 1 ? load_one(values, columns, column, &first) : splat(0);
}

/* out[i] += sum over b of rows[b][i] * weights[b * stride], for the first n entries. */
INLINE void add_block(vec *restrict out, int n, const vec rows[BLOCK][UNKNOWNS],
                      const vec *weights, int stride) {
  vec held[BLOCK];
  UNROLL for (int b = 0; b < BLOCK; b++) held[b] = weights[b * stride];
  for (int i = 0; i < n; i++) {
    vec sum = out[i];
    UNROLL for (int b = 0; b < BLOCK; b++) sum += held[b] * rows[b][i];
    out[i] = sum;
  }
}

/* The normal equations, with one right-hand side for each column of values. A block of samples at
 * a time, so that the matrix is read and written less often. */
INLINE void assemble(Batch *batch, const Samples *samples, const double *values, int64_t columns,
                     vec *restrict sides) {
  memset(batch->factors, 0, sizeof batch->factors);
  memset(sides, 0, columns * UNKNOWNS * sizeof(vec));
  for (int64_t first = 0; first < batch->size; first += BLOCK) {
    const int used = batch->size - first < BLOCK ? batch->size - first : BLOCK;
    vec rows[BLOCK][UNKNOWNS], data[BLOCK] = {{0}};
    for (int b = 0; b < used; b++) measure(rows[b], batch, samples, first + b);
    for (int b = used; b < BLOCK; b++) memset(rows[b], 0, sizeof rows[b]);
    for (int i = 0; i < UNKNOWNS; i++)
      add_block(batch->factors + PACKED(i), i + 1, rows, &rows[0][i], UNKNOWNS);
    for (int64_t c = 0; c < columns; c++) {
      const vec level = level_of(batch, values, columns, c);
      for (int b = 0; b < used; b++) {
        const Rows where = sample_rows(batch, first + b);
        data[b] = load_one(values, columns, c, &where) - level;
      }
      add_block(sides + c * UNKNOWNS, UNKNOWNS, rows, data, 1);
    }
  }
}

/* Find the highest degree up to which every pivot is large enough, and drop the unknowns above it.
 * A pivot is the squared misfit, on the samples, between its monomial and all that come before. */
INLINE void limit_degree(Batch *batch, double tolerance) {
  mask sound = splat(0) == 0;
  batch->degree = splat(-1);
  for (int degree = 0, first = 0; degree <= DEGREE; degree++) {
    const int end = MODES_UP_TO(degree, DIM) * WIDTH;
    for (int i = first; i < end; i++) {
      const vec inverse = batch->factors[packed(i, i)];
      sound &= (inverse > 0) & (inverse * (tolerance * batch->size) < 1);
    }
    for (; first < end; first++) {
      vec *inverse = batch->factors + packed(first, first);
      *inverse = choose(sound, *inverse, splat(0));
    }
    batch->degree += choose(sound, splat(1), splat(0));
  }
}

static void prepare(Batch *restrict batch, const Samples *samples, const Targets *targets,
                    const double *charts, double tolerance, const double *values, int64_t columns,
                    vec *restrict sides) {
  open_chart(batch, charts, targets);
  choose_frame(batch, samples, targets);
  batch->turn[0] = splat(1);
  if (WIDTH > 1) choose_components(batch, samples);
  assemble(batch, samples, values, columns, sides);
  factor(batch->factors, UNKNOWNS, 1e-13);
  limit_degree(batch, tolerance);
}

/* Output `o` of each basis polynomial, a derivative or a component, given the monomials. */
INLINE void probe(vec out[restrict UNKNOWNS], const Batch *batch, const vec monomials[MODES],
                  const vec z[DIM], int gradient, int o) {
  if (WIDTH == 1 && gradient)
    differentiate(out, monomials, &batch->frame, z, o);
  else
    for (int m = 0; m < MODES; m++)
      UNROLL for (int w = 0; w < WIDTH; w++)
        out[m * WIDTH + w] = monomials[m] * batch->turn[w * WIDTH + o];
}

/* The targets in some positions of their lists, and the monomials there. Returns their nodes. */
INLINE Rows tabulate_target(vec z[DIM], vec monomials[MODES], const Batch *batch,
                            const Targets *targets, Rows positions) {
  const Rows nodes = look_up(targets->nodes, positions);
  load_point(z, targets->points, 1, 0, &nodes, &batch->frame);
  tabulate(monomials, &batch->frame, z);
  return nodes;
}

/* The weights of the targets in some positions, times each patch's `trust` if that is given. */
INLINE vec weight_of(const Batch *batch, const Targets *targets, const double *trust,
                     const Rows *positions) {
  const vec weight = load_one(targets->weights, 1, 0, positions);
  if (!trust) return weight;
  return weight * load_one(trust, 1, 0, &batch->patches);
}

/* Add the fits of at least degree `least` to `result`, which is (nodes, columns, outputs), and note
 * the degree of all. `work` has room for UNKNOWNS * BATCH numbers a column. */
KERNEL void fit(int64_t length, const int32_t *batches, const int32_t *offsets,
                const int32_t *entries, const int32_t *centres, const double *points,
                const double *weights, const double *directions, const int32_t *sites,
                const int32_t *rules, int64_t turns, const int32_t *target_offsets,
                const int32_t *target_nodes, const double *target_weights,
                const double *target_points, const double *charts, const double *trust,
                double tolerance, int64_t gradient, int64_t least, int64_t columns,
                const double *values, double *work, int8_t *degrees, double *result) {
  const Samples samples = {points, weights, directions, sites, rules, turns};
  const Targets targets = {target_offsets, target_nodes, target_weights, target_points};
  const int outputs = gradient ? DIM : WIDTH;
  vec *coefficients = (vec *)work, z[DIM], monomials[MODES], basis[UNKNOWNS];
  Batch batch = {0};
  for (int64_t first = 0; first < length; first += LANES) {
    open_batch(&batch, batches + first, offsets, entries, centres, &targets);
    prepare(&batch, &samples, &targets, charts, tolerance, values, columns, coefficients);
    int64_t wanted[LANES];
    EACH_LANE(l) {
      const int64_t i = first + l, repeated = i > 0 && batches[i] == batches[i - 1];
      degrees[batches[i]] = batch.degree[l];
      wanted[l] = repeated || batch.degree[l] < least ? 0 : batch.targets[l];
    }
    for (int64_t c = 0; c < columns; c++) {
      solve(batch.factors, UNKNOWNS, coefficients + c * UNKNOWNS);
      if (!gradient) coefficients[c * UNKNOWNS] += level_of(&batch, values, columns, c);
    }
    for (int64_t t = 0; t < batch.most_targets && columns > 0; t++) {
      const Rows positions = target_rows(&batch, t);
      const Rows nodes = tabulate_target(z, monomials, &batch, &targets, positions);
      vec weight = weight_of(&batch, &targets, trust, &positions);
      EACH_LANE(l) weight[l] = t < wanted[l] ? weight[l] : 0;
      for (int o = 0; o < outputs; o++) {
        probe(basis, &batch, monomials, z, gradient, o);
        for (int64_t c = 0; c < columns; c++) {
          const vec value = weight * dot(basis, coefficients + c * UNKNOWNS, UNKNOWNS);
          EACH_LANE(l) result[(nodes.row[l] * columns + c) * outputs + o] += value[l];
        }
      }
    }
  }
}

/* The same fits as matrices. That of patch p is (targets, samples, outputs), and its first row of
 * outputs is row `starts[p]` of `result`. `work` has room for UNKNOWNS * BATCH numbers a sample. */
KERNEL void linearise(int64_t length, const int32_t *batches, const int32_t *offsets,
                      const int32_t *entries, const int32_t *centres, const double *points,
                      const double *weights, const double *directions, const int32_t *sites,
                      const int32_t *rules, int64_t turns, const int32_t *target_offsets,
                      const int32_t *target_nodes, const double *target_weights,
                      const double *target_points, const double *charts, const double *trust,
                      double tolerance, int64_t gradient, const int32_t *starts, double *work,
                      double *result) {
  const Samples samples = {points, weights, directions, sites, rules, turns};
  const Targets targets = {target_offsets, target_nodes, target_weights, target_points};
  const int outputs = gradient ? DIM : WIDTH;
  vec *responses = (vec *)work, z[DIM], monomials[MODES], basis[UNKNOWNS];
  Batch batch = {0};
  for (int64_t first = 0; first < length; first += LANES) {
    open_batch(&batch, batches + first, offsets, entries, centres, &targets);
    prepare(&batch, &samples, &targets, charts, tolerance, NULL, 0, responses);
    for (int64_t s = 0; s < batch.size; s++) {
      measure(responses + s * UNKNOWNS, &batch, &samples, s);
      solve(batch.factors, UNKNOWNS, responses + s * UNKNOWNS);
    }
    for (int64_t t = 0; t < batch.most_targets; t++) {
      const Rows positions = target_rows(&batch, t);
      const vec weight = weight_of(&batch, &targets, trust, &positions);
      tabulate_target(z, monomials, &batch, &targets, positions);
      Rows rows; /* a lane that has run out writes its first row again */
      EACH_LANE(l)
        rows.row[l] = starts[batches[first + l]] + (t < batch.targets[l] ? t : 0) * batch.size;
      for (int o = 0; o < outputs; o++) {
        probe(basis, &batch, monomials, z, gradient, o);
        for (int64_t s = 0; s < batch.size; s++)
          store_one(result, outputs, s * outputs + o, &rows,
                    weight * dot(basis, responses + s * UNKNOWNS, UNKNOWNS));
      }
    }
  }
}

/* Add the product of such matrices, as sparse rows, and the values to `result`. */
KERNEL void apply_rows(int64_t count, const int32_t *nodes, const int32_t *offsets,
                       const int32_t *entries, const double *matrix, int64_t gradient,
                       int64_t columns, const double *values, double *result) {
  const int outputs = gradient ? DIM : WIDTH;
  for (int64_t r = 0; r < count; r++)
    for (int64_t c = 0; c < columns; c++) {
      const double level = gradient ? values[entries[offsets[r]] * columns + c] : 0;
      for (int o = 0; o < outputs; o++) {
        double sum = 0;
        for (int64_t j = offsets[r]; j < offsets[r + 1]; j++)
          sum += matrix[j * outputs + o] * (values[entries[j] * columns + c] - level);
        result[(nodes[r] * columns + c) * outputs + o] += sum;
      }
    }
}
