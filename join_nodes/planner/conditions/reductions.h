/*
 * reductions.h
 *	  The operators and functions that come down to extents that meet, or to sets that overlap.
 *
 * A reduction may let too many pairs through, and then the condition is tested on those.  It never
 * lets too few.  Comparisons and equalities are known by their operator families instead.
 */
#ifndef JOINERY_CONDITIONS_REDUCTIONS_H
#define JOINERY_CONDITIONS_REDUCTIONS_H

#include "join_nodes/lookup/extents/shape.h"
#include "join_nodes/lookup/sets/condition.h"

typedef enum ReductionKind
{
	TO_EXTENTS,	  /* of the first two arguments; a third is how far apart they may be */
	TO_PERIODS,	  /* the four arguments of OVERLAPS */
	TO_DISTANCE,  /* between two extents, for a comparison to bound from above */
	TO_SETS,	  /* of the two arguments */
	TO_LIKENESS,  /* of two sets, for a comparison to bound from below */
	TO_UNLIKENESS /* or from above */
} ReductionKind;

typedef enum ReductionFlag
{
	IS_LOOSE = 1 << 0,	   /* the pairs that are found must be tested */
	IS_CONVERSE = 1 << 1,  /* the second set is the contained one */
	CHECKS_SRID = 1 << 2,  /* it fails for geometries of two SRIDs */
	EMPTIES_MEET = 1 << 3, /* two empty geometries may satisfy it */
	FORBIDS_NULLS = 1 << 4 /* it fails for an array with a NULL element */
} ReductionFlag;

typedef struct Reduction
{
	/* A built-in function, or else one of an extension by its C symbol. */
	Oid function;
	const char *extension;
	const char *symbol;

	ReductionKind kind;
	int flags;

	ExtentKind extent[2];
	ExtentRole left_role;

	SetTest test;
	SetSource source[2];
} Reduction;

/* NULL unless the expression calls a function that has a reduction. */
extern const Reduction *find_reduction(Expr *expr, List **arguments);

#endif
