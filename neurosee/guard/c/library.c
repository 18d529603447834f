/* The guard as Python calls it. An export holds the same files in the same order, with its own data for `data.h`. */
#include <float.h>
#include <math.h>
#include <stdint.h>
#include <string.h>

#include "../../sets/c/rules.h"

#include "data.h"

#include "forms.h"
#include "work.h"
#include "products.h"
#include "polynomial.h"
#include "reachable.h"
#include "zonotopes.h"
#include "policies.h"
#include "constraints.h"
#include "between.h"
#include "equilibria.h"
#include "inclusion.h"
#include "estimate.h"
#include "observer.h"
#include "tube.h"
#include "cells.h"
#include "filter.h"
#include "nearest.h"
#include "smooth.h"
#include "scenes.h"
#include "doubt.h"
#include "states.h"
#include "readings.h"
#include "actuator.h"

/* An export has this apart from the guard. */
#include "closed_loop.h"

int guard_reset(Self *g, const double *x, const double *recent) { return begin_episode(g, x, recent); }

int guard_step(Self *g, const double *x, const double *wanted, double *u) { return filter_command(g, x, wanted, u); }

void guard_ready(Self *g) { make_ready(g); }

int guard_scene(Self *g, const double *numbers) { return set_scene(g, numbers); }

/* With a sensor, move the estimate to x. Returns 0 for what cannot be a state. */
static int place(Self *g, const double *x) {
    g->length = g->next = g->proved = g->lost = g->astray = 0;
    g->expecting = take_reading(g, x, g->expected);
    for (int i = 0; i < N && Y > 0; i++) ESTIMATE(i)[CENTRE] = g->given[i] = g->expected[i];
    return g->expecting;
}

/* The length of each inner pair's plan for the readings x +- half, or 0. The last pair's is left as the kept one. */
void guard_prove(Self *g, const double *x, const double *half, const double *u, int64_t count, int64_t *lengths) {
    for (int64_t row = 0; row < count; row++) {
        for (int i = 0; i < N; i++) EXPECTED_HALF[i] = half ? half[i] : 0;
        lengths[row] = place(g, x + row * N) && prove(g, g->expected, half, u + row * M) ? g->length : 0;
    }
}

/* Whether a reset finds a plan from each inner state. Unless that is read whole, the estimate is moved there. */
void guard_begin(Self *g, const double *x, int64_t count, int64_t *found) {
    for (int64_t row = 0; row < count; row++)
        found[row] = Y == 0      ? begin(g, x + row * N)
                     : FORGIVING ? place(g, x + row * N) && first_plan(g, g->expected)
                                 : begin_observed(g, x + row * N);
}

/* Move each inner action to the nearest that is proved at its inner state, as a first step would. Where none is, that
 * is the best effort. */
void guard_nearest(Self *g, const double *x, double *u, int64_t count, int64_t *statuses) {
    for (int64_t row = 0; row < count; row++) {
        double wanted[M], *action = u + row * M;
        memcpy(wanted, action, sizeof wanted);
        memset(g->limiters, 0, M * LIMITER_SIZE * sizeof *g->limiters);
        g->proved = place(g, x + row * N) && first_plan(g, g->expected);
        fall_back(g, g->expected, action);
        statuses[row] = g->expecting ? nearest(g, g->expected, wanted, action) : NO_READING;
    }
}

/* Without a sensor, what the next step would make of this inner reading. */
int guard_judge(Self *g, const double *given) {
    double x[N];
    return judge(g, given, x);
}

/* The two halves of a step with a sensor, on inner readings and actions. */
int guard_observe(Self *g, const double *y) { return observe(g, y, 1); }

int guard_act(Self *g, const double *wanted, double *u) { return act(g, wanted, u); }

int guard_plan(Self *g) { return plan_again(g) && !g->astray; }

/* Go on from an estimate that has been written into g. Returns 0 if it rules out the reading. */
int guard_adopt(Self *g, const double *given) {
    double y[Y + 1];
    mark_lost(g, given, y);
    note_given(g, y);
    g->length = g->next = g->proved = g->lost = g->astray = 0;
    take_verdict(g, BELIEVED);
    save_box(g, g->earlier);
    if (!correct(g, y)) return 0;
    write_bounds(g, y);
    return 1;
}

/* The estimate's ends at each row of readings, which the actions lie between. It begins again at each row that does
 * not `follow`. The step into a row that is `guarded` was proved. Returns the first row that is ruled out, or `count`. */
int guard_estimate(Self *g, const double *y, const double *u, const char *follows, const char *guarded, int64_t count,
                   double *bounds) {
    for (int64_t row = 0; row < count; row++) {
        g->expecting = follows[row];
        g->proved = follows[row] && guarded[row];
        if (!observe(g, y + row * Y, 0)) return (int)row;
        memcpy(bounds + 2 * N * row, g->bounds, 2 * N * sizeof *bounds);
        memcpy(g->applied, u + row * M, M * sizeof *u);
    }
    return (int)count;
}

/* The parts of the estimate's update, one at a time. TAKE + j is that of reading j. */
void guard_stage(Self *g, int64_t stage, const double *y) {
    enum { FROM_INITIAL, FROM_ANYWHERE, REDUCE, WIDEN, MOVE, TAKE };
    if (stage < REDUCE) restart(g, y, stage == FROM_ANYWHERE);
    else if (stage == REDUCE) make_room(g, STEP_ROOM);
    else if (stage == WIDEN) widen_to_limits(g, 1, 1);
    else if (stage == MOVE) move_estimate(g, 1);
    else if (!isnan(y[stage - TAKE])) take_in(g, (int)stage - TAKE, y[stage - TAKE]);
}

/* The estimate after so many steps at the equilibrium, in which each reading is the one that was foreseen. */
void guard_settle(Self *g, int64_t steps) {
    double y[Y + 1];
    g->terms = Q * SPAN;
    memcpy(g->applied, REST_ACTION, M * sizeof(double));
    for (int i = 0; i < N; i++) clear(ESTIMATE(i) + GENERATORS, g->terms);
    for (int64_t step = 0; step < steps; step++) {
        for (int i = 0; i < N; i++) ESTIMATE(i)[CENTRE] = EQUILIBRIUM[i];
        foresee(g, 1);
        sense(g);
        for (int j = 0; j < Y; j++) y[j] = SENSED(j)[CENTRE];
        correct(g, y);
    }
}

/* From g->pair +- g->half to g->image. */
void guard_advance(Self *g) { advance(g); }

void guard_first(Self *g, double *x) { first_state(g, x); }

void guard_read(Self *g, const double *x, double *y) { read_state(g, x, y); }

void guard_move(Self *g, double *x, const double *u) { move_state(g, x, u); }
