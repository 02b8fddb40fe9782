/*
 * sealed_format.h
 *	  The bytes of a sealed filter. Private to sealed_filter.c and sealed_intersect.c.
 *
 *	 sparse	 bits (1 byte), low_bytes (1), count (2), highs, lows
 *	 dense	 0 (1 byte), 0 (1), count (2), first fingerprint (4), bitmap length in bytes (4), bitmap
 *
 * A position is split into a bucket and its low_bytes lowest bytes. Position number i, in sorted
 * order, sets bit i + bucket of the highs, so a zero bit ends each bucket. A dense filter's first
 * fingerprint is a multiple of 8, so that two bitmaps line up by the byte.
 */
#ifndef JOINERY_SEALED_FORMAT_H
#define JOINERY_SEALED_FORMAT_H

#include "port/pg_bswap.h"

#include "support/sealed_filter.h"

#define SPARSE_HEADER_SIZE 4
#define DENSE_HEADER_SIZE 12

typedef struct SparseFilter
{
	int bits;
	int low_bytes;
	int count;
	Size highs_size;
	const uint8 *highs;
	const uint8 *lows;
} SparseFilter;

typedef struct DenseFilter
{
	uint32 first_fingerprint;
	uint32 size;
	const uint8 *bitmap;
} DenseFilter;

/* Sorts a byte at a time, and returns whichever of the two arrays ends up with the positions. */
extern uint32 *filter_sort_positions(uint32 *positions, uint32 *spare, int count, int bits);

/* The top bits of the product, so that a narrower position is a prefix of a wider one. */
static inline uint32
filter_position(uint32 fingerprint, int bits)
{
	return (fingerprint * 0x9E3779B1U) >> (32 - bits);
}

static inline Size
sparse_highs_size(int count, int bits, int low_bytes)
{
	Size buckets = (Size) 1 << Max(bits - low_bytes * BITS_PER_BYTE, 0);

	return (count + buckets + 7) / 8;
}

static inline SparseFilter
sparse_filter(const uint8 *filter)
{
	SparseFilter sparse = {.bits = filter[0], .low_bytes = filter[1]};
	uint16 count;

	memcpy(&count, filter + 2, sizeof(count));
	sparse.count = count;
	sparse.highs_size = sparse_highs_size(count, sparse.bits, sparse.low_bytes);
	sparse.highs = filter + SPARSE_HEADER_SIZE;
	sparse.lows = sparse.highs + sparse.highs_size;
	return sparse;
}

static inline DenseFilter
dense_filter(const uint8 *filter)
{
	DenseFilter dense = {.bitmap = filter + DENSE_HEADER_SIZE};

	memcpy(&dense.first_fingerprint, filter + 4, sizeof(uint32));
	memcpy(&dense.size, filter + 8, sizeof(uint32));
	return dense;
}

static inline uint32
sparse_low(const SparseFilter *sparse, int i)
{
	const uint8 *bytes = sparse->lows + (Size) i * sparse->low_bytes;
	uint32 low = 0;

	if (sparse->low_bytes == 2)
		return bytes[0] | (uint32) bytes[1] << 8;
	for (int byte = 0; byte < sparse->low_bytes; byte++)
		low |= (uint32) bytes[byte] << (byte * BITS_PER_BYTE);
	return low;
}

/* The 64 bits from a byte offset on, with zeros for those past the end. */
static inline uint64
bitmap_word(const uint8 *bitmap, Size size, Size offset)
{
	uint64 word = 0;

	if (likely(offset + sizeof(word) <= size))
	{
		memcpy(&word, bitmap + offset, sizeof(word));
#ifdef WORDS_BIGENDIAN
		word = pg_bswap64(word);
#endif
		return word;
	}
	for (Size i = offset; i < size; i++)
		word |= (uint64) bitmap[i] << ((i - offset) * BITS_PER_BYTE);
	return word;
}

#endif
