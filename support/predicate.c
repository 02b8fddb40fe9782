/*
 * predicate.c
 *	  A strict boolean function of two values.
 */
#include "postgres.h"

#include "utils/fmgroids.h"
#include "utils/lsyscache.h"
#include "utils/memutils.h"

#include "support/predicate.h"

static PredicateKind
kind_of_function(Oid function, Oid collation)
{
	if (function == F_UUID_EQ)
		return PREDICATE_SAME_UUID;
	if (function == F_BYTEAEQ)
		return PREDICATE_SAME_BYTES;
	if ((function != F_TEXTEQ && function != F_BPCHAREQ) || !OidIsValid(collation) ||
		!get_collation_isdeterministic(collation))
		return PREDICATE_CALL;
	return function == F_TEXTEQ ? PREDICATE_SAME_BYTES : PREDICATE_SAME_BUT_PADDING;
}

void
predicate_init(Predicate *predicate, Oid function, Oid collation, MemoryContext scratch)
{
	FmgrInfo *info = palloc(sizeof(FmgrInfo));

	fmgr_info(function, info);
	predicate->kind = kind_of_function(function, collation);
	predicate->scratch = scratch;
	predicate->call = palloc0(SizeForFunctionCallInfo(2));
	InitFunctionCallInfoData(*predicate->call, info, 2, collation, NULL, NULL);
}

bool
predicate_call(const Predicate *predicate, Datum left, Datum right)
{
	FunctionCallInfo call = predicate->call;
	MemoryContext caller = MemoryContextSwitchTo(predicate->scratch);
	bool holds;

	call->args[0].value = left;
	call->args[1].value = right;
	call->isnull = false;
	holds = DatumGetBool(FunctionCallInvoke(call)) && !call->isnull;
	MemoryContextSwitchTo(caller);
	if (!predicate->scratch->isReset)
		MemoryContextReset(predicate->scratch);
	return holds;
}
