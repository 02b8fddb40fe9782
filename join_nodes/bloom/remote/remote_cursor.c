/*
 * remote_cursor.c
 *	  Declaring a site's remote cursor in postgres_fdw's stead.
 *
 * The cursor gets the name that postgres_fdw would have given it, on the connection that the scan
 * took when it began. So the user mapping, the transaction and the savepoint are stock's, and
 * postgres_fdw fetches from the cursor and closes it as if it were its own.
 */
#include "postgres.h"

#include "executor/executor.h"
#include "miscadmin.h"
#include "utils/guc.h"
#include "utils/memutils.h"

#include "join_nodes/bloom/remote/remote_cursor.h"
#include "join_nodes/bloom/remote/facts.h"

/* Older ones lack some of our SQL, and what only poses as PostgreSQL tends to claim such an age. */
#define OLDEST_REMOTE_VERSION 90400

typedef struct Declaration
{
	BloomSite *site;
	BloomExchange *exchange;
	BloomAnswer *description;
} Declaration;

void
bloom_site_find_state(BloomSite *site)
{
	FdwScanState *state = site->scan->fdw_state;

	if (state != NULL && state->sql == site->sql && state->fetched == site->fetched &&
		state->parameter_count == list_length(site->plan->fdw_exprs) &&
		state->asynchronous == site->scan->ss.ps.async_capable &&
		state->fetch_size == site->fetch_size &&
		PQserverVersion(state->connection) >= OLDEST_REMOTE_VERSION)
		site->state = state;
}

/* The user mapping is that of the user who started the query. An error restores the current one. */
static void
begin_late(BloomSite *site)
{
	MemoryContext caller = MemoryContextSwitchTo(site->scan->ss.ps.state->es_query_cxt);
	Oid user;
	int security;

	GetUserIdAndSecContext(&user, &security);
	SetUserIdAndSecContext(site->late_user, security | SECURITY_LOCAL_USERID_CHANGE);
	site->fdw->BeginForeignScan(site->scan, 0);
	SetUserIdAndSecContext(user, security);
	MemoryContextSwitchTo(caller);
	site->late_user = InvalidOid;
	bloom_site_find_state(site);
}

/*
 * Another scan's asynchronous FETCH is in the way. postgres_fdw exports no function to collect it,
 * but does so before it declares any cursor. So it is given an empty one to declare and close.
 */
static void
collect_awaited_rows(const BloomSite *site)
{
	ForeignScanState scan = *site->scan;
	FdwScanState state = {.sql = "SELECT",
						  .connection = site->state->connection,
						  .mapping = site->state->mapping,
						  .asynchronous = true};

	scan.fdw_state = &state;
	scan.ss.ss_ScanTupleSlot = MakeSingleTupleTableSlot(NULL, &TTSOpsVirtual);
	site->fdw->IterateForeignScan(&scan);
	site->fdw->EndForeignScan(&scan);
	ExecDropSingleTupleTableSlot(scan.ss.ss_ScanTupleSlot);
}

PGconn *
bloom_site_connection(BloomSite *site)
{
	MemoryContext caller;

	if (OidIsValid(site->late_user))
		begin_late(site);
	if (site->state == NULL)
		return NULL;
	if (site->state->mapping->awaited != NULL)
	{
		/* The other scan's Append may allocate. */
		caller =
			MemoryContextSwitchTo(site->state->mapping->awaited->requestor->state->es_query_cxt);
		collect_awaited_rows(site);
		MemoryContextSwitchTo(caller);
	}
	return site->state->connection;
}

int
bloom_print_portably(void)
{
	static const char *const settings[][2] = {{"datestyle", "ISO"},
											  {"intervalstyle", "postgres"},
											  {"extra_float_digits", "3"},
											  {"search_path", "pg_catalog"}};
	int level = NewGUCNestLevel();

	for (size_t i = 0; i < lengthof(settings); i++)
		(void) set_config_option(settings[i][0], settings[i][1], PGC_USERSET, PGC_S_SESSION,
								 GUC_ACTION_SAVE, true, 0, false);
	return level;
}

List *
bloom_site_parameters(const BloomSite *site)
{
	int count = site->state->parameter_count;
	NullableDatum *values;
	List *texts = NIL;
	int level;

	if (count == 0)
		return NIL;
	values = palloc(count * sizeof(NullableDatum));
	for (int i = 0; i < count; i++)
		values[i].value = ExecEvalExpr(list_nth(site->state->parameters, i),
									   site->scan->ss.ps.ps_ExprContext, &values[i].isnull);
	level = bloom_print_portably();
	for (int i = 0; i < count; i++)
	{
		FmgrInfo *output = &site->state->parameter_outputs[i];

		texts =
			lappend(texts, values[i].isnull ? NULL : OutputFunctionCall(output, values[i].value));
	}
	AtEOXact_GUC(true, level);
	return texts;
}

static bool
is_restricted(const BloomSite *site)
{
	ListCell *cell;

	foreach(cell, site->conditions)
		if (bloom_condition_is_sent(lfirst(cell)))
			return true;
	return false;
}

static void
note_sent_sql(BloomSite *site, const char *sql)
{
	if (site->sent_sql != NULL)
		pfree(site->sent_sql);
	site->sent_sql = MemoryContextStrdup(site->scan->ss.ps.state->es_query_cxt, sql);
}

static char *
cursor_name(const BloomSite *site)
{
	return psprintf("c%u", site->state->cursor);
}

/* No rollback brings a closed cursor back. */
static void
write_closing(BloomSite *site, BloomExchange *exchange)
{
	bloom_exchange_query(exchange, psprintf("CLOSE %s", cursor_name(site)), NIL);
	site->state->declared = false;
}

static Declaration *
write_declaration(BloomSite *site, List *planned_parameters)
{
	Declaration *declaration = palloc0(sizeof(Declaration));
	BloomExchange *exchange = bloom_exchange(bloom_site_connection(site));
	FdwScanState *state = site->state;
	List *parameters = list_copy(planned_parameters);
	char *name = cursor_name(site);
	const char *sql = site->sql;

	if (is_restricted(site))
		sql =
			psprintf("SELECT s.* FROM %s", bloom_restricted_source(sql, list_length(site->fetched),
																   site->conditions, &parameters));
	note_sent_sql(site, sql);

	if (state->declared)
		write_closing(site, exchange);
	state->at_end = false;
	state->row_count = state->next_row = state->fetches = 0;

	/* A whole fetch of survivors may take all of the table, where a LIMIT wants a few. */
	state->fetch_size = is_restricted(site) ? site->first_fetch : site->fetch_size;

	declaration->site = site;
	declaration->exchange = exchange;
	bloom_exchange_query(exchange, psprintf("DECLARE %s CURSOR FOR\n%s", name, sql), parameters);
	declaration->description = bloom_exchange_describe_cursor(exchange, name);
	return declaration;
}

static bool
is_as_expected(const BloomCondition *condition, const BloomAnswer *description)
{
	for (int i = 0; i < condition->count; i++)
	{
		const BloomField *field;

		if (condition->columns[i] > description->field_count)
			return false;
		field = &description->fields[condition->columns[i] - 1];
		if (field->table != condition->table || field->type != condition->actual[i].type ||
			field->typmod != condition->actual[i].typmod)
			return false;
	}
	return true;
}

/* Returns false, having dropped all of the conditions, if the cursor is of no use. */
static bool
accept_cursor(const Declaration *declaration)
{
	BloomSite *site = declaration->site;
	bool usable = site->state->declared = declaration->description->given;
	ListCell *cell;

	foreach(cell, site->conditions)
	{
		const BloomCondition *condition = lfirst(cell);

		if (bloom_condition_is_sent(condition) &&
			!is_as_expected(condition, declaration->description))
		{
			bloom_forget_facts();
			usable = usable && condition->needs_no_facts;
		}
	}

	/* If it is the planned query that fails, postgres_fdw will say so when it gets there. */
	if (usable || !is_restricted(site))
		return true;
	foreach(cell, site->conditions)
	{
		BloomCondition *condition = lfirst(cell);

		condition->refused = bloom_condition_is_sent(condition);
		condition->form = FORM_NONE;
	}
	return false;
}

static bool
declare_alone(BloomSite *site, List *parameters)
{
	Declaration *declaration = write_declaration(site, parameters);

	bloom_run_exchanges(list_make1(declaration->exchange));
	return accept_cursor(declaration);
}

static BloomBatches *
batches_of(const BloomSite *site)
{
	ListCell *cell;

	foreach(cell, site->conditions)
	{
		const BloomCondition *condition = lfirst(cell);

		if (bloom_condition_is_sent(condition) && condition->batches != NULL)
			return condition->batches;
	}
	return NULL;
}

static void
keep_batch(BloomSite *site, BloomBatches *batches)
{
	site->state->asynchronous = false;
	site->state->fetch_size = site->fetch_size;
	for (;;)
	{
		TupleTableSlot *slot = site->fdw->IterateForeignScan(site->scan);
		HeapTuple row;

		CHECK_FOR_INTERRUPTS();
		if (TupIsNull(slot))
			break;
		row = ExecFetchSlotHeapTuple(slot, false, NULL);
		if (batches->holds(batches, slot))
			bloom_store_put(site->kept, row->t_data, row->t_len);
	}
	site->state->asynchronous = site->scan->ss.ps.async_capable;
}

/*
 * All batches are fetched before a row is returned. A later one would see what the transaction has
 * written meanwhile.
 */
static bool
fetch_batches(BloomSite *site, BloomBatches *batches, List *parameters)
{
	MemoryContext context =
		AllocSetContextCreate(CurrentMemoryContext, "Bloom Join batch", ALLOCSET_DEFAULT_SIZES);
	MemoryContext caller = MemoryContextSwitchTo(context);
	bool accepted = true;

	site->kept = bloom_store_create(site->scan->ss.ps.state->es_query_cxt, site->memory_kb);
	for (int number = 0; accepted && batches->load(batches, number); number++)
	{
		accepted = declare_alone(site, parameters);
		if (accepted)
			keep_batch(site, batches);
		MemoryContextReset(context);
	}
	MemoryContextSwitchTo(caller);
	site->kept_all = site->replaying = accepted;
	if (!accepted)
		bloom_store_close(&site->kept);
	return accepted;
}

/* Returns a declaration that is still to be sent, or NULL. */
static Declaration *
start_to_open(BloomSite *site, List *parameters)
{
	BloomBatches *batches = batches_of(site);

	ExecClearTuple(site->scan->ss.ss_ScanTupleSlot);
	bloom_store_close(&site->kept);
	site->kept_all = site->replaying = false;
	if (batches == NULL)
		return write_declaration(site, parameters);
	site->outdated = !fetch_batches(site, batches, parameters);
	return NULL;
}

void
bloom_open_cursors(List *sites)
{
	MemoryContext context =
		AllocSetContextCreate(CurrentMemoryContext, "Bloom Join cursors", ALLOCSET_DEFAULT_SIZES);
	MemoryContext caller = MemoryContextSwitchTo(context);
	List *declarations = NIL;
	List *exchanges = NIL;
	ListCell *cell;

	foreach(cell, sites)
	{
		BloomSite *site = lfirst(cell);
		Declaration *declaration;

		if (!site->outdated || site->skipped)
			continue;
		if (bloom_site_connection(site) == NULL)
			site->outdated = false;
		else if ((declaration = start_to_open(site, bloom_site_parameters(site))) != NULL)
		{
			declarations = lappend(declarations, declaration);
			exchanges = lappend(exchanges, declaration->exchange);
		}
	}
	bloom_run_exchanges(exchanges);

	foreach(cell, declarations)
	{
		BloomSite *site = ((Declaration *) lfirst(cell))->site;

		site->outdated = !accept_cursor(lfirst(cell));
		if (!site->outdated && site->keeps_rows)
			site->kept = bloom_store_create(site->scan->ss.ps.state->es_query_cxt, site->memory_kb);
	}
	MemoryContextSwitchTo(caller);
	MemoryContextDelete(context);
}

/* postgres_fdw is left those that have to wait for a reply, and one that is alone. */
void
bloom_close_cursors(List *sites)
{
	List *exchanges = NIL;
	ListCell *cell;

	if (list_length(sites) < 2)
		return;
	foreach(cell, sites)
	{
		BloomSite *site = lfirst(cell);

		if (site->state == NULL || !site->state->declared || site->state->mapping->awaited != NULL)
			continue;
		exchanges = lappend(exchanges, bloom_exchange(site->state->connection));
		write_closing(site, llast(exchanges));
	}
	bloom_run_exchanges(exchanges);
}
