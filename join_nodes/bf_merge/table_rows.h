/*
 * table_rows.h
 *	  The rows of a side that is read through its index: from the index alone, or from the heap.
 */
#ifndef JOINERY_BF_MERGE_TABLE_ROWS_H
#define JOINERY_BF_MERGE_TABLE_ROWS_H

#include "bbtree_am/bbtree.h"
#include "support/radix_sort.h"
#include "join_nodes/executor/join_state.h"

/* An index entry that may take part in the output. */
typedef struct Candidate
{
	JoinRow *row; /* NULL if it is pending, or not visible, or fails the table's conditions */
	ItemPointerData tid;
	bool pending; /* the heap has yet to be asked */
} Candidate;

typedef struct TableColumn
{
	int column;		  /* of the join */
	AttrNumber attno; /* if it is an ordinary column of the table */
	ExprState *expr;  /* if it is not */
} TableColumn;

typedef struct TableRows
{
	JoineryState *join;
	JoinSide side;
	Relation heap;
	Relation index;
	Snapshot snapshot;

	ExprState *qual;
	ExprContext *context;
	int column_count;
	TableColumn *columns;
	AttrNumber last_attno;
	TupleTableSlot *heap_slot;
	TupleTableSlot *index_slot; /* NULL unless the index has all that is needed */

	bool reads_ahead;		 /* the tablespace allows it */
	bool last_page_was_read; /* not found in shared buffers */
	int64 fetches;
	int64 removed_rows;
} TableRows;

/* For one of join_direct_scans().  Must be called from the node's begin(). */
extern TableRows *table_rows_create(JoineryState *join, JoinSide side, Scan *scan, Oid index);
extern void table_rows_release(TableRows *table);

/*
 * The candidate for a row of the cursor's open leaf; complete at once if it can do without the
 * heap. It then shares the row of "twin", which is NULL or a complete candidate with the same
 * stored key.
 */
extern Candidate table_rows_candidate(TableRows *table, BBTreeCursor *cursor, int row,
									  const Candidate *twin, Arena *arena);

/*
 * Completes the Candidates that the items point to, whose keys are their heap blocks, in ascending
 * order. Those that would take the arena beyond "budget" stay pending, but the first never does.
 */
extern void table_rows_fetch(TableRows *table, const SortItem *items, int count, Arena *arena,
							 Size budget);

#endif
