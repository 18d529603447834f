/* The guard's count of its own work, in instructions of a Cortex-M7. `work.py` has a bound for each piece of it.
 *
 * What every step must do is set aside beforehand. Each piece of the search is paid for before it is done, and one that
 * cannot be is not done: its plan is then not proved. So the count only decides how much is tried.
 */

enum { ENTRY, TUBE_STEP, REDUCTION, POLICY, INCLUSION, CLEARANCE, CANDIDATE, CHOOSING, SCREEN, PATH_PIECE, CONTROL };
enum { LOCAL_BOW = CONTROL + 1, CELL };
enum { SKIPPED_ROWS = CELL + 1, IDLE_UNIT, OTHER_SIDE, ESTIMATE_PASS, TUBE_PASS, POLYNOMIAL_WORK }; /* only refunded */
enum { START_BOUND = POLYNOMIAL_WORK + 1, PART }; /* there is one PART for each of the constraint's */

/* Each piece has a fixed cost, and one for each of its generators, cells or columns. */
INLINE double work_of(const Self *g, int piece, long count) { return WORK[2 * piece] + WORK[2 * piece + 1] * (double)count; }

/* At the start of a step or a reset. */
static inline void allow_work(Self *g) {
    g->left[0] = SEARCH_BUDGET[0];
    g->reserved[0] = 0;
}

/* Whether it can be paid for, and still leave g->reserved. After one that cannot, nothing can. */
static inline int afford(Self *g, int piece, long count) {
    g->left[0] -= work_of(g, piece, count);
    if (g->left[0] < g->reserved[0]) g->left[0] = -INFINITY;
    return g->left[0] >= 0;
}

/* What was paid for, and not needed. */
INLINE void refund(Self *g, int piece, long count, int times) { g->left[0] += times * work_of(g, piece, count); }
