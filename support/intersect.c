/*
 * intersect.c
 *	  Kernels that look for equal values in two sorted arrays.
 */
#include "postgres.h"

#include "support/cpu.h"
#include "support/intersect.h"

#ifdef CPU_X86
#include <immintrin.h>
#endif

/* Each step waits for this, so it takes as few instructions in a row as it can. */
static inline void
step_past_lower(const uint32 **a, const uint32 **b, int64 block)
{
	int64 a_ends_first = ((int64) (*a)[block - 1] - (int64) (*b)[block - 1]) >> 63;
	int64 bytes = block * (int64) sizeof(uint32);

	*a = (const uint32 *) ((const char *) *a + (bytes & a_ends_first));
	*b = (const uint32 *) ((const char *) *b + (bytes & ~a_ends_first));
}

/* The compiler vectorises the two inner loops. */
static bool
any_portable(const uint32 *a, const uint32 *a_end, const uint32 *b, const uint32 *b_end)
{
	while (a < a_end && b < b_end)
	{
		uint32 equal[4] = {0};

#pragma GCC unroll 8
		for (int j = 0; j < 8; j++)
		{
			for (int i = 0; i < 4; i++)
				equal[i] |= -(uint32) (a[i] == b[j]) | -(uint32) (a[i + 4] == b[j]);
		}
		if ((equal[0] | equal[1] | equal[2] | equal[3]) != 0)
			return true;

		step_past_lower(&a, &b, 8);
	}
	return false;
}

static bool
next_portable(const uint64 *a, int na, int *a_position, const uint64 *b, int nb, int *b_position)
{
	int i = *a_position;
	int j = *b_position;

	while (i < na && j < nb)
	{
		if (a[i] == b[j])
		{
			*a_position = i;
			*b_position = j;
			return true;
		}

		int a_is_less = a[i] < b[j];

		i += a_is_less;
		j += 1 - a_is_less;
	}
	return false;
}

#ifdef CPU_X86

CPU_TARGET_AVX2 static bool
any_avx2(const uint32 *a, const uint32 *a_end, const uint32 *b, const uint32 *b_end)
{
	while (a < a_end && b < b_end)
	{
		__m256i low = _mm256_loadu_si256((const __m256i *) a);
		__m256i high = _mm256_loadu_si256((const __m256i *) (a + 8));
		__m256i equal = _mm256_setzero_si256();

#pragma GCC unroll 16
		for (int j = 0; j < 16; j++)
		{
			__m256i value = _mm256_set1_epi32((int) b[j]);

			equal = _mm256_or_si256(equal, _mm256_or_si256(_mm256_cmpeq_epi32(low, value),
														   _mm256_cmpeq_epi32(high, value)));
		}
		if (!_mm256_testz_si256(equal, equal))
			return true;

		step_past_lower(&a, &b, 16);
	}
	return false;
}

CPU_TARGET_AVX512 static bool
any_avx512(const uint32 *a, const uint32 *a_end, const uint32 *b, const uint32 *b_end)
{
	while (a < a_end && b < b_end)
	{
		__m512i block = _mm512_loadu_si512(a);
		__m512i least[4];

		/* XOR and minimum run on more ports than comparisons into masks do. */
#pragma GCC unroll 16
		for (int j = 0; j < 16; j++)
		{
			__m512i difference = _mm512_xor_si512(block, _mm512_set1_epi32((int) b[j]));

			least[j % 4] = j < 4 ? difference : _mm512_min_epu32(least[j % 4], difference);
		}
		least[0] = _mm512_min_epu32(_mm512_min_epu32(least[0], least[1]),
									_mm512_min_epu32(least[2], least[3]));
		if (_mm512_testn_epi32_mask(least[0], least[0]) != 0)
			return true;

		step_past_lower(&a, &b, 16);
	}
	return false;
}

/* Skips the blocks that share nothing; the portable loop finds the match in the two that do. */
CPU_TARGET_AVX2 static bool
next_avx2(const uint64 *a, int na, int *a_position, const uint64 *b, int nb, int *b_position)
{
	int i = *a_position;
	int j = *b_position;

	while (i + 8 <= na && j + 8 <= nb)
	{
		__m256i low = _mm256_loadu_si256((const __m256i *) (a + i));
		__m256i high = _mm256_loadu_si256((const __m256i *) (a + i + 4));
		__m256i equal = _mm256_setzero_si256();

#pragma GCC unroll 8
		for (int k = 0; k < 8; k++)
		{
			__m256i value = _mm256_set1_epi64x((int64) b[j + k]);

			equal = _mm256_or_si256(equal, _mm256_or_si256(_mm256_cmpeq_epi64(low, value),
														   _mm256_cmpeq_epi64(high, value)));
		}
		if (!_mm256_testz_si256(equal, equal))
			break;

		int a_ends_first = a[i + 7] < b[j + 7];

		i += 8 * a_ends_first;
		j += 8 * (1 - a_ends_first);
	}
	*a_position = i;
	*b_position = j;
	return next_portable(a, na, a_position, b, nb, b_position);
}

CPU_TARGET_AVX512 static bool
next_avx512(const uint64 *a, int na, int *a_position, const uint64 *b, int nb, int *b_position)
{
	int i = *a_position;
	int j = *b_position;

	while (i + 8 <= na && j + 8 <= nb)
	{
		__m512i block = _mm512_loadu_si512(a + i);
		__m512i least = _mm512_set1_epi64(-1);

#pragma GCC unroll 8
		for (int k = 0; k < 8; k++)
			least = _mm512_min_epu64(least,
									 _mm512_xor_si512(block, _mm512_set1_epi64((int64) b[j + k])));

		__mmask8 matched = _mm512_testn_epi64_mask(least, least);

		if (matched != 0)
		{
			i += (int) _tzcnt_u32(matched);
			*a_position = i;
			*b_position = j + (int) _tzcnt_u32(_mm512_cmpeq_epi64_mask(
								  _mm512_loadu_si512(b + j), _mm512_set1_epi64((int64) a[i])));
			return true;
		}

		int a_ends_first = a[i + 7] < b[j + 7];

		i += 8 * a_ends_first;
		j += 8 * (1 - a_ends_first);
	}
	*a_position = i;
	*b_position = j;
	return next_portable(a, na, a_position, b, nb, b_position);
}

#endif

bool
intersect_any(const uint32 *a, int na, const uint32 *b, int nb)
{
	Assert(na % INTERSECT_BLOCK == 0 && nb % INTERSECT_BLOCK == 0);
#ifdef CPU_X86
	if (cpu_level == CPU_AVX512)
		return any_avx512(a, a + na, b, b + nb);
	if (cpu_level == CPU_AVX2)
		return any_avx2(a, a + na, b, b + nb);
#endif
	return any_portable(a, a + na, b, b + nb);
}

bool
intersect_next(const uint64 *a, int na, int *i, const uint64 *b, int nb, int *j)
{
#ifdef CPU_X86
	if (cpu_level == CPU_AVX512)
		return next_avx512(a, na, i, b, nb, j);
	if (cpu_level == CPU_AVX2)
		return next_avx2(a, na, i, b, nb, j);
#endif
	return next_portable(a, na, i, b, nb, j);
}
