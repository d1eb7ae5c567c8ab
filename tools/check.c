#include "tools/check.h"

#include "tools/mounts.h"
#include "tools/progress.h"
#include "tools/size.h"
#include "tools/storage.h"
#include "tools/volume.h"

#include <signal.h>
#include <unistd.h>

static bool step(void *context, const char *stage, uint64_t done, uint64_t total)
{
	(void)context;
	return progress_step(stage, done, total);
}

/* Gives how long to wait for a writer. */
static int meet_mounts(const char *path, bool repairing, unsigned *wait_ms)
{
	struct mounts_of_volume mounts;
	uint64_t tid;
	int rc = 0;

	mounts_find_volume(path, &mounts);
	*wait_ms = mounts.writer || (!repairing && volume_is_written_elsewhere(path))
	                   ? 0
	                   : VOLUME_WAIT_MS;
	if (mounts.fd >= 0) {
		rc = repairing ? 0 : control_sync(mounts.fd, &tid);
		close(mounts.fd);
	}
	/* A mount that can no longer commit is a good reason to check the rest. */
	if (rc)
		cli_error("%s: cannot sync: %s; checking only what was committed", mounts.dir,
		          control_strerror(rc));
	if (!repairing || !mounts.any)
		return 0;
	cli_error("%s: in use: mounted on %s; unmount it first", path, mounts.dir);
	return -EBUSY;
}

int check_volume(const char *path, struct segfs_check_options options,
                 struct segfs_check_result *result)
{
	bool repairing = options.repair || options.rebuild_index;
	struct segfs_error err = {0};
	struct segfs_device *dev;
	int rc = meet_mounts(path, repairing, &options.wait_ms);

	if (!rc)
		rc = volume_open_device(path, repairing, &dev);
	if (rc)
		return rc;
	if (options.checksums_only)
		volume_drop_cache(path);
	if (repairing) {
		/* A pager that quits must not leave the volume half repaired. */
		signal(SIGPIPE, SIG_IGN);
		signal(SIGXFSZ, SIG_IGN);
	}
	options.progress = step;
	progress_begin();
	rc = segfs_check(dev, &options, result, &err);
	progress_clear();
	if (rc)
		storage_explain(dev, rc, &err);
	dev->close(dev);
	if (rc != -ECANCELED)
		return rc ? cli_fail(rc, path, err.message) : 0;
	return cli_fail(rc, path,
	                repairing ? "interrupted; it may not mount until the repair is run again"
	                          : "interrupted; nothing was changed");
}

void check_print_file(const char *path, uint64_t ino)
{
	if (path)
		cli_print_escaped(stdout, path);
	else
		printf("inode %" PRIu64, ino);
}

const char *check_kind_name(enum segfs_finding_kind kind)
{
	static const char *const names[SEGFS_FINDING_KINDS] = {
		[SEGFS_FINDING_NOTE] = "note",
		[SEGFS_FINDING_FAULT] = "fault",
		[SEGFS_FINDING_LOST] = "lost",
		[SEGFS_FINDING_MENDED] = "mended",
	};

	return names[kind];
}

void check_print_finding(void *context, const struct segfs_finding *finding)
{
	(void)context;
	progress_clear();
	printf("%-7s ", check_kind_name(finding->kind));
	if (finding->ino) {
		check_print_file(finding->path, finding->ino);
		if (finding->at != SEGFS_NOW)
			printf(" (in history, at " TID_FORMAT ")", finding->at);
		fputs(": ", stdout);
	}
	cli_print_escaped(stdout, finding->message);
	putchar('\n');
}

void check_print_totals(const struct segfs_check_result *result)
{
	printf("Checked %s in %" PRIu64 " record%s and %" PRIu64 " segment%s.\n",
	       size_format(result->bytes).text, result->records, cli_plural(result->records),
	       result->segments, cli_plural(result->segments));
}

void check_print_repair_advice(const char *volume)
{
	fputs("Next: unmount the volume, copy it if its disk may be failing, and run\n"
	      "  segfs fsck --repair ",
	      stdout);
	cli_print_word(stdout, volume);
	putchar('\n');
}

json_t *check_json_file(const char *path, uint64_t ino, uint64_t at)
{
	/* Many readers of JSON would round an inode number. */
	return json_pack("{s:o, s:o, s:o}", "path", path ? cli_json_bytes(path) : json_null(),
	                 "inode", ino ? json_sprintf("%" PRIu64, ino) : json_null(), "tid",
	                 at == SEGFS_NOW ? json_null() : cli_json_tid(at));
}

json_t *check_json_totals(const struct segfs_check_result *result)
{
	return json_pack("{s:I, s:I, s:I}", "bytes", (json_int_t)result->bytes, "records",
	                 (json_int_t)result->records, "segments", (json_int_t)result->segments);
}
