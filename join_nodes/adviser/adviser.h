/*
 * adviser.h
 *	  What the files of the adviser know of each other.
 */
#ifndef JOINERY_ADVISER_H
#define JOINERY_ADVISER_H

#include "join_nodes/planner/decisions.h"

/* A join or a subquery of a finished plan: one row of advice. */
typedef struct Finding
{
	bool is_subquery;
	const Plan *plan;
	const char *relations;
	const char *method;
	bool served;
	List *reasons; /* lines of text */

	List *tables;				 /* the RangeTblEntries that a subquery scans */
	const NotedPairing *pairing; /* NULL for a subquery */
	List *refusals;				 /* on both orders of the pairing's inputs */
	double unhashed_bytes;		 /* of a subquery that would be hashed if it had the memory */
} Finding;

/* A bbtree that does not exist. */
typedef struct SupposedIndex
{
	Oid table;
	List *columns; /* names, as String nodes; a partition may number them in its own way */
} SupposedIndex;

/* With neither a setting nor an index, it is for remedy_is_supposed(). */
typedef struct Remedy
{
	const char *statement;
	const char *setting;
	const char *value;
	const SupposedIndex *index;
} Remedy;

#define HASHED_SUBPLAN_NAME "Hashed SubPlan"

/* findings.c */
extern List *examine_plan(PlannedStmt *statement, List *pairings);
extern List *append_line(List *lines, const char *line);
extern char *join_lines(List *lines);

/* decision_log.c */
extern void install_decision_log(void);

/* pairing_of.c */
extern List *scanned_entries(const PlannedStmt *statement, Plan *plan);
extern const NotedPairing *pairing_of_inputs(List *pairings, List *entries[2]);

/* reasons.c */
extern void explain_unserved_join(Finding *finding, const Plan *join);
extern void explain_unserved_subquery(Finding *finding, const PlannedStmt *statement,
									  const SubPlan *subplan);

/* remedies.c */
extern PlannedStmt *plan_supposing(const Query *query, const char *source, List *remedies,
								   Listener *listener);
extern List *checked_remedies(const Query *query, const char *source, const PlannedStmt *statement,
							  List *findings, const Finding *finding);

/* supposed_index.c */
extern void install_supposed_indexes(void);
extern List *index_remedies(const NotedPairing *pairing, double *selectivity);

/* overlap.c */
extern double sample_equal_keys(const RangeTblEntry *tables[2], List *columns[2], List *equalities,
								const Bitmapset *turned);

/* statistics.c */
extern List *tables_without_statistics(const Finding *finding);
extern char *qualified_table_name(Oid table);

/* as_of.c */
extern char *lateral_form_of(const NotedPairing *pairing);

#endif
