/*
 * code_ranges.c
 *	  Combining ranges of codes.
 */
#include "postgres.h"

#include "join_nodes/executor/code_ranges.h"

static bool
add_range(CodeRanges *ranges, uint64 low, uint64 high)
{
	if (low > high)
		return true;
	if (ranges->count == MAX_CODE_RANGES)
		return false;
	ranges->low[ranges->count] = low;
	ranges->high[ranges->count++] = high;
	return true;
}

bool
code_ranges_compare(CodeRanges *result, int strategy, uint64 code)
{
	switch (strategy)
	{
		case BTLessStrategyNumber:
			return code == 0 || add_range(result, 0, code - 1);
		case BTLessEqualStrategyNumber:
			return add_range(result, 0, code);
		case BTEqualStrategyNumber:
			return add_range(result, code, code);
		case BTGreaterEqualStrategyNumber:
			return add_range(result, code, PG_UINT64_MAX);
		case BTGreaterStrategyNumber:
			return code == PG_UINT64_MAX || add_range(result, code + 1, PG_UINT64_MAX);
		default:
			Assert(strategy == NOT_EQUAL_STRATEGY);
			return code_ranges_compare(result, BTLessStrategyNumber, code) &&
				   code_ranges_compare(result, BTGreaterStrategyNumber, code);
	}
}

bool
code_ranges_unite(CodeRanges *result, const CodeRanges *a, const CodeRanges *b)
{
	const CodeRanges all = {1, {0}, {PG_UINT64_MAX}};

	return code_ranges_intersect(result, a, &all) && code_ranges_intersect(result, b, &all);
}

bool
code_ranges_intersect(CodeRanges *result, const CodeRanges *a, const CodeRanges *b)
{
	for (int i = 0; i < a->count; i++)
		for (int j = 0; j < b->count; j++)
			if (!add_range(result, Max(a->low[i], b->low[j]), Min(a->high[i], b->high[j])))
				return false;
	return true;
}
