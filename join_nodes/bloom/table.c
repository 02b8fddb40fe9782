/*
 * table.c
 *	  The build side's rows: a hash table, and partitions on disk for what does not fit.
 *
 * When memory runs out, all build rows go to disk, which frees it for the filter; of the probe rows
 * only those that pass the filter follow them. A partition that is still too large is split again.
 * Where that does not help, because its keys are equal, it is loaded a chunk at a time and its
 * probe rows are read once for each chunk.
 *
 * Partitions take a hash's bits from the top, and buckets from the bottom.
 */
#include "postgres.h"

#include <math.h>

#include "miscadmin.h"
#include "port/pg_bitutils.h"

#include "support/huge_pages.h"
#include "join_nodes/bloom/table.h"

/* The bucket array is rounded up to a power of two. */
#define BUCKET_BYTES_PER_ROW (2 * sizeof(BloomEntry *))

/* Two files of two blocks each. */
#define PARTITION_BUFFER_BYTES (4 * BLCKSZ)
#define MAX_FANOUT_BITS 8
#define MAX_HASH_BITS 32
#define READ_BUFFER_BYTES(table) Min((table)->budget / 16, 64 * 1024)

void
bloom_table_init(BloomTable *table)
{
	arena_init(&table->arena, table->budget);
	spill_init(&table->postponed);
}

/* The rest is left for the filter, or for file buffers. */
static inline Size
room_for_rows(const BloomTable *table)
{
	return table->budget - table->budget / 8;
}

Size
bloom_table_bytes(const BloomTable *table)
{
	return table->arena.used + table->count * BUCKET_BYTES_PER_ROW;
}

Size
bloom_table_spare_bytes(const BloomTable *table)
{
	return table->spilled ? table->budget / 2 : table->budget / 8;
}

static inline bool
memory_is_full(const BloomTable *table, Size row_bytes)
{
	return table->count > 0 && bloom_table_bytes(table) + row_bytes > room_for_rows(table);
}

static inline JoinRow *
add_in_memory(BloomTable *table, uint64 hash, Size row_bytes)
{
	BloomEntry *entry = arena_alloc(&table->arena, sizeof(BloomEntry) + row_bytes);

	entry->hash = hash;
	entry->next = table->list;
	table->list = entry;
	table->count++;
	return bloom_entry_row(entry);
}

static void
forget_rows(BloomTable *table)
{
	if (table->buckets)
		pfree(table->buckets);
	table->buckets = NULL;
	table->list = NULL;
	table->count = 0;
	arena_reset(&table->arena);
}

/* Opens enough partitions for so many bytes of hash table, if their buffers fit. */
static void
open_fanout(BloomTable *table, double bytes, int hash_bits)
{
	double wanted = ceil(1.25 * bytes / (double) room_for_rows(table));
	double affordable = (double) table->budget / 4 / PARTITION_BUFFER_BYTES;
	int bits = (int) Min(ceil(log2(Max(wanted, 2))), floor(log2(Max(affordable, 4))));

	table->fanout_bits = Min(bits, MAX_FANOUT_BITS);
	table->fanout = palloc(sizeof(BloomPartition *) << table->fanout_bits);
	for (int i = 0; i < 1 << table->fanout_bits; i++)
	{
		BloomPartition *partition = palloc0(sizeof(BloomPartition));

		spill_init(&partition->build);
		spill_init(&partition->probe);
		partition->hash_bits = hash_bits + table->fanout_bits;
		table->fanout[i] = partition;
		table->waiting = lappend(table->waiting, partition);
	}
	table->partition_count += 1 << table->fanout_bits;
}

static void
close_fanout(BloomTable *table)
{
	if (table->fanout)
		pfree(table->fanout);
	table->fanout = NULL;
}

static inline BloomPartition *
partition_of(const BloomTable *table, uint64 hash)
{
	return table
		->fanout[(hash >> (64 - table->fanout[0]->hash_bits)) & ((1 << table->fanout_bits) - 1)];
}

static inline JoinRow *
add_on_disk(BloomTable *table, uint64 hash, Size row_bytes)
{
	BloomPartition *partition = partition_of(table, hash);

	partition->build_rows++;
	return spill_reserve(&partition->build, hash, row_bytes);
}

static void
copy_to_disk(void *table, uint64 hash, const JoinRow *row)
{
	memcpy(add_on_disk(table, hash, row->size), row, row->size);
}

static void
copy_probe_to_disk(void *table, uint64 hash, const JoinRow *row)
{
	memcpy(bloom_table_add_probe(table, hash, row->size), row, row->size);
}

static void
spill_all_rows(BloomTable *table)
{
	double growth = Max(table->expected_rows / (double) table->count, 2);

	open_fanout(table, (double) bloom_table_bytes(table) * growth, 0);
	bloom_table_visit(table, copy_to_disk, table);
	forget_rows(table);
	arena_release(&table->arena);
	table->spilled = true;
}

JoinRow *
bloom_table_add(BloomTable *table, uint64 hash, Size row_bytes)
{
	if (!table->spilled && memory_is_full(table, row_bytes))
		spill_all_rows(table);
	return table->spilled ? add_on_disk(table, hash, row_bytes)
						  : add_in_memory(table, hash, row_bytes);
}

JoinRow *
bloom_table_add_probe(BloomTable *table, uint64 hash, Size row_bytes)
{
	return spill_reserve(&partition_of(table, hash)->probe, hash, row_bytes);
}

static void
open_reader(const BloomTable *table, SpillReader *reader, SpillFile *file, uint64 start)
{
	spill_reader_init(reader, file, (SpillRun){start, spill_position(file)},
					  READ_BUFFER_BYTES(table));
}

static void
visit_file(const BloomTable *table, SpillFile *file, BloomRowVisitor visit, void *arg)
{
	SpillReader reader;

	open_reader(table, &reader, file, 0);
	while (spill_reader_next(&reader))
	{
		CHECK_FOR_INTERRUPTS();
		visit(arg, reader.key, reader.row);
	}
	spill_reader_close(&reader);
}

void
bloom_table_visit(BloomTable *table, BloomRowVisitor visit, void *arg)
{
	for (BloomEntry *entry = table->list; entry; entry = entry->next)
	{
		CHECK_FOR_INTERRUPTS();
		visit(arg, entry->hash, bloom_entry_row(entry));
	}
	for (int i = 0; table->spilled && i < 1 << table->fanout_bits; i++)
		visit_file(table, &table->fanout[i]->build, visit, arg);
}

void
bloom_table_link(BloomTable *table)
{
	uint64 bucket_count = pg_nextpower2_64(Max(table->count, 1));
	Size bytes = bucket_count * sizeof(BloomEntry *);

	table->buckets = palloc_extended(bytes, MCXT_ALLOC_HUGE);
	advise_huge_pages(table->buckets, bytes);
	memset(table->buckets, 0, bytes);
	table->bucket_mask = bucket_count - 1;
	table->next_bucket = 0;
	while (table->list)
	{
		BloomEntry *entry = table->list;
		BloomEntry **bucket = bloom_table_bucket(table, entry->hash);

		CHECK_FOR_INTERRUPTS();
		table->list = entry->next;
		entry->next = *bucket;
		*bucket = entry;
	}
}

BloomEntry *
bloom_table_pop(BloomTable *table)
{
	for (; table->buckets && table->next_bucket <= table->bucket_mask; table->next_bucket++)
	{
		BloomEntry *entry = table->buckets[table->next_bucket];

		if (entry)
		{
			table->buckets[table->next_bucket] = entry->next;
			return entry;
		}
	}
	return NULL;
}

static void
close_partition(BloomPartition *partition)
{
	spill_close(&partition->build);
	spill_close(&partition->probe);
	pfree(partition);
}

static double
bytes_in_memory(const BloomPartition *partition)
{
	return (double) spill_position(&partition->build) +
		   (double) partition->build_rows *
			   (sizeof(BloomEntry) - SPILL_KEY_BYTES + BUCKET_BYTES_PER_ROW);
}

static void
split_partition(BloomTable *table, BloomPartition *partition)
{
	arena_release(&table->arena);
	open_fanout(table, bytes_in_memory(partition), partition->hash_bits);
	visit_file(table, &partition->build, copy_to_disk, table);
	visit_file(table, &partition->probe, copy_probe_to_disk, table);
	for (int i = 0; i < 1 << table->fanout_bits; i++)
		table->fanout[i]->skewed = table->fanout[i]->build_rows > partition->build_rows / 10 * 9;
	close_fanout(table);
}

/* The next partition that has something to do, and that fits in memory or never will. */
static BloomPartition *
take_partition(BloomTable *table)
{
	while (table->waiting != NIL)
	{
		BloomPartition *partition = llast(table->waiting);

		table->waiting = list_delete_last(table->waiting);
		if (table->keeps_unmatched || spill_position(&partition->probe) > 0)
		{
			if (bytes_in_memory(partition) <= 0.9 * (double) room_for_rows(table) ||
				partition->skewed || partition->hash_bits >= MAX_HASH_BITS)
				return partition;
			split_partition(table, partition);
		}
		close_partition(partition);
	}
	return NULL;
}

static bool
has_more_chunks(const BloomPartition *partition)
{
	return partition->loaded < spill_position(&partition->build);
}

static void
load_chunk(BloomTable *table, BloomPartition *partition)
{
	SpillReader reader;

	open_reader(table, &reader, &partition->build, partition->loaded);
	while (spill_reader_next(&reader) && !memory_is_full(table, spill_row_size(reader.row)))
	{
		CHECK_FOR_INTERRUPTS();
		memcpy(add_in_memory(table, reader.key, spill_row_size(reader.row)), reader.row,
			   spill_row_size(reader.row));
		partition->loaded += SPILL_KEY_BYTES + spill_row_size(reader.row);
	}
	spill_reader_close(&reader);
	bloom_table_link(table);
}

void
bloom_table_postpone_probe(BloomTable *table)
{
	if (table->probes_finish && has_more_chunks(table->current))
		spill_append(&table->postponed, table->probe_reader.key, table->probe_reader.row);
}

static void
finish_chunk(BloomTable *table)
{
	BloomPartition *partition = table->current;

	spill_reader_close(&table->probe_reader);
	if (!has_more_chunks(partition))
	{
		close_partition(partition);
		table->current = NULL;
	}
	else if (table->probes_finish)
	{
		spill_close(&partition->probe);
		partition->probe = table->postponed;
		spill_init(&table->postponed);
	}
}

bool
bloom_table_next_part(BloomTable *table)
{
	if (!table->spilled)
		return false;
	close_fanout(table);
	forget_rows(table);
	if (table->current)
		finish_chunk(table);

	table->chunked = table->current != NULL;
	if (table->current == NULL && (table->current = take_partition(table)) == NULL)
		return false;
	load_chunk(table, table->current);
	table->chunked |= has_more_chunks(table->current);
	open_reader(table, &table->probe_reader, &table->current->probe, 0);
	return true;
}

void
bloom_table_clear(BloomTable *table)
{
	ListCell *cell;

	forget_rows(table);
	close_fanout(table);
	if (table->current)
	{
		spill_reader_close(&table->probe_reader);
		close_partition(table->current);
	}
	foreach(cell, table->waiting)
		close_partition(lfirst(cell));
	list_free(table->waiting);
	spill_close(&table->postponed);
	table->waiting = NIL;
	table->current = NULL;
	table->spilled = table->chunked = false;
	table->partition_count = 0;
}
