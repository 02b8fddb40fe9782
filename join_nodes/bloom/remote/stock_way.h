/*
 * stock_way.h
 *	  The planner's forecast of how stock would read a join's foreign input.
 */
#ifndef JOINERY_BLOOM_REMOTE_STOCK_WAY_H
#define JOINERY_BLOOM_REMOTE_STOCK_WAY_H

#include "join_nodes/planner/request.h"

/* The remote queries of stock's nested loop, if that is its choice; otherwise 0. */
extern double bloom_stock_lookups(const JoinRequest *request, JoinSide foreign, double keys);

/* Is this level of the query run again for each row, or round, of one above? */
extern bool bloom_join_may_repeat(const PlannerInfo *root);

/* Would stock's hash join hold this side in memory, where it outlasts a rescan? */
extern bool bloom_stock_keeps_hashed(const JoinRequest *request, List *keys, JoinSide foreign);

#endif
