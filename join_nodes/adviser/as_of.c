/*
 * as_of.c
 *	  Recognises an as-of join that pairs each row with all earlier ones, and words a remedy.
 *
 * Such a join has a condition "history.at <= row.at", and then DISTINCT ON, a ranking or max()
 * keeps the last of each row's pairs.  No method can make it quick, as all of the pairs are asked
 * for, but LATERAL can.  The same goes for the first of all later rows.
 */
#include "postgres.h"

#include "access/stratnum.h"
#include "access/sysattr.h"
#include "catalog/pg_aggregate.h"
#include "nodes/makefuncs.h"
#include "nodes/nodeFuncs.h"
#include "optimizer/clauses.h"
#include "optimizer/optimizer.h"
#include "parser/parsetree.h"
#include "utils/builtins.h"
#include "utils/fmgroids.h"
#include "utils/lsyscache.h"
#include "utils/ruleutils.h"
#include "utils/syscache.h"
#include "utils/typcache.h"

#include "join_nodes/adviser/adviser.h"
#include "join_nodes/planner/reach.h"

typedef struct AsOf
{
	const NotedPairing *pairing;
	PlannerInfo *root;
	JoinSide side; /* of the history */
	Var *moment;   /* its column */
	bool wants_last;
	bool keeps_ties;
} AsOf;

/* Both ends of an outer join mark the column differently, so equal() would not do. */
static bool
is_moment(const AsOf *as_of, Expr *expr)
{
	const Var *column = (const Var *) without_relabeling(expr);

	return IsA(column, Var) && column->varno == as_of->moment->varno &&
		   column->varattno == as_of->moment->varattno;
}

static bool
mentions_history(const AsOf *as_of, Node *expr)
{
	return bms_is_member(as_of->moment->varno, pull_varnos(as_of->root, expr));
}

/* 1 for an operator that says "greater" in its left type's default order, -1 for "less", or 0. */
static int
direction_of(Oid opno)
{
	Oid left;
	Oid right;

	op_input_types(opno, &left, &right);

	int strategy = get_op_opfamily_strategy(
		opno, lookup_type_cache(left, TYPECACHE_BTREE_OPFAMILY)->btree_opf);

	return strategy == InvalidStrategy
			   ? 0
			   : (strategy > BTEqualStrategyNumber) - (strategy < BTEqualStrategyNumber);
}

/* Does sorting by this operator put the wanted row first?  The key may be a difference of times. */
static bool
puts_nearest_first(const AsOf *as_of, Expr *key, Oid sort_operator)
{
	int wanted = as_of->wants_last ? 1 : -1;
	const OpExpr *difference = (const OpExpr *) key;

	if (!OidIsValid(sort_operator))
		return false;
	if (!is_opclause(key) || list_length(difference->args) != 2 ||
		strcmp(get_opname(difference->opno), "-") != 0)
		return is_moment(as_of, key) && direction_of(sort_operator) == wanted;
	for (int i = 0; i < 2; i++)
		if (is_moment(as_of, list_nth(difference->args, i)) &&
			!mentions_history(as_of, list_nth(difference->args, 1 - i)))
			return direction_of(sort_operator) == (i == 0 ? wanted : -wanted);
	return false;
}

/* Keys of the other side are the same in all of a row's pairs, and so decide nothing. */
static bool
sorts_nearest_first(const AsOf *as_of, List *order, List *targets)
{
	ListCell *cell;

	foreach(cell, order)
	{
		Node *key = get_sortgroupclause_expr(lfirst(cell), targets);

		if (mentions_history(as_of, key))
			return puts_nearest_first(as_of, (Expr *) key,
									  lfirst_node(SortGroupClause, cell)->sortop);
	}
	return false;
}

static bool
groups_by_other_side(const AsOf *as_of, List *groups)
{
	Node *keys = (Node *) get_sortgrouplist_exprs(groups, as_of->root->parse->targetList);

	return groups != NIL && !mentions_history(as_of, keys);
}

static bool
is_distinct_on_nearest(const AsOf *as_of)
{
	const Query *query = as_of->root->parse;

	return query->hasDistinctOn && groups_by_other_side(as_of, query->distinctClause) &&
		   sorts_nearest_first(as_of, query->sortClause, query->targetList);
}

/* Does the level above have a condition on this column of the subquery? */
static bool
is_tested_above(PlannerInfo *root, AttrNumber column)
{
	PlannerInfo *parent = root->parent_root;

	for (int relid = 1; parent != NULL && relid < parent->simple_rel_array_size; relid++)
	{
		Bitmapset *tested = NULL;

		if (parent->simple_rel_array[relid] == NULL ||
			root_of_subquery(parent, parent->simple_rel_array[relid]) != root)
			continue;
		pull_varattnos((Node *) parent->parse->jointree, relid, &tested);
		if (bms_is_member(column - FirstLowInvalidHeapAttributeNumber, tested))
			return true;
	}
	return false;
}

static bool
is_ranked_by_nearness(AsOf *as_of)
{
	const Query *query = as_of->root->parse;
	ListCell *target;
	ListCell *cell;

	foreach(target, query->targetList)
	{
		const TargetEntry *entry = lfirst(target);
		const WindowFunc *call = (const WindowFunc *) entry->expr;

		if (!IsA(call, WindowFunc) ||
			!(call->winfnoid == F_ROW_NUMBER || call->winfnoid == F_RANK_ ||
			  call->winfnoid == F_DENSE_RANK_) ||
			!is_tested_above(as_of->root, entry->resno))
			continue;
		foreach(cell, query->windowClause)
		{
			const WindowClause *window = lfirst(cell);

			if (window->winref == call->winref &&
				groups_by_other_side(as_of, window->partitionClause) &&
				sorts_nearest_first(as_of, window->orderClause, query->targetList))
			{
				as_of->keeps_ties = call->winfnoid != F_ROW_NUMBER;
				return true;
			}
		}
	}
	return false;
}

typedef struct Picks
{
	const AsOf *as_of;
	bool has_nearest;
} Picks;

/* Finds an aggregate that needs more than the nearest pair. */
static bool
needs_all_pairs(Node *node, Picks *picks)
{
	const SubscriptingRef *element = (const SubscriptingRef *) node;
	const Aggref *aggregate = (const Aggref *) node;

	if (node == NULL)
		return false;

	/* (array_agg(price ORDER BY at DESC))[1] */
	if (IsA(node, SubscriptingRef) && IsA(element->refexpr, Aggref) &&
		element->reflowerindexpr == NIL)
	{
		aggregate = (const Aggref *) element->refexpr;
		picks->has_nearest = true;
		return !sorts_nearest_first(picks->as_of, aggregate->aggorder, aggregate->args);
	}
	if (!IsA(node, Aggref))
		return expression_tree_walker(node, needs_all_pairs, picks);

	Oid sort_operator = GetSysCacheOid1(AGGFNOID, Anum_pg_aggregate_aggsortop,
										ObjectIdGetDatum(aggregate->aggfnoid));

	if (!OidIsValid(sort_operator) || aggregate->aggfilter != NULL)
		return true;
	if (!mentions_history(picks->as_of, (Node *) aggregate->args))
		return false;
	picks->has_nearest = true;
	return !puts_nearest_first(picks->as_of, linitial_node(TargetEntry, aggregate->args)->expr,
							   sort_operator);
}

static bool
is_grouped_to_nearest(const AsOf *as_of)
{
	const Query *query = as_of->root->parse;
	Picks picks = {as_of};

	return query->groupingSets == NIL && groups_by_other_side(as_of, query->groupClause) &&
		   !needs_all_pairs((Node *) list_make2(query->targetList, query->havingQual), &picks) &&
		   picks.has_nearest;
}

static bool
cannot_be_printed(Node *node, void *context)
{
	return node != NULL && (IsA(node, Param) || IsA(node, PlaceHolderVar) || IsA(node, SubPlan) ||
							IsA(node, AlternativeSubPlan) ||
							expression_tree_walker(node, cannot_be_printed, context));
}

static Node *
as_of_first_table(Node *node, void *context)
{
	const Var *column = (const Var *) node;

	if (node == NULL || !IsA(node, Var))
		return expression_tree_mutator(node, as_of_first_table, context);
	return (Node *) makeVar(1, column->varattno, column->vartype, column->vartypmod,
							column->varcollid, 0);
}

/* The server prints an expression over one table.  What cannot be printed becomes "...". */
static const char *
text_of(PlannerInfo *root, Node *expr)
{
	List *columns = pull_var_clause(expr, PVC_RECURSE_PLACEHOLDERS);
	const RangeTblEntry *entry =
		columns != NIL ? planner_rt_fetch(linitial_node(Var, columns)->varno, root) : NULL;
	bool has_one_table = true;
	ListCell *cell;

	foreach(cell, columns)
		has_one_table &= lfirst_node(Var, cell)->varno == linitial_node(Var, columns)->varno;
	if (IsA(expr, Var) && entry != NULL && ((Var *) expr)->varattno > 0)
		return quote_qualified_identifier(
			entry->eref->aliasname,
			get_rte_attribute_name((RangeTblEntry *) entry, ((Var *) expr)->varattno));
	if (is_opclause(expr) && list_length(((OpExpr *) expr)->args) == 2 && !has_one_table)
		return psprintf(
			"(%s %s %s)",
			text_of(root, (Node *) without_relabeling(linitial(((OpExpr *) expr)->args))),
			get_opname(((OpExpr *) expr)->opno),
			text_of(root, (Node *) without_relabeling(lsecond(((OpExpr *) expr)->args))));
	if (entry == NULL || entry->rtekind != RTE_RELATION || !has_one_table ||
		cannot_be_printed(expr, NULL))
		return "...";
	return deparse_expression(as_of_first_table(expr, NULL),
							  deparse_context_for(entry->eref->aliasname, entry->relid), true,
							  false);
}

static char *
spell_with_lateral(const AsOf *as_of)
{
	PlannerInfo *root = as_of->root;
	const RangeTblEntry *history = planner_rt_fetch(as_of->moment->varno, root);
	const char *alias = quote_identifier(history->eref->aliasname);
	const char *source = history->rtekind == RTE_RELATION ? qualified_table_name(history->relid)
						 : history->rtekind == RTE_CTE	  ? quote_identifier(history->ctename)
														  : "...";
	StringInfoData text;
	ListCell *cell;

	initStringInfo(&text);
	appendStringInfo(&text, "%sJOIN LATERAL (SELECT * FROM %s %s",
					 as_of->pairing->jointype == JOIN_INNER ? "" : "LEFT ", source, alias);
	foreach(cell, list_concat_copy(as_of->pairing->conditions,
								   root->simple_rel_array[as_of->moment->varno]->baserestrictinfo))
		appendStringInfo(&text, " %s %s", foreach_current_index(cell) == 0 ? "WHERE" : "AND",
						 text_of(root, (Node *) lfirst_node(RestrictInfo, cell)->clause));
	appendStringInfo(&text, " ORDER BY %s%s %s) %s ON true", text_of(root, (Node *) as_of->moment),
					 as_of->wants_last ? " DESC" : "",
					 as_of->keeps_ties ? "FETCH FIRST ROW WITH TIES" : "LIMIT 1", alias);

	/* It is shown as a comment, which a name or a constant must not end. */
	for (char *c = text.data; *c != '\0'; c++)
		if (*c == '\n' || *c == '\r')
			*c = ' ';
	return text.data;
}

/* Takes an operand of an inequality for the history's moment, if it can be that. */
static bool
find_moment(AsOf *as_of, const RestrictInfo *rinfo, int operand)
{
	const OpExpr *inequality = (const OpExpr *) rinfo->clause;
	JoinType jointype = as_of->pairing->jointype;
	int direction = direction_of(inequality->opno);

	as_of->moment = (Var *) without_relabeling(list_nth(inequality->args, operand));
	if (direction == 0 || !IsA(as_of->moment, Var))
		return false;
	as_of->wants_last = (direction < 0) == (operand == 0);
	as_of->side = bms_is_member(as_of->moment->varno, as_of->pairing->rel[OUTER_SIDE]->relids)
					  ? OUTER_SIDE
					  : INNER_SIDE;
	return jointype == JOIN_INNER ||
		   jointype == (as_of->side == INNER_SIDE ? JOIN_LEFT : JOIN_RIGHT);
}

/* The FROM item to write in place of the join; NULL if it is no such as-of join. */
char *
lateral_form_of(const NotedPairing *pairing)
{
	ListCell *cell;

	foreach(cell, pairing->conditions)
		for (int operand = 0; operand < 2 && lfirst_node(RestrictInfo, cell)->can_join; operand++)
		{
			AsOf as_of = {.pairing = pairing, .root = pairing->root};

			if (find_moment(&as_of, lfirst(cell), operand) &&
				(is_distinct_on_nearest(&as_of) || is_ranked_by_nearness(&as_of) ||
				 is_grouped_to_nearest(&as_of)))
				return spell_with_lateral(&as_of);
		}
	return NULL;
}
