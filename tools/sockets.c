#include "tools/sockets.h"

#include "tools/cli.h"
#include "tools/volume.h"

#include <dirent.h>
#include <fcntl.h>
#include <glob.h>
#include <sys/file.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <unistd.h>

#define ROOT_DIR "/run/segfs"
/* Not $TMPDIR or $XDG_RUNTIME_DIR: root must find it too, and a mount outlives a login. */
#define USER_DIR "/tmp/segfs-%u-%s"
/* Others can learn that a name exists, but cannot open the directory to hold its lock. */
#define DIR_MODE 0711
#define GREETING_SECONDS 10

static struct sockaddr_un address_of(const char *dir, struct device_id id)
{
	struct sockaddr_un address = {.sun_family = AF_UNIX};

	snprintf(address.sun_path, sizeof(address.sun_path), "%.*s/%" PRIx64 "-%" PRIx64,
	         SOCKETS_DIR_MAX, dir, id.dev, id.ino);
	return address;
}

static bool belongs_to(const char *dir, uid_t uid)
{
	struct stat st;

	return strlen(dir) < SOCKETS_DIR_MAX && !lstat(dir, &st) && S_ISDIR(st.st_mode) &&
	       st.st_uid == uid && !(st.st_mode & (S_IWGRP | S_IWOTH));
}

/* Visits the user's directories, for as long as that gives -ENOTCONN. */
static int each_dir(uid_t uid, int (*visit)(const char *dir, uid_t uid, void *context),
                    void *context)
{
	int rc = belongs_to(ROOT_DIR, uid) ? visit(ROOT_DIR, uid, context) : -ENOTCONN;
	char pattern[SOCKETS_DIR_MAX];
	glob_t found;

	snprintf(pattern, sizeof(pattern), USER_DIR, uid, "??????");
	if (rc != -ENOTCONN || glob(pattern, 0, NULL, &found))
		return rc;
	for (size_t i = 0; rc == -ENOTCONN && i < found.gl_pathc; i++) {
		if (belongs_to(found.gl_pathv[i], uid))
			rc = visit(found.gl_pathv[i], uid, context);
	}
	globfree(&found);
	return rc;
}

static bool is_abandoned(const struct sockaddr_un *address)
{
	int fd = socket(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
	bool refused;

	if (fd < 0)
		return false;
	refused = connect(fd, (const struct sockaddr *)address, sizeof(*address)) &&
	          errno == ECONNREFUSED;
	close(fd);
	return refused;
}

static void sweep(const char *dir, DIR *listing)
{
	for (const struct dirent *entry; (entry = readdir(listing));) {
		struct sockaddr_un address = {.sun_family = AF_UNIX};
		int len = snprintf(address.sun_path, sizeof(address.sun_path), "%s/%s", dir,
		                   entry->d_name);

		if (entry->d_type == DT_SOCK && len < (int)sizeof(address.sun_path) &&
		    is_abandoned(&address))
			unlink(address.sun_path);
	}
}

static int bind_first(struct listener *listener)
{
	const struct sockaddr_un address = address_of(listener->dir, listener->names.at[0]);
	int rc, fd = socket(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);

	if (fd < 0)
		return last_error();
	unlink(address.sun_path);
	if (bind(fd, (const struct sockaddr *)&address, sizeof(address)) ||
	    chmod(address.sun_path, S_IRUSR | S_IWUSR) || listen(fd, SOMAXCONN)) {
		rc = last_error();
		close(fd);
		return rc;
	}
	listener->fd = fd;
	return 0;
}

/* The lock keeps a sweep from taking a socket that is bound but not yet listening. */
static int listen_in(const char *dir, uid_t uid, void *context)
{
	struct listener *listener = context;
	DIR *listing = opendir(dir);
	int rc;

	(void)uid;
	if (!listing)
		return -ENOTCONN;
	snprintf(listener->dir, sizeof(listener->dir), "%s", dir);
	if (!flock(dirfd(listing), LOCK_EX))
		sweep(dir, listing);
	rc = bind_first(listener);
	closedir(listing);
	return rc ? -ENOTCONN : 0;
}

int sockets_listen(struct listener *listener, const struct volume_id *id)
{
	char dir[SOCKETS_DIR_MAX];
	uid_t uid = geteuid();
	int rc;

	*listener = (struct listener){.fd = -1, .names = {1, {id->at[0]}}};
	if (!uid && !mkdir(ROOT_DIR, S_IRWXU))
		(void)chmod(ROOT_DIR, DIR_MODE);
	rc = each_dir(uid, listen_in, listener);
	if (rc) {
		snprintf(dir, sizeof(dir), USER_DIR, uid, "XXXXXX");
		if (!mkdtemp(dir))
			return last_error();
		rc = chmod(dir, DIR_MODE) ? last_error() : listen_in(dir, uid, listener);
		if (rc)
			rmdir(dir);
	}
	if (!rc)
		sockets_rename(listener, id);
	return rc;
}

static bool has_device(const struct volume_id *id, struct device_id device)
{
	return volume_id_equal(id, &(struct volume_id){1, {device}});
}

void sockets_rename(struct listener *listener, const struct volume_id *id)
{
	const struct sockaddr_un first = address_of(listener->dir, listener->names.at[0]);
	struct volume_id named = {0};

	if (listener->fd < 0 || !listener->names.count)
		return;
	for (size_t i = 0; i < id->count; i++) {
		const struct sockaddr_un each = address_of(listener->dir, id->at[i]);

		if (!has_device(&listener->names, id->at[i])) {
			unlink(each.sun_path);
			if (link(first.sun_path, each.sun_path))
				continue;
		}
		named.at[named.count++] = id->at[i];
	}
	for (size_t i = 0; i < listener->names.count; i++) {
		const struct sockaddr_un each = address_of(listener->dir, listener->names.at[i]);

		if (!has_device(id, listener->names.at[i]))
			unlink(each.sun_path);
	}
	listener->names = named;
}

void sockets_close(struct listener *listener)
{
	sockets_rename(listener, &(struct volume_id){0});
	if (listener->fd >= 0)
		close(listener->fd);
	listener->fd = -1;
}

static bool peer_is(int fd, uid_t uid)
{
	struct ucred peer;
	socklen_t size = sizeof(peer);

	return !getsockopt(fd, SOL_SOCKET, SO_PEERCRED, &peer, &size) && peer.uid == uid;
}

bool sockets_peer_is_admin(int fd)
{
	return peer_is(fd, 0) || peer_is(fd, geteuid());
}

int sockets_send(int fd, const void *bytes, size_t size)
{
	for (size_t done = 0; done < size;) {
		ssize_t len = send(fd, (const char *)bytes + done, size - done, MSG_NOSIGNAL);

		if (len < 0 && errno != EINTR)
			return -ENOTCONN;
		done += len < 0 ? 0 : (size_t)len;
	}
	return 0;
}

int sockets_receive(int fd, void *bytes, size_t size)
{
	for (size_t done = 0; done < size;) {
		ssize_t len = recv(fd, (char *)bytes + done, size - done, 0);

		if (!len || (len < 0 && errno != EINTR))
			return -ENOTCONN;
		done += len < 0 ? 0 : (size_t)len;
	}
	return 0;
}

static int set_patience(int fd, time_t seconds)
{
	const struct timeval limit = {.tv_sec = seconds};

	if (setsockopt(fd, SOL_SOCKET, SO_SNDTIMEO, &limit, sizeof(limit)) ||
	    setsockopt(fd, SOL_SOCKET, SO_RCVTIMEO, &limit, sizeof(limit)))
		return last_error();
	return 0;
}

static int greet(int fd, const struct sockaddr_un *address, uid_t uid, const struct hello *hello)
{
	int32_t answer = 0;
	int rc = set_patience(fd, GREETING_SECONDS);

	if (rc)
		return rc;
	if (connect(fd, (const struct sockaddr *)address, sizeof(*address)))
		return errno == EACCES ? -EACCES : -ENOTCONN;
	rc = peer_is(fd, uid) ? sockets_send(fd, hello, sizeof(*hello)) : -ENOTCONN;
	if (!rc)
		rc = sockets_receive(fd, &answer, sizeof(answer));
	if (!rc && answer)
		rc = answer < 0 ? answer : -EPROTO;
	return rc ? rc : set_patience(fd, 0);
}

static int connect_in(const char *dir, uid_t uid, void *context)
{
	const struct hello *hello = context;
	int rc = -ENOTCONN;

	for (size_t i = 0; rc == -ENOTCONN && i < hello->volume.count; i++) {
		const struct sockaddr_un address = address_of(dir, hello->volume.at[i]);
		int fd = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);

		if (fd < 0)
			return last_error();
		rc = greet(fd, &address, uid, hello);
		if (!rc)
			return fd;
		close(fd);
	}
	return rc;
}

int sockets_connect(const struct volume_id *id, uid_t owner, uint32_t service)
{
	struct hello hello = {SOCKETS_VERSION, service, *id};
	uid_t self = geteuid();
	int rc;

	if (id->count > SEGFS_DEVICES_MAX)
		return -EPROTO;
	/* Our own first: a name that a dead host of root's has left would give us EACCES. */
	rc = each_dir(self, connect_in, &hello);
	if (rc == -ENOTCONN && self)
		rc = each_dir(0, connect_in, &hello);
	if (rc == -ENOTCONN && owner && owner != self)
		rc = each_dir(owner, connect_in, &hello);
	return rc;
}

int sockets_connect_volume(const char *volume, uint32_t service)
{
	struct volume_id id;
	struct paths paths;
	struct stat st;
	int rc = paths_split(volume, &paths);

	if (!rc)
		rc = volume_identify(volume, &id);
	if (rc)
		return rc;
	rc = sockets_connect(&id, stat(paths.at[0], &st) ? 0 : st.st_uid, service);
	if (rc != -ENOTCONN && rc != -EACCES)
		return rc;
	/* To volume_await_writer(), a device that cannot be opened has no writer. */
	if (rc == -EACCES && faccessat(AT_FDCWD, paths.at[0], R_OK, AT_EACCESS))
		return rc;
	return volume_await_writer(volume, 0) ? -ESRCH : rc;
}
