/*
 * spec.c
 *	  A MergeSpec as a flat list of numbers, which can be copied and sent to workers with the plan.
 */
#include "postgres.h"

#include "join_nodes/bf_merge/spec.h"

List *
merge_spec_to_list(const MergeSpec *spec)
{
	List *list = list_make5_oid(spec->index[OUTER_SIDE], spec->index[INNER_SIDE], spec->ncolumns,
								spec->nlimits, spec->has_hidden_rows);

	for (int i = 0; i < spec->ncolumns; i++)
	{
		const MergeColumn *column = &spec->columns[i];

		list =
			list_concat(list, list_make4_oid(column->opfamily, column->collation,
											 column->type[OUTER_SIDE], column->type[INNER_SIDE]));
		list = list_concat(list, list_make2_oid(column->descending, column->nulls_first));
	}
	for (int i = 0; i < spec->nlimits; i++)
	{
		const MergeLimit *limit = &spec->limits[i];

		list = list_concat(list, list_make3_oid(limit->type, limit->is_start, limit->inclusive));
	}
	return list;
}

void
merge_spec_from_list(MergeSpec *spec, const List *list)
{
	int next = 0;

	spec->index[OUTER_SIDE] = list_nth_oid(list, next++);
	spec->index[INNER_SIDE] = list_nth_oid(list, next++);
	spec->ncolumns = (int) list_nth_oid(list, next++);
	spec->nlimits = (int) list_nth_oid(list, next++);
	spec->has_hidden_rows = list_nth_oid(list, next++) != 0;
	for (int i = 0; i < spec->ncolumns; i++)
	{
		MergeColumn *column = &spec->columns[i];

		column->opfamily = list_nth_oid(list, next++);
		column->collation = list_nth_oid(list, next++);
		column->type[OUTER_SIDE] = list_nth_oid(list, next++);
		column->type[INNER_SIDE] = list_nth_oid(list, next++);
		column->descending = list_nth_oid(list, next++) != 0;
		column->nulls_first = list_nth_oid(list, next++) != 0;
	}
	for (int i = 0; i < spec->nlimits; i++)
	{
		MergeLimit *limit = &spec->limits[i];

		limit->type = list_nth_oid(list, next++);
		limit->is_start = list_nth_oid(list, next++) != 0;
		limit->inclusive = list_nth_oid(list, next++) != 0;
	}
	Assert(next == list_length(list));
}
