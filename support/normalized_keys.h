/*
 * normalized_keys.h
 *	  Normalised keys: values turned into unsigned 64-bit codes that sort as the values do.
 *
 * Codes are for one query only.  They may depend on the locale and the time zone.
 */
#ifndef JOINERY_NORMALIZED_KEYS_H
#define JOINERY_NORMALIZED_KEYS_H

#include <math.h>

#include "utils/sortsupport.h"

#define KEY_SIGN_BIT (UINT64CONST(1) << 63)

typedef enum KeyKind
{
	/* exact: equal codes mean equal values */
	KEY_INT64, /* also time, timestamp, timestamptz and money */
	KEY_INT32, /* also date */
	KEY_INT16,
	KEY_UINT32,
	KEY_UINT8,
	KEY_UINT64,
	KEY_FLOAT8,
	KEY_FLOAT4,
	KEY_DATE_AS_TIMESTAMP,
	KEY_DATE_AS_TIMESTAMPTZ,
	KEY_TIMESTAMP_AS_TIMESTAMPTZ,

	/* abbreviated: equal codes leave the order to a comparator */
	KEY_UUID,
	KEY_BYTES,
	KEY_INTERVAL,
	KEY_NUMERIC,
	KEY_ABBREVIATED,

	/* every code is zero */
	KEY_OPAQUE
} KeyKind;

typedef struct KeyCodec
{
	KeyKind kind;
	SortSupport abbreviator;
} KeyCodec;

/*
 * The kind of code for "type" when it is compared with "other_type", which may be the same, under
 * a B-tree operator family.  Both are input types of the family's operators.  The codes of the two
 * compare as the cross-type operators do.  KEY_ABBREVIATED may turn out opaque at run time.
 */
extern KeyKind key_kind(Oid opfamily, Oid type, Oid other_type, Oid collation);
extern void key_codec_init(KeyCodec *codec, Oid opfamily, Oid type, Oid other_type, Oid collation);

/* Prepares comparator->comparator(left, right, comparator), in the current memory context. */
extern void key_comparator_init(SortSupport comparator, Oid opfamily, Oid left_type, Oid right_type,
								Oid collation);

/* The KEY_BYTES code of a value that is neither compressed nor external. */
extern uint64 key_from_bytes(const struct varlena *bytes);

extern uint64 key_encode_slow(const KeyCodec *codec, Datum value);

static inline bool
key_kind_is_exact(KeyKind kind)
{
	return kind < KEY_UUID;
}

/* Does the code fit in 32 bits? */
static inline bool
key_kind_is_narrow(KeyKind kind)
{
	return kind == KEY_INT32 || kind == KEY_INT16 || kind == KEY_UINT32 || kind == KEY_UINT8;
}

static inline uint32
key_narrow(KeyKind kind, uint64 code)
{
	return kind == KEY_INT32 || kind == KEY_INT16 ? (uint32) code ^ 0x80000000U : (uint32) code;
}

/* False where daylight saving can make the codes disagree with the type's own order. */
static inline bool
key_kind_keeps_own_order(KeyKind kind)
{
	return kind != KEY_DATE_AS_TIMESTAMPTZ && kind != KEY_TIMESTAMP_AS_TIMESTAMPTZ;
}

static inline uint64
key_from_int64(int64 value)
{
	return (uint64) value ^ KEY_SIGN_BIT;
}

static inline int64
key_to_int64(uint64 code)
{
	return (int64) (code ^ KEY_SIGN_BIT);
}

/* The two zeros are one value, and so are all NaNs, which sort last. */
static inline uint64
key_from_double(double value)
{
	uint64 bits;

	if (unlikely(isnan(value)))
		return PG_UINT64_MAX;
	if (value == 0)
		return KEY_SIGN_BIT;
	memcpy(&bits, &value, sizeof(bits));
	return (bits & KEY_SIGN_BIT) ? ~bits : bits | KEY_SIGN_BIT;
}

/* The value must not be NULL. */
static inline uint64
key_encode(const KeyCodec *codec, Datum value)
{
	if (codec->kind == KEY_INT64)
		return key_from_int64(DatumGetInt64(value));
	if (codec->kind == KEY_INT32)
		return key_from_int64(DatumGetInt32(value));
	return key_encode_slow(codec, value);
}

#endif
