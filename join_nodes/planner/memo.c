/*
 * memo.c
 *	  Remembers answers while one statement is planned.
 */
#include "postgres.h"

#include "common/hashfn.h"
#include "utils/memutils.h"

#include "join_nodes/planner/memo.h"

typedef struct MemoKey
{
	MemoQuestion question;
	const void *subject;
	uint64 detail;
} MemoKey;

typedef struct MemoEntry
{
	MemoKey key;
	void *answer;
	char status;
} MemoEntry;

#define SH_PREFIX answers
#define SH_ELEMENT_TYPE MemoEntry
#define SH_KEY_TYPE MemoKey
#define SH_KEY key
#define SH_HASH_KEY(table, key)                                                                    \
	murmurhash32((uint32) ((uintptr_t) (key).subject + (uintptr_t) (key).question + (key).detail))
#define SH_EQUAL(table, a, b)                                                                      \
	((a).question == (b).question && (a).subject == (b).subject && (a).detail == (b).detail)
#define SH_SCOPE static inline
#define SH_DECLARE
#define SH_DEFINE
#include "lib/simplehash.h"

typedef struct Memo
{
	const PlannerGlobal *statement;
	answers_hash *answers;
	MemoryContextCallback on_reset;
} Memo;

/* A function that is called while planning may plan too; the outer statement then starts afresh. */
static Memo *latest;

static void
forget(void *memo)
{
	if (latest == memo)
		latest = NULL;
}

static Memo *
memo_of(const PlannerInfo *root)
{
	if (latest == NULL || latest->statement != root->glob)
	{
		Memo *memo = MemoryContextAlloc(root->planner_cxt, sizeof(Memo));

		*memo = (Memo){root->glob, answers_create(root->planner_cxt, 16, NULL), {forget, memo}};
		MemoryContextRegisterResetCallback(root->planner_cxt, &memo->on_reset);
		latest = memo;
	}
	return latest;
}

/* The genetic optimiser frees what it makes, and another subject may get the same address. */
static inline bool
lasts(const PlannerInfo *root, const void *subject)
{
	return CurrentMemoryContext == root->planner_cxt ||
		   GetMemoryChunkContext((void *) subject) == root->planner_cxt;
}

void *
memo_ask(PlannerInfo *root, MemoQuestion question, const void *argument, const void *subject,
		 uint64 detail)
{
	if (!lasts(root, subject))
		return question(argument);

	Memo *memo = memo_of(root);
	MemoKey key = {question, subject, detail};
	MemoEntry *entry = answers_lookup(memo->answers, key);
	bool found;

	if (entry != NULL)
		return entry->answer;

	MemoryContext caller = MemoryContextSwitchTo(root->planner_cxt);
	void *answer = question(argument);

	MemoryContextSwitchTo(caller);
	answers_insert(memo->answers, key, &found)->answer = answer;
	return answer;
}

static void *
make_name(const void *unused)
{
	return palloc(1);
}

void *
memo_pair(PlannerInfo *root, const void *first, const void *second)
{
	if (!lasts(root, first) || !lasts(root, second))
		return NULL;
	return memo_ask(root, make_name, NULL, first, (uintptr_t) second);
}
