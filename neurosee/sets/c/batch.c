/* A tape on a batch of points or of sets, for `tape.py`, `affine.py` and `slopes.py`. An instruction is run on ROWS
 * of them at a time, so that every live value stays in cache. Each function returns 0 if it finds no memory. */
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#include "chebyshev.h"
#include "rules.h"
#include "slopes.h"

enum { ROWS = 64, POINT = -1, SIDE_BY_SIDE = 8, MANY_GENERATORS = 256 };

typedef struct {
    const Instruction *code;
    const unsigned short *outputs;
    int64_t length, output_count, slots;
} Tape;

typedef char needs_64_bit_addresses[sizeof(void *) == 8 ? 1 : -1];

/* The commonest operations get a loop of their own, which the compiler can vectorise. */
#define BY_OPERATION(operation, LOOP)                                                                                  \
    switch (operation) {                                                                                               \
    case ADD: LOOP(ADD); break;                                                                                        \
    case SUBTRACT: LOOP(SUBTRACT); break;                                                                              \
    case MULTIPLY: LOOP(MULTIPLY); break;                                                                              \
    case SCALE: LOOP(SCALE); break;                                                                                    \
    case SQUARE: LOOP(SQUARE); break;                                                                                  \
    case MAXIMUM: LOOP(MAXIMUM); break;                                                                                \
    case SIN: LOOP(SIN); break;                                                                                        \
    case COS: LOOP(COS); break;                                                                                        \
    default: LOOP(operation);                                                                                          \
    }

INLINE void values(int operation, Code now, double *restrict out, const double *slots, int rows) {
    const double *a = slots + now->a * ROWS, *b = slots + now->b * ROWS, *c = slots + now->c * ROWS;
    const int wave = operation == SIN || operation == COS; /* most angles are small, and those can be vectorised */
    for (int row = 0; row < rows; row++)
        out[row] = wave ? of_small_angle(operation, a[row]) : result_of(operation, now, a[row], b[row], c[row]);
    for (int row = 0; row < rows && wave; row++)
        if (!(fabs(a[row]) <= SMALL_ANGLE)) out[row] = value_of(operation, 0, a[row], 0, 0);
}

int evaluate(const Tape *tape, const double *z, int64_t count, int64_t inputs, double *result) {
    double *slots = malloc(tape->slots * ROWS * sizeof *slots);
    if (!slots) return 0;
    for (int64_t begin = 0; begin < count; begin += ROWS) {
        const int rows = count - begin < ROWS ? count - begin : ROWS;
        for (int64_t k = 0; k < tape->length; k++) {
            const Instruction *now = tape->code + k;
            double *out = slots + now->out * ROWS;
            if (now->operation == INPUT || now->operation == CONSTANT) {
                for (int row = 0; row < rows; row++)
                    out[row] = now->operation == INPUT ? z[(begin + row) * inputs + (int)now->number] : now->number;
                continue;
            }
#define VALUES(operation) values(operation, now, out, slots, rows)
            BY_OPERATION(now->operation, VALUES)
        }
        for (int row = 0; row < rows; row++)
            for (int64_t i = 0; i < tape->output_count; i++)
                result[(begin + row) * tape->output_count + i] = slots[tape->outputs[i] * ROWS + row];
    }
    free(slots);
    return 1;
}

/* One value's affine forms: centre + generators . xi +- error. Generator j of a row is at [j * width + row]. */
typedef struct {
    double centre[ROWS], error[ROWS], radius[ROWS], *generators;
    int live; /* how many generators count, or POINT if it comes from single points alone */
} Forms;

typedef struct {
    double weights[3][ROWS], own[ROWS], apart[ROWS];
    int rows, width, used, fresh;
} Pass;

static void radii(Forms *out, const Pass *pass) {
    memcpy(out->radius, out->error, pass->rows * sizeof(double));
    int j = 0;
    if (pass->width == 1) { /* one set's generators lie side by side, so the loop over those is vectorised */
        double sums[SIDE_BY_SIDE] = {0};
        for (; j + SIDE_BY_SIDE <= out->live; j += SIDE_BY_SIDE)
            for (int lane = 0; lane < SIDE_BY_SIDE; lane++) sums[lane] += fabs(out->generators[j + lane]);
        for (int lane = 0; lane < SIDE_BY_SIDE; lane++) out->radius[0] += sums[lane];
    }
    for (; j < out->live; j++)
        for (int row = 0; row < pass->rows; row++) out->radius[row] += fabs(out->generators[j * pass->width + row]);
    if (pass->width == 1 && out->live > 0) out->radius[0] *= 1 + 0x1p-52 * out->live; /* more than ROUNDING allows for */
}

static void differences(const Forms *a, const Forms *b, Pass *pass) {
    for (int row = 0; row < pass->rows; row++) pass->apart[row] = a->error[row] + b->error[row];
    for (int j = 0; j < a->live || j < b->live; j++)
        for (int row = 0; row < pass->rows; row++) {
            const int at = j * pass->width + row;
            pass->apart[row] += fabs((j < a->live ? a->generators[at] : 0) - (j < b->live ? b->generators[at] : 0));
        }
}

/* The centres, the weights, and the errors but for `own`. */
INLINE void lines(int operation, Code now, Forms *restrict out, const Forms *slots, Pass *restrict pass) {
    const Forms *a = slots + now->a, *b = slots + now->b, *c = slots + now->c;
    const int rows = pass->rows, ramp = pass->fresh;
    for (int row = 0; row < rows; row++) {
        const Line line = line_of(operation, now, (Range){a->centre[row], a->radius[row]},
                                  (Range){b->centre[row], b->radius[row]}, (Range){c->centre[row], c->radius[row]},
                                  pass->apart[row], ramp);
        const Forms *operands[3] = {a, b, c};
        const double weights[3] = {line.by_a, line.by_b, line.by_c};
        double error = 0, size = fabs(line.value) + line.own;
        for (int place = 0; place < (operation == SELECT ? 3 : operation < SELECT ? 2 : 1); place++) {
            pass->weights[place][row] = weights[place];
            if (operation == SELECT && weights[place] == 0) continue;
            error += fabs(weights[place]) * operands[place]->error[row];
            size += fabs(weights[place]) * operands[place]->radius[row];
        }
        out->centre[row] = line.value, out->error[row] = error + ROUNDING * size, pass->own[row] = line.own;
    }
}

static int is_sharp(Range a) { return a.radius <= 1e-9 * fabs(a.centre); }

/* At a single point, a value may overflow and return, as in 1 / (1 + exp(1000)), or be the root of an exact zero. */
static void keep_plain_values(Code now, Forms *out, const Forms *slots, int rows) {
    for (int row = 0; row < rows; row++) {
        if (out->error[row] < INFINITY) continue;
        Range a = {slots[now->a].centre[row], slots[now->a].error[row]},
              b = {slots[now->b].centre[row], slots[now->b].error[row]};
        const Range c = {slots[now->c].centre[row], slots[now->c].error[row]};
        if (now->operation == SELECT && !surely_true(c) && !surely_false(c)) continue;
        if (now->operation == SELECT) a = b = surely_true(c) ? a : b;
        const double value = result_of(now->operation, now, a.centre, b.centre, 1);
        if (a.radius + b.radius < INFINITY && is_sharp(a) && is_sharp(b) &&
            (isinf(value) || isinf(a.centre) || isinf(b.centre)))
            out->centre[row] = value, out->error[row] = isinf(value) ? 0 : 1e-9 * fabs(value);
        else if (now->operation == POWER && now->number > 0 && a.centre >= 0 && a.radius < 1e-9)
            out->centre[row] = value, out->error[row] = pow(a.centre + a.radius, now->number);
    }
}

static void combine(Code now, Forms *out, const Forms *slots, const Pass *pass) {
    const Forms *operands[3] = {slots + now->a, slots + now->b, slots + now->c};
    const int rows = pass->rows, count = now->operation == SELECT ? 3 : now->operation < SELECT ? 2 : 1;
    if (pass->width == 1 && out->live > 0) {
        double *restrict total = memset(out->generators, 0, out->live * sizeof *total);
        for (int place = 0; place < count; place++) {
            const double weight = pass->weights[place][0], *terms = operands[place]->generators;
            for (int j = 0, live = weight != 0 ? operands[place]->live : 0; j < live; j++) total[j] += weight * terms[j];
        }
        return;
    }
    for (int j = 0; j < out->live; j++) {
        double *restrict total = out->generators + j * pass->width;
        for (int row = 0; row < rows; row++) total[row] = 0;
        for (int place = 0; place < count; place++) {
            if (j >= operands[place]->live) continue;
            const double *weights = pass->weights[place], *terms = operands[place]->generators + j * pass->width;
            for (int row = 0; row < rows; row++) total[row] += weights[row] != 0 ? weights[row] * terms[row] : 0;
        }
    }
}

static void operate(Code now, Forms *slots, Pass *pass) {
    Forms *out = slots + now->out;
    const int point = slots[now->a].live == POINT && slots[now->b].live == POINT && slots[now->c].live == POINT;
    if (now->operation == MAXIMUM || now->operation == SELECT) differences(slots + now->a, slots + now->b, pass);
#define LINES(operation) lines(operation, now, out, slots, pass)
    BY_OPERATION(now->operation, LINES)
    out->live = point ? POINT : pass->used;
    combine(now, out, slots, pass);
    int curved = 0;
    for (int row = 0; row < pass->rows && pass->fresh && !point; row++) curved |= pass->own[row] != 0;
    if (curved && now->operation != ADD && now->operation != SUBTRACT && now->operation != SCALE) {
        memcpy(out->generators + pass->used * pass->width, pass->own, pass->rows * sizeof(double));
        out->live = ++pass->used;
    } else {
        for (int row = 0; row < pass->rows; row++) out->error[row] += pass->own[row];
    }
    if (point) keep_plain_values(now, out, slots, pass->rows);
}

/* The sets are z + spans @ xi, with `given` generators. One `spans` serves them all if `step` is zero. With `fresh`
 * places to spare, each operation's own error gets a generator. The three results must come filled with zeros. */
int enclose(const Tape *tape, const double *z, int64_t count, int64_t inputs, const double *spans, int64_t step,
            int64_t given, int64_t fresh, double *centres, double *generators, double *errors) {
    const int64_t total = given + fresh, width = total > MANY_GENERATORS ? 1 : count < ROWS ? count : ROWS;
    Forms *slots = malloc(tape->slots * (sizeof *slots + total * width * sizeof(double)));
    if (!slots) return 0;
    for (int64_t slot = 0; slot < tape->slots; slot++)
        slots[slot].generators = (double *)(slots + tape->slots) + slot * total * width;
    for (int64_t begin = 0; begin < count; begin += width) {
        Pass pass = {
            .rows = count - begin < width ? count - begin : width, .width = width, .used = given, .fresh = fresh > 0};
        for (int64_t k = 0; k < tape->length; k++) {
            const Instruction *now = tape->code + k;
            Forms *out = slots + now->out;
            if (now->operation != INPUT && now->operation != CONSTANT) {
                operate(now, slots, &pass);
            } else {
                out->live = POINT;
                for (int row = 0; row < pass.rows; row++) {
                    out->centre[row] =
                        now->operation == INPUT ? z[(begin + row) * inputs + (int)now->number] : now->number;
                    out->error[row] = 0;
                    for (int j = 0; j < given && now->operation == INPUT; j++) {
                        const double term = spans[(begin + row) * step + (int)now->number * given + j];
                        out->generators[j * width + row] = term;
                        if (term != 0) out->live = given;
                    }
                }
            }
            radii(out, &pass);
        }
        for (int64_t i = 0; i < tape->output_count; i++)
            for (int row = 0; row < pass.rows; row++) {
                const Forms *found = slots + tape->outputs[i];
                const int64_t at = (begin + row) * tape->output_count + i;
                centres[at] = found->centre[row];
                errors[at] = fabs(found->centre[row]) + found->radius[row] < INFINITY ? found->error[row] : INFINITY;
                for (int j = 0; j < found->live; j++) generators[at * total + j] = found->generators[j * width + row];
            }
    }
    free(slots);
    return 1;
}

/* Over the boxes from `low` to `high`, by the first `variables` inputs. An output's row of `results` is its two ends,
 * its jump, and then each slope's two ends and its bend. `roughness` gets each box's flags. */
int slopes(const Tape *tape, const double *low, int64_t count, int64_t inputs, const double *high, int64_t variables,
           int64_t mode, double *results, int64_t *roughness) {
    Variation *slots = malloc(tape->slots * (sizeof *slots + variables * (sizeof(Interval) + sizeof(double))));
    if (!slots) return 0;
    Interval *intervals = (Interval *)(slots + tape->slots);
    for (int64_t slot = 0; slot < tape->slots; slot++) {
        slots[slot].slopes = intervals + slot * variables;
        slots[slot].bends = (double *)(intervals + tape->slots * variables) + slot * variables;
    }
    for (int64_t row = 0; row < count; row++, low += inputs, high += inputs) {
        for (int64_t k = 0; k < tape->length; k++) vary(tape->code + k, slots, low, high, variables, mode);
        for (int64_t i = 0; i < tape->output_count; i++) {
            const Variation *found = slots + tape->outputs[i];
            *results++ = found->values.low, *results++ = found->values.high, *results++ = found->jump;
            for (int j = 0; j < variables; j++)
                *results++ = found->slopes[j].low, *results++ = found->slopes[j].high, *results++ = found->bends[j];
            roughness[row] |= found->roughness;
        }
    }
    free(slots);
    return 1;
}

#include "binding.h"
#include "largest.h"
