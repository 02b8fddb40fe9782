/*
 * steps.c
 *	  Stepping over the parts of an index that a scan's conditions rule out.
 */
#include "postgres.h"

#include "catalog/pg_type.h"
#include "utils/uuid.h"

#include "bbtree_am/steps.h"
#include "bbtree_am/write.h"

/* Where a value lies, as a scan in one direction sees what its column allows. */
typedef enum Standing
{
	TOO_EARLY,
	ALLOWED,
	TOO_LATE
} Standing;

/* IS NULL is a list of one. */
static inline int
list_size(const BBCondition *list)
{
	return Max(list->nvalues, 1);
}

static inline BBPoint
list_point(BBCondition *list, int place)
{
	return list->nvalues == 0 ? (BBPoint){0} : (BBPoint){list, list->values[place]};
}

/* Integer constants are seldom of their column's type, yet deserve its fast comparison. */
static bool
convert_integer(Oid from, Oid to, Datum *value)
{
	int64 number;

	if (from == INT2OID)
		number = DatumGetInt16(*value);
	else if (from == INT4OID)
		number = DatumGetInt32(*value);
	else if (from == INT8OID)
		number = DatumGetInt64(*value);
	else
		return false;

	if (to == INT8OID && FLOAT8PASSBYVAL)
		*value = Int64GetDatum(number);
	else if (to == INT4OID && number == (int32) number)
		*value = Int32GetDatum((int32) number);
	else if (to == INT2OID && number == (int16) number)
		*value = Int16GetDatum((int16) number);
	else
		return false;
	return true;
}

/* Makes the point the key's last column. */
static void
end_key_with(const BBTree *tree, BBKey *key, int column, BBPoint point, uint64 tid)
{
	Oid own_type = tree->rel->rd_opcintype[column];
	bool isnull = point.condition == NULL;
	FmgrInfo *compare = NULL;

	if (!isnull && point.condition->type != own_type &&
		!convert_integer(point.condition->type, own_type, &point.value))
		compare = bb_condition_comparison(tree, point.condition);

	if (bb_is_packed(tree) && compare == NULL)
	{
		bb_key_from_values(tree, key, 1, &point.value, &isnull, tid);
		return;
	}
	key->natts = column + 1;
	key->tid = tid;
	key->has_words = false;
	key->columns[column].value = point.value;
	key->columns[column].isnull = isnull;
	key->columns[column].compare = compare;
}

/* The side of a prefix that a scan in this direction reaches first. */
static inline uint64
near_side(bool backward)
{
	return backward ? BB_TID_AFTER : BB_TID_BEFORE;
}

/* Keeps the key's columns before "column", and goes to the first that the others allow. */
static void
go_to_first(const BBConditions *conditions, BBKey *key, int column, bool backward)
{
	key->natts = column;
	key->tid = near_side(backward);
	for (; column < conditions->ncolumns; column++)
	{
		BBCondition *list = conditions->columns[column].list;
		const BBEnd *end = &conditions->columns[column].ends[backward];

		if (list != NULL)
			end_key_with(conditions->tree, key, column,
						 list_point(list, backward ? list_size(list) - 1 : 0), near_side(backward));
		else if (!end->exists)
			return;
		else
		{
			end_key_with(conditions->tree, key, column, end->point,
						 near_side(backward == end->inclusive));
			if (!end->inclusive)
				return;
		}
	}
}

static void
go_to_list_value(const BBSteps *steps, BBKey *key, int column, bool backward)
{
	const BBConditions *conditions = steps->conditions;

	end_key_with(conditions->tree, key, column,
				 list_point(conditions->columns[column].list, steps->places[column]),
				 near_side(backward));
	go_to_first(conditions, key, column + 1, backward);
}

void
bb_steps_begin(BBSteps *steps, BBConditions *conditions)
{
	steps->conditions = conditions;
	bb_key_infinite(&steps->low, BB_TID_BEFORE);
	bb_key_infinite(&steps->high, BB_TID_AFTER);
	go_to_first(conditions, &steps->low, 0, false);
	go_to_first(conditions, &steps->high, 0, true);
}

static inline BBCondition *
first_list(const BBSteps *steps)
{
	return steps->conditions->ncolumns > 0 ? steps->conditions->columns[0].list : NULL;
}

void
bb_step_to_start(BBSteps *steps, bool backward)
{
	steps->places[0] = backward && first_list(steps) ? list_size(first_list(steps)) - 1 : 0;
}

/* The sign of value - point, in the index's order. */
static int
compare_point(const BBTree *tree, int column, NullableDatum value, BBPoint point)
{
	int32 result;

	if (value.isnull || point.condition == NULL)
		return ((int) value.isnull - (point.condition == NULL)) *
			   (bb_nulls_come_first(tree, column) ? -1 : 1);
	result = DatumGetInt32(FunctionCall2Coll(bb_condition_comparison(tree, point.condition),
											 tree->rel->rd_indcollation[column], value.value,
											 point.value));
	return ((result > 0) - (result < 0)) * (bb_is_descending(tree, column) ? -1 : 1);
}

/* Also sets the column's place: to the value's own, or else to the next that the scan meets. */
static Standing
stand_in_list(BBSteps *steps, int column, NullableDatum value, bool backward)
{
	BBCondition *list = steps->conditions->columns[column].list;
	int low = 0;
	int high = list_size(list);

	while (low < high)
	{
		int middle = low + (high - low) / 2;
		int order = compare_point(steps->conditions->tree, column, value, list_point(list, middle));

		if (order == 0)
		{
			steps->places[column] = middle;
			return ALLOWED;
		}
		low = order > 0 ? middle + 1 : low;
		high = order > 0 ? high : middle;
	}
	steps->places[column] = backward ? low - 1 : low;
	return low == (backward ? 0 : list_size(list)) ? TOO_LATE : TOO_EARLY;
}

static bool
lies_outside(const BBConditions *conditions, int column, NullableDatum value, bool high_end)
{
	const BBEnd *end = &conditions->columns[column].ends[high_end];
	int order;

	if (!end->exists)
		return false;
	order = compare_point(conditions->tree, column, value, end->point);
	return order == 0 ? !end->inclusive : (order > 0) == high_end;
}

/* Nothing more is allowed that starts with the key's first "natts" columns, which are allowed. */
static BBStep
leave_prefix(BBSteps *steps, BBKey *key, int natts, bool backward)
{
	for (int column = natts - 1; column >= 0; column--)
	{
		const BBCondition *list = steps->conditions->columns[column].list;

		/* Only the index can tell the next value of an interval. */
		if (list == NULL)
		{
			key->natts = column + 1;
			key->tid = near_side(!backward);
			return BB_STEP_MADE;
		}
		if (steps->places[column] != (backward ? 0 : list_size(list) - 1))
		{
			steps->places[column] += backward ? -1 : 1;
			go_to_list_value(steps, key, column, backward);
			return BB_STEP_MADE;
		}
	}
	return BB_STEP_OFF_THE_END;
}

/* Steps from the first of the key's columns that is not allowed.  They are of the index's types. */
static BBStep
step(BBSteps *steps, BBKey *key, bool backward)
{
	const BBConditions *conditions = steps->conditions;
	const BBTree *tree = conditions->tree;

	for (int column = 0; column < Min(key->natts, conditions->ncolumns); column++)
	{
		bool has_list = conditions->columns[column].list != NULL;
		pg_uuid_t space;
		NullableDatum value = {bb_is_packed(tree)
								   ? bb_unpack(tree->packing, key->word, key->low_word, &space)
								   : key->columns[column].value,
							   key->columns[column].isnull};
		Standing standing = ALLOWED;

		if (has_list)
			standing = stand_in_list(steps, column, value, backward);
		else if (lies_outside(conditions, column, value, !backward))
			standing = TOO_LATE;
		else if (lies_outside(conditions, column, value, backward))
			standing = TOO_EARLY;

		if (standing == ALLOWED)
			continue;
		if (standing == TOO_LATE)
			return leave_prefix(steps, key, column, backward);
		if (has_list)
			go_to_list_value(steps, key, column, backward);
		else
			go_to_first(conditions, key, column, backward);
		return BB_STEP_MADE;
	}
	return BB_STEP_NONE;
}

BBStep
bb_step_from_bound(BBSteps *steps, BBKey *key, bool backward)
{
	const BBConditions *conditions = steps->conditions;
	BBStep result;

	steps->places[0] = 0;
	if (!conditions->has_gaps)
		return BB_STEP_NONE;
	result = step(steps, key, backward);
	if (result != BB_STEP_NONE || key->tid != BB_TID_BEFORE || key->natts > conditions->ncolumns)
		return result;

	/* The bound lies just below an allowed prefix: the scan is about to enter it, or has left it.
	 */
	if (backward)
		return leave_prefix(steps, key, key->natts, backward);
	if (key->natts == conditions->ncolumns)
		return BB_STEP_NONE;
	go_to_first(conditions, key, key->natts, backward);
	return BB_STEP_MADE;
}

bool
bb_steps_pass_filter(BBSteps *steps, const char *parent, const BBEntry *entry, const BBRange *range,
					 bool backward)
{
	BBTree *tree = steps->conditions->tree;
	BBCondition *list = first_list(steps);

	if (list == NULL || entry->sealed_size == 0)
		return true;
	for (int place = steps->places[0]; place >= 0 && place < list_size(list);
		 place += backward ? -1 : 1)
	{
		uint32 fingerprint;
		BBKey key;

		end_key_with(tree, &key, 0, list_point(list, place), near_side(backward));
		if (place != steps->places[0] &&
			(backward ? bb_compare_bound(tree, &key, &range->low.bound) <= 0
					  : bb_compare_bound(tree, &key, &range->high.bound) >= 0))
			break;
		if (!bb_key_fingerprint(tree, &key, &fingerprint) ||
			bb_entry_may_hold(tree, parent, entry, fingerprint))
			return true;
	}
	return false;
}

/* The first of the items from "from" on that is not below the key; quick if that is near. */
static int
gallop(const BBTree *tree, const char *leaf, const uint16 *refs, int from, int count,
	   const BBKey *key)
{
	for (int width = 1; from < count; width *= 4)
	{
		int span = Min(width, count - from);
		int below = bb_leaf_search(tree, leaf, refs + from, span, key);

		from += below;
		if (below < span)
			break;
	}
	return from;
}

void
bb_steps_select(BBSteps *steps, const char *leaf, BBRows *rows)
{
	const BBConditions *conditions = steps->conditions;
	const BBTree *tree = conditions->tree;
	int last = conditions->ncolumns - 1;
	int kept = 0;

	Assert(conditions->has_gaps);
	for (int next = 0; next < rows->count;)
	{
		int first = next;
		BBKey key;
		BBStep result;

		bb_key_from_item(tree, &key, bb_leaf_item(tree, leaf, rows->refs[first]));
		result = step(steps, &key, false);
		if (result == BB_STEP_OFF_THE_END)
			break;

		/* The allowed items go on to the end of the last column's value or interval. */
		if (result == BB_STEP_NONE)
			go_to_first(conditions, &key, conditions->columns[last].list ? last + 1 : last, true);
		next = gallop(tree, leaf, rows->refs, first + 1, rows->count, &key);
		if (result == BB_STEP_NONE)
		{
			bb_move_rows(leaf, rows, kept, first, next - first);
			kept += next - first;
		}
	}
	rows->count = kept;
}
