/*
 * link.h
 *	  One join's dealings with one remote scan.
 */
#ifndef JOINERY_BLOOM_REMOTE_LINK_H
#define JOINERY_BLOOM_REMOTE_LINK_H

#include "join_nodes/bloom/model.h"
#include "join_nodes/bloom/remote/site.h"
#include "join_nodes/bloom/trace.h"

typedef struct BloomLink
{
	BloomSite *site;
	BloomTarget *target;
	int columns[BLOOM_MAX_COLUMNS]; /* the key, in the remote query */
	BloomKeyFormat format;
	BloomCondition condition;
	bool lists_joinery;

	/* What the remote server says, after bloom_link_inquire(). */
	bool inquired;
	char *schema; /* of its joinery, quoted; NULL if there is none that we can use */
	BloomRemoteTable table;
	bool is_table;			/* not a view, whose rows might differ each time it is read */
	BloomKeyType first_key; /* the true type of the key's first column, if built in */
	bool same_encoding;
	double row_bytes;

	/* For EXPLAIN ANALYZE. */
	bool was_filtered;
	bool was_listed;
	struct BloomBatches *batches;
} BloomLink;

/* The server's "extensions" option, or NULL. */
extern char *bloom_listed_extensions(Oid server);
extern bool bloom_server_lists_joinery(Oid server);

/* The rows that postgres_fdw fetches at a time, unless a table has an option of its own. */
extern double bloom_fetch_size(Oid server);

/* NULL unless the target is a remote scan that can test a key of these classes. */
extern BloomLink *bloom_link_create(BloomTarget *target, const Oid *classes);

/* Asks the remote server, once a query. */
extern void bloom_link_inquire(BloomLink *link);

static inline double
bloom_link_rows(const BloomLink *link)
{
	return link->site->plan->scan.plan.plan_rows;
}

#endif
