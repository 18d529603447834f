/* The operations of a trace: each one's value at a point, and its affine bound on a set (Comba and Stolfi).
 *
 * On a set, an operation is replaced by a line and a bound on its distance from that line over the operands' whole
 * ranges, so kinks and jumps need no special case. Where an operation has a pole or is undefined anywhere in those
 * ranges, the bound is infinite or NaN. So is every bound that is worked out from it, and no such bound passes a test.
 */

/* Those after SELECT take one operand. RAISE is a^b, POWER is a^number, STEP is a > 0, SIGN_BIT is 1 for a < 0 and for
 * -0, and SELECT is a where c is 1 and b where c is 0. TABLE looks a up in a table, and TABLE_SLOPE is its slope. */
enum {
    INPUT, CONSTANT, ADD, SUBTRACT, MULTIPLY, MAXIMUM, RAISE, SELECT,
    SCALE, SQUARE, INVERSE, POWER, EXP, LOG, SIN, COS, TANH, ATAN, TABLE, TABLE_SLOPE, STEP, SIGN_BIT, FLOOR
};

typedef struct {
    unsigned char operation;
    unsigned char tight;   /* whether the result's radius matters beyond the rounding */
    unsigned char defined; /* of a power: its base is known not to be negative wherever it counts */
    unsigned short out, a, b, c;
    double number;
} Instruction;

typedef struct {
    double centre, radius;
} Range;

/* The result is within `own` of `value` plus a weight times each operand's offset from its centre. */
typedef struct {
    double value, by_a, by_b, by_c, own;
} Line;

#ifdef __GNUC__ /* so that operations and the lengths of loops are known where they are constants */
#define INLINE static inline __attribute__((always_inline))
#else
#define INLINE static inline
#endif

/* Each operation adds this share of its terms' size to its error. It is 8,192 units in the last place. A sum of k
 * terms, in any order, loses at most k of them, and k is under 5,000. The functions of libm lose a few. */
static const double ROUNDING = 0x1p-40;
static const Line UNBOUNDED = {0, 0, 0, 0, INFINITY};

static inline double clip(double value, double low, double high) {
    return value < low ? low : value > high ? high : value;
}

/* Up to this size, these series leave out under a unit in the last place. They take no branch and no call. */
static const double SMALL_ANGLE = 0.9;

INLINE double of_small_angle(int operation, double a) {
    const double s = a * a;
    if (operation == SIN)
        return a * (1 - s * (1.0 / 6 - s * (1.0 / 120 - s * (1.0 / 5040 - s * (1.0 / 362880 - s * (1.0 / 39916800 -
               s * (1.0 / 6227020800 - s * (1.0 / 1307674368000 - s * (1.0 / 355687428096000)))))))));
    return 1 - s * (0.5 - s * (1.0 / 24 - s * (1.0 / 720 - s * (1.0 / 40320 - s * (1.0 / 3628800 - s * (1.0 / 479001600 -
           s * (1.0 / 87178291200 - s * (1.0 / 20922789888000))))))));
}

/* A table lies among the instructions, as far on as the number of the one that reads it. Their numbers are its count of
 * points, the largest size of a value, the rising points and then their values. It is level beyond its ends. */
#define TABLE_OF(now) ((now) + (long)(now)->number)
#define TABLE_POINT(k) table[2 + (k)].number
#define TABLE_VALUE(k) table[2 + (long)table->number + (k)].number

INLINE int looks_up(int operation) { return operation == TABLE || operation == TABLE_SLOPE; }

/* How many points are at or under a. That is the number of a's piece. */
static long piece_of(const Instruction *table, double a) {
    long first = 0, last = (long)table->number;
    while (first < last) {
        const long middle = (first + last) / 2;
        if (TABLE_POINT(middle) <= a) first = middle + 1;
        else last = middle;
    }
    return first;
}

static double piece_slope(const Instruction *table, long k) {
    if (k == 0 || k == (long)table->number) return 0;
    return (TABLE_VALUE(k) - TABLE_VALUE(k - 1)) / (TABLE_POINT(k) - TABLE_POINT(k - 1));
}

static double looked_up(int operation, const Instruction *table, double a) {
    const long k = piece_of(table, a), before = k - (k > 0);
    const double slope = piece_slope(table, k);
    if (a != a) return a;
    if (operation == TABLE_SLOPE) return slope;
    return TABLE_VALUE(before) + (slope != 0 ? slope * (a - TABLE_POINT(before)) : 0);
}

/* NaN is passed on by every operation, but for the operand that SELECT leaves out. */
INLINE double value_of(int operation, double number, double a, double b, double c) {
    switch (operation) {
    case ADD: return a + b;
    case SUBTRACT: return a - b;
    case MULTIPLY: return a * b;
    case MAXIMUM: return a == 0 && b == 0 ? a + b : a > b || a != a ? a : b; /* so that |0| is not -0 */
    case RAISE: return a != a || b != b ? a + b : pow(a, b);
    case SELECT: return c != c ? c : c != 0 ? a : b;
    case SCALE: return number * a;
    case SQUARE: return a * a;
    case INVERSE: return 1 / a;
    case POWER: return number == 0.5 ? sqrt(a) : pow(a, number);
    case EXP: return exp(a);
    case LOG: return log(a);
    case SIN: return fabs(a) <= SMALL_ANGLE ? of_small_angle(SIN, a) : sin(a);
    case COS: return fabs(a) <= SMALL_ANGLE ? of_small_angle(COS, a) : cos(a);
    case TANH: return tanh(a);
    case ATAN: return atan(a);
    case STEP: return a != a ? a : a > 0;
    case SIGN_BIT: return a != a ? a : signbit(a) != 0;
    case FLOOR: return floor(a);
    default: return number;
    }
}

INLINE double result_of(int operation, const Instruction *now, double a, double b, double c) {
    return looks_up(operation) ? looked_up(operation, TABLE_OF(now), a) : value_of(operation, now->number, a, b, c);
}

static inline int is_bounded(Range a) { return fabs(a.centre) + a.radius < INFINITY; }

/* A range's ends, rounded outward. */
static inline double low_end(Range a) {
    return a.centre - a.radius - (a.radius != 0) * 0x1p-52 * fabs(a.centre - a.radius);
}
static inline double high_end(Range a) {
    return a.centre + a.radius + (a.radius != 0) * 0x1p-52 * fabs(a.centre + a.radius);
}

static inline Range between(double one, double other) { return (Range){(one + other) / 2, fabs(other - one) / 2}; }

static inline Line level(Range values) { return (Line){values.centre, 0, 0, 0, values.radius}; }

/* f = value cos d + slope sin d, where cos d lies in [1 - d^2 / 2, 1] and sin d is within |d|^3 / 6 of d. */
static inline Line wave(int operation, Range a) {
    if (fabs(a.centre) > 8e5) return is_bounded(a) ? level(between(-1, 1)) : UNBOUNDED; /* libm is slow out there */
    const double sine = value_of(SIN, 0, a.centre, 0, 0), cosine = value_of(COS, 0, a.centre, 0, 0);
    const double value = operation == SIN ? sine : cosine, slope = operation == SIN ? cosine : -sine;
    const double sag = value * a.radius * a.radius / 4;
    const double own = fabs(sag) + fabs(slope) * (a.radius * a.radius * a.radius) / 6;
    if (own < 1) return (Line){value - sag, slope, 0, 0, own};
    return is_bounded(a) ? level(between(-1, 1)) : UNBOUNDED;
}

/* Where, above zero, a function has this slope. */
static double turn_of(int operation, double number, double slope) {
    switch (operation) {
    case INVERSE: return sqrt(-1 / slope);
    case POWER: return pow(slope / number, 1 / (number - 1));
    case EXP: return log(slope);
    case LOG: return 1 / slope;
    case TANH: return slope < 1 ? acosh(1 / sqrt(slope)) : 0;
    default: return slope < 1 ? sqrt(1 / slope - 1) : 0;
    }
}

/* Of a monotone function. Its distance from a line is extreme at the ends, or where it is parallel to that line. */
static Line chord(int operation, double number, int defined, Range a) {
    double low = low_end(a), high = high_end(a);
    if (defined) low = clip(low, 0, INFINITY), high = clip(high, 0, INFINITY);
    if (!is_bounded(a) || (operation == INVERSE && low <= 0 && 0 <= high)) return UNBOUNDED;
    const double at_low = value_of(operation, number, low, 0, 0), at_high = value_of(operation, number, high, 0, 0);
    const double slope = (at_high - at_low) / (high - low);
    if (!(fabs(slope) > 1e-300)) return level(between(at_low, at_high));
    double turn = turn_of(operation, number, slope);
    if (!(fabs(turn) < INFINITY)) return level(between(at_low, at_high));
    double least = 0, most = 0;
    for (int side = 0; side < 2; side++, turn = -turn) {
        if (!(low < turn && turn < high)) continue;
        const double gap = value_of(operation, number, turn, 0, 0) - at_low - slope * (turn - low);
        least = gap < least ? gap : least;
        most = gap > most ? gap : most;
    }
    return (Line){at_low + slope * (a.centre - low) + (least + most) / 2, slope, 0, 0, (most - least) / 2};
}

/* With `ramp`, a step that may go either way is given a slope, so that a switch shows its gain in a closed loop. */
static Line jump(int operation, Range a, int ramp) {
    const double low = low_end(a), high = high_end(a);
    if (!is_bounded(a)) return UNBOUNDED;
    if (operation == FLOOR) return level(between(floor(low), floor(high)));
    if (operation == SIGN_BIT) return level(between(high < 0, low <= 0));
    if (!ramp || low > 0 || high <= 0) return level(between(low > 0, high > 0));
    const double slope = 0.5 / (-low > high ? -low : high);
    return (Line){0.5 + slope * a.centre, slope, 0, 0, 0.5};
}

/* a^b is monotone in each operand, so it is extreme at the corners. */
static Range powers(double low, double high, double least, double most) {
    const double corners[4] = {pow(low, least), pow(low, most), pow(high, least), pow(high, most)};
    double smallest = corners[0], largest = corners[0];
    for (int k = 1; k < 4; k++) smallest = fmin(smallest, corners[k]), largest = fmax(largest, corners[k]);
    return between(smallest, largest);
}

static Range product_of(Range a, Range b) {
    return (Range){a.centre * b.centre, fabs(a.centre) * b.radius + a.radius * (fabs(b.centre) + b.radius)};
}

/* By the mean value theorem, with the slopes b a^(b - 1) and a^b log a. At a = 0 those have no bound. */
static Line raised(int defined, Range a, Range b) {
    const double floor_of_base = defined ? 0 : -INFINITY;
    const double low = clip(low_end(a), floor_of_base, INFINITY), high = clip(high_end(a), floor_of_base, INFINITY);
    if (!is_bounded(a) || !is_bounded(b) || low < 0) return UNBOUNDED;
    const Range values = powers(low, high, low_end(b), high_end(b));
    const Range by_a = product_of(b, powers(low, high, low_end(b) - 1, high_end(b) - 1));
    const Range by_b = product_of(values, between(log(low), log(high)));
    const double own = by_a.radius * a.radius + by_b.radius * b.radius;
    if (!(low > 0 && own < values.radius)) return level(values);
    return (Line){pow(a.centre, b.centre), by_a.centre, by_b.centre, 0, own};
}

/* b + max(a - b, 0), which lies under its chord by up to twice `own`. */
INLINE Line larger(Range a, Range b, double apart) {
    const double gap = a.centre - b.centre;
    apart *= 1 + ROUNDING;
    if (gap >= apart) return (Line){value_of(MAXIMUM, 0, a.centre, b.centre, 0), 1, 0, 0, 0};
    if (-gap >= apart) return (Line){b.centre, 0, 1, 0, 0};
    const double share = (gap + apart) / (2 * apart), own = share * (apart - gap) / 2;
    return (Line){b.centre + share * gap + own, share, 1 - share, 0, own};
}

/* A condition is 0 or 1. Where it is sure, the other operand may have no bound, and must not be read. */
INLINE int surely_true(Range c) { return c.centre - c.radius > 0.25; }
INLINE int surely_false(Range c) { return c.centre + c.radius < 0.75; }

/* (a + b) / 2 + (c - 1/2) (a - b), where c - 1/2 is 1/2 or -1/2. */
INLINE Line choice(Range a, Range b, Range c, double apart, int ramp) {
    const double gap = a.centre - b.centre, middle = (a.centre + b.centre) / 2;
    if (surely_true(c)) return (Line){a.centre, 1, 0, 0, 0};
    if (surely_false(c)) return (Line){b.centre, 0, 1, 0, 0};
    if (ramp) return (Line){middle + (c.centre - 0.5) * gap, 0.5, 0.5, gap, apart / 2};
    return (Line){middle, 0.5, 0.5, 0, (fabs(gap) + apart) / 2};
}

/* The slopes of every piece that the range from low to high touches. */
static Range table_slopes(const Instruction *table, double low, double high) {
    long k = piece_of(table, low);
    k -= k > 0 && TABLE_POINT(k - 1) == low;
    double least = piece_slope(table, k), most = least;
    for (const long last = piece_of(table, high); k < last;) {
        const double slope = piece_slope(table, ++k);
        least = slope < least ? slope : least;
        most = slope > most ? slope : most;
    }
    return between(least, most);
}

/* How far a table is from the line with this slope through its value at `low`. That is extreme at a point or an end. */
static Range table_gaps(const Instruction *table, double low, double high, double slope) {
    const double at_low = looked_up(TABLE, table, low);
    const double at_end = looked_up(TABLE, table, high) - at_low - (slope != 0 ? slope * (high - low) : 0);
    double least = at_end < 0 ? at_end : 0, most = at_end > 0 ? at_end : 0;
    for (long k = piece_of(table, low), last = piece_of(table, high); k < last; k++) {
        const double gap = TABLE_VALUE(k) - at_low - (slope != 0 ? slope * (TABLE_POINT(k) - low) : 0);
        least = gap < least ? gap : least;
        most = gap > most ? gap : most;
    }
    /* A value near zero is rounded as its piece's ends are. */
    return (Range){(least + most) / 2, (most - least) / 2 + ROUNDING * table[1].number};
}

static Line table_line(int operation, const Instruction *table, Range a) {
    const double low = low_end(a), high = high_end(a);
    if (!is_bounded(a)) return UNBOUNDED;
    if (operation == TABLE_SLOPE) return level(table_slopes(table, low, high));
    const double at_low = looked_up(TABLE, table, low);
    const double slope = high > low ? (looked_up(TABLE, table, high) - at_low) / (high - low) : 0;
    const Range gaps = table_gaps(table, low, high, slope);
    return (Line){at_low + slope * (a.centre - low) + gaps.centre, slope, 0, 0, gaps.radius};
}

/* `apart` is the radius of a - b, which only MAXIMUM and SELECT read. `by_c` is zero without `ramp`. */
INLINE Line line_of(int operation, const Instruction *now, Range a, Range b, Range c, double apart, int ramp) {
    const double number = now->number;
    const int defined = now->defined;
    switch (operation) {
    case TABLE:
    case TABLE_SLOPE: return table_line(operation, TABLE_OF(now), a);
    case ADD: return (Line){a.centre + b.centre, 1, 1, 0, 0};
    case SUBTRACT: return (Line){a.centre - b.centre, 1, -1, 0, 0};
    case SCALE: return (Line){number * a.centre, number, 0, 0, 0};
    case MULTIPLY: return (Line){a.centre * b.centre, b.centre, a.centre, 0, a.radius * b.radius};
    case SQUARE:
        return (Line){a.centre * a.centre + a.radius * a.radius / 2, 2 * a.centre, 0, 0, a.radius * a.radius / 2};
    case MAXIMUM: return larger(a, b, apart);
    case RAISE: return raised(defined, a, b);
    case SELECT: return choice(a, b, c, apart, ramp);
    case SIN:
    case COS: return wave(operation, a);
    case STEP:
    case SIGN_BIT:
    case FLOOR: return jump(operation, a, ramp);
    default: return chord(operation, number, defined, a);
    }
}
