/*
 * alternatives.c
 *	  A join on "a.x = b.x OR a.y = b.y" as a hash join for each alternative.
 *
 * Set Overlap Join reads its outer input again for each memory load of the inner one, so its time
 * grows with the product of their sizes.  Hash joins spill instead.  The path made here is
 *
 *		Append
 *		  Hash Join   a.x = b.x
 *		  Hash Join   a.y = b.y, and (a.x = b.x) IS NOT TRUE
 *
 * of stock's nodes and at stock's costs.  Bloom Join takes their place later.
 */
#include "postgres.h"

#include "catalog/pg_class.h"
#include "miscadmin.h"
#include "nodes/makefuncs.h"
#include "nodes/nodeFuncs.h"
#include "optimizer/cost.h"
#include "optimizer/pathnode.h"
#include "optimizer/restrictinfo.h"
#include "parser/parsetree.h"
#include "utils/guc.h"
#include "utils/lsyscache.h"

#include "join_nodes/bloom/candidate.h"
#include "join_nodes/planner/ahead.h"
#include "join_nodes/planner/step_costs.h"

/* Each reads both tables. */
#define MAX_ALTERNATIVES 4

/* The conditions of one hash join. */
typedef struct Alternative
{
	List *conditions;
	List *keys; /* those of them that are hashed */
} Alternative;

/* Two scans of a table must give the same rows, and their plans may share no subquery. */
static bool
can_be_read_again(PlannerInfo *root, const RelOptInfo *rel)
{
	if (rel->reloptkind != RELOPT_BASEREL)
		return false;

	const RangeTblEntry *table = planner_rt_fetch(rel->relid, root);

	return table->rtekind == RTE_RELATION && !table->inh && table->tablesample == NULL &&
		   (table->relkind == RELKIND_RELATION || table->relkind == RELKIND_MATVIEW) &&
		   expr_risk(root, (Node *) list_make2(rel->baserestrictinfo, rel->reltarget->exprs)) ==
			   RISK_NONE;
}

/* expr_risk() takes a placeholder as computed, but here each alternative computes it anew. */
static bool
has_risky_placeholder(PlannerInfo *root, Relids relids)
{
	ListCell *cell;

	foreach(cell, root->placeholder_list)
	{
		const PlaceHolderInfo *placeholder = lfirst(cell);

		if (bms_is_subset(placeholder->ph_eval_at, relids) &&
			expr_risk(root, (Node *) placeholder->ph_var->phexpr) != RISK_NONE)
			return true;
	}
	return false;
}

static bool
outgrows_memory(const Path *input)
{
	return input->rows * (packed_row_bytes(input) + sizeof(HashRecord) + HASH_SLOT_BYTES_PER_ROW) >
		   (double) get_hash_memory_limit();
}

/* After a concurrent update, only the first scan of a table would be given the row to test again.
 */
static bool
may_split(const JoinRequest *request)
{
	PlannerInfo *root = request->root;

	return request->jointype == JOIN_INNER && !request->forced && enable_hashjoin &&
		   temp_file_limit < 0 && root->rowMarks == NIL &&
		   (root->parse->commandType == CMD_SELECT || root->parse->commandType == CMD_INSERT) &&
		   outgrows_memory(request->rel[OUTER_SIDE]->cheapest_total_path) &&
		   outgrows_memory(request->rel[INNER_SIDE]->cheapest_total_path) &&
		   can_be_read_again(root, request->rel[OUTER_SIDE]) &&
		   can_be_read_again(root, request->rel[INNER_SIDE]) &&
		   !has_risky_placeholder(root, request->joinrel->relids) &&
		   expr_risk(root, (Node *) list_make2(request->extra->restrictlist,
											   request->joinrel->reltarget->exprs)) == RISK_NONE;
}

/* A user's operator may be declared HASHES and be in no hash family, or have no commutator. */
static bool
has_hash_functions(Oid opno)
{
	RegProcedure left;
	RegProcedure right;

	return OidIsValid(opno) && get_op_hash_functions(opno, &left, &right);
}

static void
add_condition(const JoinRequest *request, Alternative *alternative, Expr *clause)
{
	RestrictInfo *rinfo = make_simple_restrictinfo(request->root, clause);
	const OpExpr *op = (const OpExpr *) clause;
	const JoinKeyClause *key;

	if (rinfo->can_join && op_hashjoinable(op->opno, exprType(linitial(op->args))) &&
		has_hash_functions(op->opno) && has_hash_functions(get_commutator(op->opno)))
		rinfo->hashjoinoperator = op->opno;
	if ((key = join_condition_as_key(request, rinfo)) != NULL && key->hashable)
	{
		rinfo->outer_is_left = key->outer_is_left;
		alternative->keys = lappend(alternative->keys, rinfo);
	}
	alternative->conditions = lappend(alternative->conditions, rinfo);
}

static Expr *
is_not_true(Expr *condition)
{
	BooleanTest *test = makeNode(BooleanTest);

	test->arg = condition;
	test->booltesttype = IS_NOT_TRUE;
	test->location = -1;
	return &test->xpr;
}

/* NIL unless the condition is an OR in which each arm has a key. */
static List *
alternatives_of(const JoinRequest *request, RestrictInfo *rinfo)
{
	List *arms = is_orclause(rinfo->clause) ? ((BoolExpr *) rinfo->clause)->args : NIL;
	List *alternatives = NIL;
	ListCell *cell;

	for (int arm = 0; arm < list_length(arms) && list_length(arms) <= MAX_ALTERNATIVES; arm++)
	{
		Alternative *alternative = palloc0(sizeof(Alternative));

		alternative->conditions = list_delete_ptr(list_copy(request->extra->restrictlist), rinfo);
		foreach(cell, make_ands_implicit(list_nth(arms, arm)))
			add_condition(request, alternative, lfirst(cell));
		if (alternative->keys == NIL)
			return NIL;
		for (int earlier = 0; earlier < arm; earlier++)
			add_condition(request, alternative, is_not_true(list_nth(arms, earlier)));
		alternatives = lappend(alternatives, alternative);
	}
	return alternatives;
}

static void
add_append_path(const JoinRequest *request, List *alternatives)
{
	List *partial_inners = request->rel[INNER_SIDE]->partial_pathlist;
	bool shares_table = request->partial && enable_parallel_hash && partial_inners != NIL;
	Path *outer = request->input[OUTER_SIDE];
	Path *inner = shares_table ? linitial(partial_inners) : request->input[INNER_SIDE];
	List *joins = NIL;
	ListCell *cell;

	foreach(cell, alternatives)
	{
		const Alternative *alternative = lfirst(cell);
		JoinCostWorkspace workspace;
		Path *join;

		initial_cost_hashjoin(request->root, &workspace, JOIN_INNER, alternative->keys, outer,
							  inner, request->extra, shares_table);
		join = (Path *) create_hashjoin_path(request->root, request->joinrel, JOIN_INNER,
											 &workspace, request->extra, outer, inner, shares_table,
											 alternative->conditions, NULL, alternative->keys);
		join->rows = clamp_row_est(join->rows / list_length(alternatives));
		joins = lappend(joins, join);
	}

	Path *append = (Path *) create_append_path(request->root, request->joinrel, joins, NIL, NIL,
											   NULL, outer->parallel_workers, false, -1);

	if (!request->partial)
		add_path(request->joinrel, append);
	else if (append->parallel_safe)
		add_partial_path(request->joinrel, append);
}

void
bloom_consider_alternatives(const JoinRequest *request)
{
	ListCell *cell;

	if (!may_split(request))
		return;
	foreach(cell, request->conditions)
	{
		List *alternatives = alternatives_of(request, lfirst(cell));

		if (alternatives != NIL)
		{
			add_append_path(request, alternatives);
			return;
		}
	}
}
