/*
 * remote_site.h
 *	  A postgres_fdw scan whose remote query can be given further conditions.
 */
#ifndef JOINERY_BLOOM_REMOTE_SITE_H
#define JOINERY_BLOOM_REMOTE_SITE_H

#include "foreign/fdwapi.h"

#include "join_nodes/bloom/remote/remote_sql.h"
#include "join_nodes/bloom/remote/fdw_state.h"
#include "join_nodes/bloom/remote/store.h"

typedef struct BloomSite
{
	FdwRoutine routine; /* the scan's fdwroutine points here, and so leads to the site */
	const FdwRoutine *fdw;
	ForeignScanState *scan;
	ForeignScan *plan;
	const char *sql;
	List *fetched; /* for each column of the remote query, that of the scan tuple */
	int fetch_size;
	Bitmapset *executor_parameters; /* of the remote query */
	List *conditions; /* a BloomCondition for each join that restricts it, the lowest first */
	bool was_read;	  /* since its last rescan; its conditions must then stay as they are */
	int memory_kb;	  /* for kept rows */
	int first_fetch;  /* the rows to ask a restricted cursor for at first, up to fetch_size */

	/* The rest is for remote_site.c and remote_cursor.c. */
	Oid late_user;		 /* valid while postgres_fdw's scan has not begun */
	FdwScanState *state; /* NULL before that, and if it is not what we expect */
	bool skipped;		 /* some condition is FORM_NO_ROWS */
	bool outdated;		 /* the remote cursor, if there is one, is not the one to read */
	char *sent_sql;		 /* for EXPLAIN */

	bool keeps_rows;
	BloomStore *kept; /* the rows that the cursor has given so far */
	bool replaying;
	bool kept_all;
	HeapTupleData replayed;
} BloomSite;

/* NULL unless the node is a scan by postgres_fdw. */
extern BloomSite *bloom_site(PlanState *node);

/* The parameters in some expressions that can change while the query runs. */
extern Bitmapset *bloom_executor_parameters(List *exprs);

/* False if the query may go on under a later savepoint, whose rollback it must outlive. */
extern bool bloom_runs_in_one_go(void);

/* As ExecInitNode(), but the shards of an Append connect to their servers only when needed. */
extern PlanState *bloom_init_shards(Plan *plan, EState *estate, int eflags);

/* The remote query's column, from 1, that fills a position of the scan's output; or 0. */
extern int bloom_site_column(const BloomSite *site, int position);

/* The foreign table's column that a column of the remote query is; NULL if it is none. */
extern Var *bloom_site_column_origin(const BloomSite *site, int column, Oid *table);

/* Changes one of its conditions' form. */
extern void bloom_site_set_form(BloomSite *site, BloomCondition *condition, BloomForm form);

/* From now on a rescan fetches no row again, until the conditions or the parameters change. */
extern void bloom_site_keep_rows(BloomSite *site);

#endif
