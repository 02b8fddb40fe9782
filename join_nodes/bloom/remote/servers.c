/*
 * servers.c
 *	  What the operator has said of foreign servers, in their options and in our settings.
 */
#include "postgres.h"

#include "access/htup_details.h"
#include "catalog/pg_class.h"
#include "commands/defrem.h"
#include "foreign/foreign.h"
#include "utils/builtins.h"
#include "utils/guc.h"
#include "utils/lsyscache.h"
#include "utils/syscache.h"
#include "utils/varlena.h"

#include "join_nodes/bloom/model.h"
#include "join_nodes/bloom/remote/servers.h"

static char *excluded_servers;

static bool
check_server_names(char **setting, void **extra, GucSource source)
{
	List *names;

	if (SplitGUCList(pstrdup(*setting), ',', &names))
		return true;
	GUC_check_errdetail("Separate the names by commas, and put one that has spaces or commas in "
						"double quotes within the string.");
	return false;
}

void
bloom_define_server_settings(void)
{
	DefineCustomStringVariable("joinery.bloom_excluded_servers",
							   "Names the foreign servers that get neither keys nor Bloom filters.",
							   "\"*\" stands for all servers.", &excluded_servers, "", PGC_SUSET,
							   GUC_LIST_INPUT, check_server_names, NULL, NULL);
	DefineCustomRealVariable("joinery.link_speed",
							 "Sets the assumed speed of the links to foreign servers.",
							 "The unit is megabits a second.", &bloom_link_speed, 1000, 0.001, 1e7,
							 PGC_USERSET, GUC_EXPLAIN, NULL, NULL, NULL);
}

bool
bloom_is_postgres_fdw(Oid server)
{
	char *handler =
		get_func_name(GetForeignDataWrapper(GetForeignServer(server)->fdwid)->fdwhandler);

	return handler != NULL && strcmp(handler, "postgres_fdw_handler") == 0;
}

/* SET drops the quotes of an identifier, so case is ignored: a doubt must not let keys out. */
bool
bloom_server_is_excluded(Oid server)
{
	List *names;
	ListCell *cell;

	if (!SplitGUCList(pstrdup(excluded_servers), ',', &names))
		return true;
	foreach(cell, names)
		if (strcmp(lfirst(cell), "*") == 0 ||
			pg_strncasecmp(lfirst(cell), GetForeignServer(server)->servername, NAMEDATALEN - 1) ==
				0)
			return true;
	return false;
}

static char *
option_or(List *options, const char *name, char *otherwise)
{
	ListCell *cell;

	foreach(cell, options)
		if (strcmp(lfirst_node(DefElem, cell)->defname, name) == 0)
			return defGetString(lfirst(cell));
	return otherwise;
}

static char *
table_option_or(Oid server, Oid table, const char *name, char *otherwise)
{
	return option_or(OidIsValid(table) ? GetForeignTable(table)->options : NIL, name,
					 option_or(GetForeignServer(server)->options, name, otherwise));
}

static char *
listed_extensions(Oid server)
{
	return option_or(GetForeignServer(server)->options, "extensions", NULL);
}

char *
bloom_statement_to_list_joinery(Oid server_id)
{
	ForeignServer *server = GetForeignServer(server_id);
	const char *listed = listed_extensions(server_id);

	return psprintf(
		"ALTER SERVER %s OPTIONS (%s extensions %s); -- set_overlap and set_jaccard then need "
		"joinery there in the same schema as here",
		quote_identifier(server->servername), listed ? "SET" : "ADD",
		quote_literal_cstr(listed && listed[0] ? psprintf("%s, joinery", listed) : "joinery"));
}

bool
bloom_server_lists_joinery(Oid server)
{
	char *option = listed_extensions(server);
	List *names;
	ListCell *cell;

	if (option == NULL || !SplitIdentifierString(pstrdup(option), ',', &names))
		return false;
	foreach(cell, names)
		if (strcmp(lfirst(cell), "joinery") == 0)
			return true;
	return false;
}

double
bloom_fetch_size(Oid server, Oid table)
{
	return Max(strtod(table_option_or(server, table, "fetch_size", "100"), NULL), 1);
}

bool
bloom_uses_remote_estimate(Oid server, Oid table)
{
	bool uses;

	return parse_bool(table_option_or(server, table, "use_remote_estimate", "off"), &uses) && uses;
}

bool
bloom_is_analysed(Oid table)
{
	HeapTuple tuple = SearchSysCache1(RELOID, ObjectIdGetDatum(table));
	bool analysed;

	if (!HeapTupleIsValid(tuple))
		elog(ERROR, "cache lookup failed for relation %u", table);
	analysed = ((Form_pg_class) GETSTRUCT(tuple))->reltuples >= 0;
	ReleaseSysCache(tuple);
	return analysed;
}

char *
bloom_remote_table_name(Oid table)
{
	List *options = GetForeignTable(table)->options;

	return quote_qualified_identifier(
		option_or(options, "schema_name", get_namespace_name(get_rel_namespace(table))),
		option_or(options, "table_name", get_rel_name(table)));
}

char *
bloom_remote_column_name(Oid table, AttrNumber column)
{
	return option_or(GetForeignColumnOptions(table, column), "column_name",
					 get_attname(table, column, false));
}
