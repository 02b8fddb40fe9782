/*
 * radix_sort.c
 *	  A most-significant-digit radix sort whose digits adapt to the range of the keys.
 */
#include "postgres.h"

#include "miscadmin.h"
#include "port/pg_bitutils.h"

#include "support/radix_sort.h"

/* More buckets than this would overflow the first-level cache while scattering. */
#define MAX_DIGIT_BITS 11
#define INSERTION_SORT_LIMIT 24

/* "to" may be "from". */
static inline void
insertion_sort(SortItem *to, const SortItem *from, size_t count)
{
	for (size_t i = 0; i < count; i++)
	{
		SortItem item = from[i];
		size_t place = i;

		for (; place > 0 && to[place - 1].key > item.key; place--)
			to[place] = to[place - 1];
		to[place] = item;
	}
}

void
radix_sort(SortItem *items, SortItem *scratch, size_t count)
{
	size_t ends[1 << MAX_DIGIT_BITS];
	uint64 least = PG_UINT64_MAX;
	uint64 greatest = 0;
	uint64 previous = 0;
	bool descents = false;

	if (count <= INSERTION_SORT_LIMIT)
	{
		insertion_sort(items, items, count);
		return;
	}
	CHECK_FOR_INTERRUPTS();

	for (size_t i = 0; i < count; i++)
	{
		least = Min(least, items[i].key);
		greatest = Max(greatest, items[i].key);
		descents |= items[i].key < previous;
		previous = items[i].key;
	}
	if (!descents)
		return;

	int digit_bits = Min(pg_leftmost_one_pos64(count) + 2, MAX_DIGIT_BITS);
	int shift = Max(pg_leftmost_one_pos64(greatest - least) + 1 - digit_bits, 0);
	size_t buckets = ((greatest - least) >> shift) + 1;
	size_t start = 0;
	size_t largest = 0;

	memset(ends, 0, buckets * sizeof(size_t));
	for (size_t i = 0; i < count; i++)
		ends[(items[i].key - least) >> shift]++;
	for (size_t bucket = 0; bucket < buckets; bucket++)
	{
		size_t size = ends[bucket];

		largest = Max(largest, size);
		ends[bucket] = start;
		start += size;
	}
	for (size_t i = 0; i < count; i++)
		scratch[ends[(items[i].key - least) >> shift]++] = items[i];

	/* Once the large buckets are sorted, no item is far from its place. */
	if (shift > 0 && largest > INSERTION_SORT_LIMIT)
	{
		start = 0;
		for (size_t bucket = 0; bucket < buckets; start = ends[bucket++])
			if (ends[bucket] - start > INSERTION_SORT_LIMIT)
				radix_sort(scratch + start, items, ends[bucket] - start);
	}
	insertion_sort(items, scratch, count);
}

typedef struct TieBreaking
{
	SortTieBreaker compare;
	void *arg;
} TieBreaking;

#define ST_SORT sort_by_pointers
#define ST_ELEMENT_TYPE SortItem
#define ST_COMPARE_ARG_TYPE const TieBreaking
#define ST_COMPARE(a, b, ties) (ties)->compare((a)->pointer, (b)->pointer, (ties)->arg)
#define ST_CHECK_FOR_INTERRUPTS
#define ST_SCOPE static
#define ST_DEFINE
#include "lib/sort_template.h"

void
sort_ties(SortItem *items, size_t count, SortTieBreaker compare, void *arg)
{
	TieBreaking ties = {compare, arg};

	for (size_t start = 0, end; start < count; start = end)
	{
		for (end = start + 1; end < count && items[end].key == items[start].key;)
			end++;
		if (end - start > 1)
			sort_by_pointers(items + start, end - start, &ties);
	}
}
