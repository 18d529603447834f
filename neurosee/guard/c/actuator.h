/* From the user's readings and commands to the inner ones, under a delay, a limit on an action's change, or a
 * constraint on pairs. The inner reading is the user's OWN, then the recent commands, and without a sensor then the
 * values of the pair constraints. Those values move nothing, so the middle of their predicted set, which is proved
 * allowed, stands for them. Under a limit on its change, the inner action is that change. */

#define FIRST_VALUE (OWN + DELAYED * M)
#define LAST_COMMAND (FIRST_VALUE - M)
#define AS_STATE(i) ((i) - OWN + OWN_STATES) /* of an inner reading after the user's own */

/* `recent` are the last commands, oldest first. If it is null, the actuator has been idle. */
static int begin_episode(Self *g, const double *x, const double *recent) {
    int sensible = 1;
    for (int i = 0; i < (Y > 0 ? Y : N); i++) g->inner[i] = i < OWN ? x[i] : IDLE[AS_STATE(i)];
    for (int i = OWN; i < FIRST_VALUE && recent; i++) {
        const double given = recent[i - OWN], low = LOW[AS_STATE(i)], high = HIGH[AS_STATE(i)];
        if (!isnan(given)) g->inner[i] = clip(given, low, high);
        sensible &= fabs(g->inner[i] - given) <= 1e-6 * (high - low);
    }
    return g->proved = (Y > 0 ? begin_observed(g, g->inner) : begin(g, g->inner)) && sensible;
}

static int filter_command(Self *g, const double *x, const double *wanted, double *u) {
    double within[M], action[M], command[M];
    const int last_state = AS_STATE(LAST_COMMAND);
    memcpy(g->inner, x, OWN * sizeof *x);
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
    return status;
}
