/*
 * ranges.c
 *	  The ranges of the outer index that the processes of a parallel join take in turn.
 *
 * Ranges are divided by values of the first column and not by pages, so that splits and merges
 * during the join cannot make them overlap.
 */
#include "postgres.h"

#include "port/atomics.h"
#include "utils/datum.h"
#include "utils/rel.h"

#include "join_nodes/bf_merge/ranges.h"

/* Enough that a late start or a crowd of matches evens out. */
#define RANGES_PER_PROCESS 24

struct KeyRanges
{
	pg_atomic_uint32 next;
	int divider_count;
	Size offsets[FLEXIBLE_ARRAY_MEMBER]; /* of each divider's serialised value */
};

/* Bounds at even distances through the index, as far as they differ. */
static int
find_dividers(Merge *merge, int wanted, Datum *dividers)
{
	MergeSide *outer = &merge->side[OUTER_SIDE];
	const MergeColumn *column = &merge->spec->columns[0];
	Form_pg_attribute attribute = TupleDescAttr(RelationGetDescr(outer->index), 0);
	const BBTreeKey *high = &outer->segment->high;
	SortSupportData order;
	int count = 0;

	key_comparator_init(&order, column->opfamily, column->type[OUTER_SIDE],
						column->type[OUTER_SIDE], column->collation);
	order.ssup_reverse = column->descending;
	bbtree_cursor_start(outer->cursor, NULL, 0);
	for (int i = 1; i <= wanted; i++)
	{
		bbtree_cursor_seek_fraction(outer->cursor, i / (wanted + 1.0));
		if (high->count > 0 &&
			(count == 0 ||
			 ApplySortComparator(dividers[count - 1], false, high->values[0], false, &order) < 0))
			dividers[count++] = datumCopy(high->values[0], attribute->attbyval, attribute->attlen);
	}
	return count;
}

KeyRanges *
key_ranges_create(Merge *merge, int processes, Size *size)
{
	Form_pg_attribute attribute = TupleDescAttr(RelationGetDescr(merge->side[OUTER_SIDE].index), 0);
	int wanted = processes * RANGES_PER_PROCESS - 1;
	Datum *dividers = palloc(wanted * sizeof(Datum));
	int count = find_dividers(merge, wanted, dividers);
	Size header_size = offsetof(KeyRanges, offsets) + count * sizeof(Size);

	*size = header_size;
	for (int i = 0; i < count; i++)
		*size += datumEstimateSpace(dividers[i], false, attribute->attbyval, attribute->attlen);

	KeyRanges *ranges = palloc0(*size);
	char *end = (char *) ranges + header_size;

	ranges->divider_count = count;
	for (int i = 0; i < count; i++)
	{
		ranges->offsets[i] = end - (char *) ranges;
		datumSerialize(dividers[i], false, attribute->attbyval, attribute->attlen, &end);
	}
	pfree(dividers);
	return ranges;
}

void
key_ranges_reset(KeyRanges *ranges)
{
	pg_atomic_init_u32(&ranges->next, 0);
}

static BBTreeLimit
limit_at(KeyRanges *ranges, int divider, bool is_start)
{
	char *bytes = (char *) ranges + ranges->offsets[divider];
	BBTreeLimit limit = {.is_start = is_start, .inclusive = is_start};

	limit.value = datumRestore(&bytes, &limit.isnull);
	return limit;
}

bool
key_ranges_take(KeyRanges *ranges, BBTreeLimit *limits, int *nlimits)
{
	int range = (int) pg_atomic_fetch_add_u32(&ranges->next, 1);

	if (range > ranges->divider_count)
		return false;
	if (range > 0)
		limits[(*nlimits)++] = limit_at(ranges, range - 1, true);
	if (range < ranges->divider_count)
		limits[(*nlimits)++] = limit_at(ranges, range, false);
	return true;
}
