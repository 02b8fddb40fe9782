/*
 * explain.c
 *	  What EXPLAIN says of a BF Merge Join.
 */
#include "postgres.h"

#include "nodes/makefuncs.h"
#include "utils/builtins.h"
#include "utils/lsyscache.h"
#include "utils/ruleutils.h"

#include "join_nodes/bf_merge/state.h"

/* All are printed from here, since row security can make them secret. */
const JoinCounter bf_merge_counters[] = {
	[LEAVES_READ] = {"Leaves Read", COUNTER_HIDDEN},
	[LEAVES_SKIPPED_BY_BOUNDS] = {"Leaves Skipped by Bounds", COUNTER_HIDDEN},
	[LEAVES_SKIPPED_BY_FILTERS] = {"Leaves Skipped by Filters", COUNTER_HIDDEN},
	[FALSE_POSITIVES] = {"False Positives", COUNTER_HIDDEN},
	[HEAP_FETCHES] = {"Heap Fetches", COUNTER_HIDDEN},
	[OUTER_ROWS_REMOVED] = {"Rows Removed by Outer Filter", COUNTER_HIDDEN},
	[INNER_ROWS_REMOVED] = {"Rows Removed by Inner Filter", COUNTER_HIDDEN},
	[SPILLS] = {"Spills", COUNTER_HIDDEN, .shows_spill = true},
	{NULL, COUNTER_HIDDEN}};

/* Of each table that a pass reads, in the order of the side's scans. */
static List *
index_names(const JoineryState *join, JoinSide side, const ExplainState *es)
{
	const MergeSchedule *schedule = join->spec;
	int count = list_length(join_direct_scans(join, side));
	Oid *indexes = palloc0(count * sizeof(Oid));
	List *names = NIL;

	for (const MergePass *pass = schedule->passes; pass < schedule->passes + schedule->npasses;
		 pass++)
		indexes[pass->table[merge_pass_side(pass, side)]] =
			pass->index[merge_pass_side(pass, side)];
	for (int i = 0; i < count; i++)
	{
		if (!OidIsValid(indexes[i]))
			continue;

		const char *name = get_rel_name(indexes[i]);

		if (name == NULL)
			elog(ERROR, "cache lookup failed for index %u", indexes[i]);
		names = lappend(names,
						pstrdup(es->format == EXPLAIN_FORMAT_TEXT ? quote_identifier(name) : name));
	}
	return names;
}

/* Partitions have the same conditions, so those of the first are shown. */
static void
explain_tables(const JoineryState *join, JoinSide side, ExplainState *es)
{
	Plan *scan = linitial(join_direct_scans(join, side));
	List *names = index_names(join, side, es);

	if (list_length(names) == 1)
		ExplainPropertyText(side == OUTER_SIDE ? "Outer Index" : "Inner Index", linitial(names),
							es);
	else
		ExplainPropertyList(side == OUTER_SIDE ? "Outer Indexes" : "Inner Indexes", names, es);
	if (scan->qual != NIL)
		ExplainPropertyText(side == OUTER_SIDE ? "Outer Filter" : "Inner Filter",
							deparse_expression((Node *) make_ands_explicit(scan->qual),
											   set_deparse_context_plan(es->deparse_cxt, scan,
																		join->input_ancestors),
											   true, false),
							es);
}

void
bf_merge_explain(JoineryState *join, const int64 *totals, ExplainState *es)
{
	const MergeSchedule *schedule = join->spec;
	const MergeSpec *spec = &schedule->spec;

	for (JoinSide side = OUTER_SIDE; side <= INNER_SIDE; side++)
	{
		if (OidIsValid(spec->index[side]))
			explain_tables(join, side, es);
	}
	if (schedule->npasses > 1)
		ExplainPropertyInteger("Passes", NULL, schedule->npasses, es);
	if (!es->analyze || spec->has_hidden_rows)
		return;
	for (MergeCounter counter = LEAVES_READ; counter <= INNER_ROWS_REMOVED; counter++)
	{
		if (counter <= HEAP_FETCHES || totals[counter] > 0 || es->format != EXPLAIN_FORMAT_TEXT)
			ExplainPropertyInteger(bf_merge_counters[counter].label, NULL, totals[counter], es);
	}
}
