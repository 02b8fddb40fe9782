/*
 * sealed_filter.c
 *	  Building, checking and probing of sealed filters.
 */
#include "postgres.h"

#include <math.h>

#include "port/pg_bitutils.h"

#include "support/cpu.h"
#include "support/sealed_format.h"

#ifdef CPU_X86
#include <immintrin.h>
#endif

#define NOMINAL_LEAF_KEYS 512.0

int
filter_bits_for_fpp(double fpp)
{
	double bits = ceil(log2(NOMINAL_LEAF_KEYS * NOMINAL_LEAF_KEYS / fpp));

	return (int) Max(FILTER_MIN_BITS, Min(FILTER_MAX_BITS, bits));
}

static Size
sparse_size(int count, int bits, int low_bytes)
{
	return SPARSE_HEADER_SIZE + sparse_highs_size(count, bits, low_bytes) +
		   (Size) count * low_bytes;
}

static int
best_low_bytes(int count, int bits)
{
	int best = 1;

	for (int low_bytes = 2; low_bytes <= (int) sizeof(uint32); low_bytes++)
	{
		if (sparse_size(count, bits, low_bytes) < sparse_size(count, bits, best))
			best = low_bytes;
	}
	return best;
}

Size
filter_max_size(int nfingerprints, int bits)
{
	return sparse_size(nfingerprints, bits, best_low_bytes(nfingerprints, bits));
}

static void
write_header(uint8 *filter, int bits, int low_bytes, int count)
{
	uint16 stored_count = (uint16) count;

	filter[0] = (uint8) bits;
	filter[1] = (uint8) low_bytes;
	memcpy(filter + 2, &stored_count, sizeof(stored_count));
}

static Size
build_dense(const uint32 *fingerprints, int nfingerprints, uint32 first_fingerprint, uint32 size,
			uint8 *filter)
{
	uint8 *bitmap = filter + DENSE_HEADER_SIZE;

	memset(bitmap, 0, size);
	for (int i = 0; i < nfingerprints; i++)
		bitmap[(fingerprints[i] - first_fingerprint) / 8] |= 1 << (fingerprints[i] % 8);
	write_header(filter, 0, 0, (int) pg_popcount((const char *) bitmap, (int) size));
	memcpy(filter + 4, &first_fingerprint, sizeof(first_fingerprint));
	memcpy(filter + 8, &size, sizeof(size));
	return DENSE_HEADER_SIZE + size;
}

uint32 *
filter_sort_positions(uint32 *positions, uint32 *spare, int count, int bits)
{
	for (int shift = 0; shift < bits; shift += BITS_PER_BYTE)
	{
		uint32 starts[256] = {0};
		uint32 total = 0;
		uint32 *sorted = spare;

		for (int i = 0; i < count; i++)
			starts[(uint8) (positions[i] >> shift)]++;
		for (size_t digit = 0; digit < lengthof(starts); digit++)
		{
			total += starts[digit];
			starts[digit] = total - starts[digit];
		}
		for (int i = 0; i < count; i++)
			sorted[starts[(uint8) (positions[i] >> shift)]++] = positions[i];
		spare = positions;
		positions = sorted;
	}
	return positions;
}

static Size
write_sparse(const uint32 *positions, int count, int bits, uint8 *filter)
{
	int low_bytes = best_low_bytes(count, bits);
	Size highs_size = sparse_highs_size(count, bits, low_bytes);
	uint8 *highs = filter + SPARSE_HEADER_SIZE;
	uint8 *lows = highs + highs_size;

	write_header(filter, bits, low_bytes, count);
	memset(highs, 0, highs_size);
	for (int i = 0; i < count; i++)
	{
		uint64 bit = i + ((uint64) positions[i] >> (low_bytes * BITS_PER_BYTE));

		highs[bit / 8] |= 1 << (bit % 8);
		for (int byte = 0; byte < low_bytes; byte++)
			*lows++ = (uint8) (positions[i] >> (byte * BITS_PER_BYTE));
	}
	return lows - filter;
}

/* Removes repeats that stand side by side, as those of sorted keys do. */
static int
drop_repeats(uint32 *values, int count)
{
	int kept = Min(count, 1);

	for (int i = 1; i < count; i++)
	{
		if (values[i] != values[kept - 1])
			values[kept++] = values[i];
	}
	return kept;
}

Size
filter_build(uint32 *fingerprints, int nfingerprints, int bits, uint8 *filter)
{
	uint32 least = PG_UINT32_MAX;
	uint32 greatest = 0;
	uint32 local[2048];

	Assert(nfingerprints >= 0 && nfingerprints <= FILTER_MAX_FINGERPRINTS);
	Assert(bits >= FILTER_MIN_BITS && bits <= FILTER_MAX_BITS);

	nfingerprints = drop_repeats(fingerprints, nfingerprints);
	for (int i = 0; i < nfingerprints; i++)
	{
		least = Min(least, fingerprints[i]);
		greatest = Max(greatest, fingerprints[i]);
	}
	if (nfingerprints > 0)
	{
		uint32 bitmap_size = greatest / 8 - least / 8 + 1;

		if (DENSE_HEADER_SIZE + bitmap_size <= filter_max_size(nfingerprints, bits))
			return build_dense(fingerprints, nfingerprints, least / 8 * 8, bitmap_size, filter);
	}

	uint32 *spare =
		nfingerprints <= (int) lengthof(local) ? local : palloc(nfingerprints * sizeof(uint32));

	for (int i = 0; i < nfingerprints; i++)
		fingerprints[i] = filter_position(fingerprints[i], bits);

	uint32 *positions = filter_sort_positions(fingerprints, spare, nfingerprints, bits);
	Size size = write_sparse(positions, drop_repeats(positions, nfingerprints), bits, filter);

	if (spare != local)
		pfree(spare);
	return size;
}

bool
filter_is_dense(const uint8 *filter)
{
	return filter[0] == 0;
}

int
filter_count(const uint8 *filter)
{
	uint16 count;

	memcpy(&count, filter + 2, sizeof(count));
	return count;
}

bool
filter_is_valid(const uint8 *filter, Size size)
{
	if (size < SPARSE_HEADER_SIZE)
		return false;
	if (filter_is_dense(filter))
	{
		if (size <= DENSE_HEADER_SIZE || filter[1] != 0)
			return false;

		DenseFilter dense = dense_filter(filter);

		return dense.size == size - DENSE_HEADER_SIZE && dense.first_fingerprint % 8 == 0 &&
			   dense.size - 1 <= (PG_UINT32_MAX - dense.first_fingerprint) / 8;
	}
	return filter[0] >= FILTER_MIN_BITS && filter[0] <= FILTER_MAX_BITS && filter[1] >= 1 &&
		   filter[1] <= sizeof(uint32) &&
		   sparse_size(filter_count(filter), filter[0], filter[1]) == size;
}

bool
filter_verify(const uint8 *filter, Size size)
{
	if (!filter_is_valid(filter, size))
		return false;
	if (filter_is_dense(filter))
	{
		DenseFilter dense = dense_filter(filter);

		return pg_popcount((const char *) dense.bitmap, (int) dense.size) ==
			   (uint64) filter_count(filter);
	}

	SparseFilter sparse = sparse_filter(filter);
	int64 previous = -1;
	int i = 0;

	for (Size bit = 0; bit < sparse.highs_size * BITS_PER_BYTE; bit++)
	{
		if ((sparse.highs[bit / 8] >> (bit % 8) & 1) == 0)
			continue;
		if (i == sparse.count)
			return false;

		int64 position =
			(int64) (bit - i) << (sparse.low_bytes * BITS_PER_BYTE) | sparse_low(&sparse, i);

		if (position <= previous || position >> sparse.bits != 0)
			return false;
		previous = position;
		i++;
	}
	return i == sparse.count;
}

/*
 * The bit of the highs just after their zero number "rank", counted from 0. In a damaged filter it
 * may lie past their end.
 */
static Size
after_zero_portable(const SparseFilter *sparse, uint32 rank)
{
	for (Size offset = 0;; offset += sizeof(uint64))
	{
		uint64 zeros = ~bitmap_word(sparse->highs, sparse->highs_size, offset);
		uint32 nzeros = pg_popcount64(zeros);

		if (rank < nzeros)
		{
			for (; rank > 0; rank--)
				zeros &= zeros - 1;
			return offset * BITS_PER_BYTE + pg_rightmost_one_pos64(zeros) + 1;
		}
		rank -= nzeros;
	}
}

#ifdef CPU_X86
CPU_TARGET_AVX2 static Size
after_zero_bmi(const SparseFilter *sparse, uint32 rank)
{
	for (Size offset = 0;; offset += sizeof(uint64))
	{
		uint64 zeros = ~bitmap_word(sparse->highs, sparse->highs_size, offset);
		uint32 nzeros = (uint32) _mm_popcnt_u64(zeros);

		if (rank < nzeros)
			return offset * BITS_PER_BYTE + _tzcnt_u64(_pdep_u64(UINT64CONST(1) << rank, zeros)) +
				   1;
		rank -= nzeros;
	}
}
#endif

static inline Size
bucket_start(const SparseFilter *sparse, uint32 bucket)
{
	if (bucket == 0)
		return 0;
#ifdef CPU_X86
	if (cpu_level >= CPU_AVX2)
		return after_zero_bmi(sparse, bucket - 1);
#endif
	return after_zero_portable(sparse, bucket - 1);
}

bool
filter_contains(const uint8 *filter, uint32 fingerprint)
{
	if (filter_is_dense(filter))
	{
		DenseFilter dense = dense_filter(filter);
		uint32 byte = (fingerprint - dense.first_fingerprint) / 8;

		return byte < dense.size && (dense.bitmap[byte] >> (fingerprint % 8) & 1) != 0;
	}

	SparseFilter sparse = sparse_filter(filter);
	int low_bits = sparse.low_bytes * BITS_PER_BYTE;
	uint64 position = filter_position(fingerprint, sparse.bits);
	uint32 bucket = (uint32) (position >> low_bits);
	uint32 low = (uint32) (position - ((uint64) bucket << low_bits));

	/* The bound on the number of positions also keeps the bit within the highs. */
	for (Size bit = bucket_start(&sparse, bucket);
		 bit - bucket < (Size) sparse.count && (sparse.highs[bit / 8] >> (bit % 8) & 1) != 0; bit++)
	{
		if (sparse_low(&sparse, (int) (bit - bucket)) == low)
			return true;
	}
	return false;
}
