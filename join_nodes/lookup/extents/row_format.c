/*
 * row_format.c
 *	  The layout and the order of stored rows.
 */
#include "postgres.h"

#include "utils/lsyscache.h"

#include "join_nodes/lookup/extents/row_format.h"
#include "support/compat.h"

/* NULL if the shape's ends are all codes. */
BoundOrder *
bound_order_create(const Shape *shape)
{
	const Axis *axis = &shape->axis[0];
	const Extent *extent = &axis->extent[OUTER_SIDE];
	Oid type = OidIsValid(extent->lo.type) ? extent->lo.type : extent->hi.type;
	BoundOrder *order;

	if (shape->axis_count == 0 || axis->order != ORDER_COMPARED)
		return NULL;
	order = palloc0(sizeof(BoundOrder));
	order->addresses = extent->kind == EXTENT_NETWORK;
	order->strings =
		extent_is_of_prefixes(extent) ||
		(!order->addresses && key_kind(axis->opfamily, type, type, axis->collation) == KEY_BYTES);
	if (order->addresses || order->strings)
		order->length = order->addresses ? ADDRESS_BYTES : -1;
	else
	{
		get_typlenbyval(axis->value_type, &order->length, &order->by_value);
		key_comparator_init(&order->comparator, axis->opfamily, type, type, axis->collation);
	}
	return order;
}

/* A point whose operand fails is stored as the whole axis. */
static bool
has_one_end(const Extent *extent)
{
	return extent->is_point && extent->lo.value.kind != OPERAND_GUARDED;
}

void
row_format_init(RowFormat *format, const Shape *shape, JoinSide side, BoundOrder *order)
{
	/* Sorting a plane borrows the keys, so its rows keep all of their ends. */
	bool key_is_lower_end = !shape->grouped && shape->axis_count == 1 && order == NULL;
	int words = 0;

	*format =
		(RowFormat){.grouped = shape->grouped, .axis_count = shape->axis_count, .order = order};
	for (int i = 0; i < shape->axis_count; i++)
	{
		format->lo_word[i] = key_is_lower_end ? WORD_IS_KEY : words++;
		format->hi_word[i] =
			has_one_end(&shape->axis[i].extent[side]) ? format->lo_word[i] : words++;
	}
	format->extra_bytes = words * (int) sizeof(uint64);
	if (shape->early || shape->axis[0].order == ORDER_RANGE_CODED)
	{
		format->marks_offset = (int) sizeof(JoinRow) + format->extra_bytes;
		format->extra_bytes += sizeof(RowMarks);
	}
}

static Datum
bound_value(const BoundOrder *order, const StoredBound *bound)
{
	return order->by_value ? *(const Datum *) (bound + 1) : PointerGetDatum(bound + 1);
}

static inline int
compare_strings(const void *a, const void *b)
{
	int a_length = VARSIZE_ANY_EXHDR(a);
	int b_length = VARSIZE_ANY_EXHDR(b);
	int result = memcmp(VARDATA_ANY(a), VARDATA_ANY(b), Min(a_length, b_length));

	return result != 0 ? result : a_length - b_length;
}

int
compare_end_values(BoundOrder *order, Datum a, Datum b)
{
	if (order->addresses)
		return memcmp(DatumGetPointer(a), DatumGetPointer(b), ADDRESS_BYTES);
	if (order->strings)
		return compare_strings(DatumGetPointer(a), DatumGetPointer(b));
	return order->comparator.comparator(a, b, &order->comparator);
}

/* For bounds whose codes are equal. */
int
compare_bound_values(BoundOrder *order, const StoredBound *a, const StoredBound *b)
{
	if (a->infinity != 0 || b->infinity != 0)
		return a->infinity - b->infinity;

	int result = compare_end_values(order, bound_value(order, a), bound_value(order, b));

	return result != 0 ? result : a->nudge - b->nudge;
}

static int
compare_lower_ends(const void *a, const void *b, void *format)
{
	return compare_rows(format, (SortItem){.pointer = (void *) a}, format,
						(SortItem){.pointer = (void *) b});
}

SortTieBreaker
row_format_tie_breaker(const RowFormat *format)
{
	return format->order != NULL || (format->grouped && format->axis_count > 0) ? compare_lower_ends
																				: NULL;
}

bool
row_reaches(const RowFormat *format, SortItem row, const RowFormat *next_format, SortItem next)
{
	if (format->grouped && row.key != next.key)
		return false;
	if (format->axis_count == 0)
		return true;
	if (format->order != NULL)
		return compare_bounds(format->order, row_bound(row.pointer, format->hi_word[0]),
							  row_bound(next.pointer, next_format->lo_word[0])) >= 0;
	return row_word(row, format->hi_word[0]) >= row_word(next, next_format->lo_word[0]);
}
