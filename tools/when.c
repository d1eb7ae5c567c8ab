#include "tools/when.h"

int when_parse(const struct command *command, const char *text, struct when *when)
{
	size_t digits = 0;

	if (text[0] == '0' && (text[1] == 'x' || text[1] == 'X'))
		digits = strspn(text + 2, "0123456789abcdefABCDEF");
	if (!digits || digits > 16 || text[2 + digits])
		return cli_usage(command, "'%s' is not a TID (0x and up to 16 hex digits)", text);
	*when = (struct when){.given = true, .tid = strtoull(text, NULL, 16)};
	return EXIT_SUCCESS;
}

int when_resolve(const struct when *when, struct segfs *fs, const char *name, uint64_t *at)
{
	struct segfs_error err = {0};
	struct segfs_info info;
	int rc;

	*at = when->given ? when->tid : SEGFS_NOW;
	if (!when->given)
		return 0;
	/* The engine would take this one number for the present. */
	if (when->tid == SEGFS_NOW) {
		segfs_info(fs, &info);
		cli_error("%s: TID " TID_FORMAT " has not been reached; the newest is " TID_FORMAT,
		          name, when->tid, info.tid);
		return -ERANGE;
	}
	rc = segfs_check_tid(fs, when->tid, &err);
	return rc ? cli_fail(rc, name, err.message) : 0;
}
