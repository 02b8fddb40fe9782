/*
 * walk.c
 *	  Visiting copies of the pages of one level, in key order, beside writers.
 */
#include "postgres.h"

#include "bbtree_am/page.h"

int
bb_height(BBTree *tree)
{
	Buffer buffer = ReadBuffer(tree->rel, BB_ROOT_BLOCK);
	int level;

	LockBuffer(buffer, BUFFER_LOCK_SHARE);
	bb_check_root(tree, buffer);
	level = bb_opaque(BufferGetPage(buffer))->level;
	UnlockReleaseBuffer(buffer);
	return level;
}

BBWalk *
bb_walk_begin(BBTree *tree, int level, const BBBound *start)
{
	BBWalk *walk = palloc(sizeof(BBWalk));

	walk->tree = tree;
	walk->level = level;
	walk->page = walk->copy.data;
	if (start != NULL)
		bb_position_set(tree, &walk->position, start);
	else
		bb_key_infinite(&walk->position.key, BB_TID_BEFORE);
	return walk;
}

bool
bb_walk_next(BBWalk *walk)
{
	BBTree *tree = walk->tree;
	const BBKey *key = &walk->position.key;
	Buffer buffer;

	if (key->natts == 0 && key->tid == BB_TID_AFTER)
		return false;
	buffer = bb_descend(tree, key, false, walk->level, BUFFER_LOCK_SHARE, &walk->range);
	if (!BufferIsValid(buffer))
		return false;
	memcpy(walk->copy.data, BufferGetPage(buffer), BLCKSZ);
	UnlockReleaseBuffer(buffer);

	walk->first = walk->level > 0 ? bb_inner_search(tree, walk->page, key, false) : 0;
	bb_position_set(tree, &walk->position, &walk->range.high.bound);
	return true;
}
