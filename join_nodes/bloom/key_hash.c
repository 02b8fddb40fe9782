/*
 * key_hash.c
 *	  Hashing of keys on which two servers agree.
 *
 * Nothing makes a foreign table's declared types those of the remote table. postgres_fdw prints a
 * value there, converts the string's encoding, and reads it here as the declared type, and the join
 * compares the outcome. So the remote server must hash that outcome, not what it stores. Where it
 * cannot foresee it without the risk of an error, it keeps the row.
 */
#include "postgres.h"

#include "access/transam.h"
#include "catalog/namespace.h"
#include "catalog/pg_type.h"
#include "common/string.h"
#include "mb/pg_wchar.h"
#include "utils/lsyscache.h"
#include "utils/memutils.h"

#include "join_nodes/bloom/key_hash.h"

static const struct PortableType
{
	Oid type;
	Oid class;
	KeyHashMethod method;
} portable_types[] = {{INT8OID, INT8OID, KEY_HASH_INT8},
					  {INT4OID, INT8OID, KEY_HASH_INT4},
					  {INT2OID, INT8OID, KEY_HASH_INT2},
					  {TEXTOID, TEXTOID, KEY_HASH_VARLENA},
					  {VARCHAROID, TEXTOID, KEY_HASH_VARLENA},
					  {NAMEOID, TEXTOID, KEY_HASH_NAME},
					  {BPCHAROID, BPCHAROID, KEY_HASH_BPCHAR},
					  {FLOAT8OID, FLOAT8OID, KEY_HASH_FLOAT8},
					  {FLOAT4OID, FLOAT8OID, KEY_HASH_FLOAT4},
					  {INETOID, INETOID, KEY_HASH_INET},
					  {CIDROID, INETOID, KEY_HASH_INET},
					  {UUIDOID, UUIDOID, KEY_HASH_UUID},
					  {NUMERICOID, NUMERICOID, KEY_HASH_NUMERIC},
					  {BYTEAOID, BYTEAOID, KEY_HASH_VARLENA},
					  {DATEOID, DATEOID, KEY_HASH_INT4},
					  {TIMEOID, TIMEOID, KEY_HASH_INT8},
					  {TIMESTAMPOID, TIMESTAMPOID, KEY_HASH_INT8},
					  {TIMESTAMPTZOID, TIMESTAMPTZOID, KEY_HASH_INT8},
					  {INTERVALOID, INTERVALOID, KEY_HASH_INTERVAL},
					  {BOOLOID, BOOLOID, KEY_HASH_BYTE},
					  {OIDOID, OIDOID, KEY_HASH_OID},
					  {InvalidOid, BLOOM_KEY_NONE, KEY_HASH_NONE}};

static const struct PortableType *
portable_type(Oid type)
{
	const struct PortableType *entry = portable_types;

	while (OidIsValid(entry->type) && entry->type != type)
		entry++;
	return entry;
}

Oid
bloom_key_class(Oid type)
{
	return portable_type(type)->class;
}

/* The operator is known to be hashable. */
Oid
bloom_operator_class(Oid opno, Oid collation)
{
	Oid left;
	Oid right;

	if (opno >= FirstGenbkiObjectId ||
		(OidIsValid(collation) && !get_collation_isdeterministic(collation)))
		return BLOOM_KEY_NONE;
	op_input_types(opno, &left, &right);
	return bloom_key_class(left) == bloom_key_class(right) ? bloom_key_class(left) : BLOOM_KEY_NONE;
}

BloomKeyType
bloom_key_type(Oid type, int32 typmod)
{
	type = getBaseTypeAndTypmod(type, &typmod);
	return (BloomKeyType){type, typmod};
}

static bool
is_string(Oid type)
{
	return type == TEXTOID || type == VARCHAROID || type == BPCHAROID;
}

/* Is reading a value as the declared type sure to leave it as it is, or else to fail? */
bool
bloom_key_arrives_unchanged(BloomKeyType actual, BloomKeyType declared)
{
	if (declared.typmod >= 0 && (declared.type != actual.type || declared.typmod != actual.typmod))
		return false;
	return actual.type == declared.type ||
		   (bloom_key_class(actual.type) == INT8OID && bloom_key_class(declared.type) == INT8OID) ||
		   (is_string(actual.type) && is_string(declared.type));
}

void
bloom_key_hasher_init(BloomKeyHasher *hasher, BloomKeyType actual, BloomKeyType declared,
					  int encoding)
{
	int own_encoding = GetDatabaseEncoding();
	bool textual = is_string(declared.type) || declared.type == NAMEOID;

	memset(hasher, 0, sizeof(BloomKeyHasher));
	hasher->converts = textual && encoding != own_encoding && encoding != PG_SQL_ASCII &&
					   own_encoding != PG_SQL_ASCII;

	if (!hasher->converts && bloom_key_arrives_unchanged(actual, declared))
	{
		hasher->route = BLOOM_ROUTE_VALUE;
		hasher->hasher.method = portable_type(textual ? declared.type : actual.type)->method;
	}
	else if (textual)
	{
		Oid output;
		bool is_varlena;

		getTypeOutputInfo(actual.type, &output, &is_varlena);
		fmgr_info(output, &hasher->output);
		hasher->route = BLOOM_ROUTE_STRING;
		hasher->hasher.method = portable_type(declared.type)->method;
		hasher->may_lose_spaces = declared.type == VARCHAROID && declared.typmod >= 0;
		hasher->encoding = encoding;
		if (hasher->converts)
			hasher->conversion = FindDefaultConversionProc(own_encoding, encoding);
	}
	else
		hasher->route = BLOOM_ROUTE_UNKNOWN;
}

/* NULL if the other encoding lacks one of the characters. */
static char *
convert_string(const BloomKeyHasher *hasher, char *string)
{
	size_t length = strlen(string);
	int capacity;
	char *converted;

	if (!OidIsValid(hasher->conversion) || length >= MaxAllocSize / MAX_CONVERSION_GROWTH)
		return NULL;
	capacity = (int) length * MAX_CONVERSION_GROWTH + 1;
	converted = palloc(capacity);
	if (pg_do_encoding_conversion_buf(hasher->conversion, GetDatabaseEncoding(), hasher->encoding,
									  (unsigned char *) string, (int) length,
									  (unsigned char *) converted, capacity, true) != length)
		return NULL;
	return converted;
}

/* Leaks into the current memory context. */
bool
bloom_key_hash_string(BloomKeyHasher *hasher, Datum value, uint64 *hash)
{
	char *string = OutputFunctionCall(&hasher->output, value);
	size_t length;

	if (hasher->converts && !pg_is_ascii(string))
		string = convert_string(hasher, string);
	if (string == NULL)
		return false;
	length = strlen(string);

	/* The input functions of name and varchar(n) cut these short. */
	if (hasher->hasher.method == KEY_HASH_NAME)
	{
		if (length >= NAMEDATALEN)
			return false;
	}
	else if (hasher->may_lose_spaces && length > 0 && string[length - 1] == ' ')
		return false;

	while (hasher->hasher.method == KEY_HASH_BPCHAR && length > 0 && string[length - 1] == ' ')
		length--;
	*hash = key_hash_bytes(string, length);
	return true;
}
