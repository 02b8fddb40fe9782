/*
 * page_scan.h
 *	  Reads a sequential scan a page at a time.
 *
 * It stands in for ExecProcNode() on a SeqScan of a heap.  The scan's own descriptor still finds
 * the pages and the visible rows.  Comparisons run over the whole page (page_tests.h).  If there
 * are other conditions, the caller must ask page_scan_accepts() of a row before it uses that row,
 * and only when stock would have fetched it.
 */
#ifndef JOINERY_EXECUTOR_PAGE_SCAN_H
#define JOINERY_EXECUTOR_PAGE_SCAN_H

#include "nodes/execnodes.h"

#include "join_nodes/executor/heap_columns.h"

typedef struct PageScan
{
	/* The rows of the current page.  The caller may drop some by compacting the array. */
	int count;
	HeapTupleHeader tuples[MaxHeapTuplesPerPage];

	SeqScanState *scan;
	HeapFormat format;
	int column_count;
	int *attributes; /* of each column of the scan's output; negative for an expression */
	int attribute_limit;
	struct PageTests *tests;
	bool has_row_conditions;
	bool gives_slots;

	/* For putting a row into the scan's slot: the line pointer of the tuple at each offset. */
	OffsetNumber *items;
	HeapTupleData stored;
	HeapTupleHeader accepted;
} PageScan;

/*
 * NULL if the node is no such scan, or returns anything but ordinary columns.  The reader keeps the
 * scan's figures for EXPLAIN ANALYZE.  A rescan of the node rescans the reader.
 */
extern PageScan *page_scan_create(PlanState *node);

/* For code that runs as the node's ExecProcNode(), and returns page_scan_slot(). */
extern PageScan *page_scan_create_for_slots(PlanState *node);

/* Moves to the next page that has rows; values of the last page become invalid. */
extern bool page_scan_next_page(PageScan *reader);

/* False after a rescan, until the next page is read. */
extern bool page_scan_is_on_page(const PageScan *reader);

extern bool page_scan_test_row(PageScan *reader, int row);
extern TupleTableSlot *page_scan_slot(PageScan *reader, int row);

/* Could a row that row security or a view hides from the user pass through this scan? */
extern bool scan_may_hide_rows(const ScanState *scan);

static inline bool
page_scan_accepts(PageScan *reader, int row)
{
	return !reader->has_row_conditions || page_scan_test_row(reader, row);
}

/* One ordinary column of the output, counted from 0, for all rows.  Returns whether any is NULL. */
static inline bool
page_scan_column(const PageScan *reader, int column, Datum *values, bool *nulls)
{
	return heap_read_column(&reader->format, reader->attributes[column], reader->tuples,
							reader->count, values, nulls);
}

/* All columns of the output for one row. */
static inline void
page_scan_row(const PageScan *reader, int row, Datum *values, bool *nulls)
{
	heap_read_row(&reader->format, reader->tuples[row], reader->attributes, reader->column_count,
				  reader->attribute_limit, values, nulls);
}

#endif
