/*
 * sealed_intersect.c
 *	  The test of two sealed filters for a common fingerprint: BF Merge Join's hot loop.
 */
#include "postgres.h"

#include "port/pg_bitutils.h"

#include "support/cpu.h"
#include "support/sealed_format.h"
#include "support/intersect.h"

#ifdef CPU_X86
#include <immintrin.h>
#endif

/* Unpacking works a word of the highs at a time, and may write this far past the count. */
#define UNPACK_SLACK (64 + INTERSECT_BLOCK)

void
filter_reader_init(FilterReader *reader)
{
	memset(reader, 0, sizeof(FilterReader));
	reader->context = CurrentMemoryContext;
}

static void
unpack_portable(const SparseFilter *sparse, uint32 *positions)
{
	int low_bits = sparse->low_bytes * BITS_PER_BYTE;
	int n = 0;

	for (Size offset = 0; offset < sparse->highs_size && n < sparse->count;
		 offset += sizeof(uint64))
	{
		for (uint64 word = bitmap_word(sparse->highs, sparse->highs_size, offset); word != 0;
			 word &= word - 1, n++)
			positions[n] = (uint32) (offset * BITS_PER_BYTE + pg_rightmost_one_pos64(word) - n);
	}
	for (int i = 0; i < sparse->count; i++)
		positions[i] = (uint32) ((uint64) positions[i] << low_bits) | sparse_low(sparse, i);
}

#ifdef CPU_X86

/*
 * The vector forms serve the usual two low bytes. Both list the highs' set bits, then add the lows.
 */
CPU_TARGET_AVX2 static void
unpack_avx2(const SparseFilter *sparse, uint32 *positions)
{
	__m256i ranks = _mm256_setr_epi32(0, 1, 2, 3, 4, 5, 6, 7);
	__m256i first_bit = _mm256_setzero_si256();
	int count = sparse->count;
	int n = 0;
	int i = 0;

	for (Size offset = 0; offset < sparse->highs_size && n < count; offset++)
	{
		uint8 byte = sparse->highs[offset];
		uint64 selected = _pdep_u64(byte, UINT64CONST(0x0101010101010101)) * 0xFF;
		uint64 set_bits = _pext_u64(UINT64CONST(0x0706050403020100), selected);
		__m256i widened = _mm256_cvtepu8_epi32(_mm_cvtsi64_si128((int64) set_bits));

		_mm256_storeu_si256((__m256i *) (positions + n), _mm256_add_epi32(widened, first_bit));
		first_bit = _mm256_add_epi32(first_bit, _mm256_set1_epi32(BITS_PER_BYTE));
		n += _mm_popcnt_u32(byte);
	}
	for (; i + 8 <= count; i += 8)
	{
		__m256i buckets = _mm256_sub_epi32(_mm256_loadu_si256((__m256i *) (positions + i)), ranks);
		__m128i lows = _mm_loadu_si128((const __m128i *) (sparse->lows + i * sizeof(uint16)));

		_mm256_storeu_si256(
			(__m256i *) (positions + i),
			_mm256_or_si256(_mm256_slli_epi32(buckets, 16), _mm256_cvtepu16_epi32(lows)));
		ranks = _mm256_add_epi32(ranks, _mm256_set1_epi32(8));
	}
	for (; i < count; i++)
		positions[i] = (positions[i] - i) << 16 | sparse_low(sparse, i);
}

CPU_TARGET_AVX512 static void
unpack_avx512(const SparseFilter *sparse, uint32 *positions)
{
	__m512i ranks = _mm512_setr_epi32(0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15);
	__m512i bits = ranks;
	__m512i sixteen = _mm512_set1_epi32(16);
	Size highs_size = sparse->highs_size;
	int count = sparse->count;
	int n = 0;

	for (Size offset = 0; offset < highs_size && n < count; offset += sizeof(uint64))
	{
		uint64 word = bitmap_word(sparse->highs, highs_size, offset);

#pragma GCC unroll 4
		for (int shift = 0; shift < 64; shift += 16)
		{
			__mmask16 set = (__mmask16) (word >> shift);

			_mm512_storeu_si512(positions + n, _mm512_mask_compress_epi32(bits, set, bits));
			bits = _mm512_add_epi32(bits, sixteen);
			n += _mm_popcnt_u32(set);
		}
	}
	for (int i = 0; i < count; i += 16)
	{
		__mmask16 present = (__mmask16) _bzhi_u32(0xFFFF, Min(count - i, 16));
		__m512i buckets = _mm512_sub_epi32(_mm512_loadu_si512(positions + i), ranks);
		__m256i lows = _mm256_maskz_loadu_epi16(present, sparse->lows + i * sizeof(uint16));

		_mm512_storeu_si512(positions + i, _mm512_or_si512(_mm512_slli_epi32(buckets, 16),
														   _mm512_cvtepu16_epi32(lows)));
		ranks = _mm512_add_epi32(ranks, sixteen);
	}
}

#endif

static void
unpack_positions(const SparseFilter *sparse, uint32 *positions)
{
#ifdef CPU_X86
	if (sparse->low_bytes == 2 && cpu_level == CPU_AVX512)
		unpack_avx512(sparse, positions);
	else if (sparse->low_bytes == 2 && cpu_level == CPU_AVX2)
		unpack_avx2(sparse, positions);
	else
#endif
		unpack_portable(sparse, positions);
}

static uint32 *
make_room(FilterReader *reader, FilterPositions *positions, int count)
{
	if (positions->capacity < count + UNPACK_SLACK)
	{
		if (positions->values != NULL)
			pfree(positions->values);
		positions->capacity = (int) pg_nextpower2_32(count + UNPACK_SLACK);
		positions->values =
			MemoryContextAllocZero(reader->context, positions->capacity * sizeof(uint32));
	}
	return positions->values;
}

static void
pad(FilterPositions *positions, int count)
{
	positions->length = (int) TYPEALIGN(INTERSECT_BLOCK, count);
	if (count == 0)
		return;

	uint32 *end = positions->values + count;
	uint32 last = end[-1];

	for (int i = 0; i < INTERSECT_BLOCK; i++)
		end[i] = last;
}

/* Lists the positions of a series whose sealed filter is sparse, folded to "bits". */
static void
unpack(FilterReader *reader, int bits)
{
	SparseFilter sparse = sparse_filter(reader->sealed);
	uint32 *positions = make_room(reader, &reader->of_sealed, sparse.count);
	int nfingerprints = reader->nfingerprints;

	unpack_positions(&sparse, positions);
	if (bits < sparse.bits)
	{
		for (int i = 0; i < sparse.count; i++)
			positions[i] >>= sparse.bits - bits;
	}
	pad(&reader->of_sealed, sparse.count);

	if (nfingerprints > 0)
	{
		positions = make_room(reader, &reader->of_fingerprints, 2 * nfingerprints);
		for (int i = 0; i < nfingerprints; i++)
			positions[i] = filter_position(reader->fingerprints[i], bits);
		memmove(positions,
				filter_sort_positions(positions, positions + nfingerprints, nfingerprints, bits),
				nfingerprints * sizeof(uint32));
	}
	pad(&reader->of_fingerprints, nfingerprints);
	reader->unpacked_bits = bits;
}

static inline bool
positions_meet(const FilterPositions *a, const FilterPositions *b)
{
	return a->length > 0 && b->length > 0 &&
		   intersect_any(a->values, a->length, b->values, b->length);
}

static bool
sparse_series_are_disjoint(FilterReader *a, FilterReader *b)
{
	int bits = Min(sparse_filter(a->sealed).bits, sparse_filter(b->sealed).bits);

	if (a->unpacked_bits != bits)
		unpack(a, bits);
	if (b->unpacked_bits != bits)
		unpack(b, bits);
	return !positions_meet(&a->of_sealed, &b->of_sealed) &&
		   !positions_meet(&a->of_sealed, &b->of_fingerprints) &&
		   !positions_meet(&a->of_fingerprints, &b->of_sealed) &&
		   !positions_meet(&a->of_fingerprints, &b->of_fingerprints);
}

static bool
bitmaps_are_disjoint(DenseFilter a, DenseFilter b)
{
	DenseFilter first = a.first_fingerprint <= b.first_fingerprint ? a : b;
	DenseFilter second = a.first_fingerprint <= b.first_fingerprint ? b : a;
	Size lead = (second.first_fingerprint - first.first_fingerprint) / 8;
	uint64 common = 0;

	for (Size offset = 0; offset < second.size && lead + offset < first.size;
		 offset += sizeof(uint64))
		common |= bitmap_word(first.bitmap, first.size, lead + offset) &
				  bitmap_word(second.bitmap, second.size, offset);
	return common == 0;
}

/*
 * Probes the sparse filter with each fingerprint of the dense one, behind a sieve of its low bits.
 */
static bool
mixed_forms_are_disjoint(DenseFilter dense, const uint8 *filter)
{
	SparseFilter sparse = sparse_filter(filter);
	uint32 mask = sparse.low_bytes == 1 ? 0xFF : 0x3FFF;
	uint8 sieve[0x4000 / 8] = {0};

	for (int i = 0; i < sparse.count; i++)
	{
		uint32 low = sparse_low(&sparse, i) & mask;

		sieve[low / 8] |= 1 << (low % 8);
	}
	for (Size offset = 0; offset < dense.size; offset += sizeof(uint64))
	{
		for (uint64 word = bitmap_word(dense.bitmap, dense.size, offset); word != 0;
			 word &= word - 1)
		{
			uint32 fingerprint =
				dense.first_fingerprint + (uint32) offset * 8 + pg_rightmost_one_pos64(word);
			uint32 low = filter_position(fingerprint, sparse.bits) & mask;

			if ((sieve[low / 8] >> (low % 8) & 1) != 0 && filter_contains(filter, fingerprint))
				return false;
		}
	}
	return true;
}

bool
filter_reader_contains(const FilterReader *reader, uint32 fingerprint)
{
	uint32 equal[4] = {0};
	int i = 0;

	if (filter_contains(reader->sealed, fingerprint))
		return true;

	/* In fours, so that the compiler makes a vector of them. */
	for (; i + 4 <= reader->nfingerprints; i += 4)
	{
		for (int lane = 0; lane < 4; lane++)
			equal[lane] |= -(uint32) (reader->fingerprints[i + lane] == fingerprint);
	}
	for (; i < reader->nfingerprints; i++)
		equal[0] |= reader->fingerprints[i] == fingerprint;
	return (equal[0] | equal[1] | equal[2] | equal[3]) != 0;
}

/* The sealed filter of "a" is dense. */
static bool
dense_series_is_disjoint(const FilterReader *a, const FilterReader *b)
{
	for (int i = 0; i < a->nfingerprints; i++)
	{
		if (filter_reader_contains(b, a->fingerprints[i]))
			return false;
	}
	for (int i = 0; i < b->nfingerprints; i++)
	{
		if (filter_contains(a->sealed, b->fingerprints[i]))
			return false;
	}
	if (filter_is_dense(b->sealed))
		return bitmaps_are_disjoint(dense_filter(a->sealed), dense_filter(b->sealed));
	return mixed_forms_are_disjoint(dense_filter(a->sealed), b->sealed);
}

bool
filters_are_disjoint(FilterReader *a, FilterReader *b)
{
	if (filter_is_dense(a->sealed))
		return dense_series_is_disjoint(a, b);
	if (filter_is_dense(b->sealed))
		return dense_series_is_disjoint(b, a);
	return sparse_series_are_disjoint(a, b);
}
