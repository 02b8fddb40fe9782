/*
 * sources.c
 *	  The elements of jsonb documents, and the trigrams of strings.
 */
#include "postgres.h"

#include "common/hashfn.h"
#include "miscadmin.h"
#include "utils/array.h"
#include "utils/jsonb.h"

#include "join_nodes/lookup/sets/sources.h"
#include "support/compat.h"

/* Containment matches values of the same depth, so both sets may leave out the deeper ones. */
#define MAX_JSONB_DEPTH 16

#define TRIGRAM_BYTES 3

/* The keys of an object, or the strings in an array.  A lone scalar is stored as an array. */
int
append_jsonb_keys(StringInfo elements, const void *jsonb)
{
	const JsonbContainer *root = &((const Jsonb *) jsonb)->root;
	int entries = JsonContainerSize(root);
	const char *data =
		(const char *) &root->children[entries * (JsonContainerIsObject(root) ? 2 : 1)];
	uint32 end = 0;
	int count = 0;

	for (int i = 0; i < entries; i++)
	{
		uint32 start = end;

		JBE_ADVANCE_OFFSET(end, root->children[i]);
		if (!JBE_ISSTRING(root->children[i]))
			continue;

		int size = (int) (VARHDRSZ + end - start);

		if (unlikely(elements->len + INTALIGN(size) >= elements->maxlen))
			enlargeStringInfo(elements, INTALIGN(size));
		SET_VARSIZE(elements->data + elements->len, size);
		memcpy(VARDATA(elements->data + elements->len), data + start, end - start);
		elements->len += INTALIGN(size);
		count++;
	}
	return count;
}

/* Arrays add nothing to the path, as ["a"] contains "a". */
static void
append_values_below(StringInfo elements, JsonbContainer *container, uint32 path, int depth)
{
	JsonbIterator *iterator = JsonbIteratorInit(container);
	JsonbIteratorToken token;
	JsonbValue value;
	uint32 hash = path;

	while ((token = JsonbIteratorNext(&iterator, &value, true)) != WJB_DONE)
	{
		CHECK_FOR_INTERRUPTS();
		if (token != WJB_KEY && token != WJB_VALUE && token != WJB_ELEM)
			continue;
		if (value.type != jbvBinary)
		{
			uint32 own = 0;

			JsonbHashScalarValue(&value, &own);
			hash = hash_combine(murmurhash32(hash), own);
			if (token == WJB_KEY)
				continue;
			appendBinaryStringInfoNT(elements, (const char *) &hash, sizeof(hash));
		}
		else if (depth < MAX_JSONB_DEPTH)
			append_values_below(elements, value.val.binary.data, hash, depth + 1);
		hash = path;
	}
}

int
append_jsonb_values(StringInfo elements, const void *jsonb)
{
	append_values_below(elements, &((Jsonb *) jsonb)->root, 0, 1);
	return elements->len / (int) sizeof(uint32);
}

/* show_trgm() gives a trigram as its three bytes, or if they are not printable as "0x" and hex. */
static uint32
trigram_code(const char *shown, int length)
{
	const uint8 *bytes = (const uint8 *) shown;

	if (length == TRIGRAM_BYTES)
		return bytes[0] << 16 | bytes[1] << 8 | bytes[2];
	return (uint32) strtoul(pnstrdup(shown, length), NULL, 16);
}

int
append_trigrams(StringInfo elements, FmgrInfo *show_trgm, Oid collation, Datum string)
{
	ArrayType *array = DatumGetArrayTypeP(FunctionCall1Coll(show_trgm, collation, string));
	int count = ArrayGetNItems(ARR_NDIM(array), ARR_DIMS(array));
	const char *item = ARR_DATA_PTR(array);

	Assert(!ARR_HASNULL(array) && elements->len == 0);
	enlargeStringInfo(elements, count * (int) sizeof(uint32));
	for (int i = 0; i < count; i++, item += INTALIGN(VARSIZE(item)))
		((uint32 *) elements->data)[i] = trigram_code(VARDATA(item), VARSIZE(item) - VARHDRSZ);
	elements->len = count * (int) sizeof(uint32);
	return count;
}
