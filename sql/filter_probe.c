/*
 * filter_probe.c
 *	  Ways in for the tests of hashes, filters and intersection kernels.
 *
 * This is a library of its own, which only bf_filters.sql loads.  It is linked with the same object
 * files as joinery, and so has its own setting for the vector level.
 */
#include "postgres.h"

#include "catalog/pg_type.h"
#include "utils/array.h"
#include "utils/builtins.h"

#include "support/compat.h"
#include "support/cpu.h"
#include "support/sealed_filter.h"
#include "support/hash.h"
#include "support/intersect.h"

PG_MODULE_MAGIC;

PGDLLEXPORT void _PG_init(void);

void
_PG_init(void)
{
	cpu_define_setting("probe.max_vector_level");
}

PG_FUNCTION_INFO_V1(joinery_probe_hash);
PG_FUNCTION_INFO_V1(joinery_probe_build);
PG_FUNCTION_INFO_V1(joinery_probe_verify);
PG_FUNCTION_INFO_V1(joinery_probe_contains);
PG_FUNCTION_INFO_V1(joinery_probe_disjoint);
PG_FUNCTION_INFO_V1(joinery_probe_intersect);

static const int64 *
numbers_of(ArrayType *array, int *count)
{
	*count = ArrayGetNItems(ARR_NDIM(array), ARR_DIMS(array));
	if (ARR_ELEMTYPE(array) != INT8OID || ARR_HASNULL(array) || *count > FILTER_MAX_FINGERPRINTS)
		elog(ERROR, "expected a short array of bigint without NULLs");
	return (const int64 *) ARR_DATA_PTR(array);
}

static uint32 *
fingerprints_of(ArrayType *array, int *count)
{
	const int64 *numbers = numbers_of(array, count);
	uint32 *fingerprints = palloc(*count * sizeof(uint32));

	for (int i = 0; i < *count; i++)
		fingerprints[i] = key_fingerprint_integer(numbers[i]);
	return fingerprints;
}

/* A copy of exactly the filter's size, so that a sanitizer notices a read past its end. */
static const uint8 *
valid_filter(bytea *bytes)
{
	Size size = VARSIZE_ANY_EXHDR(bytes);
	const uint8 *filter = memcpy(palloc(size), VARDATA_ANY(bytes), size);

	return filter_is_valid(filter, size) ? filter : NULL;
}

/* (equality regoperator, value "any", is_left bool): the hash and the fingerprint, in hexadecimal.
 */
Datum
joinery_probe_hash(PG_FUNCTION_ARGS)
{
	KeyHasher hashers[2];
	KeyHasher *hasher = &hashers[PG_GETARG_BOOL(2) ? 0 : 1];

	if (!key_hashers_for_operator(PG_GETARG_OID(0), PG_GET_COLLATION(), &hashers[0], &hashers[1]))
		PG_RETURN_NULL();
	if (!key_hash_is_portable(hasher->method))
		PG_RETURN_TEXT_P(cstring_to_text("local"));
	PG_RETURN_TEXT_P(cstring_to_text(
		psprintf("%016llx %08x", (unsigned long long) key_hash(hasher, PG_GETARG_DATUM(1)),
				 key_fingerprint(hasher, PG_GETARG_DATUM(1)))));
}

/* (keys bigint[], bits int): the sealed filter. */
Datum
joinery_probe_build(PG_FUNCTION_ARGS)
{
	int count;
	uint32 *fingerprints = fingerprints_of(PG_GETARG_ARRAYTYPE_P(0), &count);
	int bits = Max(FILTER_MIN_BITS, Min(FILTER_MAX_BITS, PG_GETARG_INT32(1)));
	bytea *bytes = palloc(VARHDRSZ + filter_max_size(count, bits));
	Size size = filter_build(fingerprints, count, bits, (uint8 *) VARDATA(bytes));

	SET_VARSIZE(bytes, VARHDRSZ + size);
	PG_RETURN_BYTEA_P(bytes);
}

/* (filter bytea) */
Datum
joinery_probe_verify(PG_FUNCTION_ARGS)
{
	bytea *bytes = PG_GETARG_BYTEA_PP(0);

	PG_RETURN_BOOL(filter_verify((const uint8 *) VARDATA_ANY(bytes), VARSIZE_ANY_EXHDR(bytes)));
}

/* (filter bytea, key bigint); NULL if the filter is not valid. */
Datum
joinery_probe_contains(PG_FUNCTION_ARGS)
{
	const uint8 *filter = valid_filter(PG_GETARG_BYTEA_PP(0));

	if (filter == NULL)
		PG_RETURN_NULL();
	PG_RETURN_BOOL(filter_contains(filter, key_fingerprint_integer(PG_GETARG_INT64(1))));
}

/* (filter bytea, later keys bigint[]) twice; NULL if a filter is not valid. */
Datum
joinery_probe_disjoint(PG_FUNCTION_ARGS)
{
	FilterReader readers[2];

	for (int i = 0; i < 2; i++)
	{
		const uint8 *filter = valid_filter(PG_GETARG_BYTEA_PP(2 * i));
		int count;
		const uint32 *fingerprints = fingerprints_of(PG_GETARG_ARRAYTYPE_P(2 * i + 1), &count);

		if (filter == NULL)
			PG_RETURN_NULL();
		filter_reader_init(&readers[i]);
		filter_reader_set(&readers[i], filter, fingerprints, count);
	}
	PG_RETURN_BOOL(filters_are_disjoint(&readers[0], &readers[1]));
}

/* (bigint[], bigint[]), sorted and not negative: the places of their first match, from 1. */
Datum
joinery_probe_intersect(PG_FUNCTION_ARGS)
{
	int na;
	int nb;
	const uint64 *a = (const uint64 *) numbers_of(PG_GETARG_ARRAYTYPE_P(0), &na);
	const uint64 *b = (const uint64 *) numbers_of(PG_GETARG_ARRAYTYPE_P(1), &nb);
	int i = 0;
	int j = 0;

	if (!intersect_next(a, na, &i, b, nb, &j))
		PG_RETURN_NULL();
	PG_RETURN_TEXT_P(cstring_to_text(psprintf("%d %d", i + 1, j + 1)));
}
