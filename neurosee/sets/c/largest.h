/* The largest of many terms, by those that a tree lists near each point or box. `largest.py` builds the tree, and says
 * why no other term can be the largest. `batch.c` includes this after its own functions. */

/* Rows wait for a tape until there are enough of them to run it on. */
typedef struct {
    const Tree *tree;
    const double *z, *half; /* `half` is null for points */
    int64_t inputs, *waiting, *counts, *last_row;
    double *result, *points, *spans, *centres, *errors, *generators;
    int failed;
} Sweep;

static void run_waiting(Sweep *s, int64_t which) {
    const Tree *tree = s->tree;
    const Tape *tape = tree->tapes + which;
    const int64_t *rows = s->waiting + which * ROWS, count = s->counts[which], outputs = tape->output_count;
    const int64_t given = s->half ? tree->axis_count : 0, first_term = which < tree->terms ? which : 0;
    s->counts[which] = 0;
    for (int64_t i = 0; i < count; i++)
        for (int64_t j = 0; j < tree->axis_count; j++) {
            const int64_t from = rows[i] * s->inputs + tree->axes[j], to = i * s->inputs + tree->axes[j];
            s->points[to] = s->z[from];
            if (s->half) s->spans[to * given + j] = s->half[from];
        }
    memset(s->generators, 0, count * outputs * given * sizeof(double));
    s->failed |= !(s->half ? enclose(tape, s->points, count, s->inputs, s->spans, s->inputs * given, given, 0,
                                     s->centres, s->generators, s->errors)
                           : evaluate(tape, s->points, count, s->inputs, s->centres));
    for (int64_t i = 0; i < count && !s->failed; i++)
        for (int64_t k = 0, at = i * outputs; k < outputs; k++, at++) {
            double radius = 0, *most = s->result + rows[i];
            for (int64_t j = 0; j < given; j++) radius += fabs(s->generators[at * given + j]);
            const double top = s->half ? s->centres[at] + (radius + s->errors[at]) : s->centres[at];
            const double value = (top + tree->shifts[first_term + k]) * tree->weights[first_term + k];
            if (value > *most || value != value) *most = value; /* NaN stays */
        }
}

static void enlist(Sweep *s, int64_t which, int64_t row) {
    if (s->last_row[which] == row + 1) return;
    s->last_row[which] = row + 1;
    s->waiting[which * ROWS + s->counts[which]++] = row;
    if (s->counts[which] == ROWS) run_waiting(s, which);
}

/* With the tapes of every leaf under this node that the row's box touches. Rounding is monotone, so none is missed. */
static void visit(Sweep *s, int64_t node, int64_t row) {
    const Tree *tree = s->tree;
    while (tree->children[node]) {
        const int64_t at = row * s->inputs + tree->axes[tree->sides[node]], below = tree->children[node];
        const double half = s->half ? s->half[at] : 0;
        const int above = s->z[at] + half >= tree->cuts[node];
        if (s->half && above && s->z[at] - half <= tree->cuts[node]) visit(s, below, row);
        node = below + above;
    }
    for (int64_t at = tree->firsts[node]; at < tree->firsts[node + 1]; at++) enlist(s, tree->listed[at], row);
}

static int within_root(const Sweep *s, int64_t row) {
    const Tree *tree = s->tree;
    for (int64_t j = 0; j < tree->axis_count; j++) {
        const int64_t at = row * s->inputs + tree->axes[j];
        const double half = s->half ? s->half[at] : 0;
        if (!(half >= 0 && tree->ends[j] < s->z[at] - half && s->z[at] + half < tree->ends[tree->axis_count + j]))
            return 0;
    }
    return 1;
}

/* At each row of z; or with `half`, a bound over z +- half. */
int largest_term(const Tree *tree, const double *z, int64_t count, int64_t inputs, const double *half, double *result) {
    const int64_t tapes = tree->terms + 1, given = half ? tree->axis_count : 0, most = ROWS * tree->terms;
    Sweep s = {.tree = tree, .z = z, .half = half, .inputs = inputs, .result = result};
    s.waiting = malloc(tapes * ROWS * sizeof(int64_t));
    s.counts = calloc(2 * tapes, sizeof(int64_t));
    s.points = calloc(ROWS * inputs * (1 + given), sizeof(double));
    s.centres = malloc(most * (2 + given) * sizeof(double));
    s.failed = !(s.waiting && s.counts && s.points && s.centres);
    if (!s.failed) {
        s.last_row = s.counts + tapes, s.spans = s.points + ROWS * inputs;
        s.errors = s.centres + most, s.generators = s.errors + most;
        for (int64_t row = 0; row < count; row++) {
            result[row] = -INFINITY;
            if (within_root(&s, row)) visit(&s, 0, row);
            else enlist(&s, tree->terms, row);
        }
        for (int64_t which = 0; which < tapes; which++)
            if (s.counts[which]) run_waiting(&s, which);
    }
    free(s.waiting), free(s.counts), free(s.points), free(s.centres);
    return !s.failed;
}
