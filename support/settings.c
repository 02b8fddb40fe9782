/*
 * settings.c
 *	  The settings that say which nodes the planner may use.
 */
#include "postgres.h"

#include "utils/guc.h"

#include "support/settings.h"

bool joinery_enabled = true;
bool joinery_force = false;
bool log_decisions = false;
bool enable_bf_merge_join = true;
bool enable_progressive_join = true;
bool enable_set_overlap_join = true;
bool enable_heap_filter_join = true;
bool enable_bloom_join = true;

#define DEFINE_SWITCH(variable, node)                                                              \
	DefineCustomBoolVariable("joinery." #variable, "Enables the planner's use of " node " plans.", \
							 NULL, &(variable), true, PGC_USERSET, GUC_EXPLAIN, NULL, NULL, NULL)

void
define_settings(void)
{
	DefineCustomBoolVariable("joinery.enabled",
							 "Enables the planner's use of joinery's join nodes.", NULL,
							 &joinery_enabled, true, PGC_USERSET, GUC_EXPLAIN, NULL, NULL, NULL);
	DefineCustomBoolVariable("joinery.force",
							 "Uses a joinery node wherever one is legal, whatever it costs.",
							 "This is meant for tests and comparisons.", &joinery_force, false,
							 PGC_USERSET, GUC_EXPLAIN, NULL, NULL, NULL);
	DefineCustomBoolVariable(
		"joinery.log_decisions",
		"Logs why each join gets its method, and which estimates are corrected.", NULL,
		&log_decisions, false, PGC_SUSET, 0, NULL, NULL, NULL);
	DEFINE_SWITCH(enable_bf_merge_join, "BF Merge Join");
	DEFINE_SWITCH(enable_progressive_join, "Progressive Merge Join");
	DEFINE_SWITCH(enable_set_overlap_join, "Set Overlap Join");
	DEFINE_SWITCH(enable_heap_filter_join, "Heap-Filter Merge Join");
	DEFINE_SWITCH(enable_bloom_join, "Bloom Join");
}
