/*
 * functions.c
 *	  The SQL functions set_overlap() and set_jaccard().
 */
#include "postgres.h"

#include "miscadmin.h"
#include "utils/array.h"
#include "utils/builtins.h"
#include "utils/memutils.h"
#include "utils/typcache.h"

#include "join_nodes/lookup/sets/directory.h"
#include "join_nodes/lookup/sets/condition.h"
#include "support/type_parts.h"

PG_FUNCTION_INFO_V1(joinery_set_overlap);
PG_FUNCTION_INFO_V1(joinery_set_jaccard);

/* A directory may take this many times the size of its array, if that is more than work_mem. */
#define DIRECTORY_GROWTH 4

/* Kept between calls. */
typedef struct SetCall
{
	Oid element_type;
	SetReader smaller;
	SetReader larger;
	Size limit;
	Budget budget;
	Directory directory;
} SetCall;

static SetCall *
create_call(FunctionCallInfo fcinfo, Oid element_type)
{
	TypeCacheEntry *type = lookup_type_cache(element_type, TYPECACHE_EQ_OPR | TYPECACHE_HASH_PROC);

	if (!OidIsValid(type->eq_opr))
		ereport(ERROR, (errcode(ERRCODE_UNDEFINED_FUNCTION),
						errmsg("could not identify an equality operator for type %s",
							   format_type_be(element_type))));

	Oid hash = type_hashes_truly(element_type, PG_GET_COLLATION()) ? type->hash_proc : InvalidOid;
	MemoryContext caller = MemoryContextSwitchTo(fcinfo->flinfo->fn_mcxt);
	SetCall *call = palloc0(sizeof(SetCall));

	call->element_type = element_type;
	set_reader_init(&call->smaller, element_type, SOURCE_ARRAY, type->eq_opr, hash,
					PG_GET_COLLATION());
	set_reader_init(&call->larger, element_type, SOURCE_ARRAY, type->eq_opr, hash,
					PG_GET_COLLATION());
	call->budget.context =
		AllocSetContextCreate(CurrentMemoryContext, "set function", ALLOCSET_SMALL_SIZES);
	MemoryContextSwitchTo(caller);
	return call;
}

static SetCall *
open_arguments(FunctionCallInfo fcinfo, ArrayType *a, ArrayType *b)
{
	SetCall *call = fcinfo->flinfo->fn_extra;
	bool a_is_smaller = ARR_SIZE(a) <= ARR_SIZE(b);

	if (ARR_ELEMTYPE(a) != ARR_ELEMTYPE(b))
		ereport(ERROR, (errcode(ERRCODE_DATATYPE_MISMATCH),
						errmsg("cannot compare arrays of different element types")));
	if (call == NULL || call->element_type != ARR_ELEMTYPE(a))
		call = fcinfo->flinfo->fn_extra = create_call(fcinfo, ARR_ELEMTYPE(a));
	set_reader_open(&call->smaller, PointerGetDatum(a_is_smaller ? a : b));
	set_reader_open(&call->larger, PointerGetDatum(a_is_smaller ? b : a));

	Size limit = Max((Size) work_mem * 1024, call->larger.bytes * DIRECTORY_GROWTH);

	if (limit != call->limit)
	{
		MemoryContextReset(call->budget.context);
		budget_init(&call->budget, call->budget.context, limit);
		directory_init(&call->directory, &call->budget);
		call->limit = limit;
	}
	return call;
}

static int
count_overlap(SetCall *call, int *smaller_size)
{
	int overlap = 0;

	*smaller_size = 0;
	while (call->smaller.position < call->smaller.count)
	{
		*smaller_size += directory_load_slice(&call->directory, &call->smaller);
		overlap += directory_count_shared(&call->directory, &call->larger);
	}
	return overlap;
}

Datum
joinery_set_overlap(PG_FUNCTION_ARGS)
{
	ArrayType *a = PG_GETARG_ARRAYTYPE_P(0);
	ArrayType *b = PG_GETARG_ARRAYTYPE_P(1);
	int smaller_size;
	int overlap = count_overlap(open_arguments(fcinfo, a, b), &smaller_size);

	PG_FREE_IF_COPY(a, 0);
	PG_FREE_IF_COPY(b, 1);
	PG_RETURN_INT32(overlap);
}

Datum
joinery_set_jaccard(PG_FUNCTION_ARGS)
{
	ArrayType *a = PG_GETARG_ARRAYTYPE_P(0);
	ArrayType *b = PG_GETARG_ARRAYTYPE_P(1);
	SetCall *call = open_arguments(fcinfo, a, b);
	int smaller_size;
	int overlap = count_overlap(call, &smaller_size);
	int larger_size = overlap > 0 ? directory_count_distinct(&call->directory, &call->larger) : 0;

	PG_FREE_IF_COPY(a, 0);
	PG_FREE_IF_COPY(b, 1);
	PG_RETURN_FLOAT8(jaccard_index(overlap, smaller_size, larger_size));
}
