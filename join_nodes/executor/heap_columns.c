/*
 * heap_columns.c
 *	  Finding values in heap tuples.
 */
#include "postgres.h"

#include "join_nodes/executor/heap_columns.h"

void
heap_format_init(HeapFormat *format, TupleDesc table)
{
	int offset = 0;

	*format = (HeapFormat){table, palloc(table->natts * sizeof(HeapAttribute))};
	for (int i = 0; i < table->natts; i++)
	{
		Form_pg_attribute attribute = TupleDescAttr(table, i);
		int alignment = att_align_nominal(1, attribute->attalign);

		if (offset >= 0)
		{
			int aligned = TYPEALIGN(alignment, offset);

			/* A short varlena is not aligned, and a long one is. */
			offset = attribute->attlen < 0 && aligned != offset ? -1 : aligned;
		}
		format->attributes[i] =
			(HeapAttribute){attribute->attlen, attribute->attbyval, alignment, offset, -1};
		format->fixed_count += offset >= 0;
		offset = offset < 0 || attribute->attlen < 0 ? -1 : offset + attribute->attlen;
	}
}

/* The number of attributes before the first that is NULL or absent, or "limit" if that is less. */
static inline int
leading_values(HeapTupleHeader tuple, int limit)
{
	int count = Min((int) HeapTupleHeaderGetNatts(tuple), limit);

	if (tuple->t_infomask & HEAP_HASNULL)
		for (int first = 0; first < count; first += BITS_PER_BYTE)
		{
			unsigned absent = (uint8) ~tuple->t_bits[first / BITS_PER_BYTE];

			if (absent != 0)
				return Min(count, first + __builtin_ctz(absent));
		}
	return count;
}

/* Sets the offsets of the attributes below "limit", but for those below the number returned. */
static pg_attribute_always_inline int
walk_tuple(const HeapFormat *format, HeapTupleHeader tuple, int limit)
{
	const char *data = (const char *) tuple + tuple->t_hoff;
	bool has_nulls = (tuple->t_infomask & HEAP_HASNULL) != 0;
	int present = HeapTupleHeaderGetNatts(tuple);
	int first = Max(leading_values(tuple, Min(limit, format->fixed_count)) - 1, 0);
	uintptr_t offset = format->attributes[first].fixed_offset;

	for (int i = first; i < limit; i++)
	{
		HeapAttribute *attribute = &format->attributes[i];

		if (i >= present || (has_nulls && att_isnull(i, tuple->t_bits)))
		{
			attribute->offset = -1;
			continue;
		}
		if (attribute->length != -1 || !VARATT_NOT_PAD_BYTE(data + offset))
			offset = TYPEALIGN(attribute->alignment, offset);
		attribute->offset = (int) offset;
		offset = att_addlength_pointer(offset, attribute->length, data + offset);
	}
	return first;
}

static inline Datum
walked_value(const HeapFormat *format, HeapTupleHeader tuple, int attribute, int first_walked,
			 bool *isnull)
{
	const HeapAttribute *about = &format->attributes[attribute];
	int offset = attribute < first_walked ? about->fixed_offset : about->offset;

	*isnull = offset < 0;
	if (offset >= 0)
		return fetch_att((const char *) tuple + tuple->t_hoff + offset, about->by_value,
						 about->length);
	if (attribute < (int) HeapTupleHeaderGetNatts(tuple))
		return (Datum) 0;

	/* The column was added after the row was written. */
	return getmissingattr(format->table, attribute + 1, isnull);
}

void
heap_read_walking(const HeapFormat *format, HeapTupleHeader tuple, const int *attributes, int count,
				  int limit, Datum *values, bool *nulls)
{
	int first_walked = limit > 0 ? walk_tuple(format, tuple, limit) : 0;

	for (int i = 0; i < count; i++)
		values[i] = walked_value(format, tuple, attributes[i], first_walked, &nulls[i]);
}

static pg_noinline Datum
walk_to_value(const HeapFormat *format, HeapTupleHeader tuple, int attribute, bool *isnull)
{
	return walked_value(format, tuple, attribute, walk_tuple(format, tuple, attribute + 1), isnull);
}

/* It is compiled once for each way to fetch a value. */
static pg_attribute_always_inline bool
read_fixed_column(const HeapFormat *format, int attribute, bool by_value, int length,
				  const HeapTupleHeader *tuples, int count, Datum *values, bool *nulls)
{
	int offset = format->attributes[attribute].fixed_offset;
	bool has_nulls = false;

	memset(nulls, false, count);
	for (int row = 0; row < count; row++)
	{
		HeapTupleHeader tuple = tuples[row];

		if (likely(heap_has_all_of(tuple, attribute + 1)) ||
			leading_values(tuple, attribute + 1) > attribute)
			values[row] =
				fetch_att((const char *) tuple + tuple->t_hoff + offset, by_value, length);
		else
		{
			values[row] = walk_to_value(format, tuple, attribute, &nulls[row]);
			has_nulls |= nulls[row];
		}
	}
	return has_nulls;
}

bool
heap_read_column(const HeapFormat *format, int attribute, const HeapTupleHeader *tuples, int count,
				 Datum *values, bool *nulls)
{
	const HeapAttribute *about = &format->attributes[attribute];
	bool has_nulls = false;

	if (about->fixed_offset < 0)
	{
		for (int row = 0; row < count; row++)
		{
			values[row] = walk_to_value(format, tuples[row], attribute, &nulls[row]);
			has_nulls |= nulls[row];
		}
		return has_nulls;
	}
	if (!about->by_value)
		return read_fixed_column(format, attribute, false, 0, tuples, count, values, nulls);
	if (about->length == 4)
		return read_fixed_column(format, attribute, true, 4, tuples, count, values, nulls);
	if (about->length == 8)
		return read_fixed_column(format, attribute, true, 8, tuples, count, values, nulls);
	return read_fixed_column(format, attribute, true, about->length, tuples, count, values, nulls);
}
