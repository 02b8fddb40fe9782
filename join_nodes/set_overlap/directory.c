/*
 * directory.c
 *	  A hash table of distinct elements, filled and searched a set at a time.
 *
 * simplehash.h would do but for two things: the table must refuse to grow past a budget, and a
 * batch's cache misses must overlap.
 */
#include "postgres.h"

#include "miscadmin.h"
#include "port/pg_bitutils.h"
#include "utils/datum.h"

#include "join_nodes/set_overlap/directory.h"

#define MIN_SLOTS 128
#define KEPT_SLOTS 1024

/* Up to this size a table stays in cache, and is kept sparse so that searches seldom branch. */
#define CACHED_SLOTS 32768

/* In last_set: the entry is in no set that is yet to come. */
#define STRUCK_OUT PG_UINT32_MAX

/* A string's length takes a byte, or this byte and four more. */
#define LONG_STRING 255

/* The most that an entry takes beyond its element's size in an array. */
#define ENTRY_OVERHEAD (sizeof(DirectoryEntry) + sizeof(int64))

void
directory_init(Directory *directory, Budget *budget)
{
	*directory = (Directory){.budget = budget};
}

/* Forgets the elements. A table that is mostly unused is freed, lest small sets pay to clear it. */
void
directory_clear(Directory *directory)
{
	if (directory->nslots > Max(KEPT_SLOTS, (uint64) directory->count * 16))
	{
		pfree(directory->slots);
		directory->budget->remaining += (int64) (directory->nslots * sizeof(DirectorySlot));
		directory->slots = NULL;
		directory->nslots = directory->grow_at = 0;
	}
	else if (directory->count > 0)
		memset(directory->slots, 0, directory->nslots * sizeof(DirectorySlot));
	directory->count = 0;
	directory->current_set = 0;
	directory->entries.used = 0;
}

static bool
resize(Directory *directory, uint64 nslots)
{
	Size bytes = nslots * sizeof(DirectorySlot);

	if (!budget_take(directory->budget, bytes))
		return false;

	DirectorySlot *slots = MemoryContextAllocHuge(directory->budget->context, bytes);
	int shift = 32 - pg_leftmost_one_pos64(nslots);

	memset(slots, 0, bytes);
	for (uint32 old = 0; old < directory->nslots; old++)
	{
		uint32 slot = directory->slots[old].hash >> shift;

		if (directory->slots[old].entry == 0)
			continue;
		CHECK_FOR_INTERRUPTS();
		while (slots[slot].entry != 0)
			slot = (slot + 1) & (nslots - 1);
		slots[slot] = directory->slots[old];
	}
	if (directory->slots)
		pfree(directory->slots);
	directory->budget->remaining += (int64) (directory->nslots * sizeof(DirectorySlot));
	directory->slots = slots;
	directory->nslots = nslots;
	directory->shift = shift;
	directory->grow_at = nslots < CACHED_SLOTS ? nslots / 8 : nslots / 4 * 3;
	return true;
}

static bool
reserve_slots(Directory *directory, uint64 count)
{
	uint64 tight = pg_nextpower2_64(Max(count + count / 3 + 1, MIN_SLOTS));
	uint64 sparse = Min(pg_nextpower2_64(Max(count * 8, MIN_SLOTS)), CACHED_SLOTS);
	uint64 nslots = tight;

	if (sparse > tight &&
		(int64) (sparse * sizeof(DirectorySlot)) < directory->budget->remaining / 8)
		nslots = sparse;
	if (nslots > directory->nslots)
		return resize(directory, nslots);
	directory->grow_at = directory->nslots / 4 * 3;
	return true;
}

/* Makes room for "count" new elements, which take "bytes" in their array. */
bool
directory_reserve(Directory *directory, const SetReader *reader, int count, Size bytes)
{
	Size entry_bytes = (Size) count * sizeof(DirectoryEntry);

	if (reader->form != ELEMENT_INT32)
		entry_bytes = (Size) count * ENTRY_OVERHEAD + bytes;
	if ((directory->count + count > directory->grow_at || directory->nslots == 0) &&
		!reserve_slots(directory, (uint64) directory->count + count))
		return false;
	if (!growing_array_reserve(&directory->entries, entry_bytes + MAXIMUM_ALIGNOF,
							   directory->budget))
		return false;
	/* No entry starts at 0. */
	directory->entries.used = Max(directory->entries.used, MAXIMUM_ALIGNOF);
	return true;
}

/* Until the next call, directory_add() and directory_find() report each element once. */
void
directory_begin_set(Directory *directory)
{
	if (likely(++directory->current_set != STRUCK_OUT))
		return;
	for (uint32 slot = 0; slot < directory->nslots; slot++)
	{
		EntryId id = directory->slots[slot].entry;

		if (id != 0 && directory_entry(directory, id)->last_set != STRUCK_OUT)
			directory_entry(directory, id)->last_set = 0;
	}
	directory->current_set = 1;
}

/* Short strings are moved and compared as two words that may overlap, to save a call. */
static inline bool
same_bytes(const char *a, const char *b, uint32 length)
{
	if (length >= 8 && length <= 16)
		return memcmp(a, b, 8) == 0 && memcmp(a + length - 8, b + length - 8, 8) == 0;
	return memcmp(a, b, length) == 0;
}

static inline Size
store_string(char *value, const char *bytes, uint32 length)
{
	Size header = 1;

	*(uint8 *) value = Min(length, LONG_STRING);
	if (length >= 8 && length <= 16)
	{
		memcpy(value + header, bytes, 8);
		memcpy(value + header + length - 8, bytes + length - 8, 8);
		return header + length;
	}
	if (length >= LONG_STRING)
	{
		memcpy(value + header, &length, sizeof(length));
		header += sizeof(length);
	}
	memcpy(value + header, bytes, length);
	return header + length;
}

static inline bool
same_string(const char *value, const char *bytes, uint32 length)
{
	uint32 stored_length = *(const uint8 *) value++;

	if (stored_length == LONG_STRING)
	{
		memcpy(&stored_length, value, sizeof(stored_length));
		value += sizeof(stored_length);
	}
	return stored_length == length && same_bytes(value, bytes, length);
}

static Size
store_datum(Directory *directory, char *value, const SetReader *reader, Datum datum)
{
	directory->by_value = reader->typbyval;
	if (reader->typbyval)
	{
		memcpy(value, &datum, sizeof(Datum));
		return MAXALIGN(sizeof(Datum));
	}

	Size size = datumGetSize(datum, false, reader->typlen);

	memcpy(value, DatumGetPointer(datum), size);
	return MAXALIGN(size);
}

static bool
same_datum(const Directory *directory, const char *value, SetReader *reader, Datum datum)
{
	Datum stored = directory->by_value ? *(const Datum *) value : PointerGetDatum(value);
	MemoryContext caller = MemoryContextSwitchTo(reader->scratch);
	Datum result = FunctionCall2Coll(&reader->equal, reader->collation, datum, stored);

	MemoryContextSwitchTo(caller);
	CHECK_FOR_INTERRUPTS();
	return DatumGetBool(result);
}

static pg_attribute_always_inline EntryId
new_entry(Directory *directory, const SetReader *reader, int i, ElementForm form)
{
	EntryId id = directory->entries.used / sizeof(uint32);
	DirectoryEntry *entry = directory_entry(directory, id);
	char *value = (char *) (entry + 1);
	Size size = 0;

	*entry = (DirectoryEntry){0};
	if (form == ELEMENT_INT64)
	{
		size = sizeof(int64);
		memcpy(value, &reader->elements[i].integer, size);
	}
	else if (form == ELEMENT_BYTES)
	{
		uint32 length;
		const char *bytes = element_bytes(reader, reader->elements[i], &length);

		size = INTALIGN(store_string(value, bytes, length));
	}
	else if (form == ELEMENT_OTHER)
		size = store_datum(directory, value, reader, reader->elements[i].datum);
	growing_array_append(&directory->entries, sizeof(DirectoryEntry) + size);
	directory->count++;
	return id;
}

static pg_attribute_always_inline bool
entry_holds(const Directory *directory, EntryId id, SetReader *reader, int i, ElementForm form)
{
	const char *value = (const char *) (directory_entry(directory, id) + 1);

	if (form == ELEMENT_INT32)
		return true;
	if (form == ELEMENT_INT64)
		return memcmp(value, &reader->elements[i].integer, sizeof(int64)) == 0;
	if (form == ELEMENT_OTHER)
		return same_datum(directory, value, reader, reader->elements[i].datum);

	uint32 length;
	const char *bytes = element_bytes(reader, reader->elements[i], &length);

	return same_string(value, bytes, length);
}

/* Starts the loads of a batch's slots, and then of the entries that they point to. */
static void
prefetch_batch(const Directory *directory, const SetReader *reader)
{
	const DirectorySlot *slots = directory->slots;

	for (int i = 0; i < reader->batch_size; i++)
		__builtin_prefetch(&slots[reader->hashes[i] >> directory->shift]);
	for (int i = 0; i < reader->batch_size; i++)
	{
		uint32 slot = reader->hashes[i] >> directory->shift;
		EntryId id = 0;

		for (uint32 step = 0; step < 3; step++)
		{
			DirectorySlot near = slots[(slot + step) & (directory->nslots - 1)];

			id |= near.entry & -(uint32) (near.hash == reader->hashes[i]);
		}
		__builtin_prefetch(directory_entry(directory, id));
	}
}

/* Compiled once for each form, with and without adding, so that the loop tests neither. */
static pg_attribute_always_inline int
search_as(Directory *directory, SetReader *reader, EntryId *ids, int *missing, ElementForm form)
{
	DirectorySlot *slots = directory->slots;
	char *entries = directory->entries.data;
	uint32 mask = directory->nslots - 1;
	uint32 current_set = directory->current_set;
	int shift = directory->shift;
	int batch_size = reader->batch_size;
	int count = 0;

	for (int i = 0; i < batch_size; i++)
	{
		uint32 hash = reader->hashes[i];
		uint32 slot = hash >> shift;
		EntryId id;

		while ((id = slots[slot].entry) != 0 &&
			   !(slots[slot].hash == hash && entry_holds(directory, id, reader, i, form)))
			slot = (slot + 1) & mask;
		if (id == 0)
		{
			if (missing)
			{
				++*missing;
				continue;
			}
			id = new_entry(directory, reader, i, form);
			slots[slot] = (DirectorySlot){hash, id};
		}

		DirectoryEntry *entry = (DirectoryEntry *) (entries + (Size) id * sizeof(uint32));

		if (likely(entry->last_set < current_set))
		{
			entry->last_set = current_set;
			ids[count++] = id;
		}
	}
	return count;
}

static pg_attribute_always_inline int
search(Directory *directory, SetReader *reader, EntryId *ids, int *missing)
{
	if (directory->nslots > CACHED_SLOTS)
		prefetch_batch(directory, reader);
	switch (reader->form)
	{
		case ELEMENT_INT32:
			return search_as(directory, reader, ids, missing, ELEMENT_INT32);
		case ELEMENT_INT64:
			return search_as(directory, reader, ids, missing, ELEMENT_INT64);
		case ELEMENT_BYTES:
			return search_as(directory, reader, ids, missing, ELEMENT_BYTES);
		default:
			return search_as(directory, reader, ids, missing, ELEMENT_OTHER);
	}
}

/*
 * Adds the reader's batch, for which room is reserved. Puts in "ids" the entries that the current
 * set had not yet reached, and returns their number.
 */
int
directory_add(Directory *directory, SetReader *reader, EntryId *ids)
{
	return search(directory, reader, ids, NULL);
}

/* Likewise, but elements that have no entry only raise *missing. */
int
directory_find(Directory *directory, SetReader *reader, EntryId *ids, int *missing)
{
	int absent = 0;
	int count = search(directory, reader, ids, &absent);

	*missing += absent;
	return count;
}

/* Strikes out the entries whose elements also come before position "end". Returns how many. */
static int
strike_out_earlier(Directory *directory, SetReader *reader, int end)
{
	const char *resume = reader->next;
	int position = reader->position;
	EntryId ids[ELEMENT_BATCH];
	int missing = 0;
	int struck = 0;

	directory_begin_set(directory);
	set_reader_rewind(reader);
	while (set_reader_next(reader, end))
	{
		int count = directory_find(directory, reader, ids, &missing);

		for (int i = 0; i < count; i++)
			directory_entry(directory, ids[i])->last_set = STRUCK_OUT;
		struck += count;
	}
	reader->next = resume;
	reader->position = position;
	return struck;
}

/*
 * Replaces the directory's contents with as many of the reader's next elements as fit, less those
 * that an earlier slice held. Slices are thus disjoint, and counts over them add up. Returns the
 * size of the slice.
 */
int
directory_load_slice(Directory *directory, SetReader *reader)
{
	int start = reader->position;
	EntryId ids[ELEMENT_BATCH];

	directory_clear(directory);
	directory_begin_set(directory);
	while (set_reader_next(reader, reader->count))
	{
		directory->budget->overdraw = directory->count == 0;

		bool fits = directory_reserve(directory, reader, reader->batch_size, reader->batch_bytes);

		directory->budget->overdraw = false;
		if (!fits)
		{
			reader->position -= reader->batch_size;
			reader->next -= reader->batch_bytes;
			break;
		}
		directory_add(directory, reader, ids);
	}
	return (int) directory->count - (start > 0 ? strike_out_earlier(directory, reader, start) : 0);
}

/* How many of the directory's elements are in the reader's set? */
int
directory_count_shared(Directory *directory, SetReader *reader)
{
	EntryId ids[ELEMENT_BATCH];
	int missing = 0;
	int shared = 0;

	if (directory->count == 0)
		return 0;
	directory_begin_set(directory);
	set_reader_rewind(reader);
	while (set_reader_next(reader, reader->count))
		shared += directory_find(directory, reader, ids, &missing);
	return shared;
}

/* The size of the reader's set. The directory is only scratch space. */
int
directory_count_distinct(Directory *directory, SetReader *reader)
{
	int size = 0;

	if (reader->count <= 1)
		return reader->count;
	set_reader_rewind(reader);
	while (reader->position < reader->count)
		size += directory_load_slice(directory, reader);
	return size;
}
