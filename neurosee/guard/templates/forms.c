/* Affine arithmetic, rounded outward */

static const double ROUNDING = 0x1p-40;

typedef struct {
    double value, slope, error;
} Line;

static double clip(double value, double low, double high) { return value < low ? low : value > high ? high : value; }

static double curve(int operation, double a, double number) {
    switch (operation) {
    case INVERSE: return 1 / a;
    case POWER: return number == 0.5 ? sqrt(a) : pow(a, number);
    case STEP: return a > 0;
    case EXP: return exp(a);
    case LOG: return log(a);
    case TANH: return tanh(a);
    case ATAN: return atan(a);
    default: return floor(a);
    }
}

/* f(centre + d) is within `error` of value + slope d, for |d| <= radius. */
static Line line(int operation, double number, double centre, double radius) {
    double low = centre - radius, high = centre + radius, turn, least = 0, most = 0;
    if (operation == SIN || operation == COS) {
        const double sine = sin(centre), cosine = cos(centre);
        const double value = operation == SIN ? sine : cosine, slope = operation == SIN ? cosine : -sine;
        const double sag = value * radius * radius / 4, error = fabs(sag) + fabs(slope) * (radius * radius * radius) / 6;
        return error < 1 ? (Line){value - sag, slope, error} : (Line){0, 0, 1};
    }
    if (!(radius < INFINITY) || (operation == INVERSE && low <= 0 && 0 <= high))
        return operation == STEP ? (Line){0.5, 0, 0.5} : (Line){0, 0, INFINITY};
    if (operation == POWER && low < 0) low = 0;
    const double at_low = curve(operation, low, number), at_high = curve(operation, high, number);
    if (operation == STEP || operation == FLOOR || high <= low)
        return (Line){(at_low + at_high) / 2, 0, (at_high - at_low) / 2};
    const double slope = (at_high - at_low) / (high - low);
    switch (operation) {
    case INVERSE: turn = sqrt(-1 / slope); break;
    case POWER: turn = pow(slope / number, 1 / (number - 1)); break;
    case EXP: turn = log(slope); break;
    case LOG: turn = 1 / slope; break;
    case TANH: turn = atanh(sqrt(clip(1 - slope, 0, INFINITY))); break;
    default: turn = sqrt(clip(1 / slope - 1, 0, INFINITY));
    }
    for (int side = 0; side < 2; side++, turn = -turn)
        if (low < turn && turn < high) {
            const double gap = curve(operation, turn, number) - at_low - slope * (turn - low);
            least = gap < least ? gap : least;
            most = gap > most ? gap : most;
        }
    return (Line){at_low + slope * (centre - low) + (least + most) / 2, slope, (most - least) / 2};
}

/* `count` is a multiple of LANES. */
INLINE double size_of(const double *terms, int count) {
    double total[LANES] = {0};
    for (int j = 0; j < count; j += LANES)
        for (int lane = 0; lane < LANES; lane++) total[lane] += fabs(terms[j + lane]);
    return (total[0] + total[2]) + (total[1] + total[3]);
}

INLINE void set_box(Self *g, const double *middle, const double *half, int count, int k) {
    for (int i = 0; i < count; i++) {
        double *form = g->inputs + i * COLUMNS;
        for (int j = 0; j < GENERATORS + k; j++) form[j] = 0;
        form[CENTRE] = middle[i];
        if (k) form[RADIUS] = form[GENERATORS + i] = half[i];
    }
}

/* One instruction. Forms lie `stride` apart, and have k generators. */
INLINE void operate(Instruction now, const double *inputs, double *slots, int stride, int k, double rounding) {
    double *restrict out = slots + now.out * stride;
    if (now.operation == INPUT) {
        memcpy(out, inputs + (int)now.number * stride, (GENERATORS + k) * sizeof *out);
        return;
    }
    if (now.operation == CONSTANT) {
        memset(out, 0, (GENERATORS + k) * sizeof *out);
        out[CENTRE] = now.number;
        return;
    }
    const int both = now.operation <= SELECT;
    const double *a = slots + now.a * stride, *b = both ? slots + now.b * stride : a;
    double value, weight_a = 1, weight_b = 0, own = 0;
    switch (now.operation) {
    case SCALE: value = now.number * a[CENTRE], weight_a = now.number; break;
    case ADD: value = a[CENTRE] + b[CENTRE], weight_b = 1; break;
    case SUBTRACT: value = a[CENTRE] - b[CENTRE], weight_b = -1; break;
    case MULTIPLY:
        value = a[CENTRE] * b[CENTRE], weight_a = b[CENTRE], weight_b = a[CENTRE], own = a[RADIUS] * b[RADIUS];
        break;
    case SQUARE:
        own = a[RADIUS] * a[RADIUS] / 2, value = a[CENTRE] * a[CENTRE] + own, weight_a = 2 * a[CENTRE];
        break;
    case MAXIMUM:
    case SELECT: {
        const double gap = a[CENTRE] - b[CENTRE], *c = slots + now.c * stride;
        double apart = a[ERR] + b[ERR];
        for (int j = GENERATORS; j < GENERATORS + k; j++) apart += fabs(a[j] - b[j]);
        const int first = now.operation == SELECT ? c[CENTRE] - c[RADIUS] > 0.25 : gap >= apart;
        const int second = now.operation == SELECT ? c[CENTRE] + c[RADIUS] < 0.75 : -gap >= apart;
        if (first || second) {
            a = b = first ? a : b;
            value = a[CENTRE];
        } else if (now.operation == SELECT) {
            value = (a[CENTRE] + b[CENTRE]) / 2, weight_a = weight_b = 0.5, own = (fabs(gap) + apart) / 2;
        } else {
            weight_a = (gap + apart) / (2 * apart), weight_b = 1 - weight_a, own = weight_a * (apart - gap) / 2;
            value = b[CENTRE] + weight_a * gap + own;
        }
        break;
    }
    default: {
        const Line found = line(now.operation, now.number, a[CENTRE], a[RADIUS]);
        value = found.value, weight_a = found.slope, own = found.error;
    }
    }
    double radius = fabs(weight_a) * a[RADIUS], error = fabs(weight_a) * a[ERR];
    if (both) radius += fabs(weight_b) * b[RADIUS], error += fabs(weight_b) * b[ERR];
    if (own != 0) radius += own, error += own;
    const double slip = rounding * (fabs(value) + radius);
    error += slip;
    for (int j = GENERATORS; j < GENERATORS + k; j += LANES) {
        double terms[LANES];
        for (int lane = 0; lane < LANES; lane++)
            terms[lane] = both ? weight_a * a[j + lane] + weight_b * b[j + lane] : weight_a * a[j + lane];
        memcpy(out + j, terms, sizeof terms);
    }
    out[CENTRE] = value, out[ERR] = error;
    out[RADIUS] = now.tight ? size_of(out + GENERATORS, k) + error : radius + slip;
}

INLINE void run(const Instruction *code, int length, const double *inputs, double *slots, int stride, int k, double rounding) {
    for (int row = 0; row < length; row++) operate(code[row], inputs, slots, stride, k, rounding);
}

/* A program on g->inputs. Unrolled, each row is compiled for its own operation and slots. */
#ifdef UNROLLED
#define ONE_ROW(code, row) operate(code[row], g->inputs, g->slots, COLUMNS, generators, margin);
#define RUN(code, k, rounding) do { const int generators = k; const double margin = rounding; code##_ROWS } while (0)
#else
#define RUN(code, k, rounding) run_program(g, code, COUNT(code), k, rounding)

static inline void run_at_point(Self *g, const Instruction *code, int length, double rounding) {
    run(code, length, g->inputs, g->slots, COLUMNS, 0, rounding);
}

INLINE void run_program(Self *g, const Instruction *code, int length, int k, double rounding) {
    if (k) run(code, length, g->inputs, g->slots, COLUMNS, k, rounding);
    else run_at_point(g, code, length, rounding);
}
#endif

INLINE const double *slot(const Self *g, long index) { return g->slots + index * COLUMNS; }
