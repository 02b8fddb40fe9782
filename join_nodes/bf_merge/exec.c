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
 * are all read (sorted_input.c). A full join, or one of partitions, takes several walks (spec.h).
 *
 * bf_merge_next() is in the first of these states that applies:
 *
 *	an outer row is loaded			report its next partner, from the batch or, if they are too
 *									many for one, from a stream; after the last, let the row go
 *	the batch has more outer rows	load the next
 *	the last pass is finished		end
 *	otherwise						fill a batch, starting on the next range of keys, or the next
 *									pass, if need be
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

static void
begin_pass(BFMergeJoin *state, const MergePass *pass)
{
	if (state->merge != NULL)
		merge_release(state->merge);
	state->merge = NULL;
	MemoryContextReset(state->pass_context);

	state->pass = pass;
	state->spec = merge_spec_of_pass(&state->schedule->spec, pass);
	state->reports_pairs = state->join.jointype != JOIN_FULL || pass->jointype != JOIN_ANTI;
	state->batch.jointype = pass->jointype;
	for (JoinSide role = OUTER_SIDE; role <= INNER_SIDE; role++)
	{
		JoinSide side = state->side_of[role] = merge_pass_side(pass, role);

		if (OidIsValid(pass->index[role]))
			state->batch.side[role].table = state->tables[side][pass->table[role]];
	}
	state->stream.table = state->batch.side[INNER_SIDE].table;
	state->started = false;

	MemoryContext caller = MemoryContextSwitchTo(state->pass_context);

	state->merge = merge_create(&state->spec, state->inputs);
	walk_init(&state->walk, state->merge, &state->batch);
	MemoryContextSwitchTo(caller);
}

static void
open_tables(BFMergeJoin *state, JoinSide side)
{
	List *scans = join_direct_scans(&state->join, side);

	state->tables[side] = palloc0(list_length(scans) * sizeof(TableRows *));
	for (int i = 0; i < state->schedule->npasses; i++)
	{
		const MergePass *pass = &state->schedule->passes[i];
		JoinSide role = merge_pass_side(pass, side);
		int place = pass->table[role];
		Scan *scan = &list_nth_node(SeqScan, scans, place)->scan;

		if (state->tables[side][place] == NULL)
			state->tables[side][place] =
				table_rows_create(&state->join, side, scan, pass->index[role]);
	}
}

void
bf_merge_begin(JoineryState *join)
{
	BFMergeJoin *state = (BFMergeJoin *) join;

	state->schedule = join->spec;

	const MergeSpec *spec = &state->schedule->spec;

	for (JoinSide side = OUTER_SIDE; side <= INNER_SIDE; side++)
	{
		if (OidIsValid(spec->index[side]))
			open_tables(state, side);
		else
			state->inputs[side] = sorted_input_create(join, side, spec);
	}
	batch_init(&state->batch, join);
	batch_init_list(&state->batch, &state->stream);
	state->pass_context =
		AllocSetContextCreate(CurrentMemoryContext, "BF Merge Join pass", ALLOCSET_DEFAULT_SIZES);
	begin_pass(state, state->schedule->passes);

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

static inline void
take_count(BFMergeJoin *state, MergeCounter counter, int64 *count)
{
	state->join.counters[counter] += *count;
	*count = 0;
}

static void
update_counters(BFMergeJoin *state)
{
	const SortedInput *inner = state->inputs[INNER_SIDE];

	state->join.counters[SPILLS] = inner != NULL && sorted_input_has_spilled(inner);
	take_count(state, FALSE_POSITIVES, &state->merge->false_positives);
	for (JoinSide role = OUTER_SIDE; role <= INNER_SIDE; role++)
	{
		TableRows *table = state->batch.side[role].table;

		if (table == NULL)
			continue;

		BBTreeCounts *counts = bbtree_cursor_counts(state->merge->side[role].cursor);

		take_count(state, LEAVES_READ, &counts->read);
		take_count(state, LEAVES_SKIPPED_BY_BOUNDS, &counts->skipped_by_bounds);
		take_count(state, LEAVES_SKIPPED_BY_FILTERS, &counts->skipped_by_filters);
		take_count(state, HEAP_FETCHES, &table->fetches);
		take_count(state, table->side == OUTER_SIDE ? OUTER_ROWS_REMOVED : INNER_ROWS_REMOVED,
				   &table->removed_rows);
	}
}

static void
finish_pass(BFMergeJoin *state)
{
	for (JoinSide role = OUTER_SIDE; role <= INNER_SIDE && state->started; role++)
		merge_finish(state->merge, &state->merge->side[role]);
	update_counters(state);
	if (state->pass + 1 < state->schedule->passes + state->schedule->npasses)
		begin_pass(state, state->pass + 1);
	else
		state->finished = true;
}

/* Fills and fetches the next batch, which may be empty. */
static void
next_batch(BFMergeJoin *state)
{
	Batch *batch = &state->batch;

	batch_start(batch, !state->started && state->pass == state->schedule->passes);
	state->next_outer = 0;

	if ((!state->started || state->walk.finished) && !start_range(state))
		finish_pass(state);
	else
	{
		walk_fill(&state->walk);
		batch_fetch(batch);
		update_counters(state);
	}
}

static inline bool
load_candidate(BFMergeJoin *state, JoinSide role, const Candidate *candidate)
{
	JoinRow *row = candidate->row;

	if (unlikely(candidate->pending))
	{
		row = batch_fetch_one(&state->batch, state->batch.side[role].table, candidate);
		update_counters(state);
	}
	if (row != NULL)
		join_load(&state->join, state->side_of[role], row);
	return row != NULL;
}

static inline void
load_next_outer(BFMergeJoin *state)
{
	const Batch *batch = &state->batch;
	const Partners *partners = &batch->partners[state->next_outer];

	if (!load_candidate(state, OUTER_SIDE, &batch->side[OUTER_SIDE].items[state->next_outer++]))
		return;

	/* Candidates with one key may share a row. */
	*state->join.side[state->side_of[OUTER_SIDE]].matched = false;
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

	for (;;)
	{
		if (state->outer_is_loaded)
		{
			bool *matched = join->side[state->side_of[OUTER_SIDE]].matched;
			bool wants_partners = !state->walk.first_match_only || !*matched;

			if (wants_partners && state->next_partner < state->partners_end)
			{
				bool is_there = load_candidate(state, INNER_SIDE, state->next_partner++);

				if (is_there && state->reports_pairs)
					return JOIN_EVENT_PAIR;
				if (is_there)
					*matched = join_pair_passes(join);
			}
			else if (wants_partners && state->streaming)
				stream_partners(state);
			else
			{
				state->outer_is_loaded = false;
				if (state->walk.keeps_unmatched && !*matched)
					return JOIN_EVENT_DONE(state->side_of[OUTER_SIDE]);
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

	if (state->pass != state->schedule->passes)
		begin_pass(state, state->schedule->passes);
	state->started = false;
	state->finished = false;
	state->outer_is_loaded = false;
	batch_clear_list(&state->batch.side[OUTER_SIDE]);
	return false;
}

void
bf_merge_end(JoineryState *join)
{
	BFMergeJoin *state = (BFMergeJoin *) join;

	merge_release(state->merge);
	for (JoinSide side = OUTER_SIDE; side <= INNER_SIDE; side++)
	{
		int count = state->tables[side] != NULL ? list_length(join_direct_scans(join, side)) : 0;

		for (int i = 0; i < count; i++)
		{
			if (state->tables[side][i] != NULL)
				table_rows_release(state->tables[side][i]);
		}
	}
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
