/*
 * build.h
 *	  The parts of a bulk build: a sort of items, and a loader that makes a tree of them.
 */
#ifndef BBTREE_BUILD_H
#define BBTREE_BUILD_H

#include "access/genam.h"
#include "access/relscan.h"
#include "nodes/execnodes.h"
#include "storage/fileset.h"

#include "bbtree_am/write.h"

/* ---- spool.c ---- */

typedef struct BBSpool BBSpool;

extern BBSpool *bb_spool_begin(BBTree *tree, Size memory);
extern void bb_spool_add(BBSpool *spool, BBItem item);

/* Spools the table, or the share that a parallel scan gives this process. */
extern IndexBuildResult bb_spool_table(BBTree *tree, BBSpool *spool, Relation heap, IndexInfo *info,
									   TableScanDesc scan, bool report_progress);

/* Moves the items that are in memory to a temporary file.  No more can be added. */
extern void bb_spool_spill(BBSpool *spool);

/* A worker shares its spool before it adds items, and exports it after; the leader imports it. */
extern void bb_spool_share(BBSpool *spool, FileSet *files, int worker);
extern void bb_spool_export(BBSpool *spool);
extern void bb_spool_import(BBSpool *spool, FileSet *files, int worker);

extern void bb_spool_sort(BBSpool *spool);

/* After the sort.  The item lasts until the next call. */
extern bool bb_spool_next(BBSpool *spool, BBItem *item);
extern void bb_spool_end(BBSpool *spool);

/* ---- load.c ---- */

/* Writes and logs a whole tree in an empty fork.  Without a spool, it has no items. */
extern void bb_load(BBTree *tree, ForkNumber fork, BBSpool *spool);

/* ---- build_parallel.c ---- */

typedef struct BBWorkers BBWorkers;

/* NULL if no worker is wanted or to be had.  Otherwise "memory" becomes the leader's share. */
extern BBWorkers *bb_workers_begin(Relation heap, Relation index, IndexInfo *info, Size *memory);

/* Does the leader's share of the scan, waits for the workers, and adds their items to the spool. */
extern IndexBuildResult bb_workers_gather(BBWorkers *workers, BBTree *tree, BBSpool *spool,
										  Relation heap, IndexInfo *info);
extern void bb_workers_end(BBWorkers *workers);

#endif
