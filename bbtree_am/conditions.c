/*
 * conditions.c
 *	  From scan keys to the values that each column allows.
 */
#include "postgres.h"

#include "catalog/pg_type.h"
#include "lib/qunique.h"
#include "utils/array.h"
#include "utils/builtins.h"
#include "utils/lsyscache.h"
#include "utils/memutils.h"
#include "utils/timestamp.h"

#include "bbtree_am/conditions.h"
#include "bbtree_am/local_time.h"
#include "bbtree_am/page.h"

typedef struct ValueOrder
{
	FmgrInfo function;
	Oid collation;
	bool descending;
	Oid local_time; /* the values' type, if the column takes them as instants */
} ValueOrder;

void
bb_conditions_init(BBConditions *conditions, BBTree *tree, int count)
{
	conditions->tree = tree;
	conditions->values_context = NULL;
	conditions->all = palloc0(count * sizeof(BBCondition));
	conditions->count = count;
	conditions->impossible = true;
}

void
bb_conditions_end(BBConditions *conditions)
{
	if (conditions->values_context != NULL)
		MemoryContextDelete(conditions->values_context);
	pfree(conditions->all);
}

static MemoryContext
values_context(BBConditions *conditions)
{
	if (conditions->values_context == NULL)
		conditions->values_context = AllocSetContextCreate(
			conditions->tree->context, "bbtree scan values", ALLOCSET_SMALL_SIZES);
	return conditions->values_context;
}

static Oid
comparison_function(const BBTree *tree, int column, Oid left, Oid right)
{
	Oid function = get_opfamily_proc(tree->rel->rd_opfamily[column], left, right, BB_ORDER_PROC);

	if (!OidIsValid(function))
		ereport(ERROR, errcode(ERRCODE_UNDEFINED_FUNCTION),
				errmsg("index \"%s\" has no function to compare types %s and %s",
					   RelationGetRelationName(tree->rel), format_type_be(left),
					   format_type_be(right)));
	return function;
}

FmgrInfo *
bb_condition_comparison(const BBTree *tree, BBCondition *condition)
{
	int column = condition->column;

	if (!OidIsValid(condition->compare.fn_oid))
		fmgr_info_cxt(
			comparison_function(tree, column, tree->rel->rd_opcintype[column], condition->type),
			&condition->compare, tree->context);
	return &condition->compare;
}

static int
compare_values(const void *a, const void *b, void *arg)
{
	ValueOrder *order = arg;
	Datum left = *(const Datum *) a;
	Datum right = *(const Datum *) b;
	int32 result =
		OidIsValid(order->local_time)
			? bb_compare_as_instants(order->local_time, left, right)
			: DatumGetInt32(FunctionCall2Coll(&order->function, order->collation, left, right));

	return ((result > 0) - (result < 0)) * (order->descending ? -1 : 1);
}

/* Whether an inequality says where, in the index's order, the scan starts. */
static bool
is_low_end(const BBTree *tree, const BBCondition *condition)
{
	return (condition->key->sk_strategy > BTEqualStrategyNumber) !=
		   bb_is_descending(tree, condition->column);
}

static void
read_array(const BBTree *tree, BBCondition *condition)
{
	ArrayType *array = DatumGetArrayTypeP(condition->key->sk_argument);
	ValueOrder order = {.collation = tree->rel->rd_indcollation[condition->column],
						.descending = bb_is_descending(tree, condition->column)};
	Datum *values;
	bool *isnull;
	int count;
	int kept = 0;
	int16 length;
	bool by_value;
	char alignment;

	get_typlenbyvalalign(ARR_ELEMTYPE(array), &length, &by_value, &alignment);
	deconstruct_array(array, ARR_ELEMTYPE(array), length, by_value, alignment, &values, &isnull,
					  &count);
	for (int i = 0; i < count; i++)
	{
		if (!isnull[i])
			values[kept++] = values[i];
	}

	fmgr_info(comparison_function(tree, condition->column, condition->type, condition->type),
			  &order.function);
	if (tree->rel->rd_opcintype[condition->column] == TIMESTAMPTZOID &&
		bb_is_local_time(condition->type))
		order.local_time = condition->type;
	qsort_arg(values, kept, sizeof(Datum), compare_values, &order);
	condition->values = values;
	condition->nvalues = (int) qunique_arg(values, kept, sizeof(Datum), compare_values, &order);

	/* Of an inequality's values, only the most generous counts. */
	if (condition->key->sk_strategy != BTEqualStrategyNumber && condition->nvalues > 1)
	{
		if (!is_low_end(tree, condition))
			condition->values += condition->nvalues - 1;
		condition->nvalues = 1;
	}
}

/* Returns false if no row can satisfy the key. */
static bool
read_condition(BBConditions *conditions, BBCondition *condition, ScanKey key)
{
	const BBTree *tree = conditions->tree;
	int column = key->sk_attno - 1;
	Oid own_type;
	Oid type;

	if (column < 0 || column >= tree->nkeys || (key->sk_flags & SK_ROW_HEADER))
		elog(ERROR, "unsupported scan key for index \"%s\"", RelationGetRelationName(tree->rel));
	own_type = tree->rel->rd_opcintype[column];
	type = OidIsValid(key->sk_subtype) ? key->sk_subtype : own_type;
	if (condition->column != column || condition->type != type)
		condition->compare.fn_oid = InvalidOid;

	condition->key = key;
	condition->column = column;
	condition->type = type;
	condition->enforced = false;
	condition->scattered = false;
	condition->only_value = key->sk_argument;
	condition->values = &condition->only_value;
	condition->nvalues = (key->sk_flags & SK_ISNULL) ? 0 : 1;
	if (key->sk_flags & SK_ISNULL)
		return (key->sk_flags & (SK_SEARCHNULL | SK_SEARCHNOTNULL)) != 0;

	if (key->sk_flags & SK_SEARCHARRAY)
	{
		MemoryContext caller = MemoryContextSwitchTo(values_context(conditions));

		read_array(tree, condition);
		MemoryContextSwitchTo(caller);
		bb_condition_comparison(tree, condition);
	}
	else if (type == own_type && tree->columns[column].length == -1 &&
			 VARATT_IS_EXTERNAL(DatumGetPointer(key->sk_argument)))
	{
		MemoryContext caller = MemoryContextSwitchTo(values_context(conditions));

		condition->only_value = PointerGetDatum(PG_DETOAST_DATUM_PACKED(key->sk_argument));
		MemoryContextSwitchTo(caller);
	}

	if (type == TIMESTAMPTZOID && bb_is_local_time(own_type))
	{
		for (int i = 0; i < condition->nvalues && !condition->scattered; i++)
			condition->scattered =
				bb_instant_has_two_names(DatumGetTimestampTz(condition->values[i]));
	}
	return condition->nvalues > 0;
}

static bool
is_equality(const BBCondition *condition)
{
	if (condition->nvalues == 0)
		return (condition->key->sk_flags & SK_SEARCHNULL) != 0;
	return condition->key->sk_strategy == BTEqualStrategyNumber;
}

static BBCondition *
choose_equality(BBConditions *conditions, int column)
{
	BBCondition *best = NULL;

	for (BBCondition *each = conditions->all; each < conditions->all + conditions->count; each++)
	{
		if (each->column == column && is_equality(each) && !each->scattered &&
			(best == NULL || each->nvalues < best->nvalues))
			best = each;
	}
	return best;
}

/* Only speed depends on the answer, since the loser is still tested on each item. */
static bool
is_tighter(const BBTree *tree, const BBCondition *a, const BBCondition *b, bool low_end)
{
	Oid function =
		get_opfamily_proc(tree->rel->rd_opfamily[a->column], a->type, b->type, BB_ORDER_PROC);
	int32 result;

	if (!OidIsValid(function))
		return false;
	result = DatumGetInt32(OidFunctionCall2Coll(function, tree->rel->rd_indcollation[a->column],
												a->values[0], b->values[0]));
	return low_end != bb_is_descending(tree, a->column) ? result > 0 : result < 0;
}

/* Far enough out to take in all that satisfies a scattered condition. */
static BBEnd
wide_end(const BBTree *tree, BBCondition *condition, bool low_end)
{
	TimestampTz instant =
		DatumGetTimestampTz(condition->values[low_end ? 0 : condition->nvalues - 1]);

	if (!TIMESTAMP_NOT_FINITE(instant))
		instant +=
			low_end != bb_is_descending(tree, condition->column) ? -BB_SKIP_MARGIN : BB_SKIP_MARGIN;
	return (BBEnd){true, true, {condition, TimestampTzGetDatum(instant)}};
}

/* One end of the interval of a column that has no list. */
static BBEnd
choose_end(BBConditions *conditions, int column, bool low_end)
{
	const BBTree *tree = conditions->tree;
	bool excludes_nulls = false;
	BBCondition *best = NULL;

	for (BBCondition *each = conditions->all; each < conditions->all + conditions->count; each++)
	{
		if (each->column != column)
			continue;
		excludes_nulls = true;
		if (each->nvalues == 0)
			each->enforced = true;
		else if ((is_equality(each) || is_low_end(tree, each) == low_end) &&
				 (best == NULL || is_tighter(tree, each, best, low_end)))
			best = each;
	}
	if (best == NULL)
		return (BBEnd){.exists = excludes_nulls && bb_nulls_come_first(tree, column) == low_end};
	if (best->scattered)
		return wide_end(tree, best, low_end);

	best->enforced = true;
	return (BBEnd){.exists = true,
				   .inclusive = best->key->sk_strategy == BTLessEqualStrategyNumber ||
								best->key->sk_strategy == BTGreaterEqualStrategyNumber,
				   .point = {best, best->values[0]}};
}

void
bb_conditions_set(BBConditions *conditions, ScanKey keys)
{
	if (conditions->values_context != NULL)
		MemoryContextReset(conditions->values_context);
	conditions->impossible = true;
	conditions->ncolumns = 0;
	for (int i = 0; i < conditions->count; i++)
	{
		if (!read_condition(conditions, &conditions->all[i], &keys[i]))
			return;
		conditions->ncolumns = Max(conditions->ncolumns, conditions->all[i].column + 1);
	}
	conditions->impossible = false;

	conditions->has_gaps = false;
	for (int column = 0; column < conditions->ncolumns; column++)
	{
		BBAllowed *allowed = &conditions->columns[column];

		allowed->list = choose_equality(conditions, column);
		if (allowed->list != NULL)
		{
			allowed->list->enforced = true;
			conditions->has_gaps |= allowed->list->nvalues > 1;
			continue;
		}
		allowed->ends[0] = choose_end(conditions, column, true);
		allowed->ends[1] = choose_end(conditions, column, false);
		conditions->has_gaps |= column + 1 < conditions->ncolumns;
	}

	conditions->needs_test = false;
	for (int i = 0; i < conditions->count; i++)
		conditions->needs_test |= !conditions->all[i].enforced;
}

static bool
is_among_values(const BBTree *tree, BBCondition *condition, Datum value)
{
	int direction = bb_is_descending(tree, condition->column) ? -1 : 1;
	int low = 0;
	int high = condition->nvalues;

	while (low < high)
	{
		int middle = low + (high - low) / 2;
		int32 result = DatumGetInt32(
			FunctionCall2Coll(&condition->compare, tree->rel->rd_indcollation[condition->column],
							  value, condition->values[middle]));

		if (result == 0)
			return true;
		if ((result > 0 ? 1 : -1) == direction)
			low = middle + 1;
		else
			high = middle;
	}
	return false;
}

static bool
satisfies(const BBTree *tree, BBCondition *condition, Datum value, bool isnull)
{
	if (condition->nvalues == 0)
		return isnull == is_equality(condition);
	if (isnull)
		return false;
	if (condition->nvalues > 1)
		return is_among_values(tree, condition, value);
	return DatumGetBool(FunctionCall2Coll(&condition->key->sk_func, condition->key->sk_collation,
										  value, condition->values[0]));
}

bool
bb_conditions_test(const BBConditions *conditions, const Datum *values, const bool *isnull)
{
	for (BBCondition *each = conditions->all; each < conditions->all + conditions->count; each++)
	{
		if (!each->enforced &&
			!satisfies(conditions->tree, each, values[each->column], isnull[each->column]))
			return false;
	}
	return true;
}
