/*
 * condition.h
 *	  A join condition on two sets, as the planner hands it to the executor.
 *
 * Every spelling comes down to what each row demands of a partner: "a.s && b.s" is a demand for
 * one shared element, and "a.s <@ b.s" a demand for as many as a.s has.
 */
#ifndef JOINERY_SETS_CONDITION_H
#define JOINERY_SETS_CONDITION_H

#include <math.h>

#include "nodes/pg_list.h"

#include "join_nodes/lookup/sets/sources.h"
#include "join_nodes/rows/side.h"

/* Places in JoinOffer.exprs. */
#define SET_EXPR 0
#define THRESHOLD_EXPR 1

/* Two functions, each with its arguments in either order. */
#define MAX_SUPPLIED 4

typedef enum SetTest
{
	SET_INTERSECTS,	  /* && and = ANY */
	SET_IS_CONTAINED, /* <@ and @> */
	SET_OVERLAP,
	SET_JACCARD
} SetTest;

/* intarray's operators raise an error for an array with a NULL element. */
typedef enum NullElements
{
	NULLS_ALLOWED,
	NULLS_RAISE,	/* stock would test every pair, and fail */
	NULLS_RECHECKED /* such a row meets all of its key's rows, and the conditions decide */
} NullElements;

typedef struct SetOperand
{
	Oid element_type;
	SetSource source;
	Oid equality; /* of one of its elements, on the left, and an inner one */
	Oid hash_function;
} SetOperand;

typedef struct SetCondition
{
	SetTest test;
	SetOperand operand[2];
	Oid collation;
	NullElements null_elements;
	bool hashes_keys; /* it does the work of hash joins, and so gets the memory of one */

	/* The side that is contained, or whose rows give the threshold; else the outer one. */
	JoinSide demanding_side;

	/* For SET_OVERLAP and SET_JACCARD. */
	Oid threshold_type;
	bool threshold_is_shared;	/* by all rows */
	bool threshold_is_literal;	/* and by all rescans */
	bool threshold_is_excluded; /* > rather than >= */

	/* For trigrams, whose Jaccard index pg_trgm rounds to a float4. */
	Oid show_trgm;
	bool threshold_is_setting;
	bool threshold_is_distance; /* it bounds one minus that index, from above */

	/* SET_OVERLAP or SET_JACCARD, for each supplied column. */
	int supplied_count;
	SetTest supplied[MAX_SUPPLIED];
} SetCondition;

/* A pair matches if it meets the demands of both of its rows. */
typedef struct SetDemand
{
	uint32 overlap;
	float8 jaccard;
} SetDemand;

/* A demand for an overlap that no set can meet. */
#define OVERLAP_UNREACHABLE PG_INT32_MAX

extern Size set_condition_memory(const SetCondition *condition);
extern SetDemand set_condition_demand(const SetCondition *condition, Datum threshold, bool isnull);

/* pg_trgm.similarity_threshold, as a float8. */
extern Datum trigram_threshold(void);

/* The join must compute this exactly as set_jaccard() does. */
static inline float8
jaccard_index(int64 overlap, int64 size_a, int64 size_b)
{
	return overlap == 0 ? 0 : (float8) overlap / (float8) (size_a + size_b - overlap);
}

/* Rounds a bound up to a whole overlap, but never because of a rounding error in the bound. */
static inline uint32
overlap_at_least(float8 bound)
{
	return (uint32) ceil(Max(bound - 1e-6, 0));
}

/* What a row demands once its size is known. A union is no smaller than the set itself. */
static inline SetDemand
demand_for_size(SetDemand demand, bool is_contained, uint32 size)
{
	if (is_contained)
		demand.overlap = Max(demand.overlap, size);
	else if (demand.jaccard > 0)
		demand.overlap = Max(demand.overlap, overlap_at_least(demand.jaccard * size));
	return demand;
}

#endif
