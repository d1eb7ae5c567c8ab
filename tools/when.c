#include "tools/when.h"

#include "snapshot/clock.h"
#include "tools/volume.h"

int when_parse(const struct command *command, const char *text, struct when *when)
{
	struct segfs_error err = {0};

	if (when_read(text, clock_now(), when, &err))
		return cli_usage(command, "%s", err.message);
	return EXIT_SUCCESS;
}

int when_resolve(const struct when *when, struct segfs *fs, const char *name, uint64_t *at)
{
	struct segfs_error err = {0};
	struct segfs_info info;
	int rc = 0;

	*at = SEGFS_NOW;
	segfs_info(fs, &info);
	if (!info.tid)
		return cli_fail(-ENODATA, name, VOLUME_EMPTY);
	if (when->kind != WHEN_PRESENT)
		rc = when_find(fs, SEGFS_NOW, when, at, &err);
	return rc ? cli_fail(rc, name, err.message) : 0;
}
