/* One step of the guard with a sensor, in two halves: take in a reading, and then choose the action. */

/* NaN takes the place of each reading that no state could give. Returns the verdict so far. */
static int mark_lost(const Self *g, const double *given, double *y) {
    int verdict = BELIEVED;
    for (int j = 0; j < Y; j++) {
        const int i = READ_STATE[j];
        y[j] = (i < 0 ? fabs(given[j]) < 1e150 : could_read(g, i, given[j], READING_ERROR[j])) ? given[j] : NAN;
        if (isnan(y[j]) && verdict != IMPOSSIBLE) verdict = fabs(given[j]) < INFINITY ? IMPOSSIBLE : MISSING;
    }
    return verdict;
}

/* The last reading of each state that is read as it is. Those of the signals are exact. */
static void note_given(Self *g, const double *y) {
    for (int j = 0; j < Y; j++)
        if (READ_STATE[j] >= 0) g->given[READ_STATE[j]] = y[j];
}

/* Between tubes, the rows of their set have room for two copies of the estimate. `park` returns its count of entries. */
static int park(Self *g, int place) {
    for (int i = 0; i < N; i++) memcpy(STATE(place * N + i), ESTIMATE(i), (GENERATORS + PADDED(g->terms)) * sizeof(double));
    return g->terms;
}

static void unpark(Self *g, int place, int terms) {
    for (int i = 0; i < N; i++) memcpy(ESTIMATE(i), STATE(place * N + i), (GENERATORS + PADDED(terms)) * sizeof(double));
    g->terms = terms;
}

static void save_box(Self *g, double *box) {
    to_box(g);
    memcpy(box, g->pair, N * sizeof *box);
    memcpy(box + N, g->half, N * sizeof *box);
}

/* Let the estimate be what a step makes of this box. */
static void foresee_from(Self *g, const double *box) {
    g->terms = (Q + N) * SPAN;
    for (int i = 0; i < N; i++) {
        clear(ESTIMATE(i) + GENERATORS, g->terms);
        ESTIMATE(i)[CENTRE] = box[i];
        ESTIMATE(i)[GENERATORS + (Q + i) * SPAN] = box[N + i];
    }
    foresee(g, 0);
}

/* The commands and the signals are not the sensor's, and stay. */
static void drop_own(const Self *g, double *y) {
    for (int j = 0; j < OWN - SIGNALS; j++) y[j] = NAN;
}

/* Let the estimate be the rival's: what the readings say if the first that was doubted is right. Says whether they agree. */
static int follow_readings(Self *g, const double *y) {
    g->astray = g->rival_astray;
    if (IN_DOUBT(g->verdict) && g->expecting && (foresee_from(g, g->rival), correct(g, y))) return 1;
    restart(g, y, 1);
    return 0;
}

/* Any two readings agree where the speeds may be anything. After a knock, they are off the prediction in about the same
 * direction too, and the second by about as much or more. g->earlier must be the box of the present prediction. */
static int like_a_knock(const Self *g, const double *rival) {
    double first = 0, second = 0, together = 0;
    for (int j = 0; j < OWN - SIGNALS; j++) {
        const int i = READ_STATE[j];
        if (i < 0) continue;
        const double unit = g->earlier[N + i] + READING_ERROR[j];
        const double before = wrapped(g->rival[i] - g->previous[i], PERIOD[i]) / unit;
        const double now = wrapped(rival[i] - g->earlier[i], PERIOD[i]) / unit;
        first += before * before, second += now * now, together += before * now;
    }
    return together >= 0.5 * first && together * together >= 0.5 * first * second;
}

/* The verdict on readings that the prediction rules out. That is parked in place 0, with so many entries. Unless they
 * refute it, it is the estimate again, and they are dropped from y. */
static int doubt_readings(Self *g, double *y, int terms) {
    const double missed[] = {g->missed[0], g->missed[1], g->missed[2]};
    double others[Y + 1], rival[2 * N];
    int verdict = REFUTING, rival_astray = 0;
    memcpy(others, y, Y * sizeof *y);
    drop_own(g, others);
    if (may_doubt(g) && terms > 0) {
        const int agree = follow_readings(g, y);
        int place = 0;
        save_box(g, rival);
        rival_astray = g->astray, g->astray = 0;
        if (may_blame_the_last(g) && g->expecting) {
            foresee_from(g, g->earlier);
            const int wider = park(g, 1);
            if (correct(g, y)) place = 1, terms = wider;
        }
        unpark(g, place, terms);
        g->astray &= place; /* a prediction that is astray is never parked */
        save_box(g, g->earlier);
        if (correct(g, others)) verdict = agree && like_a_knock(g, rival) ? BORNE_OUT : DOUBTED;
    }
    if (verdict == REFUTING) follow_readings(g, y), save_box(g, g->earlier);
    else drop_own(g, y), memcpy(g->rival, rival, sizeof rival), g->rival_astray = rival_astray;
    memcpy(g->missed, missed, sizeof missed);
    return verdict;
}

/* Keep this reading in g->taken. Says whether it is the one from which a reset has just found a plan. */
static int note_taken(Self *g, const double *y) {
    int same = !g->expecting && g->proved;
    for (int j = 0; j < Y; j++) same &= y[j] == g->taken[j] || (isnan(y[j]) && isnan(g->taken[j])), g->taken[j] = y[j];
    return same;
}

/* Take in a reading, and return 0 if it refutes the assumptions. The estimate then follows the readings, from any state.
 * Unless the guard is `patient`, the first that is ruled out does so, even if the plant may have left its limits.
 *
 * The first reading of an episode is held to INITIAL. A plan needs all of its readings, so with one that is lost or set
 * aside it is no longer proved, though it is still the best effort. A reset's plan is kept for the same reading, since a
 * budget may not reach to finding it again. */
static int observe(Self *g, const double *given, int patient) {
    double y[Y + 1], others[Y + 1], predicted[2 * N];
    int verdict = mark_lost(g, given, y), unbounded = 0;
    const int as_reset = note_taken(g, y);
    note_given(g, y);
    if (g->expecting) {
        to_box(g);
        unbounded = !within_limits(g); /* beyond them the model says nothing */
        unbounded = (foresee(g, g->proved) | unbounded) && !g->proved && patient;
        unbounded |= g->astray;
    }
    const int terms = patient && !unbounded ? park(g, 0) : 0;
    if (!g->expecting) memcpy(others, y, Y * sizeof *y), drop_own(g, others), restart(g, others, 0);
    save_box(g, predicted);
    if (g->expecting ? correct(g, y) : restart(g, y, 0)) memcpy(g->earlier, predicted, sizeof predicted);
    else verdict = doubt_readings(g, y, terms);
    if (g->expecting) track(g, y);
    const int is_back = g->astray && shows_covered(g, y);
    if (is_back) restart(g, y, 1), save_box(g, g->earlier);
    if (verdict == REFUTING || is_back || !(g->expecting || as_reset)) g->length = g->next = g->proved = 0;
    g->lost = verdict != BELIEVED && verdict != REFUTING;
    g->proved &= !g->lost || as_reset;
    take_verdict(g, verdict == REFUTING && unbounded ? BELIEVED : verdict);
    write_bounds(g, y);
    return g->verdict != REFUTING;
}

static void centre_of_estimate(Self *g, double *x) {
    to_box(g);
    memcpy(x, g->pair, N * sizeof *x);
}

/* Look for a plan from the estimate, if none is kept. The old one's next action is the likeliest to begin one. */
static int plan_again(Self *g) {
    double x[N], u[M];
    if (g->proved) return 1;
    centre_of_estimate(g, x);
    fall_back(g, x, u);
    return g->proved = (g->next < g->length && prove(g, x, 0, u)) || plan_afresh(g, x);
}

static int act(Self *g, const double *wanted, double *u) {
    double x[N];
    plan_again(g);
    centre_of_estimate(g, x);
    fall_back(g, x, u);
    const int chosen = choose(g, x, wanted, u), status = g->astray ? UNPROVED : chosen;
    if (IN_DOUBT(g->verdict)) heed_rival(g, x, u);
    note_step(g, x, u);
    memcpy(g->applied, u, M * sizeof *u);
    g->expecting = 1;
    return status_under(g, g->lost && (status == UNPROVED || !FORGIVING) ? NO_READING : status);
}

/* Forget the kept plan and the estimate. The first step may be given another reading. */
static int begin_observed(Self *g, const double *given) {
    g->expecting = g->kept = g->proved = 0;
    g->missed[0] = -1;
    return observe(g, given, 0) && plan_again(g);
}

static int filter_observed(Self *g, const double *given, const double *wanted, double *u) {
    observe(g, given, 1);
    return act(g, wanted, u);
}
