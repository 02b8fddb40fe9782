/*
 * create_plan.c
 *	  Turns an offered path into a CustomScan.
 *
 * The plan's scan tuple is the join's array of columns (join_state.h).  The server later rewrites
 * all of the plan's expressions to refer to it, by finding their Vars in custom_scan_tlist.
 */
#include "postgres.h"

#include "miscadmin.h"
#include "nodes/makefuncs.h"
#include "nodes/nodeFuncs.h"
#include "optimizer/cost.h"
#include "optimizer/optimizer.h"
#include "optimizer/restrictinfo.h"
#include "optimizer/tlist.h"

#include "join_nodes/executor/known_calls.h"
#include "join_nodes/planner/finished_plan.h"
#include "join_nodes/planner/planning.h"
#include "join_nodes/planner/reach.h"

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

typedef struct RankedCondition
{
	RestrictInfo *rinfo;
	bool may_fail;
	Cost cost;
	int position;
} RankedCondition;

static int
compare_ranks(const ListCell *a, const ListCell *b)
{
	const RankedCondition *first = lfirst(a);
	const RankedCondition *second = lfirst(b);

	if (first->rinfo->security_level != second->rinfo->security_level)
		return first->rinfo->security_level < second->rinfo->security_level ? -1 : 1;
	if (first->may_fail != second->may_fail)
		return first->may_fail ? 1 : -1;
	if (first->cost != second->cost)
		return first->cost < second->cost ? -1 : 1;
	return first->position - second->position;
}

/*
 * Stock's order is by security level, then cheapest first, and otherwise as they were written.  But
 * an index may let it test any condition first, so here those that cannot fail come before the
 * rest.
 */
static List *
in_evaluation_order(PlannerInfo *root, List *rinfos)
{
	List *ordered = NIL;
	ListCell *cell;

	foreach(cell, rinfos)
	{
		RankedCondition *ranked = palloc(sizeof(RankedCondition));
		QualCost cost;

		cost_qual_eval_node(&cost, lfirst(cell), root);
		*ranked = (RankedCondition){lfirst(cell), condition_risk(root, lfirst(cell)) != RISK_NONE,
									cost.per_tuple, foreach_current_index(cell)};
		ordered = lappend(ordered, ranked);
	}
	list_sort(ordered, compare_ranks);
	foreach(cell, ordered)
		lfirst(cell) = ((RankedCondition *) lfirst(cell))->rinfo;
	return ordered;
}

static List *
append_if_checked(PlannerInfo *root, List *doubts, List *exprs)
{
	ListCell *cell;

	foreach(cell, exprs)
		if (expr_risk(root, lfirst(cell)) == RISK_CHECKED)
			doubts = lappend(doubts, lfirst(cell));
	return doubts;
}

/* Not all errors of PostGIS can be foreseen, but the usual one can. */
static List *
append_geometry_call(List *doubts, Expr *condition)
{
	List *operands;
	ListCell *cell;

	called_function(condition, &operands);
	foreach(cell, lcons(condition, list_copy(operands)))
		if (call_kind(lfirst(cell)) == CALL_ON_GEOMETRIES)
			return lappend(doubts, lfirst(cell));
	return doubts;
}

/* What tells that testing a pair might fail, in a join that might never have needed the pair. */
static List *
find_doubts(const JoinRequest *request, const JoinOffer *offer, List *conditions)
{
	List *doubts = NIL;
	List *guards = NIL;
	bool by_operands = false;
	ListCell *cell;

	if (!offer->may_postpone || offer->pathkeys != NIL ||
		!(join_type_stops_at_first_match(request->jointype) ||
		  (request->jointype == JOIN_INNER && join_is_cut_short(request))))
		return NIL;
	foreach(cell, conditions)
	{
		RestrictInfo *rinfo = lfirst(cell);
		ConditionRole role = condition_role(offer, rinfo);
		ExprRisk risk = condition_risk(request->root, rinfo);

		/* A pair that an earlier condition rejects need not be kept. */
		if (role >= ROLE_NARROWED && risk == RISK_NONE)
			guards = lappend(guards, rinfo->clause);
		if (role >= ROLE_NARROWED && risk == RISK_CHECKED)
			doubts = lappend(doubts, make_ands_explicit(lappend(list_copy(guards), rinfo->clause)));
		if (role == ROLE_NARROWED && risk == RISK_ANY)
		{
			doubts = append_geometry_call(doubts, rinfo->clause);
			by_operands = true;
		}
	}
	return by_operands ? append_if_checked(request->root, doubts, offer->constants) : doubts;
}

/* A remote scan that began after a row had come out would see what the statement did with it. */
static bool
may_output_before_remote_scan(const JoinRequest *request)
{
	for (JoinSide side = OUTER_SIDE; side <= INNER_SIDE; side++)
		if (join_type_preserves(request->jointype, OTHER_SIDE(side)) &&
			join_may_reach_foreign_table(request->root, request->rel[side]))
			return true;
	return false;
}

/*
 * Stock computes nothing for one input if the other is empty.  It starts with the one that it must
 * read.  If it has a choice, we take one that cannot fail, or else the one that seems smaller.
 */
static PeekOrder
peek_order(const JoinRequest *request, const JoinOffer *offer, List *side_exprs[2])
{
	if (!offer->may_peek)
		return PEEK_NEVER;

	Node *operands = (Node *) list_make3(side_exprs[0], side_exprs[1], offer->constants);
	bool outer_may_fail = input_may_fail(request, OUTER_SIDE);
	bool inner_may_fail = input_may_fail(request, INNER_SIDE);

	if (!(outer_may_fail || inner_may_fail || expr_risk(request->root, operands) != RISK_NONE ||
		  may_output_before_remote_scan(request)))
		return PEEK_NEVER;
	if (request->jointype != JOIN_INNER)
		return request->jointype == JOIN_RIGHT ? PEEK_INNER_FIRST : PEEK_OUTER_FIRST;
	if (outer_may_fail != inner_may_fail)
		return outer_may_fail ? PEEK_INNER_FIRST : PEEK_OUTER_FIRST;
	return offer->input[INNER_SIDE]->rows < offer->input[OUTER_SIDE]->rows ? PEEK_INNER_FIRST
																		   : PEEK_OUTER_FIRST;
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

static bool
is_same_column(const Node *a, const Node *b)
{
	if (IsA(a, Var) && IsA(b, Var))
		return ((const Var *) a)->varno == ((const Var *) b)->varno &&
			   ((const Var *) a)->varattno == ((const Var *) b)->varattno;
	return IsA(a, PlaceHolderVar) && IsA(b, PlaceHolderVar) &&
		   ((const PlaceHolderVar *) a)->phid == ((const PlaceHolderVar *) b)->phid;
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
	foreach(cell, models)
	{
		if (!is_same_column(copy, lfirst(cell)))
			continue;
		if (IsA(copy, Var))
			compat_copy_var_nulling((Var *) copy, (Var *) lfirst(cell));
		else
			compat_copy_placeholder_nulling((PlaceHolderVar *) copy,
											(PlaceHolderVar *) lfirst(cell));
		break;
	}
	return copy;
}

static bool
has_placeholder(List *columns, const PlaceHolderVar *placeholder)
{
	ListCell *cell;

	foreach(cell, columns)
		if (IsA(lfirst(cell), PlaceHolderVar) &&
			lfirst_node(PlaceHolderVar, cell)->phid == placeholder->phid)
			return true;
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

/* A placeholder that the join computes may hold a column with other marks than the output's. */
bool
output_marks_conflict(const JoinRequest *request)
{
	ListCell *first;
	ListCell *second;

	if (request->root->placeholder_list == NIL)
		return false;

	List *read = columns_read_by((Node *) request->joinrel->reltarget->exprs,
								 list_concat_copy(request->rel[OUTER_SIDE]->reltarget->exprs,
												  request->rel[INNER_SIDE]->reltarget->exprs));

	foreach(first, read)
		for_each_from(second, read, foreach_current_index(first) + 1)
			if (is_same_column(lfirst(first), lfirst(second)) &&
				!equal(lfirst(first), lfirst(second)))
				return true;
	return false;
}

/* The output's marks come first: the planner may yet replace the target list by one like it. */
static void
unify_nulling_marks(CustomScan *plan, PathTarget *output)
{
	List *columns = get_tlist_exprs(plan->custom_scan_tlist, true);
	List *models = list_concat(columns_read_by((Node *) output->exprs, columns),
							   columns_read_by((Node *) columns, columns));

	plan->custom_scan_tlist = (List *) mark_like((Node *) plan->custom_scan_tlist, models);
	plan->custom_exprs = (List *) mark_like((Node *) plan->custom_exprs, models);
	plan->scan.plan.qual = (List *) mark_like((Node *) plan->scan.plan.qual, models);
	plan->scan.plan.targetlist = (List *) mark_like((Node *) plan->scan.plan.targetlist, models);
}

static void
scale_costs(Plan *plan, double factor)
{
	ListCell *cell;

	check_stack_depth();
	plan->startup_cost *= factor;
	plan->total_cost *= factor;
	foreach(cell, plan_input_slots(plan))
		scale_costs(*(Plan **) lfirst(cell), factor);
}

/* A node costs less than its inputs only by sparing them work, so the saving is shown in them. */
static void
show_saving_in_inputs(const Path *path, List *input_plans)
{
	const Plan *outer = linitial(input_plans);
	const Plan *inner = lsecond(input_plans);
	double factor = path->total_cost / (outer->total_cost + inner->total_cost);

	for (int i = 0; factor < 1 && i < list_length(input_plans); i++)
		scale_costs(list_nth(input_plans, i), factor);
}

CustomScan *
assemble_join_plan(const JoinRequest *request, const JoinOffer *offer, List *tlist,
				   List *input_plans)
{
	PlannerInfo *root = request->root;
	CustomScan *plan = makeNode(CustomScan);
	List *conditions = request->lookup != NULL ? request->conditions
											   : in_evaluation_order(root, request->conditions);
	List *side_exprs[2] = {list_copy(offer->exprs[OUTER_SIDE]),
						   list_copy(offer->exprs[INNER_SIDE])};
	List *doubts = find_doubts(request, offer, conditions);
	List *supplied = list_copy(offer->supplied);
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
		keys = lappend(keys, list_make5_oid(key->opno, key->collation, key->opfamily,
											key->outer_is_left ? OUTER_SIDE : INNER_SIDE,
											key->nulls_match));
	}

	/* A row that was put off is tested without the node, which then supplies nothing. */
	if (doubts != NIL)
		foreach(cell, supplied)
			lfirst(cell) = anonymous_column(lfirst(cell));

	plan->scan.plan.targetlist = tlist;
	plan->scan.plan.qual =
		extract_actual_clauses(in_evaluation_order(root, request->filters), false);
	plan->methods = GetCustomScanMethods(request->method->name, false);
	plan->custom_plans = input_plans;
	plan->custom_scan_tlist = make_columns(request->jointype, input_plans, side_exprs, supplied);
	plan->custom_exprs =
		list_make5(side_exprs[OUTER_SIDE], side_exprs[INNER_SIDE], offer->constants,
				   extract_actual_clauses(conditions, false), doubts);
	plan->custom_private = list_make4(
		list_make5_int(offer->direct[OUTER_SIDE], offer->direct[INNER_SIDE], request->jointype,
					   offer->key_use, peek_order(request, offer, side_exprs)),
		roles, keys, spec_as_node(offer->spec, request->method->spec_size + offer->spec_tail));
	return plan;
}

Plan *
create_join_plan(PlannerInfo *root, RelOptInfo *rel, CustomPath *path, List *tlist, List *clauses,
				 List *input_plans)
{
	const OfferedPath *offered = (OfferedPath *) path;
	CustomScan *plan = assemble_join_plan(&offered->request, &offered->offer, tlist, input_plans);

	plan->flags = path->flags;
	if (!offered->request.forced)
		show_saving_in_inputs(&path->path, input_plans);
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
