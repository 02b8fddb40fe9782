/*
 * join_keys.c
 *	  Encoding and comparing a join's equality keys.
 */
#include "postgres.h"

#include "executor/executor.h"
#include "nodes/makefuncs.h"
#include "nodes/nodeFuncs.h"
#include "utils/lsyscache.h"
#include "utils/memutils.h"

#include "join_nodes/executor/execution.h"

static void
init_codecs(JoinKey *key, Oid opfamily, bool abbreviate)
{
	for (JoinSide side = OUTER_SIDE; side <= INNER_SIDE; side++)
	{
		Oid other_type = key->type[OTHER_SIDE(side)];

		key->codec[side].kind = KEY_OPAQUE;
		if (OidIsValid(opfamily) &&
			(abbreviate ||
			 key_kind_is_exact(key_kind(opfamily, key->type[side], other_type, key->collation))))
			key_codec_init(&key->codec[side], opfamily, key->type[side], other_type,
						   key->collation);
	}

	/* A family may have a comparison in one direction only. */
	if (key->codec[OUTER_SIDE].kind == KEY_OPAQUE || key->codec[INNER_SIDE].kind == KEY_OPAQUE)
		key->codec[OUTER_SIDE].kind = key->codec[INNER_SIDE].kind = KEY_OPAQUE;
}

static void
init_hashing(JoinKey *key)
{
	JoinSide left = key->left_side;
	JoinSide right = OTHER_SIDE(left);
	RegProcedure functions[2];

	key->hasher[left].method =
		key_hash_methods(key->opno, key->collation, &key->hasher[right].method);
	if (key->hasher[left].method != KEY_HASH_NONE || key_kind_is_exact(key->codec[left].kind))
		return;
	if (!get_op_hash_functions(key->opno, &functions[left], &functions[right]))
		elog(ERROR, "could not find hash function for hash operator %u", key->opno);
	fmgr_info(functions[left], &key->hash_function[left]);
	fmgr_info(functions[right], &key->hash_function[right]);
}

static void
init_comparators(JoineryState *join, JoinKey *key, Oid opfamily)
{
	key_comparator_init(&key->across, opfamily, key->type[key->left_side],
						key->type[OTHER_SIDE(key->left_side)], key->collation);
	for (JoinSide side = OUTER_SIDE; side <= INNER_SIDE; side++)
	{
		key_comparator_init(&key->same_side[side], opfamily, key->type[side], key->type[side],
							key->collation);
		join_keep_column(join, key->column[side]);
	}
}

static inline bool
is_hashed_safely(const JoinKey *key)
{
	return key_kind_is_exact(key->codec[OUTER_SIDE].kind) ||
		   key->hasher[OUTER_SIDE].method != KEY_HASH_NONE;
}

/* A key's condition, reading the operands from their columns so that they are not computed again.
 */
static Expr *
equality_of_columns(const JoineryState *join, const JoinKey *key, int index)
{
	ListCell *cell;

	foreach(cell, plan_conditions(join_plan(join), ROLE_BIT(ROLE_KEY)))
	{
		OpExpr *equality = copyObject(lfirst_node(OpExpr, cell));

		if (equality->opno != key->opno || equality->inputcollid != key->collation)
			continue;
		equality->args = NIL;
		for (int i = 0; i < 2; i++)
		{
			JoinSide side = i == 0 ? key->left_side : OTHER_SIDE(key->left_side);
			Node *operand = list_nth(list_nth(join_plan(join)->custom_exprs, side),
									 join->side[side].expr_count + index);

			equality->args = lappend(
				equality->args, makeVar(INDEX_VAR, (AttrNumber) (key->column[side] + 1),
										TupleDescAttr(join->columns, key->column[side])->atttypid,
										exprTypmod(operand), exprCollation(operand), 0));
		}
		return &equality->xpr;
	}
	elog(ERROR, "could not find the condition of a join key");
	return NULL;
}

static void
init_equalities(JoineryState *join)
{
	JoinKeys *keys = &join->keys;
	List *others = NIL;

	for (int i = 0; i < keys->count; i++)
	{
		JoinKey *key = &keys->key[i];

		if (!is_hashed_safely(key))
			others = lappend(others, equality_of_columns(join, key, i));
		else if (!key_kind_is_exact(key->codec[OUTER_SIDE].kind))
			predicate_init(&key->equality, get_opcode(key->opno), key->collation, keys->scratch);
	}
	keys->other_equalities = ExecInitQual(others, &join->base.ss.ps);
}

static bool
is_narrow(const JoinKey *key)
{
	return !key->nulls_match && key_kind_is_narrow(key->codec[OUTER_SIDE].kind) &&
		   key_kind_is_narrow(key->codec[INNER_SIDE].kind);
}

void
init_join_keys(JoineryState *join)
{
	JoinKeys *keys = &join->keys;
	List *descriptions = list_nth(join_plan(join)->custom_private, PRIVATE_KEYS);

	keys->count = list_length(descriptions);
	keys->ordered = plan_setting(join_plan(join), SETTING_KEY_USE) == JOIN_KEYS_ORDERED;
	keys->key = palloc0(keys->count * sizeof(JoinKey));
	keys->values = join->values;
	keys->nulls = join->nulls;
	for (int i = 0; i < keys->count; i++)
	{
		JoinKey *key = &keys->key[i];
		List *items = list_nth(descriptions, i);

		key->opno = list_nth_oid(items, KEY_ITEM_OPERATOR);
		key->collation = list_nth_oid(items, KEY_ITEM_COLLATION);
		key->left_side = list_nth_oid(items, KEY_ITEM_LEFT_SIDE);
		key->nulls_match = list_nth_oid(items, KEY_ITEM_NULLS_MATCH);
		Assert(!key->nulls_match || (!keys->ordered && !join->method->compares_keys));
		op_input_types(key->opno, &key->type[key->left_side],
					   &key->type[OTHER_SIDE(key->left_side)]);
		for (JoinSide side = OUTER_SIDE; side <= INNER_SIDE; side++)
			key->column[side] = join->side[side].expr_columns[join->side[side].expr_count + i];
		init_codecs(key, list_nth_oid(items, KEY_ITEM_OPFAMILY), keys->ordered);
	}

	keys->single_code = keys->count == 1 && !keys->key->nulls_match &&
						key_kind_is_exact(keys->key->codec[OUTER_SIDE].kind);
	keys->two_halves = keys->count == 2 && is_narrow(&keys->key[0]) && is_narrow(&keys->key[1]);
	keys->exact = keys->count == 0 || keys->single_code || keys->two_halves;
	if (keys->exact)
		return;

	keys->scratch = AllocSetContextCreate(CurrentMemoryContext, "join keys", ALLOCSET_SMALL_SIZES);
	for (int i = 0; i < keys->count; i++)
	{
		if (keys->ordered)
			init_comparators(join, &keys->key[i],
							 list_nth_oid(list_nth(descriptions, i), KEY_ITEM_OPFAMILY));
		else
			init_hashing(&keys->key[i]);
	}
	if (join->method->compares_keys)
		init_equalities(join);
}

void
find_key_fields(JoineryState *join)
{
	for (JoinSide side = OUTER_SIDE; side <= INNER_SIDE; side++)
	{
		join->keys.layout[side] = &join->side[side].layout;
		for (JoinKey *key = join->keys.key; key < join->keys.key + join->keys.count; key++)
			key->field[side] = row_layout_field(&join->side[side].layout, key->column[side]);
	}
}

static uint64
hash_key(JoinKey *key, JoinSide side, Datum value)
{
	if (key_kind_is_exact(key->codec[side].kind))
		return key_encode(&key->codec[side], value);
	if (key->hasher[side].method != KEY_HASH_NONE)
		return key_hash(&key->hasher[side], value);
	return DatumGetUInt32(FunctionCall1Coll(&key->hash_function[side], key->collation, value));
}

static inline uint32
encode_half(const JoinKeys *keys, int index, JoinSide side)
{
	const JoinKey *key = &keys->key[index];

	return key_narrow(key->codec[side].kind,
					  key_encode(&key->codec[side], keys->values[key->column[side]]));
}

bool
join_keys_encode_slow(JoinKeys *keys, JoinSide side, uint64 *row_key)
{
	MemoryContext caller;

	if (!join_keys_are_present(keys, side))
		return false;

	*row_key = 0;
	if (keys->two_halves)
		*row_key = (uint64) encode_half(keys, 0, side) << 32 | encode_half(keys, 1, side);
	if (keys->exact)
		return true;

	/* Hash functions and abbreviators may leak what they detoast. */
	caller = MemoryContextSwitchTo(keys->scratch);
	if (keys->ordered)
		*row_key = key_encode(&keys->key->codec[side], keys->values[keys->key->column[side]]);
	else
		for (JoinKey *key = keys->key; key < keys->key + keys->count; key++)
			*row_key = key_hash_mix(*row_key +
									(keys->nulls[key->column[side]]
										 ? 1
										 : hash_key(key, side, keys->values[key->column[side]])));
	MemoryContextSwitchTo(caller);
	if (!keys->scratch->isReset)
		MemoryContextReset(keys->scratch);
	return true;
}

bool
join_keys_hash_safely(const JoinKeys *keys)
{
	for (int i = 0; i < keys->count; i++)
		if (!is_hashed_safely(&keys->key[i]))
			return false;
	return keys->count <= JOIN_KEYS_MAX_SAFE;
}

void
join_keys_export(const JoinKeys *keys, PortableKeys *portable)
{
	Assert(join_keys_hash_safely(keys) && !keys->ordered);
	*portable = (PortableKeys){keys->count, keys->single_code, keys->two_halves};
	for (int i = 0; i < keys->count; i++)
		for (JoinSide side = OUTER_SIDE; side <= INNER_SIDE; side++)
		{
			portable->kind[i][side] = keys->key[i].codec[side].kind;
			portable->method[i][side] = keys->key[i].hasher[side].method;
		}
}

void
join_keys_import(JoinKeys *keys, const PortableKeys *portable)
{
	*keys = (JoinKeys){.count = portable->count,
					   .exact = portable->single_code || portable->two_halves,
					   .single_code = portable->single_code,
					   .two_halves = portable->two_halves,
					   .key = palloc0(portable->count * sizeof(JoinKey))};
	keys->scratch = AllocSetContextCreate(CurrentMemoryContext, "join keys", ALLOCSET_SMALL_SIZES);
	for (int i = 0; i < keys->count; i++)
		for (JoinSide side = OUTER_SIDE; side <= INNER_SIDE; side++)
		{
			keys->key[i].codec[side].kind = portable->kind[i][side];
			keys->key[i].hasher[side].method = portable->method[i][side];
		}
}

static pg_attribute_always_inline void
hash_codes_of_kind(KeyKind kind, const Datum *values, int count, uint64 *hashes)
{
	const KeyCodec codec = {kind};

	for (int row = 0; row < count; row++)
		hashes[row] = key_hash_mix(key_encode(&codec, values[row]));
}

/* A NULL of a type with exact codes has a harmless value, so that those loops need not branch. */
void
join_keys_hash_column(JoinKeys *keys, int index, JoinSide side, const Datum *values,
					  const bool *nulls, int count, uint64 *hashes)
{
	JoinKey *key = &keys->key[index];
	const KeyCodec codec = key->codec[side];

	if (keys->single_code && codec.kind == KEY_INT32)
		hash_codes_of_kind(KEY_INT32, values, count, hashes);
	else if (keys->single_code && codec.kind == KEY_INT64)
		hash_codes_of_kind(KEY_INT64, values, count, hashes);
	else if (keys->single_code)
		hash_codes_of_kind(codec.kind, values, count, hashes);
	else if (keys->two_halves)
		for (int row = 0; row < count; row++)
		{
			uint64 half = key_narrow(codec.kind, key_encode(&codec, values[row]));

			hashes[row] = index == 0 ? half << 32 : key_hash_mix(hashes[row] | half);
		}
	else
		for (int row = 0; row < count; row++)
			hashes[row] = key_hash_mix((index == 0 ? 0 : hashes[row]) +
									   (nulls[row] ? 0 : hash_key(key, side, values[row])));
}

bool
join_keys_equal(JoineryState *join)
{
	const JoinKeys *keys = &join->keys;
	ExprContext *context = join->base.ss.ps.ps_ExprContext;

	for (const JoinKey *key = keys->key; key < keys->key + keys->count; key++)
	{
		JoinSide left = key->left_side;
		JoinSide right = OTHER_SIDE(left);
		Datum a = join->values[key->column[left]];
		Datum b = join->values[key->column[right]];

		if (join->nulls[key->column[left]] || join->nulls[key->column[right]])
			return false;
		if (key->equality.call != NULL
				? !predicate_holds(&key->equality, a, b)
				: key_kind_is_exact(key->codec[left].kind) &&
					  key_encode(&key->codec[left], a) != key_encode(&key->codec[right], b))
			return false;
	}
	if (keys->other_equalities == NULL)
		return true;
	context->ecxt_scantuple = join->base.ss.ss_ScanTupleSlot;
	return ExecQualAndReset(keys->other_equalities, context);
}

static inline int
compare_key(JoinKey *key, JoinSide a_side, Datum a, JoinSide b_side, Datum b)
{
	int order;

	/* Where there are exact codes, they define the order within a side too. */
	if (key_kind_is_exact(key->codec[a_side].kind))
	{
		uint64 a_code = key_encode(&key->codec[a_side], a);
		uint64 b_code = key_encode(&key->codec[b_side], b);

		return (a_code > b_code) - (a_code < b_code);
	}
	if (a_side == b_side)
		return key->same_side[a_side].comparator(a, b, &key->same_side[a_side]);
	if (a_side == key->left_side)
		return key->across.comparator(a, b, &key->across);
	order = key->across.comparator(b, a, &key->across);
	INVERT_COMPARE_RESULT(order);
	return order;
}

int
join_keys_compare(JoinKeys *keys, JoinSide a_side, const JoinRow *a, JoinSide b_side,
				  const JoinRow *b)
{
	Assert(keys->ordered && !keys->exact);
	for (JoinKey *key = keys->key; key < keys->key + keys->count; key++)
	{
		int order = compare_key(key, a_side, row_value(keys->layout[a_side], a, key->field[a_side]),
								b_side, row_value(keys->layout[b_side], b, key->field[b_side]));

		if (order != 0)
			return order;
	}
	return 0;
}

int
join_keys_compare_inner(const void *a, const void *b, void *keys)
{
	return join_keys_compare(keys, INNER_SIDE, a, INNER_SIDE, b);
}
