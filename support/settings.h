/*
 * settings.h
 *	  The settings that say which nodes the planner may use.
 */
#ifndef JOINERY_SETTINGS_H
#define JOINERY_SETTINGS_H

#include "nodes/pg_list.h"

extern bool joinery_enabled;
extern bool joinery_force;
extern bool log_decisions;
extern bool enable_bf_merge_join;
extern bool enable_progressive_join;
extern bool enable_set_overlap_join;
extern bool enable_heap_filter_join;
extern bool enable_bloom_join;
extern bool enable_automatic_index;
extern int automatic_index_after;

extern void define_settings(void);

/* The settings' names. */
extern List *switches_that_are_off(void);

#endif
