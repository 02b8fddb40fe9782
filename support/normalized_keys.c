/*
 * normalized_keys.c
 *	  Normalised keys.
 */
#include "postgres.h"

#include "access/nbtree.h"
#include "common/int128.h"
#include "port/pg_bswap.h"
#include "utils/date.h"
#include "utils/fmgroids.h"
#include "utils/lsyscache.h"
#include "utils/pg_locale.h"
#include "utils/timestamp.h"
#include "utils/uuid.h"

#include "support/compat.h"
#include "support/normalized_keys.h"

/*
 * An order is recognised by its comparison function and not by its type, since a type may have
 * other operator families, which order it in other ways.
 */
static KeyKind
kind_of_comparison(Oid function, Oid collation)
{
	switch (function)
	{
		case F_BTINT8CMP:
		case F_TIME_CMP:
		case F_TIMESTAMP_CMP:
		case F_TIMESTAMPTZ_CMP:
		case F_CASH_CMP:
			return KEY_INT64;
		case F_BTINT4CMP:
		case F_DATE_CMP:
			return KEY_INT32;
		case F_BTINT2CMP:
			return KEY_INT16;
		case F_BTOIDCMP:
			return KEY_UINT32;
		case F_BTBOOLCMP:
		case F_BTCHARCMP:
			return KEY_UINT8;
		case F_PG_LSN_CMP:
		case F_XID8CMP:
			return KEY_UINT64;
		case F_BTFLOAT8CMP:
			return KEY_FLOAT8;
		case F_BTFLOAT4CMP:
			return KEY_FLOAT4;
		case F_UUID_CMP:
			return KEY_UUID;
		case F_BYTEACMP:
		case F_BTTEXT_PATTERN_CMP:
			return KEY_BYTES;
		case F_BTTEXTCMP:
			if (!OidIsValid(collation))
				return KEY_OPAQUE;
			return compat_collation_is_c(collation) ? KEY_BYTES : KEY_ABBREVIATED;
		case F_BPCHARCMP:
			return OidIsValid(collation) ? KEY_ABBREVIATED : KEY_OPAQUE;
		case F_INTERVAL_CMP:
			return KEY_INTERVAL;
		case F_NUMERIC_CMP:
			return KEY_NUMERIC;
		case F_NETWORK_CMP:
		case F_MACADDR_CMP:
			return KEY_ABBREVIATED;
		default:
			return KEY_OPAQUE;
	}
}

KeyKind
key_kind(Oid opfamily, Oid type, Oid other_type, Oid collation)
{
	Oid comparison = get_opfamily_proc(opfamily, type, other_type, BTORDER_PROC);

	if (type == other_type)
		return kind_of_comparison(comparison, collation);

	switch (comparison)
	{
		case F_BTINT24CMP:
		case F_BTINT28CMP:
			return KEY_INT16;
		case F_BTINT42CMP:
		case F_BTINT48CMP:
			return KEY_INT32;
		case F_BTINT82CMP:
		case F_BTINT84CMP:
		case F_TIMESTAMP_CMP_DATE:
		case F_TIMESTAMPTZ_CMP_DATE:
		case F_TIMESTAMPTZ_CMP_TIMESTAMP:
			return KEY_INT64;
		case F_BTFLOAT48CMP:
			return KEY_FLOAT4;
		case F_BTFLOAT84CMP:
			return KEY_FLOAT8;
		case F_DATE_CMP_TIMESTAMP:
			return KEY_DATE_AS_TIMESTAMP;
		case F_DATE_CMP_TIMESTAMPTZ:
			return KEY_DATE_AS_TIMESTAMPTZ;
		case F_TIMESTAMP_CMP_TIMESTAMPTZ:
			return KEY_TIMESTAMP_AS_TIMESTAMPTZ;
		default:
			return KEY_OPAQUE;
	}
}

static void
prepare_sort_support(SortSupport support, Oid opfamily, Oid left_type, Oid right_type,
					 Oid collation, bool abbreviate)
{
	Oid function = get_opfamily_proc(opfamily, left_type, right_type, BTSORTSUPPORT_PROC);

	memset(support, 0, sizeof(SortSupportData));
	support->ssup_cxt = CurrentMemoryContext;
	support->ssup_collation = collation;
	support->abbreviate = abbreviate;
	if (OidIsValid(function))
		OidFunctionCall1(function, PointerGetDatum(support));
}

void
key_codec_init(KeyCodec *codec, Oid opfamily, Oid type, Oid other_type, Oid collation)
{
	codec->kind = key_kind(opfamily, type, other_type, collation);
	codec->abbreviator = NULL;
	if (codec->kind != KEY_ABBREVIATED && codec->kind != KEY_NUMERIC)
		return;

	codec->abbreviator = palloc(sizeof(SortSupportData));
	prepare_sort_support(codec->abbreviator, opfamily, type, type, collation, true);
	if (codec->abbreviator->abbrev_converter == NULL ||
		(codec->kind == KEY_ABBREVIATED &&
		 codec->abbreviator->comparator != ssup_datum_unsigned_cmp))
		codec->kind = KEY_OPAQUE;
}

void
key_comparator_init(SortSupport comparator, Oid opfamily, Oid left_type, Oid right_type,
					Oid collation)
{
	Oid function;

	prepare_sort_support(comparator, opfamily, left_type, right_type, collation, false);
	if (comparator->comparator != NULL)
		return;

	function = get_opfamily_proc(opfamily, left_type, right_type, BTORDER_PROC);
	if (!OidIsValid(function))
		elog(ERROR, "missing support function %d(%u,%u) in opfamily %u", BTORDER_PROC, left_type,
			 right_type, opfamily);
	PrepareSortSupportComparisonShim(function, comparator);
}

static uint64
leading_bytes(const void *bytes, Size length)
{
	uint64 word = 0;

	if (length >= sizeof(word))
		memcpy(&word, bytes, sizeof(word));
	else
		memcpy(&word, bytes, length);
	return pg_ntoh64(word);
}

uint64
key_from_bytes(const struct varlena *bytes)
{
	return leading_bytes(VARDATA_ANY(bytes), VARSIZE_ANY_EXHDR(bytes));
}

static uint64
encode_bytes(Datum value)
{
	struct varlena *bytes = PG_DETOAST_DATUM_PACKED(value);
	uint64 code = key_from_bytes(bytes);

	if (PointerGetDatum(bytes) != value)
		pfree(bytes);
	return code;
}

static uint64
encode_interval(const Interval *interval)
{
	INT128 span = int64_to_int128(interval->time);

	int128_add_int64_mul_int64(&span, (int64) interval->month * DAYS_PER_MONTH + interval->day,
							   USECS_PER_DAY);
	if (int128_compare(span, int64_to_int128(PG_INT64_MAX)) > 0)
		return PG_UINT64_MAX;
	if (int128_compare(span, int64_to_int128(PG_INT64_MIN)) < 0)
		return 0;
	return key_from_int64(int128_to_int64(span));
}

/*
 * A value that the wider type cannot hold lies between its finite values and its infinity.  Dates
 * reach far beyond the last timestamp, so "beyond" keeps those apart.
 */
static uint64
encode_converted(Timestamp converted, int overflow, int64 beyond)
{
	if (overflow == 0)
		return key_from_int64(converted);
	return key_from_int64(overflow > 0 ? END_TIMESTAMP + beyond : MIN_TIMESTAMP - 1);
}

uint64
key_encode_slow(const KeyCodec *codec, Datum value)
{
	Timestamp converted;
	int overflow;

	switch (codec->kind)
	{
		case KEY_INT64:
			return key_from_int64(DatumGetInt64(value));
		case KEY_INT32:
			return key_from_int64(DatumGetInt32(value));
		case KEY_INT16:
			return key_from_int64(DatumGetInt16(value));
		case KEY_UINT32:
			return DatumGetUInt32(value);
		case KEY_UINT8:
			return DatumGetUInt8(value);
		case KEY_UINT64:
			return DatumGetUInt64(value);
		case KEY_FLOAT8:
			return key_from_double(DatumGetFloat8(value));
		case KEY_FLOAT4:
			return key_from_double(DatumGetFloat4(value));
		case KEY_DATE_AS_TIMESTAMP:
			converted = date2timestamp_opt_overflow(DatumGetDateADT(value), &overflow);
			return encode_converted(converted, overflow, DatumGetDateADT(value));
		case KEY_DATE_AS_TIMESTAMPTZ:
			converted = date2timestamptz_opt_overflow(DatumGetDateADT(value), &overflow);
			return encode_converted(converted, overflow, DatumGetDateADT(value));
		case KEY_TIMESTAMP_AS_TIMESTAMPTZ:
			converted = timestamp2timestamptz_opt_overflow(DatumGetTimestamp(value), &overflow);
			return encode_converted(converted, overflow, 0);
		case KEY_UUID:
			return leading_bytes(DatumGetUUIDP(value)->data, UUID_LEN);
		case KEY_BYTES:
			return encode_bytes(value);
		case KEY_INTERVAL:
			return encode_interval(DatumGetIntervalP(value));
		case KEY_NUMERIC:
			/* The server's abbreviation of a numeric is negated. */
			return ~key_from_int64(
				(int64) codec->abbreviator->abbrev_converter(value, codec->abbreviator));
		case KEY_ABBREVIATED:
			return codec->abbreviator->abbrev_converter(value, codec->abbreviator);
		case KEY_OPAQUE:
			break;
	}
	return 0;
}
