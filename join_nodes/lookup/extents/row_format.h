/*
 * row_format.h
 *	  Where a stored row keeps its extents, and the order of rows.
 *
 * A row's sort key is its group, or without equality keys the code of its first lower end.  The
 * other ends are 64-bit words in the row's extra bytes.  On an ORDER_COMPARED axis such a word is
 * the offset of a StoredBound, which follows the packed columns.
 */
#ifndef JOINERY_EXTENTS_ROW_FORMAT_H
#define JOINERY_EXTENTS_ROW_FORMAT_H

#include "support/normalized_keys.h"
#include "support/radix_sort.h"
#include "join_nodes/lookup/extents/shape.h"
#include "join_nodes/rows/row.h"

#define WORD_IS_KEY (-1)
#define ADDRESS_BYTES 17 /* the family, then 128 bits */

/* The end lies between its code and the next one. */
#define TIE_BIT_LO 1
#define TIE_BIT_HI 2

typedef struct RowMarks
{
	uint8 round; /* how many early joins had been done when the row was read */
	uint8 tie_bits;
} RowMarks;

/* The value follows, as a Datum or as the bytes that one would point to. */
typedef struct StoredBound
{
	uint64 code;
	int32 infinity;
	int32 nudge;
} StoredBound;

typedef struct BoundOrder
{
	bool addresses;
	bool strings; /* varlenas that sort by their bytes */
	bool by_value;
	int16 length;
	SortSupportData comparator;
} BoundOrder;

typedef struct RowFormat
{
	bool grouped;
	int axis_count;
	BoundOrder *order; /* NULL unless the axis is ORDER_COMPARED */
	int lo_word[MAX_AXES];
	int hi_word[MAX_AXES];
	int marks_offset; /* 0 if rows have no marks */
	int extra_bytes;
} RowFormat;

extern BoundOrder *bound_order_create(const Shape *shape);
extern void row_format_init(RowFormat *format, const Shape *shape, JoinSide side,
							BoundOrder *order);

extern int compare_end_values(BoundOrder *order, Datum a, Datum b);
extern int compare_bound_values(BoundOrder *order, const StoredBound *a, const StoredBound *b);

/* A SortTieBreaker by the first lower end, whose argument is the RowFormat; NULL if needless. */
extern SortTieBreaker row_format_tie_breaker(const RowFormat *format);

/* Does "row" reach as far as "next", of the other side, which does not come before it? */
extern bool row_reaches(const RowFormat *format, SortItem row, const RowFormat *next_format,
						SortItem next);

static inline uint64
row_word(SortItem item, int word)
{
	return word == WORD_IS_KEY ? item.key : ((const uint64 *) row_extra(item.pointer))[word];
}

static inline const StoredBound *
row_bound(const JoinRow *row, int word)
{
	return (const StoredBound *) ((const char *) row + ((const uint64 *) row_extra(row))[word]);
}

static inline RowMarks *
row_marks(const RowFormat *format, const JoinRow *row)
{
	return (RowMarks *) ((char *) row + format->marks_offset);
}

static inline int
compare_codes(uint64 a, uint64 b)
{
	return (a > b) - (a < b);
}

static inline int
compare_bounds(BoundOrder *order, const StoredBound *a, const StoredBound *b)
{
	return a->code != b->code ? compare_codes(a->code, b->code) : compare_bound_values(order, a, b);
}

/* The order of the sweep, for rows of any sides. */
static inline int
compare_rows(const RowFormat *a_format, SortItem a, const RowFormat *b_format, SortItem b)
{
	if (a.key != b.key || a_format->axis_count == 0)
		return compare_codes(a.key, b.key);
	if (a_format->order != NULL)
		return compare_bounds(a_format->order, row_bound(a.pointer, a_format->lo_word[0]),
							  row_bound(b.pointer, b_format->lo_word[0]));
	return compare_codes(row_word(a, a_format->lo_word[0]), row_word(b, b_format->lo_word[0]));
}

#endif
