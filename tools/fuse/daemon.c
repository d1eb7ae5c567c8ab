#include "tools/fuse/daemon.h"

#include "tools/fuse/adapter.h"
#include "tools/mounts.h"
#include "tools/volume.h"

#include <fcntl.h>
#include <signal.h>
#include <stdatomic.h>
#include <sys/mman.h>
#include <sys/sysmacros.h>
#include <sys/wait.h>
#include <syslog.h>
#include <unistd.h>

#define READ_AHEAD_KB 4096
#define WORKERS_MAX 16
#define WAKE_SIGNAL SIGUSR1
#define VIEW_CHECK_SECONDS 2

struct daemon {
	const struct daemon_config *config;
	struct adapter adapter;
	pthread_t main_thread;
	int ready_fd; /* the parent waits for a byte on it; -1 in the foreground */
	int loop_result;
	atomic_bool mounted, loop_ended;
};

static void report(void *context, const char *message)
{
	const struct daemon *daemon = context;

	if (dispatch_may_repeat())
		return;
	/* Until we are mounted, a failure is the caller's one line. */
	if (daemon->config->foreground && daemon->mounted)
		cli_error("%s: %s", daemon->config->volume_path, message);
	else
		syslog(LOG_ERR, "%s: %s", daemon->config->volume_path, message);
}

static struct fuse_session *new_session(struct daemon *daemon)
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
	char source[sizeof("fsname=") + PATH_MAX];
	char *options = NULL;
	int failed = fuse_opt_add_opt(&options, "subtype=segfs,default_permissions,noatime");

	snprintf(source, sizeof(source), "fsname=%s", daemon->config->volume_path);
	failed |= fuse_opt_add_opt_escaped(&options, source);
	for (size_t i = 0; i < ARRAY_SIZE(flags); i++) {
		if (daemon->config->flags & flags[i].flag)
			failed |= fuse_opt_add_opt(&options, flags[i].option);
	}
	argv[2] = options;
	if (!failed)
		session = fuse_session_new(&args, &adapter_operations, sizeof(adapter_operations),
		                           &daemon->adapter);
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

/* Answers the kernel's first request here, so that a failure still reaches the caller. */
static int shake_hands(struct fuse_session *session, const char *dir)
{
	struct fuse_buf request = {0};
	int len = fuse_session_receive_buf(session, &request);

	if (len > 0)
		fuse_session_process_buf(session, &request);
	free(request.mem);
	if (len <= 0 || fuse_session_exited(session))
		return cli_fail(-EPROTO, dir, "cannot mount: the kernel ended the FUSE session");
	return 0;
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

/* Lets go of the caller's directory and streams, and tells it that we are mounted. */
static int detach(struct daemon *daemon)
{
	int null, rc = 0;

	if (daemon->ready_fd < 0)
		return 0;
	null = open("/dev/null", O_RDWR | O_CLOEXEC);
	if (null < 0 || chdir("/"))
		rc = last_error();
	for (int fd = STDIN_FILENO; !rc && fd <= STDERR_FILENO; fd++)
		rc = dup2(null, fd) < 0 ? last_error() : 0;
	if (null >= 0)
		close(null);
	if (!rc && write(daemon->ready_fd, "", 1) != 1)
		rc = last_error();
	return rc ? cli_fail(rc, "cannot go into the background", NULL) : 0;
}

static void stop_signals(sigset_t *set)
{
	sigemptyset(set);
	sigaddset(set, SIGHUP);
	sigaddset(set, SIGINT);
	sigaddset(set, SIGTERM);
}

static void wake(int signal_number)
{
	(void)signal_number;
}

/* Call before any thread starts: they all inherit the mask, and only serve() takes the signals. */
static void set_up_signals(void)
{
	struct sigaction interrupt = {.sa_handler = wake};
	sigset_t set;

	stop_signals(&set);
	pthread_sigmask(SIG_BLOCK, &set, NULL);
	sigaction(WAKE_SIGNAL, &interrupt, NULL);
	signal(SIGPIPE, SIG_IGN);
	signal(SIGXFSZ, SIG_IGN);
}

static void *run_loop(void *context)
{
	struct fuse_loop_config *config = fuse_loop_cfg_create();
	struct daemon *daemon = context;

	daemon->loop_result = -ENOMEM;
	if (config) {
		fuse_loop_cfg_set_max_threads(config, WORKERS_MAX);
		daemon->loop_result = fuse_session_loop_mt(daemon->adapter.session, config);
		fuse_loop_cfg_destroy(config);
	}
	daemon->loop_ended = true;
	pthread_kill(daemon->main_thread, SIGINT);
	return NULL;
}

/* Serves until the mount is gone or a signal asks us to stop. */
static int serve(struct daemon *daemon)
{
	const struct timespec pause = {.tv_nsec = 1000000};
	struct adapter *adapter = &daemon->adapter;
	const struct timespec view_check = {.tv_sec = VIEW_CHECK_SECONDS};
	pthread_t loop;
	sigset_t set;
	int rc = flusher_start(&adapter->flusher);

	if (rc)
		return cli_fail(rc, "cannot start a thread", NULL);
	daemon->main_thread = pthread_self();
	rc = -pthread_create(&loop, NULL, run_loop, daemon);
	if (rc) {
		flusher_stop(&adapter->flusher);
		return cli_fail(rc, "cannot start a thread", NULL);
	}
	rc = detach(daemon);
	stop_signals(&set);
	while (!rc && sigtimedwait(&set, NULL, &view_check) < 0)
		views_drop(adapter, false);

	/* What the kernel still caches can be fetched only while the workers run. */
	jobs_stop(&adapter->jobs);
	flusher_stop(&adapter->flusher);
	if (!daemon->loop_ended)
		adapter_fetch_all(adapter, false);
	while (!daemon->loop_ended) {
		fuse_session_exit(adapter->session);
		pthread_kill(loop, WAKE_SIGNAL);
		nanosleep(&pause, NULL);
	}
	pthread_join(loop, NULL);
	if (!rc && daemon->loop_result < 0)
		rc = cli_fail(daemon->loop_result, daemon->config->dir, NULL);
	return rc;
}

static int mount_and_serve(struct daemon *daemon)
{
	const char *dir = daemon->config->dir;
	struct fuse_session *session = new_session(daemon);
	int rc;

	if (!session)
		return cli_fail(-ENOMEM, dir, NULL);
	rc = mount_session(session, dir);
	if (!rc) {
		daemon->adapter.session = session;
		rc = shake_hands(session, dir);
		if (!rc) {
			raise_read_ahead(dir);
			daemon->mounted = true;
			rc = serve(daemon);
		}
		fuse_session_unmount(session);
	}
	fuse_session_destroy(session);
	return rc;
}

static void warn(const struct daemon *daemon, const char *message)
{
	cli_error("%s: %s", daemon->config->volume, message);
	if (!daemon->config->foreground)
		syslog(LOG_WARNING, "%s: %s", daemon->config->volume_path, message);
}

static void warn_if_degraded(const struct daemon *daemon, struct segfs *fs)
{
	struct segfs_device_info devices[SEGFS_DEVICES_MAX];
	size_t count = segfs_devices(fs, devices);
	struct segfs_info info;
	char message[256];

	segfs_info(fs, &info);
	for (size_t i = 0; i < count; i++) {
		if (!devices[i].missing)
			continue;
		snprintf(message, sizeof(message),
		         "degraded: device %" PRIu32
		         " (%s) is missing; what is on it cannot be read",
		         devices[i].index, devices[i].name);
		warn(daemon, message);
	}
	if (!info.end_missing)
		return;
	snprintf(message, sizeof(message),
	         "the log ends on a missing device; this is the state at " TID_FORMAT
	         ", and there may have been later changes",
	         info.tid);
	warn(daemon, message);
}

static int open_and_serve(const struct daemon_config *config, int ready_fd)
{
	struct daemon daemon = {.config = config, .ready_fd = ready_fd};
	const struct segfs_options options = {
		.read_only = config->flags & DAEMON_READ_ONLY,
		.no_index = config->flags & DAEMON_NO_INDEX,
		.degraded = config->flags & DAEMON_READ_ONLY,
		.background = true,
		.cache_size = config->cache_size,
		.wait_ms = config->wait_ms,
		.env = {.context = &daemon, .report = report},
	};
	struct reader reader = {.lock = PTHREAD_MUTEX_INITIALIZER};
	struct holdings holdings;
	struct volume volume;
	uint64_t at;
	int closed, rc;

	openlog("segfs", LOG_PID, LOG_DAEMON);
	set_up_signals();
	rc = volume_open(&volume, config->volume, &options);
	if (rc)
		return rc;
	rc = holdings_init(&holdings, volume.dev);
	if (rc)
		cli_fail(rc, config->volume, NULL);
	else
		rc = when_resolve(&config->when, volume.fs, config->volume, &at);
	/* Without an index, a segment that has gone could not be told from one that never was. */
	if (!rc && options.read_only && !options.no_index)
		rc = reader_start(&reader, &volume, config->volume_path, &options, &at);
	if (!rc) {
		adapter_init(&daemon.adapter, volume.fs, at, !options.read_only);
		daemon.adapter.reader = reader;
		daemon.adapter.holdings = &holdings;
		warn_if_degraded(&daemon, volume.fs);
		daemon.adapter.sync_names = config->flags & (DAEMON_SYNC | DAEMON_DIRSYNC);
		daemon.adapter.past_hidden = config->flags & DAEMON_NO_PAST;
		rc = mount_and_serve(&daemon);
		adapter_destroy(&daemon.adapter);
	}
	closed = volume_close(&volume);
	if (closed && !config->foreground)
		report(&daemon, "the last changes could not be made durable");
	return rc ? rc : closed;
}

static int await_mount(const struct daemon_config *config, pid_t child, int ready_fd)
{
	int status = 0;
	char byte;

	if (read(ready_fd, &byte, 1) == 1)
		return 0;
	/* A child that exits has said why. */
	if (waitpid(child, &status, 0) == child && WIFSIGNALED(status))
		cli_error("%s: the daemon died while mounting: %s", config->volume,
		          strsignal(WTERMSIG(status)));
	return -ECHILD;
}

int daemon_run(const struct daemon_config *config)
{
	int ends[2], rc;
	pid_t child;

	if (config->foreground)
		return open_and_serve(config, -1);
	/* A daemon that kept the caller's pipes and locks would hold up whoever waits on them. */
	closefrom(STDERR_FILENO + 1);
	if (pipe2(ends, O_CLOEXEC))
		return cli_fail(last_error(), "cannot start the daemon", NULL);
	child = fork();
	if (child == 0) {
		close(ends[0]);
		setsid();
		return open_and_serve(config, ends[1]);
	}
	rc = child < 0 ? cli_fail(last_error(), "cannot start the daemon", NULL) : 0;
	close(ends[1]);
	if (!rc)
		rc = await_mount(config, child, ends[0]);
	close(ends[0]);
	return rc;
}
