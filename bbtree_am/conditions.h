/*
 * conditions.h
 *	  A scan's conditions, as a series of key ranges and a test for what the ranges leave open.
 *
 * For a IN (1, 2) AND b > 5 AND c = 0, the ranges are (1, 5) to (1, NULL) and (2, 5) to (2, NULL),
 * and c = 0 is tested on each item.
 */
#ifndef BBTREE_CONDITIONS_H
#define BBTREE_CONDITIONS_H

#include "access/skey.h"

#include "bbtree_am/tree.h"

typedef struct BBCondition BBCondition;

/* Which range: for each leading column under an equality, which of its values. */
typedef struct BBRangeNumber
{
	int values[INDEX_MAX_KEYS];
} BBRangeNumber;

typedef struct BBConditions
{
	BBTree *tree;
	MemoryContext values_context; /* created when first needed */
	BBCondition *all;
	int count;

	bool impossible;
	bool needs_test;
	int nequal;
	BBCondition *equal[INDEX_MAX_KEYS];

	/* The present range: low <= item < high. */
	BBKey low;
	BBKey high;
} BBConditions;

extern void bb_conditions_init(BBConditions *conditions, BBTree *tree, int count);
extern void bb_conditions_set(BBConditions *conditions, ScanKey keys);
extern void bb_conditions_end(BBConditions *conditions);

/* Each of these sets the present range. */
extern void bb_first_range(BBConditions *conditions, BBRangeNumber *number, bool backward);
extern bool bb_next_range(BBConditions *conditions, BBRangeNumber *number, bool backward);
extern void bb_set_range(BBConditions *conditions, const BBRangeNumber *number);

extern bool bb_conditions_test(const BBConditions *conditions, const Datum *values,
							   const bool *isnull);

#endif
