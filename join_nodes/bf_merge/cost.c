/*
 * cost.c
 *	  The rows and the cost of a BF Merge Join.
 *
 * For few keys the rival is an index nested loop, and pages are charged as in that. For many, pages
 * are read in ascending order, those of the heap with prefetch, and cost less.
 */
#include "postgres.h"

#include "access/sysattr.h"
#include "optimizer/cost.h"
#include "optimizer/optimizer.h"
#include "optimizer/paths.h"
#include "optimizer/restrictinfo.h"
#include "utils/spccache.h"

#include "support/normalized_keys.h"
#include "join_nodes/bf_merge/cost.h"
#include "join_nodes/bf_merge/merge_walk.h"
#include "join_nodes/bf_merge/partitionwise.h"
#include "join_nodes/bf_merge/sample.h"
#include "join_nodes/planner/corrections.h"
#include "join_nodes/planner/decisions.h"
#include "join_nodes/planner/step_costs.h"

/* Measured on cached data. */
#define STARTUP_NS 80000.0
#define SEGMENT_NS 300.0	/* stepping to a segment and testing its filter */
#define LEAF_NS 700.0		/* reading a leaf */
#define WORD_KEY_NS 1.0		/* matching one of its keys, if that is a word */
#define OTHER_KEY_NS 12.0	/* and if not */
#define CONFIRM_NS 30.0		/* comparing two keys that seem to match */
#define SORTED_ROW_NS 40.0	/* taking in a row of a sorted input, and probing with it */
#define EXISTENCE_NS 6.0	/* finding that a row is all-visible */
#define INDEX_ROW_NS 30.0	/* making a row from an index entry */
#define HEAP_ROW_NS 200.0	/* fetching a row from a pinned heap page */
#define HEAP_VISIT_NS 250.0 /* pinning that page */

#define DESCENT_PAGES 2 /* the metapage and the root */
#define MANY_KEYS 5000
#define READ_AHEAD_DEPTH 4

/* The share of an index's pages that hold its filters, and of leaves that they open in vain. */
#define FILTER_PAGE_SHARE 0.13
#define FALSE_POSITIVE_SHARE 0.03

/* Sampling takes some hundred microseconds; a join that costs less than this does without. */
#define MIN_COST_TO_SAMPLE cost_of_nanoseconds(2e6)
#define MIN_COST_TO_PROBE                                                                          \
	cost_of_nanoseconds(2e5) /* with a histogram's values, which is quicker                        \
							  */

/* An estimate that is this near to the measurement is left alone. */
#define TOLERATED_ERROR 2.0

/* Beyond so many passes, one is sampled for several. */
#define MAX_SAMPLED_PASSES 16

/* A pass of the join.  Its arrays, and the "sides" of the functions that take one, are by role. */
typedef struct Pass
{
	const MergePlan *plan;
	const MergePass *planned;
	RelOptInfo *rel[2];
	IndexOptInfo *index[2]; /* NULL for an input that comes sorted */
	double share;			/* of the join's pairs, if they are spread evenly */
	Overlap overlap;
} Pass;

/* The work that a pass is expected to do. */
typedef struct Workload
{
	double entries[2]; /* of a side's index within the range, or rows of its input */
	double matched[2]; /* those that have a partner */
	double pairs;	   /* of rows that pass their tables' conditions */
	double active[2];  /* see Overlap */
	double hit[2];
	bool has_filters[2];
	bool key_is_word;
} Workload;

static inline double
one_minus_exp(double x)
{
	return -expm1(-x);
}

static double
entries_of(const Pass *pass, JoinSide side)
{
	return Max(pass->index[side] != NULL ? pass->index[side]->tuples : pass->rel[side]->rows, 1);
}

/* The share of a side's entries that pass its conditions; not 0, even if it is known to be empty.
 */
static double
passing_share(const Pass *pass, JoinSide side)
{
	return Min(1, Max(pass->rel[side]->rows, 1) / entries_of(pass, side));
}

/* The planner's own view, in which the keys of the side with fewer of them all match. */
static void
assume_overlap(Pass *pass, double join_pairs)
{
	Overlap *overlap = &pass->overlap;
	double pairs = join_pairs * pass->share /
				   (passing_share(pass, OUTER_SIDE) * passing_share(pass, INNER_SIDE));

	*overlap = (Overlap){.pairs = pairs};
	for (JoinSide side = OUTER_SIDE; side <= INNER_SIDE; side++)
	{
		overlap->matched[side] = Min(1, pairs / entries_of(pass, side));
		overlap->active[side] = overlap->hit[side] = 1;
		overlap->has_filters[side] = pass->plan->keys[0]->hashable;
	}
}

static double
measured_pairs(const Pass *pass)
{
	return pass->overlap.pairs * passing_share(pass, OUTER_SIDE) * passing_share(pass, INNER_SIDE);
}

/* "others_share" of the pairs meet the conditions that the node does not decide. */
static double
measured_rows(const Pass *pass, double others_share)
{
	const Overlap *overlap = &pass->overlap;
	double outer_rows = pass->rel[OUTER_SIDE]->rows;
	double pairs = measured_pairs(pass) * others_share;
	double with_key = overlap->matched[OUTER_SIDE] * entries_of(pass, OUTER_SIDE);
	double partners = Max(1, overlap->pairs / Max(with_key, 1));
	double matched =
		outer_rows * overlap->matched[OUTER_SIDE] *
		(1 - pow(1 - Min(1, passing_share(pass, INNER_SIDE) * others_share), partners));

	switch (pass->planned->jointype)
	{
		case JOIN_SEMI:
			return matched;
		case JOIN_ANTI:
			return outer_rows - matched;
		case JOIN_LEFT:
			return pairs + outer_rows - matched;
		default:
			return pairs;
	}
}

static void
correct_rows(const MergePlan *plan, const Pass *passes)
{
	const JoinRequest *request = plan->request;
	List *others = list_difference_ptr(request->conditions, plan->offer.decided);
	double others_share = join_matching_pairs(request, others) /
						  (request->rel[OUTER_SIDE]->rows * request->rel[INNER_SIDE]->rows);
	double estimated = request->joinrel->rows;
	double rows = 0;
	bool has_hot_key = false;

	for (int i = 0; i < plan->schedule->npasses; i++)
	{
		rows += measured_rows(&passes[i], others_share);
		has_hot_key |= passes[i].overlap.has_hot_key;
	}

	/* Where a full join's WHERE has dropped the pairs, it has done what it is for. */
	if (request->jointype != JOIN_FULL || passes[0].planned->jointype != JOIN_ANTI)
		rows *= clauselist_selectivity(request->root, request->filters, 0, request->jointype,
									   request->extra->sjinfo);
	rows = clamp_row_est(rows);
	if (rows > estimated * TOLERATED_ERROR || (rows < estimated / TOLERATED_ERROR && !has_hot_key))
		join_correct_rows(request, rows);
}

static int
samples_worth_taking(const MergePlan *plan)
{
	const RelOptInfo *joinrel = plan->request->joinrel;

	if (plan->spec.has_hidden_rows)
		return 0;
	if (plan->request->forced || joinrel->pathlist == NIL)
		return MAX_SAMPLED_PASSES;
	return (int) Min(MAX_SAMPLED_PASSES,
					 ((Path *) linitial(joinrel->pathlist))->total_cost / MIN_COST_TO_SAMPLE);
}

/* Samples the largest of some passes, and takes the others to be like it. */
static void
sample_passes(Pass *passes, int count)
{
	Pass *largest = passes;

	for (Pass *pass = passes; pass < passes + count; pass++)
		largest = pass->share > largest->share ? pass : largest;

	MergeSpec spec = merge_spec_of_pass(&largest->plan->spec, largest->planned);
	Overlap overlap;

	sample_overlap(&spec, largest->index, &overlap);
	if (overlap.has_hot_key)
		overlap.pairs = Max(overlap.pairs, largest->overlap.pairs);
	for (Pass *pass = passes; pass < passes + count; pass++)
	{
		pass->overlap = overlap;
		pass->overlap.pairs *= pass->share / largest->share;
	}
}

static void
scale_overlap(Overlap *overlap, double factor)
{
	overlap->pairs *= factor;
	for (JoinSide side = OUTER_SIDE; side <= INNER_SIDE; side++)
		overlap->matched[side] = Min(1, overlap->matched[side] * factor);
}

static void
probe_with_histogram(Pass *pass, JoinSide plain)
{
	const MergePlan *plan = pass->plan;
	Overlap *overlap = &pass->overlap;

	if (entries_of(pass, plain) * cost_of_nanoseconds(SORTED_ROW_NS) < MIN_COST_TO_PROBE)
		return;

	double share =
		sample_histogram(plan->request->root, &plan->spec, pass->index[OTHER_SIDE(plain)], plain,
						 plan->keys[0]->expr[plain]);

	if (share >= 0)
		scale_overlap(overlap, Min(1, share / overlap->matched[plain]));
}

static bool
has_supposed_index(const Pass *passes, int count)
{
	for (const Pass *pass = passes; pass < passes + count; pass++)
		for (JoinSide side = OUTER_SIDE; side <= INNER_SIDE; side++)
			if (pass->index[side] != NULL && pass->index[side]->hypothetical)
				return true;
	return false;
}

/* The adviser has sampled the tables in place of its indexes. */
static void
suppose_overlaps(const MergePlan *plan, Pass *passes, double join_pairs)
{
	const JoinRequest *request = plan->request;
	const Listener *adviser = listener_of(request->root);
	double pairs = (adviser != NULL ? adviser->supposed_selectivity : 0) *
				   request->rel[OUTER_SIDE]->rows * request->rel[INNER_SIDE]->rows;

	if (pairs == 0)
		return;
	for (int i = 0; i < plan->schedule->npasses; i++)
		scale_overlap(&passes[i].overlap, pairs / join_pairs);
	if (plan->index[OUTER_SIDE] != NULL && plan->index[INNER_SIDE] != NULL)
		correct_rows(plan, passes);
}

static void
find_overlaps(const MergePlan *plan, Pass *passes)
{
	JoinSide plain = plan->index[OUTER_SIDE] == NULL ? OUTER_SIDE : INNER_SIDE;
	double join_pairs = join_matching_pairs(plan->request, plan->offer.decided);
	int count = plan->schedule->npasses;
	int samples = samples_worth_taking(plan);

	for (int i = 0; i < count; i++)
		assume_overlap(&passes[i], join_pairs);
	if (samples == 0)
		return;
	if (has_supposed_index(passes, count))
	{
		suppose_overlaps(plan, passes, join_pairs);
		return;
	}
	if (plan->index[plain] == NULL)
	{
		probe_with_histogram(passes, plain);
		return;
	}

	int stride = (count + samples - 1) / samples;

	for (int first = 0; first < count; first += stride)
		sample_passes(passes + first, Min(stride, count - first));
	if (stride == 1)
		correct_rows(plan, passes);
}

/* Whether the side's index has every column that the join reads of it. */
static bool
index_suffices(const Pass *pass, JoinSide side)
{
	const JoinRequest *request = pass->plan->request;
	const IndexOptInfo *index = pass->index[side];
	List *tests = list_concat(list_difference_ptr(request->conditions, pass->plan->offer.decided),
							  request->filters);
	List *exprs =
		list_concat(extract_actual_clauses(tests, false), request->joinrel->reltarget->exprs);
	Bitmapset *attributes = NULL;

	pull_varattnos(in_terms_of_table(request->root, (Node *) exprs,
									 request->rel[merge_pass_side(pass->planned, side)],
									 index->rel),
				   index->rel->relid, &attributes);
	pull_varattnos((Node *) extract_actual_clauses(index->indrestrictinfo, false),
				   index->rel->relid, &attributes);
	for (int i = 0; i < index->ncolumns; i++)
	{
		if (index->indexkeys[i] > 0)
			attributes = bms_del_member(attributes,
										index->indexkeys[i] - FirstLowInvalidHeapAttributeNumber);
	}
	return bms_is_empty(attributes);
}

/* "density" is the share of the file that one pass reads. */
static Cost
cost_of_pages(const Pass *pass, Oid tablespace, double pages, double density)
{
	double keys =
		Min(entries_of(pass, OUTER_SIDE), entries_of(pass, INNER_SIDE)) * pass->plan->range_share;
	double seeks = (1 - sqrt(density)) / (keys >= MANY_KEYS ? READ_AHEAD_DEPTH : 1);
	double random_cost;
	double sequential_cost;

	get_tablespace_page_costs(tablespace, &random_cost, &sequential_cost);
	return pages * (sequential_cost + (random_cost - sequential_cost) * seeks);
}

static void
add_index_costs(const Pass *pass, const Workload *work, JoinSide side, Cost *io, double *ns)
{
	const IndexOptInfo *index = pass->index[side];
	double pages = Max(1, index->pages * pass->plan->range_share);
	double filter_pages = work->has_filters[side] ? pages * FILTER_PAGE_SHARE : 0;
	double leaves = pages - filter_pages;
	double visited = 1;
	double opened = 1;

	if (!join_type_preserves(pass->planned->jointype, side))
	{
		double other_entries = work->entries[OTHER_SIDE(side)];

		visited = Min(work->active[side], one_minus_exp(other_entries / leaves));
		filter_pages *=
			Min(work->active[side], one_minus_exp(other_entries / Max(filter_pages, 1)));
		opened = Min(work->hit[side], one_minus_exp(work->matched[side] / leaves));
		opened = work->has_filters[side] ? Min(visited, opened + FALSE_POSITIVE_SHARE) : visited;

		/* The leaves of a much sparser side are all read. */
		if (other_entries > SPARSE_MEETINGS * work->entries[side])
			opened = visited;
	}
	*io += cost_of_pages(pass, index->reltablespace, filter_pages + leaves * opened, 0);
	*ns += leaves * (visited * SEGMENT_NS + opened * LEAF_NS) +
		   work->entries[side] * opened * (work->key_is_word ? WORD_KEY_NS : OTHER_KEY_NS);
}

/* Rows are fetched in batches, each in heap order. */
static void
add_heap_costs(const Pass *pass, JoinSide side, double fetches, Cost *io, double *ns)
{
	const IndexOptInfo *index = pass->index[side];
	double table_pages = Max(index->rel->pages, 1);
	double batch_rows = batch_typical_rows(fetches);
	double batch_pages = table_pages * one_minus_exp(batch_rows / table_pages);
	double visits = batch_pages * fetches / batch_rows;
	double pages =
		index_pages_fetched(visits, index->rel->pages, index->pages, pass->plan->request->root);

	*io += cost_of_pages(pass, index->rel->reltablespace, pages, batch_pages / table_pages);
	*ns += (visits * HEAP_VISIT_NS + fetches * HEAP_ROW_NS) *
		   index_merge_handicap(pass->plan->request, pass->plan->keys[0]);
}

/* The entries of an indexed side that become rows. */
static double
rows_made(const Pass *pass, const Workload *work, JoinSide side, bool only_existence)
{
	JoinType jointype = pass->planned->jointype;

	if (side == INNER_SIDE)
		return only_existence ? Min(work->matched[INNER_SIDE], work->matched[OUTER_SIDE])
							  : work->matched[INNER_SIDE];
	if (jointype == JOIN_ANTI && only_existence)
		return work->entries[OUTER_SIDE] - work->matched[OUTER_SIDE];
	return join_type_preserves(jointype, OUTER_SIDE) ? work->entries[OUTER_SIDE]
													 : work->matched[OUTER_SIDE];
}

static void
add_row_costs(const Pass *pass, const Workload *work, JoinSide side, Cost *io, double *ns)
{
	const JoinRequest *request = pass->plan->request;
	const IndexOptInfo *inner = pass->index[INNER_SIDE];
	bool only_existence = join_type_stops_at_first_match(pass->planned->jointype) &&
						  list_length(request->conditions) == pass->plan->spec.ncolumns &&
						  (inner == NULL || inner->indrestrictinfo == NIL);
	double rows = rows_made(pass, work, side, only_existence);
	bool needs_no_column = side == INNER_SIDE && only_existence;
	double from_index =
		needs_no_column || index_suffices(pass, side) ? rows * pass->rel[side]->allvisfrac : 0;

	*ns += from_index * (needs_no_column ? EXISTENCE_NS : INDEX_ROW_NS);
	*ns += rows * pass->rel[side]->baserestrictcost.per_tuple / cost_of_nanoseconds(1);
	if (rows - from_index >= 1)
		add_heap_costs(pass, side, rows - from_index, io, ns);
}

static Workload
expect_work(const Pass *pass)
{
	const Overlap *overlap = &pass->overlap;
	const MergeColumn *first = &pass->plan->spec.columns[0];
	KeyKind kind = key_kind(first->opfamily, first->type[OUTER_SIDE], first->type[INNER_SIDE],
							first->collation);
	Workload work = {.pairs = measured_pairs(pass),
					 .key_is_word = key_kind_is_exact(kind) || kind == KEY_UUID};

	for (JoinSide side = OUTER_SIDE; side <= INNER_SIDE; side++)
	{
		work.entries[side] = entries_of(pass, side) * pass->plan->range_share;
		work.matched[side] = work.entries[side] * overlap->matched[side];
		work.active[side] = overlap->active[side];
		work.hit[side] = overlap->hit[side];
		work.has_filters[side] = overlap->has_filters[side];
	}
	return work;
}

static Pass *
describe_passes(const MergePlan *plan)
{
	int count = plan->schedule->npasses;
	Pass *passes = palloc0(count * sizeof(Pass));
	double all_pairs[2] = {0, 0}; /* of the passes that are not turned, and that are */

	for (int i = 0; i < count; i++)
	{
		Pass *pass = &passes[i];

		pass->plan = plan;
		pass->planned = &plan->schedule->passes[i];
		pass->share = 1;
		for (JoinSide role = OUTER_SIDE; role <= INNER_SIDE; role++)
		{
			JoinSide side = merge_pass_side(pass->planned, role);

			if (plan->indexes[side] != NIL)
				pass->index[role] = list_nth(plan->indexes[side], pass->planned->table[role]);
			pass->rel[role] =
				pass->index[role] != NULL ? pass->index[role]->rel : plan->request->rel[side];
			pass->share *= Max(pass->rel[role]->rows, 1);
		}
		all_pairs[pass->planned->turned] += pass->share;
	}
	for (int i = 0; i < count; i++)
		passes[i].share /= all_pairs[passes[i].planned->turned];
	return passes;
}

static void
add_pass_costs(const Pass *pass, JoinOffer *offer)
{
	const JoinRequest *request = pass->plan->request;
	int ncolumns = pass->plan->spec.ncolumns;
	double processes =
		request->partial ? parallel_share(request->input[OUTER_SIDE]->parallel_workers) : 1;
	Workload work = expect_work(pass);
	Cost io = 0;
	double ns = 0;

	for (JoinSide side = OUTER_SIDE; side <= INNER_SIDE; side++)
	{
		if (pass->index[side] != NULL)
		{
			add_index_costs(pass, &work, side, &io, &ns);
			add_row_costs(pass, &work, side, &io, &ns);
		}
		else
			ns += pass->rel[side]->rows * SORTED_ROW_NS * (side == INNER_SIDE ? 2 : 1);
	}
	if (!work.key_is_word || ncolumns > 1)
		ns += Min(work.matched[OUTER_SIDE], work.matched[INNER_SIDE]) * CONFIRM_NS;

	offer->total_cost += io + cost_of_nanoseconds(ns) / processes;
	if (list_length(request->conditions) > ncolumns || pass->planned->jointype != JOIN_ANTI)
		offer->pairs += work.pairs * request->tried_share / processes;
}

bool
estimate_merge_join(MergePlan *plan)
{
	JoinOffer *offer = &plan->offer;
	int count = plan->schedule->npasses;

	offer->startup_cost = cost_of_nanoseconds(STARTUP_NS);
	offer->total_cost = offer->startup_cost * count;
	for (JoinSide side = OUTER_SIDE; side <= INNER_SIDE; side++)
	{
		offer->startup_cost += offer->input[side]->startup_cost;
		offer->total_cost += offer->direct[side] ? offer->input[side]->startup_cost +
													   count * DESCENT_PAGES * random_page_cost
												 : offer->input[side]->total_cost;
	}
	if (!join_could_win(plan->request, offer->startup_cost, offer->total_cost, offer->pathkeys))
		return false;

	Pass *passes = describe_passes(plan);

	find_overlaps(plan, passes);
	for (int i = 0; i < count; i++)
		add_pass_costs(&passes[i], offer);
	pfree(passes);
	return true;
}
