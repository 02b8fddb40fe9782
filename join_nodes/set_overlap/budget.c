/*
 * budget.c
 *	  Growing arrays that share one limit on memory.
 */
#include "postgres.h"

#include "utils/memutils.h"

#include "common/huge_pages.h"
#include "join_nodes/set_overlap/budget.h"

#define MIN_GROWTH 1024

/* No budget passes 1 GB, so that 30 bits can address anything in its arrays. */
void
budget_init(Budget *budget, MemoryContext context, Size limit)
{
	budget->context = context;
	budget->remaining = (int64) Min(limit, MaxAllocSize);
	budget->overdraw = false;
}

/*
 * Doubles the array while memory is plentiful, and then takes ever smaller steps, so that one
 * array's unused end does not starve the others.
 */
bool
growing_array_enlarge(GrowingArray *array, Size bytes, Budget *budget)
{
	Size needed = array->used + bytes - array->capacity;
	Size share = Max(budget->remaining, 0) / 6;
	Size growth = Max(needed, Min(Max(array->capacity, MIN_GROWTH), share));

	if (!budget_take(budget, growth))
		return false;
	array->capacity += growth;
	array->data = array->data ? repalloc_huge(array->data, array->capacity)
							  : MemoryContextAllocHuge(budget->context, array->capacity);
	advise_huge_pages(array->data, array->capacity);
	return true;
}
