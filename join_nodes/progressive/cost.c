/*
 * cost.c
 *	  The cost of a Progressive Merge Join.
 */
#include "postgres.h"

#include "miscadmin.h"

#include "join_nodes/planner/step_costs.h"
#include "join_nodes/progressive/cost.h"
#include "join_nodes/progressive/state.h"

#define SWEEP_ROW_NS 10.0
#define EXTENT_NS 15.0	  /* for each row and axis */
#define FRESH_BYTE_NS 0.6 /* touched for the first time */
#define CANDIDATE_NS 5.0
#define SETUP_NS 3000.0

/* Early joins sort and sweep their samples again. */
#define EARLY_JOINS_SHARE 0.2

/* The rest is for the batches of the other input, and for file buffers. */
#define KEPT_SHARE_OF_MEMORY 0.8

double
bytes_in_memory(const Path *path, const Shape *shape)
{
	return path->rows *
		   (packed_row_bytes(path) + sizeof(SortItem) + sizeof(Span) * (1 + shape->axis_count));
}

/* Reading an input, and sorting and sweeping it in memory. */
static Cost
cost_in_memory(const Path *path, const Shape *shape, Cost expressions)
{
	bool coded = shape->axis_count == 0 || shape->axis[0].order != ORDER_COMPARED;

	return path->total_cost - path->startup_cost + cost_of_packing(path) +
		   cost_of_sorting(path->rows, coded) + expressions * path->rows +
		   cost_of_nanoseconds(path->rows * (SWEEP_ROW_NS + EXTENT_NS * shape->axis_count));
}

/* Writing an input's rows as runs, or else reading and merging them. */
static Cost
cost_of_half_pass(const Path *path)
{
	return cost_of_spilling(path->rows, packed_row_bytes(path)) / 2;
}

void
cost_progressive_join(const JoinRequest *request, const Shape *shape, Cost operand_cost,
					  JoinOffer *offer)
{
	const Path *kept = offer->input[shape->kept];
	const Path *other = offer->input[OTHER_SIDE(shape->kept)];
	double copies = shape->shared ? request->rel[INNER_SIDE]->rows / Max(kept->rows, 1) : 1;
	double memory = (double) work_mem * 1024;
	double kept_bytes = copies * bytes_in_memory(kept, shape);
	double all_bytes = kept_bytes + bytes_in_memory(other, shape);
	bool spills = (shape->ordered ? all_bytes : kept_bytes) > memory * KEPT_SHARE_OF_MEMORY;
	/* Runs fill half of memory, and each pass divides their number by the fan-in. */
	double passes = Max(
		log(2 * all_bytes / memory) / log(run_merger_fan_in(REDUCE_SHARE((Size) memory), 0)), 1);
	Cost setup = cost_of_nanoseconds(SETUP_NS) + kept->startup_cost + other->startup_cost;
	Cost joining = cost_of_nanoseconds(CANDIDATE_NS * offer->pairs);
	Cost kept_cost;
	Cost other_cost;

	kept_cost = cost_in_memory(kept, shape, operand_cost / 2);
	other_cost = cost_in_memory(other, shape, operand_cost / 2);
	if (spills)
	{
		kept_cost += cost_of_half_pass(kept) * (2 * passes - 1);
		other_cost += cost_of_half_pass(other) * (2 * passes - 1);
		joining += cost_of_half_pass(kept) * copies + cost_of_half_pass(other);
	}
	else
	{
		/* Every process holds all of a kept input. */
		kept_cost += cost_of_nanoseconds(FRESH_BYTE_NS * kept_bytes);
		if (shape->shared)
			kept_cost += cost_of_half_pass(kept) * (1 + copies);
	}

	double first_batch = Min(kept->rows / BATCHES_PER_KEPT_INPUT / Max(other->rows, 1), 1);

	offer->startup_cost =
		setup + kept_cost + other_cost * (spills || shape->ordered ? 1 : first_batch);
	offer->total_cost = setup + kept_cost + other_cost + joining;
	if (shape->early)
	{
		/*
		 * The start-up cost is that of the share f of the result that the query wants, as the
		 * planner takes progress to be linear.  It needs sqrt(f) of both inputs.
		 */
		Cost samples = 2 * sqrt(join_wanted_share(request) * kept_cost * other_cost);

		offer->total_cost += EARLY_JOINS_SHARE * Min(kept_cost, other_cost);
		offer->startup_cost = Min(offer->startup_cost, setup + samples);
	}
}
