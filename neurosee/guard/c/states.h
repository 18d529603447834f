/* One step of the guard, where the whole state is read. A box is its middle, and then its half-widths. */

/* The box that must hold the next reading, after x +- half; `half` may be null. It is infinite where nothing is known, as
 * after a box that reaches past the limits, or past what is covered within them. A polynomial says nothing even of a
 * reading beyond the limits. */
static void predict(Self *g, const double *x, const double *half, const double *u, double *box) {
    set_pair(g, x, half, u);
    int known = (!half && BOXES == 0) || within_limits(g);
    for (int i = 0; i < N; i++) known &= g->half[i] < INFINITY && !uncovered(g, i, x[i] - NOISE[i], x[i] + NOISE[i]);
    if (!known) set_pair(g, x, 0, u);
    advance(g);
    for (int i = 0; i < N; i++) {
        const int bounded = is_bounded(range_of(IMAGE(i)));
        box[i] = bounded ? IMAGE(i)[CENTRE] : x[i];
        box[N + i] = bounded && known ? IMAGE(i)[RADIUS] : INFINITY;
    }
}

static double *normalise(const Self *g, double *x) {
    for (int i = 0; i < N; i++) x[i] = normalised(g, i, x[i]);
    return x;
}

/* Whether the box holds these entries of x. */
static int holds(const Self *g, const double *box, const double *x, int first, int stop) {
    for (int i = first; i < stop; i++)
        if (!(fabs(wrapped(x[i] - box[i], PERIOD[i])) <= box[N + i])) return 0;
    return 1;
}

/* The verdict on a reading, which becomes x. A signal is not the plant's, so no prediction can overrule it. */
static int judge(const Self *g, const double *given, double *x) {
    if (!take_reading(g, given, x)) {
        for (int i = 0; i < N; i++)
            if (!(fabs(given[i]) < INFINITY)) return MISSING;
        return IMPOSSIBLE;
    }
    if (!g->expecting || holds(g, g->expected, x, 0, N)) return BELIEVED;
    if (!may_doubt(g) || !holds(g, g->expected, x, OWN_STATES - SIGNALS, OWN_STATES)) return REFUTING;
    if (!(IN_DOUBT(g->verdict) && g->rival[N] < INFINITY && holds(g, g->rival, x, 0, N))) return DOUBTED;
    return g->believed < 2 ? BELIEVED : BORNE_OUT; /* an episode's first reading is outvoted by two that agree */
}

/* Make the doubted reading the rival, and widen the prediction if the reading before it may be the wrong one. */
static void doubt_state(Self *g, const double *x, int may_blame) {
    double wider[2 * N];
    for (int i = 0; i < N; i++) g->rival[i] = x[i], g->rival[N + i] = 0;
    if (!may_blame) return;
    predict(g, normalise(g, g->earlier), g->earlier + N, g->previous + N, wider);
    if (wider[N] < INFINITY && holds(g, wider, x, 0, N)) memcpy(g->expected, wider, sizeof wider);
}

/* The action from the predicted box about x, and whether that is proved in g->proved. */
static void act_unread(Self *g, const double *x, const double *wanted, double *u) {
    fall_back(g, x, u);
    g->proved = 0;
    if (!g->expecting) return;
    if (prove(g, x, 0, u) || plan_afresh(g, x)) fall_back(g, x, u), choose(g, x, wanted, u);
    if (IN_DOUBT(g->verdict)) heed_rival(g, x, u);
}

/* Whether the kept plan goes on from x. A reset's does from its own reading: a budget may not reach to finding it again. */
static int plan_holds(const Self *g, const double *x) {
    int same = 1;
    for (int i = 0; i < N; i++) same &= x[i] == g->expected[i];
    return g->proved && (g->expecting ? holds(g, g->expected, x, 0, N) : same);
}

static int filter(Self *g, const double *given, const double *wanted, double *u) {
    double x[N];
    const int verdict = judge(g, given, x);
    if (IN_DOUBT(verdict)) doubt_state(g, x, may_blame_the_last(g));
    take_verdict(g, verdict);
    g->believed += verdict == BELIEVED && g->believed < 2;
    g->lost = verdict != BELIEVED && verdict != REFUTING;
    if (g->lost) memcpy(x, normalise(g, g->expected), sizeof x);
    set_bounds(g, x, g->lost ? EXPECTED_HALF : 0);
    memcpy(g->earlier, g->expected, 2 * N * sizeof *g->earlier);
    int status = NO_READING;
    if (g->lost) {
        act_unread(g, x, wanted, u);
    } else {
        if (!plan_holds(g, x)) begin(g, x);
        fall_back(g, x, u);
        status = choose(g, x, wanted, u);
    }
    if (g->next < g->length) g->next++;
    note_step(g, x, u);
    if (IN_DOUBT(verdict)) predict(g, g->rival, 0, u, g->rival);
    predict(g, x, g->lost ? EXPECTED_HALF : 0, u, g->expected);
    g->expecting = 1;
    return status_under(g, status);
}
