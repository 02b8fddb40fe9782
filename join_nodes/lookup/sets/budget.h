/*
 * budget.h
 *	  Growing arrays that share one limit on memory.
 */
#ifndef JOINERY_SETS_BUDGET_H
#define JOINERY_SETS_BUDGET_H

typedef struct Budget
{
	MemoryContext context;
	int64 remaining;
	Size mapped;   /* what the context does not know that it holds */
	bool overdraw; /* grant every request: what is being stored cannot be split */
} Budget;

typedef struct Mapping Mapping;

/* Starts as all zeros, and is freed with the budget's context. */
typedef struct GrowingArray
{
	char *data;
	Size used;
	Size capacity;
	Mapping *mapping; /* NULL if the data is an ordinary chunk */
} GrowingArray;

extern void budget_init(Budget *budget, MemoryContext context, Size limit);
extern bool growing_array_enlarge(GrowingArray *array, Size bytes, Budget *budget);
extern void growing_array_trim(GrowingArray *array, Budget *budget);
extern void growing_array_free(GrowingArray *array, Budget *budget);
extern void *growing_array_zeros(GrowingArray *array, Size bytes, Budget *budget);

static inline bool
budget_take(Budget *budget, Size bytes)
{
	if ((int64) bytes > budget->remaining && !budget->overdraw)
		return false;
	budget->remaining -= (int64) bytes;
	return true;
}

/* Makes room for more bytes, which may move the data. False if the budget does not allow it. */
static inline bool
growing_array_reserve(GrowingArray *array, Size bytes, Budget *budget)
{
	return array->used + bytes <= array->capacity || growing_array_enlarge(array, bytes, budget);
}

static inline void *
growing_array_append(GrowingArray *array, Size bytes)
{
	void *start = array->data + array->used;

	array->used += bytes;
	Assert(array->used <= array->capacity);
	return start;
}

#endif
