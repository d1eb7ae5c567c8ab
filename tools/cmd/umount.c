#include "tools/cmd/commands.h"
#include "tools/misnamed.h"
#include "tools/mounts.h"
#include "tools/volume.h"

#include <poll.h>
#include <sys/syscall.h>
#include <unistd.h>

/* How long a daemon gets to notice the unmount, and again to exit once the volume is closed. */
#define DAEMON_WAIT_MS 10000
#define SYNC_ROUNDS 3

struct unmount {
	const char *name;
	struct mount_entry entry;
	bool writer;
	bool last;      /* no bind mount keeps the daemon running */
	int sync_error; /* or 0 */
	int pidfd;      /* of the daemon, or -1 */
};

/* The daemon cannot tell us how its final commit went, so leave that one nothing to do. */
static int sync_until_still(int fd)
{
	uint64_t tid = 0, previous;
	int rc, rounds = 0;

	do {
		previous = tid;
		rc = control_sync(fd, &tid);
	} while (!rc && tid != previous && ++rounds < SYNC_ROUNDS);
	return rc;
}

static void prepare(struct unmount *job)
{
	struct control_status status;
	int fd = control_open(job->entry.dir, &status);
	dev_t dev;

	job->last = mounts_device(job->entry.dir, &dev) || mounts_count(dev) <= 1;
	job->writer = !job->entry.read_only;
	if (fd < 0) {
		/* A daemon that is merely out of our reach commits as it closes. */
		job->sync_error = fd == -ENOTCONN && job->writer ? fd : 0;
		return;
	}
	job->writer = status.writer;
	job->sync_error = job->writer ? sync_until_still(fd) : 0;
	if (status.pid_namespace && status.pid_namespace == control_pid_namespace())
		job->pidfd = (int)syscall(SYS_pidfd_open, status.pid, 0);
	close(fd);
}

/* The volume's lock tells that the daemon is still closing; its exit, that the device is free. */
static bool await_daemon(const struct unmount *job)
{
	struct pollfd daemon = {.fd = job->pidfd, .events = POLLIN};

	if (job->pidfd < 0)
		return !job->writer || job->sync_error == -ENOTCONN ||
		       volume_await_writer(job->entry.volume, DAEMON_WAIT_MS);
	if (poll(&daemon, 1, DAEMON_WAIT_MS) > 0)
		return true;
	return job->writer && volume_await_writer(job->entry.volume, 0) &&
	       poll(&daemon, 1, DAEMON_WAIT_MS) > 0;
}

static int unmount(struct unmount *job)
{
	struct segfs_error err = {0};
	bool released;
	int rc;

	prepare(job);
	rc = mounts_detach(job->entry.dir, false, &err);
	if (rc == -EPERM || rc == -EBUSY) {
		cli_error("%s: %s; %s", job->name, *err.message ? err.message : strerror(-rc),
		          rc == -EPERM ? "run this as root, or as the user who mounted it"
		                       : "'fuser -vm' on it lists them");
		return rc;
	}
	if (rc)
		return cli_fail(rc, job->name, err.message);
	released = !job->last || await_daemon(job);
	if (job->sync_error == -ENOTCONN)
		return cli_fail(
			-ENOTCONN, job->name,
			"unmounted, but its daemon had died: changes not synced may be lost");
	if (job->sync_error) {
		cli_error("%s: unmounted, but the latest changes could not be made durable: %s",
		          job->name, strerror(-job->sync_error));
		return job->sync_error;
	}
	if (!released)
		return cli_fail(-EBUSY, job->name,
		                "synced and unmounted, but the volume is still in use; "
		                "look for the mount in other mount namespaces");
	return 0;
}

static int run(int argc, char **argv)
{
	struct unmount job = {.pidfd = -1};
	char **operands;
	int rc, status = cli_parse(&command_umount, argc, argv, NULL, &operands);

	if (status != CLI_PROCEED)
		return status;
	job.name = operands[0];
	rc = mounts_find_dir(job.name, &job.entry);
	if (rc == -EMEDIUMTYPE || rc == -ENOTDIR)
		misnamed_mount_point(rc, job.name, "not a segfs mount point");
	else if (rc)
		cli_fail(rc, job.name, NULL);
	else
		rc = unmount(&job);
	if (job.pidfd >= 0)
		close(job.pidfd);
	return rc ? EXIT_FAILURE : EXIT_SUCCESS;
}

static const struct option options[] = {
	{"help", no_argument, NULL, 'h'},
	{0},
};

const struct command command_umount = {
	.name = "umount",
	.synopsis = "DIR",
	.summary = "unmount, once everything is durable",
	.help = "Unmounts DIR, and returns once everything is durable and the volume is free.\n"
		"If some changes could not be made durable, it unmounts, says so and fails.\n",
	.example = "segfs umount mnt",
	.short_options = ":h",
	.options = options,
	.operands = 1,
	.run = run,
};
