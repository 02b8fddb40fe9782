/*
 * estimate.h
 *	  What the statistics say about a condition on two sets.
 */
#ifndef JOINERY_SET_OVERLAP_ESTIMATE_H
#define JOINERY_SET_OVERLAP_ESTIMATE_H

#include "nodes/pathnodes.h"

#include "join_nodes/planner/conditions/set_clause.h"
#include "join_nodes/planner/request.h"

#define SIZE_QUANTILES 8
#define MAX_POPULAR 8

typedef struct SetStatistics
{
	bool measured;	/* or else guessed */
	double present; /* the share of rows whose set is not NULL */
	double width;	/* in bytes, as stored */
	double size;	/* the mean */
	double sizes[SIZE_QUANTILES];
	double collision; /* the chance that elements drawn from two rows are equal */
	double domain;	  /* distinct elements; errs high */
	/* The frequencies of the elements that a good share of all sets hold, greatest first. */
	int npopular;
	double popular[MAX_POPULAR + 1];
} SetStatistics;

typedef struct SetEstimate
{
	SetStatistics set[2]; /* in the order of SetClause.set */
	double overlap;		  /* the mean over all pairs */
	Selectivity selectivity;
} SetEstimate;

extern void set_clause_estimate(PlannerInfo *root, const SetClause *clause, SetEstimate *estimate);
extern void estimate_alternatives(const JoinRequest *request, RestrictInfo *rinfo, int count,
								  SetEstimate *estimate);
extern void install_set_estimates(void);

#endif
