/*
 * plan.c
 *	  Which joins BF Merge Join can run, and with which indexes.
 */
#include "postgres.h"

#include "access/nbtree.h"
#include "access/table.h"
#include "access/tableam.h"
#include "catalog/pg_class.h"
#include "nodes/makefuncs.h"
#include "nodes/nodeFuncs.h"
#include "optimizer/cost.h"
#include "optimizer/clauses.h"
#include "optimizer/optimizer.h"
#include "optimizer/pathnode.h"
#include "optimizer/paths.h"
#include "optimizer/restrictinfo.h"
#include "parser/parsetree.h"
#include "rewrite/rewriteManip.h"
#include "utils/guc.h"
#include "utils/lsyscache.h"

#include "join_nodes/bf_merge/cost.h"
#include "join_nodes/bf_merge/partitionwise.h"
#include "join_nodes/bf_merge/state.h"
#include "join_nodes/planner/ahead.h"
#include "join_nodes/planner/decisions.h"

/* Before 17, this setting lets the heap lose rows that only a stock scan would notice. */
static bool
snapshots_can_expire(void)
{
	const char *threshold = GetConfigOption("old_snapshot_threshold", true, false);

	return threshold != NULL && strcmp(threshold, "-1") != 0;
}

/* A row's conditions may run more than once, or not at all, and outside of any plan node. */
static bool
can_read_directly(PlannerInfo *root, RelOptInfo *rel)
{
	const RangeTblEntry *entry = planner_rt_fetch(rel->relid, root);
	List *exprs = list_copy(rel->reltarget->exprs);
	ListCell *cell;

	if (entry->inh || entry->tablesample != NULL || !bms_is_empty(rel->lateral_relids) ||
		snapshots_can_expire())
		return false;
	foreach(cell, rel->baserestrictinfo)
	{
		if (lfirst_node(RestrictInfo, cell)->pseudoconstant)
			return false;
		exprs = lappend(exprs, lfirst_node(RestrictInfo, cell)->clause);
	}
	if (contain_volatile_functions((Node *) exprs) || contain_subplans((Node *) exprs))
		return false;

	Relation table = table_open(entry->relid, NoLock);
	bool is_heap = table->rd_tableam == GetHeapamTableAmRoutine();

	table_close(table, NoLock);
	return is_heap;
}

static List *
usable_indexes(PlannerInfo *root, RelOptInfo *table)
{
	List *usable = NIL;
	ListCell *cell;

	foreach(cell, table->indexlist)
	{
		IndexOptInfo *index = lfirst_node(IndexOptInfo, cell);

		if (bbtree_is_index(index) && (!index->hypothetical || advice_is_wanted()) &&
			index->sortopfamily != NULL && (index->indpred == NIL || index->predOK))
			usable = lappend(usable, index);
	}
	return usable != NIL && can_read_directly(root, table) ? usable : NIL;
}

static void *
ask_index_choices(const void *argument)
{
	PlannerInfo *root = linitial((const List *) argument);
	List *choices = NIL;
	ListCell *cell;

	foreach(cell, tables_of_relation(lsecond((const List *) argument)))
	{
		choices = lappend(choices, usable_indexes(root, lfirst(cell)));
		if (llast(choices) == NIL)
			return NIL;
	}
	return choices;
}

/* For each table of a side, the list of its usable indexes; NIL unless all of them have some. */
static List *
index_choices(const JoinRequest *request, JoinSide side)
{
	RelOptInfo *rel = request->rel[side];

	if (!IS_SIMPLE_REL(rel) || (rel->indexlist == NIL && rel->part_scheme == NULL))
		return NIL;
	return memo_ask(request->root, ask_index_choices, list_make2(request->root, rel), rel, 0);
}

static List *
first_tables_indexes(const JoinRequest *request, JoinSide side)
{
	List *choices = index_choices(request, side);

	return choices != NIL ? linitial(choices) : NIL;
}

/* The family compares the two types either way round, in an order that daylight saving keeps. */
static bool
can_compare(Oid opfamily, Oid type, Oid other_type, Oid collation)
{
	return OidIsValid(get_opfamily_proc(opfamily, type, other_type, BTORDER_PROC)) &&
		   OidIsValid(get_opfamily_proc(opfamily, other_type, type, BTORDER_PROC)) &&
		   key_kind_keeps_own_order(key_kind(opfamily, type, other_type, collation)) &&
		   key_kind_keeps_own_order(key_kind(opfamily, other_type, type, collation));
}

/* Strings that are equal by their bytes under one collation are so under any other such. */
static bool
equality_holds_under(const JoinKeyClause *key, Oid collation)
{
	KeyHasher hashers[2];

	key_hashers_for_operator(key->opno, key->collation, &hashers[0], NULL);
	key_hashers_for_operator(key->opno, collation, &hashers[1], NULL);
	return key_hash_is_portable(hashers[0].method) && key_hash_is_portable(hashers[1].method);
}

static bool
index_has_column(const JoinRequest *request, JoinSide side, IndexOptInfo *index, int position,
				 const JoinKeyClause *key, const MergeColumn *column)
{
	return position < index->nkeycolumns && index->opcintype[position] == column->type[side] &&
		   index->sortopfamily[position] == column->opfamily &&
		   index->indexcollations[position] == column->collation &&
		   index->reverse_sort[position] == column->descending &&
		   match_index_to_operand(in_terms_of_table(request->root, (Node *) key->expr[side],
													request->rel[side], index->rel),
								  position, index);
}

/* Describes the key as the merge's next column, if that is what it is in each index. */
static bool
match_column(MergePlan *plan, JoinKeyClause *key)
{
	int position = plan->spec.ncolumns;
	bool both_indexed = plan->index[OUTER_SIDE] != NULL && plan->index[INNER_SIDE] != NULL;
	const IndexOptInfo *leader =
		plan->index[plan->index[OUTER_SIDE] != NULL ? OUTER_SIDE : INNER_SIDE];
	MergeColumn column = {.opfamily = leader->sortopfamily[position],
						  .collation = leader->indexcollations[position],
						  .descending = leader->reverse_sort[position],
						  .nulls_first = leader->nulls_first[position]};
	JoinSide left = key->outer_is_left ? OUTER_SIDE : INNER_SIDE;

	if (!list_member_oid(key->rinfo->mergeopfamilies, column.opfamily) ||
		key->rinfo->left_ec == NULL)
		return false;
	op_input_types(key->opno, &column.type[left], &column.type[OTHER_SIDE(left)]);
	for (JoinSide side = OUTER_SIDE; side <= INNER_SIDE; side++)
	{
		if (plan->index[side] != NULL &&
			!index_has_column(plan->request, side, plan->index[side], position, key, &column))
			return false;
	}
	if (OidIsValid(column.collation) && column.collation != key->collation &&
		!(both_indexed && equality_holds_under(key, column.collation)))
		return false;
	if (!can_compare(column.opfamily, column.type[OUTER_SIDE], column.type[INNER_SIDE],
					 column.collation))
		return false;

	/* Keys are compared before row security has had its say. */
	if (plan->spec.has_hidden_rows && !get_func_leakproof(get_opcode(key->opno)))
		return false;

	plan->keys[position] = key;
	plan->spec.columns[plan->spec.ncolumns++] = column;
	plan->offer.decided = lappend(plan->offer.decided, key->rinfo);
	return true;
}

/* Matches as many leading columns of the indexes as the join has keys for. */
static void
match_columns(MergePlan *plan)
{
	int columns = INDEX_MAX_KEYS;
	ListCell *cell;

	for (JoinSide side = OUTER_SIDE; side <= INNER_SIDE; side++)
	{
		if (plan->index[side] != NULL)
			columns = Min(columns, plan->index[side]->nkeycolumns);
	}
	for (int position = 0; position < columns && plan->spec.ncolumns == position; position++)
	{
		foreach(cell, plan->request->keys)
		{
			JoinKeyClause *key = lfirst(cell);

			if (!list_member_ptr(plan->offer.decided, key->rinfo) && match_column(plan, key))
				break;
		}
	}
}

/* Of a partition's indexes that have the merge's columns, the one most like the first table's. */
static IndexOptInfo *
matching_index(const MergePlan *plan, JoinSide side, List *usable)
{
	IndexOptInfo *found = NULL;
	ListCell *cell;

	foreach(cell, usable)
	{
		IndexOptInfo *index = lfirst(cell);
		int matched = 0;

		while (matched < plan->spec.ncolumns &&
			   index_has_column(plan->request, side, index, matched, plan->keys[matched],
								&plan->spec.columns[matched]))
			matched++;
		if (matched == plan->spec.ncolumns &&
			(found == NULL || index->ncolumns == plan->index[side]->ncolumns))
			found = index;
	}
	return found;
}

static bool
find_all_indexes(MergePlan *plan, JoinSide side)
{
	List *choices = index_choices(plan->request, side);
	ListCell *cell;

	plan->indexes[side] = list_make1(plan->index[side]);
	for_each_from(cell, choices, 1)
	{
		plan->indexes[side] =
			lappend(plan->indexes[side], matching_index(plan, side, lfirst(cell)));
		if (llast(plan->indexes[side]) == NULL)
			return false;
	}
	return true;
}

/* Whether WHERE drops every row of a full join that has a partner, as in a search for differences.
 */
static bool
wants_only_unmatched(const JoinRequest *request)
{
	Node *filters = (Node *) extract_actual_clauses(request->filters, false);

	filters = compat_before_outer_join(filters, request->extra->sjinfo);
	return !contain_mutable_functions(filters) &&
		   predicate_refuted_by((List *) filters,
								extract_actual_clauses(join_key_conditions(request->keys), false),
								true);
}

static void
add_passes(MergePlan *plan, List *pairs, JoinType jointype, bool turned)
{
	int *place = palloc0(plan->request->root->simple_rel_array_size * sizeof(int));
	ListCell *cell;

	for (JoinSide side = OUTER_SIDE; side <= INNER_SIDE; side++)
		foreach(cell, plan->indexes[side])
			place[lfirst_node(IndexOptInfo, cell)->rel->relid] = foreach_current_index(cell);
	foreach(cell, pairs)
	{
		const TablePair *pair = lfirst(cell);
		MergePass *pass = &plan->schedule->passes[plan->schedule->npasses++];

		pass->jointype = jointype;
		pass->turned = turned;
		for (JoinSide role = OUTER_SIDE; role <= INNER_SIDE; role++)
		{
			List *indexes = plan->indexes[merge_pass_side(pass, role)];

			if (indexes == NIL)
				continue;
			pass->table[role] = place[(role == OUTER_SIDE ? pair->leading : pair->other)->relid];
			pass->index[role] = list_nth_node(IndexOptInfo, indexes, pass->table[role])->indexoid;
		}
	}
	pfree(place);
}

/* Lists the pairs of tables that the passes join.  A sorted input is read once, and so is not
 * divided. */
static bool
find_table_pairs(const MergePlan *plan, List **pairs, List **turned_pairs)
{
	const JoinRequest *request = plan->request;
	bool is_full = request->jointype == JOIN_FULL;

	if (!is_full && list_length(plan->indexes[OUTER_SIDE]) <= 1 &&
		list_length(plan->indexes[INNER_SIDE]) <= 1)
	{
		TablePair *pair = palloc(sizeof(TablePair));

		pair->leading = plan->index[OUTER_SIDE] != NULL ? plan->index[OUTER_SIDE]->rel : NULL;
		pair->other = plan->index[INNER_SIDE] != NULL ? plan->index[INNER_SIDE]->rel : NULL;
		*pairs = list_make1(pair);
		return true;
	}
	for (JoinSide side = OUTER_SIDE; side <= INNER_SIDE; side++)
	{
		if (index_choices(request, side) == NIL)
			join_decline(request,
						 "a full join, or one of partitions, needs bbtree indexes on both sides",
						 NULL);
		if (plan->index[side] == NULL || request->partial)
			return false;
	}

	*pairs = pair_tables(request, OUTER_SIDE, request->jointype != JOIN_INNER);
	*turned_pairs = is_full ? pair_tables(request, INNER_SIDE, true) : NIL;
	if (*pairs != NIL && (!is_full || *turned_pairs != NIL))
		return true;
	join_decline(request, "the tables are not partitioned alike on the join keys", NULL);
	return false;
}

static bool
make_schedule(MergePlan *plan)
{
	const JoinRequest *request = plan->request;
	List *pairs;
	List *turned_pairs = NIL;

	for (JoinSide side = OUTER_SIDE; side <= INNER_SIDE; side++)
	{
		if (plan->index[side] != NULL && !find_all_indexes(plan, side))
		{
			join_decline(request, "a partition has no bbtree index on the join keys", NULL);
			return false;
		}
	}
	if (!find_table_pairs(plan, &pairs, &turned_pairs))
		return false;

	plan->offer.spec_tail = (list_length(pairs) + list_length(turned_pairs)) * sizeof(MergePass);
	plan->offer.spec = plan->schedule = palloc0(sizeof(MergeSchedule) + plan->offer.spec_tail);
	plan->schedule->spec = plan->spec;
	if (request->jointype != JOIN_FULL)
		add_passes(plan, pairs, request->jointype, false);
	else
	{
		add_passes(plan, pairs, wants_only_unmatched(request) ? JOIN_ANTI : JOIN_LEFT, false);
		add_passes(plan, turned_pairs, JOIN_ANTI, true);
	}
	return true;
}

/* Takes a condition "first key column < constant", or the like, as a limit of the outer index. */
static bool
add_limit(MergePlan *plan, IndexOptInfo *index, RestrictInfo *rinfo)
{
	const MergeColumn *column = &plan->spec.columns[0];
	OpExpr *test = (OpExpr *) rinfo->clause;

	if (!is_opclause(test) || list_length(test->args) != 2 ||
		plan->spec.nlimits == MERGE_MAX_LIMITS ||
		!restriction_is_securely_promotable(rinfo, index->rel) ||
		(OidIsValid(column->collation) && test->inputcollid != column->collation))
		return false;

	bool key_is_left = match_index_to_operand(linitial(test->args), 0, index);
	Expr *constant = list_nth(test->args, key_is_left ? 1 : 0);
	int strategy = get_op_opfamily_strategy(test->opno, column->opfamily);
	Oid types[2];

	if (strategy == 0 || strategy == BTEqualStrategyNumber ||
		!(key_is_left || match_index_to_operand(lsecond(test->args), 0, index)) ||
		join_expr_side(plan->request, constant) != EXPR_OF_NEITHER ||
		expr_risk(plan->request->root, (Node *) constant) != RISK_NONE)
		return false;
	op_input_types(test->opno, &types[0], &types[1]);

	MergeLimit limit = {.type = types[key_is_left ? 1 : 0],
						.is_start = ((strategy > BTEqualStrategyNumber) == key_is_left) !=
									column->descending,
						.inclusive = strategy == BTLessEqualStrategyNumber ||
									 strategy == BTGreaterEqualStrategyNumber};

	if (!can_compare(column->opfamily, column->type[OUTER_SIDE], limit.type, column->collation))
		return false;
	plan->spec.limits[plan->spec.nlimits++] = limit;
	plan->offer.constants = lappend(plan->offer.constants, constant);
	return true;
}

/* A range of the inner keys limits the outer ones too, unless those are all output. */
static void
find_limits(MergePlan *plan)
{
	const JoinRequest *request = plan->request;
	ListCell *cell;

	plan->range_share = 1;
	if (plan->index[OUTER_SIDE] == NULL || request->jointype == JOIN_FULL)
		return;
	for (JoinSide side = OUTER_SIDE; side <= INNER_SIDE; side++)
	{
		IndexOptInfo *index = plan->index[side];
		List *used = NIL;

		if (index == NULL ||
			(side == INNER_SIDE && join_type_preserves(request->jointype, OUTER_SIDE)))
			continue;
		foreach(cell, index->indrestrictinfo)
		{
			if (add_limit(plan, index, lfirst_node(RestrictInfo, cell)))
				used = lappend(used, lfirst(cell));
		}
		plan->range_share = Min(
			plan->range_share,
			clauselist_selectivity(request->root, used, (int) index->rel->relid, JOIN_INNER, NULL));
	}
}

/* The order in which the merge needs the rows of a side that has no index. */
static List *
merge_pathkeys(const MergePlan *plan, JoinSide side)
{
	List *pathkeys = NIL;

	for (int i = 0; i < plan->spec.ncolumns; i++)
	{
		const MergeColumn *column = &plan->spec.columns[i];
		RestrictInfo *rinfo = plan->keys[i]->rinfo;
		bool is_left = plan->keys[i]->outer_is_left == (side == OUTER_SIDE);

		update_mergeclause_eclasses(plan->request->root, rinfo);
		pathkeys = lappend(pathkeys,
						   make_canonical_pathkey(
							   plan->request->root, is_left ? rinfo->left_ec : rinfo->right_ec,
							   column->opfamily,
							   column->descending ? BTGreaterStrategyNumber : BTLessStrategyNumber,
							   column->nulls_first));
	}
	return pathkeys;
}

static Path *
sorted_path(const MergePlan *plan, JoinSide side)
{
	const JoinRequest *request = plan->request;
	List *pathkeys = merge_pathkeys(plan, side);
	Path *presorted = join_sorted_input(request, side, pathkeys);
	Path *sorted = (Path *) create_sort_path(request->root, request->rel[side],
											 request->input[side], pathkeys, -1);

	return presorted != NULL && presorted->total_cost <= sorted->total_cost ? presorted : sorted;
}

static void
choose_inputs(MergePlan *plan)
{
	const JoinRequest *request = plan->request;
	JoinOffer *offer = &plan->offer;

	for (JoinSide side = OUTER_SIDE; side <= INNER_SIDE; side++)
	{
		offer->direct[side] = plan->index[side] != NULL;
		if (offer->direct[side])
		{
			offer->input[side] =
				scan_of_tables(request->root, request->rel[side], plan->indexes[side]);
			offer->input[side]->startup_cost = request->rel[side]->baserestrictcost.startup;
			continue;
		}
		offer->input[side] = sorted_path(plan, side);
		for (int i = 0; i < plan->spec.ncolumns; i++)
			offer->exprs[side] = lappend(offer->exprs[side], plan->keys[i]->expr[side]);
	}
	if (!offer->direct[OUTER_SIDE])
		offer->pathkeys = offer->input[OUTER_SIDE]->pathkeys;
	else if (plan->schedule->npasses == 1)
		offer->pathkeys = build_index_pathkeys(
			request->root,
			list_nth(plan->indexes[OUTER_SIDE], plan->schedule->passes[0].table[OUTER_SIDE]),
			ForwardScanDirection);
	if (request->partial && offer->direct[OUTER_SIDE])
		offer->parallel_workers = request->input[OUTER_SIDE]->parallel_workers;
}

/* Offers the join with these indexes, of which one may be NULL. Returns the columns matched. */
static int
try_indexes(const JoinRequest *request, IndexOptInfo *outer, IndexOptInfo *inner, int min_columns)
{
	MergePlan plan = {.request = request, .index = {outer, inner}};

	for (JoinSide side = OUTER_SIDE; side <= INNER_SIDE; side++)
	{
		if (plan.index[side] == NULL)
			continue;
		plan.spec.index[side] = plan.index[side]->indexoid;
		plan.spec.has_hidden_rows |=
			request->rel[side]->baserestrict_min_security < request->root->qual_security_level;
	}
	match_columns(&plan);
	if (plan.spec.ncolumns < min_columns)
		return plan.spec.ncolumns;

	find_limits(&plan);
	if (!make_schedule(&plan))
		return plan.spec.ncolumns;
	choose_inputs(&plan);
	if (estimate_merge_join(&plan))
		join_offer(request, &plan.offer);
	return plan.spec.ncolumns;
}

static bool
can_test_twice(List *conditions)
{
	Node *clauses = (Node *) extract_actual_clauses(conditions, false);

	return !contain_volatile_functions(clauses) && !contain_subplans(clauses);
}

static void
consider_bf_merge_join(const JoinRequest *request)
{
	if (request->keys == NIL)
	{
		join_decline(request, "the join has no equality", NULL);
		return;
	}

	/* A right join is offered again as a left one. */
	if (request->jointype == JOIN_RIGHT)
		return;
	if (request->jointype == JOIN_FULL && !can_test_twice(request->conditions))
	{
		join_decline(request, "a condition of the full join is volatile, or has a subquery", NULL);
		return;
	}

	List *outer_indexes = first_tables_indexes(request, OUTER_SIDE);
	List *inner_indexes = first_tables_indexes(request, INNER_SIDE);
	bool has_one_index = false;
	int paired_columns = 0;
	ListCell *outer;
	ListCell *inner;

	foreach(outer, outer_indexes)
	{
		foreach(inner, inner_indexes)
		{
			int columns = try_indexes(request, lfirst(outer), lfirst(inner), 1);

			paired_columns = Max(paired_columns, columns);
		}
	}

	/* Sorting a side that has a fitting index pays only if its conditions leave few rows. */
	for (JoinSide side = OUTER_SIDE; side <= INNER_SIDE; side++)
	{
		bool other_is_whole = request->rel[OTHER_SIDE(side)]->baserestrictinfo == NIL;
		int min_columns = other_is_whole || request->forced ? paired_columns + 1 : 1;
		ListCell *cell;

		if (request->partial && side == OUTER_SIDE)
			continue;
		foreach(cell, side == OUTER_SIDE ? outer_indexes : inner_indexes)
			has_one_index |= try_indexes(request, side == OUTER_SIDE ? lfirst(cell) : NULL,
										 side == INNER_SIDE ? lfirst(cell) : NULL, min_columns) > 0;
	}
	if (paired_columns == 0 && !has_one_index)
		join_decline(request, "no usable bbtree index starts with a join key", NULL);
}

const JoinMethod bf_merge_join_method = {
	.name = "BF Merge Join",
	.enabled = &enable_bf_merge_join,
	.stock_enabled = &enable_mergejoin,
	.consider = consider_bf_merge_join,
	.spec_size = sizeof(MergeSchedule),
	.state_size = sizeof(BFMergeJoin),
	.begin = bf_merge_begin,
	.next = bf_merge_next,
	.rescan = bf_merge_rescan,
	.end = bf_merge_end,
	.counters = bf_merge_counters,
	.explain = bf_merge_explain,
	.shared_size = bf_merge_shared_size,
	.shared_init = bf_merge_shared_init,
	.shared_reset = bf_merge_shared_reset,
};
