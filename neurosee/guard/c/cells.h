/* A proof by cells: a pair passes if its state is in a certified cell, and so is every next reading. In continuous
 * time, the path to there must be allowed too. */

/* Whether x is in a certified cell. u becomes that cell's action, or the nearest certified cell's. */
static int certified_action(const Self *g, const double *x, double *u) {
    long cell = 0;
    int within = 1;
    for (int i = 0; i < N; i++) {
        const double place = (x[i] - LOW[i]) / (HIGH[i] - LOW[i]) * SHAPE[i];
        within &= LOW[i] <= x[i] && x[i] <= HIGH[i];
        cell = cell * SHAPE[i] + (place > 0 ? (long)clip(place, 0, SHAPE[i] - 1) : 0);
    }
    const int choice = CHOICE[cell];
    memcpy(u, CERTIFIED + (choice >= 0 ? choice : -1 - choice) * M, M * sizeof *u);
    return within && choice >= 0;
}

/* Whether every reading in the box about g->image is in a certified cell. */
static int image_certified(Self *g) {
    long first[N], sides[N], at[N], total = 1;
    for (int i = 0; i < N; i++) {
        const long size = SHAPE[i];
        const double scale = size / (HIGH[i] - LOW[i]), *form = IMAGE(i);
        double least = floor((form[CENTRE] - form[RADIUS] - LOW[i]) * scale - 1e-9);
        double most = floor((form[CENTRE] + form[RADIUS] - LOW[i]) * scale + 1e-9);
        if (!(least > -1e9 && most < 1e9)) return 0;
        if (STOP_LOW[i] > -INFINITY) least = clip(least, 0, size - 1), most = clip(most, 0, size - 1);
        else if (PERIOD[i] == 0 && (least < 0 || most >= size)) return 0;
        first[i] = ((long)least % size + size) % size;
        sides[i] = (long)clip(most - least + 1, 1, size);
        at[i] = 0;
        total *= sides[i];
    }
    if (!afford(g, CELL, total)) return 0;
    for (; total > 0; total--) {
        long cell = 0;
        for (int i = 0; i < N; i++) cell = cell * SHAPE[i] + (first[i] + at[i]) % SHAPE[i];
        if (CHOICE[cell] < 0) return 0;
        for (int i = N - 1; i >= 0; i--) /* the next cell, with a carry */
            if ((at[i] = (at[i] + 1) % sides[i]) != 0) break;
    }
    return 1;
}

/* Whether the path to the box about g->image is allowed. A constraint that is UNTRACED has no program, but certified
 * cells keep it. */
static int path_certified(Self *g) {
    double middle[N], half[N];
    for (int i = 0; i < N; i++) g->pair[i] = normalised(g, i, IMAGE(i)[CENTRE]), g->half[i] = IMAGE(i)[RADIUS];
    if (!bound_path(g) || (PARTS > 0 && !path_keeps_constraint(g, 0))) return 0;
    for (int piece = 0; piece < PIECES && UNTRACED; piece++) {
        if (!afford(g, PATH_PIECE, 0)) return 0;
        box_of_path(g, (double)piece / PIECES, (double)(piece + 1) / PIECES, middle, half);
        for (int i = 0; i < N; i++) IMAGE(i)[CENTRE] = middle[i], IMAGE(i)[RADIUS] = half[i];
        if (!image_certified(g)) return 0;
    }
    return 1;
}

/* With `half`, every reading in x +- half must be in a certified cell too: from each, that cell's action will do.
 * If the reading is lost, u itself must do for them all. */
static int stays_certified(Self *g, const double *x, const double *half, const double *u) {
    double certified[M], first[D], next[N];
    if (!afford(g, ENTRY, 0)) return 0;
    for (int i = 0; i < N && half; i++) IMAGE(i)[CENTRE] = x[i], IMAGE(i)[RADIUS] = half[i];
    if (!certified_action(g, x, certified) || (half && !image_certified(g))) return 0;
    if (!g->lost && !g->sustained && distance(g, u, certified) == 0) return 1;
    set_pair(g, x, g->lost ? half : 0, u);
    memcpy(first, g->pair, sizeof first);
    /* The first step is the proof. Those after it follow the middle alone, and only make the action smooth. */
    for (int step = 0;; step++) {
        advance(g);
        if (!image_certified(g)) return 0;
        for (int i = 0; i < N; i++) next[i] = normalised(g, i, IMAGE(i)[CENTRE]);
        if (BETWEEN > 0 && !path_certified(g)) return 0;
        if (step == g->sustained) return 1;
        if (!afford(g, ENTRY, 0)) return 0;
        set_pair(g, next, 0, u);
        steady(g, first, g->pair, g->pair + N);
        to_nearest(g, g->pair + N);
    }
}
