/*
 * segfs_heal_volume(). Healing comes first, since with the old index it loses nothing. A repair
 * follows only if more than data is still damaged, and then healing again for what that uncovers.
 */
#include "segfs/check/checker.h"

struct visit {
	struct segfs_device *dev;
	struct segfs_check_options options;
	const struct segfs_replica *replica;
	struct segfs_heal_result *result;
	struct segfs_error *err;
};

static int open_and_heal(struct visit *visit)
{
	const struct segfs_check_options *options = &visit->options;
	const struct segfs_options opening = {.following = true,
	                                      .cache_size = options->cache_size,
	                                      .wait_ms = options->wait_ms,
	                                      .env = options->env};
	const struct segfs_progress progress = {options->context, options->progress};
	struct segfs_heal_result healed;
	struct segfs *fs;
	int closed, rc = segfs_open(visit->dev, &opening, &fs, visit->err);

	if (rc)
		return rc;
	rc = segfs_heal(fs, visit->replica, &progress, &healed, visit->err);
	visit->result->records += healed.records;
	visit->result->bytes += healed.bytes;
	visit->result->segments += healed.segments;
	visit->result->unavailable = healed.unavailable;
	closed = segfs_close(fs, rc ? NULL : visit->err);
	return rc ? rc : closed;
}

/* 1 if it does. */
static int needs_repair(struct visit *visit)
{
	struct segfs_check_options options = visit->options;
	struct verdict verdict;
	int rc;

	options.checksums_only = true;
	options.finding = NULL;
	rc = check_device(visit->dev, &options, NULL, &verdict, visit->err);
	return rc ? rc : verdict.result.remaining > verdict.bad_data;
}

int segfs_heal_volume(struct segfs_device *dev, const struct segfs_check_options *options,
                      const struct segfs_replica *replica, struct segfs_heal_result *result,
                      struct segfs_error *err)
{
	struct visit visit = {dev, *options, replica, result, err};
	struct verdict verdict;
	int healed, rc = 1;

	*result = (struct segfs_heal_result){0};
	visit.options.repair = visit.options.rebuild_index = visit.options.checksums_only = false;
	healed = open_and_heal(&visit);
	if (!healed || healed == -ENOSPC)
		rc = needs_repair(&visit);
	else if (healed != -EUCLEAN)
		return healed;
	if (rc <= 0)
		return rc ? rc : healed;
	visit.options.rebuild_index = true;
	rc = check_device(dev, &visit.options, replica, &verdict, err);
	result->repaired = verdict.result.rebuilt;
	return rc ? rc : open_and_heal(&visit);
}
