#include "tools/locate.h"

#include "snapshot/path.h"
#include "tools/cli.h"

#include <unistd.h>

static int make_absolute(const char *name, char full[PATH_MAX])
{
	char buffer[PATH_MAX];
	const char *here = name[0] == '/' ? "" : getcwd(buffer, sizeof(buffer));

	/* The shell remembers a directory that has been deleted under it. */
	if (!here && errno == ENOENT)
		here = getenv("PWD");
	if (!name[0] || !here || (name[0] != '/' && here[0] != '/'))
		return -ENOENT;
	return snprintf(full, PATH_MAX, "%s/%s", here, name) < PATH_MAX ? 0 : -ENAMETOOLONG;
}

int locate(const char *name, char resolved[PATH_MAX])
{
	char full[PATH_MAX], prefix[PATH_MAX];
	int rc = make_absolute(name, full);

	if (rc)
		return rc;
	memcpy(prefix, full, sizeof(prefix));
	for (char *slash; (slash = strrchr(prefix, '/'));) {
		*slash = '\0';
		if (realpath(*prefix ? prefix : "/", resolved))
			return path_append(resolved, full + (slash - prefix));
		if (errno != ENOENT && errno != ENOTDIR)
			break;
	}
	return last_error();
}

int locate_in_mount(const char *name, struct mount_entry *entry, char path[PATH_MAX])
{
	char resolved[PATH_MAX];
	int rc = locate(name, resolved);

	if (!rc)
		rc = mounts_find_above(resolved, entry);
	if (rc)
		return rc;
	memcpy(path, "/", sizeof("/"));
	return path_append(path, resolved + strlen(entry->dir));
}
