/*
 * spec.h
 *	  What the planner tells the executor about a BF Merge Join.
 */
#ifndef JOINERY_BF_MERGE_SPEC_H
#define JOINERY_BF_MERGE_SPEC_H

#include "nodes/pathnodes.h"

#include "join_nodes/executor/method.h"

typedef struct MergeColumn
{
	Oid opfamily; /* of B-trees */
	Oid collation;
	Oid type[2];
	bool descending;
	bool nulls_first; /* in a side that has no index */
} MergeColumn;

/* One end of a range of the outer index's first column. Its value is a constant of the offer. */
typedef struct MergeLimit
{
	Oid type;
	bool is_start;
	bool inclusive;
} MergeLimit;

#define MERGE_MAX_LIMITS 8

typedef struct MergeSpec
{
	Oid index[2]; /* InvalidOid for an input that comes sorted */
	int ncolumns;
	MergeColumn columns[INDEX_MAX_KEYS];
	int nlimits;
	MergeLimit limits[MERGE_MAX_LIMITS];
	bool has_hidden_rows; /* by row security, so that counts of index entries are secret */
} MergeSpec;

#endif
