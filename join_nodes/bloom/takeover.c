/*
 * takeover.c
 *	  Puts a Bloom Join in the place of stock's Hash Join, in a finished plan.
 *
 * The plan keeps its shape and its costs.  The node hashes the same input, reads the inputs in the
 * same order and evaluates the same conditions, so whatever made stock's plan right still holds.
 */
#include "postgres.h"

#include "access/transam.h"
#include "executor/nodeHash.h"
#include "miscadmin.h"
#include "nodes/makefuncs.h"
#include "nodes/nodeFuncs.h"
#include "optimizer/optimizer.h"
#include "utils/guc.h"
#include "utils/lsyscache.h"

#include "support/exprs.h"
#include "support/settings.h"
#include "join_nodes/bloom/gather.h"
#include "join_nodes/bloom/state.h"
#include "join_nodes/bloom/takeover.h"
#include "join_nodes/executor/plan_format.h"
#include "join_nodes/planner/ahead.h"

/* With fewer rows in both inputs together, the join's time is that of starting it. */
#define MIN_ROWS 2000
#define MIN_SCANNED_ROWS 20000

/* The factor by which the estimate of a spilling join's bytes may be too low. */
#define SPILL_ESTIMATE_ERROR 100

/* A table that is estimated at less than one part in so many of its memory is trusted to fit. */
#define SURELY_RESIDENT 4

/* What the nodes above a plan node make of it. */
typedef struct PlanPlace
{
	bool is_drained; /* whatever reads more than one of its rows reads all */
	bool is_peeked;	 /* a join may read its first row, and then find that it needs none */
	bool is_partial; /* each process of a Gather runs it once */
	bool is_limited; /* it is below a LIMIT, or in a subquery */
} PlanPlace;

/* The columns of the new node's scan tuple. */
typedef struct Columns
{
	Plan *input[2];		/* stock's outer input, and the one under its Hash node */
	Bitmapset *used[2]; /* their columns that the join reads, from 1 */
	int *numbers[2];	/* of each such column in the scan tuple */
} Columns;

static bool
find_used_columns(Node *node, Columns *columns)
{
	const Var *var = (const Var *) node;

	if (node == NULL)
		return false;
	if (!IsA(node, Var))
		return expression_tree_walker(node, find_used_columns, columns);
	Assert(var->varno == OUTER_VAR || var->varno == INNER_VAR);
	columns->used[var->varno == INNER_VAR] =
		bms_add_member(columns->used[var->varno == INNER_VAR], var->varattno);
	return false;
}

static Node *
renumber(Node *node, Columns *columns)
{
	Var *var;

	if (node == NULL || !IsA(node, Var))
		return expression_tree_mutator(node, renumber, columns);
	var = copyObject((Var *) node);
	var->varattno = (AttrNumber) columns->numbers[var->varno == INNER_VAR][var->varattno];
	var->varno = INDEX_VAR;
	return (Node *) var;
}

/* Stock lets a scan return all of its table's columns, to save a projection.  We copy what it
 * returns. */
static bool
can_drop_column(const Plan *input, const TargetEntry *column)
{
	return IsA(column->expr, Var) &&
		   (IsA(input, SeqScan) || IsA(input, IndexScan) || IsA(input, IndexOnlyScan) ||
			IsA(input, BitmapHeapScan) || IsA(input, CteScan));
}

static List *
append_column(List *columns, Expr *expr)
{
	return lappend(columns,
				   makeTargetEntry(expr, (AttrNumber) (list_length(columns) + 1), NULL, false));
}

/* Makes one of stock's inputs the given side. */
static void
adopt_input(CustomScan *plan, Columns *columns, JoinSide stock_side, JoinSide side)
{
	Plan *input = columns->input[stock_side];
	List *kept = NIL;
	ListCell *cell;

	columns->numbers[stock_side] = palloc0((list_length(input->targetlist) + 1) * sizeof(int));
	foreach(cell, input->targetlist)
	{
		TargetEntry *column = flatCopyTargetEntry(lfirst(cell));
		int number = column->resno;

		if (!bms_is_member(number, columns->used[stock_side]) && can_drop_column(input, column))
			continue;
		kept = lappend(kept, column);
		column->resno = (AttrNumber) list_length(kept);
		plan->custom_scan_tlist = append_column(
			plan->custom_scan_tlist,
			(Expr *) makeVarFromTargetEntry(side == OUTER_SIDE ? OUTER_VAR : INNER_VAR, column));
		columns->numbers[stock_side][number] = list_length(plan->custom_scan_tlist);
	}
	input->targetlist = kept;
	*(side == OUTER_SIDE ? &plan->scan.plan.lefttree : &plan->scan.plan.righttree) = input;
}

static List *
describe_key(const OpExpr *equality, JoinSide probe)
{
	List *families =
		equality->opno < FirstGenbkiObjectId ? get_mergejoin_opfamilies(equality->opno) : NIL;
	Oid family = families != NIL ? linitial_oid(families) : InvalidOid;

	return list_make5_oid(equality->opno, equality->inputcollid,
						  family < FirstGenbkiObjectId ? family : InvalidOid, probe, false);
}

/* The left operand of each of stock's hash conditions is that of its outer input. */
static void
set_expressions(CustomScan *plan, const HashJoin *join, Columns *columns, JoinType jointype,
				const BloomPlan *bloom)
{
	List *equalities = (List *) renumber((Node *) join->hashclauses, columns);
	List *residual = (List *) renumber((Node *) join->join.joinqual, columns);
	JoinSide probe = OTHER_SIDE(bloom->build);
	List *operands[2] = {NIL, NIL};
	List *roles = NIL;
	List *keys = NIL;
	ListCell *cell;

	foreach(cell, equalities)
	{
		const OpExpr *equality = lfirst_node(OpExpr, cell);

		operands[probe] = lappend(operands[probe], linitial(equality->args));
		operands[bloom->build] = lappend(operands[bloom->build], lsecond(equality->args));
		roles = lappend_int(roles, ROLE_KEY);
		keys = lappend(keys, describe_key(equality, probe));
	}
	foreach(cell, residual)
		roles = lappend_int(roles, ROLE_RESIDUAL);
	for (JoinSide side = OUTER_SIDE; side <= INNER_SIDE; side++)
		foreach(cell, operands[side])
			plan->custom_scan_tlist = append_column(
				plan->custom_scan_tlist,
				(Expr *) makeNullConst(exprType(lfirst(cell)), exprTypmod(lfirst(cell)),
									   exprCollation(lfirst(cell))));

	plan->scan.plan.targetlist = (List *) renumber((Node *) join->join.plan.targetlist, columns);
	plan->scan.plan.qual = (List *) renumber((Node *) join->join.plan.qual, columns);
	plan->custom_exprs = list_make5(operands[OUTER_SIDE], operands[INNER_SIDE], NIL,
									list_concat(equalities, residual), NIL);
	plan->custom_private =
		list_make4(list_make5_int(false, false, jointype, JOIN_KEYS_GROUPED, false), roles, keys,
				   spec_as_node(bloom, sizeof(BloomPlan)));
}

/* A right semi or anti join becomes the plain kind, with the table built from its outer input. */
static Plan *
take_over(HashJoin *join, const PlanPlace *place)
{
	Plan *stock = &join->join.plan;
	Plan *hash = innerPlan(stock);
	JoinType jointype = compat_unmirrored_join_type(join->join.jointype);
	bool is_mirrored = jointype != join->join.jointype;
	Columns columns = {{outerPlan(stock), outerPlan(hash)}};
	CustomScan *plan = makeNode(CustomScan);
	BloomPlan bloom = {.build = is_mirrored ? OUTER_SIDE : INNER_SIDE,
					   .is_unique = join->join.inner_unique && !is_mirrored,
					   .shares_table = stock->parallel_aware};

	if (join_type_preserves(jointype, bloom.build))
		bloom.peeks = false;
	else
		bloom.peeks = join_type_preserves(jointype, OTHER_SIDE(bloom.build)) ||
					  outerPlan(stock)->startup_cost < hash->total_cost;

	plan->scan.plan = *stock;
	NodeSetTag(plan, T_CustomScan);

	/* Even a node that shares nothing needs shared memory for its counters. */
	plan->scan.plan.parallel_aware |= place->is_partial;
	plan->methods = GetCustomScanMethods(bloom_join_method.name, false);
	find_used_columns(
		(Node *) list_make4(stock->targetlist, stock->qual, join->join.joinqual, join->hashclauses),
		&columns);
	adopt_input(plan, &columns, is_mirrored ? INNER_SIDE : OUTER_SIDE, OUTER_SIDE);
	adopt_input(plan, &columns, is_mirrored ? OUTER_SIDE : INNER_SIDE, INNER_SIDE);
	set_expressions(plan, join, &columns, jointype, &bloom);
	return &plan->scan.plan;
}

/* Estimates are often far too low, but a scan reads its whole table whatever they say. */
static bool
has_enough_rows(const HashJoin *join)
{
	const Plan *plan = &join->join.plan;

	return joinery_force || outerPlan(plan)->plan_rows + innerPlan(plan)->plan_rows >= MIN_ROWS ||
		   plan->total_cost >= MIN_SCANNED_ROWS * cpu_tuple_cost;
}

/* Our rows may be larger than stock's, and we keep to work_mem where stock exceeds it. */
bool
bloom_may_exceed_temp_file_limit(double build_rows, int build_width, double probe_rows,
								 int probe_width)
{
	double build = SPILL_ESTIMATE_ERROR * build_rows * (double) (build_width + sizeof(HashRecord));
	double probe = SPILL_ESTIMATE_ERROR * probe_rows * (double) (probe_width + sizeof(HashRecord));

	return temp_file_limit >= 0 && build > (double) get_hash_memory_limit() / 2 &&
		   build + probe > temp_file_limit * 1024.0;
}

/* Pairs may come in another order than stock's, which matters if not all of them are tested. */
static bool
may_fail_for_a_skipped_pair(const HashJoin *join, const PlanPlace *place)
{
	bool skips_pairs =
		join->join.inner_unique ||
		join_type_stops_at_first_match(compat_unmirrored_join_type(join->join.jointype));

	return ((skips_pairs || !place->is_drained) &&
			expr_risk(NULL, (Node *) join->join.joinqual) != RISK_NONE) ||
		   (!place->is_drained && expr_risk(NULL, (Node *) join->join.plan.qual) != RISK_NONE);
}

static bool
drains_input(const Plan *plan, bool is_left, bool is_drained)
{
	if (plan_reads_input_at_once(plan))
		return true;
	switch (nodeTag(plan))
	{
		case T_HashJoin:
		case T_NestLoop:
			return is_drained && is_left;
		case T_Agg:
		case T_Append:
		case T_Gather:
		case T_GatherMerge:
		case T_Group:
		case T_IncrementalSort:
		case T_Material:
		case T_MergeAppend:
		case T_ProjectSet:
		case T_Result:
		case T_SubqueryScan:
		case T_Unique:
			return is_drained;
		default:
			return false;
	}
}

/* We spill sooner than stock and put off other rows, so we read further for the first results. */
static bool
may_fail_by_spilling(HashJoin *join, const PlanPlace *place)
{
	const Plan *hash = innerPlan(join);
	double bytes = hash->plan_rows * (double) (hash->plan_width + sizeof(HashRecord));

	return place->is_limited && !place->is_drained &&
		   bytes * SURELY_RESIDENT > (double) get_hash_memory_limit() &&
		   plan_may_fail_after_first_row(&join->join.plan);
}

static bool
can_take_over(HashJoin *join, const PlanPlace *place)
{
	const Plan *plan = &join->join.plan;
	ListCell *cell;

	/* Two processes could each return the same row of a shared table. */
	if (plan->parallel_aware && join->join.jointype != JOIN_SEMI &&
		compat_unmirrored_join_type(join->join.jointype) == JOIN_SEMI)
		return false;
	if (!has_enough_rows(join) || innerPlan(plan)->initPlan != NIL)
		return false;
	if (list_length(outerPlan(plan)->targetlist) + list_length(innerPlan(plan)->targetlist) +
			2 * list_length(join->hashclauses) >
		MaxTupleAttributeNumber)
		return false;
	foreach(cell, join->hashoperators)
		if (!op_strict(lfirst_oid(cell)))
			return false;
	return !bloom_may_exceed_temp_file_limit(
			   innerPlan(plan)->plan_rows, innerPlan(plan)->plan_width, outerPlan(plan)->plan_rows,
			   outerPlan(plan)->plan_width) &&
		   !may_fail_for_a_skipped_pair(join, place) && !may_fail_by_spilling(join, place);
}

/* NULL unless the plan is a Bloom Join. */
static BloomPlan *
spec_of(const Plan *plan)
{
	const CustomScan *join = (const CustomScan *) plan;

	if (!is_bloom_plan(plan))
		return NULL;
	return (BloomPlan *) VARDATA(
		DatumGetPointer(list_nth_node(Const, join->custom_private, PRIVATE_SPEC)->constvalue));
}

static PlanPlace
place_of_input(const Plan *plan, int input, PlanPlace place)
{
	const BloomPlan *bloom = spec_of(plan);
	bool streams = bloom != NULL ? input != (int) bloom->build : input == 0;

	if (plan_reads_input_at_once(plan) || (bloom != NULL && !streams))
		place.is_peeked = false;
	else if (streams)
		place.is_peeked |= bloom != NULL ? bloom->peeks : IsA(plan, HashJoin);
	if (bloom != NULL)
	{
		place.is_drained |= !streams;
		place.is_partial &= streams || bloom->shares_table;
		return place;
	}
	place.is_drained = drains_input(plan, streams, place.is_drained);
	place.is_limited |= IsA(plan, Limit);
	if (IsA(plan, Gather) || IsA(plan, GatherMerge))
		place.is_partial = true;
	else if (IsA(plan, CustomScan) || (!streams && !IsA(plan, Append) && !plan->parallel_aware))
		place.is_partial = false;
	return place;
}

static void
prepare_way_of_filter(PlannedStmt *statement, CustomScan *join)
{
	JoinSide probe = OTHER_SIDE(spec_of(&join->scan.plan)->build);
	List *inputs = plan_input_slots(&join->scan.plan);
	const Var *key = (Var *) without_relabeling(llast(list_nth(join->custom_exprs, probe)));
	int first = probe == OUTER_SIDE ? 0 : list_length((*(Plan **) linitial(inputs))->targetlist);

	if (IsA(key, Var) && !join_type_preserves(plan_setting(join, SETTING_JOINTYPE), probe))
		add_filter_carriers(statement, *(Plan **) list_nth(inputs, probe),
							key->varattno - 1 - first);
}

static bool
may_read_ahead(Plan *join, const PlanPlace *place)
{
	Plan **probe = list_nth(plan_input_slots(join), OTHER_SIDE(spec_of(join)->build));

	return place->is_drained && !(place->is_peeked && plan_may_fail_after_first_row(*probe));
}

static void
finish_node(PlannedStmt *statement, Plan **slot, PlanPlace place)
{
	ListCell *cell;

	if (*slot == NULL)
		return;
	check_stack_depth();
	if (IsA(*slot, HashJoin) && can_take_over((HashJoin *) *slot, &place))
		*slot = take_over((HashJoin *) *slot, &place);
	if (spec_of(*slot) != NULL)
		spec_of(*slot)->may_read_ahead = may_read_ahead(*slot, &place);
	foreach(cell, plan_input_slots(*slot))
		finish_node(statement, lfirst(cell),
					place_of_input(*slot, foreach_current_index(cell), place));
	if (spec_of(*slot) != NULL && statement->parallelModeNeeded)
		prepare_way_of_filter(statement, (CustomScan *) *slot);
}

/* The top of a plan may be read through a cursor, and that of a subquery by EXISTS. */
void
bloom_finish_plan(PlannedStmt *statement, const Query *query)
{
	ListCell *cell;

	if (!*bloom_join_method.enabled)
		return;
	finish_node(statement, &statement->planTree, (PlanPlace){0});
	foreach(cell, statement->subplans)
		finish_node(statement, (Plan **) &lfirst(cell), (PlanPlace){.is_limited = true});
	bloom_reconsider_jit(statement);
}
