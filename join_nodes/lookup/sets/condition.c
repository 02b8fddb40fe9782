/*
 * condition.c
 *	  A set condition's form in a plan, and the meaning of its threshold.
 */
#include "postgres.h"

#include "catalog/pg_type.h"
#include "utils/builtins.h"

#include "join_nodes/lookup/sets/condition.h"
#include "support/numbers.h"

static List *
operand_to_list(const SetOperand *operand)
{
	return list_make4_oid(operand->element_type, operand->is_scalar, operand->equality,
						  operand->hash_function);
}

static SetOperand
operand_from_list(List *list)
{
	return (SetOperand){.element_type = linitial_oid(list),
						.is_scalar = lsecond_oid(list),
						.equality = lthird_oid(list),
						.hash_function = lfourth_oid(list)};
}

List *
set_condition_to_list(const SetCondition *condition)
{
	List *test = list_make4_oid(condition->test, condition->collation, condition->null_elements,
								condition->demanding_side);
	List *threshold =
		list_make4_oid(condition->threshold_type, condition->threshold_is_shared,
					   condition->threshold_is_literal, condition->threshold_is_excluded);

	return list_make5(test, threshold, operand_to_list(&condition->operand[OUTER_SIDE]),
					  operand_to_list(&condition->operand[INNER_SIDE]), condition->supplied);
}

void
set_condition_from_list(SetCondition *condition, List *list)
{
	List *test = linitial(list);
	List *threshold = lsecond(list);

	*condition = (SetCondition){
		.test = linitial_oid(test),
		.collation = lsecond_oid(test),
		.null_elements = lthird_oid(test),
		.demanding_side = lfourth_oid(test),
		.threshold_type = linitial_oid(threshold),
		.threshold_is_shared = lsecond_oid(threshold),
		.threshold_is_literal = lthird_oid(threshold),
		.threshold_is_excluded = lfourth_oid(threshold),
		.operand = {operand_from_list(lthird(list)), operand_from_list(lfourth(list))},
		.supplied = llast(list)};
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
