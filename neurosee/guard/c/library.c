/* The guard as Python calls it. An export holds the same files in the same order, with its own data for `data.h`. */
#include <float.h>
#include <math.h>
#include <stdint.h>
#include <string.h>

#include "../../sets/c/rules.h"

#include "data.h"

#include "forms.h"
#include "reachable.h"
#include "policies.h"
#include "inclusion.h"
#include "tube.h"
#include "cells.h"
#include "filter.h"
#include "actuator.h"

int guard_reset(Self *g, const double *x, const double *recent) { return begin_episode(g, x, recent); }

int guard_step(Self *g, const double *x, const double *wanted, double *u) { return filter_command(g, x, wanted, u); }

/* The length of each inner pair's plan for the readings x +- half, or 0. The last pair's is left as the kept one. */
void guard_prove(Self *g, const double *x, const double *half, const double *u, int64_t count, int64_t *lengths) {
    for (int64_t row = 0; row < count; row++) {
        g->length = g->next = g->proved = 0;
        g->expecting = take_reading(g, x + row * N, g->expected);
        for (int i = 0; i < N; i++) EXPECTED_HALF[i] = half ? half[i] : 0;
        lengths[row] = g->expecting && prove(g, g->expected, half, u + row * M) ? g->length : 0;
    }
}

/* Whether a reset finds a plan from each inner state. */
void guard_begin(Self *g, const double *x, int64_t count, int64_t *found) {
    for (int64_t row = 0; row < count; row++) found[row] = begin(g, x + row * N);
}

/* From g->pair +- g->half to g->image. */
void guard_advance(Self *g) { advance(g); }
