/*
 * spill.h
 *	  Runs of keyed rows in a temporary file.
 *
 * A record is a uint64 key and then a row.  All that is known here of a row is that it starts with
 * its own size, a uint32 that is a multiple of MAXIMUM_ALIGNOF.
 */
#ifndef JOINERY_SPILL_H
#define JOINERY_SPILL_H

#include "support/temp_file.h"

#define SPILL_KEY_BYTES sizeof(uint64)
#define SPILL_HEADER_BYTES (SPILL_KEY_BYTES + sizeof(uint32))

static inline uint32
spill_row_size(const void *row)
{
	return *(const uint32 *) row;
}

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
static inline void *
spill_reserve(SpillFile *spill, uint64 key, Size row_bytes)
{
	char *record;

	Assert(row_bytes > 0 && row_bytes == MAXALIGN(row_bytes));
	if (unlikely(spill->buffered + SPILL_KEY_BYTES + row_bytes > spill->capacity))
		spill_make_room(spill, SPILL_KEY_BYTES + row_bytes);
	record = spill->buffer + spill->buffered;
	spill->buffered += SPILL_KEY_BYTES + row_bytes;
	*(uint64 *) record = key;
	return record + SPILL_KEY_BYTES;
}

static inline void
spill_append(SpillFile *spill, uint64 key, const void *row)
{
	memcpy(spill_reserve(spill, key, spill_row_size(row)), row, spill_row_size(row));
}

typedef struct SpillReader
{
	/* The current record, valid until the next call.  Changes to it are not written back. */
	uint64 key;
	void *row;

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

	if (unlikely(left < SPILL_HEADER_BYTES ||
				 left < SPILL_KEY_BYTES + spill_row_size(reader->next + SPILL_KEY_BYTES)) &&
		!spill_reader_refill(reader))
		return false;
	reader->key = *(uint64 *) reader->next;
	reader->row = reader->next + SPILL_KEY_BYTES;
	reader->next += SPILL_KEY_BYTES + spill_row_size(reader->row);
	return true;
}

/* Where the current record starts in the file. */
static inline uint64
spill_reader_position(const SpillReader *reader)
{
	return reader->unread.start - (reader->end - (char *) reader->row) - SPILL_KEY_BYTES;
}

#endif
