/*
 * survey.h
 *	  The planner's forecast of what trace.c will find under an input.
 */
#ifndef JOINERY_BLOOM_SURVEY_H
#define JOINERY_BLOOM_SURVEY_H

#include "nodes/pathnodes.h"

/* A scan by postgres_fdw that the key reaches. */
typedef struct BloomForeignPath
{
	Oid server;
	bool excluded;
	bool lists_joinery;
	bool is_guessed;	 /* nobody knows its size */
	bool has_parameters; /* its conditions may change at a rescan */
	bool is_fragile;	 /* one of its conditions may guard another, which could fail */
	double key_share;	 /* of the keys, that its partition's bounds let through */
	double rows;
	double stored_rows;
	double row_bytes;
	double fetch_size;
	Cost cost;
	double weight; /* the share of that cost that the input's cost includes */
} BloomForeignPath;

typedef struct BloomSurvey
{
	List *foreign;		 /* BloomForeignPaths */
	bool has_local_rows; /* the key comes from other scans too */
	Cost passed_cost;	 /* work between the scans and the join that dropped rows would not need */
} BloomSurvey;

/* A wrong forecast makes the plan dearer than promised, never wrong. */
extern BloomSurvey bloom_survey(PlannerInfo *root, Path *input, Expr *key);

/* The key without its relabelling, if that is a table's column; otherwise NULL. */
extern Var *bloom_key_variable(Expr *key);

#endif
