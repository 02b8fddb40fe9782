/*
 * restrict.c
 *	  Chooses, for each foreign scan under the probe input, a filter, a key list or neither.
 *
 * This is the paper's merge at a participating site: a filter goes out, and the survivors come here
 * to be joined. relay.c adds the merge at the user's site, and parcel.c the cached form of each.
 *
 * The steps: count the keys that each group of shards can hold; ask the servers of those that have
 * any; choose; make the filters and lists; and declare all of the remote cursors at once.
 */
#include "postgres.h"

#include <math.h>

#include "lib/hyperloglog.h"
#include "mb/pg_wchar.h"
#include "miscadmin.h"
#include "utils/guc.h"
#include "utils/lsyscache.h"
#include "utils/memutils.h"

#include "join_nodes/bloom/remote/remote_cursor.h"
#include "join_nodes/bloom/remote/remote.h"
#include "join_nodes/bloom/remote/route.h"

/* So few keys go as a list in any case: there may be an index that we do not know of. */
#define FEW_KEYS 200

/* Gives an error of 6% in a group's count of keys. */
#define GROUP_REGISTER_BITS 8

/* Scans that get the same keys. */
typedef struct ScanGroup
{
	List *links;
	double keys;
	double probing_keys;
	hyperLogLogState *counter; /* NULL until it has a key */

	List *listed; /* those of the links that are to get each */
	List *filtered;
	BloomKeyList *list;
	BloomAdder *adder;
} ScanGroup;

typedef struct Restriction Restriction;
typedef void (*KeyUse)(Restriction *restriction, ScanGroup *group, const Datum *key,
					   uint64 join_hash);

struct Restriction
{
	BloomJoin *bloom;
	BloomRemote *remote;
	int group_count;
	ScanGroup *groups;

	/* The key in the build side's rows. */
	int count;
	Oid types[BLOOM_MAX_COLUMNS];
	int fields[BLOOM_MAX_COLUMNS];
	BloomKeyHasher hashers[BLOOM_MAX_COLUMNS];
	double key_bytes;

	/* While the rows are visited. */
	KeyUse use;
	int *routed_to;
	MemoryContext row_context;
};

static void
visit_row(void *arg, uint64 join_hash, const JoinRow *row)
{
	Restriction *restriction = arg;
	const BloomJoin *bloom = restriction->bloom;
	const RowLayout *layout = &bloom->join.side[bloom->plan.build].layout;
	Datum key[BLOOM_MAX_COLUMNS];
	int count;

	for (int i = 0; i < restriction->count; i++)
		key[i] = row_value(layout, row, restriction->fields[i]);
	count = bloom_route(restriction->remote->router, key, restriction->routed_to);
	for (int i = 0; i < count; i++)
		restriction->use(restriction, &restriction->groups[restriction->routed_to[i]], key,
						 join_hash);
}

static void
visit_row_tidily(void *arg, uint64 join_hash, const JoinRow *row)
{
	Restriction *restriction = arg;
	MemoryContext caller = MemoryContextSwitchTo(restriction->row_context);

	visit_row(restriction, join_hash, row);
	MemoryContextSwitchTo(caller);
	MemoryContextReset(restriction->row_context);
}

/* Calls "use" for each build row and each group that can hold its key. */
static void
visit_keys(Restriction *restriction, KeyUse use)
{
	restriction->use = use;
	bloom_visit_build_rows(restriction->bloom, visit_row_tidily, restriction);
}

static void
count_key(Restriction *restriction, ScanGroup *group, const Datum *key, uint64 join_hash)
{
	if (group->counter == NULL)
	{
		MemoryContext caller = MemoryContextSwitchTo(restriction->remote->context);

		group->counter = palloc(sizeof(hyperLogLogState));
		initHyperLogLog(group->counter, GROUP_REGISTER_BITS);
		MemoryContextSwitchTo(caller);
	}
	addHyperLogLog(group->counter, (uint32) join_hash);
}

static void
list_key(Restriction *restriction, ScanGroup *group, const Datum *key, uint64 join_hash)
{
	if (group->list != NULL)
		bloom_list_add(group->list, key, join_hash);
}

static void
filter_key(Restriction *restriction, ScanGroup *group, const Datum *key, uint64 join_hash)
{
	uint64 hash = 0;

	if (group->adder == NULL)
		return;
	for (int i = 0; i < restriction->count; i++)
	{
		uint64 column_hash = 0;

		/* Our own values always have a hash. */
		(void) bloom_key_hash(&restriction->hashers[i], key[i], &column_hash);
		hash = key_hash_combine(hash, column_hash);
	}
	bloom_adder_add(group->adder, hash);
}

static void
describe_key(Restriction *restriction)
{
	BloomJoin *bloom = restriction->bloom;

	restriction->count = bloom->plan.remote_key_count;
	for (int i = 0; i < restriction->count; i++)
	{
		int column = bloom_build_column(bloom, i);
		BloomKeyType type = bloom_column_type(&bloom->join, column);

		restriction->types[i] = type.type;
		restriction->fields[i] =
			row_layout_field(&bloom->join.side[bloom->plan.build].layout, column);
		bloom_key_hasher_init(&restriction->hashers[i], type, type, GetDatabaseEncoding());
		restriction->key_bytes += get_typavgwidth(type.type, type.typmod);
	}
}

static double
planned_rows(List *links)
{
	double rows = 0;
	ListCell *cell;

	foreach(cell, links)
		rows += ((BloomLink *) lfirst(cell))->site->plan->scan.plan.plan_rows;
	return Max(rows, 1);
}

static void
form_groups(Restriction *restriction, double keys)
{
	BloomRemote *remote = restriction->remote;
	List *links = remote->links[restriction->bloom->probe];
	double keys_per_row = restriction->bloom->plan.probing_keys / planned_rows(links);

	if (remote->router == NULL)
	{
		MemoryContext caller = MemoryContextSwitchTo(GetMemoryChunkContext(remote));

		remote->router = bloom_router(links, restriction->types);
		MemoryContextSwitchTo(caller);
	}
	restriction->group_count = list_length(remote->router->groups);
	restriction->groups = palloc0(restriction->group_count * sizeof(ScanGroup));
	restriction->routed_to = palloc(restriction->group_count * sizeof(int));
	if (remote->router->routes)
		visit_keys(restriction, count_key);

	for (int i = 0; i < restriction->group_count; i++)
	{
		ScanGroup *group = &restriction->groups[i];

		group->links = list_nth(remote->router->groups, i);
		group->probing_keys = keys_per_row * planned_rows(group->links);
		if (!remote->router->routes)
			group->keys = keys;
		else if (group->counter != NULL)
			group->keys = Max(Min(estimateHyperLogLog(group->counter), keys), 1);
	}
}

BloomJob
bloom_job_for(List *links, double keys, double probing_keys, int trips)
{
	BloomJob job = {.keys = keys, .byte_cost = trips * BLOOM_TEXT_EXPANSION};
	bool has_statistics = true;
	ListCell *cell;

	foreach(cell, links)
	{
		BloomLink *link = lfirst(cell);

		job.rows += link->rows;
		job.row_bytes += link->rows * link->row_bytes;
		has_statistics &= link->was_analysed;
	}
	job.row_bytes /= Max(job.rows, 1);
	job.match_share = bloom_match_share(keys, has_statistics ? probing_keys : job.rows);
	return job;
}

static BloomJob
job_at(const ScanGroup *group, BloomLink *link)
{
	return bloom_job_for(list_make1(link), group->keys, group->probing_keys, 1);
}

/* A table that comes in one fetch cannot come sooner. */
static bool
worth_inquiring(const BloomJoin *bloom, const BloomLink *link)
{
	const ForeignScan *plan = link->site->plan;

	return bloom->plan.forced || link->as_lookups || !link->was_analysed ||
		   plan->scan.plan.plan_rows >= Min(link->site->fetch_size, 1000);
}

static double
time_to_fetch(const BloomJoin *bloom, const BloomLink *link, const BloomJob *job)
{
	return bloom->plan.forced ? INFINITY : bloom_time_to_fetch(job, link->table);
}

static double
time_with_filter(const BloomLink *link, const BloomJob *job)
{
	if (link->schema == NULL || !bloom_ends_in_time(link->table, 0))
		return INFINITY;
	return bloom_time_with_filter(job, link->table);
}

/*
 * When the join is built again and again, stock may fetch the rows once and keep them. So do we: a
 * view from the start, and a table once the restricted passes have cost as much as that would.
 * Under a user's cursor it is always from the start: a rollback could close a later remote cursor.
 */
static bool
should_keep_rows(const BloomJoin *bloom, BloomLink *link, const BloomJob *job, double time)
{
	if (link->as_lookups || link->site->executor_parameters != NULL)
		return false;
	if (bloom->plan.repeated && (!link->rereadable || !bloom_runs_in_one_go()))
		return true;
	if (link->time_spent > time_to_fetch(bloom, link, job))
		return true;
	link->time_spent += Max(time + bloom_time_of_requests(1) - bloom_time_to_reread(job), 0);
	return false;
}

/*
 * A fetch of survivors reads further than one of all rows. In a view that may lead to an error, or
 * have no end, where stock would have stopped.
 */
static bool
may_read_too_far(const BloomJoin *bloom, const BloomLink *link)
{
	return bloom->plan.cut_short && !link->rereadable && !link->as_lookups;
}

static void
choose_for_link(Restriction *restriction, ScanGroup *group, BloomLink *link)
{
	const BloomJoin *bloom = restriction->bloom;
	BloomJob job = job_at(group, link);
	bool can_list = bloom_list_suits(link, restriction->types) &&
					(link->as_lookups || bloom_ends_in_time(link->table, group->keys));
	double fetch = time_to_fetch(bloom, link, &job);
	double filter = time_with_filter(link, &job);
	double list =
		can_list ? bloom_time_with_list(&job, link->table, restriction->key_bytes) : INFINITY;
	bool few = group->keys <= FEW_KEYS || link->as_lookups;

	if (should_keep_rows(bloom, link, &job, Min(Min(fetch, filter), list)))
		bloom_site_keep_rows(link->site);
	else if (may_read_too_far(bloom, link))
		return;
	else if (!isinf(filter) && bloom_fixed_filter_bits > 0)
		group->filtered = lappend(group->filtered, link);
	else if (can_list && (few || list < Min(fetch, filter)))
		group->listed = lappend(group->listed, link);
	else if (filter < fetch)
		group->filtered = lappend(group->filtered, link);
}

/* Leaves in a group only the links that may yet be sent something. */
static void
narrow_group(Restriction *restriction, ScanGroup *group)
{
	List *links = group->links;
	ListCell *cell;

	group->links = NIL;
	foreach(cell, links)
	{
		BloomLink *link = lfirst(cell);

		if (!bloom_link_is_unread(link) || link->site->skipped)
			continue;
		if (group->keys == 0)
		{
			bloom_link_set_form(link, FORM_NO_ROWS);
			restriction->remote->traffic.scans_skipped++;
		}
		else if (worth_inquiring(restriction->bloom, link))
			group->links = lappend(group->links, link);
	}
}

static void
choose(Restriction *restriction)
{
	List *links = NIL;
	ListCell *cell;

	for (int i = 0; i < restriction->group_count; i++)
	{
		narrow_group(restriction, &restriction->groups[i]);
		links = list_concat(links, restriction->groups[i].links);
	}
	bloom_links_inquire(links);
	for (int i = 0; i < restriction->group_count; i++)
		foreach(cell, restriction->groups[i].links)
			if (((BloomLink *) lfirst(cell))->usable)
				choose_for_link(restriction, &restriction->groups[i], lfirst(cell));
}

/* A link that turns out not to take the list may yet get the filter. */
static void
address_list(Restriction *restriction, ScanGroup *group)
{
	ListCell *cell;

	bloom_list_finish(group->list);
	foreach(cell, group->listed)
	{
		BloomLink *link = lfirst(cell);
		BloomJob job = job_at(group, link);

		if (bloom_list_address(group->list, link))
		{
			link->was_listed = true;
			restriction->remote->traffic.predicted_bytes +=
				job.rows * job.row_bytes * job.match_share;
		}
		else if (time_with_filter(link, &job) < time_to_fetch(restriction->bloom, link, &job))
			group->filtered = lappend(group->filtered, link);
	}
}

static void
send_lists(Restriction *restriction)
{
	BloomRemote *remote = restriction->remote;
	int list_count = 0;

	for (int i = 0; i < restriction->group_count; i++)
		list_count += restriction->groups[i].listed != NIL;
	if (list_count == 0)
		return;
	for (int i = 0; i < restriction->group_count; i++)
	{
		ScanGroup *group = &restriction->groups[i];

		if (group->listed == NIL)
			continue;
		group->list = bloom_list_create(restriction->count, restriction->types,
										work_mem / list_count, &remote->traffic);
		remote->lists = lappend(remote->lists, group->list);
	}
	visit_keys(restriction, list_key);
	for (int i = 0; i < restriction->group_count; i++)
		if (restriction->groups[i].list != NULL)
			address_list(restriction, &restriction->groups[i]);
}

/* A scan's own conditions may be those of row security, which the remote filter comes before. */
static uint32
tally_for(const BloomRemote *remote, JoinSide side, const BloomLink *link)
{
	return link->site->plan->scan.plan.qual == NIL ? remote->tally[side] : 0;
}

List *
bloom_address_filter(BloomJoin *bloom, JoinSide side, List *links, const BloomFilter *filter,
					 const BloomJob *job)
{
	BloomRemote *remote = bloom->remote;
	BloomParcel *parcel = bloom_parcel(
		filter, links, side == bloom->probe ? PURPOSE_PROBE : PURPOSE_BUILD, &remote->traffic);
	List *deliveries = NIL;
	ListCell *cell;

	foreach(cell, links)
	{
		BloomLink *link = lfirst(cell);

		deliveries =
			lappend(deliveries, bloom_delivery(parcel, link, job, tally_for(remote, side, link),
											   &link->condition));
		link->was_filtered = true;
		bloom_link_set_form(link, FORM_FILTER);
	}
	remote->traffic.predicted_bytes +=
		job->rows * job->row_bytes * bloom_passing_share(job, filter->shape);
	return deliveries;
}

static BloomJob
job_of_filter(const ScanGroup *group)
{
	return bloom_job_for(group->filtered, group->keys, group->probing_keys,
						 list_length(group->filtered));
}

static void
send_filters(Restriction *restriction)
{
	BloomRemote *remote = restriction->remote;
	List *groups = NIL;
	List *deliveries = NIL;
	ListCell *cell;

	for (int i = 0; i < restriction->group_count; i++)
	{
		ScanGroup *group = &restriction->groups[i];
		BloomJob job;

		if (group->filtered == NIL)
			continue;
		job = job_of_filter(group);
		group->adder = palloc0(sizeof(BloomAdder));
		group->adder->filter =
			bloom_filter_create(bloom_parcel_shape(&job, group->filtered, PURPOSE_PROBE));
		groups = lappend(groups, group);
	}
	if (groups == NIL)
		return;
	visit_keys(restriction, filter_key);

	foreach(cell, groups)
	{
		ScanGroup *group = lfirst(cell);
		BloomFilter *filter = group->adder->filter;
		BloomJob job = job_of_filter(group);

		bloom_adder_flush(group->adder);
		deliveries = list_concat(deliveries,
								 bloom_address_filter(restriction->bloom, restriction->bloom->probe,
													  group->filtered, filter, &job));
		remote->shape = filter->shape;
		remote->false_share = bloom_false_share(filter->shape, group->keys);
	}
	bloom_deliver(deliveries);
	foreach(cell, groups)
		pfree(((ScanGroup *) lfirst(cell))->adder->filter);
}

/*
 * The shards' round trips overlap, and none of them sees what the statement writes later. A scan
 * that a join below may yet restrict is left to that. Returns false if a condition was refused.
 */
static bool
open_cursors(Restriction *restriction)
{
	List *links = restriction->remote->links[restriction->bloom->probe];
	List *sites = NIL;
	bool accepted = true;
	ListCell *cell;

	foreach(cell, links)
	{
		BloomLink *link = lfirst(cell);

		if (linitial(link->site->conditions) == &link->condition && bloom_link_is_ready(link))
			sites = lappend(sites, link->site);
		if (link->condition.form == FORM_NONE)
			restriction->remote->traffic.predicted_bytes += link->rows * link->row_bytes;
	}
	bloom_open_cursors(sites);
	foreach(cell, links)
		accepted &= !((BloomLink *) lfirst(cell))->condition.refused;
	return accepted;
}

static bool
restrict_once(BloomJoin *bloom, double keys)
{
	Restriction restriction = {bloom, bloom->remote};
	ListCell *cell;

	restriction.row_context =
		AllocSetContextCreate(CurrentMemoryContext, "Bloom Join key", ALLOCSET_SMALL_SIZES);
	foreach(cell, bloom->remote->links[bloom->probe])
		bloom_link_set_form(lfirst(cell), FORM_NONE);
	describe_key(&restriction);
	form_groups(&restriction, keys);
	choose(&restriction);
	send_lists(&restriction);
	send_filters(&restriction);
	return open_cursors(&restriction);
}

/* A refusal means that what we knew of a server was stale. After a second, all rows are fetched. */
void
bloom_remote_restrict_probe(BloomJoin *bloom, double keys)
{
	BloomRemote *remote = bloom->remote;
	MemoryContext caller;
	BloomTraffic before;
	ListCell *cell;

	if (remote == NULL || remote->links[bloom->probe] == NIL)
		return;
	caller = MemoryContextSwitchTo(remote->context);
	before = remote->traffic;
	if (!restrict_once(bloom, keys))
	{
		remote->traffic = before;
		remote->shape = (BloomShape){0};
		foreach(cell, remote->links[bloom->probe])
			((BloomLink *) lfirst(cell))->was_filtered = ((BloomLink *) lfirst(cell))->was_listed =
				false;
		(void) restrict_once(bloom, keys);
	}
	MemoryContextSwitchTo(caller);
}
