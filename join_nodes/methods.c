/*
 * methods.c
 *	  The list of join nodes, and their settings.
 */
#include "postgres.h"

#include "utils/guc.h"
#include "utils/memutils.h"

#include "join_nodes/methods.h"
#include "join_nodes/plumbing.h"

bool joinery_enabled = true;
bool joinery_force = false;

/* BF Merge Join is first because it may correct the row estimate that the others use. */
RegisteredMethod join_methods[JOIN_METHOD_COUNT] = {
	{.method = &bf_merge_join_method},	  {.method = &progressive_join_method},
	{.method = &set_overlap_join_method}, {.method = &heap_filter_join_method},
	{.method = &bloom_join_method},
};

static void
register_method(RegisteredMethod *entry)
{
	const JoinMethod *method = entry->method;

	entry->path_methods =
		(CustomPathMethods){.CustomName = method->name, .PlanCustomPath = create_join_plan};
	entry->scan_methods =
		(CustomScanMethods){.CustomName = method->name, .CreateCustomScanState = create_join_state};
	entry->exec_methods = (CustomExecMethods){.CustomName = method->name,
											  .BeginCustomScan = begin_join,
											  .ExecCustomScan = exec_join,
											  .EndCustomScan = end_join,
											  .ReScanCustomScan = rescan_join,
											  .EstimateDSMCustomScan = estimate_join_dsm,
											  .InitializeDSMCustomScan = initialize_join_dsm,
											  .ReInitializeDSMCustomScan = reinitialize_join_dsm,
											  .InitializeWorkerCustomScan = initialize_join_worker,
											  .ShutdownCustomScan = shut_down_join,
											  .ExplainCustomScan = explain_join};
	RegisterCustomScanMethods(&entry->scan_methods);

	entry->enabled = true;
	DefineCustomBoolVariable(
		method->setting,
		MemoryContextStrdup(TopMemoryContext,
							psprintf("Enables the planner's use of %s plans.", method->name)),
		NULL, &entry->enabled, true, PGC_USERSET, GUC_EXPLAIN, NULL, NULL, NULL);
	if (method->init != NULL)
		method->init();
}

void
join_methods_init(void)
{
	DefineCustomBoolVariable("joinery.enabled",
							 "Enables the planner's use of joinery's join nodes.", NULL,
							 &joinery_enabled, true, PGC_USERSET, GUC_EXPLAIN, NULL, NULL, NULL);
	DefineCustomBoolVariable("joinery.force",
							 "Uses a joinery node wherever one is legal, whatever it costs.",
							 "This is meant for tests and comparisons.", &joinery_force, false,
							 PGC_USERSET, GUC_EXPLAIN, NULL, NULL, NULL);
	for (int i = 0; i < JOIN_METHOD_COUNT; i++)
		register_method(&join_methods[i]);
	install_join_hook();
	install_advice_hook();
}

const RegisteredMethod *
registered_method(const JoinMethod *method)
{
	for (int i = 0; i < JOIN_METHOD_COUNT; i++)
		if (join_methods[i].method == method)
			return &join_methods[i];
	elog(ERROR, "join method \"%s\" is not registered", method->name);
}

bool
is_offered_path(const Path *path)
{
	/* See row_identity.c. */
	if (IsA(path, AppendPath) && list_length(((const AppendPath *) path)->subpaths) == 1)
		path = linitial(((const AppendPath *) path)->subpaths);
	return IsA(path, CustomPath) &&
		   ((const CustomPath *) path)->methods->PlanCustomPath == create_join_plan;
}
