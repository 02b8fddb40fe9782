/*
 * batch.h
 *	  Matches that wait for their rows: found in key order, and fetched in heap order.
 */
#ifndef JOINERY_BF_MERGE_BATCH_H
#define JOINERY_BF_MERGE_BATCH_H

#include "join_nodes/bf_merge/merge_sides.h"
#include "join_nodes/bf_merge/table_rows.h"

typedef struct CandidateList
{
	TableRows *table; /* NULL for a sorted input */
	Candidate *items;
	int count;
	int capacity;
	Arena arena;

	/* The last candidate that came from the index alone, and where its stored key's rows end. */
	Candidate twin;
	int twins_end;
} CandidateList;

/* The inner candidates that have an outer row's key. */
typedef struct Partners
{
	int first;
	int count;
	bool certain;  /* one of them is known to match, and one is enough */
	bool streamed; /* they are too many to hold; see walk_stream() */
} Partners;

typedef struct Batch
{
	JoineryState *join;
	JoinType jointype; /* of the pass, whose roles index the arrays here */
	MemoryContext context;
	CandidateList side[2];
	Partners *partners; /* of each outer candidate */
	int partners_capacity;

	int target;		/* the candidates that make it full */
	int max_target; /* what fits in work_mem */
	int64 earlier_candidates;
	Size arena_budget;

	SortItem *sort_space;
	int sort_capacity;
	Arena spare_arena[2]; /* for a row that had to be fetched alone */
} Batch;

/* For the planner: the size of most batches of a join with so many matches. */
extern double batch_typical_rows(double matches);

extern void batch_init(Batch *batch, JoineryState *join);
extern void batch_init_list(const Batch *batch, CandidateList *list);
extern void batch_clear_list(CandidateList *list);

/* Empties the batch, and sets its target. */
extern void batch_start(Batch *batch, bool is_first);

/* Appends rows of a side's open segment. */
extern void batch_add_rows(Batch *batch, CandidateList *list, const MergeSide *side, int from,
						   int to);

/* The same for one outer row.  "goes_on" says that the last one was of this segment too. */
extern void batch_add_outer(Batch *batch, const MergeSide *outer, int row, Partners partners,
							bool goes_on);

/* Appends an inner row that has no columns, and stands for any match. */
extern void batch_add_witness(Batch *batch);

/* Fetches the rows that are likely to be wanted, as far as memory allows. */
extern void batch_fetch(Batch *batch);
extern void batch_fetch_list(Batch *batch, CandidateList *list);

/* The row of a candidate that is still pending, or NULL; valid until the side's next such call. */
extern JoinRow *batch_fetch_one(Batch *batch, TableRows *table, const Candidate *candidate);

static inline bool
batch_is_full(const Batch *batch)
{
	const CandidateList *outer = &batch->side[OUTER_SIDE];
	const CandidateList *inner = &batch->side[INNER_SIDE];

	return Max(outer->count, inner->count) >= batch->target ||
		   Max(outer->arena.used, inner->arena.used) > batch->arena_budget;
}

#endif
