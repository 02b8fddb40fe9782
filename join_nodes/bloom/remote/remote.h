/*
 * remote.h
 *	  What remote.c, restrict.c and relay.c share.
 */
#ifndef JOINERY_BLOOM_REMOTE_REMOTE_H
#define JOINERY_BLOOM_REMOTE_REMOTE_H

#include "join_nodes/bloom/state.h"
#include "join_nodes/bloom/remote/key_list.h"

/* A scan may get a filter for each of these, and for each step of a chain after the last. */
typedef enum BloomPurpose
{
	PURPOSE_PROBE,
	PURPOSE_BUILD,
	PURPOSE_CHAIN
} BloomPurpose;

typedef struct BloomRemote
{
	/* BloomLinks. Only a relay restricts the build side. */
	List *links[2];

	/* Lists of probe links, each of which has all keys of the probe input among its scans. */
	List *covers;

	MemoryContext context;		/* what one build of the join sends */
	List *lists;				/* its BloomKeyLists */
	bool relayed;				/* in this build */
	struct BloomRouter *router; /* of the probe side; NULL until it is needed */

	/* For EXPLAIN ANALYZE. */
	BloomTraffic traffic;
	bool ever_relayed;
	uint32 tally[2];
	int64 rows_removed[2];
	BloomShape shape;
	double false_share;
} BloomRemote;

/* The join's column for one of the remote keys. */
static inline int
bloom_build_column(const BloomJoin *bloom, int remote_key)
{
	int key = bloom->plan.remote_keys[remote_key];

	return bloom->join.keys.key[key].column[bloom->plan.build];
}

/* The job of a filter of so many keys on some links, if it makes so many trips. */
extern BloomJob bloom_job_for(List *links, double keys, double probing_keys, int trips);

/* Makes the filter the condition of some links of one side. Returns what bloom_deliver() needs. */
extern List *bloom_address_filter(BloomJoin *bloom, JoinSide side, List *links,
								  const BloomFilter *filter, const BloomJob *job);

/* relay.c: filters the build side by what the probe side's servers have. */
extern void bloom_relay(BloomJoin *bloom);

#endif
