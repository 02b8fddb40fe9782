/*
 * inner.c
 *	  Writing entries to inner pages.
 *
 * Entries with filters are large, so a change leaves the others where they are if it can: what does
 * not move is not logged.
 */
#include "postgres.h"

#include "bbtree_am/write.h"

BBDraft
bb_inner_draft(const BBTree *tree, const char *page, int index)
{
	const BBEntry *entry = bb_inner_entry(tree, page, index);

	return (BBDraft){.child = entry->child,
					 .bound = index > 0 ? bb_inner_bound(tree, page, index) : NULL,
					 .sealed = bb_entry_sealed(entry),
					 .current = bb_entry_current(entry),
					 .sealed_size = entry->sealed_size,
					 .ncurrent = entry->ncurrent,
					 .nsealed = entry->nsealed,
					 .room = bb_inner_room(page, index, entry)};
}

int
bb_inner_drafts(const BBTree *tree, const char *page, BBDraft *drafts)
{
	for (int i = 0; i < bb_inner_count(page); i++)
		drafts[i] = bb_inner_draft(tree, page, i);
	return bb_inner_count(page);
}

/* Cuts a draft down to what an entry may take, and returns the bytes that it then needs. */
static int
settle(const BBTree *tree, BBDraft *draft, bool first)
{
	int bound_size = first ? 0 : bb_bound_size(tree, draft->bound);
	int size = bb_entry_size(bound_size, draft->sealed_size, draft->ncurrent);

	if (draft->sealed_size > 0 && size <= BB_MAX_FILTERED_ENTRY_SIZE)
		return Min((int) TYPEALIGN(8, size + draft->room), BB_MAX_FILTERED_ENTRY_SIZE);
	draft->sealed_size = draft->ncurrent = draft->room = 0;
	return bb_entry_size(bound_size, 0, 0);
}

int
bb_draft_size(const BBTree *tree, const BBDraft *draft, bool first)
{
	BBDraft copy = *draft;

	return settle(tree, &copy, first) + (int) sizeof(BBSlot);
}

int
bb_drafts_size(const BBTree *tree, const BBDraft *drafts, int count)
{
	int size = 0;

	for (int i = 0; i < count; i++)
		size += bb_draft_size(tree, &drafts[i], i == 0);
	return size;
}

static void
write_entry(const BBTree *tree, char *image, int index, BBSlot slot, const BBDraft *draft)
{
	BBEntry *entry = (BBEntry *) (image + slot.offset);

	bb_inner_slots(image)[index] = slot;
	entry->child = draft->child;
	entry->bound_size = index == 0 ? 0 : bb_bound_size(tree, draft->bound);
	entry->sealed_size = draft->sealed_size;
	entry->ncurrent = draft->ncurrent;
	entry->nsealed = Min(draft->nsealed, PG_UINT16_MAX);
	if (index > 0)
		memcpy(entry + 1, draft->bound, entry->bound_size);
	if (draft->sealed_size > 0)
		memcpy((char *) (entry + 1) + entry->bound_size, draft->sealed, draft->sealed_size);
	if (draft->ncurrent > 0)
		memcpy(bb_entry_current(entry), draft->current, draft->ncurrent * sizeof(uint32));
}

static void
set_extent(char *image, int count, int upper)
{
	((PageHeader) image)->pd_lower = BB_PAGE_START + count * sizeof(BBSlot);
	((PageHeader) image)->pd_upper = upper;
	bb_opaque(image)->count = count;
}

void
bb_inner_fill(const BBTree *tree, char *image, const BBDraft *drafts, int count)
{
	int upper = BB_PAGE_END;

	if (bb_drafts_size(tree, drafts, count) > BB_PAGE_SPACE)
		bb_damaged(tree, image, "a page's entries overlap");
	for (int i = 0; i < count; i++)
	{
		BBDraft draft = drafts[i];
		int size = settle(tree, &draft, i == 0);

		upper -= size;
		write_entry(tree, image, i, (BBSlot){upper, size}, &draft);
	}
	set_extent(image, count, upper);
}

/* Uses the space of the first entry that is replaced, and the page's hole. */
static bool
replace_in_place(const BBTree *tree, char *image, const char *page, int index, int replaced,
				 BBDraft *drafts, int count)
{
	const BBSlot *old_slots = bb_inner_slots(page);
	int following = bb_inner_count(page) - index - replaced;
	int total = index + count + following;
	int upper = bb_page_upper(page);
	int heir = -1;
	BBSlot slots[2];

	Assert(count <= (int) lengthof(slots));
	for (int i = 0; i < count; i++)
	{
		slots[i].size = settle(tree, &drafts[i], index + i == 0);
		if (slots[i].size <= old_slots[index].size &&
			(heir < 0 || slots[i].size > slots[heir].size))
			heir = i;
	}
	for (int i = 0; i < count; i++)
	{
		if (i != heir)
		{
			upper -= slots[i].size;
			slots[i].offset = upper;
		}
		else if (drafts[i].sealed_size > 0 &&
				 (count == 1 || drafts[i].room > bb_least_room(drafts[i].sealed_size)))
			slots[i] = old_slots[index];
		else
			slots[i].offset = old_slots[index].offset;
	}
	if (upper < BB_PAGE_START + total * (int) sizeof(BBSlot))
		return false;

	memcpy(bb_inner_slots(image) + index + count, old_slots + index + replaced,
		   following * sizeof(BBSlot));
	for (int i = 0; i < count; i++)
		write_entry(tree, image, index + i, slots[i], &drafts[i]);
	set_extent(image, total, upper);
	return true;
}

bool
bb_inner_replace(const BBTree *tree, char *image, const char *page, int index, int replaced,
				 BBDraft *drafts, int count)
{
	BBDraft all[BB_MAX_ENTRIES + 1];
	int total;

	drafts[0].bound = bb_inner_draft(tree, page, index).bound;
	if (replace_in_place(tree, image, page, index, replaced, drafts, count))
		return true;

	total = bb_inner_drafts(tree, page, all);
	memmove(all + index + count, all + index + replaced,
			(total - index - replaced) * sizeof(BBDraft));
	memcpy(all + index, drafts, count * sizeof(BBDraft));
	total += count - replaced;

	if (bb_drafts_size(tree, all, total) > BB_PAGE_SPACE)
	{
		if (total > BB_MIN_FANOUT)
			return false;

		/* Huge bounds leave no room for filters.  The new ones go first, so that others stay. */
		for (int i = 0; i < count; i++)
			drafts[i].sealed_size = 0;
		if (replace_in_place(tree, image, page, index, replaced, drafts, count))
			return true;
		for (int i = 0; i < total; i++)
			all[i].sealed_size = 0;
	}
	bb_inner_fill(tree, image, all, total);
	return true;
}
