/* One step of the guard: the proved action nearest the wanted one, or else the next of the plan that it has kept. */

enum { PASSED, CHANGED, FELL_BACK, UNPROVED, SURPRISED, NO_READING };
enum { HALVINGS = 6 }; /* an action is found to within 2 to the minus this, of its range */

#define EXPECTED_HALF (g->expected + N)

/* Whether this pair has a backup trajectory. If so, its plan is the kept one from now on. */
static int prove(Self *g, const double *x, const double *half, const double *u) {
    int length = CELLS ? stays_certified(g, x, half, u) : 0;
    for (int path = 0; !CELLS && path < PATHS && !length; path++) length = tube(g, x, half, u, path);
    if (!length) return 0;
    g->kept = 1 - g->kept;
    g->length = length;
    g->next = 0;
    for (int i = 0; i < N; i++) g->tracked[i] = 0;
    return g->proved = 1;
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

/* The first actions to try: the policy's, the backup's, and then every discrete one. Continuous ones go on with the
 * policy's with one action at a limit, and then a grid with GRID_SIDE values of each. */
static void candidate(Self *g, const double *x, int number, double *u) {
    const int own = number - 2;
    if (number == 1) backup(g, x, u);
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
    set_pair(g, x, 0, ACTION_LOW);
    const int count = Y > 0 ? from_estimate(g) : 0;
    if (!allowed(g, count)) return 0;
    if (centre_in_terminal_set(g) && (Y == 0 || in_terminal_set(g, count))) {
        g->length = g->next = 0;
        for (int i = 0; i < N; i++) g->tracked[i] = wrapped(x[i] - EQUILIBRIUM[i], PERIOD[i]);
        return 1;
    }
    for (int number = 0; number < CANDIDATES; number++) {
        candidate(g, x, number, u);
        if (prove(g, x, 0, u)) return 1;
    }
    return 0;
}

/* Forget the kept plan, and look for one from this reading. The first step may be given another. */
static int begin(Self *g, const double *given) {
    double x[N];
    const int sensible = take_reading(g, given, x);
    g->kept = g->length = g->next = g->proved = g->expecting = 0;
    for (int i = 0; i < N; i++) g->expected[i] = sensible ? x[i] : EQUILIBRIUM[i], EXPECTED_HALF[i] = INFINITY;
    set_bounds(g, g->expected, sensible ? 0 : EXPECTED_HALF);
    return g->proved = sensible && first_plan(g, x);
}

/* The kept plan's action, and after its end the backup's for ever. With no plan, the policy's best effort. */
static void fall_back(Self *g, const double *x, double *u) {
    if (CELLS) {
        g->proved &= certified_action(g, x, u);
    } else if (g->next < g->length) {
        follow_plan(g, x, u);
    } else if (Y > 0 && g->proved) {
        double estimate[N];
        for (int i = 0; i < N; i++) estimate[i] = normalised(g, i, EQUILIBRIUM[i] + g->tracked[i]);
        backup(g, estimate, u);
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
    for (int turn = 0, last_row = -1; turn < CHOICES; turn++) {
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
    for (int turn = M > 1 ? 0 : M; turn < 2 * M; turn++) {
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

/* The box that must hold the next reading. With no present reading, it is worked out from the whole box that held that
 * one. It is infinite where nothing is known, as after a box that reaches past the limits. */
static void predict(Self *g, const double *x, int blind, const double *u) {
    set_pair(g, x, blind && g->expecting ? EXPECTED_HALF : 0, u);
    int known = !blind || (g->expecting && within_limits(g));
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
    if (!blind) status = nearest(g, x, wanted, u);
    if (g->next < g->length) g->next++;
    predict(g, x, blind, u);
    return surprised ? SURPRISED : status;
}
