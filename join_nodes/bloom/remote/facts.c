/*
 * facts.c
 *	  What remote servers have said of themselves and their tables.
 *
 * The answers are kept for the connection that gave them, and so may go stale. No result rests on
 * them unchecked: when remote_cursor.c declares a cursor, the same round trip tells it the table
 * and the types of the key, and shows whether our functions can be called. Sizes and indexes affect
 * only the speed, and cannot be checked so; for their sake everything is forgotten once a minute.
 */
#include "postgres.h"

#include "utils/builtins.h"
#include "utils/hsearch.h"
#include "utils/memutils.h"
#include "utils/timestamp.h"

#include "join_nodes/bloom/remote/facts.h"
#include "join_nodes/bloom/remote/wire.h"

#define KEPT_FOR_MS 60000

/* Enough that a few thousand keys are sent, which cost little if the guess is too high. */
#define ROWS_OF_A_VIEW 20000

/* These run on old servers too. postgres_fdw's sessions search pg_catalog alone. */
static const char limits_sql[] =
	"SELECT current_setting('work_mem'),"
	" extract(epoch FROM current_setting('statement_timeout')::interval)";

static const char joinery_sql[] =
	"SELECT nspname FROM pg_extension JOIN pg_namespace n ON n.oid = extnamespace"
	" WHERE extname = 'joinery' AND extversion IN " BLOOM_WIRE_RELEASES
	" AND has_schema_privilege(n.oid, 'USAGE') AND NOT EXISTS (SELECT 1 FROM pg_proc p"
	" WHERE pronamespace = n.oid AND proname ~ '^joinery_bloom_'"
	" AND NOT has_function_privilege(p.oid, 'EXECUTE'))";

/* Measuring a file takes a lock, so a child that has statistics is believed. */
#define SIZE_SQL(partition_key)                                                                    \
	"WITH RECURSIVE tree (id) AS (SELECT $1::regclass::oid"                                        \
	" UNION SELECT inhrelid FROM pg_inherits JOIN tree ON inhparent = id)"                         \
	" SELECT bool_and(relkind IN ('r', 'm', 'p')), sum(CASE WHEN relkind NOT IN ('r', 'm') THEN 0" \
	" WHEN reltuples > 0 AND id <> $1::regclass THEN reltuples"                                    \
	" ELSE pg_relation_size(id) / current_setting('block_size')::float8"                           \
	" * CASE WHEN reltuples > 0 AND relpages > 0 THEN reltuples / relpages ELSE 100 END END),"     \
	" sum((relkind <> 'p')::int), " partition_key " FROM tree JOIN pg_class ON oid = id"

static const char size_sql[] =
	SIZE_SQL("(SELECT partattrs FROM pg_partitioned_table WHERE partrelid = $1::regclass)");

/* Before 11, a running query prunes no partitions. */
static const char old_size_sql[] = SIZE_SQL("NULL");

static const char index_sql[] =
	"SELECT indisunique, array_to_string(ARRAY(SELECT coalesce((SELECT attnum"
	" FROM pg_attribute, pg_opclass c JOIN pg_am m ON m.oid = opcmethod"
	" WHERE attrelid = indrelid AND attnum = indkey[n] AND attcollation = indcollation[n]"
	" AND c.oid = indclass[n] AND (opcdefault OR opcname ~ '_pattern_ops$')"
	" AND amname IN ('btree', 'hash', 'bbtree')), 0)"
	" FROM generate_series(0, array_upper(indclass, 1)) n), ' ')"
	" FROM pg_index WHERE indrelid = $1::regclass AND indisvalid AND indpred IS NULL";

typedef struct EntryKey
{
	const void *mapping;
	uintptr_t local_table; /* 0 for the server itself */
} EntryKey;

typedef struct Entry
{
	EntryKey key;
	int remote_pid; /* tells a new connection from the one that answered; 0 before any has */

	BloomServerFacts server;
	bool joinery_is_settled;

	BloomTableFacts table;
	char *remote_name;
} Entry;

/* The answers that one inquiry waits for; NULL for what it has not asked. */
typedef struct Questions
{
	const BloomInquiry *inquiry;
	BloomAnswer *limits;
	BloomAnswer *fields;
	BloomAnswer *size;
	BloomAnswer *indexes;
	BloomAnswer *joinery;
} Questions;

typedef struct RememberedSize
{
	Oid local_table;
	double rows;
} RememberedSize;

static MemoryContext facts_context;
static HTAB *entries;
static TimestampTz first_asked;
static HTAB *sizes; /* outlasts the rest, as plans should not change by the minute */

void
bloom_forget_facts(void)
{
	entries = NULL;
	if (facts_context != NULL)
		MemoryContextReset(facts_context);
}

static Entry *
find_entry(const BloomInquiry *inquiry, Oid local_table)
{
	EntryKey key = {inquiry->mapping, local_table};
	Entry *entry;
	bool found;

	if (facts_context == NULL)
		facts_context =
			AllocSetContextCreate(TopMemoryContext, "Bloom Join facts", ALLOCSET_DEFAULT_SIZES);
	if (entries == NULL)
	{
		HASHCTL control = {
			.keysize = sizeof(EntryKey), .entrysize = sizeof(Entry), .hcxt = facts_context};

		entries =
			hash_create("Bloom Join facts", 16, &control, HASH_ELEM | HASH_BLOBS | HASH_CONTEXT);
		first_asked = GetCurrentTimestamp();
	}
	entry = hash_search(entries, &key, HASH_ENTER, &found);
	if (!found || entry->remote_pid != PQbackendPID(inquiry->connection))
		*entry = (Entry){key};
	return entry;
}

static void
remember_rows(Oid local_table, double rows)
{
	HASHCTL control = {.keysize = sizeof(Oid), .entrysize = sizeof(RememberedSize)};

	if (sizes == NULL)
		sizes = hash_create("Bloom Join remote sizes", 16, &control, HASH_ELEM | HASH_BLOBS);
	((RememberedSize *) hash_search(sizes, &local_table, HASH_ENTER, NULL))->rows = rows;
}

double
bloom_remembered_rows(Oid local_table)
{
	RememberedSize *size = sizes ? hash_search(sizes, &local_table, HASH_FIND, NULL) : NULL;

	return size ? size->rows : -1;
}

static bool
knows_table(const BloomInquiry *inquiry)
{
	const Entry *entry = find_entry(inquiry, inquiry->local_table);

	return entry->remote_name != NULL && strcmp(entry->remote_name, inquiry->remote_name) == 0;
}

static bool
knows_server(const BloomInquiry *inquiry)
{
	const Entry *entry = find_entry(inquiry, InvalidOid);

	return entry->remote_pid != 0 && (entry->joinery_is_settled || !inquiry->wants_joinery);
}

/* A refusal ends an exchange, so what needs no catalog comes first. */
static BloomExchange *
ask(Questions *questions, bool of_server, bool of_table)
{
	const BloomInquiry *inquiry = questions->inquiry;
	BloomExchange *exchange = bloom_exchange(inquiry->connection);
	List *name = list_make1(unconstify(char *, inquiry->remote_name));
	bool prunes = PQserverVersion(inquiry->connection) >= 110000;

	if (of_server)
		questions->limits = bloom_exchange_query(exchange, limits_sql, NIL);
	if (of_table)
	{
		questions->fields = bloom_exchange_describe_query(
			exchange, psprintf("SELECT * FROM %s", inquiry->remote_name));
		questions->size = bloom_exchange_query(exchange, prunes ? size_sql : old_size_sql, name);
		questions->indexes = bloom_exchange_query(exchange, index_sql, name);
	}
	if (of_server && inquiry->wants_joinery)
		questions->joinery = bloom_exchange_query(exchange, joinery_sql, NIL);
	return exchange;
}

static double
number_in(const char *text)
{
	double number = text ? strtod(text, NULL) : 0;

	return number > 0 ? Min(number, 1e15) : 0;
}

static bool
is_true(const char *text)
{
	return text != NULL && text[0] == 't';
}

static List *
numbers_in(const char *text)
{
	List *numbers = NIL;

	for (char *end = NULL; text != NULL; text = end)
	{
		long number = strtol(text, &end, 10);

		if (end == text)
			break;
		numbers = lappend_int(numbers, (int) number);
	}
	return numbers;
}

static double
bytes_in(const char *setting)
{
	double unit = 1024;

	if (setting != NULL && strchr(setting, 'M'))
		unit *= 1024;
	else if (setting != NULL && strpbrk(setting, "GT"))
		unit *= 1024 * 1024;
	return number_in(setting) * unit;
}

static void
note_server(const Questions *questions)
{
	Entry *entry = find_entry(questions->inquiry, InvalidOid);
	const BloomAnswer *joinery = questions->joinery;
	const char *schema = joinery ? bloom_answer_value(joinery, 0, 0) : NULL;
	bool lacks_table = questions->fields != NULL && !questions->fields->given;

	entry->server.work_bytes = bytes_in(bloom_answer_value(questions->limits, 0, 0));
	entry->server.timeout_seconds = number_in(bloom_answer_value(questions->limits, 0, 1));
	entry->server.schema = schema ? pstrdup(quote_identifier(schema)) : NULL;

	/* One that is listed but missing may be installed at any moment, and no cursor would tell. */
	entry->joinery_is_settled = schema != NULL || (joinery && !joinery->given && !lacks_table);
	entry->remote_pid = PQbackendPID(questions->inquiry->connection);
}

static List *
indexes_in(const BloomAnswer *answer)
{
	List *indexes = NIL;

	for (int row = 0; row < answer->row_count; row++)
	{
		BloomRemoteIndex *index = palloc(sizeof(BloomRemoteIndex));

		index->unique = is_true(bloom_answer_value(answer, row, 0));
		index->columns = numbers_in(bloom_answer_value(answer, row, 1));
		if (index->columns != NIL)
			indexes = lappend(indexes, index);
	}
	return indexes;
}

static void
note_table(const Questions *questions)
{
	const BloomInquiry *inquiry = questions->inquiry;
	const BloomAnswer *size = questions->size;
	Entry *entry = find_entry(inquiry, inquiry->local_table);
	BloomTableFacts table = {questions->fields->field_count};

	table.fields = palloc(table.field_count * sizeof(BloomField));
	for (int i = 0; i < table.field_count; i++)
	{
		table.fields[i] = questions->fields->fields[i];
		table.fields[i].name = pstrdup(table.fields[i].name);
	}
	table.is_stored = is_true(bloom_answer_value(size, 0, 0));
	table.rows = table.is_stored ? number_in(bloom_answer_value(size, 0, 1)) : ROWS_OF_A_VIEW;
	table.parts = (int) Min(number_in(bloom_answer_value(size, 0, 2)), PG_INT32_MAX);
	table.partition_key = numbers_in(bloom_answer_value(size, 0, 3));
	table.indexes = indexes_in(questions->indexes);
	remember_rows(inquiry->local_table, table.rows);

	entry->remote_name = pstrdup(inquiry->remote_name);
	entry->table = table;
	entry->remote_pid = PQbackendPID(inquiry->connection);
}

static void
note_answers(const Questions *questions)
{
	MemoryContext caller = MemoryContextSwitchTo(facts_context);

	if (questions->limits != NULL)
		note_server(questions);
	if (questions->fields != NULL && questions->fields->given)
		note_table(questions);
	MemoryContextSwitchTo(caller);
}

void
bloom_inquire(List *inquiries)
{
	List *asked_connections = NIL;
	List *exchanges = NIL;
	List *awaited = NIL;
	ListCell *cell;

	if (TimestampDifferenceExceeds(first_asked, GetCurrentTimestamp(), KEPT_FOR_MS))
		bloom_forget_facts();
	foreach(cell, inquiries)
	{
		BloomInquiry *inquiry = lfirst(cell);
		bool of_server =
			!knows_server(inquiry) && !list_member_ptr(asked_connections, inquiry->connection);
		bool of_table = !knows_table(inquiry);
		Questions *questions;

		if (!of_server && !of_table)
			continue;
		if (of_server)
			asked_connections = lappend(asked_connections, inquiry->connection);
		questions = palloc0(sizeof(Questions));
		questions->inquiry = inquiry;
		awaited = lappend(awaited, questions);
		exchanges = lappend(exchanges, ask(questions, of_server, of_table));
	}
	bloom_run_exchanges(exchanges);

	foreach(cell, awaited)
		note_answers(lfirst(cell));
	foreach(cell, inquiries)
	{
		BloomInquiry *inquiry = lfirst(cell);

		inquiry->server = &find_entry(inquiry, InvalidOid)->server;
		inquiry->table =
			knows_table(inquiry) ? &find_entry(inquiry, inquiry->local_table)->table : NULL;
	}
}
