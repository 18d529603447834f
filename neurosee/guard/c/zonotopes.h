/* Zonotopes as rows of generators, WIDE apart and padded with zeros. The first Q generators are the parameters'.
 *
 * A generator takes SPAN entries: its own, and then perhaps those of its product with each parameter's xi. To a sum or
 * a bound, those are just more generators. */

static const double SPARE = 1 + 1e-9; /* on a sum's bound, for its own rounding */

#define STATE(i) (g->states + (i) * WIDE)
#define MIXED(i) (g->mixed + (i) * WIDE)

INLINE void clear(double *row, int count) {
    for (int t = 0; t < PADDED(count); t++) row[t] = 0;
}

/* So many entries of a weighted sum of rows, from `first` on. Their sums stay in registers. */
INLINE void sum_block(double *restrict total, int adding, const double *weights, const double *const *rows, int height,
                      int first, int width) {
    double sums[2 * LANES];
    WHOLLY for (int t = 0; t < width; t++) sums[t] = adding ? total[first + t] : weights[0] * rows[0][first + t];
    for (int j = !adding; j < height; j++)
        WHOLLY for (int t = 0; t < width; t++) sums[t] += weights[j] * rows[j][first + t];
    WHOLLY for (int t = 0; t < width; t++) total[first + t] = sums[t];
}

/* A weighted sum of `height` rows, in place of `total` or added to it. Many weights are often zero. */
INLINE void sum_rows(Self *g, double *restrict total, int adding, const double *weights, const double *rows, int height,
                     int count) {
    const double *used[SET + M + Y];
    double factors[SET + M + Y];
    const int padded = PADDED(count);
    int kept = 0, first = 0;
    for (int j = 0; j < height; j++)
        if (weights[j] != 0) used[kept] = rows + j * WIDE, factors[kept++] = weights[j];
    refund(g, SKIPPED_ROWS, padded, height - kept);
    if (kept == 0 && !adding) clear(total, count);
    if (kept == 0) return;
    for (; first + 2 * LANES <= padded; first += 2 * LANES) sum_block(total, adding, factors, used, kept, first, 2 * LANES);
    if (first < padded) sum_block(total, adding, factors, used, kept, first, LANES);
}

static void add_rows(Self *g, double *restrict total, const double *weights, const double *rows, int height, int count) {
    sum_rows(g, total, 1, weights, rows, height, count);
}

static void mix(Self *g, double *restrict total, const double *weights, const double *rows, int height, int count) {
    sum_rows(g, total, 0, weights, rows, height, count);
}

/* As `size_of`, while it copies them. */
INLINE double copy_terms(double *restrict copy, const double *terms, int count) {
    double total[LANES] = {0};
    for (int j = 0; j < count; j += LANES)
        EACH_LANE total[lane] += fabs(copy[j + lane] = terms[j + lane]);
    return (total[0] + total[2]) + (total[1] + total[3]);
}

/* A form's slopes by some sides of the box over which it was worked out. */
INLINE void slopes_of(const double *generators, const double *half, int sides, double *slopes) {
    WHOLLY for (int j = 0; j < sides; j++) slopes[j] = half[j] != 0 ? generators[j] / half[j] : 0;
}

INLINE double dot(const double *one, const double *other, int size) {
    double total = 0;
    for (int i = 0; i < size; i++) total += one[i] * other[i];
    return total;
}

#ifndef NOTE_MERGE /* for the checker, which an export has not */
#define NOTE_MERGE(place, partner, ratio)
#endif

/* One pass of `reduce`, on generators that lie one after another. It stops merging at `most`. Returns their count. */
static int merge(const Self *g, double *vectors, double *squares, double *box, int height, int count, int most,
                 double tolerance) {
    const int window = 2 * (N + R + Y); /* two steps' errors: an error is most nearly parallel to its last one */
    int kept = Q;
    for (int t = Q; t < count; t++) {
        const double *own = vectors + t * height;
        double explained = 0, ratio = 0;
        int partner = t;
        const int wanted = kept + count - t > most;
        for (int k = kept - 1; wanted && k >= Q && k >= kept - window && 64 * squares[t] > tolerance * tolerance; k--) {
            const double product = dot(own, vectors + k * height, height);
            if (product * product > explained * squares[k])
                ratio = product / squares[k], explained = ratio * product, partner = k;
        }
        if (!wanted || squares[t] - explained > tolerance * tolerance) {
            for (int i = 0; i < height; i++) vectors[kept * height + i] = own[i];
            squares[kept++] = squares[t];
            continue;
        }
        NOTE_MERGE(kept, partner, ratio);
        for (int i = 0; i < height; i++) {
            box[i] += fabs(own[i] - ratio * vectors[partner * height + i]);
            vectors[partner * height + i] *= 1 + fabs(ratio);
        }
        squares[partner] *= (1 + fabs(ratio)) * (1 + fabs(ratio));
    }
    return kept;
}

/* At most `most` entries whose zonotope holds the given one. Returns their count. It works in g->mixed.
 *
 * If v = ratio k + rest, then xi k + xi' v lies within (1 + |ratio|) k of the box about `rest`. That loses little where
 * v is small or nearly parallel to k, as it is when steps are short. Rows are measured in their own radii. */
static int reduce(Self *g, double *rows, int height, int entries, int most) {
    const int size = height * SPAN, goal = most / SPAN - height;
    double unit[SET], box[SET * SPAN], *vectors = MIXED(1), *squares = MIXED(0), tolerance = 0.004;
    int count = entries / SPAN;
    for (int i = 0; i < height; i++) {
        unit[i] = size_of(rows + i * WIDE, PADDED(entries)) + 1e-150;
        for (int t = Q * SPAN; t < entries; t++) vectors[t * height + i] = rows[i * WIDE + t] / unit[i];
    }
    for (int i = 0; i < size; i++) box[i] = 0;
    for (int t = Q; t < count; t++) squares[t] = dot(vectors + t * size, vectors + t * size, size) + 1e-300;
    /* No generator is longer than the root of `height`, so the last pass merges all that it has to. */
    int passes = 10;
    for (; passes > 0 && count > goal; passes--, tolerance *= 3)
        count = merge(g, vectors, squares, box, size, count, goal, tolerance);
    refund(g, height == N ? ESTIMATE_PASS : TUBE_PASS, entries, passes);
    for (int i = 0; i < height; i++) {
        double *row = rows + i * WIDE;
        for (int t = Q * SPAN; t < count * SPAN; t++) row[t] = vectors[t * height + i] * unit[i] * SPARE;
        for (int t = count * SPAN; t < PADDED((count + height) * SPAN) || t < entries; t++) row[t] = 0;
        for (int k = 0; k < SPAN; k++) row[(count + i) * SPAN] += box[k * height + i] * unit[i] * SPARE;
    }
    return (count + height) * SPAN;
}

/* Finish a step through g->image, into `rows`. `moved` are the old entries under its linear part. The step's errors take
 * the entries from `place` on, and any old ones there go into their box. g->pair +- g->half becomes the new box of
 * states. Returns the new count of entries. */
INLINE int add_errors(Self *g, double *rows, double *moved, int count, int place) {
    const int end = place + (N + R) * SPAN, total = count > end ? count : end, padded = PADDED(total + Y * SPAN);
    for (int i = 0; i < N; i++) {
        const double *form = IMAGE(i);
        double *terms = moved + i * WIDE, error = form[ERR];
        for (int t = 0; t < Q; t++) terms[t * SPAN] += form[GENERATORS + D + t];
        for (int t = place; t < end && place < count; t++) error += fabs(terms[t]);
        for (int t = place; t < end; t++) terms[t] = 0;
        for (int t = total; t < padded; t++) terms[t] = 0;
        terms[place + i * SPAN] = error;
        for (int j = 0; j < R; j++) terms[place + (N + j) * SPAN] = form[GENERATORS + D + Q + j];
        g->pair[i] = normalised(g, i, form[CENTRE]);
        g->half[i] = copy_terms(rows + i * WIDE, terms, padded) * SPARE;
    }
    return total;
}

/* What a form's slopes by g->sides make of the states' generators, and of the actions' that begin g->mixed. */
static void by_sides(Self *g, double *total, const double *slopes, const double *states, int count) {
    double weights[D];
    slopes_of(slopes, g->sides, D, weights);
    for (int a = 0; a < M; a++)
        for (int j = 0; j < N; j++) weights[N + a] += weights[j] * LEAD(j, a);
    mix(g, total, weights, states, N, count);
    add_rows(g, total, weights + N, MIXED(0), M, count);
}

/* The products in state i's image. That of a parameter with what is a product already is an error. */
static void add_products(Self *g, int i, double *moved, const double *states, int count) {
    double slopes[D], *product = MIXED(M + 2 * N + Y), *form = IMAGE(i);
    for (int k = 0; k < Q; k++) {
        for (int j = 0; j < Q; j++) moved[j < k ? j * SPAN + 1 + k : k * SPAN + 1 + j] += PRODUCT(form, D + j, k);
        for (int j = 0; j < D; j++) slopes[j] = PRODUCT(form, j, k);
        by_sides(g, product, slopes, states, count);
        for (int t = 0; t < count; t += SPAN) moved[t + 1 + k] += product[t], product[t] = 0;
        form[ERR] += size_of(product, PADDED(count)) * SPARE;
    }
}

/* Take the generators `states` through a step, with the actions' in the first M rows of g->mixed. It works in those and
 * the next N, where it leaves them moved. `add_errors` finishes the step. */
static void through_model(Self *g, double *states, int count) {
    double *actions = MIXED(0), *moved = MIXED(M), weights[M];
    for (int j = 0; j < D; j++) {
        double *row = j < N ? states + j * WIDE : actions + (j - N) * WIDE;
        for (int k = 0; k < Q; k++) ALONG(j)[k] = row[k * SPAN], row[k * SPAN] = 0;
    }
    for (int a = 0; a < M; a++) g->sides[N + a] = size_of(actions + a * WIDE, PADDED(count)) * SPARE;
    for (int i = 0; i < N; i++) {
        for (int a = 0; a < M; a++) weights[a] = LEAD(i, a);
        memcpy(moved, states + i * WIDE, PADDED(count) * sizeof *moved);
        add_rows(g, moved, weights, actions, M, count);
        g->sides[i] = size_of(moved, PADDED(count)) * SPARE;
    }
    advance(g);
    for (int i = 0; i < N; i++) {
        by_sides(g, moved + i * WIDE, IMAGE(i) + GENERATORS, states, count);
        if (SPAN > 1) add_products(g, i, moved + i * WIDE, states, count);
    }
}
