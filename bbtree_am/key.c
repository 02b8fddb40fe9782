/*
 * key.c
 *	  Keys and bounds, and how they compare with items.
 */
#include "postgres.h"

#include "access/genam.h"
#include "access/tupmacs.h"
#include "port/pg_bswap.h"
#include "utils/uuid.h"

#include "bbtree_am/page.h"
#include "support/normalized_keys.h"

static inline int
compare_numbers(uint64 a, uint64 b)
{
	return (a > b) - (a < b);
}

uint64
bb_pack(BBPacking packing, Datum value, uint64 *low_word)
{
	uint64 halves[2];

	*low_word = 0;
	switch (packing)
	{
		case BB_PACKED_INT16:
			return key_from_int64(DatumGetInt16(value));
		case BB_PACKED_INT32:
			return key_from_int64(DatumGetInt32(value));
		case BB_PACKED_INT64:
			return key_from_int64(DatumGetInt64(value));
		case BB_PACKED_OID:
			return key_from_int64(DatumGetObjectId(value));
		case BB_PACKED_BOOL:
			return key_from_int64(DatumGetBool(value));
		case BB_PACKED_UUID:
			memcpy(halves, DatumGetUUIDP(value)->data, UUID_LEN);
			*low_word = pg_ntoh64(halves[1]);
			return pg_ntoh64(halves[0]);
		case BB_SLOTTED:
			break;
	}
	elog(ERROR, "keys of slotted leaves have no words");
}

Datum
bb_unpack(BBPacking packing, uint64 word, uint64 low_word, void *uuid_space)
{
	uint64 halves[2] = {pg_hton64(word), pg_hton64(low_word)};

	switch (packing)
	{
		case BB_PACKED_INT16:
			return Int16GetDatum((int16) key_to_int64(word));
		case BB_PACKED_INT32:
			return Int32GetDatum((int32) key_to_int64(word));
		case BB_PACKED_INT64:
			return Int64GetDatum(key_to_int64(word));
		case BB_PACKED_OID:
			return ObjectIdGetDatum((Oid) key_to_int64(word));
		case BB_PACKED_BOOL:
			return BoolGetDatum(key_to_int64(word) != 0);
		case BB_PACKED_UUID:
			memcpy(uuid_space, halves, UUID_LEN);
			return PointerGetDatum(uuid_space);
		case BB_SLOTTED:
			break;
	}
	elog(ERROR, "keys of slotted leaves have no words");
}

/* The length of a column that starts at "data", or a larger one than "room" if it is malformed. */
static inline Size
column_length(const BBColumn *column, const char *data, int room)
{
	if (column->length > 0)
		return column->length;
	if (column->length == -2)
		return strnlen(data, room) + 1;
	if (VARATT_IS_1B(data))
		return VARATT_IS_1B_E(data) ? BLCKSZ : VARSIZE_1B(data);
	if (room < VARHDRSZ ||
		VARSIZE_4B(data) < (VARATT_IS_4B_C(data) ? VARHDRSZ_COMPRESSED : VARHDRSZ))
		return BLCKSZ;
	return VARSIZE_4B(data);
}

int
bb_tuple_deform(const BBTree *tree, IndexTuple tuple, int natts, Datum *values, bool *isnull)
{
	const char *bytes = (const char *) tuple;
	const bits8 *present = IndexTupleHasNulls(tuple) ? (const bits8 *) (tuple + 1) : NULL;
	int size = bb_tuple_size(tuple);
	int offset = (int) IndexInfoFindDataOffset(tuple->t_info);

	if (unlikely(offset > size))
		bb_damaged(tree, NULL, "a tuple is shorter than its header");
	for (int i = 0; i < natts; i++)
	{
		const BBColumn *column = &tree->columns[i];
		Size length;

		values[i] = (Datum) 0;
		isnull[i] = present != NULL && att_isnull(i, present);
		if (isnull[i])
			continue;

		/* A short varlena is not aligned, and padding is zero. */
		if (column->length != -1 || offset >= size || bytes[offset] == 0)
			offset = (int) TYPEALIGN(column->alignment, offset);
		length = offset < size ? column_length(column, bytes + offset, size - offset) : 1;
		if (unlikely(offset + length > (Size) size))
			bb_damaged(tree, NULL, "a column runs past the end of its tuple");
		values[i] = fetch_att(bytes + offset, column->by_value, column->length);
		offset += (int) length;
	}
	return offset;
}

void
bb_key_infinite(BBKey *key, uint64 tid)
{
	key->natts = 0;
	key->tid = tid;
	key->has_words = false;
}

/* The values are of the columns' own types. */
void
bb_key_from_values(const BBTree *tree, BBKey *key, int natts, const Datum *values,
				   const bool *isnull, uint64 tid)
{
	Assert(natts > 0 && natts <= tree->nkeys);
	key->natts = natts;
	key->tid = tid;
	for (int i = 0; i < natts; i++)
	{
		key->columns[i].value = values[i];
		key->columns[i].isnull = isnull[i];
		key->columns[i].compare = NULL;
	}

	key->has_words = bb_is_packed(tree);
	if (key->has_words && isnull[0])
	{
		key->word = PG_UINT64_MAX;
		key->low_word = tree->packing == BB_PACKED_UUID ? PG_UINT64_MAX : 0;
	}
	else if (key->has_words)
		key->word = bb_pack(tree->packing, values[0], &key->low_word);
}

/* Such a key has no value.  The record, or bound, gives its TID and says whether it is NULL. */
void
bb_key_from_words(BBKey *key, uint64 word, uint64 low_word, const void *record)
{
	key->natts = 1;
	key->tid = bb_tid_number(record);
	key->has_words = true;
	key->word = word;
	key->low_word = low_word;
	key->columns[0].isnull = (bb_flags(record) & BB_ITEM_NULL) != 0;
}

/* The key points into the bound. */
void
bb_key_from_bound(const BBTree *tree, BBKey *key, const BBBound *bound)
{
	if (bb_bound_is_infinite(bound))
		bb_key_infinite(key, bb_tid_number(bound));
	else if (bb_is_packed(tree))
		bb_key_from_words(key, bb_bound_words(bound)[0],
						  tree->packing == BB_PACKED_UUID ? bb_bound_words(bound)[1] : 0, bound);
	else
	{
		Datum values[INDEX_MAX_KEYS];
		bool isnull[INDEX_MAX_KEYS];

		bb_tuple_deform(tree, bb_bound_tuple(bound), bound->natts, values, isnull);
		bb_key_from_values(tree, key, bound->natts, values, isnull, bb_tid_number(bound));
	}
}

int
bb_bound_size(const BBTree *tree, const BBBound *bound)
{
	if (bb_bound_is_infinite(bound))
		return sizeof(BBBound);
	if (bb_is_packed(tree))
		return (int) (sizeof(BBBound) + (tree->packing == BB_PACKED_UUID ? 2 : 1) * sizeof(uint64));
	return (int) (sizeof(BBBound) + TYPEALIGN(8, bb_tuple_size(bb_bound_tuple(bound))));
}

void
bb_bound_copy(const BBTree *tree, BBBoundCopy *to, const BBBound *from)
{
	memmove(to->bytes, from, bb_bound_size(tree, from));
}

void
bb_position_set(const BBTree *tree, BBPosition *position, const BBBound *bound)
{
	bb_bound_copy(tree, &position->copy, bound);
	bb_key_from_bound(tree, &position->key, &position->copy.bound);
}

/* The sign of key - column, in the type's own direction. */
static int
compare_other_type(const BBTree *tree, const BBKey *key, int column, Datum value)
{
	int32 result = DatumGetInt32(FunctionCall2Coll(key->columns[column].compare,
												   tree->rel->rd_indcollation[column], value,
												   key->columns[column].value));

	return (result < 0) - (result > 0);
}

static inline int
compare_column(const BBTree *tree, const BBKey *key, int column, Datum value, bool isnull)
{
	SortSupport order = &tree->order[column];

	if (likely(key->columns[column].compare == NULL) || isnull || key->columns[column].isnull)
		return ApplySortComparator(key->columns[column].value, key->columns[column].isnull, value,
								   isnull, order);
	return compare_other_type(tree, key, column, value) * (order->ssup_reverse ? -1 : 1);
}

static inline int
compare_columns(const BBTree *tree, const BBKey *key, IndexTuple tuple, int natts)
{
	Datum values[INDEX_MAX_KEYS];
	bool isnull[INDEX_MAX_KEYS];
	int result;

	if (natts == 0)
		return 0;
	values[0] = bb_tuple_first(tree, tuple, &isnull[0]);
	result = compare_column(tree, key, 0, values[0], isnull[0]);
	if (result != 0 || natts == 1)
		return result;

	bb_tuple_deform(tree, tuple, natts, values, isnull);
	for (int i = 1; i < natts && result == 0; i++)
		result = compare_column(tree, key, i, values[i], isnull[i]);
	return result;
}

static inline int
compare_words(const BBTree *tree, const BBKey *key, uint64 word, uint64 low_word, bool isnull)
{
	pg_uuid_t space;

	if (key->natts == 0)
		return 0;
	if (isnull || key->columns[0].isnull)
		return (int) key->columns[0].isnull - (int) isnull;
	if (unlikely(!key->has_words))
		return compare_other_type(tree, key, 0, bb_unpack(tree->packing, word, low_word, &space));
	if (key->word != word)
		return compare_numbers(key->word, word);
	return compare_numbers(key->low_word, low_word);
}

int
bb_compare_tuple(const BBTree *tree, const BBKey *key, IndexTuple tuple)
{
	int result = compare_columns(tree, key, tuple, key->natts);

	return result != 0 ? result : compare_numbers(key->tid, bb_tid_number(tuple));
}

int
bb_compare_tuples(const BBTree *tree, IndexTuple key, IndexTuple tuple)
{
	Datum values[2][INDEX_MAX_KEYS];
	bool isnull[2][INDEX_MAX_KEYS];
	int result;

	values[0][0] = bb_tuple_first(tree, key, &isnull[0][0]);
	values[1][0] = bb_tuple_first(tree, tuple, &isnull[1][0]);
	for (int i = 0; i < tree->nkeys; i++)
	{
		if (i == 1)
		{
			bb_tuple_deform(tree, key, tree->nkeys, values[0], isnull[0]);
			bb_tuple_deform(tree, tuple, tree->nkeys, values[1], isnull[1]);
		}
		result = ApplySortComparator(values[0][i], isnull[0][i], values[1][i], isnull[1][i],
									 &tree->order[i]);
		if (result != 0)
			return result;
	}
	return compare_numbers(bb_tid_number(key), bb_tid_number(tuple));
}

int
bb_compare_packed(const BBTree *tree, const BBKey *key, uint64 word, const char *record)
{
	int result = compare_words(tree, key, word, bb_packed_low_word(tree, record),
							   (bb_flags(record) & BB_ITEM_NULL) != 0);

	return result != 0 ? result : compare_numbers(key->tid, bb_tid_number(record));
}

int
bb_compare_item(const BBTree *tree, const BBKey *key, BBItem item)
{
	int result = bb_is_packed(tree)
					 ? compare_words(tree, key, item.word, bb_packed_low_word(tree, item.record),
									 (bb_flags(item.record) & BB_ITEM_NULL) != 0)
					 : compare_columns(tree, key, (IndexTuple) item.record, key->natts);

	return result != 0 ? result : compare_numbers(key->tid, bb_tid_number(&item.tid));
}

int
bb_compare_bound(const BBTree *tree, const BBKey *key, const BBBound *bound)
{
	int result;

	if (bb_bound_is_infinite(bound))
		result = 0;
	else if (bb_is_packed(tree))
		result = compare_words(tree, key, bb_bound_words(bound)[0],
							   tree->packing == BB_PACKED_UUID ? bb_bound_words(bound)[1] : 0,
							   (bb_flags(bound) & BB_ITEM_NULL) != 0);
	else
		result = compare_columns(tree, key, bb_bound_tuple(bound), Min(key->natts, bound->natts));
	if (result != 0)
		return result;

	/* The one with fewer columns lies before or after all that start with them. */
	if (key->natts < bound->natts)
		return key->tid == BB_TID_BEFORE ? -1 : 1;
	if (key->natts > bound->natts)
		return bb_tid_number(bound) == BB_TID_BEFORE ? 1 : -1;
	return compare_numbers(key->tid, bb_tid_number(bound));
}
