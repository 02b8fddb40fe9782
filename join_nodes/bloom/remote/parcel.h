/*
 * parcel.h
 *	  Sending filters to remote scans, and having them built there.
 */
#ifndef JOINERY_BLOOM_REMOTE_PARCEL_H
#define JOINERY_BLOOM_REMOTE_PARCEL_H

#include "join_nodes/bloom/remote/link.h"
#include "join_nodes/bloom/remote/wire.h"

/* What has travelled, for EXPLAIN ANALYZE. */
typedef struct BloomTraffic
{
	int64 bytes_sent;
	int64 bytes_received;
	int64 filters_sent;
	int64 filters_received;
	int64 lists_sent;
	int64 differences; /* filters of either kind that came as a difference from a cached one */
	double predicted_bytes;
} BloomTraffic;

/* A filter on its way to one or more scans, which share its messages where they can. */
typedef struct BloomParcel
{
	const BloomFilter *filter;
	BloomDigest digest;
	BloomHeader header;
	Const *whole;
	Const *difference;
	BloomTraffic *traffic;
} BloomParcel;

/* The best shape for the job, or a cached filter's that is near it: a difference needs the same. */
extern BloomShape bloom_parcel_shape(const BloomJob *job, List *links, uint32 purpose);

/* "purpose" tells apart the filters that one scan gets; "links" are the addressees. */
extern void bloom_parcel_open(BloomParcel *parcel, const BloomFilter *filter, List *links,
							  uint32 purpose, BloomTraffic *traffic);

/* Makes the condition that applies the filter. The job is what the model knows of that. */
extern void bloom_parcel_address(BloomParcel *parcel, BloomLink *link, const BloomJob *job,
								 uint32 tally, BloomCondition *condition);
extern void bloom_parcel_close(BloomParcel *parcel);

/* A filter of the keys of those of the scan's rows that meet the condition; NULL if none does. */
extern BloomFilter *bloom_fetch_filter(BloomLink *link, const BloomCondition *condition,
									   const BloomJob *job, BloomShape shape, uint32 purpose,
									   BloomTraffic *traffic);

/* The rows that the link's server has removed under this tally since it was last asked. */
extern int64 bloom_fetch_tally(BloomLink *link, uint32 tally);

#endif
