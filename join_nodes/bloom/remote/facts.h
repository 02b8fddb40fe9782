/*
 * facts.h
 *	  What remote servers have said of themselves and their tables.
 */
#ifndef JOINERY_BLOOM_REMOTE_FACTS_H
#define JOINERY_BLOOM_REMOTE_FACTS_H

#include "join_nodes/bloom/remote/exchange.h"

/* A B-tree or its like, in which "=" finds rows. */
typedef struct BloomRemoteIndex
{
	bool unique;
	List *columns; /* their remote numbers; 0 for one that "=" cannot search */
} BloomRemoteIndex;

typedef struct BloomTableFacts
{
	int field_count;
	BloomField *fields;

	/* Where the catalogs are closed to us, it is taken for a view. */
	bool is_stored; /* it is no view or foreign table, nor is any of its children */
	double rows;	/* a guess, for a view */
	int parts;		/* the tables that hold them */
	List *partition_key;
	List *indexes;
} BloomTableFacts;

typedef struct BloomServerFacts
{
	double work_bytes;		/* its work_mem; 0 if unknown */
	double timeout_seconds; /* its statement_timeout; 0 for none */
	char *schema;			/* of its joinery, quoted; NULL if there is none that we can use */
} BloomServerFacts;

typedef struct BloomInquiry
{
	PGconn *connection;
	const void *mapping; /* the same for each connection of one user mapping */
	Oid local_table;
	const char *remote_name; /* qualified and quoted */
	bool wants_joinery;

	/* Valid until the next call of a function below. The table's are NULL if it cannot be read. */
	const BloomServerFacts *server;
	const BloomTableFacts *table;
} BloomInquiry;

/* Answers BloomInquiries, by asking the servers what has not been kept. */
extern void bloom_inquire(List *inquiries);

/* Something has turned out to be untrue. */
extern void bloom_forget_facts(void);

/* The rows that a foreign table's server last said it has; negative if none has been asked. */
extern double bloom_remembered_rows(Oid local_table);

#endif
