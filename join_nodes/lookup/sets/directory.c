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

#include "support/cpu.h"
#include "join_nodes/lookup/sets/directory.h"

#ifdef CPU_X86
#include <emmintrin.h>
#endif

#define MIN_BUCKETS 16
#define KEPT_BUCKETS 64

/* Elements for each bucket. A small table is kept sparser, so that few buckets overflow. */
#define FULL_LOAD 6
#define SPARSE_LOAD 3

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

static void
free_buckets(Directory *directory)
{
	growing_array_free(&directory->bucket_array, directory->budget);
	directory->nbuckets = directory->grow_at = 0;
}

/* Forgets the elements. A table that is mostly unused is freed, lest small sets pay to clear it. */
void
directory_clear(Directory *directory)
{
	if (directory->nbuckets > Max(KEPT_BUCKETS, directory->count))
		free_buckets(directory);
	else if (directory->count > 0)
		memset(directory->buckets, 0, directory->nbuckets * sizeof(Bucket));
	directory->count = 0;
	directory->current_set = 0;
	directory->entries.used = 0;
}

/* A bit for each of a bucket's hashes, or entries, that equals the value. */
static inline uint32
slots_equal(const uint32 *slots, uint32 value)
{
#ifdef CPU_X86
	__m128i wanted = _mm_set1_epi32((int) value);
	__m128i low = _mm_cmpeq_epi32(_mm_load_si128((const __m128i *) slots), wanted);
	__m128i high = _mm_cmpeq_epi32(_mm_load_si128((const __m128i *) slots + 1), wanted);

	return _mm_movemask_epi8(_mm_packs_epi16(_mm_packs_epi32(low, high), _mm_setzero_si128()));
#else
	uint32 bits = 0;

	for (int slot = 0; slot < BUCKET_SLOTS; slot++)
		bits |= (uint32) (slots[slot] == value) << slot;
	return bits;
#endif
}

static inline bool
bucket_is_full(const Bucket *bucket)
{
	return bucket->entries[BUCKET_SLOTS - 1] != 0;
}

static inline void
bucket_add(Bucket *bucket, uint32 hash, EntryId id)
{
	int slot = pg_rightmost_one_pos32(slots_equal(bucket->entries, 0));

	bucket->hashes[slot] = hash;
	bucket->entries[slot] = id;
}

static bool
resize(Directory *directory, uint64 nbuckets)
{
	GrowingArray array = {0};
	Bucket *buckets = growing_array_zeros(&array, nbuckets * sizeof(Bucket), directory->budget);
	int shift = 32 - pg_leftmost_one_pos64(nbuckets);

	if (buckets == NULL)
		return false;

	/* Slot by slot across a run of buckets, so that no bucket is read just after it is written. */
	for (uint32 run = 0; run < directory->nbuckets; run += MIN_BUCKETS)
	{
		CHECK_FOR_INTERRUPTS();
		for (int i = 0; i < MIN_BUCKETS * BUCKET_SLOTS; i++)
		{
			const Bucket *old = &directory->buckets[run + i % MIN_BUCKETS];
			int slot = i / MIN_BUCKETS;
			uint32 index = old->hashes[slot] >> shift;

			if (old->entries[slot] == 0)
				continue;
			while (bucket_is_full(&buckets[index]))
				index = (index + 1) & (nbuckets - 1);
			bucket_add(&buckets[index], old->hashes[slot], old->entries[slot]);
		}
	}
	free_buckets(directory);
	directory->bucket_array = array;
	directory->buckets = buckets;
	directory->nbuckets = nbuckets;
	directory->shift = shift;
	return true;
}

static bool
reserve_buckets(Directory *directory, uint64 count)
{
	uint64 nbuckets = pg_nextpower2_64(Max(count / FULL_LOAD + 1, MIN_BUCKETS));
	bool sparse = (int64) (nbuckets * sizeof(Bucket)) < directory->budget->remaining / 16 &&
				  nbuckets * sizeof(Bucket) < LARGE_DIRECTORY_BYTES / 2;

	if (sparse)
		nbuckets = pg_nextpower2_64(Max(count / SPARSE_LOAD + 1, MIN_BUCKETS));
	if (nbuckets > directory->nbuckets && !resize(directory, nbuckets))
		return false;
	directory->grow_at = directory->nbuckets * (sparse ? SPARSE_LOAD : FULL_LOAD);
	return true;
}

/* Makes room for "count" new elements, which take "bytes" in their array. */
bool
directory_reserve(Directory *directory, const SetReader *reader, int count, Size bytes)
{
	Size entry_bytes = (Size) count * sizeof(DirectoryEntry);

	if (reader->form != ELEMENT_INT32)
		entry_bytes = (Size) count * ENTRY_OVERHEAD + bytes;
	if ((directory->count + count > directory->grow_at || directory->nbuckets == 0) &&
		!reserve_buckets(directory, (uint64) directory->count + count))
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
	for (Size i = 0; i < (Size) directory->nbuckets * BUCKET_SLOTS; i++)
	{
		EntryId id = directory->buckets[i / BUCKET_SLOTS].entries[i % BUCKET_SLOTS];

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

/*
 * Starts to load the buckets of some hashes, and then the entries that they probably lead to. Puts
 * those in "ids", and returns their number.
 */
int
directory_prefetch(const Directory *directory, const uint32 *hashes, int count, EntryId *ids)
{
	const Bucket *buckets = directory->buckets;
	uint32 mask = directory->nbuckets - 1;
	int shift = directory->shift;
	int nids = 0;

	for (int i = 0; i < count; i++)
		__builtin_prefetch(&buckets[hashes[i] >> shift]);
	for (int i = 0; i < count; i++)
	{
		uint32 index = hashes[i] >> shift;
		const Bucket *bucket = &buckets[index];
		uint32 equal = slots_equal(bucket->hashes, hashes[i]);

		__builtin_prefetch(&buckets[(index + bucket_is_full(bucket)) & mask]);
		ids[nids] =
			bucket->entries[pg_rightmost_one_pos32(equal | 1 << BUCKET_SLOTS) % BUCKET_SLOTS];
		nids += (equal != 0) & (ids[nids] != 0);
	}
	for (int i = 0; i < nids; i++)
	{
		const char *entry = (const char *) directory_entry(directory, ids[i]);

		__builtin_prefetch(entry);
		__builtin_prefetch(entry + ENTRY_OVERHEAD + 3);
	}
	return nids;
}

/* The entry of a batch's element, which is made if "add" is true. Otherwise it may be 0. */
static pg_attribute_always_inline EntryId
locate(Directory *directory, SetReader *reader, int i, bool add, ElementForm form)
{
	uint32 hash = reader->hashes[i];

	for (uint32 index = hash >> directory->shift;; index = (index + 1) & (directory->nbuckets - 1))
	{
		Bucket *bucket = &directory->buckets[index];

		for (uint32 equal = slots_equal(bucket->hashes, hash); equal != 0; equal &= equal - 1)
		{
			EntryId id = bucket->entries[pg_rightmost_one_pos32(equal)];

			if (likely(id != 0 && entry_holds(directory, id, reader, i, form)))
				return id;
		}
		if (bucket_is_full(bucket))
			continue;
		if (!add)
			return 0;

		EntryId id = new_entry(directory, reader, i, form);

		bucket_add(bucket, hash, id);
		return id;
	}
}

/* Compiled once for each form, with and without adding, so that the loop tests neither. */
static pg_attribute_always_inline int
search_as(Directory *directory, SetReader *reader, EntryId *ids, int *missing, ElementForm form)
{
	uint32 current_set = directory->current_set;
	int batch_size = reader->batch_size;
	int count = 0;

	for (int i = 0; i < batch_size; i++)
	{
		EntryId id = locate(directory, reader, i, missing == NULL, form);

		if (missing != NULL && id == 0)
		{
			++*missing;
			continue;
		}

		DirectoryEntry *entry = directory_entry(directory, id);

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
	if (directory_is_large(directory) && reader->known_hashes == NULL)
		directory_prefetch(directory, reader->hashes, reader->batch_size, ids);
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
