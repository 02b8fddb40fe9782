/*
 * exec.c
 *	  Progressive Merge Join: a sort-merge join that reports pairs while it reads.
 *
 * After Dittrich, Seeger, Taylor and Widmayer, "On Producing Join Results Early".  It joins a
 * sample of each input, doubles the samples, and reports only the pairs that have a new row:
 *
 *		outer:  7 2 | 9 4 | 1 8 5 3			inner:  2 6 | 7 1 | 4 5 0 9
 *
 *		round 0		2 7				 with  2 6				   reports 2
 *		round 1		2 4 7 9			 with  1 2 6 7			   reports 7, as the 2s have met
 *		last		1 2 3 4 5 7 8 9	 with  0 1 2 4 5 6 7 9	   reports 1, 4, 5 and 9
 *
 * A sample of X rows out of N yields (X / N)^2 of the result, so the last rounds would cost the
 * most and repeat the most; they are left out.  Without a need for early rows all rounds are.
 *
 * The last join keeps the smaller input if that fits in memory, and sweeps the other past it in
 * sorted batches.  Otherwise both go to sorted runs, which are joined during their merge.  Samples
 * that outgrow memory go on doubling in the same way.
 *
 * Each state is a function, a Step.  It may start one task (tasks.c), which yields events, and it
 * names the step that runs when that task is done.  "Kept" is the input thought to be the smaller.
 *
 *	step				its task						then
 *	start_scan			none							the first step of one of the groups below
 *
 *	grow_sample			read more of the kept input		grow_other_sample
 *	grow_other_sample	read as much of the other		sweep_sample; read_batch if kept has ended
 *	sweep_sample		join the two samples			after_sample; sweep_batch if the other has
 *														ended, and so becomes the kept one
 *	after_sample		none							grow_sample, grow_runs or read_kept_input
 *
 *	read_kept_input		read it while it fits			after_kept_input
 *	after_kept_input	none							read_batch if it has ended, grow_runs if
 *														memory is full, else grow_sample
 *
 *	read_batch			read part of the other input	sweep_batch
 *	sweep_batch			join that with the kept input	finish_batch; grow_runs for ordered output
 *	finish_batch		report its unmatched rows		next_batch
 *	next_batch			last, the kept input's			read_batch, or the end
 *
 *	grow_runs			write a run, and read the next	grow_runs, or the merge (windows.c)
 *	merged_early		none; follows an early merge	grow_runs
 *
 *	grow_shared_runs	as grow_runs, in each process	grow_shared_runs, or join_shared_runs
 *	join_shared_runs	none							read_batch if all runs fit, else grow_runs
 */
#include "postgres.h"

#include "miscadmin.h"
#include "utils/memutils.h"

#include "join_nodes/progressive/state.h"

#define FIRST_SAMPLE_ROWS 64
#define ALL_ROWS PG_INT64_MAX

#define MIN_TELLING_PAIRS 10
#define MAX_AIMED_GROWTH 3.0
#define AIM_MARGIN 1.08

/* No early join takes more than this part of the smaller input; on disk it also reads it again. */
#define MAX_SAMPLE_SHARE 0.25
#define MAX_SPILLED_SAMPLE_SHARE 0.125

#define FIRST_RUN_BYTES ((Size) 4 * 1024 * 1024)

const JoinCounter progressive_counters[] = {
	[COUNT_ROWS_BEFORE_OUTPUT] = {"Rows Read Before First Output", COUNTER_MAX},
	[COUNT_EARLY_JOINS] = {"Early Joins", COUNTER_SUM},
	[COUNT_ROWS_SORTED] = {"Rows Sorted", COUNTER_SUM},
	[COUNT_RUNS] = {"Runs", COUNTER_SUM},
	[COUNT_PEAK_MEMORY] = {"Peak Memory", COUNTER_PEAK_BYTES},
	[COUNT_PEAK_DISK] = {"Peak Disk", COUNTER_PEAK_BYTES, .shows_spill = true},
	[COUNT_ESTIMATED_ROWS] = {"Estimated Result Rows", COUNTER_HIDDEN},
	[COUNT_ESTIMATES] = {"Estimates", COUNTER_HIDDEN},
	{NULL},
};

static void read_batch(ProgressiveState *state);
static void grow_runs(ProgressiveState *state);
static void grow_sample(ProgressiveState *state);

static RowBlock *
block_of(ProgressiveState *state, JoinSide side)
{
	return &state->side[side].block;
}

static JoinSide
streamed_side(const ProgressiveState *state)
{
	return OTHER_SIDE(state->kept);
}

static bool
both_exhausted(const ProgressiveState *state)
{
	return state->side[OUTER_SIDE].exhausted && state->side[INNER_SIDE].exhausted;
}

/* What blocks may take.  The rest is for file buffers, and for the slack in growing arrays. */
static Size
block_memory(const ProgressiveState *state)
{
	return state->memory - Min(state->memory / 16 + (Size) 4 * BLCKSZ, state->memory / 2);
}

static Size
kept_memory(const ProgressiveState *state)
{
	return block_memory(state) / 8 * 7;
}

static Size
memory_left_by(ProgressiveState *state, JoinSide side)
{
	return block_memory(state) - Min(row_block_bytes(block_of(state, side)), kept_memory(state));
}

static void
sweep_blocks(ProgressiveState *state, Step then)
{
	start_sweep(state, block_of(state, OUTER_SIDE), block_of(state, INNER_SIDE), then);
}

static void
count_early_join(ProgressiveState *state)
{
	note_estimate(state);
	state->join.counters[COUNT_EARLY_JOINS]++;
	state->round++;
	Assert(state->round <= PG_UINT8_MAX); /* it must fit a row's marks */
}

/*
 * Should samples of this size be joined?  Yes while they are a small share of the kept input, for
 * then little work is repeated.  Also yes once more rows have been read than the planner expected:
 * the input's end may then be any distance away, and early rows are still wanted.
 */
static bool
is_early(const ProgressiveState *state, int64 sample_rows, double share)
{
	double expected = state->shape.expected_rows[state->kept];

	return state->shape.early && ((double) sample_rows <= expected * share ||
								  (double) state->side[state->kept].rows_read > expected);
}

/* One input is kept in memory, and the other streams past it. */

static void
next_batch(ProgressiveState *state)
{
	JoinSide streamed = streamed_side(state);

	if (state->shape.early && !state->side[streamed].exhausted)
		note_estimate(state);
	row_block_reset(block_of(state, streamed));
	if (state->side[streamed].exhausted)
		start_finishing(state, state->kept, block_of(state, state->kept), NULL);
	else
		read_batch(state);
}

static void
finish_batch(ProgressiveState *state)
{
	start_finishing(state, streamed_side(state), block_of(state, streamed_side(state)), next_batch);
}

static void
sweep_batch(ProgressiveState *state)
{
	Assert(state->kept_is_complete);
	if (state->shape.ordered && !both_exhausted(state))
	{
		/* Batches would each be in order, but not the whole. */
		state->kept_is_complete = false;
		grow_runs(state);
	}
	else
		sweep_blocks(state, finish_batch);
}

static void
read_batch(ProgressiveState *state)
{
	JoinSide streamed = streamed_side(state);
	int64 kept_rows = (int64) block_of(state, state->kept)->count;
	int64 rows = Max(kept_rows / BATCHES_PER_KEPT_INPUT, MIN_BATCH_ROWS);

	Assert(state->side[state->kept].exhausted);
	state->kept_is_complete = true;
	if (kept_rows == 0 && !state->join.side[streamed].preserved)
	{
		state->step = NULL;
		return;
	}
	if (state->shape.ordered || (has_costly_geometries(state, state->kept) && !state->shape.early))
		rows = ALL_ROWS;
	else if (state->shape.early && state->sample_rows < rows)
	{
		rows = state->sample_rows;
		state->sample_rows *= 2;
	}
	start_reading(state, streamed, rows, memory_left_by(state, state->kept), sweep_batch);
}

/* Neither input fits: both go to sorted runs. */

static void
merged_early(ProgressiveState *state)
{
	Assert(state->join.jointype == JOIN_INNER);
	count_early_join(state);
	grow_runs(state);
}

/* Matched flags are not written back to the runs, so only an inner join can merge them twice. */
static bool
wants_early_merge(const ProgressiveState *state, int64 sample_rows)
{
	return state->join.jointype == JOIN_INNER &&
		   is_early(state, sample_rows, MAX_SPILLED_SAMPLE_SHARE);
}

/*
 * The size of the next run.  Touching a page of memory for the first time costs more than merging a
 * few more runs, so runs start small and use the same memory again.  They grow as they become many.
 */
static Size
run_memory(const ProgressiveState *state, JoinSide side)
{
	return Min(block_memory(state), FIRST_RUN_BYTES * (1 + state->side[side].sort.run_count / 8));
}

static void
grow_runs(ProgressiveState *state)
{
	ProgressiveSide *kept = &state->side[state->kept];
	ProgressiveSide *other = &state->side[streamed_side(state)];
	int64 rows_read = Max(kept->rows_read, other->rows_read);
	bool early =
		!kept->exhausted && !other->exhausted && wants_early_merge(state, state->sample_rows);
	JoinSide side = state->kept;

	Assert(!state->kept_is_complete);
	if (both_exhausted(state))
	{
		start_window_merge(state, NULL);
		return;
	}
	if (early && Min(kept->rows_read, other->rows_read) >= state->sample_rows)
	{
		/*
		 * Each early merge reads all runs so far.  Once the input is longer than expected, the next
		 * waits for four times the rows, so that all of them together read 4/3 of the last.
		 */
		state->sample_rows =
			rows_read * ((double) rows_read > state->shape.expected_rows[side] ? 4 : 2);
		start_window_merge(state, merged_early);
		return;
	}

	if (kept->exhausted || (early && kept->rows_read >= state->sample_rows))
		side = streamed_side(state);
	write_block_as_run(state, OUTER_SIDE);
	write_block_as_run(state, INNER_SIDE);
	row_block_release(block_of(state, OTHER_SIDE(side)));
	start_reading(state, side, early ? state->sample_rows - state->side[side].rows_read : ALL_ROWS,
				  run_memory(state, side), grow_runs);
}

/* The input that should be the smaller is read, to see whether it fits. */

static void
after_kept_input(ProgressiveState *state)
{
	if (state->side[state->kept].exhausted)
		read_batch(state);
	else if (row_block_is_full(block_of(state, state->kept)))
		grow_runs(state);
	else
		grow_sample(state);
}

static void
read_kept_input(ProgressiveState *state)
{
	double expected =
		Max(state->shape.expected_rows[state->kept], (double) state->side[state->kept].rows_read);
	int64 rows =
		state->shape.early ? (int64) Min(2 * expected, 1e18) + FIRST_SAMPLE_ROWS : ALL_ROWS;

	start_reading(state, state->kept, rows,
				  Min(memory_left_by(state, streamed_side(state)), kept_memory(state)),
				  after_kept_input);
}

/* Samples of both inputs are joined in memory. */

/* Samples double, until their pairs tell what size would give a few more than the LIMIT. */
static int64
next_sample_rows(const ProgressiveState *state)
{
	int64 rows = Max(state->side[OUTER_SIDE].rows_read, state->side[INNER_SIDE].rows_read);
	double missing = state->shape.wanted_pairs / (double) Max(state->pairs, 1);

	if (state->pairs < MIN_TELLING_PAIRS || missing <= 1 ||
		missing > MAX_AIMED_GROWTH * MAX_AIMED_GROWTH)
		return 2 * rows;
	return (int64) ((double) rows * sqrt(missing) * AIM_MARGIN);
}

static void
after_sample(ProgressiveState *state)
{
	bool full = row_block_is_full(block_of(state, OUTER_SIDE)) ||
				row_block_is_full(block_of(state, INNER_SIDE));

	count_early_join(state);
	state->sample_rows = next_sample_rows(state);
	if (full && wants_early_merge(state, state->sample_rows))
		grow_runs(state);
	else if (!full && is_early(state, state->sample_rows, MAX_SAMPLE_SHARE))
		grow_sample(state);
	else
		read_kept_input(state);
}

static void
sweep_sample(ProgressiveState *state)
{
	if (state->side[streamed_side(state)].exhausted)
	{
		state->kept = streamed_side(state);
		state->kept_is_complete = true;
		sweep_batch(state);
	}
	else
		sweep_blocks(state, after_sample);
}

static void
read_sample(ProgressiveState *state, JoinSide side, Step then)
{
	start_reading(state, side, state->sample_rows - state->side[side].rows_read,
				  Min(block_memory(state) / 2, memory_left_by(state, OTHER_SIDE(side))), then);
}

static void
grow_other_sample(ProgressiveState *state)
{
	if (state->side[state->kept].exhausted)
		read_batch(state);
	else
		read_sample(state, streamed_side(state), sweep_sample);
}

static void
grow_sample(ProgressiveState *state)
{
	state->sample_rows = Max(state->sample_rows, state->side[state->kept].rows_read);
	read_sample(state, state->kept, grow_other_sample);
}

/* The processes of a parallel join sort the inner input together. */

static void
join_shared_runs(ProgressiveState *state)
{
	RowBlock *inner = block_of(state, INNER_SIDE);
	double bytes = adopt_shared_runs(state);
	bool outer_is_larger =
		state->shape.expected_rows[OUTER_SIDE] > 2 * (double) state->side[INNER_SIDE].rows_read;

	state->kept = INNER_SIDE;
	inner->limit = kept_memory(state);
	/* A copy of a large input in every process pays only if it saves writing a larger one. */
	if (bytes > (double) (outer_is_larger ? inner->limit : Min(inner->limit, FIRST_RUN_BYTES)))
		grow_runs(state);
	else
	{
		load_runs(state, INNER_SIDE);
		read_batch(state);
	}
}

static void
grow_shared_runs(ProgressiveState *state)
{
	write_block_as_run(state, INNER_SIDE);
	if (!state->side[INNER_SIDE].exhausted)
		start_reading(state, INNER_SIDE, ALL_ROWS, run_memory(state, INNER_SIDE), grow_shared_runs);
	else
	{
		row_block_release(block_of(state, INNER_SIDE));
		publish_shared_runs(state);
		join_shared_runs(state);
	}
}

static void
start_scan(ProgressiveState *state)
{
	state->side[OUTER_SIDE].reader.has_constants = false;
	state->side[INNER_SIDE].reader.has_constants = false;
	state->sample_rows = FIRST_SAMPLE_ROWS;
	state->pairs = 0;
	if (!state->kept_is_complete)
		state->usual_srid = NO_SRID_YET;
	if (shares_runs(state))
		state->step = begin_shared_runs(state) ? grow_shared_runs : join_shared_runs;
	else if (state->kept_is_complete)
		read_batch(state);
	else if (is_early(state, FIRST_SAMPLE_ROWS, MAX_SAMPLE_SHARE))
		grow_sample(state);
	else
		read_kept_input(state);
}

void
progressive_begin(JoineryState *join)
{
	ProgressiveState *state = (ProgressiveState *) join;
	BoundOrder *order = bound_order_create(join->spec);
	MemoryContext caller;

	state->shape = *(const Shape *) join->spec;
	for (JoinSide side = OUTER_SIDE; side <= INNER_SIDE; side++)
	{
		ProgressiveSide *input = &state->side[side];

		row_format_init(&input->format, &state->shape, side, order);
		row_reader_init(&input->reader, join, side, &state->shape, &input->format);
		input->reader.usual_srid = &state->usual_srid;
		join_reserve_extra(join, side, input->format.extra_bytes);
	}

	/* Small blocks send all arrays straight to malloc, so that freeing one gives it back. */
	state->memory = (Size) work_mem * 1024;
	state->context =
		AllocSetContextCreate(CurrentMemoryContext, "Progressive Merge Join", ALLOCSET_SMALL_SIZES);
	caller = MemoryContextSwitchTo(state->context);
	for (JoinSide side = OUTER_SIDE; side <= INNER_SIDE; side++)
	{
		row_block_init(&state->side[side].block, &state->side[side].format, state->memory);
		external_sort_init(&state->side[side].sort,
						   row_format_tie_breaker(&state->side[side].format),
						   &state->side[side].format);
		spill_init(&state->side[side].carried);
	}
	spill_init(&state->carry.survivors);
	MemoryContextSwitchTo(caller);

	state->kept = state->shape.kept;
	state->step = start_scan;
}

void
progressive_end(JoineryState *join)
{
	ProgressiveState *state = (ProgressiveState *) join;
	MemoryContext caller = MemoryContextSwitchTo(state->context);

	close_window_merge(state);
	external_sort_reset(&state->side[OUTER_SIDE].sort);
	external_sort_reset(&state->side[INNER_SIDE].sort);
	MemoryContextSwitchTo(caller);
}

bool
progressive_rescan(JoineryState *join, bool inner_unchanged)
{
	ProgressiveState *state = (ProgressiveState *) join;
	bool keep = inner_unchanged && state->kept_is_complete && state->kept == INNER_SIDE &&
				!join->side[INNER_SIDE].preserved;

	if (keep)
		row_block_reset(block_of(state, OUTER_SIDE));
	else
	{
		progressive_end(join);
		state->kept = state->shape.kept;
		state->kept_is_complete = false;
		state->round = 0;
		state->side[INNER_SIDE].rows_read = 0;
		state->side[INNER_SIDE].exhausted = false;
	}
	state->side[OUTER_SIDE].rows_read = 0;
	state->side[OUTER_SIDE].exhausted = false;
	state->task = TASK_NONE;
	state->step = start_scan;
	return keep;
}

void
progressive_explain(JoineryState *join, const int64 *totals, ExplainState *es)
{
	const Shape *shape = join->spec;

	ExplainPropertyText("Mode",
						shape->early	 ? "Early"
						: shape->ordered ? "Ordered"
						: shape->shared	 ? "Shared Runs"
										 : "Blocking",
						es);
	if (es->analyze && totals[COUNT_ESTIMATES] > 0)
		ExplainPropertyInteger(progressive_counters[COUNT_ESTIMATED_ROWS].label, NULL,
							   totals[COUNT_ESTIMATED_ROWS], es);
}
