/* What proposes actions: the backup and the learned policy. Only the backup matters to a proof, after a plan's end. */

/* Between two actions: squared, in shares of their ranges. */
static inline double distance(const Self *g, const double *one, const double *other) {
    double total = 0;
    for (int a = 0; a < M; a++) {
        const double share = (one[a] - other[a]) / (ACTION_HIGH[a] - ACTION_LOW[a]);
        total += share * share;
    }
    return total;
}

/* Make u an action that exists, whatever it holds. */
static void to_nearest(const Self *g, double *u) {
    for (int a = 0; a < M; a++) u[a] = isnan(u[a]) ? 0 : u[a];
    const double *best = DISCRETE;
    for (int row = 1; row < CHOICES; row++)
        if (distance(g, DISCRETE + row * M, u) < distance(g, best, u)) best = DISCRETE + row * M;
    for (int a = 0; a < M; a++) u[a] = clip(CHOICES > 0 ? best[a] : u[a], ACTION_LOW[a], ACTION_HIGH[a]);
}

/* Its command, which may pass the limits. */
static void backup(Self *g, const double *x, double *u) {
    EVALUATE(BACKUP, x);
    for (int a = 0; a < M; a++) u[a] = g->slots[BACKUP_OUTPUTS[a]];
}

#ifdef __ARM_ARCH_7EM__
enum { BLOCK = 24 }; /* sums that stay in registers */
#else
enum { BLOCK = 32 };
#endif

/* So many of a layer's outputs, from `first` on. `active` has where the weights of each of its inputs begin. */
INLINE void weigh(float *restrict after, const float *before, const int *active, int count, const float *weights, int rows,
                  int columns, int first, int width) {
    float sums[BLOCK];
    WHOLLY for (int j = 0; j < width; j++) sums[j] = weights[rows * columns + first + j];
    for (int k = 0; k < count; k++) {
        const float value = before[k], *terms = weights + first + active[k];
        WHOLLY for (int j = 0; j < width; j++) sums[j] += value * terms[j];
    }
    WHOLLY for (int j = 0; j < width; j++) after[first + j] = sums[j];
}

/* The weights are a matrix of `rows` by `columns`, and then the bias. If `rectified`, only the inputs above zero count,
 * and they are moved to the front. */
static void layer(Self *g, float *restrict after, float *restrict before, int rectified, const float *weights, int rows,
                  int columns) {
    int count = 0, first = 0, *active = g->active;
    for (int row = 0; row < rows; row++) {
        const float value = before[row];
        active[count] = row * columns, before[count] = value;
        count += !rectified || !(value <= 0);
    }
    refund(g, IDLE_UNIT, columns, rows - count);
    for (; first + BLOCK <= columns; first += BLOCK) weigh(after, before, active, count, weights, rows, columns, first, BLOCK);
    for (; first + 8 <= columns; first += 8) weigh(after, before, active, count, weights, rows, columns, first, 8);
    for (; first < columns; first++) weigh(after, before, active, count, weights, rows, columns, first, 1);
}

/* Its command, as `Snapshot.policy` has it before it is clipped. */
static void policy(Self *g, const double *x, double *u) {
    const double half_turn = 3.141592653589793;
    float *features = g->hidden + 2 * WIDEST, *values = features;
    int count = N;
    for (int i = 0; i < N; i++) {
        const double normal = (2 * x[i] - LOW[i] - HIGH[i]) / (HIGH[i] - LOW[i]);
        features[i] = (float)(PERIOD[i] != 0 ? sin(half_turn * normal) : normal);
        if (PERIOD[i] != 0) features[count++] = (float)cos(half_turn * normal);
    }
    const float *weights = NETWORK;
    for (int k = 0; k < LAYERS; k++) {
        float *after = g->hidden + k % 2 * WIDEST;
        layer(g, after, values, k > 0, weights, WIDTHS[k], WIDTHS[k + 1]);
        weights += (WIDTHS[k] + 1) * WIDTHS[k + 1];
        values = after;
    }
    for (int row = 0; row <= count; row++)
        for (int j = 0; j < WIDTHS[LAYERS]; j++)
            values[j] += (row < count ? features[row] : 1) * LINEAR[row * WIDTHS[LAYERS] + j];
    int best = 0;
    for (int row = 1; row < CHOICES && SCORES; row++) best = values[row] > values[best] ? row : best;
    for (int a = 0; a < M; a++)
        u[a] = SCORES ? DISCRETE[best * M + a]
                      : (ACTION_LOW[a] + ACTION_HIGH[a] + values[a] * (ACTION_HIGH[a] - ACTION_LOW[a])) / 2;
}
