/*
 * partitionwise.h
 *	  The tables that hold a relation's rows, and which of two relations' tables must be joined.
 */
#ifndef JOINERY_BF_MERGE_PARTITIONWISE_H
#define JOINERY_BF_MERGE_PARTITIONWISE_H

#include "join_nodes/planner/request.h"

typedef struct TablePair
{
	RelOptInfo *leading;
	RelOptInfo *other;
} TablePair;

/*
 * The relation itself, or those of its partitions that pruning has left.  NIL if more could be
 * pruned while the query runs, as only stock's scans would.
 */
extern List *tables_of_relation(RelOptInfo *rel);

/*
 * TablePairs whose joins add up to that of the request, with this side as the outer one.  With
 * "once", each of that side's tables is in exactly one pair.  NIL if that cannot be done.
 */
extern List *pair_tables(const JoinRequest *request, JoinSide leading, bool once);

/* An expression over a relation, as it reads for one of its tables. */
extern Node *in_terms_of_table(PlannerInfo *root, Node *expr, const RelOptInfo *rel,
							   const RelOptInfo *table);

/* Sequential scans of these indexes' tables, in their order. */
extern Path *scan_of_tables(PlannerInfo *root, RelOptInfo *rel, List *indexes);

#endif
