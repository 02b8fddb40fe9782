/*
 * known_calls.c
 *	  The functions and operators of which we know when they fail.
 *
 * These are allow-lists, so that whatever a later PostgreSQL adds is unknown.  Running out of
 * memory, or beyond the greatest size of a value, does not count as failing.
 */
#include "postgres.h"

#include "access/htup_details.h"
#include "access/transam.h"
#include "catalog/dependency.h"
#include "catalog/pg_language.h"
#include "catalog/pg_proc.h"
#include "commands/extension.h"
#include "nodes/nodeFuncs.h"
#include "utils/builtins.h"
#include "utils/fmgroids.h"
#include "utils/lsyscache.h"
#include "utils/syscache.h"
#include "utils/typcache.h"

#include "support/compat.h"
#include "support/numbers.h"
#include "support/type_parts.h"
#include "join_nodes/executor/known_calls.h"

#define KNOWN_OPERATORS 256

typedef struct Call
{
	Oid function;
	Oid opno; /* InvalidOid for a plain call */
	Oid collation;
	List *arguments;
} Call;

/* clang-format off */
static const Oid safe_functions[] = {
	F_NUMERIC_INT2, F_NUMERIC_INT4, F_NUMERIC_INT8, F_NUMERIC_FLOAT4, F_NUMERIC_FLOAT8,
	F_ABS_NUMERIC, F_ABS_FLOAT4, F_ABS_FLOAT8, F_NUMERIC_ABS, F_FLOAT4ABS, F_FLOAT8ABS,
	F_NUMERIC_UMINUS, F_FLOAT4UM, F_FLOAT8UM, F_ROUND_FLOAT8, F_TRUNC_FLOAT8, F_CEIL_FLOAT8,
	F_CEILING_FLOAT8, F_FLOOR_FLOAT8, F_CEIL_NUMERIC, F_CEILING_NUMERIC, F_FLOOR_NUMERIC,
	F_INT2AND, F_INT4AND, F_INT8AND, F_INT2OR, F_INT4OR, F_INT8OR, F_INT4XOR, F_INT8XOR,
	F_INT4SHL, F_INT4SHR, F_INT8SHL, F_INT8SHR, F_HASHINT4, F_HASHINT8, F_HASHTEXT,
	F_NOW, F_TRANSACTION_TIMESTAMP, F_STATEMENT_TIMESTAMP, F_DATE_TIMESTAMP, F_DATE_TIMESTAMPTZ,
	F_LOWER_TEXT, F_UPPER_TEXT, F_TEXTCAT, F_BYTEACAT, F_TEXT_BPCHAR, F_TEXT_NAME, F_LEFT, F_RIGHT,
	F_BTRIM_TEXT, F_LTRIM_TEXT, F_RTRIM_TEXT, F_BTRIM_TEXT_TEXT, F_LTRIM_TEXT_TEXT,
	F_RTRIM_TEXT_TEXT, F_SUBSTR_TEXT_INT4, F_SUBSTRING_TEXT_INT4, F_LENGTH_TEXT, F_LENGTH_BPCHAR,
	F_CHAR_LENGTH_TEXT, F_OCTET_LENGTH_TEXT, F_LENGTH_BYTEA, F_REPLACE, F_STRPOS, F_MD5_TEXT,
	F_STRING_TO_ARRAY_TEXT_TEXT, F_TSVECTOR_TO_ARRAY,
	F_CARDINALITY, F_ARRAY_LENGTH, F_ARRAY_NDIMS, F_ARRAY_LOWER, F_ARRAY_UPPER,
	F_LOWER_ANYRANGE, F_UPPER_ANYRANGE, F_LOWER_ANYMULTIRANGE, F_UPPER_ANYMULTIRANGE,
	F_ISEMPTY_ANYRANGE, F_LOWER_INF_ANYRANGE, F_UPPER_INF_ANYRANGE,
	F_OVERLAPS_TIMESTAMP_TIMESTAMP_TIMESTAMP_TIMESTAMP, F_OVERLAPS_TIME_TIME_TIME_TIME,
	F_OVERLAPS_TIMESTAMPTZ_TIMESTAMPTZ_TIMESTAMPTZ_TIMESTAMPTZ,
	F_OVERLAPS_TIMETZ_TIMETZ_TIMETZ_TIMETZ,
	F_NETWORK, F_BROADCAST, F_MASKLEN, F_FAMILY, F_HOST, F_NETWORK_SUB, F_NETWORK_SUBEQ,
	F_NETWORK_SUP, F_NETWORK_SUPEQ, F_NETWORK_OVERLAP,
	F_POINT_FLOAT8_FLOAT8, F_BOX_POINT_POINT, F_BOX_POINT, F_CIRCLE_POINT_FLOAT8, F_BOX_OVERLAP,
	F_BOX_CONTAIN, F_BOX_CONTAINED, F_BOX_CONTAIN_PT, F_ON_PB,
	F_JSONB_OBJECT_FIELD, F_JSONB_OBJECT_FIELD_TEXT, F_JSONB_ARRAY_ELEMENT,
	F_JSONB_ARRAY_ELEMENT_TEXT, F_JSONB_TYPEOF, F_JSONB_EXISTS, F_JSONB_EXISTS_ANY,
	F_JSONB_EXISTS_ALL, F_JSONB_CONTAINS, F_JSONB_CONTAINED};

/* These are as safe as the comparison of their arguments' elements. */
static const Oid comparing_functions[] = {
	F_ARRAYOVERLAP, F_ARRAYCONTAINS, F_ARRAYCONTAINED, F_RANGE_OVERLAPS, F_RANGE_CONTAINS,
	F_RANGE_CONTAINED_BY, F_RANGE_CONTAINS_ELEM, F_ELEM_CONTAINED_BY_RANGE, F_RANGE_BEFORE,
	F_RANGE_AFTER, F_MULTIRANGE_OVERLAPS_MULTIRANGE, F_MULTIRANGE_OVERLAPS_RANGE,
	F_RANGE_OVERLAPS_MULTIRANGE, F_MULTIRANGE_CONTAINS_MULTIRANGE, F_MULTIRANGE_CONTAINS_RANGE,
	F_RANGE_CONTAINS_MULTIRANGE, F_MULTIRANGE_CONTAINED_BY_MULTIRANGE,
	F_MULTIRANGE_CONTAINED_BY_RANGE, F_RANGE_CONTAINED_BY_MULTIRANGE, F_MULTIRANGE_CONTAINS_ELEM,
	F_ELEM_CONTAINED_BY_MULTIRANGE};

static const Oid converting_functions[] = {
	F_INT2_INT4, F_INT2_INT8, F_INT2_FLOAT4, F_INT2_FLOAT8, F_INT2_NUMERIC, F_INT4_INT8,
	F_INT4_FLOAT4, F_INT4_FLOAT8, F_INT4_NUMERIC, F_INT8_FLOAT4, F_INT8_FLOAT8, F_INT8_NUMERIC,
	F_FLOAT4_FLOAT8, F_FLOAT4_NUMERIC, F_FLOAT8_NUMERIC, F_ABS_INT2, F_ABS_INT4, F_ABS_INT8,
	F_INT2ABS, F_INT4ABS, F_INT8ABS, F_INT2UM, F_INT4UM, F_INT8UM, F_INTERVAL_UM,
	F_TIMESTAMP_DATE, F_TIMESTAMPTZ_DATE, F_TIMESTAMP_TIMESTAMPTZ, F_TIMESTAMPTZ_TIMESTAMP};

static const Oid range_constructors[] = {
	F_INT4RANGE_INT4_INT4, F_INT4RANGE_INT4_INT4_TEXT, F_INT8RANGE_INT8_INT8,
	F_INT8RANGE_INT8_INT8_TEXT, F_NUMRANGE_NUMERIC_NUMERIC, F_NUMRANGE_NUMERIC_NUMERIC_TEXT,
	F_DATERANGE_DATE_DATE, F_DATERANGE_DATE_DATE_TEXT, F_TSRANGE_TIMESTAMP_TIMESTAMP,
	F_TSRANGE_TIMESTAMP_TIMESTAMP_TEXT, F_TSTZRANGE_TIMESTAMPTZ_TIMESTAMPTZ,
	F_TSTZRANGE_TIMESTAMPTZ_TIMESTAMPTZ_TEXT};

typedef struct AddedFunctions
{
	const char *extension;
	CallKind kind;
	const char *symbols; /* each between two spaces */
} AddedFunctions;

static const AddedFunctions added_functions[] = {
	{"intarray", CALL_FORBIDS_NULLS, " _int_overlap _int_contains _int_contained "},
	{"ltree", CALL_SAFE, " ltree_isparent ltree_risparent nlevel "},
	{"pg_trgm", CALL_SAFE, " show_trgm similarity similarity_dist similarity_op "},
	{"postgis", CALL_SAFE,
	 " gserialized_overlaps_2d gserialized_contains_2d gserialized_within_2d gserialized_same_2d"
	 " LWGEOM_makepoint ST_Point LWGEOM_set_srid LWGEOM_get_srid LWGEOM_expand "},
	{"postgis", CALL_ON_GEOMETRIES,
	 " ST_Intersects ST_3DIntersects contains containsproperly within covers coveredby touches"
	 " crosses overlaps ST_Equals LWGEOM_dwithin LWGEOM_dwithin3d LWGEOM_dfullywithin ST_Distance "}};
/* clang-format on */

#define IS_AMONG(function, list) is_among(function, list, lengthof(list))

static bool
is_among(Oid function, const Oid *list, size_t count)
{
	for (size_t i = 0; i < count; i++)
		if (list[i] == function)
			return true;
	return false;
}

const char *
function_symbol(Oid function)
{
	const char *symbol = "";

	if (function < FirstNormalObjectId)
		return symbol;

	HeapTuple tuple = SearchSysCache1(PROCOID, ObjectIdGetDatum(function));

	if (!HeapTupleIsValid(tuple))
		elog(ERROR, "cache lookup failed for function %u", function);

	Form_pg_proc proc = (Form_pg_proc) GETSTRUCT(tuple);
	bool isnull;

	if (proc->prolang == ClanguageId && proc->proisstrict)
		symbol = TextDatumGetCString(SysCacheGetAttr(PROCOID, tuple, Anum_pg_proc_prosrc, &isnull));
	ReleaseSysCache(tuple);
	return symbol;
}

bool
function_belongs_to(Oid function, const char *extension)
{
	Oid owner = getExtensionOfObject(ProcedureRelationId, function);
	const char *name = OidIsValid(owner) ? get_extension_name(owner) : NULL;

	return name != NULL && strcmp(name, extension) == 0;
}

static Oid
argument_type(const Call *call, int index)
{
	return getBaseType(exprType(list_nth(call->arguments, index)));
}

/* The argument if it is a constant string, or else NULL. */
static const char *
constant_text(const Call *call, int index)
{
	const Const *constant = list_nth(call->arguments, index);

	return IsA(constant, Const) && !constant->constisnull
			   ? TextDatumGetCString(constant->constvalue)
			   : NULL;
}

/* "words" has a space before and after each word. */
static bool
is_word_among(const char *word, const char *words)
{
	return word != NULL && strchr(word, ' ') == NULL &&
		   strstr(words, psprintf(" %s ", word)) != NULL;
}

static bool
is_constant_among(const Call *call, int index, const char *words)
{
	return is_word_among(constant_text(call, index), words);
}

static CallKind
kind_of_added(Oid function, const char *symbol)
{
	for (size_t i = 0; i < lengthof(added_functions) && symbol[0] != '\0'; i++)
		if (is_word_among(symbol, added_functions[i].symbols) &&
			function_belongs_to(function, added_functions[i].extension))
			return added_functions[i].kind;
	return CALL_UNKNOWN;
}

/* Is a pattern sure not to end with its escape character? */
static bool
pattern_ends_well(Expr *pattern)
{
	List *parts;
	Oid function = called_function(pattern, &parts);

	if (function == F_TEXTCAT || function == F_BYTEACAT)
		pattern = lsecond(parts);
	if (!IsA(pattern, Const) || ((Const *) pattern)->constisnull)
		return false;

	const bytea *end = DatumGetByteaPP(((Const *) pattern)->constvalue);
	Size length = VARSIZE_ANY_EXHDR(end);

	return length > 0 && VARDATA_ANY(end)[length - 1] != '\\';
}

/* Is it the function by which a type's values are hashed? */
static bool
is_hash_function(const Call *call)
{
	return list_length(call->arguments) == 1 &&
		   lookup_type_cache(argument_type(call, 0), TYPECACHE_HASH_PROC)->hash_proc ==
			   call->function;
}

static bool
is_constant_at_least(const Call *call, int index, int least)
{
	const Const *constant = list_nth(call->arguments, index);

	return IsA(constant, Const) && DatumGetInt32(constant->constvalue) >= least;
}

static bool
arguments_compare_safely(const Call *call)
{
	for (int i = 0; i < list_length(call->arguments); i++)
		if (!type_compares_safely(argument_type(call, i), call->collation))
			return false;
	return true;
}

/* Is it one of the six comparisons of its left type's default order? */
static bool
is_comparison(const Call *call)
{
	if (!OidIsValid(call->opno) || list_length(call->arguments) != 2)
		return false;

	Oid family = lookup_type_cache(argument_type(call, 0), TYPECACHE_BTREE_OPFAMILY)->btree_opf;

	return op_in_opfamily(call->opno, family) || op_in_opfamily(get_negator(call->opno), family);
}

static bool
has_number_scale(Oid type)
{
	return type_is_number(type) || type_is_moment(type) || type == TIMEOID || type == INTERVALOID;
}

static CallKind
arithmetic_kind(const Call *call)
{
	static const char symbols[] = "+-*/%";

	if (!OidIsValid(call->opno) || list_length(call->arguments) != 2 ||
		!has_number_scale(argument_type(call, 0)) || !has_number_scale(argument_type(call, 1)) ||
		call->opno >= FirstGenbkiObjectId)
		return CALL_UNKNOWN;

	const char *name = get_opname(call->opno);
	const char *symbol = name[1] == '\0' ? strchr(symbols, name[0]) : NULL;

	return symbol != NULL ? (CallKind) (CALL_ADD + (symbol - symbols)) : CALL_UNKNOWN;
}

static CallKind
safe_if(bool condition)
{
	return condition ? CALL_SAFE : CALL_UNKNOWN;
}

/* Functions that fail for some values of an argument that is usually a constant. */
static CallKind
kind_by_constant(const Call *call)
{
	const char *escape;

	switch (call->function)
	{
		case F_EXTRACT_TEXT_DATE:
			return safe_if(is_constant_among(call, 0, " epoch year quarter month day dow "));
		case F_EXTRACT_TEXT_INTERVAL:
		case F_DATE_PART_TEXT_INTERVAL:
			return safe_if(is_constant_among(call, 0, " epoch year month day hour minute "));
		case F_EXTRACT_TEXT_TIMESTAMP:
		case F_EXTRACT_TEXT_TIMESTAMPTZ:
		case F_DATE_PART_TEXT_TIMESTAMP:
		case F_DATE_PART_TEXT_TIMESTAMPTZ:
			return safe_if(
				is_constant_among(call, 0, " epoch year quarter month day dow hour minute "));
		case F_DATE_TRUNC_TEXT_TIMESTAMP:
		case F_DATE_TRUNC_TEXT_TIMESTAMPTZ:
			return is_constant_among(call, 0, " year quarter month week day hour minute second ")
					   ? CALL_CONVERT
					   : CALL_UNKNOWN;
		case F_SUBSTR_TEXT_INT4_INT4:
		case F_SUBSTRING_TEXT_INT4_INT4:
			return safe_if(is_constant_at_least(call, 2, 0));
		case F_SPLIT_PART:
			return safe_if(is_constant_at_least(call, 2, 1));
		case F_TEXTLIKE:
		case F_TEXTNLIKE:
		case F_TEXTICLIKE:
		case F_TEXTICNLIKE:
		case F_BPCHARLIKE:
		case F_BPCHARNLIKE:
		case F_BYTEALIKE:
			return pattern_ends_well(lsecond(call->arguments)) ? CALL_SAFE : CALL_LIKE;
		case F_LIKE_ESCAPE_TEXT_TEXT:
			escape = constant_text(call, 1);
			return safe_if(escape != NULL && strlen(escape) <= 1);
		default:
			return CALL_UNKNOWN;
	}
}

/* Functions on strings fail without a collation, and many under a nondeterministic one. */
static bool
collation_may_fail(const Call *call)
{
	if (OidIsValid(call->collation))
		return !get_collation_isdeterministic(call->collation);
	for (int i = 0; i < list_length(call->arguments); i++)
		if (type_is_collatable(argument_type(call, i)))
			return true;
	return false;
}

static CallKind
kind_of(const Call *call)
{
	const char *symbol = function_symbol(call->function);
	CallKind kind;

	if (func_volatile(call->function) == PROVOLATILE_VOLATILE)
		return CALL_UNKNOWN;
	if (is_comparison(call))
		return safe_if(arguments_compare_safely(call) &&
					   (call->function < FirstGenbkiObjectId || symbol[0] != '\0' ||
						get_func_leakproof(call->function)));
	if (IS_AMONG(call->function, comparing_functions) ||
		strcmp(symbol, "joinery_set_overlap") == 0 || strcmp(symbol, "joinery_set_jaccard") == 0)
		return safe_if(arguments_compare_safely(call));
	if (is_hash_function(call))
		return safe_if(arguments_compare_safely(call) &&
					   (call->function < FirstGenbkiObjectId || symbol[0] != '\0'));
	if ((kind = kind_of_added(call->function, symbol)) != CALL_UNKNOWN)
		return kind;
	if (collation_may_fail(call))
		return CALL_UNKNOWN;
	if (IS_AMONG(call->function, safe_functions) || get_func_leakproof(call->function))
		return CALL_SAFE;
	if (IS_AMONG(call->function, converting_functions))
		return CALL_CONVERT;
	if (IS_AMONG(call->function, range_constructors))
		return list_length(call->arguments) == 2 || is_constant_among(call, 2, " [] [) (] () ")
				   ? CALL_MAKE_RANGE
				   : CALL_UNKNOWN;
	if (call->function == F_TO_TIMESTAMP_FLOAT8)
		return CALL_FROM_EPOCH;
	if (call->function == F_MAKE_INTERVAL)
		return CALL_MAKE_INTERVAL;
	return (kind = arithmetic_kind(call)) != CALL_UNKNOWN ? kind : kind_by_constant(call);
}

/* Nothing about a built-in operator on numbers can change, and a query may hold thousands. */
static CallKind
kind_of_operator(const OpExpr *op)
{
	static struct
	{
		Oid opno;
		CallKind kind;
	} known[KNOWN_OPERATORS];
	int place = op->opno % KNOWN_OPERATORS;

	if (known[place].opno == op->opno)
		return known[place].kind;

	Call call = {get_opcode(op->opno), op->opno, op->inputcollid, op->args};
	CallKind kind = kind_of(&call);

	if (op->opno < FirstGenbkiObjectId && list_length(op->args) == 2 &&
		has_number_scale(argument_type(&call, 0)) && has_number_scale(argument_type(&call, 1)))
	{
		known[place].opno = op->opno;
		known[place].kind = kind;
	}
	return kind;
}

CallKind
call_kind(Expr *expr)
{
	const FuncExpr *function = (const FuncExpr *) expr;
	const OpExpr *op = (const OpExpr *) expr;
	const ScalarArrayOpExpr *any = (const ScalarArrayOpExpr *) expr;

	switch (nodeTag(expr))
	{
		case T_FuncExpr:
			if (function->funcretset)
				return CALL_UNKNOWN;
			return kind_of(
				&(Call){function->funcid, InvalidOid, function->inputcollid, function->args});
		case T_OpExpr:
			return kind_of_operator(op);
		case T_DistinctExpr:
		case T_NullIfExpr:
			return safe_if(kind_of_operator(op) == CALL_SAFE);
		case T_ScalarArrayOpExpr:
		{
			Call call = {get_opcode(any->opno), any->opno, any->inputcollid, any->args};

			return safe_if(is_comparison(&call) && kind_of(&call) == CALL_SAFE);
		}
		default:
			return CALL_UNKNOWN;
	}
}
