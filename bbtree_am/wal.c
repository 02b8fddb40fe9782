/*
 * wal.c
 *	  Changing pages and logging the change.
 *
 * The records are generic ones, so that recovery needs no library.  They are written directly
 * because GenericXLogFinish() compares whole pages a byte at a time, which costs more than all the
 * rest of an insert.  A block's data is a series of fragments: offset, length, bytes.
 */
#include "postgres.h"

#include "access/generic_xlog.h"
#include "access/xloginsert.h"
#include "miscadmin.h"

#include "bbtree_am/write.h"

typedef struct Fragment
{
	OffsetNumber offset;
	OffsetNumber length;
} Fragment;

void
bb_patch_begin(BBPatch *patch, Buffer buffer)
{
	patch->buffer = buffer;
	patch->fresh = false;
	patch->size = 0;
}

void
bb_patch_add(BBPatch *patch, int offset, const void *bytes, int length)
{
	Fragment fragment = {offset, length};
	char *end = patch->fragments + patch->size;

	Assert(offset + length <= BLCKSZ);
	Assert(patch->size + sizeof(fragment) + length <= sizeof(patch->fragments));
	memcpy(end, &fragment, sizeof(fragment));
	memcpy(end + sizeof(fragment), bytes, length);
	patch->size += (int) sizeof(fragment) + length;
}

char *
bb_image_of(Buffer buffer, PGAlignedBlock *space)
{
	return memcpy(space->data, BufferGetPage(buffer), BLCKSZ);
}

/* What lies in a page's hole differs between servers, so it never counts as unchanged. */
static inline bool
word_is_unchanged(const char *page, const char *image, int offset)
{
	return (offset + 8 <= bb_page_lower(page) || offset >= bb_page_upper(page)) &&
		   memcmp(page + offset, image + offset, 8) == 0;
}

static void
add_differences(BBPatch *patch, const char *page, const char *image, int offset, int end)
{
	while (offset < end)
	{
		int start = offset;

		while (offset < end && !word_is_unchanged(page, image, offset))
			offset += 8;
		if (offset > start)
			bb_patch_add(patch, start, image + start, offset - start);
		offset += 8;
	}
}

void
bb_patch_from_image(BBPatch *patch, Buffer buffer, char *image)
{
	const char *page = BufferGetPage(buffer);
	const int header = offsetof(PageHeaderData, pd_lower);
	int lower = (int) TYPEALIGN(8, bb_page_lower(image));
	int upper = (int) TYPEALIGN_DOWN(8, bb_page_upper(image));

	bb_opaque(image)->rewrites++;
	bb_patch_begin(patch, buffer);
	patch->fresh = PageIsNew((Page) page) || (bb_opaque(page)->flags & BB_PAGE_FREE);
	if (patch->fresh)
	{
		bb_patch_add(patch, header, image + header, BLCKSZ - header);
		return;
	}
	bb_patch_add(patch, header, image + header, 2 * sizeof(LocationIndex));
	add_differences(patch, page, image, BB_PAGE_START, lower);
	add_differences(patch, page, image, Max(lower, upper), BLCKSZ);
}

static void
apply_patch(const BBPatch *patch)
{
	char *page = BufferGetPage(patch->buffer);
	Fragment fragment;

	for (int at = 0; at < patch->size; at += (int) sizeof(fragment) + fragment.length)
	{
		memcpy(&fragment, patch->fragments + at, sizeof(fragment));
		memcpy(page + fragment.offset, patch->fragments + at + sizeof(fragment), fragment.length);
	}
	MarkBufferDirty(patch->buffer);
}

void
bb_commit(Relation index, BBPatch *patches, int count)
{
	Assert(count <= MAX_GENERIC_XLOG_PAGES);

	START_CRIT_SECTION();
	for (int i = 0; i < count; i++)
		apply_patch(&patches[i]);

	if (RelationNeedsWAL(index))
	{
		XLogRecPtr lsn;

		XLogBeginInsert();
		for (int i = 0; i < count; i++)
		{
			XLogRegisterBuffer(i, patches[i].buffer,
							   REGBUF_STANDARD | (patches[i].fresh ? REGBUF_FORCE_IMAGE : 0));
			if (!patches[i].fresh)
				XLogRegisterBufData(i, patches[i].fragments, patches[i].size);
		}
		lsn = XLogInsert(RM_GENERIC_ID, 0);
		for (int i = 0; i < count; i++)
			PageSetLSN(BufferGetPage(patches[i].buffer), lsn);
	}
	END_CRIT_SECTION();
}

void
bb_commit_image(Relation index, Buffer buffer, char *image)
{
	BBPatch patch;

	if (memcmp(image, BufferGetPage(buffer), BLCKSZ) == 0)
		return;
	bb_patch_from_image(&patch, buffer, image);
	bb_commit(index, &patch, 1);
}
