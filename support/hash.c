/*
 * hash.c
 *	  Hashing of key values that is the same on every CPU, byte order and PostgreSQL major.
 */
#include "postgres.h"

#include <math.h>
#include <sys/socket.h>

#include "access/hash.h"
#include "access/htup_details.h"
#include "catalog/pg_am.h"
#include "catalog/pg_amop.h"
#include "port/pg_bswap.h"
#include "utils/catcache.h"
#include "utils/fmgroids.h"
#include "utils/inet.h"
#include "utils/lsyscache.h"
#include "utils/syscache.h"
#include "utils/timestamp.h"
#include "utils/uuid.h"

#include "support/hash.h"
#include "support/stored_numeric.h"

typedef struct KnownEquality
{
	Oid function;
	KeyHashMethod left;
	KeyHashMethod right;
	bool collatable;
} KnownEquality;

static const KnownEquality known_equalities[] = {
	{F_INT8EQ, KEY_HASH_INT8, KEY_HASH_INT8, false},
	{F_INT4EQ, KEY_HASH_INT4, KEY_HASH_INT4, false},
	{F_INT2EQ, KEY_HASH_INT2, KEY_HASH_INT2, false},
	{F_INT24EQ, KEY_HASH_INT2, KEY_HASH_INT4, false},
	{F_INT28EQ, KEY_HASH_INT2, KEY_HASH_INT8, false},
	{F_INT42EQ, KEY_HASH_INT4, KEY_HASH_INT2, false},
	{F_INT48EQ, KEY_HASH_INT4, KEY_HASH_INT8, false},
	{F_INT82EQ, KEY_HASH_INT8, KEY_HASH_INT2, false},
	{F_INT84EQ, KEY_HASH_INT8, KEY_HASH_INT4, false},
	{F_BOOLEQ, KEY_HASH_BYTE, KEY_HASH_BYTE, false},
	{F_CHAREQ, KEY_HASH_BYTE, KEY_HASH_BYTE, false},
	{F_OIDEQ, KEY_HASH_OID, KEY_HASH_OID, false},
	{F_ENUM_EQ, KEY_HASH_ENUM, KEY_HASH_ENUM, false},
	{F_CASH_EQ, KEY_HASH_INT8, KEY_HASH_INT8, false},
	{F_DATE_EQ, KEY_HASH_INT4, KEY_HASH_INT4, false},
	{F_TIME_EQ, KEY_HASH_INT8, KEY_HASH_INT8, false},
	{F_TIMESTAMP_EQ, KEY_HASH_INT8, KEY_HASH_INT8, false},
	{F_TIMESTAMPTZ_EQ, KEY_HASH_INT8, KEY_HASH_INT8, false},
	{F_FLOAT4EQ, KEY_HASH_FLOAT4, KEY_HASH_FLOAT4, false},
	{F_FLOAT8EQ, KEY_HASH_FLOAT8, KEY_HASH_FLOAT8, false},
	{F_FLOAT48EQ, KEY_HASH_FLOAT4, KEY_HASH_FLOAT8, false},
	{F_FLOAT84EQ, KEY_HASH_FLOAT8, KEY_HASH_FLOAT4, false},
	{F_NUMERIC_EQ, KEY_HASH_NUMERIC, KEY_HASH_NUMERIC, false},
	{F_INTERVAL_EQ, KEY_HASH_INTERVAL, KEY_HASH_INTERVAL, false},
	{F_UUID_EQ, KEY_HASH_UUID, KEY_HASH_UUID, false},
	{F_BYTEAEQ, KEY_HASH_VARLENA, KEY_HASH_VARLENA, false},
	{F_NETWORK_EQ, KEY_HASH_INET, KEY_HASH_INET, false},
	{F_TEXTEQ, KEY_HASH_VARLENA, KEY_HASH_VARLENA, true},
	{F_BPCHAREQ, KEY_HASH_BPCHAR, KEY_HASH_BPCHAR, true},
	{F_NAMEEQ, KEY_HASH_NAME, KEY_HASH_NAME, true},
	{F_NAMEEQTEXT, KEY_HASH_NAME, KEY_HASH_VARLENA, true},
	{F_TEXTEQNAME, KEY_HASH_VARLENA, KEY_HASH_NAME, true},
};

static void
set_hasher(KeyHasher *hasher, KeyHashMethod method, Oid collation, Oid server_function)
{
	if (hasher == NULL)
		return;
	memset(hasher, 0, sizeof(KeyHasher));
	hasher->method = method;
	hasher->collation = collation;
	if (OidIsValid(server_function))
		fmgr_info(server_function, &hasher->server_function);
}

/*
 * The extended hash function for an operator between values of one type. Arrays, records and ranges
 * have none here: theirs raises an error if the element type turns out not to be hashable. Nor has
 * name, whose hash function ignores the collation that its equality obeys.
 */
static Oid
find_server_function(Oid eq_operator)
{
	Oid function = InvalidOid;
	Oid left_type;
	Oid right_type;

	op_input_types(eq_operator, &left_type, &right_type);
	if (left_type != right_type || left_type == NAMEOID || get_typtype(left_type) == TYPTYPE_PSEUDO)
		return InvalidOid;

	CatCList *memberships = SearchSysCacheList1(AMOPOPID, ObjectIdGetDatum(eq_operator));

	for (int i = 0; i < memberships->n_members && !OidIsValid(function); i++)
	{
		Form_pg_amop member = (Form_pg_amop) GETSTRUCT(&memberships->members[i]->tuple);

		if (member->amopmethod == HASH_AM_OID)
			function =
				get_opfamily_proc(member->amopfamily, left_type, left_type, HASHEXTENDED_PROC);
	}
	ReleaseSysCacheList(memberships);
	return function;
}

KeyHashMethod
key_hash_methods(Oid eq_operator, Oid collation, KeyHashMethod *right)
{
	Oid function = get_opcode(eq_operator);

	for (size_t i = 0; i < lengthof(known_equalities); i++)
	{
		const KnownEquality *known = &known_equalities[i];

		if (known->function == function &&
			(!known->collatable ||
			 (OidIsValid(collation) && get_collation_isdeterministic(collation))))
		{
			*right = known->right;
			return known->left;
		}
	}
	return *right = KEY_HASH_NONE;
}

bool
key_hashers_for_operator(Oid eq_operator, Oid collation, KeyHasher *left, KeyHasher *right)
{
	KeyHashMethod right_method;
	KeyHashMethod left_method = key_hash_methods(eq_operator, collation, &right_method);
	Oid server_function =
		left_method == KEY_HASH_NONE ? find_server_function(eq_operator) : InvalidOid;

	if (OidIsValid(server_function))
		left_method = right_method = KEY_HASH_SERVER;
	set_hasher(left, left_method, collation, server_function);
	set_hasher(right, right_method, collation, server_function);
	return left_method != KEY_HASH_NONE;
}

bool
key_hashers_agree(const KeyHasher *a, const KeyHasher *b)
{
	if (a->method != b->method || a->method == KEY_HASH_NONE)
		return false;
	return a->method != KEY_HASH_SERVER ||
		   (a->server_function.fn_oid == b->server_function.fn_oid && a->collation == b->collation);
}

static inline uint64
load_little_endian(const uint8 *bytes)
{
	uint64 word;

	memcpy(&word, bytes, sizeof(word));
#ifdef WORDS_BIGENDIAN
	word = pg_bswap64(word);
#endif
	return word;
}

static inline uint64
absorb(uint64 state, uint64 word)
{
	state = (state ^ word) * UINT64CONST(0xB7E151628AED2A6B);
	return state ^ (state >> 29);
}

uint64
key_hash_bytes(const void *bytes, Size length)
{
	const uint8 *data = bytes;
	uint64 state = (length + 1) * UINT64CONST(0x9E3779B97F4A7C15);
	uint64 last = 0;

	if (length >= sizeof(uint64))
	{
		/* The last word overlaps the one before it unless the length is a multiple of eight. */
		for (Size i = 0; i + sizeof(uint64) < length; i += sizeof(uint64))
			state = absorb(state, load_little_endian(data + i));
		last = load_little_endian(data + length - sizeof(uint64));
	}
	else
	{
		for (Size i = 0; i < length; i++)
			last |= (uint64) data[i] << (i * BITS_PER_BYTE);
	}
	return key_hash_mix(absorb(state, last));
}

static uint64
hash_float(float8 value)
{
	int64 bits = 0;

	if (isnan(value))
		bits = -1;
	else if (value != 0)
		memcpy(&bits, &value, sizeof(bits));
	return key_hash_integer(bits);
}

/* Intervals compare as whole days, a month being 30, and the rest of a day. */
static uint64
hash_interval(const Interval *interval)
{
	int64 days = (int64) interval->month * DAYS_PER_MONTH + interval->day;
	int64 rest = interval->time % USECS_PER_DAY;

	days += interval->time / USECS_PER_DAY;
	if (rest < 0)
	{
		rest += USECS_PER_DAY;
		days--;
	}
	return key_hash_combine(key_hash_integer(days), key_hash_integer(rest));
}

/* The display scale does not count. */
static uint64
hash_numeric_data(const char *data, Size length)
{
	StoredNumeric number = read_stored_numeric(data, length);

	if (number.count == 0)
		return key_hash_integer(number.special);

	uint64 state = key_hash_integer((int64) number.weight * 2 + number.negative);

	for (int i = 0; i < number.count; i++)
		state = absorb(state, numeric_word(number.digits, i));
	return key_hash_mix(state);
}

static uint64
hash_varlena(KeyHashMethod method, Datum value)
{
	struct varlena *plain = (struct varlena *) DatumGetPointer(value);

	if (VARATT_IS_COMPRESSED(plain) || VARATT_IS_EXTERNAL(plain))
		plain = pg_detoast_datum_packed(plain);

	const char *data = VARDATA_ANY(plain);
	Size length = VARSIZE_ANY_EXHDR(plain);

	if (method == KEY_HASH_BPCHAR)
	{
		while (length > 0 && data[length - 1] == ' ')
			length--;
	}
	else if (method == KEY_HASH_INET)
		length = Min(length, offsetof(inet_struct, ipaddr) + ip_addrsize(plain));

	uint64 hash =
		method == KEY_HASH_NUMERIC ? hash_numeric_data(data, length) : key_hash_bytes(data, length);

	if ((Pointer) plain != DatumGetPointer(value))
		pfree(plain);
	return hash;
}

uint64
key_hash(KeyHasher *hasher, Datum value)
{
	switch (hasher->method)
	{
		case KEY_HASH_BYTE:
		case KEY_HASH_INT2:
		case KEY_HASH_INT4:
		case KEY_HASH_INT8:
		case KEY_HASH_OID:
		case KEY_HASH_ENUM:
			return key_hash_integer(key_hash_integer_value(hasher->method, value));
		case KEY_HASH_FLOAT4:
			return hash_float(DatumGetFloat4(value));
		case KEY_HASH_FLOAT8:
			return hash_float(DatumGetFloat8(value));
		case KEY_HASH_INTERVAL:
			return hash_interval(DatumGetIntervalP(value));
		case KEY_HASH_UUID:
			return key_hash_bytes(DatumGetUUIDP(value)->data, UUID_LEN);
		case KEY_HASH_NAME:
			return key_hash_bytes(DatumGetName(value),
								  strnlen(NameStr(*DatumGetName(value)), NAMEDATALEN));
		case KEY_HASH_NUMERIC:
		case KEY_HASH_VARLENA:
		case KEY_HASH_BPCHAR:
		case KEY_HASH_INET:
			return hash_varlena(hasher->method, value);
		case KEY_HASH_SERVER:
			return key_hash_mix(DatumGetUInt64(FunctionCall2Coll(
				&hasher->server_function, hasher->collation, value, Int64GetDatum(0))));
		case KEY_HASH_NONE:
			break;
	}
	elog(ERROR, "unrecognized key hash method: %d", (int) hasher->method);
	return 0;
}

uint32
key_fingerprint(KeyHasher *hasher, Datum value)
{
	if (key_hash_is_integer(hasher->method))
		return key_fingerprint_integer(key_hash_integer_value(hasher->method, value));
	return (uint32) (key_hash(hasher, value) >> 32);
}
