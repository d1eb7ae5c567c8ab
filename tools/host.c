#include "tools/host.h"

#include "replicate/hub.h"
#include "replicate/util.h"
#include "snapshot/util.h"
#include "tools/cli.h"
#include "tools/host_control.h"
#include "tools/host_heal.h"
#include "tools/mounts.h"
#include "tools/sockets.h"
#include "tools/storage.h"

#include <poll.h>
#include <stdatomic.h>
#include <sys/socket.h>
#include <unistd.h>

#define CONNECTIONS_MAX 256
/* When accept(2) lacks descriptors or memory, the socket stays readable. */
#define SHORTAGE_PAUSE_MS 100

struct connection {
	struct host *host;
	pthread_t thread;
	int fd; /* -1 once its thread has only to be joined */
	uint32_t service;
	struct connection *next;
};

struct offer {
	host_server *serve;
	void *context;
};

struct host {
	struct volume *volume;
	struct holdings holdings;
	struct replicate_hub *hub;
	struct listener listener;
	pthread_t doorman;
	atomic_bool stopping;

	pthread_rwlock_t mount_lock; /* guards the next, and is held while that is called */
	const struct host_mount *mount;

	pthread_mutex_t lock; /* guards what follows */
	pthread_cond_t ended;
	struct offer offers[HOST_SERVICES];
	struct connection *connections;
};

static void serve_control(void *context, int fd)
{
	struct host *host = context;

	host_control_serve(host->volume->fs, &host->holdings, fd);
}

static void serve_replicate(void *host, int fd)
{
	replicate_hub_serve(host_hub(host), fd);
}

static void serve_heal(void *host, int fd)
{
	host_heal_serve(host_fs(host), fd);
}

/* Each gets the host as its context. */
static host_server *const services[HOST_SERVICES] = {
	[HOST_CONTROL] = serve_control,
	[HOST_REPLICATE] = serve_replicate,
	[HOST_HEAL] = serve_heal,
};

static int32_t admit(struct connection *connection, const struct hello *hello, struct offer *offer)
{
	struct host *host = connection->host;
	char volume[PATH_MAX];
	struct volume_id id;

	if (hello->version != SOCKETS_VERSION || hello->service >= HOST_SERVICES)
		return -EOPNOTSUPP;
	holdings_describe(&host->holdings, &id, volume);
	if (!volume_id_equal(&id, &hello->volume))
		return -ENOTCONN;
	pthread_mutex_lock(&host->lock);
	connection->service = hello->service;
	*offer = host->offers[hello->service];
	pthread_mutex_unlock(&host->lock);
	return offer->serve ? 0 : -EOPNOTSUPP;
}

static void *converse(void *context)
{
	struct connection *connection = context;
	struct host *host = connection->host;
	struct offer offer = {0};
	struct hello hello;

	if (!sockets_receive(connection->fd, &hello, sizeof(hello))) {
		int32_t answer = admit(connection, &hello, &offer);

		if (!sockets_send(connection->fd, &answer, sizeof(answer)) && !answer)
			offer.serve(offer.context, connection->fd);
	}
	pthread_mutex_lock(&host->lock);
	close(connection->fd);
	connection->fd = -1;
	pthread_cond_broadcast(&host->ended);
	pthread_mutex_unlock(&host->lock);
	return NULL;
}

/* Hold the lock, which a finished thread needs no more. Returns how many are left. */
static unsigned reap(struct host *host)
{
	unsigned count = 0;

	for (struct connection **link = &host->connections, *each; (each = *link);) {
		if (each->fd >= 0) {
			link = &each->next;
			count++;
			continue;
		}
		*link = each->next;
		pthread_join(each->thread, NULL);
		free(each);
	}
	return count;
}

static bool let_in(struct host *host, int fd)
{
	struct connection *connection = malloc(sizeof(*connection));
	bool started;

	if (!connection)
		return false;
	pthread_mutex_lock(&host->lock);
	*connection = (struct connection){.host = host, .fd = fd, .service = HOST_SERVICES};
	started = reap(host) < CONNECTIONS_MAX &&
	          !thread_spawn(&connection->thread, converse, connection);
	if (started) {
		connection->next = host->connections;
		host->connections = connection;
	}
	pthread_mutex_unlock(&host->lock);
	if (!started)
		free(connection);
	return started;
}

static void *keep_door(void *context)
{
	struct host *host = context;
	struct pollfd door = {.fd = host->listener.fd, .events = POLLIN};

	while (!host->stopping) {
		int fd = accept4(door.fd, NULL, NULL, SOCK_CLOEXEC);

		if (fd < 0 && errno == EAGAIN)
			(void)poll(&door, 1, -1);
		else if (fd < 0 && !host->stopping)
			(void)poll(NULL, 0, SHORTAGE_PAUSE_MS);
		else if (fd >= 0 && !(sockets_peer_is_admin(fd) && let_in(host, fd)))
			close(fd);
	}
	return NULL;
}

static int fetch(void *context)
{
	struct host *host = context;
	int rc;

	pthread_rwlock_rdlock(&host->mount_lock);
	rc = host->mount ? host->mount->fetch(host->mount->context) : 0;
	pthread_rwlock_unlock(&host->mount_lock);
	return rc;
}

static void report(void *context, const char *message)
{
	struct host *host = context;

	pthread_rwlock_rdlock(&host->mount_lock);
	if (host->mount && host->mount->report)
		host->mount->report(host->mount->context, message);
	else
		cli_error("%s: %s", host->volume->name, message);
	pthread_rwlock_unlock(&host->mount_lock);
}

static void on_devices_changed(void *host, const struct volume_id *id)
{
	sockets_rename(&((struct host *)host)->listener, id);
}

static void open_door(struct host *host)
{
	int rc = sockets_listen(&host->listener, &host->holdings.id);

	if (!rc)
		rc = thread_spawn(&host->doorman, keep_door, host);
	if (!rc)
		return;
	sockets_close(&host->listener);
	cli_log(LOG_WARNING, "%s: no socket in /run/segfs or /tmp, so it cannot be replicated: %s",
	        host->holdings.volume, strerror(-rc));
}

int host_start(struct volume *volume, struct host **started)
{
	struct host *host = malloc(sizeof(*host));
	const struct replicate_hub_hooks hooks = {
		.context = host, .fetch = fetch, .report = report};
	int rc;

	*started = NULL;
	if (!host)
		return cli_fail(-ENOMEM, volume->name, NULL);
	*host = (struct host){.volume = volume,
	                      .mount_lock = PTHREAD_RWLOCK_INITIALIZER,
	                      .lock = PTHREAD_MUTEX_INITIALIZER,
	                      .ended = PTHREAD_COND_INITIALIZER};
	rc = holdings_init(&host->holdings, volume->dev);
	if (!rc && !(host->hub = replicate_hub_new(volume->fs, &hooks)))
		rc = -ENOMEM;
	if (rc) {
		free(host);
		return cli_fail(rc, volume->name, NULL);
	}
	host->holdings.changed = on_devices_changed;
	host->holdings.context = host;
	for (size_t i = 0; i < HOST_SERVICES; i++)
		host->offers[i] = (struct offer){services[i], host};
	open_door(host);
	*started = host;
	return 0;
}

/* Ends the connections to one service, or with HOST_SERVICES all, and waits for them. */
static void hang_up(struct host *host, uint32_t service)
{
	bool left;

	pthread_mutex_lock(&host->lock);
	do {
		left = false;
		for (const struct connection *each = host->connections; each; each = each->next) {
			if (each->fd >= 0 &&
			    (service == HOST_SERVICES || each->service == service)) {
				shutdown(each->fd, SHUT_RDWR);
				left = true;
			}
		}
	} while (left && !pthread_cond_wait(&host->ended, &host->lock));
	reap(host);
	pthread_mutex_unlock(&host->lock);
}

void host_stop(struct host *host)
{
	if (!host)
		return;
	host->stopping = true;
	if (host->listener.fd >= 0) {
		shutdown(host->listener.fd, SHUT_RDWR);
		pthread_join(host->doorman, NULL);
	}
	replicate_hub_stop(host->hub);
	hang_up(host, HOST_SERVICES);
	sockets_close(&host->listener);
	replicate_hub_free(host->hub);
	free(host);
}

void host_offer(struct host *host, enum host_service service, host_server *serve, void *context)
{
	pthread_mutex_lock(&host->lock);
	host->offers[service] = (struct offer){serve, context};
	pthread_mutex_unlock(&host->lock);
}

void host_refuse_control(struct host *host)
{
	host_offer(host, HOST_CONTROL, NULL, NULL);
	hang_up(host, HOST_CONTROL);
}

void host_set_mount(struct host *host, const struct host_mount *mount)
{
	pthread_rwlock_wrlock(&host->mount_lock);
	host->mount = mount;
	pthread_rwlock_unlock(&host->mount_lock);
}

struct replicate_hub *host_hub(struct host *host)
{
	return host->hub;
}

struct segfs *host_fs(struct host *host)
{
	return host->volume->fs;
}

struct holdings *host_holdings(struct host *host)
{
	return &host->holdings;
}

static int explain_refusal(int rc, struct segfs_error *err)
{
	switch (rc) {
	case -ESRCH:
		return error_set(err, rc, "no process has it open for writing");
	case -ENOTCONN:
		return error_set(err, rc, "the process that has it open does not answer");
	case -EACCES:
		return error_set(
			err, rc,
			"permission denied: only root and the user who has it open may do this");
	case -EOPNOTSUPP:
		return error_set(err, rc, "the process that has it open does not offer this");
	default:
		return rc < 0 ? error_set(err, rc, "%s", strerror(-rc)) : rc;
	}
}

/* A mount says whose it is, so it may be that of anybody who can write to the volume. */
static int connect_mount(const char *dir, enum host_service service, struct segfs_error *err)
{
	struct control_status status;
	struct mount_entry entry;
	int fd, rc = mounts_find_dir(dir, &entry);

	if (rc == -EMEDIUMTYPE)
		return error_set(err, rc, "neither a segfs mount point nor a volume");
	if (rc)
		return error_set(err, rc, "%s", control_strerror(rc));
	fd = control_open(entry.dir, &status);
	if (fd < 0)
		return error_set(err, fd, "%s", control_strerror(fd));
	close(fd);
	return explain_refusal(status.writer ? sockets_connect(&status.volume, status.uid, service)
	                                     : sockets_connect_volume(status.volume_path, service),
	                       err);
}

/* Of a shared device, an errno alone would say too little. */
static int connect_shared(const char *volume, enum host_service service, struct segfs_error *err)
{
	struct segfs_device *dev;
	struct paths paths;
	int rc = sockets_connect_volume(volume, service);

	if (rc == -ENOTCONN && volume_is_written_elsewhere(volume))
		return error_set(err, rc, "its writer is on another host; run this there");
	if (rc < 0 && rc != -ESRCH && !paths_split(volume, &paths)) {
		int failed = storage_open(paths.at[0], 0, &dev, err);

		if (failed)
			return failed;
		dev->close(dev);
	}
	return explain_refusal(rc, err);
}

int host_connect(const char *fs, enum host_service service, struct segfs_error *err)
{
	struct stat st;
	int rc;

	if (storage_is_shared(fs))
		return connect_shared(fs, service, err);
	rc = stat(fs, &st) ? last_error() : 0;
	if (rc == -ENOTCONN || (!rc && S_ISDIR(st.st_mode)))
		return connect_mount(fs, service, err);
	return explain_refusal(sockets_connect_volume(fs, service), err);
}
