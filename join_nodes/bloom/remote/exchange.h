/*
 * exchange.h
 *	  Statements of our own on postgres_fdw's connections, in one round trip.
 */
#ifndef JOINERY_BLOOM_REMOTE_EXCHANGE_H
#define JOINERY_BLOOM_REMOTE_EXCHANGE_H

#include "libpq-fe.h"
#include "nodes/pg_list.h"

/* A column of a result, in the remote server's OIDs. A domain appears as its base type. */
typedef struct BloomField
{
	char *name;
	Oid type;
	int32 typmod;
	Oid table; /* or view; InvalidOid for an expression */
	int number;
} BloomField;

typedef struct BloomAnswer
{
	bool given; /* false if the statement, or one before it, was refused */
	int row_count;
	int field_count;
	BloomField *fields;
	char **values; /* row by row; NULL for a null */
} BloomAnswer;

typedef struct BloomExchange BloomExchange;

/* The connection must be idle, and within a transaction, when the exchange is run. */
extern BloomExchange *bloom_exchange(PGconn *connection);

/* These add a statement. Its answer is filled in when the exchange is run. */
extern BloomAnswer *bloom_exchange_query(BloomExchange *exchange, const char *sql,
										 List *parameters);
extern BloomAnswer *bloom_exchange_describe_query(BloomExchange *exchange, const char *sql);
extern BloomAnswer *bloom_exchange_describe_cursor(BloomExchange *exchange, const char *name);

/* Those on different connections run at the same time. */
extern void bloom_run_exchanges(List *exchanges);

/* NULL also if there is no such row. */
static inline char *
bloom_answer_value(const BloomAnswer *answer, int row, int field)
{
	return row < answer->row_count && field < answer->field_count
			   ? answer->values[row * answer->field_count + field]
			   : NULL;
}

#endif
