/*
 * step_timer.c
 *	  Times the steps that step_costs.h prices.  A library of its own, which only steps.py loads.
 */
#include "postgres.h"

#include "catalog/pg_collation.h"
#include "catalog/pg_type.h"
#include "funcapi.h"
#include "portability/instr_time.h"
#include "utils/builtins.h"
#include "utils/varlena.h"

#include "join_nodes/planner/step_costs.h"
#include "join_nodes/rows/row.h"
#include "support/external_sort.h"
#include "support/hash.h"

PG_MODULE_MAGIC;
PG_FUNCTION_INFO_V1(time_steps);

/* Enough rows to outgrow the nearer caches, as the inputs of our nodes do. */
#define ROWS 500000
#define RUNS 16
#define WIDE_BYTES 200

typedef struct Rows
{
	RowLayout layout;
	SortItem *items;
	Size row_bytes;
} Rows;

static instr_time lap_start;

/* The nanoseconds for each row since the last call. */
static double
lap(void)
{
	instr_time now;
	instr_time elapsed;

	INSTR_TIME_SET_CURRENT(now);
	elapsed = now;
	INSTR_TIME_SUBTRACT(elapsed, lap_start);
	lap_start = now;
	return INSTR_TIME_GET_DOUBLE(elapsed) * 1e9 / ROWS;
}

static void *
touched(Size bytes)
{
	return memset(palloc(bytes), 1, bytes);
}

/* Makes rows of a bigint and a string, under random keys.  The string starts with the key. */
static double
time_packing(Rows *rows, int string_bytes)
{
	TupleDesc columns = CreateTemplateTupleDesc(2);
	text *string = cstring_to_text(psprintf("%0*d", string_bytes, 0));
	Datum values[2] = {0, PointerGetDatum(string)};
	bool nulls[2] = {false, false};
	char *memory;

	TupleDescInitEntry(columns, 1, NULL, INT8OID, -1, 0);
	TupleDescInitEntry(columns, 2, NULL, TEXTOID, -1, 0);
	row_layout_init(&rows->layout, columns, (bool[]){true, true}, 0);
	rows->row_bytes = row_size(&rows->layout, values, nulls);
	rows->items = touched(ROWS * sizeof(SortItem));
	memory = touched(ROWS * rows->row_bytes);
	lap();
	for (int i = 0; i < ROWS; i++)
	{
		rows->items[i] = (SortItem){.key = key_hash_integer(i), .pointer = memory};
		memcpy(VARDATA(string), &rows->items[i].key, sizeof(uint64));
		row_pack(&rows->layout, values, nulls, (JoinRow *) memory);
		memory += row_size(&rows->layout, values, nulls);
	}
	return lap();
}

static double
time_pairs(const Rows *rows)
{
	static Datum values[4];
	static bool nulls[4];

	lap();
	for (int i = 0; i < ROWS; i++)
	{
		row_unpack(&rows->layout, rows->items[i].pointer, values, nulls);
		row_unpack(&rows->layout, rows->items[i / 2].pointer, values + 2, nulls + 2);
		pg_compiler_barrier();
	}
	return lap();
}

static inline Datum
string_of(const Rows *rows, int i)
{
	return row_value(&rows->layout, rows->items[i].pointer, row_layout_field(&rows->layout, 1));
}

static double
time_hashing(const Rows *rows)
{
	KeyHasher hasher = {.method = KEY_HASH_VARLENA};

	lap();
	for (int i = 0; i < ROWS; i++)
		key_hash(&hasher, string_of(rows, i));
	return lap();
}

static double
time_comparing(const Rows *rows)
{
	SortSupportData order = {.ssup_cxt = CurrentMemoryContext, .ssup_collation = C_COLLATION_OID};
	int place = 0;

	varstr_sortsupport(&order, TEXTOID, C_COLLATION_OID);
	lap();

	/* As in a sort, what is compared next depends on the outcome. */
	for (int i = 1; i < ROWS; i++)
		place = i - (order.comparator(string_of(rows, place), string_of(rows, i), &order) < 0);
	return lap();
}

static double
time_sorting(const Rows *rows)
{
	SortItem *items = memcpy(palloc(ROWS * sizeof(SortItem)), rows->items, ROWS * sizeof(SortItem));
	SortItem *scratch = touched(ROWS * sizeof(SortItem));

	lap();
	radix_sort(items, scratch, ROWS);
	return lap();
}

/* Writes the rows as runs, and merges those. */
static void
time_spilling(const Rows *rows, double *writing, double *reading)
{
	SortItem *scratch = palloc(ROWS * sizeof(SortItem));
	ExternalSort sort;

	external_sort_init(&sort, NULL, NULL);
	for (int first = 0; first < ROWS; first += ROWS / RUNS)
		radix_sort(rows->items + first, scratch, ROWS / RUNS);
	lap();
	for (int first = 0; first < ROWS; first += ROWS / RUNS)
		external_sort_write(&sort, rows->items + first, ROWS / RUNS);
	*writing = lap();
	external_sort_merge(&sort, (Size) 4 * 1024 * 1024);
	while (run_merger_next(&sort.merger))
		;
	*reading = lap();
	external_sort_reset(&sort);
}

static void
report(FunctionCallInfo fcinfo, const char *name, double assumed, double measured)
{
	ReturnSetInfo *result = (ReturnSetInfo *) fcinfo->resultinfo;
	Datum values[] = {CStringGetTextDatum(name), Float8GetDatum(assumed), Float8GetDatum(measured)};

	tuplestore_putvalues(result->setResult, result->setDesc, values, (bool[]){false, false, false});
}

#define REPORT(constant, measured) report(fcinfo, #constant, constant, measured)

/* Returns each constant's name, value and measured time.  Two widths tell rows from bytes. */
Datum
time_steps(PG_FUNCTION_ARGS)
{
	Rows narrow;
	Rows wide;
	double pack_narrow = time_packing(&narrow, 2 * sizeof(uint64));
	double pack_wide = time_packing(&wide, WIDE_BYTES);
	double more_bytes = (double) (wide.row_bytes - narrow.row_bytes);
	double pack_byte = (pack_wide - pack_narrow) / more_bytes;
	double writing[2];
	double reading[2];

	InitMaterializedSRF(fcinfo, 0);
	REPORT(PACK_ROW_NS, pack_narrow - pack_byte * (double) narrow.row_bytes);
	REPORT(PACK_BYTE_NS, pack_byte);
	REPORT(PAIR_NS, time_pairs(&narrow));
	REPORT(HASH_KEY_NS, time_hashing(&narrow));
	REPORT(COMPARE_NS, time_comparing(&narrow));
	REPORT(RADIX_SORT_ROW_NS, time_sorting(&narrow));

	time_spilling(&narrow, &writing[0], &reading[0]);
	time_spilling(&wide, &writing[1], &reading[1]);

	double write_byte = (writing[1] - writing[0]) / more_bytes;
	double read_byte = (reading[1] - reading[0]) / more_bytes;

	REPORT(SPILL_ROW_NS,
		   writing[0] + reading[0] -
			   (write_byte + read_byte) * (double) (SPILL_KEY_BYTES + narrow.row_bytes));
	REPORT(CACHED_READ_BYTE_NS, read_byte);
	report(fcinfo, "seq_page_cost for a byte", cost_of_temp_write(1) / cost_of_nanoseconds(1),
		   write_byte);
	return (Datum) 0;
}
