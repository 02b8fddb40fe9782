/*
 * model.c
 *	  The size of a filter, and the bytes that it saves.
 */
#include "postgres.h"

#include <math.h>

#include "miscadmin.h"
#include "port/pg_bitutils.h"

#include "join_nodes/bloom/model.h"

#define LN2 0.693147180559945309

/* More bits than this cannot help: a key sets sixteen at most. */
#define MAX_BITS_PER_KEY 48.0

/* Sizes are rounded to this many binary digits. */
#define SIZE_DIGITS 4

/* Nanoseconds. */
#define NS_PER_BYTE_SENT (8000 / bloom_link_speed)
#define NS_PER_ROW_SENT 300.0
#define NS_PER_ROW_SCANNED 40.0
#define NS_PER_ROW_HASHED 20.0
#define NS_PER_KEY_LISTED 300.0
#define NS_PER_KEY_FILTERED 30.0
#define NS_PER_INDEX_LOOKUP 3000.0
#define NS_PER_ROW_REREAD 60.0
#define NS_PER_FETCH 50000.0
#define NS_PER_REQUEST 300000.0 /* a further remote query, however little it does */

/* A busy server, or one that reads from disk, may take so many times as long. */
#define SLOWEST_SERVER 20

int bloom_fixed_filter_bits = 0;
double bloom_assumed_match_share = -1;
double bloom_link_speed = 1000;

/*
 * The share of probing rows that have a partner. Statistics only bound it: at most, every key of
 * the smaller set is in the larger. With nothing more known, take the middle of that range.
 */
double
bloom_match_share(double keys, double probing_keys)
{
	if (bloom_assumed_match_share >= 0)
		return bloom_assumed_match_share;
	return Min(keys / Max(probing_keys, 1), 1) / 2;
}

/* The paper's equation 7, of which 4 and 6 are the case of r = n. */
static double
optimal_bits(const BloomJob *job, double keys)
{
	double avoidable_bits = (1 - job->match_share) * job->rows * job->row_bytes * BITS_PER_BYTE;
	double ratio = avoidable_bits / job->byte_cost / keys * LN2 * LN2;

	return ratio <= 1 ? 0 : keys * Min(log(ratio) / (LN2 * LN2), MAX_BITS_PER_KEY);
}

/*
 * The shape that moves the fewest bytes. The optimum is flat, so its size is rounded: a slowly
 * changing table then keeps its shape, and can be sent as a difference from a cached filter.
 */
BloomShape
bloom_best_shape(const BloomJob *job, size_t max_bytes)
{
	double keys = Max(job->keys, 1);
	double bits = bloom_fixed_filter_bits > 0 ? bloom_fixed_filter_bits : optimal_bits(job, keys);
	double max_blocks = Min(max_bytes / BLOOM_BLOCK_BYTES, BLOOM_MAX_BLOCKS);
	BloomShape shape;
	double nhashes;

	shape.nblocks = (uint32) Max(Min(ceil(bits / BLOOM_BLOCK_BITS), max_blocks), 1);
	if (bloom_fixed_filter_bits == 0)
	{
		int dropped = Max(pg_leftmost_one_pos32(shape.nblocks) + 1 - SIZE_DIGITS, 0);

		shape.nblocks = shape.nblocks >> dropped << dropped;
	}
	nhashes = rint((double) shape.nblocks * BLOOM_BLOCK_BITS / keys * LN2);
	shape.nhashes = (int) Max(Min(nhashes, BLOOM_MAX_HASHES), 1);
	return shape;
}

static double
share_of_bits_set(BloomShape shape, double keys_in_block)
{
	return 1 - pow(1 - (double) shape.nhashes / BLOOM_BLOCK_BITS, keys_in_block);
}

/*
 * The share of absent keys that pass. Blocks fill unevenly, so the classic formula is averaged over
 * the Poisson distribution of a block's keys.
 */
double
bloom_false_share(BloomShape shape, double keys)
{
	double mean = keys / shape.nblocks;
	double probability = exp(-mean);
	double share = 0;

	if (mean > 100)
		return pow(share_of_bits_set(shape, mean), shape.nhashes);
	for (int in_block = 1; in_block < 2 * mean + 12; in_block++)
	{
		probability *= mean / in_block;
		share += probability * pow(share_of_bits_set(shape, in_block), shape.nhashes);
	}
	return share;
}

double
bloom_passing_share(const BloomJob *job, BloomShape shape)
{
	return job->match_share + (1 - job->match_share) * bloom_false_share(shape, job->keys);
}

/* Bytes moved for the filter itself. A sparse one is compressed to about its entropy. */
double
bloom_filter_traffic(const BloomJob *job, BloomShape shape)
{
	double set = share_of_bits_set(shape, Max(job->keys, 1) / shape.nblocks);
	double entropy = set >= 0.5 ? 1 : -set * log2(set) - (1 - set) * log2(1 - set);

	return (double) bloom_shape_bytes(shape) * entropy * job->byte_cost;
}

double
bloom_remote_memory(BloomRemoteTable table)
{
	double ours = work_mem * 1024.0 * (table.memory_share > 0 ? table.memory_share : 1);

	return Max(table.work_bytes > 0 ? Min(ours, table.work_bytes) : ours, 256 * 1024);
}

/* On its way a parameter exists in about four copies. */
size_t
bloom_max_remote_filter_bytes(BloomRemoteTable table)
{
	return (size_t) Min(bloom_remote_memory(table) / 4, BLOOM_MAX_BLOCKS * BLOOM_BLOCK_BYTES);
}

/* As much as a hash table gets by default. */
double
bloom_max_list_bytes(BloomRemoteTable table)
{
	return Min(2 * bloom_remote_memory(table), 128 * 1024 * 1024);
}

static double
time_to_send_rows(const BloomJob *job, BloomRemoteTable table, double share)
{
	double fetching = table.fetch_size > 0 ? NS_PER_FETCH / table.fetch_size : 0;

	return job->rows * share * (NS_PER_ROW_SENT + fetching + job->row_bytes * NS_PER_BYTE_SENT);
}

static double
time_to_hash_table(const BloomJob *job, BloomRemoteTable table)
{
	return table.stored_rows * NS_PER_ROW_SCANNED + job->rows * NS_PER_ROW_HASHED;
}

double
bloom_time_to_fetch(const BloomJob *job, BloomRemoteTable table)
{
	return table.stored_rows * NS_PER_ROW_SCANNED + time_to_send_rows(job, table, 1);
}

double
bloom_time_with_filter(const BloomJob *job, BloomRemoteTable table)
{
	BloomShape shape = bloom_best_shape(job, bloom_max_remote_filter_bytes(table));

	return time_to_hash_table(job, table) + bloom_filter_traffic(job, shape) * NS_PER_BYTE_SENT +
		   time_to_send_rows(job, table, bloom_passing_share(job, shape));
}

static double
time_to_look_up(BloomRemoteTable table, double keys)
{
	return table.lookups_per_key > 0 ? keys * table.lookups_per_key * NS_PER_INDEX_LOOKUP
									 : INFINITY;
}

static double
time_to_test_table(BloomRemoteTable table)
{
	return table.stored_rows * (NS_PER_ROW_SCANNED + NS_PER_ROW_HASHED);
}

bool
bloom_lookups_pay(BloomRemoteTable table, double keys)
{
	return time_to_look_up(table, keys) < time_to_test_table(table);
}

/* Each of stock's fetches is short. One of ours may have to search the whole table. */
bool
bloom_ends_in_time(BloomRemoteTable table, double keys)
{
	double time =
		Min(time_to_test_table(table), keys > 0 ? time_to_look_up(table, keys) : INFINITY);

	return table.timeout_seconds == 0 || time * SLOWEST_SERVER < table.timeout_seconds * 1e9;
}

/*
 * Without an index each batch is a scan. A list in vain costs much more than a filter in vain, so
 * it is judged by the most rows that can match, not by the middle of their range.
 */
double
bloom_time_with_list(const BloomJob *job, BloomRemoteTable table, double key_bytes)
{
	double batches =
		Max(ceil(job->keys * bloom_listed_key_bytes(key_bytes) / bloom_max_list_bytes(table)), 1);
	double search =
		Min(batches * time_to_hash_table(job, table), time_to_look_up(table, job->keys));
	double share = bloom_assumed_match_share >= 0 ? job->match_share : 2 * job->match_share;

	return search + bloom_time_of_requests(batches - 1) + time_to_send_rows(job, table, share) +
		   job->keys * (NS_PER_KEY_LISTED + 2 * key_bytes * NS_PER_BYTE_SENT);
}

double
bloom_time_to_send_keys(double keys, bool as_filter)
{
	return keys * (as_filter ? NS_PER_KEY_FILTERED : NS_PER_KEY_LISTED) + bloom_time_of_requests(1);
}

double
bloom_time_to_reread(const BloomJob *job)
{
	return job->rows * NS_PER_ROW_REREAD;
}

/* Here the job's keys are the table's own. The filter's trips count where it is applied. */
double
bloom_time_to_build(const BloomJob *job, BloomRemoteTable table)
{
	return time_to_hash_table(job, table) + bloom_time_of_requests(1);
}

double
bloom_time_of_requests(double count)
{
	return count * NS_PER_REQUEST;
}
