/* Run a program on models, for pieces of cells, facets or edges. One piece a lane.
 * Constants: the entities' DIM, and whether they are a BOX, as intervals count. */
enum { CORNERS = BOX ? 1 << DIM : DIM + 1, AXES = BOX ? DIM : 1 };

#include "model_functions.h"

/* In the entity's reference coordinates, less its centre. */
typedef struct {
  vec centre[3], corners[CORNERS][3]; /* the corners are taken from the piece's centre */
  vec radii[3];
  int whole;
} Piece;

INLINE void open_piece(Piece *piece, const vec corners[CORNERS * DIM]) {
  for (int i = 0; i < DIM; i++) {
    vec sum = {0}, radius = {0};
    for (int c = 0; c < CORNERS; c++) sum += corners[c * DIM + i];
    piece->centre[i] = sum * (1.0 / CORNERS);
    for (int c = 0; c < CORNERS; c++) {
      piece->corners[c][i] = corners[c * DIM + i] - piece->centre[i];
      radius = vmax(radius, vabs(piece->corners[c][i]));
    }
    piece->radii[i] = radius;
  }
}

/* A bound on a polynomial's part of degree 2 or 3 on a simplex. Its polar form is linear in each
 * argument, and so largest at corners. The sizes of its monomials add up to many times that. */
static vec polar_size(const vec *b, const Monomial *terms, int count, int degree,
                      const Piece *piece) {
  vec form[DIM][DIM][DIM] = {{{{0}}}}, size = {0}; /* for degree 2, the first index is 0 */
  const int slices = degree == 3 ? DIM : 1;
  for (int t = 1; t < count; t++) {
    const int32_t *p = terms[t].powers;
    if (p[0] + p[1] + p[2] != degree) continue;
    const int highest = most(p[0], most(p[1], p[2]));
    const double share = highest == degree ? 1 : degree == 2 ? 0.5 : highest == 2 ? 1. / 3 : 1. / 6;
    for (int i = 0; i < slices; i++)
      for (int j = 0; j < DIM; j++)
        for (int k = 0; k < DIM; k++) {
          int left[3] = {p[0], p[1], p[2]};
          left[i] -= degree == 3, left[j]--, left[k]--;
          if (!left[0] && !left[1] && !left[2]) form[i][j][k] = share * b[t];
        }
  }
  for (int c = 0; c < (degree == 3 ? CORNERS : 1); c++)
    for (int d = c; d < CORNERS; d++) {
      vec row[DIM] = {{0}};
      for (int i = 0; i < slices; i++)
        for (int j = 0; j < DIM; j++) {
          const vec weight = degree == 3 ? piece->corners[c][i] : splat(1);
          for (int k = 0; k < DIM; k++) row[k] += form[i][j][k] * (weight * piece->corners[d][j]);
        }
      for (int e = d; e < CORNERS; e++) {
        vec value = {0};
        for (int k = 0; k < DIM; k++) value += row[k] * piece->corners[e][k];
        size = vmax(size, vabs(value));
      }
    }
  return size;
}

/* The model of a polynomial, from its coefficients about the piece's centre. */
static void polynomial(Model *restrict out, const Leaf *leaf, const Monomial *terms,
                       const double *tables, const vec *dofs, int sum, const Piece *piece,
                       const Context *context) {
  const int count = leaf->count, degree = terms[count - 1].powers[0];
  vec b[count], powers[count], sizes[AXES][degree + 1];
  find_coefficients(b, leaf, tables, dofs, sum);
  if (count == 1) return set_number(out, b[0], context);
  for (int i = 0; !piece->whole && i < DIM; i++) /* Horner's shift */
    for (int pass = 0; pass < degree; pass++)
      for (int t = count - 1; t > 0; t--)
        if (terms[t].powers[i] > pass) b[terms[t].lower[i]] += piece->centre[i] * b[t];

  /* The sizes of the parts of each degree. The linear one of a simplex is largest at a corner. */
  memset(sizes, 0, sizeof sizes);
  value_at(piece->radii, b, terms, count, powers);
  vec linear[CORNERS] = {{0}};
  for (int t = 1; t < count; t++) {
    const int32_t *p = terms[t].powers;
    if (!BOX && p[0] + p[1] + p[2] == 1)
      for (int c = 0; c < CORNERS; c++) linear[c] += b[t] * piece->corners[c][p[1] + 2 * p[2]];
    else
      EACH_AXIS sizes[a][BOX ? p[a] : p[0] + p[1] + p[2]] += vabs(b[t]) * powers[t];
  }
  for (int c = 0; !BOX && c < CORNERS; c++) sizes[0][1] = vmax(sizes[0][1], vabs(linear[c]));
  for (int j = 2; !BOX && j <= least(degree, 3); j++)
    sizes[0][j] = vmin(polar_size(b, terms, count, j, piece), sizes[0][j]);
  EACH_AXIS { /* a shift by 1 bounds the derivatives away from the centre */
    for (int pass = 0; pass < degree; pass++)
      for (int j = degree; j > pass; j--) sizes[a][j - 1] += sizes[a][j];
    for (int j = 1; j <= least(degree, context->order); j++) out->series[a][j] = sizes[a][j];
  }
  out->top = least(degree, context->order);
  for (int c = 0; c < CORNERS; c++)
    if (!BOX && degree == 1)
      out->at[c] = b[0] + linear[c];
    else
      out->at[c] = value_at(piece->corners[c], b, terms, count, powers);
  span(out->at, &out->low, &out->high);
  out->low -= bend(out), out->high += bend(out);
  vec level = vabs(b[0]); /* of the whole entity, whose rounding the piece has */
  for (int j = 0; sum && j < leaf->dofs; j++)
    if (tables[leaf->offset + j] != 0) level = vmax(level, vabs(dofs[j]));
  out->noise = DBL_EPSILON * level;
  out->mixed = out->broken = out->moving = (mask){0};
  settle(out, context);
}

/* How far a function is, at any point, from a polynomial of a degree: from Taylor's on a simplex,
 * and on a box from the interpolant at Chebyshev's points, one axis after another. */
INLINE vec distance(const Model *x, int degree, double lebesgue, const Context *context) {
  vec sum = {0};
  EACH_AXIS {
    vec best = splat(INFINITY);
    double factor = 1;
    for (int j = 1; j <= least(least(degree, x->top) + 1, context->order); j++) {
      best = vmin(factor * term(x, a, j), best);
      factor *= BOX ? 0.5 : 1;
    }
    sum = sum * lebesgue + best;
  }
  sum = vmin(sum, 0.5 * (x->high - x->low));
  return choose(sum < DBL_EPSILON * smallest(x), splat(0), sum); /* no sample is more accurate */
}

/* `lengths` tells for each register whether it varies, as the interpreter's do. */
INLINE void perform(const Instruction *step, Model *restrict out, const Model *x, const Model *y,
                    const Model *z, const int *lengths, Context *context) {
  switch (step->op) {
  case ADD: return add(out, x, y, 1, context);
  case MULTIPLY: return multiply_models(out, x, y, context);
  case DIVIDE: return divide(out, x, y, context);
  case MINIMUM: return extreme(out, x, y, 1, context);
  case MAXIMUM: return extreme(out, x, y, -1, context);
  case BELOW: return narrow(out, x, splat(-INFINITY), y->high, context);
  case ABOVE: return narrow(out, x, y->low, splat(INFINITY), context);
  case LESS:
  case AT_MOST:
  case EQUAL: return compare(out, x, y, step->op, context);
  case SELECT: return select_branch(out, x, y, z, context);
  case POWER:
    if (lengths[step->y] > 1 || any(y->low != y->high)) return general_power(out, x, y, context);
    return power(out, x, y->low, POWER, context);
  case ATAN2: return angle(out, x, y, context);
  case ABS: return magnitude(out, x, context);
  case SQRT: return power(out, x, splat(0.5), SQRT, context);
  case SIN: return wave(out, x, 0, context);
  case COS: return wave(out, x, 0.5, context);
  case EXP: return exponential(out, x, context);
  default: return library_function(out, x, step, context);
  }
}

/* A program, with what it reads and the registers that it works in. */
typedef struct {
  const double *numbers, *tables;
  const Field *fields;
  const Leaf *leaves;
  const Monomial *monomials;
  vec *base;
  int64_t room;
  int *lengths;
} Machine;

#define MACHINE                                                                                  \
  {numbers, tables, (const Field *)fields, (const Leaf *)leaves, (const Monomial *)monomials,    \
   (vec *)(((uintptr_t)work + 63) / 64 * 64), room, lengths}
#define REGISTER(number) ((Model *)(machine->base + (number) * machine->room))

INLINE void execute(const Instruction *step, const Machine *machine, const Rows *rows,
                    const Piece *piece, Context *context) {
  Model *out = REGISTER(step->out);
  const Model *x = REGISTER(step->x);
  if (step->op == NUMBER) {
    set_number(out, splat(machine->numbers[step->parameter]), context);
  } else if (step->op == DOFS) {
    load_dofs((vec *)out, step->length, machine->fields + step->parameter, rows);
  } else if (step->op == COMBINE || step->op == SLOPE) {
    const Leaf *leaf = machine->leaves + step->parameter;
    polynomial(out, leaf, machine->monomials + leaf->first, machine->tables, (const vec *)x,
               step->op == COMBINE, piece, context);
  } else {
    perform(step, out, x, REGISTER(step->y), REGISTER(step->z), machine->lengths, context);
  }
}

INLINE void open_whole(Piece *piece, const double *corners) {
  vec loaded[CORNERS * DIM];
  for (int i = 0; i < CORNERS * DIM; i++) loaded[i] = splat(corners[i]);
  open_piece(piece, loaded);
}

/* A hull is a model that holds on each of many entities. Models of leaves, and of what is constant
 * on each entity, are cheap; from their hulls the rest of a program need run only once. A hull is
 * stored as numbers of which the largest counts: -low, high, and the series from order 1. */
enum { HULL = 2 + AXES * HIGHEST };

INLINE int is_cheap(const Instruction *step) { return step->op <= SLOPE || step->length == 1; }

INLINE void widen(vec *restrict hull, const Model *x) {
  hull[0] = vmax(hull[0], -x->low), hull[1] = vmax(hull[1], x->high);
  EACH_AXIS for (int j = 1; j <= x->top; j++)
    hull[1 + a * HIGHEST + j] = vmax(hull[1 + a * HIGHEST + j], x->series[a][j]);
}

/* `execute`, for a hull. Most cheap steps are of the cell's map, and need no arithmetic on models. */
INLINE void execute_cheaply(const Instruction *step, const Machine *machine, const Rows *rows,
                            const Piece *piece, Context *context) {
  Model *out = REGISTER(step->out);
  const Model *x = REGISTER(step->x), *y = REGISTER(step->y);
  const Leaf *leaf = machine->leaves + step->parameter;
  if (step->op == ADD) return set_number(out, x->low + y->low, context);
  if (step->op == MULTIPLY) return set_number(out, x->low * y->low, context);
  if (step->op == DIVIDE) return set_number(out, x->low / y->low, context);
  if (step->op == ABS) return set_number(out, vabs(x->low), context);
  if (BOX || step->op < COMBINE || step->op > SLOPE || leaf->dofs != CORNERS)
    return execute(step, machine, rows, piece, context);
  /* A linear function on a simplex. Its monomials are 1, and then the axes from the last. */
  const vec *dofs = (const vec *)x;
  vec b[CORNERS] = {{0}}, rises[CORNERS] = {{0}}, low, high;
  for (int t = 0; t < leaf->count; t++)
    for (int c = 0; c < CORNERS; c++)
      b[t] += machine->tables[leaf->offset + t * CORNERS + c] * (dofs[c] - dofs[leaf->anchor]);
  if (step->op == SLOPE) return set_number(out, b[0], context);
  for (int c = 0; c < CORNERS; c++)
    for (int i = 0; i < DIM; i++) rises[c] += b[DIM - i] * piece->corners[c][i];
  set_number(out, b[0] + dofs[leaf->anchor], context), span(rises, &low, &high);
  out->low += low, out->high += high;
  out->series[0][1] = vmax(high, -low), out->top = 1;
}

INLINE void read_hull(Model *out, const double *hull, const Context *context) {
  set_number(out, splat(0), context);
  out->low = splat(-hull[0]), out->high = splat(hull[1]);
  EACH_AXIS for (int j = 1; j <= context->order; j++) {
    out->series[a][j] = splat(fmax(hull[1 + a * HIGHEST + j], 0));
    if (hull[1 + a * HIGHEST + j] > 0) out->top = most(out->top, j);
  }
  settle(out, context);
}

/* The number of vectors that a register takes. */
KERNEL int64_t model_size(int64_t room) { return most(room, sizeof(Model) / sizeof(vec) + 1); }

/* The number of entries of a program's hulls. */
KERNEL int64_t hull_size(int64_t steps) { return steps * HULL; }

/* Find hulls[steps][HULL] of the cheap steps on whole entities. `lanes` has room for BATCH such. */
KERNEL void find_hulls(int64_t count, const int32_t *cells, const double *corners, int64_t steps,
                       const int32_t *program, const double *numbers, const int64_t *fields,
                       const double *tables, const int32_t *leaves, const int32_t *monomials,
                       int64_t registers, int64_t room, double *work, double *lanes,
                       double *hulls) {
  const Instruction *start = (const Instruction *)program;
  int lengths[registers];
  const Machine *machine = &(Machine)MACHINE;
  Context context = {.order = HIGHEST};
  Piece piece = {.whole = 1};
  open_whole(&piece, corners);
  vec *const found = (vec *)lanes;
  for (int i = 0; i < steps * HULL; i++) found[i] = splat(hulls[i] = -INFINITY);
  for (int64_t first = 0; first < count; first += LANES) {
    const Rows rows = rows_from(first, count, cells);
    for (int s = 0; s < steps; s++) {
      lengths[start[s].out] = 1;
      if (!is_cheap(start + s)) continue;
      execute_cheaply(start + s, machine, &rows, &piece, &context);
      if (start[s].op != DOFS) widen(found + s * HULL, REGISTER(start[s].out));
    }
  }
  for (int i = 0; i < steps * HULL; i++) EACH_LANE(l) hulls[i] = fmax(hulls[i], found[i][l]);
}

/* Models whose series are in the number `clock`, as it runs from -1 to 1, at any fixed point of a
 * whole entity. found[count][6] has the first component's range, and its series to order 4. */
KERNEL void enclose_in_time(int64_t count, const int32_t *cells, const double *corners,
                            int64_t steps, const int32_t *program, const double *numbers,
                            const int64_t *fields, const double *tables, const int32_t *leaves,
                            const int32_t *monomials, const int32_t *results, int64_t registers,
                            int64_t room, int64_t clock, double *work, double *found) {
  const Instruction *start = (const Instruction *)program;
  int lengths[registers];
  const Machine *machine = &(Machine)MACHINE;
  Context context = {.order = 4};
  Piece piece = {.whole = 1};
  open_whole(&piece, corners);
  for (int64_t first = 0; first < count; first += LANES) {
    const Rows here = rows_from(first, count, NULL), rows = rows_from(first, count, cells);
    for (const Instruction *step = start; step < start + steps; step++) {
      Model *out = REGISTER(step->out);
      const int still = step->op <= SLOPE || !(REGISTER(step->x)->top | REGISTER(step->y)->top);
      if (still && is_cheap(step))
        execute_cheaply(step, machine, &rows, &piece, &context);
      else
        execute(step, machine, &rows, &piece, &context);
      if (step->op == COMBINE || step->op == SLOPE) out->top = 0;
      if (step->op == NUMBER && step->parameter == clock) {
        out->low = splat(-1), out->high = splat(1), out->moving = ~(mask){0}, out->top = 1;
        EACH_AXIS out->series[a][0] = splat(1), out->series[a][1] = splat(a == 0);
      }
      lengths[step->out] = step->length;
    }
    const Model *x = REGISTER(results[0]);
    vec row[6] = {x->low, x->high};
    for (int j = 1; j <= context.order; j++) row[1 + j] = term(x, 0, j);
    store(found, row, 6, &here);
  }
}

/* For pieces with corners[count][CORNERS][DIM], or for whole entities with the one set of corners
 * if `whole`, find bounds[count][components][2 + wanted]: the range, and the distance from the
 * polynomials of each of `degrees`. Unless it is null, find notes[count][2 * CORNERS + 3] too: the
 * limits of the first component at the corners, the best cut's values there, its margin, whether
 * any component is mixed, and whether the first is broken. Unless null, hulls[steps][HULL] stand
 * for the cheap steps. */
KERNEL void enclose(int64_t count, const int32_t *cells, const double *corners, int64_t whole,
                    int64_t steps, const int32_t *program, const double *numbers,
                    const int64_t *fields, const double *tables, const int32_t *leaves,
                    const int32_t *monomials, int64_t components, const int32_t *results,
                    int64_t registers, int64_t room, int64_t cornered, int64_t wanted,
                    const int32_t *degrees, const double *hulls, double *work, double *bounds,
                    double *notes) {
  const Instruction *start = (const Instruction *)program;
  int lengths[registers];
  const Machine *machine = &(Machine)MACHINE;
  Context context = {.order = 2, .cornered = cornered};
  double lebesgue[ROOM(wanted)];
  for (int k = 0; k < wanted; k++) {
    context.order = least(most(context.order, degrees[k] + 1), HIGHEST);
    lebesgue[k] = 1 + M_2_PI * log(degrees[k] + 1);
  }
  Piece piece = {.whole = whole};
  vec loaded[CORNERS * DIM];
  if (whole) open_whole(&piece, corners);
  for (int64_t first = 0; first < count; first += LANES) {
    const Rows here = rows_from(first, count, NULL), rows = rows_from(first, count, cells);
    if (!whole) load(loaded, corners, CORNERS * DIM, &here), open_piece(&piece, loaded);
    context.cut = (Cut){.margin = splat(INFINITY), .doubt = splat(INFINITY)};
    for (const Instruction *step = start; step < start + steps; step++) {
      if (hulls && is_cheap(step))
        read_hull(REGISTER(step->out), hulls + (step - start) * HULL, &context);
      else
        execute(step, machine, &rows, &piece, &context);
      lengths[step->out] = step->length;
    }
    const int width = 2 + wanted;
    vec found[components * width], noted[2 * CORNERS + 3];
    mask mixed = {0};
    for (int i = 0; i < components; i++) {
      const Model *result = REGISTER(results[i]);
      found[i * width] = result->low, found[i * width + 1] = result->high;
      for (int k = 0; k < wanted; k++)
        found[i * width + 2 + k] = distance(result, degrees[k], lebesgue[k], &context);
      mixed |= result->mixed;
    }
    store(bounds, found, components * width, &here);
    if (!notes) continue;
    memcpy(noted, REGISTER(results[0])->at, CORNERS * sizeof(vec));
    memcpy(noted + CORNERS, context.cut.at, CORNERS * sizeof(vec));
    noted[2 * CORNERS] = context.cut.margin;
    noted[2 * CORNERS + 1] = choose(mixed, splat(1), splat(0));
    noted[2 * CORNERS + 2] = choose(REGISTER(results[0])->broken, splat(1), splat(0));
    store(notes, noted, 2 * CORNERS + 3, &here);
  }
}
