/*
 * format.h
 *	  The bytes of a bbtree on disk.  README.md draws them, and states the invariants.
 */
#ifndef BBTREE_FORMAT_H
#define BBTREE_FORMAT_H

#include "access/itup.h"
#include "storage/bufpage.h"

#define BB_META_BLOCK 0
#define BB_ROOT_BLOCK 1 /* the root never moves, and is never a leaf */

#define BB_MAGIC 0x42422B54
#define BB_FORMAT_VERSION 2
#define BB_OLDEST_FORMAT_VERSION 1 /* has no folded leaves and no gone items, and is kept so */
#define BB_PAGE_ID 0xFFBB /* in the page's last two bytes, where other index methods put theirs */

/* ---- Every page ---- */

#define BB_PAGE_META 0x01
#define BB_PAGE_FREE 0x02
#define BB_PAGE_SUMMARIZED 0x04 /* an inner page whose parent's entry may have a filter */
#define BB_PAGE_RIGHTMOST 0x08	/* the last of its level */
#define BB_PAGE_FOLDED 0x10		/* a leaf that stores each key once */
#define BB_PAGE_HAS_GONE 0x20	/* a leaf in which some item has BB_ITEM_GONE */

typedef struct BBOpaque
{
	BlockNumber block;
	uint32 stamp;	 /* rises whenever the page's key range changes, or it is freed or reused */
	uint64 rewrites; /* rises with every change but an append or a dead mark */
	uint16 count;	 /* of an inner page's entries; of a leaf's sorted records */
	uint16 level;	 /* 0 for a leaf */
	uint16 flags;
	uint16 page_id;
} BBOpaque;

#define BB_MAX_LEVEL 63
#define BB_PAGE_START ((int) MAXALIGN(SizeOfPageHeaderData))
#define BB_PAGE_END ((int) (BLCKSZ - sizeof(BBOpaque)))
#define BB_PAGE_SPACE (BB_PAGE_END - BB_PAGE_START)

/* ---- The metapage, which never changes ---- */

/* An index on one ascending column of these kinds has packed leaves. */
typedef enum BBPacking
{
	BB_SLOTTED,
	BB_PACKED_INT16,
	BB_PACKED_INT32, /* also date */
	BB_PACKED_INT64, /* also time, timestamp and timestamptz */
	BB_PACKED_OID,
	BB_PACKED_BOOL,
	BB_PACKED_UUID
} BBPacking;

typedef struct BBMeta
{
	uint32 magic;
	uint32 version;
	uint32 packing;
	uint32 hash_method;
	uint64 hash_identity; /* of the function behind KEY_HASH_SERVER; release 0.1.0 left it zero */
} BBMeta;

/* ---- Leaves ---- */

/*
 * Every item has a record, which starts with its heap TID.  Records grow down from the page's end.
 * The first "count" items are sorted; the rest, the tail, are in order of arrival.
 *
 * Packed: an array of uint64 words grows up from the header.  An integer's word is its value as an
 * int64 with the sign bit flipped.  A uuid's word is its first half, and its record holds the
 * second half, the low word, after the TID.  The words of a NULL are all ones.
 *
 * Slotted: a record is an IndexTuple, aligned as far as its columns need.  The uint16 offsets of
 * the sorted records grow up from the header, followed by a BBTailSlot for each of the others.
 *
 * Folded: in an index of either kind, slots as above lead to groups of items whose keys have the
 * same bytes.  A group is the record of one item, its word if the index is packed, a BBGroup, and
 * the sorted TIDs of more items.  Items that arrive later hang on it in a chain.  All items of a
 * group sort below all of the next.
 */
#define BB_ITEM_DEAD 0x8000 /* flags in the TID's offset number */
#define BB_ITEM_NULL 0x4000 /* packed indexes only */
#define BB_ITEM_GONE 0x2000 /* removed by VACUUM; it only keeps its place */
#define BB_ITEM_FLAGS (BB_ITEM_DEAD | BB_ITEM_NULL | BB_ITEM_GONE)

typedef struct BBTailSlot
{
	uint16 offset;
	uint16 rank; /* how many of the items that came before it sort below it */
} BBTailSlot;

typedef struct BBGroup
{
	uint16 nlisted;
	uint16 newest; /* the offset of a BBChained, or 0 */
	ItemPointerData listed[FLEXIBLE_ARRAY_MEMBER];
} BBGroup;

typedef struct BBChained
{
	ItemPointerData tid;
	uint16 earlier; /* the offset of another, or 0 */
} BBChained;

#define BB_MAX_SLOTTED_TAIL 24
#define BB_MAX_LEAF_RECORDS ((int) (BB_PAGE_SPACE / (sizeof(uint64) + sizeof(ItemPointerData))))
#define BB_MAX_LEAF_ITEMS ((int) (BB_PAGE_SPACE / sizeof(ItemPointerData)))

/* ---- Bounds ---- */

/*
 * A point in the order of items, which is by key columns and then by TID.  A bound with TID_BEFORE
 * lies just below all items that start with its "natts" columns, and one with TID_AFTER just above
 * them.  With no columns, these are the two infinities.
 *
 * It is followed by its word and low word, as many as the packing has, or by an IndexTuple that is
 * cut off after "natts" columns.
 */
typedef struct BBBound
{
	ItemPointerData tid; /* with BB_ITEM_NULL */
	uint16 natts;
} BBBound;

#define BB_TID_BEFORE UINT64CONST(0)
#define BB_TID_AFTER UINT64CONST(0xFFFFFFFF1FFF)

/* ---- Inner pages ---- */

/* An array of these grows up from the header, in key order.  Entries grow down from the end. */
typedef struct BBSlot
{
	uint16 offset;
	uint16 size; /* with the room that is left for the current filter */
} BBSlot;

/* A pointer to a page, good for as long as the page bears this stamp. */
typedef struct BBLink
{
	BlockNumber block;
	uint32 stamp;
} BBLink;

/*
 * Followed by the child's low bound (inclusive; a page's first entry has none, since it shares the
 * page's), then by its filter series over the first key column: the sealed filter, and at the next
 * multiple of four the current one, which is the uint32 fingerprints of later keys in order of
 * arrival. NULLs are in neither.
 */
typedef struct BBEntry
{
	BBLink child;
	uint16 bound_size;
	uint16 sealed_size; /* 0: there is no series, and the child may hold anything */
	uint16 ncurrent;
	uint16 nsealed; /* items below when the filter was sealed, at most 65535 */
} BBEntry;

#define BB_MAX_ENTRIES ((int) (BB_PAGE_SPACE / (sizeof(BBSlot) + sizeof(BBEntry))))

/* Four entries always fit in a page, or splits could make the tree a list. */
#define BB_MIN_FANOUT 4
#define BB_MAX_BOUND_SIZE                                                                          \
	((int) TYPEALIGN_DOWN(8,                                                                       \
						  (BB_PAGE_SPACE - BB_MIN_FANOUT * (sizeof(BBSlot) + sizeof(BBEntry))) /   \
							  (BB_MIN_FANOUT - 1)))
#define BB_MAX_TUPLE_SIZE (Min(BB_MAX_BOUND_SIZE - (int) sizeof(BBBound), INDEX_SIZE_MASK - 7))
#define BB_MAX_FILTERED_ENTRY_SIZE                                                                 \
	((int) TYPEALIGN_DOWN(8, BB_PAGE_SPACE / BB_MIN_FANOUT - sizeof(BBSlot)))

#endif
