/*
 * handler.c
 *	  What a bbtree can do, as the server sees it.
 */
#include "postgres.h"

#include "access/nbtree.h"
#include "catalog/pg_am.h"
#include "commands/progress.h"
#include "commands/vacuum.h"
#include "utils/lsyscache.h"

#include "bbtree_am/options.h"
#include "bbtree_am/routines.h"
#include "bbtree_am/tree.h"
#include "support/compat.h"

PG_FUNCTION_INFO_V1(bbtree_handler);

static bool
can_return(Relation index, int column)
{
	return true;
}

static char *
build_phase_name(int64 phase)
{
	switch (phase)
	{
		case PROGRESS_CREATEIDX_SUBPHASE_INITIALIZE:
			return "initializing";
		case BB_PHASE_SCAN:
			return "scanning table";
		case BB_PHASE_SORT:
			return "sorting tuples";
		case BB_PHASE_LOAD:
			return "loading tuples in tree";
		default:
			return NULL;
	}
}

#ifdef COMPAT_TRANSLATES_STRATEGIES
/*
 * The planner names a sort order after the first family, by OID, whose strategies it can translate.
 * That must never be one of ours, or the type's B-trees would seem to have another order, and a
 * restore creates ours first.  So we answer only for the B-tree family that an index sorts by.
 */
static CompareType
translate_strategy(StrategyNumber strategy, Oid family)
{
	if (get_opfamily_method(family) != BTREE_AM_OID)
		return COMPARE_INVALID;
	return bttranslatestrategy(strategy, family);
}
#endif

Datum
bbtree_handler(PG_FUNCTION_ARGS)
{
	IndexAmRoutine *routine = makeNode(IndexAmRoutine);

	routine->amstrategies = BTMaxStrategyNumber;
	routine->amsupport = BB_ORDER_PROC;
	routine->amcanorder = true;
	routine->amcanbackward = true;
	routine->amcanmulticol = true;
	routine->amoptionalkey = true;
	routine->amsearcharray = true;
	routine->amsearchnulls = true;
	routine->amclusterable = true;
	routine->ampredlocks = true;
	routine->amcanparallel = true;
	routine->amcaninclude = true;
	routine->amparallelvacuumoptions =
		VACUUM_OPTION_PARALLEL_BULKDEL | VACUUM_OPTION_PARALLEL_COND_CLEANUP;

	routine->ambuild = bb_build;
	routine->ambuildempty = bb_build_empty;
	routine->aminsert = bb_insert;
	routine->ambulkdelete = bb_bulk_delete;
	routine->amvacuumcleanup = bb_vacuum_cleanup;
	routine->amcanreturn = can_return;
	routine->amcostestimate = bb_estimate_cost;
	routine->amoptions = bb_parse_options;
	routine->ambuildphasename = build_phase_name;
	routine->amvalidate = bb_validate;
	routine->ambeginscan = bb_begin_scan;
	routine->amrescan = bb_rescan;
	routine->amgettuple = bb_get_tuple;
	routine->amgetbitmap = bb_get_bitmap;
	routine->amendscan = bb_end_scan;
	routine->ammarkpos = bb_mark_position;
	routine->amrestrpos = bb_restore_position;
	routine->amestimateparallelscan = bb_parallel_scan_size;
	routine->aminitparallelscan = bb_init_parallel_scan;
	routine->amparallelrescan = bb_parallel_rescan;
#ifdef COMPAT_TRANSLATES_STRATEGIES
	routine->amtranslatestrategy = translate_strategy;
#endif
	compat_finish_ordered_am(routine);

	PG_RETURN_POINTER(routine);
}
