/*
 * parcel.h
 *	  Sending filters to remote scans, and having them built there.
 */
#ifndef JOINERY_BLOOM_REMOTE_PARCEL_H
#define JOINERY_BLOOM_REMOTE_PARCEL_H

#include "join_nodes/bloom/remote/exchange.h"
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
	int64 scans_skipped;
	int64 differences; /* filters of either kind that came as a difference from a cached one */
	double predicted_bytes;
} BloomTraffic;

static inline bool
bloom_has_restricted(const BloomTraffic *traffic)
{
	return traffic->filters_sent + traffic->lists_sent + traffic->scans_skipped > 0;
}

/* A filter on its way to one or more scans, which share its messages where they can. */
typedef struct BloomParcel BloomParcel;

/* A parcel's way to one scan, and a request that a scan's server build a filter. */
typedef struct BloomDelivery BloomDelivery;
typedef struct BloomOrder BloomOrder;

/* The best shape for the job, or a cached filter's that is near it: a difference needs the same. */
extern BloomShape bloom_parcel_shape(const BloomJob *job, List *links, uint32 purpose);

/* "purpose" tells apart the filters that one scan gets; "links" are the addressees. */
extern BloomParcel *bloom_parcel(const BloomFilter *filter, List *links, uint32 purpose,
								 BloomTraffic *traffic);

/* The job is what the model knows of the filter's work there. */
extern BloomDelivery *bloom_delivery(BloomParcel *parcel, BloomLink *link, const BloomJob *job,
									 uint32 tally, BloomCondition *condition);

/* Fills in the conditions of BloomDeliveries, all but their form. */
extern void bloom_deliver(List *deliveries);

/* Adds an exchange that asks for a filter of the keys of the rows that meet the condition. */
extern BloomOrder *bloom_order_filter(BloomLink *link, BloomCondition *condition,
									  const BloomJob *job, BloomShape shape, uint32 purpose,
									  BloomTraffic *traffic, List **exchanges);

/* Once that has run. False if the server refused; *filter is NULL if there was no such row. */
extern bool bloom_receive_filter(const BloomOrder *order, BloomFilter **filter);

/* The rows that the link's server has removed under this tally since it was last asked. */
extern int64 bloom_fetch_tally(BloomLink *link, uint32 tally);

#endif
