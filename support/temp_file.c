/*
 * temp_file.c
 *	  A temporary file that is read and written at any position, without a buffer.
 */
#include "postgres.h"

#include "commands/tablespace.h"
#include "executor/instrument.h"
#include "miscadmin.h"
#include "storage/bufmgr.h"
#include "utils/wait_event.h"

#include "support/temp_file.h"

/* The most that is moved between two checks for interrupts. */
#define MAX_TRANSFER_BYTES ((Size) 1024 * 1024)

static Size
write_some(File handle, uint64 position, char *data, int bytes)
{
	ssize_t done = FileWrite(handle, data, bytes, (off_t) position, WAIT_EVENT_BUFFILE_WRITE);

	if (done <= 0)
		ereport(ERROR, errcode_for_file_access(),
				errmsg("could not write to file \"%s\": %m", FilePathName(handle)));
	return done;
}

static Size
read_some(File handle, uint64 position, char *data, int bytes)
{
	ssize_t done = FileRead(handle, data, bytes, (off_t) position, WAIT_EVENT_BUFFILE_READ);

	if (done < 0)
		ereport(ERROR, errcode_for_file_access(),
				errmsg("could not read file \"%s\": %m", FilePathName(handle)));
	if (done == 0)
		ereport(ERROR, errcode(ERRCODE_DATA_CORRUPTED),
				errmsg("unexpected end of temporary file \"%s\"", FilePathName(handle)));
	return done;
}

static void
transfer(Size (*move_some)(File, uint64, char *, int), File handle, uint64 position, char *data,
		 Size bytes, int64 *pages, instr_time *time)
{
	instr_time start;
	instr_time end;

	INSTR_TIME_SET_ZERO(start);
	if (track_io_timing)
		INSTR_TIME_SET_CURRENT(start);
	for (Size done = 0; done < bytes;)
	{
		CHECK_FOR_INTERRUPTS();
		done += move_some(handle, position + done, data + done,
						  (int) Min(bytes - done, MAX_TRANSFER_BYTES));
	}
	if (track_io_timing)
	{
		INSTR_TIME_SET_CURRENT(end);
		INSTR_TIME_ACCUM_DIFF(*time, end, start);
	}

	/* Each page counts for the transfer that holds its first byte. */
	*pages += (int64) ((position + bytes + BLCKSZ - 1) / BLCKSZ - (position + BLCKSZ - 1) / BLCKSZ);
}

void
temp_file_write(TempFile *file, uint64 position, const void *data, Size bytes)
{
	if (!file->is_open)
	{
		PrepareTempTablespaces();
		file->handle = OpenTemporaryFile(false);
		file->is_open = true;
	}
	transfer(write_some, file->handle, position, unconstify(void *, data), bytes,
			 &pgBufferUsage.temp_blks_written, &pgBufferUsage.temp_blk_write_time);
}

void
temp_file_read(const TempFile *file, uint64 position, void *data, Size bytes)
{
	Assert(file->is_open);
	transfer(read_some, file->handle, position, data, bytes, &pgBufferUsage.temp_blks_read,
			 &pgBufferUsage.temp_blk_read_time);
}

void
temp_file_close(TempFile *file)
{
	if (file->is_open)
		FileClose(file->handle);
	file->is_open = false;
}
