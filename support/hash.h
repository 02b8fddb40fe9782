/*
 * hash.h
 *	  Hashing of key values that is the same on every CPU, byte order and PostgreSQL major.
 *
 * What "equal" means is up to an operator, so a hasher is chosen by equality operator and
 * collation, never by type. Values that the operator calls equal get equal hashes and fingerprints.
 *
 * These operators have a portable hash:
 *	 - int2, int4 and int8 in any pairing; float4 and float8 in any pairing;
 *	 - text (so varchar) and name in any pairing, and char(n), under a deterministic collation;
 *	 - bool, "char", oid, money, numeric, date, time, timestamp, timestamptz, interval, uuid, bytea
 *	   and inet (so cidr), each against its own type.
 * Strings are hashed as bytes, so two servers agree only if their encodings do.
 *
 * Enums, nondeterministic collations and any other hashable operator get a hash that holds within
 * one database only. The rest, such as date = timestamp, have none.
 *
 * Fingerprints are stored in indexes: a change to any function here is a change of the index
 * format.
 */
#ifndef JOINERY_HASH_H
#define JOINERY_HASH_H

#include "fmgr.h"

/* The numbers are stored and sent, so they never change. */
typedef enum KeyHashMethod
{
	KEY_HASH_NONE = 0,

	/* Integer-like values; see key_hash_integer_value(). */
	KEY_HASH_BYTE = 1,
	KEY_HASH_INT2 = 2,
	KEY_HASH_INT4 = 3,
	KEY_HASH_INT8 = 4,
	KEY_HASH_OID = 5,
	KEY_HASH_ENUM = 6, /* not portable */

	KEY_HASH_FLOAT4 = 7,
	KEY_HASH_FLOAT8 = 8,
	KEY_HASH_NUMERIC = 9,
	KEY_HASH_INTERVAL = 10,
	KEY_HASH_UUID = 11,
	KEY_HASH_VARLENA = 12,
	KEY_HASH_BPCHAR = 13,
	KEY_HASH_NAME = 14,
	KEY_HASH_INET = 15,
	KEY_HASH_SERVER = 16 /* the type's own extended hash function; not portable */
} KeyHashMethod;

/* Hashes one operand of an equality operator. A portable method needs no field but the first. */
typedef struct KeyHasher
{
	KeyHashMethod method;
	Oid collation;
	FmgrInfo server_function;
} KeyHasher;

/*
 * The one table of the equalities that are hashed without a call to the server.  Returns the method
 * for the left operand and sets that for the right; both are KEY_HASH_NONE for any other operator.
 */
extern KeyHashMethod key_hash_methods(Oid eq_operator, Oid collation, KeyHashMethod *right);

/*
 * Sets up hashers for the two operands of an equality operator; either may be NULL. Returns false,
 * with KEY_HASH_NONE in both, if there is no hash. They live as long as CurrentMemoryContext.
 */
extern bool key_hashers_for_operator(Oid eq_operator, Oid collation, KeyHasher *left,
									 KeyHasher *right);

/* Whether two hashers give one value the same hash. */
extern bool key_hashers_agree(const KeyHasher *a, const KeyHasher *b);

/*
 * The 64-bit hash, all of whose bits are well mixed, and the 32-bit fingerprint that
 * support/sealed_filter.h stores. The value is not NULL, but may be compressed or TOASTed; nothing
 * stays allocated, unless by a type's own hash function.
 */
extern uint64 key_hash(KeyHasher *hasher, Datum value);
extern uint32 key_fingerprint(KeyHasher *hasher, Datum value);

extern uint64 key_hash_bytes(const void *bytes, Size length);

static inline bool
key_hash_is_portable(KeyHashMethod method)
{
	return method != KEY_HASH_NONE && method != KEY_HASH_ENUM && method != KEY_HASH_SERVER;
}

static inline bool
key_hash_is_integer(KeyHashMethod method)
{
	return method >= KEY_HASH_BYTE && method <= KEY_HASH_ENUM;
}

/* Except for enums, these integers also sort as the values do by default. */
static inline int64
key_hash_integer_value(KeyHashMethod method, Datum value)
{
	switch (method)
	{
		case KEY_HASH_BYTE:
			return DatumGetUInt8(value);
		case KEY_HASH_INT2:
			return DatumGetInt16(value);
		case KEY_HASH_INT4:
			return DatumGetInt32(value);
		case KEY_HASH_INT8:
			return DatumGetInt64(value);
		default:
			return DatumGetObjectId(value);
	}
}

/* A bijection in which every input bit moves every output bit. It keeps zero. */
static inline uint64
key_hash_mix(uint64 x)
{
	x = (x ^ (x >> 32)) * UINT64CONST(0x9E3779B97F4A7C15);
	x = (x ^ (x >> 29)) * UINT64CONST(0xB7E151628AED2A6B);
	return x ^ (x >> 32);
}

/* key_hash() of an integer-like value. */
static inline uint64
key_hash_integer(int64 value)
{
	return key_hash_mix((uint64) value + UINT64CONST(0x243F6A8885A308D3));
}

/* The hash of several columns: start from the first column's and add the others in turn. */
static inline uint64
key_hash_combine(uint64 so_far, uint64 next)
{
	return key_hash_mix(so_far) + next;
}

/*
 * key_fingerprint() of an integer-like value. Neighbouring values get neighbouring fingerprints, so
 * that dense keys fit a bitmap. The high half shifts the fingerprints, so that multiples of 2^32
 * stay apart.
 */
static inline uint32
key_fingerprint_integer(int64 value)
{
	uint64 biased = (uint64) value + UINT64CONST(0x80000000);

	return (uint32) biased + (uint32) key_hash_mix(biased >> 32);
}

#endif
