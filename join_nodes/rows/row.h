/*
 * row.h
 *	  Packed rows: the columns that a join still needs, in one block that can be moved or spilled.
 *
 * A row is its header, the node's extra bytes, a field at a fixed offset for each column, and
 * then the variable-length values.  It must lie at a MAXALIGNed address.  A node may append
 * bytes of its own, and raise the size to cover them.
 */
#ifndef JOINERY_ROWS_ROW_H
#define JOINERY_ROWS_ROW_H

#include "access/tupdesc.h"

typedef struct JoinRow
{
	uint32 size; /* of the whole row; a multiple of MAXIMUM_ALIGNOF */
	bool matched;
	bool loose;			  /* the node cannot vouch for its narrowed conditions on this row */
	uint8 first_nulls[2]; /* the null bitmap, if it fits */
} JoinRow;

StaticAssertDecl(offsetof(JoinRow, size) == 0, "spill files take a row to start with its size");

typedef enum RowFieldKind
{
	FIELD_WORD8,
	FIELD_WORD4,
	FIELD_WORD2,
	FIELD_WORD1,
	FIELD_INLINE, /* passed by reference, of fixed length */
	FIELD_VARLENA,
	FIELD_CSTRING
} RowFieldKind;

typedef struct RowField
{
	int column; /* index into the arrays of values that are packed and unpacked */
	int offset;
	int16 length;
	uint8 kind;
	uint8 alignment;
} RowField;

typedef struct RowLayout
{
	int field_count;
	RowField *fields;
	int nulls_offset;
	int fixed_size;
	bool variable; /* if false, every row is MAXALIGN(fixed_size) bytes */
} RowLayout;

/* "wanted" has an entry for each column of "columns". */
extern void row_layout_init(RowLayout *layout, TupleDesc columns, const bool *wanted,
							int extra_bytes);

/* The field that holds a column, or -1. */
extern int row_layout_field(const RowLayout *layout, int column);

extern Size row_variable_size(const RowLayout *layout, const Datum *values, const bool *nulls);

/* Fills row_size() bytes, but for the extra ones. */
extern void row_pack(const RowLayout *layout, const Datum *values, const bool *nulls, JoinRow *row);

static inline Size
row_size(const RowLayout *layout, const Datum *values, const bool *nulls)
{
	return layout->variable ? row_variable_size(layout, values, nulls)
							: MAXALIGN(layout->fixed_size);
}

static inline void *
row_extra(const JoinRow *row)
{
	return (char *) row + sizeof(JoinRow);
}

static inline bool
row_is_null(const RowLayout *layout, const JoinRow *row, int field)
{
	return (((const uint8 *) row)[layout->nulls_offset + (field >> 3)] >> (field & 7)) & 1;
}

/* A value passed by reference points into the row.  That of a NULL field is meaningless. */
static inline Datum
row_value(const RowLayout *layout, const JoinRow *row, int field)
{
	const RowField *about = &layout->fields[field];
	const char *at = (const char *) row + about->offset;

	if (about->kind == FIELD_WORD4)
		return Int32GetDatum(*(const int32 *) at);
	if (about->kind == FIELD_WORD8)
		return *(const Datum *) at;
	if (about->kind >= FIELD_VARLENA)
		return PointerGetDatum((const char *) row + *(const uint32 *) at);
	if (about->kind == FIELD_INLINE)
		return PointerGetDatum(at);
	return about->kind == FIELD_WORD2 ? Int16GetDatum(*(const int16 *) at) : CharGetDatum(*at);
}

static inline void
row_unpack(const RowLayout *layout, const JoinRow *row, Datum *values, bool *nulls)
{
	for (int field = 0, count = layout->field_count; field < count; field++)
	{
		int column = layout->fields[field].column;

		values[column] = row_value(layout, row, field);
		nulls[column] = row_is_null(layout, row, field);
	}
}

#endif
