/*
 * page_scan.c
 *	  Reading a sequential scan a page at a time.
 */
#include "postgres.h"

#include "access/heapam.h"
#include "access/tableam.h"
#include "executor/executor.h"
#include "executor/instrument.h"
#include "miscadmin.h"
#include "optimizer/optimizer.h"
#include "pgstat.h"
#include "storage/bufmgr.h"
#include "utils/snapmgr.h"
#include "utils/syscache.h"

#include "join_nodes/executor/page_scan.h"
#include "join_nodes/executor/page_tests.h"

static bool
has_row_security(Oid table)
{
	HeapTuple tuple = SearchSysCache1(RELOID, ObjectIdGetDatum(table));
	bool enabled;

	if (!HeapTupleIsValid(tuple))
		elog(ERROR, "cache lookup failed for relation %u", table);
	enabled = ((Form_pg_class) GETSTRUCT(tuple))->relrowsecurity;
	ReleaseSysCache(tuple);
	return enabled;
}

/*
 * A plan no longer says which conditions are there for security.  They may come from the table,
 * from its parent, from a barrier view that is read, or from one that is written to.
 */
bool
scan_may_hide_rows(const ScanState *scan)
{
	const PlannedStmt *statement = scan->ps.state->es_plannedstmt;
	bool writes = statement->commandType != CMD_SELECT || statement->hasModifyingCTE;
	ListCell *cell;

	foreach(cell, scan->ps.state->es_range_table)
	{
		const RangeTblEntry *entry = lfirst(cell);

		if (entry->security_barrier || (writes && entry->relkind == RELKIND_VIEW) ||
			(entry->rtekind == RTE_RELATION && entry->inh && has_row_security(entry->relid)))
			return true;
	}
	return scan->ss_currentRelation->rd_rel->relrowsecurity;
}

static bool
can_read_pages(PlanState *node)
{
	return IsA(node, SeqScanState) &&
		   ((ScanState *) node)->ss_currentRelation->rd_tableam == GetHeapamTableAmRoutine() &&
		   node->state->es_epq_active == NULL && IsMVCCSnapshot(node->state->es_snapshot) &&
		   !contain_volatile_functions((Node *) node->plan->qual) &&
		   !contain_volatile_functions((Node *) node->plan->targetlist);
}

/* Returns whether all columns of the output are ordinary ones. */
static bool
find_attributes(PageScan *reader, List *targetlist)
{
	bool ordinary = true;
	ListCell *cell;

	reader->attributes = palloc(list_length(targetlist) * sizeof(int));
	foreach(cell, targetlist)
	{
		Expr *expr = lfirst_node(TargetEntry, cell)->expr;
		int attribute = IsA(expr, Var) ? ((Var *) expr)->varattno - 1 : -1;

		reader->attributes[reader->column_count++] = attribute;
		reader->attribute_limit = Max(reader->attribute_limit, attribute + 1);
		ordinary &= attribute >= 0;
	}
	return ordinary;
}

static PageScan *
create_reader(PlanState *node, bool gives_slots)
{
	ScanState *scan = (ScanState *) node;
	PageScan *reader;
	bool complete;

	if (!can_read_pages(node))
		return NULL;
	reader = palloc0(sizeof(PageScan));
	reader->scan = (SeqScanState *) node;
	reader->gives_slots = gives_slots;
	if (!find_attributes(reader, node->plan->targetlist) && !gives_slots)
		return NULL;
	heap_format_init(&reader->format, RelationGetDescr(scan->ss_currentRelation));
	reader->tests = page_tests_create(scan, &reader->format, &complete);
	reader->has_row_conditions = !complete;

	/* The caller may hash and count a page's rows before it asks whether they are accepted. */
	if (reader->has_row_conditions && scan_may_hide_rows(scan))
		return NULL;
	if (reader->has_row_conditions || gives_slots)
		reader->items = palloc(BLCKSZ / MAXIMUM_ALIGNOF * sizeof(OffsetNumber));
	return reader;
}

PageScan *
page_scan_create(PlanState *node)
{
	return create_reader(node, false);
}

PageScan *
page_scan_create_for_slots(PlanState *node)
{
	return create_reader(node, true);
}

static HeapScanDesc
open_scan(SeqScanState *node)
{
	if (node->ss.ss_currentScanDesc == NULL)
	{
		EState *estate = node->ss.ps.state;
		MemoryContext caller = MemoryContextSwitchTo(estate->es_query_cxt);

		node->ss.ss_currentScanDesc =
			table_beginscan(node->ss.ss_currentRelation, estate->es_snapshot, 0, NULL);
		MemoryContextSwitchTo(caller);
	}
	return (HeapScanDesc) node->ss.ss_currentScanDesc;
}

/* The scan has just returned the first visible row of a page: takes the others along. */
static void
take_page(PageScan *reader, HeapScanDesc scan)
{
	Page page = BufferGetPage(scan->rs_cbuf);
	Relation table = scan->rs_base.rs_rd;
	int count = (int) scan->rs_ntuples;

	Assert(scan->rs_base.rs_flags & SO_ALLOW_PAGEMODE);
	Assert(scan->rs_cindex == 0);
	for (int i = 0; i < count; i++)
	{
		reader->tuples[i] =
			(HeapTupleHeader) PageGetItem(page, PageGetItemId(page, scan->rs_vistuples[i]));
		__builtin_prefetch(&reader->tuples[i]->t_hoff);
	}
	if (reader->items != NULL)
		for (int i = 0; i < count; i++)
			reader->items[((char *) reader->tuples[i] - page) / MAXIMUM_ALIGNOF] =
				scan->rs_vistuples[i];

	/* Despite its name, this adds to the counter that heap_getnext() adds one to. */
	pgstat_count_index_tuples(table, count - 1);
	scan->rs_cindex = scan->rs_ntuples - 1;
	reader->count = count;
}

static inline Instrumentation *
own_instrument(const PageScan *reader)
{
	return reader->gives_slots ? NULL : reader->scan->ss.ps.instrument;
}

bool
page_scan_next_page(PageScan *reader)
{
	PlanState *node = &reader->scan->ss.ps;
	HeapScanDesc scan;

	if (node->chgParam != NULL && !reader->gives_slots)
		ExecReScan(node);
	if (own_instrument(reader) != NULL)
		InstrStartNode(node->instrument);

	scan = open_scan(reader->scan);
	reader->count = 0;
	reader->accepted = NULL;
	if (reader->items != NULL)
		ExecClearTuple(reader->scan->ss.ss_ScanTupleSlot);
	while (reader->count == 0 && heap_getnext(&scan->rs_base, ForwardScanDirection) != NULL)
	{
		CHECK_FOR_INTERRUPTS();
		take_page(reader, scan);
		if (reader->tests != NULL)
			reader->count = page_tests_apply(reader->tests, reader->tuples, reader->count);
		InstrCountFiltered1(node, (int) scan->rs_ntuples - reader->count);
	}

	if (own_instrument(reader) != NULL)
		InstrStopNode(node->instrument, reader->has_row_conditions ? 0 : reader->count);
	return reader->count > 0;
}

bool
page_scan_is_on_page(const PageScan *reader)
{
	HeapScanDesc scan = (HeapScanDesc) reader->scan->ss.ss_currentScanDesc;

	return scan != NULL && scan->rs_inited;
}

/* Makes a row the one that the scan's own expressions read. */
static void
store_row(PageScan *reader, int row)
{
	ScanState *node = &reader->scan->ss;
	HeapScanDesc scan = (HeapScanDesc) node->ss_currentScanDesc;
	Page page = BufferGetPage(scan->rs_cbuf);
	OffsetNumber item = reader->items[((char *) reader->tuples[row] - page) / MAXIMUM_ALIGNOF];

	reader->stored.t_data = reader->tuples[row];
	reader->stored.t_len = ItemIdGetLength(PageGetItemId(page, item));
	reader->stored.t_tableOid = RelationGetRelid(node->ss_currentRelation);
	ItemPointerSet(&reader->stored.t_self, scan->rs_cblock, item);
	ResetExprContext(node->ps.ps_ExprContext);
	node->ps.ps_ExprContext->ecxt_scantuple =
		ExecStoreBufferHeapTuple(&reader->stored, node->ss_ScanTupleSlot, scan->rs_cbuf);
}

/* Runs all of the scan's conditions, so that they keep their order.  It may be asked twice. */
bool
page_scan_test_row(PageScan *reader, int row)
{
	PlanState *node = &reader->scan->ss.ps;
	bool accepted;

	if (reader->tuples[row] == reader->accepted)
		return true;
	if (own_instrument(reader) != NULL)
		InstrStartNode(node->instrument);
	CHECK_FOR_INTERRUPTS();
	store_row(reader, row);
	accepted = ExecQual(node->qual, node->ps_ExprContext);
	reader->accepted = accepted ? reader->tuples[row] : NULL;
	InstrCountFiltered1(node, !accepted);
	if (own_instrument(reader) != NULL)
		InstrStopNode(node->instrument, accepted);
	return accepted;
}

TupleTableSlot *
page_scan_slot(PageScan *reader, int row)
{
	ScanState *node = &reader->scan->ss;

	if (reader->tuples[row] != reader->accepted)
		store_row(reader, row);
	return node->ps.ps_ProjInfo != NULL ? ExecProject(node->ps.ps_ProjInfo)
										: node->ss_ScanTupleSlot;
}
