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
bool enable_automatic_index = true;
int automatic_index_after = -1;

typedef struct NodeSwitch
{
	const char *name;
	const char *description;
	bool *variable;
} NodeSwitch;

#define SWITCH(variable, node)                                                                     \
	{                                                                                              \
		"joinery." #variable, "Enables the planner's use of " node " plans.", &(variable)          \
	}

static const NodeSwitch node_switches[] = {
	SWITCH(enable_bf_merge_join, "BF Merge Join"),
	SWITCH(enable_progressive_join, "Progressive Merge Join"),
	SWITCH(enable_set_overlap_join, "Set Overlap Join"),
	SWITCH(enable_heap_filter_join, "Heap-Filter Merge Join"),
	SWITCH(enable_bloom_join, "Bloom Join"),
	SWITCH(enable_automatic_index, "Automatic Index"),
};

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
	for (size_t i = 0; i < lengthof(node_switches); i++)
		DefineCustomBoolVariable(node_switches[i].name, node_switches[i].description, NULL,
								 node_switches[i].variable, true, PGC_USERSET, GUC_EXPLAIN, NULL,
								 NULL, NULL);
	DefineCustomIntVariable(
		"joinery.automatic_index_after", "Makes an Automatic Index switch after so many calls.",
		"This is meant for tests. -1 decides by the work done.", &automatic_index_after, -1, -1,
		PG_INT32_MAX, PGC_USERSET, GUC_EXPLAIN, NULL, NULL, NULL);
}

List *
switches_that_are_off(void)
{
	List *names = joinery_enabled ? NIL : list_make1("joinery.enabled");

	for (size_t i = 0; i < lengthof(node_switches); i++)
		if (!*node_switches[i].variable)
			names = lappend(names, (char *) node_switches[i].name);
	return names;
}
