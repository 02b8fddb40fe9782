/*
 * create_plan.c
 *	  Turns an offered path into a CustomScan.
 *
 * The plan's scan tuple is the join's array of columns (join_state.h).  The server later rewrites
 *all of the plan's expressions to refer to it, by finding their Vars in custom_scan_tlist.
 */
#include "postgres.h"

#include "nodes/makefuncs.h"
#include "nodes/nodeFuncs.h"
#include "optimizer/cost.h"
#include "optimizer/optimizer.h"
#include "optimizer/restrictinfo.h"

#include "join_nodes/planner/planning.h"

ConditionRole
condition_role(const JoinOffer *offer, RestrictInfo *condition)
{
	ListCell *cell;

	foreach(cell, offer->keys)
		if (((JoinKeyClause *) lfirst(cell))->rinfo == condition)
			return ROLE_KEY;
	if (list_member_ptr(offer->decided, condition))
		return ROLE_DECIDED;
	return list_member_ptr(offer->narrowed, condition) ? ROLE_NARROWED : ROLE_RESIDUAL;
}

static Cost
evaluation_cost(PlannerInfo *root, RestrictInfo *rinfo)
{
	QualCost cost;

	cost_qual_eval_node(&cost, (Node *) rinfo, root);
	return cost.per_tuple;
}

/* As stock does: by security level, then cheapest first, and otherwise as they were written. */
static List *
in_evaluation_order(PlannerInfo *root, List *rinfos)
{
	List *ordered = NIL;
	ListCell *cell;

	foreach(cell, rinfos)
	{
		RestrictInfo *rinfo = lfirst_node(RestrictInfo, cell);
		int place = list_length(ordered);

		for (; place > 0; place--)
		{
			RestrictInfo *before = list_nth(ordered, place - 1);

			if (before->security_level < rinfo->security_level ||
				(before->security_level == rinfo->security_level &&
				 evaluation_cost(root, before) <= evaluation_cost(root, rinfo)))
				break;
		}
		ordered = list_insert_nth(ordered, place, rinfo);
	}
	return ordered;
}

static List *
append_column(List *columns, Expr *expr)
{
	return lappend(columns,
				   makeTargetEntry(expr, (AttrNumber) (list_length(columns) + 1), NULL, false));
}

/*
 * Describes a column by a NULL of its type.  Were it the expression itself, the server would take
 * the column for any equal expression, also in a row that an outer join has padded, where
 * "coalesce(x, 1)" is 1 and the column is NULL.
 */
static Expr *
anonymous_column(Node *expr)
{
	return (Expr *) makeNullConst(exprType(expr), exprTypmod(expr), exprCollation(expr));
}

static List *
make_columns(JoinType jointype, List *input_plans, List *side_exprs[2], List *supplied)
{
	List *columns = NIL;
	ListCell *cell;

	for (JoinSide side = OUTER_SIDE; side <= INNER_SIDE; side++)
		foreach(cell, ((Plan *) list_nth(input_plans, side))->targetlist)
		{
			Expr *expr = lfirst_node(TargetEntry, cell)->expr;

			if (join_type_preserves(jointype, OTHER_SIDE(side)) && !IsA(expr, Var) &&
				!IsA(expr, PlaceHolderVar))
				expr = anonymous_column((Node *) expr);
			columns = append_column(columns, expr);
		}
	for (JoinSide side = OUTER_SIDE; side <= INNER_SIDE; side++)
		foreach(cell, side_exprs[side])
			columns = append_column(columns, anonymous_column(lfirst(cell)));
	foreach(cell, supplied)
		columns = append_column(columns, lfirst(cell));
	return columns;
}

/*
 * Above an outer join, a column is marked as nulled by it, and in the join's conditions it is not.
 * The scan tuple has each column once, and the server insists on equal marks, so every mention
 * takes those of the first among "models".
 */
static Node *
mark_like(Node *node, List *models)
{
	Node *copy;
	ListCell *cell;

	if (node == NULL)
		return NULL;
	copy = expression_tree_mutator(node, mark_like, models);
	if (!IsA(copy, Var) && !IsA(copy, PlaceHolderVar))
		return copy;

	foreach(cell, models)
	{
		Node *model = lfirst(cell);

		if (IsA(copy, Var) && IsA(model, Var) && ((Var *) copy)->varno == ((Var *) model)->varno &&
			((Var *) copy)->varattno == ((Var *) model)->varattno)
		{
			compat_copy_var_nulling((Var *) copy, (Var *) model);
			break;
		}
		if (IsA(copy, PlaceHolderVar) && IsA(model, PlaceHolderVar) &&
			((PlaceHolderVar *) copy)->phid == ((PlaceHolderVar *) model)->phid)
		{
			compat_copy_placeholder_nulling((PlaceHolderVar *) copy, (PlaceHolderVar *) model);
			break;
		}
	}
	return copy;
}

static bool
has_placeholder(List *columns, const PlaceHolderVar *placeholder)
{
	ListCell *cell;

	foreach(cell, columns)
	{
		Expr *expr = lfirst_node(TargetEntry, cell)->expr;

		if (IsA(expr, PlaceHolderVar) && ((PlaceHolderVar *) expr)->phid == placeholder->phid)
			return true;
	}
	return false;
}

/* The columns that expressions read; a placeholder that no input computes is computed here. */
static List *
columns_read_by(Node *exprs, List *columns)
{
	List *read = pull_var_clause(exprs, PVC_RECURSE_AGGREGATES | PVC_RECURSE_WINDOWFUNCS |
											PVC_INCLUDE_PLACEHOLDERS);
	List *within = NIL;
	ListCell *cell;

	foreach(cell, read)
	{
		PlaceHolderVar *placeholder = lfirst(cell);

		if (IsA(placeholder, PlaceHolderVar) && !has_placeholder(columns, placeholder))
			within = list_concat(within, columns_read_by((Node *) placeholder->phexpr, columns));
	}
	return list_concat(read, within);
}

/* The output's marks come first: the planner may yet replace the target list by one like it. */
static void
unify_nulling_marks(CustomScan *plan, PathTarget *output)
{
	List *models = columns_read_by((Node *) list_make2(output->exprs, plan->custom_scan_tlist),
								   plan->custom_scan_tlist);

	plan->custom_scan_tlist = (List *) mark_like((Node *) plan->custom_scan_tlist, models);
	plan->custom_exprs = (List *) mark_like((Node *) plan->custom_exprs, models);
	plan->scan.plan.qual = (List *) mark_like((Node *) plan->scan.plan.qual, models);
	plan->scan.plan.targetlist = (List *) mark_like((Node *) plan->scan.plan.targetlist, models);
}

Plan *
create_join_plan(PlannerInfo *root, RelOptInfo *rel, CustomPath *path, List *tlist, List *clauses,
				 List *input_plans)
{
	const JoinRequest *request = &((OfferedPath *) path)->request;
	const JoinOffer *offer = &((OfferedPath *) path)->offer;
	CustomScan *plan = makeNode(CustomScan);
	List *conditions = in_evaluation_order(root, request->conditions);
	List *side_exprs[2] = {list_copy(offer->exprs[OUTER_SIDE]),
						   list_copy(offer->exprs[INNER_SIDE])};
	List *roles = NIL;
	List *keys = NIL;
	ListCell *cell;

	foreach(cell, conditions)
		roles = lappend_int(roles, condition_role(offer, lfirst(cell)));
	foreach(cell, offer->keys)
	{
		JoinKeyClause *key = lfirst(cell);

		side_exprs[OUTER_SIDE] = lappend(side_exprs[OUTER_SIDE], key->expr[OUTER_SIDE]);
		side_exprs[INNER_SIDE] = lappend(side_exprs[INNER_SIDE], key->expr[INNER_SIDE]);
		keys = lappend(keys, list_make4_oid(key->opno, key->collation, key->opfamily,
											key->outer_is_left ? OUTER_SIDE : INNER_SIDE));
	}

	plan->scan.plan.targetlist = tlist;
	plan->scan.plan.qual =
		extract_actual_clauses(in_evaluation_order(root, request->filters), false);
	plan->flags = path->flags;
	plan->methods = GetCustomScanMethods(request->method->name, false);
	plan->custom_plans = input_plans;
	plan->custom_scan_tlist =
		make_columns(request->jointype, input_plans, side_exprs, offer->supplied);
	plan->custom_exprs = list_make4(side_exprs[OUTER_SIDE], side_exprs[INNER_SIDE],
									offer->constants, extract_actual_clauses(conditions, false));
	plan->custom_private =
		list_make4(list_make4_int(offer->direct[OUTER_SIDE], offer->direct[INNER_SIDE],
								  request->jointype, offer->key_use),
				   roles, keys, offer->private_data);
	unify_nulling_marks(plan, path->path.pathtarget);
	rename_row_identity(root, plan);
	return &plan->scan.plan;
}

bool
is_offered_path(const Path *path)
{
	/* See row_identity.c. */
	if (IsA(path, AppendPath) && list_length(((const AppendPath *) path)->subpaths) == 1)
		path = linitial(((const AppendPath *) path)->subpaths);
	return IsA(path, CustomPath) &&
		   ((const CustomPath *) path)->methods->PlanCustomPath == create_join_plan;
}
