/*
 * functions.c
 *	  What runs on the remote server: building a filter, and testing rows against one.
 *
 * Any user may call these, with any bytes.
 */
#include "postgres.h"

#include "fmgr.h"
#include "nodes/nodeFuncs.h"
#include "utils/memutils.h"

#include "join_nodes/bloom/remote/wire.h"

#define TALLY_COUNT 64

PG_FUNCTION_INFO_V1(joinery_bloom_test);
PG_FUNCTION_INFO_V1(joinery_bloom_build_step);
PG_FUNCTION_INFO_V1(joinery_bloom_build_final);
PG_FUNCTION_INFO_V1(joinery_bloom_cached);
PG_FUNCTION_INFO_V1(joinery_bloom_removed);

typedef enum KeyOutcome
{
	KEY_HASHED,
	KEY_IS_NULL,
	KEY_IS_UNKNOWN
} KeyOutcome;

/* Rows removed, kept for the other server's EXPLAIN ANALYZE. The oldest is overwritten. */
typedef struct Tally
{
	uint32 id;
	int64 removed;
} Tally;

typedef struct FilterCall
{
	BloomHeader header;
	BloomFilter *filter;
	BloomKeyHasher hashers[BLOOM_MAX_COLUMNS];

	/* For tests. */
	bytea *message; /* NULL if it is the same for every row */
	Tally *tally;

	/* For builds. */
	bool saw_unknown_key;
	BloomAdder adder;
} FilterCall;

static Tally tallies[TALLY_COUNT];

static Tally *
find_tally(uint32 id, bool create)
{
	static int oldest = 0;

	for (int i = 0; i < TALLY_COUNT; i++)
		if (tallies[i].id == id)
			return &tallies[i];
	if (!create)
		return NULL;
	oldest = (oldest + 1) % TALLY_COUNT;
	tallies[oldest] = (Tally){id, 0};
	return &tallies[oldest];
}

/* The key's columns are the arguments from "first" on. */
static void
init_hashers(FilterCall *call, FunctionCallInfo fcinfo, int first)
{
	const BloomKeyFormat *format = &call->header.format;
	Node *expr = fcinfo->flinfo->fn_expr;
	Aggref *aggregate = AggGetAggref(fcinfo);

	if (expr == NULL || !IsA(expr, FuncExpr) ||
		list_length(((FuncExpr *) expr)->args) != PG_NARGS())
		elog(ERROR, "could not determine the types of a Bloom filter's key");
	if (PG_NARGS() - first != format->ncolumns)
		ereport(ERROR, errcode(ERRCODE_INVALID_PARAMETER_VALUE),
				errmsg("wrong number of key columns for Bloom filter"),
				errdetail("The filter has %d, and the call has %d.", format->ncolumns,
						  PG_NARGS() - first));

	for (int i = 0; i < format->ncolumns; i++)
	{
		Node *column = list_nth(((FuncExpr *) expr)->args, first + i);

		/* A transition function's own arguments have no type modifiers. */
		if (aggregate != NULL)
			column = (Node *) list_nth_node(TargetEntry, aggregate->args, 1 + i)->expr;
		bloom_key_hasher_init(&call->hashers[i],
							  bloom_key_type(exprType(column), exprTypmod(column)),
							  format->columns[i], format->encoding);
	}
}

static inline KeyOutcome
hash_arguments(FilterCall *call, FunctionCallInfo fcinfo, int first, uint64 *hash)
{
	KeyOutcome outcome = KEY_HASHED;

	*hash = 0;
	for (int i = 0; i < call->header.format.ncolumns; i++)
	{
		uint64 column_hash = 0;

		if (PG_ARGISNULL(first + i))
			return KEY_IS_NULL;
		if (!bloom_key_hash(&call->hashers[i], PG_GETARG_DATUM(first + i), &column_hash))
			outcome = KEY_IS_UNKNOWN;
		*hash = key_hash_combine(*hash, column_hash);
	}
	return outcome;
}

static bool
same_bytes(const bytea *a, const bytea *b)
{
	return VARSIZE_ANY_EXHDR(a) == VARSIZE_ANY_EXHDR(b) &&
		   memcmp(VARDATA_ANY(a), VARDATA_ANY(b), VARSIZE_ANY_EXHDR(a)) == 0;
}

/* Reads the filter, unless it is the last row's. */
static pg_noinline FilterCall *
prepare_test(FunctionCallInfo fcinfo)
{
	FmgrInfo *flinfo = fcinfo->flinfo;
	FilterCall *call = flinfo->fn_extra;
	bytea *message = PG_GETARG_BYTEA_PP(0);
	MemoryContext caller;

	if (call != NULL)
	{
		if (same_bytes(call->message, message))
			return call;
		flinfo->fn_extra = NULL;
		MemoryContextDelete(GetMemoryChunkContext(call));
	}

	caller = MemoryContextSwitchTo(
		AllocSetContextCreate(flinfo->fn_mcxt, "Bloom filter", ALLOCSET_SMALL_SIZES));
	call = palloc0(sizeof(FilterCall));
	call->filter = bloom_read_filter(message, &call->header);
	init_hashers(call, fcinfo, 1);

	/* A parameter will not do: PL/pgSQL changes it under one expression. */
	if (!IsA(linitial(((FuncExpr *) flinfo->fn_expr)->args), Const))
		call->message = PG_GETARG_BYTEA_P_COPY(0);
	if (call->header.tally != 0)
		call->tally = find_tally(call->header.tally, true);
	MemoryContextSwitchTo(caller);

	flinfo->fn_extra = call;
	return call;
}

Datum
joinery_bloom_test(PG_FUNCTION_ARGS)
{
	FilterCall *call = fcinfo->flinfo->fn_extra;
	KeyOutcome outcome;
	uint64 hash;

	if (PG_ARGISNULL(0))
		PG_RETURN_NULL();
	if (unlikely(call == NULL || call->message != NULL))
		call = prepare_test(fcinfo);

	outcome = hash_arguments(call, fcinfo, 1, &hash);
	if (outcome == KEY_IS_UNKNOWN ||
		(outcome == KEY_HASHED && bloom_filter_test(call->filter, hash)))
		PG_RETURN_BOOL(true);
	if (call->tally && call->tally->id == call->header.tally)
		call->tally->removed++;
	PG_RETURN_BOOL(false);
}

static FilterCall *
start_build(FunctionCallInfo fcinfo)
{
	MemoryContext aggregate_context;
	MemoryContext caller;
	BloomHeader header;
	FilterCall *call;

	if (!AggCheckCallContext(fcinfo, &aggregate_context))
		elog(ERROR, "joinery_bloom_build_step called outside an aggregate");
	if (PG_ARGISNULL(1))
		ereport(ERROR, errcode(ERRCODE_NULL_VALUE_NOT_ALLOWED),
				errmsg("request for a Bloom filter must not be null"));
	bloom_read_request(PG_GETARG_BYTEA_PP(1), &header);

	caller = MemoryContextSwitchTo(aggregate_context);
	call = palloc0(sizeof(FilterCall));
	call->header = header;
	call->filter = call->adder.filter = bloom_filter_create(header.shape);
	init_hashers(call, fcinfo, 2);
	MemoryContextSwitchTo(caller);
	return call;
}

Datum
joinery_bloom_build_step(PG_FUNCTION_ARGS)
{
	FilterCall *call = PG_ARGISNULL(0) ? start_build(fcinfo) : (FilterCall *) PG_GETARG_POINTER(0);
	uint64 hash;
	KeyOutcome outcome = hash_arguments(call, fcinfo, 2, &hash);

	if (outcome == KEY_IS_UNKNOWN)
		call->saw_unknown_key = true;
	else if (outcome == KEY_HASHED)
		bloom_adder_add(&call->adder, hash);
	PG_RETURN_POINTER(call);
}

Datum
joinery_bloom_build_final(PG_FUNCTION_ARGS)
{
	FilterCall *call = (FilterCall *) PG_GETARG_POINTER(0);
	BloomHeader header = call->header;
	BloomFilter *filter = call->filter;
	BloomDigest digest;
	bytea *message;

	bloom_adder_flush(&call->adder);
	if (call->saw_unknown_key)
	{
		/* The smallest filter that passes everything. */
		filter = bloom_filter_create((BloomShape){1, 1});
		memset(filter->words, 0xff, BLOOM_BLOCK_BYTES);
	}
	digest = bloom_digest(filter);
	message = bloom_write_filter(&header, filter, &digest,
								 header.has_base ? bloom_cache_find(&header.base) : NULL);
	if (header.label != 0)
		bloom_cache_store(header.label, &digest, filter);
	PG_RETURN_BYTEA_P(message);
}

Datum
joinery_bloom_cached(PG_FUNCTION_ARGS)
{
	bytea *bytes = PG_GETARG_BYTEA_PP(0);
	BloomDigest digest;

	if (VARSIZE_ANY_EXHDR(bytes) != sizeof(BloomDigest))
		ereport(ERROR, errcode(ERRCODE_INVALID_PARAMETER_VALUE),
				errmsg("digest of a Bloom filter must have %zu bytes", sizeof(BloomDigest)));
	memcpy(&digest, VARDATA_ANY(bytes), sizeof(BloomDigest));
	PG_RETURN_BOOL(bloom_cache_pin(&digest));
}

Datum
joinery_bloom_removed(PG_FUNCTION_ARGS)
{
	Tally *tally = find_tally((uint32) PG_GETARG_INT32(0), false);
	int64 removed = 0;

	if (tally)
	{
		removed = tally->removed;
		*tally = (Tally){0, 0};
	}
	PG_RETURN_INT64(removed);
}
