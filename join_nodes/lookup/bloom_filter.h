/*
 * bloom_filter.h
 *	  A cache-blocked Bloom filter over 64-bit hashes.
 */
#ifndef JOINERY_LOOKUP_BLOOM_FILTER_H
#define JOINERY_LOOKUP_BLOOM_FILTER_H

#define BLOOM_BLOCK_WORDS 16
#define BLOOM_BLOCK_BYTES 64
#define BLOOM_BLOCK_BITS 512
#define BLOOM_MAX_HASHES BLOOM_BLOCK_WORDS
#define BLOOM_MAX_BLOCKS (1024 * 1024) /* 64 MB */

typedef struct BloomShape
{
	uint32 nblocks;
	int nhashes;
} BloomShape;

typedef struct BloomFilter
{
	BloomShape shape;
	uint32 *words; /* aligned on a cache line, within the struct's own allocation */
} BloomFilter;

static inline size_t
bloom_shape_bytes(BloomShape shape)
{
	return (size_t) shape.nblocks * BLOOM_BLOCK_BYTES;
}

static inline size_t
bloom_shape_words(BloomShape shape)
{
	return (size_t) shape.nblocks * BLOOM_BLOCK_WORDS;
}

static inline bool
bloom_shape_equal(BloomShape a, BloomShape b)
{
	return a.nblocks == b.nblocks && a.nhashes == b.nhashes;
}

/* The memory that bloom_filter_at() needs. */
static inline size_t
bloom_shape_room(BloomShape shape)
{
	return bloom_shape_bytes(shape) + BLOOM_BLOCK_BYTES;
}

/* Shared memory is mapped on page boundaries, so every process finds the same words in it. */
static inline BloomFilter
bloom_filter_at(void *memory, BloomShape shape)
{
	return (BloomFilter){shape, (uint32 *) TYPEALIGN(BLOOM_BLOCK_BYTES, memory)};
}

/* One pfree() releases a filter. */
extern BloomFilter *bloom_filter_create(BloomShape shape);
extern BloomFilter *bloom_filter_copy(const BloomFilter *filter);

/* Adds keys in batches, so that their cache misses overlap. Start with a count of zero. */
typedef struct BloomAdder
{
	BloomFilter *filter;
	int count;
	uint64 hashes[256];
} BloomAdder;

/* Must follow the last key. */
extern void bloom_adder_flush(BloomAdder *adder);

static inline void
bloom_adder_add(BloomAdder *adder, uint64 hash)
{
	adder->hashes[adder->count++] = hash;
	if (adder->count == lengthof(adder->hashes))
		bloom_adder_flush(adder);
}

extern bool bloom_filter_test(const BloomFilter *filter, uint64 hash);

/* Writes the positions of the hashes that may be in the filter, and returns their number. */
extern int bloom_filter_select(const BloomFilter *filter, const uint64 *hashes, int count,
							   uint16 *positions);

extern void bloom_filter_or(BloomFilter *filter, const BloomFilter *other);
extern void bloom_filter_xor(BloomFilter *filter, const BloomFilter *other);
extern uint64 bloom_filter_count_bits(const BloomFilter *filter);

/* The share of absent keys that would pass, judging by the bits that are set. */
extern double bloom_filter_false_share(const BloomFilter *filter);

#endif
