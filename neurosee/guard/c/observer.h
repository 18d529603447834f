/* With a sensor, a plan's feedback is on an observer's estimate, and a tube holds the state and that estimate together.
 *
 * The observer is linear in offsets from the plan: z for the estimate, v for the action and w for the reading.
 *
 *     predicted = OBSERVER_MODEL (z, v)        z' = predicted + gain (w' - OBSERVER_SENSING predicted)
 *
 * It begins with the plan, at z = 0. After the plan's end it goes on about the equilibrium, for the backup, and for the
 * regulated states alone. A tube does to its generators just what `track` does to the numbers, so the proof holds
 * whatever the matrices are.
 */

/* A step of a plan is the row (centre, action, share for each action, the centre's readings, which gain). With a
 * sensor, one more row has the last centre and its readings. */
#define ROW (N + 2 * M + Y + 1)
#define PLAN(which, step) (g->plans + ((which) * (HORIZON + 1) + (step)) * ROW)
#define GAIN(which, a) (GAINS + ((int)(which) * M + (a)) * N)
#define CORRECTION(which, i) (CORRECTIONS + ((int)(which) * N + (i)) * Y)

/* Let g->tracked, which is an offset from x, be one from the kept plan's equilibrium under the signals that were read. */
static void track_from_equilibrium(Self *g, const double *x) {
    double offsets[N];
    if (FAMILY) follow_signals(g, g->given);
    offsets_from_equilibrium(g, x, offsets);
    for (int i = 0; i < N; i++) g->tracked[i] = !FAMILY || ROLE[i] <= FREE ? g->tracked[i] + offsets[i] : 0;
}

/* The kept plan's equilibrium: its action in the last step, and its readings now. */
static void expect_at_rest(Self *g, double *action, double *readings) {
    double x[N];
    memcpy(action, REST_ACTION, M * sizeof *action);
    memcpy(readings, REST_READING, Y * sizeof *readings);
    if (!FAMILY) return;
    place_equilibrium(g, ANCHOR(g->kept));
    for (int a = 0; a < M; a++) action[a] += FEEDFORWARD[a];
    follow_signals(g, g->given);
    for (int i = 0; i < N; i++) x[i] = normalised(g, i, CHOSEN_EQUILIBRIUM[i]);
    EVALUATE(SENSOR, x);
    for (int j = 0; j < Y; j++) readings[j] = g->slots[SENSOR_OUTPUTS[j]];
}

/* Take g->tracked, which is z, through the last action and this reading. */
static void track(Self *g, const double *y) {
    const int planned = g->next < g->length;
    const double *row = PLAN(g->kept, g->next), *following = planned ? row + ROW : row;
    double offsets[D], predicted[N], innovation[Y + 1], action[M], readings[Y + 1];
    memset(readings, 0, sizeof readings);
    if (!planned) expect_at_rest(g, action, readings);
    for (int i = 0; i < N; i++) offsets[i] = g->tracked[i];
    for (int a = 0; a < M; a++) offsets[N + a] = g->applied[a] - (planned ? row[N + a] : action[a]);
    for (int i = 0; i < N; i++) predicted[i] = dot(OBSERVER_MODEL + i * D, offsets, D);
    for (int j = 0; j < Y; j++) {
        const double offset = wrapped(y[j] - (planned ? following[D + M + j] : readings[j]), READING_PERIOD[j]);
        innovation[j] = isnan(y[j]) ? 0 : offset - dot(OBSERVER_SENSING + j * N, predicted, N);
    }
    g->next += planned;
    for (int i = 0; i < N; i++) {
        const double *gain = planned ? CORRECTION(row[ROW - 1], i) : OBSERVER_GAIN + i * Y;
        g->tracked[i] = planned || !FAMILY || ROLE[i] <= FREE ? predicted[i] + dot(gain, innovation, Y) : 0;
    }
    if (planned && g->next == g->length) track_from_equilibrium(g, following);
}

/* A tube's first set: the estimate, with z = 0. Returns the count of its generators. */
static int from_estimate(Self *g) {
    to_box(g);
    for (int i = 0; i < N; i++) {
        memcpy(STATE(i) + GENERATORS, ESTIMATE(i) + GENERATORS, PADDED(g->terms) * sizeof(double));
        clear(STATE(N + i) + GENERATORS, g->terms);
    }
    return g->terms;
}

/* The same for the box g->pair +- g->half. */
static int from_sides(Self *g) {
    for (int i = 0; i < SET; i++) clear(STATE(i) + GENERATORS, (Q + N) * SPAN);
    for (int i = 0; i < N; i++) STATE(i)[GENERATORS + (Q + i) * SPAN] = g->half[i];
    return (Q + N) * SPAN;
}

/* What is put in a box should move the state and its estimate together, or else it would act as a reading's error. */
static int reduce_together(Self *g, int count) {
    for (int i = 0; i < N; i++)
        for (int t = GENERATORS; t < GENERATORS + count; t++) STATE(N + i)[t] -= STATE(i)[t];
    count = reduce(g, STATE(0) + GENERATORS, SET, count, (3 * CAPACITY + Q * SPAN) / 4);
    for (int i = 0; i < N; i++)
        for (int t = GENERATORS; t < GENERATORS + count; t++) STATE(N + i)[t] += STATE(i)[t];
    return count;
}

#define PREDICTED(i) MIXED(M + N + (i))

/* The generators of a step's actions, into the first M rows of g->mixed, and of what the observer predicts from them. */
static void predict_estimate(Self *g, const double *row, int count) {
    double *estimates = STATE(N) + GENERATORS, *actions = MIXED(0);
    double weights[N];
    for (int a = 0; a < M; a++) {
        for (int j = 0; j < N; j++) weights[j] = row[D + a] * GAIN(row[ROW - 1], a)[j];
        mix(g, actions + a * WIDE, weights, estimates, N, count);
    }
    for (int i = 0; i < N; i++) {
        clear(PREDICTED(i), count + (N + R + Y) * SPAN);
        add_rows(g, PREDICTED(i), OBSERVER_MODEL + i * D, estimates, N, count);
        add_rows(g, PREDICTED(i), OBSERVER_MODEL + i * D + N, actions, M, count);
    }
}

/* Take the predicted estimate through the readings of the new states, and write the next row's centre and readings.
 * Returns the new count of generators, or 0 if an angle's reading might be taken for one a period away. */
static int innovate(Self *g, double *row, int count) {
    const int total = count + Y * SPAN;
    double *states = STATE(0) + GENERATORS, *innovations = MIXED(M + 2 * N), weights[N];
    sense(g);
    for (int j = 0; j < Y; j++) {
        double *innovation = innovations + j * WIDE;
        slopes_of(SENSED(j) + GENERATORS, g->half, N, weights);
        mix(g, innovation, weights, states, N, total);
        innovation[total - (Y - j) * SPAN] = SENSED(j)[ERR];
        if (READING_PERIOD[j] != 0 && !(size_of(innovation, PADDED(total)) * SPARE < READING_PERIOD[j] / 2)) return 0;
        for (int i = 0; i < N; i++) weights[i] = -OBSERVER_SENSING[j * N + i];
        add_rows(g, innovation, weights, PREDICTED(0), N, total);
        row[ROW + D + M + j] = SENSED(j)[CENTRE];
    }
    for (int i = 0; i < N; i++) {
        double *terms = memcpy(STATE(N + i) + GENERATORS, PREDICTED(i), PADDED(total) * sizeof *terms);
        add_rows(g, terms, CORRECTION(row[ROW - 1], i), innovations, Y, total);
        row[ROW + i] = g->pair[i];
    }
    return total;
}
