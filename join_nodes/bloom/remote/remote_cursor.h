/*
 * remote_cursor.h
 *	  Declaring a site's remote cursor in postgres_fdw's stead.
 */
#ifndef JOINERY_BLOOM_REMOTE_CURSOR_H
#define JOINERY_BLOOM_REMOTE_CURSOR_H

#include "join_nodes/bloom/remote/remote_site.h"

/* Sets site->state, if the scan has begun and its private data is what we expect. */
extern void bloom_site_find_state(BloomSite *site);

/* The scan's connection, free for an exchange; NULL if we can make no use of it. */
extern PGconn *bloom_site_connection(BloomSite *site);

/* The values that the planned query's parameters have now, as strings or NULLs. */
extern List *bloom_site_parameters(const BloomSite *site);

/* Makes values print as any server reads them, until AtEOXact_GUC() is given the result. */
extern int bloom_print_portably(void);

/* Gives each site that is outdated a cursor with its conditions, or drops those. */
extern void bloom_open_cursors(List *sites);

/* For sites that are about to end. postgres_fdw would close their cursors one after another. */
extern void bloom_close_cursors(List *sites);

#endif
