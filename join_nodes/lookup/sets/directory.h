/*
 * directory.h
 *	  A hash table of distinct elements, filled and searched a set at a time.
 */
#ifndef JOINERY_SETS_DIRECTORY_H
#define JOINERY_SETS_DIRECTORY_H

#include "join_nodes/lookup/sets/budget.h"
#include "join_nodes/lookup/sets/elements.h"

/* Where an entry lies among the entries, in units of four bytes. Never 0. */
typedef uint32 EntryId;

/* The element's value follows. */
typedef struct DirectoryEntry
{
	uint32 last_set; /* the latest set to hold the element, which exposes duplicates */
	uint32 rows;	 /* the caller's; 0 in a new entry */
} DirectoryEntry;

#define BUCKET_SLOTS 8

/* A cache line. It fills from the front, and when full passes elements on to the next. */
typedef struct Bucket
{
	uint32 hashes[BUCKET_SLOTS];
	EntryId entries[BUCKET_SLOTS]; /* 0 in a free slot */
} Bucket;

/* From this size of its buckets, searching a directory waits for memory. */
#define LARGE_DIRECTORY_BYTES ((Size) 512 * 1024)

typedef struct Directory
{
	Budget *budget;
	Bucket *buckets;
	GrowingArray bucket_array;
	uint32 nbuckets; /* a power of two */
	int shift;		 /* from a hash to its first bucket */
	uint32 count;
	uint32 grow_at;
	uint32 current_set;
	GrowingArray entries;
	bool by_value; /* entries of the form ELEMENT_OTHER hold a Datum, not what it points to */
} Directory;

extern void directory_init(Directory *directory, Budget *budget);
extern void directory_clear(Directory *directory);
extern bool directory_reserve(Directory *directory, const SetReader *reader, int count, Size bytes);
extern void directory_begin_set(Directory *directory);
extern int directory_add(Directory *directory, SetReader *reader, EntryId *ids);
extern int directory_find(Directory *directory, SetReader *reader, EntryId *ids, int *missing);

extern int directory_prefetch(const Directory *directory, const uint32 *hashes, int count,
							  EntryId *ids);

extern int directory_load_slice(Directory *directory, SetReader *reader);
extern int directory_count_shared(Directory *directory, SetReader *reader);
extern int directory_count_distinct(Directory *directory, SetReader *reader);

static inline DirectoryEntry *
directory_entry(const Directory *directory, EntryId id)
{
	return (DirectoryEntry *) (directory->entries.data + (Size) id * sizeof(uint32));
}

static inline bool
directory_is_large(const Directory *directory)
{
	return directory->nbuckets * sizeof(Bucket) >= LARGE_DIRECTORY_BYTES;
}

#endif
