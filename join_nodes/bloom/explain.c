/*
 * explain.c
 *	  What EXPLAIN says of a Bloom Join.
 */
#include "postgres.h"

#include "join_nodes/bloom/remote/remote.h"

static const char *
scheme_name(bool remote, bool relayed, bool cached)
{
	if (!remote)
		return "local";
	if (cached)
		return relayed ? "cache at the coordinator" : "cache at a participating site";
	return relayed ? "merge at the user's site" : "merge at a participating site";
}

static char *
scan_name(const PlanState *node, ExplainState *es)
{
	char *name = NULL;

	switch (nodeTag(node))
	{
		case T_SeqScanState:
		case T_SampleScanState:
		case T_IndexScanState:
		case T_IndexOnlyScanState:
		case T_BitmapHeapScanState:
		case T_ForeignScanState:
		case T_FunctionScanState:
		case T_ValuesScanState:
		case T_SubqueryScanState:
		case T_CteScanState:
			if (((Scan *) node->plan)->scanrelid > 0)
				name = list_nth(es->rtable_names, (int) ((Scan *) node->plan)->scanrelid - 1);
			break;
		default:
			break;
	}
	return name ? name : "a node above the scans";
}

static void
explain_local(BloomJoin *bloom, const int64 *totals, ExplainState *es)
{
	int64 without_partner = totals[BLOOM_ROWS_REMOVED] + totals[BLOOM_FALSE_POSITIVES];
	int64 filters = Max(totals[BLOOM_FILTERS], 1);
	double false_share = (double) totals[BLOOM_FALSE_PER_BILLION] / (double) filters / 1e9;
	List *places = NIL;
	ListCell *cell;

	foreach(cell, bloom_local_places(bloom))
		places = lappend(places, lfirst(cell) != NULL ? scan_name(lfirst(cell), es) : "the join");
	ExplainPropertyList("Filter Applied At", places, es);
	ExplainPropertyInteger("Filter Size", "bytes", totals[BLOOM_FILTER_BYTES] / filters, es);
	ExplainPropertyInteger("Filter Hashes", NULL, totals[BLOOM_FILTER_HASHES] / filters, es);
	ExplainPropertyInteger("Rows Removed by Bloom Filter", NULL, totals[BLOOM_ROWS_REMOVED], es);
	if (totals[BLOOM_ROWS_UNTESTED] > 0 || es->format != EXPLAIN_FORMAT_TEXT)
		ExplainPropertyInteger("Rows Passed Untested", NULL, totals[BLOOM_ROWS_UNTESTED], es);
	ExplainPropertyFloat("Expected False Positives", NULL, (double) without_partner * false_share,
						 0, es);
	ExplainPropertyInteger("False Positives", NULL, totals[BLOOM_FALSE_POSITIVES], es);
}

/* Only the remote servers know how many rows they have not sent. */
static void
collect_tallies(BloomRemote *remote)
{
	ListCell *cell;

	for (JoinSide side = OUTER_SIDE; side <= INNER_SIDE; side++)
		foreach(cell, remote->links[side])
			if (remote->tally[side] != 0 && ((BloomLink *) lfirst(cell))->was_filtered)
				remote->rows_removed[side] += bloom_fetch_tally(lfirst(cell), remote->tally[side]);
}

static void
explain_addressees(const BloomRemote *remote, ExplainState *es)
{
	List *filtered = NIL;
	List *listed = NIL;
	ListCell *cell;

	for (JoinSide side = OUTER_SIDE; side <= INNER_SIDE; side++)
		foreach(cell, remote->links[side])
		{
			BloomLink *link = lfirst(cell);

			if (link->was_filtered)
				filtered = lappend(filtered, scan_name(link->target->node, es));
			if (link->was_listed)
				listed = lappend(listed, scan_name(link->target->node, es));
		}
	if (filtered != NIL)
		ExplainPropertyList("Filter Sent To", filtered, es);
	if (listed != NIL)
	{
		ExplainPropertyList("Key List Sent To", listed, es);
		ExplainPropertyInteger("Key Lists", NULL, remote->traffic.lists_sent, es);
	}
	if (remote->traffic.scans_skipped > 0)
		ExplainPropertyInteger("Shards Skipped", NULL, remote->traffic.scans_skipped, es);
}

static void
explain_remote(BloomJoin *bloom, const int64 *totals, ExplainState *es)
{
	BloomRemote *remote = bloom->remote;
	const BloomTraffic *traffic = &remote->traffic;
	int64 sent_in_vain = totals[BLOOM_ROWS_REMOVED] + totals[BLOOM_FALSE_POSITIVES];

	collect_tallies(remote);
	explain_addressees(remote, es);
	if (remote->shape.nblocks > 0)
	{
		int64 without_partner = remote->rows_removed[bloom->probe] + sent_in_vain;

		ExplainPropertyInteger("Filter Size", "bytes", (int64) bloom_shape_bytes(remote->shape),
							   es);
		ExplainPropertyInteger("Filter Hashes", NULL, remote->shape.nhashes, es);
		ExplainPropertyFloat("Expected False Positives", NULL,
							 (double) without_partner * remote->false_share, 0, es);
		ExplainPropertyInteger("False Positives", NULL, sent_in_vain, es);
	}
	if (traffic->filters_sent > 0)
		ExplainPropertyInteger("Rows Removed by Bloom Filter", NULL,
							   remote->rows_removed[OUTER_SIDE] + remote->rows_removed[INNER_SIDE],
							   es);
	if (traffic->filters_received > 0)
	{
		ExplainPropertyInteger("Filters Built Remotely", NULL, traffic->filters_received, es);
		ExplainPropertyInteger("Filter Bytes Received", NULL, traffic->bytes_received, es);
	}
	ExplainPropertyInteger("Bytes Sent", NULL, traffic->bytes_sent, es);
	ExplainPropertyFloat("Predicted Bytes Moved", NULL, traffic->predicted_bytes, 0, es);
}

void
bloom_explain(JoineryState *join, const int64 *totals, ExplainState *es)
{
	BloomJoin *bloom = (BloomJoin *) join;
	BloomPlan plan = *(const BloomPlan *) join->spec;
	const BloomRemote *remote = bloom->remote;
	bool ran = es->analyze && join->begun;

	if (join->partial)
		ExplainPropertyText("Hash Table", plan.shares_table ? "shared" : "in each process", es);
	if (join->side[OTHER_SIDE(plan.build)].preserved)
	{
		ExplainPropertyText("Filter From", "neither input", es);
		return;
	}
	ExplainPropertyText("Filter From", plan.build == OUTER_SIDE ? "outer input" : "inner input",
						es);
	if (!ran)
		ExplainPropertyText("Scheme", scheme_name(plan.remote, plan.relay, false), es);
	else if (remote == NULL || !bloom_has_restricted(&remote->traffic))
	{
		ExplainPropertyText("Scheme", scheme_name(false, false, false), es);
		explain_local(bloom, totals, es);
	}
	else
	{
		ExplainPropertyText(
			"Scheme", scheme_name(true, remote->ever_relayed, remote->traffic.differences > 0), es);
		explain_remote(bloom, totals, es);
	}
}
