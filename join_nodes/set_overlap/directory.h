/*
 * directory.h
 *	  A hash table of distinct elements, filled and searched a set at a time.
 */
#ifndef JOINERY_SET_DIRECTORY_H
#define JOINERY_SET_DIRECTORY_H

#include "join_nodes/set_overlap/budget.h"
#include "join_nodes/set_overlap/elements.h"

/* Where an entry lies among the entries, in units of four bytes. Never 0. */
typedef uint32 EntryId;

/* The element's value follows. */
typedef struct DirectoryEntry
{
	uint32 last_set; /* the latest set to hold the element, which exposes duplicates */
	uint32 rows;	 /* the caller's; 0 in a new entry */
} DirectoryEntry;

typedef struct DirectorySlot
{
	uint32 hash;
	EntryId entry; /* 0 if the slot is free */
} DirectorySlot;

typedef struct Directory
{
	Budget *budget;
	DirectorySlot *slots;
	uint32 nslots; /* a power of two */
	int shift;	   /* from a hash to its first slot */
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

extern int directory_load_slice(Directory *directory, SetReader *reader);
extern int directory_count_shared(Directory *directory, SetReader *reader);
extern int directory_count_distinct(Directory *directory, SetReader *reader);

static inline DirectoryEntry *
directory_entry(const Directory *directory, EntryId id)
{
	return (DirectoryEntry *) (directory->entries.data + (Size) id * sizeof(uint32));
}

#endif
