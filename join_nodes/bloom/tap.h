/*
 * tap.h
 *	  Drops rows from the output of another plan node.
 */
#ifndef JOINERY_BLOOM_TAP_H
#define JOINERY_BLOOM_TAP_H

#include "lib/ilist.h"

#include "join_nodes/heap_reader.h"

/* Starts a struct of its user's. */
typedef struct BloomRule BloomRule;
struct BloomRule
{
	bool (*keeps)(BloomRule *rule, TupleTableSlot *slot);

	/* Optional: does the same for a page, where a join reads the node by the page. */
	void (*filter_page)(BloomRule *rule, HeapReader *reader);

	/* Optional: the node has ended; returns true after giving it more to do. */
	bool (*resumes)(BloomRule *rule);
};

/* There is one for each node, however many joins above filter it. It lasts as the query does. */
typedef struct BloomTap
{
	dlist_node link;
	PlanState *node;
	ExecProcNodeMtd next_row;
	List *rules;
	struct BloomSite *site; /* for site.c */
	MemoryContextCallback cleanup;
} BloomTap;

extern BloomTap *bloom_tap(PlanState *node);
extern void bloom_tap_add_rule(PlanState *node, BloomRule *rule);
extern void bloom_tap_filter_page(HeapReader *reader);

#endif
