/*
 * plan.c
 *	  Offers a Set Overlap Join for each condition that compares an outer set with an inner one.
 */
#include "postgres.h"

#include "nodes/nodeFuncs.h"
#include "optimizer/clauses.h"

#include "join_nodes/set_overlap/cost.h"
#include "join_nodes/set_overlap/state.h"
#include "join_nodes/planner/reach.h"
#include "join_nodes/planner/conditions/equalities.h"

/* Each set condition is weighed as the one to join by, up to so many. */
#define MAX_CANDIDATES 4

static const char no_set_condition[] = "no condition compares two sets";

static bool
place_threshold(const JoinRequest *request, SetJoin *join)
{
	Expr *threshold = join->clause.threshold;
	JoinExprSide side = join_expr_side(request, threshold);

	if (side == EXPR_OF_NEITHER)
	{
		join->condition.threshold_is_shared = true;
		join->condition.threshold_is_literal = IsA(threshold, Const);
		join->offer.constants = list_make1(threshold);
	}
	else if (side == EXPR_OF_OUTER || side == EXPR_OF_INNER)
	{
		join->condition.demanding_side = (JoinSide) side;
		join->offer.exprs[side] = lappend(join->offer.exprs[side], threshold);
	}
	else
		return false;
	return true;
}

/* The node computes its operands for every row, where stock may first try other conditions. */
static bool
operand_is_safe(const JoinRequest *request, const SetJoin *join, Expr *operand)
{
	if (join->clause.alternatives > 0 || expr_risk(request->root, (Node *) operand) == RISK_NONE)
		return true;

	JoinExprSide side = join_expr_side(request, operand);

	return stock_computes_operand(request, side == EXPR_OF_INNER ? INNER_SIDE : OUTER_SIDE,
								  list_make1(join->rinfo));
}

/* Returns why the node cannot decide a recognised condition, or NULL if it can. */
static const char *
place_operands(const JoinRequest *request, SetJoin *join)
{
	const SetClause *clause = &join->clause;
	JoinSide first;

	if (!on_opposite_sides(request, clause->set[0], clause->set[1], &first))
		return "the sets are not stable expressions over one input each";
	if (!operand_is_safe(request, join, clause->set[0]) ||
		!operand_is_safe(request, join, clause->set[1]) ||
		!operand_is_safe(request, join, clause->threshold))
		return "an operand could raise an error for a row that the query never needs";
	join->outer_set = first == OUTER_SIDE ? 0 : 1;
	join->offer.exprs[first] = list_make1(clause->set[0]);
	join->offer.exprs[OTHER_SIDE(first)] = list_make1(clause->set[1]);

	join->condition = set_clause_condition(clause);
	if (clause->forbids_nulls)
		join->condition.null_elements = request->lookup == NULL &&
												list_length(request->conditions) == 1 &&
												!join_stops_early(request)
											? NULLS_RAISE
											: NULLS_RECHECKED;
	if (clause->test == SET_IS_CONTAINED)
		join->condition.demanding_side = first;
	if (!set_clause_operands(clause, join->outer_set, join->condition.operand))
		return "the elements' type cannot be hashed";
	if (clause->threshold != NULL && !place_threshold(request, join))
		return "the threshold is not a stable expression over at most one input";
	return NULL;
}

/* Collects the calls of set functions on the join's own two sets. */
static bool
find_supplied(Node *node, SetJoin *join)
{
	Expr **set = join->clause.set;
	SetTest function;

	if (node == NULL)
		return false;
	if (IsA(node, RestrictInfo))
		return find_supplied((Node *) ((RestrictInfo *) node)->clause, join);
	if (!is_set_function(node, &function))
		return expression_tree_walker(node, find_supplied, join);

	FuncExpr *call = (FuncExpr *) node;
	int first = equal(linitial(call->args), set[0]) ? 0 : 1;

	if (equal(linitial(call->args), set[first]) && equal(lsecond(call->args), set[1 - first]) &&
		call->inputcollid == join->clause.collation && !list_member(join->offer.supplied, call) &&
		join->condition.supplied_count < MAX_SUPPLIED)
	{
		join->offer.supplied = lappend(join->offer.supplied, call);
		join->condition.supplied[join->condition.supplied_count++] = function;
	}
	return false;
}

/* In a row that an outer join pads, a supplied column is NULL, and so must the call be. */
static void
supply_counts(const JoinRequest *request, SetJoin *join)
{
	if (join->clause.source[0] != SOURCE_ARRAY || join->clause.source[1] != SOURCE_ARRAY)
		return;
	if (request->jointype != JOIN_INNER &&
		contain_nonstrict_functions((Node *) list_make2(join->clause.set[0], join->clause.set[1])))
		return;
	find_supplied(
		(Node *) list_make3(request->root->processed_tlist, request->conditions, request->filters),
		join);
}

typedef struct Question
{
	PlannerInfo *root;
	const SetClause *clause;
} Question;

static void *
ask_estimate(const void *argument)
{
	const Question *question = argument;
	SetEstimate *estimate = palloc(sizeof(SetEstimate));

	set_clause_estimate(question->root, question->clause, estimate);
	return estimate;
}

static bool
recognise(const JoinRequest *request, const RestrictInfo *rinfo, SetClause *clause)
{
	return rinfo->mergeopfamilies == NIL && (set_clause_recognise(rinfo->clause, clause) ||
											 alternatives_as_sets(request, rinfo->clause, clause));
}

/* Fills in the join and its offer. Returns why the node should not run it, or NULL. */
static const char *
plan_join(const JoinRequest *request, RestrictInfo *rinfo, SetJoin *join)
{
	JoinOffer *offer = &join->offer;
	SetClause clause;
	const char *reason;

	if (!recognise(request, rinfo, &clause))
		return no_set_condition;
	*join = (SetJoin){.rinfo = rinfo, .clause = clause};
	if ((reason = place_operands(request, join)) != NULL)
		return reason;

	offer->input[OUTER_SIDE] = request->input[OUTER_SIDE];
	offer->input[INNER_SIDE] = request->input[INNER_SIDE];
	offer->keys = keys_with_matching_nulls(request);
	offer->key_use = JOIN_KEYS_GROUPED;
	offer->streams[OUTER_SIDE] = offer->may_peek = offer->may_postpone = true;
	if (join->condition.null_elements == NULLS_RECHECKED || clause.is_loose)
		offer->narrowed = list_make1(join->rinfo);
	else
	{
		offer->decided = list_make1(join->rinfo);
		supply_counts(request, join);
	}
	offer->spec = &join->condition;
	if (clause.alternatives > 0)
		estimate_alternatives(request, rinfo, clause.alternatives, &join->estimate);
	else
		join->estimate = *(SetEstimate *) memo_ask(request->root, ask_estimate,
												   &(Question){request->root, &clause}, rinfo, 0);
	cost_set_join(request, join);
	return NULL;
}

static void
consider_set_join(const JoinRequest *request)
{
	int recognised = 0;
	ListCell *cell;

	foreach(cell, request->conditions)
	{
		SetJoin join;
		const char *reason = plan_join(request, lfirst(cell), &join);

		if (reason == NULL)
			join_offer(request, &join.offer);
		else if (reason != no_set_condition)
			join_decline(request, reason, NULL);
		if (reason != no_set_condition && ++recognised == MAX_CANDIDATES)
			break;
	}
	if (recognised == 0)
		join_decline(request, no_set_condition, NULL);
}

/* The planner's own estimate will do, as estimate.c has supplied the set condition's part. */
static double
count_set_matches(const JoinRequest *request)
{
	SetJoin join;
	ListCell *cell;

	foreach(cell, request->conditions)
		if (plan_join(request, lfirst(cell), &join) == NULL)
			return join_matching_pairs(request, request->conditions);
	return -1;
}

/* A lookup leaves arrays with a forbidden NULL to stock's scan, and so need not recheck for them.
 */
bool
describe_set_lookup(const JoinRequest *request, JoinOffer *offer)
{
	ListCell *cell;

	foreach(cell, request->conditions)
	{
		SetJoin *join = palloc0(sizeof(SetJoin));

		join->rinfo = lfirst(cell);
		if (!recognise(request, join->rinfo, &join->clause) ||
			place_operands(request, join) != NULL)
			continue;
		*offer = join->offer;
		offer->keys = keys_with_matching_nulls(request);
		*(join->clause.is_loose ? &offer->narrowed : &offer->decided) = list_make1(join->rinfo);
		offer->spec = &join->condition;
		return true;
	}
	return false;
}

const JoinMethod set_overlap_join_method = {
	.name = "Set Overlap Join",
	.enabled = &enable_set_overlap_join,
	.init = install_set_estimates,
	.consider = consider_set_join,
	.count_matches = count_set_matches,
	.spec_size = sizeof(SetCondition),
	.state_size = sizeof(SetJoinState),
	.begin = set_join_begin,
	.next = set_join_next,
	.rescan = set_join_rescan,
	.end = set_join_end,
	.counters = set_join_counters,
};
