/*
 * page_tests.c
 *	  Comparisons, run over a page at a time.
 *
 * They see rows that stock's scan might never reach, or would drop by an earlier condition, so
 * only functions that cannot fail qualify.  An operand such as "now() - $1" may fail, but does so
 * for whichever row comes first.  It qualifies if all conditions before it do: stock cannot return
 * a row without computing it, unless no row gets that far, and then we do not compute it either.
 */
#include "postgres.h"

#include "access/nbtree.h"
#include "access/transam.h"
#include "catalog/pg_am.h"
#include "catalog/pg_amop.h"
#include "executor/executor.h"
#include "miscadmin.h"
#include "optimizer/clauses.h"
#include "optimizer/optimizer.h"
#include "utils/array.h"
#include "utils/catcache.h"
#include "utils/lsyscache.h"
#include "utils/syscache.h"

#include "support/normalized_keys.h"
#include "support/predicate.h"
#include "join_nodes/executor/known_calls.h"
#include "join_nodes/executor/page_tests.h"
#include "support/exprs.h"
#include "join_nodes/executor/code_ranges.h"
#include "support/stored_numeric.h"

/* The server hashes a longer IN list, which beats trying each value. */
#define MAX_LISTED_VALUES 8

typedef enum TestKind
{
	TEST_ALL,
	TEST_ANY,
	TEST_IS_NULL,
	TEST_IS_NOT_NULL,
	TEST_IS_TRUE,
	TEST_IS_FALSE,
	TEST_CODES, /* compares normalised keys */
	TEST_PREDICATE
} TestKind;

typedef struct Test
{
	TestKind kind;
	List *arms;
	int attribute;
	bool column_is_left;

	/* The other operand: a column, an expression, or some constants of which one must pass. */
	int other_attribute;
	ExprState *expr;
	int value_count;
	Datum values[MAX_LISTED_VALUES];

	int strategy; /* with the column on the left */
	KeyCodec column_codec;
	KeyCodec other_codec;
	Predicate predicate;

	/* If not NULL, they decide for every value that has a code. */
	CodeRanges *ranges;
} Test;

struct PageTests
{
	const HeapFormat *format;
	Test all;
	EState *estate;
	ExprContext *operand_context; /* NULL if all operands are constants */
	MemoryContext scratch;
};

/* Counted from 0; negative if the expression is no ordinary column. */
static int
attribute_of(Expr *expr)
{
	expr = without_relabeling(expr);
	return IsA(expr, Var) ? ((Var *) expr)->varattno - 1 : -1;
}

static Test *
make_test(TestKind kind, int attribute)
{
	Test *test = palloc0(sizeof(Test));

	test->kind = kind;
	test->attribute = attribute;
	test->other_attribute = -1;
	return test;
}

/* The strategy of a built-in operator in a built-in B-tree family; 0 if it has none. */
static int
ordering_strategy(Oid opno, Oid *family)
{
	CatCList *memberships = SearchSysCacheList1(AMOPOPID, ObjectIdGetDatum(opno));
	int strategy = 0;

	for (int i = 0; i < memberships->n_members && strategy == 0; i++)
	{
		Form_pg_amop member = (Form_pg_amop) GETSTRUCT(&memberships->members[i]->tuple);

		if (member->amopmethod == BTREE_AM_OID && member->amopfamily < FirstGenbkiObjectId &&
			opno < FirstGenbkiObjectId)
		{
			strategy = member->amopstrategy;
			*family = member->amopfamily;
		}
	}
	ReleaseSysCacheList(memberships);
	return strategy;
}

static bool
compares_by_codes(Test *test, Oid opno, Oid collation)
{
	Oid family = InvalidOid;
	Oid types[2];

	test->strategy = ordering_strategy(opno, &family);
	if (test->strategy != 0 && !test->column_is_left)
		test->strategy = BTCommuteStrategyNumber(test->strategy);
	if (test->strategy == 0 && opno < FirstGenbkiObjectId && OidIsValid(get_negator(opno)) &&
		ordering_strategy(get_negator(opno), &family) == BTEqualStrategyNumber)
		test->strategy = NOT_EQUAL_STRATEGY;
	if (test->strategy == 0)
		return false;

	op_input_types(opno, &types[!test->column_is_left], &types[test->column_is_left]);
	test->column_codec.kind = key_kind(family, types[0], types[1], collation);
	test->other_codec.kind = key_kind(family, types[1], types[0], collation);
	return key_kind_is_exact(test->column_codec.kind) && key_kind_is_exact(test->other_codec.kind);
}

static inline bool
encode(const KeyCodec *codec, Datum value, uint64 *code)
{
	int64 small;

	if (codec->kind != KEY_NUMERIC)
		*code = key_encode(codec, value);
	else if (small_numeric_code(value, &small))
		*code = key_from_int64(small);
	else
		return false;
	return true;
}

/* Codes that depend on the time zone are left out, since that may change between rows. */
static CodeRanges *
ranges_of_constants(const Test *test)
{
	CodeRanges *ranges;
	uint64 code;

	if (test->expr != NULL || test->other_attribute >= 0 ||
		(test->kind != TEST_CODES && test->column_codec.kind != KEY_NUMERIC) ||
		!key_kind_keeps_own_order(test->other_codec.kind))
		return NULL;
	ranges = palloc0(sizeof(CodeRanges));
	for (int i = 0; i < test->value_count; i++)
		if (!encode(&test->other_codec, test->values[i], &code) ||
			!code_ranges_compare(ranges, test->strategy, code))
			return NULL;
	return ranges;
}

static Test *
choose_method(PageTests *tests, Test *test, Expr *condition, Oid opno, Oid collation)
{
	if (compares_by_codes(test, opno, collation))
		test->kind = TEST_CODES;
	else if (op_strict(opno) && call_kind(condition) == CALL_SAFE)
		predicate_init(&test->predicate, get_opcode(opno), collation, tests->scratch);
	else
		return NULL;
	test->ranges = ranges_of_constants(test);
	return test;
}

static Test *
compile_comparison(PageTests *tests, OpExpr *comparison, bool surely_reached)
{
	bool column_is_left = attribute_of(linitial(comparison->args)) >= 0;
	Expr *other = without_relabeling(list_nth(comparison->args, column_is_left));
	Test *test =
		make_test(TEST_PREDICATE, attribute_of(list_nth(comparison->args, !column_is_left)));
	bool is_argument = IsA(other, Param) && ((Param *) other)->paramkind == PARAM_EXTERN;

	test->column_is_left = column_is_left;
	if (test->attribute < 0)
		return NULL;
	if (IsA(other, Const))
	{
		test->value_count = !((Const *) other)->constisnull;
		test->values[0] = ((Const *) other)->constvalue;
	}
	else if (attribute_of(other) >= 0)
		test->other_attribute = attribute_of(other);
	else if (is_argument || (surely_reached && !contain_var_clause((Node *) other) &&
							 !contain_subplans((Node *) other)))
	{
		/* Without a parent node it is spared the JIT, which would cost more than it saves. */
		test->expr = ExecInitExpr(other, NULL);
		if (tests->operand_context == NULL)
			tests->operand_context = CreateExprContext(tests->estate);
	}
	else
		return NULL;
	return choose_method(tests, test, &comparison->xpr, comparison->opno, comparison->inputcollid);
}

static Test *
compile_list(PageTests *tests, ScalarArrayOpExpr *any)
{
	Test *test = make_test(TEST_PREDICATE, attribute_of(linitial(any->args)));
	const Const *list = (Const *) without_relabeling(lsecond(any->args));
	ArrayIterator elements;
	ArrayType *array;
	Datum value;
	bool isnull;

	if (!any->useOr || test->attribute < 0 || !IsA(list, Const) || list->constisnull)
		return NULL;
	array = DatumGetArrayTypeP(list->constvalue);
	if (ArrayGetNItems(ARR_NDIM(array), ARR_DIMS(array)) > MAX_LISTED_VALUES)
		return NULL;

	test->column_is_left = true;
	elements = array_create_iterator(array, 0, NULL);
	while (array_iterate(elements, &value, &isnull))
		if (!isnull)
			test->values[test->value_count++] = value;
	array_free_iterator(elements);
	return choose_method(tests, test, &any->xpr, any->opno, any->inputcollid);
}

static Test *
compile_column_test(TestKind kind, Expr *column)
{
	return attribute_of(column) >= 0 ? make_test(kind, attribute_of(column)) : NULL;
}

/* One test for two of the same column, which is then read once.  NULL if there is none. */
static Test *
combine(TestKind kind, Test *a, Test *b)
{
	CodeRanges ranges = {0};
	Test *both;

	if (a->ranges == NULL || b->ranges == NULL || a->attribute != b->attribute ||
		a->column_codec.kind != b->column_codec.kind ||
		!(kind == TEST_ALL ? code_ranges_intersect : code_ranges_unite)(&ranges, a->ranges,
																		b->ranges))
		return NULL;
	both = make_test(kind, a->attribute);

	/* A long chain stays flat, or a value without a code would take stack for each link. */
	both->arms = a->kind == kind ? lappend(a->arms, b) : list_make2(a, b);
	both->column_codec = a->column_codec;
	both->ranges = palloc(sizeof(CodeRanges));
	*both->ranges = ranges;
	return both;
}

static List *
add_arm(List *arms, TestKind kind, Test *arm)
{
	Test *both = arms != NIL ? combine(kind, llast(arms), arm) : NULL;

	return both != NULL ? lappend(list_delete_last(arms), both) : lappend(arms, arm);
}

static Test *compile(PageTests *tests, Expr *condition, bool surely_reached);

/* Without NOT above them, AND and OR may treat an unknown result as false. */
static Test *
compile_connective(PageTests *tests, BoolExpr *connective)
{
	Test *test = make_test(connective->boolop == AND_EXPR ? TEST_ALL : TEST_ANY, -1);
	ListCell *cell;

	if (connective->boolop == NOT_EXPR)
		return compile_column_test(TEST_IS_FALSE, linitial(connective->args));
	foreach(cell, connective->args)
	{
		Test *arm = compile(tests, lfirst(cell), false);

		if (arm == NULL)
			return NULL;
		test->arms = add_arm(test->arms, test->kind, arm);
	}
	return list_length(test->arms) == 1 ? linitial(test->arms) : test;
}

/* NULL if the condition must be tested a row at a time. */
static Test *
compile(PageTests *tests, Expr *condition, bool surely_reached)
{
	const NullTest *null_test = (const NullTest *) condition;

	check_stack_depth();
	switch (nodeTag(condition))
	{
		case T_OpExpr:
			if (list_length(((OpExpr *) condition)->args) != 2)
				return NULL;
			return compile_comparison(tests, (OpExpr *) condition, surely_reached);
		case T_ScalarArrayOpExpr:
			return compile_list(tests, (ScalarArrayOpExpr *) condition);
		case T_BoolExpr:
			return compile_connective(tests, (BoolExpr *) condition);
		case T_NullTest:
			if (null_test->argisrow)
				return NULL;
			return compile_column_test(null_test->nulltesttype == IS_NULL ? TEST_IS_NULL
																		  : TEST_IS_NOT_NULL,
									   null_test->arg);
		default:
			return compile_column_test(TEST_IS_TRUE, condition);
	}
}

PageTests *
page_tests_create(ScanState *scan, const HeapFormat *format, bool *complete)
{
	PageTests *tests;
	List *slower = NIL;
	ListCell *cell;

	*complete = true;
	if (scan->ps.plan->qual == NIL)
		return NULL;

	tests = palloc0(sizeof(PageTests));
	tests->format = format;
	tests->all.kind = TEST_ALL;
	tests->estate = scan->ps.state;
	tests->scratch = scan->ps.ps_ExprContext->ecxt_per_tuple_memory;
	foreach(cell, scan->ps.plan->qual)
	{
		Test *test = compile(tests, lfirst(cell), *complete);

		if (test == NULL)
			*complete = false;
		else if (test->column_codec.kind != KEY_NUMERIC &&
				 (test->ranges != NULL || (test->kind == TEST_CODES && test->expr == NULL)))
			tests->all.arms = add_arm(tests->all.arms, TEST_ALL, test);
		else
			slower = add_arm(slower, TEST_ALL, test);
	}
	tests->all.arms = list_concat(tests->all.arms, slower);
	return tests->all.arms != NIL ? tests : NULL;
}

/* A page's values of one column, and the verdict on each. */
typedef struct Column
{
	int count;
	Datum values[MaxHeapTuplesPerPage];
	bool nulls[MaxHeapTuplesPerPage];
	bool passes[MaxHeapTuplesPerPage];
} Column;

static inline bool
codes_pass(int strategy, uint64 code, uint64 other)
{
	static const uint8 allowed_orders[] = {
		[BTLessStrategyNumber] = 1,			[BTLessEqualStrategyNumber] = 3,
		[BTEqualStrategyNumber] = 2,		[NOT_EQUAL_STRATEGY] = 5,
		[BTGreaterEqualStrategyNumber] = 6, [BTGreaterStrategyNumber] = 4};

	return (allowed_orders[strategy] >> ((code >= other) + (code > other))) & 1;
}

static inline bool
pair_passes(const Test *test, Datum value, Datum other)
{
	if (test->kind == TEST_CODES)
		return codes_pass(test->strategy, key_encode(&test->column_codec, value),
						  key_encode(&test->other_codec, other));
	return test->column_is_left ? predicate_holds(&test->predicate, value, other)
								: predicate_holds(&test->predicate, other, value);
}

static pg_attribute_always_inline void
compare_codes_of_kind(KeyKind kind, int strategy, uint64 other, Column *column)
{
	const KeyCodec codec = {kind};

	for (int row = 0, count = column->count; row < count; row++)
		column->passes[row] |= codes_pass(strategy, key_encode(&codec, column->values[row]), other);
}

/* A NULL of a type with exact codes has a harmless value, so that those loops need not branch. */
static void
compare_with_value(const Test *test, Column *column, Datum other)
{
	KeyKind kind = test->column_codec.kind;

	if (test->kind == TEST_PREDICATE)
	{
		for (int row = 0; row < column->count; row++)
			if (!column->nulls[row] && !column->passes[row])
				column->passes[row] = pair_passes(test, column->values[row], other);
	}
	else if (kind == KEY_INT32)
		compare_codes_of_kind(KEY_INT32, test->strategy, key_encode(&test->other_codec, other),
							  column);
	else if (kind == KEY_INT64)
		compare_codes_of_kind(KEY_INT64, test->strategy, key_encode(&test->other_codec, other),
							  column);
	else
		compare_codes_of_kind(kind, test->strategy, key_encode(&test->other_codec, other), column);
}

static void
compare_column(PageTests *tests, const Test *test, const HeapTupleHeader *tuples, Column *column)
{
	memset(column->passes, false, column->count);
	for (int i = 0; i < test->value_count; i++)
		compare_with_value(test, column, test->values[i]);
	if (test->expr != NULL)
	{
		bool isnull;
		Datum other;

		ResetExprContext(tests->operand_context);
		other = ExecEvalExprSwitchContext(test->expr, tests->operand_context, &isnull);
		if (!isnull)
			compare_with_value(test, column, other);
	}
	else if (test->other_attribute >= 0)
	{
		Column other;

		heap_read_column(tests->format, test->other_attribute, tuples, column->count, other.values,
						 other.nulls);
		for (int row = 0; row < column->count; row++)
			column->passes[row] = !column->nulls[row] && !other.nulls[row] &&
								  pair_passes(test, column->values[row], other.values[row]);
	}
}

static pg_noinline int
apply_to_column(PageTests *tests, const Test *test, HeapTupleHeader *tuples, int count)
{
	bool wants_null = test->kind == TEST_IS_NULL;
	Column column;
	int kept = 0;

	column.count = count;
	heap_read_column(tests->format, test->attribute, tuples, count, column.values, column.nulls);
	if (test->kind == TEST_IS_NULL || test->kind == TEST_IS_NOT_NULL)
		memset(column.passes, true, count);
	else if (test->kind == TEST_IS_TRUE || test->kind == TEST_IS_FALSE)
		for (int row = 0; row < count; row++)
			column.passes[row] = DatumGetBool(column.values[row]) == (test->kind == TEST_IS_TRUE);
	else
		compare_column(tests, test, tuples, &column);

	for (int row = 0; row < count; row++)
	{
		tuples[kept] = tuples[row];
		kept += column.passes[row] & (column.nulls[row] == wants_null);
	}
	return kept;
}

/* "some" are among the tuples, in the same order. */
static int
remove_tuples(HeapTupleHeader *tuples, int count, const HeapTupleHeader *some, int some_count)
{
	int kept = 0;

	for (int row = 0; row < count; row++)
		if (row - kept == some_count || tuples[row] != some[row - kept])
			tuples[kept++] = tuples[row];
	return kept;
}

static int apply(PageTests *tests, const Test *test, HeapTupleHeader *tuples, int count);

static pg_noinline int
apply_any(PageTests *tests, List *arms, HeapTupleHeader *tuples, int count)
{
	HeapTupleHeader *failed = palloc(2 * count * sizeof(HeapTupleHeader));
	HeapTupleHeader *passed = failed + count;
	int failed_count = count;
	ListCell *cell;

	memcpy(failed, tuples, count * sizeof(HeapTupleHeader));
	foreach(cell, arms)
	{
		memcpy(passed, failed, failed_count * sizeof(HeapTupleHeader));
		failed_count = remove_tuples(failed, failed_count, passed,
									 apply(tests, lfirst(cell), passed, failed_count));
	}
	count = remove_tuples(tuples, count, failed, failed_count);
	pfree(failed);
	return count;
}

static int
apply_without_ranges(PageTests *tests, const Test *test, HeapTupleHeader *tuples, int count)
{
	ListCell *cell;

	if (test->arms == NIL)
		return apply_to_column(tests, test, tuples, count);

	check_stack_depth();
	CHECK_FOR_INTERRUPTS();
	if (test->kind == TEST_ANY)
		return apply_any(tests, test->arms, tuples, count);
	foreach(cell, test->arms)
		count = apply(tests, lfirst(cell), tuples, count);
	return count;
}

/* It is compiled apart for the commonest kinds, with one range. */
static pg_attribute_always_inline int
keep_in_ranges(PageTests *tests, const Test *test, KeyKind kind, int range_count,
			   const Column *column, HeapTupleHeader *tuples)
{
	const CodeRanges ranges = *test->ranges;
	const KeyCodec codec = {kind};
	int kept = 0;

	for (int row = 0, count = column->count; row < count; row++)
	{
		uint64 code;

		tuples[kept] = tuples[row];
		if (kind == KEY_NUMERIC && column->nulls[row])
			continue;
		if (encode(&codec, column->values[row], &code))
			kept += code_ranges_hold(&ranges, range_count, code) & !column->nulls[row];
		else
			kept += apply_without_ranges(tests, test, &tuples[kept], 1);
	}
	return kept;
}

static pg_noinline int
apply_ranges(PageTests *tests, const Test *test, HeapTupleHeader *tuples, int count)
{
	KeyKind kind = test->column_codec.kind;
	Column column;

	column.count = count;
	heap_read_column(tests->format, test->attribute, tuples, count, column.values, column.nulls);
	if (kind == KEY_INT32 && test->ranges->count == 1)
		return keep_in_ranges(tests, test, KEY_INT32, 1, &column, tuples);
	if (kind == KEY_INT64 && test->ranges->count == 1)
		return keep_in_ranges(tests, test, KEY_INT64, 1, &column, tuples);
	return keep_in_ranges(tests, test, kind, test->ranges->count, &column, tuples);
}

static int
apply(PageTests *tests, const Test *test, HeapTupleHeader *tuples, int count)
{
	if (count == 0)
		return 0;
	return test->ranges != NULL ? apply_ranges(tests, test, tuples, count)
								: apply_without_ranges(tests, test, tuples, count);
}

int
page_tests_apply(PageTests *tests, HeapTupleHeader *tuples, int count)
{
	return apply(tests, &tests->all, tuples, count);
}
