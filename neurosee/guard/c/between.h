/* Whether a plant in continuous time is allowed all along the step that `advance` has just taken. g->pair +- g->half
 * must be the box of the set that it led to.
 *
 * `proof/between.py` bounds the path by the step's displacement d. At the share s of the step, each of the first BETWEEN
 * states is off the chord by
 *
 *     4 s (1 - s) (LEAN d +- BOW (|d|, 1)),
 *
 * and within OVERSHOOT (|d|, 1) of the interval between its two ends. A state that may have saturated is on no chord, and
 * nor is one of the others. Of those, only a pair constraint's new value has an overshoot.
 *
 * Those matrices hold for every step within the limits. Near a wall, `bound_locally` works out a bow for this step alone.
 */

enum { PIECES = 4 }; /* of a path whose whole box may break the constraint */
static const double WORTH_SAVING = 2e-3; /* of a state's range */

#define MAY_SATURATE(i) (STOP_LOW[i] > -INFINITY || STOP_HIGH[i] < INFINITY)
#define PATH_OVERSHOOT (g->path + 4 * N)
#define PATH_BOWS (g->path + 5 * N) /* downward, and then upward */
#define TO_WALLS (g->path + 7 * N)  /* from the path: to the low ones, and then to the high ones */
#define PATH_SAVING (g->path + 10 * N) /* on both bows, in a bound on all the set's paths together */

/* With a sensor, feedback spreads the displacement widely, but the paths that bow most are not those nearest the wall.
 * The parabola is a weighted mean of its two ends and of the control point (before + after) / 2 + 2 LEAN d, so it is
 * enough to bound that point over the set. This finds its half-width, for the states that are near a wall. It follows
 * `through_model` on the generators `states`. */
static void bound_controls(Self *g, const double *states, int count) {
    for (int i = 0; i < BETWEEN; i++) {
        const double *leans = LEAN + i * BETWEEN, middle = DEPARTURE[i] + DISPLACEMENT[i] / 2;
        double control[COLUMNS], half = 0, reach = DEPARTURE_HALF[i] + fabs(DISPLACEMENT[i]) / 2 + DISPLACEMENT_HALF[i];
        for (int j = 0; j < BETWEEN; j++) reach += 2 * fabs(leans[j]) * (fabs(DISPLACEMENT[j]) + DISPLACEMENT_HALF[j]);
        if (WALL_LOW[i] <= middle - reach && middle + reach <= WALL_HIGH[i]) continue;
        if (MAY_SATURATE(i) || !afford(g, CONTROL, PADDED(count))) continue;
        set_zero(control, COLUMNS);
        for (int j = 0; j < BETWEEN; j++) {
            const double *before = g->inputs + j * COLUMNS, *after = IMAGE(j), own = j == i ? 0.5 : 0;
            if (MAY_SATURATE(j)) { /* its image is no longer its displacement's */
                half += 2 * fabs(leans[j]) * DISPLACEMENT_HALF[j];
                continue;
            }
            half += (own + 2 * fabs(leans[j])) * after[ERR];
            for (int t = GENERATORS; t < COLUMNS; t++) control[t] += (own + 2 * leans[j]) * after[t];
            for (int t = GENERATORS; t < GENERATORS + D + Q; t++) control[t] += (own - 2 * leans[j]) * before[t];
        }
        for (int t = GENERATORS + D; t < COLUMNS; t++) half += fabs(control[t]);
        by_sides(g, MIXED(M + 2 * N + Y), control + GENERATORS, states, count);
        CONTROL_HALF[i] = (half + size_of(MIXED(M + 2 * N + Y), PADDED(count))) * SPARE;
    }
}

/* How far state i is at each end of the step: upward if `side` is 1, and downward if it is -1. */
static inline double at_departure(const Self *g, int i, double side) { return side * DEPARTURE[i] + DEPARTURE_HALF[i]; }

static inline double at_arrival(const Self *g, int i, double side) {
    return side * (PERIOD[i] != 0 ? DEPARTURE[i] + DISPLACEMENT[i] : g->pair[i]) + g->half[i];
}

/* How far it can get between these shares of the step, under a finite bow. That is a parabola in the share. Where the
 * ends differ by over four bows, it has its peak at one of them. */
static inline double under_bow(const Self *g, int i, double side, double bow, double first, double last) {
    const double before = at_departure(g, i, side), after = at_arrival(g, i, side);
    const double share = clip(0.5 + (after - before) / (8 * bow + 1e-300), first, last);
    return before + share * (after - before) + 4 * share * (1 - share) * bow;
}

/* The same by its own bow or by its overshoot, whichever is less. */
static double extent(const Self *g, int i, double side, double first, double last) {
    const double before = at_departure(g, i, side), after = at_arrival(g, i, side);
    const double by_overshoot = (before > after ? before : after) + PATH_OVERSHOOT[i];
    const double bow = clip(PATH_BOWS[(side > 0) * N + i] - PATH_SAVING[i], 0, INFINITY);
    if (bow == INFINITY) return by_overshoot;
    const double by_bow = under_bow(g, i, side, bow, first, last);
    return by_bow < by_overshoot ? by_bow : by_overshoot;
}

/* RATES gives the rates times the step's length, from a pair and then from constants in [-1, 1]. On the box of the whole
 * path, its affine form is c + A x + k +- e, where k is the same all along any one path. So between two of that path's
 * points the rates differ by A (p - q) +- 2 e, and the argument in `traced_paths.py` turns the bows G that are known into
 *
 *     lean = -A / 8,    bow = |A| G / 3 + e / 2.
 *
 * The plant's errors add at most BOW's last column. Only TO_WALLS takes the result. */
static void bound_locally(Self *g) {
    const int k = PADDED(RATE_INPUTS) < COLUMNS - GENERATORS ? PADDED(RATE_INPUTS) : COLUMNS - GENERATORS;
    double sides[N];
    for (int j = 0; j < RATE_INPUTS; j++) {
        Range range = {0, 1};
        if (j < BETWEEN) range = between(-extent(g, j, -1, 0, 1), extent(g, j, 1, 0, 1));
        else if (j < N) range = (Range){DEPARTURE[j], DEPARTURE_HALF[j]};
        else if (j < D) range = (Range){g->pair[j], g->half[j]};
        if (j < N) sides[j] = range.radius = range.radius * SPARE + MARGIN[j];
        double *form = set_zero(g->inputs + j * COLUMNS, GENERATORS + k);
        form[CENTRE] = range.centre;
        form[RADIUS] = form[j < k ? GENERATORS + j : ERR] = range.radius;
    }
    run(RATES, RATES_LENGTH, g->inputs, g->slots, COLUMNS, k);
    for (int i = 0; i < BETWEEN; i++) {
        const double *form = SLOT(RATES_OUTPUTS[i]);
        double lean = 0, bow = BOW[i * (BETWEEN + 1) + BETWEEN] + form[ERR] / 2;
        for (int j = 0; j < BETWEEN; j++) {
            const double slope = sides[j] > 0 ? form[GENERATORS + j] / sides[j] : 0;
            lean -= slope * DISPLACEMENT[j] / 8;
            bow += fabs(slope) * ((DISPLACEMENT_HALF[j] + 2 * NOISE[j]) / 8 + worse(PATH_BOWS[j], PATH_BOWS[N + j]) / 3);
        }
        if (!(bow < INFINITY)) continue;
        const double below = -WALL_LOW[i] - under_bow(g, i, -1, clip(bow * SPARE - lean, 0, INFINITY), 0, 1);
        const double above = WALL_HIGH[i] - under_bow(g, i, 1, clip(bow * SPARE + lean, 0, INFINITY), 0, 1);
        if (below > TO_WALLS[i]) TO_WALLS[i] = below;
        if (above > TO_WALLS[N + i]) TO_WALLS[N + i] = above;
    }
}

/* Work out the bows, the overshoots and TO_WALLS. Says whether the path stays within the walls. */
static int bound_path(Self *g) {
    int within = 1, close = 0, hopeless = 0, axis;
    for (int i = 0; i < N; i++) {
        const double *leans = LEAN + i * BETWEEN, *bows = BOW + i * (BETWEEN + 1);
        const double *overshoots = OVERSHOOT + i * (BETWEEN + 1);
        double lean = 0, spread = 0, bow = bows[BETWEEN], overshoot = overshoots[BETWEEN];
        for (int j = 0; j < BETWEEN; j++) {
            const double size = fabs(DISPLACEMENT[j]) + DISPLACEMENT_HALF[j];
            lean += leans[j] * DISPLACEMENT[j];
            spread += fabs(leans[j]) * DISPLACEMENT_HALF[j];
            bow += bows[j] * size;
            overshoot += overshoots[j] * size;
        }
        const double by_control = (CONTROL_HALF[i] - (DEPARTURE_HALF[i] + g->half[i]) / 2) / 2;
        PATH_SAVING[i] = by_control < spread ? spread - by_control : 0;
        bow += spread;
        const double least = g->pair[i] - g->half[i], most = g->pair[i] + g->half[i];
        const int on_chord = i < BETWEEN && STOP_LOW[i] < least && most < STOP_HIGH[i];
        PATH_BOWS[i] = on_chord ? clip(bow - lean, 0, INFINITY) : INFINITY;
        PATH_BOWS[N + i] = on_chord ? clip(bow + lean, 0, INFINITY) : INFINITY;
        PATH_OVERSHOOT[i] = overshoot;
        TO_WALLS[i] = -WALL_LOW[i] - (i < BETWEEN ? extent(g, i, -1, 0, 1) : -least);
        TO_WALLS[N + i] = WALL_HIGH[i] - (i < BETWEEN ? extent(g, i, 1, 0, 1) : most + PATH_OVERSHOOT[i]);
        /* A local bound can save at most what the slopes' spread has cost. */
        const double nearest = TO_WALLS[i] < TO_WALLS[N + i] ? TO_WALLS[i] : TO_WALLS[N + i];
        const double saving = on_chord ? bow - spread - bows[BETWEEN] : 0;
        close |= nearest < saving && saving > WORTH_SAVING * (HIGH[i] - LOW[i]);
        hopeless |= !(nearest >= -saving);
    }
    /* Where the step may have begun on either side of a wrap-around, no one box holds its path. */
    if (RATES_COUNT > 0 && close && !hopeless && wrap_shift(g, DEPARTURE, DEPARTURE_HALF, &axis) == 0) {
        if (!afford(g, LOCAL_BOW, 0)) return 0;
        bound_locally(g);
    }
    for (int i = 0; i < N; i++) within &= TO_WALLS[i] >= 0 && TO_WALLS[N + i] >= 0;
    return within;
}

/* The box of the path between these shares of the step. */
static void box_of_path(const Self *g, double first, double last, double *middle, double *half) {
    for (int i = 0; i < N; i++) {
        const double least = clip(-extent(g, i, -1, first, last), STOP_LOW[i], STOP_HIGH[i]);
        const double most = clip(extent(g, i, 1, first, last), STOP_LOW[i], STOP_HIGH[i]);
        middle[i] = normalised(g, i, (least + most) / 2);
        half[i] = (most - least) / 2;
    }
}

/* A bound on a part of the constraint there, by the new set's generators. A point of the chord is that set's less
 * (1 - s) times the displacement, which takes one more generator. A state that is on no chord, or bows by more than it
 * moves, is taken to be anywhere within its displacement and its overshoot. */
static double along_chord(Self *g, Program part, int count, double first, double last) {
    const double widest = clip(0.5, first, last);
    double middle[N], half[N], error[N];
    for (int i = 0; i < N; i++) {
        const double bow = worse(PATH_BOWS[i], PATH_BOWS[N + i]);
        const double off_chord = (1 - first) * DISPLACEMENT_HALF[i] + 4 * widest * (1 - widest) * bow;
        const double anywhere = fabs(DISPLACEMENT[i]) + DISPLACEMENT_HALF[i] + PATH_OVERSHOOT[i];
        const double back = off_chord < anywhere ? DISPLACEMENT[i] : 0;
        const double centre = g->pair[i] - (1 - (first + last) / 2) * back;
        double *generator = set_zero(STATE(i) + GENERATORS + PADDED(count), LANES);
        generator[0] = (last - first) / 2 * back;
        error[i] = off_chord < anywhere ? off_chord : anywhere;
        middle[i] = PERIOD[i] != 0 ? normalised(g, i, centre) : centre;
        half[i] = g->half[i] + fabs(generator[0]) + error[i];
    }
    return upper_bound(g, part, middle, half, error, PADDED(count) + 1, 1);
}

/* A bound on it all along the path. With no generators, boxes alone are used. */
static double by_pieces(Self *g, Program part, int count) {
    double middle[N], half[N], largest = -INFINITY;
    for (int piece = 0; piece < PIECES; piece++) {
        const double first = (double)piece / PIECES, last = (double)(piece + 1) / PIECES;
        if (!afford(g, PATH_PIECE, 0)) return INFINITY;
        box_of_path(g, first, last, middle, half);
        const double by_box = upper_bound(g, part, middle, half, 0, 0, 1);
        largest = worse(largest, by_box <= 0 || count == 0 ? by_box : along_chord(g, part, count, first, last));
    }
    return largest;
}

/* As `kept_for`, for one step and all along it. */
static int path_keeps_constraint(Self *g, int count) {
    double middle[N], half[N], largest = -INFINITY;
    box_of_path(g, 0, 1, middle, half);
    if (SCENERY > 0) take_into(g, SWEPT(1 - g->kept), middle, half, 0);
    const int *near = SIFTED ? near_parts(g, g->scene, middle, half) : 0;
    for (int turn = 0; turn < (near ? near[0] : PARTS) && g->left[0] >= 0; turn++) {
        const Program part = part_of(g, near ? near[1 + turn] : turn, g->scene);
        const double by_box = upper_bound(g, part, middle, half, 0, 0, 1);
        largest = worse(largest, by_box <= 0 ? by_box : by_pieces(g, part, count));
    }
    g->excess[0] = g->left[0] >= 0 ? largest : INFINITY;
    if (!(g->excess[0] <= 0)) return 0;
    add_intrusion(g, g->pair, g->half, 1);
    return 1;
}

/* As `allowed`, for the path and the set at its end. */
static int path_allowed(Self *g, int count) {
    return bound_path(g) && within_limits(g) && (PARTS == 0 || path_keeps_constraint(g, count));
}
