/* The guard's own model as a plant, with no error and at the middle of its parameters, for a trial of an export. It is no
 * part of the guard. `g` only gives room to work in, and x is an inner state. */

static void first_state(const Self *g, double *x) {
    for (int i = 0; i < N; i++) {
        x[i] = i < OWN_STATES ? EQUILIBRIUM[i] : IDLE[i];
        if (Y > 0) x[i] = clip(x[i], INITIAL[2 * i], INITIAL[2 * i + 1]);
    }
}

/* The user's readings and then the signals. */
static void read_state(Self *g, const double *x, double *y) {
    if (Y > 0) EVALUATE(SENSOR, x);
    for (int j = 0; j < OWN; j++) y[j] = Y > 0 ? g->slots[SENSOR_OUTPUTS[j]] : x[j];
}

/* Under the user's command u. */
static void move_state(Self *g, double *x, const double *u) {
    set_pair(g, x, 0, u);
    for (int a = 0; a < M && LIMITED; a++) g->pair[N + a] -= x[AS_STATE(LAST_COMMAND) + a];
    advance(g);
    for (int i = 0; i < N; i++) x[i] = normalised(g, i, IMAGE(i)[CENTRE]);
}
