/*
 * remote_site.c
 *	  A postgres_fdw scan whose remote query can be given further conditions.
 *
 * Whether a filter, a key list or nothing is best is known only once the keys are counted. By then
 * the scan has begun, which fixes its user mapping and its savepoint, so it is never begun again.
 * Instead the site stands between the scan node and postgres_fdw's callbacks. Before the first row
 * it has remote_cursor.c declare the remote cursor, and at a rescan it decides whether that still
 * serves.
 */
#include "postgres.h"

#include "executor/execAsync.h"
#include "executor/executor.h"
#include "miscadmin.h"
#include "nodes/makefuncs.h"
#include "nodes/nodeFuncs.h"
#include "tcop/pquery.h"
#include "utils/guc.h"

#include "join_nodes/bloom/remote/remote_cursor.h"
#include "join_nodes/bloom/remote/servers.h"
#include "support/exprs.h"

/* After a short first fetch, each is so many times the last. */
#define FETCH_GROWTH 8.0

static inline BloomSite *
site_of(const ForeignScanState *scan)
{
	return (BloomSite *) scan->fdwroutine;
}

/* After a refusal the conditions are gone, so this takes two turns at most. */
static inline void
open_if_outdated(BloomSite *site)
{
	site->was_read = true;
	while (unlikely(site->outdated) && !site->skipped)
		bloom_open_cursors(list_make1(site));
}

static bool
replay_row(BloomSite *site)
{
	HeapTuple row = &site->replayed;
	Size bytes;

	ExecClearTuple(site->scan->ss.ss_ScanTupleSlot);
	if ((row->t_data = bloom_store_next(site->kept, &bytes)) == NULL)
		return false;
	row->t_len = bytes;
	row->t_self = row->t_data->t_ctid;
	ExecStoreHeapTuple(row, site->scan->ss.ss_ScanTupleSlot, false);
	return true;
}

/* Stock might have needed no file, so none is written where that could fail the query. */
static void
keep_row(BloomSite *site, TupleTableSlot *slot)
{
	HeapTuple row = ExecFetchSlotHeapTuple(slot, false, NULL);

	if (temp_file_limit >= 0 && bloom_store_is_full(site->kept, row->t_len))
		bloom_store_close(&site->kept);
	else
		bloom_store_put(site->kept, row->t_data, row->t_len);
}

static TupleTableSlot *
next_row(ForeignScanState *scan)
{
	BloomSite *site = site_of(scan);
	TupleTableSlot *slot = scan->ss.ss_ScanTupleSlot;

	open_if_outdated(site);
	if (site->skipped)
		return ExecClearTuple(slot);
	if (site->replaying && (site->replaying = replay_row(site)))
		return slot;
	if (site->kept_all)
		return ExecClearTuple(slot);

	slot = site->fdw->IterateForeignScan(scan);
	if (TupIsNull(slot) || site->state == NULL)
		return slot;
	if (site->kept != NULL)
		keep_row(site, slot);

	/* While the scan has rows at hand, it has no fetch under way. */
	if (site->state->fetch_size == site->state->row_count)
		site->state->fetch_size =
			(int) Min(site->state->row_count * FETCH_GROWTH, site->fetch_size);
	return slot;
}

/* postgres_fdw runs the node only while it has rows of its own at hand. */
static void
request_row(AsyncRequest *request)
{
	PlanState *node = request->requestee;
	BloomSite *site = site_of((ForeignScanState *) node);
	TupleTableSlot *slot = NULL;

	open_if_outdated(site);
	if (site->replaying)
		slot = node->ExecProcNodeReal(node);
	if (!TupIsNull(slot))
		ExecAsyncRequestDone(request, slot);
	else if (site->skipped || site->kept_all)
		ExecAsyncRequestDone(request, NULL);
	else
		site->fdw->ForeignAsyncRequest(request);
}

static void
rescan(ForeignScanState *scan)
{
	BloomSite *site = site_of(scan);
	FdwScanState *state = site->state;
	const AsyncRequest *awaited = state ? state->mapping->awaited : NULL;

	site->was_read = false;
	if (OidIsValid(site->late_user))
		return;
	if (state == NULL || (awaited != NULL && awaited->requestee == &scan->ss.ps))
	{
		/* In older minor releases it is for the scan, not the Append, to wait for that reply. */
		site->fdw->ReScanForeignScan(scan);
		site->outdated = true;
	}
	else if (bms_overlap(scan->ss.ps.chgParam, site->executor_parameters))
	{
		site->keeps_rows = false;
		site->outdated = true;
	}
	else if (site->kept != NULL)
	{
		bloom_store_rewind(site->kept);
		site->replaying = true;
	}
	else if (state->fetches <= 1)
		state->next_row = 0;
	else if (!site->outdated)
		bloom_site_keep_rows(site);
}

static void
end_scan(ForeignScanState *scan)
{
	bloom_store_close(&site_of(scan)->kept);
	site_of(scan)->fdw->EndForeignScan(scan);
}

/* Shows the query that was sent. The plan may be cached and shared, so a copy is changed. */
static void
explain_scan(ForeignScanState *scan, struct ExplainState *es)
{
	BloomSite *site = site_of(scan);
	ForeignScanState shown = *scan;
	ForeignScan plan = *site->plan;

	if (site->sent_sql != NULL)
	{
		plan.fdw_private = list_copy(plan.fdw_private);
		lfirst(list_nth_cell(plan.fdw_private, FDW_PRIVATE_SQL)) = makeString(site->sent_sql);
	}
	shown.ss.ps.plan = &plan.scan.plan;
	site->fdw->ExplainForeignScan(&shown, es);
}

static bool
add_executor_parameters(Node *node, Bitmapset **ids)
{
	if (node == NULL)
		return false;
	if (IsA(node, Param) && ((Param *) node)->paramkind == PARAM_EXEC)
		*ids = bms_add_member(*ids, ((Param *) node)->paramid);
	return expression_tree_walker(node, add_executor_parameters, ids);
}

Bitmapset *
bloom_executor_parameters(List *exprs)
{
	Bitmapset *ids = NULL;

	(void) add_executor_parameters((Node *) exprs, &ids);
	return ids;
}

static bool
private_item_is(const ForeignScan *plan, int item, NodeTag tag)
{
	Node *node = item < list_length(plan->fdw_private) ? list_nth(plan->fdw_private, item) : NULL;

	return node != NULL && nodeTag(node) == tag;
}

static bool
can_be_site(const Plan *node)
{
	const ForeignScan *plan = (const ForeignScan *) node;

	return IsA(node, ForeignScan) && plan->operation == CMD_SELECT &&
		   bloom_is_postgres_fdw(plan->fs_server) &&
		   private_item_is(plan, FDW_PRIVATE_SQL, T_String) &&
		   private_item_is(plan, FDW_PRIVATE_FETCHED, T_IntList) &&
		   private_item_is(plan, FDW_PRIVATE_FETCH_SIZE, T_Integer);
}

BloomSite *
bloom_site(PlanState *node)
{
	ForeignScanState *scan = (ForeignScanState *) node;
	ForeignScan *plan = (ForeignScan *) node->plan;
	BloomSite *site;

	if (IsA(node, ForeignScanState) && scan->fdwroutine->IterateForeignScan == next_row)
		return site_of(scan);
	if (!can_be_site(node->plan))
		return NULL;

	site = palloc(sizeof(BloomSite));
	*site = (BloomSite){.routine = *scan->fdwroutine,
						.fdw = scan->fdwroutine,
						.scan = scan,
						.plan = plan,
						.sql = strVal(list_nth(plan->fdw_private, FDW_PRIVATE_SQL)),
						.fetched = list_nth(plan->fdw_private, FDW_PRIVATE_FETCHED),
						.fetch_size = intVal(list_nth(plan->fdw_private, FDW_PRIVATE_FETCH_SIZE)),
						.executor_parameters = bloom_executor_parameters(plan->fdw_exprs),
						.memory_kb = work_mem,
						.outdated = true};
	site->first_fetch = site->fetch_size;
	site->routine.IterateForeignScan = next_row;
	site->routine.ForeignAsyncRequest = request_row;
	site->routine.ReScanForeignScan = rescan;
	site->routine.EndForeignScan = end_scan;
	site->routine.ExplainForeignScan = explain_scan;
	scan->fdwroutine = &site->routine;
	bloom_site_find_state(site);
	return site;
}

/*
 * A scan that begins under a savepoint opens one on the remote server too, and loses its cursor if
 * that is rolled back. Only a cursor of the user's can be read under a later savepoint than it
 * began. That of a FOR loop, which is pinned, is not.
 */
bool
bloom_runs_in_one_go(void)
{
	return ActivePortal == NULL || !ActivePortal->visible || ActivePortal->name[0] == '\0' ||
		   ActivePortal->portalPinned;
}

static bool
is_table_scan(const Plan *plan)
{
	return IsA(plan, SeqScan) || IsA(plan, IndexScan) || IsA(plan, IndexOnlyScan) ||
		   IsA(plan, BitmapHeapScan);
}

static bool
is_append_of_shards(const Plan *plan)
{
	bool has_site = false;
	ListCell *cell;

	if (!IsA(plan, Append))
		return false;
	foreach(cell, ((const Append *) plan)->appendplans)
	{
		const Plan *child = lfirst(cell);

		if (can_be_site(child) && outerPlan(child) == NULL)
			has_site = true;
		else if (!is_table_scan(child))
			return false;
	}
	return has_site;
}

/* Started as for EXPLAIN, postgres_fdw does nothing. Local partitions are then started properly. */
PlanState *
bloom_init_shards(Plan *plan, EState *estate, int eflags)
{
	AppendState *append;

	if ((eflags & EXEC_FLAG_EXPLAIN_ONLY) || estate->es_epq_active || !bloom_runs_in_one_go() ||
		!is_append_of_shards(plan))
		return ExecInitNode(plan, estate, eflags);

	append = castNode(AppendState, ExecInitNode(plan, estate, eflags | EXEC_FLAG_EXPLAIN_ONLY));
	for (int i = 0; i < append->as_nplans; i++)
	{
		PlanState *child = append->appendplans[i];
		BloomSite *site = bloom_site(child);

		if (site != NULL)
			site->late_user = GetUserId();
		else
		{
			ExecEndNode(child);
			append->appendplans[i] = ExecInitNode(child->plan, estate, eflags);
		}
	}
	return &append->ps;
}

int
bloom_site_column(const BloomSite *site, int position)
{
	Expr *expr = list_nth_node(TargetEntry, site->plan->scan.plan.targetlist, position)->expr;
	ListCell *cell;

	expr = without_relabeling(expr);
	if (!IsA(expr, Var) || ((Var *) expr)->varattno <= 0)
		return 0;
	foreach(cell, site->fetched)
		if (lfirst_int(cell) == ((Var *) expr)->varattno)
			return foreach_current_index(cell) + 1;
	return 0;
}

Var *
bloom_site_column_origin(const BloomSite *site, int column, Oid *table)
{
	int number = list_nth_int(site->fetched, column - 1);
	int relid = (int) site->plan->scan.scanrelid;
	Var *origin;

	if (number <= 0)
		return NULL;
	if (relid > 0)
	{
		Form_pg_attribute attribute =
			TupleDescAttr(site->scan->ss.ss_ScanTupleSlot->tts_tupleDescriptor, number - 1);

		origin = makeVar(relid, (AttrNumber) number, attribute->atttypid, attribute->atttypmod,
						 attribute->attcollation, 0);
	}
	else
		origin = (Var *) list_nth_node(TargetEntry, site->plan->fdw_scan_tlist, number - 1)->expr;
	if (!IsA(origin, Var) || origin->varattno <= 0)
		return NULL;
	*table = exec_rt_fetch(origin->varno, site->scan->ss.ps.state)->relid;
	return origin;
}

void
bloom_site_set_form(BloomSite *site, BloomCondition *condition, BloomForm form)
{
	ListCell *cell;

	Assert(list_member_ptr(site->conditions, condition));
	if (bloom_condition_is_sent(condition) || form >= FORM_FILTER)
	{
		site->keeps_rows = false;
		site->outdated = true;
	}
	condition->form = form;
	site->skipped = false;
	foreach(cell, site->conditions)
		site->skipped |= ((BloomCondition *) lfirst(cell))->form == FORM_NO_ROWS;
}

void
bloom_site_keep_rows(BloomSite *site)
{
	site->keeps_rows = true;
	site->outdated |= site->kept == NULL;
}
