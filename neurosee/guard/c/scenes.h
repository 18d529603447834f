/* A new scene is pending until a plan is proved under it. Until then, plans are proved under the one in force. */

enum { READY = 0x5AFE5CE7 }; /* in g->ready, once what outlasts a reset has been set */

static void write_scene(Self *g, int scene, const double *numbers) {
    memcpy(SCENE_NUMBERS(scene), numbers, SCENERY * sizeof *numbers);
    NEAR_PARTS(scene)[0] = -1; /* it has no vicinity yet */
}

/* That is at the first call, whichever it is. */
static void make_ready(Self *g) {
    if ((SCENERY > 0 || SIGNALS > 0 || DELAYED > 0) && g->ready == READY) return;
    g->ready = READY;
    g->scene = g->pending = g->weighing = g->proved = g->expecting = g->unsure = 0;
    for (int i = 0; i < DELAYED * M; i++) g->inner[OWN + i] = IDLE[OWN_STATES + i];
    write_scene(g, 0, SCENE);
    for (int i = 0; i < SIGNALS; i++) g->signals[i] = NAN;
}

/* Returns 0, and changes nothing, unless every number is finite. */
static inline int set_scene(Self *g, const double *numbers) {
    for (int i = 0; i < SCENERY; i++)
        if (!(fabs(numbers[i]) < INFINITY)) return 0;
    make_ready(g);
    write_scene(g, 1 - g->scene, numbers);
    return g->pending = 1;
}

static int differ(double one, double other) { return one != other || !signbit(one) != !signbit(other); }

/* Whether the kept plan is proved under the pending scene too: each part reads no number that has changed, or is kept
 * all over what the plan sweeps. */
static int outlasts_scene(Self *g) {
    const double *now = SCENE_NUMBERS(g->scene);
    for (int index = 0; index < PARTS; index++) {
        if (!afford(g, PART + index, 0)) return 0;
        const Program part = part_of(g, index, 1 - g->scene);
        int changed = 0;
        for (const Instruction *row = part.code; row < part.code + part.length; row++)
            if (reads_scene(g, row)) changed |= differ(part.scene[(int)row->number - N], now[(int)row->number - N]);
        if (changed && !kept_between(g, part, SWEPT(g->kept))) return 0;
    }
    return 1;
}

/* Put the pending scene in force, if a plan is proved under it. u is the kept plan's action. */
static int enter_scene(Self *g, const double *x, const double *wanted, const double *u) {
    double action[M];
    const int outlasts = g->proved && outlasts_scene(g);
    as_action(g, wanted, u, action);
    g->scene = 1 - g->scene;
    if (outlasts || prove(g, x, 0, u) || prove(g, x, 0, action) || first_plan(g, x)) return g->pending = 0, 1;
    g->scene = 1 - g->scene;
    return 0;
}

/* Of the plans that are proved under the scene in force, keep the one that breaks the pending one least. */
static void intrude_least(Self *g, const double *x, const double *wanted, double *u) {
    double least = INFINITY, action[M], best[M];
    int best_path = -1;
    g->weighing = 1;
    for (int number = -2; number < CANDIDATES && afford(g, CANDIDATE, 0); number++) {
        if (number < 0) as_action(g, number == -2 ? u : wanted, u, action);
        else candidate(g, x, number, action);
        for (int path = PATHS - 1; path >= 0; path--) {
            if (!tube(g, x, UNREAD, action, path, HORIZON)) continue;
            if (g->intrusion[0] < least) least = g->intrusion[0], best_path = path, memcpy(best, action, sizeof best);
            break;
        }
    }
    const int length = best_path < 0 ? 0 : tube(g, x, UNREAD, best, best_path, HORIZON);
    if (length) keep(g, length), memcpy(u, best, sizeof best);
    g->weighing = 0;
}

/* Whether the kept plan ends where the pending scene is broken, and its equilibrium can be moved to where it is less so.
 * `toward` is then the backup's command for that place. One step's choice of plan would not see so far. */
static int backs_out(Self *g, const double *x, double *toward) {
    enum { BEYOND = 4 }; /* times the way: a regulator would creep over the last of it */
    double anchor[N];
    if (!MOVABLE || !g->proved) return 0;
    memcpy(anchor, ANCHOR(g->kept), sizeof anchor);
    set_pair(g, x, 0, ACTION_LOW);
    g->scene = 1 - g->scene;
    const double before = blocking(g, anchor);
    move_clear(g, anchor);
    const double after = blocking(g, anchor);
    g->scene = 1 - g->scene;
    for (int i = 0; i < N; i++) anchor[i] += BEYOND * (anchor[i] - ANCHOR(g->kept)[i]);
    place_equilibrium(g, anchor);
    toward_equilibrium(g, 0, toward);
    return before > 0 && after < before;
}

/* The step's action and status. u is the kept plan's. */
static int choose(Self *g, const double *x, const double *wanted, double *u) {
    if (SCENERY > 0 && g->pending) {
        if (!enter_scene(g, x, wanted, u)) {
            double toward[M];
            if (backs_out(g, x, toward)) nearest(g, x, toward, u);
            else intrude_least(g, x, wanted, u);
            return g->proved ? SCENE_UNPROVED : UNPROVED;
        }
        fall_back(g, x, u);
    }
    return FORESIGHT ? smooth(g, x, wanted, u) : nearest(g, x, wanted, u);
}
