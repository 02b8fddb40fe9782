/*
 * candidate.h
 *	  A Bloom Join that is being planned.
 */
#ifndef JOINERY_BLOOM_CANDIDATE_H
#define JOINERY_BLOOM_CANDIDATE_H

#include "join_nodes/bloom/state.h"
#include "join_nodes/bloom/survey.h"
#include "join_nodes/planner/request.h"

/* One way round. */
typedef struct Candidate
{
	const JoinRequest *request;
	List *keys;
	JoinSide probe;
	BloomPlan plan;
	BloomSurvey survey[2];
	double build_share; /* of the build side's rows, that arrive */
	double probe_share;

	/* If remote scans are restricted: what they truly cost in full, and what that saves. */
	Cost hidden_cost; /* beyond the cost that postgres_fdw gives */
	Cost saved_cost;
	bool starts_sooner; /* the rows that a LIMIT wants come sooner than without */
} Candidate;

static inline Expr *
key_expr(const Candidate *candidate, int key, JoinSide side)
{
	return ((JoinKeyClause *) list_nth(candidate->keys, key))->expr[side];
}

/* "keys" are positions in candidate->keys; NULL stands for the first so many. */
extern int bloom_distinct_keys(const Candidate *candidate, const int *keys, int key_count,
							   JoinSide side);
extern double bloom_matching_share(const Candidate *candidate);
extern void cost_bloom_join(const Candidate *candidate, JoinOffer *offer);

/* For a join with no key: adds a path that joins by each arm of an OR in turn. */
extern void bloom_consider_alternatives(const JoinRequest *request);

/* Surveys the probe input, and decides whether remote scans are restricted. */
extern void bloom_plan_remote(Candidate *candidate);

#endif
