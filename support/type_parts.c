/*
 * type_parts.c
 *	  What holds for a type only if it holds for its elements, fields and bounds too.
 */
#include "postgres.h"

#include "access/htup_details.h"
#include "access/transam.h"
#include "catalog/pg_language.h"
#include "catalog/pg_proc.h"
#include "catalog/pg_type.h"
#include "miscadmin.h"
#include "utils/fmgroids.h"
#include "utils/lsyscache.h"
#include "utils/syscache.h"
#include "utils/typcache.h"

#include "support/type_parts.h"

/* "comparison" is the B-tree function by which the part is ordered, or InvalidOid. */
typedef bool (*PartTest)(const TypeCacheEntry *part, Oid comparison, Oid collation);

static bool holds_for_parts(Oid type, Oid comparison, Oid collation, PartTest test);

static bool
holds_for_fields(Oid type, PartTest test)
{
	TupleDesc fields = lookup_rowtype_tupdesc(type, -1);
	bool holds = true;

	for (int i = 0; i < fields->natts && holds; i++)
	{
		Form_pg_attribute field = TupleDescAttr(fields, i);

		holds = field->attisdropped ||
				holds_for_parts(field->atttypid, InvalidOid, field->attcollation, test);
	}
	ReleaseTupleDesc(fields);
	return holds;
}

static bool
holds_for_parts(Oid type, Oid comparison, Oid collation, PartTest test)
{
	TypeCacheEntry *entry = lookup_type_cache(
		getBaseType(type), TYPECACHE_CMP_PROC | TYPECACHE_RANGE_INFO | TYPECACHE_MULTIRANGE_INFO);

	check_stack_depth();
	if (!OidIsValid(comparison))
		comparison = entry->cmp_proc;

	/* A container with an operator class of its own is not compared by its parts. */
	if (comparison >= FirstGenbkiObjectId)
		return test(entry, comparison, collation);
	if (entry->typtype == TYPTYPE_MULTIRANGE)
		entry = entry->rngtype;
	if (entry->typtype == TYPTYPE_RANGE)
		return holds_for_parts(entry->rngelemtype->type_id, entry->rng_cmp_proc_finfo.fn_oid,
							   entry->rng_collation, test);
	if (entry->typtype == TYPTYPE_COMPOSITE)
		return holds_for_fields(entry->type_id, test);
	if (IsTrueArrayType(entry))
		return holds_for_parts(entry->typelem, InvalidOid, collation, test);
	return test(entry, comparison, collation);
}

static bool
is_compiled(Oid function)
{
	if (function < FirstGenbkiObjectId)
		return OidIsValid(function);

	HeapTuple tuple = SearchSysCache1(PROCOID, ObjectIdGetDatum(function));

	if (!HeapTupleIsValid(tuple))
		elog(ERROR, "cache lookup failed for function %u", function);

	Oid language = ((Form_pg_proc) GETSTRUCT(tuple))->prolang;

	ReleaseSysCache(tuple);
	return language == ClanguageId || language == INTERNALlanguageId;
}

/* A comparison written in C is trusted to order all values, as an index needs it to. */
static bool
part_compares_safely(const TypeCacheEntry *part, Oid comparison, Oid collation)
{
	if (part->typtype == TYPTYPE_PSEUDO ||
		(OidIsValid(part->typcollation) && !OidIsValid(collation)))
		return false;
	return is_compiled(comparison);
}

bool
type_compares_safely(Oid type, Oid collation)
{
	return holds_for_parts(type, InvalidOid, collation, part_compares_safely);
}

/*
 * The hash of a name ignores the collation, and an anonymous record may hold a name.  The hash of
 * other strings fails without a collation.
 */
static bool
part_hashes_truly(const TypeCacheEntry *part, Oid comparison, Oid collation)
{
	if (part->type_id == NAMEOID)
		return !OidIsValid(collation) || get_collation_isdeterministic(collation);
	return part->typtype != TYPTYPE_PSEUDO &&
		   (OidIsValid(collation) || !OidIsValid(part->typcollation));
}

bool
type_hashes_truly(Oid type, Oid collation)
{
	return holds_for_parts(type, InvalidOid, collation, part_hashes_truly);
}
