/*
 * compat.h
 *	  Every difference between PostgreSQL 15, 16, 17 and 18 that joinery meets.
 */
#ifndef JOINERY_COMPAT_H
#define JOINERY_COMPAT_H

#if PG_VERSION_NUM < 150000 || PG_VERSION_NUM >= 190000
#error "joinery supports PostgreSQL 15 to 18"
#endif

#include "access/stratnum.h"
#include "utils/lsyscache.h"

#if PG_VERSION_NUM >= 160000
#include "varatt.h"
#endif

#if PG_VERSION_NUM >= 180000
#include "commands/explain_format.h"
#include "commands/explain_state.h"
#endif

/* From 16, a Var or PlaceHolderVar names the outer joins that may have made it NULL. */
#if PG_VERSION_NUM >= 160000
#define compat_copy_var_nulling(to, from) ((to)->varnullingrels = (from)->varnullingrels)
#define compat_copy_placeholder_nulling(to, from) ((to)->phnullingrels = (from)->phnullingrels)
#define compat_before_outer_join(node, sjinfo)                                                     \
	remove_nulling_relids(node, bms_make_singleton((int) (sjinfo)->ojrelid), NULL)
#else
#define compat_before_outer_join(node, sjinfo) (node)
#define compat_copy_var_nulling(to, from) ((void) (to), (void) (from))
#define compat_copy_placeholder_nulling(to, from) ((void) (to), (void) (from))
#endif

/* From 17, the planner gates a custom join by its pseudoconstant conditions. */
#if PG_VERSION_NUM >= 170000
#define COMPAT_GATES_CUSTOM_JOINS true
#define compat_set_custom_restrictinfo(path, list) ((path)->custom_restrictinfo = (list))
#else
#define COMPAT_GATES_CUSTOM_JOINS false
#define compat_set_custom_restrictinfo(path, list) ((void) 0)
#endif

/* From 18, a path counts its disabled nodes instead of adding disable_cost. */
#if PG_VERSION_NUM >= 180000
#define compat_disabled_nodes(path) ((path)->disabled_nodes)
#define compat_set_disabled_nodes(path, count) ((path)->disabled_nodes = (count))
#define compat_add_path_precheck(rel, disabled, startup, total, pathkeys)                          \
	add_path_precheck(rel, disabled, startup, total, pathkeys, NULL)
#define compat_add_partial_path_precheck(rel, disabled, total, pathkeys)                           \
	add_partial_path_precheck(rel, disabled, total, pathkeys)
#define COMPAT_PATHKEY_ASCENDING COMPARE_LT
#define compat_pathkey_is_ascending(pathkey) ((pathkey)->pk_cmptype == COMPARE_LT)
#else
#define compat_disabled_nodes(path) 0
#define compat_set_disabled_nodes(path, count) ((void) (count))
#define compat_add_path_precheck(rel, disabled, startup, total, pathkeys)                          \
	add_path_precheck(rel, startup, total, pathkeys, NULL)
#define compat_add_partial_path_precheck(rel, disabled, total, pathkeys)                           \
	add_partial_path_precheck(rel, total, pathkeys)
#define COMPAT_PATHKEY_ASCENDING BTLessStrategyNumber
#define compat_pathkey_is_ascending(pathkey) ((pathkey)->pk_strategy == BTLessStrategyNumber)
#endif

#if PG_VERSION_NUM >= 180000
#define compat_collation_is_c(collation) (pg_newlocale_from_collation(collation)->collate_is_c)
#else
#define compat_collation_is_c(collation) lc_collate_is_c(collation)
#endif

/* Right anti joins came in 16, and right semi joins in 18. */
#if PG_VERSION_NUM >= 180000
#define compat_unmirrored_join_type(type)                                                          \
	((type) == JOIN_RIGHT_ANTI ? JOIN_ANTI : (type) == JOIN_RIGHT_SEMI ? JOIN_SEMI : (type))
#elif PG_VERSION_NUM >= 160000
#define compat_unmirrored_join_type(type) ((type) == JOIN_RIGHT_ANTI ? JOIN_ANTI : (type))
#else
#define compat_unmirrored_join_type(type) (type)
#endif

#if PG_VERSION_NUM >= 180000
#define compat_form_minimal_tuple(columns, values, nulls)                                          \
	heap_form_minimal_tuple(columns, values, nulls, 0)
#else
#define compat_form_minimal_tuple(columns, values, nulls)                                          \
	heap_form_minimal_tuple(columns, values, nulls)
#endif

/* Index access methods. */
#if PG_VERSION_NUM >= 180000
#define COMPAT_TRANSLATES_STRATEGIES
#define compat_finish_ordered_am(routine)                                                          \
	((routine)->amconsistentequality = true, (routine)->amconsistentordering = true,               \
	 (routine)->amcanbuildparallel = true, (routine)->amtranslatecmptype = bttranslatecmptype)
#define compat_vacuum_delay_point() vacuum_delay_point(false)
#define compat_count_index_search(scan) ((scan)->instrument ? (scan)->instrument->nsearches++ : 0)
#elif PG_VERSION_NUM >= 170000
#define compat_finish_ordered_am(routine) ((routine)->amcanbuildparallel = true)
#define compat_vacuum_delay_point() vacuum_delay_point()
#define compat_count_index_search(scan) ((void) 0)
#else
#define compat_finish_ordered_am(routine) ((void) 0)
#define compat_vacuum_delay_point() vacuum_delay_point()
#define compat_count_index_search(scan) ((void) 0)
#endif

/* Parallel index scans. */
#if PG_VERSION_NUM >= 180000
#define COMPAT_PARALLEL_SCAN_PARAMETERS Relation index, int nkeys, int norderbys
#define COMPAT_PARALLEL_SCAN_OFFSET ps_offset_am
#elif PG_VERSION_NUM >= 170000
#define COMPAT_PARALLEL_SCAN_PARAMETERS int nkeys, int norderbys
#define COMPAT_PARALLEL_SCAN_OFFSET ps_offset
#else
#define COMPAT_PARALLEL_SCAN_PARAMETERS void
#define COMPAT_PARALLEL_SCAN_OFFSET ps_offset
#endif
#define compat_parallel_scan_state(scan)                                                           \
	((void *) ((char *) (scan)->parallel_scan + (scan)->parallel_scan->COMPAT_PARALLEL_SCAN_OFFSET))

/* From 17, statistics can tell an array's length, and MAINTAIN is a privilege. */
#if PG_VERSION_NUM >= 170000
#define compat_estimate_array_length(root, array) estimate_array_length(root, array)
#define compat_may_maintain(relid)                                                                 \
	(pg_class_aclcheck(relid, GetUserId(), ACL_MAINTAIN) == ACLCHECK_OK)
#else
#define compat_estimate_array_length(root, array) estimate_array_length(array)
#define compat_may_maintain(relid) false
#endif

/* From 16, one function checks the rights to any kind of object. */
#if PG_VERSION_NUM >= 160000
#define compat_may_execute(function)                                                               \
	(object_aclcheck(ProcedureRelationId, function, GetUserId(), ACL_EXECUTE) == ACLCHECK_OK)
#else
#define compat_may_execute(function)                                                               \
	(pg_proc_aclcheck(function, GetUserId(), ACL_EXECUTE) == ACLCHECK_OK)
#endif

/* From 17, an index's expressions run under a fixed search_path. */
#if PG_VERSION_NUM >= 170000
#define compat_restrict_search_path() RestrictSearchPath()
#else
#define compat_restrict_search_path() ((void) 0)
#endif

/* Before 17, only B-trees get parallel build workers, and snapshots can be too old. */
#if PG_VERSION_NUM >= 170000
#define compat_build_workers(heap, index, info) ((info)->ii_ParallelWorkers)
#define compat_test_for_old_snapshot(snapshot, index, page) ((void) 0)
#else
#define compat_build_workers(heap, index, info)                                                    \
	plan_create_index_workers(RelationGetRelid(heap), RelationGetRelid(index))
#define compat_test_for_old_snapshot(snapshot, index, page)                                        \
	TestForOldSnapshot(snapshot, index, page)
#endif

#if PG_VERSION_NUM >= 160000
#define compat_owns_relation(relid) object_ownercheck(RelationRelationId, relid, GetUserId())
#define compat_log_snapshot_conflict(index, heap, block, xid)                                      \
	gistXLogPageReuse(index, heap, block, xid)
#define compat_extend_index(index)                                                                 \
	ExtendBufferedRel(BMR_REL(index), MAIN_FORKNUM, NULL, EB_SKIP_EXTENSION_LOCK)
#else
#define compat_owns_relation(relid) pg_class_ownercheck(relid, GetUserId())
#define compat_log_snapshot_conflict(index, heap, block, xid) gistXLogPageReuse(index, block, xid)
#define compat_extend_index(index) ReadBuffer(index, P_NEW)
#endif

#if PG_VERSION_NUM >= 160000
#define compat_tuplesort_copy_datum(sort, value, isnull)                                           \
	tuplesort_getdatum(sort, true, true, value, isnull, NULL)
#else
#define compat_tuplesort_copy_datum(sort, value, isnull)                                           \
	tuplesort_getdatum(sort, true, value, isnull, NULL)
#endif

#if PG_VERSION_NUM >= 160000
#define compat_init_buffer_tag(tag, relation, block)                                               \
	InitBufferTag(tag, &(relation)->rd_locator, MAIN_FORKNUM, block)
#else
#define compat_init_buffer_tag(tag, relation, block)                                               \
	INIT_BUFFERTAG(*(tag), (relation)->rd_node, MAIN_FORKNUM, block)
#endif

/* The setting of that name, or NULL.  Only for files that have included utils/guc_tables.h. */
#ifdef GUC_TABLES_H
static inline const struct config_generic *
compat_find_setting(const char *name)
{
#if PG_VERSION_NUM >= 160000
	return find_option(name, false, true, ERROR);
#else
	for (int i = 0; i < GetNumConfigOptions(); i++)
		if (pg_strcasecmp(get_guc_variables()[i]->name, name) == 0)
			return get_guc_variables()[i];
	return NULL;
#endif
}
#endif

/* From 18, an ordering operator has a CompareType in place of a strategy number. */
static inline bool
compat_ordering_of_operator(Oid opno, Oid *opfamily, Oid *type, bool *descending)
{
#if PG_VERSION_NUM >= 180000
	CompareType order = COMPARE_INVALID;
	bool found = get_ordering_op_properties(opno, opfamily, type, &order);

	*descending = order == COMPARE_GT;
#else
	int16 order = InvalidStrategy;
	bool found = get_ordering_op_properties(opno, opfamily, type, &order);

	*descending = order == BTGreaterStrategyNumber;
#endif
	return found;
}

/* Does the aggregate count on its node's input being sorted? */
#if PG_VERSION_NUM >= 160000
#define compat_is_presorted(aggregate) ((aggregate)->aggpresorted)
#else
#define compat_is_presorted(aggregate) ((void) (aggregate), false)
#endif

#endif
