/* A proof by a tube: zonotopes that hold every reading on the way from a pair into the terminal set.
 *
 * At each step the set is centre + the sum of xi_g generator_g. The first generators are the parameters', whose xi
 * never change, and each step adds one for each state's error and each channel's. A policy proposes a command at the
 * centre. The plan's action is
 *
 *     u = action + share * gain (reading - centre)
 *
 * with `action` and `share` such that u is within its limits all over the set: the chord of the saturated command. Over
 * the set's box the plant is linear to within a bounded error, so the next set is this one under the closed loop, plus
 * that error. The tube passes if every set is allowed and the last lies in the terminal set. In continuous time, the path
 * from each set to the next must be allowed too: see `between.h`.
 *
 * With a sensor the sets hold true states, and the feedback is on an observer's estimate: see `observer.h`.
 */

/* Where the state is read whole, the feedback folds into the model's slopes, and the generators take one product. */
static void through_closed_loop(Self *g, const double *row, int count) {
    advance(g);
    for (int i = 0; i < N; i++) {
        double closed[D];
        slopes_of(IMAGE(i) + GENERATORS, g->half, D, closed);
        for (int a = 0; a < M; a++) {
            const double by_action = closed[N + a] * row[D + a], *gain = GAIN(row[ROW - 1], a);
            WHOLLY for (int j = 0; j < N; j++) closed[j] += by_action * gain[j];
        }
        mix(g, MIXED(i), closed, STATE(0) + GENERATORS, N, count);
    }
}

/* Take the set through this step of the plan. Returns the new count of generators, or 0 if it cannot be done.
 *
 * Feedback on the state soon shrinks an old error, so the oldest make room for the new. Behind an observer they last,
 * and are merged instead. */
static int propagate(Self *g, double *row, int count, int step) {
    double *states = STATE(0) + GENERATORS;
    if (Y == 0) {
        through_closed_loop(g, row, count);
        return add_errors(g, states, MIXED(0), count, Q + (g->from_box + step - 1) % MEMORY * (N + R));
    }
    if (count + (N + R + Y) * SPAN > CAPACITY) {
        if (!afford(g, REDUCTION, count)) return 0;
        count = reduce_together(g, count);
    }
    predict_estimate(g, row, count);
    through_model(g, states, count);
    if (BETWEEN > 0) bound_controls(g, states, count);
    return innovate(g, row, add_errors(g, states, MIXED(M), count, count));
}

/* What the backup's path does at g->pair. With a family, its equilibrium must have been chosen. */
static void toward_equilibrium(Self *g, int arrived, double *command) {
    double offsets[N];
    offsets_from_equilibrium(g, g->pair, offsets);
    if (FAMILY) regulate(g, offsets, command);
    else backup(g, g->pair, command);
    for (int a = 0; a < M && (arrived || FAMILY); a++)
        for (int j = 0; j < N; j++) command[a] += GAIN(arrived ? 2 : 3, a)[j] * offsets[j];
}

/* The action of the pair `from`, kept up at x: see `smooth.h`. */
static void steady(const Self *g, const double *from, const double *x, double *u) {
    for (int a = 0; a < M; a++) {
        u[a] = from[N + a];
        for (int j = 0; j < N; j++) u[a] += STEADYING[a * N + j] * wrapped(x[j] - from[j], PERIOD[j]);
    }
}

/* Write this step of the plan, and its actions' box. */
static void steer(Self *g, double *row, int count, int by_backup, int arrived) {
    double command[M];
    if (g->reached <= g->sustained) steady(g, PLAN(1 - g->kept, 0), g->pair, command);
    else if (by_backup || arrived) toward_equilibrium(g, arrived, command);
    else policy(g, g->pair, command);
    /* Nothing lies between discrete actions, so they cannot track. */
    if (CHOICES > 0) to_nearest(g, command), count = 0;
    for (int a = 0; a < M; a++) {
        mix(g, MIXED(0), GAIN(arrived, a), STATE(SET - N) + GENERATORS, N, count);
        const double spread = size_of(MIXED(0), PADDED(count)) * SPARE;
        const double wanted = isnan(command[a]) ? 0 : command[a];
        const double least = clip(wanted - spread, ACTION_LOW[a], ACTION_HIGH[a]);
        const double most = clip(wanted + spread, ACTION_LOW[a], ACTION_HIGH[a]);
        g->pair[N + a] = (least + most) / 2;
        g->half[N + a] = (most - least) / 2;
        row[D + a] = spread != 0 ? g->half[N + a] / spread : 0;
    }
    memcpy(row, g->pair, D * sizeof *row);
    row[ROW - 1] = arrived;
}

/* How far a plan's set, or the path to it, is from each wall and from the constraint, in its first NOTED steps. Only a
 * search reads these. */
#define MARGINS(plan, step) (g->margins + ((plan) * NOTED + (step) - 1) * (2 * N + 1))

static int allowed_at(Self *g, int count, int step) {
    g->excess[0] = -INFINITY;
    const int kept = BETWEEN > 0 ? path_allowed(g, count) : allowed(g, count);
    if (step > NOTED) return kept;
    float *margins = MARGINS(1 - g->kept, step);
    for (int i = 0; i < N; i++) {
        const double below = BETWEEN > 0 ? TO_WALLS[i] : g->pair[i] - g->half[i] - WALL_LOW[i];
        const double above = BETWEEN > 0 ? TO_WALLS[N + i] : WALL_HIGH[i] - g->half[i] - g->pair[i];
        margins[i] = (float)clip(below, -FLT_MAX, FLT_MAX);
        margins[N + i] = (float)clip(above, -FLT_MAX, FLT_MAX);
    }
    margins[2 * N] = (float)clip(-g->excess[0], -FLT_MAX, FLT_MAX);
    return kept;
}

enum { UNFINISHED = -1 };

/* Go on with the tube on trial, whose set has g->count generators after g->reached steps. Returns as `tube` does.
 * Only `smooth.h` sets g->sustained, for tubes that are never kept. */
static int extend_tube(Self *g, int depth) {
    const int trial = 1 - g->kept;
    g->unfinished = 0;
    for (int step = g->reached + 1; step <= HORIZON; step++) {
        double *row = PLAN(trial, step - 1);
        if (!afford(g, TUBE_STEP, PADDED(g->count))) return 0;
        if (step > 1 + g->sustained && !(g->by_backup || g->arrived || afford(g, POLICY, 0))) return 0;
        if (step > 1) steer(g, row, g->count, g->by_backup, g->arrived);
        g->count = propagate(g, row, g->count, step);
        if (g->count == 0) return 0;
        g->reached = step;
        if (!allowed_at(g, g->count, step)) return 0;
        if (FAMILY) choose_equilibrium(g);
        if (step > g->sustained && centre_in_terminal_set(g)) {
            if (in_terminal_set(g, g->count) && equilibrium_is_clear(g, step)) return step;
            g->arrived = 1;
        }
        if (step == depth && depth < HORIZON) return g->unfinished = UNFINISHED;
    }
    return 0;
}

/* The length of the plan that begins with u at the readings x +- half, or 0 if it is not proved. `half` may be null.
 * With a sensor and no `half` it begins at the estimate instead. The plan is written beside the kept one.
 *
 * With a `depth` under the horizon, one that is still on its way after so many steps is left UNFINISHED. It may be
 * extended for as long as nothing else has worked in g. */
static int tube(Self *g, const double *x, const double *half, const double *u, int by_backup, int depth) {
    g->by_backup = by_backup;
    g->from_box = half != 0;
    g->count = Q + g->from_box * (N + R);
    g->reached = g->arrived = g->unfinished = 0;
    if (!afford(g, ENTRY, 0)) return 0;
    set_pair(g, x, half, u);
    for (int i = 0; i < N && Y == 0; i++)
        for (int t = 0; t < PADDED(g->count); t++) STATE(i)[GENERATORS + t] = t == Q + i ? g->half[i] : 0;
    if (Y > 0) g->count = half ? from_sides(g) : from_estimate(g);
    if (g->sustained) memcpy(g->pair, x, N * sizeof *x); /* such a tube is no proof, and may begin at a later state */
    for (int i = 0; i < ROW; i++) PLAN(1 - g->kept, 0)[i] = i < D ? g->pair[i] : 0;
    begin_trial(g);
    return allowed(g, g->from_box || Y > 0 ? g->count : 0) ? extend_tube(g, depth) : 0;
}

/* The kept plan's action at the reading x, or with a sensor at the observer's estimate. */
static void follow_plan(const Self *g, const double *x, double *u) {
    const double *row = PLAN(g->kept, g->next);
    for (int a = 0; a < M; a++) {
        double feedback = 0;
        for (int j = 0; j < N; j++)
            feedback += GAIN(row[ROW - 1], a)[j] * (Y > 0 ? g->tracked[j] : wrapped(x[j] - row[j], PERIOD[j]));
        u[a] = row[N + a] + row[D + a] * feedback;
    }
}
