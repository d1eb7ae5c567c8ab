#include "tools/fuse/session.h"

#include "replicate/util.h"
#include "tools/fuse/handshake.h"
#include "tools/mounts.h"

#include <fcntl.h>
#include <sys/mman.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#define READ_AHEAD_KB 4096
#define TIDY_SECONDS 2

static struct fuse_session *new_session(const struct daemon_config *config, struct adapter *adapter)
{
	static const struct {
		unsigned flag;
		const char *option;
	} flags[] = {
		{DAEMON_READ_ONLY, "ro"},
		{DAEMON_SUID, "suid"},
		{DAEMON_DEV, "dev"},
		{DAEMON_NOEXEC, "noexec"},
		{DAEMON_SYNC, "sync"},
		{DAEMON_DIRSYNC, "dirsync"},
		{DAEMON_ALLOW_OTHER, "allow_other"},
		{DAEMON_ALLOW_ROOT, "allow_root"},
	};
	char *argv[] = {"segfs", "-o", NULL, NULL};
	struct fuse_args args = FUSE_ARGS_INIT(3, argv);
	struct fuse_session *session = NULL;
	char option[sizeof("fsname=") + PATH_MAX];
	char *options = NULL;
	int failed = fuse_opt_add_opt(&options, "subtype=segfs,default_permissions,noatime");

	snprintf(option, sizeof(option), "fsname=%s", config->volume_path);
	failed |= fuse_opt_add_opt_escaped(&options, option);
	for (size_t i = 0; i < ARRAY_SIZE(flags); i++) {
		if (config->flags & flags[i].flag)
			failed |= fuse_opt_add_opt(&options, flags[i].option);
	}
	snprintf(option, sizeof(option), "max_read=%d", SLAVE_READ_MAX);
	if (adapter->slave.following)
		failed |= fuse_opt_add_opt(&options, option);
	argv[2] = options;
	if (!failed)
		session = fuse_session_new(&args, &adapter_operations, sizeof(adapter_operations),
		                           adapter);
	fuse_opt_free_args(&args);
	free(options);
	return session;
}

/* libfuse and fusermount3 explain a failure only on standard error. Make that our one line. */
static int mount_session(struct fuse_session *session, const char *dir)
{
	int capture = memfd_create("messages", MFD_CLOEXEC);
	int saved = fcntl(STDERR_FILENO, F_DUPFD_CLOEXEC, 0);
	bool captured = capture >= 0 && saved >= 0 && dup2(capture, STDERR_FILENO) >= 0;
	int failed = fuse_session_mount(session, dir);
	char message[PATH_MAX] = "";

	if (captured) {
		fflush(stderr);
		if (dup2(saved, STDERR_FILENO) < 0 ||
		    pread(capture, message, sizeof(message) - 1, 0) < 0)
			message[0] = '\0';
	}
	if (capture >= 0)
		close(capture);
	if (saved >= 0)
		close(saved);
	if (!failed)
		return 0;
	message[strcspn(message, "\n")] = '\0';
	cli_error("%s: cannot mount: %s", dir, message[0] ? message : "FUSE refused");
	return -EIO;
}

/* Only root may, and only after the handshake, which lowers the limit again. */
static void raise_read_ahead(const char *dir)
{
	char path[64];
	dev_t dev;
	int fd;

	if (mounts_device(dir, &dev))
		return;
	snprintf(path, sizeof(path), "/sys/class/bdi/%u:%u/read_ahead_kb", major(dev), minor(dev));
	fd = open(path, O_WRONLY | O_CLOEXEC);
	if (fd >= 0) {
		dprintf(fd, "%d\n", READ_AHEAD_KB);
		close(fd);
	}
}

static void note_end(void *context)
{
	struct session *session = context;

	session->loop_ended = true;
	if (!session->stopping)
		session->ended(session->context);
}

/* Gives up the pins that nobody is using. */
static void *tidy(void *context)
{
	struct session *session = context;

	while (!session->stopping) {
		struct timespec until = {0};

		if (!session->adapter.slave.following)
			nodes_await_view(&session->adapter.nodes, &session->stopping);
		clock_gettime(CLOCK_MONOTONIC, &until);
		until.tv_sec += TIDY_SECONDS;
		pthread_mutex_lock(&session->lock);
		if (!session->stopping)
			(void)pthread_cond_clockwait(&session->changed, &session->lock,
			                             CLOCK_MONOTONIC, &until);
		pthread_mutex_unlock(&session->lock);
		views_drop(&session->adapter, false);
		slave_let_go(&session->adapter, false);
	}
	return NULL;
}

static void stop_tidying(struct session *session)
{
	pthread_mutex_lock(&session->lock);
	session->stopping = true;
	pthread_cond_signal(&session->changed);
	pthread_mutex_unlock(&session->lock);
	nodes_wake(&session->adapter.nodes);
	pthread_join(session->tidier, NULL);
}

static int start_serving(struct session *session)
{
	int rc = flusher_start(&session->adapter.flusher);

	if (rc)
		return rc;
	rc = thread_spawn(&session->tidier, tidy, session);
	if (!rc && (rc = loop_start(session->adapter.session, note_end, session, &session->loop)))
		stop_tidying(session);
	if (rc)
		flusher_stop(&session->adapter.flusher);
	return rc;
}

static int stop_serving(struct session *session)
{
	struct adapter *adapter = &session->adapter;

	/* All of this may wait for the kernel, and that for a worker. */
	stop_tidying(session);
	watcher_stop(adapter);
	jobs_stop(&adapter->jobs);
	flusher_stop(&adapter->flusher);
	if (adapter->writable) {
		acks_stop(adapter);
		host_set_mount(adapter->host, NULL);
	}
	if (!session->loop_ended)
		adapter_fetch_all(adapter, false);
	return loop_stop(session->loop);
}

static int fetch(void *session)
{
	return adapter_fetch_all(&((struct session *)session)->adapter, false);
}

static void report(void *context, const char *message)
{
	const struct session *session = context;

	session->report(session->context, message);
}

static int serve(struct session *session, const char *dir)
{
	struct adapter *adapter = &session->adapter;
	uint64_t flags = (adapter->slave.following ? HANDSHAKE_DIRECT_MMAP : 0) |
	                 (adapter->writable ? HANDSHAKE_KILLPRIV_V2 : 0);
	/* Here and not in a worker, so that a failure still reaches the caller. */
	int rc = handshake(adapter->session, &flags);

	if (rc)
		return cli_fail(rc, dir,
		                rc == -EPROTO ? "cannot mount: the kernel ended the FUSE session"
		                              : NULL);
	adapter->clears_privileges = flags & HANDSHAKE_KILLPRIV_V2;
	raise_read_ahead(dir);
	rc = start_serving(session);
	if (!rc && (rc = watcher_start(adapter)))
		(void)stop_serving(session);
	return rc ? cli_fail(rc, "cannot start a thread", NULL) : 0;
}

int session_start(struct session *session, const struct daemon_config *config)
{
	struct adapter *adapter = &session->adapter;
	int rc;

	session->dir = config->dir;
	session->lock = (pthread_mutex_t)PTHREAD_MUTEX_INITIALIZER;
	session->changed = (pthread_cond_t)PTHREAD_COND_INITIALIZER;
	session->for_host = (struct host_mount){session, fetch, session->report ? report : NULL};
	adapter->watcher.context = session->context;
	adapter->watcher.report = session->report;
	adapter->sync_names = config->flags & (DAEMON_SYNC | DAEMON_DIRSYNC);
	adapter->past_hidden = config->flags & DAEMON_NO_PAST;
	adapter->session = new_session(config, adapter);
	if (!adapter->session)
		return cli_fail(-ENOMEM, config->dir, NULL);
	if (adapter->host)
		host_refuse_control(adapter->host);
	if (adapter->writable)
		host_set_mount(adapter->host, &session->for_host);
	rc = mount_session(adapter->session, config->dir);
	if (!rc && (rc = serve(session, config->dir)))
		fuse_session_unmount(adapter->session);
	if (rc && adapter->writable)
		host_set_mount(adapter->host, NULL);
	if (rc)
		fuse_session_destroy(adapter->session);
	return rc;
}

int session_stop(struct session *session)
{
	struct adapter *adapter = &session->adapter;
	int rc = stop_serving(session);

	fuse_session_unmount(adapter->session);
	fuse_session_destroy(adapter->session);
	return rc ? cli_fail(rc, session->dir, NULL) : 0;
}
