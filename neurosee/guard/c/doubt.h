/* A reading outside the predicted set. Either it is wrong, or the plant was knocked, and the next readings tell which.
 *
 * Until they do, it is set aside as a lost one is, and the estimate is the prediction. A rival box follows the readings,
 * and the action serves that too where one can. The assumptions are given up at the third such reading in a row, or when
 * they come too often.
 *
 * A wrong reading may also lie inside the predicted set. It is then taken in, and the true one after it falls outside.
 * So g->earlier keeps the box that was predicted for the last reading. If the present one could follow from there, the
 * prediction from there takes the place of the estimate: it holds the state whichever of the two was wrong.
 */

/* Of a reading. An IMPOSSIBLE one is of no state at all, and one that is BORNE_OUT agrees with the rival. */
enum { BELIEVED, MISSING, IMPOSSIBLE, DOUBTED, BORNE_OUT, REFUTING };

/* Each doubt adds its WEIGHT to g->suspicion, and each reading that is believed takes 1 off. */
enum { MOST_IN_A_ROW = 2, WEIGHT = 24, MOST_SUSPICION = 7 * WEIGHT };
enum { AFTER_REFUTATION = 8 }; /* readings that must fit, before one is doubted again and not simply followed */

#define IN_DOUBT(verdict) ((verdict) == DOUBTED || (verdict) == BORNE_OUT)

static int may_doubt(const Self *g) { return g->doubts < MOST_IN_A_ROW && g->suspicion + WEIGHT <= MOST_SUSPICION; }

/* Not again so soon, or a model that is wrong at every step would be forgiven at every other. */
static int may_blame_the_last(const Self *g) { return g->calm >= 2; }

static void take_verdict(Self *g, int verdict) {
    g->verdict = verdict;
    if (verdict == BELIEVED) g->doubts = 0, g->calm += g->calm < 2, g->suspicion -= g->suspicion > 0;
    if (IN_DOUBT(verdict)) g->doubts++, g->calm = 0, g->suspicion += WEIGHT;
    if (verdict != REFUTING) return;
    g->doubts = g->calm = g->holding = 0;
    g->suspicion = MOST_SUSPICION - WEIGHT + AFTER_REFUTATION;
}

/* The step's status, where the verdict has the last word. */
static int status_under(const Self *g, int status) {
    return g->verdict == REFUTING ? SURPRISED : g->verdict > MISSING ? BAD_READING : status;
}

/* The box that an action should serve too. One doubted reading says nothing of the states that a sensor leaves out, so
 * the observer's guess at a knock stands in for them. */
static void rival_box(const Self *g, const double *x, double *box) {
    double innovation[Y + 1];
    memcpy(box, g->rival, 2 * N * sizeof *box);
    if (Y == 0 || g->verdict == BORNE_OUT) return;
    for (int j = 0; j < Y; j++) {
        const int i = READ_STATE[j];
        innovation[j] = i < 0 ? 0 : wrapped(box[i] - x[i], PERIOD[i]);
    }
    for (int i = 0; i < N; i++) box[i] = normalised(g, i, x[i] + dot(OBSERVER_GAIN + i * Y, innovation, Y)), box[N + i] = 0;
    for (int j = 0; j < Y; j++)
        if (READ_STATE[j] >= 0) box[READ_STATE[j]] = g->rival[READ_STATE[j]];
}

/* Move u toward the rival's own action, no further than it takes to serve both. Says whether that can be done. */
static int serve_both(Self *g, const double *x, const double *box, const double *other, double *u) {
    double blend[M];
    for (int parts = CHOICES > 0 ? 1 : 9; parts > 0 && afford(g, CANDIDATE, 0); parts /= 3) {
        for (int a = 0; a < M; a++) blend[a] = parts > 1 ? u[a] + (other[a] - u[a]) / parts : other[a];
        if ((parts == 1 || has_plan(g, box, box + N, blend)) && prove(g, x, 0, blend))
            return memcpy(u, blend, sizeof blend), 1;
    }
    return 0;
}

/* Let u serve the rival too, if it can. If not, the rival has its way once a reading has borne it out. */
static void heed_rival(Self *g, const double *x, double *u) {
    double box[2 * N], other[M];
    int serves = 0;
    if (!afford(g, CANDIDATE, 0)) return;
    rival_box(g, x, box);
    if (has_plan(g, box, box + N, u)) return;
    for (int number = CELLS ? 0 : 1; number >= 0 && !serves; number--) { /* the backup's action, and then the policy's */
        if (!afford(g, CANDIDATE, 0)) return;
        if (CELLS) certified_action(g, box, other);
        else candidate(g, box, number, other);
        serves = has_plan(g, box, box + N, other);
    }
    if ((serves && serve_both(g, x, box, other, u)) || g->verdict != BORNE_OUT) return;
    memcpy(u, other, sizeof other);
    g->length = g->next = g->proved = 0;
}
