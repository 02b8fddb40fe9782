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
 * The join then goes on as remote.c has it, and sends a filter of those survivors back to the other
 * sites. Building each filter from survivors, rather than ANDing bits, lets each have its own best
 * size. A site may be several shards, whose filters are ORed.
 *
 * Each table is read twice, in one remote transaction, and so under one snapshot.
 */
#include "postgres.h"

#include <math.h>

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
		rows += bloom_link_rows(lfirst(cell));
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
can_build_filter(List *cover)
{
	ListCell *cell;

	foreach(cell, cover)
	{
		BloomLink *link = lfirst(cell);

		if (!link->lists_joinery || link->site->plan->scan.scanrelid == 0)
			return false;
		bloom_link_inquire(link);
		if (link->schema == NULL || !link->is_table)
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

		if (condition->parameter != NULL && condition->column == link->condition.column)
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
	{
		BloomLink *link = lfirst(cell);

		if (!link->lists_joinery || is_restricted_already(link))
			continue;
		bloom_link_inquire(link);
		if (link->schema != NULL)
			receivers = lappend(receivers, link);
	}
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

/* The OR of the shards' filters; NULL if one of them could not hash a key. */
static BloomFilter *
collect_filter(Chain *chain, List *cover, double keys, BloomShape shape)
{
	BloomTraffic *traffic = &chain->bloom->remote->traffic;
	BloomFilter *all = bloom_filter_create(shape);
	BloomJob last_job = {.keys = chain->keys};
	BloomJob shard_job = {.keys = keys / list_length(cover)};
	BloomParcel parcel;
	ListCell *cell;

	if (chain->filter)
		bloom_parcel_open(&parcel, chain->filter, cover, chain->purpose + 1, traffic);
	foreach(cell, cover)
	{
		BloomCondition condition = {0};
		BloomFilter *part;

		if (chain->filter)
			bloom_parcel_address(&parcel, lfirst(cell), &last_job, 0, &condition);
		part = bloom_fetch_filter(lfirst(cell), &condition, &shard_job, shape, chain->purpose,
								  traffic);
		if (part == NULL)
			continue;
		if (!bloom_shape_equal(part->shape, shape))
			return NULL;
		bloom_filter_or(all, part);
		pfree(part);
	}
	if (chain->filter)
		bloom_parcel_close(&parcel);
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

		bloom_send_filter(bloom, bloom->plan.build, chain.receivers, chain.filter, &job);
		remote->relayed = remote->ever_relayed = true;
		pfree(chain.filter);
	}
}
