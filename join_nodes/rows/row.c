/*
 * row.c
 *	  Packing of rows.
 */
#include "postgres.h"

#include "access/tupmacs.h"
#include "utils/expandeddatum.h"
#include "utils/memutils.h"

#include "support/compat.h"
#include "join_nodes/rows/row.h"

StaticAssertDecl(SIZEOF_DATUM == 8, "joinery needs a 64-bit server");

static RowField
describe_field(Form_pg_attribute attribute, int column)
{
	RowField field = {.column = column,
					  .length = attribute->attlen,
					  .alignment = att_align_nominal(1, attribute->attalign)};

	if (attribute->attlen < 0)
		field.kind = attribute->attlen == -1 ? FIELD_VARLENA : FIELD_CSTRING;
	else if (!attribute->attbyval)
		field.kind = FIELD_INLINE;
	else if (attribute->attlen == 8)
		field.kind = FIELD_WORD8;
	else if (attribute->attlen == 4)
		field.kind = FIELD_WORD4;
	else
		field.kind = attribute->attlen == 2 ? FIELD_WORD2 : FIELD_WORD1;
	return field;
}

/* A variable-length value is represented by its offset. */
static int
fixed_length(const RowField *field)
{
	return field->kind >= FIELD_VARLENA ? sizeof(uint32) : field->length;
}

static int
fixed_alignment(const RowField *field)
{
	return field->kind == FIELD_INLINE ? field->alignment : fixed_length(field);
}

void
row_layout_init(RowLayout *layout, TupleDesc columns, const bool *wanted, int extra_bytes)
{
	int offset = (int) sizeof(JoinRow) + extra_bytes;

	memset(layout, 0, sizeof(RowLayout));
	layout->fields = palloc(columns->natts * sizeof(RowField));
	for (int column = 0; column < columns->natts; column++)
		if (wanted[column])
			layout->fields[layout->field_count++] =
				describe_field(TupleDescAttr(columns, column), column);

	/* The most aligned go first, so that there is no padding between them. */
	for (int alignment = MAXIMUM_ALIGNOF; alignment > 0; alignment /= 2)
		for (int i = 0; i < layout->field_count; i++)
		{
			RowField *field = &layout->fields[i];

			if (fixed_alignment(field) != alignment)
				continue;
			field->offset = TYPEALIGN(alignment, offset);
			offset = field->offset + fixed_length(field);
			layout->variable |= field->kind >= FIELD_VARLENA;
		}

	layout->nulls_offset = offsetof(JoinRow, first_nulls);
	if (layout->field_count > (int) sizeof(((JoinRow *) NULL)->first_nulls) * BITS_PER_BYTE)
	{
		layout->nulls_offset = offset;
		offset += (layout->field_count + BITS_PER_BYTE - 1) / BITS_PER_BYTE;
	}
	layout->fixed_size = offset;
}

int
row_layout_field(const RowLayout *layout, int column)
{
	for (int field = 0; field < layout->field_count; field++)
		if (layout->fields[field].column == column)
			return field;
	return -1;
}

/*
 * Moves *offset to where a variable-length value starts, and returns its length.  As in a heap
 * tuple, compressed values and TOAST pointers stay as they are, and expanded ones are flattened.
 */
static inline Size
place_variable(const RowField *field, Datum value, Size *offset)
{
	const char *bytes = DatumGetPointer(value);

	if (field->kind == FIELD_CSTRING)
		return strlen(bytes) + 1;
	if (VARATT_IS_1B(bytes) && !VARATT_IS_EXTERNAL_EXPANDED(bytes))
		return VARSIZE_ANY(bytes);
	*offset = TYPEALIGN(Max(field->alignment, ALIGNOF_INT), *offset);
	return VARATT_IS_1B(bytes) ? EOH_get_flat_size(DatumGetEOHP(value)) : VARSIZE(bytes);
}

Size
row_variable_size(const RowLayout *layout, const Datum *values, const bool *nulls)
{
	Size size = layout->fixed_size;

	for (int i = 0; i < layout->field_count; i++)
	{
		const RowField *field = &layout->fields[i];

		if (field->kind >= FIELD_VARLENA && !nulls[field->column])
		{
			Size length = place_variable(field, values[field->column], &size);

			size += length;
		}
	}
	if (unlikely(size > MaxAllocSize))
		ereport(ERROR, errcode(ERRCODE_PROGRAM_LIMIT_EXCEEDED),
				errmsg("row of %zu bytes is too big to join", size));
	return MAXALIGN(size);
}

static inline Size
pack_variable(const RowField *field, Datum value, char *row, Size offset)
{
	Size length = place_variable(field, value, &offset);

	*(uint32 *) (row + field->offset) = offset;
	if (field->kind == FIELD_VARLENA && VARATT_IS_EXTERNAL_EXPANDED(DatumGetPointer(value)))
		EOH_flatten_into(DatumGetEOHP(value), row + offset, length);
	else
		memcpy(row + offset, DatumGetPointer(value), length);
	return offset + length;
}

void
row_pack(const RowLayout *layout, const Datum *values, const bool *nulls, JoinRow *row)
{
	char *base = (char *) row;
	uint8 *null_bits = (uint8 *) base + layout->nulls_offset;
	Size end = layout->fixed_size;

	*row = (JoinRow){0};
	if (unlikely(null_bits != row->first_nulls))
		memset(null_bits, 0, layout->fixed_size - layout->nulls_offset);

	for (int i = 0, count = layout->field_count; i < count; i++)
	{
		const RowField *field = &layout->fields[i];
		Datum value = values[field->column];
		char *at = base + field->offset;

		if (nulls[field->column])
		{
			null_bits[i >> 3] |= 1 << (i & 7);
			memset(at, 0, fixed_length(field));
		}
		else if (field->kind == FIELD_WORD4)
			*(int32 *) at = DatumGetInt32(value);
		else if (field->kind == FIELD_WORD8)
			*(Datum *) at = value;
		else if (field->kind >= FIELD_VARLENA)
			end = pack_variable(field, value, base, end);
		else if (field->kind == FIELD_INLINE)
			memcpy(at, DatumGetPointer(value), field->length);
		else if (field->kind == FIELD_WORD2)
			*(int16 *) at = DatumGetInt16(value);
		else
			*at = DatumGetChar(value);
	}
	row->size = MAXALIGN(end);
}
