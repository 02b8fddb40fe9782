/*
 * set_clause.c
 *	  Recognises the conditions that compare two sets.
 */
#include "postgres.h"

#include "access/transam.h"
#include "catalog/pg_collation.h"
#include "catalog/pg_proc.h"
#include "catalog/pg_type.h"
#include "nodes/nodeFuncs.h"
#include "utils/builtins.h"
#include "utils/lsyscache.h"
#include "utils/syscache.h"
#include "utils/typcache.h"

#include "join_nodes/executor/known_calls.h"
#include "join_nodes/planner/request.h"
#include "join_nodes/planner/conditions/reductions.h"
#include "join_nodes/planner/conditions/set_clause.h"
#include "support/type_parts.h"

/* Is it a call of set_overlap() or set_jaccard()? */
bool
is_set_function(Node *node, SetTest *function)
{
	List *arguments;
	const Reduction *reduction =
		IsA(node, FuncExpr) ? find_reduction((Expr *) node, &arguments) : NULL;

	if (reduction == NULL || reduction->kind != TO_LIKENESS || reduction->source[0] != SOURCE_ARRAY)
		return false;
	*function = reduction->test;
	return true;
}

/* pg_trgm's own way of cutting a string into trigrams, or InvalidOid. */
static Oid
find_show_trgm(Oid sibling, const char *extension)
{
	Oid text_type = TEXTOID;
	Oid function = GetSysCacheOid3(PROCNAMEARGSNSP, Anum_pg_proc_oid, CStringGetDatum("show_trgm"),
								   PointerGetDatum(buildoidvector(&text_type, 1)),
								   ObjectIdGetDatum(get_func_namespace(sibling)));

	return strcmp(function_symbol(function), "show_trgm") == 0 &&
				   function_belongs_to(function, extension)
			   ? function
			   : InvalidOid;
}

static bool
apply_reduction(Expr *call, const Reduction *reduction, SetClause *clause)
{
	List *arguments;
	Oid function = called_function(call, &arguments);
	int first = (reduction->flags & IS_CONVERSE) ? 1 : 0;

	*clause = (SetClause){.test = reduction->test,
						  .set = {list_nth(arguments, first), list_nth(arguments, 1 - first)},
						  .source = {reduction->source[first], reduction->source[1 - first]},
						  .collation = exprInputCollation((Node *) call),
						  .forbids_nulls = (reduction->flags & FORBIDS_NULLS) != 0,
						  .is_loose = (reduction->flags & IS_LOOSE) != 0};

	/* Keys are equal if their bytes are. */
	if (reduction->source[0] == SOURCE_JSONB_KEYS)
		clause->collation = C_COLLATION_OID;
	if (reduction->source[0] != SOURCE_TRIGRAMS)
		return true;
	clause->threshold_is_setting = reduction->kind == TO_SETS;
	clause->threshold_is_distance = reduction->kind == TO_UNLIKENESS;
	clause->threshold_type = FLOAT8OID;
	clause->show_trgm = find_show_trgm(function, reduction->extension);
	return OidIsValid(clause->show_trgm);
}

static bool
recognise_threshold(const OpExpr *op, int function_side, SetClause *clause)
{
	/* "set_overlap(a, b) >= 0.5 * n" casts the overlap. */
	Expr *call = without_widening(list_nth(op->args, function_side));
	List *arguments;
	const Reduction *reduction = find_reduction(call, &arguments);
	Oid types[2];

	if (reduction == NULL || (reduction->kind != TO_LIKENESS && reduction->kind != TO_UNLIKENESS))
		return false;
	op_input_types(op->opno, &types[0], &types[1]);
	if (op->opno >= FirstGenbkiObjectId || !type_is_number(types[0]) || !type_is_number(types[1]) ||
		!apply_reduction(call, reduction, clause))
		return false;

	const char *name = get_opname(op->opno);
	bool greater_is_left = (function_side == 0) == (reduction->kind == TO_LIKENESS);

	clause->threshold = list_nth(op->args, 1 - function_side);
	clause->threshold_type = types[1 - function_side];
	clause->threshold_is_excluded = strcmp(name, greater_is_left ? ">" : "<") == 0;
	return clause->threshold_is_excluded || strcmp(name, greater_is_left ? ">=" : "<=") == 0;
}

bool
set_clause_recognise(Expr *expr, SetClause *clause)
{
	*clause = (SetClause){0};
	if (IsA(expr, ScalarArrayOpExpr))
	{
		const ScalarArrayOpExpr *any = (const ScalarArrayOpExpr *) expr;

		clause->test = SET_INTERSECTS;
		clause->set[0] = linitial(any->args);
		clause->set[1] = lsecond(any->args);
		clause->source[0] = SOURCE_SCALAR;
		clause->collation = any->inputcollid;
		clause->member_operator = any->opno;
		return any->useOr && op_hashjoinable(any->opno, exprType((Node *) clause->set[0])) &&
			   op_strict(any->opno);
	}

	const OpExpr *op = (const OpExpr *) expr;
	List *arguments;
	const Reduction *reduction = find_reduction(expr, &arguments);

	if (reduction != NULL)
		return reduction->kind == TO_SETS && apply_reduction(expr, reduction, clause);
	return IsA(expr, OpExpr) && list_length(op->args) == 2 &&
		   (recognise_threshold(op, 0, clause) || recognise_threshold(op, 1, clause));
}

/* All of the condition that does not depend on which side is which. */
SetCondition
set_clause_condition(const SetClause *clause)
{
	return (SetCondition){.test = clause->test,
						  .collation = clause->collation,
						  .hashes_keys = clause->alternatives > 0,
						  .threshold_type = clause->threshold_type,
						  .threshold_is_shared = clause->threshold_is_setting,
						  .threshold_is_excluded = clause->threshold_is_excluded,
						  .show_trgm = clause->show_trgm,
						  .threshold_is_setting = clause->threshold_is_setting,
						  .threshold_is_distance = clause->threshold_is_distance};
}

/* The join also compares the elements of one side with each other, which stock never does. */
static bool
elements_can_be_hashed(Oid type, Oid collation)
{
	return type_hashes_truly(type, collation) && type_compares_safely(type, collation);
}

static bool
member_operands(const SetClause *clause, int outer_set, SetOperand operand[2])
{
	Oid opno = clause->member_operator;
	Oid types[2] = {exprType((Node *) clause->set[0]),
					get_base_element_type(exprType((Node *) clause->set[1]))};
	Oid hash_functions[2];
	Oid same_type[2];

	if (!get_op_hash_functions(opno, &hash_functions[0], &hash_functions[1]) ||
		!get_compatible_hash_operators(opno, &same_type[0], &same_type[1]))
		return false;

	/* The operator's hash function fails on a range whose elements have none. */
	if ((type_is_range(getBaseType(types[0])) || type_is_multirange(getBaseType(types[0]))) &&
		!OidIsValid(lookup_type_cache(getBaseType(types[0]), TYPECACHE_HASH_PROC)->hash_proc))
		return false;

	for (int i = 0; i < 2; i++)
		if (!OidIsValid(types[i]) || !elements_can_be_hashed(types[i], clause->collation))
			return false;

	int inner_set = 1 - outer_set;

	operand[OUTER_SIDE] = (SetOperand){.element_type = types[outer_set],
									   .source = clause->source[outer_set],
									   .equality = outer_set == 0 ? opno : get_commutator(opno),
									   .hash_function = hash_functions[outer_set]};
	operand[INNER_SIDE] = (SetOperand){.element_type = types[inner_set],
									   .source = clause->source[inner_set],
									   .equality = same_type[inner_set],
									   .hash_function = hash_functions[inner_set]};
	return OidIsValid(operand[OUTER_SIDE].equality);
}

static Oid
element_type_of(const SetClause *clause, int set)
{
	switch (clause->source[set])
	{
		case SOURCE_ARRAY:
			return get_base_element_type(exprType((Node *) clause->set[set]));
		case SOURCE_JSONB_VALUES:
		case SOURCE_TRIGRAMS:
			return INT4OID;
		default:
			return TEXTOID;
	}
}

/* Says how to read each side, if set[outer_set] is the outer. False if they cannot be hashed. */
bool
set_clause_operands(const SetClause *clause, int outer_set, SetOperand operand[2])
{
	if (OidIsValid(clause->member_operator))
		return member_operands(clause, outer_set, operand);

	Oid element_type = element_type_of(clause, 0);

	if (!OidIsValid(element_type) || element_type != element_type_of(clause, 1))
		return false;

	TypeCacheEntry *type = lookup_type_cache(element_type, TYPECACHE_EQ_OPR | TYPECACHE_HASH_PROC);

	operand[OUTER_SIDE] = operand[INNER_SIDE] = (SetOperand){
		.element_type = element_type, .equality = type->eq_opr, .hash_function = type->hash_proc};
	operand[OUTER_SIDE].source = clause->source[outer_set];
	operand[INNER_SIDE].source = clause->source[1 - outer_set];
	return OidIsValid(type->eq_opr) && OidIsValid(type->hash_proc) &&
		   elements_can_be_hashed(element_type, clause->collation);
}
