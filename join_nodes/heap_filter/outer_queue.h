/*
 * outer_queue.h
 *	  The queue through which the outer rows pass: the paper's replacement-selection heap.
 *
 * It is a bucket queue, with one bucket for each segment of the inner input.  A row goes in by one
 * append, and leaves with the rest of its bucket, so neither step misses the cache at each level
 * as a binary heap's would.  Buckets leave in ascending order.  A row that arrives behind the
 * last one to leave waits for the next run, which gives runs of twice the queue's size.
 */
#ifndef JOINERY_HEAP_FILTER_OUTER_QUEUE_H
#define JOINERY_HEAP_FILTER_OUTER_QUEUE_H

#include "join_nodes/rows/row.h"

#define CACHE_LINE_BYTES ((Size) 64)

typedef struct QueueEntry
{
	uint64 key;
	JoinRow row; /* and the rest of the row */
} QueueEntry;

/* Entries follow the header. */
typedef struct QueueChunk
{
	struct QueueChunk *older;
	char *older_end; /* of the entries in that chunk */
} QueueChunk;

typedef struct QueueBucket
{
	char *free;
	char *end;
	QueueChunk *newest; /* NULL if the bucket is empty */
} QueueBucket;

typedef struct OuterQueue
{
	MemoryContext context;
	Size bytes;
	Size limit;
	Size chunk_bytes;

	int bucket_count;
	int filled_buckets;
	QueueBucket *buckets;
	int run_position; /* the lowest bucket that may still leave in this run */
} OuterQueue;

/* Visits the entries of one bucket. */
typedef struct QueueCursor
{
	const QueueChunk *chunk;
	char *next;
	char *end;
} QueueCursor;

/* The queue lives in the current memory context, and goes with it. */
extern void outer_queue_init(OuterQueue *queue, int bucket_count, Size memory);
extern void outer_queue_reset(OuterQueue *queue);
extern void outer_queue_add_chunk(OuterQueue *queue, QueueBucket *bucket, Size entry_bytes);

/* The next bucket to leave a queue that is not empty, and whether it starts a run. */
extern int outer_queue_top(OuterQueue *queue, bool *starts_run);

/* Frees a bucket's entries.  If it was the top, the run moves on. */
extern void outer_queue_remove(OuterQueue *queue, int bucket, bool was_top);

extern QueueCursor queue_cursor_at(const QueueChunk *chunk, char *end);

static inline bool
outer_queue_is_full(const OuterQueue *queue)
{
	return queue->bytes > queue->limit;
}

static inline Size
queue_entry_size(Size row_bytes)
{
	return offsetof(QueueEntry, row) + row_bytes;
}

static inline bool
queue_bucket_has_room(const QueueBucket *bucket, Size row_bytes)
{
	return queue_entry_size(row_bytes) <= (Size) (bucket->end - bucket->free);
}

/* Adds an entry, and returns its row for the caller to fill. */
static inline JoinRow *
outer_queue_insert(OuterQueue *queue, QueueBucket *bucket, uint64 key, Size row_bytes)
{
	QueueEntry *entry;

	if (unlikely(!queue_bucket_has_room(bucket, row_bytes)))
		outer_queue_add_chunk(queue, bucket, queue_entry_size(row_bytes));
	entry = (QueueEntry *) bucket->free;
	bucket->free += queue_entry_size(row_bytes);
	entry->key = key;

	/* By the bucket's next turn, these lines will have arrived. */
	__builtin_prefetch(bucket->free + CACHE_LINE_BYTES, 1);
	__builtin_prefetch(bucket->free + 2 * CACHE_LINE_BYTES, 1);
	return &entry->row;
}

static inline QueueCursor
queue_cursor_open(const QueueBucket *bucket)
{
	return queue_cursor_at(bucket->newest, bucket->free);
}

static inline QueueEntry *
queue_cursor_next(QueueCursor *cursor)
{
	QueueEntry *entry;

	if (unlikely(cursor->next == cursor->end))
	{
		if (cursor->chunk->older == NULL)
			return NULL;
		*cursor = queue_cursor_at(cursor->chunk->older, cursor->chunk->older_end);
	}
	entry = (QueueEntry *) cursor->next;
	cursor->next += queue_entry_size(entry->row.size);
	return entry;
}

#endif
