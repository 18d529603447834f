/* What Python sees of `batch.c`. Both the compiler and cffi read this file, so it has no preprocessor lines. */

int evaluate(const Tape *tape, const double *z, int64_t count, int64_t inputs, double *result);
int enclose(const Tape *tape, const double *z, int64_t count, int64_t inputs, const double *spans, int64_t step,
            int64_t given, int64_t fresh, double *centres, double *generators, double *errors);
int slopes(const Tape *tape, const double *low, int64_t count, int64_t inputs, const double *high, int64_t variables,
           int64_t mode, double *results, int64_t *roughness);
int64_t multiply_add(const Term *a, int64_t a_count, const Term *b, int64_t b_count, const Term *c, int64_t c_count,
                     int64_t bits, double least, Term *result, int64_t most, double *left_out);

/* Of many terms, as `largest.py` builds it. */
typedef struct {
    const Tape *tapes; /* one for each term, and then one that has them all as its outputs */
    const double *weights, *shifts;
    const int64_t *axes; /* the inputs that the terms read */
    const double *ends;  /* of the root along those: low ones, and then high ones */
    /* A node is cut at `cuts` along the axis in `sides`. Its children are side by side, and a leaf has 0 for them. */
    const int64_t *children, *sides;
    const double *cuts;
    const int64_t *firsts, *listed; /* a leaf's tapes are those from listed[firsts[node]] up to the next node's */
    int64_t terms, axis_count;
} Tree;

int largest_term(const Tree *tree, const double *z, int64_t count, int64_t inputs, const double *half, double *result);
