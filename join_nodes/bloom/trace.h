/*
 * trace.h
 *	  Follows a join's key down an input, to the nodes where its rows are born.
 */
#ifndef JOINERY_BLOOM_TRACE_H
#define JOINERY_BLOOM_TRACE_H

#include "nodes/execnodes.h"

#include "join_nodes/bloom/key_hash.h"
#include "join_nodes/executor/join_keys.h"

/* A key as positions, from 0, in some node's output. */
typedef struct BloomColumns
{
	int count;
	int position[BLOOM_MAX_COLUMNS];
} BloomColumns;

/* A node from whose output any row may be dropped whose key has no partner in the join. */
typedef struct BloomTarget
{
	PlanState *node;
	BloomColumns key;
	List *route;		/* the PlanStates from the input down to this one */
	bool ordered;		/* something above may rely on the order of the rows */
	bool held;			/* something above may keep its rows over a rescan */
	PlanState *carrier; /* of the Gather on the route, if there is one */
	bool grouped; /* they are aggregated above, so of a key's rows all or none must be dropped */
} BloomTarget;

typedef struct BloomTrace
{
	List *targets;

	/* Lists of targets. Each key that the input returns comes from some target of every list. */
	List *covers;
} BloomTrace;

/*
 * With "across", the key is also followed to the other input of a Bloom Join on the same key, where
 * it may have another type of the same class.
 */
extern BloomTrace bloom_trace(PlanState *input, BloomColumns key, bool across);

/* For a filter that stays within this server, and so also passes a GROUP BY on the keys. */
extern BloomTrace bloom_trace_locally(PlanState *input, BloomColumns key, const JoinKeys *keys);

/* The input's own output as the only target. */
extern BloomTrace bloom_trace_nowhere(PlanState *input, BloomColumns key);

/* Makes the nodes down to a target forget rows that passed an earlier filter. */
extern void bloom_target_invalidate(const BloomTarget *target);

/* side_effects.c: does the node, or any plan below it, lock rows or call a volatile function? */
extern bool bloom_has_side_effects(PlanState *node);

/* May a join's input be filtered by a key that comes from it? */
extern bool bloom_may_pass_join(JoinType jointype, bool into_outer);

#endif
