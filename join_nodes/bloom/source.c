/*
 * source.c
 *	  Filling a batch from an input, or from disk.
 */
#include "postgres.h"

#include "miscadmin.h"

#include "join_nodes/bloom/source.h"
#include "join_nodes/executor/page_keys.h"

/* Enough rows that their cache misses overlap. */
#define AHEAD_ROWS 64
#define MAX_AHEAD_BYTES ((Size) 16 * 1024)

void
source_init(RowSource *source, JoineryState *join, JoinSide side, Size budget)
{
	source->join = join;
	source->side = side;
	source->input = &join->side[side];
	arena_init(&source->ahead, Min(budget, 16 * MAX_AHEAD_BYTES));
}

void
source_start_input(RowSource *source)
{
	JoinInput *input = source->input;
	bool by_pages = input->reader != NULL && input->computed_count == 0 &&
					join_keys_hash_safely(&source->join->keys);

	source->kind = by_pages ? SOURCE_PAGES : SOURCE_ROWS;
	source->count = source->next = 0;
	input->matched = &input->own_matched;
}

void
source_start_disk(RowSource *source, List *chains, bool keeps_matches)
{
	source->kind = SOURCE_DISK;
	source->count = source->next = 0;
	source->unread = (HashCursor){0};
	chain_reader_start(&source->reader, chains, keeps_matches);
}

static int
read_page(RowSource *source)
{
	JoineryState *join = source->join;
	JoinInput *input = source->input;
	int positions[JOIN_KEYS_MAX_SAFE] = {0};

	find_key_positions(join, source->side, positions);
	while (join_read_page(join, source->side))
	{
		hash_page_keys(&join->keys, source->side, positions, input->reader, source->hashes,
					   input->preserved ? &source->null_keys : NULL);
		if (input->reader->count > 0)
			return input->reader->count;
	}
	return 0;
}

static inline bool
read_row(RowSource *source, uint64 *hash)
{
	JoineryState *join = source->join;

	while (join_read(join, source->side))
	{
		if (join_keys_hash(&join->keys, source->side, hash))
		{
			if (source->keeps == NULL || source->keeps(join, *hash))
				return true;
		}
		else if (source->input->preserved)
		{
			*hash = hash_for_null_key(&source->null_keys);
			return true;
		}
	}
	return false;
}

static int
read_ahead(RowSource *source)
{
	int count = 0;

	arena_reset(&source->ahead);
	while (count < AHEAD_ROWS && source->ahead.used < MAX_AHEAD_BYTES &&
		   read_row(source, &source->hashes[count]))
		source->rows[count++] = join_store(source->join, source->side, &source->ahead);
	return count;
}

static int
read_from_disk(RowSource *source)
{
	HashRecord *record;
	int count = 0;

	if (source->unread.next == source->unread.end &&
		!chain_reader_next(&source->reader, &source->unread))
		return 0;
	while (count < SOURCE_BATCH_ROWS && (record = hash_cursor_step(&source->unread)) != NULL)
	{
		source->hashes[count] = record->hash;
		source->rows[count++] = &record->row;
	}
	return count;
}

bool
source_next_batch(RowSource *source)
{
	CHECK_FOR_INTERRUPTS();
	source->next = 0;
	if (source->kind == SOURCE_ROWS)
		source->count = read_row(source, source->hashes);
	else if (source->kind == SOURCE_PAGES)
		source->count = read_page(source);
	else
		source->count = source->kind == SOURCE_AHEAD ? read_ahead(source) : read_from_disk(source);
	return source->count > 0;
}

void
source_keep(RowSource *source, const uint16 *positions, int count)
{
	for (int i = 0; i < count; i++)
	{
		source->hashes[i] = source->hashes[positions[i]];
		if (source->kind == SOURCE_PAGES)
			source->input->reader->tuples[i] = source->input->reader->tuples[positions[i]];
		else
			source->rows[i] = source->rows[positions[i]];
	}
	source->count = count;
}
