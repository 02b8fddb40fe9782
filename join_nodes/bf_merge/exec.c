/*
 * exec.c
 *	  BF Merge Join, after Matono et al., "BF Merge Join: A Merge Join for Low Selectivity Using
 *	  Extended B+ Trees with Bloom Filters".
 *
 * Both inputs are bbtrees, whose inner entries give each leaf's bounds and a filter of its keys:
 *
 *		outer	A: 1 4 7		B: 10 13 16		C: 19 22 25		D: 28 31 34
 *		inner	P: 2 5 8 11				Q: 13 17 20 23			R: 50 53
 *
 * The walk (merge_walk.c) tests the filters of A and P. They are disjoint, so it steps past A,
 * which ends first, without reading it. B and P are disjoint too, and P ends first. B and Q may
 * share a key, so both are read and matched (match.c), which gives 13. C is tested against Q, and D
 * against R. Of seven leaves, two were read.
 *
 * Matches gather in a batch (batch.c). Its rows are fetched in heap order (table_rows.c), and then
 * leave from here in key order. An input with no index comes sorted, and plays a tree whose leaves
 * are all read (sorted_input.c).
 *
 * bf_merge_next() is in the first of these states that applies:
 *
 *	an outer row is loaded			report its next partner, from the batch or, if they are too
 *									many for one, from a stream; after the last, let the row go
 *	the batch has more outer rows	load the next
 *	the last range is finished		end
 *	otherwise						fill a batch, starting on the next range of keys if need be
 */
#include "postgres.h"

#include "access/nbtree.h"
#include "executor/executor.h"
#include "miscadmin.h"
#include "pgstat.h"
#include "utils/datum.h"
#include "utils/lsyscache.h"
#include "utils/memutils.h"

#include "join_nodes/bf_merge/state.h"

void
bf_merge_begin(JoineryState *join)
{
	BFMergeJoin *state = (BFMergeJoin *) join;
	MergeSpec *spec = &state->spec;
	SortedInput *inputs[2] = {NULL, NULL};
	TableRows *tables[2] = {NULL, NULL};
	LOCKMODE locks[2] = {NoLock, NoLock};

	*spec = *(const MergeSpec *) join->spec;
	for (JoinSide side = OUTER_SIDE; side <= INNER_SIDE; side++)
	{
		if (OidIsValid(spec->index[side]))
			locks[side] =
				exec_rt_fetch(((Scan *) join->side[side].plan)->scanrelid, join->base.ss.ps.state)
					->rellockmode;
		else
			inputs[side] = sorted_input_create(join, side, spec);
	}
	state->merge = merge_create(spec, inputs, locks);
	for (JoinSide side = OUTER_SIDE; side <= INNER_SIDE; side++)
	{
		if (OidIsValid(spec->index[side]))
			tables[side] = table_rows_create(join, side, state->merge->side[side].index);
	}
	batch_init(&state->batch, join, tables);
	batch_init_list(&state->batch, &state->stream, tables[INNER_SIDE]);
	walk_init(&state->walk, join, state->merge, &state->batch);

	state->range_context =
		AllocSetContextCreate(CurrentMemoryContext, "BF Merge Join range", ALLOCSET_SMALL_SIZES);
	for (int i = 0; i < spec->nlimits; i++)
		fmgr_info(get_opfamily_proc(spec->columns[0].opfamily, spec->columns[0].type[OUTER_SIDE],
									spec->limits[i].type, BTORDER_PROC),
				  &state->limit_functions[i]);
}

/* Appends the limits of the query's own conditions; false if one is NULL, so that no row passes. */
static bool
add_query_limits(BFMergeJoin *state, BBTreeLimit *limits, int *nlimits)
{
	for (int i = 0; i < state->spec.nlimits; i++)
	{
		const MergeLimit *planned = &state->spec.limits[i];
		BBTreeLimit limit = {.is_start = planned->is_start, .inclusive = planned->inclusive};
		Datum value = join_evaluate_constant(&state->join, i, &limit.isnull);
		int16 length;
		bool by_value;

		if (limit.isnull)
			return false;
		get_typlenbyval(planned->type, &length, &by_value);
		limit.value = length == -1 ? PointerGetDatum(PG_DETOAST_DATUM_COPY(value))
								   : datumCopy(value, by_value, length);
		if (planned->type != state->spec.columns[0].type[OUTER_SIDE])
			limit.compare = &state->limit_functions[i];
		limits[(*nlimits)++] = limit;
	}
	return true;
}

static inline bool
splits_outer_index(const BFMergeJoin *state)
{
	return state->join.shared != NULL && OidIsValid(state->spec.index[OUTER_SIDE]);
}

/* Starts the walk on this process's next range of the outer side; false if there is none. */
static bool
start_range(BFMergeJoin *state)
{
	BBTreeLimit limits[MERGE_MAX_LIMITS + 2];
	int nlimits = 0;

	MemoryContextReset(state->range_context);

	MemoryContext caller = MemoryContextSwitchTo(state->range_context);
	bool found = splits_outer_index(state) ? key_ranges_take(state->join.shared, limits, &nlimits)
										   : !state->started;

	found = found && add_query_limits(state, limits, &nlimits);
	MemoryContextSwitchTo(caller);
	if (!found)
		return false;

	walk_start(&state->walk, limits, nlimits, !state->started);
	for (JoinSide side = OUTER_SIDE; side <= INNER_SIDE && !state->started; side++)
	{
		if (state->merge->side[side].index != NULL)
			pgstat_count_index_scan(state->merge->side[side].index);
	}
	state->started = true;
	return true;
}

static void
update_counters(BFMergeJoin *state)
{
	int64 *counters = state->join.counters;
	const SortedInput *inner = state->merge->side[INNER_SIDE].input;

	memset(counters, 0, sizeof(state->join.counters));
	counters[FALSE_POSITIVES] = state->merge->false_positives;
	counters[SPILLS] = inner != NULL && sorted_input_has_spilled(inner);
	for (JoinSide side = OUTER_SIDE; side <= INNER_SIDE; side++)
	{
		const TableRows *table = state->batch.side[side].table;

		if (table == NULL)
			continue;

		const BBTreeCounts *counts = bbtree_cursor_counts(state->merge->side[side].cursor);

		counters[LEAVES_READ] += counts->read;
		counters[LEAVES_SKIPPED_BY_BOUNDS] += counts->skipped_by_bounds;
		counters[LEAVES_SKIPPED_BY_FILTERS] += counts->skipped_by_filters;
		counters[HEAP_FETCHES] += table->fetches;
		counters[side == OUTER_SIDE ? OUTER_ROWS_REMOVED : INNER_ROWS_REMOVED] =
			table->removed_rows;
	}
}

/* Fills and fetches the next batch, which may be empty. */
static void
next_batch(BFMergeJoin *state)
{
	Batch *batch = &state->batch;

	batch_start(batch, !state->started);
	state->next_outer = 0;

	if ((!state->started || state->walk.finished) && !start_range(state))
	{
		for (JoinSide side = OUTER_SIDE; side <= INNER_SIDE && state->started; side++)
			merge_finish(state->merge, &state->merge->side[side]);
		state->finished = true;
	}
	else
	{
		walk_fill(&state->walk);
		batch_fetch(batch);
	}
	update_counters(state);
}

static inline bool
load_candidate(BFMergeJoin *state, JoinSide side, const Candidate *candidate)
{
	JoinRow *row = candidate->row;

	if (unlikely(candidate->pending))
	{
		row = batch_fetch_one(&state->batch, state->batch.side[side].table, candidate);
		update_counters(state);
	}
	if (row != NULL)
		join_load(&state->join, side, row);
	return row != NULL;
}

static inline void
load_next_outer(BFMergeJoin *state)
{
	const Batch *batch = &state->batch;
	const Partners *partners = &batch->partners[state->next_outer];

	if (!load_candidate(state, OUTER_SIDE, &batch->side[OUTER_SIDE].items[state->next_outer++]))
		return;
	state->outer_is_loaded = true;
	state->next_partner = batch->side[INNER_SIDE].items + partners->first;
	state->partners_end = state->next_partner + partners->count;
	state->streaming = partners->streamed;
	state->stream_started = false;
}

static void
stream_partners(BFMergeJoin *state)
{
	state->streaming = walk_stream(&state->walk, &state->stream, !state->stream_started);
	state->stream_started = true;
	if (!state->streaming)
		return;
	batch_fetch_list(&state->batch, &state->stream);
	state->next_partner = state->stream.items;
	state->partners_end = state->stream.items + state->stream.count;
	update_counters(state);
}

JoinEvent
bf_merge_next(JoineryState *join)
{
	BFMergeJoin *state = (BFMergeJoin *) join;
	const JoinInput *outer = &join->side[OUTER_SIDE];

	for (;;)
	{
		if (state->outer_is_loaded)
		{
			bool wants_partners = !join->first_match_only || !*outer->matched;

			if (wants_partners && state->next_partner < state->partners_end)
			{
				if (load_candidate(state, INNER_SIDE, state->next_partner++))
					return JOIN_EVENT_PAIR;
			}
			else if (wants_partners && state->streaming)
				stream_partners(state);
			else
			{
				state->outer_is_loaded = false;
				if (outer->preserved && !*outer->matched)
					return JOIN_EVENT_OUTER_DONE;
			}
		}
		else if (state->next_outer < state->batch.side[OUTER_SIDE].count)
			load_next_outer(state);
		else if (state->finished)
			return JOIN_EVENT_END;
		else
			next_batch(state);
		CHECK_FOR_INTERRUPTS();
	}
}

bool
bf_merge_rescan(JoineryState *join, bool inner_unchanged)
{
	BFMergeJoin *state = (BFMergeJoin *) join;

	state->started = false;
	state->finished = false;
	state->outer_is_loaded = false;
	batch_clear_list(&state->batch.side[OUTER_SIDE]);
	return false;
}

void
bf_merge_end(JoineryState *join)
{
	merge_release(((BFMergeJoin *) join)->merge);
}

/* A sorted outer input is already divided among the processes. */
Size
bf_merge_shared_size(JoineryState *join, ParallelContext *context)
{
	BFMergeJoin *state = (BFMergeJoin *) join;

	if (OidIsValid(state->spec.index[OUTER_SIDE]))
		state->leaders_ranges =
			key_ranges_create(state->merge, context->nworkers + 1, &state->ranges_size);
	return state->ranges_size;
}

void
bf_merge_shared_init(JoineryState *join, ParallelContext *context)
{
	BFMergeJoin *state = (BFMergeJoin *) join;

	if (!splits_outer_index(state))
		return;
	memcpy(join->shared, state->leaders_ranges, state->ranges_size);
	pfree(state->leaders_ranges);
	key_ranges_reset(join->shared);
}

void
bf_merge_shared_reset(JoineryState *join, ParallelContext *context)
{
	if (splits_outer_index((BFMergeJoin *) join))
		key_ranges_reset(join->shared);
}
