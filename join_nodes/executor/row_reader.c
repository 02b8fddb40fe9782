/*
 * row_reader.c
 *	  Turns the values of a row into the ends of its extents.
 */
#include "postgres.h"

#include <float.h>
#include <sys/socket.h>

#include "access/detoast.h"
#include "catalog/pg_type.h"
#include "common/int.h"
#include "utils/builtins.h"
#include "utils/date.h"
#include "utils/datum.h"
#include "utils/fmgroids.h"
#include "utils/geo_decls.h"
#include "utils/inet.h"
#include "utils/lsyscache.h"
#include "utils/multirangetypes.h"
#include "utils/rangetypes.h"
#include "utils/timestamp.h"

#include "join_nodes/executor/row_reader.h"
#include "join_nodes/lookup/extents/prefixes.h"
#include "support/numbers.h"

/* The codes of range elements keep this far from 0 and the maximum, the two infinite ends. */
#define RANGE_CODE_MARGIN 2

static const Bound below_all = {.code = 0, .infinity = -1};
static const Bound above_all = {.code = PG_UINT64_MAX, .infinity = 1};

static void
init_source(RowReader *reader, Source *source, const Operand *operand)
{
	JoineryState *join = reader->join;

	*source = (Source){.kind = operand->kind, .index = operand->index, .own_isnull = true};
	source->value = &source->own_value;
	source->isnull = &source->own_isnull;
	if (operand->kind == OPERAND_COLUMN)
	{
		int column = join->side[reader->side].expr_columns[operand->index];

		source->value = &join->values[column];
		source->isnull = &join->nulls[column];
	}
	else if (operand->kind == OPERAND_GUARDED)
		source->checked = checked_expr_create(
			list_nth_node(ExprState, join->constants, operand->index)->expr, &join->base.ss.ps);
	reader->allocates |= operand->kind >= OPERAND_COMPUTED || operand->type == NUMERICOID;
}

static void
init_end(RowReader *reader, const Axis *axis, EndReader *result, const End *end)
{
	result->end = end;
	init_source(reader, &result->value, &end->value);
	init_source(reader, &result->shift, &end->shift);
	if (OidIsValid(axis->opfamily) && OidIsValid(end->type))
		key_codec_init(&result->codec, axis->opfamily, end->type, end->other_type, axis->collation);
}

static void
init_extent(RowReader *reader, ExtentReader *result, const Axis *axis)
{
	const Extent *extent = &axis->extent[reader->side];
	Oid type = extent->lo.value.type;

	result->axis = axis;
	result->extent = extent;
	init_end(reader, axis, &result->lo, &extent->lo);
	init_end(reader, axis, &result->hi, &extent->hi);
	if (extent_is_of_ranges(extent))
		result->range_type = lookup_type_cache(
			extent->kind == EXTENT_RANGE ? type : get_multirange_range(type), TYPECACHE_RANGE_INFO);
	else if (extent->kind == EXTENT_GEOMETRY)
		fmgr_info(axis->box_function, &result->box_function);
	reader->allocates |= extent_is_of_ranges(extent) || extent->kind == EXTENT_GEOMETRY;
	reader->always_loose |= axis->loose;
}

void
row_reader_init(RowReader *reader, JoineryState *join, JoinSide side, const Shape *shape,
				const RowFormat *format)
{
	*reader = (RowReader){.join = join, .side = side, .format = format};
	reader->scratch = join->base.ss.ps.ps_ExprContext->ecxt_per_tuple_memory;
	reader->allocates = format->order != NULL;
	for (int i = 0; i < shape->axis_count; i++)
		init_extent(reader, &reader->extents[i], &shape->axis[i]);
}

static void
start_source(RowReader *reader, Source *source, const Operand *operand)
{
	int16 length;
	bool by_value;

	if (source->kind != OPERAND_CONSTANT)
		return;
	get_typlenbyval(operand->type, &length, &by_value);
	if (!by_value && !source->own_isnull)
		pfree(DatumGetPointer(source->own_value));
	source->own_value = join_evaluate_constant(reader->join, source->index, &source->own_isnull);
	if (source->own_isnull)
		return;
	source->number = value_as_double(source->own_value, operand->type);
	source->own_value = datumCopy(source->own_value, by_value, length);
}

static void
evaluate_constants(RowReader *reader)
{
	reader->has_constants = true;
	for (int i = 0; i < reader->format->axis_count; i++)
	{
		EndReader *ends[2] = {&reader->extents[i].lo, &reader->extents[i].hi};

		for (int j = 0; j < 2; j++)
		{
			start_source(reader, &ends[j]->value, &ends[j]->end->value);
			start_source(reader, &ends[j]->shift, &ends[j]->end->shift);
		}
	}
}

static pg_noinline void
evaluate(RowReader *reader, Source *source)
{
	ExprContext *context = reader->join->base.ss.ps.ps_ExprContext;

	if (source->kind == OPERAND_COMPUTED)
	{
		source->own_value =
			join_evaluate_constant(reader->join, source->index, &source->own_isnull);
		return;
	}
	context->ecxt_scantuple = reader->join->base.ss.ss_ScanTupleSlot;
	if (!checked_expr_evaluate(source->checked, context, &source->own_value, &source->own_isnull))
		source->own_isnull = reader->failed = true;
}

/* False for NULL. */
static inline bool
fetch(RowReader *reader, Source *source, Datum *value)
{
	if (unlikely(source->kind >= OPERAND_COMPUTED))
		evaluate(reader, source);
	*value = *source->value;
	return !*source->isnull;
}

static inline double
as_double(const Source *source, Datum value, Oid type)
{
	if (source->kind == OPERAND_CONSTANT)
		return source->number;
	return type == FLOAT8OID ? DatumGetFloat8(value) : value_as_double(value, type);
}

static inline int64
integer_value(Datum value, Oid type)
{
	if (type == INT4OID || type == DATEOID)
		return DatumGetInt32(value);
	return type == INT2OID ? DatumGetInt16(value) : DatumGetInt64(value);
}

static pg_noinline void
shift_by_calendar(const End *end, Timestamp moment, const Interval *interval, Bound *bound)
{
	double length = value_as_double(PointerGetDatum(interval), INTERVALOID);

	if (TIMESTAMP_NOT_FINITE(moment) ||
		shift_timestamp(&moment, interval, end->shift_sign, end->value.type == TIMESTAMPTZOID))
		bound->code = key_from_int64(moment);
	else
		*bound = length * end->shift_sign > 0 ? above_all : below_all;
}

/* A sum that leaves the range of int64 is an infinite end, but stays short of an infinite time. */
static inline void
shift_end(const End *end, Datum value, Datum shift, const Bound *if_unknown, Bound *bound)
{
	Oid type = end->value.type;
	int64 base = integer_value(value, type);
	int64 amount;
	int64 sum;

	if (end->shift.type == INTERVALOID)
	{
		const Interval *interval = DatumGetIntervalP(shift);
		bool counted = count_microseconds(interval, &amount);

		if (OidIsValid(end->shift_function) &&
			(!counted || interval->month != 0 || (interval->day != 0 && type == TIMESTAMPTZOID)))
		{
			shift_by_calendar(end, base, interval, bound);
			return;
		}
		if (!counted)
		{
			*bound = *if_unknown;
			return;
		}
	}
	else
		amount = integer_value(shift, end->shift.type);

	bool is_timestamp = type == TIMESTAMPOID || type == TIMESTAMPTZOID;

	if (type == DATEOID ? DATE_NOT_FINITE(base) : is_timestamp && TIMESTAMP_NOT_FINITE(base))
		amount = 0;

	bool rises = (amount > 0) == (end->shift_sign > 0);
	bool overflows = end->shift_sign > 0 ? pg_add_s64_overflow(base, amount, &sum)
										 : pg_sub_s64_overflow(base, amount, &sum);

	if (is_timestamp && (overflows || (TIMESTAMP_NOT_FINITE(sum) && amount != 0)))
		bound->code = key_from_int64(rises ? DT_NOEND - 1 : DT_NOBEGIN + 1);
	else if (overflows)
		*bound = rises ? above_all : below_all;
	else
		bound->code = key_from_int64(sum);
}

static inline void
set_bound(const RowReader *reader, const KeyCodec *codec, Datum value, int nudge, Bound *bound)
{
	const BoundOrder *order = reader->format->order;

	if (unlikely(order != NULL) && order->length == -1)
		value = PointerGetDatum(order->strings ? PG_DETOAST_DATUM_PACKED(value)
											   : PG_DETOAST_DATUM(value));
	*bound = (Bound){.code = key_encode(codec, value), .value = value, .nudge = nudge};
}

/* False if a row with a NULL at this end meets nothing. */
static pg_noinline bool
read_null_end(RowReader *reader, const End *end, const Bound *outermost, Bound *bound)
{
	if (reader->failed || !(end->null_is_open || end->faces_open))
		return false;
	*bound = *outermost;
	if (end->null_is_open)
		return true;

	/* The innermost end meets only open ones, and those values that share their code. */
	*bound = outermost->infinity < 0 ? above_all : below_all;
	if (reader->format->order == NULL)
		bound->infinity = 0;
	reader->loose = true;
	return true;
}

/* The margin is for the condition's own rounding, in float4 at worst, and for ours. */
static pg_noinline void
approximate_end(const EndReader *from, Datum value, Datum shift, const Bound *outermost,
				Bound *bound)
{
	const End *end = from->end;
	double base = as_double(&from->value, value, end->value.type);
	double reach = 0;

	if (from->shift.kind != OPERAND_ABSENT)
		reach = as_double(&from->shift, shift, end->shift.type) * end->scale * end->shift_sign;

	double margin = fabs(base) * 4 * DBL_EPSILON + fabs(reach) * 4 * FLT_EPSILON + DBL_MIN;
	double place = base + reach + margin * outermost->infinity;

	*bound = isfinite(place) ? (Bound){.code = key_from_double(place)} : *outermost;
}

/* "outermost" is where the end would lie if it bounded nothing. */
static pg_attribute_always_inline bool
read_end(RowReader *reader, EndReader *from, const Bound *outermost, Bound *bound)
{
	bool shifted = from->shift.kind != OPERAND_ABSENT;
	Datum value;
	Datum shift = 0;

	if (from->value.kind == OPERAND_ABSENT)
		*bound = *outermost;
	else if (!fetch(reader, &from->value, &value) ||
			 (shifted && !fetch(reader, &from->shift, &shift)))
		return read_null_end(reader, from->end, outermost, bound);
	else if (unlikely(from->end->scale != 0))
		approximate_end(from, value, shift, outermost, bound);
	else if (!shifted)
		set_bound(reader, &from->codec, value, from->end->nudge, bound);
	else
	{
		*bound = (Bound){.nudge = from->end->nudge};
		shift_end(from->end, value, shift, outermost, bound);
	}
	return true;
}

static bool
is_above(const RowReader *reader, const Bound *a, const Bound *b)
{
	BoundOrder *order = reader->format->order;

	if (a->infinity != 0 || b->infinity != 0)
		return a->infinity > b->infinity;
	if (order == NULL || a->code != b->code)
		return a->code > b->code;
	return compare_end_values(order, a->value, b->value) > 0;
}

/* An end that errs outwards depends on which way that is, so each is read both ways. */
static bool
read_either_way(RowReader *reader, ExtentReader *from, Bound *lo, Bound *hi)
{
	Bound other_lo;
	Bound other_hi;

	if (!read_end(reader, &from->lo, &below_all, lo) ||
		!read_end(reader, &from->hi, &below_all, &other_lo) ||
		!read_end(reader, &from->hi, &above_all, hi) ||
		!read_end(reader, &from->lo, &above_all, &other_hi))
		return false;
	if (is_above(reader, lo, &other_lo))
		*lo = other_lo;
	if (is_above(reader, &other_hi, hi))
		*hi = other_hi;
	return true;
}

static bool
read_period(RowReader *reader, ExtentReader *from, Bound *lo, Bound *hi)
{
	bool has_lo = read_end(reader, &from->lo, &below_all, lo);
	bool has_hi = read_end(reader, &from->hi, &above_all, hi);

	if (!has_lo)
		*lo = *hi;
	else if (!has_hi)
		*hi = *lo;
	else if (is_above(reader, lo, hi))
	{
		Bound later = *lo;

		*lo = *hi;
		*hi = later;
	}
	return (has_lo || has_hi) && !reader->failed;
}

/* Reads a range of small by-value elements where it lies: its type, its ends, a byte of flags. */
static inline bool
unpack_short_range(const struct varlena *range, int length, RangeBound *lower, RangeBound *upper)
{
	const char *at = VARDATA_ANY(range) + sizeof(Oid);
	char flags = VARDATA_ANY(range)[VARSIZE_ANY_EXHDR(range) - 1];
	RangeBound *ends[2] = {lower, upper};

	if (flags & RANGE_EMPTY)
		return false;
	*lower = (RangeBound){.infinite = (flags & RANGE_LB_INF) != 0,
						  .inclusive = (flags & RANGE_LB_INC) != 0};
	*upper = (RangeBound){.infinite = (flags & RANGE_UB_INF) != 0,
						  .inclusive = (flags & RANGE_UB_INC) != 0};
	for (int i = 0; i < 2; i++)
	{
		int32 narrow;

		if (ends[i]->infinite)
			continue;
		if (length == sizeof(int32))
		{
			memcpy(&narrow, at, sizeof(int32));
			ends[i]->val = Int32GetDatum(narrow);
		}
		else
			memcpy(&ends[i]->val, at, sizeof(Datum));
		at += length;
	}
	return true;
}

/* False if it is empty. */
static bool
unpack_hull(RowReader *reader, TypeCacheEntry *range_type, Datum value, RangeBound *lower,
			RangeBound *upper)
{
	const MultirangeType *ranges = DatumGetMultirangeTypeP(value);
	RangeBound unused;

	if (MultirangeIsEmpty(ranges))
		return false;
	multirange_get_bounds(range_type, ranges, 0, lower, upper);
	if (ranges->rangeCount > 1)
	{
		multirange_get_bounds(range_type, ranges, ranges->rangeCount - 1, &unused, upper);
		reader->loose = true;
	}
	return true;
}

static inline bool
read_range(RowReader *reader, ExtentReader *from, Datum value, Bound *lo, Bound *hi)
{
	struct varlena *range = (struct varlena *) DatumGetPointer(value);
	RangeBound lower;
	RangeBound upper;
	bool empty;

	if (from->extent->kind == EXTENT_MULTIRANGE)
		empty = !unpack_hull(reader, from->range_type, value, &lower, &upper);
	else if (from->axis->order == ORDER_RANGE_CODED && !VARATT_IS_EXTERNAL(range) &&
			 !VARATT_IS_COMPRESSED(range))
		empty = !unpack_short_range(range, from->range_type->rngelemtype->typlen, &lower, &upper);
	else
		range_deserialize(from->range_type, DatumGetRangeTypeP(value), &lower, &upper, &empty);

	/* An empty range overlaps nothing, lies in every range, and contains only empty ones. */
	if (empty)
	{
		*lo = above_all;
		*hi = below_all;
		return from->extent->role != ROLE_OVERLAPS;
	}
	if (lower.infinite)
		*lo = below_all;
	else
		set_bound(reader, &from->lo.codec, lower.val, lower.inclusive ? 0 : 1, lo);
	if (upper.infinite)
		*hi = above_all;
	else
		set_bound(reader, &from->lo.codec, upper.val, upper.inclusive ? 0 : -1, hi);
	return true;
}

/* The first or the last address of a network. */
static void
read_address(const inet *network, bool last, uint8 *address, Bound *bound)
{
	int bits = ip_bits(network);

	memset(address, 0, ADDRESS_BYTES);
	address[0] = ip_family(network) == PGSQL_AF_INET6;
	for (int i = 0; i < ip_addrsize(network); i++, bits -= 8)
	{
		uint8 host_part = bits >= 8 ? 0 : bits <= 0 ? 0xFF : 0xFF >> bits;

		address[1 + i] = last ? ip_addr(network)[i] | host_part : ip_addr(network)[i] & ~host_part;
	}
	*bound = (Bound){.value = PointerGetDatum(address)};
	for (int i = 1; i <= 8; i++)
		bound->code = bound->code << 8 | address[i];
	bound->code = (uint64) address[0] << 63 | bound->code >> 1;
}

static inline double
number_value(Datum value, Oid type, int coordinate)
{
	if (type == POINTOID)
		return coordinate == 0 ? DatumGetPointP(value)->x : DatumGetPointP(value)->y;
	return type == FLOAT8OID ? DatumGetFloat8(value) : value_as_double(value, type);
}

/* All that rounding, in float4 at worst, could put within "radius" of the centre. */
static inline void
set_around(double centre, double radius, Bound *lo, Bound *hi)
{
	double reach =
		radius + fabs(radius) * 4 * FLT_EPSILON + fabs(centre) * 4 * DBL_EPSILON + DBL_MIN;

	/* NaN is greater than any distance, and a numeric may be too great for a double. */
	if (isnan(radius) || radius > DBL_MAX)
	{
		*lo = below_all;
		*hi = above_all;
	}
	else if (!isfinite(centre))
	{
		*lo = (Bound){.code = key_from_double(centre > 0 ? DBL_MAX - fabs(radius) * 2 : centre)};
		*hi = (Bound){.code = key_from_double(centre < 0 ? fabs(radius) * 2 - DBL_MAX : centre)};
	}
	else
	{
		*lo = (Bound){.code = key_from_double(centre - reach)};
		*hi = (Bound){.code = key_from_double(centre + reach)};
	}
}

static inline bool
read_around(RowReader *reader, ExtentReader *from, Datum value, Bound *lo, Bound *hi)
{
	const End *end = from->lo.end;
	double centre = number_value(value, end->value.type, from->axis->coordinate);
	Datum radius;

	if (from->extent->is_point)
		*lo = *hi = (Bound){.code = key_from_double(centre)};
	else if (fetch(reader, &from->lo.shift, &radius))
		set_around(centre, as_double(&from->lo.shift, radius, end->shift.type), lo, hi);
	else
		return false;
	return true;
}

/* A box that must lie in another shrinks by the operators' margin, and any other grows. */
static void
read_box(const ExtentReader *from, const BOX *box, Bound *lo, Bound *hi)
{
	bool x = from->axis->coordinate == 0;
	double margin = from->extent->role == ROLE_CONTAINED ? -2 * EPSILON : 2 * EPSILON;

	*lo = (Bound){.code = key_from_double((x ? box->low.x : box->low.y) - margin)};
	*hi = (Bound){.code = key_from_double((x ? box->high.x : box->high.y) + margin)};
}

static inline void
meet_everything(RowReader *reader, Bound *lo, Bound *hi)
{
	*lo = below_all;
	*hi = above_all;
	reader->loose = true;
}

/* Is the condition sure to fail for this geometry, with some of those read so far? */
static inline bool
provokes_error(const RowReader *reader, double radius)
{
	if (reader->usual_srid == NULL)
		return false;
	if (*reader->usual_srid == NO_SRID_YET)
		*reader->usual_srid = reader->box.srid;
	return reader->box.srid != *reader->usual_srid || radius < 0;
}

/* The greatest float that is not above the value. */
static inline double
float_below(double value)
{
	float near = (float) value;

	return near <= value ? near : nextafterf(near, -FLT_MAX);
}

/* PostGIS's operators compare boxes that are rounded outwards to floats. */
static bool
read_geometry(RowReader *reader, ExtentReader *from, Datum value, Bound *lo, Bound *hi)
{
	const GeometryBox *box = &reader->box;
	int coordinate = from->axis->coordinate;
	double radius = 0;
	Datum given;

	if (from->lo.shift.kind != OPERAND_ABSENT)
	{
		if (!fetch(reader, &from->lo.shift, &given))
			return false;
		radius = as_double(&from->lo.shift, given, from->lo.end->shift.type);
	}

	/* Both axes have the same operands. */
	if (coordinate == 0)
	{
		geometry_read_box(value, &from->box_function, &reader->box);
		reader->geometry_bytes += toast_raw_datum_size(value);
		reader->geometry_count++;
	}

	double size = fabs(box->low[0]) + fabs(box->low[1]) + fabs(box->high[0]) + fabs(box->high[1]);
	double low = box->low[coordinate];
	double high = box->high[coordinate];
	double reach = Max(radius, 0) * (1 + 4 * FLT_EPSILON) + FLT_MIN;

	if (!(size + fabs(radius) < FLT_MAX) ||
		(from->axis->shows_errors && provokes_error(reader, radius)))
		meet_everything(reader, lo, hi);
	else if (box->empty)
	{
		/* No finite box reaches the greatest code. */
		*lo = (Bound){.code = PG_UINT64_MAX};
		*hi = (Bound){.code = from->axis->empties_meet ? PG_UINT64_MAX : 0};
	}
	else if (!from->axis->loose)
	{
		*lo = (Bound){.code = key_from_double(float_below(low))};
		*hi = (Bound){.code = key_from_double(-float_below(-high))};
	}
	else
	{
		*lo = (Bound){.code = key_from_double(low - reach - fabs(low) * 2 * FLT_EPSILON)};
		*hi = (Bound){.code = key_from_double(high + reach + fabs(high) * 2 * FLT_EPSILON)};
	}
	return true;
}

static inline void
read_prefix(RowReader *reader, ExtentReader *from, Datum value, Bound *lo, Bound *hi)
{
	ExtentKind kind = from->extent->kind;
	PatternForm form = from->extent->is_point ? PATTERN_LITERAL : PATTERN_PREFIX;
	bytea *key;
	bytea *after;

	if (kind == EXTENT_PATTERN)
		key = key_of_pattern(value, &form);
	else
		key = kind == EXTENT_STRING || kind == EXTENT_PREFIX ? key_of_string(value)
															 : key_of_path(value);

	uint64 code = key_from_bytes(key);

	*lo = (Bound){.code = code, .value = PointerGetDatum(key)};
	if (form == PATTERN_LITERAL)
	{
		/* Copying *lo would stall until its parts have been stored. */
		*hi = (Bound){.code = code, .value = PointerGetDatum(key)};
		return;
	}
	reader->loose |= form == PATTERN_OTHER || VARSIZE_ANY_EXHDR(key) == MAX_PREFIX_BYTES;
	if ((after = key_after_prefix(key)) == NULL)
		*hi = above_all;
	else
		*hi = (Bound){.code = key_from_bytes(after), .value = PointerGetDatum(after), .nudge = -1};
}

static inline bool
read_extent(RowReader *reader, ExtentReader *from, Bound *lo, Bound *hi)
{
	Datum value;

	if (from->extent->kind == EXTENT_ENDS)
	{
		if (!read_end(reader, &from->lo, &below_all, lo))
			return false;
		if (!from->extent->is_point)
			return read_end(reader, &from->hi, &above_all, hi);
		*hi = *lo;
		return true;
	}
	if (from->extent->kind == EXTENT_PERIOD)
		return read_period(reader, from, lo, hi);
	if (from->extent->kind == EXTENT_EITHER_WAY)
		return read_either_way(reader, from, lo, hi);
	if (!fetch(reader, &from->lo.value, &value))
		return false;
	if (from->extent->role == ROLE_CONTAINED)
	{
		Bound *lower = hi;

		hi = lo;
		lo = lower;
	}
	switch (from->extent->kind)
	{
		case EXTENT_RANGE:
		case EXTENT_MULTIRANGE:
			return read_range(reader, from, value, lo, hi);
		case EXTENT_NETWORK:
			read_address(DatumGetInetPP(value), false, reader->addresses[0], lo);
			read_address(DatumGetInetPP(value), true, reader->addresses[1], hi);
			return true;
		case EXTENT_BOX:
			read_box(from, DatumGetBoxP(value), lo, hi);
			return true;
		case EXTENT_CIRCLE:
			set_around(number_value(PointerGetDatum(&DatumGetCircleP(value)->center), POINTOID,
									from->axis->coordinate),
					   DatumGetCircleP(value)->radius, lo, hi);
			return true;
		case EXTENT_AROUND:
			return read_around(reader, from, value, lo, hi);
		case EXTENT_GEOMETRY:
			return read_geometry(reader, from, value, lo, hi);
		default:
			Assert(extent_is_of_prefixes(from->extent));
			read_prefix(reader, from, value, lo, hi);
			return true;
	}
}

/* Between two codes there is no value, so an open end is the next code.  False if there is none. */
static inline bool
close_ends(Bound *lo, Bound *hi)
{
	if (lo->infinity > 0 || (lo->nudge != 0 && lo->code == PG_UINT64_MAX) || hi->infinity < 0 ||
		(hi->nudge != 0 && hi->code == 0))
		return false;
	lo->code += lo->nudge;
	hi->code += hi->nudge;
	return true;
}

/*
 * Range operators take there to be values between any two, so an open end lies between two codes.
 * It gets the lower one, and true is returned.
 */
static inline bool
round_range_end(Bound *bound)
{
	if (bound->infinity != 0)
		return false;
	bound->code = Min(Max(bound->code, RANGE_CODE_MARGIN), PG_UINT64_MAX - RANGE_CODE_MARGIN);
	bound->code -= bound->nudge < 0;
	return bound->nudge != 0;
}

static inline bool
find_extents(RowReader *reader)
{
	reader->loose = reader->always_loose;
	for (int i = 0; i < reader->format->axis_count; i++)
	{
		ExtentReader *from = &reader->extents[i];
		Bound *lo = &reader->lo[i];
		Bound *hi = &reader->hi[i];

		if (!read_extent(reader, from, lo, hi))
		{
			if (!reader->failed)
				return false;
			reader->failed = false;
			meet_everything(reader, lo, hi);
		}
		if (from->axis->order == ORDER_CODED && !close_ends(lo, hi))
		{
			if (!from->extent->lo.faces_open && !from->extent->hi.faces_open)
				return false;
			meet_everything(reader, lo, hi);
		}
		if (from->axis->order == ORDER_RANGE_CODED)
		{
			reader->tie_bits =
				(round_range_end(lo) ? TIE_BIT_LO : 0) | (round_range_end(hi) ? TIE_BIT_HI : 0);
			reader->has_tie_bits |= (reader->tie_bits & TIE_BIT_LO) != 0;
		}
	}
	if (!reader->format->grouped)
		reader->key = reader->lo[0].code;
	return true;
}

bool
row_reader_find_extents(RowReader *reader)
{
	MemoryContext previous;
	bool found;

	if (unlikely(!reader->has_constants))
		evaluate_constants(reader);
	if (reader->allocates)
		MemoryContextReset(reader->scratch);
	previous = MemoryContextSwitchTo(reader->scratch);
	found = find_extents(reader);
	MemoryContextSwitchTo(previous);
	return found;
}

static inline Size
bound_value_size(const BoundOrder *order, const Bound *bound)
{
	if (bound->infinity != 0)
		return 0;
	if (order->length == -1)
		return VARSIZE_ANY(DatumGetPointer(bound->value));
	return order->by_value ? sizeof(Datum) : datumGetSize(bound->value, false, order->length);
}

static inline Size
stored_bound_size(const BoundOrder *order, const Bound *bound)
{
	return sizeof(StoredBound) + MAXALIGN(bound_value_size(order, bound));
}

static inline void
append_bound(const BoundOrder *order, const Bound *bound, JoinRow *row, int word)
{
	StoredBound *stored = (StoredBound *) ((char *) row + row->size);
	Size size = stored_bound_size(order, bound);

	/* The padding may be written to a file. */
	memset((char *) stored + size - MAXIMUM_ALIGNOF, 0, MAXIMUM_ALIGNOF);
	*stored =
		(StoredBound){.code = bound->code, .infinity = bound->infinity, .nudge = bound->nudge};
	if (bound->infinity == 0 && order->by_value)
		*(Datum *) (stored + 1) = bound->value;
	else if (bound->infinity == 0)
		memcpy(stored + 1, DatumGetPointer(bound->value), bound_value_size(order, bound));
	((uint64 *) row_extra(row))[word] = row->size;
	row->size += size;
}

static JoinRow *
store_with_bounds(const RowReader *reader, Arena *arena)
{
	const RowFormat *format = reader->format;
	bool is_point = format->hi_word[0] == format->lo_word[0];
	JoinRow *row =
		arena_alloc(arena, join_row_size(reader->join, reader->side) +
							   stored_bound_size(format->order, &reader->lo[0]) +
							   (is_point ? 0 : stored_bound_size(format->order, &reader->hi[0])));

	join_pack(reader->join, reader->side, row);
	append_bound(format->order, &reader->lo[0], row, format->lo_word[0]);
	if (!is_point)
		append_bound(format->order, &reader->hi[0], row, format->hi_word[0]);
	return row;
}

JoinRow *
row_reader_store(const RowReader *reader, Arena *arena, int round)
{
	const RowFormat *format = reader->format;
	JoinRow *row;

	if (format->order != NULL)
		row = store_with_bounds(reader, arena);
	else
	{
		uint64 *words;

		row = join_store(reader->join, reader->side, arena);
		words = row_extra(row);
		for (int i = 0; i < format->axis_count; i++)
		{
			if (format->hi_word[i] != WORD_IS_KEY)
				words[format->hi_word[i]] = reader->hi[i].code;
			if (format->lo_word[i] != WORD_IS_KEY)
				words[format->lo_word[i]] = reader->lo[i].code;
		}
	}
	row->loose = reader->loose;
	if (format->marks_offset != 0)
		*row_marks(format, row) = (RowMarks){.round = round, .tie_bits = reader->tie_bits};
	return row;
}
