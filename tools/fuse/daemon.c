#include "tools/fuse/daemon.h"

#include "tools/fuse/session.h"
#include "tools/storage.h"
#include "tools/volume.h"

#include <fcntl.h>
#include <signal.h>
#include <stdatomic.h>
#include <sys/wait.h>
#include <unistd.h>

struct daemon {
	const struct daemon_config *config;
	struct session session;
	pthread_t main_thread;
	int ready_fd; /* the parent waits for a byte on it; -1 in the foreground */
	atomic_bool mounted;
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
		cli_log(LOG_ERR, "%s: %s", daemon->config->volume_path, message);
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
	if (!rc)
		cli_enter_background();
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

/* Call before any thread starts: they all inherit the mask, and only serve() takes the signals. */
static void set_up_signals(void)
{
	sigset_t set;

	stop_signals(&set);
	pthread_sigmask(SIG_BLOCK, &set, NULL);
	signal(SIGPIPE, SIG_IGN);
	signal(SIGXFSZ, SIG_IGN);
}

static void on_unmount(void *daemon)
{
	pthread_kill(((struct daemon *)daemon)->main_thread, SIGINT);
}

/* Serves until the mount is gone or a signal asks us to stop. */
static int serve(struct daemon *daemon)
{
	int number, stopped, rc;
	sigset_t set;

	daemon->main_thread = pthread_self();
	daemon->session.context = daemon;
	daemon->session.ended = on_unmount;
	daemon->session.report = report;
	rc = session_start(&daemon->session, daemon->config);
	if (rc)
		return rc;
	daemon->mounted = true;
	rc = detach(daemon);
	if (!rc && !daemon->config->foreground)
		cli_log(LOG_INFO, "%s: mounted on %s", daemon->config->volume_path,
		        daemon->config->dir);
	stop_signals(&set);
	if (!rc)
		sigwait(&set, &number);
	stopped = session_stop(&daemon->session);
	return rc ? rc : stopped;
}

static void warn(const struct daemon *daemon, const char *message)
{
	cli_error("%s: %s", daemon->config->volume, message);
	if (!daemon->config->foreground)
		cli_log(LOG_WARNING, "%s: %s", daemon->config->volume_path, message);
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

static int serve_writable(struct daemon *daemon, struct volume *volume)
{
	struct adapter *adapter = &daemon->session.adapter;
	struct host *host;
	int rc = host_start(volume, &host);

	if (rc)
		return rc;
	adapter_init(adapter, volume->fs, SEGFS_NOW, true);
	adapter->host = host;
	adapter->holdings = host_holdings(host);
	rc = serve(daemon);
	adapter_destroy(adapter);
	host_stop(host);
	return rc;
}

static int serve_read_only(struct daemon *daemon, struct volume *volume,
                           const struct segfs_options *options)
{
	const struct daemon_config *config = daemon->config;
	struct adapter *adapter = &daemon->session.adapter;
	struct reader reader = {.lock = PTHREAD_MUTEX_INITIALIZER};
	struct holdings holdings;
	uint64_t at;
	int rc = holdings_init(&holdings, volume->dev);

	if (rc)
		return cli_fail(rc, config->volume, NULL);
	rc = when_resolve(&config->when, volume->fs, config->volume, &at);
	/* Without an index, a segment that has gone could not be told from one that never was. */
	if (!rc && !options->no_index)
		rc = reader_start(&reader, volume, config->volume_path, options, &at);
	if (rc)
		return rc;
	adapter_init(adapter, volume->fs, at, false);
	adapter->reader = reader;
	adapter->holdings = &holdings;
	if (reader.follows)
		slave_init(adapter);
	warn_if_degraded(daemon, volume->fs);
	if (config->is_slave && reader.follows)
		warn(daemon,
		     "it is a slave, so this mount is read-only; see 'segfs replicate promote'");
	else if (config->is_slave)
		warn(daemon,
		     "it is a slave, so this mount is read-only and stays as it is now; see "
		     "'segfs replicate follow --mount' and 'promote'");
	rc = serve(daemon);
	adapter_destroy(adapter);
	return rc;
}

static struct segfs_options options_of(struct daemon *daemon)
{
	const struct daemon_config *config = daemon->config;

	return (struct segfs_options){
		.read_only = config->flags & DAEMON_READ_ONLY,
		.no_index = config->flags & DAEMON_NO_INDEX,
		.degraded = config->flags & DAEMON_READ_ONLY,
		.background = true,
		.cache_size = config->cache_size,
		.wait_ms = config->wait_ms,
		.env = {.context = daemon, .report = report},
	};
}

static int open_and_serve(struct daemon_config *config, int ready_fd)
{
	struct daemon daemon = {.config = config, .ready_fd = ready_fd};
	struct segfs_options options = options_of(&daemon);
	struct segfs_info info;
	struct volume volume;
	int closed, rc;

	openlog("segfs", LOG_PID, LOG_DAEMON);
	set_up_signals();
	rc = volume_open(&volume, config->volume, &options);
	if (rc)
		return rc;
	segfs_info(volume.fs, &info);
	/* As a reader, it leaves the volume free for a follower. */
	if (info.slave && !options.read_only) {
		config->is_slave = true;
		config->flags |= DAEMON_READ_ONLY;
		options = options_of(&daemon);
		rc = volume_close(&volume);
		if (rc || (rc = volume_open(&volume, config->volume, &options)))
			return rc;
	}
	rc = options.read_only ? serve_read_only(&daemon, &volume, &options)
	                       : serve_writable(&daemon, &volume);
	closed = volume_close(&volume);
	if (closed && !config->foreground)
		report(&daemon, "the last changes could not be made durable");
	else if (daemon.mounted && !config->foreground)
		cli_log(LOG_INFO, "%s: unmounted from %s", config->volume_path, config->dir);
	return rc ? rc : closed;
}

unsigned daemon_default_flags(void)
{
	return geteuid() ? 0 : DAEMON_ALLOW_OTHER | DAEMON_SUID | DAEMON_DEV;
}

int daemon_resolve_dir(struct daemon_config *config, const char *dir)
{
	struct statvfs host;
	struct stat st;

	/* The kernel may answer stat() on a dead mount from its cache, but never statvfs(). */
	if (!realpath(dir, config->dir) || stat(config->dir, &st) || statvfs(config->dir, &host))
		return cli_fail(last_error(), dir, control_strerror(last_error()));
	return S_ISDIR(st.st_mode) ? 0 : cli_fail(-ENOTDIR, dir, NULL);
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

int daemon_run(struct daemon_config *config)
{
	int ends[2], rc;
	pid_t child;

	if (config->foreground)
		return open_and_serve(config, -1);
	storage_rest();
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
