/*
 * outer_heap.h
 *	  The replacement-selection heap through which the outer rows pass.
 *
 * It is a bucket queue, with one bucket for each segment of the inner input.  A row goes in by one
 * append, and leaves with the rest of its bucket, so neither step misses the cache at each level
 * as a binary heap's would.  Buckets leave in ascending order.  A row that arrives behind the
 * last one to leave waits for the next run, which gives runs of twice the heap's size.
 */
#ifndef JOINERY_HEAP_FILTER_OUTER_HEAP_H
#define JOINERY_HEAP_FILTER_OUTER_HEAP_H

#include "join_nodes/rows/row.h"

#define CACHE_LINE_BYTES ((Size) 64)

typedef struct HeapEntry
{
	uint64 key;
	JoinRow row; /* and the rest of the row */
} HeapEntry;

/* Entries follow the header. */
typedef struct HeapChunk
{
	struct HeapChunk *older;
	char *older_end; /* of the entries in that chunk */
} HeapChunk;

typedef struct HeapBucket
{
	char *free;
	char *end;
	HeapChunk *newest; /* NULL if the bucket is empty */
} HeapBucket;

typedef struct OuterHeap
{
	MemoryContext context;
	Size bytes;
	Size limit;
	Size chunk_bytes;

	int bucket_count;
	int filled_buckets;
	HeapBucket *buckets;
	int run_position; /* the lowest bucket that may still leave in this run */
} OuterHeap;

/* Visits the entries of one bucket. */
typedef struct HeapCursor
{
	const HeapChunk *chunk;
	char *next;
	char *end;
} HeapCursor;

/* The heap lives in the current memory context, and goes with it. */
extern void outer_heap_init(OuterHeap *heap, int bucket_count, Size memory);
extern void outer_heap_reset(OuterHeap *heap);
extern void outer_heap_add_chunk(OuterHeap *heap, HeapBucket *bucket, Size entry_bytes);

/* The next bucket to leave a heap that is not empty, and whether it starts a run. */
extern int outer_heap_top(OuterHeap *heap, bool *starts_run);

/* Frees a bucket's entries.  If it was the top, the run moves on. */
extern void outer_heap_remove(OuterHeap *heap, int bucket, bool was_top);

extern HeapCursor heap_cursor_at(const HeapChunk *chunk, char *end);

static inline bool
outer_heap_is_full(const OuterHeap *heap)
{
	return heap->bytes > heap->limit;
}

static inline Size
heap_entry_size(Size row_bytes)
{
	return offsetof(HeapEntry, row) + row_bytes;
}

static inline bool
heap_bucket_has_room(const HeapBucket *bucket, Size row_bytes)
{
	return heap_entry_size(row_bytes) <= (Size) (bucket->end - bucket->free);
}

/* Adds an entry, and returns its row for the caller to fill. */
static inline JoinRow *
outer_heap_insert(OuterHeap *heap, HeapBucket *bucket, uint64 key, Size row_bytes)
{
	HeapEntry *entry;

	if (unlikely(!heap_bucket_has_room(bucket, row_bytes)))
		outer_heap_add_chunk(heap, bucket, heap_entry_size(row_bytes));
	entry = (HeapEntry *) bucket->free;
	bucket->free += heap_entry_size(row_bytes);
	entry->key = key;

	/* By the bucket's next turn, these lines will have arrived. */
	__builtin_prefetch(bucket->free + CACHE_LINE_BYTES, 1);
	__builtin_prefetch(bucket->free + 2 * CACHE_LINE_BYTES, 1);
	return &entry->row;
}

static inline HeapCursor
heap_cursor_open(const HeapBucket *bucket)
{
	return heap_cursor_at(bucket->newest, bucket->free);
}

static inline HeapEntry *
heap_cursor_next(HeapCursor *cursor)
{
	HeapEntry *entry;

	if (unlikely(cursor->next == cursor->end))
	{
		if (cursor->chunk->older == NULL)
			return NULL;
		*cursor = heap_cursor_at(cursor->chunk->older, cursor->chunk->older_end);
	}
	entry = (HeapEntry *) cursor->next;
	cursor->next += heap_entry_size(entry->row.size);
	return entry;
}

#endif
