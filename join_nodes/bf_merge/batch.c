/*
 * batch.c
 *	  Matches that wait for their rows.
 */
#include "postgres.h"

#include "miscadmin.h"

#include "support/huge_pages.h"
#include "join_nodes/bf_merge/batch.h"

/* Past this size, a batch holds one part in GROWTH_DIVISOR of what came before it. */
#define SMALL_TARGET 1024
#define GROWTH_DIVISOR 8

/* Beyond this, a batch falls out of the CPU's caches, and gains little in heap order. */
#define MAX_TARGET (256 * 1024)

/* Both sides' candidates, in arrays that may be half empty, and their places in the sort. */
#define BYTES_PER_MATCH (2 * (2 * sizeof(Candidate) + sizeof(Partners) + 2 * sizeof(SortItem)))

double
batch_typical_rows(double matches)
{
	double wanted = Max(SMALL_TARGET, matches / (2 * GROWTH_DIVISOR));
	double allowed = Min(MAX_TARGET, work_mem * 1024.0 / (2 * BYTES_PER_MATCH));

	return Min(matches, Min(wanted, allowed));
}

void
batch_init_list(const Batch *batch, CandidateList *list)
{
	arena_init(&list->arena, batch->arena_budget);
}

void
batch_init(Batch *batch, JoineryState *join)
{
	Size memory = (Size) work_mem * 1024;
	Size width = sizeof(JoinRow) + Max(join->side[OUTER_SIDE].plan->plan_width,
									   join->side[INNER_SIDE].plan->plan_width);

	batch->join = join;
	batch->context = CurrentMemoryContext;
	batch->arena_budget = memory / 5;
	batch->max_target = (int) Min(
		MAX_TARGET, 1 + Min(memory / 2 / BYTES_PER_MATCH, batch->arena_budget / (2 * width)));
	for (JoinSide side = OUTER_SIDE; side <= INNER_SIDE; side++)
	{
		batch_init_list(batch, &batch->side[side]);
		arena_init(&batch->spare_arena[side], 0);
	}
}

void
batch_clear_list(CandidateList *list)
{
	list->count = 0;
	arena_reset(&list->arena);
}

/*
 * Batches start small, for the sake of a LIMIT. Large ones visit each heap page less often, but
 * fresh memory is slow to touch, so they grow only as the work done so far repays it.
 */
void
batch_start(Batch *batch, bool is_first)
{
	if (is_first)
		batch->earlier_candidates = 0;
	else
		batch->earlier_candidates +=
			Max(batch->side[OUTER_SIDE].count, batch->side[INNER_SIDE].count);

	int64 target = Max(Min(batch->earlier_candidates + 1, SMALL_TARGET),
					   batch->earlier_candidates / GROWTH_DIVISOR);

	batch->target = (int) Min(target, batch->max_target);
	batch_clear_list(&batch->side[OUTER_SIDE]);
	batch_clear_list(&batch->side[INNER_SIDE]);
}

static void *
enlarge(const Batch *batch, void *array, int *capacity, int wanted, Size item_size)
{
	*capacity = Max(wanted, Max(*capacity * 2, 64));
	array = array == NULL ? MemoryContextAlloc(batch->context, *capacity * item_size)
						  : repalloc(array, *capacity * item_size);
	advise_huge_pages(array, *capacity * item_size);
	return array;
}

static inline Candidate *
append(Batch *batch, CandidateList *list, int count)
{
	if (unlikely(list->count + count > list->capacity))
		list->items =
			enlarge(batch, list->items, &list->capacity, list->count + count, sizeof(Candidate));
	list->count += count;
	return list->items + list->count - count;
}

/* A leaf can have a thousand rows of one long key, which must not be copied for each. */
static inline Candidate
candidate_of_index_row(CandidateList *list, const MergeSide *side, int row)
{
	const Candidate *twin = row < list->twins_end ? &list->twin : NULL;
	Candidate candidate = table_rows_candidate(list->table, side->cursor, row, twin, &list->arena);

	if (side->segment->key_ends != NULL && !candidate.pending)
	{
		list->twin = candidate;
		list->twins_end = side->segment->key_ends[row];
	}
	return candidate;
}

static inline void
add_rows(Batch *batch, CandidateList *list, const MergeSide *side, int from, int to)
{
	Candidate *candidate = append(batch, list, to - from);

	for (int row = from; row < to; row++, candidate++)
	{
		if (list->table != NULL)
			*candidate = candidate_of_index_row(list, side, row);
		else
		{
			const JoinRow *source = sorted_input_row(side->input, row);

			*candidate = (Candidate){
				.row = memcpy(arena_alloc(&list->arena, source->size), source, source->size)};
		}
	}
}

void
batch_add_rows(Batch *batch, CandidateList *list, const MergeSide *side, int from, int to)
{
	list->twins_end = 0;
	add_rows(batch, list, side, from, to);
}

void
batch_add_outer(Batch *batch, const MergeSide *outer, int row, Partners partners, bool goes_on)
{
	CandidateList *list = &batch->side[OUTER_SIDE];

	if (unlikely(list->count == batch->partners_capacity))
		batch->partners = enlarge(batch, batch->partners, &batch->partners_capacity,
								  list->count + 1, sizeof(Partners));
	batch->partners[list->count] = partners;
	if (!goes_on)
		list->twins_end = 0;
	add_rows(batch, list, outer, row, row + 1);
}

void
batch_add_witness(Batch *batch)
{
	CandidateList *list = &batch->side[INNER_SIDE];
	Size size = MAXALIGN(batch->join->side[INNER_SIDE].layout.fixed_size);

	*append(batch, list, 1) = (Candidate){.row = memset(arena_alloc(&list->arena, size), 0, size)};
}

static inline bool
is_gone(const Candidate *candidate)
{
	return candidate->row == NULL && !candidate->pending;
}

/* Makes room to sort a list's candidates. */
static SortItem *
start_fetch(Batch *batch, const CandidateList *list)
{
	if (list->count > batch->sort_capacity)
		batch->sort_space = enlarge(batch, batch->sort_space, &batch->sort_capacity, list->count,
									2 * sizeof(SortItem));
	return batch->sort_space;
}

static inline SortItem *
add_if_pending(SortItem *end, Candidate *candidate)
{
	if (candidate->pending)
		*end++ = (SortItem){.key = ItemPointerGetBlockNumberNoCheck(&candidate->tid),
							.pointer = candidate};
	return end;
}

static void
finish_fetch(Batch *batch, CandidateList *list, SortItem *end)
{
	int count = (int) (end - batch->sort_space);

	if (count == 0)
		return;
	radix_sort(batch->sort_space, end, count);
	table_rows_fetch(list->table, batch->sort_space, count, &list->arena, batch->arena_budget);
}

void
batch_fetch_list(Batch *batch, CandidateList *list)
{
	SortItem *end = start_fetch(batch, list);

	for (int i = 0; i < list->count; i++)
		end = add_if_pending(end, &list->items[i]);
	finish_fetch(batch, list, end);
}

/* The partners of outer rows that are still there; for a semi or anti join, the first of each. */
static void
fetch_partners(Batch *batch)
{
	const CandidateList *outer = &batch->side[OUTER_SIDE];
	CandidateList *inner = &batch->side[INNER_SIDE];
	SortItem *end = start_fetch(batch, inner);
	bool first_only = join_type_stops_at_first_match(batch->jointype);
	int next = 0;

	for (int i = 0; i < outer->count; i++)
	{
		const Partners *partners = &batch->partners[i];
		int count = first_only ? Min(partners->count, 1) : partners->count;

		if (is_gone(&outer->items[i]))
			continue;
		for (next = Max(next, partners->first); next < partners->first + count; next++)
			end = add_if_pending(end, &inner->items[next]);
	}
	finish_fetch(batch, inner, end);
}

/* Drops the outer rows that their first partner shows to give no output. */
static void
drop_needless_outer_rows(Batch *batch)
{
	const JoineryState *join = batch->join;
	CandidateList *outer = &batch->side[OUTER_SIDE];

	for (int i = 0; i < outer->count; i++)
	{
		const Partners *partners = &batch->partners[i];

		if (partners->count == 0)
			continue;

		const Candidate *first = &batch->side[INNER_SIDE].items[partners->first];

		if (join_type_preserves(batch->jointype, OUTER_SIDE)
				? batch->jointype == JOIN_ANTI && !join->has_residual && first->row != NULL
				: partners->count == 1 && !partners->streamed && is_gone(first))
			outer->items[i] = (Candidate){0};
	}
}

/* The side with conditions goes first, as what they remove need not be fetched from the other. */
void
batch_fetch(Batch *batch)
{
	CandidateList *outer = &batch->side[OUTER_SIDE];
	bool outer_first =
		outer->table != NULL && outer->table->qual != NULL && batch->jointype != JOIN_ANTI;

	if (outer_first)
		batch_fetch_list(batch, outer);
	fetch_partners(batch);
	if (!outer_first)
	{
		drop_needless_outer_rows(batch);
		batch_fetch_list(batch, outer);
	}
}

JoinRow *
batch_fetch_one(Batch *batch, TableRows *table, const Candidate *candidate)
{
	Arena *arena = &batch->spare_arena[table->side];
	Candidate copy = *candidate;
	SortItem item;

	add_if_pending(&item, &copy);
	arena_reset(arena);
	table_rows_fetch(table, &item, 1, arena, 0);
	return copy.row;
}
