/*
 * sealed_filter.h
 *	  Sealed filters: compressed sets of key fingerprints that can prove two key sets disjoint.
 *
 * A filter is a Bloom filter with one hash function and a huge, sparse bit space. It is built from
 * the 32-bit fingerprints of support/hash.h, in whichever of two forms is smaller:
 *
 *	 sparse	 Each fingerprint is scrambled and cut to a position of "bits" bits. The sorted
 *			 positions are stored as their low bytes, and their high parts in unary (Elias-Fano).
 *			 24 bits and 500 keys take 2.2 bytes a key.
 *	 dense	 A bitmap over a range of the fingerprints. It has no false positives for integers.
 *
 * The bytes describe themselves, need no alignment, and are in the machine's byte order.
 */
#ifndef JOINERY_SEALED_FILTER_H
#define JOINERY_SEALED_FILTER_H

#define FILTER_MIN_BITS 16
#define FILTER_MAX_BITS 32
#define FILTER_MAX_FINGERPRINTS PG_UINT16_MAX

/* The position width at which two filters of 512 unrelated keys seem to overlap with chance fpp. */
extern int filter_bits_for_fpp(double fpp);

/* The most that filter_build() writes. It never falls as nfingerprints rises. */
extern Size filter_max_size(int nfingerprints, int bits);

/*
 * Writes the filter of 0 to FILTER_MAX_FINGERPRINTS fingerprints, which may repeat and come in any
 * order, and returns its size. The fingerprints are overwritten.
 */
extern Size filter_build(uint32 *fingerprints, int nfingerprints, int bits, uint8 *filter);

/*
 * Whether the header is sound and describes exactly "size" bytes; takes constant time. The
 * functions below stay within a filter that passed, whatever else is damaged in it.
 */
extern bool filter_is_valid(const uint8 *filter, Size size);

/* As filter_is_valid(), and also checks the contents. */
extern bool filter_verify(const uint8 *filter, Size size);

/* The number of distinct positions or fingerprints held. */
extern int filter_count(const uint8 *filter);

extern bool filter_is_dense(const uint8 *filter);

/* False only if the fingerprint was not among those that the filter was built from. */
extern bool filter_contains(const uint8 *filter, uint32 fingerprint);

/* Sorted positions, padded for intersect_any(). */
typedef struct FilterPositions
{
	uint32 *values;
	int length;
	int capacity;
} FilterPositions;

/*
 * A filter series made ready for tests: a sealed filter, and the fingerprints that came after it
 * was built, in any order. The reader keeps their positions from one test to the next.
 */
typedef struct FilterReader
{
	const uint8 *sealed;
	const uint32 *fingerprints;
	int nfingerprints;

	int unpacked_bits; /* the width of the positions, or 0 before unpacking */
	FilterPositions of_sealed;
	FilterPositions of_fingerprints;
	MemoryContext context;
} FilterReader;

/* The reader allocates in the memory context that is current now. */
extern void filter_reader_init(FilterReader *reader);

static inline void
filter_reader_set(FilterReader *reader, const uint8 *sealed, const uint32 *fingerprints,
				  int nfingerprints)
{
	reader->sealed = sealed;
	reader->fingerprints = fingerprints;
	reader->nfingerprints = nfingerprints;
	reader->unpacked_bits = 0;
}

extern bool filter_reader_contains(const FilterReader *reader, uint32 fingerprint);

/* True only if no fingerprint is in both. The filters may differ in form and in width. */
extern bool filters_are_disjoint(FilterReader *a, FilterReader *b);

#endif
