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

/*
 * One walk over two indexes.  A full join is a left join and then a turned anti join, and
 * partitions are joined pair by pair.  Within a pass, "outer" and "inner" name roles in the walk.
 */
typedef struct MergePass
{
	JoinType jointype; /* inner, left, semi or anti */
	bool turned;	   /* the join's inner side has the outer role */
	int table[2];	   /* the place among its side's scans */
	Oid index[2];
} MergePass;

typedef struct MergeSchedule
{
	MergeSpec spec; /* with the index of each side's first table */
	int npasses;
	MergePass passes[FLEXIBLE_ARRAY_MEMBER];
} MergeSchedule;

/* The side of the join that has a role. */
static inline JoinSide
merge_pass_side(const MergePass *pass, JoinSide role)
{
	return pass->turned ? OTHER_SIDE(role) : role;
}

/* The spec with this side in the outer role. */
static inline MergeSpec
merge_spec_led_by(const MergeSpec *spec, JoinSide side)
{
	MergeSpec turned = *spec;

	for (JoinSide role = OUTER_SIDE; role <= INNER_SIDE; role++)
	{
		JoinSide source = role == OUTER_SIDE ? side : OTHER_SIDE(side);

		turned.index[role] = spec->index[source];
		for (int i = 0; i < spec->ncolumns; i++)
			turned.columns[i].type[role] = spec->columns[i].type[source];
	}
	return turned;
}

static inline MergeSpec
merge_spec_of_pass(const MergeSpec *spec, const MergePass *pass)
{
	MergeSpec own = merge_spec_led_by(spec, merge_pass_side(pass, OUTER_SIDE));

	Assert(spec->nlimits == 0 || !pass->turned);
	own.index[OUTER_SIDE] = pass->index[OUTER_SIDE];
	own.index[INNER_SIDE] = pass->index[INNER_SIDE];
	return own;
}

#endif
