/*
 * outer_queue.c
 *	  The replacement-selection queue through which the outer rows pass.
 */
#include "postgres.h"

#include "utils/memutils.h"

#include "join_nodes/heap_filter/outer_queue.h"

#define MIN_CHUNK_BYTES 512
#define MAX_CHUNK_BYTES 8192

/*
 * With blocks this small, the context gives each chunk a block of its own and frees it at once.
 * Free lists would hold on to memory when the rows change in width.  It is the minimum size too,
 * or the server would hand out a used context that has other limits.
 */
#define CONTEXT_BLOCK_BYTES 1024

/* What the allocator adds to a chunk, at most. */
#define CHUNK_OVERHEAD 64

static Size
chunk_space(QueueChunk *chunk)
{
	return GetMemoryChunkSpace(chunk) + CHUNK_OVERHEAD;
}

void
outer_queue_init(OuterQueue *queue, int bucket_count, Size memory)
{
	/* Each bucket's last chunk is half empty on average, which wastes a sixteenth. */
	Size chunk_bytes = memory / 8 / Max(bucket_count, 1);

	chunk_bytes = Max(MIN_CHUNK_BYTES, Min(chunk_bytes, MAX_CHUNK_BYTES));
	*queue = (OuterQueue){
		.context =
			AllocSetContextCreate(CurrentMemoryContext, "Heap-Filter Merge Join queue",
								  CONTEXT_BLOCK_BYTES, CONTEXT_BLOCK_BYTES, CONTEXT_BLOCK_BYTES),
		.limit =
			memory - 2 * chunk_bytes - CONTEXT_BLOCK_BYTES - bucket_count * sizeof(QueueBucket),
		.chunk_bytes = chunk_bytes,
		.bucket_count = bucket_count,
		.buckets = palloc(bucket_count * sizeof(QueueBucket)),
	};
	outer_queue_reset(queue);
}

void
outer_queue_reset(OuterQueue *queue)
{
	MemoryContextReset(queue->context);
	memset(queue->buckets, 0, queue->bucket_count * sizeof(QueueBucket));
	queue->filled_buckets = 0;
	queue->bytes = 0;
	queue->run_position = queue->bucket_count;
}

void
outer_queue_add_chunk(OuterQueue *queue, QueueBucket *bucket, Size entry_bytes)
{
	/* A whole number of entries like this one, so that wide rows leave no gap. */
	Size bytes = Max(queue->chunk_bytes / entry_bytes, 1) * entry_bytes;
	QueueChunk *chunk = MemoryContextAllocHuge(queue->context, sizeof(QueueChunk) + bytes);

	if (bucket->newest == NULL)
		queue->filled_buckets++;
	chunk->older = bucket->newest;
	chunk->older_end = bucket->free;
	bucket->newest = chunk;
	bucket->free = (char *) (chunk + 1);
	bucket->end = bucket->free + bytes;
	queue->bytes += chunk_space(chunk);
}

int
outer_queue_top(OuterQueue *queue, bool *starts_run)
{
	Assert(queue->filled_buckets > 0);
	*starts_run = false;
	for (;; queue->run_position++)
	{
		if (queue->run_position == queue->bucket_count)
		{
			queue->run_position = 0;
			*starts_run = true;
		}
		if (queue->buckets[queue->run_position].newest != NULL)
			return queue->run_position;
	}
}

void
outer_queue_remove(OuterQueue *queue, int bucket, bool was_top)
{
	Size before = queue->bytes;

	for (QueueChunk *chunk = queue->buckets[bucket].newest, *older; chunk != NULL; chunk = older)
	{
		older = chunk->older;
		queue->bytes -= chunk_space(chunk);
		pfree(chunk);
	}
	queue->buckets[bucket] = (QueueBucket){0};
	queue->filled_buckets--;

	/*
	 * The run normally leaves a bucket behind, rather than read its segment again for a few new
	 * rows.  But if it held much of the queue, a sorted input may not be past it yet.
	 */
	if (was_top && before - queue->bytes < queue->limit / 4)
		queue->run_position++;
}

/* Each entry's place depends on the one before, so the next chunk is fetched ahead, all at once. */
QueueCursor
queue_cursor_at(const QueueChunk *chunk, char *end)
{
	const char *older = (const char *) chunk->older;

	if (older != NULL)
		for (Size at = 0; at < Min((Size) (chunk->older_end - older), MAX_CHUNK_BYTES);
			 at += CACHE_LINE_BYTES)
			__builtin_prefetch(older + at);
	return (QueueCursor){chunk, (char *) (chunk + 1), end};
}
