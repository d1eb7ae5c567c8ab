/* The replica, as the damaged volume sees it: asks, and checks the answers. Takes no lock. */
#ifndef SEGFS_HEAL_DONOR_H
#define SEGFS_HEAL_DONOR_H

#include "segfs/heal/wire.h"
#include "segfs/object/lineage.h"

/* What the replica has of one record. It lasts until the next query. */
struct copy {
	enum copy_state state;
	struct record record; /* from COPY_BARE on */
	const struct wire_range *ranges;
	size_t range_count;
	const uint8_t *stored; /* not yet verified */
};

struct donor {
	const struct segfs_replica *replica;
	uint8_t uuid[16];
	struct wire_query *query;
	struct wire_answer *answer;
	struct segfs_error why; /* is set once asking has failed */

	VEC(struct copy) copies; /* from the last answer */
};

/* Makes sure that the replica is one of this filesystem. Close it even after a failure. */
int donor_open(struct donor *donor, const struct segfs_replica *replica, const uint8_t uuid[16]);
void donor_close(struct donor *donor);

/* Gets copies for the first few of the records, at least one. Returns how many. */
int donor_find(struct donor *donor, const struct record *records, size_t count, bool with_data);

/* Which records to list, and how far that has got. */
struct listing {
	int tree;
	struct key next, last;
	struct tid_range created;
	bool with_data, done;
};

/* Gets the next copies, which may be none. -ENODATA if the replica's index is damaged there. */
int donor_list(struct donor *donor, struct listing *listing);

/* -ENODATA unless all can be read. `plain` is room for PAYLOAD_MAX bytes. */
int donor_epochs(struct donor *donor, uint8_t *plain, epoch_list *epochs);

/* Decodes a copy's data into PAYLOAD_MAX bytes. -ENODATA unless it is there and verifies. */
int copy_decode(const struct copy *copy, uint8_t *plain);

#endif
