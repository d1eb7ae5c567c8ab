/* Heals one segment. */
#include "segfs/heal/healing.h"
#include "segfs/object/settings.h"
#include "segfs/repack/round.h"

/* Good data waits in memory for the round. If there is more, it takes another pass. */
#define CURE_BYTES_MAX (256 * MIB)

struct treating {
	struct healing *healing;
	struct patient *patient;
	struct tidy tidy;
	uint8_t *plain;
	record_list wanted;    /* from the replica */
	struct map unreadable; /* a set: the records that the device fails to read */
	uint64_t purges;       /* purges_of() when the first cure was kept */
	uint64_t fork;         /* the last TID that the replica's history has in common with this */
};

/* A number that any purge changes. */
static uint64_t purges_of(const struct engine *engine)
{
	const struct map_cell *cell;
	uint64_t sum = 0;

	for (size_t i = 0; (cell = map_next(&engine->purged, &i));)
		sum += cell->number;
	return sum;
}

/* Only a repack clears the lost flag, and writing to part of a bad sector would fail. */
static bool may_overwrite(const struct treating *treating, const struct record *record)
{
	return !(record->flags & RECORD_LOST) && !map_find(&treating->unreadable, record->index) &&
	       record->data_offset >= DATA_START &&
	       (uint64_t)record->data_offset + record->data_length <=
	               treating->patient->segment.append;
}

/* Gives the index the start of the record's data, if it lacks that. */
static int refill(struct treating *treating, const struct record *record, const struct cure *cure)
{
	struct op *op = &treating->tidy.op;
	struct entry entry;
	int rc = record->type == RECORD_EXTENT ? -ENOENT : record_refresh(op, record, &entry);

	if (rc || entry.data_length)
		return rc == -ENOENT ? 0 : rc;
	PERSIST(rc, index_refill(&op->engine->index, &op->pins, record, cure->payload.bytes));
	return rc == -ENOENT ? 0 : rc;
}

static int keep(struct treating *treating, const struct record *record, struct cure *cure)
{
	struct patient *patient = treating->patient;
	struct cure *kept = malloc(sizeof(*kept));
	struct map_cell *cell = kept ? map_add(&patient->remedy.cures, record->index) : NULL;

	if (!cell) {
		free(kept);
		return -ENOMEM;
	}
	if (!patient->cure_bytes)
		treating->purges = purges_of(treating->healing->engine);
	patient->cure_bytes += cure->payload.length;
	*kept = *cure;
	cell->pointer = kept;
	cure->payload = (struct payload){0};
	return 0;
}

/* `kind` is how making the cure ended. */
static int administer(struct treating *treating, const struct record *record, int kind,
                      struct cure *cure)
{
	struct healing *healing = treating->healing;
	struct engine *engine = healing->engine;
	int rc = kind <= 0 ? kind : refill(treating, record, cure);

	if (!rc && kind == CURE_EXACT && may_overwrite(treating, record)) {
		pthread_mutex_unlock(&engine->lock);
		rc = volume_write(&engine->vol, record->serial, cure->payload.bytes,
		                  record->data_length, record->data_offset);
		pthread_mutex_lock(&engine->lock);
		healing->result->records++;
		healing->result->bytes += record->data_length;
	} else if (!rc && kind > 0) {
		rc = keep(treating, record, cure);
	}
	payload_free(&cure->payload);
	return rc;
}

/* A rollback to damaged data leaves an extent with none. Its source may have been healed since. */
static int read_rolled_back(struct treating *treating, const struct record *record)
{
	struct op *op = &treating->tidy.op;
	struct entry intent;
	ssize_t length;
	int rc;

	PERSIST(rc, index_find(&op->engine->index, &op->pins, OBJECT_LOCAL, LOCAL_ROLLBACK,
	                       record->create, &intent));
	if (rc || record->span > PAYLOAD_MAX)
		return rc == -ENOMEM ? rc : -ENODATA;
	pthread_mutex_unlock(&op->engine->lock);
	length = segfs_read(treating->healing->fs, intent.record.span, record->object,
	                    treating->plain, record->span, record->key);
	pthread_mutex_lock(&op->engine->lock);
	treating->healing->again |= length == -EIO;
	return length == (ssize_t)record->span ? 0 : -ENODATA;
}

/* 0 with the decoded data; -EBADMSG if it is wrong, or else what the device says. */
static int read_own(struct treating *treating, const struct record *record, bool decode)
{
	struct engine *engine = treating->healing->engine;
	struct payload stored = {0};
	uint32_t slot;
	int rc;

	pthread_mutex_unlock(&engine->lock);
	rc = volume_locate(&engine->vol, record->serial, &slot) ? -ENXIO : 0;
	if (!rc)
		rc = payload_copy(&engine->vol, record, &stored);
	if (!rc && decode)
		rc = payload_decode(record, stored.bytes, treating->plain, payload_size(record), 0);
	payload_free(&stored);
	pthread_mutex_lock(&engine->lock);
	return rc;
}

/* Heals the record if that needs no replica, and otherwise adds it to those wanted. */
static int try_at_home(struct treating *treating, const struct record *record)
{
	bool extent = record->type == RECORD_EXTENT, lost = record->flags & RECORD_LOST;
	struct op *op = &treating->tidy.op;
	struct cure cure = {0};
	struct entry entry;
	int read, rc;

	if (!record->data_length && !(extent && lost))
		return 0;
	read = record->data_length ? read_own(treating, record, lost || !extent)
	                           : read_rolled_back(treating, record);
	if (read == -ENOMEM ||
	    (read && read != -EBADMSG && !map_add(&treating->unreadable, record->index)))
		return -ENOMEM;
	rc = record_refresh(op, record, &entry);
	if (rc || (!read && !lost && !entry_lacks_data(&entry)))
		return rc == -ENOENT ? 0 : rc;
	if (!read && extent)
		rc = cure_extent(op, record, treating->plain, &cure);
	else if (!read)
		rc = cure_small(record, treating->plain, payload_size(record), &cure);
	else if (entry.data_length)
		rc = cure_small(record, entry.data, entry.data_length, &cure);
	if (rc == -ENODATA)
		rc = CURE_NONE;
	return rc ? administer(treating, record, rc, &cure) : vec_push(&treating->wanted, *record);
}

static int try_copy(struct treating *treating, const struct record *record, const struct copy *copy)
{
	struct op *op = &treating->tidy.op;
	struct cure cure = {0};
	struct entry entry;
	int rc = record_refresh(op, record, &entry);

	if (rc)
		return rc == -ENOENT ? 0 : rc;
	rc = cure_make(op, record, copy, treating->fork, may_overwrite(treating, record), &cure);
	treating->healing->result->unavailable += rc == CURE_NONE;
	return administer(treating, record, rc, &cure);
}

/* The claim keeps records from being moved or purged between looking and writing. */
static void claim(struct treating *treating, const char *stage, uint64_t done, uint64_t total)
{
	tidy_begin(&treating->tidy, &treating->healing->fs->cleaner, treating->healing->progress);
	tidy_stage(&treating->tidy, stage, total);
	treating->tidy.done = done;
}

static bool has_enough(struct treating *treating)
{
	bool enough = treating->patient->cure_bytes >= CURE_BYTES_MAX;

	treating->healing->again |= enough;
	return enough;
}

static int heal_at_home(struct treating *treating)
{
	const record_list *records = &treating->patient->remedy.records;
	int rc = 0;

	claim(treating, "verifying", 0, records->count);
	for (size_t i = 0; !rc && i < records->count && !has_enough(treating); i++) {
		rc = try_at_home(treating, &records->at[i]);
		treating->tidy.done = i;
		if (!rc)
			rc = tidy_step(&treating->tidy);
	}
	return tidy_end(&treating->tidy, rc);
}

static int find_fork(struct treating *treating)
{
	struct engine *engine = treating->healing->engine;
	struct parting parting = {0};
	struct op op;
	int rc;

	pthread_mutex_unlock(&engine->lock);
	rc = donor_epochs(&treating->healing->donor, treating->plain, &parting.theirs);
	pthread_mutex_lock(&engine->lock);
	op_begin(&op, engine, SEGFS_NOW);
	if (!rc)
		rc = lineage_load(&op, &parting.mine);
	op_end(&op);
	lineage_find_fork(&parting, false);
	treating->fork = rc ? 0 : parting.fork;
	vec_free(&parting.mine);
	vec_free(&parting.theirs);
	return rc == -ENODATA || rc == -EIO ? 0 : rc;
}

static int heal_from_replica(struct treating *treating)
{
	struct healing *healing = treating->healing;
	const record_list *wanted = &treating->wanted;
	int rc = wanted->count ? find_fork(treating) : 0;

	for (size_t done = 0; !rc && done < wanted->count && !has_enough(treating);) {
		int count;

		pthread_mutex_unlock(&healing->engine->lock);
		count = donor_find(&healing->donor, &wanted->at[done], wanted->count - done, true);
		pthread_mutex_lock(&healing->engine->lock);
		if (count < 0)
			return count;
		claim(treating, "fetching", done, wanted->count);
		for (int i = 0; !rc && i < count; i++) {
			rc = try_copy(treating, &wanted->at[done++], &healing->donor.copies.at[i]);
			if (!rc)
				rc = tidy_step(&treating->tidy);
		}
		tidy_end(&treating->tidy, rc);
	}
	return rc;
}

int stop_filling(struct tidy *tidy, uint64_t serial)
{
	struct log *log = &tidy->engine->log;
	int rc = 0;

	for (int s = 0; s < STREAM_COUNT; s++)
		if (tidy->cleaner->streams[s].at.serial == serial)
			tidy->cleaner->streams[s] = (struct stream){0};
	/* The rest of the log's segment is given up. */
	while ((!rc || rc == RETRY) && log->head.serial == serial)
		rc = space_available(tidy->engine, PURPOSE_REPAIR) > log_room(log)
		             ? log_move_on(log, false)
		             : -ENOSPC;
	return rc == RETRY ? 0 : rc;
}

/* 1 once it is emptied. */
static int run_round(struct treating *treating)
{
	struct patient *patient = treating->patient;
	const struct round_options options = {.segments = UINT64_MAX,
	                                      .bytes = UINT64_MAX,
	                                      .streams = 1,
	                                      .thrifty = true,
	                                      .remedy = &patient->remedy};
	struct tidy *tidy = &treating->tidy;
	uint64_t serial = patient->segment.serial;
	struct segfs_repack_result result = {0};
	struct victim victim = {0};
	int rc = stop_filling(tidy, serial);

	if (rc)
		return rc;
	if (!volume_get(&tidy->engine->vol, serial, &victim.segment) || victim.segment.retired ||
	    (patient->cure_bytes && treating->purges != purges_of(tidy->engine))) {
		treating->healing->overtaken = true;
		return 0;
	}
	if (victim.segment.records != patient->segment.records)
		rc = patients_list(treating->healing, patient, 1);
	map_remove(&tidy->cleaner->stuck, serial);
	if (!rc)
		rc = round_run(tidy, &(victim_list){&victim, 1, 1}, &options, &result);
	return rc || map_find(&tidy->cleaner->stuck, serial) ? rc : -ENOSPC;
}

static int evacuate(struct treating *treating)
{
	struct healing *healing = treating->healing;
	struct patient *patient = treating->patient;
	int rc;

	claim(treating, "repacking", 0, patient->segment.append);
	rc = tidy_end(&treating->tidy, run_round(treating));
	patient->emptied = rc > 0;
	if (rc > 0) {
		healing->result->records += patient->remedy.cures.count;
		healing->result->bytes += patient->cure_bytes;
		healing->result->segments++;
	}
	healing->cramped |= rc == -ENOSPC;
	return rc > 0 || rc == -ENOSPC ? 0 : rc;
}

int treat(struct healing *healing, struct patient *patient)
{
	struct treating treating = {
		.healing = healing, .patient = patient, .plain = malloc(PAYLOAD_MAX)};
	int rc = treating.plain ? heal_at_home(&treating) : -ENOMEM;

	if (!rc)
		rc = heal_from_replica(&treating);
	if (!rc && (patient->broken || patient->remedy.cures.count))
		rc = evacuate(&treating);
	free(treating.plain);
	vec_free(&treating.wanted);
	map_free(&treating.unreadable);
	return rc;
}
