/*
 * condition.c
 *	  The meaning of a set condition's threshold.
 */
#include "postgres.h"

#include "catalog/pg_type.h"
#include "utils/builtins.h"

#include "join_nodes/lookup/sets/condition.h"
#include "support/numbers.h"

/* Only an overlap is compared as numeric.  It is rounded while all digits are still there. */
static float8
threshold_as_float(const SetCondition *condition, Datum threshold)
{
	if (condition->threshold_type == NUMERICOID)
		threshold = DirectFunctionCall1(
			condition->threshold_is_excluded ? numeric_floor : numeric_ceil, threshold);
	return value_as_double(threshold, condition->threshold_type);
}

/* May leak memory. */
SetDemand
set_condition_demand(const SetCondition *condition, Datum threshold, bool isnull)
{
	const SetDemand unreachable = {.overlap = OVERLAP_UNREACHABLE};

	if (isnull)
		return unreachable;

	float8 bound = threshold_as_float(condition, threshold);

	/* In SQL, NaN is greater than every number. */
	if (isnan(bound))
		return unreachable;
	if (condition->test == SET_OVERLAP)
	{
		bound = condition->threshold_is_excluded ? floor(bound) + 1 : ceil(bound);
		return (SetDemand){.overlap = (uint32) Min(Max(bound, 0), OVERLAP_UNREACHABLE)};
	}
	if (condition->threshold_is_excluded)
		bound = nextafter(bound, 2);
	if (bound > 1)
		return unreachable;
	return bound > 0 ? (SetDemand){.overlap = 1, .jaccard = bound} : (SetDemand){0};
}
