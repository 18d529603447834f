/* Sums of products of Chebyshev polynomials, for `chebyshev.py`. A term's key holds each variable's degree in so many
 * bits. Terms come in the order of their sizes, the largest first. */

typedef struct {
    uint64_t key;
    double weight;
} Term;

typedef struct {
    Term *terms;
    int32_t *places; /* a hash table of indices into `terms`, from 1 */
    int64_t count, most;
    int shift;
    double left_out;
} Sum;

/* A term for which there is no room is left out. */
static inline void add_term(Sum *sum, uint64_t key, double weight) {
    const uint64_t last = UINT64_MAX >> sum->shift;
    uint64_t place = key * 0x9E3779B97F4A7C15u >> sum->shift;
    while (sum->places[place] && sum->terms[sum->places[place] - 1].key != key) place = (place + 1) & last;
    if (sum->places[place]) {
        sum->terms[sum->places[place] - 1].weight += weight;
    } else if (sum->count < sum->most) {
        sum->terms[sum->count++] = (Term){key, weight};
        sum->places[place] = (int32_t)sum->count;
    } else {
        sum->left_out += fabs(weight);
    }
}

/* In each variable that both have, T_p T_q = (T_(p + q) + T_|p - q|) / 2. `shifts` are those of `one`'s variables. */
static inline void add_product(Sum *sum, Term one, Term other, const int *shifts, int variables, uint64_t highest) {
    enum { MOST_SHARED = 8 };
    uint64_t keys[1 << MOST_SHARED];
    int count = 1;
    keys[0] = one.key + other.key;
    for (int k = 0; k < variables; k++) {
        const uint64_t p = one.key >> shifts[k] & highest, q = other.key >> shifts[k] & highest;
        if (!q) continue;
        if (p + q > highest || count == 1 << MOST_SHARED) {
            sum->left_out += fabs(one.weight * other.weight);
            return;
        }
        for (int old = 0; old < count; old++) keys[count + old] = keys[old] - (2 * (p < q ? p : q) << shifts[k]);
        count *= 2;
    }
    const double weight = one.weight * other.weight / count;
    for (int k = 0; k < count; k++) add_term(sum, keys[k], weight);
}

/* The terms of a times b, plus c, into `result`, which has room for `most`. Pairs whose product is under `least` are
 * left out. Returns the count, or -1 with no memory. `left_out` gets the sum of the sizes of all that was left out. */
int64_t multiply_add(const Term *a, int64_t a_count, const Term *b, int64_t b_count, const Term *c, int64_t c_count,
                     int64_t bits, double least, Term *result, int64_t most, double *left_out) {
    const uint64_t highest = ((uint64_t)1 << bits) - 1;
    int size = 4;
    while ((int64_t)1 << size < 2 * most) size++;
    Sum sum = {result, calloc((size_t)1 << size, sizeof(int32_t)), 0, most, 64 - size, 0};
    if (!sum.places) return -1;
    for (int64_t k = 0; k < c_count; k++) add_term(&sum, c[k].key, c[k].weight);
    double passed_over = 0; /* the size of b's terms from `b_count` on, which falls as a's terms do */
    for (const Term *one = a; one < a + a_count; one++) {
        int shifts[64], variables = 0;
        while (b_count > 0 && fabs(one->weight * b[b_count - 1].weight) < least) passed_over += fabs(b[--b_count].weight);
        sum.left_out += fabs(one->weight) * passed_over;
        for (int shift = 0; shift < 64 && b_count > 0; shift += (int)bits)
            if (one->key >> shift & highest) shifts[variables++] = shift;
        for (int64_t k = 0; k < b_count; k++) add_product(&sum, *one, b[k], shifts, variables, highest);
    }
    free(sum.places);
    *left_out = sum.left_out;
    return sum.count;
}
