/*
 * cost.h
 *	  The cost of a Progressive Merge Join.
 */
#ifndef JOINERY_PROGRESSIVE_COST_H
#define JOINERY_PROGRESSIVE_COST_H

#include "join_nodes/lookup/extents/shape.h"
#include "join_nodes/planner/request.h"

extern double bytes_in_memory(const Path *path, const Shape *shape);
extern void cost_progressive_join(const JoinRequest *request, const Shape *shape, Cost operand_cost,
								  JoinOffer *offer);

#endif
