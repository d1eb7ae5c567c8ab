/* A writer, a sender, a receiver and a reader of the slave, all at once. */
#include <pthread.h>
#include <sched.h>
#include <unistd.h>

#include "tests/support/feed.h"
#include "tests/unit/unit.h"

#define ROUNDS 300
#define LENGTH (24 * KIB)

struct relay {
	struct segfs *master, *slave;
	struct feed feed;
	int pipe[2];
	uint64_t file, dir;
	_Atomic uint64_t last; /* the writer's final TID */
	_Atomic bool received;
};

static void *send_all(void *context)
{
	struct relay *relay = context;
	struct segfs_sender *sender = relay->feed.sender;

	for (;;) {
		const void *frame;
		ssize_t length = segfs_sender_next(sender, &frame, NULL);

		CHECK_LE(0, length);
		if (length)
			CHECK_EQ(write(relay->pipe[1], frame, (size_t)length), length);
		else if (relay->last && segfs_sender_tid(sender) >= relay->last)
			break;
		else
			segfs_sender_wait(sender, 600000);
	}
	CHECK_OK(close(relay->pipe[1]));
	return NULL;
}

static bool read_fully(int fd, uint8_t *bytes, size_t length)
{
	for (size_t done = 0; done < length;) {
		ssize_t got = read(fd, bytes + done, length - done);

		if (!got && !done)
			return false;
		CHECK_LE(1, got);
		done += (size_t)got;
	}
	return true;
}

static void *receive_all(void *context)
{
	struct relay *relay = context;
	uint8_t *frame = check_alloc(SEGFS_FRAME_MAX);
	struct segfs_error err;

	while (read_fully(relay->pipe[0], frame, SEGFS_FRAME_HEADER)) {
		ssize_t length = segfs_frame_length(frame, NULL);

		CHECK_LE(SEGFS_FRAME_HEADER, length);
		CHECK(read_fully(relay->pipe[0], frame + SEGFS_FRAME_HEADER,
		                 (size_t)length - SEGFS_FRAME_HEADER));
		if (segfs_receiver_take(relay->feed.receiver, frame, (size_t)length, &err))
			FAIL("%s", err.message);
	}
	CHECK_OK(close(relay->pipe[0]));
	free(frame);
	relay->received = true;
	return NULL;
}

/* The file begins with the number of its round, which is the seed of the rest. */
static void round_fill(uint64_t *words, uint64_t round)
{
	pattern_fill(round, 0, words, LENGTH);
	words[0] = round;
}

static void write_round(struct relay *relay, uint64_t round)
{
	uint64_t words[LENGTH / sizeof(uint64_t)];

	round_fill(words, round);
	CHECK_EQ(segfs_write(relay->master, relay->file, words, LENGTH, 0, 0), LENGTH);
	CHECK_OK(segfs_rename(relay->master, relay->dir, round % 2 ? "even" : "odd", relay->dir,
	                      round % 2 ? "odd" : "even", 0));
}

static void *read_all(void *context)
{
	uint64_t words[LENGTH / sizeof(uint64_t)], expected[COUNT(words)], round = 0;
	struct relay *relay = context;
	struct segfs_dirent entries[4];

	for (bool last = false; !last; sched_yield()) {
		last = relay->received;
		CHECK_EQ(segfs_read(relay->slave, NOW, relay->file, words, LENGTH, 0), LENGTH);
		CHECK_LE(round, words[0]);
		round = words[0];
		round_fill(expected, round);
		CHECK(!memcmp(words, expected, LENGTH));
		CHECK_EQ(segfs_readdir(relay->slave, NOW, relay->dir, 0, entries, COUNT(entries)),
		         1);
	}
	CHECK_EQ(round, ROUNDS);
	return NULL;
}

FS_TEST_WITH(a_reader_of_the_slave_sees_whole_transactions, .background = true,
             .cache_size = SEGFS_CACHE_MIN)
{
	void *(*const jobs[])(void *) = {send_all, receive_all, read_all};
	struct fixture *slave =
		slave_new(f->fs, (struct setup){.background = true, .cache_size = SEGFS_CACHE_MIN});
	struct relay relay = {.master = f->fs, .slave = slave->fs};
	pthread_t threads[COUNT(jobs)];

	relay.dir = make_dir(f->fs, ROOT, "dir");
	relay.file = make_file(f->fs, relay.dir, "even");
	write_round(&relay, 1);
	CHECK_OK(feed_open(&relay.feed, f->fs, slave->fs, false));
	CHECK_OK(feed_drain(&relay.feed));
	CHECK_OK(pipe(relay.pipe));
	for (size_t i = 0; i < COUNT(jobs); i++)
		CHECK_OK(pthread_create(&threads[i], NULL, jobs[i], &relay));
	for (uint64_t round = 2; round <= ROUNDS; round++) {
		write_round(&relay, round);
		if (round % 3 == 0)
			sync_tid(f->fs);
		if (round % 50 == 25)
			prune_and_repack(round % 100 == 25 ? f->fs : slave->fs);
	}
	relay.last = sync_tid(f->fs);
	segfs_sender_wake(relay.feed.sender);
	for (size_t i = 0; i < COUNT(jobs); i++)
		CHECK_OK(pthread_join(threads[i], NULL));
	feed_close(&relay.feed);
	CHECK_LE(1, check_same(f->fs, slave->fs, 1));
	slave_free(slave);
}
