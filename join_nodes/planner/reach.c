/*
 * reach.c
 *	  Which rows and pairs stock's plan is sure to reach.
 *
 * Much here is a judgement of which plan stock would choose.  joinery.force asks for another plan,
 * as the server's enable_* settings do, and so sets those judgements aside.
 */
#include "postgres.h"

#include "catalog/pg_class.h"
#include "miscadmin.h"
#include "nodes/makefuncs.h"
#include "nodes/nodeFuncs.h"
#include "optimizer/clauses.h"
#include "optimizer/optimizer.h"
#include "optimizer/paths.h"
#include "utils/guc.h"

#include "join_nodes/planner/memo.h"
#include "join_nodes/planner/planning.h"
#include "join_nodes/planner/reach.h"
#include "join_nodes/planner/step_costs.h"

/* With no more rows than this on one side, stock may loop where it would otherwise hash. */
#define FEW_ROWS 10

/* Stock may prefer an index loop that costs up to this many times a scan, as it builds nothing. */
#define INDEX_LOOP_ADVANTAGE 2

/* The factor by which the row estimate of anything but a whole table may be too low. */
#define ESTIMATE_ERROR 100

/* Rows take up to this many times their packed size, in memory and in a node's files. */
#define HOLDING_FACTOR 4

/* Memo answers are pointers, and these are small numbers. */
#define AS_ANSWER(number) ((void *) (uintptr_t) (number))
#define AS_NUMBER(answer) ((int) (uintptr_t) (answer))

typedef enum InputFlaw
{
	FLAW_MAY_FAIL = 1, /* at some row */
	FLAW_MAY_NOT_END = 2,
	FLAW_MAY_NOT_START = 4, /* it may fail before its first row */
	FLAW_RECURSES = 8,
	FLAW_IS_FOREIGN = 16 /* we cannot see what it computes */
} InputFlaw;

typedef struct Subject
{
	PlannerInfo *root;
	void *node;
} Subject;

static void *
ask_condition_risk(const void *argument)
{
	const Subject *subject = argument;

	return AS_ANSWER(expr_risk(subject->root, subject->node));
}

ExprRisk
condition_risk(PlannerInfo *root, RestrictInfo *rinfo)
{
	return AS_NUMBER(memo_ask(root, ask_condition_risk, &(Subject){root, rinfo}, rinfo, 0));
}

/* A merge join sorts its inputs, but tests each pair only when that is wanted. */
static bool
may_merge_by(const RelOptInfo *rel, const EquivalenceClass *class)
{
	ListCell *cell;

	foreach(cell, rel->joininfo)
		if (lfirst_node(RestrictInfo, cell)->left_ec == class ||
			lfirst_node(RestrictInfo, cell)->right_ec == class)
			return true;
	return bms_membership(class->ec_relids) == BMS_MULTIPLE && list_length(class->ec_members) > 1;
}

static bool
some_input_has_order(const PlannerInfo *root)
{
	if (root->query_pathkeys == NIL)
		return false;
	for (int relid = 1; relid < root->simple_rel_array_size; relid++)
	{
		ListCell *cell;

		if (root->simple_rel_array[relid] == NULL)
			continue;
		if (may_merge_by(root->simple_rel_array[relid],
						 linitial_node(PathKey, root->query_pathkeys)->pk_eclass))
			return true;

		/* The upper steps of a planned subquery may have freed paths that are still listed here. */
		if (root->upper_rels[UPPERREL_FINAL] != NIL)
		{
			const RelOptInfo *rel = root->simple_rel_array[relid];

			if (rel->rtekind != RTE_RELATION || rel->indexlist != NIL || rel->part_scheme != NULL ||
				rel->fdwroutine != NULL)
				return true;
			continue;
		}
		foreach(cell, root->simple_rel_array[relid]->pathlist)
		{
			List *pathkeys = ((Path *) lfirst(cell))->pathkeys;

			if (pathkeys != NIL && linitial(pathkeys) == linitial(root->query_pathkeys))
				return true;
		}
	}
	return false;
}

/*
 * Does this query level give no row before its joins have ended?  "has_sorted_subquery" tells of an
 * input that is still being planned, and may have the order that is wanted.
 */
static bool
level_blocks(const PlannerInfo *root, bool has_sorted_subquery)
{
	const Query *query = root->parse;

	if (query->groupClause == NIL && (query->hasAggs || query->groupingSets != NIL))
		return true;
	if (root->simple_rel_array != NULL && root->query_pathkeys == NIL)
		return false;
	if (root->group_pathkeys != NIL && root->sort_pathkeys != NIL &&
		!list_member_ptr(root->group_pathkeys, linitial(root->sort_pathkeys)))
		return true;
	return (query->groupClause != NIL || query->sortClause != NIL) && !has_sorted_subquery &&
		   !some_input_has_order(root);
}

static bool
may_be_searched_for_a_match(const PlannerInfo *root, Relids relids)
{
	ListCell *cell;

	foreach(cell, root->join_info_list)
	{
		const SpecialJoinInfo *join = lfirst(cell);

		if (join_type_stops_at_first_match(join->jointype) &&
			(relids == NULL || bms_is_subset(relids, join->syn_righthand)))
			return true;
	}
	return false;
}

typedef enum Consumer
{
	CONSUMER_BLOCKS, /* as a sort does */
	CONSUMER_STREAMS,
	CONSUMER_STOPS
} Consumer;

/* A level plans its WITH queries first, and notes each when it is done. */
static bool
is_planning_cte(const PlannerInfo *root)
{
	return list_length(root->cte_plan_ids) < list_length(root->parse->cteList);
}

static bool
has_early_stop(Node *node, void *context)
{
	if (node == NULL)
		return false;
	if (IsA(node, SubLink))
		return ((SubLink *) node)->subLinkType != EXPR_SUBLINK ||
			   has_early_stop(((SubLink *) node)->subselect, context);
	if (!IsA(node, Query))
		return expression_tree_walker(node, has_early_stop, context);
	return ((Query *) node)->limitCount != NULL ||
		   query_tree_walker((Query *) node, has_early_stop, context, 0);
}

/* Any part of a query may read its WITH queries, and none of those parts is planned yet. */
static bool
may_read_part_of_cte(const PlannerInfo *root)
{
	return is_planning_cte(root) && query_tree_walker(root->parse, has_early_stop, NULL, 0);
}

/* A condition such as "row_number() <= 5" in the level above ends a window that needs no sort. */
static bool
window_may_stop(const PlannerInfo *root)
{
	return root->parse->hasWindowFuncs && root->parent_root != NULL &&
		   (root->query_pathkeys == NIL || some_input_has_order(root));
}

static void *
ask_consumer(const void *argument)
{
	bool is_sorted = false;

	for (const PlannerInfo *level = argument; level != NULL; level = level->parent_root)
	{
		const Const *limit = (Const *) level->parse->limitCount;

		if (level != argument &&
			(may_be_searched_for_a_match(level, NULL) || may_read_part_of_cte(level)))
			return AS_ANSWER(CONSUMER_STOPS);
		if (level_blocks(level, is_sorted))
			return AS_ANSWER(CONSUMER_BLOCKS);
		is_sorted |= level->query_pathkeys != NIL;
		if ((limit != NULL && !(IsA(limit, Const) && limit->constisnull)) || window_may_stop(level))
			return AS_ANSWER(CONSUMER_STOPS);
		if (level->parse->commandType != CMD_SELECT)
			return AS_ANSWER(CONSUMER_BLOCKS);

		/* The planner expects to want a part of the rows of a cursor, an EXISTS or an ANY. */
		if (level->tuple_fraction > 0 &&
			(level->parent_root == NULL ||
			 level->tuple_fraction != level->parent_root->tuple_fraction))
			return AS_ANSWER(CONSUMER_STOPS);
	}
	return AS_ANSWER(CONSUMER_STREAMS);
}

static Consumer
consumer_of(PlannerInfo *root)
{
	return AS_NUMBER(memo_ask(root, ask_consumer, root, root, 0));
}

bool
join_is_cut_short(const JoinRequest *request)
{
	return consumer_of(request->root) == CONSUMER_STOPS ||
		   may_be_searched_for_a_match(request->root, request->joinrel->relids);
}

bool
join_stops_early(const JoinRequest *request)
{
	return join_type_stops_at_first_match(request->jointype) || join_is_cut_short(request);
}

/*
 * Without an equality, stock's only other plan tests every pair, and any index search beats that.
 * A search for one match may be priced at any part of its cost.
 */
static bool
may_search_index(const JoinRequest *request, JoinSide side)
{
	const RelOptInfo *rel = request->rel[side];
	const RelOptInfo *other = request->rel[OTHER_SIDE(side)];
	ListCell *cell;

	if (join_type_preserves(request->jointype, side))
		return false;
	foreach(cell, rel->pathlist)
	{
		const Path *path = lfirst(cell);

		if (path->param_info != NULL && bms_overlap(PATH_REQ_OUTER(path), other->relids) &&
			(request->keys == NIL || join_type_stops_at_first_match(request->jointype) ||
			 other->rows * path->total_cost <
				 INDEX_LOOP_ADVANTAGE * rel->cheapest_total_path->total_cost))
			return true;
	}
	return false;
}

static bool
stock_has_no_plan(const JoinRequest *request)
{
	return request->jointype == JOIN_FULL && request->keys == NIL;
}

static bool
stock_hashes(const JoinRequest *request)
{
	return request->keys != NIL &&
		   Min(request->rel[OUTER_SIDE]->rows, request->rel[INNER_SIDE]->rows) > FEW_ROWS;
}

bool
stock_reads_all(const JoinRequest *request, JoinSide side)
{
	if (stock_has_no_plan(request))
		return true;
	if (side == INNER_SIDE && join_type_stops_at_first_match(request->jointype) &&
		!stock_hashes(request))
		return false;
	return !join_is_cut_short(request) && !may_search_index(request, side);
}

bool
stock_computes_operand(const JoinRequest *request, JoinSide side, List *conditions)
{
	if (request->lookup != NULL)
		return list_length(list_difference_ptr(conditions, request->lookup->unconditional[side])) <
			   list_length(conditions);
	if (stock_has_no_plan(request))
		return true;

	/* Any other condition may come first, and another order of joins may drop the row. */
	return list_length(conditions) == list_length(request->conditions) &&
		   stock_reads_all(request, side) &&
		   (request->forced ||
			(request->rel[OTHER_SIDE(side)]->reloptkind != RELOPT_JOINREL &&
			 bms_is_subset(request->root->all_baserels, IS_OTHER_REL(request->joinrel)
															? request->joinrel->top_parent_relids
															: request->joinrel->relids)));
}

static int flaws_of_relation(PlannerInfo *root, RelOptInfo *rel);

static bool
some_fails_by_row(PlannerInfo *root, List *exprs, Relids relids)
{
	ListCell *cell;

	foreach(cell, exprs)
		if (condition_fails_by_row(root, lfirst(cell), relids))
			return true;
	return false;
}

/* Equalities between relations stand in equivalence classes, not among their join conditions. */
static bool
equality_may_fail(PlannerInfo *root, Relids relids)
{
	ListCell *class;
	ListCell *cell;

	foreach(class, root->eq_classes)
	{
		int members = 0;
		bool may_fail = false;

		foreach(cell, lfirst_node(EquivalenceClass, class)->ec_members)
		{
			const EquivalenceMember *member = lfirst(cell);

			if (member->em_is_const || !bms_is_subset(member->em_relids, relids))
				continue;
			members++;
			may_fail |= expr_risk(root, (Node *) member->em_expr) != RISK_NONE;
		}
		if (members > 1 && may_fail)
			return true;
	}
	return false;
}

static Node *
without_aggregates(Node *node, void *context)
{
	if (node != NULL && IsA(node, Aggref))
		return (Node *) makeNullConst(exprType(node), -1, exprCollation(node));
	return expression_tree_mutator(node, without_aggregates, context);
}

/* The flaws of a part that starts only after its whole has given rows, or starts again and again.
 */
static int
started_late(int flaws)
{
	return (flaws & FLAW_MAY_NOT_START) ? flaws | FLAW_MAY_FAIL : flaws;
}

/* LIMIT takes no negative count. */
static bool
row_count_may_fail(const Node *count)
{
	return count != NULL &&
		   !(IsA(count, Const) && (((const Const *) count)->constisnull ||
								   DatumGetInt64(((const Const *) count)->constvalue) >= 0));
}

static int
flaws_of_subquery(PlannerInfo *root)
{
	const Query *query = root->parse;
	Node *output = (Node *) list_make2(query->targetList, query->havingQual);
	int own = query->hasTargetSRFs ? FLAW_MAY_NOT_END : 0;
	int flaws = 0;

	check_stack_depth();
	if (root->hasRecursion)
		return FLAW_MAY_FAIL | FLAW_MAY_NOT_END | FLAW_RECURSES;

	/* Rows are locked as they are fetched, which may wait or fail. */
	if (query->rowMarks != NIL)
		own |= FLAW_MAY_FAIL;
	if (row_count_may_fail(query->limitCount) || row_count_may_fail(query->limitOffset))
		own |= FLAW_MAY_NOT_START;
	if (expr_risk(root, output) != RISK_NONE || equality_may_fail(root, root->all_baserels))
		flaws |= FLAW_MAY_FAIL;
	for (int relid = 1; relid < root->simple_rel_array_size; relid++)
	{
		RelOptInfo *rel = root->simple_rel_array[relid];

		if (rel == NULL)
			continue;
		flaws |= flaws_of_relation(root, rel);
		if (some_fails_by_row(root, rel->joininfo, rel->relids))
			flaws |= FLAW_MAY_FAIL;
		else if (expr_risk(root, (Node *) rel->joininfo) != RISK_NONE)
			flaws |= FLAW_MAY_NOT_START;
	}
	if (query->setOperations != NULL)
		flaws = started_late(flaws);
	if (!level_blocks(root, false))
		return own | flaws;

	/* All is read before the first row, but the output may be computed only when it is wanted. */
	if ((query->groupClause != NIL || query->sortClause != NIL) &&
		expr_risk(root, without_aggregates(output, NULL)) != RISK_NONE)
		own |= FLAW_MAY_FAIL;
	return own | (flaws != 0 ? FLAW_MAY_NOT_START : 0);
}

PlannerInfo *
root_of_subquery(PlannerInfo *root, const RelOptInfo *rel)
{
	const RangeTblEntry *entry = root->simple_rte_array[rel->relid];
	ListCell *cte;
	ListCell *plan_id;

	/* A recursive query's reference to itself holds the last round's rows. */
	if (entry->rtekind != RTE_CTE || entry->self_reference)
		return rel->subroot;
	for (Index up = entry->ctelevelsup; up > 0; up--)
		root = root->parent_root;
	forboth(cte, root->parse->cteList, plan_id, root->cte_plan_ids)
		if (lfirst_int(plan_id) > 0 &&
			strcmp(lfirst_node(CommonTableExpr, cte)->ctename, entry->ctename) == 0)
			return list_nth(root->glob->subroots, lfirst_int(plan_id) - 1);
	return NULL;
}

static bool
output_may_fail(PlannerInfo *root, const RelOptInfo *rel)
{
	ListCell *cell;

	foreach(cell, rel->reltarget->exprs)
	{
		Node *column = lfirst(cell);

		if (IsA(column, PlaceHolderVar))
			column = (Node *) ((PlaceHolderVar *) column)->phexpr;
		if (expr_risk(root, column) != RISK_NONE)
			return true;
	}
	return false;
}

static void *
ask_flaws(const void *argument)
{
	PlannerInfo *root = ((const Subject *) argument)->root;
	RelOptInfo *rel = ((const Subject *) argument)->node;
	const RangeTblEntry *entry = root->simple_rte_array[rel->relid];
	PlannerInfo *subroot = root_of_subquery(root, rel);
	int flaws = subroot != NULL ? flaws_of_subquery(subroot) : 0;
	ListCell *cell;

	if (some_fails_by_row(root, rel->baserestrictinfo, rel->relids) ||
		expr_risk(root, (Node *) entry->values_lists) != RISK_NONE || output_may_fail(root, rel))
		flaws |= FLAW_MAY_FAIL;
	if (entry->rtekind == RTE_TABLEFUNC || entry->tablesample != NULL ||
		expr_risk(root, (Node *) list_make2(rel->baserestrictinfo, entry->functions)) != RISK_NONE)
		flaws |= FLAW_MAY_NOT_START;
	if (entry->relkind == RELKIND_FOREIGN_TABLE)
		flaws |= FLAW_IS_FOREIGN;

	/* The children of a table repeat its conditions, but the arms of a UNION ALL have their own. */
	foreach(cell, entry->inh ? root->append_rel_list : NIL)
	{
		const AppendRelInfo *link = lfirst(cell);
		RelOptInfo *child = root->simple_rel_array[link->child_relid];

		if (link->parent_relid != rel->relid || child == NULL)
			continue;
		if (entry->rtekind == RTE_SUBQUERY)
			flaws |= started_late(flaws_of_relation(root, child));
		else if (child->fdwroutine != NULL || child->part_scheme != NULL)
			flaws |= flaws_of_relation(root, child) & FLAW_IS_FOREIGN;
	}
	return AS_ANSWER(bms_is_empty(rel->lateral_relids) ? flaws : started_late(flaws));
}

static int
flaws_of_relation(PlannerInfo *root, RelOptInfo *rel)
{
	return AS_NUMBER(memo_ask(root, ask_flaws, &(Subject){root, rel}, rel, 0));
}

static void *
ask_flaws_of_input(const void *argument)
{
	PlannerInfo *root = ((const Subject *) argument)->root;
	const RelOptInfo *input = ((const Subject *) argument)->node;
	Relids parents = IS_OTHER_REL(input) ? input->top_parent_relids : input->relids;
	int flaws =
		IS_JOIN_REL(input) && (equality_may_fail(root, parents) || output_may_fail(root, input))
			? FLAW_MAY_FAIL
			: 0;

	for (int relid = -1; (relid = bms_next_member(input->relids, relid)) >= 0;)
	{
		RelOptInfo *rel = root->simple_rel_array[relid];
		ListCell *cell;

		/* From 16, an outer join has a number too. */
		if (rel == NULL)
			continue;
		flaws |= flaws_of_relation(root, rel);
		foreach(cell, rel->joininfo)
			if (!(flaws & FLAW_MAY_FAIL) &&
				bms_is_subset(lfirst_node(RestrictInfo, cell)->required_relids, input->relids) &&
				condition_risk(root, lfirst(cell)) != RISK_NONE)
				flaws |= FLAW_MAY_FAIL;
	}
	return AS_ANSWER(flaws);
}

static int
flaws_of_input(const JoinRequest *request, JoinSide side)
{
	RelOptInfo *input = request->rel[side];

	return AS_NUMBER(
		memo_ask(request->root, ask_flaws_of_input, &(Subject){request->root, input}, input, 0));
}

bool
input_may_fail(const JoinRequest *request, JoinSide side)
{
	return (flaws_of_input(request, side) & (FLAW_MAY_FAIL | FLAW_MAY_NOT_START)) != 0;
}

static double
most_bytes(const JoinRequest *request, const JoinOffer *offer, JoinSide side)
{
	const RelOptInfo *rel = request->rel[side];
	bool is_table = IS_SIMPLE_REL(rel) && rel->rtekind == RTE_RELATION && rel->fdwroutine == NULL;

	if (offer->direct[side])
		return 0;
	return (is_table ? Max(rel->tuples, rel->rows) : rel->rows * ESTIMATE_ERROR) *
		   packed_row_bytes(offer->input[side]) * HOLDING_FACTOR;
}

/* Stock's plan may need no file at all, and a limit is no place to trust an estimate. */
static bool
may_exceed_temp_file_limit(const JoinRequest *request, const JoinOffer *offer)
{
	if (temp_file_limit < 0 || offer->saves_temp_files)
		return false;

	double bytes[2] = {most_bytes(request, offer, OUTER_SIDE),
					   most_bytes(request, offer, INNER_SIDE)};
	double held = 0;

	for (JoinSide side = OUTER_SIDE; side <= INNER_SIDE; side++)
		held += offer->streams[side] ? 0 : bytes[side];
	return held > work_mem * 1024.0 && bytes[0] + bytes[1] > temp_file_limit * 1024.0;
}

/*
 * Under a LIMIT, only an inner join can leave its doubtful pairs until all others are out.  They go
 * to a file, and nothing bounds their number.  A sort above would ask for them all.
 */
static bool
tests_may_fail_too_soon(const JoinRequest *request, const JoinOffer *offer)
{
	bool postpones = offer->may_postpone && offer->pathkeys == NIL &&
					 ((request->jointype == JOIN_INNER && temp_file_limit < 0 &&
					   request->root->query_pathkeys == NIL) ||
					  !join_is_cut_short(request));
	ListCell *cell;

	foreach(cell, request->conditions)
	{
		ExprRisk risk = condition_risk(request->root, lfirst(cell));
		ConditionRole role = condition_role(offer, lfirst(cell));

		if (risk == RISK_NONE || role < ROLE_NARROWED)
			continue;
		if (!postpones || (role == ROLE_RESIDUAL && risk == RISK_ANY))
			return true;
	}
	return join_is_cut_short(request) &&
		   some_fails_by_row(request->root, request->filters, request->joinrel->relids);
}

const char *
input_hazard(const JoinRequest *request)
{
	if (stock_has_no_plan(request))
		return NULL;
	for (JoinSide side = OUTER_SIDE; side <= INNER_SIDE; side++)
	{
		int flaws = flaws_of_input(request, side);

		if ((flaws & FLAW_MAY_NOT_END) && !stock_reads_all(request, side))
			return "an input may never end, and the query needs only a part of it";

		/* The planner is not told that SELECT INTO, or a SQL function, wants one row only. */
		if ((flaws & FLAW_RECURSES) && !request->forced &&
			consumer_of(request->root) != CONSUMER_BLOCKS)
			return "an input may never end, and the caller may need only a part of it";
		if ((flaws & FLAW_MAY_FAIL) && !request->forced && !stock_reads_all(request, side))
			return "an input could raise an error for a row that the query never needs";

		/* With a key, Bloom Join asks a foreign table for less than stock does. */
		if ((flaws & FLAW_IS_FOREIGN) && !request->forced && request->keys == NIL &&
			join_stops_early(request) && !stock_reads_all(request, side))
			return "a foreign table could raise an error for a row that the query never needs";
	}
	return NULL;
}

/* Stock may merge by the key that an input is sorted by, and test the others on the pairs found. */
static bool
may_merge_without(const JoinRequest *request, const JoinKeyClause *key)
{
	ListCell *cell;
	ListCell *other;

	for (JoinSide side = OUTER_SIDE; side <= INNER_SIDE; side++)
		foreach(cell, request->rel[side]->pathlist)
			foreach(other, ((Path *) lfirst(cell))->pathkeys != NIL ? request->keys : NIL)
			{
				const RestrictInfo *rinfo = ((JoinKeyClause *) lfirst(other))->rinfo;
				const PathKey *order = linitial(((Path *) lfirst(cell))->pathkeys);

				if (rinfo != key->rinfo &&
					(rinfo->left_ec == order->pk_eclass || rinfo->right_ec == order->pk_eclass))
					return true;
			}
	return false;
}

/*
 * Stock computes no key if the other input is empty.  Nor does a node that peeks, or that has read
 * the other input first.
 */
static bool
key_may_fail_too_soon(const JoinRequest *request, const JoinOffer *offer, const JoinKeyClause *key)
{
	if (condition_risk(request->root, key->rinfo) == RISK_NONE ||
		condition_role(offer, key->rinfo) == ROLE_RESIDUAL)
		return false;
	for (JoinSide side = OUTER_SIDE; side <= INNER_SIDE; side++)
		if (!(stock_hashes(request) && stock_reads_all(request, side) &&
			  !may_merge_without(request, key) && (offer->may_peek || offer->streams[side])) &&
			expr_risk(request->root, (Node *) key->expr[side]) != RISK_NONE)
			return true;
	return false;
}

/*
 * A key that the node leaves to its filter shields the other conditions in stock's hash join, and
 * is shielded by them in its other joins.  If both can fail, no order of testing is safe.
 */
static bool
tests_have_no_safe_order(const JoinRequest *request, const JoinOffer *offer)
{
	List *keys = join_key_conditions(request->keys);
	bool key_may_fail = false;
	bool other_may_fail = false;
	ListCell *cell;

	foreach(cell, request->conditions)
	{
		if (condition_role(offer, lfirst(cell)) != ROLE_RESIDUAL ||
			condition_risk(request->root, lfirst(cell)) == RISK_NONE)
			continue;
		if (list_member_ptr(keys, lfirst(cell)))
			key_may_fail = true;
		else
			other_may_fail = true;
	}
	return key_may_fail && other_may_fail;
}

const char *
offer_hazard(const JoinRequest *request, const JoinOffer *offer)
{
	ListCell *cell;

	if (request->forced || stock_has_no_plan(request))
		return NULL;
	foreach(cell, request->keys)
		if (key_may_fail_too_soon(request, offer, lfirst(cell)))
			return "a key could raise an error for a row that the query never needs";
	if (tests_have_no_safe_order(request, offer) ||
		(join_stops_early(request) && tests_may_fail_too_soon(request, offer)))
		return "a condition could raise an error for a pair that the query never needs";
	if (may_exceed_temp_file_limit(request, offer))
		return "its temporary files might exceed temp_file_limit";
	return NULL;
}
