/*
 * link.c
 *	  Finds out what a remote server can do for a join.
 *
 * The answer is not kept beyond the query: the remote table may be altered at any time, and a key
 * list of the wrong type would lose rows.
 */
#include "postgres.h"

#include "access/htup_details.h"
#include "access/transam.h"
#include "catalog/pg_class.h"
#include "catalog/pg_statistic.h"
#include "commands/defrem.h"
#include "foreign/foreign.h"
#include "mb/pg_wchar.h"
#include "utils/builtins.h"
#include "utils/lsyscache.h"
#include "utils/syscache.h"
#include "utils/varlena.h"

#include "join_nodes/bloom/remote/link.h"
#include "join_nodes/bloom/remote/wire.h"

/* The protocol's bytes for each row and each value, and a guess at a value of unknown width. */
#define ROW_OVERHEAD 7
#define VALUE_OVERHEAD 4
#define DEFAULT_VALUE_BYTES 16
#define SAMPLED_VALUES 16

/* It must run on servers without joinery, old ones too. postgres_fdw searches pg_catalog alone. */
static const char inquiry[] =
	"SELECT (SELECT n.nspname FROM pg_extension e JOIN pg_namespace n ON n.oid = e.extnamespace"
	" WHERE e.extname = 'joinery' AND e.extversion IN " BLOOM_WIRE_RELEASES
	" AND has_schema_privilege(n.oid, 'USAGE') AND NOT EXISTS (SELECT 1 FROM pg_proc p"
	" WHERE p.pronamespace = n.oid AND p.proname ~ '^joinery_bloom_'"
	" AND NOT has_function_privilege(p.oid, 'EXECUTE'))),"
	" getdatabaseencoding(), k.* FROM (SELECT 1) one LEFT JOIN"
	" (SELECT c.relkind, c.reltuples,"
	" CASE t.typtype WHEN 'd' THEN t.typbasetype ELSE t.oid END,"
	" CASE t.typtype WHEN 'd' THEN t.typtypmod ELSE a.atttypmod END,"
	" EXISTS (SELECT 1 FROM pg_index i WHERE i.indrelid = c.oid AND i.indkey[0] = a.attnum"
	" AND i.indisvalid AND i.indpred IS NULL)"
	" FROM pg_class c JOIN pg_attribute a ON a.attrelid = c.oid JOIN pg_type t ON t.oid = a.atttypid"
	" WHERE c.relnamespace = (SELECT oid FROM pg_namespace WHERE nspname = $1::name)"
	" AND c.relname = $2::name AND a.attname = $3::name) k ON true";

enum
{
	ANSWER_SCHEMA,
	ANSWER_ENCODING,
	ANSWER_KIND,
	ANSWER_ROWS,
	ANSWER_TYPE,
	ANSWER_TYPMOD,
	ANSWER_INDEXED,
	ANSWER_COUNT
};

static char *
option_or(List *options, const char *name, char *otherwise)
{
	ListCell *cell;

	foreach(cell, options)
		if (strcmp(lfirst_node(DefElem, cell)->defname, name) == 0)
			return defGetString(lfirst(cell));
	return otherwise;
}

char *
bloom_listed_extensions(Oid server)
{
	return option_or(GetForeignServer(server)->options, "extensions", NULL);
}

double
bloom_fetch_size(Oid server)
{
	return strtod(option_or(GetForeignServer(server)->options, "fetch_size", "100"), NULL);
}

bool
bloom_server_lists_joinery(Oid server)
{
	char *option = bloom_listed_extensions(server);
	List *names;
	ListCell *cell;

	if (option == NULL || !SplitIdentifierString(pstrdup(option), ',', &names))
		return false;
	foreach(cell, names)
		if (strcmp(lfirst(cell), "joinery") == 0)
			return true;
	return false;
}

BloomLink *
bloom_link_create(BloomTarget *target, const Oid *classes)
{
	BloomSite *site = bloom_site(target->node);
	BloomLink link = {.site = site, .target = target};
	BloomLink *made;

	if (site == NULL || bloom_has_side_effects(target->node))
		return NULL;
	link.format.encoding = GetDatabaseEncoding();
	link.format.ncolumns = target->key.count;
	for (int i = 0; i < target->key.count; i++)
	{
		Oid table;
		Var *origin;

		link.columns[i] = bloom_site_column(site, target->key.position[i]);
		if (link.columns[i] == 0 ||
			(origin = bloom_site_column_origin(site, link.columns[i], &table)) == NULL)
			return NULL;
		link.format.columns[i] = bloom_key_type(origin->vartype, origin->vartypmod);
		if (bloom_key_class(link.format.columns[i].type) != classes[i])
			return NULL;
	}
	link.condition.column = link.columns[0];
	link.lists_joinery = bloom_server_lists_joinery(site->plan->fs_server);

	made = palloc(sizeof(BloomLink));
	*made = link;
	site->conditions = lappend(site->conditions, &made->condition);
	return made;
}

/* The mean length as text of some values from the column's statistics; 0 if there are none. */
static double
sampled_text_bytes(HeapTuple statistics)
{
	AttStatsSlot slot;
	Oid output;
	bool is_varlena;
	int count;
	double bytes = 0;

	if (!get_attstatsslot(&slot, statistics, STATISTIC_KIND_HISTOGRAM, InvalidOid,
						  ATTSTATSSLOT_VALUES) &&
		!get_attstatsslot(&slot, statistics, STATISTIC_KIND_MCV, InvalidOid, ATTSTATSSLOT_VALUES))
		return 0;
	getTypeOutputInfo(slot.valuetype, &output, &is_varlena);
	count = Min(slot.nvalues, SAMPLED_VALUES);
	for (int i = 0; i < count; i++)
		bytes += (double) strlen(
			OidOutputFunctionCall(output, slot.values[(2 * i + 1) * slot.nvalues / (2 * count)]));
	free_attstatsslot(&slot);
	return bytes / Max(count, 1);
}

static double
value_bytes(const BloomSite *site, int column)
{
	Oid table;
	Var *origin = bloom_site_column_origin(site, column, &table);
	HeapTuple tuple;
	Form_pg_statistic statistics;
	double bytes;

	if (origin == NULL)
		return DEFAULT_VALUE_BYTES;
	tuple = SearchSysCache3(STATRELATTINH, ObjectIdGetDatum(table), Int16GetDatum(origin->varattno),
							BoolGetDatum(false));
	if (!HeapTupleIsValid(tuple))
		return DEFAULT_VALUE_BYTES;
	statistics = (Form_pg_statistic) GETSTRUCT(tuple);
	bytes = sampled_text_bytes(tuple);
	bytes = (bytes > 0 ? bytes : statistics->stawidth) * (1 - statistics->stanullfrac);
	ReleaseSysCache(tuple);
	return bytes;
}

/* The remote names of the key's first column. */
static List *
remote_names(const BloomLink *link)
{
	Oid table = InvalidOid;
	AttrNumber column = bloom_site_column_origin(link->site, link->columns[0], &table)->varattno;
	List *options = GetForeignTable(table)->options;

	return list_make3(
		bloom_text_parameter(
			option_or(options, "schema_name", get_namespace_name(get_rel_namespace(table)))),
		bloom_text_parameter(option_or(options, "table_name", get_rel_name(table))),
		bloom_text_parameter(option_or(GetForeignColumnOptions(table, column), "column_name",
									   get_attname(table, column, false))));
}

void
bloom_link_inquire(BloomLink *link)
{
	MemoryContext caller;
	char **answer;

	if (link->inquired)
		return;
	caller = MemoryContextSwitchTo(link->site->scan->ss.ps.state->es_query_cxt);
	answer = bloom_site_ask(link->site, inquiry, remote_names(link), ANSWER_COUNT);
	link->inquired = true;
	if (link->lists_joinery && answer[ANSWER_SCHEMA])
		link->schema = pstrdup(quote_identifier(answer[ANSWER_SCHEMA]));
	link->same_encoding =
		answer[ANSWER_ENCODING] && strcmp(answer[ANSWER_ENCODING], GetDatabaseEncodingName()) == 0;
	link->table.stored_rows = bloom_link_rows(link);

	if (answer[ANSWER_KIND] && answer[ANSWER_ROWS] && answer[ANSWER_TYPE] &&
		answer[ANSWER_TYPMOD] && answer[ANSWER_INDEXED])
	{
		char kind = answer[ANSWER_KIND][0];
		Oid type = (Oid) strtoul(answer[ANSWER_TYPE], NULL, 10);
		double stored_rows = strtod(answer[ANSWER_ROWS], NULL);

		link->is_table = kind == RELKIND_RELATION || kind == RELKIND_PARTITIONED_TABLE ||
						 kind == RELKIND_MATVIEW;
		link->table.stored_rows = Max(stored_rows, link->table.stored_rows);
		link->table.indexed = answer[ANSWER_INDEXED][0] == 't';
		if (type < FirstGenbkiObjectId)
			link->first_key = (BloomKeyType){type, pg_strtoint32(answer[ANSWER_TYPMOD])};
	}

	link->row_bytes = ROW_OVERHEAD;
	for (int column = 1; column <= list_length(link->site->fetched); column++)
		link->row_bytes += VALUE_OVERHEAD + value_bytes(link->site, column);
	MemoryContextSwitchTo(caller);
}
