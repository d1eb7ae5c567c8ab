#include "segfs/fs/load.h"

#include "segfs/index/checkpoint.h"
#include "segfs/segment/probe.h"

int load_identity(struct segfs_device *dev, const struct segfs_options *options,
                  struct identity *identity, struct segfs_error *err)
{
	/* Only the index can tell that a missing record hides one that is there. */
	if (options->no_index)
		return assemble(dev, ASSEMBLE_EXHAUSTIVE, identity, err);
	return assemble(dev, options->degraded && options->read_only ? ASSEMBLE_DEGRADED : 0,
	                identity, err);
}

bool load_was_overtaken(int *rc, struct segfs_device *dev, const struct segfs_options *options,
                        struct identity *identity, struct segfs_error *err)
{
	struct segfs_error why;
	struct identity now;
	int again;

	if (!options->read_only || (*rc != -EUCLEAN && *rc != -EIO))
		return false;
	again = load_identity(dev, options, &now, &why);
	if (again == -ENODEV)
		*rc = error_set(err, again, "%s", why.message);
	if (again || now.slots <= identity->slots)
		return false;
	*identity = now;
	return true;
}

struct attempt {
	struct engine *engine;
	const struct segfs_options *options;
	struct loaded *loaded;
	bool log_damaged;
};

static void start_over(struct attempt *attempt)
{
	struct engine *engine = attempt->engine;
	const struct identity identity = engine->vol.identity;
	struct segfs_device *dev = engine->vol.named;

	tail_free(&attempt->loaded->tail);
	engine_destroy(engine);
	engine_init(engine, dev, &identity, attempt->options);
}

static int try_hint(struct attempt *attempt, const struct hint *hint)
{
	struct engine *engine = attempt->engine;
	struct position position;
	int rc = index_load(&engine->index, hint, &position);

	if (rc)
		return rc;
	rc = tail_find(&engine->vol, &position, engine->read_only, &attempt->loaded->tail);
	attempt->log_damaged = rc == -EUCLEAN;
	return rc;
}

/* An anchor has the newest hint, unless segments were moved or its header is damaged. */
static int try_anchors(struct attempt *attempt)
{
	struct volume *vol = &attempt->engine->vol;
	struct hint newest = {0};
	int rc;

	for (unsigned i = 0; i < SEGFS_DEVICES_MAX; i++) {
		struct header header;

		if (!vol->identity.named[i])
			continue;
		rc = probe_slot(vol->dev, &vol->identity, anchor_slot(i), &header);
		if (rc != SIGHTED_BOTH_SLOTS || header.slot != anchor_slot(i))
			return -EBADMSG;
		if (header.hint.sequence > newest.sequence)
			newest = header.hint;
	}
	rc = newest.sequence ? try_hint(attempt, &newest) : -EBADMSG;
	return !rc && vol->probed ? -EBADMSG : rc;
}

/* A checkpoint that has been superseded may have had its segments freed. */
static int check_still_whole(struct volume *vol, const struct survey *survey)
{
	segment_list list = {0};
	int rc = volume_list(vol, false, &list);

	for (size_t i = 0; !rc && i < list.count; i++)
		if (list.at[i].kind == SEGMENT_INDEX && !list.at[i].retired &&
		    !survey_find(survey, list.at[i].serial))
			rc = -EBADMSG;
	vec_free(&list);
	return rc;
}

static int try_every_hint(struct attempt *attempt)
{
	struct engine *engine = attempt->engine;
	struct survey survey;
	int rc = volume_survey(&engine->vol, &survey);

	if (rc)
		return rc;
	rc = -EBADMSG;
	for (size_t i = 0; hint_is_usable(&survey, i); i++) {
		start_over(attempt);
		attempt->loaded->newest = i == 0;
		rc = try_hint(attempt, &survey.hints.at[i]);
		if (!rc && i > 0)
			rc = check_still_whole(&engine->vol, &survey);
		/* The log had reached every checkpoint: ending before one would be a rollback. */
		if (!rc && attempt->loaded->tail.end.serial < survey.hints.at[0].settled) {
			attempt->log_damaged = true;
			rc = -EUCLEAN;
		}
		if (rc != -EBADMSG)
			break;
	}
	if (!rc) {
		struct cursors next = volume_cursors(&engine->vol);

		next.serial = survey.last_serial + 1;
		volume_advance(&engine->vol, next);
		engine->index.sequence = survey.hints.at[0].sequence;
	}
	survey_free(&survey);
	return rc;
}

int load_checkpoint(struct engine *engine, struct segfs_device *dev,
                    const struct identity *identity, const struct segfs_options *options,
                    struct loaded *loaded, struct segfs_error *err)
{
	struct attempt attempt = {engine, options, loaded, false};
	int rc;

	*loaded = (struct loaded){.newest = true};
	engine_init(engine, dev, identity, options);
	rc = try_anchors(&attempt);
	if (rc == -EBADMSG || rc == -EUCLEAN)
		rc = try_every_hint(&attempt);
	if (rc == -EPROTONOSUPPORT)
		return error_set(err, rc, "written in a newer format; upgrade segfs");
	if (identity->missing && (rc == -EBADMSG || rc == -EUCLEAN || rc == -EIO))
		return name_missing(identity, "the rest cannot be read without it", err);
	if (rc == -EBADMSG || rc == -EUCLEAN)
		return error_set(err, -EUCLEAN, "%s is damaged; run segfs fsck --repair",
		                 attempt.log_damaged ? "the log" : "the index");
	return rc ? error_sys(err, rc, "cannot read") : 0;
}
