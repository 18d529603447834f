/* A parameter is the same at every step, so its product with a generator comes back each time, and mostly cancels as
 * that generator does. Taken for a new error at each step it would add up instead. Where SPAN is over 1, the model's
 * forms therefore end with an entry for the product of each side's xi, or parameter's, with each parameter's. */

#define PRODUCT(form, j, k) (form)[GENERATORS + D + Q + R + (j) * Q + (k)]

/* `out` is a times b, with the product of their radii in its error. Move the part of that which has entries to them. */
static void keep_products(const Self *g, double *restrict out, const double *a, const double *b) {
    double kept = 0;
    for (int k = 0; k < Q; k++) {
        const double of_a = a[GENERATORS + D + k], of_b = b[GENERATORS + D + k];
        for (int j = 0; j < D + Q && (of_a != 0 || of_b != 0); j++) {
            const double first = a[GENERATORS + j] * of_b, second = j < D ? b[GENERATORS + j] * of_a : 0;
            PRODUCT(out, j, k) += first + second;
            kept += fabs(first) + fabs(second);
        }
    }
    if (!(out[ERR] < INFINITY)) return;
    out[ERR] -= kept * (1 - 1e-9); /* the rest covers this function's own rounding */
    out[RADIUS] = size_of(out + GENERATORS, COLUMNS - GENERATORS) + out[ERR];
}

static void run_with_products(Self *g) {
    for (const Instruction *now = MODEL; now < MODEL + MODEL_LENGTH; now++) {
        run_rows(now, 1, g->inputs, g->slots, COLUMNS, COLUMNS - GENERATORS);
        if (now->operation == MULTIPLY) keep_products(g, SLOT(now->out), SLOT(now->a), SLOT(now->b));
    }
}
