/*
 * The host of a volume is the process that has it open for writing: a mount's daemon, or a
 * follower. It listens on a local socket, and serves each connection on a thread of its own.
 * Only root and the host's own user are let in. A connection never keeps a mount busy.
 *
 * To add a service: give it a name here, and a line in the table in host.c.
 */
#ifndef TOOLS_HOST_H
#define TOOLS_HOST_H

#include "tools/volume.h"

enum host_service {
	HOST_CONTROL,   /* tools/control.h, for a volume that is not mounted */
	HOST_REPLICATE, /* replicate_hub_serve() */
	HOST_FOLLOWER,  /* whatever a follower has given to host_offer() */
	HOST_HEAL,      /* tools/host_heal.h */
	HOST_SERVICES,
};

/*
 * Gives a blocking stream socket to the host of FS, a mount point or a VOLUME. Prints nothing, and
 * explains a failure in `err`.
 *
 * -ESRCH       no process has the volume open for writing
 * -ENOTCONN    one has, but it cannot be reached now: it may be starting or closing
 * -EACCES      it is another user's
 * -EOPNOTSUPP  it does not offer this service
 */
int host_connect(const char *fs, enum host_service service, struct segfs_error *err);

struct holdings;
struct host;
struct replicate_hub;

/*
 * For a volume that is open for writing. Makes its hub, and starts to serve; if no socket can be
 * made, it goes on without. Its threads take no signals. Reports.
 */
int host_start(struct volume *volume, struct host **started);

/* Shuts every connection down, waits for its thread, and frees the hub. NULL is fine. */
void host_stop(struct host *host);

/* Serves one connection, and must return soon after that is shut down. It does not close `fd`. */
typedef void host_server(void *context, int fd);

/* Starts to offer a service that the table lacks. `context` must last until host_stop(). */
void host_offer(struct host *host, enum host_service service, host_server *serve, void *context);

struct replicate_hub *host_hub(struct host *host);
struct segfs *host_fs(struct host *host);
struct holdings *host_holdings(struct host *host);

/*
 * Before mounting. A request that went round the mount would leave the kernel's caches wrong, or
 * just after umount(8) reach a process that is about to end.
 */
void host_refuse_control(struct host *host);

/* What a writable mount does for its host. They are as in struct replicate_hub_hooks. */
struct host_mount {
	void *context;
	int (*fetch)(void *context);
	void (*report)(void *context, const char *message); /* may be NULL */
};

/* With NULL, waits until the mount is no longer in use. It must last until then. */
void host_set_mount(struct host *host, const struct host_mount *mount);

#endif
