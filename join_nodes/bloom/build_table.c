/*
 * build_table.c
 *	  Reads the build side into the hash table, and sends what does not fit to disk.
 *
 * When memory runs out, only the rows whose hashes are below some limit stay, and the limit falls
 * as more arrive.  So some probe rows are joined as they come, and a query that wants a few gets
 * them soon.  The other rows of both sides go to partitions, and each partition gets a pass of
 * its own, which works the same way by the next bits of the hash.  Where that does not help,
 * because keys are equal, the partition is loaded a chunk at a time, and its probe rows are read
 * once for each chunk.
 */
#include "postgres.h"

#include "miscadmin.h"

#include "join_nodes/bloom/state.h"

/* An estimate that has been exceeded is taken to be too low by this factor. */
#define UNFORESEEN_GROWTH 8

/* A limit this small has met one key with more rows than fit. */
#define LEAST_RESIDENT_LIMIT (UINT64CONST(1) << (64 - HASH_PREFIX_BITS))

/* The rest is for the filter and, once there are partitions, for their buffers. */
static inline Size
room_for_table(const BloomJoin *bloom)
{
	return bloom->spill != NULL ? bloom->budget / 2 : bloom->budget - bloom->budget / 8;
}

Size
bloom_room_for_filter(Size budget, bool spilled)
{
	return spilled ? budget / 4 : budget / 8;
}

static void
write_build_row(void *arg, uint64 hash, const JoinRow *row)
{
	BloomJoin *bloom = arg;

	memcpy(partitions_add(bloom->spill, bloom->plan.build, hash, row->size), row, row->size);
}

void
bloom_start_spilling(BloomJoin *bloom, int bits)
{
	Assert(bloom->spill == NULL);
	bloom->spill = partitions_create(bloom->budget, bloom->table.skipped_bits, bits);
	bloom->spill->parent = bloom->waiting;
	bloom->waiting = bloom->spill;
	bloom->resident_limit = PG_UINT64_MAX;
	bloom->partition_count += 1 << bits;
	join_note_peak(&bloom->join, BLOOM_PARTITIONS, bloom->partition_count);
}

void
bloom_evict(BloomJoin *bloom, uint64 limit)
{
	bloom->resident_limit = limit;
	hash_table_evict(&bloom->table, limit, write_build_row, bloom);
}

static void
make_room(BloomJoin *bloom)
{
	HashTable *table = &bloom->table;
	int shift = 3;

	if (bloom->spill == NULL)
	{
		double growth = bloom->expected_rows / (double) table->count;
		double bytes = (double) hash_table_bytes(table) * (growth > 1 ? growth : UNFORESEEN_GROWTH);

		bloom_start_spilling(bloom, partition_bits_for(bytes, bloom->budget, table->skipped_bits));
	}
	while (hash_table_bytes(table) > room_for_table(bloom))
	{
		uint64 count = table->count;
		uint64 limit = bloom->resident_limit - (bloom->resident_limit >> shift);

		bloom_evict(bloom, limit < LEAST_RESIDENT_LIMIT ? 0 : limit);
		if (table->count == count)
			shift = 1;
	}
}

/* Returns false if a chunk is full. */
static inline bool
add_batch(BloomJoin *bloom, RowSource *source)
{
	HashTable *table = &bloom->table;

	for (; source->next < source->count; source->next++)
	{
		uint64 hash = source->hashes[source->next];
		Size bytes = source_measure(source, source->next);

		if (bytes == 0)
			continue;
		if (bloom->chunked && table->count > 0 &&
			hash_table_bytes(table) + 2 * bytes > room_for_table(bloom))
			return false;
		bloom->build_rows++;
		if (!bloom_is_resident(bloom, hash))
		{
			source_pack(source, source->next,
						partitions_add(bloom->spill, source->side, hash, bytes));
			continue;
		}
		source_pack(source, source->next, hash_table_add(table, hash, bytes));
		if (unlikely(hash_table_bytes(table) > bloom->unchecked_bytes))
		{
			if (bloom_is_sharing(bloom))
				bloom_shared_account(bloom);
			else if (!bloom->chunked)
			{
				make_room(bloom);
				bloom->unchecked_bytes = room_for_table(bloom);
			}
		}
	}
	return true;
}

/* Reads all of the build side's source, or its next chunk. */
void
bloom_collect(BloomJoin *bloom)
{
	RowSource *source = &bloom->source[bloom->plan.build];

	bloom->build_rows = 0;
	bloom->unchecked_bytes = bloom_is_sharing(bloom) ? 0 : room_for_table(bloom);
	while ((bloom->is_last_chunk = add_batch(bloom, source)) && source_next_batch(source))
		;
	if (bloom->spill != NULL)
	{
		partitions_flush(bloom->spill, source->side);
		bloom->spill->build_rows = bloom->build_rows;
	}
}

void
bloom_visit_hashes(BloomJoin *bloom, HashVisitor visit, void *arg)
{
	hash_table_visit(&bloom->table, visit, arg);
	for (int i = 0; bloom->spill != NULL && i < 1 << bloom->spill->bits; i++)
		chain_visit(&bloom->spill->chains[bloom->plan.build][i], visit, arg);
}

typedef struct KeyedVisit
{
	const JoinKeys *keys;
	JoinSide side;
	HashVisitor visit;
	void *arg;
} KeyedVisit;

static void
visit_if_keyed(void *arg, uint64 hash, const JoinRow *row)
{
	const KeyedVisit *keyed = arg;
	const JoinKeys *keys = keyed->keys;

	for (const JoinKey *key = keys->key; key < keys->key + keys->count; key++)
		if (key->field[keyed->side] >= 0 &&
			row_is_null(keys->layout[keyed->side], row, key->field[keyed->side]))
			return;
	keyed->visit(keyed->arg, hash, row);
}

void
bloom_visit_build_rows(BloomJoin *bloom, HashVisitor visit, void *arg)
{
	bloom_visit_hashes(bloom, visit_if_keyed,
					   &(KeyedVisit){&bloom->join.keys, bloom->plan.build, visit, arg});
}

/* Writes those of the batch's probe rows whose partners are on disk, and keeps the others. */
void
bloom_spill_probe_batch(BloomJoin *bloom)
{
	RowSource *source = &bloom->source[bloom->probe];
	uint16 kept[SOURCE_BATCH_ROWS];
	int count = 0;

	for (int row = 0; row < source->count; row++)
	{
		uint64 hash = source->hashes[row];
		Size bytes;

		if (bloom_is_resident(bloom, hash))
			kept[count++] = row;
		else if ((bytes = source_measure(source, row)) > 0)
			source_pack(source, row, partitions_add(bloom->spill, source->side, hash, bytes));
	}
	source_keep(source, kept, count);
}

static uint64
rows_of_chains(List *chains)
{
	uint64 rows = 0;
	ListCell *cell;

	foreach(cell, chains)
		rows += ((BlockChain *) lfirst(cell))->rows;
	return rows;
}

/* Sets bloom->chains to the next partition's.  The newest partitions come first, to free their
 * file. */
static bool
take_partition(BloomJoin *bloom, int *skipped_bits)
{
	for (JoinSide side = OUTER_SIDE; side <= INNER_SIDE; side++)
	{
		list_free(bloom->chains[side]);
		bloom->chains[side] = NIL;
	}
	while (bloom->waiting != NULL && bloom->waiting->next == 1 << bloom->waiting->bits)
	{
		Partitions *finished = bloom->waiting;

		bloom->waiting = finished->parent;
		partitions_close(finished);
	}
	bloom->chunked = false;
	if (bloom->waiting == NULL)
		return bloom->shared != NULL && bloom_shared_take_partition(bloom, skipped_bits);

	Partitions *partitions = bloom->waiting;
	int next = partitions->next++;

	for (JoinSide side = OUTER_SIDE; side <= INNER_SIDE; side++)
		bloom->chains[side] = list_make1(&partitions->chains[side][next]);
	*skipped_bits = partitions->skipped_bits + partitions->bits;
	bloom->chunked =
		*skipped_bits == HASH_PREFIX_BITS ||
		partitions->chains[bloom->plan.build][next].rows > partitions->build_rows / 10 * 9;
	return true;
}

static bool
partition_gives_rows(const BloomJoin *bloom)
{
	bool has_rows[2] = {rows_of_chains(bloom->chains[OUTER_SIDE]) > 0,
						rows_of_chains(bloom->chains[INNER_SIDE]) > 0};

	for (JoinSide side = OUTER_SIDE; side <= INNER_SIDE; side++)
		if (has_rows[side] && (has_rows[OTHER_SIDE(side)] || bloom->join.side[side].preserved))
			return true;
	return false;
}

/* Fills the table from the next chunk or partition, and starts on its probe rows.  False at the
 * end. */
bool
bloom_next_pass(BloomJoin *bloom)
{
	JoineryState *join = &bloom->join;
	JoinSide build = bloom->plan.build;
	int skipped_bits = bloom->table.skipped_bits;

	if (bloom->is_last_chunk)
	{
		do
		{
			if (!take_partition(bloom, &skipped_bits))
				return false;
		} while (!partition_gives_rows(bloom));
		bloom->expected_rows = (double) rows_of_chains(bloom->chains[build]);
		source_start_disk(&bloom->source[build], bloom->chains[build], false);
	}
	bloom->is_first_pass = false;
	hash_table_reset(&bloom->table, skipped_bits);
	bloom_collect(bloom);
	hash_table_seal(&bloom->table);

	/* The next chunk must know which probe rows have matched. */
	source_start_disk(&bloom->source[bloom->probe], bloom->chains[bloom->probe],
					  !bloom->is_last_chunk &&
						  (join->side[bloom->probe].preserved || bloom->probes_finish));
	return true;
}

void
bloom_forget_partitions(BloomJoin *bloom)
{
	while (bloom->waiting != NULL)
	{
		Partitions *partitions = bloom->waiting;

		bloom->waiting = partitions->parent;
		partitions_close(partitions);
	}
	bloom->spill = NULL;
	bloom->chunked = false;
	bloom->is_last_chunk = true;
	bloom->partition_count = 0;
	for (JoinSide side = OUTER_SIDE; side <= INNER_SIDE; side++)
		chain_reader_close(&bloom->source[side].reader);
}
