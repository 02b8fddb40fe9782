/*
 * model.h
 *	  The size of a filter, and the bytes that it saves, after Ramesh, Papapetrou and Siberski,
 *	  "Optimizing Distributed Joins with Bloom Filters".
 */
#ifndef JOINERY_BLOOM_MODEL_H
#define JOINERY_BLOOM_MODEL_H

#include "join_nodes/lookup/bloom_filter.h"

/* Parameters travel as text, so a filter travels in base64. */
#define BLOOM_TEXT_EXPANSION (4.0 / 3.0 * 77.0 / 76.0)

/* One filter's job, with the paper's symbols. */
typedef struct BloomJob
{
	double keys;		/* r: distinct keys in the filter */
	double rows;		/* n: rows that it is applied to */
	double row_bytes;	/* w: what moving one of those costs */
	double match_share; /* alpha: the share of those that have a partner */
	double byte_cost;	/* bytes moved for each byte of filter, over all its trips */
} BloomJob;

/* A remote table, as far as the time to read it goes. */
typedef struct BloomRemoteTable
{
	double stored_rows;		/* what a scan reads; the job's rows are those that it returns */
	double fetch_size;		/* rows for each round trip; 0 if that is not to count */
	double lookups_per_key; /* in indexes, to find its rows; 0 if there is no index */

	/* What a filter or key list for it is measured against; 0 for our whole work_mem. */
	double work_bytes;	 /* the remote work_mem */
	double memory_share; /* of ours */

	double timeout_seconds; /* for a remote statement; 0 if there is none */
} BloomRemoteTable;

extern int bloom_fixed_filter_bits;
extern double bloom_assumed_match_share;
extern double bloom_link_speed; /* in megabits a second */

extern double bloom_match_share(double keys, double probing_keys);
extern BloomShape bloom_best_shape(const BloomJob *job, size_t max_bytes);
extern double bloom_false_share(BloomShape shape, double keys);
extern double bloom_passing_share(const BloomJob *job, BloomShape shape);
extern double bloom_filter_traffic(const BloomJob *job, BloomShape shape);

/* Limits on what one remote query holds. A list's is on the sum of bloom_listed_key_bytes(). */
extern double bloom_remote_memory(BloomRemoteTable table);
extern size_t bloom_max_remote_filter_bytes(BloomRemoteTable table);
extern double bloom_max_list_bytes(BloomRemoteTable table);

/* What a key of this width takes on the remote server: in an array and in a hash table. */
static inline double
bloom_listed_key_bytes(double key_bytes)
{
	return 48 + 2 * Max(key_bytes, sizeof(Datum));
}

/* The time, in nanoseconds, of each way to get a remote table's rows, and of a remote build. */
extern double bloom_time_to_fetch(const BloomJob *job, BloomRemoteTable table);
extern double bloom_time_with_filter(const BloomJob *job, BloomRemoteTable table);
extern double bloom_time_with_list(const BloomJob *job, BloomRemoteTable table, double key_bytes);
extern double bloom_time_to_build(const BloomJob *job, BloomRemoteTable table);
extern double bloom_time_to_reread(const BloomJob *job); /* from a copy kept here */
extern double bloom_time_of_requests(double count);

/* What passes before the first row of a restricted scan. */
extern double bloom_time_to_send_keys(double keys, bool as_filter);

/* Under a LIMIT, the first fetch is for so many times the rows that are wanted. */
#define BLOOM_FETCH_MARGIN 2.0

/* Is it faster to look so many keys up than to scan the table? */
extern bool bloom_lookups_pay(BloomRemoteTable table, double keys);

/* Is a scan sure to beat the remote timeout? Or else the lookups of so many keys, unless that is 0?
 */
extern bool bloom_ends_in_time(BloomRemoteTable table, double keys);

#endif
