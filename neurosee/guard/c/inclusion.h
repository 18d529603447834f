/* Whether a tube's set lies in the terminal set. It has SET rows: the states, and with a sensor then an observer's
 * estimate of each, about the same centre. */

/* With a sensor the terminal set may move with the parameters: row i by the first of these, and the rest times xi. */
#define MOVED(i) (SHIFT + (i) * (1 + Q))

/* These weights on the centre's offset from that of the terminal set. */
static double along(const Self *g, const double *weights) {
    double total = 0;
    for (int first = 0; first < SET; first += N)
        for (int j = 0; j < N; j++)
            total += wrapped(g->pair[j] - CHOSEN_EQUILIBRIUM[j], PERIOD[j]) * weights[first + j];
    for (int i = 0; i < SET && SHIFTED; i++) total -= MOVED(i)[0] * weights[i];
    return total;
}

static int centre_in_terminal_set(Self *g) {
    if (START_COUNT > 0) {
        set_box(g, g->pair, g->half, N, 0);
        RUN(START, 0);
        return SLOT(START_OUTPUTS[0])[CENTRE] + SLOT(START_OUTPUTS[0])[RADIUS] <= 0;
    }
    if (!braked(g)) return 0;
    for (int group = 0; group < GROUPS; group++) {
        double square = 0;
        for (int i = 0; i < SET; i++) {
            const double part = GROUP[i] == group ? along(g, ROOT + i * SET) : 0;
            square += part * part;
        }
        if (!(square * SPARE <= 1)) return 0;
    }
    for (int slab = 0; slab < SLABS; slab++)
        if (!(fabs(along(g, SLAB + slab * SET)) <= 1)) return 0;
    return 1;
}

/* Whether the set leaves the ellipsoid in the direction of its centre. That is quick to see, and settles most cases. */
static int sticks_out(Self *g, int count, int group) {
    double outward[SET], square = 0;
    for (int j = 0; j < SET; j++) outward[j] = 0;
    for (int i = 0; i < SET; i++) {
        const double part = GROUP[i] == group ? along(g, ROOT + i * SET) : 0;
        for (int j = 0; j < SET; j++) outward[j] += part * ROOT[i * SET + j];
        square += part * part;
    }
    mix(g, MIXED(0), outward, STATE(0) + GENERATORS, SET, count);
    return square + size_of(MIXED(0), count) > sqrt(square);
}

/* In the ellipsoid's own axes the set is the sum of xi_g t_g, with its centre among the terms t_g. Its box gives one
 * bound on its squared length. By Cauchy and Schwarz, another is the sum of |t_g| times the largest eigenvalue of the
 * sum of t_g t_g' / |t_g|. That is at most the fourth root of the sum of the eigenvalues' fourth powers. */
static int inside_ellipsoid(Self *g, int count, int group) {
    double centre[SET], matrix[SET][SET], by_box = 0, length = 1e-300, fourth = 0, *scale = MIXED(SET);
    int size = 0;
    for (int i = 0; i < SET; i++) {
        if (GROUP[i] != group) continue;
        mix(g, MIXED(size), ROOT + i * SET, STATE(0) + GENERATORS, SET, count);
        centre[size] = along(g, ROOT + i * SET);
        const double side = size_of(MIXED(size), count) + fabs(centre[size]);
        if (!(side <= 1)) return 0;
        by_box += side * side;
        length += centre[size] * centre[size];
        size++;
    }
    if (by_box * SPARE <= 1) return 1;
    for (int t = 0; t < count; t++) scale[t] = 1e-300;
    for (int i = 0; i < size; i++)
        for (int t = 0; t < count; t++) scale[t] += MIXED(i)[t] * MIXED(i)[t];
    for (int t = 0; t < count; t++) scale[t] = sqrt(scale[t]);
    const double lengths = size_of(scale, count) + sqrt(length);
    for (int t = 0; t < count; t++) scale[t] = 1 / scale[t];
    for (int i = 0; i < size; i++)
        for (int j = 0; j <= i; j++) {
            double sums[LANES] = {centre[i] / sqrt(length) * centre[j]};
            for (int t = 0; t < count; t += LANES)
                EACH_LANE sums[lane] += MIXED(i)[t + lane] * scale[t + lane] * MIXED(j)[t + lane];
            matrix[i][j] = matrix[j][i] = (sums[0] + sums[2]) + (sums[1] + sums[3]);
        }
    for (int i = 0; i < size; i++)
        for (int j = 0; j < size; j++) {
            double entry = 0;
            for (int k = 0; k < size; k++) entry += matrix[i][k] * matrix[k][j];
            fourth += entry * entry;
        }
    return lengths * sqrt(sqrt(fourth)) * SPARE <= 1;
}

static int in_cut_ellipsoids(Self *g, int count) {
    for (int group = 0; group < GROUPS; group++)
        if (sticks_out(g, PADDED(count), group)) return 0;
    for (int slab = 0; slab < SLABS; slab++) {
        mix(g, MIXED(0), SLAB + slab * SET, STATE(0) + GENERATORS, SET, count);
        if (!((fabs(along(g, SLAB + slab * SET)) + size_of(MIXED(0), PADDED(count))) * SPARE <= 1)) return 0;
    }
    for (int group = 0; group < GROUPS; group++)
        if (!inside_ellipsoid(g, PADDED(count), group)) return 0;
    return 1;
}

static int in_terminal_set(Self *g, int count) {
    double own[SET][Q + 1];
    if (START_COUNT > 0)
        return upper_bound(g, (Program){START, START_LENGTH, START_OUTPUTS, 1, 0, START_BOUND}, g->pair, g->half,
                           0, count, 0) <= 0;
    if (!afford(g, INCLUSION, PADDED(count))) return 0;
    for (int i = 0; i < SET && SHIFTED; i++)
        for (int k = 0; k < Q; k++) {
            own[i][k] = STATE(i)[GENERATORS + k * SPAN];
            STATE(i)[GENERATORS + k * SPAN] -= MOVED(i)[1 + k];
        }
    const int inside = in_cut_ellipsoids(g, count);
    for (int i = 0; i < SET && SHIFTED; i++)
        for (int k = 0; k < Q; k++) STATE(i)[GENERATORS + k * SPAN] = own[i][k];
    return inside;
}
