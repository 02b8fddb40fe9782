/*
 * exec.c
 *	  Set Overlap Join, after Whang, "Vertically Partitioned Block Nested Loop Join on Set-Valued
 *	  Attributes".
 *
 * Take "set_overlap(outer.s, inner.s) >= 2", and a block of four inner rows:
 *
 *		row 0 {a, b}		element	 rows 0 1 2 3
 *		row 1 {a, c}		   a		  1 1 0 1	a bitmap
 *		row 2 {b, d}		   b		  1 0 1 1	a bitmap
 *		row 3 {a, b}		   c		  row 1		a list, as c is rare
 *							   d		  row 2
 *
 * The outer set {a, b, d, e} adds up the lines of a, b and d, which gives 2 1 2 2, and so matches
 * rows 0, 2 and 3. The sums are kept as one bitmap for each binary digit.
 *
 * A block is as many inner rows as fit in work_mem, and every outer row probes every block. Since
 * a block holds whole sets, a sum is final at once. The exception is a set too large for a block
 * of its own, which is cut into slices; there each outer row carries its sum to the next slice.
 *
 * The phases:
 *
 *	START			evaluates a threshold that all rows share
 *	LOAD_BLOCK		reads the next block of inner rows, and begins a pass over the outer ones
 *	NEXT_OUTER		reads an outer row and starts its probe; after the last, on to FINISH_BLOCK
 *	MATCH			reports the row's partners, a batch at a time; or PAIR_ALL does
 *	FINISH_OUTER	reports the row if it stays unmatched, or saves it for the next block
 *	FINISH_BLOCK	reports the block's unmatched rows, and ends or goes back to LOAD_BLOCK
 */
#include "postgres.h"

#include "miscadmin.h"
#include "utils/memutils.h"

#include "join_nodes/set_overlap/state.h"

/* The buffers of the outer rows' files, one being read and one written. */
#define FILE_BUFFERS (4 * BLCKSZ)

#define QUEUE_BYTES (2 * (sizeof(Lookahead) + 3 * LOOKAHEAD_BYTES))

const JoinCounter set_join_counters[] = {
	[SET_COUNTER_BLOCKS] = {"Blocks", COUNTER_SUM},
	[SET_COUNTER_ELEMENTS] = {"Distinct Elements", COUNTER_SUM},
	[SET_COUNTER_BITMAPS] = {"Bitmaps", COUNTER_SUM},
	[SET_COUNTER_LISTS] = {"Row Lists", COUNTER_SUM},
	[SET_COUNTER_MEMORY] = {"Peak Memory", COUNTER_PEAK_BYTES},
	[SET_COUNTER_SPILLS] = {"Spills", COUNTER_HIDDEN, .shows_spill = true},
	{NULL},
};

static void
init_readers(SetJoinState *state)
{
	SetReader *reader = state->reader;

	for (JoinSide side = OUTER_SIDE; side <= INNER_SIDE; side++)
	{
		const SetOperand *operand = &state->condition.operand[side];

		set_reader_init(&reader[side], operand->element_type, operand->source, operand->equality,
						operand->hash_function, state->condition.collation);
		if (operand->source == SOURCE_TRIGRAMS)
			fmgr_info(state->condition.show_trgm, &reader[side].show_trgm);
	}

	/* Across types, as in int8 = int4, the form must suit both. */
	reader[OUTER_SIDE].form = reader[INNER_SIDE].form =
		Max(reader[OUTER_SIDE].form, reader[INNER_SIDE].form);
}

static bool
is_supplied(const SetJoinState *state, SetTest function)
{
	for (int i = 0; i < state->condition.supplied_count; i++)
		if (state->condition.supplied[i] == function &&
			join_column_is_needed(&state->join, state->join.first_supplied + i))
			return true;
	return false;
}

/* Shares the memory out: a little to the probe, to sizing the outer sets and to files. */
void
set_join_init_memory(SetJoinState *state, Size memory)
{
	BlockOptions options = state->block.options;
	Size for_sizes =
		state->needs_sizes || set_join_is_contained(state, OUTER_SIDE) ? memory / 8 : 0;

	state->context = AllocSetContextCreate(CurrentMemoryContext, "set join", ALLOCSET_SMALL_SIZES);

	MemoryContext caller = MemoryContextSwitchTo(state->context);

	probe_init(&state->probe, &state->block, memory);
	state->probe.by_jaccard = state->condition.test == SET_JACCARD;
	state->probe.first_match_only = state->join.first_match_only;
	state->probe.any_match_will_do = state->join.first_match_only && !state->join.has_residual &&
									 !options.rows_demand && !options.keeps_counts;
	budget_init(&state->size_budget, state->context, for_sizes);
	directory_init(&state->size_directory, &state->size_budget);
	options.memory = memory - for_sizes - MemoryContextMemAllocated(state->context, true) -
					 Min(FILE_BUFFERS, memory / 8) - memory / 256 -
					 (memory > LARGE_DIRECTORY_BYTES ? QUEUE_BYTES : 0);
	set_block_init(&state->block, &options);
	MemoryContextSwitchTo(caller);
}

void
set_join_prepare(JoineryState *join)
{
	SetJoinState *state = (SetJoinState *) join;
	SetCondition *condition = &state->condition;
	JoinInput *outer = &join->side[OUTER_SIDE];
	BlockOptions options = {0};

	*condition = *(const SetCondition *) join->spec;
	init_readers(state);
	state->needs_sizes = condition->test == SET_JACCARD || is_supplied(state, SET_JACCARD);

	options.keyed = join->keys.count > 0;
	options.rows_demand = condition->demanding_side == INNER_SIDE;
	options.contained = set_join_is_contained(state, INNER_SIDE);
	options.keeps_counts = state->needs_sizes || is_supplied(state, SET_OVERLAP);
	options.few_elements = condition->test == SET_INTERSECTS;
	options.sorted = options.keyed || options.rows_demand || condition->test == SET_JACCARD ||
					 condition->test == SET_IS_CONTAINED || outer->expr_count > THRESHOLD_EXPR;
	state->block.options = options;

	spill_init(&state->pass.files[0]);
	spill_init(&state->pass.files[1]);
	for (int i = 0; i < outer->expr_count; i++)
		join_keep_column(join, outer->expr_columns[i]);
	join_reserve_extra(join, OUTER_SIDE, sizeof(RowNotes));
	if (options.rows_demand && condition->test == SET_JACCARD)
		join_reserve_extra(join, INNER_SIDE, sizeof(float8));
}

void
set_join_begin(JoineryState *join)
{
	set_join_prepare(join);
	set_join_init_memory((SetJoinState *) join, set_condition_memory(join->spec));
}

SetDemand
set_join_shared_demand(SetJoinState *state)
{
	if (state->condition.threshold_is_setting)
		return set_condition_demand(&state->condition, trigram_threshold(), false);
	if (!state->condition.threshold_is_shared)
		return (SetDemand){.overlap = state->condition.test == SET_INTERSECTS};

	bool isnull;
	Datum threshold = join_evaluate_constant(&state->join, 0, &isnull);

	return set_condition_demand(&state->condition, threshold, isnull);
}

static void
meet_null_element(const SetJoinState *state)
{
	if (state->condition.null_elements == NULLS_RAISE)
		ereport(ERROR,
				(errcode(ERRCODE_NULL_VALUE_NOT_ALLOWED), errmsg("array must not contain nulls")));
}

static uint32
outer_size(SetJoinState *state)
{
	if (state->outer.notes.size < 0)
		state->outer.notes.size =
			directory_count_distinct(&state->size_directory, &state->reader[OUTER_SIDE]);
	return state->outer.notes.size;
}

static void
supply(SetJoinState *state, uint32 overlap, uint32 inner_size)
{
	JoineryState *join = &state->join;

	for (int i = 0; i < state->condition.supplied_count; i++)
	{
		join->nulls[join->first_supplied + i] = false;
		if (state->condition.supplied[i] == SET_OVERLAP)
			join->values[join->first_supplied + i] = Int32GetDatum(overlap);
		else if (state->needs_sizes)
			join->values[join->first_supplied + i] =
				Float8GetDatum(jaccard_index(overlap, state->outer.notes.size, inner_size));
	}
}

/* Adds the outer row's overlap with this slice. After the last, says whether the rows match. */
static bool
match_slice(SetJoinState *state)
{
	const SetRow *inner = &state->waiting_row;

	Assert(state->slicing && state->waiting != NULL && state->block.nrows == 0);
	if (inner->notes.key != state->outer.notes.key)
		return false;
	if (inner->forbidden || state->outer.forbidden)
	{
		meet_null_element(state);
		join_load(&state->join, INNER_SIDE, state->waiting);
		return set_join_in_last_slice(state);
	}
	state->outer.notes.overlap +=
		directory_count_shared(&state->block.directory, &state->reader[OUTER_SIDE]);
	if (!set_join_in_last_slice(state))
		return false;

	uint32 overlap = state->outer.notes.overlap;
	bool contained = set_join_is_contained(state, OUTER_SIDE);
	uint32 size = state->needs_sizes || contained ? outer_size(state) : 0;
	SetDemand mine = demand_for_size(state->outer.demand, contained, size);
	SetDemand theirs = demand_for_size(inner->demand, set_join_is_contained(state, INNER_SIDE),
									   state->sliced_size);

	state->outer.notes.overlap = 0;
	if (overlap < Max(mine.overlap, theirs.overlap) ||
		(state->needs_sizes &&
		 jaccard_index(overlap, size, state->sliced_size) < Max(mine.jaccard, theirs.jaccard)))
		return false;
	join_load(&state->join, INNER_SIDE, state->waiting);
	supply(state, overlap, state->sliced_size);
	return true;
}

/* Returns the phase that follows. */
SetPhase
set_join_start_probe(SetJoinState *state)
{
	Probe *probe = &state->probe;
	SetDemand demand = state->outer.demand;

	if (!probe_find_key(probe, state->outer.notes.key))
		return PHASE_MATCH;
	if (unlikely(state->outer.forbidden || probe_meets_forbidden(probe)))
	{
		meet_null_element(state);
		return PHASE_PAIR_ALL;
	}
	probe_find_elements(probe, &state->reader[OUTER_SIDE]);

	/* Only the elements that the block lacks can still hide duplicates. */
	if (probe->missing <= 1)
		state->outer.notes.size = (int32) probe->found + probe->missing;
	if (set_join_is_contained(state, OUTER_SIDE))
		demand.overlap = probe->found + probe->missing;
	else if (state->needs_sizes && probe->found >= demand.overlap)
		demand = demand_for_size(demand, false, outer_size(state));
	probe_start(probe, demand, Max(state->outer.notes.size, 0));
	return PHASE_MATCH;
}

static inline JoinEvent
report_match(SetJoinState *state)
{
	const SetBlock *block = &state->block;
	uint32 match = state->next_match++;
	uint32 row = state->probe.matches[match];

	Assert(match < state->nmatches && row < block->nrows);
	join_load(&state->join, INNER_SIDE, block_packed_row(block, row));
	if (block->options.keeps_counts)
		supply(state, state->probe.overlaps[match], block->rows[row].size);
	return JOIN_EVENT_PAIR;
}

static inline bool
outer_is_settled(const JoineryState *join)
{
	return join->first_match_only && *join->side[OUTER_SIDE].matched;
}

static inline bool
outer_must_be_output(const JoineryState *join)
{
	return join->side[OUTER_SIDE].preserved && !*join->side[OUTER_SIDE].matched;
}

/* Loads the block's next row that must be output though it matched nothing. */
static bool
load_unmatched_inner(SetJoinState *state)
{
	if (!state->join.side[INNER_SIDE].preserved)
		return false;
	if (state->slicing)
	{
		join_load(&state->join, INNER_SIDE, state->waiting);
		return set_join_in_last_slice(state) && state->next_unmatched++ == 0;
	}
	if (state->next_unmatched == state->block.nrows)
		return false;
	join_load(&state->join, INNER_SIDE, block_packed_row(&state->block, state->next_unmatched++));
	return true;
}

Size
set_join_bytes(const SetJoinState *state)
{
	return MemoryContextMemAllocated(state->context, true) + state->block.budget.mapped +
		   state->size_budget.mapped;
}

static void
note_memory(SetJoinState *state)
{
	join_note_peak(&state->join, SET_COUNTER_MEMORY, (int64) set_join_bytes(state));
}

static void
begin_pass(SetJoinState *state)
{
	bool nothing_to_do =
		state->last_block && state->block.nrows == 0 && !state->join.side[OUTER_SIDE].preserved;

	note_memory(state);
	state->block_is_reusable = state->last_block && !state->pass.from_file;
	state->next_unmatched = 0;
	set_join_begin_pass(state);
	state->phase = nothing_to_do ? PHASE_FINISH_BLOCK : PHASE_NEXT_OUTER;
}

static pg_noinline JoinEvent
advance(SetJoinState *state)
{
	JoineryState *join = &state->join;

	for (;;)
		switch (state->phase)
		{
			case PHASE_START:
				state->shared_demand = set_join_shared_demand(state);
				state->phase = PHASE_LOAD_BLOCK;
				break;

			case PHASE_LOAD_BLOCK:
				if (!state->block_is_reusable && !set_join_load_block(state))
					return JOIN_EVENT_INNER_DONE;
				begin_pass(state);
				break;

			case PHASE_NEXT_OUTER:
				if (!set_join_read(state, OUTER_SIDE, &state->outer))
					state->phase = PHASE_FINISH_BLOCK;
				else if (!set_join_open_row(state, OUTER_SIDE, &state->outer))
				{
					if (outer_must_be_output(join))
						return JOIN_EVENT_OUTER_DONE;
				}
				else if (state->slicing)
				{
					state->phase = PHASE_FINISH_OUTER;
					if (match_slice(state))
						return JOIN_EVENT_PAIR;
				}
				else
					state->phase = set_join_start_probe(state);
				break;

			case PHASE_PAIR_ALL:
				if (state->probe.next < state->probe.end && !outer_is_settled(join))
				{
					join_load(join, INNER_SIDE,
							  block_packed_row(&state->block, state->probe.next++));
					return JOIN_EVENT_PAIR;
				}
				state->phase = PHASE_FINISH_OUTER;
				break;

			case PHASE_MATCH:
				state->next_match = 0;
				state->nmatches = outer_is_settled(join) ? 0 : probe_next(&state->probe);
				if (state->nmatches > 0)
					return report_match(state);
				state->phase = PHASE_FINISH_OUTER;
				break;

			case PHASE_FINISH_OUTER:
				state->phase = PHASE_NEXT_OUTER;
				if (state->last_block && outer_must_be_output(join))
					return JOIN_EVENT_OUTER_DONE;
				if (state->pass.to_file && !outer_is_settled(join))
					set_join_save_outer(state);
				break;

			case PHASE_FINISH_BLOCK:
				if (load_unmatched_inner(state))
					return JOIN_EVENT_INNER_DONE;
				note_memory(state);
				if ((!set_join_end_pass(state) && !join->side[INNER_SIDE].preserved) ||
					state->last_block)
					return JOIN_EVENT_END;
				set_join_drop_block(state, false);
				state->phase = PHASE_LOAD_BLOCK;
				break;
		}
}

JoinEvent
set_join_next(JoineryState *join)
{
	SetJoinState *state = (SetJoinState *) join;

	if (likely(state->next_match < state->nmatches && !outer_is_settled(join)))
		return report_match(state);
	return advance(state);
}

/* A block leaves out the rows that are too small for the threshold, so that must not change. */
bool
set_join_rescan(JoineryState *join, bool inner_unchanged)
{
	SetJoinState *state = (SetJoinState *) join;
	const SetCondition *condition = &state->condition;

	set_join_forget_inputs(state);
	state->phase = PHASE_START;
	state->next_match = state->nmatches = 0;
	if (!inner_unchanged || join->side[INNER_SIDE].preserved ||
		(condition->threshold_is_shared && !condition->threshold_is_literal))
		state->block_is_reusable = false;
	if (!state->block_is_reusable)
		set_join_drop_block(state, true);
	return state->block_is_reusable;
}

void
set_join_end(JoineryState *join)
{
	set_join_forget_inputs((SetJoinState *) join);
}
