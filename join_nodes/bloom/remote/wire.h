/*
 * wire.h
 *	  Filters as they travel between servers.
 */
#ifndef JOINERY_BLOOM_REMOTE_WIRE_H
#define JOINERY_BLOOM_REMOTE_WIRE_H

#include "support/compat.h"
#include "join_nodes/bloom/remote/filter_cache.h"
#include "join_nodes/bloom/key_hash.h"

#define BLOOM_WIRE_VERSION 1

/* The releases of the extension that speak this version, as an SQL list. */
#define BLOOM_WIRE_RELEASES "('0.1.0', '0.2.0')"

/* What a request for a filter holds, and what comes before a filter's bits. */
typedef struct BloomHeader
{
	BloomShape shape;
	BloomKeyFormat format;
	uint32 label;	  /* the receiver may cache the filter under this; 0 for never */
	uint32 tally;	  /* the receiver counts removed rows under this; 0 for not at all */
	bool has_base;	  /* a filter is a difference from base; a request's answer may be */
	BloomDigest base; /* of a cached filter */
} BloomHeader;

extern bytea *bloom_write_request(const BloomHeader *header);
extern void bloom_read_request(const bytea *request, BloomHeader *header);

/*
 * Writes the filter, or its difference from "base" if there is one and that is shorter. Sets
 * header->has_base accordingly.
 */
extern bytea *bloom_write_filter(BloomHeader *header, const BloomFilter *filter,
								 const BloomDigest *digest, const BloomCached *base);

/* Caches the filter if its header allows. Raises an error unless the message is sound. */
extern BloomFilter *bloom_read_filter(const bytea *message, BloomHeader *header);

#endif
