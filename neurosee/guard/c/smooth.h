/* The action for a controller that keeps pushing against a limit. This only chooses what `nearest` is asked for.
 *
 * The nearest proved action leaves the plant where only a hard reversal will save it, so it alternates. After a refusal
 * the guard therefore looks for an action that *lasts*: one that could be kept up for FORESIGHT steps by
 *
 *     u + STEADYING (x - x now),
 *
 * with a plan still to be had from there. That law is a gentle regulator about whatever equilibrium u leads to. From step
 * to step the action follows it, and is moved only part of the way to the edge of those that last. So the edge's own
 * jitter, which is that of the estimate, hardly reaches the plant.
 */

enum { PATIENCE = 3 }; /* times FORESIGHT: the steps without a refusal after which actions are judged alone again */
enum { BACKOFFS = 5, ADVANCES = 3 }; /* tries in a step */
static const double EASING = 0.3;    /* of the way to the edge */
/* In shares of an action's range: the finest move of the edge, and how far the action may stay behind it. */
static const double LEAST_PACE = 0.005, MOST_LAG = 0.015;
static const double TURNED_AWAY = 0.125; /* the same for a controller that no longer pushes */
static const double AFTER_LOOKING = 0.4; /* of the step's work is kept for the proof */

/* Once a budget has cut a step's tries short, they take turns at coming first: then each entry's ADVANCING has one. */
enum { ALL_AT_ONCE, BACKING_OFF, ADVANCING };

#define RANGE(a) (ACTION_HIGH[a] - ACTION_LOW[a])

/* The sets of a long tube are wider than the estimate will be by then, so the plan is looked for from its middle. */
static int lasts(Self *g, const double *x, const double *u) {
    double now[D], later[D];
    memcpy(now, x, N * sizeof *x), memcpy(now + N, u, M * sizeof *u);
    g->sustained = FORESIGHT;
    int found = afford(g, SCREEN, 0) && (CELLS ? has_plan(g, x, 0, u) : tube(g, x, 0, u, 0, FORESIGHT));
    if (found && !CELLS) {
        memcpy(later, g->pair, N * sizeof *later);
        steady(g, now, later, later + N);
        to_nearest(g, later + N);
        g->sustained = (FORESIGHT + 9) / 10; /* a margin, so that noise seldom makes the proof itself refuse */
        found = has_plan(g, later, 0, later + N);
    }
    g->sustained = 0;
    g->looks += g->left[0] >= 0;
    return found;
}

/* From `action` to the one by which the gentle regulator would hold the terminal set's own equilibrium. Returns the
 * largest entry of that `offset`, in shares of the ranges. */
static double to_regulator(Self *g, const double *x, const double *action, double *offset) {
    double rest[D], largest = 0;
    memcpy(rest, EQUILIBRIUM, N * sizeof *rest);
    for (int a = 0; a < M; a++) rest[N + a] = (ACTION_LOW[a] + ACTION_HIGH[a]) / 2;
    if (!CELLS) backup(g, rest, rest + N);
    steady(g, rest, x, offset), to_nearest(g, offset);
    for (int a = 0; a < M; a++) offset[a] -= action[a], largest = worse(largest, fabs(offset[a]) / RANGE(a));
    return largest;
}

/* Move `edge` back until it lasts, or until the work is spent. Returns how far, in shares of the ranges; or -1 if it never
 * lasts. With work for few tries, it begins at the last step's pace.
 *
 * It moves against the push. Among several actions, the one at fault may be one that was never refused, so each try is
 * first made toward the regulator's action. */
static double back_off(Self *g, const double *x, double *edge) {
    double from[M], inward[M], way = 0, first = LEAST_PACE, whole = 0;
    memcpy(from, edge, sizeof from), memset(inward, 0, sizeof inward);
    for (int a = 0; a < M && g->turn != ALL_AT_ONCE; a++) first = worse(first, 2 * fabs(g->push[a]) * g->paces[a]);
    if (M > 1) whole = to_regulator(g, x, from, inward);
    for (int turn = 0; !lasts(g, x, edge) && g->left[0] >= 0; turn++) {
        double moved = 0;
        way = turn ? 3 * way : clip(first, 0, 27 * LEAST_PACE);
        if (whole > 0 && turn < BACKOFFS) {
            double tried[M];
            for (int a = 0; a < M; a++) tried[a] = from[a] + clip(way / whole, 0, 1) * inward[a];
            if (lasts(g, x, tried)) return memcpy(edge, tried, sizeof tried), way;
        }
        for (int a = 0; a < M; a++) {
            const double next = clip(from[a] - way * g->push[a] * RANGE(a), ACTION_LOW[a], ACTION_HIGH[a]);
            moved += fabs(next - edge[a]), edge[a] = next;
        }
        if (turn == BACKOFFS || !(moved > 0)) return -1;
    }
    return way;
}

/* Move entry `a` of `edge` toward its aim by its pace, as far as that lasts. The pace grows for as long as it does. Near
 * the edge, where it is small, one try is enough. */
static void advance_edge(Self *g, const double *x, double aim, int a, double *edge) {
    for (int turn = 0; turn < ADVANCES && edge[a] != aim && (turn == 0 || g->paces[a] > 2 * LEAST_PACE); turn++) {
        const double from = edge[a], most = g->paces[a] * RANGE(a);
        edge[a] = clip(aim, from - most, from + most);
        const double way = fabs(edge[a] - from) / RANGE(a);
        const int further = lasts(g, x, edge);
        if (!further) edge[a] = from;
        if (g->left[0] < 0) return;
        g->paces[a] = clip(further ? 2 * g->paces[a] : way / 3, LEAST_PACE, 1);
    }
}

/* Move `action`, which is the last one kept up, toward the edge of those that last. Returns 0 if there are none. */
static int ease_toward(Self *g, const double *x, const double *aim, double *action) {
    double edge[M];
    memcpy(edge, action, sizeof edge);
    const double way = g->turn < ADVANCING ? back_off(g, x, edge) : 0;
    if (way < 0) return 0;
    for (int count = 0, a = g->turn < ADVANCING ? 0 : g->turn - ADVANCING; count < M; count++, a = (a + 1) % M) {
        if (way > 0 && g->push[a] != 0) g->paces[a] = clip(way, LEAST_PACE, 1);
        else advance_edge(g, x, aim[a], a, edge);
        const double lag = clip((1 - EASING) * (edge[a] - action[a]), -MOST_LAG * RANGE(a), MOST_LAG * RANGE(a));
        action[a] = edge[a] == aim[a] ? aim[a] : edge[a] - lag;
    }
    if (g->turn != ALL_AT_ONCE) g->turn = way > 0 || g->turn == ADVANCING + M - 1 ? BACKING_OFF : g->turn + 1;
    return 1;
}

/* Let `aim` be what to ask for in its place. `action` is the last one kept up, and u the kept plan's. */
static void temper(Self *g, const double *x, double *aim, double *action, const double *u) {
    g->reserved[0] = AFTER_LOOKING * g->left[0];
    g->looks = 0;
    if (g->turn != ALL_AT_ONCE || !lasts(g, x, aim)) {
        const int found = ease_toward(g, x, aim, action);
        /* Without the work or the room to look so far ahead, the plant would never leave the terminal set. */
        if (g->left[0] < 0 ? g->looks == 0 : !found && !CELLS && g->next >= g->length) g->hurried = FORESIGHT;
        /* Without a reading, it is the wider estimate that leaves none, and no hard recovery is called for. */
        else memcpy(aim, found || g->lost ? action : u, M * sizeof *aim);
    }
    if (g->left[0] < 0) g->left[0] = g->reserved[0], g->turn += g->turn == ALL_AT_ONCE;
    g->reserved[0] = 0;
}

/* Note which way the controller pushes, with a largest entry of 1 in shares of the ranges. */
static void note_push(Self *g, const double *aim, const double *u) {
    double largest = 0;
    for (int a = 0; a < M; a++) largest = worse(largest, fabs(aim[a] - u[a]) / RANGE(a));
    if (largest == 0) {
        g->holding -= g->holding > 0;
        return;
    }
    for (int a = 0; a < M && (!g->holding || largest * PARTS_OF_RANGE > 1); a++)
        g->push[a] = (aim[a] - u[a]) / RANGE(a) / largest;
    for (int a = 0; a < M && !g->holding; a++) g->paces[a] = 1, g->turn = ALL_AT_ONCE;
    g->holding = PATIENCE * FORESIGHT;
}

/* As `nearest`. A controller that turns away from the limit is judged by its action alone at once. */
static int smooth(Self *g, const double *x, const double *wanted, double *u) {
    double aim[M], asked[M], action[M], pushing = 0;
    as_action(g, wanted, u, aim);
    memcpy(asked, aim, sizeof asked);
    if (g->holding) steady(g, g->previous, x, action), to_nearest(g, action);
    for (int a = 0; a < M && g->holding; a++)
        pushing += isnan(wanted[a]) ? NAN : g->push[a] * (aim[a] - action[a]) / RANGE(a);
    if (!(pushing > -TURNED_AWAY)) g->holding = 0;
    if (g->hurried > 0) g->hurried--;
    else if (g->holding) temper(g, x, asked, action, u);
    const int tempered = distance(g, asked, aim) > 0, status = nearest(g, x, tempered ? asked : wanted, u);
    note_push(g, aim, u);
    return tempered && status == PASSED ? CHANGED : status;
}

/* Whatever chose the step's action. */
static void note_step(Self *g, const double *x, const double *u) {
    memcpy(g->previous, x, N * sizeof *x);
    memcpy(g->previous + N, u, M * sizeof *u);
}
