/*
 * hash_table.h
 *	  Packed rows in memory, found by a 64-bit hash.
 *
 * Rows are added, the table is sealed, and then it is searched:
 *
 *	  hash_table_init(&table, budget, 0);
 *	  row_pack(layout, values, nulls, hash_table_add(&table, hash, row_bytes));  ...
 *	  hash_table_seal(&table);
 *	  HashCursor cursor = hash_table_find(&table, hash);
 *	  while ((row = hash_cursor_next(&cursor, hash)) != NULL)  ...
 *
 * All bits of a hash must be well mixed.  Rows of equal hash come back in the order in which they
 * were added, or its reverse if newest_first is set.  Comparing their keys is up to the caller.
 *
 * The layout is that of Birler, Schmidt, Fent and Neumann, "Simple, Efficient, and Robust Hash
 * Tables for Join Processing".  Rows lie in the order of their buckets, so there are no chains to
 * follow.  A bucket's slot says where its rows end, and holds a 16-bit Bloom filter of them.
 *
 * The top bits of a hash choose one of several parts.  Each is sorted by itself, which takes little
 * more memory than the rows do, and holds no pointer, so that processes can share it.
 */
#ifndef JOINERY_LOOKUP_HASH_TABLE_H
#define JOINERY_LOOKUP_HASH_TABLE_H

#include "join_nodes/rows/row.h"

/* So many of a hash's top bits are used for neither buckets nor their filters. */
#define HASH_PREFIX_BITS 20

#define HASH_SLOT_FILTER_BITS 16

/* With three slots for two rows, most rows are the first of their bucket. */
#define HASH_SLOT_BYTES_PER_ROW 12

/* A table of this size stays in the cache, so that searching it in batches gains nothing. */
#define HASH_CACHED_BYTES ((Size) 1024 * 1024)

typedef struct HashRecord
{
	uint64 hash;
	JoinRow row;
} HashRecord;

/* Records, one after another. */
typedef struct RecordBlock
{
	struct RecordBlock *next;
	char *start;
	char *end;
	char *limit;
} RecordBlock;

typedef struct RecordList
{
	RecordBlock *first;
	RecordBlock *last;
	uint64 count;
	Size bytes; /* of the records */
} RecordList;

/* Slot 0 says where the first bucket starts.  The records follow the slots. */
typedef struct HashPart
{
	uint64 *slots;
	uint64 bucket_count;
} HashPart;

typedef struct HashTable
{
	MemoryContext context;
	Size budget;
	bool newest_first;
	int skipped_bits;
	int part_bits;
	uint64 count;

	/* Until it is sealed. */
	MemoryContext list_context;
	RecordList *lists;
	Size list_bytes; /* as allocated */
	Size longest_list;

	HashPart *parts; /* NULL until it is sealed */
	Size part_bytes;
} HashTable;

/* Records that may have some hash. */
typedef struct HashCursor
{
	char *next;
	char *end;
} HashCursor;

/* A record lasts until the visitor returns, unless the table is sealed. */
typedef void (*HashVisitor)(void *arg, uint64 hash, const JoinRow *row);

/*
 * "budget" sizes the blocks; the caller keeps to it by hash_table_bytes().  "skipped_bits" is the
 * number of top bits that all hashes have in common.  Memory comes from below the current context.
 */
extern void hash_table_init(HashTable *table, Size budget, int skipped_bits);

/* Frees the rows.  The table is then as new. */
extern void hash_table_reset(HashTable *table, int skipped_bits);

extern void hash_table_seal(HashTable *table);
extern void hash_records_visit(HashCursor cursor, HashVisitor visit, void *arg);
extern void hash_table_visit(const HashTable *table, HashVisitor visit, void *arg);

/* Hands over and removes the rows whose hash, without the skipped bits, is "limit" or more. */
extern void hash_table_evict(HashTable *table, uint64 limit, HashVisitor visit, void *arg);

/*
 * For processes that build a table together.  Each divides its rows into the same parts, and moves
 * its lists to shared memory.  Some process sorts all lists of a part into hash_part_bytes() of it,
 * and each then adopts the parts in an array of its own.
 */
extern void hash_table_divide(HashTable *table, int part_bits);
extern void hash_table_move_list(HashTable *table, int part, char *to);
extern Size hash_part_bytes(const RecordList *list);
extern HashPart hash_part_sort(const RecordList *list, void *memory, bool newest_first);
extern HashPart *hash_table_adopt(HashTable *table, uint64 count);

extern RecordList *hash_table_make_room(HashTable *table, uint64 hash, Size record_bytes);

static inline Size
hash_record_bytes(Size row_bytes)
{
	return offsetof(HashRecord, row) + row_bytes;
}

/* The number that "bits" bits of a hash make, after the skipped ones.  There may be none. */
static inline int
hash_prefix(uint64 hash, int skipped_bits, int bits)
{
	return (int) (((hash << skipped_bits) >> 1) >> (63 - bits));
}

/* The most memory that the table takes from now until it is sealed, or what it takes once it is. */
static inline Size
hash_table_bytes(const HashTable *table)
{
	if (table->parts != NULL)
		return table->part_bytes;
	return table->list_bytes + table->longest_list + table->count * HASH_SLOT_BYTES_PER_ROW;
}

/* Returns room that the caller must fill with the row at once. */
static inline JoinRow *
hash_table_add(HashTable *table, uint64 hash, Size row_bytes)
{
	RecordList *list = &table->lists[hash_prefix(hash, table->skipped_bits, table->part_bits)];
	Size bytes = hash_record_bytes(row_bytes);
	HashRecord *record;

	Assert(table->parts == NULL);
	if (unlikely(list->last == NULL || bytes > (Size) (list->last->limit - list->last->end)))
		list = hash_table_make_room(table, hash, bytes);
	record = (HashRecord *) list->last->end;
	list->last->end += bytes;
	__builtin_prefetch(list->last->end + PG_CACHE_LINE_SIZE, 1);
	list->bytes += bytes;
	list->count++;
	table->count++;
	record->hash = hash;
	return &record->row;
}

static inline uint64 *
hash_part_slot(const HashPart *part, uint64 hash)
{
	return part->slots + 1 + (((uint64) (uint32) hash * part->bucket_count) >> 32);
}

static inline uint64
hash_slot_filter(uint64 hash)
{
	return 1U << ((hash >> 32) & 15) | 1U << ((hash >> 36) & 15) | 1U << ((hash >> 40) & 15);
}

static inline HashCursor
hash_part_records(const HashPart *part)
{
	return (HashCursor){(char *) part->slots + (part->slots[0] >> HASH_SLOT_FILTER_BITS),
						(char *) part->slots +
							(part->slots[part->bucket_count] >> HASH_SLOT_FILTER_BITS)};
}

/* If the bucket's filter rules the hash out, the cursor is at its end. */
static inline HashCursor
hash_table_find(const HashTable *table, uint64 hash)
{
	const HashPart *part = &table->parts[hash_prefix(hash, table->skipped_bits, table->part_bits)];
	const uint64 *slot = hash_part_slot(part, hash);
	const uint64 *before = slot - ((hash_slot_filter(hash) & ~*slot) == 0);

	return (HashCursor){(char *) part->slots + (*before >> HASH_SLOT_FILTER_BITS),
						(char *) part->slots + (*slot >> HASH_SLOT_FILTER_BITS)};
}

/*
 * Searches for an array of hashes, in their order.  While the caller works on one, the records of a
 * later one are fetched into the cache, and the slot of one later still.  A function that only
 * prefetches must be inlined, or the compiler drops the call as having no effect.
 */
#define HASH_PREFETCH_DISTANCE 16

static pg_attribute_always_inline void
hash_table_prefetch_slot(const HashTable *table, uint64 hash)
{
	const uint64 *slot = hash_part_slot(
		&table->parts[hash_prefix(hash, table->skipped_bits, table->part_bits)], hash);

	__builtin_prefetch(slot - 1);
	__builtin_prefetch(slot);
}

static pg_attribute_always_inline void
hash_table_prefetch_records(const HashTable *table, uint64 hash)
{
	HashCursor cursor = hash_table_find(table, hash);
	bool found = cursor.next != cursor.end;

	/* The choice keeps this free of a branch that could not be predicted. */
	__builtin_prefetch(found ? cursor.next : (const char *) table);
	__builtin_prefetch(found ? cursor.end - 1 : (const char *) table);
}

static pg_attribute_always_inline void
hash_table_start_batch(const HashTable *table, const uint64 *hashes, int count)
{
	if (table->part_bytes <= HASH_CACHED_BYTES)
		return;
	for (int i = 0; i < Min(count, 2 * HASH_PREFETCH_DISTANCE); i++)
		hash_table_prefetch_slot(table, hashes[i]);
	for (int i = 0; i < Min(count, HASH_PREFETCH_DISTANCE); i++)
		hash_table_prefetch_records(table, hashes[i]);
}

static pg_attribute_always_inline HashCursor
hash_table_find_in_batch(const HashTable *table, const uint64 *hashes, int count, int i)
{
	if (i + HASH_PREFETCH_DISTANCE < count && table->part_bytes > HASH_CACHED_BYTES)
	{
		if (i + 2 * HASH_PREFETCH_DISTANCE < count)
			hash_table_prefetch_slot(table, hashes[i + 2 * HASH_PREFETCH_DISTANCE]);
		hash_table_prefetch_records(table, hashes[i + HASH_PREFETCH_DISTANCE]);
	}
	return hash_table_find(table, hashes[i]);
}

/* The next record, whatever its hash; NULL at the end. */
static inline HashRecord *
hash_cursor_step(HashCursor *cursor)
{
	HashRecord *record = (HashRecord *) cursor->next;

	if (cursor->next == cursor->end)
		return NULL;
	cursor->next += hash_record_bytes(record->row.size);
	return record;
}

static inline JoinRow *
hash_cursor_next(HashCursor *cursor, uint64 hash)
{
	HashRecord *record;

	while ((record = hash_cursor_step(cursor)) != NULL)
		if (record->hash == hash)
			return &record->row;
	return NULL;
}

#endif
