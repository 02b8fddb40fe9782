/*
 * lookahead.c
 *	  A short queue of rows, read early so that the cache misses of their elements overlap.
 */
#include "postgres.h"

#include "join_nodes/lookup/sets/condition.h"
#include "join_nodes/set_overlap/lookahead.h"

/* A queued row keeps what a packed one does, and the set and the threshold too. */
Lookahead *
lookahead_create(const JoineryState *join, JoinSide side)
{
	const JoinInput *input = &join->side[side];
	Lookahead *queue = palloc0(sizeof(Lookahead));
	bool *wanted = palloc0(join->columns->natts * sizeof(bool));

	for (int i = 0; i < input->layout.field_count; i++)
		wanted[input->layout.fields[i].column] = true;
	for (int i = 0; i < input->expr_count; i++)
		wanted[input->expr_columns[i]] = true;
	row_layout_init(&queue->layout, join->columns, wanted, 0);
	queue->capacity = 2 * LOOKAHEAD_BYTES;
	queue->buffer = palloc(queue->capacity);
	pfree(wanted);
	return queue;
}

void
lookahead_clear(Lookahead *queue)
{
	queue->count = queue->next = queue->nhashes = 0;
	queue->used = 0;
}

/* A set that is toasted or large is left alone: its own batches have misses enough to overlap. */
static const uint32 *
hash_ahead(Lookahead *queue, SetReader *reader, Datum set)
{
	uint32 *hashes = queue->hashes + queue->nhashes;

	/* It would be worked out twice. */
	if (reader->source > SOURCE_JSONB_KEYS)
		return NULL;
	if ((reader->source != SOURCE_SCALAR || reader->typlen == -1) &&
		(VARATT_IS_EXTERNAL(DatumGetPointer(set)) || VARATT_IS_COMPRESSED(DatumGetPointer(set))))
		return NULL;
	set_reader_open(reader, set);
	if (reader->count > LOOKAHEAD_ELEMENTS - queue->nhashes)
		return NULL;
	while (set_reader_next(reader, reader->count))
	{
		memcpy(queue->hashes + queue->nhashes, reader->hashes, reader->batch_size * sizeof(uint32));
		queue->nhashes += reader->batch_size;
	}
	return hashes;
}

/* Queues the loaded row, and says whether there is room for another. Uses the reader. */
bool
lookahead_push(Lookahead *queue, JoineryState *join, JoinSide side, SetReader *reader,
			   const RowNotes *notes)
{
	QueuedRow *queued = &queue->rows[queue->count++];
	Size size = row_size(&queue->layout, join->values, join->nulls);
	int set = join->side[side].expr_columns[SET_EXPR];

	if (unlikely(queue->used + size > queue->capacity))
	{
		queue->capacity = queue->used + size;
		queue->buffer = repalloc_huge(queue->buffer, queue->capacity);
	}

	JoinRow *row = (JoinRow *) (queue->buffer + queue->used);

	row_pack(&queue->layout, join->values, join->nulls, row);
	row->matched = *join->side[side].matched;
	*queued = (QueuedRow){.notes = *notes, .offset = queue->used};
	queue->used += size;
	if (notes->has_key && !join->nulls[set])
		queued->hashes = hash_ahead(queue, reader, join->values[set]);
	return queue->count < LOOKAHEAD_ROWS && queue->used < LOOKAHEAD_BYTES &&
		   queue->nhashes < LOOKAHEAD_ELEMENTS - ELEMENT_BATCH;
}
