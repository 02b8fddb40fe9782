/*
 * request.c
 *	  Questions that nodes ask about the join that they are offered.
 */
#include "postgres.h"

#include "catalog/pg_class.h"
#include "optimizer/clauses.h"
#include "optimizer/optimizer.h"
#include "optimizer/paths.h"
#include "utils/lsyscache.h"

#include "join_nodes/planner/planning.h"
#include "support/normalized_keys.h"
#include "support/exprs.h"

Path *
join_best_path(const JoinRequest *request)
{
	List *paths =
		request->partial ? request->joinrel->partial_pathlist : request->joinrel->pathlist;

	return paths != NIL ? linitial(paths) : NULL;
}

double
join_wanted_share(const JoinRequest *request)
{
	double fraction = request->root->tuple_fraction;

	return Min(fraction >= 1 ? fraction / request->joinrel->rows : fraction, 1);
}

double
join_matching_pairs(const JoinRequest *request, List *conditions)
{
	RelOptInfo *outer = request->rel[OUTER_SIDE];
	RelOptInfo *inner = request->rel[INNER_SIDE];
	SpecialJoinInfo inner_join = {.type = T_SpecialJoinInfo,
								  .min_lefthand = outer->relids,
								  .min_righthand = inner->relids,
								  .syn_lefthand = outer->relids,
								  .syn_righthand = inner->relids,
								  .jointype = JOIN_INNER};

	return clamp_row_est(
		outer->rows * inner->rows *
		clauselist_selectivity(request->root, conditions, 0, JOIN_INNER, &inner_join));
}

bool
join_may_reach_foreign_table(const PlannerInfo *root, const RelOptInfo *rel)
{
	for (int relid = -1; (relid = bms_next_member(rel->relids, relid)) >= 0;)
	{
		const RangeTblEntry *entry = root->simple_rte_array[relid];

		if (entry->inh || entry->rtekind == RTE_SUBQUERY || entry->relkind == RELKIND_FOREIGN_TABLE)
			return true;
	}
	return false;
}

List *
join_key_conditions(List *keys)
{
	List *conditions = NIL;
	ListCell *cell;

	foreach(cell, keys)
		conditions = lappend(conditions, ((JoinKeyClause *) lfirst(cell))->rinfo);
	return conditions;
}

double
join_equal_pairs(const JoinRequest *request, List *keys)
{
	return join_matching_pairs(request, join_key_conditions(keys));
}

JoinExprSide
join_expr_side(const JoinRequest *request, Expr *expr)
{
	Relids relids;

	bool has_subquery = !IsA(expr, Var) && contain_subplans((Node *) expr);

	if (!IsA(expr, Var) && contain_volatile_functions((Node *) expr))
		return EXPR_UNUSABLE;

	/* A lookup is never asked about a subquery with a side effect. */
	if (request->lookup != NULL)
	{
		bool of_call = has_subquery || executor_params((Node *) expr) != NULL;

		if (contain_var_clause((Node *) expr))
			return of_call ? EXPR_OF_BOTH : EXPR_OF_INNER;
		return of_call ? EXPR_OF_OUTER : EXPR_OF_NEITHER;
	}
	if (has_subquery)
		return EXPR_UNUSABLE;
	relids = pull_varnos(request->root, (Node *) expr);
	if (bms_is_empty(relids))
		return EXPR_OF_NEITHER;
	if (bms_is_subset(relids, request->rel[OUTER_SIDE]->relids))
		return EXPR_OF_OUTER;
	if (bms_is_subset(relids, request->rel[INNER_SIDE]->relids))
		return EXPR_OF_INNER;
	return EXPR_OF_BOTH;
}

bool
on_opposite_sides(const JoinRequest *request, Expr *a, Expr *b, JoinSide *side_of_a)
{
	JoinExprSide side = join_expr_side(request, a);

	if (side != EXPR_OF_OUTER && side != EXPR_OF_INNER)
		return false;
	*side_of_a = (JoinSide) side;
	return (JoinSide) join_expr_side(request, b) == OTHER_SIDE(*side_of_a);
}

void *
join_ask_once(const JoinRequest *request, MemoQuestion question, uint32 detail)
{
	List *conditions = request->conditions;
	uint64 sides = 0;
	int bits = 0;
	void *subject = NULL;
	ListCell *cell;

	foreach(cell, conditions)
	{
		RestrictInfo *rinfo = lfirst(cell);

		for (int relid = -1; (relid = bms_next_member(rinfo->clause_relids, relid)) >= 0; bits++)
			sides = sides << 1 | bms_is_member(relid, request->rel[OUTER_SIDE]->relids);
		subject = subject == NULL ? rinfo : memo_pair(request->root, subject, rinfo);
		if (subject == NULL || bits > 32)
			return question(request);
	}
	return subject == NULL
			   ? question(request)
			   : memo_ask(request->root, question, request, subject, sides << 32 | detail);
}

List *
join_usable_keys(const JoinRequest *request, JoinKeyUse use)
{
	List *usable = request->keys;
	ListCell *cell;

	foreach(cell, request->keys)
	{
		JoinKeyClause *key = lfirst(cell);

		if (use == JOIN_KEYS_GROUPED ? !key->hashable : !OidIsValid(key->opfamily))
			usable = list_delete_ptr(list_copy(usable), key);
	}
	return usable;
}

static void
find_key_kinds(const JoinKeyClause *key, KeyKind kinds[2])
{
	Oid left;
	Oid right;

	kinds[0] = kinds[1] = KEY_OPAQUE;
	if (!OidIsValid(key->opfamily))
		return;
	op_input_types(key->opno, &left, &right);
	kinds[0] = key_kind(key->opfamily, left, right, key->collation);
	kinds[1] = left == right ? kinds[0] : key_kind(key->opfamily, right, left, key->collation);
}

bool
join_keys_are_exact(List *keys, JoinKeyUse use)
{
	ListCell *cell;

	if (list_length(keys) > 2)
		return false;
	foreach(cell, keys)
	{
		KeyKind kinds[2];

		find_key_kinds(lfirst(cell), kinds);
		for (int i = 0; i < 2; i++)
			if (list_length(keys) == 1 ? !key_kind_is_exact(kinds[i])
									   : !key_kind_is_narrow(kinds[i]))
				return false;
	}
	return true;
}

List *
join_key_pathkeys(const JoinRequest *request, List *keys, JoinSide side)
{
	List *pathkeys = NIL;
	ListCell *cell;

	foreach(cell, keys)
	{
		JoinKeyClause *key = lfirst(cell);
		EquivalenceClass *class;
		KeyKind kinds[2];

		find_key_kinds(key, kinds);
		if (key->rinfo->left_ec == NULL || !key_kind_keeps_own_order(kinds[0]) ||
			!key_kind_keeps_own_order(kinds[1]))
			return NIL;

		update_mergeclause_eclasses(request->root, key->rinfo);
		class =
			key->outer_is_left == (side == OUTER_SIDE) ? key->rinfo->left_ec : key->rinfo->right_ec;
		if (!EC_MUST_BE_REDUNDANT(class))
			pathkeys = list_append_unique_ptr(
				pathkeys, make_canonical_pathkey(request->root, class, key->opfamily,
												 COMPAT_PATHKEY_ASCENDING, false));
	}
	return pathkeys;
}

Path *
join_sorted_input(const JoinRequest *request, JoinSide side, List *pathkeys)
{
	RelOptInfo *rel = request->rel[side];
	bool split = request->partial && side == OUTER_SIDE;

	if (pathkeys == NIL)
		return NULL;
	return get_cheapest_path_for_pathkeys(split ? rel->partial_pathlist : rel->pathlist, pathkeys,
										  NULL, TOTAL_COST, request->partial);
}
