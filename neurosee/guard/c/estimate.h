/* The set that holds the true state, where a sensor gives Y readings. It does so while the plant keeps its limits.
 *
 * It is N forms with g->terms entries. A step takes it through the model. A reading then says that s . xi, its own
 * offset, lies within `half` of `middle`, so that for any gain
 *
 *     x = x + gain (middle - s . xi) + gain half xi',    with a new xi' in [-1, 1].
 *
 * No proof depends on how that gain is chosen.
 *
 * The model has bounds only for the COVERED states, and the limits may allow more. A proved plan keeps the plant among
 * them. After any other step that may have begun beyond them, the estimate is g->astray: it goes on as a guess, for the
 * best effort, but it bounds nothing and proves nothing until it is begun again.
 */

#define ESTIMATE(i) (g->estimate + (i) * WIDE)
#define SENSED(j) (g->sensed + (j) * COLUMNS)
#define STEP_ROOM (3 * N + R + Y) /* the most generators that a step and its readings add */

/* The readings of the states g->pair +- g->half with their errors, into g->sensed. It is as `advance`. */
static void sense(Self *g) {
    int axis;
    double before[N];
    for (int i = 0; i < N; i++) before[i] = g->pair[i];
    const double shift = wrap_shift(g, g->pair, g->half, &axis);
    for (int side = 0; side < (shift != 0 ? 2 : 1); side++) {
        if (side) to_other_side(g, shift);
        set_box(g, g->pair, g->half, N, PADDED(N));
        RUN(SENSOR, PADDED(N));
        for (int j = 0; j < Y; j++) {
            double *form = memset(side ? g->other_image : SENSED(j), 0, COLUMNS * sizeof *form);
            memcpy(form, SLOT(SENSOR_OUTPUTS[j]), (GENERATORS + N) * sizeof *form);
            if (side) join(g, SENSED(j), form, READING_PERIOD[j]);
        }
    }
    for (int i = 0; i < N; i++) g->pair[i] = before[i];
    for (int j = 0; j < Y; j++) SENSED(j)[ERR] += READING_ERROR[j];
}

/* Forget all that is known of state i but that it is within `half` of `middle`. There must be room for a generator. */
static void forget(Self *g, int i, double middle, double half) {
    for (int k = 0; k < N; k++)
        for (int t = k == i ? 0 : g->terms; t < PADDED(g->terms + SPAN); t++) ESTIMATE(k)[GENERATORS + t] = 0;
    ESTIMATE(i)[CENTRE] = middle;
    ESTIMATE(i)[GENERATORS + g->terms] = half;
    g->terms += SPAN;
}

static void make_room(Self *g, int wanted) {
    if (g->terms + wanted * SPAN > TERMS)
        g->terms = reduce(g, ESTIMATE(0) + GENERATORS, N, g->terms, (TERMS + Q * SPAN) / 2);
}

/* Put the estimate's box into g->pair +- g->half. */
static void to_box(Self *g) {
    for (int i = 0; i < N; i++) {
        double *form = ESTIMATE(i);
        if (PERIOD[i] != 0) form[CENTRE] = normalised(g, i, form[CENTRE]);
        g->pair[i] = form[CENTRE];
        g->half[i] = size_of(form + GENERATORS, PADDED(g->terms)) * SPARE;
    }
}

/* A state whose estimate is `widest` times what is covered or more is taken to be anywhere in that. Says if one was.
 * It is `held` there if a plan proves so. */
static int widen_to_limits(Self *g, double widest, int held) {
    int widened = 0;
    to_box(g);
    for (int i = 0; i < N; i++) {
        const double span = COVERED_HIGH[i] - COVERED_LOW[i];
        const double most = span * (PERIOD[i] != 0 ? 0.25 : widest / 2);
        if (g->half[i] < most && fabs(g->pair[i] - COVERED_LOW[i]) < 1e7 * span) continue;
        g->astray |= !held && uncovered(g, i, g->pair[i] - g->half[i], g->pair[i] + g->half[i]);
        /* An angle's box must not cross the wrap-around. What that leaves out is far within the margin for rounding. */
        forget(g, i, COVERED_LOW[i] + span / 2, span / 2 * (PERIOD[i] != 0 ? 1 - 1e-8 : 1));
        widened = 1;
    }
    if (widened) to_box(g);
    return widened;
}

/* Take the estimate, whose box is in g->pair, through a step under g->applied. Returns as `widen_to_limits` does. */
static int move_estimate(Self *g, int held) {
    for (int a = 0; a < M; a++) g->pair[N + a] = g->applied[a], g->half[N + a] = 0;
    for (int a = 0; a < M; a++) clear(MIXED(a), g->terms);
    through_model(g, ESTIMATE(0) + GENERATORS, g->terms);
    g->terms = add_errors(g, ESTIMATE(0) + GENERATORS, MIXED(M), g->terms, g->terms);
    for (int i = 0; i < N; i++) ESTIMATE(i)[CENTRE] = g->pair[i];
    return widen_to_limits(g, 100, held); /* a wide set still ties a speed to the position that is read next */
}

/* The same with all that comes before it. Says whether that had to take the limits on trust. */
static int foresee(Self *g, int held) {
    make_room(g, STEP_ROOM);
    const int trusted = widen_to_limits(g, 1, held);
    for (int i = 0; i < N && !held; i++) g->astray |= uncovered(g, i, g->pair[i] - g->half[i], g->pair[i] + g->half[i]);
    return move_estimate(g, held) | trusted;
}

/* The gain that makes the sum of the generators' lengths small, in units of the box: Kalman's, and then Weiszfeld's
 * steps from it. Under hard bounds, errors add by their sizes and not by their squares. */
static void choose_gain(Self *g, const double *seen, double error, double *gain) {
    enum { STEPS = 3 };
    const int count = PADDED(g->terms);
    double *weighted = MIXED(1), *squares = MIXED(2), own = error * error;
    memcpy(weighted, seen, count * sizeof *seen);
    for (int step = 0;; step++) {
        const double total = dot(weighted, seen, count) + own;
        for (int i = 0; i < N; i++) gain[i] = total > 0 ? dot(weighted, ESTIMATE(i) + GENERATORS, count) / total : 0;
        if (step == STEPS) return;
        double length = 1e-12;
        for (int t = 0; t < count; t++) squares[t] = 1e-12;
        for (int i = 0; i < N; i++) {
            const double unit = 1 / (g->half[i] + 1e-100), *row = ESTIMATE(i) + GENERATORS;
            for (int t = 0; t < count; t++) {
                const double left = (row[t] - gain[i] * seen[t]) * unit;
                squares[t] += left * left;
            }
            length += (gain[i] * error * unit) * (gain[i] * error * unit);
        }
        for (int t = 0; t < count; t++) weighted[t] = seen[t] / sqrt(squares[t]);
        own = error * error / sqrt(length);
    }
}

/* Narrow the estimate by reading j. Returns 0 if no state in it could give that, and leaves in g->missed what could. */
static int take_in(Self *g, int j, double reading) {
    double slopes[N], gain[N], *seen = MIXED(0);
    to_box(g);
    sense(g);
    const double *form = SENSED(j), error = form[ERR], period = READING_PERIOD[j];
    slopes_of(form + GENERATORS, g->half, N, slopes);
    mix(g, seen, slopes, ESTIMATE(0) + GENERATORS, N, g->terms);
    const double spread = size_of(seen, PADDED(g->terms)) * SPARE, gap = wrapped(reading - form[CENTRE], period);
    if (period != 0 && !(spread + error < period / 2)) { /* it may have gone round either way */
        forget(g, READ_STATE[j], reading, READING_ERROR[j]);
        return 1;
    }
    if (fabs(gap) > spread + error) {
        g->missed[0] = j, g->missed[1] = reading - gap, g->missed[2] = spread + error;
        return 0;
    }
    const double least = clip(gap - error, -spread, spread), most = clip(gap + error, -spread, spread);
    if (!(most - least < 2 * spread && spread + error < INFINITY)) return 1; /* it says nothing new */
    const double middle = (least + most) / 2, half = (most - least) / 2 + ROUNDING * (spread + error);
    choose_gain(g, seen, half, gain);
    if (READ_STATE[j] >= 0) gain[READ_STATE[j]] = 1; /* so that a state is never less certain than its reading */
    for (int i = 0; i < N; i++) {
        double *row = ESTIMATE(i) + GENERATORS, after = fabs(gain[i]) * half;
        for (int t = 0; t < g->terms; t++) after += fabs(row[t] - gain[i] * seen[t]);
        if (after > g->half[i]) gain[i] = 0; /* no state is left less certain than it was */
        ESTIMATE(i)[CENTRE] += gain[i] * middle;
        for (int t = 0; t < g->terms; t++) row[t] -= gain[i] * seen[t];
        for (int t = g->terms; t < PADDED(g->terms + SPAN); t++) row[t] = t == g->terms ? gain[i] * half : 0;
    }
    g->terms += SPAN;
    return 1;
}

/* The same by every reading that is not NaN. */
static int correct(Self *g, const double *y) {
    make_room(g, Y);
    for (int j = 0; j < Y; j++)
        if (!isnan(y[j]) && !take_in(g, j, y[j])) return 0;
    return 1;
}

/* Narrow the ends of state i by the readings that give it as it is. Returns 0 as `take_in` does. */
static int read_directly(Self *g, int i, const double *y, double *low, double *high) {
    for (int j = 0; j < Y; j++) {
        if (READ_STATE[j] != i || isnan(y[j])) continue;
        const double error = READING_ERROR[j], middle = (*low + *high) / 2, half = (*high - *low) / 2;
        const int any_angle = PERIOD[i] != 0 && !(half + error < PERIOD[i] / 2);
        const double reading = PERIOD[i] == 0 || any_angle ? y[j] : middle + wrapped(y[j] - middle, PERIOD[i]);
        if (!any_angle && (reading + error < *low || reading - error > *high)) {
            g->missed[0] = j, g->missed[1] = middle, g->missed[2] = half + error;
            return 0;
        }
        *low = any_angle || reading - error > *low ? reading - error : *low;
        *high = any_angle || reading + error < *high ? reading + error : *high;
    }
    return 1;
}

/* Let the ends of state i that nothing is known of be its limits. */
static void by_limits(const Self *g, int i, double *low, double *high) {
    if (PERIOD[i] != 0 && !(*high - *low < PERIOD[i])) *low = LOW[i], *high = HIGH[i];
    *low = clip(*low > -INFINITY ? *low : POSSIBLE_LOW[i], STOP_LOW[i], STOP_HIGH[i]);
    *high = clip(*high < INFINITY ? *high : POSSIBLE_HIGH[i], STOP_LOW[i], STOP_HIGH[i]);
}

/* Whether this reading alone shows that the model covers the state. */
static int shows_covered(Self *g, const double *y) {
    for (int i = 0; i < N; i++) {
        double low = -INFINITY, high = INFINITY;
        if (!read_directly(g, i, y, &low, &high) || uncovered(g, i, low, high)) return 0;
    }
    return 1;
}

/* Begin the estimate at this reading, from the states in INITIAL or else from any. Returns 0 as `take_in` does. */
static int restart(Self *g, const double *y, int anywhere) {
    double others[Y + 1];
    int possible = 1;
    g->terms = (Q + N) * SPAN;
    g->astray = 0;
    for (int i = 0; i < N; i++) {
        double low = anywhere ? -INFINITY : INITIAL[2 * i], high = anywhere ? INFINITY : INITIAL[2 * i + 1];
        possible &= read_directly(g, i, y, &low, &high);
        by_limits(g, i, &low, &high);
        clear(ESTIMATE(i) + GENERATORS, g->terms);
        ESTIMATE(i)[CENTRE] = (low + high) / 2;
        ESTIMATE(i)[GENERATORS + (Q + i) * SPAN] = (high - low) / 2;
    }
    for (int j = 0; j < Y; j++) others[j] = READ_STATE[j] < 0 ? y[j] : NAN;
    return possible && correct(g, others);
}

/* The estimate's box into g->bounds. A reading of a state may say more of it than the zonotope's own box does. */
static void write_bounds(Self *g, const double *y) {
    to_box(g);
    for (int i = 0; i < N; i++) {
        const double half = g->astray ? INFINITY : g->half[i];
        double low = g->pair[i] - half, high = g->pair[i] + half;
        if (!read_directly(g, i, y, &low, &high) || !(low <= high)) low = -INFINITY, high = INFINITY;
        if (g->astray) by_limits(g, i, &low, &high);
        g->bounds[i] = clip(low, STOP_LOW[i], STOP_HIGH[i]);
        g->bounds[N + i] = clip(high, STOP_LOW[i], STOP_HIGH[i]);
    }
}
