/*
 * relay.c
 *	  The merge at the user's site, for joins whose inputs are all foreign.
 *
 * Before the build side is fetched, the probe side's servers describe their keys:
 *
 *	  site 1 builds a filter of its keys, which is relayed to
 *	  site 2, which builds one of its keys that pass: the AND of the two, relayed to ...
 *	  the build side's site, whose survivors come here.
 *
 * The join then goes on as restrict.c has it, and sends a filter of those survivors back to the
 * other sites. Building each filter from survivors, rather than ANDing bits, lets each have its own
 * best size. A site may be several shards, whose filters are ORed.
 *
 * Each table is read twice, in one remote transaction, and so under one snapshot.
 */
#include "postgres.h"

#include <math.h>

#include "miscadmin.h"

#include "join_nodes/bloom/remote/remote.h"

/* A filter that passes more than this is not worth its bytes. */
#define USELESS_FALSE_SHARE 0.5

/* One that has so many times the keys expected is built again: a scan costs less than a fetch. */
#define OVERFULL 2.5

/* The filter so far, which passes every key that the probe input has. */
typedef struct Chain
{
	BloomJoin *bloom;
	List *receivers; /* links of the build side */
	double receiver_keys;
	BloomFilter *filter; /* NULL passes everything */
	double keys;
	uint32 purpose;
} Chain;

static double
rows_of(List *links)
{
	double rows = 0;
	ListCell *cell;

	foreach(cell, links)
		rows += ((BloomLink *) lfirst(cell))->rows;
	return rows;
}

/* The smallest site comes first: its filter is the smallest, and bounds all later ones. */
static int
compare_covers(const ListCell *a, const ListCell *b)
{
	double a_rows = rows_of(lfirst(a));
	double b_rows = rows_of(lfirst(b));

	return (a_rows > b_rows) - (a_rows < b_rows);
}

static bool
takes_filters(const BloomLink *link)
{
	return link->schema != NULL && bloom_ends_in_time(link->table, 0);
}

static bool
can_build_filter(List *cover)
{
	ListCell *cell;

	foreach(cell, cover)
		if (!((BloomLink *) lfirst(cell))->lists_joinery || !bloom_link_is_ready(lfirst(cell)))
			return false;
	bloom_links_inquire(cover);
	foreach(cell, cover)
	{
		BloomLink *link = lfirst(cell);

		if (!takes_filters(link) || !link->rereadable)
			return false;
	}
	return true;
}

/* A join above on the same key has then heard from our probe side's sites already. */
static bool
is_restricted_already(const BloomLink *link)
{
	ListCell *cell;

	foreach(cell, link->site->conditions)
	{
		const BloomCondition *condition = lfirst(cell);

		if (condition->form != FORM_NONE && condition->columns[0] == link->condition.columns[0])
			return true;
	}
	return false;
}

static List *
find_receivers(List *links)
{
	List *receivers = NIL;
	ListCell *cell;

	foreach(cell, links)
		if (((BloomLink *) lfirst(cell))->lists_joinery && bloom_link_is_unread(lfirst(cell)) &&
			!is_restricted_already(lfirst(cell)))
			receivers = lappend(receivers, lfirst(cell));
	bloom_links_inquire(receivers);
	foreach(cell, receivers)
		if (!takes_filters(lfirst(cell)))
			receivers = foreach_delete_current(receivers, cell);
	return receivers;
}

/* The number of keys that would have set so many bits. */
static double
keys_in(const BloomFilter *filter)
{
	double bits = (double) filter->shape.nblocks * BLOOM_BLOCK_BITS;

	return Max(-bits / filter->shape.nhashes *
				   log(1 - (double) bloom_filter_count_bits(filter) / (bits + 1)),
			   1);
}

/* Does it pay to scan a further site, to make the filter pass fewer of the receivers' rows? */
static bool
worth_a_step(const Chain *chain, List *cover)
{
	BloomJob job = bloom_job_for(chain->receivers, chain->keys, chain->receiver_keys, 1);
	BloomJob scan = {.rows = rows_of(cover)};
	BloomRemoteTable table = {scan.rows};

	job.rows *= job.match_share * (1 - bloom_match_share(scan.rows, chain->keys));
	return chain->filter == NULL || chain->bloom->plan.forced ||
		   bloom_time_to_fetch(&job, (BloomRemoteTable){0}) > bloom_time_to_build(&scan, table);
}

/* For each shard, the condition that the filter so far makes. */
static BloomCondition *
conditions_so_far(const Chain *chain, List *cover)
{
	BloomCondition *conditions = palloc0(list_length(cover) * sizeof(BloomCondition));
	BloomJob job = {.keys = chain->keys};
	List *deliveries = NIL;
	BloomParcel *parcel;
	ListCell *cell;

	if (chain->filter == NULL)
		return conditions;
	parcel = bloom_parcel(chain->filter, cover, chain->purpose + 1, &chain->bloom->remote->traffic);
	foreach(cell, cover)
	{
		BloomLink *link = lfirst(cell);
		BloomCondition *condition = &conditions[foreach_current_index(cell)];

		*condition = link->condition;
		condition->form = FORM_FILTER;
		deliveries = lappend(deliveries, bloom_delivery(parcel, link, &job, 0, condition));
	}
	bloom_deliver(deliveries);
	return conditions;
}

/* False if a server has refused, or could not hash a key. */
static bool
add_ordered_filters(BloomFilter *all, List *orders)
{
	ListCell *cell;

	foreach(cell, orders)
	{
		BloomFilter *part;

		if (!bloom_receive_filter(lfirst(cell), &part))
			return false;
		if (part == NULL)
			continue;
		if (!bloom_shape_equal(part->shape, all->shape))
			return false;
		bloom_filter_or(all, part);
		pfree(part);
	}
	return true;
}

/*
 * The OR of the shards' filters, or NULL. As many shards build theirs at a time as memory has room
 * for answers.
 */
static BloomFilter *
collect_filter(Chain *chain, List *cover, double keys, BloomShape shape)
{
	BloomCondition *conditions = conditions_so_far(chain, cover);
	BloomFilter *all = bloom_filter_create(shape);
	BloomJob job = {.keys = keys / list_length(cover)};
	size_t at_a_time = Max((size_t) work_mem * 1024 / 2 / bloom_shape_bytes(shape), 1);
	List *exchanges = NIL;
	List *orders = NIL;

	for (int i = 0; i < list_length(cover); i++)
	{
		orders = lappend(orders, bloom_order_filter(list_nth(cover, i), &conditions[i], &job, shape,
													chain->purpose, &chain->bloom->remote->traffic,
													&exchanges));
		if ((size_t) list_length(orders) < at_a_time && i + 1 < list_length(cover))
			continue;
		bloom_run_exchanges(exchanges);
		if (!add_ordered_filters(all, orders))
			return NULL;
		exchanges = orders = NIL;
	}
	return all;
}

static BloomShape
shape_for(const Chain *chain, List *cover, double keys)
{
	int trips = list_length(cover) + list_length(chain->receivers);
	BloomJob job = bloom_job_for(chain->receivers, keys, chain->receiver_keys, trips);

	return bloom_parcel_shape(&job, cover, chain->purpose);
}

/* A filter with every bit set tells only that it has many keys; the tables' sizes bound them. */
static double
better_estimate(const BloomFilter *filter, List *cover)
{
	double stored_rows = 0;
	ListCell *cell;

	if (bloom_filter_count_bits(filter) < (uint64) filter->shape.nblocks * BLOOM_BLOCK_BITS)
		return keys_in(filter);
	foreach(cell, cover)
		stored_rows += ((BloomLink *) lfirst(cell))->table.stored_rows;
	return stored_rows;
}

static void
extend_chain(Chain *chain, List *cover)
{
	double keys = Min(rows_of(cover), chain->keys);
	BloomFilter *filter = collect_filter(chain, cover, keys, shape_for(chain, cover, keys));

	if (filter != NULL && better_estimate(filter, cover) > OVERFULL * keys)
	{
		BloomShape shape;

		keys = better_estimate(filter, cover);
		shape = shape_for(chain, cover, keys);
		if (shape.nblocks > filter->shape.nblocks)
		{
			pfree(filter);
			filter = collect_filter(chain, cover, keys, shape);
		}
	}
	chain->purpose += 2;
	if (filter == NULL ||
		(bloom_filter_false_share(filter) > USELESS_FALSE_SHARE && bloom_fixed_filter_bits == 0))
		return;
	if (chain->filter)
		pfree(chain->filter);
	chain->filter = filter;
	chain->keys = keys_in(filter);
}

void
bloom_relay(BloomJoin *bloom)
{
	BloomRemote *remote = bloom->remote;
	Chain chain = {.bloom = bloom,
				   .receivers = find_receivers(remote->links[bloom->plan.build]),
				   .receiver_keys = bloom->plan.building_keys,
				   .keys = bloom->plan.probing_keys,
				   .purpose = PURPOSE_CHAIN};
	ListCell *cell;

	if (chain.receivers == NIL)
		return;
	list_sort(remote->covers, compare_covers);
	foreach(cell, remote->covers)
		if (worth_a_step(&chain, lfirst(cell)) && can_build_filter(lfirst(cell)))
			extend_chain(&chain, lfirst(cell));

	if (chain.filter != NULL)
	{
		BloomJob job = bloom_job_for(chain.receivers, chain.keys, chain.receiver_keys, 1);

		bloom_deliver(
			bloom_address_filter(bloom, bloom->plan.build, chain.receivers, chain.filter, &job));
		remote->relayed = remote->ever_relayed = true;
		pfree(chain.filter);
	}
}
