/*
 * remote.c
 *	  Chooses, for each foreign scan under the probe input, a filter, a key list or neither.
 *
 * This is the paper's merge at a participating site: a filter goes out, and the survivors come here
 * to be joined. relay.c adds the merge at the user's site, and parcel.c the cached form of each.
 */
#include "postgres.h"

#include <math.h>

#include "access/htup_details.h"
#include "catalog/pg_class.h"
#include "common/pg_prng.h"
#include "mb/pg_wchar.h"
#include "utils/lsyscache.h"
#include "utils/memutils.h"
#include "utils/syscache.h"

#include "join_nodes/bloom/remote/remote.h"

/* So few keys go as a list even to a view, under which there may be an index that we cannot see. */
#define FEW_KEYS 200

/* Makes a filter of the build side's keys. */
typedef struct FilterMaker
{
	const RowLayout *layout;
	int count;
	int fields[BLOOM_MAX_COLUMNS];
	BloomKeyHasher hashers[BLOOM_MAX_COLUMNS];
	BloomAdder adder;
} FilterMaker;

typedef struct ListMaker
{
	const RowLayout *layout;
	int field;
	BloomKeyList *list;
} ListMaker;

static int
build_column(const BloomJoin *bloom, int remote_key)
{
	int key = bloom->plan.remote_keys[remote_key];

	return bloom->join.keys.key[key].column[bloom->plan.build];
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
		classes[i] = bloom_key_class(bloom_column_type(join, build_column(bloom, i)).type);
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
	List *links;

	/* In a recheck after a concurrent update, foreign scans return the row that they have. */
	if (bloom->plan.remote_key_count == 0 || node->state->es_epq_active ||
		(links = find_links(bloom, bloom->probe, &covers)) == NIL)
		return;

	remote = bloom->remote = palloc0(sizeof(BloomRemote));
	remote->links[bloom->probe] = links;
	remote->covers = covers;
	if (covers != NIL)
		remote->links[bloom->plan.build] = find_links(bloom, bloom->plan.build, NULL);
	remote->context =
		AllocSetContextCreate(CurrentMemoryContext, "Bloom Join remote", ALLOCSET_DEFAULT_SIZES);
	for (int i = 0; i < bloom->plan.remote_key_count; i++)
		join_keep_column(&bloom->join, build_column(bloom, i));

	if (node->state->es_instrument && !bloom_query_hides_rows(node->state) &&
		!has_row_security(node->state))
		for (JoinSide side = OUTER_SIDE; side <= INNER_SIDE; side++)
			remote->tally[side] = pg_prng_uint32(&pg_global_prng_state) | 1;
}

BloomJob
bloom_job_for(List *links, double keys, double probing_keys, int trips)
{
	BloomJob job = {.keys = keys,
					.match_share = bloom_match_share(keys, probing_keys),
					.byte_cost = trips * BLOOM_TEXT_EXPANSION};
	ListCell *cell;

	foreach(cell, links)
	{
		BloomLink *link = lfirst(cell);

		job.rows += bloom_link_rows(link);
		job.row_bytes += bloom_link_rows(link) * link->row_bytes;
	}
	job.row_bytes /= Max(job.rows, 1);
	return job;
}

/* A scan's own conditions may be those of row security, which the remote filter comes before. */
static uint32
tally_for(const BloomRemote *remote, JoinSide side, const BloomLink *link)
{
	return link->site->plan->scan.plan.qual == NIL ? remote->tally[side] : 0;
}

void
bloom_send_filter(BloomJoin *bloom, JoinSide side, List *links, const BloomFilter *filter,
				  const BloomJob *job)
{
	BloomRemote *remote = bloom->remote;
	BloomParcel parcel;
	ListCell *cell;

	bloom_parcel_open(&parcel, filter, links, side == bloom->probe ? PURPOSE_PROBE : PURPOSE_BUILD,
					  &remote->traffic);
	foreach(cell, links)
	{
		BloomLink *link = lfirst(cell);

		bloom_parcel_address(&parcel, link, job, tally_for(remote, side, link), &link->condition);
		link->was_filtered = true;
		bloom_site_restart(link->site);
	}
	bloom_parcel_close(&parcel);
	remote->traffic.predicted_bytes +=
		job->rows * job->row_bytes * bloom_passing_share(job, filter->shape);
}

static void
add_to_filter(void *arg, uint64 join_hash, const JoinRow *row)
{
	FilterMaker *maker = arg;
	uint64 hash = 0;

	for (int i = 0; i < maker->count; i++)
	{
		uint64 column_hash = 0;

		/* Our own values always have a hash. */
		(void) bloom_key_hash(&maker->hashers[i], row_value(maker->layout, row, maker->fields[i]),
							  &column_hash);
		hash = key_hash_combine(hash, column_hash);
	}
	bloom_adder_add(&maker->adder, hash);
}

static BloomFilter *
make_filter(BloomJoin *bloom, BloomShape shape)
{
	FilterMaker maker = {.layout = &bloom->join.side[bloom->plan.build].layout,
						 .count = bloom->plan.remote_key_count,
						 .adder.filter = bloom_filter_create(shape)};

	for (int i = 0; i < maker.count; i++)
	{
		BloomKeyType type = bloom_column_type(&bloom->join, build_column(bloom, i));

		maker.fields[i] = row_layout_field(maker.layout, build_column(bloom, i));
		bloom_key_hasher_init(&maker.hashers[i], type, type, GetDatabaseEncoding());
	}
	bloom_table_visit(&bloom->table, add_to_filter, &maker);
	bloom_adder_flush(&maker.adder);
	return maker.adder.filter;
}

static void
add_to_list(void *arg, uint64 join_hash, const JoinRow *row)
{
	ListMaker *maker = arg;

	bloom_list_add(maker->list, row_value(maker->layout, row, maker->field));
}

/* A list holds the key's first column only. */
static BloomKeyType
listed_type(const BloomJoin *bloom)
{
	return bloom_column_type(&bloom->join, build_column(bloom, 0));
}

static bool
send_list(BloomJoin *bloom, BloomLink *link, const BloomJob *job)
{
	BloomRemote *remote = bloom->remote;

	if (remote->list == NULL)
	{
		ListMaker maker = {.layout = &bloom->join.side[bloom->plan.build].layout};

		maker.field = row_layout_field(maker.layout, build_column(bloom, 0));
		maker.list = bloom_list_create(listed_type(bloom).type, &remote->traffic);
		bloom_table_visit(&bloom->table, add_to_list, &maker);
		bloom_list_finish(maker.list);
		remote->list = maker.list;
	}
	if (!bloom_list_address(remote->list, link))
		return false;
	link->was_listed = true;
	bloom_site_restart(link->site);
	remote->traffic.predicted_bytes += job->rows * job->row_bytes * job->match_share;
	return true;
}

/* Sends a list if that is best; otherwise returns whether the link should get the filter. */
static bool
choose_for_link(BloomJoin *bloom, BloomLink *link, double keys)
{
	BloomJob job = bloom_job_for(list_make1(link), keys, bloom->plan.probing_keys, 1);
	BloomKeyType type = listed_type(bloom);
	double fetch = bloom->plan.forced ? INFINITY : bloom_time_to_fetch(&job, link->table);
	double filter = link->schema ? bloom_time_with_filter(&job, link->table) : INFINITY;
	double list = bloom_time_with_list(&job, link->table, get_typavgwidth(type.type, type.typmod));
	bool few = keys <= FEW_KEYS && bloom->plan.remote_key_count == 1;

	if (link->schema && bloom_fixed_filter_bits > 0)
		return true;
	if ((few || list < Min(fetch, filter)) && bloom_list_suits(link, type.type) &&
		send_list(bloom, link, &job))
		return false;
	if (filter < fetch)
		return true;
	bloom->remote->traffic.predicted_bytes += job.rows * job.row_bytes;
	return false;
}

/* The question to the server takes time too, which a small table cannot win back. */
static bool
worth_inquiring(const BloomJoin *bloom, const BloomLink *link)
{
	BloomJob job = {.rows = bloom_link_rows(link),
					.row_bytes = link->site->plan->scan.plan.plan_width};

	return bloom->plan.forced ||
		   bloom_time_to_fetch(&job, (BloomRemoteTable){0}) > bloom_time_of_requests(1);
}

void
bloom_remote_restrict_probe(BloomJoin *bloom, double keys)
{
	BloomRemote *remote = bloom->remote;
	List *filtered = NIL;
	MemoryContext caller;
	ListCell *cell;

	if (remote == NULL)
		return;
	caller = MemoryContextSwitchTo(remote->context);
	foreach(cell, remote->links[bloom->probe])
	{
		BloomLink *link = lfirst(cell);

		if (!worth_inquiring(bloom, link))
			continue;
		bloom_link_inquire(link);
		if (choose_for_link(bloom, link, keys))
			filtered = lappend(filtered, link);
	}
	if (filtered != NIL)
	{
		BloomJob job =
			bloom_job_for(filtered, keys, bloom->plan.probing_keys, list_length(filtered));
		BloomFilter *filter = make_filter(bloom, bloom_parcel_shape(&job, filtered, PURPOSE_PROBE));

		bloom_send_filter(bloom, bloom->probe, filtered, filter, &job);
		remote->shape = filter->shape;
		remote->false_share = bloom_false_share(filter->shape, keys);
		pfree(filter);
	}
	MemoryContextSwitchTo(caller);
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
	ListCell *cell;

	if (bloom->remote == NULL)
		return true;
	foreach(cell, bloom->remote->links[bloom->probe])
		if (((BloomLink *) lfirst(cell))->batches != NULL)
			return false;
	return !bloom->remote->relayed;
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

			/* Even an unrestricted scan may be started again, under a node that has read a part. */
			bloom_target_invalidate(link->target);
			if (link->condition.parameter == NULL && link->batches == NULL)
				continue;
			bloom_list_withdraw(link);
			link->condition.parameter = NULL;
			bloom_site_restart(link->site);
		}
	bloom_remote_end(bloom);
	MemoryContextReset(remote->context);
	remote->relayed = false;
}

void
bloom_remote_end(BloomJoin *bloom)
{
	ListCell *cell;

	if (bloom->remote == NULL || bloom->remote->list == NULL)
		return;
	foreach(cell, bloom->remote->links[bloom->probe])
		bloom_list_withdraw(lfirst(cell));
	bloom_list_close(bloom->remote->list);
	bloom->remote->list = NULL;
}
