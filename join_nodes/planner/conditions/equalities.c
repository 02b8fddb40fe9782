/*
 * equalities.c
 *	  Recognises the equalities by which stock cannot hash.
 */
#include "postgres.h"

#include "access/stratnum.h"
#include "catalog/pg_type.h"
#include "nodes/makefuncs.h"
#include "nodes/nodeFuncs.h"
#include "utils/fmgroids.h"
#include "utils/lsyscache.h"
#include "utils/typcache.h"

#include "join_nodes/planner/ahead.h"
#include "join_nodes/planner/conditions/equalities.h"
#include "support/type_parts.h"

/* Stock's nested loop hashes nothing, and need not compute an operand for every row. */
static bool
can_hash_ahead(const JoinRequest *request, Expr *operand, Oid collation)
{
	Oid type = expr_base_type(operand);

	return expr_risk(request->root, (Node *) operand) == RISK_NONE &&
		   OidIsValid(lookup_type_cache(type, TYPECACHE_HASH_PROC)->hash_proc) &&
		   type_hashes_truly(type, collation) && type_compares_safely(type, collation);
}

/* "op" may also be a DistinctExpr. */
static bool
parse_operator(const JoinRequest *request, const OpExpr *op, JoinKeyClause *key)
{
	JoinSide left;

	if (list_length(op->args) != 2 || !op_hashjoinable(op->opno, exprType(linitial(op->args))) ||
		!op_strict(op->opno) ||
		!on_opposite_sides(request, linitial(op->args), lsecond(op->args), &left) ||
		!can_hash_ahead(request, linitial(op->args), op->inputcollid) ||
		!can_hash_ahead(request, lsecond(op->args), op->inputcollid))
		return false;

	Oid family =
		lookup_type_cache(expr_base_type(linitial(op->args)), TYPECACHE_BTREE_OPFAMILY)->btree_opf;

	*key = (JoinKeyClause){.outer_is_left = left == OUTER_SIDE,
						   .opno = op->opno,
						   .collation = op->inputcollid,
						   .hashable = true};
	key->expr[left] = linitial(op->args);
	key->expr[OTHER_SIDE(left)] = lsecond(op->args);
	if (get_op_opfamily_strategy(op->opno, family) == BTEqualStrategyNumber)
		key->opfamily = family;
	return true;
}

static bool
tests_for_null(Node *node, Expr *operand)
{
	const NullTest *test = (const NullTest *) node;

	if (!IsA(node, NullTest) || test->nulltesttype != IS_NULL || test->argisrow)
		return false;
	return equal(without_relabeling(test->arg), without_relabeling(operand)) ||
		   equal(test->arg, without_widening(operand));
}

/* Is it "a IS NULL AND b IS NULL", for the operands of an operator? */
static bool
tests_both_for_null(Node *node, const OpExpr *op)
{
	List *tests = is_andclause(node) ? ((BoolExpr *) node)->args : NIL;

	for (int i = 0; i < 2 && list_length(tests) == 2 && list_length(op->args) == 2; i++)
		if (tests_for_null(list_nth(tests, i), linitial(op->args)) &&
			tests_for_null(list_nth(tests, 1 - i), lsecond(op->args)))
			return true;
	return false;
}

/* The operator of IS NOT DISTINCT FROM, or of that written out; or NULL. */
static const OpExpr *
equality_with_nulls(Expr *condition)
{
	if (is_notclause(condition) && IsA(get_notclausearg(condition), DistinctExpr))
		return (const OpExpr *) get_notclausearg(condition);

	List *arms = is_orclause(condition) ? ((BoolExpr *) condition)->args : NIL;

	for (int i = 0; i < 2 && list_length(arms) == 2; i++)
		if (IsA(list_nth(arms, i), OpExpr) &&
			tests_both_for_null(list_nth(arms, 1 - i), list_nth(arms, i)))
			return list_nth(arms, i);
	return NULL;
}

static bool
parse_key_with_nulls(const JoinRequest *request, Expr *condition, JoinKeyClause *key)
{
	const OpExpr *op = equality_with_nulls(condition);

	if (op == NULL || !parse_operator(request, op, key))
		return false;
	key->nulls_match = true;
	return true;
}

List *
keys_with_matching_nulls(const JoinRequest *request)
{
	List *keys = join_usable_keys(request, JOIN_KEYS_GROUPED);
	ListCell *cell;

	foreach(cell, request->conditions)
	{
		JoinKeyClause key;

		if (!parse_key_with_nulls(request, lfirst_node(RestrictInfo, cell)->clause, &key))
			continue;
		key.rinfo = lfirst(cell);
		keys = lappend(list_copy(keys), memcpy(palloc(sizeof(key)), &key, sizeof(key)));
	}
	return keys;
}

static Expr *
int4_constant(int32 value)
{
	return (Expr *) makeConst(INT4OID, -1, InvalidOid, sizeof(int32), Int32GetDatum(value), false,
							  true);
}

static Expr *
int4_call(Oid function, List *arguments, Oid collation)
{
	return (Expr *) makeFuncExpr(function, INT4OID, arguments, InvalidOid, collation,
								 COERCE_EXPLICIT_CALL);
}

/* Adds a key to each side's hash, which is NULL before the first. */
static void
add_to_hashes(const JoinKeyClause *key, Expr *hashes[2])
{
	JoinSide left = key->outer_is_left ? OUTER_SIDE : INNER_SIDE;
	RegProcedure functions[2];

	if (!get_op_hash_functions(key->opno, &functions[left], &functions[OTHER_SIDE(left)]))
		return;
	for (JoinSide side = OUTER_SIDE; side <= INNER_SIDE; side++)
	{
		Expr *hash = int4_call(functions[side], list_make1(key->expr[side]), key->collation);

		if (key->nulls_match)
		{
			CoalesceExpr *or_zero = makeNode(CoalesceExpr);

			or_zero->coalescetype = INT4OID;
			or_zero->args = list_make2(hash, int4_constant(0));
			hash = &or_zero->xpr;
		}
		if (hashes[side] != NULL)
			hash = int4_call(
				F_INT4XOR,
				list_make2(int4_call(F_HASHINT4, list_make1(hashes[side]), InvalidOid), hash),
				InvalidOid);
		hashes[side] = hash;
	}
}

/*
 * A row's set has an element for each alternative: the hash of that one's keys, or NULL if it can
 * match nothing.  A pair comes once, however many elements it shares.
 */
bool
alternatives_as_sets(const JoinRequest *request, Expr *condition, SetClause *clause)
{
	List *elements[2] = {NIL, NIL};
	ListCell *arm;
	ListCell *cell;

	if (!is_orclause(condition))
		return false;
	foreach(arm, ((BoolExpr *) condition)->args)
	{
		Expr *hashes[2] = {NULL, NULL};
		int number = foreach_current_index(arm);
		JoinKeyClause key;

		foreach(cell, make_ands_implicit(lfirst(arm)))
			if (IsA(lfirst(cell), OpExpr) ? parse_operator(request, lfirst(cell), &key)
										  : parse_key_with_nulls(request, lfirst(cell), &key))
				add_to_hashes(&key, hashes);
		if (hashes[OUTER_SIDE] == NULL)
			return false;

		/* Equal values in different alternatives are different elements. */
		for (JoinSide side = OUTER_SIDE; side <= INNER_SIDE; side++)
			elements[side] = lappend(
				elements[side],
				number == 0 ? hashes[side]
							: int4_call(F_INT4XOR, list_make2(hashes[side], int4_constant(number)),
										InvalidOid));
	}

	*clause = (SetClause){
		.test = SET_INTERSECTS, .is_loose = true, .alternatives = list_length(elements[0])};
	for (JoinSide side = OUTER_SIDE; side <= INNER_SIDE; side++)
	{
		ArrayExpr *array = makeNode(ArrayExpr);

		array->array_typeid = INT4ARRAYOID;
		array->element_typeid = INT4OID;
		array->elements = elements[side];
		clause->set[side] = &array->xpr;
	}
	return true;
}
