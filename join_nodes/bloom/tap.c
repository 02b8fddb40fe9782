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

static inline bool
rules_keep(List *rules, TupleTableSlot *slot)
{
	ListCell *cell;

	foreach(cell, rules)
	{
		BloomRule *rule = lfirst(cell);

		if (!rule->keeps(rule, slot))
			return false;
	}
	return true;
}

static TupleTableSlot *
next_kept_row(PlanState *node)
{
	BloomTap *tap = find_tap(node);

	for (;;)
	{
		TupleTableSlot *slot = tap->read ? tap->read(tap->reader) : tap->next_row(node);

		if (TupIsNull(slot) || rules_keep(tap->rules, slot))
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
	ListCell *cell;

	if (tap == NULL)
		return;
	foreach(cell, tap->rules)
	{
		BloomRule *rule = lfirst(cell);

		if (rule->filter_page)
			rule->filter_page(rule, reader);
	}
}
