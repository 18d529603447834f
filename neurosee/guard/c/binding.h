/* What Python sees of `library.c`. Both the compiler and cffi read this file, so it has no preprocessor lines.
 * `kernel.py` fills in the struct, and `layout.py` says what each name holds. */

typedef struct {
    int N, M, D, P, Q, R, COLUMNS, WIDE, CHOICES, CANDIDATES, GRID_SIDE, HORIZON, MEMORY, PATHS, LAYERS, WIDEST, SCORES,
        GROUPS, CELLS, LIPSCHITZ, PER_LEAF, SHELLS, OWN, DELAYED, LIMITED, MODEL_LENGTH, MODEL_COUNT, OFFSETS_LENGTH,
        OFFSETS_COUNT, CONSTRAINT_LENGTH, CONSTRAINT_COUNT, START_LENGTH, START_COUNT, BACKUP_LENGTH, BACKUP_COUNT,
        Y, SET, SPAN, SLABS, SHIFTED, TERMS, CAPACITY, FORGIVING, OWN_STATES, SENSOR_LENGTH, SENSOR_COUNT, U, PARTS, SCENERY,
        SIGNALS, MOVABLE, FAMILY_MAP_LENGTH, FAMILY_MAP_COUNT, BOXES, POWERS, DEPTHS, OFFSETS_VARY, NOTED,
        BETWEEN, UNTRACED, FORESIGHT, RATE_INPUTS, RATES_LENGTH, RATES_COUNT;
    const double *LOW, *HIGH, *PERIOD, *STOP_LOW, *STOP_HIGH, *WALL_LOW, *WALL_HIGH, *NOISE, *MARGIN,
        *ACTION_LOW, *ACTION_HIGH,
        *DISCRETE, *PARAMETERS, *SPANS, *LUMPED, *WEIGHTS, *CHANNEL_AXES, *CHANNEL_EQUILIBRIUM, *CHANNEL_ROOM,
        *CHANNEL_SHARES, *CHANNEL_SLOPES, *EQUILIBRIUM, *ROOT, *GAINS, *CERTIFIED, *IDLE, *SLAB,
        *READING_ERROR, *READING_PERIOD, *REST_READING, *REST_ACTION, *OBSERVER_MODEL, *OBSERVER_SENSING,
        *OBSERVER_GAIN, *CORRECTIONS, *SHIFT, *INITIAL, *COVERED_LOW, *COVERED_HIGH, *POSSIBLE_LOW,
        *POSSIBLE_HIGH, *SCENE, *VICINITY, *ANCHOR_LOW, *ANCHOR_HIGH, *EXCURSION, *AIM, *STRIDE, *WORK, *SEARCH_BUDGET,
        *BOX_MIDDLES, *BOX_HALVES, *NUMBERS, *LEAN, *BOW, *OVERSHOOT, *STEADYING;
    const float *SEEN, *ENDS, *SPLIT, *NETWORK, *LINEAR;
    const int *FIRST_LEAF, *GROUP, *WIDTHS, *SHAPE, *READ_STATE, *ROLE, *PART_ROWS, *PART_OUTPUTS, *TREES,
        *HIGHEST, *BOX_SAVINGS;
    const short *CHOICE;
    const unsigned char *NODES;
    const signed char *AXIS;
    const unsigned short *LEAVES, *MODEL_OUTPUTS, *OFFSETS_OUTPUTS, *CONSTRAINT_OUTPUTS, *START_OUTPUTS,
        *BACKUP_OUTPUTS, *SENSOR_OUTPUTS, *FAMILY_MAP_OUTPUTS, *RATES_OUTPUTS;
    const Instruction *MODEL, *OFFSETS, *CONSTRAINT, *START, *BACKUP, *SENSOR, *FAMILY_MAP, *RATES;
    double *plans, *expected, *inner, *inputs, *slots, *image, *other_image, *pair, *half, *states, *mixed, *wide_slots,
        *estimate, *tracked, *applied, *bounds, *missed, *sensed, *sides, *along, *channel, *scenes, *signals,
        *given, *anchors, *swept, *vicinities, *origin, *intrusion, *equilibrium, *left, *reserved, *lines,
        *path, *excess, *limiters, *previous, *push, *paces, *earlier, *rival, *taken, *merges;
    float *hidden, *margins;
    int *active, *near;
    int kept, length, next, proved, expecting, terms, lost, ready, scene, pending, weighing, count, reached, arrived,
        by_backup, from_box, unfinished, refused, holding, hurried, sustained, verdict, doubts, suspicion, believed,
        calm, unsure, turn, looks, astray, rival_astray;
} Self;

int guard_reset(Self *g, const double *x, const double *recent);
int guard_step(Self *g, const double *x, const double *wanted, double *u);
void guard_ready(Self *g);
int guard_scene(Self *g, const double *numbers);
void guard_prove(Self *g, const double *x, const double *half, const double *u, int64_t count, int64_t *lengths);
void guard_begin(Self *g, const double *x, int64_t count, int64_t *found);
void guard_nearest(Self *g, const double *x, double *u, int64_t count, int64_t *statuses);
int guard_judge(Self *g, const double *given);
int guard_observe(Self *g, const double *y);
int guard_act(Self *g, const double *wanted, double *u);
int guard_plan(Self *g);
int guard_adopt(Self *g, const double *given);
int guard_estimate(Self *g, const double *y, const double *u, const char *follows, const char *guarded, int64_t count,
                   double *bounds);
void guard_stage(Self *g, int64_t stage, const double *y);
void guard_settle(Self *g, int64_t steps);
void guard_advance(Self *g);
void guard_first(Self *g, double *x);
void guard_read(Self *g, const double *x, double *y);
void guard_move(Self *g, double *x, const double *u);
