/*
 * spans.c
 *	  The sweep's kernel, for each level of vector instructions.
 */
#include "postgres.h"

#include "support/cpu.h"
#include "support/normalized_keys.h"
#include "join_nodes/lookup/extents/spans.h"

#ifdef CPU_X86
#include <immintrin.h>
#endif

static uint32
match_portable(const Span *spans, Span limits)
{
	uint32 mask = 0;

	for (int i = 0; i < SPAN_GROUP; i++)
		mask |= (uint32) ((spans[i].lo <= limits.lo) & (spans[i].not_hi <= limits.not_hi)) << i;
	return mask;
}

#ifdef CPU_X86

/* From a bit for each half of a span that is beyond its limit, to a bit for each span within. */
#define SPANS_WITHIN(beyond) _pext_u32(~((beyond) | (beyond) >> 1), 0x55555555)

/* AVX2 compares only signed numbers, so both operands have their top bit flipped. */
static CPU_TARGET_AVX2 uint32
match_avx2(const Span *spans, Span limits)
{
	__m256i flip = _mm256_set1_epi64x((int64) KEY_SIGN_BIT);
	__m256i limit = _mm256_xor_si256(
		_mm256_broadcastsi128_si256(_mm_set_epi64x((int64) limits.not_hi, (int64) limits.lo)),
		flip);
	uint32 beyond = 0;

	for (int i = 0; i < SPAN_GROUP; i += 2)
	{
		__m256i halves = _mm256_xor_si256(_mm256_loadu_si256((const __m256i *) &spans[i]), flip);

		beyond |=
			(uint32) _mm256_movemask_pd(_mm256_castsi256_pd(_mm256_cmpgt_epi64(halves, limit)))
			<< 2 * i;
	}
	return SPANS_WITHIN(beyond);
}

static CPU_TARGET_AVX512 uint32
match_avx512(const Span *spans, Span limits)
{
	__m512i limit =
		_mm512_broadcast_i64x2(_mm_set_epi64x((int64) limits.not_hi, (int64) limits.lo));
	uint32 beyond = 0;

	for (int i = 0; i < SPAN_GROUP; i += 4)
		beyond |= (uint32) _mm512_cmpgt_epu64_mask(_mm512_loadu_si512(&spans[i]), limit) << 2 * i;
	return SPANS_WITHIN(beyond);
}

#endif

SpanMatcher
choose_span_matcher(void)
{
#ifdef CPU_X86
	if (cpu_level == CPU_AVX512)
		return match_avx512;
	if (cpu_level == CPU_AVX2)
		return match_avx2;
#endif
	return match_portable;
}
