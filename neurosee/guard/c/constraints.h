/* Whether a set keeps the constraints. A tube's set is g->pair plus the first `count` generators of g->states, and its
 * box is g->pair +- g->half.
 *
 * The constraint is PARTS programs, of the state and then of a scene's numbers. There are two scenes: g->scene is the
 * one in force, and the other may be pending. Each has a vicinity, which is a box, and a list of its near parts. Every
 * other part is proved to be kept all over that box, and costs nothing while sets stay within it.
 */

#define SIFTED (SCENERY > 0 || PARTS > 1) /* whether there are vicinities: with no scene, many obstacles have one too */
#define SCENE_NUMBERS(scene) (g->scenes + (scene) * SCENERY)
#define VICINITY_ENDS(scene) (g->vicinities + (scene) * 2 * N) /* low ends, and then high ones */
#define NEAR_PARTS(scene) (g->near + (scene) * (1 + PARTS))    /* their count, and then each */

typedef struct {
    const Instruction *code;
    int length;
    const unsigned short *outputs;
    int rows;
    const double *scene;
    int piece; /* of the work */
} Program;

static Program part_of(const Self *g, int part, int scene) {
    const int first = PART_ROWS[part], output = PART_OUTPUTS[part];
    return (Program){CONSTRAINT + first, PART_ROWS[part + 1] - first, CONSTRAINT_OUTPUTS + output,
                     PART_OUTPUTS[part + 1] - output, SCENE_NUMBERS(scene), PART + part};
}

static inline int reads_scene(const Self *g, const Instruction *now) {
    return SCENERY > 0 && now->operation == INPUT && now->number >= N;
}

/* The larger, or infinity if `other` is NaN. */
static inline double worse(double one, double other) { return other <= one ? one : other == other ? other : INFINITY; }

/* A bound on all its outputs, from the forms in g->states. */
static double largest_output(Self *g, Program program, int count) {
    const Instruction *first = program.code, *end = first + program.length;
    if (!afford(g, program.piece, PADDED(count))) return INFINITY;
    for (const Instruction *now = first; SCENERY > 0 && now < end; now++) {
        if (!reads_scene(g, now)) continue;
        run(first, (int)(now - first), g->states, g->wide_slots, WIDE, PADDED(count));
        double *form = memset(g->wide_slots + now->out * WIDE, 0, (GENERATORS + PADDED(count)) * sizeof *form);
        form[CENTRE] = program.scene[(int)now->number - N];
        first = now + 1;
    }
    run(first, (int)(end - first), g->states, g->wide_slots, WIDE, PADDED(count));
    double largest = -INFINITY;
    for (int i = 0; i < program.rows; i++) {
        const Range output = range_of(g->wide_slots + program.outputs[i] * WIDE);
        largest = worse(largest, output.centre + output.radius);
    }
    return largest;
}

/* The same over a set with this box, on both sides of a wrap-around. With no generators it is over the box. If `noisy`,
 * it is over every state behind those readings. The set may have an `error` beside its generators, or that is null. */
static double upper_bound(Self *g, Program program, const double *middle, const double *half, const double *error,
                          int count, int noisy) {
    int axis;
    const double shift = wrap_shift(g, middle, half, &axis);
    double largest = isnan(shift) ? INFINITY : -INFINITY;
    for (int side = 0; side < (shift != 0 ? 2 : 1); side++) {
        for (int i = 0; i < N; i++) {
            double *form = STATE(i);
            form[CENTRE] = middle[i] + (side && i == axis ? shift : 0);
            form[RADIUS] = half[i] + noisy * MARGIN[i];
            form[ERR] = count ? noisy * MARGIN[i] + (error ? error[i] : 0) : form[RADIUS];
        }
        largest = worse(largest, largest_output(g, program, count));
    }
    return largest;
}

/* Whether it is at most zero between these ends, with every angle anywhere. */
static int kept_between(Self *g, Program program, const double *ends) {
    for (int i = 0; i < N; i++) {
        const int read = VICINITY[i] < INFINITY, anywhere = PERIOD[i] != 0 || !read;
        const Range range = anywhere ? between(LOW[i], HIGH[i]) : between(ends[i], ends[N + i]);
        STATE(i)[CENTRE] = range.centre;
        STATE(i)[RADIUS] = STATE(i)[ERR] = range.radius + ROUNDING * (fabs(range.centre) + range.radius);
    }
    return largest_output(g, program, 0) <= 0;
}

/* Widen `ends` to hold every state behind the box, with so many vicinities to spare. Says whether they had to grow. */
static int take_into(const Self *g, double *ends, const double *middle, const double *half, double spare) {
    int grown = 0;
    for (int i = 0; i < N; i++) {
        if (PERIOD[i] != 0 || VICINITY[i] == INFINITY) continue;
        const double reach = half[i] + MARGIN[i] + spare * VICINITY[i];
        if (!(middle[i] - reach >= ends[i])) ends[i] = middle[i] - reach, grown = 1;
        if (!(middle[i] + reach <= ends[N + i])) ends[N + i] = middle[i] + reach, grown = 1;
    }
    return grown;
}

static void make_empty(const Self *g, double *ends) {
    for (int i = 0; i < N; i++) ends[i] = INFINITY, ends[N + i] = -INFINITY;
}

/* The near parts for this box. If it leaves the vicinity, a new one is laid about it and the tube so far. */
static const int *near_parts(Self *g, int scene, const double *middle, const double *half) {
    int *near = NEAR_PARTS(scene);
    double *ends = VICINITY_ENDS(scene);
    if (near[0] >= 0 && !take_into(g, ends, middle, half, 0)) return near;
    make_empty(g, ends);
    take_into(g, ends, g->origin, half, 1);
    take_into(g, ends, middle, half, 1);
    near[0] = 0;
    for (int part = 0; part < PARTS && g->left[0] >= 0; part++)
        if (!kept_between(g, part_of(g, part, scene), ends)) near[++near[0]] = part;
    if (g->left[0] < 0) near[0] = -1;
    return near;
}

/* How far the constraint may be broken in a scene; at most zero if it is kept. Generators are used only where the box
 * will not do, since that is far quicker. */
static double excess(Self *g, int scene, const double *middle, const double *half, int count) {
    const int *near = SIFTED ? near_parts(g, scene, middle, half) : 0;
    double largest = -INFINITY;
    for (int turn = 0; turn < (near ? near[0] : PARTS) && g->left[0] >= 0; turn++) {
        const Program part = part_of(g, near ? near[1 + turn] : turn, scene);
        const double by_box = upper_bound(g, part, middle, half, 0, 0, 1);
        largest = worse(largest, by_box <= 0 || count == 0 ? by_box : upper_bound(g, part, middle, half, 0, count, 1));
    }
    return g->left[0] >= 0 ? largest : INFINITY;
}

/* Whether the model covers every state behind a reading in the box. */
static int within_limits(const Self *g) {
    int axis;
    for (int i = 0; i < N; i++)
        if (!(WALL_LOW[i] + g->half[i] <= g->pair[i] && g->pair[i] <= WALL_HIGH[i] - g->half[i])) return 0;
    return !isnan(wrap_shift(g, g->pair, g->half, &axis));
}

/* The box that holds all the states of a plan, and of its excursion after that. It is kept only with a scene. */
#define SWEPT(plan) (g->swept + (plan) * 2 * N)

/* Begin a plan at g->pair, beside the kept one. */
static void begin_trial(Self *g) {
    memcpy(g->origin, g->pair, N * sizeof *g->origin);
    make_empty(g, SWEPT(1 - g->kept));
    g->intrusion[0] = 0;
}

/* While g->weighing, g->intrusion sums up how far that plan's boxes are from keeping the pending scene's constraint. */
static void add_intrusion(Self *g, const double *middle, const double *half, int steps) {
    if (SCENERY > 0 && g->weighing) g->intrusion[0] += steps * clip(excess(g, 1 - g->scene, middle, half, 0), 0, 1e100);
}

/* Whether a set of that plan, in which it stays for so many steps, keeps the constraint. */
static int kept_for(Self *g, const double *middle, const double *half, int count, int steps) {
    if (SCENERY > 0) take_into(g, SWEPT(1 - g->kept), middle, half, 0);
    g->excess[0] = excess(g, g->scene, middle, half, count);
    if (!(g->excess[0] <= 0)) return 0;
    add_intrusion(g, middle, half, steps);
    return 1;
}

static int allowed(Self *g, int count) { return within_limits(g) && kept_for(g, g->pair, g->half, count, 1); }
