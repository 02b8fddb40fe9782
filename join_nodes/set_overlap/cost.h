/*
 * cost.h
 *	  The cost of a Set Overlap Join.
 */
#ifndef JOINERY_SET_OVERLAP_COST_H
#define JOINERY_SET_OVERLAP_COST_H

#include "join_nodes/planner/request.h"
#include "join_nodes/set_overlap/estimate.h"

/* A condition that the node can decide. */
typedef struct SetJoin
{
	RestrictInfo *rinfo;
	SetClause clause;
	int outer_set; /* index into clause.set */
	SetCondition condition;
	SetEstimate estimate;
	JoinOffer offer;
} SetJoin;

static inline const SetStatistics *
statistics_of(const SetJoin *join, JoinSide side)
{
	return &join->estimate.set[side == OUTER_SIDE ? join->outer_set : 1 - join->outer_set];
}

/* Sets the offer's costs. */
extern void cost_set_join(const JoinRequest *request, SetJoin *join);

#endif
