/*
 * condition.c
 *	  The meaning of a set condition's threshold.
 */
#include "postgres.h"

#include "catalog/pg_type.h"
#include "miscadmin.h"
#include "utils/builtins.h"
#include "utils/float.h"
#include "utils/guc_tables.h"

#include "join_nodes/lookup/sets/condition.h"
#include "support/compat.h"
#include "support/numbers.h"

#define DEFAULT_TRIGRAM_THRESHOLD 0.3

Size
set_condition_memory(const SetCondition *condition)
{
	return condition->hashes_keys ? get_hash_memory_limit() : (Size) work_mem * 1024;
}

/* Only an overlap is compared as numeric.  It is rounded while all digits are still there. */
static float8
threshold_as_float(const SetCondition *condition, Datum threshold)
{
	if (condition->threshold_type == NUMERICOID)
		threshold = DirectFunctionCall1(
			condition->threshold_is_excluded ? numeric_floor : numeric_ceil, threshold);
	return value_as_double(threshold, condition->threshold_type);
}

/* Its text would have six digits only.  While planning, pg_trgm may not be loaded yet. */
Datum
trigram_threshold(void)
{
	const struct config_generic *setting = compat_find_setting("pg_trgm.similarity_threshold");

	if (setting == NULL || setting->vartype != PGC_REAL)
		return Float8GetDatum(DEFAULT_TRIGRAM_THRESHOLD);
	return Float8GetDatum(*((const struct config_real *) setting)->variable);
}

static bool
similarity_is_enough(const SetCondition *condition, float4 similarity, float8 bound)
{
	float8 lesser = condition->threshold_is_distance ? (float4) (1.0 - similarity) : bound;
	float8 greater = condition->threshold_is_distance ? bound : similarity;

	return condition->threshold_is_excluded ? float8_lt(lesser, greater)
											: float8_le(lesser, greater);
}

/*
 * Finds the least float4 that is enough.  All that lies above the point midway to the one before
 * rounds to it or higher.  No quotient of two counts is that very point, as a trigram has 24 bits
 * and the point needs 25.
 */
static SetDemand
trigram_demand(const SetCondition *condition, float8 bound)
{
	float4 too_little = 0;
	float4 enough = 1;

	if (similarity_is_enough(condition, too_little, bound))
		return (SetDemand){0};
	if (!similarity_is_enough(condition, enough, bound))
		return (SetDemand){.overlap = OVERLAP_UNREACHABLE};
	for (;;)
	{
		float8 midway = ((float8) too_little + enough) / 2;
		float4 rounded = (float4) midway;

		if (rounded == too_little || rounded == enough)
			return (SetDemand){.overlap = 1, .jaccard = midway};
		*(similarity_is_enough(condition, rounded, bound) ? &enough : &too_little) = rounded;
	}
}

/* May leak memory. */
SetDemand
set_condition_demand(const SetCondition *condition, Datum threshold, bool isnull)
{
	const SetDemand unreachable = {.overlap = OVERLAP_UNREACHABLE};

	if (isnull)
		return unreachable;

	float8 bound = threshold_as_float(condition, threshold);

	if (OidIsValid(condition->show_trgm))
		return trigram_demand(condition, bound);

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
