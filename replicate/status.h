/* What is known of a volume's replication. Times are nanoseconds since 1970, and 0 is never. */
#ifndef REPLICATE_STATUS_H
#define REPLICATE_STATUS_H

#include "replicate/wire.h"

#define REPLICATE_SLAVES_MAX 64

enum replicate_state {
	REPLICATE_DISCONNECTED,
	REPLICATE_CATCHING_UP,
	REPLICATE_LEVEL,
	REPLICATE_FULL,
	REPLICATE_STATES,
};

/* How one slave stands with its source, as either of them sees it. */
struct replicate_standing {
	char name[WIRE_NAME_SIZE];    /* the slave's; empty if there is nothing to tell */
	char address[WIRE_NAME_SIZE]; /* of the other end */
	char error[sizeof(struct segfs_error)];
	uint64_t state;      /* enum replicate_state */
	uint64_t cursor;     /* the TID that the slave has */
	uint64_t source_tid; /* the newest that the source is known to have */
	uint64_t bytes;      /* of the stream, over all connections */
	uint64_t contact;
	uint64_t success; /* the slave has all that was durable on the source at this time */
	uint64_t failure; /* when `error` happened */
};

struct replicate_status {
	uint64_t slave, following; /* flags */
	uint64_t tid;
	uint64_t sync_ms, timeouts;
	uint64_t missed; /* the newest TID that fsync has promised and no slave has; or 0 */
	struct replicate_standing source;
	struct replicate_standing slaves[REPLICATE_SLAVES_MAX];
};

/* For each slave, keeps the account with the later contact; none from before a change of role. */
void replicate_status_merge(struct replicate_status *status, const struct replicate_status *other);

/* Drops a slave. -ENOENT if it is not there, and -EBUSY if it is connected. */
int replicate_status_forget(struct replicate_status *status, const char *name,
                            struct segfs_error *err);

/* Makes what has come from another process safe to use. */
void replicate_status_clean(struct replicate_status *status);

/* The slave of this name; or else a free place, or that of the one longest unheard of; or NULL. */
struct replicate_standing *status_place(struct replicate_status *status, const char *name);

/* Takes note that the slave has `cursor` now, and whether that is all that the source has. */
void standing_advance(struct replicate_standing *standing, uint64_t cursor, bool level);
void standing_fail(struct replicate_standing *standing, const char *error);

#endif
