/* The VOLUME that `follow` or `receive` writes: opened, or made once a source has described it. */
#ifndef TOOLS_REPLICA_H
#define TOOLS_REPLICA_H

#include "replicate/follower.h"
#include "tools/cli.h"
#include "tools/fuse/follow.h"

/* Their keys are for replica_option(). */
/* clang-format off */
#define REPLICA_OPTIONS                                                                            \
	{"size", required_argument, NULL, 's'},                                                    \
	{"segment-size", required_argument, NULL, 'S'},                                            \
	{"discard-diverged", no_argument, NULL, 'D'},                                              \
	{"json", no_argument, NULL, 'j'}
/* clang-format on */

#define REPLICA_HELP                                                                               \
	"  --size N            of the image, if it has to be created; by default the\n"            \
	"                      source's\n"                                                         \
	"  --segment-size N    likewise\n"                                                         \
	"  --discard-diverged  destroy the changes in VOLUME that the source lacks\n"              \
	"  --json              print the TID reached, and the bytes taken, as JSON\n"

struct replica_volume {
	/* Set by the caller, with the rest zero. */
	const char *path;
	const char *dir;                     /* where to mount it; or NULL */
	struct replicate_follower *follower; /* or NULL; it must last until replica_close() */

	uint64_t size, segment_size;
	bool json;

	struct replicate_slave slave;
	bool exists;
	uint8_t uuid[16]; /* if it exists */
	struct volume volume;
	struct host *host;
	struct follow_mount *mount;
	uint64_t started;
};

/* Returns an exit status. */
int replica_option(const struct command *command, struct replica_volume *replica, int key,
                   const char *value);

/* Fills in `slave`. It writes only to what is a slave already. Reports. Close it in any case. */
int replica_prepare(struct replica_volume *replica);

/* Reports how taking a stream failed, with what to do about it. */
int replica_fail(const struct replica_volume *replica, int rc, const char *source,
                 const struct segfs_error *err);

/* Both report. */
int replica_close(struct replica_volume *replica);
int replica_print(const struct replica_volume *replica, const struct replicate_received *received);

#endif
