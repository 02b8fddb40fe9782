/*
 * clause.c
 *	  Recognises the conditions that compare two sets.
 *
 * The functions of extensions, ours included, are known by the C symbol that they are bound to.
 * That needs no cache of OIDs, and so holds in any database, schema and search path.
 */
#include "postgres.h"

#include "access/transam.h"
#include "catalog/pg_language.h"
#include "catalog/pg_operator.h"
#include "catalog/pg_proc.h"
#include "catalog/pg_type.h"
#include "nodes/nodeFuncs.h"
#include "utils/builtins.h"
#include "utils/fmgroids.h"
#include "utils/lsyscache.h"
#include "utils/syscache.h"
#include "utils/typcache.h"

#include "join_nodes/executor/known_calls.h"
#include "join_nodes/planner/request.h"
#include "join_nodes/set_overlap/clause.h"

bool
is_set_function(const Node *node, SetTest *function)
{
	if (!IsA(node, FuncExpr) || list_length(((const FuncExpr *) node)->args) != 2)
		return false;

	const char *symbol = function_symbol(((const FuncExpr *) node)->funcid);

	*function = strcmp(symbol, "joinery_set_jaccard") == 0 ? SET_JACCARD : SET_OVERLAP;
	return *function == SET_JACCARD || strcmp(symbol, "joinery_set_overlap") == 0;
}

/* Looks through the casts that change no overlap, as in "set_overlap(a, b) >= 0.5 * n". */
static Expr *
strip_widening(Expr *expr)
{
	const FuncExpr *cast = (const FuncExpr *) expr;

	if (IsA(expr, FuncExpr) && (cast->funcid == F_INT8_INT4 || cast->funcid == F_FLOAT8_INT4 ||
								cast->funcid == F_NUMERIC_INT4))
		return linitial(cast->args);
	return expr;
}

static bool
recognise_threshold(const OpExpr *op, int function_side, SetClause *clause)
{
	FuncExpr *call = (FuncExpr *) strip_widening(list_nth(op->args, function_side));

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

	int inner_set = 1 - outer_set;

	operand[OUTER_SIDE] = (SetOperand){.element_type = types[outer_set],
									   .is_scalar = outer_set == 0,
									   .equality = outer_set == 0 ? opno : get_commutator(opno),
									   .hash_function = hash_functions[outer_set]};
	operand[INNER_SIDE] = (SetOperand){.element_type = types[inner_set],
									   .is_scalar = inner_set == 0,
									   .equality = same_type[inner_set],
									   .hash_function = hash_functions[inner_set]};
	return OidIsValid(types[1]) && OidIsValid(operand[OUTER_SIDE].equality);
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
	return OidIsValid(type->eq_opr) && OidIsValid(type->hash_proc);
}

/* Leakproof functions raise no error, and these others none short of an overflow. */
static bool
function_may_fail(Oid function, void *context)
{
	static const Oid harmless[] = {F_CARDINALITY,
								   F_ARRAY_LENGTH,
								   F_ARRAY_APPEND,
								   F_ARRAY_CAT,
								   F_ARRAY_REMOVE,
								   F_LOWER_TEXT,
								   F_UPPER_TEXT,
								   F_STRING_TO_ARRAY_TEXT_TEXT,
								   F_TSVECTOR_TO_ARRAY,
								   F_INT4PL,
								   F_INT4MI,
								   F_INT4MUL,
								   F_INT8PL,
								   F_INT8MI,
								   F_INT84PL,
								   F_INT84MI,
								   F_FLOAT8_NUMERIC,
								   F_FLOAT8MUL,
								   F_NUMERIC_MUL,
								   F_NUMERIC_INT4,
								   F_CEIL_NUMERIC,
								   F_CEIL_FLOAT8};

	for (size_t i = 0; i < lengthof(harmless); i++)
		if (function == harmless[i])
			return false;
	return !get_func_leakproof(function) && strcmp(function_symbol(function), "show_trgm") != 0;
}

static bool
divides_by_positive(const Node *node)
{
	if (!IsA(node, OpExpr) || get_opcode(((const OpExpr *) node)->opno) != F_INT4DIV)
		return false;

	const Const *divisor = lsecond(((const OpExpr *) node)->args);

	return IsA(divisor, Const) && DatumGetInt32(divisor->constvalue) > 0;
}

/* Every value can be printed. */
static bool
casts_to_text(const Node *node)
{
	return IsA(node, CoerceViaIO) && ((const CoerceViaIO *) node)->resulttype == TEXTOID;
}

static bool
expr_may_fail(Node *node, void *context)
{
	if (node == NULL)
		return false;
	if (IsA(node, CoerceToDomain) || (!divides_by_positive(node) && !casts_to_text(node) &&
									  check_functions_in_node(node, function_may_fail, NULL)))
		return true;
	return expression_tree_walker(node, expr_may_fail, context);
}

/* Could computing a set or the threshold raise an error, as a cast or a division can? */
bool
set_clause_may_fail(const SetClause *clause)
{
	return expr_may_fail((Node *) list_make3(clause->set[0], clause->set[1], clause->threshold),
						 NULL);
}
