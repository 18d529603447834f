/* The search for the proved action nearest the wanted one, and the plan that is kept for when there is none. */

enum { PASSED, CHANGED, FELL_BACK, UNPROVED, SURPRISED, NO_READING, SCENE_UNPROVED };
enum { HALVINGS = 6 }; /* an action is found to within 2 to the minus this, of its range */

#define EXPECTED_HALF (g->expected + N)

/* The plan on trial is the kept one from now on. */
static int keep(Self *g, int length) {
    g->kept = 1 - g->kept;
    g->length = length;
    g->next = 0;
    for (int i = 0; i < N; i++) g->tracked[i] = 0;
    return g->proved = 1;
}

/* Whether this pair has a backup trajectory, which is then kept. Toward the nearest equilibrium, the backup's is tried
 * before the policy's. */
static int prove(Self *g, const double *x, const double *half, const double *u) {
    int length = CELLS ? stays_certified(g, x, half, u) : 0;
    for (int path = 0; !CELLS && path < PATHS && !length; path++)
        length = tube(g, x, half, u, FAMILY ? PATHS - 1 - path : path);
    return length && keep(g, length);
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
    if (FAMILY) begin_trial(g), choose_rest(g);
    toward_rest(g, 0, u);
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
    if (CELLS) return certified_action(g, x, u);
    if (!afford(g, ENTRY, 0) || !afford(g, CANDIDATE, 0)) return 0;
    set_pair(g, x, 0, ACTION_LOW);
    const int count = Y > 0 ? from_estimate(g) : 0;
    int signals_read = 1;
    begin_trial(g);
    if (!allowed(g, count)) return 0;
    if (FAMILY) choose_rest(g);
    for (int i = 0; i < N && FAMILY && Y > 0; i++) signals_read &= ROLE[i] != SIGNAL || !isnan(g->given[i]);
    if (signals_read && centre_in_terminal_set(g) && (Y == 0 || in_terminal_set(g, count)) && rest_is_clear(g, 0)) {
        keep(g, 0);
        if (Y > 0) track_from_rest(g, x);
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
    g->kept = g->length = g->next = g->proved = g->expecting = 0;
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
        if (FAMILY) place_rest(g, ANCHOR(g->kept));
        regulate(g, g->tracked, u);
    } else if (FAMILY && g->proved) {
        double offsets[N];
        follow_signals(g, x);
        offsets_from_rest(g, x, offsets);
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

/* In the order of their distance from `far`, and of their rows. The nearest has been tried. */
static int search_discrete(Self *g, const double *x, const double *far, double *u) {
    double last = -1;
    for (int turn = 0, last_row = -1; turn < CHOICES && afford(g, CHOOSING, 0); turn++) {
        double least = INFINITY;
        int best = 0;
        for (int row = 0; row < CHOICES; row++) {
            const double gap = distance(g, DISCRETE + row * M, far);
            if (gap < least && (gap > last || (gap == last && row > last_row))) least = gap, best = row;
        }
        last = least, last_row = best;
        if (turn && prove(g, x, 0, DISCRETE + best * M)) {
            memcpy(u, DISCRETE + best * M, M * sizeof *u);
            return 1;
        }
    }
    return 0;
}

/* Grant the actions that can be granted whole, and then bisect the way to each of the rest in turn. */
static int search_continuous(Self *g, const double *x, double *far, double *u) {
    double trial[M];
    int moved = 0;
    for (int turn = M > 1 ? 0 : M; turn < 2 * M && g->left[0] >= 0; turn++) {
        const int a = turn % M, whole = turn < M;
        const double near_enough = whole ? 0 : 1.001 / (1 << HALVINGS) * (ACTION_HIGH[a] - ACTION_LOW[a]);
        for (int tries = whole ? 1 : HALVINGS; tries > 0 && fabs(far[a] - u[a]) > near_enough; tries--) {
            memcpy(trial, u, sizeof trial);
            trial[a] = whole ? far[a] : (u[a] + far[a]) / 2;
            if (prove(g, x, 0, trial)) u[a] = trial[a], moved = 1;
            else far[a] = trial[a];
        }
    }
    return moved;
}

/* Move u from the fallback toward `wanted`, as far as can be proved. */
static int nearest(Self *g, const double *x, const double *wanted, double *u) {
    double trial[M], far[M];
    for (int a = 0; a < M; a++)
        trial[a] = far[a] = isnan(wanted[a]) ? u[a] : clip(wanted[a], ACTION_LOW[a], ACTION_HIGH[a]);
    to_nearest(g, trial);
    if (prove(g, x, 0, trial)) {
        int exact = 1;
        for (int a = 0; a < M; a++) u[a] = trial[a], exact &= trial[a] == wanted[a];
        return exact ? PASSED : CHANGED;
    }
    if (CHOICES > 0 ? search_discrete(g, x, far, u) : search_continuous(g, x, far, u)) return CHANGED;
    return g->proved ? FELL_BACK : UNPROVED;
}
