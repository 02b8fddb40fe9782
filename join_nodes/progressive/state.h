/*
 * state.h
 *	  The executor state of Progressive Merge Join.
 *
 * Three tasks can yield events: reading rows into a block, sweeping two blocks, and finishing a
 * block's rows.  A step of the algorithm starts a task, and names the step that follows it.
 */
#ifndef JOINERY_PROGRESSIVE_STATE_H
#define JOINERY_PROGRESSIVE_STATE_H

#include "join_nodes/executor/row_reader.h"
#include "join_nodes/lookup/extents/sweep.h"
#include "support/external_sort.h"

/* Each batch sweeps the whole kept input, so it is a fixed part of that, or else fits the cache. */
#define BATCHES_PER_KEPT_INPUT 4
#define MIN_BATCH_ROWS 4096

typedef struct ProgressiveState ProgressiveState;
typedef void (*Step)(ProgressiveState *state);

typedef enum Task
{
	TASK_NONE,
	TASK_READ,
	TASK_SWEEP,
	TASK_FINISH
} Task;

typedef enum ProgressiveCounter
{
	COUNT_ROWS_BEFORE_OUTPUT,
	COUNT_EARLY_JOINS,
	COUNT_ROWS_SORTED,
	COUNT_RUNS,
	COUNT_PEAK_MEMORY,
	COUNT_PEAK_DISK,
	COUNT_ESTIMATED_ROWS,
	COUNT_ESTIMATES
} ProgressiveCounter;

typedef struct ProgressiveSide
{
	RowFormat format;
	RowReader reader;
	RowBlock block;
	int64 rows_read;
	bool exhausted;

	ExternalSort sort;
	bool has_next; /* sort.merger has a row that no window has taken yet */

	/* The rows of earlier windows that can meet rows yet to come. */
	SpillFile carried;
} ProgressiveSide;

/* One pass over a side's carried rows, a chunk at a time. */
typedef struct CarryPass
{
	JoinSide side;
	SpillReader reader;
	SpillFile survivors;
	RowBlock chunk;
} CarryPass;

struct ProgressiveState
{
	JoineryState join;
	Shape shape;
	Size memory;
	MemoryContext context;
	ProgressiveSide side[2];

	Task task;
	Step step; /* NULL at the end */
	JoinSide task_side;
	int64 rows_wanted;	 /* TASK_READ stops when it has read so many in all */
	RowBlock *finishing; /* TASK_FINISH */
	size_t position;	 /* in "finishing", or in the sweep's pairs */
	Sweep sweep;

	int round;		   /* early joins done: two rows from before the last have met already */
	int64 sample_rows; /* for the next early join, or the next batch */
	int64 pairs;	   /* reported in this scan */
	JoinSide kept;
	bool kept_is_complete;
	Step after_merge;
	CarryPass carry;
	int32 usual_srid; /* see RowReader */
	int writer;		  /* this process, among those that write shared runs */

	bool has_output;
};

/* tasks.c */
extern JoinEvent progressive_next(JoineryState *join);
extern void start_reading(ProgressiveState *state, JoinSide side, int64 rows, Size bytes,
						  Step then);
extern void start_sweep(ProgressiveState *state, RowBlock *outer, RowBlock *inner, Step then);
extern void start_finishing(ProgressiveState *state, JoinSide side, RowBlock *block, Step then);
extern bool has_costly_geometries(const ProgressiveState *state, JoinSide side);
extern void note_resources(ProgressiveState *state);
extern void note_estimate(ProgressiveState *state);

/* runs.c */
extern void write_block_as_run(ProgressiveState *state, JoinSide side);
extern void open_run_mergers(ProgressiveState *state);
extern void load_runs(ProgressiveState *state, JoinSide side);

/* shared_runs.c */
extern Size shared_runs_size(JoineryState *join, ParallelContext *context);
extern void shared_runs_init(JoineryState *join, ParallelContext *context);
extern void shared_runs_reset(JoineryState *join, ParallelContext *context);
extern void shared_runs_attach(JoineryState *join);
extern bool shares_runs(const ProgressiveState *state);
extern bool begin_shared_runs(ProgressiveState *state);
extern void publish_shared_runs(ProgressiveState *state);
extern double adopt_shared_runs(ProgressiveState *state);

/* windows.c */
extern void start_window_merge(ProgressiveState *state, Step then);
extern void close_window_merge(ProgressiveState *state);

/* exec.c */
extern const JoinCounter progressive_counters[];
extern void progressive_begin(JoineryState *join);
extern bool progressive_rescan(JoineryState *join, bool inner_unchanged);
extern void progressive_end(JoineryState *join);
extern void progressive_explain(JoineryState *join, const int64 *totals, ExplainState *es);

/* How memory is divided while runs are merged. */
#define REDUCE_SHARE(memory) ((memory) *3 / 4) /* alone, before the others */
#define REDUCE_BYTES(state) REDUCE_SHARE((state)->memory)
#define MERGE_BUFFER_BYTES(state) ((state)->memory / 2)
#define WINDOW_BYTES(state) ((state)->memory / 8)
#define CHUNK_BYTES(state) ((state)->memory / 8)

#endif
