/*
 * partitions.c
 *	  Writing and reading the blocks of partitions.
 *
 * A file for each partition would make creating and deleting files much of a small join's time.
 */
#include "postgres.h"

#include <math.h>

#include "miscadmin.h"
#include "utils/memutils.h"

#include "join_nodes/bloom/partitions.h"

#define MIN_BITS 2
#define MAX_BITS 8
#define MAX_BLOCK_BYTES ((Size) 64 * 1024)

/* A partition of this size is joined within the cache, which repays the smaller writes. */
#define CACHED_PARTITION_BYTES (512.0 * 1024)
#define EFFICIENT_BLOCK_BYTES (32.0 * 1024)

#define BUFFER_BYTES(budget) ((budget) / 4)

int
partition_bits_for(double bytes, Size budget, int skipped_bits)
{
	double buffers = BUFFER_BYTES((double) budget);
	double needed = Min(4 * bytes / (double) budget, buffers / BLCKSZ);
	double wanted = Min(bytes / CACHED_PARTITION_BYTES, buffers / EFFICIENT_BLOCK_BYTES);
	int bits = (int) rint(log2(Max(Max(needed, wanted), 1 << MIN_BITS)));

	return Min(Min(bits, MAX_BITS), HASH_PREFIX_BITS - skipped_bits);
}

Partitions *
partitions_create(Size budget, int skipped_bits, int bits)
{
	MemoryContext context =
		AllocSetContextCreate(CurrentMemoryContext, "Bloom Join partitions", ALLOCSET_SMALL_SIZES);
	Partitions *partitions = MemoryContextAllocZero(context, sizeof(Partitions));

	Assert(skipped_bits + bits <= HASH_PREFIX_BITS);
	partitions->context = context;
	partitions->skipped_bits = skipped_bits;
	partitions->bits = bits;
	partitions->block_bytes = Min(BUFFER_BYTES(budget) >> bits, MAX_BLOCK_BYTES);
	partitions->buffers = MemoryContextAllocZero(context, sizeof(PartitionBuffer) << bits);
	for (int side = 0; side < 2; side++)
	{
		partitions->chains[side] = MemoryContextAlloc(context, sizeof(BlockChain) << bits);
		for (int i = 0; i < 1 << bits; i++)
			partitions->chains[side][i] = (BlockChain){&partitions->file};
	}
	return partitions;
}

void
partitions_close(Partitions *partitions)
{
	temp_file_close(&partitions->file);
	MemoryContextDelete(partitions->context);
}

static void
write_block(Partitions *partitions, int side, int partition)
{
	PartitionBuffer *buffer = &partitions->buffers[partition];
	BlockChain *chain = &partitions->chains[side][partition];
	Size bytes = buffer->free - buffer->start;

	if (bytes <= sizeof(BlockAddress))
		return;
	*(BlockAddress *) buffer->start = chain->newest;
	temp_file_write(&partitions->file, partitions->file_bytes, buffer->start, bytes);
	chain->newest = (BlockAddress){partitions->file_bytes, bytes};
	chain->bytes += bytes - sizeof(BlockAddress);
	partitions->file_bytes += bytes;
	buffer->free = buffer->start + sizeof(BlockAddress);
}

static void
release_buffer(Partitions *partitions, int side, int partition)
{
	PartitionBuffer *buffer = &partitions->buffers[partition];

	write_block(partitions, side, partition);
	if (buffer->start != NULL)
		pfree(buffer->start);
	*buffer = (PartitionBuffer){0};
}

void
partitions_make_room(Partitions *partitions, int side, int partition, Size bytes)
{
	PartitionBuffer *buffer = &partitions->buffers[partition];
	Size size = Max(sizeof(BlockAddress) + bytes, partitions->block_bytes);

	write_block(partitions, side, partition);
	if (size == (Size) (buffer->end - buffer->start))
		return;
	release_buffer(partitions, side, partition);

	/* Only one buffer at a time may have grown for a wide row. */
	if (size > partitions->block_bytes)
		for (int i = 0; i < 1 << partitions->bits; i++)
			if ((Size) (partitions->buffers[i].end - partitions->buffers[i].start) >
				partitions->block_bytes)
				release_buffer(partitions, side, i);
	buffer->start = MemoryContextAllocHuge(partitions->context, size);
	buffer->free = buffer->start + sizeof(BlockAddress);
	buffer->end = buffer->start + size;
}

void
partitions_flush(Partitions *partitions, int side)
{
	for (int i = 0; i < 1 << partitions->bits; i++)
		release_buffer(partitions, side, i);
}

void
chain_reader_start(ChainReader *reader, List *chains, bool writes_back)
{
	*reader = (ChainReader){.chains = chains,
							.writes_back = writes_back,
							.buffer = reader->buffer,
							.capacity = reader->capacity};
}

bool
chain_reader_next(ChainReader *reader, HashCursor *records)
{
	if (reader->writes_back && reader->current.bytes > 0)
		temp_file_write(reader->file, reader->current.position, reader->buffer,
						reader->current.bytes);
	reader->current = reader->next;
	while (reader->current.bytes == 0)
	{
		const BlockChain *chain;

		if (reader->next_chain == list_length(reader->chains))
			return false;
		chain = list_nth(reader->chains, reader->next_chain++);
		reader->file = chain->file;
		reader->current = chain->newest;
	}

	if (reader->current.bytes > reader->capacity)
	{
		if (reader->buffer != NULL)
			pfree(reader->buffer);
		reader->capacity = reader->current.bytes;
		reader->buffer = palloc_extended(reader->capacity, MCXT_ALLOC_HUGE);
	}
	temp_file_read(reader->file, reader->current.position, reader->buffer, reader->current.bytes);
	reader->next = *(BlockAddress *) reader->buffer;
	*records =
		(HashCursor){reader->buffer + sizeof(BlockAddress), reader->buffer + reader->current.bytes};
	return true;
}

void
chain_reader_close(ChainReader *reader)
{
	if (reader->buffer != NULL)
		pfree(reader->buffer);
	*reader = (ChainReader){0};
}

void
chain_visit(BlockChain *chain, HashVisitor visit, void *arg)
{
	ChainReader reader = {.file = chain->file, .next = chain->newest};
	HashCursor records;
	HashRecord *record;

	while (chain_reader_next(&reader, &records))
		while ((record = hash_cursor_step(&records)) != NULL)
			visit(arg, record->hash, &record->row);
	chain_reader_close(&reader);
}
