/* The guard's data, where its sizes are known at run time alone. `kernel.py` reads this struct and fills it in, and
 * `layout.py` says what each name holds. An export has the same names as constants, and its memory as arrays. */

#define SIZES_AT_RUN_TIME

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

/* Unless g->merges is null, it has their count and then a row for each. */
static inline void note_merge(double *merges, int place, int partner, double ratio) {
    if (!merges) return;
    double *row = merges + 3 * (int)++merges[0];
    row[0] = place, row[1] = partner, row[2] = ratio;
}
#define NOTE_MERGE(place, partner, ratio) note_merge(g->merges, place, partner, ratio)

#define N (g->N)
#define M (g->M)
#define D (g->D)
#define P (g->P)
#define Q (g->Q)
#define R (g->R)
#define COLUMNS (g->COLUMNS)
#define WIDE (g->WIDE)
#define CHOICES (g->CHOICES)
#define CANDIDATES (g->CANDIDATES)
#define GRID_SIDE (g->GRID_SIDE)
#define HORIZON (g->HORIZON)
#define MEMORY (g->MEMORY)
#define PATHS (g->PATHS)
#define LAYERS (g->LAYERS)
#define WIDEST (g->WIDEST)
#define SCORES (g->SCORES)
#define GROUPS (g->GROUPS)
#define CELLS (g->CELLS)
#define LIPSCHITZ (g->LIPSCHITZ)
#define PER_LEAF (g->PER_LEAF)
#define SHELLS (g->SHELLS)
#define OWN (g->OWN)
#define DELAYED (g->DELAYED)
#define LIMITED (g->LIMITED)
#define MODEL_LENGTH (g->MODEL_LENGTH)
#define MODEL_COUNT (g->MODEL_COUNT)
#define OFFSETS_LENGTH (g->OFFSETS_LENGTH)
#define OFFSETS_COUNT (g->OFFSETS_COUNT)
#define CONSTRAINT_LENGTH (g->CONSTRAINT_LENGTH)
#define CONSTRAINT_COUNT (g->CONSTRAINT_COUNT)
#define START_LENGTH (g->START_LENGTH)
#define START_COUNT (g->START_COUNT)
#define BACKUP_LENGTH (g->BACKUP_LENGTH)
#define BACKUP_COUNT (g->BACKUP_COUNT)
#define LOW (g->LOW)
#define HIGH (g->HIGH)
#define PERIOD (g->PERIOD)
#define STOP_LOW (g->STOP_LOW)
#define STOP_HIGH (g->STOP_HIGH)
#define WALL_LOW (g->WALL_LOW)
#define WALL_HIGH (g->WALL_HIGH)
#define NOISE (g->NOISE)
#define ACTION_LOW (g->ACTION_LOW)
#define ACTION_HIGH (g->ACTION_HIGH)
#define DISCRETE (g->DISCRETE)
#define PARAMETERS (g->PARAMETERS)
#define SPANS (g->SPANS)
#define LUMPED (g->LUMPED)
#define WEIGHTS (g->WEIGHTS)
#define CHANNEL_AXES (g->CHANNEL_AXES)
#define CHANNEL_EQUILIBRIUM (g->CHANNEL_EQUILIBRIUM)
#define CHANNEL_ROOM (g->CHANNEL_ROOM)
#define CHANNEL_SHARES (g->CHANNEL_SHARES)
#define CHANNEL_SLOPES (g->CHANNEL_SLOPES)
#define EQUILIBRIUM (g->EQUILIBRIUM)
#define ROOT (g->ROOT)
#define GAINS (g->GAINS)
#define CERTIFIED (g->CERTIFIED)
#define IDLE (g->IDLE)
#define SEEN (g->SEEN)
#define ENDS (g->ENDS)
#define SPLIT (g->SPLIT)
#define NETWORK (g->NETWORK)
#define LINEAR (g->LINEAR)
#define FIRST_LEAF (g->FIRST_LEAF)
#define GROUP (g->GROUP)
#define WIDTHS (g->WIDTHS)
#define SHAPE (g->SHAPE)
#define CHOICE (g->CHOICE)
#define AXIS (g->AXIS)
#define LEAVES (g->LEAVES)
#define MODEL_OUTPUTS (g->MODEL_OUTPUTS)
#define OFFSETS_OUTPUTS (g->OFFSETS_OUTPUTS)
#define CONSTRAINT_OUTPUTS (g->CONSTRAINT_OUTPUTS)
#define START_OUTPUTS (g->START_OUTPUTS)
#define BACKUP_OUTPUTS (g->BACKUP_OUTPUTS)
#define MODEL (g->MODEL)
#define OFFSETS (g->OFFSETS)
#define CONSTRAINT (g->CONSTRAINT)
#define START (g->START)
#define BACKUP (g->BACKUP)
#define Y (g->Y)
#define SET (g->SET)
#define SLABS (g->SLABS)
#define TERMS (g->TERMS)
#define CAPACITY (g->CAPACITY)
#define FORGIVING (g->FORGIVING)
#define OWN_STATES (g->OWN_STATES)
#define SENSOR_LENGTH (g->SENSOR_LENGTH)
#define SENSOR_COUNT (g->SENSOR_COUNT)
#define SLAB (g->SLAB)
#define READING_ERROR (g->READING_ERROR)
#define READING_PERIOD (g->READING_PERIOD)
#define REST_READING (g->REST_READING)
#define REST_ACTION (g->REST_ACTION)
#define OBSERVER_MODEL (g->OBSERVER_MODEL)
#define OBSERVER_SENSING (g->OBSERVER_SENSING)
#define OBSERVER_GAIN (g->OBSERVER_GAIN)
#define INITIAL (g->INITIAL)
#define READ_STATE (g->READ_STATE)
#define SENSOR_OUTPUTS (g->SENSOR_OUTPUTS)
#define SENSOR (g->SENSOR)
#define CORRECTIONS (g->CORRECTIONS)
#define SPAN (g->SPAN)
#define SHIFT (g->SHIFT)
#define SHIFTED (g->SHIFTED)
#define MARGIN (g->MARGIN)
#define BETWEEN (g->BETWEEN)
#define UNTRACED (g->UNTRACED)
#define LEAN (g->LEAN)
#define BOW (g->BOW)
#define OVERSHOOT (g->OVERSHOOT)
#define RATES (g->RATES)
#define RATES_LENGTH (g->RATES_LENGTH)
#define RATES_COUNT (g->RATES_COUNT)
#define RATES_OUTPUTS (g->RATES_OUTPUTS)
#define RATE_INPUTS (g->RATE_INPUTS)
#define U (g->U)
#define PARTS (g->PARTS)
#define SCENERY (g->SCENERY)
#define SIGNALS (g->SIGNALS)
#define MOVABLE (g->MOVABLE)
#define FAMILY_MAP (g->FAMILY_MAP)
#define FAMILY_MAP_LENGTH (g->FAMILY_MAP_LENGTH)
#define FAMILY_MAP_COUNT (g->FAMILY_MAP_COUNT)
#define FAMILY_MAP_OUTPUTS (g->FAMILY_MAP_OUTPUTS)
#define COVERED_LOW (g->COVERED_LOW)
#define COVERED_HIGH (g->COVERED_HIGH)
#define POSSIBLE_LOW (g->POSSIBLE_LOW)
#define POSSIBLE_HIGH (g->POSSIBLE_HIGH)
#define SCENE (g->SCENE)
#define VICINITY (g->VICINITY)
#define ANCHOR_LOW (g->ANCHOR_LOW)
#define ANCHOR_HIGH (g->ANCHOR_HIGH)
#define EXCURSION (g->EXCURSION)
#define AIM (g->AIM)
#define STRIDE (g->STRIDE)
#define ROLE (g->ROLE)
#define PART_ROWS (g->PART_ROWS)
#define PART_OUTPUTS (g->PART_OUTPUTS)
#define WORK (g->WORK)
#define SEARCH_BUDGET (g->SEARCH_BUDGET)
#define BOXES (g->BOXES)
#define POWERS (g->POWERS)
#define DEPTHS (g->DEPTHS)
#define OFFSETS_VARY (g->OFFSETS_VARY)
#define BOX_MIDDLES (g->BOX_MIDDLES)
#define BOX_HALVES (g->BOX_HALVES)
#define NUMBERS (g->NUMBERS)
#define TREES (g->TREES)
#define HIGHEST (g->HIGHEST)
#define BOX_SAVINGS (g->BOX_SAVINGS)
#define NODES (g->NODES)
#define NOTED (g->NOTED)
#define FORESIGHT (g->FORESIGHT)
#define STEADYING (g->STEADYING)
