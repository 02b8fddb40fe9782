/*
 * temp_file.h
 *	  A temporary file that is read and written at any position, without a buffer.
 *
 * A BufFile makes a system call for each page and copies it twice, which doubles the time of large
 * reads.  Like one, this obeys temp_tablespaces and temp_file_limit, goes away on error, and is
 * counted by EXPLAIN (BUFFERS).
 */
#ifndef JOINERY_TEMP_FILE_H
#define JOINERY_TEMP_FILE_H

#include "storage/fd.h"

/* Start from all zeros.  The first write creates the file. */
typedef struct TempFile
{
	bool is_open;
	File handle;
} TempFile;

extern void temp_file_write(TempFile *file, uint64 position, const void *data, Size bytes);
extern void temp_file_read(const TempFile *file, uint64 position, void *data, Size bytes);

/* Deletes the file, if there is one.  The TempFile can be used again. */
extern void temp_file_close(TempFile *file);

#endif
