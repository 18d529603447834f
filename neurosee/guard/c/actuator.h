/* From the user's states and commands to the inner ones, under a delay, a limit on an action's change, or a constraint
 * on pairs. The inner state is the user's OWN, then the recent commands, and then the values of the pair constraints.
 * Those values move nothing, so the middle of their predicted set, which is proved allowed, stands for them.
 * Under a limit on its change, the inner action is that change. */

#define FIRST_VALUE (OWN + DELAYED * M)
#define LAST_COMMAND (FIRST_VALUE - M)

/* `recent` are the last commands, oldest first. If it is null, the actuator has been idle. */
static int begin_episode(Self *g, const double *x, const double *recent) {
    int sensible = 1;
    for (int i = 0; i < N; i++) g->inner[i] = i < OWN ? x[i] : IDLE[i];
    for (int i = OWN; i < FIRST_VALUE && recent; i++) {
        const double given = recent[i - OWN];
        g->inner[i] = isnan(given) ? IDLE[i] : clip(given, LOW[i], HIGH[i]);
        sensible &= fabs(g->inner[i] - given) <= 1e-6 * (HIGH[i] - LOW[i]);
    }
    return g->proved = begin(g, g->inner) && sensible;
}

static int filter_command(Self *g, const double *x, const double *wanted, double *u) {
    double within[M], action[M], command[M];
    memcpy(g->inner, x, OWN * sizeof *x);
    for (int a = 0; a < M; a++) {
        within[a] = LIMITED ? clip(wanted[a], LOW[LAST_COMMAND + a], HIGH[LAST_COMMAND + a]) : wanted[a];
        action[a] = LIMITED ? within[a] - g->inner[LAST_COMMAND + a] : wanted[a];
    }
    int status = filter(g, g->inner, action, command);
    for (int a = 0; a < M && LIMITED; a++) { /* within both limits, to the last bit */
        const double last = g->inner[LAST_COMMAND + a];
        double next = clip(last + command[a], LOW[LAST_COMMAND + a], HIGH[LAST_COMMAND + a]);
        if (fabs(next - last) > ACTION_HIGH[a]) next = nextafter(next, last);
        command[a] = command[a] == action[a] ? within[a] : next;
        if (status == PASSED && command[a] != wanted[a]) status = CHANGED;
    }
    for (int i = OWN; i < LAST_COMMAND; i++) g->inner[i] = g->inner[i + M];
    for (int a = 0; a < M && DELAYED > 0; a++) g->inner[LAST_COMMAND + a] = command[a];
    for (int i = FIRST_VALUE; i < N; i++) g->inner[i] = g->expected[i];
    memcpy(u, command, sizeof command);
    return status;
}
