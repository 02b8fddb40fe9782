/*
 * scan_parallel.h
 *	  The processes of a parallel scan take turns to claim the next leaf.
 */
#ifndef BBTREE_SCAN_PARALLEL_H
#define BBTREE_SCAN_PARALLEL_H

#include "access/genam.h"

#include "bbtree_am/tree.h"

/*
 * Waits for the caller's turn, and returns false if the scan is over.  "reached" becomes the bound
 * up to which leaves are claimed, or NULL if none is; it lasts until the turn ends.
 */
extern bool bb_begin_turn(IndexScanDesc desc, const BBBound **reached);

/* With NULL, the scan is over. */
extern void bb_end_turn(IndexScanDesc desc, const BBTree *tree, const BBBound *reached);

#endif
