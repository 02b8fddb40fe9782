/*
 * hash_table.c
 *	  Collecting rows by the top bits of their hashes, and sorting them into buckets.
 */
#include "postgres.h"

#include "miscadmin.h"
#include "port/pg_bitutils.h"
#include "utils/memutils.h"

#include "support/huge_pages.h"
#include "join_nodes/lookup/hash_table.h"

#define MIN_BLOCK_BYTES ((Size) 512)
#define MAX_BLOCK_BYTES ((Size) 64 * 1024)

/* The unused ends of the lists' last blocks may take one part in so many of the budget. */
#define BLOCKS_IN_BUDGET 16

/* A table of this size is divided, since sorting it whole would leave the cache. */
#define MAX_UNDIVIDED_BYTES ((Size) 1024 * 1024)
#define MAX_PART_BITS 6

static void
create_lists(HashTable *table, int part_bits)
{
	table->part_bits = part_bits;
	table->lists = MemoryContextAllocZero(table->context, sizeof(RecordList) << part_bits);
	table->longest_list = 0;
}

void
hash_table_init(HashTable *table, Size budget, int skipped_bits)
{
	table->budget = budget;
	table->newest_first = false;
	table->context =
		AllocSetContextCreate(CurrentMemoryContext, "hash table", ALLOCSET_SMALL_SIZES);
	table->list_context =
		AllocSetContextCreate(CurrentMemoryContext, "hash table rows", ALLOCSET_SMALL_SIZES);
	hash_table_reset(table, skipped_bits);
}

void
hash_table_reset(HashTable *table, int skipped_bits)
{
	Assert(skipped_bits <= HASH_PREFIX_BITS);
	MemoryContextReset(table->context);
	MemoryContextReset(table->list_context);
	*table = (HashTable){.context = table->context,
						 .list_context = table->list_context,
						 .budget = table->budget,
						 .newest_first = table->newest_first,
						 .skipped_bits = skipped_bits};
	create_lists(table, 0);
}

/* Returns the next block. */
static RecordBlock *
free_block(HashTable *table, RecordBlock *block)
{
	RecordBlock *next = block->next;

	table->list_bytes -= block->limit - (char *) block;
	pfree(block);
	return next;
}

static void
free_list(HashTable *table, RecordList *list)
{
	while (list->first != NULL)
		list->first = free_block(table, list->first);
	*list = (RecordList){0};
}

/* Adds the rows of a list that the table no longer has, but for those that the visitor gets. */
static void
add_again(HashTable *table, RecordList list, uint64 limit, HashVisitor visit, void *arg)
{
	table->count -= list.count;
	for (RecordBlock *block = list.first; block != NULL; block = free_block(table, block))
	{
		HashCursor cursor = {block->start, block->end};
		HashRecord *record;

		CHECK_FOR_INTERRUPTS();
		while ((record = hash_cursor_step(&cursor)) != NULL)
		{
			if (visit != NULL && record->hash << table->skipped_bits >= limit)
				visit(arg, record->hash, &record->row);
			else
				memcpy(hash_table_add(table, record->hash, record->row.size), &record->row,
					   record->row.size);
		}
	}
}

void
hash_table_divide(HashTable *table, int part_bits)
{
	RecordList all = table->lists[0];

	Assert(table->part_bits == 0 && table->skipped_bits + part_bits <= HASH_PREFIX_BITS);
	pfree(table->lists);
	create_lists(table, part_bits);
	add_again(table, all, 0, NULL, NULL);
}

void
hash_table_evict(HashTable *table, uint64 limit, HashVisitor visit, void *arg)
{
	int first = hash_prefix(limit, 0, table->part_bits);

	/* From the top, so that memory is freed before any is taken. */
	for (int part = (1 << table->part_bits) - 1; part >= first; part--)
	{
		RecordList list = table->lists[part];

		table->lists[part] = (RecordList){0};
		add_again(table, list, limit, visit, arg);
	}
	table->longest_list = 0;
	for (int part = 0; part < 1 << table->part_bits; part++)
		table->longest_list = Max(table->longest_list, table->lists[part].bytes);
}

static int
affordable_part_bits(const HashTable *table)
{
	int bits = pg_leftmost_one_pos64(Max(table->budget / BLOCKS_IN_BUDGET / MIN_BLOCK_BYTES, 1));

	return Min(Min(bits, MAX_PART_BITS), HASH_PREFIX_BITS - table->skipped_bits);
}

RecordList *
hash_table_make_room(HashTable *table, uint64 hash, Size record_bytes)
{
	if (table->part_bits == 0 &&
		table->lists->bytes > Min(MAX_UNDIVIDED_BYTES, table->budget / 8) &&
		affordable_part_bits(table) > 0)
		hash_table_divide(table, affordable_part_bits(table));

	RecordList *list = &table->lists[hash_prefix(hash, table->skipped_bits, table->part_bits)];
	Size largest = Min((table->budget / BLOCKS_IN_BUDGET) >> table->part_bits, MAX_BLOCK_BYTES);
	Size size = pg_prevpower2_size_t(Max(Min(list->bytes, largest), MIN_BLOCK_BYTES));
	RecordBlock *block;

	if (list->last != NULL && record_bytes <= (Size) (list->last->limit - list->last->end))
		return list;

	/* A wide row would leave much of an ordinary block unused. */
	if (record_bytes > size / 4)
		size = sizeof(RecordBlock) + record_bytes;
	block = MemoryContextAllocHuge(table->list_context, size);
	*block = (RecordBlock){NULL, (char *) (block + 1), (char *) (block + 1), (char *) block + size};
	*(list->last != NULL ? &list->last->next : &list->first) = block;
	list->last = block;
	table->list_bytes += size;
	table->longest_list = Max(table->longest_list, list->bytes + size);
	return list;
}

static uint64
bucket_count_for(const RecordList *list)
{
	return Min(list->count * HASH_SLOT_BYTES_PER_ROW / sizeof(uint64) + 1, PG_UINT32_MAX);
}

Size
hash_part_bytes(const RecordList *list)
{
	return (1 + bucket_count_for(list)) * sizeof(uint64) + list->bytes;
}

/* Leaves the bytes of each bucket in its slot, beside its filter. */
static void
measure_buckets(const HashPart *part, const RecordList *list)
{
	memset(part->slots, 0, (1 + part->bucket_count) * sizeof(uint64));
	for (const RecordBlock *block = list->first; block != NULL; block = block->next)
	{
		HashCursor cursor = {block->start, block->end};
		HashRecord *record;

		CHECK_FOR_INTERRUPTS();
		while ((record = hash_cursor_step(&cursor)) != NULL)
		{
			uint64 *slot = hash_part_slot(part, record->hash);

			*slot = (*slot + (hash_record_bytes(record->row.size) << HASH_SLOT_FILTER_BITS)) |
					hash_slot_filter(record->hash);
		}
	}
}

/* Most records are a few words, for which memcpy() costs more than it saves. */
static inline void
copy_record(char *to, const HashRecord *record, Size bytes)
{
	if (bytes > 2 * sizeof(HashRecord))
	{
		memcpy(to, record, bytes);
		return;
	}
	memcpy(to, record, sizeof(HashRecord));
	memcpy(to + bytes - sizeof(HashRecord), (const char *) record + bytes - sizeof(HashRecord),
		   sizeof(HashRecord));
}

/* Each slot moves from one end of its bucket to the other as that is filled. */
static pg_attribute_always_inline void
fill_buckets(const HashPart *part, const RecordList *list, bool backwards)
{
	for (const RecordBlock *block = list->first; block != NULL; block = block->next)
	{
		HashCursor cursor = {block->start, block->end};
		HashRecord *record;

		CHECK_FOR_INTERRUPTS();
		while ((record = hash_cursor_step(&cursor)) != NULL)
		{
			uint64 *slot = hash_part_slot(part, record->hash);
			Size bytes = hash_record_bytes(record->row.size);
			uint64 before = *slot;
			uint64 step = bytes << HASH_SLOT_FILTER_BITS;
			uint64 after = backwards ? before - step : before + step;

			*slot = after;
			copy_record((char *) part->slots +
							((backwards ? after : before) >> HASH_SLOT_FILTER_BITS),
						record, bytes);
		}
	}
}

/* A counting sort. */
HashPart
hash_part_sort(const RecordList *list, void *memory, bool newest_first)
{
	const uint64 filter_mask = (UINT64CONST(1) << HASH_SLOT_FILTER_BITS) - 1;
	HashPart part = {memory, bucket_count_for(list)};
	uint64 end = ((1 + part.bucket_count) * sizeof(uint64)) << HASH_SLOT_FILTER_BITS;

	measure_buckets(&part, list);
	for (uint64 i = 0; i <= part.bucket_count; i++)
	{
		uint64 slot = part.slots[i];

		part.slots[i] = end + (newest_first ? slot : slot & filter_mask);
		end += slot & ~filter_mask;
	}
	Assert(end >> HASH_SLOT_FILTER_BITS == hash_part_bytes(list));
	if (!newest_first)
	{
		fill_buckets(&part, list, false);
		return part;
	}

	/* Each slot is then at the start of its bucket, which is the end of the one before. */
	fill_buckets(&part, list, true);
	for (uint64 i = 1; i < part.bucket_count; i++)
		part.slots[i] = (part.slots[i + 1] & ~filter_mask) | (part.slots[i] & filter_mask);
	part.slots[part.bucket_count] = end | (part.slots[part.bucket_count] & filter_mask);
	return part;
}

/*
 * The bytes of as many parts as fit beside the lists that are left, and of one at least.  Large
 * allocations get huge pages, without which every search would miss the TLB twice.
 */
static Size
next_allocation(const HashTable *table, int part)
{
	Size bytes = hash_part_bytes(&table->lists[part]);

	while (++part < 1 << table->part_bits &&
		   table->list_bytes + table->part_bytes + bytes + hash_part_bytes(&table->lists[part]) <=
			   table->budget)
		bytes += hash_part_bytes(&table->lists[part]);
	return bytes;
}

void
hash_table_seal(HashTable *table)
{
	HashPart *parts = MemoryContextAlloc(table->context, sizeof(HashPart) << table->part_bits);
	char *memory = NULL;
	Size left = 0;

	Assert(table->parts == NULL);
	for (int part = 0; part < 1 << table->part_bits; part++)
	{
		RecordList *list = &table->lists[part];

		if (left == 0)
		{
			left = next_allocation(table, part);
			memory = MemoryContextAllocHuge(table->context, left);
			advise_filling(memory, left);
			table->part_bytes += left;
		}
		parts[part] = hash_part_sort(list, memory, table->newest_first);
		memory += hash_part_bytes(list);
		left -= hash_part_bytes(list);
		free_list(table, list);
	}
	MemoryContextReset(table->list_context);
	table->parts = parts;
}

void
hash_table_move_list(HashTable *table, int part, char *to)
{
	RecordList *list = &table->lists[part];

	for (const RecordBlock *block = list->first; block != NULL; block = block->next)
	{
		CHECK_FOR_INTERRUPTS();
		memcpy(to, block->start, block->end - block->start);
		to += block->end - block->start;
	}
	table->count -= list->count;
	free_list(table, list);
}

HashPart *
hash_table_adopt(HashTable *table, uint64 count)
{
	Assert(table->count == 0 && table->parts == NULL);
	MemoryContextReset(table->list_context);
	table->count = count;
	table->parts = MemoryContextAlloc(table->context, sizeof(HashPart) << table->part_bits);
	return table->parts;
}

void
hash_records_visit(HashCursor cursor, HashVisitor visit, void *arg)
{
	HashRecord *record;

	while ((record = hash_cursor_step(&cursor)) != NULL)
	{
		CHECK_FOR_INTERRUPTS();
		visit(arg, record->hash, &record->row);
	}
}

void
hash_table_visit(const HashTable *table, HashVisitor visit, void *arg)
{
	for (int part = 0; part < 1 << table->part_bits; part++)
	{
		if (table->parts != NULL)
			hash_records_visit(hash_part_records(&table->parts[part]), visit, arg);
		for (RecordBlock *block = table->lists[part].first; block != NULL; block = block->next)
			hash_records_visit((HashCursor){block->start, block->end}, visit, arg);
	}
}
