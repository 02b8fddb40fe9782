/*
 * page_scan.h
 *	  Reads a plain sequential scan a page at a time.
 *
 * It stands in for ExecProcNode() on a SeqScan of a heap that has no conditions and returns only
 * ordinary columns.  The scan's own descriptor still finds the pages and the visible rows, and the
 * scan's figures in EXPLAIN ANALYZE stay true.
 */
#ifndef JOINERY_EXECUTOR_PAGE_SCAN_H
#define JOINERY_EXECUTOR_PAGE_SCAN_H

#include "access/htup_details.h"
#include "nodes/execnodes.h"

typedef struct PageScan
{
	/* The visible rows of the current page.  The caller may drop some by compacting the array. */
	int count;
	HeapTupleHeader tuples[MaxHeapTuplesPerPage];

	SeqScanState *scan;
	int column_count;
	struct HeapColumn *columns;
	int attribute_count;
	struct HeapAttribute *attributes;
	bool all_fixed;
} PageScan;

/* NULL if the node is not such a scan.  A rescan of the node rescans the reader. */
extern PageScan *page_scan_create(PlanState *node);

/* Moves to the next page that has visible rows; values of the last page become invalid. */
extern bool page_scan_next_page(PageScan *reader);

/* One column of the scan's output, counted from 0, for all rows of the page. */
extern void page_scan_column(const PageScan *reader, int column, Datum *values, bool *nulls);

/* All columns of the scan's output for one row of the page. */
extern void page_scan_row(const PageScan *reader, int row, Datum *values, bool *nulls);

#endif
