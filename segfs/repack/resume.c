#include "segfs/repack/resume.h"

#include "segfs/object/settings.h"
#include "segfs/segment/checksum.h"

struct setting {
	uint64_t key, value;
};

static int put_all(struct op *op, const struct setting *settings, size_t count)
{
	int rc = change_begin(op);

	for (size_t i = 0; !rc && i < count; i++)
		rc = setting_put(op, settings[i].key, settings[i].value);
	return rc ? rc : change_commit(op, PURPOSE_REPAIR);
}

static int store(struct tidy *tidy, const struct setting *settings, size_t count)
{
	bool same = true;
	int rc = 0;

	for (size_t i = 0; !rc && i < count; i++) {
		uint64_t stored = 0;

		PERSIST(rc, setting_get(&tidy->op, settings[i].key, &stored));
		same &= stored == settings[i].value;
	}
	/* Nothing else can be committed during a rollback, which may be waiting for this job's
	 * room. */
	if (rc || same || engine_rollback_tid(tidy->engine))
		return rc;
	PERSIST(rc, put_all(&tidy->op, settings, count));
	return rc ? rc : log_sync(&tidy->engine->log);
}

int resume_get_rewrite(struct tidy *tidy, struct rewrite *rewrite)
{
	int rc;

	*rewrite = (struct rewrite){0};
	PERSIST(rc, setting_get(&tidy->op, LOCAL_REWRITE_BEFORE, &rewrite->before));
	if (!rc)
		PERSIST(rc, setting_get(&tidy->op, LOCAL_REWRITE_CODEC, &rewrite->codec));
	return rc;
}

int resume_set_rewrite(struct tidy *tidy, const struct rewrite *rewrite)
{
	const struct setting settings[] = {{LOCAL_REWRITE_BEFORE, rewrite->before},
	                                   {LOCAL_REWRITE_CODEC, rewrite->codec}};

	return store(tidy, settings, sizeof(settings) / sizeof(settings[0]));
}

/* Not its index, which a later device may get: so nothing need be stored once it has gone. */
static uint64_t mark_of(const struct member *member)
{
	return checksum(member->uuid, sizeof(member->uuid), 0) | 1;
}

int resume_set_leaving(struct tidy *tidy, unsigned device)
{
	struct volume *vol = &tidy->engine->vol;
	const struct spread spread = volume_spread(vol);
	const struct setting leaving = {
		LOCAL_LEAVING, device == NO_DEVICE ? 0 : mark_of(&spread.roster.members[device])};

	volume_avoid(vol, device);
	return store(tidy, &leaving, 1);
}

int resume_leaving(struct tidy *tidy)
{
	struct volume *vol = &tidy->engine->vol;
	const struct spread spread = volume_spread(vol);
	uint64_t mark = 0;
	int rc;

	PERSIST(rc, setting_get(&tidy->op, LOCAL_LEAVING, &mark));
	for (unsigned i = 0; !rc && i < SEGFS_DEVICES_MAX; i++)
		if (spread.roster.members[i].slots && mark_of(&spread.roster.members[i]) == mark)
			volume_avoid(vol, i);
	return rc;
}
