/*
 * inverted_block.c
 *	  Builds a block: collects rows until memory is full, then inverts them into bitmaps and lists.
 *
 * Whatever the finished block will need is charged to the budget as each row comes, with every
 * element as a list. Bitmaps then get the room of the lists that they replace, and what is left.
 */
#include "postgres.h"

#include "miscadmin.h"
#include "port/pg_bitutils.h"
#include "utils/memutils.h"

#include "join_nodes/lookup/sets/inverted_block.h"

/* A bitmap is quicker than a list from about this many rows in a stripe. */
#define BITMAP_DENSITY 2

/* Or this many, if it is used alone and must pay for a pass over the counters by itself. */
#define LONE_BITMAP_DENSITY 16

/* The padding and alignment of the arrays that set_block_finish() allocates. */
#define FINISH_OVERHEAD 4096

/* How far a loop over entries asks for them before it reads them. */
#define PREFETCH_DISTANCE 32

#define ST_SORT sort_rows
#define ST_ELEMENT_TYPE BlockRow
#define ST_COMPARE(a, b)                                                                           \
	((a)->key != (b)->key ? ((a)->key < (b)->key ? -1 : 1)                                         \
						  : ((a)->rank > (b)->rank) - ((a)->rank < (b)->rank))
#define ST_CHECK_FOR_INTERRUPTS
#define ST_SCOPE static
#define ST_DEFINE
#include "lib/sort_template.h"

void
set_block_init(SetBlock *block, const BlockOptions *options)
{
	block->options = *options;
	block->context = AllocSetContextCreate(CurrentMemoryContext, "set block", ALLOCSET_SMALL_SIZES);
	set_block_reset(block);
}

void
set_block_reset(SetBlock *block)
{
	MemoryContextReset(block->context);
	*block = (SetBlock){.options = block->options, .context = block->context};

	/* The allocator rounds small requests up, and large ones not. */
	budget_init(&block->budget, block->context, block->options.memory - ALLOCSET_SMALL_MAXSIZE);
	budget_take(&block->budget, FINISH_OVERHEAD);
	directory_init(&block->directory, &block->budget);
}

/* A tally and a match; an overlap; the planes of the demand; a bit of the empty bitmap. */
static Size
bytes_after_finish(const BlockOptions *options)
{
	return sizeof(uint32) * (2 + options->keeps_counts + options->rows_demand) + 1;
}

static inline bool
try_to_reserve(SetBlock *block, const SetReader *reader, Size row_bytes)
{
	Budget *budget = &block->budget;
	Size id_bytes = reader->count * sizeof(EntryId);

	/* An element's second row makes a list of three words. */
	Size later = 3 * id_bytes + bytes_after_finish(&block->options);

	if (!budget_take(budget, later))
		return false;

	bool fits = growing_array_reserve(&block->packed_rows, row_bytes, budget) &&
				growing_array_reserve(&block->row_array, sizeof(BlockRow), budget) &&
				growing_array_reserve(&block->elements, id_bytes, budget) &&
				growing_array_reserve(&block->repeated, id_bytes, budget) &&
				directory_reserve(&block->directory, reader, reader->count, reader->bytes);

	budget->remaining += (int64) later;
	return fits;
}

/* Makes room for the reader's set, should all of its elements be new. False if it may not fit. */
bool
set_block_reserve(SetBlock *block, const SetReader *reader, Size row_bytes)
{
	if (likely(try_to_reserve(block, reader, row_bytes)))
		return true;
	growing_array_trim(&block->packed_rows, &block->budget);
	growing_array_trim(&block->row_array, &block->budget);
	growing_array_trim(&block->elements, &block->budget);
	growing_array_trim(&block->repeated, &block->budget);
	growing_array_trim(&block->directory.entries, &block->budget);
	return try_to_reserve(block, reader, row_bytes);
}

static JoinRow *
append_row(SetBlock *block, BlockRow row, Size row_bytes)
{
	row.packed = block->packed_rows.used;
	*(BlockRow *) growing_array_append(&block->row_array, sizeof(BlockRow)) = row;
	block->nrows++;
	block->budget.remaining -= (int64) bytes_after_finish(&block->options);
	return growing_array_append(&block->packed_rows, row_bytes);
}

static void
count_elements(SetBlock *block, const EntryId *ids, uint32 count)
{
	EntryId *repeated = (EntryId *) (block->repeated.data + block->repeated.used);
	Size nrepeated = 0;
	Size list_words = 0;

	for (uint32 i = 0; i < count; i++)
	{
		uint32 rows = ++directory_entry(&block->directory, ids[i])->rows;

		repeated[nrepeated] = ids[i];
		nrepeated += rows == 2;
		list_words += rows > 1;
	}
	list_words += 2 * nrepeated;
	growing_array_append(&block->elements, count * sizeof(EntryId));
	growing_array_append(&block->repeated, nrepeated * sizeof(EntryId));
	block->list_words += list_words;
	block->budget.remaining -= (int64) (list_words * sizeof(uint32));
}

/* Adds a row for which room is reserved. The caller packs it at the address returned. */
JoinRow *
set_block_add(SetBlock *block, SetReader *reader, uint64 key, SetDemand demand, Size row_bytes)
{
	BlockRow row = {.key = key, .first_element = block->elements.used / sizeof(EntryId)};
	EntryId *ids = (EntryId *) block->elements.data + row.first_element;

	directory_begin_set(&block->directory);
	while (set_reader_next(reader, reader->count))
		row.size += directory_add(&block->directory, reader, ids + row.size);
	count_elements(block, ids, row.size);
	row.rank = block->options.rows_demand
				   ? demand_for_size(demand, block->options.contained, row.size).overlap
				   : row.size;
	return append_row(block, row, row_bytes);
}

JoinRow *
set_block_add_forbidden(SetBlock *block, uint64 key, Size row_bytes)
{
	block->has_forbidden = true;
	return append_row(block, (BlockRow){.key = key, .rank = RANK_FORBIDDEN}, row_bytes);
}

/* Freed with the block. */
static void *
allocate_zeros(SetBlock *block, Size bytes)
{
	GrowingArray array = {0};

	return growing_array_zeros(&array, bytes, &block->budget);
}

static inline DirectoryEntry *
repeated_entry(const SetBlock *block, Size i)
{
	const EntryId *repeated = (EntryId *) block->repeated.data;

	if (i + PREFETCH_DISTANCE < block->repeated.used / sizeof(EntryId))
		__builtin_prefetch(directory_entry(&block->directory, repeated[i + PREFETCH_DISTANCE]));
	return directory_entry(&block->directory, repeated[i]);
}

/* The number of rows from which an element gets a bitmap. Sets the sizes that follow from it. */
static uint32
choose_bitmaps(SetBlock *block)
{
	Size nrepeated = block->repeated.used / sizeof(EntryId);
	Size room = block->list_words * sizeof(uint32) + Max(block->budget.remaining, 0);
	uint32 density = block->options.few_elements ? LONE_BITMAP_DENSITY : BITMAP_DENSITY;

	for (uint32 min_rows = density * block->nstripes;; min_rows *= 2)
	{
		CHECK_FOR_INTERRUPTS();
		block->nbitmaps = 0;
		block->list_words = 0;
		for (Size i = 0; i < nrepeated; i++)
		{
			uint32 rows = repeated_entry(block, i)->rows;

			block->nbitmaps += rows >= min_rows;
			block->list_words += rows >= min_rows ? 0 : rows + 1;
		}
		if (block->nbitmaps * block->bitmap_words * sizeof(uint64) +
				block->list_words * sizeof(uint32) <=
			room)
			return min_rows;
	}
}

static void
place_bitmaps_and_lists(SetBlock *block)
{
	Size nrepeated = block->repeated.used / sizeof(EntryId);
	uint32 min_rows = choose_bitmaps(block);
	uint32 next_bitmap = 0;
	uint32 next_list = 0;

	block->nlists = block->directory.count - block->nbitmaps;

	/* The room is known to be there, having been charged in advance. */
	block->budget.overdraw = true;
	block->bitmaps =
		allocate_zeros(block, (block->nbitmaps + 1) * block->bitmap_words * sizeof(uint64));
	block->lists = allocate_zeros(block, block->list_words * sizeof(uint32));
	for (Size i = 0; i < nrepeated; i++)
	{
		DirectoryEntry *entry = repeated_entry(block, i);
		uint32 rows = entry->rows;

		if (rows >= min_rows)
			entry->rows = ROWS_IN_BITMAP | next_bitmap++;
		else
		{
			entry->rows = ROWS_IN_LIST | next_list;
			next_list += rows + 1;
		}
	}
}

static inline const EntryId *
elements_of(const SetBlock *block, uint32 row)
{
	return (EntryId *) block->elements.data + block->rows[row].first_element;
}

/* Asks for the entries of one later row, and for the lists of a nearer one. */
static void
prefetch_inversion(const SetBlock *block, uint32 row)
{
	uint32 far = Min(row + 8, block->nrows - 1);
	uint32 near = Min(row + 4, block->nrows - 1);

	for (uint32 i = 0; i < block->rows[far].size; i++)
		__builtin_prefetch(directory_entry(&block->directory, elements_of(block, far)[i]));
	for (uint32 i = 0; i < block->rows[near].size; i++)
	{
		uint32 tagged = directory_entry(&block->directory, elements_of(block, near)[i])->rows;

		__builtin_prefetch(&block->lists[tagged & ROWS_IN_LIST ? tagged & ROWS_POSITION : 0]);
	}
}

static void
invert_row(SetBlock *block, uint32 row)
{
	const EntryId *ids = elements_of(block, row);
	uint64 *column = block->bitmaps + row / 64;
	uint64 bit = UINT64CONST(1) << (row % 64);
	Size bitmap_words = block->bitmap_words;

	for (uint32 i = 0, size = block->rows[row].size; i < size; i++)
	{
		DirectoryEntry *entry = directory_entry(&block->directory, ids[i]);
		uint32 position = entry->rows & ROWS_POSITION;

		if (entry->rows & ROWS_IN_BITMAP)
			column[position * bitmap_words] |= bit;
		else if (entry->rows & ROWS_IN_LIST)
		{
			uint32 *list = block->lists + position;

			list[++list[0]] = row;
		}
		else
			entry->rows = row;
	}
}

/* A forbidden row is never probed for, so its rank is left out. */
static void
slice_demands(SetBlock *block)
{
	uint32 all_bits = 0;

	for (uint32 row = 0; row < block->nrows; row++)
		if (block->rows[row].rank != RANK_FORBIDDEN)
			all_bits |= block->rows[row].rank;

	int nplanes = all_bits == 0 ? 0 : pg_leftmost_one_pos32(all_bits) + 1;
	uint64 *words = allocate_zeros(block, nplanes * block->bitmap_words * sizeof(uint64));

	for (int plane = 0; plane < nplanes; plane++)
		for (uint32 row = 0; row < block->nrows; row++)
			words[plane * block->bitmap_words + row / 64] |=
				(uint64) (block->rows[row].rank >> plane & 1) << (row % 64);
	block->demands = (Planes){.words = words, .stride = block->bitmap_words, .count = nplanes};
}

/* With a stride, a match's row is found without the cache miss on its BlockRow. */
static Size
find_row_stride(const SetBlock *block)
{
	Size stride = block->packed_rows.used / block->nrows;

	for (uint32 row = 0; row < block->nrows; row++)
		if (block->rows[row].packed != row * stride)
			return 0;
	return stride;
}

void
set_block_finish(SetBlock *block)
{
	Size row_bytes = block->nrows * sizeof(uint32);

	if (block->nrows == 0)
		return;
	block->rows = (BlockRow *) block->row_array.data;
	if (block->options.sorted)
		sort_rows(block->rows, block->nrows);
	block->row_stride = find_row_stride(block);
	block->nstripes = (block->nrows + STRIPE_ROWS - 1) / STRIPE_ROWS;
	block->bitmap_words = (Size) block->nstripes * STRIPE_WORDS;

	place_bitmaps_and_lists(block);
	for (uint32 row = 0; row < block->nrows; row++)
	{
		CHECK_FOR_INTERRUPTS();
		if (directory_is_large(&block->directory))
			prefetch_inversion(block, row);
		invert_row(block, row);
	}
	if (block->options.rows_demand)
		slice_demands(block);

	block->tallies = MemoryContextAllocZero(block->context, row_bytes);
	block->matches = MemoryContextAlloc(
		block->context, (Size) (block->nstripes * STRIPE_ROWS + SELECT_SLACK) * sizeof(uint32));
	if (block->options.keeps_counts)
		block->overlaps = MemoryContextAlloc(block->context, row_bytes);
}

/*
 * Starts to load what probing for some entries will read: their lists, and the first rows in those.
 * Each loop needs what the one before has asked for.
 */
void
set_block_prefetch(const SetBlock *block, const EntryId *ids, int count)
{
	const uint32 *firsts[MAX_PREFETCHED_ELEMENTS];
	uint32 rows[2 * MAX_PREFETCHED_ELEMENTS];
	int nfirsts = 0;
	int nrows = 0;

	Assert(count <= MAX_PREFETCHED_ELEMENTS);
	for (int i = 0; i < count; i++)
	{
		uint32 tagged = directory_entry(&block->directory, ids[i])->rows;

		firsts[nfirsts] = &block->lists[tagged & ROWS_IN_LIST ? (tagged & ROWS_POSITION) + 1 : 0];
		__builtin_prefetch(firsts[nfirsts]);
		nfirsts += (tagged & ROWS_IN_LIST) != 0;
		rows[nrows] = tagged;
		nrows += tagged <= ROWS_POSITION;
	}
	for (int i = 0; i < nfirsts; i++)
	{
		rows[nrows++] = firsts[i][0];
		rows[nrows++] = firsts[i][1];
	}
	for (int i = 0; i < nrows; i++)
	{
		__builtin_prefetch(&block->tallies[rows[i]]);
		if (block->row_stride == 0)
			__builtin_prefetch(&block->rows[rows[i]].packed);
	}
	for (int i = 0; i < nrows; i++)
		__builtin_prefetch(block_packed_row(block, rows[i]));
}
