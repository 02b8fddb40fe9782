/*
 * explain.c
 *	  What EXPLAIN ANALYZE and joinery.log_decisions say of an Automatic Index.
 */
#include "postgres.h"

#include "join_nodes/automatic_index/state.h"

static const char *const obstacles[] = {[OBSTACLE_TOO_LITTLE_WORK] = "too little work",
										[OBSTACLE_NO_COMPLETE_CALL] = "no call needed all rows",
										[OBSTACLE_NO_LOOKUP] = "no condition can be searched",
										[OBSTACLE_SERIALIZABLE] = "the transaction is serializable",
										[OBSTACLE_NULL] = "a NULL is in the way",
										[OBSTACLE_TOO_LARGE] = "the rows do not fit in memory"};

void
add_figures(Figures *totals, const Figures *more)
{
	totals->switches += more->switches;
	totals->calls_before_switch = Max(totals->calls_before_switch, more->calls_before_switch);
	totals->rows_loaded += more->rows_loaded;
	totals->calls_foreseen += more->calls_foreseen;
	totals->calls_answered += more->calls_answered;
	totals->calls_repeated += more->calls_repeated;
	totals->peak_bytes = Max(totals->peak_bytes, more->peak_bytes);
	totals->obstacle = Max(totals->obstacle, more->obstacle);
}

static void
explain_switch(const AutomaticIndex *index, const Figures *totals, ExplainState *es)
{
	ExplainPropertyBool("Switched", totals->switches > 0, es);
	if (totals->switches == 0)
	{
		ExplainPropertyText("Reason", obstacles[totals->obstacle], es);
		return;
	}
	ExplainPropertyInteger("Calls Before Switch", NULL, totals->calls_before_switch, es);
	if (index->lookup.search != NULL)
		ExplainPropertyText("Structure", index->lookup.search->method->join.name, es);
	if (totals->switches > 1)
		ExplainPropertyInteger("Loads", NULL, totals->switches, es);
	if (!index->site.hides_rows)
		ExplainPropertyInteger("Rows Loaded", NULL, totals->rows_loaded, es);
	if (totals->calls_foreseen > 0)
		ExplainPropertyInteger("Calls Foreseen", NULL, totals->calls_foreseen, es);
	ExplainPropertyInteger("Calls Answered", NULL, totals->calls_answered, es);
}

void
explain_automatic_index(CustomScanState *node, List *ancestors, ExplainState *es)
{
	const AutomaticIndex *index = (AutomaticIndex *) node;
	Figures totals = index->worker_figures;

	if (!es->analyze)
		return;
	add_figures(&totals, &index->figures);
	if (index->site.kind != SITE_OPAQUE)
		explain_switch(index, &totals, es);
	if (index->cache_keys != NIL)
		ExplainPropertyInteger("Calls Repeated", NULL, totals.calls_repeated, es);
	if (totals.peak_bytes > 0 && !index->site.hides_rows)
		ExplainPropertyInteger("Peak Memory", "kB", (totals.peak_bytes + 1023) / 1024, es);
}

/* Its decision is made while it runs, and so is logged at the end. */
void
log_automatic_index(const AutomaticIndex *index)
{
	const Figures *figures = &index->figures;

	if (!log_decisions || !index->usage.ran || index->site.kind == SITE_OPAQUE)
		return;
	if (figures->switches > 0)
		ereport(LOG,
				errmsg("joinery: an Automatic Index switched after %lld calls, and answered %lld",
					   (long long) figures->calls_before_switch,
					   (long long) figures->calls_answered),
				errhidecontext(true));
	else
		ereport(
			LOG,
			errmsg("joinery: an Automatic Index did not switch: %s", obstacles[figures->obstacle]),
			errhidecontext(true));
}
