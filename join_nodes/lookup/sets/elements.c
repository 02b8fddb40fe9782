/*
 * elements.c
 *	  Reads a set as batches of hashed elements.
 *
 * A set ignores an array's dimensions and bounds. NULL elements take no room in an array's data,
 * so once they are counted the loops need not know of them.
 */
#include "postgres.h"

#include "access/tupmacs.h"
#include "common/hashfn.h"
#include "miscadmin.h"
#include "utils/array.h"
#include "utils/lsyscache.h"
#include "utils/memutils.h"

#include "join_nodes/lookup/sets/elements.h"
#include "support/hash.h"

/* A batch of long elements ends early, so that any directory has room for a batch. */
#define BATCH_BYTES 2048

static ElementForm
form_of_method(KeyHashMethod method)
{
	if (method == KEY_HASH_VARLENA || method == KEY_HASH_UUID)
		return ELEMENT_BYTES;
	if (!key_hash_is_integer(method) || method == KEY_HASH_BYTE)
		return ELEMENT_OTHER;
	return method == KEY_HASH_INT8 ? ELEMENT_INT64 : ELEMENT_INT32;
}

ElementForm
element_form(Oid equality, Oid collation)
{
	KeyHashMethod right;
	ElementForm left_form = form_of_method(key_hash_methods(equality, collation, &right));

	return Max(left_form, form_of_method(right));
}

/*
 * The operator "equality" has element_type on its left, and on its right the type of the
 * directory that the elements will be looked up in. Both inputs of a join must come to one form,
 * so the caller may widen reader->form afterwards.
 */
void
set_reader_init(SetReader *reader, Oid element_type, SetSource source, Oid equality,
				Oid hash_function, Oid collation)
{
	memset(reader, 0, sizeof(SetReader));
	reader->form = element_form(equality, collation);
	reader->source = source;
	reader->collation = collation;
	reader->context = CurrentMemoryContext;
	reader->scratch =
		AllocSetContextCreate(CurrentMemoryContext, "set elements", ALLOCSET_SMALL_SIZES);
	get_typlenbyvalalign(element_type, &reader->typlen, &reader->typbyval, &reader->typalign);
	fmgr_info(get_opcode(equality), &reader->equal);
	if (OidIsValid(hash_function))
		fmgr_info(hash_function, &reader->hash);
	if (source >= SOURCE_JSONB_KEYS)
		initStringInfo(&reader->derived);
}

static const char *
detoast(SetReader *reader, Datum value)
{
	MemoryContext caller = MemoryContextSwitchTo(reader->context);

	reader->detoasted = PG_DETOAST_DATUM(value);
	MemoryContextSwitchTo(caller);
	return reader->detoasted;
}

static void
open_scalar(SetReader *reader, Datum value)
{
	reader->count = 1;
	reader->has_null = false;
	if (reader->typbyval)
	{
		store_att_byval(reader->small.data, value, reader->typlen);
		reader->first = reader->small.data;
	}
	else
	{
		reader->first = DatumGetPointer(value);
		if (reader->typlen == -1 &&
			(VARATT_IS_EXTERNAL(reader->first) || VARATT_IS_COMPRESSED(reader->first)))
			reader->first = detoast(reader, value);
	}
	reader->bytes = att_addlength_pointer(0, reader->typlen, reader->first);
}

static inline const char *
aligned_value(SetReader *reader, Datum value)
{
	const char *stored = DatumGetPointer(value);

	if (VARATT_IS_EXTERNAL(stored) || VARATT_IS_COMPRESSED(stored))
		stored = detoast(reader, value);
	else if (VARATT_IS_SHORT(stored))
	{
		Size length = VARSIZE_SHORT(stored) - VARHDRSZ_SHORT;

		memcpy(reader->small.data + VARHDRSZ, VARDATA_SHORT(stored), length);
		SET_VARSIZE(&reader->small, length + VARHDRSZ);
		stored = reader->small.data;
	}
	return stored;
}

static void
open_array(SetReader *reader, Datum value)
{
	ArrayType *array = (ArrayType *) aligned_value(reader, value);
	int items = ARR_NDIM(array) == 1 ? ARR_DIMS(array)[0]
									 : ArrayGetNItems(ARR_NDIM(array), ARR_DIMS(array));
	const bits8 *present = ARR_NULLBITMAP(array);

	reader->count = items;
	if (present)
		for (int i = 0; i < items; i++)
			reader->count -= !(present[i / 8] & (1 << (i % 8)));
	reader->has_null = reader->count < items && reader->source == SOURCE_ARRAY;
	reader->first = ARR_DATA_PTR(array);
	reader->bytes = ARR_SIZE(array) - ARR_DATA_OFFSET(array);
}

static pg_noinline void
open_derived(SetReader *reader, Datum value)
{
	MemoryContext caller = MemoryContextSwitchTo(reader->scratch);
	StringInfo elements = &reader->derived;

	resetStringInfo(elements);
	if (reader->source == SOURCE_JSONB_KEYS)
		reader->count = append_jsonb_keys(elements, aligned_value(reader, value));
	else if (reader->source == SOURCE_JSONB_VALUES)
		reader->count = append_jsonb_values(elements, aligned_value(reader, value));
	else
		reader->count = append_trigrams(elements, &reader->show_trgm, reader->collation, value);
	MemoryContextSwitchTo(caller);
	MemoryContextReset(reader->scratch);
	reader->has_null = false;
	reader->first = elements->data;
	reader->bytes = elements->len;
}

/* The value is not NULL, and must stay where it is until the next one is opened. */
void
set_reader_open(SetReader *reader, Datum value)
{
	set_reader_close(reader);
	reader->known_hashes = NULL;
	if (reader->source < SOURCE_SCALAR)
		open_array(reader, value);
	else if (reader->source == SOURCE_SCALAR)
		open_scalar(reader, value);
	else
		open_derived(reader, value);
	set_reader_rewind(reader);
}

void
set_reader_close(SetReader *reader)
{
	if (reader->detoasted)
		pfree(reader->detoasted);
	reader->detoasted = NULL;
}

static inline uint32
hash_pair(uint64 a, uint64 b)
{
	return key_hash_mix((a ^ (a >> 32)) * UINT64CONST(0xD6E8FEB86659FD93) + b) >> 32;
}

/* Tags are mostly short: two loads, which may overlap, cover up to 16 bytes with no loop. */
static inline uint32
hash_string(const char *bytes, uint32 length)
{
	uint64 head = 0;
	uint64 tail = 0;

	if (length > 16)
		return hash_bytes((const unsigned char *) bytes, (int) length);
	if (length >= 8)
	{
		memcpy(&head, bytes, 8);
		memcpy(&tail, bytes + length - 8, 8);
	}
	else if (length >= 4)
	{
		memcpy(&head, bytes, 4);
		memcpy(&tail, bytes + length - 4, 4);
	}
	else
		for (uint32 i = 0; i < length; i++)
			head = head << 8 | (uint8) bytes[i];
	return hash_pair(head, tail + length);
}

static inline int64
read_integer(const char *start, int width, int i)
{
	if (width == sizeof(int32))
		return ((const int32 *) start)[i];
	return width == sizeof(int64) ? ((const int64 *) start)[i] : ((const int16 *) start)[i];
}

static void
read_integers(SetReader *reader, int count)
{
	if (reader->form == ELEMENT_INT64)
		for (int i = 0; i < count; i++)
			reader->elements[i].integer = read_integer(reader->next, reader->typlen, i);
	reader->batch_size = count;
	reader->batch_bytes = (Size) count * reader->typlen;
}

static void
hash_integers(SetReader *reader)
{
	const char *start = reader->next;
	uint32 *hashes = reader->own_hashes;
	int count = reader->batch_size;

	if (reader->form == ELEMENT_INT64)
		for (int i = 0; i < count; i++)
			hashes[i] = hash_pair(0, reader->elements[i].integer);
	else if (reader->typlen == sizeof(int32))
		for (int i = 0; i < count; i++)
			hashes[i] = murmurhash32(((const int32 *) start)[i]);
	else
		for (int i = 0; i < count; i++)
			hashes[i] = murmurhash32(((const int16 *) start)[i]);
}

static void
read_datums(SetReader *reader, int count)
{
	const char *first = reader->next;
	Size offset = 0;
	int i;

	if (reader->typlen == -1 && reader->typalign == TYPALIGN_INT)
		for (i = 0; i < count && offset < BATCH_BYTES; i++)
		{
			reader->elements[i].datum = PointerGetDatum(first + offset);
			offset = INTALIGN(offset + VARSIZE_ANY(first + offset));
		}
	else
		for (i = 0; i < count && offset < BATCH_BYTES; i++)
		{
			const char *start = first + offset;

			reader->elements[i].datum = fetch_att(start, reader->typbyval, reader->typlen);
			offset = att_addlength_pointer(offset, reader->typlen, start);
			offset = att_align_nominal(offset, reader->typalign);
		}
	reader->batch_size = i;
	reader->batch_bytes = offset;
}

static void
hash_strings(SetReader *reader)
{
	for (int i = 0; i < reader->batch_size; i++)
	{
		uint32 length;
		const char *bytes = element_bytes(reader, reader->elements[i], &length);

		reader->own_hashes[i] = hash_string(bytes, length);
	}
}

static void
hash_datums(SetReader *reader)
{
	MemoryContextReset(reader->scratch);

	MemoryContext caller = MemoryContextSwitchTo(reader->scratch);

	for (int i = 0; i < reader->batch_size; i++)
	{
		Datum hash = 0;

		if (OidIsValid(reader->hash.fn_oid))
			hash = FunctionCall1Coll(&reader->hash, reader->collation, reader->elements[i].datum);
		reader->own_hashes[i] = murmurhash32(DatumGetUInt32(hash));
	}
	MemoryContextSwitchTo(caller);
}

/* Reads the next batch of the elements before position "end". False if there are none. */
bool
set_reader_next(SetReader *reader, int end)
{
	int count = Min(end - reader->position, ELEMENT_BATCH);

	if (count <= 0)
		return false;
	CHECK_FOR_INTERRUPTS();
	if (reader->form <= ELEMENT_INT64)
		read_integers(reader, count);
	else
		read_datums(reader, count);

	reader->hashes = reader->own_hashes;
	if (reader->known_hashes)
		reader->hashes = reader->known_hashes + reader->position;
	else if (reader->form <= ELEMENT_INT64)
		hash_integers(reader);
	else if (reader->form == ELEMENT_BYTES)
		hash_strings(reader);
	else
		hash_datums(reader);
	reader->position += reader->batch_size;
	reader->next += reader->batch_bytes;
	return true;
}
