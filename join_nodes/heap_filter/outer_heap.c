/*
 * outer_heap.c
 *	  The replacement-selection heap through which the outer rows pass.
 */
#include "postgres.h"

#include "utils/memutils.h"

#include "join_nodes/heap_filter/outer_heap.h"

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
chunk_space(HeapChunk *chunk)
{
	return GetMemoryChunkSpace(chunk) + CHUNK_OVERHEAD;
}

void
outer_heap_init(OuterHeap *heap, int bucket_count, Size memory)
{
	/* Each bucket's last chunk is half empty on average, which wastes a sixteenth. */
	Size chunk_bytes = memory / 8 / Max(bucket_count, 1);

	chunk_bytes = Max(MIN_CHUNK_BYTES, Min(chunk_bytes, MAX_CHUNK_BYTES));
	*heap = (OuterHeap){
		.context =
			AllocSetContextCreate(CurrentMemoryContext, "Heap-Filter Merge Join heap",
								  CONTEXT_BLOCK_BYTES, CONTEXT_BLOCK_BYTES, CONTEXT_BLOCK_BYTES),
		.limit = memory - 2 * chunk_bytes - CONTEXT_BLOCK_BYTES - bucket_count * sizeof(HeapBucket),
		.chunk_bytes = chunk_bytes,
		.bucket_count = bucket_count,
		.buckets = palloc(bucket_count * sizeof(HeapBucket)),
	};
	outer_heap_reset(heap);
}

void
outer_heap_reset(OuterHeap *heap)
{
	MemoryContextReset(heap->context);
	memset(heap->buckets, 0, heap->bucket_count * sizeof(HeapBucket));
	heap->filled_buckets = 0;
	heap->bytes = 0;
	heap->run_position = heap->bucket_count;
}

void
outer_heap_add_chunk(OuterHeap *heap, HeapBucket *bucket, Size entry_bytes)
{
	/* A whole number of entries like this one, so that wide rows leave no gap. */
	Size bytes = Max(heap->chunk_bytes / entry_bytes, 1) * entry_bytes;
	HeapChunk *chunk = MemoryContextAllocHuge(heap->context, sizeof(HeapChunk) + bytes);

	if (bucket->newest == NULL)
		heap->filled_buckets++;
	chunk->older = bucket->newest;
	chunk->older_end = bucket->free;
	bucket->newest = chunk;
	bucket->free = (char *) (chunk + 1);
	bucket->end = bucket->free + bytes;
	heap->bytes += chunk_space(chunk);
}

int
outer_heap_top(OuterHeap *heap, bool *starts_run)
{
	Assert(heap->filled_buckets > 0);
	*starts_run = false;
	for (;; heap->run_position++)
	{
		if (heap->run_position == heap->bucket_count)
		{
			heap->run_position = 0;
			*starts_run = true;
		}
		if (heap->buckets[heap->run_position].newest != NULL)
			return heap->run_position;
	}
}

void
outer_heap_remove(OuterHeap *heap, int bucket, bool was_top)
{
	Size before = heap->bytes;

	for (HeapChunk *chunk = heap->buckets[bucket].newest, *older; chunk != NULL; chunk = older)
	{
		older = chunk->older;
		heap->bytes -= chunk_space(chunk);
		pfree(chunk);
	}
	heap->buckets[bucket] = (HeapBucket){0};
	heap->filled_buckets--;

	/*
	 * The run normally leaves a bucket behind, rather than read its segment again for a few new
	 * rows.  But if it held much of the heap, a sorted input may not be past it yet.
	 */
	if (was_top && before - heap->bytes < heap->limit / 4)
		heap->run_position++;
}

/* Each entry's place depends on the one before, so the next chunk is fetched ahead, all at once. */
HeapCursor
heap_cursor_at(const HeapChunk *chunk, char *end)
{
	const char *older = (const char *) chunk->older;

	if (older != NULL)
		for (Size at = 0; at < Min((Size) (chunk->older_end - older), MAX_CHUNK_BYTES);
			 at += CACHE_LINE_BYTES)
			__builtin_prefetch(older + at);
	return (HeapCursor){chunk, (char *) (chunk + 1), end};
}
