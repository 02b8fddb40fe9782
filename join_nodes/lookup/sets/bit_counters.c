/*
 * bit_counters.c
 *	  Bit-sliced counters for each level of CPU.
 */
#include "postgres.h"

#include "port/pg_bitutils.h"

#include "support/cpu.h"
#include "join_nodes/lookup/sets/bit_counters.h"

#ifdef CPU_X86
#include <immintrin.h>
#endif

static inline int
list_word(uint64 word, uint32 first_row, uint32 *rows)
{
	int count = 0;

	for (; word != 0; word &= word - 1)
		rows[count++] = first_row + pg_rightmost_one_pos64(word);
	return count;
}

/* The compiler turns this into SSE2 or NEON. */
typedef uint64 Vector128 __attribute__((vector_size(16), may_alias));

static inline Vector128
parity_portable(Vector128 a, Vector128 b, Vector128 c)
{
	return a ^ b ^ c;
}

static inline Vector128
majority_portable(Vector128 a, Vector128 b, Vector128 c)
{
	return (a & b) | ((a ^ b) & c);
}

static inline int
list_rows_portable(Vector128 bits, uint32 first_row, uint32 *rows)
{
	int count = list_word(bits[0], first_row, rows);

	return count + list_word(bits[1], first_row + 64, rows + count);
}

#define KERNEL(name) name##_portable
#define KERNEL_TARGET
#define VECTOR Vector128
#include "join_nodes/lookup/sets/bit_counters_template.h"

#ifdef CPU_X86

static inline CPU_TARGET_AVX2 __m256i
parity_avx2(__m256i a, __m256i b, __m256i c)
{
	return a ^ b ^ c;
}

static inline CPU_TARGET_AVX2 __m256i
majority_avx2(__m256i a, __m256i b, __m256i c)
{
	return (a & b) | ((a ^ b) & c);
}

/* For each byte, the places of its set bits, a byte each and from the lowest up. */
#define PLACE(rest, byte, bit) ((rest) << ((byte) >> (bit) &1) * 8 | ((byte) >> (bit) &1) * (bit))
#define PLACES_OF_4(rest, byte, bit)                                                               \
	PLACE(PLACE(PLACE(PLACE(rest, byte, (bit) + 3), byte, (bit) + 2), byte, (bit) + 1), byte, bit)
#define PLACES(byte) PLACES_OF_4(PLACES_OF_4(UINT64CONST(0), byte, 4), byte, 0)
#define PLACES_4(b) PLACES(b), PLACES((b) + 1), PLACES((b) + 2), PLACES((b) + 3)
#define PLACES_16(b) PLACES_4(b), PLACES_4((b) + 4), PLACES_4((b) + 8), PLACES_4((b) + 12)
#define PLACES_64(b) PLACES_16(b), PLACES_16((b) + 16), PLACES_16((b) + 32), PLACES_16((b) + 48)

static const uint64 places[256] = {PLACES_64(0), PLACES_64(64), PLACES_64(128), PLACES_64(192)};

/* Lists each group of 8 rows that has any, with no branch on how many. */
static inline CPU_TARGET_AVX2 int
list_rows_avx2(__m256i bits, uint32 first_row, uint32 *rows)
{
	uint32 occupied =
		~(uint32) _mm256_movemask_epi8(_mm256_cmpeq_epi8(bits, _mm256_setzero_si256()));
	uint8 groups[32];
	int count = 0;

	_mm256_storeu_si256((__m256i *) groups, bits);
	for (; occupied != 0; occupied &= occupied - 1)
	{
		uint32 group = _tzcnt_u32(occupied);
		__m256i numbers =
			_mm256_add_epi32(_mm256_cvtepu8_epi32(_mm_cvtsi64_si128((int64) places[groups[group]])),
							 _mm256_set1_epi32((int) (first_row + group * 8)));

		_mm256_storeu_si256((__m256i *) (rows + count), numbers);
		count += _mm_popcnt_u32(groups[group]);
	}
	return count;
}

#define KERNEL(name) name##_avx2
#define KERNEL_TARGET CPU_TARGET_AVX2
#define VECTOR __m256i
#include "join_nodes/lookup/sets/bit_counters_template.h"

static inline CPU_TARGET_AVX512 __m512i
parity_avx512(__m512i a, __m512i b, __m512i c)
{
	return _mm512_ternarylogic_epi64(a, b, c, 0x96);
}

static inline CPU_TARGET_AVX512 __m512i
majority_avx512(__m512i a, __m512i b, __m512i c)
{
	return _mm512_ternarylogic_epi64(a, b, c, 0xE8);
}

/* Lists each group of 16 rows that has any, with no branch on how many. */
static inline CPU_TARGET_AVX512 int
list_rows_avx512(__m512i bits, uint32 first_row, uint32 *rows)
{
	const __m512i lanes = _mm512_set_epi32(15, 14, 13, 12, 11, 10, 9, 8, 7, 6, 5, 4, 3, 2, 1, 0);
	uint32 occupied = _mm512_test_epi16_mask(bits, bits);
	uint16 groups[32];
	int count = 0;

	_mm512_storeu_si512(groups, bits);
	for (; occupied != 0; occupied &= occupied - 1)
	{
		uint32 group = _tzcnt_u32(occupied);
		__m512i numbers =
			_mm512_add_epi32(lanes, _mm512_set1_epi32((int) (first_row + group * 16)));

		_mm512_storeu_si512(rows + count, _mm512_maskz_compress_epi32(groups[group], numbers));
		count += _mm_popcnt_u32(groups[group]);
	}
	return count;
}

#define KERNEL(name) name##_avx512
#define KERNEL_TARGET CPU_TARGET_AVX512
#define VECTOR __m512i
#include "join_nodes/lookup/sets/bit_counters_template.h"

#endif

void
counters_add(const Counters *counters, const uint64 *const *bitmaps, int nbitmaps)
{
	Assert(nbitmaps % ADDER_WIDTH == 0 && counters->planes.count >= MIN_PLANES);
#ifdef CPU_X86
	if (cpu_level == CPU_AVX512)
		add_avx512(counters, bitmaps, nbitmaps);
	else if (cpu_level == CPU_AVX2)
		add_avx2(counters, bitmaps, nbitmaps);
	else
#endif
		add_portable(counters, bitmaps, nbitmaps);
}

int
counters_select(const Counters *counters, uint32 need, const Planes *row_needs, uint32 *rows)
{
	Assert(need >> counters->planes.count == 0);
#ifdef CPU_X86
	if (cpu_level == CPU_AVX512)
		return select_avx512(counters, need, row_needs, rows);
	if (cpu_level == CPU_AVX2)
		return select_avx2(counters, need, row_needs, rows);
#endif
	return select_portable(counters, need, row_needs, rows);
}
