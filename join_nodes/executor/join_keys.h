/*
 * join_keys.h
 *	  The equality keys of a join, as one 64-bit "row key" for each row.
 *
 * Equal keys give equal row keys, on both sides and in all processes of a query.
 *
 * JOIN_KEYS_GROUPED: the row key is the key's code where that is exact (so mix it before using it
 * as a hash), and a hash otherwise.  The node reports all pairs of equal row key, and the plumbing
 * rechecks them if need be.
 *
 * JOIN_KEYS_ORDERED: row keys ascend as the keys do.  Unless they are exact, the node orders and
 * matches rows of equal row key by join_keys_compare(), and the plumbing keeps the keys in the
 * rows.
 */
#ifndef JOINERY_EXECUTOR_JOIN_KEYS_H
#define JOINERY_EXECUTOR_JOIN_KEYS_H

#include "fmgr.h"

#include "support/hash.h"
#include "support/normalized_keys.h"
#include "support/predicate.h"
#include "join_nodes/executor/method.h"
#include "join_nodes/rows/row.h"

typedef struct JoinKey
{
	Oid opno;
	Oid collation;
	Oid type[2]; /* as the operator declares them */
	int column[2];
	bool nulls_match;
	KeyCodec codec[2];

	int field[2];
	KeyHasher hasher[2];
	FmgrInfo hash_function[2]; /* where the hasher has no method */
	Predicate equality;		   /* where it has one */
	SortSupportData same_side[2];
	SortSupportData across; /* takes its arguments in the operator's order */
	JoinSide left_side;
} JoinKey;

typedef struct JoinKeys
{
	int count;
	bool ordered;
	bool exact;		  /* equal row keys mean equal keys */
	bool single_code; /* the row key is the code of the only key */
	bool two_halves;  /* the row key is two codes of 32 bits */
	JoinKey *key;

	const Datum *values;
	const bool *nulls;
	const RowLayout *layout[2];
	MemoryContext scratch;
	struct ExprState *other_equalities; /* of the keys that have neither codes nor hashers */
} JoinKeys;

extern bool join_keys_encode_slow(JoinKeys *keys, JoinSide side, uint64 *row_key);

/* The row key of the row just read; false if a NULL key matches nothing.  With no keys, it is 0. */
static inline bool
join_keys_encode(JoinKeys *keys, JoinSide side, uint64 *row_key)
{
	if (keys->single_code)
	{
		int column = keys->key->column[side];

		if (keys->nulls[column])
			return false;
		*row_key = key_encode(&keys->key->codec[side], keys->values[column]);
		return true;
	}
	return join_keys_encode_slow(keys, side, row_key);
}

/* The same, with all of its bits well mixed. */
static inline bool
join_keys_hash(JoinKeys *keys, JoinSide side, uint64 *hash)
{
	if (!join_keys_encode(keys, side, hash))
		return false;
	if (keys->exact)
		*hash = key_hash_mix(*hash);
	return true;
}

/* Are the keys few, and all hashed by code of ours, which cannot fail for any value? */
#define JOIN_KEYS_MAX_SAFE 8
extern bool join_keys_hash_safely(const JoinKeys *keys);

/* What another process of the query needs for hashing such keys.  It must set their columns. */
typedef struct PortableKeys
{
	int count;
	bool single_code;
	bool two_halves;
	KeyKind kind[JOIN_KEYS_MAX_SAFE][2];
	KeyHashMethod method[JOIN_KEYS_MAX_SAFE][2];
} PortableKeys;

extern void join_keys_export(const JoinKeys *keys, PortableKeys *portable);
extern void join_keys_import(JoinKeys *keys, const PortableKeys *portable);

/*
 * join_keys_hash() for many rows, called for each of such keys in turn.  The hash of a row with a
 * NULL key means nothing.
 */
extern void join_keys_hash_column(JoinKeys *keys, int index, JoinSide side, const Datum *values,
								  const bool *nulls, int count, uint64 *hashes);

/* Has the loaded row no NULL key that matches nothing? */
static inline bool
join_keys_are_present(const JoinKeys *keys, JoinSide side)
{
	for (int i = 0; i < keys->count; i++)
		if (keys->nulls[keys->key[i].column[side]] && !keys->key[i].nulls_match)
			return false;
	return true;
}

/* Compares ordered keys that are not exact, of two rows without NULL keys from any sides. */
extern int join_keys_compare(JoinKeys *keys, JoinSide a_side, const JoinRow *a, JoinSide b_side,
							 const JoinRow *b);

/* A SortTieBreaker over inner rows; its argument is the JoinKeys. */
extern int join_keys_compare_inner(const void *a, const void *b, void *keys);

#endif
