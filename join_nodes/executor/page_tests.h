/*
 * page_tests.h
 *	  The conditions of a scan that can be tested on all rows of a page at once.
 */
#ifndef JOINERY_EXECUTOR_PAGE_TESTS_H
#define JOINERY_EXECUTOR_PAGE_TESTS_H

#include "nodes/execnodes.h"

#include "join_nodes/executor/heap_columns.h"

typedef struct PageTests PageTests;

/* Sets *complete if these are all of the scan's conditions.  NULL if there are none. */
extern PageTests *page_tests_create(ScanState *scan, const HeapFormat *format, bool *complete);

/* Drops the tuples that fail, keeps the order of the others, and returns their number. */
extern int page_tests_apply(PageTests *tests, HeapTupleHeader *tuples, int count);

#endif
