/* The guard's count of its own work, in instructions of a Cortex-M7. `work.py` has a bound for each piece of it.
 *
 * What every step must do is set aside beforehand. Each piece of the search is paid for before it is done, and one that
 * cannot be is not done: its plan is then not proved. So the count decides how much is tried, and no proof rests on it.
 */

enum { ENTRY, TUBE_STEP, REDUCTION, POLICY, INCLUSION, REST, CANDIDATE, CHOOSING, CELL };
enum { SKIPPED_ROWS = CELL + 1, IDLE_UNIT, OTHER_SIDE, ESTIMATE_PASS, TUBE_PASS }; /* these are only refunded */
enum { START_BOUND = TUBE_PASS + 1, PART }; /* there is one PART for each of the constraint's */

/* Each piece has a fixed cost, and one for each of its generators, cells or columns. */
INLINE double work_of(const Self *g, int piece, long count) { return WORK[2 * piece] + WORK[2 * piece + 1] * (double)count; }

/* Whether it can be paid for. After one that cannot, nothing can. */
static inline int afford(Self *g, int piece, long count) {
    g->left[0] -= work_of(g, piece, count);
    if (g->left[0] < 0) g->left[0] = -INFINITY;
    return g->left[0] >= 0;
}

/* What was paid for, and not needed. */
INLINE void refund(Self *g, int piece, long count, int times) { g->left[0] += times * work_of(g, piece, count); }
