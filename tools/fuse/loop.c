#include "tools/fuse/loop.h"

#include "replicate/util.h"

#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <sched.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdlib.h>
#include <sys/eventfd.h>
#include <time.h>
#include <unistd.h>

#define WORKERS_MAX 16
/* The most that libfuse lets the kernel send: so many pages, and one for the headers. */
#define REQUEST_PAGES 257
#define LARGE_READ 65536

#define SECOND_NS UINT64_C(1000000000)
#define TICK_NS 1000000
#define CROWDED_NS 100000000
#define SPIN_NS 50000
/* After so many vain spins in a row, it spins only once in SPIN_PROBE times. */
#define MISSES_MAX 4
#define SPIN_PROBE 16

struct worker {
	struct loop *loop;
	pthread_t thread;
	void *buffer;
};

struct loop {
	struct fuse_session *session;
	void (*ended)(void *context);
	void *context;
	int fd, stop_fd;
	size_t buffer_size;
	atomic_bool stopping;

	/* Odd while the leader is serving a request. Whoever makes it even again leads. */
	_Atomic uint64_t turn;
	atomic_bool asleep, parked; /* the leader, in poll(); the standby, with no time limit */

	/* The leader's own. */
	uint64_t crowded_until;
	uint32_t last_pid;
	unsigned misses;

	pthread_mutex_t lock;
	pthread_cond_t for_standby, for_others;
	bool vacant, has_standby;
	unsigned count, waiting;
	int result;
	struct worker workers[WORKERS_MAX];
};

static _Thread_local const struct fuse_in_header *serving;

const struct fuse_in_header *loop_request(void)
{
	return serving;
}

static uint64_t now_ns(void)
{
	struct timespec now = {0};

	clock_gettime(CLOCK_MONOTONIC, &now);
	return (uint64_t)now.tv_sec * SECOND_NS + (uint64_t)now.tv_nsec;
}

/* False if it had been stopped already. */
static bool halt(struct loop *loop, int result)
{
	bool first;

	pthread_mutex_lock(&loop->lock);
	first = !atomic_exchange(&loop->stopping, true);
	if (first)
		loop->result = result;
	pthread_cond_broadcast(&loop->for_standby);
	pthread_cond_broadcast(&loop->for_others);
	pthread_mutex_unlock(&loop->lock);
	(void)eventfd_write(loop->stop_fd, 1);
	return first;
}

static void rouse_standby(struct loop *loop, bool to_lead)
{
	pthread_mutex_lock(&loop->lock);
	loop->vacant |= to_lead;
	pthread_cond_signal(&loop->for_standby);
	pthread_mutex_unlock(&loop->lock);
}

static void sleep_until_asked(struct loop *loop)
{
	struct pollfd fds[] = {{loop->fd, POLLIN, 0}, {loop->stop_fd, POLLIN, 0}};

	loop->asleep = true;
	/* If it fails, the next read tells. */
	(void)poll(fds, 2, -1);
	loop->asleep = false;
	if (loop->parked)
		rouse_standby(loop, false);
}

/* A request's length; or 0 at the end. *waiting tells whether it was there at once. */
static size_t receive(struct loop *loop, void *buffer, bool *waiting)
{
	bool spins = loop->misses < MISSES_MAX || loop->misses % SPIN_PROBE == 0, slept = false;
	uint64_t until = 0;

	for (*waiting = true; !loop->stopping; *waiting = false) {
		ssize_t length = read(loop->fd, buffer, loop->buffer_size);
		int error = length < 0 ? errno : EPROTO;

		if (length >= (ssize_t)sizeof(struct fuse_in_header)) {
			if (!*waiting)
				loop->misses = slept ? loop->misses + 1 : 0;
			return (size_t)length;
		}
		/* ENOENT is a request that was interrupted. */
		if (error != EAGAIN && error != EINTR && error != ENOENT) {
			if (halt(loop, error == ENODEV || error == ECONNABORTED ? 0 : -error))
				loop->ended(loop->context);
			break;
		}
		if (spins && !until)
			until = now_ns() + SPIN_NS;
		if (spins && now_ns() < until) {
			sched_yield();
		} else {
			sleep_until_asked(loop);
			slept = true;
		}
	}
	return 0;
}

static bool deserves_a_thread(struct loop *loop, const struct fuse_in_header *request, bool waiting)
{
	const struct fuse_read_in *read = (const struct fuse_read_in *)(request + 1);

	if (waiting && request->pid && loop->last_pid && request->pid != loop->last_pid)
		loop->crowded_until = now_ns() + CROWDED_NS;
	if (request->pid)
		loop->last_pid = request->pid;
	switch (request->opcode) {
	case FUSE_IOCTL:
		return true;
	case FUSE_READ:
		return read->size > LARGE_READ || now_ns() < loop->crowded_until;
	case FUSE_FSYNC:
	case FUSE_FSYNCDIR:
		return now_ns() < loop->crowded_until;
	default:
		return false;
	}
}

/* Returns once this thread is the leader no more. */
static void lead(struct loop *loop, void *buffer)
{
	for (bool leading = true; leading;) {
		bool waiting;
		struct fuse_buf request = {.size = receive(loop, buffer, &waiting), .mem = buffer};
		uint64_t turn = 0;

		if (!request.size)
			return;
		if (deserves_a_thread(loop, buffer, waiting))
			rouse_standby(loop, true);
		else
			turn = ++loop->turn;
		serving = buffer;
		fuse_session_process_buf(loop->session, &request);
		serving = NULL;
		leading = turn && atomic_compare_exchange_strong(&loop->turn, &turn, turn + 1);
	}
}

/* With the lock. True if the leader has been at one request for a whole tick, and is deposed. */
static bool watch(struct loop *loop)
{
	uint64_t turn = loop->turn, due = now_ns() + TICK_NS;
	const struct timespec until = {(time_t)(due / SECOND_NS), (long)(due % SECOND_NS)};

	if (pthread_cond_clockwait(&loop->for_standby, &loop->lock, CLOCK_MONOTONIC, &until) !=
	    ETIMEDOUT)
		return false;
	if (turn % 2)
		return atomic_compare_exchange_strong(&loop->turn, &turn, turn + 1);
	loop->parked = true;
	if (loop->asleep && loop->turn == turn && !loop->vacant && !loop->stopping)
		pthread_cond_wait(&loop->for_standby, &loop->lock);
	loop->parked = false;
	return false;
}

static void *work(void *context);

/* With the lock. */
static int add_worker(struct loop *loop)
{
	struct worker *worker = &loop->workers[loop->count];
	int rc;

	*worker = (struct worker){.loop = loop, .buffer = malloc(loop->buffer_size)};
	rc = worker->buffer ? thread_spawn(&worker->thread, work, worker) : -ENOMEM;
	if (rc)
		free(worker->buffer);
	else
		loop->count++;
	return rc;
}

/* False at the end. */
static bool await_lead(struct loop *loop)
{
	bool deposed = false;

	pthread_mutex_lock(&loop->lock);
	loop->waiting++;
	while (loop->has_standby && !loop->vacant && !loop->stopping)
		pthread_cond_wait(&loop->for_others, &loop->lock);
	loop->waiting--;
	if (!loop->vacant) {
		loop->has_standby = true;
		while (!deposed && !loop->vacant && !loop->stopping)
			deposed = watch(loop);
		loop->has_standby = false;
	}
	if (!deposed)
		loop->vacant = false;
	/* Without another thread, requests wait for one that is at work. */
	if (!loop->has_standby && loop->waiting)
		pthread_cond_signal(&loop->for_others);
	else if (!loop->has_standby && !loop->stopping && loop->count < WORKERS_MAX)
		(void)add_worker(loop);
	pthread_mutex_unlock(&loop->lock);
	return !loop->stopping;
}

static void *work(void *context)
{
	const struct worker *worker = context;

	while (await_lead(worker->loop))
		lead(worker->loop, worker->buffer);
	return NULL;
}

int loop_stop(struct loop *loop)
{
	int result;

	halt(loop, 0);
	for (unsigned i = 0; i < loop->count; i++) {
		pthread_join(loop->workers[i].thread, NULL);
		free(loop->workers[i].buffer);
	}
	result = loop->result;
	close(loop->stop_fd);
	free(loop);
	return result;
}

int loop_start(struct fuse_session *session, void (*ended)(void *context), void *context,
               struct loop **loop)
{
	struct loop *made = malloc(sizeof(*made));
	int rc;

	if (!made)
		return -ENOMEM;
	*made = (struct loop){.session = session,
	                      .ended = ended,
	                      .context = context,
	                      .fd = fuse_session_fd(session),
	                      .stop_fd = eventfd(0, EFD_CLOEXEC),
	                      .buffer_size = REQUEST_PAGES * (size_t)getpagesize(),
	                      .lock = PTHREAD_MUTEX_INITIALIZER,
	                      .for_standby = PTHREAD_COND_INITIALIZER,
	                      .for_others = PTHREAD_COND_INITIALIZER,
	                      .vacant = true};
	rc = made->stop_fd < 0 || fcntl(made->fd, F_SETFL, O_NONBLOCK) ? -errno : 0;
	pthread_mutex_lock(&made->lock);
	if (!rc)
		rc = add_worker(made);
	pthread_mutex_unlock(&made->lock);
	if (rc)
		loop_stop(made);
	else
		*loop = made;
	return rc;
}
