/* The one-step reachable set of a box of pairs, g->pair +- g->half, under all that the assumptions leave open.
 * It is N forms. Their generators are one for each side of the box, then the parameters', and then R that are new at
 * every step: one for each of the model's U unknowns, and one for each channel. Products may follow. */

/* With a family of equilibria, each state has a ROLE about them: see `equilibria.h`. */
#define FAMILY (FAMILY_MAP_COUNT > 0)
enum { REGULATED, FREE, SIGNAL, HELD, BRAKED };

#define IMAGE(i) (g->image + (i) * COLUMNS)

/* With a sensor, feedback is large and opposes both the state and a wrong parameter, and a box forgets that. The pairs
 * are then g->pair + ALONG xi + d, with the parameters' own xi. g->sides bound d's actions, and its states once they
 * are moved on by half of those actions' effect. They take the place of the box's sides. */
#define ALONG(j) (g->along + (j) * Q)
#define LEAD(i, a) (OBSERVER_MODEL[(i) * D + N + (a)] / 2)

/* An angle's offset, within half a period. Any other state has the period zero. */
static double wrapped(double offset, double period) {
    return period != 0 ? offset - period * floor(offset / period + 0.5) : offset;
}

/* State i within its limits, if it is an angle or saturates. */
static double normalised(const Self *g, int i, double value) {
    const double middle = (LOW[i] + HIGH[i]) / 2;
    if (PERIOD[i] != 0 && !(LOW[i] <= value && value <= HIGH[i])) return middle + wrapped(value - middle, PERIOD[i]);
    return clip(value, STOP_LOW[i], STOP_HIGH[i]);
}

static void set_pair(Self *g, const double *x, const double *half, const double *u) {
    for (int i = 0; i < N; i++) g->pair[i] = x[i], g->half[i] = half ? half[i] : 0;
    for (int a = 0; a < M; a++) g->pair[N + a] = u[a], g->half[N + a] = 0;
}

/* Whether state i, between these ends, may keep its limits and yet be where the model has no bounds. */
static int uncovered(const Self *g, int i, double low, double high) {
    return (POSSIBLE_LOW[i] < COVERED_LOW[i] && !(low >= COVERED_LOW[i])) ||
           (POSSIBLE_HIGH[i] > COVERED_HIGH[i] && !(high <= COVERED_HIGH[i]));
}

/* Whether the states behind this side of a box cross a wrap-around. */
static inline int crosses(const Self *g, int i, double middle, double half) {
    return PERIOD[i] != 0 && !(middle - (half + MARGIN[i]) >= LOW[i] && middle + (half + MARGIN[i]) <= HIGH[i]);
}

/* The shift to the other side of the wrap-around that the states behind the box cross, and the widest axis that does. It
 * is zero if they cross none, and NaN if they cross several or spread over half a period. */
static double wrap_shift(const Self *g, const double *middles, const double *halves, int *axis) {
    double shift = 0;
    *axis = 0;
    for (int i = 0; i < N; i++) {
        if (!crosses(g, i, middles[i], halves[i])) continue;
        const double half = halves[i] + MARGIN[i];
        if (shift == 0 || !(halves[i] <= halves[*axis])) *axis = i;
        shift = shift != 0 || !(half < PERIOD[i] / 4) ? NAN : middles[i] - half < LOW[i] ? PERIOD[i] : -PERIOD[i];
    }
    return shift;
}

/* Take g->pair to that other side. Under a shift that is NaN, every angle that crosses is unknown, so that nothing which
 * reads any of them has a bound. */
static void to_other_side(Self *g, double shift) {
    for (int i = 0; i < N; i++)
        if (crosses(g, i, g->pair[i], g->half[i])) g->pair[i] += shift;
}

/* Narrow the bounds on residual i at the box's middle by the observations, and widen them to the whole box. */
static void by_lipschitz(const Self *g, int i, double *low, double *high) {
    const double *weights = WEIGHTS + i * D;
    const int first = FIRST_LEAF[i], leaves = FIRST_LEAF[i + 1] - first;
    int node = 0;
    while (node < leaves - 1) node = 2 * node + 1 + (g->pair[AXIS[first + node]] > SPLIT[first + node]);
    for (int turn = 0; turn < PER_LEAF && leaves > 0; turn++) {
        const int row = LEAVES[(first + node - (leaves - 1)) * PER_LEAF + turn];
        double square = 0;
        for (int axis = 0; axis < D; axis++) {
            const double gap = weights[axis] * (SEEN[row * D + axis] - g->pair[axis]);
            square += gap * gap;
        }
        const float *ends = ENDS + 2 * (row * N + i);
        const double below = ends[0] - sqrt(square), above = ends[1] + sqrt(square);
        *low = below > *low ? below : *low;
        *high = above < *high ? above : *high;
    }
    double growth = 0;
    for (int axis = 0; axis < D; axis++) growth += (weights[axis] * g->half[axis]) * (weights[axis] * g->half[axis]);
    /* The ends can cross by rounding, or where a statistical prior misses. They then span the disagreement. */
    const double least = *low > *high ? *high : *low, most = *low > *high ? *low : *high;
    *low = least - sqrt(growth);
    *high = most + sqrt(growth);
}

/* The remainder of a channel that is linear in the parameters. It is taken at the box's corner that is furthest from
 * the equilibrium, and so holds all over it. */
static double by_shells(const Self *g, int channel) {
    double size[D], share = 1e-300, error = 0, passed = 0;
    for (int j = 0; j < D; j++) {
        size[j] = fabs(g->pair[j] - CHANNEL_EQUILIBRIUM[j]) + g->half[j];
        share = size[j] / CHANNEL_ROOM[j] > share ? size[j] / CHANNEL_ROOM[j] : share;
    }
    for (int shell = 0; shell < SHELLS && passed < share; shell++) {
        const double end = CHANNEL_SHARES[shell] < share ? CHANNEL_SHARES[shell] : share;
        double slope = 0;
        for (int j = 0; j < D; j++) slope += CHANNEL_SLOPES[(shell * CHANNELS + channel) * D + j] * size[j];
        error += (end - passed) / share * slope;
        passed = end;
    }
    return error;
}

static void add_polynomials(Self *g, double *image) {
    const int box = choose_box(g);
    for (int i = 0; i < N; i++) add_polynomial(g, box, i, image + i * COLUMNS);
    for (int channel = 0; channel < CHANNELS; channel++) {
        double *restrict form = set_zero(g->channel, COLUMNS);
        add_polynomial(g, box, N + channel, form);
        const double error = form[ERR] + (SHELLS > 0 ? by_shells(g, channel) : 0);
        for (int i = 0; i < N; i++) {
            double *restrict out = image + i * COLUMNS;
            const double axis = CHANNEL_AXES[channel * N + i];
            out[CENTRE] += axis * form[CENTRE];
            out[GENERATORS + MODELLED + channel] = axis * error;
            WHOLLY for (int j = GENERATORS; j < GENERATORS + MODELLED; j++) out[j] += axis * form[j];
            for (int j = GENERATORS + D + Q + R; j < COLUMNS && SPAN > 1; j++) out[j] += axis * form[j];
        }
    }
}

/* The pairs, the parameters and the unknowns, as the inputs of a program. */
static void set_inputs(Self *g) {
    set_box(g, g->pair, Y > 0 ? g->sides : g->half, D, SPAN > 1 ? COLUMNS - GENERATORS : PADDED(MODELLED));
    for (int j = 0; j < D && Y > 0; j++) {
        double *form = g->inputs + j * COLUMNS;
        for (int a = 0; a < M && j < N; a++) form[GENERATORS + N + a] = -LEAD(j, a) * g->sides[N + a];
        for (int k = 0; k < Q; k++) form[GENERATORS + D + k] = ALONG(j)[k];
        form[RADIUS] = size_of(form + GENERATORS, PADDED(D + Q));
    }
    for (int i = 0; i < P; i++) {
        double *form = memset(g->inputs + (D + i) * COLUMNS, 0, COLUMNS * sizeof *form);
        form[CENTRE] = PARAMETERS[i];
        for (int j = 0; j < Q; j++) form[GENERATORS + D + j] = SPANS[i * Q + j], form[RADIUS] += fabs(SPANS[i * Q + j]);
    }
    for (int i = 0; i < U; i++) {
        double *form = memset(g->inputs + (D + P + i) * COLUMNS, 0, COLUMNS * sizeof *form);
        form[RADIUS] = form[GENERATORS + D + Q + i] = 1;
    }
}

/* Before the states saturate, and with no radius. */
static void next_state(Self *g, double *image) {
    if (MODEL_COUNT > 0 || Y > 0 || OFFSETS_VARY) set_inputs(g);
    if (SPAN > 1) run_with_products(g);
    else RUN(MODEL, PADDED(MODELLED));
    for (int i = 0; i < N; i++) {
        double *restrict form = set_zero(image + i * COLUMNS, COLUMNS);
        const int entries = MODEL_COUNT == 0 ? 0 : SPAN > 1 ? COLUMNS : GENERATORS + MODELLED;
        const double *output = entries ? SLOT(MODEL_OUTPUTS[i]) : g->slots;
        WHOLLY for (int j = 0; j < entries; j++) form[j] = output[j];
    }
    if (BOXES > 0) add_polynomials(g, image);
    /* A Lipschitz bound carries the residual over the box, so the prior need hold only at its middle. */
    for (int i = 0; i < D && LIPSCHITZ; i++) {
        g->inputs[i * COLUMNS + CENTRE] = i < N ? clip(g->pair[i], LOW[i], HIGH[i]) : g->pair[i];
        g->inputs[i * COLUMNS + RADIUS] = 0;
    }
    RUN(OFFSETS, LIPSCHITZ || !OFFSETS_VARY ? 0 : PADDED(Y > 0 ? D + Q : D));
    for (int i = 0; i < N; i++) {
        double low = -INFINITY, high = INFINITY;
        if (OFFSETS_COUNT > 0) {
            const double *below = SLOT(OFFSETS_OUTPUTS[i]), *above = SLOT(OFFSETS_OUTPUTS[N + i]);
            low = below[CENTRE] - below[RADIUS];
            high = above[CENTRE] + above[RADIUS];
        }
        if (LIPSCHITZ) by_lipschitz(g, i, &low, &high);
        image[i * COLUMNS + CENTRE] += (low + high) / 2;
        image[i * COLUMNS + ERR] += (high - low) / 2 + LUMPED[i];
    }
}

/* Make `form` the mean of the two, with an error that reaches both. */
static void join(const Self *g, double *form, const double *other, double period) {
    const double gap = wrapped(other[CENTRE] - form[CENTRE], period);
    double apart = fabs(gap) + fabs(other[ERR] - form[ERR]);
    for (int j = GENERATORS; j < COLUMNS; j++) apart += fabs(other[j] - form[j]), form[j] = (form[j] + other[j]) / 2;
    form[CENTRE] += gap / 2;
    form[ERR] = (form[ERR] + other[ERR] + apart) / 2;
}

/* Between the form's own ends, saturation is its chord to within the gaps at the two kinks. */
static void saturate(const Self *g, double *form, int i) {
    const double low = STOP_LOW[i], high = STOP_HIGH[i];
    const double least = form[CENTRE] - form[RADIUS], most = form[CENTRE] + form[RADIUS];
    if (!(least < low || most > high)) return;
    if (FAMILY && ROLE[i] == BRAKED && is_bounded(range_of(form)) && (most <= low || least >= high)) { /* exactly so */
        memset(form, 0, COLUMNS * sizeof *form);
        form[CENTRE] = most <= low ? low : high;
        return;
    }
    const double first = clip(least, low, high), last = clip(most, low, high);
    const double slope = last > first ? (last - first) / (most - least) : 0;
    const double under = slope * clip(first - least, 0, INFINITY), over = slope * clip(most - last, 0, INFINITY);
    for (int j = GENERATORS; j < COLUMNS; j++) form[j] *= slope;
    form[CENTRE] = (first + last + over - under) / 2;
    /* Saturation has cut off the step's own margin for rounding. */
    const double own = (over + under) / 2 + ROUNDING * (fabs(least) + fabs(most));
    form[ERR] = slope * form[ERR] + own;
    form[RADIUS] = slope * form[RADIUS] + own;
}

/* For `between.h`: the box that the last step began in, and that of its displacement before any stop. */
#define DEPARTURE (g->path)
#define DEPARTURE_HALF (g->path + N)
#define DISPLACEMENT (g->path + 2 * N)
#define DISPLACEMENT_HALF (g->path + 3 * N)
#define CONTROL_HALF (g->path + 9 * N) /* see `bound_controls` */

/* It is state i's image less that state's own form, which has the same generators. */
static void note_displacement(Self *g, int i) {
    const double *form = IMAGE(i), *after = form + GENERATORS, *before = g->inputs + i * COLUMNS + GENERATORS;
    double radius = form[RADIUS] + NOISE[i];
    if (Y == 0) radius += fabs(after[i] - g->half[i]) - fabs(after[i]);
    for (int j = 0; j < D + Q && Y > 0; j++) radius += fabs(after[j] - before[j]) - fabs(after[j]);
    DEPARTURE[i] = g->pair[i];
    DEPARTURE_HALF[i] = g->half[i];
    DISPLACEMENT[i] = form[CENTRE] - g->pair[i];
    DISPLACEMENT_HALF[i] = radius;
    CONTROL_HALF[i] = INFINITY;
}

/* The next readings, into g->image. Angles are not wrapped. Nothing says that the dynamics are periodic, so where the
 * box crosses a wrap-around, one form must hold both sides. */
static void advance(Self *g) {
    int axis;
    double before[N];
    for (int i = 0; i < N; i++) before[i] = g->pair[i];
    const double shift = wrap_shift(g, g->pair, g->half, &axis);
    const int sides = shift != 0 && g->half[axis] != 0 ? 2 : 1;
    for (int side = 0; side < sides; side++) {
        if (side) to_other_side(g, shift);
        next_state(g, side ? g->other_image : g->image);
    }
    for (int i = 0; i < N; i++) g->pair[i] = before[i];
    refund(g, OTHER_SIDE, 0, 2 - sides);
    for (int i = 0; i < N; i++) {
        double *form = IMAGE(i);
        if (sides == 2) join(g, form, g->other_image + i * COLUMNS, PERIOD[i]);
        form[RADIUS] = size_of(form + GENERATORS, COLUMNS - GENERATORS) + form[ERR];
        if (BETWEEN > 0) note_displacement(g, i);
        saturate(g, form, i);
        form[ERR] += NOISE[i];
        form[RADIUS] += NOISE[i];
    }
}
