/*
 * filter_cache.h
 *	  The filters that this session last sent or received.
 */
#ifndef JOINERY_BLOOM_FILTER_CACHE_H
#define JOINERY_BLOOM_FILTER_CACHE_H

#include "join_nodes/lookup/bloom_filter.h"

/* Names a filter by its contents. */
typedef struct BloomDigest
{
	uint8 bytes[16];
} BloomDigest;

typedef struct BloomCached
{
	BloomDigest digest;
	BloomFilter *filter;
} BloomCached;

extern int bloom_cache_kb;

extern BloomDigest bloom_digest(const BloomFilter *filter);

/* What these return is valid until the next bloom_cache_store(). */
extern const BloomCached *bloom_cache_find(const BloomDigest *digest);
extern const BloomCached *bloom_cache_latest(uint32 label, BloomShape shape);

/* The shape of a cached filter of about this size, if the label has one; otherwise this shape. */
extern BloomShape bloom_cache_similar_shape(uint32 label, BloomShape shape);

extern bool bloom_cache_pin(const BloomDigest *digest);
extern void bloom_cache_store(uint32 label, const BloomDigest *digest, const BloomFilter *filter);

#endif
