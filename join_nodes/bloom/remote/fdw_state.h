/*
 * fdw_state.h
 *	  What we assume of postgres_fdw's private data, for which it installs no header.
 *
 * The layouts are the same in PostgreSQL 15 to 18. remote_site.c compares them with what the plan
 * says before it relies on them, and leaves a scan alone if they differ.
 */
#ifndef JOINERY_BLOOM_REMOTE_FDW_STATE_H
#define JOINERY_BLOOM_REMOTE_FDW_STATE_H

#include "libpq-fe.h"
#include "nodes/execnodes.h"

/* The first items of a ForeignScan's fdw_private. */
enum
{
	FDW_PRIVATE_SQL,
	FDW_PRIVATE_FETCHED,
	FDW_PRIVATE_FETCH_SIZE
};

/* One for each user mapping, at an address that lasts as the session does. */
typedef struct FdwMappingState
{
	AsyncRequest *awaited; /* the request whose FETCH has not been read yet */
} FdwMappingState;

/* A ForeignScanState's fdw_state. */
typedef struct FdwScanState
{
	void *not_used[3];
	char *sql;
	List *fetched;

	PGconn *connection;
	FdwMappingState *mapping;
	unsigned int cursor; /* n, for the cursor "cn"; never 0 */
	bool declared;

	int parameter_count;
	FmgrInfo *parameter_outputs;
	List *parameters; /* ExprStates */
	const char **parameter_texts;

	/* The rows of the last FETCH. */
	HeapTuple *rows;
	int row_count;
	int next_row;
	int fetches; /* counts up to 2 */
	bool at_end;

	bool asynchronous;
	MemoryContext contexts[2];
	int fetch_size;
} FdwScanState;

#endif
