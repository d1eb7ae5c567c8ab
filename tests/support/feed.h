/* Slaves on memory devices, the streams that feed them, and comparing them with their sources. */
#ifndef TESTS_SUPPORT_FEED_H
#define TESTS_SUPPORT_FEED_H

#include "segfs/mirror.h"
#include "tests/support/fixture.h"

/* An empty slave, open, in a world of its own. */
struct fixture *slave_new(struct segfs *source, struct setup setup);
/* Checks that it is clean too. */
void slave_free(struct fixture *f);
void slave_follow_deletions(struct segfs *fs);

/* A two-way stream. */
struct feed {
	struct segfs_sender *sender;
	struct segfs_receiver *receiver;
	const void *frame; /* that the receiver has refused; it is given again */
	size_t length;
	uint64_t bytes; /* that it has taken */
	struct segfs_error err;
};

/* Syncs the source, and gives the slave's answer to its greeting. Close the feed either way. */
int feed_open(struct feed *feed, struct segfs *source, struct segfs *slave, bool discard);
/* 1 if a frame has passed, 0 if there is none, or either end's error. */
int feed_step(struct feed *feed);
/* Until there is no frame, or an error. */
int feed_drain(struct feed *feed);
/* Until so many bytes have passed in all, which they must. */
void feed_until(struct feed *feed, uint64_t bytes);
void feed_close(struct feed *feed);

/* One whole stream, which must bring the slave level. Returns its length. */
uint64_t catch_up(struct segfs *source, struct segfs *slave);

/* Of all that can be read at a TID: names, inode numbers, attributes, contents and holes. */
uint64_t digest_of(struct segfs *fs, uint64_t at);
/*
 * Fails the test unless the two have the same present and snapshots, and the same digest at
 * every stride-th TID that both keep. Returns how many TIDs it compared.
 */
uint64_t check_same(struct segfs *source, struct segfs *slave, uint64_t stride);

/* A file of each kind, with some history, in a new directory of the root. It is returned. */
uint64_t make_variety(struct segfs *fs, const char *name);
/* Gives up all history but the snapshots, and moves every record. */
void prune_and_repack(struct segfs *fs);
void purge_entry(struct segfs *fs, uint64_t dir, const char *name);

#endif
