/*
 * tap.h
 *	  Drops rows from the output of another plan node.
 */
#ifndef JOINERY_BLOOM_TAP_H
#define JOINERY_BLOOM_TAP_H

#include "lib/ilist.h"

#include "join_nodes/executor/page_scan.h"

/* Starts a struct of its user's. */
typedef struct BloomRule BloomRule;
struct BloomRule
{
	bool (*keeps)(BloomRule *rule, TupleTableSlot *slot);

	/* Optional: does the same for a page, where the node is read by the page. */
	void (*filter_page)(BloomRule *rule, PageScan *reader);

	float removed_share; /* of late; the rule that removes most is applied first */
};

/* There is one for each node, however many joins above filter it. It lasts as the query does. */
typedef struct BloomTap
{
	dlist_node link;
	PlanState *node;
	ExecProcNodeMtd next_row; /* the node's own function; NULL until the tap is opened */
	List *rules;

	/* If set, this is called in place of next_row. */
	TupleTableSlot *(*read)(void *reader);
	void *reader;

	/* A sequential scan is read by the page, if it can be. */
	bool has_tried_pages;
	PageScan *pages;
	int next_in_page;

	struct BloomSite *site; /* for remote_site.c */
	MemoryContextCallback cleanup;
} BloomTap;

extern BloomTap *bloom_tap(PlanState *node);
extern void bloom_tap_open(BloomTap *tap);
extern void bloom_tap_add_rule(PlanState *node, BloomRule *rule);
extern void bloom_tap_filter_page(PageScan *reader);

#endif
