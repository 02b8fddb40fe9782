/*
 * options.c
 *	  The storage options of a bbtree.
 */
#include "postgres.h"

#include "access/reloptions.h"
#include "utils/rel.h"

#include "bbtree_am/options.h"

static const BBOptions defaults = {.fillfactor = 90, .filter_levels = 1, .fpp = 0.02};
static relopt_kind option_kind;

void
bbtree_init(void)
{
	option_kind = add_reloption_kind();
	add_int_reloption(option_kind, "fillfactor", "Packs bbtree leaves only to this percentage",
					  defaults.fillfactor, 10, 100, ShareUpdateExclusiveLock);
	add_int_reloption(option_kind, "filter_levels", "Number of inner levels that carry filters",
					  defaults.filter_levels, 0, 8, ShareUpdateExclusiveLock);
	add_real_reloption(option_kind, "fpp",
					   "Chance that the filters of two unrelated leaves seem to overlap",
					   defaults.fpp, 1e-6, 0.99, ShareUpdateExclusiveLock);
}

bytea *
bb_parse_options(Datum options, bool validate)
{
	static const relopt_parse_elt fields[] = {
		{.optname = "fillfactor",
		 .opttype = RELOPT_TYPE_INT,
		 .offset = offsetof(BBOptions, fillfactor)},
		{.optname = "filter_levels",
		 .opttype = RELOPT_TYPE_INT,
		 .offset = offsetof(BBOptions, filter_levels)},
		{.optname = "fpp", .opttype = RELOPT_TYPE_REAL, .offset = offsetof(BBOptions, fpp)}};

	return build_reloptions(options, validate, option_kind, sizeof(BBOptions), fields,
							lengthof(fields));
}

BBOptions
bb_options(Relation index)
{
	return index->rd_options != NULL ? *(const BBOptions *) index->rd_options : defaults;
}
