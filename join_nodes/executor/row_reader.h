/*
 * row_reader.h
 *	  Finds a row's group and extents as it is read, and stores them with it.
 */
#ifndef JOINERY_EXECUTOR_ROW_READER_H
#define JOINERY_EXECUTOR_ROW_READER_H

#include "join_nodes/lookup/extents/geometry.h"
#include "join_nodes/lookup/extents/row_format.h"
#include "join_nodes/executor/join_state.h"
#include "join_nodes/executor/checked.h"

/* An Operand at run time. */
typedef struct Source
{
	OperandKind kind;
	int index;
	CheckedExpr *checked; /* for OPERAND_GUARDED */
	const Datum *value;
	const bool *isnull;
	Datum own_value;
	bool own_isnull;
	double number; /* of a constant, which may be slow to convert */
} Source;

typedef struct EndReader
{
	const End *end;
	Source value;
	Source shift;
	KeyCodec codec;
} EndReader;

typedef struct ExtentReader
{
	const Axis *axis;
	const Extent *extent;
	EndReader lo;
	EndReader hi;
	struct TypeCacheEntry *range_type;
	FmgrInfo box_function;
} ExtentReader;

/* An end of the row just read. */
typedef struct Bound
{
	uint64 code;
	Datum value; /* for ORDER_COMPARED */
	int infinity;
	int nudge;
} Bound;

#define NO_SRID_YET (-1)

typedef struct RowReader
{
	JoineryState *join;
	JoinSide side;
	const RowFormat *format;
	ExtentReader extents[MAX_AXES];
	bool has_constants; /* cleared at a rescan, when they may change */
	bool allocates;		/* finding a row's extents may use memory */
	bool failed;		/* a guarded operand of this row might fail */
	bool has_tie_bits;	/* some lower end so far was just above its code */
	bool always_loose;
	MemoryContext scratch;

	/* For geometries.  Both readers of a join may be given one place to note their first SRID. */
	int32 *usual_srid;
	uint64 geometry_bytes;
	uint64 geometry_count;

	/* The row just read. */
	uint64 key;
	Bound lo[MAX_AXES];
	Bound hi[MAX_AXES];
	bool loose; /* it may meet rows with which it fails the condition */
	uint8 tie_bits;
	GeometryBox box;
	uint8 addresses[2][ADDRESS_BYTES];
} RowReader;

extern void row_reader_init(RowReader *reader, JoineryState *join, JoinSide side,
							const Shape *shape, const RowFormat *format);

/* Works on the row that join_read() loaded.  False if it can meet no row. */
extern bool row_reader_find_extents(RowReader *reader);

/* Packs that row, with its extents. */
extern JoinRow *row_reader_store(const RowReader *reader, Arena *arena, int round);

#endif
