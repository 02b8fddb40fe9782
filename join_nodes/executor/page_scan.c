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
#include "pgstat.h"
#include "storage/bufmgr.h"
#include "utils/snapmgr.h"

#include "support/compat.h"
#include "join_nodes/executor/page_scan.h"

typedef struct HeapAttribute
{
	int16 length;
	bool by_value;
	char alignment;
	int offset; /* in the tuple last walked; -1 if the value is not in it */
} HeapAttribute;

typedef struct HeapColumn
{
	int attribute;
	int16 length;
	bool by_value;
	int fixed_offset; /* in a tuple without NULLs; -1 if that varies */
} HeapColumn;

static bool
returns_plain_columns(const Plan *plan)
{
	ListCell *cell;

	foreach(cell, plan->targetlist)
	{
		Expr *expr = lfirst_node(TargetEntry, cell)->expr;

		if (!IsA(expr, Var) || ((Var *) expr)->varattno <= 0)
			return false;
	}
	return true;
}

static void
describe_attributes(PageScan *reader, TupleDesc table)
{
	int offset = 0;

	reader->attributes = palloc(table->natts * sizeof(HeapAttribute));
	for (int i = 0; i < table->natts; i++)
	{
		Form_pg_attribute attribute = TupleDescAttr(table, i);

		if (offset >= 0)
		{
			int aligned = att_align_nominal(offset, attribute->attalign);

			/* A short varlena is not aligned, and a long one is. */
			offset = attribute->attlen < 0 && aligned != offset ? -1 : aligned;
		}
		reader->attributes[i] =
			(HeapAttribute){attribute->attlen, attribute->attbyval, attribute->attalign, offset};
		offset = offset < 0 || attribute->attlen < 0 ? -1 : offset + attribute->attlen;
	}
}

PageScan *
page_scan_create(PlanState *node)
{
	SeqScanState *scan = (SeqScanState *) node;
	PageScan *reader;
	ListCell *cell;

	if (!IsA(node, SeqScanState) || node->plan->qual != NIL || !returns_plain_columns(node->plan) ||
		scan->ss.ss_currentRelation->rd_tableam != GetHeapamTableAmRoutine() ||
		node->state->es_epq_active != NULL || !IsMVCCSnapshot(node->state->es_snapshot))
		return NULL;

	reader = palloc0(sizeof(PageScan));
	reader->scan = scan;
	reader->all_fixed = true;
	reader->columns = palloc(list_length(node->plan->targetlist) * sizeof(HeapColumn));
	describe_attributes(reader, RelationGetDescr(scan->ss.ss_currentRelation));
	foreach(cell, node->plan->targetlist)
	{
		int number = ((Var *) lfirst_node(TargetEntry, cell)->expr)->varattno - 1;
		const HeapAttribute *attribute = &reader->attributes[number];

		reader->columns[reader->column_count++] =
			(HeapColumn){number, attribute->length, attribute->by_value, attribute->offset};
		reader->attribute_count = Max(reader->attribute_count, number + 1);
		reader->all_fixed &= attribute->offset >= 0;
	}
	return reader;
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

	Assert(scan->rs_base.rs_flags & SO_ALLOW_PAGEMODE);
	Assert(scan->rs_cindex == 0);
	reader->count = (int) scan->rs_ntuples;
	for (int i = 0; i < reader->count; i++)
	{
		reader->tuples[i] =
			(HeapTupleHeader) PageGetItem(page, PageGetItemId(page, scan->rs_vistuples[i]));
		__builtin_prefetch(&reader->tuples[i]->t_hoff);
	}
	for (int i = 1; i < reader->count; i++)
		pgstat_count_heap_getnext(scan->rs_base.rs_rd);
	scan->rs_cindex = scan->rs_ntuples - 1;
}

bool
page_scan_next_page(PageScan *reader)
{
	PlanState *node = &reader->scan->ss.ps;
	HeapScanDesc scan;

	CHECK_FOR_INTERRUPTS();
	if (node->chgParam != NULL)
		ExecReScan(node);
	if (node->instrument != NULL)
		InstrStartNode(node->instrument);

	scan = open_scan(reader->scan);
	reader->count = 0;
	if (heap_getnext(&scan->rs_base, ForwardScanDirection) != NULL)
		take_page(reader, scan);

	if (node->instrument != NULL)
		InstrStopNode(node->instrument, reader->count);
	return reader->count > 0;
}

static inline bool
has_fixed_offsets(const PageScan *reader, HeapTupleHeader tuple)
{
	return !(tuple->t_infomask & HEAP_HASNULL) &&
		   (int) HeapTupleHeaderGetNatts(tuple) >= reader->attribute_count;
}

/* Finds the offsets of a tuple's first attributes. */
static inline void
walk_tuple(const PageScan *reader, HeapTupleHeader tuple, int count)
{
	const char *data = (const char *) tuple + tuple->t_hoff;
	bool has_nulls = (tuple->t_infomask & HEAP_HASNULL) != 0;
	int present = HeapTupleHeaderGetNatts(tuple);
	uintptr_t offset = 0;

	for (int i = 0; i < count; i++)
	{
		HeapAttribute *attribute = &reader->attributes[i];

		if (i >= present || (has_nulls && att_isnull(i, tuple->t_bits)))
		{
			attribute->offset = -1;
			continue;
		}
		offset = att_align_pointer(offset, attribute->alignment, attribute->length, data + offset);
		attribute->offset = (int) offset;
		offset = att_addlength_pointer(offset, attribute->length, data + offset);
	}
}

static inline Datum
value_at(HeapTupleHeader tuple, const HeapColumn *column, int offset)
{
	const char *at = (const char *) tuple + tuple->t_hoff + offset;

	return fetch_att(at, column->by_value, column->length);
}

static inline Datum
walked_value(const PageScan *reader, HeapTupleHeader tuple, const HeapColumn *column, bool *isnull)
{
	int offset = reader->attributes[column->attribute].offset;

	*isnull = offset < 0;
	if (offset >= 0)
		return value_at(tuple, column, offset);
	if (column->attribute < (int) HeapTupleHeaderGetNatts(tuple))
		return (Datum) 0;

	/* The column was added after the row was written. */
	return getmissingattr(RelationGetDescr(reader->scan->ss.ss_currentRelation),
						  column->attribute + 1, isnull);
}

void
page_scan_column(const PageScan *reader, int column, Datum *values, bool *nulls)
{
	const HeapColumn about = reader->columns[column];

	for (int row = 0, count = reader->count; row < count; row++)
	{
		HeapTupleHeader tuple = reader->tuples[row];

		if (about.fixed_offset >= 0 && has_fixed_offsets(reader, tuple))
		{
			values[row] = value_at(tuple, &about, about.fixed_offset);
			nulls[row] = false;
			continue;
		}
		walk_tuple(reader, tuple, about.attribute + 1);
		values[row] = walked_value(reader, tuple, &about, &nulls[row]);
	}
}

void
page_scan_row(const PageScan *reader, int row, Datum *values, bool *nulls)
{
	HeapTupleHeader tuple = reader->tuples[row];
	const HeapColumn *columns = reader->columns;
	int count = reader->column_count;

	if (reader->all_fixed && has_fixed_offsets(reader, tuple))
	{
		for (int i = 0; i < count; i++)
		{
			values[i] = value_at(tuple, &columns[i], columns[i].fixed_offset);
			nulls[i] = false;
		}
		return;
	}
	walk_tuple(reader, tuple, reader->attribute_count);
	for (int i = 0; i < count; i++)
		values[i] = walked_value(reader, tuple, &columns[i], &nulls[i]);
}
