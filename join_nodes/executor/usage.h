/*
 * usage.h
 *	  The figures of the view joinery_stats.
 *
 * A node counts in its own state, and adds that to the totals once, when its statement ends.
 */
#ifndef JOINERY_EXECUTOR_USAGE_H
#define JOINERY_EXECUTOR_USAGE_H

#include "storage/spin.h"

/* What one node of a plan has done. */
typedef struct NodeUsage
{
	bool ran; /* need not be set if it has given a row */
	bool spilled;
	bool is_part; /* of a run that another process counts */
	int64 rows;
	int64 switches;
} NodeUsage;

/* Where parallel workers leave their figures, so that a node's processes count as one run. */
typedef struct SharedUsage
{
	slock_t mutex;
	bool leader_has_left;
	bool is_counted;
	NodeUsage of_workers;
} SharedUsage;

/* While the library loads: gives a node a row of the view, and then sets the totals up. */
extern void usage_add_node(const char *name);
extern void install_usage_totals(void);

extern void usage_init_shared(SharedUsage *shared);

/* For each process, when the node is shut down. */
extern void usage_pass_to_leader(NodeUsage *own, SharedUsage *shared);

/* For each process, when the node ends. */
extern void usage_record(const char *name, const NodeUsage *usage);

#endif
