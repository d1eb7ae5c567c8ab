#include "segfs/object/noindex.h"

#include "segfs/index/replay.h"
#include "segfs/log/trace.h"
#include "segfs/object/master.h"

enum verdict {
	INTACT = 1,
	DAMAGED
};

struct carrier {
	const struct segment *segment;
	struct coverage carried;
};

struct logged {
	struct deletion deletion;
	size_t order; /* in the log */
};

struct noindex {
	struct engine *engine;
	struct trace trace;
	struct replay replay;
	bool busy; /* one thread at a time reads segments, and has all that follows to itself */
	pthread_cond_t idle;

	segment_list segments;
	VEC(struct carrier) carriers;
	bool housing;              /* some object's home is an id that a segment only carries */
	struct map read;           /* serial to enum verdict */
	struct map ready;          /* object to enum verdict; guarded by the engine lock */
	struct map doubtful;       /* the objects with a record whose stamp is lost */
	struct map masters;        /* object to its newest master so far, a struct record */
	struct map homes;          /* object to the logical id that its original master leads to */
	VEC(struct logged) recent; /* sorted, one for each record */
};

static int by_identity(const void *left, const void *right)
{
	const struct deletion *a = left, *b = right;

	if (a->object != b->object)
		return compare64(a->object, b->object);
	return a->key != b->key ? compare64(a->key, b->key) : compare64(a->create, b->create);
}

static int by_identity_and_order(const void *left, const void *right)
{
	int order = by_identity(left, right);

	return order ? order
	             : compare64(((const struct logged *)left)->order,
	                         ((const struct logged *)right)->order);
}

/* Of two deletions of one record the earlier counts, unless it was revived in between. */
static void fold_deletions(struct noindex *noindex)
{
	struct logged *recent = noindex->recent.at;
	size_t count = 0;

	vec_sort(&noindex->recent, by_identity_and_order);
	for (size_t i = 0; i < noindex->recent.count; i++) {
		if (!count || by_identity(&recent[count - 1], &recent[i]))
			recent[count++] = recent[i];
		else if (!recent[count - 1].deletion.deleted ||
		         recent[i].deletion.deleted < recent[count - 1].deletion.deleted)
			recent[count - 1] = recent[i];
	}
	noindex->recent.count = count;
}

static int note_master(struct noindex *noindex, const struct record *record, enum source source)
{
	bool original = record->key == KEY_MASTER;
	struct map_cell *cell;
	struct record *known;

	/* The copy of an original does not say whether it forwards. */
	if (original && source != FOUND_IN_TABLE)
		return 0;
	cell = map_add(original ? &noindex->homes : &noindex->masters, record->object);
	if (!cell)
		return -ENOMEM;
	if (original) {
		noindex->housing |=
			!volume_has_id(&noindex->engine->vol, object_home(record->object));
		cell->number = record->type == RECORD_FORWARD ? record->span : 0;
		return 0;
	}
	if (!cell->pointer)
		cell->pointer = calloc(1, sizeof(*known));
	known = cell->pointer;
	if (known && known->create < record->create)
		*known = *record;
	return known ? 0 : -ENOMEM;
}

static int take_record(struct noindex *noindex, struct record *record, enum source source)
{
	const struct deletion wanted = {record->object, record->key, record->create, 0};
	const struct deletion *logged;
	int rc;

	if (!record_is_indexed(record))
		return 0;
	if (record_is_master(record))
		return note_master(noindex, record, source);
	if (source != FOUND_IN_TABLE)
		return map_add(&noindex->doubtful, record->object) ? 0 : -ENOMEM;
	logged = noindex->recent.count ? bsearch(&wanted, noindex->recent.at, noindex->recent.count,
	                                         sizeof(struct logged), by_identity)
	                               : NULL;
	if (logged)
		record->deleted = logged->deleted;
	/* A writer may have stamped it since. */
	if (record->deleted > noindex->trace.tail.end.tid)
		record->deleted = 0;
	pthread_mutex_lock(&noindex->engine->lock);
	rc = replay_record(&noindex->replay, record);
	pthread_mutex_unlock(&noindex->engine->lock);
	return rc;
}

/* Without the lock, as are those below. Gives an enum verdict. */
static int read_segment(struct noindex *noindex, const struct segment *segment)
{
	struct map_cell *cell = map_find(&noindex->read, segment->serial);
	enum verdict verdict = INTACT;
	struct walk walk;
	int rc;

	if (cell)
		return (int)cell->number;
	rc = trace_walk(&noindex->trace, &noindex->engine->vol, segment, &walk);
	while (!rc && (rc = walk_next(&walk)) > 0) {
		rc = 0;
		for (uint32_t i = walk.first; !rc && i < walk.end; i++) {
			struct record record;
			enum source source = walk_record(&walk, i, &record);

			if (source == FOUND_NOWHERE)
				verdict = DAMAGED;
			else
				rc = take_record(noindex, &record, source);
		}
	}
	walk_close(&walk);
	if (rc || !(cell = map_add(&noindex->read, segment->serial)))
		return rc ? rc : -ENOMEM;
	cell->number = verdict;
	return (int)verdict;
}

/* 0, or -EIO if one of them is damaged, or a segment at the edge of a range is missing. */
static int read_covered(struct noindex *noindex, const struct coverage *coverage, bool guessed)
{
	struct coverage found = {0};
	int rc = 0;

	for (size_t i = 0; rc >= 0 && rc != DAMAGED && i < noindex->segments.count; i++) {
		const struct segment *segment = &noindex->segments.at[i];

		if (kind_has_records(segment->kind) && coverage_has(coverage, segment->id)) {
			coverage_add(&found, segment->id);
			rc = read_segment(noindex, segment);
		}
	}
	/* Once segments have been repacked, masters list ids that are no more; a slave's never
	 * were. */
	guessed |= noindex->engine->vol.hint.round || noindex->carriers.count || noindex->housing;
	for (size_t i = 0; rc >= 0 && !guessed && i < coverage->count; i++)
		if (!coverage_has(&found, coverage->ranges[i].first) ||
		    !coverage_has(&found, coverage->ranges[i].last))
			rc = DAMAGED;
	if (rc < 0)
		return rc;
	return rc == DAMAGED ? -EIO : 0;
}

static int read_carriers(struct noindex *noindex, uint32_t id)
{
	int rc = read_covered(noindex, &(struct coverage){1, {{id, id}}}, false);

	for (size_t i = 0; !rc && i < noindex->carriers.count; i++) {
		if (coverage_has(&noindex->carriers.at[i].carried, id))
			rc = read_segment(noindex, noindex->carriers.at[i].segment);
		if (rc > 0)
			rc = rc == DAMAGED ? -EIO : 0;
	}
	return rc;
}

/* Gives the newest master. Its type is 0 if that cannot be told. */
static int find_master(struct noindex *noindex, uint64_t object, struct record *master)
{
	const struct map_cell *home, *moved;
	uint64_t forward;
	int rc = read_carriers(noindex, object_home(object));

	*master = (struct record){.object = object, .key = KEY_MASTER};
	home = map_find(&noindex->homes, object);
	if (rc || !home)
		return rc;
	forward = home->number;
	if (forward && forward < LOGICAL_ID_LIMIT)
		rc = read_carriers(noindex, (uint32_t)forward);
	moved = map_find(&noindex->masters, object);
	if (moved && moved->pointer)
		*master = *(const struct record *)moved->pointer;
	else if (!forward)
		master->type = RECORD_MASTER;
	return rc;
}

static int read_object(struct noindex *noindex, uint64_t object)
{
	uint8_t ranges[MASTER_RANGES_MAX * sizeof(struct disk_range)];
	struct entry master = {.data = ranges};
	struct coverage coverage;
	bool listed;
	int rc = find_master(noindex, object, &master.record);

	if (rc)
		return rc;
	if (master.record.data_length <= sizeof(ranges) &&
	    !payload_read(&noindex->engine->vol, &master.record, ranges, master.record.data_length,
	                  0))
		master.data_length = master.record.data_length;
	listed = coverage_decode(&master, &coverage);
	rc = read_covered(noindex, &coverage, !listed);
	return !rc && map_find(&noindex->doubtful, object) ? -EIO : rc;
}

static int fault(void *context, uint64_t object)
{
	struct noindex *noindex = context;
	pthread_mutex_t *lock = &noindex->engine->lock;
	struct map_cell *cell = object ? map_find(&noindex->ready, object) : NULL;
	int rc;

	if (cell || !object)
		return !cell || cell->number == INTACT ? 0 : -EIO;
	if (noindex->busy) {
		pthread_cond_wait(&noindex->idle, lock);
		return RETRY;
	}
	noindex->busy = true;
	pthread_mutex_unlock(lock);
	rc = read_object(noindex, object);
	pthread_mutex_lock(lock);
	noindex->busy = false;
	pthread_cond_broadcast(&noindex->idle);
	if (rc == -ENOMEM || !(cell = map_add(&noindex->ready, object)))
		return -ENOMEM;
	cell->number = rc ? DAMAGED : INTACT;
	return RETRY;
}

static int note_deletion(struct noindex *noindex, struct deletion deletion)
{
	const struct logged logged = {deletion, noindex->recent.count};

	return vec_push(&noindex->recent, logged);
}

/* The commits since `settled` must all be there: no stamp tells of their deletions. */
static int list_deletions(struct noindex *noindex, const struct position *settled)
{
	struct volume *vol = &noindex->engine->vol;
	uint64_t next = settled->serial ? settled->serial : 1;
	int rc = 0;

	while (!rc && next) {
		struct segment segment;
		struct walk walk;

		if (!volume_get(vol, next, &segment) || segment.kind != SEGMENT_LOG)
			return -EUCLEAN;
		next = 0;
		rc = trace_walk(&noindex->trace, vol, &segment, &walk);
		while (rc >= 0 && (rc = walk_next(&walk)) > 0) {
			trace_note(&noindex->trace, &walk);
			if (!walk.has_commit &&
			    (segment.serial > settled->serial || walk.end > settled->records))
				rc = -EUCLEAN;
			for (uint32_t i = 0;
			     rc >= 0 && walk.has_commit && i < walk.commit.deletion_count; i++)
				rc = note_deletion(noindex, commit_deletion(&walk.commit, i));
			next = walk.has_commit ? walk.commit.link.serial : 0;
			if (rc >= 0)
				rc = trace_follow(vol, &walk);
		}
		walk_close(&walk);
		if (segment.serial == noindex->trace.tail.end.serial)
			return rc;
	}
	return rc ? rc : -EUCLEAN;
}

static int read_recent(struct noindex *noindex)
{
	struct volume *vol = &noindex->engine->vol;
	struct position settled, *end = &noindex->trace.tail.end;
	struct survey survey;
	int rc = volume_survey(vol, &survey);

	if (!rc)
		rc = trace_log(vol, &survey, &(segment_list){0}, &noindex->trace);
	settled = survey_settled(&survey);
	if (!rc)
		rc = list_deletions(noindex, &settled);
	/* Ending before what a header calls durable would show older bytes as the present. */
	if (!rc && end->tid < survey.committed_tid)
		rc = -EUCLEAN;
	survey_free(&survey);
	fold_deletions(noindex);
	if (!rc)
		rc = volume_list(vol, false, &noindex->segments);
	for (size_t i = 0; rc >= 0 && i < noindex->segments.count; i++) {
		const struct segment *segment = &noindex->segments.at[i];
		const struct carrier carrier = {segment, kind_has_records(segment->kind)
		                                                 ? volume_carried(vol, segment)
		                                                 : (struct coverage){0}};

		if (carrier.carried.count)
			rc = vec_push(&noindex->carriers, carrier);
		if (rc >= 0 && segment->kind == SEGMENT_LOG && segment->serial >= settled.serial)
			rc = read_segment(noindex, segment);
	}
	return rc < 0 ? rc : 0;
}

int noindex_start(struct engine *engine)
{
	struct noindex *noindex = malloc(sizeof(*noindex));
	int rc;

	if (!noindex)
		return -ENOMEM;
	*noindex = (struct noindex){.engine = engine,
	                            .replay = {.index = &engine->index},
	                            .idle = PTHREAD_COND_INITIALIZER};
	engine->index.fault = fault;
	engine->index.fault_context = noindex;
	rc = index_clear(&engine->index);
	pthread_mutex_unlock(&engine->lock);
	if (!rc)
		rc = read_recent(noindex);
	pthread_mutex_lock(&engine->lock);
	return rc ? rc : log_resume(&engine->log, &noindex->trace.tail.end);
}

void noindex_stop(struct engine *engine)
{
	struct noindex *noindex = engine->index.fault_context;
	const struct map_cell *cell;

	if (!noindex)
		return;
	for (size_t i = 0; (cell = map_next(&noindex->masters, &i));)
		free(cell->pointer);
	map_free(&noindex->masters);
	map_free(&noindex->homes);
	map_free(&noindex->read);
	map_free(&noindex->ready);
	map_free(&noindex->doubtful);
	vec_free(&noindex->segments);
	vec_free(&noindex->carriers);
	vec_free(&noindex->recent);
	replay_end(&noindex->replay);
	pthread_cond_destroy(&noindex->idle);
	free(noindex);
	engine->index.fault_context = NULL;
}
