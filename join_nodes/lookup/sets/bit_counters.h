/*
 * bit_counters.h
 *	  Bit-sliced counters: kernels that add up bitmaps, and find the rows whose sums are high.
 *
 * Plane p holds bit p of every row's counter, so one vector instruction works on a bit of up to
 * 512 counters. Bitmaps and planes are made of whole stripes, aligned to the size of a stripe.
 */
#ifndef JOINERY_SETS_BIT_COUNTERS_H
#define JOINERY_SETS_BIT_COUNTERS_H

#define STRIPE_ROWS 512
#define STRIPE_WORDS (STRIPE_ROWS / 64)
#define STRIPE_BYTES (STRIPE_ROWS / 8)

/* Bitmaps are added this many at a time, which takes three planes before any carry. */
#define ADDER_WIDTH 8
#define MIN_PLANES 3

/* counters_select() may write this many rows past those that it returns. */
#define SELECT_SLACK 16

typedef struct Planes
{
	uint64 *words;
	Size stride; /* words from one plane to the next */
	int count;
} Planes;

/* The counters of some consecutive stripes of a block. */
typedef struct Counters
{
	Planes planes;
	uint32 first_stripe;
	uint32 nstripes;
} Counters;

/* Adds bitmaps of the whole block, a multiple of ADDER_WIDTH of them. No counter may overflow. */
extern void counters_add(const Counters *counters, const uint64 *const *bitmaps, int nbitmaps);

/*
 * Lists in order the rows whose counter has reached "need", which must fit in the planes, and also
 * the row's own number in "row_needs", which covers the whole block and may have no planes.
 */
extern int counters_select(const Counters *counters, uint32 need, const Planes *row_needs,
						   uint32 *rows);

static inline void
counters_increment(const Counters *counters, uint32 row)
{
	uint64 *word = counters->planes.words + (row / 64 - counters->first_stripe * STRIPE_WORDS);
	uint64 bit = UINT64CONST(1) << (row % 64);

	while (unlikely(((*word ^= bit) & bit) == 0))
		word += counters->planes.stride;
}

static inline uint32
counters_get(const Counters *counters, uint32 row)
{
	const uint64 *word =
		counters->planes.words + (row / 64 - counters->first_stripe * STRIPE_WORDS);
	uint32 value = 0;

	for (int plane = 0; plane < counters->planes.count; plane++)
		value |= (uint32) (word[plane * counters->planes.stride] >> (row % 64) & 1) << plane;
	return value;
}

#endif
