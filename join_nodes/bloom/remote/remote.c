/*
 * remote.c
 *	  The life of a Bloom Join's dealings with other servers.
 */
#include "postgres.h"

#include "access/htup_details.h"
#include "catalog/pg_class.h"
#include "common/pg_prng.h"
#include "miscadmin.h"
#include "utils/memutils.h"
#include "utils/syscache.h"

#include "join_nodes/bloom/remote/remote_cursor.h"
#include "join_nodes/bloom/remote/remote.h"

/* A filter or key list may take a part of work_mem. So many fit, and more must be smaller. */
#define SHARES_OF_MEMORY 4.0

#define MIN_FIRST_FETCH 20

PlanState *
bloom_init_input(JoineryState *join, JoinSide side, EState *estate, int eflags)
{
	const BloomPlan *plan = join->spec;

	if (side != plan->build && plan->remote_key_count > 0)
		return bloom_init_shards(join->side[side].plan, estate, eflags);
	return ExecInitNode(join->side[side].plan, estate, eflags);
}

static BloomLink *
link_of(List *links, const BloomTarget *target)
{
	ListCell *cell;

	foreach(cell, links)
		if (((BloomLink *) lfirst(cell))->target == target)
			return lfirst(cell);
	return NULL;
}

/* Those of the covers that consist of links. */
static List *
linked_covers(List *covers, List *links)
{
	List *linked = NIL;
	ListCell *cell;

	foreach(cell, covers)
	{
		List *cover = NIL;
		ListCell *member;

		foreach(member, (List *) lfirst(cell))
			cover = lappend(cover, link_of(links, lfirst(member)));
		if (!list_member_ptr(cover, NULL))
			linked = lappend(linked, cover);
	}
	return linked;
}

static List *
find_links(BloomJoin *bloom, JoinSide side, List **covers)
{
	JoineryState *join = &bloom->join;
	BloomColumns key = {bloom->plan.remote_key_count};
	Oid classes[BLOOM_MAX_COLUMNS];
	BloomTrace trace;
	List *links = NIL;
	ListCell *cell;

	for (int i = 0; i < key.count; i++)
	{
		classes[i] = bloom_key_class(bloom_column_type(join, bloom_build_column(bloom, i)).type);
		key.position[i] = bloom_key_position(join, bloom->plan.remote_keys[i], side);
		if (key.position[i] < 0)
			return NIL;
	}
	trace = bloom_trace(join->side[side].state, key, true);
	foreach(cell, trace.targets)
	{
		BloomLink *link = bloom_link_create(lfirst(cell), classes);

		if (link != NULL)
			links = lappend(links, link);
	}
	foreach(cell, links)
	{
		BloomLink *link = lfirst(cell);

		link->as_lookups = side == bloom->probe && bloom->plan.looked_up;
		link->fenced = bloom->plan.fenced;
		if (side == bloom->probe && bloom->plan.wanted_rows > 0)
			link->site->first_fetch =
				(int) Min(Max(bloom->plan.wanted_rows * BLOOM_FETCH_MARGIN, MIN_FIRST_FETCH),
						  link->site->fetch_size);
		link->site->memory_kb = work_mem / list_length(links);
		link->table.memory_share = Min(SHARES_OF_MEMORY / list_length(links), 1);
	}
	if (covers != NULL && links != NIL && bloom->plan.relay)
		*covers = linked_covers(trace.covers, links);
	return links;
}

static bool
table_has_policies(Oid table)
{
	HeapTuple tuple = SearchSysCache1(RELOID, ObjectIdGetDatum(table));
	bool enabled;

	if (!HeapTupleIsValid(tuple))
		elog(ERROR, "cache lookup failed for relation %u", table);
	enabled = ((Form_pg_class) GETSTRUCT(tuple))->relrowsecurity;
	ReleaseSysCache(tuple);
	return enabled;
}

/* A remote server may test the filter before a policy, and so count rows that the policy hides. */
static bool
has_row_security(const EState *estate)
{
	ListCell *cell;

	foreach(cell, estate->es_range_table)
	{
		RangeTblEntry *entry = lfirst_node(RangeTblEntry, cell);

		if (entry->rtekind == RTE_RELATION && table_has_policies(entry->relid))
			return true;
	}
	return false;
}

void
bloom_remote_begin(BloomJoin *bloom)
{
	PlanState *node = &bloom->join.base.ss.ps;
	BloomRemote *remote;
	List *covers = NIL;
	List *links = NIL;

	/* In a recheck after a concurrent update, foreign scans return the row that they have. */
	if (node->state->es_epq_active || bloom->plan.remote_key_count == 0 ||
		(links = find_links(bloom, bloom->probe, &covers)) == NIL)
		return;

	remote = bloom->remote = palloc0(sizeof(BloomRemote));
	remote->context =
		AllocSetContextCreate(CurrentMemoryContext, "Bloom Join remote", ALLOCSET_DEFAULT_SIZES);
	remote->links[bloom->probe] = links;
	remote->covers = covers;
	if (covers != NIL)
		remote->links[bloom->plan.build] = find_links(bloom, bloom->plan.build, NULL);
	for (int i = 0; i < bloom->plan.remote_key_count; i++)
		join_keep_column(&bloom->join, bloom_build_column(bloom, i));

	if (node->state->es_instrument && !bloom_query_hides_rows(node->state) &&
		!has_row_security(node->state))
		for (JoinSide side = OUTER_SIDE; side <= INNER_SIDE; side++)
			remote->tally[side] = pg_prng_uint32(&pg_global_prng_state) | 1;
}

void
bloom_remote_restrict_build(BloomJoin *bloom)
{
	MemoryContext caller;

	if (bloom->remote == NULL || bloom->remote->links[bloom->plan.build] == NIL)
		return;
	caller = MemoryContextSwitchTo(bloom->remote->context);
	bloom_relay(bloom);
	MemoryContextSwitchTo(caller);
}

/* May the join keep its build side and its conditions for another pass over the probe input? */
bool
bloom_remote_is_reusable(const BloomJoin *bloom)
{
	return bloom->remote == NULL || !bloom->remote->relayed;
}

static void
release_files(BloomRemote *remote)
{
	ListCell *cell;

	foreach(cell, remote->lists)
		bloom_list_close(lfirst(cell));
	remote->lists = NIL;
}

void
bloom_remote_invalidate(BloomJoin *bloom)
{
	BloomRemote *remote = bloom->remote;
	ListCell *cell;

	if (remote == NULL)
		return;
	for (JoinSide side = OUTER_SIDE; side <= INNER_SIDE; side++)
		foreach(cell, remote->links[side])
		{
			BloomLink *link = lfirst(cell);

			/* An unrestricted scan may be restricted next, under a node that has read a part. */
			bloom_target_invalidate(link->target);
			bloom_link_set_form(link, FORM_NONE);
		}
	release_files(remote);
	MemoryContextReset(remote->context);
	remote->relayed = false;
}

void
bloom_remote_end(BloomJoin *bloom)
{
	List *sites = NIL;
	ListCell *cell;

	if (bloom->remote == NULL)
		return;
	release_files(bloom->remote);
	for (JoinSide side = OUTER_SIDE; side <= INNER_SIDE; side++)
		foreach(cell, bloom->remote->links[side])
			sites = lappend(sites, ((BloomLink *) lfirst(cell))->site);
	bloom_close_cursors(sites);
}
