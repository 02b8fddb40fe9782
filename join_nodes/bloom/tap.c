/*
 * tap.c
 *	  Drops rows from the output of another plan node.
 *
 * The tap takes the place of the node's ExecProcNode function. It thus runs after the node's own
 * conditions, row security included, and works for every kind of node without changing the plan.
 */
#include "postgres.h"

#include "executor/executor.h"
#include "miscadmin.h"

#include "join_nodes/bloom/tap.h"

/* A PlanState has no room for a pointer of ours. The tap used last comes first. */
static dlist_head taps = DLIST_STATIC_INIT(taps);

static inline BloomTap *
find_tap(PlanState *node)
{
	dlist_iter iter;

	dlist_foreach(iter, &taps)
	{
		BloomTap *tap = dlist_container(BloomTap, link, iter.cur);

		if (tap->node == node)
		{
			dlist_move_head(&taps, &tap->link);
			return tap;
		}
	}
	return NULL;
}

/* With "paged", the rules that have seen the row's page are left out. */
static inline bool
rules_keep(List *rules, TupleTableSlot *slot, bool paged)
{
	ListCell *cell;

	foreach(cell, rules)
	{
		BloomRule *rule = lfirst(cell);

		if (!(paged && rule->filter_page != NULL) && !rule->keeps(rule, slot))
			return false;
	}
	return true;
}

/* One step of a bubble sort for each page is enough to keep the rules in order. */
static void
filter_page(BloomTap *tap, PageScan *reader)
{
	for (int i = 0; i < list_length(tap->rules) && reader->count > 0; i++)
	{
		BloomRule *rule = list_nth(tap->rules, i);

		if (rule->filter_page != NULL)
			rule->filter_page(rule, reader);
		if (i > 0 &&
			rule->removed_share > ((BloomRule *) list_nth(tap->rules, i - 1))->removed_share)
		{
			lfirst(list_nth_cell(tap->rules, i)) = list_nth(tap->rules, i - 1);
			lfirst(list_nth_cell(tap->rules, i - 1)) = rule;
		}
	}
}

static TupleTableSlot *
next_row_of_page(BloomTap *tap)
{
	PageScan *reader = tap->pages;

	if (!page_scan_is_on_page(reader))
		reader->count = 0;
	do
	{
		while (tap->next_in_page >= reader->count)
		{
			tap->next_in_page = 0;
			if (!page_scan_next_page(reader))
				return NULL;
			filter_page(tap, reader);
		}
	} while (!page_scan_accepts(reader, tap->next_in_page++));
	return page_scan_slot(reader, tap->next_in_page - 1);
}

static void
try_pages(BloomTap *tap)
{
	MemoryContext caller = MemoryContextSwitchTo(tap->node->state->es_query_cxt);

	tap->has_tried_pages = true;
	tap->pages = page_scan_create_for_slots(tap->node);
	MemoryContextSwitchTo(caller);
}

static TupleTableSlot *
next_kept_row(PlanState *node)
{
	BloomTap *tap = find_tap(node);

	if (unlikely(!tap->has_tried_pages))
		try_pages(tap);
	for (;;)
	{
		TupleTableSlot *slot = tap->pages  ? next_row_of_page(tap)
							   : tap->read ? tap->read(tap->reader)
										   : tap->next_row(node);

		if (TupIsNull(slot) || rules_keep(tap->rules, slot, tap->pages != NULL))
			return slot;
		CHECK_FOR_INTERRUPTS();
	}
}

static void
forget_tap(void *tap)
{
	dlist_delete(&((BloomTap *) tap)->link);
}

BloomTap *
bloom_tap(PlanState *node)
{
	BloomTap *tap = find_tap(node);

	if (tap == NULL)
	{
		tap = MemoryContextAllocZero(node->state->es_query_cxt, sizeof(BloomTap));
		tap->node = node;
		tap->cleanup.func = forget_tap;
		tap->cleanup.arg = tap;
		MemoryContextRegisterResetCallback(node->state->es_query_cxt, &tap->cleanup);
		dlist_push_head(&taps, &tap->link);
	}
	return tap;
}

void
bloom_tap_open(BloomTap *tap)
{
	if (tap->next_row != NULL)
		return;
	tap->next_row = tap->node->ExecProcNodeReal;
	ExecSetExecProcNode(tap->node, next_kept_row);
}

void
bloom_tap_add_rule(PlanState *node, BloomRule *rule)
{
	BloomTap *tap = bloom_tap(node);
	MemoryContext caller = MemoryContextSwitchTo(node->state->es_query_cxt);

	bloom_tap_open(tap);
	tap->rules = lappend(tap->rules, rule);
	MemoryContextSwitchTo(caller);
}

void
bloom_tap_filter_page(PageScan *reader)
{
	BloomTap *tap = find_tap((PlanState *) reader->scan);

	if (tap != NULL)
		filter_page(tap, reader);
}
