/*
 * remote_sql.h
 *	  What a join adds to a remote query, and the SQL for it.
 */
#ifndef JOINERY_BLOOM_REMOTE_SQL_H
#define JOINERY_BLOOM_REMOTE_SQL_H

#include "executor/tuptable.h"
#include "nodes/pg_list.h"

#include "join_nodes/bloom/key_hash.h"

/* remote_sql.c shows the SQL of each. The last three take a key list, an array a column. */
typedef enum BloomForm
{
	FORM_NONE,
	FORM_NO_ROWS, /* no row has a partner, so the query is not sent */
	FORM_FILTER,
	FORM_ARRAY,
	FORM_LOOKUPS,
	FORM_HASHED
} BloomForm;

/* For a key list that is too long for one query. Starts a struct of its maker's. */
typedef struct BloomBatches BloomBatches;
struct BloomBatches
{
	/* Puts the keys of a batch, from 0 up, into the condition; false if there are no more. */
	bool (*load)(BloomBatches *batches, int number);

	/* Does this scan tuple belong to the loaded batch? */
	bool (*holds)(BloomBatches *batches, TupleTableSlot *row);
};

typedef struct BloomCondition
{
	/* The key's columns in the remote query, from 1. */
	int count;
	int columns[BLOOM_MAX_COLUMNS];

	BloomForm form;
	bool fenced; /* tested on the planned query's result, where it cannot change that one's plan */
	const char *values[BLOOM_MAX_COLUMNS];	 /* a filter in base64, or the arrays */
	const char *schema;						 /* of the remote joinery, quoted */
	Oid types[BLOOM_MAX_COLUMNS];			 /* of the arrays' elements */
	const char *operands[BLOOM_MAX_COLUMNS]; /* what they are compared with; NULL for the column */
	int searched;							 /* the key column whose array FORM_ARRAY searches */
	BloomBatches *batches;

	/* What it takes the remote columns to be. That is compared with the cursor's description. */
	Oid table;
	BloomKeyType actual[BLOOM_MAX_COLUMNS];
	bool needs_no_facts; /* it is right even if they differ */
	bool refused;		 /* the site has dropped it, as they differed or the server objected */
} BloomCondition;

static inline bool
bloom_condition_is_sent(const BloomCondition *condition)
{
	return condition->form >= FORM_FILTER;
}

/*
 * The rows of a planned query of so many columns that meet the conditions, as a FROM list and a
 * WHERE clause. They are called s. Appends its parameters to those of the planned query.
 */
extern char *bloom_restricted_source(const char *planned, int column_count, List *conditions,
									 List **parameters);

/* A call of one of the remote joinery's functions that take a message and the key. */
extern char *bloom_remote_call(const char *function, const BloomCondition *condition,
							   List **parameters);

#endif
