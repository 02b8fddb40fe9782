/*
 * conditions.h
 *	  A scan's conditions, as the values that each column allows, and a test for what is left.
 *
 * A column allows a list of values or an interval.  For a IN (1, 2) AND c > 5, a has the list
 * (1, 2), b the interval of everything, and c the interval above 5.
 */
#ifndef BBTREE_CONDITIONS_H
#define BBTREE_CONDITIONS_H

#include "access/skey.h"
#include "catalog/pg_index.h"

#include "bbtree_am/tree.h"

typedef struct BBCondition
{
	ScanKey key;
	int column;
	bool enforced;	/* by its column's list or interval */
	bool scattered; /* the items that satisfy it are near its values, but form no range */

	/* None for IS [NOT] NULL.  Only an equality has several, which are in the index's order. */
	Datum *values;
	int nvalues;
	Datum only_value;

	Oid type;		  /* of the values */
	FmgrInfo compare; /* of (column, value); looked up when first needed */
} BBCondition;

/* A place in the order of one column.  Without a condition, it is that of the NULLs. */
typedef struct BBPoint
{
	BBCondition *condition;
	Datum value;
} BBPoint;

typedef struct BBEnd
{
	bool exists;
	bool inclusive;
	BBPoint point;
} BBEnd;

typedef struct BBAllowed
{
	BBCondition *list; /* an equality or IS NULL, or NULL for an interval */
	BBEnd ends[2];	   /* in the index's order, so that a scan starts at ends[backward] */
} BBAllowed;

typedef struct BBConditions
{
	BBTree *tree;
	MemoryContext values_context; /* created when first needed */
	BBCondition *all;
	int count;

	bool impossible;
	bool needs_test;
	bool has_gaps; /* the allowed items are not one stretch of the index */
	int ncolumns;  /* up to the last that has a condition */
	BBAllowed columns[INDEX_MAX_KEYS];
} BBConditions;

extern void bb_conditions_init(BBConditions *conditions, BBTree *tree, int count);
extern void bb_conditions_set(BBConditions *conditions, ScanKey keys);
extern void bb_conditions_end(BBConditions *conditions);

/* Tests the conditions that the lists and intervals leave open. */
extern bool bb_conditions_test(const BBConditions *conditions, const Datum *values,
							   const bool *isnull);

extern FmgrInfo *bb_condition_comparison(const BBTree *tree, BBCondition *condition);

static inline bool
bb_is_descending(const BBTree *tree, int column)
{
	return (tree->rel->rd_indoption[column] & INDOPTION_DESC) != 0;
}

static inline bool
bb_nulls_come_first(const BBTree *tree, int column)
{
	return (tree->rel->rd_indoption[column] & INDOPTION_NULLS_FIRST) != 0;
}

#endif
