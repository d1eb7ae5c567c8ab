/*
 * Where hosts (host.h) listen. Nothing here prints.
 *
 * 1. A socket has a name for each device of its volume, made from its struct device_id. So two
 *    copies of an image differ, and any path to one device leads to the same name.
 * 2. The names lie in a directory that only the host's user can change: /run/segfs for root, and
 *    otherwise /tmp/segfs-UID-XXXXXX, whose random end nobody can take first.
 * 3. Each end asks the kernel who the other is.
 */
#ifndef TOOLS_SOCKETS_H
#define TOOLS_SOCKETS_H

#include "tools/paths.h"

#define SOCKETS_DIR_MAX 48
#define SOCKETS_VERSION UINT32_C(0x73676801)

struct listener {
	int fd; /* does not block; -1 if there is none */
	char dir[SOCKETS_DIR_MAX];
	struct volume_id names;
};

/* A client's first bytes. The answer is an int32_t: 0, or a negative errno. */
struct hello {
	uint32_t version, service;
	struct volume_id volume;
};

/* Only for the holder of the volume's write lock. Removes the names that dead hosts have left. */
int sockets_listen(struct listener *listener, const struct volume_id *id);
/* For when the volume has gained or lost a device. */
void sockets_rename(struct listener *listener, const struct volume_id *id);
void sockets_close(struct listener *listener);

/* Whether the other end is root, or this process's user. */
bool sockets_peer_is_admin(int fd);

/*
 * Connects to a host that runs as root, as this process's user or as `owner`, and greets it.
 * Returns the descriptor; -ENOTCONN if none answers, or -EACCES, or the host's refusal.
 */
int sockets_connect(const struct volume_id *id, uid_t owner, uint32_t service);
/* Likewise. The owner is that of the volume's first device. -ESRCH if it has no writer. */
int sockets_connect_volume(const char *volume, uint32_t service);

/* Each moves all the bytes, or gives -ENOTCONN. */
int sockets_send(int fd, const void *bytes, size_t size);
int sockets_receive(int fd, void *bytes, size_t size);

#endif
