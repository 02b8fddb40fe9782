/*
 * servers.h
 *	  What the operator has said of foreign servers, in their options and in our settings.
 */
#ifndef JOINERY_BLOOM_REMOTE_SERVERS_H
#define JOINERY_BLOOM_REMOTE_SERVERS_H

#include "access/attnum.h"

extern void bloom_define_server_settings(void);

extern bool bloom_is_postgres_fdw(Oid server);

/* It may be sent neither keys nor filters. */
extern bool bloom_server_is_excluded(Oid server);

/* These are about the server's "extensions" option. */
extern char *bloom_statement_to_list_joinery(Oid server);
extern bool bloom_server_lists_joinery(Oid server);

/* These take the table's option, or else its server's. The table may be InvalidOid. */
extern double bloom_fetch_size(Oid server, Oid table);
extern bool bloom_uses_remote_estimate(Oid server, Oid table);

/* Autovacuum never analyses a foreign table. */
extern bool bloom_is_analysed(Oid table);

/* Qualified and quoted. */
extern char *bloom_remote_table_name(Oid table);
extern char *bloom_remote_column_name(Oid table, AttrNumber column);

#endif
