/*
 * sorted_block.c
 *	  Sorts the rows that are in memory, and lays their extents out for the sweep.
 */
#include "postgres.h"

#include "miscadmin.h"

#include "support/huge_pages.h"
#include "join_nodes/lookup/extents/sorted_block.h"

#define MIN_CAPACITY 16
#define REACH_SAMPLES 9
#define PREFETCH_DISTANCE 32

/* The spans are not yet needed while the items are sorted, and lend the sort their memory. */
StaticAssertDecl(sizeof(Span) == sizeof(SortItem), "spans serve as sort scratch");

static int
span_arrays(const RowFormat *format)
{
	return format->order != NULL ? CODE_SPANS + 1 : Max(format->axis_count, 1);
}

void
row_block_init(RowBlock *block, const RowFormat *format, Size budget)
{
	*block = (RowBlock){.format = format};
	arena_init(&block->arena, budget);
	block->span_bytes = span_arrays(format) * (sizeof(Span) + 1);
}

static void
set_capacity(RowBlock *block, size_t capacity)
{
	Size bytes = capacity * sizeof(SortItem);

	block->items = block->items ? repalloc_huge(block->items, bytes)
								: MemoryContextAllocHuge(block->arena.context, bytes);
	block->capacity = capacity;
	advise_huge_pages(block->items, bytes);
}

void
row_block_expect(RowBlock *block, double rows, Size row_bytes)
{
	size_t fitting = block->limit / (row_bytes + sizeof(SortItem) + block->span_bytes);
	size_t capacity = (size_t) Min(rows, (double) fitting) + MIN_CAPACITY;

	/* Room left over from a larger limit would crowd out the rows. */
	if (capacity > block->capacity ||
		(block->count == 0 && block->capacity > 2 * fitting + MIN_CAPACITY))
		set_capacity(block, capacity);
}

/* Doubles the room for items, but not much beyond what the limit will allow. */
void
row_block_grow(RowBlock *block)
{
	Size bytes = row_block_bytes(block);
	size_t more = block->count;

	if (block->count > 0)
		more = Min(more, (block->limit - Min(bytes, block->limit)) / (bytes / block->count));
	set_capacity(block, block->count + Max(more, block->count / 32) + MIN_CAPACITY);
}

void
row_block_reset(RowBlock *block)
{
	arena_reset(&block->arena);
	block->count = 0;
	block->prepared = 0;
}

static void
free_spans(RowBlock *block)
{
	for (int axis = 0; axis < MAX_AXES && block->spans[axis] != NULL; axis++)
	{
		pfree(block->spans[axis]);
		block->spans[axis] = NULL;
	}
	block->span_capacity = 0;
}

void
row_block_release(RowBlock *block)
{
	row_block_reset(block);
	arena_release(&block->arena);
	free_spans(block);
	if (block->items != NULL)
		pfree(block->items);
	block->items = NULL;
	block->capacity = 0;
}

/* Makes room for all levels, and for the kernel to read a whole group at the end. */
static void
reserve_spans(RowBlock *block)
{
	size_t wanted = block->count + block->count / (SPAN_GROUP - 1) + MAX_SPAN_LEVELS + SPAN_GROUP;

	if (wanted <= block->span_capacity)
		return;
	free_spans(block);
	block->span_capacity = wanted;
	for (int axis = 0; axis < span_arrays(block->format); axis++)
	{
		block->spans[axis] = MemoryContextAllocHuge(block->arena.context, wanted * sizeof(Span));
		advise_filling(block->spans[axis], wanted * sizeof(Span));
	}
}

/* Sorts items "start" to "end" by their keys; false if they were in order. */
static bool
sort_by_key(RowBlock *block, size_t start, size_t end)
{
	SortItem *items = block->items;

	for (size_t i = start + 1; i < end; i++)
		if (items[i].key < items[i - 1].key)
		{
			radix_sort(items + start, (SortItem *) block->spans[0] + start, end - start);
			return true;
		}
	return false;
}

/* GCC drops a call that only prefetches, unless it is inlined first. */
static pg_attribute_always_inline void
prefetch_row(const RowBlock *block, size_t index)
{
	if (index + PREFETCH_DISTANCE < block->count)
		__builtin_prefetch(row_extra(block->items[index + PREFETCH_DISTANCE].pointer));
}

/* Sorts some rows of one group by their lower ends on an axis. */
static bool
sort_by_lower_end(RowBlock *block, size_t start, size_t end, int axis)
{
	const RowFormat *format = block->format;
	int word = format->lo_word[axis];
	SortItem *items = block->items;
	uint64 group = items[start].key;
	bool moved;

	for (size_t i = start; i < end; i++)
	{
		prefetch_row(block, i);
		items[i].key =
			format->order ? row_bound(items[i].pointer, word)->code : row_word(items[i], word);
	}
	moved = sort_by_key(block, start, end);
	if (format->order != NULL)
		sort_ties(items + start, end - start, row_format_tie_breaker(format), (void *) format);
	for (size_t i = start; i < end; i++)
		items[i].key = format->grouped ? group : row_word(items[i], format->lo_word[0]);
	return moved;
}

/* The first of some rows, sorted by x, whose lower end is above a code. */
static size_t
first_above(const RowBlock *block, size_t start, size_t end, uint64 code)
{
	while (start < end)
	{
		size_t middle = start + (end - start) / 2;

		if (row_word(block->items[middle], block->format->lo_word[0]) <= code)
			start = middle + 1;
		else
			end = middle;
	}
	return start;
}

/* Of some rows, sorted by x, how many start within the x extent of a typical row of "sampled"? */
static size_t
typical_reach(const RowBlock *block, size_t start, size_t end, const RowBlock *sampled)
{
	SortItem reaches[REACH_SAMPLES];
	SortItem scratch[REACH_SAMPLES];

	for (int i = 0; i < REACH_SAMPLES; i++)
	{
		SortItem item = sampled->items[sampled->count / REACH_SAMPLES * i];
		uint64 lo = row_word(item, sampled->format->lo_word[0]);
		size_t first = lo > 0 ? first_above(block, start, end, lo - 1) : start;

		reaches[i] = (SortItem){
			.key = first_above(block, first, end, row_word(item, sampled->format->hi_word[0])) -
				   first};
	}
	radix_sort(reaches, scratch, REACH_SAMPLES);
	return reaches[REACH_SAMPLES / 2].key;
}

/*
 * Cuts rows that are sorted by x into slabs, and sorts each by y, so that neighbours lie close.
 * The tiles are square, unless a search would then cross many slabs.
 */
static void
tile(RowBlock *block, size_t start, size_t end, const RowBlock *partner)
{
	size_t slab = (size_t) sqrt((double) (end - start) * SPAN_GROUP);

	if (end - start > (size_t) SPAN_GROUP * SPAN_GROUP * SPAN_GROUP)
	{
		size_t reach =
			typical_reach(block, start, end, block) + typical_reach(block, start, end, partner);

		slab = Max(slab, reach);
	}
	slab = TYPEALIGN(SPAN_GROUP, slab);
	for (; start + SPAN_GROUP < end; start += slab)
		sort_by_lower_end(block, start, Min(start + slab, end), 1);
}

static void
make_spans(RowBlock *block, size_t start, size_t end)
{
	const RowFormat *format = block->format;
	bool reads_rows = format->hi_word[0] != WORD_IS_KEY;

	for (size_t i = start; i < end; i++)
	{
		SortItem item = block->items[i];

		if (reads_rows)
			prefetch_row(block, i);
		if (format->order != NULL)
		{
			const StoredBound *lo = row_bound(item.pointer, format->lo_word[0]);
			const StoredBound *hi = row_bound(item.pointer, format->hi_word[0]);

			block->spans[0][i] = (Span){(uintptr_t) lo, (uintptr_t) hi};
			block->spans[CODE_SPANS][i] = (Span){lo->code, ~hi->code};
		}
		else
			for (int axis = 0; axis < format->axis_count; axis++)
				block->spans[axis][i] = (Span){row_word(item, format->lo_word[axis]),
											   ~row_word(item, format->hi_word[axis])};
	}
}

/* With a partner, the rows are made ready to be swept with it. */
static size_t
sort_rows(RowBlock *block, const RowBlock *partner)
{
	const RowFormat *format = block->format;
	size_t sorted = 0;
	size_t end;

	reserve_spans(block);
	if (sort_by_key(block, 0, block->count))
		sorted = block->count;
	if (!format->grouped && format->order != NULL)
		sort_ties(block->items, block->count, row_format_tie_breaker(format), (void *) format);

	/* Each group is finished while its rows are in the cache. */
	for (size_t start = 0; start < block->count && format->axis_count > 0; start = end)
	{
		end = format->grouped ? start + 1 : block->count;
		while (end < block->count && block->items[end].key == block->items[start].key)
			end++;
		if (format->grouped && end - start > 1 && sort_by_lower_end(block, start, end, 0))
			sorted += end - start;
		if (partner != NULL && format->axis_count > 1)
			tile(block, start, end, partner);
		if (partner != NULL)
			make_spans(block, start, end);
		CHECK_FOR_INTERRUPTS();
	}

#ifdef USE_ASSERT_CHECKING
	/* Only tiling takes the rows out of the order of the sweep. */
	for (size_t i = 1; i < block->count && (partner == NULL || format->axis_count < 2); i++)
		Assert(compare_rows(format, block->items[i - 1], format, block->items[i]) <= 0);
#endif
	return Min(sorted, block->count);
}

size_t
row_block_sort(RowBlock *block)
{
	block->prepared = 0;
	return sort_rows(block, NULL);
}

size_t
row_block_prepare(RowBlock *block, const RowBlock *partner)
{
	if (block->prepared == block->count)
		return 0;
	block->prepared = block->count;
	block->has_levels = false;
	return sort_rows(block, partner);
}

static Span
cover(BoundOrder *order, const Span *spans, size_t count)
{
	Span result = spans[0];

	if (order == NULL)
		return span_cover(spans, count);
	for (size_t i = 1; i < count; i++)
	{
		if (compare_bounds(order, span_bound(spans[i].lo), span_bound(result.lo)) < 0)
			result.lo = spans[i].lo;
		if (compare_bounds(order, span_bound(spans[i].not_hi), span_bound(result.not_hi)) > 0)
			result.not_hi = spans[i].not_hi;
	}
	return result;
}

void
row_block_build_levels(RowBlock *block)
{
	for (int axis = 0; axis < span_arrays(block->format); axis++)
	{
		BoundOrder *order = axis == 0 ? block->format->order : NULL;
		Span *spans = block->spans[axis];
		size_t start = 0;
		size_t end = block->count;

		for (int level = 1; end - start > 1; level++)
		{
			size_t next = block->level_start[level] = end;

			for (; start < end; start = Min(start + SPAN_GROUP, end))
			{
				spans[next++] = cover(order, spans + start, Min(SPAN_GROUP, end - start));
				CHECK_FOR_INTERRUPTS();
			}
			Assert(level < MAX_SPAN_LEVELS && next + SPAN_GROUP <= block->span_capacity);
			end = next;
		}
	}
	block->has_levels = true;
}
