/*
 * extent_share.c
 *	  How many pairs of rows meet.
 *
 * The server takes the two ends of a band for independent conditions, and so expects a ninth of
 * all pairs to match however narrow the band is.  If extents lie evenly in a domain, the share is
 * the sum of their mean lengths over the domain's length.
 */
#include "postgres.h"

#include <math.h>

#include "catalog/pg_statistic.h"
#include "catalog/pg_type.h"
#include "optimizer/optimizer.h"
#include "utils/lsyscache.h"
#include "utils/rangetypes.h"
#include "utils/selfuncs.h"
#include "utils/timestamp.h"

#include "join_nodes/planner/conditions/proximity.h"
#include "join_nodes/planner/ahead.h"

/* With nothing known, each row of the larger input is taken to have this many partners. */
#define DEFAULT_PARTNERS 4.0

#define UNKNOWN_AXIS_SHARE 0.01
#define ONE_SIDED_SHARE 0.5

/* The values of an expression as numbers, with times in microseconds. */
typedef struct Spread
{
	double least;
	double greatest;
	double sum;
	double weight;
} Spread;

/* NAN for a type that has no such scale, and for an infinite value. */
static double
as_number(Datum value, Oid type)
{
	double number = value_as_double(value, type);

	return isinf(number) ? NAN : number;
}

static void
add_value(Spread *spread, double value, double weight)
{
	spread->least = spread->weight > 0 ? Min(spread->least, value) : value;
	spread->greatest = spread->weight > 0 ? Max(spread->greatest, value) : value;
	spread->sum += value * weight;
	spread->weight += weight;
}

/* NAN if unknown: one unbounded value spoils the sum. */
static double
mean(const Spread *spread)
{
	return spread->weight > 0 ? spread->sum / spread->weight : NAN;
}

static void
add_column_statistics(Spread *spread, VariableStatData *column, Oid type)
{
	AttStatsSlot slot;
	double rest = 1.0 - ((Form_pg_statistic) GETSTRUCT(column->statsTuple))->stanullfrac;

	if (get_attstatsslot(&slot, column->statsTuple, STATISTIC_KIND_MCV, InvalidOid,
						 ATTSTATSSLOT_VALUES | ATTSTATSSLOT_NUMBERS))
	{
		for (int i = 0; i < slot.nvalues; i++)
		{
			add_value(spread, as_number(slot.values[i], type), slot.numbers[i]);
			rest -= slot.numbers[i];
		}
		free_attstatsslot(&slot);
	}
	if (get_attstatsslot(&slot, column->statsTuple, STATISTIC_KIND_HISTOGRAM, InvalidOid,
						 ATTSTATSSLOT_VALUES))
	{
		for (int i = 0; i < slot.nvalues && rest > 0; i++)
			add_value(spread, as_number(slot.values[i], type), rest / slot.nvalues);
		free_attstatsslot(&slot);
	}
}

static Spread
spread_of(PlannerInfo *root, Expr *expr)
{
	Const *value = value_while_planning(root, expr);
	Spread spread = {0};
	VariableStatData column;

	if (value != NULL)
	{
		if (!value->constisnull)
			add_value(&spread, as_number(value->constvalue, expr_base_type(expr)), 1);
		return spread;
	}
	examine_variable(root, (Node *) expr, 0, &column);
	if (HeapTupleIsValid(column.statsTuple) && getBaseType(column.atttype) == expr_base_type(expr))
		add_column_statistics(&spread, &column, expr_base_type(expr));
	ReleaseVariableStats(column);
	return spread;
}

static double
mean_shift(PlannerInfo *root, const End *end)
{
	Spread shift;

	if (end->shift.expr == NULL)
		return 0;
	shift = spread_of(root, end->shift.expr);
	if (end->scale != 0)
		return mean(&shift) * end->shift_sign * end->scale;
	return mean(&shift) * end->shift_sign *
		   (expr_base_type(end->value.expr) == DATEOID ? USECS_PER_DAY : 1);
}

/* The bounds histogram of a range or multirange column holds its lower and its upper ends, each in
 * order. */
static void
spread_of_ranges(PlannerInfo *root, Expr *expr, Spread *lo, Spread *hi)
{
	Oid type = expr_base_type(expr);
	TypeCacheEntry *range = lookup_type_cache(
		type_is_multirange(type) ? get_multirange_range(type) : type, TYPECACHE_RANGE_INFO);
	VariableStatData column;
	AttStatsSlot slot;

	examine_variable(root, (Node *) expr, 0, &column);
	if (HeapTupleIsValid(column.statsTuple) && getBaseType(column.atttype) == type &&
		get_attstatsslot(&slot, column.statsTuple, STATISTIC_KIND_BOUNDS_HISTOGRAM, InvalidOid,
						 ATTSTATSSLOT_VALUES))
	{
		for (int i = 0; i < slot.nvalues; i++)
		{
			RangeBound lower;
			RangeBound upper;
			bool empty;

			range_deserialize(range, DatumGetRangeTypeP(slot.values[i]), &lower, &upper, &empty);
			add_value(lo,
					  empty || lower.infinite ? NAN
											  : as_number(lower.val, range->rngelemtype->type_id),
					  1);
			add_value(hi,
					  empty || upper.infinite ? NAN
											  : as_number(upper.val, range->rngelemtype->type_id),
					  1);
		}
		free_attstatsslot(&slot);
	}
	ReleaseVariableStats(column);
}

/* The mean of hi - lo, or NAN.  Widens "domain" to the values that are known. */
static double
mean_length(PlannerInfo *root, const Extent *extent, Spread *domain)
{
	Spread lo = {0};
	Spread hi = {0};
	double length = NAN;

	if (extent_is_of_ranges(extent))
	{
		spread_of_ranges(root, extent->lo.value.expr, &lo, &hi);
		length = (mean(&hi) - mean(&lo)) * (extent->role == ROLE_CONTAINED ? -1 : 1);
	}
	else if (extent->kind == EXTENT_AROUND)
	{
		lo = spread_of(root, extent->lo.value.expr);
		hi = extent->is_point ? hi : spread_of(root, extent->lo.shift.expr);
		length = extent->is_point ? 0 : 2 * mean(&hi);
		hi = lo;
	}
	else if (extent->kind <= EXTENT_EITHER_WAY)
	{
		bool one_value = extent->is_point || equal(extent->lo.value.expr, extent->hi.value.expr);

		lo = spread_of(root, extent->lo.value.expr);
		hi = one_value ? lo : spread_of(root, extent->hi.value.expr);
		length = (one_value ? 0 : mean(&hi) - mean(&lo)) + mean_shift(root, &extent->hi) -
				 mean_shift(root, &extent->lo);
		if (extent->kind == EXTENT_EITHER_WAY)
			length = fabs(length);
	}
	if (isfinite(mean(&lo)) && isfinite(mean(&hi)))
	{
		add_value(domain, lo.least, 1);
		add_value(domain, hi.greatest, 1);
	}
	return length;
}

/* The share of all pairs that meet on an axis, or NAN. */
static double
axis_share(PlannerInfo *root, const Axis *axis)
{
	Spread domain = {0};
	double length = mean_length(root, &axis->extent[OUTER_SIDE], &domain) +
					mean_length(root, &axis->extent[INNER_SIDE], &domain);

	/* Means that differ by less than their noise say only that the extents are short. */
	if (!(length > 0 && isfinite(length) && domain.greatest > domain.least))
		return NAN;
	return Min(length / (domain.greatest - domain.least), 1);
}

/* For ranking: most conditions of unknown reach, such as those on networks, are narrow. */
double
proximity_share(PlannerInfo *root, const Proximity *proximity)
{
	double share = 1;

	if (proximity->one_sided)
		return ONE_SIDED_SHARE;
	for (int i = 0; i < proximity->axis_count; i++)
	{
		double known = axis_share(root, &proximity->axis[i]);

		share *= isnan(known) ? UNKNOWN_AXIS_SHARE : known;
	}
	return share;
}

/* The share of all pairs that meet the proximities, or NAN. */
double
known_share(PlannerInfo *root, List *proximities)
{
	double share = 1;
	ListCell *cell;

	foreach(cell, proximities)
	{
		const Proximity *proximity = lfirst(cell);

		for (int i = 0; i < proximity->axis_count; i++)
			share *= proximity->one_sided ? NAN : axis_share(root, &proximity->axis[i]);
	}
	return share;
}

/* The pairs with equal keys whose extents meet too. */
double
estimate_pairs(const JoinRequest *request, List *key_conditions, const Extents *extents)
{
	double larger = Max(request->rel[OUTER_SIDE]->rows, request->rel[INNER_SIDE]->rows);

	if (!isnan(extents->share))
		return clamp_row_est(join_matching_pairs(request, key_conditions) * extents->share);

	double stock_pairs =
		join_matching_pairs(request, list_concat(list_concat_copy(key_conditions, extents->decided),
												 extents->narrowed));

	if (((Proximity *) linitial(extents->proximities))->one_sided)
		return stock_pairs;
	return Min(stock_pairs, DEFAULT_PARTNERS * larger);
}
