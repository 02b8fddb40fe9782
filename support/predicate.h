/*
 * predicate.h
 *	  A strict boolean function of two values, with the commonest equalities done in line.
 */
#ifndef JOINERY_PREDICATE_H
#define JOINERY_PREDICATE_H

#include "fmgr.h"
#include "utils/uuid.h"

#include "support/compat.h"

typedef enum PredicateKind
{
	PREDICATE_SAME_BYTES,
	PREDICATE_SAME_BUT_PADDING,
	PREDICATE_SAME_UUID,
	PREDICATE_CALL
} PredicateKind;

typedef struct Predicate
{
	PredicateKind kind;
	FunctionCallInfo call;
	MemoryContext scratch;
} Predicate;

/* The function runs in "scratch", which is reset after each call. */
extern void predicate_init(Predicate *predicate, Oid function, Oid collation,
						   MemoryContext scratch);
extern bool predicate_call(const Predicate *predicate, Datum left, Datum right);

static pg_attribute_always_inline uint64
differing_bits(const char *a, const char *b, Size length)
{
	uint64 words[2] = {0, 0};

	memcpy(&words[0], a, length);
	memcpy(&words[1], b, length);
	return words[0] ^ words[1];
}

/* Overlapping words make a short string two comparisons, whatever its length. */
static inline bool
same_short_bytes(const char *a, const char *b, Size length)
{
	if (length > 16)
		return memcmp(a, b, length) == 0;
	if (length >= 8)
		return (differing_bits(a, b, 8) | differing_bits(a + length - 8, b + length - 8, 8)) == 0;
	if (length >= 4)
		return (differing_bits(a, b, 4) | differing_bits(a + length - 4, b + length - 4, 4)) == 0;
	return length == 0 ||
		   ((a[0] == b[0]) & (a[length / 2] == b[length / 2]) & (a[length - 1] == b[length - 1]));
}

static inline bool
is_all_spaces(const char *bytes, Size length)
{
	while (length > 0 && *bytes++ == ' ')
		length--;
	return length == 0;
}

static inline bool
is_plain_varlena(const char *value)
{
	return !VARATT_IS_EXTERNAL(value) && !VARATT_IS_COMPRESSED(value);
}

/* Neither value is NULL. */
static inline bool
predicate_holds(const Predicate *predicate, Datum left, Datum right)
{
	const char *a = DatumGetPointer(left);
	const char *b = DatumGetPointer(right);

	if (predicate->kind == PREDICATE_SAME_UUID)
		return same_short_bytes(a, b, UUID_LEN);
	if (predicate->kind == PREDICATE_CALL || !is_plain_varlena(a) || !is_plain_varlena(b))
		return predicate_call(predicate, left, right);

	Size a_length = VARSIZE_ANY_EXHDR(a);
	Size b_length = VARSIZE_ANY_EXHDR(b);
	Size common = Min(a_length, b_length);

	if (predicate->kind == PREDICATE_SAME_BYTES)
		return a_length == b_length && same_short_bytes(VARDATA_ANY(a), VARDATA_ANY(b), common);
	return same_short_bytes(VARDATA_ANY(a), VARDATA_ANY(b), common) &&
		   is_all_spaces(VARDATA_ANY(a) + common, a_length - common) &&
		   is_all_spaces(VARDATA_ANY(b) + common, b_length - common);
}

#endif
