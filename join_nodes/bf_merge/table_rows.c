/*
 * table_rows.c
 *	  The rows of a side that is read through its index.
 *
 * The side's plan is a sequential scan that never runs. Its conditions and target list say what to
 * do with each row.
 */
#include "postgres.h"

#include "access/genam.h"
#include "access/heapam.h"
#include "access/sysattr.h"
#include "executor/executor.h"
#include "executor/instrument.h"
#include "miscadmin.h"
#include "optimizer/optimizer.h"
#include "pgstat.h"
#include "rewrite/rewriteManip.h"
#include "storage/bufmgr.h"
#include "storage/predicate.h"
#include "utils/rel.h"
#include "utils/spccache.h"

#include "support/buffer_warming.h"
#include "join_nodes/bf_merge/table_rows.h"

#define PIPELINE_PAGES 4

typedef struct PinnedPage
{
	Buffer buffer;
	const SortItem *items;
	int count;
} PinnedPage;

/* The conditions of a scan that a partial index does not already ensure. */
static List *
remaining_conditions(const Scan *scan, Relation index)
{
	List *predicate = RelationGetIndexPredicate(index);
	List *remaining = NIL;
	ListCell *cell;

	if (predicate == NIL)
		return scan->plan.qual;
	ChangeVarNodes((Node *) predicate, 1, (int) scan->scanrelid, 0);
	foreach(cell, scan->plan.qual)
	{
		if (contain_mutable_functions(lfirst(cell)) ||
			!predicate_implied_by(list_make1(lfirst(cell)), predicate, false))
			remaining = lappend(remaining, lfirst(cell));
	}
	return remaining;
}

static bool
index_has_columns(Relation index, Relation heap, Bitmapset *attributes)
{
	for (int i = 0; i < IndexRelationGetNumberOfAttributes(index); i++)
	{
		AttrNumber attno = index->rd_index->indkey.values[i];

		if (attno > 0 && TupleDescAttr(RelationGetDescr(index), i)->atttypid ==
							 TupleDescAttr(RelationGetDescr(heap), attno - 1)->atttypid)
			attributes = bms_del_member(attributes, attno - FirstLowInvalidHeapAttributeNumber);
	}
	return bms_is_empty(attributes);
}

/* Returns the table's columns that are read. */
static Bitmapset *
prepare_columns(TableRows *table, const Scan *scan, PlanState *parent)
{
	const JoinInput *input = &table->join->side[table->side];
	Bitmapset *attributes = NULL;
	ListCell *cell;

	table->columns = palloc0(input->column_count * sizeof(TableColumn));
	foreach(cell, scan->plan.targetlist)
	{
		Expr *expr = lfirst_node(TargetEntry, cell)->expr;
		TableColumn *column = &table->columns[table->column_count];

		column->column = input->first_column + foreach_current_index(cell);
		if (!join_column_is_needed(table->join, column->column))
			continue;
		if (IsA(expr, Var) && ((Var *) expr)->varattno > 0)
			column->attno = ((Var *) expr)->varattno;
		else
			column->expr = ExecInitExpr(expr, parent);
		table->last_attno = Max(table->last_attno, column->attno);
		table->column_count++;
		pull_varattnos((Node *) expr, scan->scanrelid, &attributes);
	}
	return attributes;
}

TableRows *
table_rows_create(JoineryState *join, JoinSide side, Scan *scan, Oid index_oid)
{
	TableRows *table = palloc0(sizeof(TableRows));
	EState *estate = join->base.ss.ps.state;
	Relation index = index_open(index_oid, exec_rt_fetch(scan->scanrelid, estate)->rellockmode);
	List *conditions = remaining_conditions(scan, index);

	/* Under the join's own state, expressions would expect the join's kind of scan slot. */
	PlanState *parent = &makeNode(SeqScanState)->ss.ps;

	parent->plan = &scan->plan;
	parent->state = estate;

	table->join = join;
	table->side = side;
	table->index = index;
	table->heap = ExecOpenScanRelation(estate, scan->scanrelid, 0);
	table->snapshot = estate->es_snapshot;
	table->context = CreateExprContext(estate);
	table->qual = ExecInitQual(conditions, parent);
	table->heap_slot =
		ExecInitExtraTupleSlot(estate, RelationGetDescr(table->heap), &TTSOpsHeapTuple);
	table->reads_ahead = get_tablespace_io_concurrency(table->heap->rd_rel->reltablespace) > 0;

	Bitmapset *attributes = prepare_columns(table, scan, parent);

	pull_varattnos((Node *) conditions, scan->scanrelid, &attributes);
	if (index_has_columns(index, table->heap, attributes))
		table->index_slot = ExecStoreAllNullTuple(
			ExecInitExtraTupleSlot(estate, RelationGetDescr(table->heap), &TTSOpsVirtual));

	/* Under SERIALIZABLE, what was skipped counts as read. */
	PredicateLockRelation(table->heap, table->snapshot);
	PredicateLockRelation(index, table->snapshot);
	return table;
}

void
table_rows_release(TableRows *table)
{
	index_close(table->index, NoLock);
}

/* Packs a row of the table, unless it fails the conditions. */
static inline JoinRow *
make_row(TableRows *table, TupleTableSlot *slot, Arena *arena)
{
	JoineryState *join = table->join;
	ExprContext *context = table->context;

	ResetExprContext(context);
	context->ecxt_scantuple = slot;
	if (table->qual != NULL && !ExecQual(table->qual, context))
	{
		table->removed_rows++;
		return NULL;
	}

	slot_getsomeattrs(slot, table->last_attno);
	for (int i = 0; i < table->column_count; i++)
	{
		const TableColumn *column = &table->columns[i];

		if (column->expr != NULL)
			join->values[column->column] =
				ExecEvalExprSwitchContext(column->expr, context, &join->nulls[column->column]);
		else
		{
			join->values[column->column] = slot->tts_values[column->attno - 1];
			join->nulls[column->column] = slot->tts_isnull[column->attno - 1];
		}
	}
	return join_store(join, table->side, arena);
}

Candidate
table_rows_candidate(TableRows *table, BBTreeCursor *cursor, int row, const Candidate *twin,
					 Arena *arena)
{
	TupleTableSlot *slot = table->index_slot;

	if (slot == NULL || !bbtree_row_is_all_visible(cursor, table->heap, row))
		return (Candidate){.tid = bbtree_row_tid(cursor, row), .pending = true};
	if (twin != NULL)
	{
		table->removed_rows += twin->row == NULL;
		return *twin;
	}

	if (table->column_count > 0 || table->qual != NULL)
	{
		const int2vector *attnos = &table->index->rd_index->indkey;
		Datum values[INDEX_MAX_KEYS];
		bool isnull[INDEX_MAX_KEYS];

		bbtree_row_values(cursor, row, values, isnull);
		for (int i = 0; i < attnos->dim1; i++)
		{
			if (attnos->values[i] > 0)
			{
				slot->tts_values[attnos->values[i] - 1] = values[i];
				slot->tts_isnull[attnos->values[i] - 1] = isnull[i];
			}
		}
	}
	return (Candidate){.row = make_row(table, slot, arena)};
}

/* Completes candidates of one pinned page. Conditions run unlocked, as they may do anything. */
static void
fetch_from_page(TableRows *table, Buffer buffer, const SortItem *items, int count, Arena *arena)
{
	HeapTupleData tuples[MaxHeapTuplesPerPage];

	LockBuffer(buffer, BUFFER_LOCK_SHARE);
	for (int i = 0; i < count; i++)
	{
		ItemPointerData tid = ((const Candidate *) items[i].pointer)->tid;

		if (!heap_hot_search_buffer(&tid, table->heap, buffer, table->snapshot, &tuples[i], NULL,
									true))
			tuples[i].t_data = NULL;
	}
	LockBuffer(buffer, BUFFER_LOCK_UNLOCK);

	for (int i = 0; i < count; i++)
	{
		Candidate *candidate = items[i].pointer;

		candidate->pending = false;
		if (tuples[i].t_data == NULL)
			continue;
		pgstat_count_heap_fetch(table->index);
		candidate->row =
			make_row(table, ExecStoreHeapTuple(&tuples[i], table->heap_slot, false), arena);
	}
	ExecClearTuple(table->heap_slot);
	table->fetches += count;
}

static inline int
end_of_page(const SortItem *items, int first, int count)
{
	int limit = Min(count, first + (int) MaxHeapTuplesPerPage);
	int end = first + 1;

	while (end < limit && items[end].key == items[first].key)
		end++;
	return end;
}

static inline ItemId
line_pointer(Buffer buffer, const SortItem *item)
{
	OffsetNumber offset = ItemPointerGetOffsetNumberNoCheck(&((Candidate *) item->pointer)->tid);

	return PageGetItemId(BufferGetPage(buffer), Max(1, Min(offset, MaxHeapTuplesPerPage)));
}

/* The line pointers are read without a lock, but only to tell the CPU what to load. */
static inline void
prefetch_tuples(const PinnedPage *page)
{
	for (int i = 0; i < page->count; i++)
	{
		const char *tuple = BufferGetPage(page->buffer) +
							ItemIdGetOffset(line_pointer(page->buffer, &page->items[i])) % BLCKSZ;

		__builtin_prefetch(tuple);
		__builtin_prefetch(tuple + SizeofHeapTupleHeader + 2 * sizeof(int64));
	}
}

/*
 * Prepares for the pages from an item on, and returns the first item after them. If the last ones
 * had to be read, these are asked of the kernel.
 */
static int
look_ahead(TableRows *table, const SortItem *items, int first, int count)
{
	BlockNumber blocks[WARM_BUFFERS_MAX];
	int pages = 0;

	for (; first < count && pages < WARM_BUFFERS_MAX; first = end_of_page(items, first, count))
		blocks[pages++] = (BlockNumber) items[first].key;

	if (table->reads_ahead && table->last_page_was_read)
	{
		for (int i = 0; i < pages; i++)
			PrefetchBuffer(table->heap, MAIN_FORKNUM, blocks[i]);
	}
	else
		warm_buffers(table->heap, blocks, pages);
	return first;
}

/*
 * A row costs a chain of cache misses: on the buffer table, the line pointer and the tuple. So that
 * these overlap, each turn pins one page, loads the tuples of an earlier one, and reads a third.
 */
void
table_rows_fetch(TableRows *table, const SortItem *items, int count, Arena *arena, Size budget)
{
	PinnedPage ring[PIPELINE_PAGES];
	int pinned = 0;
	int next = 0;
	int prepared = 0;

	for (int turn = 0, read = 0; read < pinned || next < count; turn++)
	{
		CHECK_FOR_INTERRUPTS();
		if (next < count)
		{
			PinnedPage *page = &ring[pinned++ % PIPELINE_PAGES];
			int64 reads = pgBufferUsage.shared_blks_read;

			if (next == prepared)
				prepared = look_ahead(table, items, next, count);
			page->buffer = ReadBuffer(table->heap, (BlockNumber) items[next].key);
			table->last_page_was_read = pgBufferUsage.shared_blks_read > reads;
			page->items = items + next;
			next = end_of_page(items, next, count);
			page->count = (int) (items + next - page->items);
			__builtin_prefetch(BufferGetPage(page->buffer));
			__builtin_prefetch(line_pointer(page->buffer, page->items));
		}
		if (turn >= 2 && turn - 2 < pinned)
			prefetch_tuples(&ring[(turn - 2) % PIPELINE_PAGES]);
		if (turn >= PIPELINE_PAGES - 1)
		{
			const PinnedPage *page = &ring[read % PIPELINE_PAGES];

			if (read++ == 0 || arena->used < budget)
				fetch_from_page(table, page->buffer, page->items, page->count, arena);
			else
				next = count;
			ReleaseBuffer(page->buffer);
		}
	}
}
