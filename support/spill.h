/*
 * spill.h
 *	  Runs of keyed rows in a temporary file, and the merge of sorted runs.
 */
#ifndef JOINERY_SPILL_H
#define JOINERY_SPILL_H

#include "support/radix_sort.h"
#include "support/temp_file.h"
#include "join_nodes/rows/row.h"

/* A record is a uint64 key and then a JoinRow. */
#define SPILL_KEY_BYTES sizeof(uint64)

/* A stretch of whole records.  Any record's position may start one. */
typedef struct SpillRun
{
	uint64 start;
	uint64 end;
} SpillRun;

/* Appended to at its end, and read by any number of readers, also between appends. */
typedef struct SpillFile
{
	TempFile file;
	uint64 flushed; /* bytes in the file */
	char *buffer;
	Size buffered;
	Size capacity;
	MemoryContext context;
} SpillFile;

/* Allocates nothing yet.  In use it takes a block of memory. */
extern void spill_init(SpillFile *spill);

/* Deletes the file.  The SpillFile can be used again. */
extern void spill_close(SpillFile *spill);

/* Forgets the contents, but keeps the file to be overwritten. */
static inline void
spill_rewind(SpillFile *spill)
{
	spill->flushed = 0;
	spill->buffered = 0;
}

/* Writes out what is buffered.  Readers do not need that. */
extern void spill_flush(SpillFile *spill);
extern void spill_make_room(SpillFile *spill, Size bytes);

static inline uint64
spill_position(const SpillFile *spill)
{
	return spill->flushed + spill->buffered;
}

/* Appends a record, and returns its row for the caller to fill before the next call. */
static inline JoinRow *
spill_reserve(SpillFile *spill, uint64 key, Size row_bytes)
{
	char *record;

	if (unlikely(spill->buffered + SPILL_KEY_BYTES + row_bytes > spill->capacity))
		spill_make_room(spill, SPILL_KEY_BYTES + row_bytes);
	record = spill->buffer + spill->buffered;
	spill->buffered += SPILL_KEY_BYTES + row_bytes;
	*(uint64 *) record = key;
	return (JoinRow *) (record + SPILL_KEY_BYTES);
}

static inline void
spill_append(SpillFile *spill, uint64 key, const JoinRow *row)
{
	memcpy(spill_reserve(spill, key, row->size), row, row->size);
}

/* Appends items that point to rows. */
extern SpillRun spill_write_run(SpillFile *spill, const SortItem *items, size_t count);

typedef struct SpillReader
{
	/* The current record, valid until the next call.  Changes to it are not written back. */
	uint64 key;
	JoinRow *row;

	char *next;
	char *end;
	char *buffer;
	Size capacity;
	Size read_size;
	SpillRun unread;
	SpillFile *spill;
} SpillReader;

/* The buffer is about "buffer_bytes", but at least a block, and at least the widest row. */
extern void spill_reader_init(SpillReader *reader, SpillFile *spill, SpillRun run,
							  Size buffer_bytes);
extern void spill_reader_restart(SpillReader *reader, SpillRun run);
extern void spill_reader_close(SpillReader *reader);
extern bool spill_reader_refill(SpillReader *reader);

static inline bool
spill_reader_next(SpillReader *reader)
{
	Size left = reader->end - reader->next;

	if (unlikely(left < SPILL_KEY_BYTES + sizeof(JoinRow) ||
				 left < SPILL_KEY_BYTES + ((JoinRow *) (reader->next + SPILL_KEY_BYTES))->size) &&
		!spill_reader_refill(reader))
		return false;
	reader->key = *(uint64 *) reader->next;
	reader->row = (JoinRow *) (reader->next + SPILL_KEY_BYTES);
	reader->next += SPILL_KEY_BYTES + reader->row->size;
	return true;
}

/* Where the current record starts in the file. */
static inline uint64
spill_reader_position(const SpillReader *reader)
{
	return reader->unread.start - (reader->end - (char *) reader->row) - SPILL_KEY_BYTES;
}

typedef struct RunMerger
{
	/* The current record, valid until the next call, and the index of its run. */
	uint64 key;
	JoinRow *row;
	int run;

	int run_count;
	SpillReader *readers;
	struct MergeEntry *losers;
	SortTieBreaker break_tie;
	void *tie_arg;
} RunMerger;

/* The most runs that can be merged at once in so much memory; at least two. */
extern int run_merger_fan_in(Size memory, Size widest_row);

/* "break_tie", if not NULL, orders rows of equal key. */
extern void run_merger_init(RunMerger *merger, SpillFile *spill, const SpillRun *runs,
							int run_count, Size memory, SortTieBreaker break_tie, void *tie_arg);
extern bool run_merger_next(RunMerger *merger);
extern void run_merger_close(RunMerger *merger);

#endif
