/*
 * spill.c
 *	  Writing and reading runs of keyed rows.
 */
#include "postgres.h"

#include "miscadmin.h"

#include "support/spill.h"

/* Room for the start of a record that the last read cut in two. */
#define READER_SLACK 512

void
spill_init(SpillFile *spill)
{
	memset(spill, 0, sizeof(SpillFile));
	spill->context = CurrentMemoryContext;
}

void
spill_close(SpillFile *spill)
{
	temp_file_close(&spill->file);
	if (spill->buffer != NULL)
		pfree(spill->buffer);
	*spill = (SpillFile){.context = spill->context};
}

void
spill_flush(SpillFile *spill)
{
	if (spill->buffered == 0)
		return;
	temp_file_write(&spill->file, spill->flushed, spill->buffer, spill->buffered);
	spill->flushed += spill->buffered;
	spill->buffered = 0;
}

void
spill_make_room(SpillFile *spill, Size bytes)
{
	Size capacity = Max(bytes, BLCKSZ);

	spill_flush(spill);
	if (capacity == spill->capacity)
		return;
	if (spill->buffer != NULL)
		pfree(spill->buffer);
	spill->buffer = MemoryContextAllocHuge(spill->context, capacity);
	spill->capacity = capacity;
}

void
spill_reader_init(SpillReader *reader, SpillFile *spill, SpillRun run, Size buffer_bytes)
{
	memset(reader, 0, sizeof(SpillReader));
	reader->spill = spill;
	reader->read_size = Max(buffer_bytes / BLCKSZ, 1) * BLCKSZ;
	reader->capacity = reader->read_size + READER_SLACK;
	reader->buffer = MemoryContextAllocHuge(spill->context, reader->capacity);
	spill_reader_restart(reader, run);
}

void
spill_reader_restart(SpillReader *reader, SpillRun run)
{
	reader->unread = run;
	reader->next = reader->end = reader->buffer;
}

void
spill_reader_close(SpillReader *reader)
{
	if (reader->buffer != NULL)
		pfree(reader->buffer);
	memset(reader, 0, sizeof(SpillReader));
}

/* The newest bytes come from the write buffer, so that a few rows need no file. */
static void
read_at(SpillFile *spill, uint64 position, char *to, Size length)
{
	Size on_disk = position < spill->flushed ? Min(length, spill->flushed - position) : 0;

	if (on_disk > 0)
		temp_file_read(&spill->file, position, to, on_disk);
	if (on_disk < length)
		memcpy(to + on_disk, spill->buffer + (position + on_disk - spill->flushed),
			   length - on_disk);
}

/* Appends at least "missing" bytes to the "held" ones at the start of the buffer. */
static Size
read_more(SpillReader *reader, Size held, Size missing)
{
	SpillFile *spill = reader->spill;
	Size length = Min(Max(reader->read_size, missing), reader->unread.end - reader->unread.start);

	if (length < missing)
		elog(ERROR, "run ends within a record");
	if (held + length > reader->capacity)
	{
		reader->capacity = held + length;
		reader->buffer = repalloc_huge(reader->buffer, reader->capacity);
	}
	read_at(spill, reader->unread.start, reader->buffer + held, length);
	reader->unread.start += length;
	return held + length;
}

bool
spill_reader_refill(SpillReader *reader)
{
	Size held = reader->end - reader->next;
	Size needed = SPILL_HEADER_BYTES;

	if (held == 0 && reader->unread.start == reader->unread.end)
		return false;
	CHECK_FOR_INTERRUPTS();

	memmove(reader->buffer, reader->next, held);
	if (held < needed)
		held = read_more(reader, held, needed - held);
	needed = SPILL_KEY_BYTES + spill_row_size(reader->buffer + SPILL_KEY_BYTES);
	if (held < needed)
		held = read_more(reader, held, needed - held);
	reader->next = reader->buffer;
	reader->end = reader->buffer + held;
	return true;
}
