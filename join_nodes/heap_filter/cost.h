/*
 * cost.h
 *	  The cost of a Heap-Filter Merge Join, and of the hash join that it would replace.
 */
#ifndef JOINERY_HEAP_FILTER_COST_H
#define JOINERY_HEAP_FILTER_COST_H

#include "join_nodes/planner/request.h"

/* An input whose correlation is above this is taken to be nearly sorted. */
#define SORTED_CORRELATION 0.99

/* One way to order the rows. */
typedef struct KeyChoice
{
	List *keys;
	JoinKeyUse use;
	bool exact;
	double correlation[2]; /* of each side's row keys with the order in which its rows arrive */
} KeyChoice;

/* What a hash join of the same inputs would cost at least, and write in each process. */
typedef struct HashJoinEstimate
{
	Cost cost;
	double spill_bytes;
} HashJoinEstimate;

/* The size of a path's rows as a hash join stores them. */
extern double hashed_tuple_bytes(const Path *path);
extern HashJoinEstimate estimate_hash_join(const JoinRequest *request);

/* 1 if a side arrives in the order of the leading key, 0 if at random, -1 if in reverse. */
extern double key_correlation(const JoinRequest *request, List *keys, JoinSide side);

/* Sets the offer's costs, and returns the most bytes that it would have on disk. */
extern double cost_heap_filter_join(const JoinRequest *request, const KeyChoice *choice,
									JoinOffer *offer);

#endif
