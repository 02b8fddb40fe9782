/*
 * cost.h
 *	  The rows and the cost of a BF Merge Join.
 */
#ifndef JOINERY_BF_MERGE_COST_H
#define JOINERY_BF_MERGE_COST_H

#include "join_nodes/bf_merge/spec.h"
#include "join_nodes/planner/request.h"

/* One way to run the join. */
typedef struct MergePlan
{
	const JoinRequest *request;
	IndexOptInfo *index[2]; /* of the side's first table; NULL for an input that comes sorted */
	List *indexes[2];		/* of each of its tables */
	JoinKeyClause *keys[INDEX_MAX_KEYS];
	MergeSpec spec;
	MergeSchedule *schedule;
	Selectivity range_share; /* of the outer index, that lies within the limits */
	JoinOffer offer;
} MergePlan;

/*
 * Fills in the offer's costs and pairs, and corrects the join's row estimate by what it measures.
 * Returns false, without sampling, if the plan could not win whatever the overlap.
 */
extern bool estimate_merge_join(MergePlan *plan);

#endif
