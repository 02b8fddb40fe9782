/*
 * set_clause.c
 *	  Recognises the conditions that compare two sets.
 *
 * The functions of extensions, ours included, are known by the C symbol that they are bound to.
 * That needs no cache of OIDs, and so holds in any database, schema and search path.
 */
#include "postgres.h"

#include "access/transam.h"
#include "catalog/pg_operator.h"
#include "catalog/pg_type.h"
#include "nodes/nodeFuncs.h"
#include "utils/lsyscache.h"
#include "utils/typcache.h"

#include "join_nodes/executor/known_calls.h"
#include "join_nodes/planner/request.h"
#include "join_nodes/planner/conditions/set_clause.h"
#include "support/type_parts.h"

bool
is_set_function(const Node *node, SetTest *function)
{
	if (!IsA(node, FuncExpr) || list_length(((const FuncExpr *) node)->args) != 2)
		return false;

	const char *symbol = function_symbol(((const FuncExpr *) node)->funcid);

	*function = strcmp(symbol, "joinery_set_jaccard") == 0 ? SET_JACCARD : SET_OVERLAP;
	return *function == SET_JACCARD || strcmp(symbol, "joinery_set_overlap") == 0;
}

static bool
recognise_threshold(const OpExpr *op, int function_side, SetClause *clause)
{
	/* "set_overlap(a, b) >= 0.5 * n" casts the overlap. */
	FuncExpr *call = (FuncExpr *) without_widening(list_nth(op->args, function_side));

	if (!is_set_function((Node *) call, &clause->test))
		return false;

	Oid types[2];

	op_input_types(op->opno, &types[0], &types[1]);
	if (op->opno >= FirstGenbkiObjectId || !type_is_number(types[0]) || !type_is_number(types[1]))
		return false;

	const char *name = get_opname(op->opno);

	clause->set[0] = linitial(call->args);
	clause->set[1] = lsecond(call->args);
	clause->collation = call->inputcollid;
	clause->threshold = list_nth(op->args, 1 - function_side);
	clause->threshold_type = types[1 - function_side];
	clause->threshold_is_excluded = strcmp(name, function_side == 0 ? ">" : "<") == 0;
	return clause->threshold_is_excluded || strcmp(name, function_side == 0 ? ">=" : "<=") == 0;
}

static bool
recognise_operator(const OpExpr *op, SetClause *clause)
{
	const char *symbol =
		op->opno < FirstNormalObjectId ? "" : function_symbol(get_opcode(op->opno));
	bool intersects = op->opno == OID_ARRAY_OVERLAP_OP || strcmp(symbol, "_int_overlap") == 0;
	bool contains = op->opno == OID_ARRAY_CONTAINS_OP || strcmp(symbol, "_int_contains") == 0;
	bool contained = op->opno == OID_ARRAY_CONTAINED_OP || strcmp(symbol, "_int_contained") == 0;

	if (!intersects && !contains && !contained)
		return false;
	clause->test = intersects ? SET_INTERSECTS : SET_IS_CONTAINED;
	clause->set[0] = list_nth(op->args, contains);
	clause->set[1] = list_nth(op->args, !contains);
	clause->collation = op->inputcollid;
	clause->forbids_nulls = symbol[0] != '\0';
	return true;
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
		clause->collation = any->inputcollid;
		clause->member_operator = any->opno;
		return any->useOr && op_hashjoinable(any->opno, exprType((Node *) clause->set[0])) &&
			   op_strict(any->opno);
	}

	const OpExpr *op = (const OpExpr *) expr;

	return IsA(expr, OpExpr) && list_length(op->args) == 2 &&
		   (recognise_operator(op, clause) || recognise_threshold(op, 0, clause) ||
			recognise_threshold(op, 1, clause));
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
									   .is_scalar = outer_set == 0,
									   .equality = outer_set == 0 ? opno : get_commutator(opno),
									   .hash_function = hash_functions[outer_set]};
	operand[INNER_SIDE] = (SetOperand){.element_type = types[inner_set],
									   .is_scalar = inner_set == 0,
									   .equality = same_type[inner_set],
									   .hash_function = hash_functions[inner_set]};
	return OidIsValid(operand[OUTER_SIDE].equality);
}

/* Says how to read each side, if set[outer_set] is the outer. False if they cannot be hashed. */
bool
set_clause_operands(const SetClause *clause, int outer_set, SetOperand operand[2])
{
	if (OidIsValid(clause->member_operator))
		return member_operands(clause, outer_set, operand);

	Oid element_type = get_base_element_type(exprType((Node *) clause->set[0]));

	if (!OidIsValid(element_type) ||
		element_type != get_base_element_type(exprType((Node *) clause->set[1])))
		return false;

	TypeCacheEntry *type = lookup_type_cache(element_type, TYPECACHE_EQ_OPR | TYPECACHE_HASH_PROC);

	operand[OUTER_SIDE] = operand[INNER_SIDE] = (SetOperand){
		.element_type = element_type, .equality = type->eq_opr, .hash_function = type->hash_proc};
	return OidIsValid(type->eq_opr) && OidIsValid(type->hash_proc) &&
		   elements_can_be_hashed(element_type, clause->collation);
}
