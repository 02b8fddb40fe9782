/*
 * merge_walk.c
 *	  The walk over both sides in key order.
 *
 * While the outer segment is closed, the walk compares bounds and filters, and steps past whichever
 * segment ends first. Once it is open, each of its keys leads the inner side to the segments that
 * may hold that key, backwards if need be. So every outer row meets all of its partners, together.
 *
 * The state of the walk is that of the outer segment:
 *
 *	closed				skip_or_open() steps past one of the two segments, or opens one
 *	open, rows left		join_slice() finds the partners of its next rows, and adds them to the batch
 *	open, no rows left	leave_open_outer() moves both sides to where the next outer segment starts
 *
 * It pauses when the batch is full, and after a key whose partners are too many for a batch, which
 * walk_stream() then delivers.  Opening a segment may instead replace it by a closed one that
 * starts at the same place, so each state looks at the segments afresh.
 */
#include "postgres.h"

#include "catalog/pg_index.h"
#include "miscadmin.h"
#include "utils/memutils.h"
#include "utils/rel.h"

#include "join_nodes/bf_merge/merge_walk.h"

#define FIRST_SLICE_ROWS 8

/* From so many matches on, the visibility of a whole leaf is looked up at once. */
#define MANY_RUNS 32

/* A key's partners are streamed when they outnumber both this and the batch's target. */
#define MIN_STREAMED_PARTNERS 1024

/* A semi or anti join seldom looks beyond this many. */
#define FIRST_MATCH_PARTNERS 64

void
walk_init(Walk *walk, Merge *merge, Batch *batch)
{
	const TableRows *inner = batch->side[INNER_SIDE].table;

	walk->merge = merge;
	walk->batch = batch;
	walk->scratch =
		AllocSetContextCreate(CurrentMemoryContext, "BF Merge Join keys", ALLOCSET_SMALL_SIZES);
	walk->keeps_unmatched = join_type_preserves(batch->jointype, OUTER_SIDE);
	walk->first_match_only = join_type_stops_at_first_match(batch->jointype);
	walk->reads_every_outer_row = walk->keeps_unmatched || merge->side[OUTER_SIDE].cursor == NULL;
	walk->only_existence_matters = walk->first_match_only && !batch->join->has_residual &&
								   (inner == NULL || inner->qual == NULL);
}

/* Starts a side, and leaves out an index's NULL keys if they cannot be output. */
static void
start_side(Walk *walk, MergeSide *side, const BBTreeLimit *limits, int nlimits)
{
	BBTreeLimit *all = palloc((nlimits + 1) * sizeof(BBTreeLimit));

	for (int i = 0; i < nlimits; i++)
		all[i] = limits[i];
	if (side->cursor != NULL && !join_type_preserves(walk->batch->jointype, side->role))
		all[nlimits++] =
			(BBTreeLimit){.isnull = true,
						  .is_start = (side->index->rd_indoption[0] & INDOPTION_NULLS_FIRST) != 0};
	merge_start(walk->merge, side, all, nlimits);
}

void
walk_start(Walk *walk, const BBTreeLimit *limits, int nlimits, bool afresh)
{
	MemoryContext caller = MemoryContextSwitchTo(walk->scratch);
	MergeSide *outer = &walk->merge->side[OUTER_SIDE];

	if (afresh)
	{
		start_side(walk, &walk->merge->side[INNER_SIDE], NULL, 0);
		walk->slice_rows = FIRST_SLICE_ROWS;
	}
	start_side(walk, outer, limits, nlimits);
	walk->finished = false;
	walk->inner_is_in_place = false;

	/* Only the outer side's keys can lead the inner one to where the range starts. */
	while (nlimits > 0 && !outer->segment->is_open)
		merge_open(walk->merge, outer);
	MemoryContextSwitchTo(caller);
}

static inline bool
is_sparse(const MergeSide *side)
{
	return Max(side->meetings, side->earlier_meetings) >= SPARSE_MEETINGS;
}

static inline bool
is_the_end(const BBTreeKey *key)
{
	return key->count == 0 && key->after;
}

static void
open_outer(Walk *walk)
{
	walk->inner_is_in_place = merge_open(walk->merge, &walk->merge->side[OUTER_SIDE]);
}

/* The inner side must stand where the next outer segment starts, or before. */
static void
next_outer(Walk *walk)
{
	Merge *merge = walk->merge;
	MergeSide *outer = &merge->side[OUTER_SIDE];
	MergeSide *inner = &merge->side[INNER_SIDE];

	if (outer->segment->is_last)
	{
		walk->finished = true;
		return;
	}
	if (!walk->reads_every_outer_row && inner->segment->is_open)
		inner->next = merge_search(merge, inner, Max(inner->next, inner->first), inner->end,
								   &outer->segment->high, false);
	merge_next(merge, outer, false);
}

/* The two segments share no key: steps past the one that ends first. */
static void
step_past_lower(Walk *walk)
{
	Merge *merge = walk->merge;
	const BBTreeSegment *outer = merge->side[OUTER_SIDE].segment;
	const BBTreeSegment *inner = merge->side[INNER_SIDE].segment;
	int order = inner->is_last ? -1 : merge_compare(merge, &outer->high, &inner->high);

	if (order > 0)
		merge_next(merge, &merge->side[INNER_SIDE], false);
	else if (order == 0 && outer->high_included)
		open_outer(walk); /* the bound's key may span segments on both sides */
	else
		next_outer(walk);
}

/* The open inner segment has no key in the outer one: leaps to the next key that it may have. */
static void
leap_by_bounds(Walk *walk, int inner_row)
{
	Merge *merge = walk->merge;
	MergeSide *outer = &merge->side[OUTER_SIDE];
	MergeSide *inner = &merge->side[INNER_SIDE];
	const BBTreeKey *target = &inner->segment->high;
	BBTreeKey key;

	if (inner_row < inner->end)
	{
		merge_row_key(inner, inner_row, &key);
		target = &key;
	}
	if (is_the_end(target))
		walk->finished = true;
	else if (outer->segment->is_last || merge_compare(merge, &outer->segment->high, target) >= 0)
		step_past_lower(walk);
	else if (!merge_seek(merge, outer, target))
		merge_report_disorder(merge);
}

/* One step while the outer segment is closed. */
static void
skip_or_open(Walk *walk)
{
	Merge *merge = walk->merge;
	MergeSide *outer = &merge->side[OUTER_SIDE];
	MergeSide *inner = &merge->side[INNER_SIDE];

	if (walk->reads_every_outer_row)
		merge_open(merge, outer);
	else if (inner->segment->is_open)
	{
		int from = Max(inner->next, inner->first);
		int to = merge_covered_end(merge, inner, from, inner->end);

		if (from >= to)
			leap_by_bounds(walk, to);
		else if (merge_rows_may_match(merge, inner, from, to))
			open_outer(walk);
		else
			step_past_lower(walk);
	}
	else if (is_sparse(inner))
		merge_open(merge, inner);
	else if (is_sparse(outer) || !outer->has_filter || !inner->has_filter)
		merge_open(merge, outer);
	else if (!merge_filters_may_match(merge))
		step_past_lower(walk);
	else if (inner->segment->level > outer->segment->level)
		merge_open(merge, inner);
	else
		open_outer(walk);
}

static inline bool
has_all_visible_row(const Walk *walk, int from, int to)
{
	const TableRows *table = walk->batch->side[INNER_SIDE].table;
	BBTreeCursor *cursor = walk->merge->side[INNER_SIDE].cursor;

	for (int row = from; row < to; row++)
	{
		if (table == NULL || bbtree_row_is_all_visible(cursor, table->heap, row))
			return true;
	}
	return false;
}

/*
 * An anti join's usual case: drops each run whose first inner row is all-visible, and with it the
 * outer rows.
 */
static void
drop_certain_runs(Walk *walk)
{
	Merge *merge = walk->merge;
	const bool *all_visible = bbtree_rows_all_visible(merge->side[INNER_SIDE].cursor,
													  walk->batch->side[INNER_SIDE].table->heap);
	const MergeRun *end = merge->runs + merge->run_count;
	MergeRun *kept = merge->runs;

	for (const MergeRun *next = merge->runs; next < end; next++)
	{
		MergeRun run = *next;

		if (!all_visible[run.first[INNER_SIDE]])
			*kept++ = run;
		else
		{
			for (int row = run.first[OUTER_SIDE]; row < run.end[OUTER_SIDE]; row++)
				walk->partners[row] = (Partners){.certain = true};
		}
	}
	merge->run_count = (int) (kept - merge->runs);
}

/* Adds the inner rows of the runs to the batch, and notes them as their outer rows' partners. */
static void
add_partners(Walk *walk)
{
	const Merge *merge = walk->merge;
	CandidateList *list = &walk->batch->side[INNER_SIDE];
	bool is_semi = walk->batch->jointype == JOIN_SEMI;

	if (walk->only_existence_matters && !is_semi && list->table != NULL &&
		merge->run_count >= MANY_RUNS && merge->side[INNER_SIDE].segment->key_ends == NULL)
		drop_certain_runs(walk);

	for (const MergeRun *run = merge->runs; run < merge->runs + merge->run_count; run++)
	{
		Partners partners = walk->partners[run->first[OUTER_SIDE]];
		int from = run->first[INNER_SIDE];
		int to = run->end[INNER_SIDE];

		if (walk->only_existence_matters && has_all_visible_row(walk, from, to))
		{
			partners = (Partners){.first = list->count, .count = is_semi, .certain = true};
			if (is_semi)
				batch_add_witness(walk->batch);
		}
		else
		{
			/* A key that goes on from the last inner segment is the last that was added. */
			if (partners.count == 0)
				partners.first = list->count;
			Assert(partners.first + partners.count == list->count);
			partners.count += to - from;
			batch_add_rows(walk->batch, list, &merge->side[INNER_SIDE], from, to);
		}
		for (int row = run->first[OUTER_SIDE]; row < run->end[OUTER_SIDE]; row++)
			walk->partners[row] = partners;
	}
}

static inline bool
has_too_many_partners(const Walk *walk, int row)
{
	const Batch *batch = walk->batch;
	int count = walk->partners[row].count;

	if (count > 0 && batch->side[INNER_SIDE].arena.used > batch->arena_budget)
		return true;
	return count > (walk->first_match_only ? FIRST_MATCH_PARTNERS
										   : Max(MIN_STREAMED_PARTNERS, batch->target));
}

/* A semi or anti join keeps the partners found so far, since one of them will nearly always do. */
static void
mark_streamed(Walk *walk, int from, int to)
{
	walk->streamed_row = from;
	for (int row = from; row < to; row++)
	{
		walk->partners[row].streamed = true;
		if (!walk->first_match_only)
			walk->partners[row].count = 0;
	}
}

/*
 * Finds the partners of the open outer segment's rows row..end, whose first columns are not NULL.
 * Returns where it stopped, which is earlier if the batch has to end.
 */
static int
find_partners(Walk *walk, int row, int end)
{
	Merge *merge = walk->merge;
	MergeSide *outer = &merge->side[OUTER_SIDE];
	MergeSide *inner = &merge->side[INNER_SIDE];
	/* True while the inner segment is known to be the first that the key at "row" may lie in. */
	bool in_place = walk->inner_is_in_place;

	while (row < end)
	{
		BBTreeKey key;
		bool sought = !in_place;

		merge_row_key(outer, row, &key);
		if (!merge_key_is_whole(merge, &key))
		{
			row++;
			continue;
		}
		if (sought)
			merge_seek(merge, inner, &key);
		in_place = false;

		/* The rows up to "stop" lie within the inner segment's bounds. */
		int stop = merge_covered_end(merge, outer, row, end);

		if (unlikely(stop == row && sought))
			merge_report_disorder(merge);
		if (stop == row)
			continue;

		/* The inner segment stays closed if its filter rules them all out. */
		if (!inner->segment->is_open && merge_rows_may_match(merge, outer, row, stop))
		{
			/* If it is replaced instead, the new one starts at the same place, but ends earlier. */
			in_place = !merge_open(merge, inner);
			if (in_place)
				continue;
		}
		if (inner->segment->is_open)
		{
			merge_match(merge, row, stop);
			add_partners(walk);
		}

		/* Rows with the key of the inner segment's bound may have more partners in the next. */
		int tie = inner->segment->high_included
					  ? merge_search(merge, outer, row, stop, &inner->segment->high, false)
					  : stop;

		if (tie < stop && walk->partners[tie].certain)
			tie = stop;
		if (tie > row && batch_is_full(walk->batch))
			return tie;
		if (tie < stop && has_too_many_partners(walk, tie))
		{
			mark_streamed(walk, tie, stop);
			return stop;
		}
		if (tie < stop)
		{
			merge_next(merge, inner, true);
			in_place = true;
		}
		row = tie;
	}
	return end;
}

/* Adds the next rows of the open outer segment to the batch, with their partners. */
static void
join_slice(Walk *walk)
{
	MergeSide *outer = &walk->merge->side[OUTER_SIDE];
	int from = outer->next;
	int to = Min(from + walk->slice_rows, outer->segment->row_count);
	int keys_end = Min(to, outer->end);
	bool has_added = false;

	Assert(outer->segment->is_open && from < to && to <= MERGE_MAX_ROWS);
	memset(walk->partners + from, 0, (to - from) * sizeof(Partners));

	int reached = find_partners(walk, Max(from, outer->first), keys_end);

	if (reached < keys_end || walk->streamed_row >= 0)
		to = reached;
	for (int row = from; row < to; row++)
	{
		const Partners *partners = &walk->partners[row];

		if (partners->count > 0 ||
			(!partners->certain && (walk->keeps_unmatched || partners->streamed)))
		{
			batch_add_outer(walk->batch, outer, row, *partners, has_added);
			has_added = true;
		}
	}
	outer->next = to;
	walk->inner_is_in_place = false;
	walk->slice_rows = Min(walk->slice_rows * 2, MERGE_MAX_ROWS);
}

static void
leave_open_outer(Walk *walk)
{
	const BBTreeSegment *outer = walk->merge->side[OUTER_SIDE].segment;

	if (!walk->reads_every_outer_row && !outer->is_last)
		merge_seek(walk->merge, &walk->merge->side[INNER_SIDE], &outer->high);
	walk->inner_is_in_place = false;
	next_outer(walk);
}

static void
pause_cursors(Walk *walk)
{
	for (JoinSide side = OUTER_SIDE; side <= INNER_SIDE; side++)
	{
		const TableRows *table = walk->batch->side[side].table;

		if (table == NULL)
			continue;

		bool asks_visibility =
			table->index_slot != NULL || (side == INNER_SIDE && walk->only_existence_matters);

		bbtree_cursor_pause(walk->merge->side[side].cursor, asks_visibility ? table->heap : NULL);
	}
}

void
walk_fill(Walk *walk)
{
	MemoryContext caller = MemoryContextSwitchTo(walk->scratch);
	const MergeSide *outer = &walk->merge->side[OUTER_SIDE];

	walk->streamed_row = -1;
	while (!walk->finished && walk->streamed_row < 0 && !batch_is_full(walk->batch))
	{
		if (!outer->segment->is_open)
			skip_or_open(walk);
		else if (outer->next < outer->segment->row_count)
			join_slice(walk);
		else
			leave_open_outer(walk);
		MemoryContextReset(walk->scratch);
		CHECK_FOR_INTERRUPTS();
	}
	pause_cursors(walk);
	MemoryContextSwitchTo(caller);
}

bool
walk_stream(Walk *walk, CandidateList *list, bool from_start)
{
	Merge *merge = walk->merge;
	MergeSide *inner = &merge->side[INNER_SIDE];
	BBTreeKey key;

	Assert(walk->streamed_row >= 0);
	if (!from_start && !walk->stream_goes_on)
		return false;

	MemoryContext caller = MemoryContextSwitchTo(walk->scratch);

	merge_row_key(&merge->side[OUTER_SIDE], walk->streamed_row, &key);
	if (from_start)
		merge_seek(merge, inner, &key);
	else
		merge_next(merge, inner, true);
	while (!inner->segment->is_open)
	{
		if (!merge_open(merge, inner) && from_start)
			merge_seek(merge, inner, &key);
	}

	int from = merge_search(merge, inner, inner->first, inner->end, &key, false);
	int to = merge_search(merge, inner, from, inner->end, &key, true);

	inner->has_matched |= from < to;
	batch_clear_list(list);
	batch_add_rows(walk->batch, list, inner, from, to);
	walk->stream_goes_on =
		inner->segment->high_included && merge_compare(merge, &key, &inner->segment->high) == 0;

	pause_cursors(walk);
	MemoryContextSwitchTo(caller);
	MemoryContextReset(walk->scratch);
	return true;
}
