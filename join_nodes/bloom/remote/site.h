/*
 * site.h
 *	  A postgres_fdw scan whose remote query can be given further conditions.
 */
#ifndef JOINERY_BLOOM_REMOTE_SITE_H
#define JOINERY_BLOOM_REMOTE_SITE_H

#include "nodes/execnodes.h"

/* In SQL it is "before", the parameter and "after". It calls the query's columns c1, c2 ... */
typedef struct BloomCondition
{
	const char *before;
	Const *parameter; /* NULL while there is no condition */
	const char *after;
	int column; /* the first that it tests */
} BloomCondition;

typedef struct BloomSite
{
	ForeignScanState *scan;
	ForeignScan *plan; /* as planned */
	const char *sql;
	List *fetched; /* for each column of the remote query, that of the scan tuple */
	List *parameters;
	List *conditions; /* BloomConditions, one for each join that restricts this scan */
	MemoryContext context;
} BloomSite;

extern bool bloom_is_postgres_fdw(Oid server);

/* NULL unless the node is a scan by postgres_fdw. */
extern BloomSite *bloom_site(PlanState *node);

/* The remote query's column, from 1, that fills a position of the scan's output; or 0. */
extern int bloom_site_column(const BloomSite *site, int position);

/* The foreign table's column that a column of the remote query is; NULL if it is none. */
extern Var *bloom_site_column_origin(const BloomSite *site, int column, Oid *table);

/* Starts the scan again, with the conditions as they now are. No request may be under way. */
extern void bloom_site_restart(BloomSite *site);

/*
 * Run a query of one row, in the scan's remote transaction, and return its columns as strings or
 * NULLs. The first takes Consts for $1, $2 ... The second aggregates the scan's rows that meet a
 * condition; its aggregate is written as a condition is.
 */
extern char **bloom_site_ask(BloomSite *site, const char *sql, List *parameters, int column_count);
extern char *bloom_site_aggregate(BloomSite *site, const BloomCondition *aggregate,
								  const BloomCondition *condition);

extern Const *bloom_text_parameter(const char *string);

#endif
