/* segfs_check(): looks the volume over, and if asked repairs it and looks again. */
#include "segfs/check/checker.h"
#include "segfs/device/locks.h"
#include "segfs/fs/load.h"

struct job {
	struct checker checker;
	struct segfs_device *dev;
	struct identity identity;
	struct segfs fs;
	struct segfs_error *err;
};

static int run_passes(struct checker *checker)
{
	struct census census;
	int rc = census_take(checker, &census);

	if (!rc)
		rc = verify_segments(checker, &census);
	/* The rules mend only an index that has just been rebuilt. */
	checker->mending = false;
	if (!rc && !checker->options->checksums_only && !census.blind.count &&
	    !engine_is_midway(checker->engine) && !checker->engine->replica.incomplete)
		rc = rules_apply(checker);
	census_free(&census);
	if (rc != -EIO || checker->engine->vol.failed)
		return checker->engine->vol.failed ? -checker->engine->vol.failed : rc;
	checker_tell(checker, SEGFS_FINDING_FAULT, 0, SEGFS_NOW, "the index makes no sense");
	return 0;
}

static int inspect(struct job *job, bool mending)
{
	struct checker *checker = &job->checker;
	struct segfs_check_result *result = checker->result;
	const struct segfs_options options = {.read_only = true,
	                                      .cache_size = checker->options->cache_size,
	                                      .env = checker->options->env};
	struct segfs_error why;
	int rc = fs_start(&job->fs, job->dev, &job->identity, &options, &why);

	checker->bad_data = 0;
	result->remaining = result->segments = result->records = result->bytes = result->inodes = 0;
	if (rc == -EUCLEAN || rc == -EIO) {
		checker_tell(checker, SEGFS_FINDING_FAULT, 0, SEGFS_NOW, "cannot be mounted: %.*s",
		             (int)strcspn(why.message, ";"), why.message);
		return 0;
	}
	if (rc)
		return error_set(job->err, rc, "%s", why.message);
	if (!mending)
		locks_unpin_from(job->dev, volume_cursors(&job->fs.engine.vol).serial);
	checker->mending = mending;
	checker_begin(checker, &job->fs);
	rc = checker_end(checker, run_passes(checker));
	fs_stop(&job->fs);
	return rc ? error_sys(job->err, rc, "the check did not finish") : 0;
}

static int repair(struct job *job)
{
	struct checker *checker = &job->checker;
	int rc = checker->options->rebuild_index ? 0 : inspect(job, true);

	if (rc || (!checker->options->rebuild_index && !checker->result->remaining))
		return rc;
	checker->mending = true;
	rc = salvage(checker, &job->fs, job->dev, &job->identity);
	if (rc && checker->donor && checker->donor->why.message[0])
		return error_set(job->err, rc, "%s; it may not mount until it is healed again",
		                 checker->donor->why.message);
	if (rc == -EUCLEAN)
		return error_set(job->err, rc, "no record of it is left; restore it from a copy");
	if (rc)
		return error_sys(job->err, rc, "the repair did not finish, and must be run again");
	checker->result->rebuilt = true;
	checker->last.ino = 0;
	return inspect(job, true);
}

/* The replica is greeted before anything is written. */
static int repair_with(struct job *job, const struct segfs_replica *replica)
{
	struct donor donor;
	int rc = donor_open(&donor, replica, job->identity.family);

	job->checker.donor = &donor;
	if (rc && donor.why.message[0])
		error_format(job->err, "%s", donor.why.message);
	else
		rc = rc ? error_sys(job->err, rc, "cannot heal") : repair(job);
	job->checker.donor = NULL;
	donor_close(&donor);
	return rc;
}

int check_device(struct segfs_device *dev, const struct segfs_check_options *options,
                 const struct segfs_replica *replica, struct verdict *verdict,
                 struct segfs_error *err)
{
	struct segfs_check_result *result = &verdict->result;
	struct job job = {
		.checker = {.options = options, .result = result}, .dev = dev, .err = err};
	bool repairing = options->repair || options->rebuild_index;
	int rc = repairing ? segfs_device_claim(dev, options->wait_ms, err)
	                   : locks_take_reader(dev, options->wait_ms, err);

	*result = (struct segfs_check_result){0};
	if (rc)
		return rc;
	rc = assemble(dev, ASSEMBLE_EXHAUSTIVE, &job.identity, err);
	if (!rc && repairing)
		rc = replica ? repair_with(&job, replica) : repair(&job);
	else if (!rc)
		rc = inspect(&job, false);
	verdict->bad_data = job.checker.bad_data;
	locks_release(dev);
	return rc;
}

int segfs_check(struct segfs_device *dev, const struct segfs_check_options *options,
                struct segfs_check_result *result, struct segfs_error *err)
{
	struct verdict verdict;
	int rc = check_device(dev, options, NULL, &verdict, err);

	*result = verdict.result;
	return rc;
}
