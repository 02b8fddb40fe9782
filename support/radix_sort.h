/*
 * radix_sort.h
 *	  Sorting by normalised keys.
 */
#ifndef JOINERY_RADIX_SORT_H
#define JOINERY_RADIX_SORT_H

typedef struct SortItem
{
	uint64 key;
	union
	{
		uint64 value;
		void *pointer;
	};
} SortItem;

/* Orders the pointers of two items whose keys are equal. */
typedef int (*SortTieBreaker)(const void *a, const void *b, void *arg);

/* A stable sort by key.  "scratch" has room for "count" items. */
extern void radix_sort(SortItem *items, SortItem *scratch, size_t count);

/* Finishes a sort by abbreviated keys: orders each group of equal keys. */
extern void sort_ties(SortItem *items, size_t count, SortTieBreaker compare, void *arg);

#endif
