/*
 * bloom_filter.c
 *	  A cache-blocked Bloom filter, and its vector kernels.
 *
 * A key lives in one cache line of sixteen 32-bit words, and sets one bit in each of k consecutive
 * words, wrapping round. The hash's upper half picks the line and the first word; its lower half,
 * times a constant for each word, picks the bits. A test is thus one load and a few vector
 * instructions whatever k is. Filters travel between servers: any change to this layout needs a
 * new BLOOM_WIRE_VERSION.
 */
#include "postgres.h"

#include "port/pg_bitutils.h"

#include "support/cpu.h"
#include "support/huge_pages.h"
#include "join_nodes/lookup/bloom_filter.h"

#ifdef CPU_X86
#include <immintrin.h>
#endif

#define PREFETCH_DISTANCE 16
#define SAMPLED_BLOCKS 4096

static const uint32 multipliers[BLOOM_BLOCK_WORDS] = {
	0x6a09e667, 0xbb67ae85, 0x3c6ef373, 0xa54ff53b, 0x510e527f, 0x9b05688d, 0x1f83d9ab, 0x5be0cd19,
	0xcbbb9d5d, 0x629a292b, 0x9159015b, 0x152fecd9, 0x67332667, 0x8eb44a87, 0xdb0c2e0d, 0x47b5481d};

static inline uint32 *
block_of(const BloomFilter *filter, uint64 hash)
{
	return filter->words + (((hash >> 32) * filter->shape.nblocks) >> 32) * BLOOM_BLOCK_WORDS;
}

static inline unsigned
first_word(uint64 hash)
{
	return (hash >> 32) % BLOOM_BLOCK_WORDS;
}

static inline uint32
bit_in_word(uint64 hash, unsigned word)
{
	return 1U << (((uint32) hash * multipliers[word]) >> 27);
}

static inline void
prefetch_block(const BloomFilter *filter, const uint64 *hashes, int position, int count)
{
#ifdef __GNUC__
	if (position + PREFETCH_DISTANCE < count)
		__builtin_prefetch(block_of(filter, hashes[position + PREFETCH_DISTANCE]));
#endif
}

static inline void
add_portable(BloomFilter *filter, uint64 hash)
{
	uint32 *block = block_of(filter, hash);

	for (int i = 0; i < filter->shape.nhashes; i++)
	{
		unsigned word = (first_word(hash) + i) % BLOOM_BLOCK_WORDS;

		block[word] |= bit_in_word(hash, word);
	}
}

/* Free of branches and of data-dependent indexes, so that the compiler can vectorise it. */
static inline bool
test_portable(const BloomFilter *filter, uint64 hash)
{
	const uint32 *block = block_of(filter, hash);
	uint32 missing = 0;

	for (unsigned word = 0; word < BLOOM_BLOCK_WORDS; word++)
	{
		uint32 used = (word - first_word(hash)) % BLOOM_BLOCK_WORDS < filter->shape.nhashes;

		missing |= ~block[word] & (used << (((uint32) hash * multipliers[word]) >> 27));
	}
	return missing == 0;
}

#ifdef CPU_X86

/* Bit w is set if the key has a bit in word w. */
static inline uint16
used_words(const BloomFilter *filter, uint64 hash)
{
	uint32 run = ((1U << filter->shape.nhashes) - 1) << first_word(hash);

	return (uint16) (run | run >> BLOOM_BLOCK_WORDS);
}

/* The key's bits in the eight words that start at "word". */
CPU_TARGET_AVX2 static inline __m256i
bits_avx2(uint64 hash, uint16 used, int word)
{
	__m256i products = _mm256_mullo_epi32(_mm256_set1_epi32((int) hash),
										  _mm256_loadu_si256((const __m256i *) &multipliers[word]));
	__m256i shifted = _mm256_srlv_epi32(_mm256_set1_epi32(used >> word),
										_mm256_setr_epi32(0, 1, 2, 3, 4, 5, 6, 7));

	return _mm256_sllv_epi32(_mm256_and_si256(shifted, _mm256_set1_epi32(1)),
							 _mm256_srli_epi32(products, 27));
}

CPU_TARGET_AVX2 static inline void
add_avx2(BloomFilter *filter, uint64 hash)
{
	__m256i *block = (__m256i *) block_of(filter, hash);
	uint16 used = used_words(filter, hash);

	block[0] = _mm256_or_si256(block[0], bits_avx2(hash, used, 0));
	block[1] = _mm256_or_si256(block[1], bits_avx2(hash, used, 8));
}

CPU_TARGET_AVX2 static inline bool
test_avx2(const BloomFilter *filter, uint64 hash)
{
	const __m256i *block = (const __m256i *) block_of(filter, hash);
	uint16 used = used_words(filter, hash);

	return _mm256_testc_si256(block[0], bits_avx2(hash, used, 0)) &
		   _mm256_testc_si256(block[1], bits_avx2(hash, used, 8));
}

CPU_TARGET_AVX512 static inline __m512i
bits_avx512(const BloomFilter *filter, uint64 hash)
{
	__m512i products =
		_mm512_mullo_epi32(_mm512_set1_epi32((int) hash), _mm512_loadu_si512(multipliers));

	return _mm512_maskz_sllv_epi32(used_words(filter, hash), _mm512_set1_epi32(1),
								   _mm512_srli_epi32(products, 27));
}

CPU_TARGET_AVX512 static inline void
add_avx512(BloomFilter *filter, uint64 hash)
{
	__m512i *block = (__m512i *) block_of(filter, hash);

	*block = _mm512_or_si512(*block, bits_avx512(filter, hash));
}

CPU_TARGET_AVX512 static inline bool
test_avx512(const BloomFilter *filter, uint64 hash)
{
	__m512i missing =
		_mm512_andnot_si512(*(const __m512i *) block_of(filter, hash), bits_avx512(filter, hash));

	return _mm512_test_epi32_mask(missing, missing) == 0;
}

#endif

/* The batch loops are the same at each level, but must be compiled for it. */
#define DEFINE_BATCH_KERNELS(level, target)                                                        \
	target static void add_batch_##level(BloomFilter *filter, const uint64 *hashes, int count)     \
	{                                                                                              \
		for (int i = 0; i < count; i++)                                                            \
		{                                                                                          \
			prefetch_block(filter, hashes, i, count);                                              \
			add_##level(filter, hashes[i]);                                                        \
		}                                                                                          \
	}                                                                                              \
	target static int select_##level(const BloomFilter *filter, const uint64 *hashes, int count,   \
									 uint16 *positions)                                            \
	{                                                                                              \
		int kept = 0;                                                                              \
		for (int i = 0; i < count; i++)                                                            \
		{                                                                                          \
			prefetch_block(filter, hashes, i, count);                                              \
			positions[kept] = (uint16) i;                                                          \
			kept += test_##level(filter, hashes[i]);                                               \
		}                                                                                          \
		return kept;                                                                               \
	}

DEFINE_BATCH_KERNELS(portable, )

#ifdef CPU_X86
DEFINE_BATCH_KERNELS(avx2, CPU_TARGET_AVX2)
DEFINE_BATCH_KERNELS(avx512, CPU_TARGET_AVX512)
#define BEST_KERNEL(name)                                                                          \
	(cpu_level == CPU_AVX512 ? name##_avx512                                                       \
	 : cpu_level == CPU_AVX2 ? name##_avx2                                                         \
							 : name##_portable)
#else
#define BEST_KERNEL(name) name##_portable
#endif

void
bloom_adder_flush(BloomAdder *adder)
{
	BEST_KERNEL(add_batch)(adder->filter, adder->hashes, adder->count);
	adder->count = 0;
}

bool
bloom_filter_test(const BloomFilter *filter, uint64 hash)
{
	return BEST_KERNEL(test)(filter, hash);
}

int
bloom_filter_select(const BloomFilter *filter, const uint64 *hashes, int count, uint16 *positions)
{
	Assert(count <= PG_UINT16_MAX);
	return BEST_KERNEL(select)(filter, hashes, count, positions);
}

BloomFilter *
bloom_filter_create(BloomShape shape)
{
	BloomFilter *filter;

	Assert(shape.nblocks >= 1 && shape.nblocks <= BLOOM_MAX_BLOCKS);
	Assert(shape.nhashes >= 1 && shape.nhashes <= BLOOM_MAX_HASHES);
	filter = palloc(sizeof(BloomFilter) + BLOOM_BLOCK_BYTES + bloom_shape_bytes(shape));
	filter->shape = shape;
	filter->words = (uint32 *) TYPEALIGN(BLOOM_BLOCK_BYTES, filter + 1);
	advise_huge_pages(filter->words, bloom_shape_bytes(shape));
	memset(filter->words, 0, bloom_shape_bytes(shape));
	return filter;
}

BloomFilter *
bloom_filter_copy(const BloomFilter *filter)
{
	BloomFilter *copy = bloom_filter_create(filter->shape);

	memcpy(copy->words, filter->words, bloom_shape_bytes(filter->shape));
	return copy;
}

void
bloom_filter_or(BloomFilter *filter, const BloomFilter *other)
{
	size_t nwords = bloom_shape_words(filter->shape);

	Assert(bloom_shape_equal(filter->shape, other->shape));
	for (size_t i = 0; i < nwords; i++)
		filter->words[i] |= other->words[i];
}

void
bloom_filter_xor(BloomFilter *filter, const BloomFilter *other)
{
	size_t nwords = bloom_shape_words(filter->shape);

	Assert(bloom_shape_equal(filter->shape, other->shape));
	for (size_t i = 0; i < nwords; i++)
		filter->words[i] ^= other->words[i];
}

uint64
bloom_filter_count_bits(const BloomFilter *filter)
{
	return pg_popcount((const char *) filter->words, (int) bloom_shape_bytes(filter->shape));
}

double
bloom_filter_false_share(const BloomFilter *filter)
{
	uint32 nblocks = Min(filter->shape.nblocks, SAMPLED_BLOCKS);
	double sum = 0;

	/* A key's words are consecutive, so try a different first word in each block. */
	for (uint32 b = 0; b < nblocks; b++)
	{
		const uint32 *block = filter->words + (size_t) b * BLOOM_BLOCK_WORDS;
		double passing = 1;

		for (int i = 0; i < filter->shape.nhashes; i++)
			passing *= pg_popcount32(block[(b + i) % BLOOM_BLOCK_WORDS]) / 32.0;
		sum += passing;
	}
	return sum / nblocks;
}
