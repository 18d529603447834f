/* What Python sees of `batch.c`. Both the compiler and cffi read this file, so it has no preprocessor lines. */

int evaluate(const Tape *tape, const double *z, int64_t count, int64_t inputs, double *result);
int enclose(const Tape *tape, const double *z, int64_t count, int64_t inputs, const double *spans, int64_t step,
            int64_t given, int64_t fresh, double *centres, double *generators, double *errors);
int slopes(const Tape *tape, const double *low, int64_t count, int64_t inputs, const double *high, int64_t variables,
           int64_t mode, double *results, int64_t *roughness);
int64_t multiply_add(const Term *a, int64_t a_count, const Term *b, int64_t b_count, const Term *c, int64_t c_count,
                     int64_t bits, double least, Term *result, int64_t most, double *left_out);
