/*
 * routines.h
 *	  The functions that the server calls through the index access method's table.
 */
#ifndef BBTREE_ROUTINES_H
#define BBTREE_ROUTINES_H

#include "access/amapi.h"
#include "nodes/execnodes.h"
#include "nodes/pathnodes.h"

#include "support/compat.h"

/* Subphases of a build, in pg_stat_progress_create_index. */
#define BB_PHASE_SCAN 2
#define BB_PHASE_SORT 3
#define BB_PHASE_LOAD 4

extern IndexBuildResult *bb_build(Relation heap, Relation index, IndexInfo *info);
extern void bb_build_empty(Relation index);

extern bool bb_insert(Relation index, Datum *values, bool *isnull, ItemPointer tid, Relation heap,
					  IndexUniqueCheck check_unique, bool key_unchanged, IndexInfo *info);

extern IndexBulkDeleteResult *bb_bulk_delete(IndexVacuumInfo *info, IndexBulkDeleteResult *stats,
											 IndexBulkDeleteCallback is_dead, void *is_dead_state);
extern IndexBulkDeleteResult *bb_vacuum_cleanup(IndexVacuumInfo *info,
												IndexBulkDeleteResult *stats);

extern IndexScanDesc bb_begin_scan(Relation index, int nkeys, int norderbys);
extern void bb_rescan(IndexScanDesc desc, ScanKey keys, int nkeys, ScanKey orderbys, int norderbys);
extern bool bb_get_tuple(IndexScanDesc desc, ScanDirection direction);
extern int64 bb_get_bitmap(IndexScanDesc desc, TIDBitmap *bitmap);
extern void bb_mark_position(IndexScanDesc desc);
extern void bb_restore_position(IndexScanDesc desc);
extern void bb_end_scan(IndexScanDesc desc);

extern Size bb_parallel_scan_size(COMPAT_PARALLEL_SCAN_PARAMETERS);
extern void bb_init_parallel_scan(void *memory);
extern void bb_parallel_rescan(IndexScanDesc desc);

extern void bb_estimate_cost(PlannerInfo *root, IndexPath *path, double loop_count,
							 Cost *startup_cost, Cost *total_cost, Selectivity *selectivity,
							 double *correlation, double *pages);

extern bool bb_validate(Oid opclass);

/* The work of the SQL functions, on relations that are open and locked. */
extern void bb_maintain(Relation index);
extern void bb_verify(Relation heap, Relation index);

#endif
