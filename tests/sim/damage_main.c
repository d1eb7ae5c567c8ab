/*
 * segfs-damage [SEED [TRIALS]]: flips bits and zeroes sectors of volumes that the
 * workload has filled, then reads, checks, repairs and reads again. Each trial has
 * its own seed, counting up from SEED, and a run of seeds shares one volume.
 */
#include <inttypes.h>
#include <stdio.h>
#include <sys/stat.h>

#include "tests/sim/audit.h"
#include "tests/sim/program.h"
#include "tests/sim/workload.h"
#include "tests/support/atlas.h"

#define VOLUME_SIZE (24 * MIB)
#define TRIALS_PER_VOLUME 20
#define STEPS 400
#define HITS_MAX 64
#define MOMENTS 4
#define GAP "changes from TID "
#define CHECKPOINT_SERIAL_OFFSET 16
#define CHECKPOINT_EXTENT_OFFSET 24 /* the append point, and above it the number of records */
#define CHECKPOINT_SEQUENCE_OFFSET 32
#define CHECKPOINT_TID_OFFSET 48

enum ending {
	CLOSED,
	KILLED_IDLE,
	KILLED_BUSY, /* nothing confirms the last commit, so damage to it passes for a torn write */
	ENDINGS,
};

struct original {
	struct fixture *f;
	struct workload work;
	struct atlas atlas;
	struct reader reader;
	enum ending ending;
	uint64_t indexed_serial, indexed_records, indexed_sequence, indexed_tid;
	uint64_t confirmed_tid, tid;
};

typedef VEC(uint64_t) inode_list;

/* TIDs between which, the repair says, changes may be missing. */
struct gap {
	uint64_t from, to;
};

struct trial {
	struct original *original;
	struct store *store;
	struct rng rng;
	struct world world;
	struct segfs_options options;
	const char *stage;
	struct segfs *fs; /* being audited */

	size_t hits;
	VEC(struct record) harmed; /* whose data was hit, and has no other copy */
	bool deletions_harmed;     /* a commit that no checkpoint covers was hit */
	uint64_t moments[MOMENTS];
	uint64_t tid; /* where the log ends */

	inode_list named, mended;
	VEC(struct gap) gaps;
	bool unnameable; /* the check can name only the root */
	bool unmountable, repaired;
};

static struct {
	uint64_t hits, faulty, unmountable, refusals, losses, stale;
} totals;

static bool verbose(void)
{
	return getenv("SEGFS_TEST_VERBOSE");
}

static uint64_t checkpoint_field(const struct original *original, size_t offset)
{
	le64 value;

	memcpy(&value,
	       original->f->store->bytes + original->atlas.sites[SITE_CHECKPOINT].at[0].offset +
	               offset,
	       sizeof(value));
	return get64(value);
}

static void original_make(struct original *original, uint64_t number)
{
	struct workload *work = &original->work;
	struct fixture *f =
		fixture_new((struct setup){.size = VOLUME_SIZE,
	                                   .cache_size = SEGFS_CACHE_MIN,
	                                   .codec = (enum segfs_codec)(number / 3 % 3)});

	*original = (struct original){.f = f, .ending = (enum ending)(number % ENDINGS)};
	*work = (struct workload){.rng = {number},
	                          .world = &f->world,
	                          .slots = 20,
	                          .write_bits = 18,
	                          .tidiness = number / 9 % 2 ? 2 : 0};
	workload_start(work, f->fs);
	for (int i = 1; i <= STEPS; i++) {
		workload_step(work);
		if (i == STEPS / 2) {
			fixture_remount(f);
			workload_resume(work, f->fs);
		}
	}
	/* Only a later commit confirms one. */
	while (model_newest(&work->model)->tid == work->durable_tid)
		workload_step(work);
	original->confirmed_tid = work->durable_tid;
	original->tid = sync_tid(f->fs);
	if (original->ending == KILLED_IDLE)
		CHECK_OK(segfs_settle(f->fs));
	if (original->ending == CLOSED)
		fixture_close(f);
	else
		fixture_kill(f);
	original->atlas = atlas_of(f->store);
	original->reader = reader_open(f->store, f->options);
	original->indexed_serial = checkpoint_field(original, CHECKPOINT_SERIAL_OFFSET);
	original->indexed_records = checkpoint_field(original, CHECKPOINT_EXTENT_OFFSET) >> 32;
	original->indexed_sequence = checkpoint_field(original, CHECKPOINT_SEQUENCE_OFFSET);
	original->indexed_tid = checkpoint_field(original, CHECKPOINT_TID_OFFSET);
}

static void original_free(struct original *original)
{
	reader_close(original->reader);
	atlas_free(&original->atlas);
	model_free(&original->work.model);
	fixture_free(original->f);
}

/* Whether the index lacks it. A checkpoint can come amid a rollback's records, of one TID. */
static bool is_recent(const struct original *original, const struct record *record)
{
	if (record->create != original->indexed_tid)
		return record->create > original->indexed_tid;
	return record->serial > original->indexed_serial ||
	       (record->serial == original->indexed_serial &&
	        record->index >= original->indexed_records);
}

/* Notes what a hit has cost, and moments at which that shows. */
static void note_harm(struct trial *trial, uint64_t offset, uint64_t length)
{
	const struct original *original = trial->original;

	for (int kind = SITE_RECORD; kind <= SITE_CONTENTS; kind++) {
		for (size_t i = 0; i < original->atlas.sites[kind].count; i++) {
			const struct site *site = &original->atlas.sites[kind].at[i];
			const struct record *record = &site->record;
			bool recent = is_recent(original, record);

			if (site->offset >= offset + length ||
			    offset >= site->offset + site->length)
				continue;
			if (verbose())
				fprintf(stderr,
				        "hit site %d: %" PRIu64 "/%u type %d of %" PRIu64
				        " key %" PRIu64 ", %" PRIu64 " to %" PRIu64 "\n",
				        kind, record->serial, record->index, record->type,
				        record->object, record->key, record->create,
				        record->deleted);
			trial->moments[rng_below(&trial->rng, MOMENTS - 1)] =
				record->deleted && rng_one_in(&trial->rng, 2) ? record->deleted
									      : record->create;
			trial->deletions_harmed |=
				kind == SITE_COMMIT && record->key > original->indexed_sequence;
			if (kind == SITE_CONTENTS ||
			    (kind == SITE_METADATA && (recent || site->length > SECTOR_SIZE)))
				CHECK_OK(vec_push(&trial->harmed, *record));
		}
	}
}

static void strike(struct trial *trial)
{
	static const enum site_kind aims[] = {
		SITE_HEADER,   SITE_HEADER,   SITE_RECORD,   SITE_RECORD,    SITE_RECORD,
		SITE_COMMIT,   SITE_COMMIT,   SITE_COMMIT,   SITE_METADATA,  SITE_METADATA,
		SITE_METADATA, SITE_CONTENTS, SITE_CONTENTS, SITE_NODES,     SITE_NODES,
		SITE_NODES,    SITE_NODES,    SITE_NODES,    SITE_CHECKPOINT};
	struct rng *rng = &trial->rng;
	enum site_kind kind = aims[rng_below(rng, COUNT(aims))];
	size_t count = trial->original->atlas.sites[kind].count;
	/* The newest structures are the ones in use, and have the fewest copies. */
	size_t back = rng_below(rng, rng_one_in(rng, 2) ? count : count / 8 + 1);
	const struct site *site = &trial->original->atlas.sites[kind].at[count - 1 - back];
	uint64_t offset = site->offset + rng_below(rng, site->length), length = 1;

	if (rng_one_in(rng, 20))
		offset = rng_below(rng, VOLUME_SIZE);
	if (rng_one_in(rng, 2)) {
		trial->store->bytes[offset] ^= (uint8_t)(1U << rng_below(rng, 8));
	} else {
		length = SECTOR_SIZE;
		offset = round_down(offset, length);
		memset(trial->store->bytes + offset, 0, length);
	}
	if (verbose())
		fprintf(stderr, "hit %" PRIu64 " bytes at %" PRIu64 ", aimed at site %d\n", length,
		        offset, kind);
	note_harm(trial, offset, length);
}

/* Without its header, the last segment needs its label and last commit record, or looks torn. */
static void spare_one_witness(struct trial *trial)
{
	const uint8_t *whole = trial->original->f->store->bytes;
	struct site last = atlas_find(&trial->original->atlas, SITE_RECORD, 0, RECORD_COMMIT);
	uint64_t header = round_down(last.offset, MIB);
	uint64_t label = header + record_offset(MIB, 0);

	if (memcmp(trial->store->bytes + header, whole + header, DATA_START) == 0)
		return;
	memcpy(trial->store->bytes + last.offset, whole + last.offset, last.length);
	memcpy(trial->store->bytes + label, whole + label, RECORD_SIZE);
}

/* With no header at all, nothing says that this is a volume. */
static void spare_one_header(struct trial *trial)
{
	struct memdev *dev = memdev_open(trial->store);

	if (segfs_probe(&dev->device) == SEGFS_PROBE_NONE)
		memcpy(trial->store->bytes, trial->original->f->store->bytes, HEADER_SIZE);
	memdev_close(dev);
}

static bool has(const inode_list *list, uint64_t ino)
{
	for (size_t i = 0; i < list->count; i++)
		if (list->at[i] == ino)
			return true;
	return false;
}

/* A path may be missing only if the damage can have hidden it. */
static void check_path(const struct trial *trial, const struct segfs_finding *finding)
{
	static char path[16 * KIB];
	int rc = segfs_path(trial->original->reader.fs, finding->at, finding->ino, path,
	                    sizeof(path));

	if (trial->hits > 1 || trial->tid != trial->original->tid)
		return;
	if (finding->path)
		CHECK(!rc && !strcmp(path, finding->path));
	else if (trial->harmed.count == 1 && trial->harmed.at[0].type == RECORD_EXTENT)
		CHECK_EQ(rc, -ENOENT);
}

static void hear(void *context, const struct segfs_finding *finding)
{
	struct trial *trial = context;

	if (verbose())
		fprintf(stderr, "%s: finding %d, inode %" PRIu64 " at %" PRIu64 ": %s\n",
		        trial->stage, finding->kind, finding->ino, finding->at, finding->message);
	trial->unnameable |= strstr(finding->message, "cannot be named") != NULL;
	trial->unmountable |= strstr(finding->message, "cannot be mounted") != NULL;
	if (!strncmp(finding->message, GAP, strlen(GAP)))
		CHECK_OK(vec_push(&trial->gaps,
		                  ((struct gap){strtoull(finding->message + strlen(GAP), NULL, 16),
		                                finding->at})));
	if (!finding->ino || finding->kind == SEGFS_FINDING_NOTE)
		return;
	if (!trial->repaired)
		check_path(trial, finding);
	if (finding->kind == SEGFS_FINDING_MENDED)
		CHECK_OK(vec_push(&trial->mended, finding->ino));
	else
		CHECK_OK(vec_push(&trial->named, finding->ino));
}

static struct segfs_check_result check(struct trial *trial, const char *stage, bool repair)
{
	trial->stage = stage;
	trial->named.count = 0;
	trial->unmountable = trial->unnameable = false;
	return check_store(trial->store,
	                   (struct segfs_check_options){.repair = repair,
	                                                .cache_size = trial->options.cache_size,
	                                                .env = trial->options.env,
	                                                .context = trial,
	                                                .finding = hear});
}

/* Whether the damage that one hit did to data with no other copy accounts for the flaw. */
static bool was_hit(const struct trial *trial, const struct flaw *flaw)
{
	for (size_t i = 0; i < trial->harmed.count; i++) {
		const struct record *record = &trial->harmed.at[i];

		if (record->type == RECORD_EXTENT) {
			if (record->object == flaw->ino && record_visible(record, flaw->at) &&
			    record->key < flaw->end && flaw->start < record->key + record->span)
				return true;
		} else if (record->object == flaw->ino || record->object == flaw->other ||
		           (record->type == RECORD_ENTRY && record->span == flaw->ino) ||
		           (flaw->ino == SEGFS_ROOT && flaw->at == SEGFS_NOW)) {
			return true;
		}
	}
	return trial->deletions_harmed;
}

static bool concerns(const inode_list *list, const struct flaw *flaw)
{
	return has(list, flaw->ino) || has(list, flaw->other);
}

/* Nothing can show that an inode changed if its last change lies wholly in a gap. */
static bool vanished(const struct trial *trial, uint64_t ino, uint64_t at)
{
	const struct atlas *atlas = &trial->original->atlas;
	uint64_t last = 0, first = SEGFS_NOW;
	bool lost = false;

	if (!ino || !trial->gaps.count)
		return false;
	/* A repack may have put an older version after it. */
	for (size_t i = 0; i < atlas->sites[SITE_RECORD].count; i++) {
		const struct record *record = &atlas->sites[SITE_RECORD].at[i].record;

		if (record->object == ino && record->type == RECORD_INODE)
			last = max64(last, record->create);
	}
	for (size_t i = 0; i < trial->gaps.count; i++) {
		first = min64(first, trial->gaps.at[i].from);
		lost |= trial->gaps.at[i].from <= last && last <= trial->gaps.at[i].to;
	}
	return lost && first <= at;
}

static void judge(void *context, const struct flaw *flaw)
{
	struct trial *trial = context;
	bool named = concerns(&trial->named, flaw) || trial->unnameable;
	const char *why = NULL;

	if (flaw->refused) {
		/* Without the index, a damaged segment may hide any object's records. */
		if (!named && !trial->options.no_index && !vanished(trial, flaw->ino, flaw->at))
			why = "gave EIO, and the check did not name it";
	} else if (!trial->repaired) {
		why = "gave a wrong answer";
	} else if (vanished(trial, flaw->ino, flaw->at) || vanished(trial, flaw->other, flaw->at)) {
		totals.stale += flaw->wrong_bytes;
	} else if (flaw->wrong_bytes && !flaw->end && flaw->at == SEGFS_NOW && named &&
	           trial->gaps.count) {
		/* The present keeps an attribute that a gap may have replaced; the repair says so.
		 */
		totals.stale++;
	} else if (flaw->wrong_bytes) {
		why = "has wrong bytes";
	} else if (flaw->at != SEGFS_NOW) {
		why = "gave a wrong answer about the past";
	} else if (!named && !concerns(&trial->mended, flaw) &&
	           !(flaw->ino == SEGFS_ROOT &&
	             ino_of(trial->fs, SEGFS_NOW, SEGFS_ROOT, "lost+found"))) {
		why = "has changed, and the repair did not say so";
	}
	if (!why && trial->repaired && trial->hits == 1 && !was_hit(trial, flaw))
		why = "is lost, though it was not hit";
	if (why)
		FAIL("%s, %zu hits, ending %d: %s of inode %" PRIu64 " (%" PRIu64 ") at %" PRIu64
		     " %s",
		     trial->stage, trial->hits, trial->original->ending, flaw->what, flaw->ino,
		     flaw->other, flaw->at, why);
	*(trial->repaired ? &totals.losses : &totals.refusals) += 1;
}

static void audit_all(struct trial *trial, struct segfs *fs, uint64_t tid)
{
	const struct model *model = &trial->original->work.model;
	const struct audit audit = {fs, judge, trial};

	trial->fs = fs;
	audit_state(&audit, &model->states[model_find(model, tid)], SEGFS_NOW);
	for (size_t i = 0; i < MOMENTS; i++) {
		const struct state *state = &model->states[model_find(model, trial->moments[i])];

		/* A gap at the very start makes the history begin later. */
		if (state->tid <= tid &&
		    !segfs_check_tid(trial->original->reader.fs, state->tid, NULL) &&
		    (!trial->gaps.count || state->tid >= info_of(fs).first_tid))
			audit_state(&audit, state, state->tid);
	}
}

/* Gives the TID at which the log ends, or 0 if the volume is refused as damaged. */
static uint64_t read_through(struct trial *trial, const char *stage, bool no_index)
{
	const struct original *original = trial->original;
	struct memdev *dev = memdev_open(trial->store);
	uint64_t tid = 0;
	struct segfs *fs;
	int rc;

	trial->options.read_only = true;
	trial->options.no_index = no_index;
	rc = segfs_open(&dev->device, &trial->options, &fs, NULL);
	if (!rc) {
		tid = min64(tid_of(fs), original->tid);
		CHECK_LE(original->ending == KILLED_BUSY ? original->confirmed_tid : original->tid,
		         tid);
		trial->stage = stage;
		if (stage)
			audit_all(trial, fs, trial->repaired ? trial->tid : tid);
		CHECK_OK(segfs_close(fs, NULL));
	} else {
		CHECK_EQ(rc, -EUCLEAN);
	}
	CHECK_EQ(dev->counts.writes, 0);
	memdev_close(dev);
	trial->options.read_only = trial->options.no_index = false;
	return tid;
}

static void check_writable(struct trial *trial)
{
	struct fixture f = {.store = trial->store, .options = trial->options};
	uint64_t file;

	fixture_open(&f);
	file = make_file(f.fs, SEGFS_ROOT, "afterwards");
	write_pattern(f.fs, file, 1, 0, 20000);
	sync_tid(f.fs);
	if (rng_one_in(&trial->rng, 2))
		fixture_crash(&f);
	check_pattern(f.fs, SEGFS_NOW, file, 1, 0, 20000);
	fixture_close(&f);
	CHECK_EQ(check(trial, "after writing", false).remaining, 0);
}

static bool is_unharmed(const struct trial *trial, uint64_t offset, uint64_t length)
{
	return !memcmp(trial->store->bytes + offset, trial->original->f->store->bytes + offset,
	               length);
}

/* The last commit of the log, or so many before it. Packed segments' have no sequence number. */
static struct site log_commit(const struct atlas *atlas, enum site_kind kind, size_t back)
{
	for (size_t i = atlas->sites[kind].count; i--;) {
		const struct site *site = &atlas->sites[kind].at[i];

		if (site->record.type == RECORD_COMMIT && site->record.key && !back--)
			return *site;
	}
	FAIL("the log has too few commits");
}

/* The repair of a volume that did not mount decides whether the unconfirmed commit counts. */
static uint64_t end_after_repair(const struct trial *trial)
{
	const struct original *original = trial->original;
	struct site record = log_commit(&original->atlas, SITE_RECORD, 0);
	struct site data = log_commit(&original->atlas, SITE_COMMIT, 0);

	if (original->ending != KILLED_BUSY ||
	    (is_unharmed(trial, record.offset, sizeof(struct disk_body)) &&
	     is_unharmed(trial, data.offset, data.length)))
		return original->tid;
	return log_commit(&original->atlas, SITE_COMMIT, 1).record.create;
}

static void run_trial(struct original *original, struct store *store, uint64_t seed)
{
	struct trial trial = {.original = original, .store = store, .rng = {seed}, .hits = 1};
	const struct model *model = &original->work.model;
	struct segfs_check_result result;
	uint64_t tid;

	world_init(&trial.world, seed);
	trial.world.now = original->tid + 1000 * SECOND;
	trial.options = (struct segfs_options){.cache_size = seed % 3 ? 0 : SEGFS_CACHE_MIN,
	                                       .env = world_env(&trial.world)};
	for (size_t i = 0; i < MOMENTS; i++)
		trial.moments[i] = model->states[rng_below(&trial.rng, model->count)].tid;
	if (original->ending != KILLED_BUSY && seed % 2)
		trial.hits = rng_between(&trial.rng, 2, HITS_MAX);
	memcpy(store->bytes, original->f->store->bytes, VOLUME_SIZE);
	for (size_t i = 0; i < trial.hits; i++)
		strike(&trial);
	spare_one_witness(&trial);
	spare_one_header(&trial);

	tid = read_through(&trial, NULL, false);
	trial.tid = tid ? tid : original->tid;
	totals.faulty += check(&trial, "check", false).remaining > 0;
	CHECK_EQ(trial.unmountable, !tid);
	totals.unmountable += !tid;
	totals.hits += trial.hits;
	read_through(&trial, "before the repair", false);
	read_through(&trial, "without the index", true);

	trial.repaired = true;
	CHECK_EQ(check(&trial, "repair", true).remaining, 0);
	trial.tid = tid ? tid : end_after_repair(&trial);
	result = check(&trial, "second check", false);
	CHECK_EQ(result.remaining + result.findings[SEGFS_FINDING_NOTE], 0);
	CHECK(read_through(&trial, "after the repair", false));
	check_writable(&trial);
	vec_free(&trial.harmed);
	vec_free(&trial.gaps);
	vec_free(&trial.named);
	vec_free(&trial.mended);
}

int main(int argc, char **argv)
{
	struct arguments args =
		program_arguments(argc, argv, "TRIALS", (struct arguments){0, 1000});
	struct store *store = store_new(VOLUME_SIZE);
	struct original original;

	store->segment_size = MIB;
	program_replay_with((struct arguments){args.seed, 1});
	original_make(&original, args.seed / TRIALS_PER_VOLUME);
	for (uint64_t i = 0; i < args.count; i++) {
		uint64_t seed = args.seed + i;

		program_replay_with((struct arguments){seed, 1});
		if (i && seed % TRIALS_PER_VOLUME == 0) {
			original_free(&original);
			original_make(&original, seed / TRIALS_PER_VOLUME);
		}
		run_trial(&original, store, seed);
	}
	original_free(&original);
	store_free(store);
	printf("seed %" PRIu64 ": %" PRIu64 " trials, %" PRIu64 " hits; %" PRIu64
	       " found faulty, %" PRIu64 " unmountable; %" PRIu64 " calls refused, %" PRIu64
	       " still flawed after repair, %" PRIu64 " with older bytes from before a gap\n",
	       args.seed, args.count, totals.hits, totals.faulty, totals.unmountable,
	       totals.refusals, totals.losses, totals.stale);
	/* A long run in which nothing was ever refused has not been aiming. */
	CHECK(args.count < 100 || (totals.refusals && totals.losses && totals.unmountable));
	return 0;
}
