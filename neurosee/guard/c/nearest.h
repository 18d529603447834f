/* The search for the proved action nearest the wanted one. It takes only plans that `conclude` has proved.
 *
 * A tube's margins fall about linearly with its first action. So the kept plan's margins, and their slopes from a refusal
 * or from the last step, tell about how far an action may go. Each guess is screened by a tube that ends just after the
 * step at which its margin is least, and only the best is followed to the terminal set. If that fails, the search is
 * made again below it and deeper. Its last round screens nothing.
 */

enum { PARTS_OF_RANGE = 64 }; /* an action is found to about one of them */
enum { TRIES = 9 };           /* three more than bisection takes */
enum { SOON = 3 };            /* up to this step, the kept plan's margins are much like a new one's */
enum { RETREATS = 2 };        /* from where the last step's search ended */
enum { ROUNDS = 3 };

#define TOLERANCE(a) ((ACTION_HIGH[a] - ACTION_LOW[a]) / PARTS_OF_RANGE)
#define BEST_MARGINS(step) MARGINS(2, step)

/* What holds an action back: this one of the margins at this step, which falls by `slope` for each unit of the way. */
typedef struct {
    int step, margin; /* with no step, it is not known */
    double slope;
} Limiter;

enum { LIMITER_STEP, LIMITER_MARGIN, LIMITER_SLOPE, LIMITER_WAY, LIMITER_SIZE };
#define LAST_LIMITER(a) (g->limiters + (a) * LIMITER_SIZE) /* and the way that the action went */

typedef struct {
    const double *x;
    double *proved, *best, *far; /* the best action that is proved, the best that passed a screen, and what is refused */
    int depth, noted;            /* of the screens, and of BEST_MARGINS */
    int moved;                   /* whether `proved` has changed */
} Search;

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

/* Take the best action's margins from this plan, after so many of its steps. */
static void note_best(Self *g, Search *search, int plan, int after, int length) {
    const int written = (length < NOTED ? length : NOTED) - after;
    search->noted = CELLS || written < 0 ? 0 : written;
    for (int step = 1; step <= search->noted; step++)
        WHOLLY for (int k = 0; k <= 2 * N; k++) BEST_MARGINS(step)[k] = MARGINS(plan, after + step)[k];
}

/* How far the best action is from it, or NaN. */
static double way_to(const Self *g, const Search *search, Limiter limiter) {
    const int known = 0 < limiter.step && limiter.step <= search->noted;
    return known ? BEST_MARGINS(limiter.step)[limiter.margin] / limiter.slope : NAN;
}

/* The same margin, at the first step from there on at which the best action's stops falling. */
static Limiter at_lowest(const Self *g, const Search *search, Limiter at) {
    const int k = at.margin;
    while (0 < at.step && at.step < search->noted && BEST_MARGINS(at.step + 1)[k] < BEST_MARGINS(at.step)[k]) at.step++;
    return at;
}

/* From the last refusal, which was so far from the best action. */
static Limiter by_refusal(const Self *g, const Search *search, double way) {
    Limiter found = {g->refused, 0, NAN};
    for (int k = 0; k <= 2 * N && 0 < g->refused && g->refused <= search->noted; k++) {
        const double fall = BEST_MARGINS(g->refused)[k] - REFUSAL[k];
        if (!(REFUSAL[k] < 0 && 0 < fall && fall < FLT_MAX / 2)) continue;
        Limiter other = {g->refused, k, fall / way};
        if (g->refused > SOON) other = at_lowest(g, search, other);
        if (!(way_to(g, search, found) <= way_to(g, search, other))) found = other;
    }
    return found;
}

/* From a plan that has passed, so far from the best action: the margin that would be the first to run out beyond it. */
static Limiter by_passing(const Self *g, const Search *search, int plan, double way) {
    const int entries = (g->reached < search->noted ? g->reached : search->noted) * (2 * N + 1);
    const float *before = BEST_MARGINS(1), *after = MARGINS(plan, 1);
    Limiter found = {0, 0, NAN};
    float least = FLT_MAX;
    for (int k = 0; k < entries; k++) {
        if (!(after[k] < least * (before[k] - after[k]) && before[k] < FLT_MAX)) continue;
        least = after[k] / (before[k] - after[k]);
        found = (Limiter){1 + k / (2 * N + 1), k % (2 * N + 1), (before[k] - after[k]) / way};
    }
    return found;
}

/* Whether the best action passes a screen with this value for its entry `a`. That is then the best, or else is far. */
static int screen(Self *g, Search *search, int a, double value, Limiter *limiter) {
    const double way = fabs(value - search->best[a]);
    double trial[M];
    memcpy(trial, search->best, sizeof trial);
    trial[a] = value;
    const int length = follow_paths(g, search->x, 0, trial, search->depth), plan = length > 0 ? g->kept : 1 - g->kept;
    *limiter = length ? by_passing(g, search, plan, way) : by_refusal(g, search, way);
    (length ? search->best : search->far)[a] = value;
    if (length > 0) memcpy(search->proved, trial, sizeof trial), search->moved = 1;
    if (length) note_best(g, search, plan, 0, g->reached);
    return length != 0;
}

/* Whether the best action passes a screen with its entry `a` so many tolerances further. Those are whole eighths, so that
 * a last digit on another processor seldom changes them. Gaps and earlier ways are often whole eighths themselves, to
 * within that digit, so the rounding is offset from them. */
static int go_further(Self *g, Search *search, int a, double tolerances, Limiter *limiter) {
    const double way = floor(8 * tolerances + 0.013) / 8 * TOLERANCE(a), near = search->best[a];
    return screen(g, search, a, search->far[a] > near ? near + way : near - way, limiter);
}

/* Of a limiter that is many steps on, the kept plan's margins say little: its sets are older and wider. So entry `a`
 * begins where the last step's ended, and backs away from there. Says whether that is within the tolerance again. */
static int as_before(Self *g, Search *search, int a, Limiter *limiter) {
    const double *last = LAST_LIMITER(a), side = search->far[a] > search->best[a] ? 1 : -1;
    const Limiter expected = {(int)last[LIMITER_STEP] - 2, (int)last[LIMITER_MARGIN], last[LIMITER_SLOPE]};
    double aim = side * last[LIMITER_WAY] / TOLERANCE(a);
    if (!(expected.step > SOON && expected.slope > 0 && aim >= 0)) return 0;
    for (int turn = 0; turn < RETREATS; turn++) {
        aim = clip(turn ? 0.7 * aim - 1 : aim, 0, fabs(search->far[a] - search->best[a]) / TOLERANCE(a) - 1);
        if (limiter->step <= SOON && way_to(g, search, *limiter) < aim * TOLERANCE(a)) return 0;
        if (!(aim > 0.999) || !afford(g, SCREEN, 0)) return 0;
        if (!go_further(g, search, a, aim, limiter)) continue;
        *limiter = at_lowest(g, search, expected);
        return M == 1 && way_to(g, search, *limiter) < TOLERANCE(a); /* other entries change its slope */
    }
    return 0;
}

/* Bring entry `a` within the tolerance of a refusal, or of where two slopes that agree put one. A guess is followed only
 * as far as the tries that are left could still bisect what remains. */
static void approach(Self *g, Search *search, int a, Limiter *limiter) {
    for (int left = TRIES - 1; left >= 0; left--) {
        const double gap = fabs(search->far[a] - search->best[a]) / TOLERANCE(a);
        if (!(gap > 1.001) || !afford(g, SCREEN, 0)) return;
        const Limiter expected = *limiter;
        const double guess = way_to(g, search, expected) / TOLERANCE(a) - 0.3;
        const double aim = guess < gap ? clip(guess, 1, gap < 2 ? 1 : gap - 1) : clip(gap / 2, 1, gap);
        const int passed = go_further(g, search, a, clip(aim, gap - (1 << left), 1 << left), limiter);
        const double ratio = limiter->slope / expected.slope;
        const int agree = limiter->margin == expected.margin && 0.5 < ratio && ratio < 2;
        if (passed && agree && way_to(g, search, *limiter) < TOLERANCE(a)) return;
        if (!passed && agree && ratio < 1.2) limiter->slope = 1.2 * expected.slope; /* so as not to creep up from beyond */
    }
}

/* Grant the entries that can be granted whole, and then approach each of the rest in turn. search->far has just been
 * refused. */
static void screen_all(Self *g, Search *search) {
    Limiter limiters[M];
    memcpy(search->best, search->proved, M * sizeof(double));
    note_best(g, search, g->kept, g->next, g->length);
    for (int a = 0; a < M; a++) limiters[a] = by_refusal(g, search, fabs(search->far[a] - search->best[a]));
    for (int a = 0; a < M; a++) {
        const int last = (int)LAST_LIMITER(a)[LIMITER_STEP], deepest = limiters[a].step > last ? limiters[a].step : last;
        if (deepest >= search->depth) search->depth = deepest + 1;
    }
    for (int a = 0; a < M && M > 1; a++)
        if (search->far[a] != search->best[a] && afford(g, SCREEN, 0)) screen(g, search, a, search->far[a], limiters + a);
    for (int a = 0; a < M; a++) {
        const double from = search->best[a];
        if (search->far[a] == from) limiters[a].step = 0;
        else if (!as_before(g, search, a, limiters + a)) approach(g, search, a, limiters + a);
        LAST_LIMITER(a)[LIMITER_STEP] = limiters[a].step;
        LAST_LIMITER(a)[LIMITER_MARGIN] = limiters[a].margin;
        LAST_LIMITER(a)[LIMITER_SLOPE] = limiters[a].slope;
        LAST_LIMITER(a)[LIMITER_WAY] = search->best[a] - from;
    }
}

/* Whether the best action is proved. Its own screen is extended, if that was the last tube. */
static int prove_best(Self *g, const Search *search) {
    const int unfinished = g->unfinished;
    g->refused = 0;
    if (unfinished && conclude(g, extend_tube(g, HORIZON))) return 1;
    return (!unfinished || PATHS > 1) && prove(g, search->x, 0, search->best);
}

static int search_continuous(Self *g, const double *x, double *far, double *u) {
    const double for_the_proof = 0.55; /* of the work that is left. Screens may take the rest */
    double best[M];
    Search search = {x, u, best, far, 0, 0, 0};
    for (int round = 1; round <= ROUNDS && afford(g, SCREEN, 0); round++) {
        const int screening = round < ROUNDS && !CELLS;
        if (screening) g->reserved[0] = for_the_proof * g->left[0];
        else search.depth = HORIZON;
        screen_all(g, &search);
        if (screening && g->left[0] < 0) g->left[0] = g->reserved[0];
        g->reserved[0] = 0;
        if (!memcmp(best, u, sizeof best)) break;
        if (prove_best(g, &search)) return memcpy(u, best, sizeof best), 1;
        memcpy(far, best, sizeof best);
    }
    return search.moved;
}

/* `wanted` as an action that exists. Where it is NaN, u stands in. */
static void as_action(const Self *g, const double *wanted, const double *u, double *action) {
    for (int a = 0; a < M; a++) action[a] = isnan(wanted[a]) ? u[a] : clip(wanted[a], ACTION_LOW[a], ACTION_HIGH[a]);
    to_nearest(g, action);
}

/* Let u be that action, which has been proved. Returns the status. */
static int granted(const Self *g, const double *wanted, const double *action, double *u) {
    int exact = 1;
    for (int a = 0; a < M; a++) u[a] = action[a], exact &= action[a] == wanted[a];
    return exact ? PASSED : CHANGED;
}

/* Move u from the fallback toward `wanted`, as far as can be proved. */
static int nearest(Self *g, const double *x, const double *wanted, double *u) {
    double trial[M], far[M];
    for (int a = 0; a < M; a++)
        trial[a] = far[a] = isnan(wanted[a]) ? u[a] : clip(wanted[a], ACTION_LOW[a], ACTION_HIGH[a]);
    to_nearest(g, trial);
    if (prove(g, x, 0, trial)) return granted(g, wanted, trial, u);
    if (CHOICES > 0 ? search_discrete(g, x, far, u) : search_continuous(g, x, far, u)) return CHANGED;
    return g->proved ? FELL_BACK : UNPROVED;
}
