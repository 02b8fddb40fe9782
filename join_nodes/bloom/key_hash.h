/*
 * key_hash.h
 *	  Hashing of keys on which two servers agree.
 */
#ifndef JOINERY_BLOOM_KEY_HASH_H
#define JOINERY_BLOOM_KEY_HASH_H

#include "catalog/pg_type.h"

#include "support/hash.h"

#define BLOOM_MAX_COLUMNS 8

/* Types of one class hash equal values alike. Each other portable type is a class of its own. */
#define BLOOM_KEY_NONE InvalidOid
extern Oid bloom_key_class(Oid type);

/* The class that an equality operator compares, if it means the same on every server. */
extern Oid bloom_operator_class(Oid opno, Oid collation);

/* A built-in type, never a domain. */
typedef struct BloomKeyType
{
	Oid type;
	int32 typmod;
} BloomKeyType;

/* In a key list, integers are int8, and varchar is text. */
static inline Oid
bloom_listed_type(Oid type)
{
	return type == INT2OID || type == INT4OID ? INT8OID : type == VARCHAROID ? TEXTOID : type;
}

/* From a type to its listed type. */
static inline Datum
bloom_widen_key(Oid type, Datum value)
{
	if (type == INT4OID)
		return Int64GetDatum(DatumGetInt32(value));
	return type == INT2OID ? Int64GetDatum(DatumGetInt16(value)) : value;
}

/* And back; false if the type cannot hold the value. */
static inline bool
bloom_narrow_key(Oid type, Datum *value)
{
	int64 wide;

	if (type != INT2OID && type != INT4OID)
		return true;
	wide = DatumGetInt64(*value);
	*value = type == INT2OID ? Int16GetDatum((int16) wide) : Int32GetDatum((int32) wide);
	return wide == (type == INT2OID ? (int16) wide : (int32) wide);
}

/* What the joining server will read a key's columns as: the foreign table's declared types. */
typedef struct BloomKeyFormat
{
	int encoding;
	int ncolumns;
	BloomKeyType columns[BLOOM_MAX_COLUMNS];
} BloomKeyFormat;

typedef enum BloomKeyRoute
{
	BLOOM_ROUTE_VALUE,
	BLOOM_ROUTE_STRING, /* as the string that would be sent */
	BLOOM_ROUTE_UNKNOWN
} BloomKeyRoute;

/* Hashes a column's values as they will be once they have been fetched. */
typedef struct BloomKeyHasher
{
	BloomKeyRoute route;
	KeyHasher hasher;

	/* For BLOOM_ROUTE_STRING. */
	FmgrInfo output;
	bool may_lose_spaces;
	int encoding;
	bool converts;
	Oid conversion;
} BloomKeyHasher;

extern BloomKeyType bloom_key_type(Oid type, int32 typmod);
extern bool bloom_key_arrives_unchanged(BloomKeyType actual, BloomKeyType declared);
extern void bloom_key_hasher_init(BloomKeyHasher *hasher, BloomKeyType actual,
								  BloomKeyType declared, int encoding);
extern bool bloom_key_hash_string(BloomKeyHasher *hasher, Datum value, uint64 *hash);

/* Returns false if there is no telling: such a key must pass every filter. */
static inline bool
bloom_key_hash(BloomKeyHasher *hasher, Datum value, uint64 *hash)
{
	if (hasher->route != BLOOM_ROUTE_VALUE)
		return hasher->route == BLOOM_ROUTE_STRING && bloom_key_hash_string(hasher, value, hash);
	if (key_hash_is_integer(hasher->hasher.method))
		*hash = key_hash_integer(key_hash_integer_value(hasher->hasher.method, value));
	else
		*hash = key_hash(&hasher->hasher, value);
	return true;
}

#endif
