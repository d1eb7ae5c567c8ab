/*
 * The reader here holds no lock, so it keeps nothing from a mount, a prune, a repack or a repair.
 * Checksums keep it from giving wrong bytes once such a writer has moved things. A watcher closes
 * it as soon as one appears, and its slaves connect again.
 */
#include "tools/source.h"

#include "replicate/desk.h"
#include "replicate/util.h"
#include "tools/cli.h"
#include "tools/host.h"
#include "tools/mounts.h"
#include "tools/sockets.h"
#include "tools/storage.h"

#include <poll.h>
#include <sys/eventfd.h>
#include <sys/inotify.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <unistd.h>

#define CACHE_SIZE (32 * MIB)
#define RETRY_MS 10
/* For a writer that inotify misses, as through another node of a block device. */
#define LOOK_MS 250
#define CHANGES (IN_MODIFY | IN_CLOSE_WRITE | IN_ATTRIB | IN_MOVE_SELF)

struct source {
	char dir[PATH_MAX]; /* the mount point that was named; or empty */
	int bell;           /* has the watcher look again at what follows */
	pthread_t watcher;

	pthread_mutex_t lock; /* guards the rest */
	bool closing;
	char volume[PATH_MAX]; /* as last seen */
	struct volume reader;
	struct replicate_hub *hub; /* the reader's; NULL while that is closed */
	int changes;               /* its inotify */
	uint64_t stamp;            /* stands in for that on shared devices */
	struct replicate_status known;
	struct listener listener; /* tells `known` to source_recall() */

	pthread_mutex_t counting; /* guards the next; taken after the lock */
	pthread_cond_t left;
	unsigned visits;
};

struct visit {
	struct source *source;
	struct replicate_hub *hub;
	int fd;
};

/* A server's socket is named like a host's, but with a bit set that no st_dev has. */
static int identify_server(const char *volume, struct volume_id *id)
{
	int rc = volume_identify(volume, id);

	for (size_t i = 0; !rc && i < id->count; i++)
		id->at[i].dev |= UINT64_C(1) << 63;
	return rc;
}

static int set_patience(int fd)
{
	const struct timeval limit = {.tv_sec = VOLUME_WAIT_MS / 1000};

	return setsockopt(fd, SOL_SOCKET, SO_RCVTIMEO, &limit, sizeof(limit));
}

/* The question is the name of a slave to forget, or none. The answer is what was known before. */
static int ask_server(const char *volume, const char *forget, struct replicate_status *known)
{
	char name[WIRE_NAME_SIZE];
	struct volume_id id;
	struct stat st;
	int fd, rc = identify_server(volume, &id);

	if (rc)
		return rc;
	fd = sockets_connect(&id, stat(volume, &st) ? 0 : st.st_uid, HOST_REPLICATE);
	if (fd < 0)
		return fd;
	text_copy(name, sizeof(name), forget);
	rc = set_patience(fd) ? last_error() : sockets_send(fd, name, sizeof(name));
	if (!rc)
		rc = sockets_receive(fd, known, sizeof(*known));
	close(fd);
	if (!rc)
		replicate_status_clean(known);
	return rc;
}

void source_recall(const char *volume, struct replicate_status *status)
{
	struct replicate_status known;

	if (!ask_server(volume, "", &known))
		replicate_status_merge(status, &known);
}

int source_forget(const char *volume, const char *name)
{
	struct replicate_status known;

	return ask_server(volume, name, &known) ? -ENOENT
	                                        : replicate_status_forget(&known, name, NULL);
}

/* ---- The reader. Hold the lock. ---- */

static void tell_status(struct source *source)
{
	const int32_t welcome = 0;
	char name[WIRE_NAME_SIZE];
	struct hello hello;
	int fd = source->listener.fd < 0 ? -1
	                                 : accept4(source->listener.fd, NULL, NULL, SOCK_CLOEXEC);

	if (fd < 0)
		return;
	if (source->hub)
		replicate_hub_status(source->hub, &source->known);
	if (sockets_peer_is_admin(fd) && !set_patience(fd) &&
	    !sockets_receive(fd, &hello, sizeof(hello)) && hello.version == SOCKETS_VERSION &&
	    !sockets_send(fd, &welcome, sizeof(welcome)) &&
	    !sockets_receive(fd, name, sizeof(name)) &&
	    !sockets_send(fd, &source->known, sizeof(source->known))) {
		name[sizeof(name) - 1] = '\0';
		(void)replicate_status_forget(&source->known, name, NULL);
		if (source->hub)
			(void)replicate_hub_forget(source->hub, name, NULL);
	}
	close(fd);
}

static void close_reader(struct source *source)
{
	if (source->hub) {
		replicate_hub_stop(source->hub);
		pthread_mutex_lock(&source->counting);
		while (source->visits)
			pthread_cond_wait(&source->left, &source->counting);
		pthread_mutex_unlock(&source->counting);
		replicate_hub_status(source->hub, &source->known);
		replicate_hub_free(source->hub);
		source->hub = NULL;
	}
	volume_close(&source->reader);
	if (source->changes >= 0)
		close(source->changes);
	source->changes = -1;
}

/* What is known of one volume's slaves must not be told of another's. */
static void listen_for_status(struct source *source)
{
	struct volume_id id;

	if (identify_server(source->volume, &id) ||
	    (source->listener.fd >= 0 && volume_id_equal(&id, &source->listener.names)))
		return;
	sockets_close(&source->listener);
	memset(&source->known, 0, sizeof(source->known));
	/* Without it, `status` shows what the volume has stored. */
	(void)sockets_listen(&source->listener, &id);
}

static int watch_devices(struct source *source, struct segfs_error *err)
{
	struct paths paths;
	int rc = paths_split(source->volume, &paths);

	if (!rc && (source->changes = inotify_init1(IN_CLOEXEC | IN_NONBLOCK)) < 0)
		rc = last_error();
	for (size_t i = 0; !rc && i < paths.count; i++) {
		if (!storage_is_shared(paths.at[i]) &&
		    inotify_add_watch(source->changes, paths.at[i], CHANGES) < 0)
			rc = last_error();
	}
	return rc ? error_sys(err, rc, "cannot watch the source for changes") : 0;
}

static bool is_overtaken(const struct source *source)
{
	uint64_t stamp;

	return !fd_await(source->changes, POLLIN, -1, 0) ||
	       !volume_await_writer(source->volume, 0) ||
	       (source->reader.fs &&
	        (storage_stamp(source->reader.dev, &stamp) || stamp != source->stamp));
}

static int open_reader(struct source *source, struct segfs_error *err)
{
	const struct segfs_options options = {.read_only = true, .cache_size = CACHE_SIZE};
	struct segfs_device *list, *dev;
	int rc = watch_devices(source, err);

	if (rc)
		return rc;
	rc = volume_open_device(source->volume, false, &list);
	if (rc)
		return error_set(err, rc, "the source cannot be opened; see its server's log");
	list->lock = NULL;
	for (size_t i = 0; (dev = segfs_devices_get(list, i)); i++)
		dev->lock = NULL;
	source->reader = (struct volume){.name = source->volume, .dev = list};
	rc = storage_stamp(list, &source->stamp);
	rc = rc ? error_sys(err, rc, "cannot watch the source for changes")
	        : segfs_open(list, &options, &source->reader.fs, err);
	if (rc)
		list->close(list);
	if (is_overtaken(source))
		return error_set(err, -ENOTCONN, "the source is being opened for writing");
	if (rc)
		return rc;
	source->hub = replicate_hub_new(source->reader.fs, NULL);
	if (!source->hub)
		return error_sys(err, -ENOMEM, "cannot open the source");
	listen_for_status(source);
	replicate_hub_recall(source->hub, &source->known);
	return 0;
}

static void *run_visit(void *context)
{
	struct visit *visit = context;
	struct source *source = visit->source;

	replicate_hub_serve(visit->hub, visit->fd);
	close(visit->fd);
	free(visit);
	pthread_mutex_lock(&source->counting);
	source->visits--;
	pthread_cond_broadcast(&source->left);
	pthread_mutex_unlock(&source->counting);
	return NULL;
}

static int start_visit(struct source *source)
{
	struct visit *visit = malloc(sizeof(*visit));
	pthread_t thread;
	int ends[2], rc;

	if (!visit || socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends)) {
		rc = last_error();
		free(visit);
		return rc;
	}
	*visit = (struct visit){source, source->hub, ends[0]};
	pthread_mutex_lock(&source->counting);
	rc = thread_spawn(&thread, run_visit, visit);
	source->visits += !rc;
	pthread_mutex_unlock(&source->counting);
	if (!rc) {
		pthread_detach(thread);
		return ends[1];
	}
	close(ends[0]);
	close(ends[1]);
	free(visit);
	return rc;
}

static int connect_reader(struct source *source, struct segfs_error *err)
{
	int rc = 0;

	if (source->hub && is_overtaken(source))
		close_reader(source);
	if (!source->hub && (rc = open_reader(source, err)))
		close_reader(source);
	if (!rc && (rc = start_visit(source)) < 0)
		error_sys(err, rc, "the server cannot start a session");
	fd_ring(source->bell);
	return rc;
}

static bool has_visits(struct source *source)
{
	bool any;

	pthread_mutex_lock(&source->counting);
	any = source->visits;
	pthread_mutex_unlock(&source->counting);
	return any;
}

static void *run_watcher(void *context)
{
	struct source *source = context;
	eventfd_t rings;

	pthread_mutex_lock(&source->lock);
	while (!source->closing) {
		struct pollfd fds[] = {{source->bell, POLLIN, 0},
		                       {source->changes, POLLIN, 0},
		                       {source->listener.fd, POLLIN, 0}};
		int ms = source->hub ? LOOK_MS : -1;

		pthread_mutex_unlock(&source->lock);
		(void)poll(fds, ARRAY_SIZE(fds), ms);
		(void)eventfd_read(source->bell, &rings);
		pthread_mutex_lock(&source->lock);
		if (source->hub && (!has_visits(source) || is_overtaken(source)))
			close_reader(source);
		if (fds[2].revents)
			tell_status(source);
	}
	close_reader(source);
	pthread_mutex_unlock(&source->lock);
	return NULL;
}

/* ---- Finding the volume ---- */

/*
 * Reads only the mount table, since even a glance at a mount can make umount fail. Once nothing
 * is mounted there, the volume stays the last that was. Returns whether a writer is.
 */
static bool find_volume(struct source *source, char volume[PATH_MAX])
{
	struct mount_entry entry;
	bool mounted = *source->dir && !mounts_find_above(source->dir, &entry) &&
	               !strcmp(entry.dir, source->dir);

	pthread_mutex_lock(&source->lock);
	if (mounted && strcmp(source->volume, entry.volume) != 0) {
		close_reader(source);
		memcpy(source->volume, entry.volume, PATH_MAX);
	}
	memcpy(volume, source->volume, PATH_MAX);
	pthread_mutex_unlock(&source->lock);
	return mounted && !entry.read_only;
}

static int connect_once(struct source *source, struct segfs_error *err)
{
	struct segfs_error why = {0};
	char volume[PATH_MAX];
	bool writer = find_volume(source, volume);
	int fd = host_connect(volume, HOST_REPLICATE, &why);

	/* The table has the devices that it was mounted with, which may all have been replaced. */
	if (writer && (fd == -ESRCH || fd == -ENOENT)) {
		int other = host_connect(source->dir, HOST_REPLICATE, NULL);

		fd = other < 0 ? fd : other;
	}
	if (fd != -ESRCH)
		return fd < 0 ? error_set(err, fd, "the source: %.240s", why.message) : fd;
	pthread_mutex_lock(&source->lock);
	fd = connect_reader(source, err);
	pthread_mutex_unlock(&source->lock);
	return fd;
}

int source_connect(void *source, struct segfs_error *err)
{
	uint64_t deadline = steady_after(VOLUME_WAIT_MS);
	int fd;

	while ((fd = connect_once(source, err)) == -ENOTCONN && steady_now() < deadline)
		(void)poll(NULL, 0, RETRY_MS);
	return fd;
}

static int locate_volume(struct source *source, const char *volume)
{
	char path[PATH_MAX];
	struct paths paths;
	int rc = paths_split(volume, &paths);

	if (rc)
		return cli_fail(rc, volume, paths_strerror(rc));
	for (size_t i = 0; i < paths.count; i++) {
		rc = storage_resolve(paths.at[i], path);
		if (!rc)
			rc = paths_append(source->volume, path, paths.count == 1);
		if (rc)
			return cli_fail(rc, paths.at[i], NULL);
	}
	return 0;
}

static int locate_source(struct source *source, const char *fs)
{
	const struct segfs_options options = {.read_only = true};
	struct segfs_error err = {0};
	struct mount_entry entry;
	struct volume trial;
	int fd = host_connect(fs, HOST_REPLICATE, &err), rc = 0;

	if (fd >= 0)
		close(fd);
	else if (fd != -ESRCH && fd != -ENOTCONN)
		return cli_fail(fd, fs, err.message);
	if (!mounts_find_dir(fs, &entry)) {
		memcpy(source->dir, entry.dir, PATH_MAX);
		memcpy(source->volume, entry.volume, PATH_MAX);
		return 0;
	}
	if (fd == -ESRCH && !(rc = volume_open(&trial, fs, &options)))
		rc = volume_close(&trial);
	return rc ? rc : locate_volume(source, fs);
}

int source_open(const char *fs, struct source **opened)
{
	struct source *source = calloc(1, sizeof(*source));
	int rc;

	if (!source)
		return cli_fail(-ENOMEM, fs, NULL);
	pthread_mutex_init(&source->lock, NULL);
	pthread_mutex_init(&source->counting, NULL);
	pthread_cond_init(&source->left, NULL);
	source->changes = source->listener.fd = -1;
	source->bell = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
	rc = source->bell < 0 ? cli_fail(last_error(), fs, NULL) : locate_source(source, fs);
	if (!rc && (rc = thread_spawn(&source->watcher, run_watcher, source)))
		cli_fail(rc, "cannot start a thread", NULL);
	if (!rc) {
		*opened = source;
		return 0;
	}
	if (source->bell >= 0)
		close(source->bell);
	free(source);
	return rc;
}

void source_close(struct source *source)
{
	pthread_mutex_lock(&source->lock);
	source->closing = true;
	pthread_mutex_unlock(&source->lock);
	fd_ring(source->bell);
	pthread_join(source->watcher, NULL);
	sockets_close(&source->listener);
	close(source->bell);
	free(source);
}
