/*
 * shared.c
 *	  One hash table and one filter for all processes of a parallel join.
 *
 * Both inputs are partial.  The processes pass these phases together, and one that starts late
 * joins in wherever the others are:
 *
 *	  COLLECT	each reads build rows into lists of its own, one for each part of the table
 *	  PUBLISH	each moves its lists to shared memory or, if all lists together did not fit, to disk
 *	  SORT		each takes parts in turn, sorts them into buckets, and adds them to the filter
 *	  PROBE		each joins its probe rows or, if the build rows are on disk, writes them there too
 *	  PASSES	each takes partitions from disk in turn, and joins them by itself
 *
 * A process that has returned a row may be blocked until the leader reads it, so nobody may wait
 * for that process.  Hence no probe row is joined as it comes once there are partitions.
 */
#include "postgres.h"

#include "miscadmin.h"
#include "storage/barrier.h"
#include "storage/sharedfileset.h"
#include "utils/wait_event.h"

#include "join_nodes/bloom/state.h"

#define SHARED_PHASE_COLLECT 0
#define SHARED_PHASE_PUBLISH 1
#define SHARED_PHASE_SORT 2
#define SHARED_PHASE_PROBE 3

/* A process reports its memory each time that it has taken one part in so many of its budget. */
#define REPORTS_IN_BUDGET 32

#define BUILD 0
#define PROBE 1

/* What one process has of one part. */
typedef struct Share
{
	dsa_pointer records;
	BlockChain chain[2]; /* by role; in memory too, the first gives the rows and bytes */
} Share;

typedef struct SharedPart
{
	dsa_pointer memory;
	uint64 bucket_count;
} SharedPart;

/* It is followed by the SharedParts, and then by each process's Shares. */
typedef struct SharedJoin
{
	dsm_handle segment; /* invalid if there is no shared memory, and so no worker */
	SharedFileSet files;
	int process_count;
	int bits;
	Size budget;

	Barrier barrier;
	pg_atomic_uint64 bytes; /* never falls, so that all agree on whether the rows fit */
	pg_atomic_uint64 rows;
	pg_atomic_uint32 next_part;
	pg_atomic_uint32 next_partition;
	BloomShape shape;
	dsa_pointer filter;

	slock_t mutex;
	int probing; /* processes that use the table in memory */
	bool probed;
} SharedJoin;

/* A process's own part. */
typedef struct BloomShared
{
	SharedJoin *state;
	dsa_area *area;
	Size reported_bytes;
	bool is_probing;
	TempFile *files;	/* of each process, opened on demand */
	BlockChain *chains; /* of the partition at hand */
} BloomShared;

static SharedPart *
parts_of(SharedJoin *state)
{
	return (SharedPart *) (state + 1);
}

static Share *
share_of(SharedJoin *state, int process, int part)
{
	return (Share *) (parts_of(state) + (1 << state->bits)) + (process << state->bits) + part;
}

static int
own_number(void)
{
	return ParallelWorkerNumber + 1;
}

static bool
has_spilled(SharedJoin *state)
{
	return pg_atomic_read_u64(&state->bytes) >
		   state->budget - bloom_room_for_filter(state->budget, false);
}

/* All lists need the same parts from the start, so this counts on the estimate being far too low.
 */
static int
choose_bits(const JoineryState *join, const ParallelContext *context)
{
	const Plan *input = join->side[((const BloomJoin *) join)->plan.build].plan;
	Size budget = get_hash_memory_limit();
	double bytes = input->plan_rows * (input->plan_width + sizeof(HashRecord));

	return partition_bits_for(Max(bytes, (double) budget) * (context->nworkers + 1), budget, 0);
}

Size
bloom_shared_size(JoineryState *join, ParallelContext *context)
{
	if (!((BloomJoin *) join)->plan.shares_table)
		return 0;
	return sizeof(SharedJoin) + ((sizeof(SharedPart) + sizeof(Share) * (context->nworkers + 1))
								 << choose_bits(join, context));
}

static void
start_afresh(SharedJoin *state)
{
	BarrierInit(&state->barrier, 0);
	pg_atomic_init_u64(&state->bytes, 0);
	pg_atomic_init_u64(&state->rows, 0);
	pg_atomic_init_u32(&state->next_part, 0);
	pg_atomic_init_u32(&state->next_partition, 0);
	state->filter = InvalidDsaPointer;
	state->probing = 0;
	state->probed = false;
	memset(parts_of(state), 0,
		   (char *) share_of(state, state->process_count, 0) - (char *) parts_of(state));
}

void
bloom_shared_init(JoineryState *join, ParallelContext *context)
{
	SharedJoin *state = join->shared;

	if (!((BloomJoin *) join)->plan.shares_table)
		return;
	state->segment = context->seg != NULL ? dsm_segment_handle(context->seg) : DSM_HANDLE_INVALID;
	state->process_count = context->nworkers + 1;
	state->bits = choose_bits(join, context);
	state->budget = (Size) Min((double) get_hash_memory_limit() * state->process_count,
							   (double) (SIZE_MAX / 2));
	SpinLockInit(&state->mutex);
	if (context->seg != NULL)
		SharedFileSetInit(&state->files, context->seg);
	start_afresh(state);
}

static void
release(dsa_area *area, dsa_pointer *memory)
{
	if (DsaPointerIsValid(*memory))
		dsa_free(area, *memory);
	*memory = InvalidDsaPointer;
}

static void
release_table(SharedJoin *state, dsa_area *area)
{
	release(area, &state->filter);
	for (int part = 0; part < 1 << state->bits; part++)
		release(area, &parts_of(state)[part].memory);
}

void
bloom_shared_reset(JoineryState *join, ParallelContext *context)
{
	SharedJoin *state = join->shared;

	if (!((BloomJoin *) join)->plan.shares_table || context->seg == NULL)
		return;
	bloom_shared_leave((BloomJoin *) join);
	release_table(state, join->base.ss.ps.state->es_query_dsa);
	SharedFileSetDeleteAll(&state->files);
	start_afresh(state);
}

void
bloom_shared_attach(JoineryState *join)
{
	SharedJoin *state = join->shared;

	if (((BloomJoin *) join)->plan.shares_table)
		SharedFileSetAttach(&state->files, dsm_find_mapping(state->segment));
}

bool
bloom_shared_enter(BloomJoin *bloom)
{
	SharedJoin *state = bloom->join.shared;
	BloomShared *shared;

	if (!bloom->plan.shares_table || state == NULL || state->segment == DSM_HANDLE_INVALID)
		return false;
	shared = bloom->shared = palloc0(sizeof(BloomShared));
	shared->state = state;
	shared->area = bloom->join.base.ss.ps.state->es_query_dsa;
	shared->files = palloc0(state->process_count * sizeof(TempFile));
	shared->chains = palloc(2 * state->process_count * sizeof(BlockChain));
	bloom->process_count = state->process_count;
	return true;
}

/* The shared memory may be gone by now. */
void
bloom_shared_leave(BloomJoin *bloom)
{
	BloomShared *shared = bloom->shared;

	if (shared == NULL)
		return;
	for (int process = 0; process < bloom->process_count; process++)
		temp_file_close(&shared->files[process]);
	pfree(shared->files);
	pfree(shared->chains);
	pfree(shared);
	bloom->shared = NULL;
}

static char *
file_name(int process, char name[NAMEDATALEN])
{
	snprintf(name, NAMEDATALEN, "partitions%d", process);
	return name;
}

static void
spill_everything(BloomJoin *bloom)
{
	SharedJoin *state = bloom->shared->state;
	char name[NAMEDATALEN];

	if (bloom->spill != NULL)
		return;
	bloom_start_spilling(bloom, state->bits);
	bloom->spill->file =
		(TempFile){true, FileSetCreate(&state->files.fs, file_name(own_number(), name))};
	bloom_evict(bloom, 0);
}

void
bloom_shared_account(BloomJoin *bloom)
{
	BloomShared *shared = bloom->shared;
	Size bytes = hash_table_bytes(&bloom->table);

	if (bytes > shared->reported_bytes)
	{
		pg_atomic_fetch_add_u64(&shared->state->bytes, (int64) (bytes - shared->reported_bytes));
		shared->reported_bytes = bytes;
	}
	bloom->unchecked_bytes = bytes + bloom->budget / REPORTS_IN_BUDGET;
	if (has_spilled(shared->state))
		spill_everything(bloom);
}

static void
publish_chains(BloomJoin *bloom, JoinSide side)
{
	SharedJoin *state = bloom->shared->state;

	partitions_flush(bloom->spill, side);
	for (int part = 0; part < 1 << state->bits; part++)
		share_of(state, own_number(), part)->chain[side == bloom->probe ? PROBE : BUILD] =
			bloom->spill->chains[side][part];
}

static void
publish_lists(BloomJoin *bloom)
{
	BloomShared *shared = bloom->shared;

	for (int part = 0; part < 1 << shared->state->bits; part++)
	{
		const RecordList *list = &bloom->table.lists[part];
		Share *share = share_of(shared->state, own_number(), part);

		if (list->count == 0)
			continue;
		share->chain[BUILD] = (BlockChain){.rows = list->count, .bytes = list->bytes};
		share->records = dsa_allocate_extended(shared->area, list->bytes, DSA_ALLOC_HUGE);
		hash_table_move_list(&bloom->table, part, dsa_get_address(shared->area, share->records));
	}
}

/* With as many blocks for each part, no two parts set bits in the same one. */
static void
allocate_filter(BloomJoin *bloom)
{
	SharedJoin *state = bloom->shared->state;
	double keys = (double) pg_atomic_read_u64(&state->rows);

	if (!bloom_local_is_filtering(bloom) || keys == 0)
		return;
	state->shape = bloom_local_choose_shape(
		bloom, keys, bloom_room_for_filter(state->budget, has_spilled(state)));
	state->shape.nblocks = TYPEALIGN(1 << state->bits, state->shape.nblocks);
	state->filter = dsa_allocate0(bloom->shared->area, bloom_shape_room(state->shape));
	bloom_local_count_filter(bloom, state->shape, keys);
}

static BloomFilter *
attach_filter(BloomShared *shared)
{
	BloomFilter *filter;

	if (!DsaPointerIsValid(shared->state->filter))
		return NULL;
	filter = palloc(sizeof(BloomFilter));
	*filter =
		bloom_filter_at(dsa_get_address(shared->area, shared->state->filter), shared->state->shape);
	return filter;
}

/* The result lasts until the next call for that role. */
static List *
open_chains(BloomShared *shared, int role, int part)
{
	SharedJoin *state = shared->state;
	List *chains = NIL;
	char name[NAMEDATALEN];

	for (int process = 0; process < state->process_count; process++)
	{
		BlockChain *chain = &shared->chains[2 * process + role];

		*chain = share_of(state, process, part)->chain[role];
		if (chain->rows == 0)
			continue;
		chain->file = &shared->files[process];
		if (!chain->file->is_open)
		{
			File handle = FileSetOpen(&state->files.fs, file_name(process, name), O_RDONLY);

			if (handle < 0)
				ereport(ERROR, errcode_for_file_access(),
						errmsg("could not open temporary file \"%s\": %m", name));
			*chain->file = (TempFile){true, handle};
		}
		chains = lappend(chains, chain);
	}
	return chains;
}

static HashPart
sort_part(BloomShared *shared, int part)
{
	SharedJoin *state = shared->state;
	SharedPart *sorted = &parts_of(state)[part];
	RecordBlock *blocks = palloc(state->process_count * sizeof(RecordBlock));
	RecordList list = {0};
	HashPart result;

	for (int process = 0; process < state->process_count; process++)
	{
		const Share *share = share_of(state, process, part);
		char *start = dsa_get_address(shared->area, share->records);

		if (start == NULL)
			continue;
		blocks[process] = (RecordBlock){list.first, start, start + share->chain[BUILD].bytes};
		list.first = &blocks[process];
		list.count += share->chain[BUILD].rows;
		list.bytes += share->chain[BUILD].bytes;
	}
	sorted->memory = dsa_allocate_extended(shared->area, hash_part_bytes(&list), DSA_ALLOC_HUGE);
	result = hash_part_sort(&list, dsa_get_address(shared->area, sorted->memory), false);
	sorted->bucket_count = result.bucket_count;

	for (int process = 0; process < state->process_count; process++)
		release(shared->area, &share_of(state, process, part)->records);
	pfree(blocks);
	return result;
}

static void
sort_parts(BloomShared *shared)
{
	SharedJoin *state = shared->state;
	BloomAdder adder = {attach_filter(shared)};
	int part;

	while ((part = (int) pg_atomic_fetch_add_u32(&state->next_part, 1)) < 1 << state->bits)
	{
		if (!has_spilled(state))
		{
			HashPart sorted = sort_part(shared, part);

			if (adder.filter != NULL)
				hash_records_visit(hash_part_records(&sorted), bloom_add_to_filter, &adder);
		}
		else if (adder.filter != NULL)
		{
			List *chains = open_chains(shared, BUILD, part);

			for (int i = 0; i < list_length(chains); i++)
				chain_visit(list_nth(chains, i), bloom_add_to_filter, &adder);
			list_free(chains);
		}
	}
	if (adder.filter != NULL)
	{
		bloom_adder_flush(&adder);
		pfree(adder.filter);
	}
}

static void
build_together(BloomJoin *bloom, int phase)
{
	SharedJoin *state = bloom->shared->state;

	if (phase == SHARED_PHASE_COLLECT)
	{
		bloom_collect(bloom);
		bloom_shared_account(bloom);
		pg_atomic_fetch_add_u64(&state->rows, (int64) bloom->build_rows);
		if (BarrierArriveAndWait(&state->barrier, WAIT_EVENT_HASH_BUILD_HASH_INNER))
			allocate_filter(bloom);
		if (has_spilled(state))
		{
			spill_everything(bloom);
			publish_chains(bloom, bloom->plan.build);
		}
		else
			publish_lists(bloom);
	}
	if (phase <= SHARED_PHASE_PUBLISH)
		BarrierArriveAndWait(&state->barrier, WAIT_EVENT_HASH_BUILD_ALLOCATE);
	if (phase <= SHARED_PHASE_SORT)
	{
		sort_parts(bloom->shared);
		BarrierArriveAndWait(&state->barrier, WAIT_EVENT_HASH_BATCH_LOAD);
	}
}

static void
spill_probe_input(BloomJoin *bloom)
{
	BloomShared *shared = bloom->shared;
	Partitions *own;

	spill_everything(bloom);
	bloom_local_use_filter(bloom, attach_filter(shared));
	while (source_next_batch(&bloom->source[bloom->probe]))
		bloom_spill_probe_batch(bloom);
	bloom_local_drop_filter(bloom);
	publish_chains(bloom, bloom->probe);

	/* They belong to all now, and the file stays until the query ends. */
	own = bloom->spill;
	bloom->spill = bloom->waiting = NULL;
	partitions_close(own);
	if (BarrierArriveAndWait(&shared->state->barrier, WAIT_EVENT_HASH_BUILD_HASH_OUTER))
		release(shared->area, &shared->state->filter);
}

/* False if the other processes have finished the probe input, and freed the table. */
static bool
adopt_table(BloomJoin *bloom)
{
	BloomShared *shared = bloom->shared;
	SharedJoin *state = shared->state;
	HashPart *parts;

	SpinLockAcquire(&state->mutex);
	shared->is_probing = !state->probed;
	state->probing += shared->is_probing;
	SpinLockRelease(&state->mutex);
	if (!shared->is_probing)
		return false;

	parts = hash_table_adopt(&bloom->table, pg_atomic_read_u64(&state->rows));
	for (int part = 0; part < 1 << state->bits; part++)
	{
		parts[part] = (HashPart){dsa_get_address(shared->area, parts_of(state)[part].memory),
								 parts_of(state)[part].bucket_count};
		bloom->table.part_bytes += hash_part_records(&parts[part]).end - (char *) parts[part].slots;
	}
	bloom_local_use_filter(bloom, attach_filter(shared));
	return true;
}

/* Returns whether there is a table in memory, for the probe input. */
bool
bloom_shared_build(BloomJoin *bloom)
{
	SharedJoin *state = bloom->shared->state;
	int phase = BarrierAttach(&state->barrier);

	Assert(own_number() < state->process_count);
	hash_table_divide(&bloom->table, state->bits);
	build_together(bloom, phase);
	if (has_spilled(state) && phase <= SHARED_PHASE_PROBE)
		spill_probe_input(bloom);
	BarrierDetach(&state->barrier);
	return !has_spilled(state) && adopt_table(bloom);
}

/*
 * Returns whether this process is the last to end its probe input, and so knows which rows have no
 * partner.  One that is stopped early never gets here, and then nobody returns those rows.
 */
bool
bloom_shared_finish_probing(BloomJoin *bloom)
{
	SharedJoin *state = bloom->shared->state;

	Assert(bloom->shared->is_probing);
	bloom_local_drop_filter(bloom);
	SpinLockAcquire(&state->mutex);
	bloom->shared->is_probing = state->probed = --state->probing == 0;
	SpinLockRelease(&state->mutex);
	return bloom->shared->is_probing;
}

bool
bloom_shared_take_partition(BloomJoin *bloom, int *skipped_bits)
{
	BloomShared *shared = bloom->shared;
	SharedJoin *state = shared->state;
	int part;

	if (shared->is_probing)
		release_table(state, shared->area);
	if (!has_spilled(state) ||
		(part = (int) pg_atomic_fetch_add_u32(&state->next_partition, 1)) >= 1 << state->bits)
		return false;
	bloom->chains[bloom->plan.build] = open_chains(shared, BUILD, part);
	bloom->chains[bloom->probe] = open_chains(shared, PROBE, part);
	*skipped_bits = state->bits;
	return true;
}
