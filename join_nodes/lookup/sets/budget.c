/*
 * budget.c
 *	  Growing arrays that share one limit on memory.
 *
 * Growing by repalloc() copies an array into fresh pages again and again, and the page faults took
 * a third of a large join's time. So where the kernel has huge pages, an array that gets large
 * moves once, to a range of addresses that is opened as it grows.
 */
#include "postgres.h"

#include "utils/memutils.h"

#include "support/huge_pages.h"
#include "join_nodes/lookup/sets/budget.h"

#define MIN_GROWTH 1024
#define LINE_BYTES 64

/* From this size, one huge page is quicker to get than small ones. */
#define MIN_MAPPED ((Size) 256 * 1024)

/* An array grows by no more than this part of what remains, unless it must. */
#define GROWTH_SHARE 6

struct Mapping
{
	MemoryContextCallback on_reset;
	char *start;
	Size length;
};

/* No budget passes 1 GB, so that 30 bits can address anything in its arrays. */
void
budget_init(Budget *budget, MemoryContext context, Size limit)
{
	*budget = (Budget){.context = context, .remaining = (int64) Min(limit, MaxAllocSize)};
}

#ifdef MADV_HUGEPAGE

static void
unmap(void *argument)
{
	Mapping *mapping = argument;

	if (mapping->length > 0)
		(void) munmap(mapping->start, mapping->length);
	mapping->length = 0;
}

/* Reserves addresses for all that the array could become. False if the kernel refuses. */
static bool
move_to_mapping(GrowingArray *array, Size capacity, Budget *budget)
{
	Mapping *mapping = MemoryContextAlloc(budget->context, sizeof(Mapping));

	mapping->length = capacity + Max(budget->remaining, 0) + 2 * HUGE_PAGE_BYTES;
	mapping->start = mmap(NULL, mapping->length, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
	if (mapping->start == MAP_FAILED)
		return false;
	mapping->on_reset = (MemoryContextCallback){.func = unmap, .arg = mapping};
	MemoryContextRegisterResetCallback(budget->context, &mapping->on_reset);
	advise_huge_pages(mapping->start, mapping->length);

	char *data = (char *) TYPEALIGN(HUGE_PAGE_BYTES, mapping->start);

	if (mprotect(data, capacity, PROT_READ | PROT_WRITE) != 0)
	{
		unmap(mapping);
		return false;
	}
	if (array->data)
	{
		memcpy(data, array->data, array->used);
		pfree(array->data);
	}
	array->data = data;
	array->mapping = mapping;
	return true;
}

/* False if the array has outgrown its addresses, or the kernel refuses. */
static bool
resize_mapping(GrowingArray *array, Size capacity)
{
	Size page = sysconf(_SC_PAGESIZE);
	Size kept = TYPEALIGN(page, capacity);

	if (kept < array->capacity)
		(void) madvise(array->data + kept, array->capacity - kept, MADV_DONTNEED);
	return array->data + kept <= array->mapping->start + array->mapping->length &&
		   mprotect(array->data, capacity, PROT_READ | PROT_WRITE) == 0;
}

#else

#define unmap(mapping) ((void) 0)
#define move_to_mapping(array, capacity, budget) false
#define resize_mapping(array, capacity) false

#endif

static void
set_capacity(GrowingArray *array, Size capacity, Budget *budget)
{
	budget->mapped -= array->mapping ? array->capacity : 0;
	if (array->mapping && !resize_mapping(array, capacity))
	{
		array->data =
			memcpy(MemoryContextAllocHuge(budget->context, capacity), array->data, array->used);
		unmap(array->mapping);
		array->mapping = NULL;
	}
	else if (!array->mapping &&
			 (capacity < HUGE_PAGE_BYTES || !move_to_mapping(array, capacity, budget)))
		array->data = array->data ? repalloc_huge(array->data, capacity)
								  : MemoryContextAllocHuge(budget->context, capacity);
	array->capacity = capacity;
	budget->mapped += array->mapping ? capacity : 0;
}

/* Doubles the array while memory is plentiful, and then takes ever smaller steps. */
bool
growing_array_enlarge(GrowingArray *array, Size bytes, Budget *budget)
{
	Size share = Max(budget->remaining, 0) / GROWTH_SHARE;
	Size capacity =
		Max(array->used + bytes, array->capacity + Min(Max(array->capacity, MIN_GROWTH), share));

	if (capacity >= MIN_MAPPED && share >= HUGE_PAGE_BYTES)
		capacity = TYPEALIGN(HUGE_PAGE_BYTES, capacity);
	if (!budget_take(budget, capacity - array->capacity))
		return false;
	set_capacity(array, capacity, budget);
	return true;
}

/* Gives the array's unused end back to the budget, if that is worth the trouble. */
void
growing_array_trim(GrowingArray *array, Budget *budget)
{
	if (array->capacity - array->used < (Size) 4 * MIN_GROWTH)
		return;
	budget->remaining += (int64) (array->capacity - array->used - MIN_GROWTH);
	set_capacity(array, array->used + MIN_GROWTH, budget);
}

void
growing_array_free(GrowingArray *array, Budget *budget)
{
	if (array->mapping)
	{
		unmap(array->mapping);
		budget->mapped -= array->capacity;
	}
	else if (array->data)
		pfree(array->data);
	budget->remaining += (int64) array->capacity;
	*array = (GrowingArray){0};
}

/* Gives an empty array so many zero bytes, aligned to a cache line. NULL if they do not fit. */
void *
growing_array_zeros(GrowingArray *array, Size bytes, Budget *budget)
{
	Size capacity = bytes;

	if (bytes >= MIN_MAPPED && budget->remaining >= (int64) (GROWTH_SHARE * HUGE_PAGE_BYTES))
		capacity = Max(bytes, HUGE_PAGE_BYTES);
	if (!budget_take(budget, capacity + LINE_BYTES))
		return NULL;
	set_capacity(array, capacity + LINE_BYTES, budget);
	if (array->mapping)
		return array->data;
	return memset((void *) TYPEALIGN(LINE_BYTES, array->data), 0, bytes);
}
