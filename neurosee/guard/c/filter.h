/* The plan that is kept for when no action can be proved, and the search for a first one. */

enum { PASSED, CHANGED, FELL_BACK, UNPROVED, SURPRISED, NO_READING, SCENE_UNPROVED, BAD_READING };

#define EXPECTED_HALF (g->expected + N)
/* Without a sensor or a reading, plans begin all over the predicted box. */
#define UNREAD (Y == 0 && g->lost ? EXPECTED_HALF : 0)

/* The plan on trial is the kept one from now on. */
static int keep(Self *g, int length) {
    g->kept = 1 - g->kept;
    g->length = length;
    g->next = 0;
    for (int i = 0; i < N; i++) g->tracked[i] = 0;
    return g->proved = 1;
}

/* The margins at g->refused: the step at which the last pair was refused, on the path that came furthest. */
#define REFUSAL MARGINS(3, 1)

/* Keep the plan on trial if it has this length, or else note its refusal if it came furthest. Returns the length. */
static int conclude(Self *g, int length) {
    if (length > 0) keep(g, length);
    if (length == 0 && g->reached > g->refused) {
        g->refused = g->reached;
        if (g->refused <= NOTED) memcpy(REFUSAL, MARGINS(1 - g->kept, g->refused), (2 * N + 1) * sizeof(float));
    }
    return length;
}

/* As `tube`, on each path in turn. Toward the nearest equilibrium, the backup's is tried before the policy's. */
static int follow_paths(Self *g, const double *x, const double *half, const double *u, int depth) {
    int length = 0;
    g->refused = g->reached = g->unfinished = 0;
    if (!half) half = UNREAD;
    if (CELLS) return conclude(g, stays_certified(g, x, half, u));
    for (int path = 0; path < PATHS && !length; path++)
        length = conclude(g, tube(g, x, half, u, FAMILY ? PATHS - 1 - path : path, depth));
    return length;
}

/* Whether this pair has a backup trajectory, which is then kept. */
static int prove(Self *g, const double *x, const double *half, const double *u) {
    return follow_paths(g, x, half, u, HORIZON) > 0;
}

/* The same with no plan kept, for a pair that is only supposed. */
static int has_plan(Self *g, const double *x, const double *half, const double *u) {
    if (CELLS) return stays_certified(g, x, half, u);
    for (int path = 0; path < PATHS; path++)
        if (tube(g, x, half, u, FAMILY ? PATHS - 1 - path : path, HORIZON)) return 1;
    return 0;
}

/* Whether state i could give this reading, to within `error`. */
static int could_read(const Self *g, int i, double reading, double error) {
    const double span = HIGH[i] - LOW[i], margin = error + 1e-6 * span;
    return fabs(reading - LOW[i]) <= 1e6 * span && STOP_LOW[i] - margin <= reading && reading <= STOP_HIGH[i] + margin;
}

static void set_bounds(Self *g, const double *x, const double *half) {
    for (int i = 0; i < N; i++) {
        g->bounds[i] = clip(x[i] - NOISE[i] - (half ? half[i] : 0), STOP_LOW[i], STOP_HIGH[i]);
        g->bounds[N + i] = clip(x[i] + NOISE[i] + (half ? half[i] : 0), STOP_LOW[i], STOP_HIGH[i]);
    }
}

/* Returns 0 for what cannot be a reading. */
static int take_reading(const Self *g, const double *given, double *x) {
    int sensible = 1;
    for (int i = 0; i < N; i++) {
        sensible &= could_read(g, i, given[i], NOISE[i]);
        x[i] = normalised(g, i, given[i]);
    }
    return sensible;
}

/* The first action of the backup's path. */
static void brake(Self *g, const double *x, double *u) {
    set_pair(g, x, 0, ACTION_LOW);
    if (FAMILY) begin_trial(g), choose_equilibrium(g);
    toward_equilibrium(g, 0, u);
}

/* The first actions to try: the policy's, the backup's, and then every discrete one. Continuous ones go on with the
 * policy's with one action at a limit, and then a grid with GRID_SIDE values of each. */
static void candidate(Self *g, const double *x, int number, double *u) {
    const int own = number - 2;
    if (number == 1) brake(g, x, u);
    else policy(g, x, u);
    if (own >= 0 && CHOICES > 0) memcpy(u, DISCRETE + own * M, M * sizeof *u);
    else if (own >= 0 && own < 2 * M) u[own / 2] = own % 2 ? ACTION_HIGH[own / 2] : ACTION_LOW[own / 2];
    else if (own >= 0)
        for (int a = 0, rest = own - 2 * M; a < M; a++, rest /= GRID_SIDE)
            u[a] = ACTION_LOW[a] + (ACTION_HIGH[a] - ACTION_LOW[a]) * (rest % GRID_SIDE) / (GRID_SIDE - 1);
    to_nearest(g, u);
}

/* In the terminal set, the empty plan will do. */
static int first_plan(Self *g, const double *x) {
    double u[M];
    if (CELLS) return certified_action(g, x, u) && (!g->lost || prove(g, x, 0, u));
    if (!afford(g, ENTRY, 0) || !afford(g, CANDIDATE, 0)) return 0;
    set_pair(g, x, 0, ACTION_LOW);
    const int count = Y > 0 ? from_estimate(g) : 0;
    int signals_read = 1;
    begin_trial(g);
    if (!allowed(g, count)) return 0;
    if (FAMILY) choose_equilibrium(g);
    for (int i = 0; i < N && FAMILY && Y > 0; i++) signals_read &= ROLE[i] != SIGNAL || !isnan(g->given[i]);
    if (signals_read && (Y > 0 || !g->lost) && centre_in_terminal_set(g) && (Y == 0 || in_terminal_set(g, count)) &&
        equilibrium_is_clear(g, 0)) {
        keep(g, 0);
        if (Y > 0) track_from_equilibrium(g, x);
        return 1;
    }
    for (int number = 0; number < CANDIDATES && afford(g, CANDIDATE, 0); number++) {
        candidate(g, x, number, u);
        if (prove(g, x, 0, u)) return 1;
    }
    return 0;
}

/* The same under the scene in force, and then under a pending one, which takes its place if it has a plan. In the other
 * order, a scene that has none could use up the budget. */
static int plan_afresh(Self *g, const double *x) {
    const int planned = first_plan(g, x);
    if (SCENERY > 0 && g->pending) {
        g->scene = 1 - g->scene;
        if (first_plan(g, x)) return g->pending = 0, 1;
        g->scene = 1 - g->scene;
    }
    return planned;
}

/* Forget the kept plan, and look for one from this reading. The first step may be given another. */
static int begin(Self *g, const double *given) {
    double x[N];
    const int sensible = take_reading(g, given, x);
    g->kept = g->length = g->next = g->proved = g->expecting = g->lost = 0;
    for (int i = 0; i < N; i++) g->expected[i] = sensible ? x[i] : EQUILIBRIUM[i], EXPECTED_HALF[i] = INFINITY;
    set_bounds(g, g->expected, sensible ? 0 : EXPECTED_HALF);
    return g->proved = sensible && plan_afresh(g, x);
}

/* The kept plan's action, and after its end the backup's for ever. With no plan, a best effort. */
static void fall_back(Self *g, const double *x, double *u) {
    if (CELLS) {
        g->proved &= certified_action(g, x, u);
    } else if (g->next < g->length) {
        follow_plan(g, x, u);
    } else if (Y > 0 && g->proved) {
        if (FAMILY) place_equilibrium(g, ANCHOR(g->kept));
        regulate(g, g->tracked, u);
    } else if (FAMILY && g->proved) {
        double offsets[N];
        follow_signals(g, x);
        offsets_from_equilibrium(g, x, offsets);
        regulate(g, offsets, u);
    } else if (FAMILY) {
        brake(g, x, u);
    } else {
        set_pair(g, x, 0, ACTION_LOW);
        if (g->proved || centre_in_terminal_set(g)) backup(g, x, u);
        else policy(g, x, u);
    }
    to_nearest(g, u);
}
