/* How much a trace can change within a box, by interval arithmetic on its values and on their differences.
 *
 * For any two points p and q of the box that differ only in the variables, and for some slopes in their intervals,
 *
 *     |f(p) - f(q) - slopes . (p - q)| <= jump.
 *
 * That holds across kinks and jumps, where a derivative says nothing. Values that may be undefined are NaN. Those
 * across a pole are infinite, so that atan(y / x) still has a bound.
 */

typedef const Instruction *restrict Code;

typedef struct {
    double low, high;
} Interval;

typedef struct {
    Interval values, *slopes;
    double jump, *bends; /* for each slope, the part of its radius that is due to kinks and steep parts */
    int moves, roughness; /* whether it depends on a variable; and the flags below, of all that it came from */
} Variation;

/* What counts as a jump. With SIGNED it is an infinite slope, and p and q differ in one variable alone. */
enum { SLOPES, STEEP_AS_JUMPS, SIGNED };
enum { KINKED = 1, STEEP = 2 };

static const Interval NOTHING = {0, 0}, UNDEFINED = {NAN, NAN};
static const double STEEPNESS = 4; /* times its mean slope */

static inline double least_of(double a, double b) { return a < b || a != a ? a : b; }
static inline double most_of(double a, double b) { return a > b || a != a ? a : b; }
static inline Interval ordered(double a, double b) { return (Interval){least_of(a, b), most_of(a, b)}; }
static inline Interval hull(Interval a, Interval b) {
    return (Interval){least_of(a.low, b.low), most_of(a.high, b.high)};
}
static inline Interval plus(Interval a, Interval b) { return (Interval){a.low + b.low, a.high + b.high}; }
static inline Interval negated(Interval a) { return (Interval){-a.high, -a.low}; }
static inline double largest(Interval a) { return most_of(-a.low, a.high); }
static inline double width(Interval a) { return a.high - a.low; }

/* An infinite slope times no change is none. */
static inline double by(double a, double b) { return (a == 0 && b == b) || (b == 0 && a == a) ? 0 : a * b; }

static inline Interval times(Interval a, Interval b) {
    return hull(ordered(by(a.low, b.low), by(a.low, b.high)), ordered(by(a.high, b.low), by(a.high, b.high)));
}

static inline Interval outward(Interval a) {
    return (Interval){a.low * (a.low > 0 ? 1 - ROUNDING : 1 + ROUNDING),
                      a.high * (a.high > 0 ? 1 + ROUNDING : 1 - ROUNDING)};
}

static Interval squared(Interval a) {
    const double nearest = most_of(most_of(a.low, -a.high), 0);
    return (Interval){nearest * nearest, largest(a) * largest(a)};
}

static Interval inverted(Interval a) {
    return a.low <= 0 && 0 <= a.high ? (Interval){-INFINITY, INFINITY} : ordered(1 / a.low, 1 / a.high);
}

/* Of cos(a - quarters pi / 2), which is extreme at its ends or at a multiple of pi. */
static Interval cosines(Interval a, int quarters) {
    const double pi = 3.141592653589793, spare = 1e-9 * (1 + largest(a));
    const double first = ceil(a.low / pi - quarters / 2.0 - spare), last = floor(a.high / pi - quarters / 2.0 + spare);
    if (!(last - first < INFINITY)) return UNDEFINED;
    if (last > first) return (Interval){-1, 1};
    const Interval ends = quarters ? ordered(sin(a.low), sin(a.high)) : ordered(cos(a.low), cos(a.high));
    return last < first ? ends : fmod(first, 2) == 0 ? (Interval){ends.low, 1} : (Interval){-1, ends.high};
}

static Interval raised_to(Interval a, Interval b) {
    return hull(ordered(pow(a.low, b.low), pow(a.low, b.high)), ordered(pow(a.high, b.low), pow(a.high, b.high)));
}

/* Of a table, or of its slopes. */
static Interval in_table(int operation, const Instruction *table, Interval a) {
    if (!(a.low <= a.high)) return UNDEFINED;
    const Range found = operation == TABLE ? table_gaps(table, a.low, a.high, 0) : table_slopes(table, a.low, a.high);
    const double centre = found.centre + (operation == TABLE ? looked_up(TABLE, table, a.low) : 0);
    const double radius = found.radius * (1 + ROUNDING);
    return (Interval){centre - radius, centre + radius};
}

static Interval values_of(Code now, Interval a, Interval b, Interval c) {
    switch (now->operation) {
    case ADD: return plus(a, b);
    case SUBTRACT: return plus(a, negated(b));
    case MULTIPLY: return times(a, b);
    case MAXIMUM: return (Interval){most_of(a.low, b.low), most_of(a.high, b.high)};
    case RAISE: return a.low >= 0 && width(b) >= 0 ? raised_to(a, b) : UNDEFINED;
    case SELECT: return c.low > 0.25 ? a : c.high < 0.75 ? b : hull(a, b);
    case SQUARE: return squared(a);
    case INVERSE: return inverted(a);
    case SIN: return cosines(a, 1);
    case COS: return cosines(a, 0);
    case TABLE:
    case TABLE_SLOPE: return in_table(now->operation, TABLE_OF(now), a);
    case SIGN_BIT: return width(a) >= 0 ? (Interval){a.high < 0, a.low <= 0} : UNDEFINED;
    default:
        return ordered(value_of(now->operation, now->number, a.low, 0, 0),
                       value_of(now->operation, now->number, a.high, 0, 0));
    }
}

/* The slopes by the first operand, of an operation with these values. */
static Interval slopes_of(Code now, Interval a, Interval b, Interval values) {
    const Interval one = {1, 1}, number = {now->number, now->number};
    switch (now->operation) {
    case ADD:
    case SUBTRACT: return one;
    case SCALE: return number;
    case MULTIPLY: return b;
    case SQUARE: return plus(a, a);
    case INVERSE: return negated(squared(values));
    case RAISE: return times(b, raised_to(a, plus(b, negated(one))));
    case POWER: return times(number, raised_to(a, plus(number, negated(one))));
    case EXP: return values;
    case LOG: return inverted(a);
    case SIN: return cosines(a, 0);
    case COS: return negated(cosines(a, 1));
    case TANH: return (Interval){0, pow(cosh(sqrt(squared(a).low)), -2)};
    case ATAN: return inverted(plus(one, squared(a)));
    case TABLE: return in_table(TABLE_SLOPE, TABLE_OF(now), a);
    case TABLE_SLOPE: return (Interval){-INFINITY, INFINITY};
    case SIGN_BIT: return width(values) == 0 ? NOTHING : (Interval){-INFINITY, 0};
    default: return width(values) == 0 ? NOTHING : (Interval){0, INFINITY};
    }
}

static void set_still(Variation *out, int variables) {
    for (int j = 0; j < variables; j++) out->slopes[j] = NOTHING, out->bends[j] = 0;
    out->jump = 0;
}

/* A maximum, and a choice, change by no more than one operand or the other. A choice that switches adds their gap. */
static void vary_either(Code now, Variation *out, const Variation *a, const Variation *b, const Variation *c,
                        int variables, int mode) {
    const int choice = now->operation == SELECT;
    if (choice ? c->values.low > 0.25 : a->values.low >= b->values.high) b = a;
    else if (choice ? c->values.high < 0.75 : b->values.low >= a->values.high) a = b;
    const int switches = choice && a != b && c->moves;
    const Interval gap = switches ? plus(a->values, negated(b->values)) : NOTHING;
    for (int j = 0; j < variables; j++) {
        const Interval either = hull(a->slopes[j], b->slopes[j]);
        out->slopes[j] = plus(either, switches ? times(gap, c->slopes[j]) : NOTHING);
        out->bends[j] = a == b ? a->bends[j] : width(either) / 2;
    }
    out->jump = most_of(a->jump, b->jump) + (mode == SIGNED ? 0 : largest(gap));
    out->moves = a->moves || b->moves || switches;
    out->roughness = a->roughness | b->roughness | (a != b && out->moves && (switches || !choice) ? KINKED : 0);
}

static void vary_by_slopes(Code now, Variation *out, const Variation *a, const Variation *b, Interval base,
                           int variables, int mode) {
    Interval by_a = a->moves ? outward(slopes_of(now, base, b->values, out->values)) : NOTHING, by_b = NOTHING;
    if (b->moves && (now->operation == ADD || now->operation == SUBTRACT))
        by_b.low = by_b.high = now->operation == ADD ? 1 : -1;
    if (b->moves && now->operation == MULTIPLY) by_b = base;
    if (b->moves && now->operation == RAISE) by_b = outward(times(out->values, ordered(log(base.low), log(base.high))));
    const int curved = now->operation == RAISE || now->operation > SQUARE;
    const int infinite = curved && !(largest(by_a) + largest(by_b) < INFINITY);
    const int steep =
        curved && largest(by_a) * width(base) > STEEPNESS * width(out->values) + ROUNDING * largest(out->values);
    const int bent = now->operation == TABLE && width(by_a) > 4 * ROUNDING * largest(by_a);
    out->moves = (a->moves || b->moves) && width(out->values) != 0;
    out->roughness = a->roughness | b->roughness | (infinite || bent ? KINKED : steep ? STEEP : 0);
    double own = 0;
    if (mode != SIGNED && (infinite || (steep && mode == STEEP_AS_JUMPS))) {
        own = width(out->values), by_a = by_b = NOTHING;
        /* A root is concave, so over a distance d it changes by at most d^p, which lies under any of its tangents. */
        if (now->operation == POWER && 0 < now->number && now->number < 1) {
            const double at = width(base) / 64;
            own = (1 - now->number) * pow(at, now->number), by_a.high = now->number * pow(at, now->number - 1);
        }
    }
    for (int j = 0; j < variables; j++) {
        out->slopes[j] = outward(plus(times(by_a, a->slopes[j]), times(by_b, b->slopes[j])));
        out->bends[j] = by(largest(by_a), a->bends[j]) + by(largest(by_b), b->bends[j]);
        if (infinite || steep || bent) out->bends[j] = width(out->slopes[j]) / 2;
    }
    out->jump = (own + by(largest(by_a), a->jump) + by(largest(by_b), b->jump)) * (1 + ROUNDING);
}

static void vary(Code now, Variation *slots, const double *low, const double *high, int variables, int mode) {
    Variation *out = slots + now->out;
    const Variation *a = slots + now->a, *b = slots + now->b, *c = slots + now->c;
    if (now->operation == INPUT || now->operation == CONSTANT) {
        const int index = now->operation == INPUT ? (int)now->number : variables;
        out->values = (Interval){now->number, now->number};
        if (now->operation == INPUT) out->values = (Interval){low[index], high[index]};
        set_still(out, variables);
        out->roughness = 0, out->moves = index < variables;
        if (out->moves) out->slopes[index] = (Interval){1, 1};
        return;
    }
    const Interval base = now->defined ? (Interval){most_of(a->values.low, 0), most_of(a->values.high, 0)} : a->values;
    out->values = values_of(now, base, b->values, c->values);
    if (now->operation != SELECT && now->operation != MAXIMUM && now->operation < STEP)
        out->values = outward(out->values);
    if (isnan(largest(out->values))) out->values = UNDEFINED;
    if (now->operation == SELECT || now->operation == MAXIMUM) vary_either(now, out, a, b, c, variables, mode);
    else vary_by_slopes(now, out, a, b, base, variables, mode);
    if (mode != SIGNED && !(out->jump < width(out->values))) { /* no change is larger than its values' width */
        set_still(out, variables);
        out->jump = out->moves ? width(out->values) : 0;
    }
}
