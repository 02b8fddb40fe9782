/*
 * partitions.h
 *	  Rows of both inputs that wait on disk, divided by the top bits of their hashes.
 */
#ifndef JOINERY_BLOOM_PARTITIONS_H
#define JOINERY_BLOOM_PARTITIONS_H

#include "nodes/pg_list.h"

#include "support/temp_file.h"
#include "join_nodes/lookup/hash_table.h"

typedef struct BlockAddress
{
	uint64 position;
	uint64 bytes; /* 0 if there is no such block */
} BlockAddress;

/* What one process wrote of one side of a partition.  Each block starts with the address of the
 * last. */
typedef struct BlockChain
{
	TempFile *file;
	BlockAddress newest;
	uint64 rows;
	uint64 bytes;
} BlockChain;

typedef struct PartitionBuffer
{
	char *start;
	char *free;
	char *end;
} PartitionBuffer;

/* All share one file.  One side is written at a time. */
typedef struct Partitions
{
	MemoryContext context;
	TempFile file;
	uint64 file_bytes;
	int skipped_bits;
	int bits;
	Size block_bytes;
	PartitionBuffer *buffers;
	BlockChain *chains[2]; /* by side, then by partition */

	/* For the caller, who takes the partitions in turn. */
	struct Partitions *parent;
	int next;
	uint64 build_rows; /* with those that stayed in memory */
} Partitions;

typedef struct ChainReader
{
	List *chains;
	int next_chain;
	TempFile *file;
	BlockAddress current;
	BlockAddress next;
	bool writes_back; /* changes to the rows are kept for the next reader */
	char *buffer;
	Size capacity;
} ChainReader;

/* The bits that make partitions small enough, or as many as buffers in a quarter of the budget
 * allow. */
extern int partition_bits_for(double bytes, Size budget, int skipped_bits);

extern Partitions *partitions_create(Size budget, int skipped_bits, int bits);
extern void partitions_close(Partitions *partitions);
extern void partitions_make_room(Partitions *partitions, int side, int partition, Size bytes);

/* Must follow the last row of a side. */
extern void partitions_flush(Partitions *partitions, int side);

/* Returns room that the caller must fill with the row at once. */
static inline JoinRow *
partitions_add(Partitions *partitions, int side, uint64 hash, Size row_bytes)
{
	int partition = hash_prefix(hash, partitions->skipped_bits, partitions->bits);
	PartitionBuffer *buffer = &partitions->buffers[partition];
	Size bytes = hash_record_bytes(row_bytes);
	HashRecord *record;

	if (unlikely(bytes > (Size) (buffer->end - buffer->free)))
		partitions_make_room(partitions, side, partition, bytes);
	record = (HashRecord *) buffer->free;
	buffer->free += bytes;

	/* The processor cannot follow so many streams by itself. */
	__builtin_prefetch(buffer->free + PG_CACHE_LINE_SIZE, 1);
	partitions->chains[side][partition].rows++;
	record->hash = hash;
	return &record->row;
}

/* A reader starts from all zeros.  The list of BlockChains stays the caller's. */
extern void chain_reader_start(ChainReader *reader, List *chains, bool writes_back);

/* The records of the next block, which last until the next call.  False at the end. */
extern bool chain_reader_next(ChainReader *reader, HashCursor *records);
extern void chain_reader_close(ChainReader *reader);

extern void chain_visit(BlockChain *chain, HashVisitor visit, void *arg);

#endif
