/* segfs_heal(): treats each damaged segment, and then restores headers. */
#include "segfs/heal/healing.h"
#include "segfs/index/checkpoint.h"

/* Bounds the memory that lists of records take, unless one segment has more. */
#define LISTED_MAX 300000
/* A busy volume may move damaged data while the replica is being asked for it. */
#define OVERTAKINGS_MAX 4

static int treat_all(struct healing *healing, patient_list *patients)
{
	size_t listed = 0;
	int rc = 0;

	for (size_t i = 0; !rc && i < patients->count; i++) {
		uint64_t records = 0;

		while (listed < patients->count && (listed == i || records) && records < LISTED_MAX)
			records += patients->at[listed++].segment.records;
		if (records)
			rc = patients_list(healing, &patients->at[i], listed - i);
		if (!rc)
			rc = treat(healing, &patients->at[i]);
		patient_free(&patients->at[i]);
	}
	return rc;
}

static int heal_records(struct healing *healing)
{
	for (unsigned overtakings = 0;;) {
		uint64_t healed = healing->result->records;
		patient_list patients = {0};
		int rc = examine_all(healing, &patients);

		healing->again = healing->overtaken = healing->cramped = false;
		healing->result->unavailable = 0;
		if (!rc)
			rc = treat_all(healing, &patients);
		for (size_t i = 0; i < patients.count; i++) {
			healing->overtaken |= !patients.at[i].emptied &&
			                      volume_has_left(&healing->engine->vol,
			                                      patients.at[i].segment.serial);
			patient_free(&patients.at[i]);
		}
		vec_free(&patients);
		if (rc || !((healing->again && healing->result->records > healed) ||
		            (healing->overtaken && ++overtakings <= OVERTAKINGS_MAX)))
			return rc;
	}
}

/* With the tidying claimed and the index held still, nobody can free the segment meanwhile. */
static int restore_header(struct engine *engine, uint64_t serial)
{
	struct index *index = &engine->index;
	struct volume *vol = &engine->vol;
	struct segment segment;
	int rc = 0;

	index_await(index);
	index->writing = true;
	pthread_mutex_unlock(&engine->lock);
	pthread_mutex_lock(&vol->rewriting);
	if (volume_get(vol, serial, &segment) && !segment.retired) {
		rc = volume_flush(vol);
		if (!rc)
			rc = volume_restore(vol, serial);
		if (!rc)
			rc = volume_flush(vol);
	}
	pthread_mutex_unlock(&vol->rewriting);
	pthread_mutex_lock(&engine->lock);
	index->writing = false;
	pthread_cond_broadcast(&index->idle);
	return rc;
}

static int heal_header(struct healing *healing, const struct segment *segment)
{
	struct engine *engine = healing->engine;
	struct tidy tidy;
	int intact, rc;

	if (segment->retired || segment->moving ||
	    (kind_has_records(segment->kind) && segment->records == 1))
		return 0;
	pthread_mutex_unlock(&engine->lock);
	intact = volume_inspect(&engine->vol, segment);
	pthread_mutex_lock(&engine->lock);
	if (intact < 0 || intact == SEGMENT_DESCRIPTIONS)
		return intact == -ENOMEM ? intact : 0;
	tidy_begin(&tidy, &healing->fs->cleaner, NULL);
	/* A header that has to be made up must not claim records that are not yet stamped. */
	rc = intact < SEGMENT_DESCRIPTIONS - 1 ? stop_filling(&tidy, segment->serial) : 0;
	if (!rc)
		rc = index_checkpoint(&engine->index);
	if (!rc)
		rc = restore_header(engine, segment->serial);
	healing->result->segments += !rc;
	healing->cramped |= rc == -ENOSPC;
	return tidy_end(&tidy, rc == -ENOSPC ? 0 : rc);
}

static int heal_headers(struct healing *healing)
{
	segment_list list = {0};
	int rc = volume_list(&healing->engine->vol, false, &list);

	for (size_t i = 0; !rc && i < list.count; i++) {
		rc = heal_header(healing, &list.at[i]);
		if (!rc)
			rc = healing_report(healing, "looking at headers", i, list.count);
	}
	vec_free(&list);
	return rc;
}

/* The new checkpoint also takes the place of one that is damaged. */
static int finish(struct engine *engine)
{
	int rc = log_confirm(&engine->log, true);

	return rc ? rc : index_checkpoint(&engine->index);
}

int segfs_heal(struct segfs *fs, const struct segfs_replica *replica,
               const struct segfs_progress *progress, struct segfs_heal_result *result,
               struct segfs_error *err)
{
	struct engine *engine = &fs->engine;
	struct healing healing = {
		.fs = fs, .engine = engine, .progress = progress, .result = result};
	struct segfs_info info;
	int finished, rc;

	*result = (struct segfs_heal_result){0};
	segfs_info(fs, &info);
	if (engine->read_only || info.failed)
		return error_sys(err, -EROFS, "cannot heal");
	rc = donor_open(&healing.donor, replica, info.uuid);
	if (!rc) {
		pthread_mutex_lock(&engine->lock);
		rc = heal_records(&healing);
		if (!rc)
			rc = heal_headers(&healing);
		finished = finish(engine);
		pthread_mutex_unlock(&engine->lock);
		rc = rc ? rc : finished;
	}
	donor_close(&healing.donor);
	map_free(&healing.sound);
	if (rc && healing.donor.why.message[0])
		return error_set(err, rc, "%s", healing.donor.why.message);
	if (rc == -ENOSPC || (!rc && healing.cramped))
		return error_set(err, -ENOSPC,
		                 "no room to heal it all; prune or grow the volume first");
	return rc ? error_sys(err, engine->vol.failed ? -engine->vol.failed : rc, "cannot heal")
	          : 0;
}
