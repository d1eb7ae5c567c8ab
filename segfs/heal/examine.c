/* Finds the segments that need healing, and what the index has in them. */
#include "segfs/heal/healing.h"
#include "segfs/index/scan.h"
#include "segfs/log/walk.h"

#define STEPS_AT_A_TIME 64

int healing_report(struct healing *healing, const char *stage, uint64_t done, uint64_t total)
{
	const struct segfs_progress *progress = healing->progress;
	bool go_on;

	pthread_mutex_unlock(&healing->engine->lock);
	go_on = !progress || !progress->report ||
	        progress->report(progress->context, stage, done, total);
	pthread_mutex_lock(&healing->engine->lock);
	return go_on && !healing->fs->cleaner.stopping ? 0 : -ECANCELED;
}

int record_refresh(struct op *op, const struct record *record, struct entry *entry)
{
	struct engine *engine = op->engine;
	int rc;

	op_move_on(op);
	PERSIST(rc, index_find(&engine->index, &op->pins, record->object, record->key,
	                       record->create, entry));
	if (rc)
		return rc == -EIO ? -ENOENT : rc;
	return entry->record.serial != record->serial || entry->record.index != record->index ||
	                       engine_hides(engine, &engine->gaps, &entry->record)
	               ? -ENOENT
	               : 0;
}

/* Steps over damaged nodes. */
static int each_entry(struct healing *healing,
                      int (*visit)(void *context, const struct entry *entry), void *context)
{
	struct engine *engine = healing->engine;
	uint64_t steps = 0;
	int rc = 0;

	/* A record that is deleted meanwhile goes from the first tree to the second. */
	for (int t = TREE_LIVE; !rc && t <= TREE_HISTORY; t++) {
		struct entry entry;
		struct scan scan;

		scan_objects(&scan, &engine->index.trees[t], 0, UINT64_MAX);
		while ((rc = scan_entry(&scan, &entry))) {
			if (rc > 0)
				rc = visit(context, &entry);
			if ((!rc || rc == -EIO) && ++steps % STEPS_AT_A_TIME == 0)
				rc = healing_report(healing, "reading the index", steps, 0);
			if (rc && rc != -EIO)
				break;
		}
	}
	return rc;
}

static int note_incomplete(void *serials, const struct entry *entry)
{
	const struct record *record = &entry->record;

	return (entry_lacks_data(entry) || (record->flags & RECORD_LOST)) && record->serial &&
	                       !map_add(serials, record->serial)
	               ? -ENOMEM
	               : 0;
}

/* Without the lock. Lists the records of the batch whose data may need healing. */
static int examine_batch(struct walk *walk, struct patient *patient, record_list *suspects)
{
	for (uint32_t i = walk->first; i < walk->end; i++) {
		struct record record;
		enum source source = walk_record(walk, i, &record);
		bool lost = source && (record.flags & RECORD_LOST);
		int rc;

		patient->broken |= source != FOUND_IN_TABLE ||
		                   (record.type == RECORD_COMMIT && !walk->has_commit && !lost);
		if (!source || !record_is_indexed(&record))
			continue;
		rc = lost ? -EBADMSG : payload_verify(walk->table.vol, &record);
		if (rc == -ENOMEM || (lost && !map_add(&patient->lost, i)) ||
		    (rc && vec_push(suspects, record)))
			return -ENOMEM;
	}
	return 0;
}

/* 1 if something is wrong with it. */
static int examine(struct healing *healing, struct op *op, struct patient *patient, uint64_t done,
                   uint64_t total)
{
	struct engine *engine = healing->engine;
	record_list suspects = {0};
	bool ailing = false, more = true;
	struct walk walk;
	int rc = walk_open(&walk, &engine->vol, &patient->segment, true);

	while (!rc && more) {
		suspects.count = 0;
		pthread_mutex_unlock(&engine->lock);
		rc = walk_next(&walk);
		more = rc > 0;
		if (more)
			rc = examine_batch(&walk, patient, &suspects);
		pthread_mutex_lock(&engine->lock);
		for (size_t i = 0; !rc && i < suspects.count; i++) {
			const struct record *suspect = &suspects.at[i];
			struct entry entry;

			rc = record_refresh(op, suspect, &entry);
			ailing |= !rc;
			/* An outdated master is in no index, so only a repack gets rid of it. */
			patient->broken |= rc == -ENOENT && suspect->key == KEY_MOVED_MASTER &&
			                   !(suspect->flags & RECORD_LOST);
			rc = rc == -ENOENT ? 0 : rc;
		}
		if (!rc)
			rc = healing_report(healing, "looking for damage", done + walk.append,
			                    total);
	}
	walk_close(&walk);
	vec_free(&suspects);
	return rc ? rc : ailing || patient->broken;
}

static bool is_to_be_read(const struct healing *healing, const struct segment *segment)
{
	return kind_has_records(segment->kind) && !segment->retired &&
	       !map_find(&healing->sound, segment->serial);
}

int examine_all(struct healing *healing, patient_list *patients)
{
	struct engine *engine = healing->engine;
	uint64_t done = 0, total = 0;
	struct map incomplete = {0};
	segment_list list = {0};
	struct op op;
	int rc = volume_list(&engine->vol, false, &list);

	op_begin(&op, engine, SEGFS_NOW);
	/* All that the list tells of is then on the device. */
	if (!rc)
		rc = log_sync(&engine->log);
	if (!rc)
		rc = each_entry(healing, note_incomplete, &incomplete);
	for (size_t i = 0; i < list.count; i++)
		total += is_to_be_read(healing, &list.at[i]) ? list.at[i].append : 0;
	for (size_t i = 0; !rc && i < list.count; i++) {
		struct patient patient = {.segment = list.at[i]};

		if (!is_to_be_read(healing, &list.at[i]))
			continue;
		rc = examine(healing, &op, &patient, done, total);
		done += list.at[i].append;
		if (rc > 0 || (!rc && map_find(&incomplete, list.at[i].serial))) {
			rc = vec_push(patients, patient);
			if (!rc)
				continue;
		}
		patient_free(&patient);
		/* Healing may yet add damaged data to a packed one. */
		if (!rc && list.at[i].kind == SEGMENT_LOG &&
		    !map_add(&healing->sound, list.at[i].serial))
			rc = -ENOMEM;
	}
	op_end(&op);
	map_free(&incomplete);
	vec_free(&list);
	return rc;
}

struct ward {
	struct patient *patients;
	size_t count;
};

static int locate(const void *serial, const void *patient)
{
	return compare64(*(const uint64_t *)serial,
	                 ((const struct patient *)patient)->segment.serial);
}

static int note_record(void *context, const struct entry *entry)
{
	const struct ward *ward = context;
	struct record record = entry->record;
	struct patient *patient =
		bsearch(&record.serial, ward->patients, ward->count, sizeof(*patient), locate);

	if (!patient || !record.index)
		return 0;
	record.flags |= map_find(&patient->lost, record.index) ? RECORD_LOST : 0;
	return vec_push(&patient->remedy.records, record);
}

static int by_index(const void *a, const void *b)
{
	return compare64(((const struct record *)a)->index, ((const struct record *)b)->index);
}

static void drop_repeats(record_list *records)
{
	size_t kept = 0;

	vec_sort(records, by_index);
	for (size_t i = 0; i < records->count; i++)
		if (!kept || records->at[kept - 1].index != records->at[i].index)
			records->at[kept++] = records->at[i];
	records->count = kept;
}

int patients_list(struct healing *healing, struct patient *patients, size_t count)
{
	int rc;

	for (size_t i = 0; i < count; i++) {
		patients[i].remedy.records.count = 0;
		volume_get(&healing->engine->vol, patients[i].segment.serial, &patients[i].segment);
	}
	rc = each_entry(healing, note_record, &(struct ward){patients, count});
	for (size_t i = 0; i < count; i++)
		drop_repeats(&patients[i].remedy.records);
	/* What has been added meanwhile would look damaged, were it not yet on the device. */
	return rc ? rc : log_sync(&healing->engine->log);
}

void patient_free(struct patient *patient)
{
	const struct map_cell *cell;

	for (size_t i = 0; (cell = map_next(&patient->remedy.cures, &i));) {
		payload_free(&((struct cure *)cell->pointer)->payload);
		free(cell->pointer);
	}
	map_free(&patient->remedy.cures);
	vec_free(&patient->remedy.records);
	map_free(&patient->lost);
}
