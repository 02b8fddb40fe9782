/*
 * plan.c
 *	  Offers a Set Overlap Join for each condition that compares an outer set with an inner one.
 */
#include "postgres.h"

#include "miscadmin.h"
#include "nodes/nodeFuncs.h"
#include "optimizer/clauses.h"
#include "optimizer/cost.h"

#include "join_nodes/planner/step_costs.h"
#include "join_nodes/planner/corrections.h"
#include "join_nodes/set_overlap/estimate.h"
#include "join_nodes/set_overlap/state.h"
#include "join_nodes/planner/reach.h"

/* Measured times, in nanoseconds. */
#define SETUP_NS 15000.0
#define ROW_NS 30.0
#define KEY_SEARCH_STEP_NS 8.0
#define SORT_STEP_NS 4.0
#define CACHE_MISS_NS 20.0 /* for each element, in a directory larger than CACHE_BYTES */
#define INVERT_ELEMENT_NS 4.0
#define TALLY_ROW_NS 3.0
#define STRIPE_NS 4.0
#define STRIPE_BITMAP_NS 0.5
#define CACHE_BYTES (2.0 * 1024 * 1024)

/* What a block holds for each row, apart from the row itself. */
#define BLOCK_ROW_BYTES (sizeof(BlockRow) + 3 * sizeof(uint32))

typedef struct FormCosts
{
	double lookup_ns;
	double entry_bytes; /* with the entry's share of the slots */
} FormCosts;

static const FormCosts form_costs[] = {[ELEMENT_INT32] = {3, 22},
									   [ELEMENT_INT64] = {4, 30},
									   [ELEMENT_BYTES] = {12, 34},
									   [ELEMENT_OTHER] = {40, 46}};

/* Each set condition is weighed as the one to join by, up to so many. */
#define MAX_CANDIDATES 4

static const char no_set_condition[] = "no condition compares two sets";

/* A condition that the node can decide. */
typedef struct SetJoin
{
	RestrictInfo *rinfo;
	SetClause clause;
	int outer_set; /* index into clause.set */
	SetCondition condition;
	SetEstimate estimate;
	JoinOffer offer;
} SetJoin;

static const SetStatistics *
statistics_of(const SetJoin *join, JoinSide side)
{
	return &join->estimate.set[side == OUTER_SIDE ? join->outer_set : 1 - join->outer_set];
}

static bool
place_threshold(const JoinRequest *request, SetJoin *join)
{
	Expr *threshold = join->clause.threshold;
	JoinExprSide side = join_expr_side(request, threshold);

	join->condition.threshold_type = join->clause.threshold_type;
	join->condition.threshold_is_excluded = join->clause.threshold_is_excluded;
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
	if (expr_risk(request->root, (Node *) operand) == RISK_NONE)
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

	join->condition.test = clause->test;
	join->condition.collation = clause->collation;
	if (clause->forbids_nulls)
		join->condition.null_elements =
			list_length(request->conditions) == 1 && !join_stops_early(request) ? NULLS_RAISE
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
	if (OidIsValid(join->clause.member_operator))
		return;
	if (request->jointype != JOIN_INNER &&
		contain_nonstrict_functions((Node *) list_make2(join->clause.set[0], join->clause.set[1])))
		return;
	find_supplied(
		(Node *) list_make3(request->root->processed_tlist, request->conditions, request->filters),
		join);
}

/* How many inner rows make a block? The more there are, the more of their elements repeat. */
static double
rows_in_block(const Path *inner, const SetStatistics *stats, double entry_bytes, double memory)
{
	/* The inner input's width includes the set, which the block does not keep. */
	double kept = Max(packed_row_bytes(inner) - stats->width, 2 * sizeof(JoinRow));
	double row_bytes = BLOCK_ROW_BYTES + kept + stats->size * sizeof(EntryId);
	double if_all_new = memory / (row_bytes + stats->size * entry_bytes);
	double if_all_seen =
		(memory - stats->domain * entry_bytes) / (row_bytes + stats->size * sizeof(uint32));

	return Min(Max(if_all_new, if_all_seen), inner->rows);
}

/* Sets the offer's costs, and returns the node's own share of them in nanoseconds. */
static double
cost_join(const JoinRequest *request, SetJoin *join)
{
	JoinOffer *offer = &join->offer;
	const Path *outer = offer->input[OUTER_SIDE];
	const Path *inner = offer->input[INNER_SIDE];
	const SetStatistics *outer_set = statistics_of(join, OUTER_SIDE);
	const SetStatistics *inner_set = statistics_of(join, INNER_SIDE);
	FormCosts form = form_costs[element_form(join->condition.operand[OUTER_SIDE].equality,
											 join->clause.collation)];

	double inner_rows = Max(inner->rows, 1);
	double block_rows =
		Max(rows_in_block(inner, inner_set, form.entry_bytes, work_mem * 1024.0), 0.01);
	double blocks = ceil(inner_rows / block_rows);
	double directory_bytes =
		Min(inner_set->domain, block_rows * inner_set->size) * form.entry_bytes;
	double lookup_ns = form.lookup_ns + (directory_bytes > CACHE_BYTES ? CACHE_MISS_NS : 0);
	double steps = log2(block_rows + 1);
	bool keyed = offer->keys != NIL;

	double build_ns = inner_rows * (ROW_NS + inner_set->size * (lookup_ns + INVERT_ELEMENT_NS) +
									(keyed ? steps * SORT_STEP_NS : 0));
	double probe_ns =
		ROW_NS + outer_set->size * lookup_ns + (keyed ? steps * KEY_SEARCH_STEP_NS : 0);

	/* Among the rows of its key, a probe tallies or sweeps, whichever is quicker. */
	double candidates =
		inner_rows * join_equal_pairs(request, offer->keys) / join_matching_pairs(request, NIL);
	double pairs = Max(candidates * join->estimate.selectivity, 0);
	double count_ns =
		candidates * Min(join->estimate.overlap * TALLY_ROW_NS,
						 (STRIPE_NS + outer_set->size * STRIPE_BITMAP_NS) / STRIPE_ROWS);

	double run_ns = outer->rows * (blocks * probe_ns + count_ns * request->tried_share);

	offer->pairs = outer->rows * pairs * request->tried_share;
	offer->startup_cost =
		outer->startup_cost + inner->startup_cost + cost_of_nanoseconds(SETUP_NS) +
		(inner->total_cost - inner->startup_cost + cost_of_nanoseconds(build_ns)) / blocks;
	offer->total_cost =
		outer->total_cost + inner->total_cost + cost_of_nanoseconds(SETUP_NS + build_ns + run_ns);
	if (blocks > 1)
		offer->total_cost += cost_of_temp_bytes(outer->rows * packed_row_bytes(outer)) * blocks / 8;
	return SETUP_NS + build_ns + run_ns;
}

static void
add_expression_costs(const JoinRequest *request, JoinOffer *offer)
{
	for (JoinSide side = OUTER_SIDE; side <= INNER_SIDE; side++)
	{
		QualCost cost;

		cost_qual_eval(&cost, offer->exprs[side], request->root);
		offer->total_cost += cost.per_tuple * offer->input[side]->rows;
	}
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

/* Fills in the join and its offer. Returns why the node should not run it, or NULL. */
static const char *
plan_join(const JoinRequest *request, RestrictInfo *rinfo, SetJoin *join)
{
	JoinOffer *offer = &join->offer;
	SetClause clause;
	const char *reason;

	if (rinfo->mergeopfamilies != NIL || !set_clause_recognise(rinfo->clause, &clause))
		return no_set_condition;
	*join = (SetJoin){.rinfo = rinfo, .clause = clause};
	if ((reason = place_operands(request, join)) != NULL)
		return reason;

	offer->input[OUTER_SIDE] = request->input[OUTER_SIDE];
	offer->input[INNER_SIDE] = request->input[INNER_SIDE];
	offer->keys = join_usable_keys(request, JOIN_KEYS_GROUPED);
	offer->key_use = JOIN_KEYS_GROUPED;
	offer->streams[OUTER_SIDE] = offer->may_peek = offer->may_postpone = true;
	if (join->condition.null_elements == NULLS_RECHECKED)
		offer->narrowed = list_make1(join->rinfo);
	else
	{
		offer->decided = list_make1(join->rinfo);
		supply_counts(request, join);
	}
	offer->spec = &join->condition;
	join->estimate = *(SetEstimate *) memo_ask(request->root, ask_estimate,
											   &(Question){request->root, &clause}, rinfo, 0);

	double join_ns = cost_join(request, join);
	double sizes[2] = {statistics_of(join, OUTER_SIDE)->size,
					   statistics_of(join, INNER_SIDE)->size};

	add_expression_costs(request, offer);
	if (!request->forced &&
		array_index_is_quicker(request, rinfo, sizes, join->estimate.selectivity, join_ns))
		return "searching an index for each row is estimated to be faster";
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

static const JoinCounter counters[] = {[SET_COUNTER_BLOCKS] = {"Blocks", COUNTER_SUM},
									   [SET_COUNTER_ELEMENTS] = {"Distinct Elements", COUNTER_SUM},
									   [SET_COUNTER_BITMAPS] = {"Bitmaps", COUNTER_SUM},
									   [SET_COUNTER_LISTS] = {"Row Lists", COUNTER_SUM},
									   [SET_COUNTER_MEMORY] = {"Peak Memory", COUNTER_PEAK_BYTES},
									   {NULL, 0}};

const JoinMethod set_overlap_join_method = {.name = "Set Overlap Join",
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
											.counters = counters};
