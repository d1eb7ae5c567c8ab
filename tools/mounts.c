#include "tools/mounts.h"

#include "snapshot/path.h"
#include "tools/cli.h"
#include "tools/volume.h"

#include <fcntl.h>
#include <mntent.h>
#include <spawn.h>
#include <sys/mount.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>
#include <sys/wait.h>
#include <unistd.h>

static FILE *open_table(void)
{
	return setmntent("/proc/self/mounts", "re");
}

/* Reads one entry of any type, and tells whether it is ours. */
static bool next_entry(FILE *table, struct mount_entry *entry, bool *ours)
{
	/* Two paths, at worst with every byte in octal. */
	char line[9 * PATH_MAX];
	struct mntent fields;

	if (!getmntent_r(table, &fields, line, sizeof(line)))
		return false;
	*ours = !strcmp(fields.mnt_type, "fuse.segfs");
	snprintf(entry->volume, sizeof(entry->volume), "%s", fields.mnt_fsname);
	snprintf(entry->dir, sizeof(entry->dir), "%s", fields.mnt_dir);
	entry->read_only = hasmntopt(&fields, MNTOPT_RO) != NULL;
	return true;
}

/* As realpath(3), which may look inside the directory and so fail on a dead mount. */
static int resolve_dir(const char *dir, char resolved[PATH_MAX])
{
	int fd = open(dir, O_PATH | O_DIRECTORY | O_CLOEXEC);
	char fd_path[32];
	ssize_t len;
	int rc;

	if (fd < 0)
		return last_error();
	snprintf(fd_path, sizeof(fd_path), "/proc/self/fd/%d", fd);
	len = readlink(fd_path, resolved, PATH_MAX - 1);
	rc = len < 0 ? last_error() : 0;
	resolved[len < 0 ? 0 : len] = '\0';
	close(fd);
	return rc;
}

int mounts_find_dir(const char *dir, struct mount_entry *entry)
{
	struct mount_entry each;
	char path[PATH_MAX];
	FILE *table;
	bool ours;
	int rc = resolve_dir(dir, path);

	if (rc)
		return rc;
	table = open_table();
	if (!table)
		return last_error();
	/* Of several mounts on one directory, the last hides the others. */
	rc = -EMEDIUMTYPE;
	while (next_entry(table, &each, &ours)) {
		if (!strcmp(each.dir, path)) {
			*entry = each;
			rc = ours ? 0 : -EMEDIUMTYPE;
		}
	}
	endmntent(table);
	return rc;
}

int mounts_find_above(const char *path, struct mount_entry *entry)
{
	FILE *table = open_table();
	struct mount_entry each;
	int rc = -EMEDIUMTYPE;
	size_t longest = 0;
	bool ours;

	if (!table)
		return last_error();
	while (next_entry(table, &each, &ours)) {
		if (strlen(each.dir) >= longest && path_within(path, each.dir)) {
			longest = strlen(each.dir);
			*entry = each;
			rc = ours ? 0 : -EMEDIUMTYPE;
		}
	}
	endmntent(table);
	return rc;
}

int mounts_device(const char *dir, dev_t *dev)
{
	struct statx st;

	if (statx(AT_FDCWD, dir, AT_STATX_DONT_SYNC, 0, &st))
		return last_error();
	*dev = makedev(st.stx_dev_major, st.stx_dev_minor);
	return 0;
}

unsigned mounts_count(dev_t dev)
{
	FILE *table = open_table();
	char seen[PATH_MAX] = "";
	struct mount_entry each;
	unsigned count = 0;
	dev_t other;
	bool ours;

	if (!table)
		return 0;
	while (next_entry(table, &each, &ours)) {
		/* A hidden mount has the directory, and so the st_dev, of the one on top. */
		if (!ours || !strcmp(each.dir, seen) || mounts_device(each.dir, &other) ||
		    other != dev)
			continue;
		memcpy(seen, each.dir, sizeof(seen));
		count++;
	}
	endmntent(table);
	return count;
}

/* The table can mislead: a mount may be dead, hidden, or a writer remounted read-only. */
static void examine(const struct mount_entry *entry, const struct volume_id *id,
                    struct mounts_of_volume *found)
{
	int fd = control_open(entry->dir, &found->status);
	bool reached = fd >= 0 && volume_id_equal(&found->status.volume, id);
	bool writer = reached ? found->status.writer : fd < 0 && !entry->read_only;

	if (reached && writer)
		found->fd = fd;
	else if (fd >= 0)
		close(fd);
	if (fd == -ENOTCONN || (fd >= 0 && !reached))
		return;
	if (writer || !found->any)
		memcpy(found->dir, entry->dir, sizeof(found->dir));
	found->any = true;
	found->writer |= writer;
}

static void ask_writer(const struct mount_entry *entry, const struct volume_id *id,
                       struct mounts_of_volume *found)
{
	struct mounts_of_volume answer = {.fd = -1};

	examine(entry, id, &answer);
	if (answer.fd >= 0)
		*found = answer;
}

static void ask_host(const char *path, struct mounts_of_volume *found)
{
	int fd = control_connect(path, &found->status);

	found->fd = fd < 0 ? -1 : fd;
	found->writer = fd >= 0;
}

void mounts_find_volume(const char *path, struct mounts_of_volume *found)
{
	struct volume_id id;
	struct mount_entry each;
	FILE *table;
	bool ours;

	*found = (struct mounts_of_volume){.fd = -1};
	if (volume_identify(path, &id))
		return;
	table = open_table();
	if (!table)
		return;
	while (found->fd < 0 && next_entry(table, &each, &ours)) {
		if (ours && volume_may_have(each.volume, &id))
			examine(&each, &id, found);
	}
	/* The table may list only devices that have since been removed, or not one that was added.
	 */
	if (!found->writer && !volume_await_writer(path, 0)) {
		rewind(table);
		while (found->fd < 0 && next_entry(table, &each, &ours)) {
			if (ours && !each.read_only)
				ask_writer(&each, &id, found);
		}
	}
	endmntent(table);
	if (!found->writer)
		ask_host(path, found);
}

static int ignore_row(void *context, const struct row *row)
{
	(void)context;
	(void)row;
	return 0;
}

static bool go_on(void *context, const char *stage, uint64_t done, uint64_t total)
{
	(void)context;
	(void)stage;
	(void)done;
	(void)total;
	return true;
}

static void refresh(const struct mount_entry *entry, const struct volume_id *id)
{
	static const struct request request = {.verb = VERB_REFRESH};
	static const struct service silent = {.emit = ignore_row, .progress = go_on};
	struct control_status status;
	struct segfs_error err;
	int fd = control_open(entry->dir, &status);

	if (fd < 0)
		return;
	if (!status.writer && volume_id_equal(&status.volume, id))
		(void)control_request(fd, &silent, &request, &err);
	close(fd);
}

void mounts_refresh_readers(const char *path)
{
	struct volume_id id;
	struct mount_entry each;
	FILE *table = volume_identify(path, &id) ? NULL : open_table();
	bool ours;

	if (!table)
		return;
	while (next_entry(table, &each, &ours)) {
		if (ours && volume_may_have(each.volume, &id))
			refresh(&each, &id);
	}
	endmntent(table);
}

static int spawn_fusermount(char *dir, bool lazily, int stderr_fd, pid_t *pid)
{
	char *argv[] = {"fusermount3", lazily ? "-uz" : "-u", "--", dir, NULL};
	posix_spawn_file_actions_t actions;
	int error = posix_spawn_file_actions_init(&actions);

	if (error)
		return -error;
	error = posix_spawn_file_actions_adddup2(&actions, stderr_fd, STDERR_FILENO);
	if (!error)
		error = posix_spawnp(pid, argv[0], &actions, NULL, argv, environ);
	posix_spawn_file_actions_destroy(&actions);
	return -error;
}

static int run_fusermount(char *dir, bool lazily, struct segfs_error *err)
{
	char message[PATH_MAX] = "";
	int ends[2], status, rc;
	ssize_t len;
	pid_t pid = 0;

	if (pipe2(ends, O_CLOEXEC | O_NONBLOCK))
		return last_error();
	rc = spawn_fusermount(dir, lazily, ends[1], &pid);
	if (!rc && waitpid(pid, &status, 0) < 0)
		rc = last_error();
	len = read(ends[0], message, sizeof(message) - 1);
	close(ends[0]);
	close(ends[1]);
	if (rc)
		return error_set(err, rc, "cannot run fusermount3: %s", strerror(-rc));
	if (len > 0 && message[len - 1] == '\n')
		message[len - 1] = '\0';
	return status ? error_set(err, -EPERM, "%s", message) : 0;
}

int mounts_detach(char *dir, bool lazily, struct segfs_error *err)
{
	if (!umount2(dir, UMOUNT_NOFOLLOW | (lazily ? MNT_DETACH : 0)))
		return 0;
	if (errno == EPERM)
		return run_fusermount(dir, lazily, err);
	if (errno == EBUSY)
		return error_set(err, -EBUSY,
		                 "busy: a process has a file or its working directory there");
	return last_error();
}
