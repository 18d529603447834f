/* From the user's readings and commands to the inner ones, under a delay, a limit on an action's change, or a
 * constraint on pairs. The inner reading is the user's OWN, then the recent commands, and without a sensor then the
 * values of the pair constraints. Those values move nothing, so the middle of their predicted set, which is proved
 * allowed, stands for them. Under a limit on its change, the inner action is that change.
 *
 * The last SIGNALS of the OWN are measured signals. They are given apart from the others, in g->signals, for one step. */

#define FIRST_VALUE (OWN + DELAYED * M)
#define LAST_COMMAND (FIRST_VALUE - M)
#define AS_STATE(i) ((i) - OWN + OWN_STATES) /* of an inner reading after the user's own */

/* Says whether each signal is within its range, or else is NaN. */
static int take_own(Self *g, const double *x) {
    int within = 1;
    memcpy(g->inner, x, (OWN - SIGNALS) * sizeof *x);
    for (int i = OWN - SIGNALS; i < OWN; i++) {
        g->inner[i] = g->signals[i - OWN + SIGNALS];
        within &= isnan(g->inner[i]) || could_read(g, AS_STATE(i), g->inner[i], 0);
    }
    return within;
}

/* Whether the commands that still matter are those of an idle actuator. */
static int is_idle(const Self *g) {
    for (int i = OWN; i < FIRST_VALUE; i++)
        if (g->inner[i] != IDLE[AS_STATE(i)]) return 0;
    return 1;
}

/* `recent` are the last commands, oldest first. If it is null, the actuator has been idle, unless the guard's own commands
 * say otherwise: they may be on their way or not. Nothing is then proved until new ones have taken their place. */
static int begin_episode(Self *g, const double *x, const double *recent) {
    make_ready(g);
    allow_work(g);
    memset(g->limiters, 0, M * LIMITER_SIZE * sizeof *g->limiters);
    g->doubts = g->suspicion = g->believed = g->holding = g->sustained = g->hurried = 0;
    g->verdict = BELIEVED, g->calm = 2;
    g->unsure = DELAYED > 0 && !recent && (g->unsure || !is_idle(g)) ? DELAYED : 0;
    int sensible = take_own(g, x) && !g->unsure;
    for (int i = OWN; i < (Y > 0 ? Y : N); i++) g->inner[i] = IDLE[AS_STATE(i)];
    for (int i = OWN; i < FIRST_VALUE && recent; i++) {
        const double given = recent[i - OWN], low = LOW[AS_STATE(i)], high = HIGH[AS_STATE(i)];
        if (!isnan(given)) g->inner[i] = clip(given, low, high);
        sensible &= fabs(g->inner[i] - given) <= 1e-6 * (high - low);
    }
    g->proved = (Y > 0 ? begin_observed(g, g->inner) : begin(g, g->inner)) && sensible;
    return g->proved && !g->pending;
}

/* Forget what was worked out from commands that may not have been the actuator's. */
static void start_over(Self *g) {
    g->length = g->next = g->proved = 0;
    for (int i = 0; i < N && Y == 0; i++) EXPECTED_HALF[i] = INFINITY;
    if (Y > 0) drop_own(g, g->inner), restart(g, g->inner, 1);
}

static int filter_command(Self *g, const double *x, const double *wanted, double *u) {
    double within[M], action[M], command[M];
    const int last_state = AS_STATE(LAST_COMMAND);
    const int signals_kept = take_own(g, x);
    allow_work(g);
    for (int i = 0; i < SIGNALS; i++) g->signals[i] = NAN;
    for (int a = 0; a < M; a++) {
        within[a] = LIMITED ? clip(wanted[a], LOW[last_state + a], HIGH[last_state + a]) : wanted[a];
        action[a] = LIMITED ? within[a] - g->inner[LAST_COMMAND + a] : wanted[a];
    }
    int status = Y > 0 ? filter_observed(g, g->inner, action, command) : filter(g, g->inner, action, command);
    for (int a = 0; a < M && LIMITED; a++) { /* within both limits, to the last bit */
        const double last = g->inner[LAST_COMMAND + a];
        double next = clip(last + command[a], LOW[last_state + a], HIGH[last_state + a]);
        if (fabs(next - last) > ACTION_HIGH[a]) next = nextafter(next, last);
        command[a] = command[a] == action[a] ? within[a] : next;
        if (status == PASSED && command[a] != wanted[a]) status = CHANGED;
    }
    for (int i = OWN; i < LAST_COMMAND; i++) g->inner[i] = g->inner[i + M];
    for (int a = 0; a < M && DELAYED > 0; a++) g->inner[LAST_COMMAND + a] = command[a];
    for (int i = FIRST_VALUE; i < N && Y == 0; i++) g->inner[i] = g->expected[i];
    memcpy(u, command, sizeof command);
    if (g->unsure > 0) g->unsure--, status = UNPROVED, start_over(g);
    return signals_kept ? status : SURPRISED;
}
