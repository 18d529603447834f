/* A program on one set. A value is an affine form, centre + generators . xi +- error, for one xi in [-1, 1]^k that all
 * forms share. Its radius is the sum of the generators' sizes and the error. */

#if defined(__FAST_MATH__) || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__) || DBL_MANT_DIG < 53
#error "the proofs need IEEE doubles, with NaN and infinity"
#endif
/* An error here means that constants are single precision, as under -fsingle-precision-constant. */
typedef char the_proofs_need_constants_in_double_precision[sizeof(0.1) == sizeof(double) ? 1 : -1];

/* The entries of a form. Generators are padded with zeros to a multiple of LANES, so that loops over them vectorise. */
enum { CENTRE, ERR, RADIUS, GENERATORS = 4, LANES = 4 };
#define PADDED(count) (((count) + LANES - 1) / LANES * LANES)

/* At -O2, GCC unrolls no loop by itself, and so keeps its sums in memory. */
#if defined(__GNUC__) && __GNUC__ >= 8 && !defined(SIZES_AT_RUN_TIME)
#define WHOLLY _Pragma("GCC unroll 32")
#else
#define WHOLLY
#endif
#define EACH_LANE WHOLLY for (int lane = 0; lane < LANES; lane++)

/* `count` is a multiple of LANES. A call of memset would take longer. */
INLINE double *set_zero(double *terms, int count) {
    WHOLLY for (int j = 0; j < count; j += LANES)
        EACH_LANE terms[j + lane] = 0;
    return terms;
}

/* The sum of the terms' sizes. `count` is a multiple of LANES. */
INLINE double size_of(const double *terms, int count) {
    double total[LANES] = {0};
    for (int j = 0; j < count; j += LANES)
        EACH_LANE total[lane] += fabs(terms[j + lane]);
    return (total[0] + total[2]) + (total[1] + total[3]);
}

INLINE Range range_of(const double *form) { return (Range){form[CENTRE], form[RADIUS]}; }

/* One instruction. Forms lie `stride` apart, and have k generators. */
INLINE void operate(int operation, const Instruction *now, const double *inputs, double *slots, int stride, int k) {
    double *restrict out = slots + now->out * stride;
    const double *a = slots + now->a * stride, *b = slots + now->b * stride, *c = slots + now->c * stride;
    if (operation == CONSTANT) {
        set_zero(out, GENERATORS + k);
        out[CENTRE] = now->number;
        return;
    }
    if (operation == INPUT || (operation == SELECT && (surely_true(range_of(c)) || surely_false(range_of(c))))) {
        const double *copied = operation == INPUT         ? inputs + (int)now->number * stride
                               : surely_true(range_of(c)) ? a
                                                          : b;
        for (int j = 0; j < GENERATORS + k; j++) out[j] = copied[j];
        return;
    }
    if (operation == SQUARE && k == 0) { /* with no generator to keep, its range is tighter than any line */
        const double nearest = clip(fabs(a[CENTRE]) - a[RADIUS], 0, INFINITY), furthest = fabs(a[CENTRE]) + a[RADIUS];
        const Range squares = between(nearest * nearest, furthest * furthest);
        out[CENTRE] = squares.centre;
        out[ERR] = out[RADIUS] = squares.radius + ROUNDING * furthest * furthest;
        return;
    }
    double apart = 0;
    if (operation == MAXIMUM || operation == SELECT) {
        apart = a[ERR] + b[ERR];
        for (int j = GENERATORS; j < GENERATORS + k; j += LANES)
            EACH_LANE apart += fabs(a[j + lane] - b[j + lane]);
    }
    const Line line = line_of(operation, now, range_of(a), range_of(b), range_of(c), apart, 0);
    const int both = operation <= SELECT;
    double radius = fabs(line.by_a) * a[RADIUS], error = fabs(line.by_a) * a[ERR];
    if (both) radius += fabs(line.by_b) * b[RADIUS], error += fabs(line.by_b) * b[ERR];
    if (line.own != 0) radius += line.own, error += line.own;
    const double slip = ROUNDING * (fabs(line.value) + radius);
    for (int j = GENERATORS; j < GENERATORS + k; j += LANES) {
        double terms[LANES];
        EACH_LANE terms[lane] = both ? line.by_a * a[j + lane] + line.by_b * b[j + lane] : line.by_a * a[j + lane];
        EACH_LANE out[j + lane] = terms[lane];
    }
    out[CENTRE] = line.value;
    out[ERR] = error + slip;
    out[RADIUS] = now->tight ? size_of(out + GENERATORS, k) + out[ERR] : radius + slip;
}

/* The commonest operations are compiled one by one. */
INLINE void run_rows(const Instruction *code, int length, const double *inputs, double *slots, int stride, int k) {
    for (const Instruction *now = code; now < code + length; now++) switch (now->operation) {
        case ADD: operate(ADD, now, inputs, slots, stride, k); break;
        case SUBTRACT: operate(SUBTRACT, now, inputs, slots, stride, k); break;
        case MULTIPLY: operate(MULTIPLY, now, inputs, slots, stride, k); break;
        case SCALE: operate(SCALE, now, inputs, slots, stride, k); break;
        default: operate(now->operation, now, inputs, slots, stride, k);
        }
}

static void run(const Instruction *code, int length, const double *inputs, double *slots, int stride, int k) {
    if (k == 0) run_rows(code, length, inputs, slots, stride, 0);
#ifdef SIZES_AT_RUN_TIME /* the commonest are then compiled one by one */
    else if (k == 8) run_rows(code, length, inputs, slots, stride, 8);
    else if (k == 12) run_rows(code, length, inputs, slots, stride, 12);
    else if (k == 16) run_rows(code, length, inputs, slots, stride, 16);
#endif
    else run_rows(code, length, inputs, slots, stride, k);
}

/* The same at one point, with no bound. A slot holds one number. */
INLINE void evaluate(const Instruction *now, const double *inputs, double *slots) {
    if (now->operation == INPUT) slots[now->out] = inputs[(int)now->number];
    else if (now->operation == CONSTANT) slots[now->out] = now->number;
    else slots[now->out] = result_of(now->operation, now, slots[now->a], slots[now->b], slots[now->c]);
}

/* RUN takes a program from g->inputs to g->slots. Unrolled, each row is compiled for its own operation and slots. */
#ifdef UNROLLED
#define RUN_ROW(code, row) operate(code[row].operation, code + row, g->inputs, g->slots, COLUMNS, generators);
#define RUN(code, k) do { const int generators = k; (void)generators, (void)code; code##_ROWS(RUN_ROW) } while (0)
#define EVALUATE_ROW(code, row) evaluate(code + row, point, g->slots);
#define EVALUATE(code, x) do { const double *point = x; (void)point, (void)code; code##_ROWS(EVALUATE_ROW) } while (0)
#else
#define RUN(code, k) run(code, code##_LENGTH, g->inputs, g->slots, COLUMNS, k)
#define EVALUATE(code, x) for (int row = 0; row < code##_LENGTH; row++) evaluate(code + row, x, g->slots)
#endif

#define SLOT(index) (g->slots + (index) * COLUMNS)

/* The first `count` inputs, each with a generator of its own. With k = 0 they are the points `middle`. */
INLINE void set_box(Self *g, const double *middle, const double *half, int count, int k) {
    for (int i = 0; i < count; i++) {
        double *form = set_zero(g->inputs + i * COLUMNS, GENERATORS + k);
        form[CENTRE] = middle[i];
        if (k) form[RADIUS] = form[GENERATORS + i] = half[i];
    }
}
