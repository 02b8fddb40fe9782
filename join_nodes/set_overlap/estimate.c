/*
 * estimate.c
 *	  Row estimates for conditions on two sets, and the cost of the set functions.
 *
 * As the server does for equality, we assume that the elements of the less varied side are among
 * those of the other. The overlap of two sets is then binomial, and is averaged over their sizes.
 * The most popular elements are taken one by one, as each can add no more than 1 to an overlap.
 */
#include "postgres.h"

#include "catalog/pg_statistic.h"
#include "commands/vacuum.h"
#include "nodes/nodeFuncs.h"
#include "nodes/supportnodes.h"
#include "optimizer/optimizer.h"
#include "optimizer/paths.h"
#include "utils/lsyscache.h"
#include "utils/selfuncs.h"

#include "join_nodes/planner/step_costs.h"
#include "join_nodes/planner/corrections.h"
#include "join_nodes/set_overlap/estimate.h"
#include "join_nodes/planner/ahead.h"

PG_FUNCTION_INFO_V1(joinery_set_support);

/* Without statistics; together they give && the server's own default selectivity. */
#define DEFAULT_SIZE 10
#define DEFAULT_COLLISION 5e-5
#define DEFAULT_ROWS 1000

#define JSONB_ELEMENT_BYTES 12
#define TRIGRAM_COLLISION 1e-3
#define TRIGRAMS_IN_USE 30000

/* For a threshold that is not known until run time. */
#define DEFAULT_OVERLAP_SHARE 0.25
#define DEFAULT_JACCARD 0.5

/* ANALYZE lists ten elements for each unit of its target, and none below this share of all. */
#define LISTED_ELEMENTS (10 * Max(default_statistics_target, 1))
#define LEAST_LISTED_SHARE (0.063 / LISTED_ELEMENTS)

/* If that list is full, the others are taken to have these shares of its least frequency. */
#define TYPICAL_UNLISTED 0.5
#define RAREST_UNLISTED 0.0625

#define POPULAR_FREQUENCY 0.1

/* Sizes are divided by, so a column of empty sets is given this one. */
#define MIN_SIZE 0.01

/* Above this variance, a binomial distribution is near enough to a normal one. */
#define NORMAL_VARIANCE 25

/* A term below this share of a sum, or a remainder of a size below it, is left out. */
#define NEGLIGIBLE 1e-3

/* A call of set_overlap(), as measured. */
#define CALL_NS 40.0
#define CALL_ELEMENT_NS 4.0

static set_rel_pathlist_hook_type previous_hook;

static void
assume_size(SetStatistics *stats, double size)
{
	stats->size = size;
	for (int i = 0; i < SIZE_QUANTILES; i++)
		stats->sizes[i] = size;
}

/* The histogram of sizes ends with their mean. */
static bool
read_sizes(HeapTuple tuple, SetStatistics *stats)
{
	AttStatsSlot slot;

	if (!get_attstatsslot(&slot, tuple, STATISTIC_KIND_DECHIST, InvalidOid, ATTSTATSSLOT_NUMBERS))
		return false;

	int bounds = slot.nnumbers - 1;

	if (bounds > 0)
	{
		stats->size = Max(slot.numbers[bounds], MIN_SIZE);
		for (int i = 0; i < SIZE_QUANTILES; i++)
			stats->sizes[i] = slot.numbers[(2 * i + 1) * bounds / (2 * SIZE_QUANTILES)];
	}
	free_attstatsslot(&slot);
	return bounds > 0;
}

static void
note_popular(SetStatistics *stats, double frequency)
{
	int place = stats->npopular;

	for (; place > 0 && stats->popular[place - 1] < frequency; place--)
		stats->popular[place] = stats->popular[place - 1];
	stats->popular[place] = frequency;
	stats->npopular = Min(stats->npopular + 1, MAX_POPULAR);
}

/* The frequencies of the common elements end with the least, the greatest, and that of NULL. */
static void
read_frequencies(HeapTuple tuple, double rows, SetStatistics *stats)
{
	AttStatsSlot slot;
	double unlisted = stats->size;
	double squares = 0;
	int listed = 0;

	/* An unlisted element is in one row at least, and too rare to list. */
	double rarest = 1 / rows;
	double frequency = sqrt(rarest * Max(rarest, stats->size * LEAST_LISTED_SHARE));

	if (get_attstatsslot(&slot, tuple, STATISTIC_KIND_MCELEM, InvalidOid, ATTSTATSSLOT_NUMBERS))
	{
		listed = Max(slot.nnumbers - 3, 0);
		for (int i = 0; i < listed; i++)
		{
			if (slot.numbers[i] >= POPULAR_FREQUENCY)
				note_popular(stats, slot.numbers[i]);
			unlisted -= slot.numbers[i];
			squares += (double) slot.numbers[i] * slot.numbers[i];
		}
		if (listed >= LISTED_ELEMENTS)
		{
			frequency = slot.numbers[listed] * TYPICAL_UNLISTED;
			rarest = Max(rarest, slot.numbers[listed] * RAREST_UNLISTED);
		}
		free_attstatsslot(&slot);
	}
	unlisted = Max(unlisted, 0);
	stats->collision = (squares + unlisted * frequency) / (stats->size * stats->size);
	stats->domain = listed + unlisted / rarest;
}

/* The server keeps no statistics of such elements, but the values' width tells how many they are.
 */
static void
guess_from_width(SetSource source, SetStatistics *stats)
{
	if (source == SOURCE_TRIGRAMS)
	{
		stats->collision = TRIGRAM_COLLISION;
		stats->domain = Min(stats->domain, TRIGRAMS_IN_USE);
	}
	if (stats->width > 0)
		assume_size(stats,
					ceil(stats->width / (source == SOURCE_TRIGRAMS ? 1 : JSONB_ELEMENT_BYTES)));
}

static void
read_statistics(PlannerInfo *root, Expr *set, SetSource source, SetStatistics *stats)
{
	bool is_scalar = source == SOURCE_SCALAR;
	VariableStatData variable;

	examine_variable(root, (Node *) set, 0, &variable);

	double rows = variable.rel ? Max(variable.rel->tuples, 1) : DEFAULT_ROWS;
	HeapTuple tuple = variable.statsTuple;

	*stats = (SetStatistics){.present = 1, .collision = DEFAULT_COLLISION};
	assume_size(stats, is_scalar ? 1 : DEFAULT_SIZE);
	stats->domain = rows * stats->size;
	if (HeapTupleIsValid(tuple))
	{
		stats->present = 1 - ((Form_pg_statistic) GETSTRUCT(tuple))->stanullfrac;
		stats->width = ((Form_pg_statistic) GETSTRUCT(tuple))->stawidth;
	}
	if (is_scalar)
	{
		bool is_default;

		stats->domain = get_variable_numdistinct(&variable, &is_default);
		stats->collision = 1 / stats->domain;
		stats->measured = !is_default;
	}
	else if (source >= SOURCE_JSONB_KEYS)
		guess_from_width(source, stats);
	else if (HeapTupleIsValid(tuple) && read_sizes(tuple, stats))
	{
		read_frequencies(tuple, rows, stats);
		stats->measured = true;
	}
	ReleaseVariableStats(variable);
}

/* The chance of at least "need" successes. */
static double
binomial_tail(double trials, double chance, double need)
{
	if (need <= 0)
		return 1;
	if (need > trials || chance <= 0)
		return 0;
	if (chance >= 1)
		return 1;

	double mean = trials * chance;
	double variance = mean * (1 - chance);

	if (variance > NORMAL_VARIANCE)
		return erfc((need - 0.5 - mean) / sqrt(2 * variance)) / 2;

	/* Add up the side that lies away from the mean, whose terms shrink. */
	bool upwards = need > mean;
	double k = upwards ? need : need - 1;
	double term = exp(lgamma(trials + 1) - lgamma(k + 1) - lgamma(trials - k + 1) +
					  k * log(chance) + (trials - k) * log1p(-chance));
	double odds = chance / (1 - chance);
	double sum = 0;

	while (term > sum * NEGLIGIBLE)
	{
		sum += term;
		term *= upwards ? (trials - k) / (k + 1) * odds : k / (trials - k + 1) / odds;
		k += upwards ? 1 : -1;
	}
	return upwards ? sum : 1 - sum;
}

/* The chance of a collision among the elements that follow the most popular ones. */
static double
collision_without(const SetStatistics *stats, int npopular)
{
	double squares = stats->collision * stats->size * stats->size;
	double size = stats->size;

	for (int i = 0; i < npopular; i++)
	{
		squares -= stats->popular[i] * stats->popular[i];
		size -= stats->popular[i];
	}
	return size > NEGLIGIBLE ? Max(squares, 0) / (size * size) : 0;
}

static double
collision_between(const SetEstimate *estimate, int npopular)
{
	const SetStatistics *set = estimate->set;

	if (set[0].measured != set[1].measured)
		return set[set[1].measured].collision;
	return Min(collision_without(&set[0], npopular), collision_without(&set[1], npopular));
}

/* The chance that two sets of these sizes share at least "need" elements. */
static double
chance_of_overlap(const SetEstimate *estimate, const double sizes[2], int npopular, double need)
{
	double sharing[MAX_POPULAR + 1] = {1}; /* the chance of sharing so many popular elements */
	double others[2] = {sizes[0], sizes[1]};
	double chance = 0;

	for (int i = 0; i < npopular; i++)
	{
		double in_both = 1;

		for (int s = 0; s < 2; s++)
		{
			const SetStatistics *set = &estimate->set[s];
			double in_set = 1 - pow(Max(1 - set->popular[i], 0), sizes[s] / set->size);

			in_both *= in_set;
			others[s] = Max(others[s] - in_set, 0);
		}
		for (int count = i + 1; count >= 0; count--)
			sharing[count] =
				sharing[count] * (1 - in_both) + (count > 0 ? sharing[count - 1] * in_both : 0);
	}

	double success = Max(others[0], others[1]) * collision_between(estimate, npopular);

	for (int count = 0; count <= npopular; count++)
		chance +=
			sharing[count] * binomial_tail(ceil(Min(others[0], others[1])), success, need - count);
	return need > Min(sizes[0], sizes[1]) ? 0 : chance;
}

static SetDemand
likely_demand(PlannerInfo *root, const SetClause *clause, const SetEstimate *estimate)
{
	SetCondition condition = set_clause_condition(clause);

	if (clause->threshold_is_setting)
		return set_condition_demand(&condition, trigram_threshold(), false);
	if (clause->threshold == NULL)
		return (SetDemand){.overlap = clause->test == SET_INTERSECTS};

	Const *value = value_while_planning(root, clause->threshold);
	double size = Min(estimate->set[0].size, estimate->set[1].size);

	if (value != NULL)
		return set_condition_demand(&condition, value->constvalue, value->constisnull);
	if (clause->test == SET_JACCARD)
		return (SetDemand){.overlap = 1, .jaccard = DEFAULT_JACCARD};
	return (SetDemand){.overlap = overlap_at_least(size * DEFAULT_OVERLAP_SHARE)};
}

void
set_clause_estimate(PlannerInfo *root, const SetClause *clause, SetEstimate *estimate)
{
	SetStatistics *a = &estimate->set[0];
	SetStatistics *b = &estimate->set[1];

	read_statistics(root, clause->set[0], clause->source[0], a);
	read_statistics(root, clause->set[1], clause->source[1], b);

	SetDemand demand = likely_demand(root, clause, estimate);
	int npopular = clause->test == SET_IS_CONTAINED ? 0 : Min(a->npopular, b->npopular);
	double sum = 0;

	for (int i = 0; i < SIZE_QUANTILES * SIZE_QUANTILES; i++)
	{
		double sizes[2] = {a->sizes[i / SIZE_QUANTILES], b->sizes[i % SIZE_QUANTILES]};
		double need =
			overlap_at_least(demand.jaccard / (1 + demand.jaccard) * (sizes[0] + sizes[1]));

		need = clause->test == SET_IS_CONTAINED ? sizes[0] : Max(need, demand.overlap);
		sum += chance_of_overlap(estimate, sizes, npopular, need);
	}
	estimate->overlap = a->size * b->size * collision_between(estimate, 0);
	estimate->selectivity = a->present * b->present * sum / (SIZE_QUANTILES * SIZE_QUANTILES);
	CLAMP_PROBABILITY(estimate->selectivity);
}

/* The server's estimate for an OR of equalities is good.  The first set is the outer row's. */
void
estimate_alternatives(const JoinRequest *request, RestrictInfo *rinfo, int count,
					  SetEstimate *estimate)
{
	for (JoinSide side = OUTER_SIDE; side <= INNER_SIDE; side++)
	{
		estimate->set[side] = (SetStatistics){.domain = request->rel[side]->rows * count};
		assume_size(&estimate->set[side], count);
	}
	estimate->overlap = estimate->selectivity =
		join_matching_pairs(request, list_make1(rinfo)) / join_matching_pairs(request, NIL);
}

/*
 * A support function is asked only about boolean calls, and never sees the comparison in
 * "set_overlap(a, b) >= 3". So each such join condition gets its selectivity here, in the cache
 * that the planner consults, before any join is sized.
 */
static void
estimate_join_conditions(PlannerInfo *root, RelOptInfo *rel, Index index, RangeTblEntry *entry)
{
	ListCell *cell;

	if (previous_hook != NULL)
		previous_hook(root, rel, index, entry);
	if (!joinery_enabled || !enable_set_overlap_join || rel->reloptkind != RELOPT_BASEREL)
		return;

	foreach(cell, rel->joininfo)
	{
		RestrictInfo *rinfo = lfirst_node(RestrictInfo, cell);
		SetClause clause;
		SetEstimate estimate;

		/* Of a condition's tables, the first does the work. */
		if (bms_next_member(rinfo->clause_relids, -1) != (int) index ||
			bms_membership(rinfo->clause_relids) != BMS_MULTIPLE || rinfo->norm_selec > 1 ||
			!set_clause_recognise(rinfo->clause, &clause))
			continue;
		set_clause_estimate(root, &clause, &estimate);
		if (clause.test >= SET_OVERLAP || (estimate.set[0].measured && estimate.set[1].measured))
			correct_selectivity(root, rinfo, estimate.selectivity);
	}
}

void
install_set_estimates(void)
{
	previous_hook = set_rel_pathlist_hook;
	set_rel_pathlist_hook = estimate_join_conditions;
}

/* The cost of a call grows with its arrays. */
Datum
joinery_set_support(PG_FUNCTION_ARGS)
{
	SupportRequestCost *request = (SupportRequestCost *) PG_GETARG_POINTER(0);
	double elements = 2 * DEFAULT_SIZE;

	if (!IsA(request, SupportRequestCost))
		PG_RETURN_POINTER(NULL);
	if (request->root != NULL && request->node != NULL && IsA(request->node, FuncExpr))
	{
		ListCell *cell;

		foreach(cell, ((FuncExpr *) request->node)->args)
		{
			Var *column = lfirst(cell);
			SetStatistics stats;

			/* Costs are also asked for before the planner has looked at the tables. */
			if (!IsA(column, Var) || column->varlevelsup > 0 || column->varno <= 0 ||
				column->varno >= request->root->simple_rel_array_size ||
				request->root->simple_rel_array[column->varno] == NULL)
				continue;
			read_statistics(request->root, (Expr *) column, SOURCE_ARRAY, &stats);
			elements += stats.size - DEFAULT_SIZE;
		}
	}
	request->startup = 0;
	request->per_tuple = cost_of_nanoseconds(CALL_NS + CALL_ELEMENT_NS * elements);
	PG_RETURN_POINTER(request);
}
