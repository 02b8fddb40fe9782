/*
 * code_ranges.h
 *	  The values that some comparisons with constants let pass, as a few ranges of codes.
 */
#ifndef JOINERY_EXECUTOR_CODE_RANGES_H
#define JOINERY_EXECUTOR_CODE_RANGES_H

#include "access/stratnum.h"

#define NOT_EQUAL_STRATEGY (BTMaxStrategyNumber + 1)
#define MAX_CODE_RANGES 8

/* They may overlap.  Both ends are included. */
typedef struct CodeRanges
{
	int count;
	uint64 low[MAX_CODE_RANGES];
	uint64 high[MAX_CODE_RANGES];
} CodeRanges;

/* These add to the result, and return false if it would have too many ranges. */
extern bool code_ranges_compare(CodeRanges *result, int strategy, uint64 code);
extern bool code_ranges_unite(CodeRanges *result, const CodeRanges *a, const CodeRanges *b);
extern bool code_ranges_intersect(CodeRanges *result, const CodeRanges *a, const CodeRanges *b);

static inline bool
code_ranges_hold(const CodeRanges *ranges, int count, uint64 code)
{
	bool holds = false;

	for (int i = 0; i < count; i++)
		holds |= code - ranges->low[i] <= ranges->high[i] - ranges->low[i];
	return holds;
}

#endif
