/* One step of the guard, where the whole state is read. */

/* The box that must hold the next reading. With no present reading, it is worked out from the whole box that held that
 * one. It is infinite where nothing is known, as after a box that reaches past the limits. A polynomial says nothing
 * even of a reading beyond them. */
static void predict(Self *g, const double *x, int blind, const double *u) {
    set_pair(g, x, blind && g->expecting ? EXPECTED_HALF : 0, u);
    int known = (!blind && BOXES == 0) || ((!blind || g->expecting) && within_limits(g));
    for (int i = 0; i < N; i++) known &= g->half[i] < INFINITY;
    if (!known) set_pair(g, x, 0, u);
    advance(g);
    for (int i = 0; i < N; i++) {
        const int bounded = is_bounded(range_of(IMAGE(i)));
        g->expected[i] = bounded ? IMAGE(i)[CENTRE] : x[i];
        EXPECTED_HALF[i] = bounded && known ? IMAGE(i)[RADIUS] : INFINITY;
    }
    g->expecting = 1;
}

static int filter(Self *g, const double *given, const double *wanted, double *u) {
    double x[N];
    const int blind = !take_reading(g, given, x);
    int surprised = 0, status = NO_READING;
    for (int i = 0; i < N; i++) {
        if (blind) x[i] = normalised(g, i, g->expected[i]);
        else if (g->expecting) surprised |= !(fabs(wrapped(x[i] - g->expected[i], PERIOD[i])) <= EXPECTED_HALF[i]);
    }
    set_bounds(g, x, blind ? EXPECTED_HALF : 0);
    if (blind) g->proved = 0;
    else if (surprised || !(g->expecting && g->proved)) begin(g, x);
    fall_back(g, x, u);
    if (!blind) status = choose(g, x, wanted, u);
    if (g->next < g->length) g->next++;
    predict(g, x, blind, u);
    return surprised ? SURPRISED : status;
}
