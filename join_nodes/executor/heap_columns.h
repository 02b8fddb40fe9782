/*
 * heap_columns.h
 *	  Reads the columns of heap tuples in place.
 */
#ifndef JOINERY_EXECUTOR_HEAP_COLUMNS_H
#define JOINERY_EXECUTOR_HEAP_COLUMNS_H

#include "access/htup_details.h"
#include "access/tupmacs.h"

#include "support/compat.h"

typedef struct HeapAttribute
{
	int16 length;
	bool by_value;
	uint8 alignment;  /* in bytes */
	int fixed_offset; /* in a tuple without NULLs before it; -1 if that varies */
	int offset;		  /* in the tuple last walked; -1 if the value is not in it */
} HeapAttribute;

typedef struct HeapFormat
{
	TupleDesc table;
	HeapAttribute *attributes;
	int fixed_count; /* the first attributes, which have fixed offsets */
} HeapFormat;

extern void heap_format_init(HeapFormat *format, TupleDesc table);

/* One attribute, counted from 0, of many tuples.  Returns whether any is NULL. */
extern bool heap_read_column(const HeapFormat *format, int attribute, const HeapTupleHeader *tuples,
							 int count, Datum *values, bool *nulls);

/* Many attributes of one tuple.  All are below "limit". */
extern void heap_read_walking(const HeapFormat *format, HeapTupleHeader tuple,
							  const int *attributes, int count, int limit, Datum *values,
							  bool *nulls);

static inline bool
heap_has_all_of(HeapTupleHeader tuple, int attribute_count)
{
	return !(tuple->t_infomask & HEAP_HASNULL) &&
		   (int) HeapTupleHeaderGetNatts(tuple) >= attribute_count;
}

static inline void
heap_read_row(const HeapFormat *format, HeapTupleHeader tuple, const int *attributes, int count,
			  int limit, Datum *values, bool *nulls)
{
	const char *data = (const char *) tuple + tuple->t_hoff;

	if (limit > format->fixed_count || !heap_has_all_of(tuple, limit))
	{
		heap_read_walking(format, tuple, attributes, count, limit, values, nulls);
		return;
	}
	for (int i = 0; i < count; i++)
	{
		const HeapAttribute *about = &format->attributes[attributes[i]];

		values[i] = fetch_att(data + about->fixed_offset, about->by_value, about->length);
		nulls[i] = false;
	}
}

#endif
