/*
 * list_form.c
 *	  How a remote server is to compare its rows with a key list.
 *
 * The join compares a value as it is once fetched, so a declared type modifier may round it or cut
 * it short. Where it can, the remote server is told to do the same before it compares.
 *
 * If stock would have sent each key in turn, none of that matters. The list then goes on the same
 * terms: to the bare column, whatever its type, and into a view as well.
 */
#include "postgres.h"

#include "catalog/pg_type.h"
#include "utils/builtins.h"
#include "utils/lsyscache.h"
#include "utils/timestamp.h"

#include "join_nodes/bloom/remote/list_form.h"

/* The remote planner weighs each element of "= ANY" for each partition, and frees nothing. */
#define PLANNER_BYTES_PER_ELEMENT 320

/* So few elements may be searched one by one for each row. */
#define SHORT_ARRAY 16

static bool
column_takes_keys(BloomKeyType actual, BloomKeyType declared)
{
	return bloom_listed_type(actual.type) == bloom_listed_type(declared.type) &&
		   (declared.type != INTERVALOID || bloom_key_arrives_unchanged(actual, declared));
}

bool
bloom_columns_take_keys(const BloomLink *link)
{
	for (int i = 0; i < link->condition.count; i++)
		if (!column_takes_keys(link->condition.actual[i], link->format.columns[i]))
			return false;
	return true;
}

/* The low eleven bits of the modifier, with a sign. */
static int
scale_of(int32 typmod)
{
	int scale = (typmod - VARHDRSZ) & 0x7ff;

	return scale < 0x400 ? scale : scale - 0x800;
}

/* NULL for the column itself. None of these can raise an error. */
static char *
as_fetched(int column, BloomKeyType actual, BloomKeyType declared, int longest_key)
{
	bool is_bounded = actual.typmod >= 0;

	if (declared.typmod < 0 || declared.typmod == actual.typmod)
		return NULL;
	switch (declared.type)
	{
		case VARCHAROID:
			/* Excess spaces are cut off, which leaves a string of the full length. */
			if ((is_bounded && actual.typmod < declared.typmod) ||
				longest_key < declared.typmod - VARHDRSZ)
				return NULL;
			break;
		case NUMERICOID:
			if (is_bounded && scale_of(actual.typmod) <= scale_of(declared.typmod))
				return NULL;
			return psprintf("round(c%d, %d)", column, scale_of(declared.typmod));
		case TIMEOID:
		case TIMESTAMPOID:
		case TIMESTAMPTZOID:
			if ((is_bounded ? actual.typmod : MAX_TIMESTAMP_PRECISION) <= declared.typmod)
				return NULL;
			break;
		default:
			/* char(n) gains or loses only spaces, which its equality ignores. */
			Assert(declared.type == BPCHAROID);
			return NULL;
	}
	return psprintf("c%d::%s", column, format_type_with_typemod(declared.type, declared.typmod));
}

void
bloom_choose_operands(BloomLink *link, const BloomKeyTraits *traits)
{
	BloomCondition *condition = &link->condition;

	for (int i = 0; i < condition->count; i++)
	{
		BloomKeyType actual = condition->actual[i];
		BloomKeyType declared = link->format.columns[i];
		Oid type = column_takes_keys(actual, declared) ? actual.type : declared.type;

		/* Stock's lookups would find what the column has come to hold since we asked. */
		if (link->as_lookups)
			type = declared.type;
		condition->types[i] = type == VARCHAROID ? TEXTOID : type;
		condition->operands[i] = link->as_lookups ? NULL
												  : as_fetched(condition->columns[i], actual,
															   declared, traits->longest[i]);
	}
}

static bool
array_will_do(const BloomLink *link, double keys, int copies)
{
	return (link->hashes_arrays || keys <= SHORT_ARRAY) &&
		   keys * copies * PLANNER_BYTES_PER_ELEMENT <= 2 * bloom_remote_memory(link->table);
}

static bool
has_bare_operands(const BloomCondition *condition)
{
	for (int i = 0; i < condition->count; i++)
		if (condition->operands[i] != NULL)
			return false;
	return true;
}

/* Were two keys equal as values of another type, each would find the same rows. */
static bool
lookups_find_rows_once(const BloomLink *link)
{
	for (int i = 0; i < link->condition.count; i++)
		if (!column_takes_keys(link->condition.actual[i], link->format.columns[i]) &&
			!type_is_collatable(link->condition.types[i]))
			return false;
	return true;
}

static bool
lookups_will_do(const BloomLink *link, double keys)
{
	return !link->target->ordered && lookups_find_rows_once(link) &&
		   (link->as_lookups || (link->index_has_key && bloom_lookups_pay(link->table, keys)));
}

/*
 * "= ANY" is best where it can be had: the remote planner then chooses between index and scan. But
 * unlike "=", it does not pass from one table of a view to those that are joined with it.
 */
void
bloom_choose_list_form(BloomLink *link, double keys)
{
	BloomCondition *condition = &link->condition;
	bool reaches_index = link->as_lookups || (!link->fenced && has_bare_operands(condition));
	bool array_reaches_index = reaches_index && array_will_do(link, keys, link->parts);
	BloomForm form = FORM_ARRAY;

	condition->fenced = false;
	condition->searched = Max(link->indexed_column, 0);
	if (reaches_index && lookups_will_do(link, keys) &&
		(condition->count > 1 || !array_reaches_index || !link->rereadable))
		form = FORM_LOOKUPS;
	else if (!array_reaches_index && !link->as_lookups)
	{
		condition->fenced = true;
		if (condition->count > 1 || !array_will_do(link, keys, 1))
			form = FORM_HASHED;
	}
	condition->needs_no_facts = link->as_lookups && form == FORM_ARRAY;
	bloom_link_set_form(link, form);
}
