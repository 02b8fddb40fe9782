/*
 * exchange.c
 *	  Statements of our own on postgres_fdw's connections, in one round trip.
 *
 * Stock would not have sent them, so the query must not fail because the remote server refuses one:
 * a catalog may be closed to us, or a function dropped since we asked. An exchange therefore runs
 * in a remote subtransaction,
 *
 *	  SAVEPOINT joinery; statements; RELEASE joinery
 *
 * which libpq sends as one pipeline. After a refusal it is rolled back, and the caller finds no
 * answer. Other errors, such as a timeout or a lost connection, are raised.
 */
#include "postgres.h"

#include "miscadmin.h"
#include "storage/latch.h"
#include "utils/timestamp.h"
#include "utils/wait_event.h"

#include "join_nodes/bloom/remote/exchange.h"

/* After a local error: how often the remote statement is cancelled, and when we give up. */
#define CANCEL_EVERY_MS 1000
#define GIVE_UP_AFTER_MS 30000

#define UNDO_SQL "ROLLBACK TO joinery; RELEASE joinery"

typedef enum CommandKind
{
	COMMAND_RUN,
	COMMAND_PARSE,
	COMMAND_DESCRIBE_PARSED,
	COMMAND_DESCRIBE_CURSOR
} CommandKind;

typedef struct Command
{
	CommandKind kind;
	const char *text;
	List *parameters;
	BloomAnswer answer;
} Command;

struct BloomExchange
{
	PGconn *connection;
	List *commands;
	bool in_flight;

	/* These two are libpq's memory, which no context frees. */
	PGresult *result;
	PGresult *error;
	const Command *failed;
};

static BloomAnswer *
add_command(BloomExchange *exchange, CommandKind kind, const char *text, List *parameters)
{
	Command *command = palloc(sizeof(Command));

	*command = (Command){kind, text, parameters};
	exchange->commands = lappend(exchange->commands, command);
	return &command->answer;
}

BloomExchange *
bloom_exchange(PGconn *connection)
{
	BloomExchange *exchange = palloc0(sizeof(BloomExchange));

	exchange->connection = connection;
	add_command(exchange, COMMAND_RUN, "SAVEPOINT joinery", NIL);
	return exchange;
}

BloomAnswer *
bloom_exchange_query(BloomExchange *exchange, const char *sql, List *parameters)
{
	return add_command(exchange, COMMAND_RUN, sql, parameters);
}

BloomAnswer *
bloom_exchange_describe_query(BloomExchange *exchange, const char *sql)
{
	add_command(exchange, COMMAND_PARSE, sql, NIL);
	return add_command(exchange, COMMAND_DESCRIBE_PARSED, sql, NIL);
}

BloomAnswer *
bloom_exchange_describe_cursor(BloomExchange *exchange, const char *name)
{
	return add_command(exchange, COMMAND_DESCRIBE_CURSOR, name, NIL);
}

static const char *
error_field(const BloomExchange *exchange, int field)
{
	return exchange->error ? PQresultErrorField(exchange->error, field) : NULL;
}

static int
error_code(const BloomExchange *exchange)
{
	const char *state = error_field(exchange, PG_DIAG_SQLSTATE);

	if (state == NULL || strlen(state) != 5)
		return ERRCODE_CONNECTION_FAILURE;
	return MAKE_SQLSTATE(state[0], state[1], state[2], state[3], state[4]);
}

static void
raise_remote_error(const BloomExchange *exchange)
{
	const char *message = error_field(exchange, PG_DIAG_MESSAGE_PRIMARY);
	const char *detail = error_field(exchange, PG_DIAG_MESSAGE_DETAIL);
	const char *hint = error_field(exchange, PG_DIAG_MESSAGE_HINT);

	ereport(ERROR, errcode(error_code(exchange)),
			errmsg_internal("%s", message ? message : pchomp(PQerrorMessage(exchange->connection))),
			detail ? errdetail_internal("%s", detail) : 0, hint ? errhint("%s", hint) : 0,
			exchange->failed ? errcontext("remote SQL command: %s", exchange->failed->text) : 0);
}

/* Is the error about what we asked, rather than about the session or the server's state? */
static bool
is_refusal(const BloomExchange *exchange)
{
	int category = ERRCODE_TO_CATEGORY(error_code(exchange));

	return exchange->failed != linitial(exchange->commands) &&
		   (category == ERRCODE_SYNTAX_ERROR_OR_ACCESS_RULE_VIOLATION ||
			category == ERRCODE_INVALID_SCHEMA_NAME || category == ERRCODE_DATA_EXCEPTION ||
			category == ERRCODE_FEATURE_NOT_SUPPORTED || category == ERRCODE_PLPGSQL_ERROR ||
			category == ERRCODE_PROGRAM_LIMIT_EXCEEDED ||
			error_code(exchange) == ERRCODE_UNDEFINED_FILE);
}

static bool
send_command(PGconn *connection, const Command *command)
{
	int count = list_length(command->parameters);
	const char **values;

	switch (command->kind)
	{
		case COMMAND_PARSE:
			return PQsendPrepare(connection, "", command->text, 0, NULL);
		case COMMAND_DESCRIBE_PARSED:
			return PQsendDescribePrepared(connection, "");
		case COMMAND_DESCRIBE_CURSOR:
			return PQsendDescribePortal(connection, command->text);
		case COMMAND_RUN:
			break;
	}
	values = palloc(count * sizeof(char *));
	for (int i = 0; i < count; i++)
		values[i] = list_nth(command->parameters, i);
	return PQsendQueryParams(connection, command->text, count, NULL, values, NULL, NULL, 0);
}

/*
 * Waits for input, an interrupt or, if "sending", room to write; if "timeout" is -1, without end.
 * False if the line is dead.
 */
static bool
await_socket(PGconn *connection, bool sending, long timeout)
{
	int events = WL_LATCH_SET | WL_SOCKET_READABLE | WL_EXIT_ON_PM_DEATH;

	if (sending)
		events |= WL_SOCKET_WRITEABLE;
	if (PQstatus(connection) != CONNECTION_OK)
		return false;
	WaitLatchOrSocket(MyLatch, events | (timeout >= 0 ? WL_TIMEOUT : 0), PQsocket(connection),
					  timeout, PG_WAIT_EXTENSION);
	ResetLatch(MyLatch);
	return PQconsumeInput(connection);
}

/* A server that waits for a lock reads no keys, and a blocking write could not be cancelled. */
static bool
enter_pipeline(PGconn *connection)
{
	return PQenterPipelineMode(connection) && PQsetnonblocking(connection, true) == 0;
}

static bool
leave_pipeline(PGconn *connection)
{
	return PQexitPipelineMode(connection) && PQsetnonblocking(connection, false) == 0;
}

static void
send_exchange(BloomExchange *exchange)
{
	bool sent = enter_pipeline(exchange->connection);
	ListCell *cell;

	add_command(exchange, COMMAND_RUN, "RELEASE joinery", NIL);
	exchange->in_flight = sent;
	foreach(cell, exchange->commands)
		sent = sent && send_command(exchange->connection, lfirst(cell));
	if (!sent || !PQpipelineSync(exchange->connection))
		raise_remote_error(exchange);

	/* Were the rest sent only when its turn to answer came, the round trips would not overlap. */
	while (PQflush(exchange->connection) > 0)
	{
		CHECK_FOR_INTERRUPTS();
		if (!await_socket(exchange->connection, true, -1))
			raise_remote_error(exchange);
	}
}

/* Sets exchange->result, to NULL at the end of a command's results. */
static void
next_result(BloomExchange *exchange)
{
	PQclear(exchange->result);
	exchange->result = NULL;
	while (PQisBusy(exchange->connection))
	{
		CHECK_FOR_INTERRUPTS();
		if (!await_socket(exchange->connection, false, -1))
			raise_remote_error(exchange);
	}
	if (PQstatus(exchange->connection) != CONNECTION_OK)
		raise_remote_error(exchange);
	exchange->result = PQgetResult(exchange->connection);
}

static void
copy_answer(BloomAnswer *answer, const PGresult *result)
{
	int rows = PQntuples(result);
	int fields = PQnfields(result);

	*answer = (BloomAnswer){true, rows, fields, palloc(fields * sizeof(BloomField)),
							palloc0((size_t) rows * fields * sizeof(char *))};
	for (int field = 0; field < fields; field++)
	{
		answer->fields[field] = (BloomField){pstrdup(PQfname(result, field)),
											 PQftype(result, field), PQfmod(result, field),
											 PQftable(result, field), PQftablecol(result, field)};
		for (int row = 0; row < rows; row++)
			if (!PQgetisnull(result, row, field))
				answer->values[row * fields + field] = pstrdup(PQgetvalue(result, row, field));
	}
}

static void
receive_answer(BloomExchange *exchange, Command *command)
{
	for (next_result(exchange); exchange->result != NULL; next_result(exchange))
	{
		ExecStatusType status = PQresultStatus(exchange->result);

		if (status == PGRES_COMMAND_OK || status == PGRES_TUPLES_OK)
			copy_answer(&command->answer, exchange->result);
		else if (exchange->error == NULL)
		{
			exchange->failed = command;
			exchange->error = exchange->result;
			exchange->result = NULL;
		}
	}
}

static void
undo_refused(BloomExchange *exchange)
{
	if (!is_refusal(exchange) || !PQsendQuery(exchange->connection, UNDO_SQL))
		raise_remote_error(exchange);
	do
		next_result(exchange);
	while (exchange->result != NULL);
	if (PQtransactionStatus(exchange->connection) != PQTRANS_INTRANS)
		raise_remote_error(exchange);
	elog(DEBUG1, "Bloom Join does without a statement that the remote server refused: %s",
		 error_field(exchange, PG_DIAG_MESSAGE_PRIMARY));
}

static void
receive_exchange(BloomExchange *exchange)
{
	ListCell *cell;

	foreach(cell, exchange->commands)
		receive_answer(exchange, lfirst(cell));
	next_result(exchange);
	if (PQresultStatus(exchange->result) != PGRES_PIPELINE_SYNC ||
		!leave_pipeline(exchange->connection))
		raise_remote_error(exchange);
	if (exchange->error != NULL)
		undo_refused(exchange);
	exchange->in_flight = false;
}

static void
cancel_remote_statement(PGconn *connection)
{
	PGcancel *request = PQgetCancel(connection);
	char message[256];

	if (request == NULL)
		return;
	(void) PQcancel(request, message, sizeof(message));
	PQfreeCancel(request);
}

/* Reads and drops what is still to come. Raises no error, and takes no interrupt. */
static void
drain(PGconn *connection, TimestampTz next_cancel)
{
	TimestampTz give_up = TimestampTzPlusMilliseconds(GetCurrentTimestamp(), GIVE_UP_AFTER_MS);

	while (PQstatus(connection) == CONNECTION_OK && GetCurrentTimestamp() < give_up)
	{
		if (!PQisBusy(connection))
		{
			PGresult *result = PQgetResult(connection);
			bool was_last = result == NULL || PQresultStatus(result) == PGRES_PIPELINE_SYNC;

			PQclear(result);
			if (was_last && leave_pipeline(connection))
				return;
			continue;
		}
		if (GetCurrentTimestamp() >= next_cancel)
		{
			cancel_remote_statement(connection);
			next_cancel = TimestampTzPlusMilliseconds(GetCurrentTimestamp(), CANCEL_EVERY_MS);
		}
		if (!await_socket(connection, PQflush(connection) > 0, CANCEL_EVERY_MS))
			return;
	}
}

/*
 * After an error postgres_fdw rolls the remote transaction back, or to a savepoint, and expects a
 * connection that takes plain statements. If this fails to restore one, it drops the connection.
 */
static void
abandon(BloomExchange *exchange)
{
	PGconn *connection = exchange->connection;

	if (PQconsumeInput(connection))
		drain(connection, GetCurrentTimestamp());
	if (PQtransactionStatus(connection) == PQTRANS_INERROR &&
		PQpipelineStatus(connection) == PQ_PIPELINE_OFF && PQsendQuery(connection, UNDO_SQL))
		drain(connection, DT_NOEND);
}

/* Sends the first exchange of each connection, waits for them all, and returns the others. */
static List *
run_round(List *exchanges)
{
	List *later = NIL;
	ListCell *cell;

	foreach(cell, exchanges)
	{
		BloomExchange *exchange = lfirst(cell);

		if (PQpipelineStatus(exchange->connection) == PQ_PIPELINE_OFF)
			send_exchange(exchange);
		else
			later = lappend(later, exchange);
	}
	foreach(cell, exchanges)
		if (((BloomExchange *) lfirst(cell))->in_flight)
			receive_exchange(lfirst(cell));
	if (list_length(later) == list_length(exchanges))
		raise_remote_error(linitial(later));
	return later;
}

static void
clean_up(List *exchanges)
{
	ListCell *cell;

	foreach(cell, exchanges)
	{
		BloomExchange *exchange = lfirst(cell);

		if (exchange->in_flight)
			abandon(exchange);
		PQclear(exchange->result);
		PQclear(exchange->error);
	}
}

void
bloom_run_exchanges(List *exchanges)
{
	PG_TRY();
	{
		for (List *waiting = exchanges; waiting != NIL;)
			waiting = run_round(waiting);
	}
	PG_FINALLY();
	{
		clean_up(exchanges);
	}
	PG_END_TRY();
}
