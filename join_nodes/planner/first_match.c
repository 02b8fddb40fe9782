/*
 * first_match.c
 *	  The pairs that a semi or anti join tries before each outer row has matched.
 */
#include "postgres.h"

#include <math.h>

#include "join_nodes/planner/planning.h"

/* The pairs that match, as told by the nodes that can use more than the keys; or -1. */
static double
matches_known_to_nodes(JoinRequest *request)
{
	double least = -1;

	if (list_length(request->keys) == list_length(request->conditions))
		return -1;
	for (int i = 0; request->methods[i] != NULL; i++)
	{
		request->method = request->methods[i];
		if (*request->method->enabled && request->method->count_matches != NULL)
		{
			double matches = request->method->count_matches(request);

			if (matches >= 0 && (least < 0 || matches < least))
				least = matches;
		}
	}
	return least;
}

/* Sets request->tried_share.  Stock's paths pay for those pairs too if a node can avoid them. */
void
estimate_tries(JoinRequest *request)
{
	request->tried_share = 1;
	if (!join_type_stops_at_first_match(request->jointype))
		return;

	double known = matches_known_to_nodes(request);
	double matches = known >= 0 ? known : join_matching_pairs(request, request->conditions);
	double per_row = Max(matches, 1) / Max(request->rel[OUTER_SIDE]->rows, 1);

	request->tried_share = -expm1(-per_row) / per_row;
	if (known >= 0)
		correct_first_match_costs(request);
}
