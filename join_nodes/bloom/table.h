/*
 * table.h
 *	  The build side's rows: a hash table, and partitions on disk for what does not fit.
 */
#ifndef JOINERY_BLOOM_TABLE_H
#define JOINERY_BLOOM_TABLE_H

#include "nodes/pg_list.h"

#include "join_nodes/rows/arena.h"
#include "join_nodes/rows/row.h"
#include "support/spill.h"

/* Its row follows it. */
typedef struct BloomEntry
{
	struct BloomEntry *next;
	uint64 hash;
} BloomEntry;

/* The rows of both inputs whose hashes start with the same bits. */
typedef struct BloomPartition
{
	SpillFile build;
	SpillFile probe;
	uint64 build_rows;
	uint64 loaded; /* bytes of "build" that have had their turn in memory */
	int hash_bits;
	bool skewed; /* the last split left most of the rows together */
} BloomPartition;

typedef struct BloomTable
{
	Size budget;
	double expected_rows;
	bool keeps_unmatched; /* build rows are wanted even where no probe row is */
	bool probes_finish;	  /* a probe row that has matched must not be tried again */

	/* Rows in memory. They form one list until they are linked into buckets. */
	Arena arena;
	BloomEntry *list;
	uint64 count;
	BloomEntry **buckets;
	uint64 bucket_mask;
	uint64 next_bucket;

	/* Once spilled, all rows go to the first level of partitions. */
	bool spilled;
	int fanout_bits;
	BloomPartition **fanout;
	List *waiting;
	int64 partition_count;

	/* The partition whose build rows, or a chunk of them, are in memory. */
	BloomPartition *current;
	bool chunked;
	SpillReader probe_reader;
	SpillFile postponed;
} BloomTable;

typedef void (*BloomRowVisitor)(void *arg, uint64 hash, const JoinRow *row);

static inline JoinRow *
bloom_entry_row(BloomEntry *entry)
{
	return (JoinRow *) (entry + 1);
}

/* The caller has set the first four fields of a zeroed table. */
extern void bloom_table_init(BloomTable *table);
extern void bloom_table_clear(BloomTable *table);

/* These return room that the caller must fill with the row at once. */
extern JoinRow *bloom_table_add(BloomTable *table, uint64 hash, Size row_bytes);
extern JoinRow *bloom_table_add_probe(BloomTable *table, uint64 hash, Size row_bytes);

/* Between the last bloom_table_add() and bloom_table_link() or the first probe row. */
extern void bloom_table_visit(BloomTable *table, BloomRowVisitor visit, void *arg);
extern Size bloom_table_spare_bytes(const BloomTable *table);

extern Size bloom_table_bytes(const BloomTable *table);
extern void bloom_table_link(BloomTable *table);

static inline BloomEntry **
bloom_table_bucket(const BloomTable *table, uint64 hash)
{
	return &table->buckets[hash & table->bucket_mask];
}

/* Takes the entries out of the buckets one by one; NULL at the end. */
extern BloomEntry *bloom_table_pop(BloomTable *table);

/* Loads the next build rows from disk, and points probe_reader at the rows to try on them. */
extern bool bloom_table_next_part(BloomTable *table);

/* With probes_finish: keeps the current probe row for the partition's next chunk, if any. */
extern void bloom_table_postpone_probe(BloomTable *table);

#endif
