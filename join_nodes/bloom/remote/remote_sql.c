/*
 * remote_sql.c
 *	  The SQL of a restricted remote query.
 *
 * The planned query is left as it is, and wrapped. Say that its first two columns are the key:
 *
 *	  planned		(SELECT ...) s(c1, c2, c3)
 *
 *	  FORM_FILTER	planned WHERE joinery_bloom_test($1, c1, c2)
 *	  FORM_ARRAY	planned WHERE c1 = ANY ($1), and with several columns FORM_HASHED as well
 *	  FORM_LOOKUPS	unnest($1, $2) k, LATERAL (SELECT * FROM planned WHERE c1 = k1 AND c2 = k2) s
 *	  FORM_HASHED	fence WHERE (c1, c2) IN (SELECT * FROM unnest($1, $2))
 *
 *	  fence			(SELECT * FROM planned OFFSET 0) s
 *
 * The remote planner moves no condition through the fence. Behind it, a view runs as it would for
 * stock, and a partitioned table has one copy of the condition, not one for each partition.
 */
#include "postgres.h"

#include "lib/stringinfo.h"
#include "utils/builtins.h"
#include "utils/lsyscache.h"

#include "join_nodes/bloom/remote/remote_sql.h"

typedef struct Clauses
{
	List *inside; /* strings to be joined by AND */
	List *fenced;
	char *looked_up; /* the keys of a FORM_LOOKUPS, as a FROM item */
} Clauses;

static char *
joined(List *strings, const char *separator)
{
	StringInfoData text;
	ListCell *cell;

	initStringInfo(&text);
	foreach(cell, strings)
		appendStringInfo(&text, "%s%s", foreach_current_index(cell) > 0 ? separator : "",
						 (char *) lfirst(cell));
	return text.data;
}

static char *
numbered(char letter, int count)
{
	List *names = NIL;

	for (int i = 1; i <= count; i++)
		names = lappend(names, psprintf("%c%d", letter, i));
	return joined(names, ", ");
}

static char *
parameter(const char *value, const char *type, List **parameters)
{
	*parameters = lappend(*parameters, unconstify(char *, value));
	return psprintf("$%d::%s", list_length(*parameters), type);
}

static char *
operand(const BloomCondition *condition, int i)
{
	if (condition->operands[i] != NULL)
		return pstrdup(condition->operands[i]);
	return psprintf("c%d", condition->columns[i]);
}

char *
bloom_remote_call(const char *function, const BloomCondition *condition, List **parameters)
{
	List *arguments = list_make1(
		psprintf("decode(%s, 'base64')", parameter(condition->values[0], "text", parameters)));

	for (int i = 0; i < condition->count; i++)
		arguments = lappend(arguments, psprintf("c%d", condition->columns[i]));
	return psprintf("%s.%s(%s)", condition->schema, function, joined(arguments, ", "));
}

/* With a modifier of -1 given, char[] is not written as what SQL takes for char(1)[]. */
static List *
array_parameters(const BloomCondition *condition, List **parameters)
{
	List *arrays = NIL;

	for (int i = 0; i < condition->count; i++)
	{
		char *type = format_type_with_typemod(get_array_type(condition->types[i]), -1);

		arrays = lappend(arrays, parameter(condition->values[i], type, parameters));
	}
	return arrays;
}

/*
 * The subqueries hide the number of keys from the remote planner. Told of many, it would search
 * them one by one for each row rather than hash them, or spend longer compiling lookups than
 * running them.
 */
static char *
unnested(List *arrays)
{
	return psprintf("unnest((SELECT %s))", joined(arrays, "), (SELECT "));
}

/* Under an OR it stays a hashed subquery. As a join it might become a nested loop. */
static char *
hashed_test(const BloomCondition *condition, List *arrays)
{
	List *operands = NIL;

	for (int i = 0; i < condition->count; i++)
		operands = lappend(operands, operand(condition, i));
	return psprintf("((%s) IN (SELECT * FROM %s) OR false)", joined(operands, ", "),
					unnested(arrays));
}

static void
add_lookups(Clauses *clauses, const BloomCondition *condition, List *arrays)
{
	clauses->looked_up = psprintf("%s k(%s)", unnested(arrays), numbered('k', condition->count));
	for (int i = 0; i < condition->count; i++)
	{
		char *column = operand(condition, i);

		clauses->inside = lappend(clauses->inside, psprintf("%s = k%d", column, i + 1));

		/* Under a collation that calls two of our keys equal, each would find the same rows. */
		if (type_is_collatable(condition->types[i]))
			clauses->inside = lappend(
				clauses->inside, psprintf("%s::text COLLATE \"C\" = k%d::text", column, i + 1));
	}
}

static void
add_condition(Clauses *clauses, const BloomCondition *condition, List **parameters)
{
	List **place = condition->fenced ? &clauses->fenced : &clauses->inside;
	List *arrays;

	if (condition->form == FORM_FILTER)
	{
		*place = lappend(*place, bloom_remote_call("joinery_bloom_test", condition, parameters));
		return;
	}
	arrays = array_parameters(condition, parameters);
	if (condition->form == FORM_LOOKUPS && clauses->looked_up == NULL)
	{
		add_lookups(clauses, condition, arrays);
		return;
	}
	if (condition->form == FORM_ARRAY)
		*place = lappend(*place, psprintf("%s = ANY (%s)", operand(condition, condition->searched),
										  (char *) list_nth(arrays, condition->searched)));
	if (condition->form != FORM_ARRAY || condition->count > 1)
		clauses->fenced = lappend(clauses->fenced, hashed_test(condition, arrays));
}

char *
bloom_restricted_source(const char *planned, int column_count, List *conditions, List **parameters)
{
	char *source = psprintf("(%s) s(%s)", planned, numbered('c', column_count));
	Clauses clauses = {0};
	ListCell *cell;

	foreach(cell, conditions)
		if (bloom_condition_is_sent(lfirst(cell)))
			add_condition(&clauses, lfirst(cell), parameters);
	if (clauses.inside != NIL)
		source = psprintf("%s WHERE %s", source, joined(clauses.inside, " AND "));
	if (clauses.looked_up != NULL)
		source = psprintf("%s, LATERAL (SELECT * FROM %s OFFSET 0) s", clauses.looked_up, source);
	if (clauses.fenced != NIL)
		source = psprintf("(SELECT s.* FROM %s OFFSET 0) s WHERE %s", source,
						  joined(clauses.fenced, " AND "));
	return source;
}
