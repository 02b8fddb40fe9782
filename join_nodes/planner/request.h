/*
 * request.h
 *	  How a node is asked about a join, and how it offers a path.
 */
#ifndef JOINERY_PLANNER_REQUEST_H
#define JOINERY_PLANNER_REQUEST_H

#include "nodes/pathnodes.h"

#include "join_nodes/executor/method.h"
#include "join_nodes/planner/memo.h"
#include "support/exprs.h"
#include "support/numbers.h"
#include "support/settings.h"

/* A condition "outer expression = inner expression", strict and not volatile. */
typedef struct JoinKeyClause
{
	RestrictInfo *rinfo;
	Expr *expr[2];
	bool outer_is_left; /* which operand of the operator the outer expression is */
	Oid opno;
	Oid collation;
	Oid opfamily; /* a B-tree family of the operator, or InvalidOid if it cannot be sorted by */
	bool hashable;
	bool nulls_match; /* never among a request's own keys; see conditions/equalities.h */
} JoinKeyClause;

/* The order in which a lookup must give its rows. */
typedef struct LookupOrder
{
	Expr *value; /* over the inner side; NULL for no order */
	Oid opfamily;
	Oid type; /* as the family's operators declare it */
	Oid collation;
	bool descending;
	bool refuses_ties; /* the order of loading would not be stock's among equal values */
	bool ignores_nulls;
} LookupOrder;

/*
 * For a request about a scan in a finished plan (executor/lookup_method.h).  The inner side is the
 * scan's columns, and the outer side is the executor's parameters.  There are no relations or
 * paths.
 */
typedef struct LookupRequest
{
	List *unconditional[2]; /* conditions whose operand on that side stock computes anyway */
	LookupOrder order;
	bool keeps_order; /* without "order": that of loading */
} LookupRequest;

/*
 * One pairing of two inputs.  The planner asks about both orders of an inner join, and about a
 * left join again as a right join.  Nothing here is parameterised.
 */
struct JoinRequest
{
	const JoinMethod *const *methods; /* all of them, and then NULL */
	const JoinMethod *method;		  /* the one that is being asked */
	PlannerInfo *root;
	RelOptInfo *joinrel;
	RelOptInfo *rel[2];
	JoinType jointype; /* inner, left, right, full, semi or anti */
	JoinPathExtraData *extra;
	const LookupRequest *lookup; /* NULL for a join */

	List *conditions; /* RestrictInfos that decide whether two rows match */
	List *filters;	  /* RestrictInfos that test the output of an outer join */
	List *keys;		  /* JoinKeyClauses, for those conditions that are equalities */

	/*
	 * The cheapest paths.  A partial request, never made for right and full joins, has a partial
	 * outer path and a complete, parallel-safe inner one.
	 */
	Path *input[2];
	bool partial;

	/* The share of the pairs that is tried: a semi or anti join stops at a row's first match. */
	double tried_share;

	bool forced;	 /* joinery.force: offer whatever is legal, and skip no offer for its cost */
	bool explaining; /* the adviser or the log is listening to join_decline() */
	bool advising;	 /* it is the adviser, for which a method may take time to find a remedy */
};

/* Start from all zeros. */
struct JoinOffer
{
	Path *input[2];

	/*
	 * The node reads this side's table itself.  The input's plan is then only a description, and
	 * the recheck plan under a concurrent update.
	 */
	bool direct[2];

	/* The node needs no temporary file for this side while the other fits in memory. */
	bool streams[2];
	bool saves_temp_files; /* stock's best plan is known to write more */

	/* The node lets the plumbing read one row of each input before it starts. */
	bool may_peek;

	/* It goes by JoinInput.preserved, not by the join type, so doubtful pairs can be put off. */
	bool may_postpone;

	List *keys; /* JoinKeyClauses for join->keys; they need not be listed below */
	JoinKeyUse key_use;
	List *decided;	/* further conditions that hold for every pair that the node reports */
	List *narrowed; /* conditions that it uses, but that need a recheck */

	List *exprs[2];	 /* expressions over one side, computed as each row is read */
	List *constants; /* expressions evaluated on demand; see join_evaluate_constant() */
	List *supplied;	 /* strict expressions over both sides, which the node knows for each pair */

	const void *spec; /* the method's spec_size bytes, without pointers; they are copied */
	Size spec_tail;	  /* bytes that follow those, and are copied too */
	List *pathkeys;	  /* the true order of the output */

	/* With the inputs' costs, but not those of residual conditions or of forming the output. */
	Cost startup_cost;
	Cost total_cost;
	double pairs;			 /* pairs reported, in one process */
	const char *cost_remark; /* a sentence for the log, if corrections.c has bent the costs */

	int parallel_workers; /* for a partial request; 0 means as many as the outer input has */
};

/* Adds a path if it may be of use; returns false if it was beaten outright. */
extern bool join_offer(const JoinRequest *request, const JoinOffer *offer);

/* The plan for an offer, with the Vars of its expressions as they are. */
extern CustomScan *assemble_join_plan(const JoinRequest *request, const JoinOffer *offer,
									  List *tlist, List *input_plans);

/* NULL unless the condition is an equality of the two sides. */
extern JoinKeyClause *join_condition_as_key(const JoinRequest *request, RestrictInfo *rinfo);

/* Could a path this cheap survive?  Lets a node give up before costly analysis. */
extern bool join_could_win(const JoinRequest *request, Cost startup_cost, Cost total_cost,
						   List *pathkeys);

/*
 * Tells joinery_advise() and the log why the node offers nothing, as a lower-case phrase, and
 * optionally the statements that would help.  Build those only if request->advising.
 */
extern void join_decline(const JoinRequest *request, const char *reason, const char *remedy);

/* The cheapest path that the join has so far, partial if the request is; NULL if it has none. */
extern Path *join_best_path(const JoinRequest *request);

/* The share of the result that the query will fetch; 0 if it wants all. */
extern double join_wanted_share(const JoinRequest *request);

/* The pairs of rows that meet some RestrictInfos, over the whole join. */
extern double join_matching_pairs(const JoinRequest *request, List *conditions);

/* Has the relation a foreign table, or a parent table or subquery that may hide one? */
extern bool join_may_reach_foreign_table(const PlannerInfo *root, const RelOptInfo *rel);

/* The RestrictInfos of some JoinKeyClauses, and the pairs that meet those. */
extern List *join_key_conditions(List *keys);
extern double join_equal_pairs(const JoinRequest *request, List *keys);

/* Of so many pairs in the whole join, those that one process tries. */
static inline double
join_pairs_tried(const JoinRequest *request, double pairs)
{
	return pairs * request->tried_share * request->input[OUTER_SIDE]->rows /
		   Max(request->rel[OUTER_SIDE]->rows, 1);
}

typedef enum JoinExprSide
{
	EXPR_OF_OUTER = OUTER_SIDE,
	EXPR_OF_INNER = INNER_SIDE,
	EXPR_OF_NEITHER,
	EXPR_OF_BOTH,
	EXPR_UNUSABLE /* volatile, or holds a subplan */
} JoinExprSide;

extern JoinExprSide join_expr_side(const JoinRequest *request, Expr *expr);

/* Is one expression of the outer side, and the other of the inner? */
extern bool on_opposite_sides(const JoinRequest *request, Expr *a, Expr *b, JoinSide *side_of_a);

/*
 * Asks a question about the request, unless it has been asked about a pairing with the same
 * conditions, their tables on the same sides, and the same "detail".  See memo.h.
 */
extern void *join_ask_once(const JoinRequest *request, MemoQuestion question, uint32 detail);

/* Those of request->keys that suit a use. */
extern List *join_usable_keys(const JoinRequest *request, JoinKeyUse use);

/* Are equal row keys sure to mean equal keys? */
extern bool join_keys_are_exact(List *keys, JoinKeyUse use);

/*
 * The order of one side's rows when they are sorted by JOIN_KEYS_ORDERED keys, NULLs last; NIL if
 * that is no order that the planner knows.
 */
extern List *join_key_pathkeys(const JoinRequest *request, List *keys, JoinSide side);

/* The cheapest input that already has this order and fits the request, or NULL. */
extern Path *join_sorted_input(const JoinRequest *request, JoinSide side, List *pathkeys);

#endif
