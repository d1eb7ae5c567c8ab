#include "replicate/follower.h"

#include "replicate/pull.h"
#include "replicate/session.h"

#include <sys/epoll.h>
#include <sys/eventfd.h>
#include <unistd.h>

#define PAUSE_FIRST_MS 25
#define PAUSE_MAX_MS 5000
/* How often `once` starts again when a source that had answered goes away, as at a remount. */
#define ONCE_RETRIES 5

/* On the stack of the thread that asks for it. */
struct promotion {
	bool force, settled;
	int result;
	uint64_t fork;
	struct segfs_error err;
};

struct replicate_follower {
	struct replicate_follower_options options;
	struct pull_options pull; /* its stop_fd is ready for a stop and for a promotion */
	struct intake intake;
	int bell; /* rung for a promotion */

	pthread_mutex_t lock; /* guards the rest */
	pthread_cond_t changed;
	struct promotion *promotion;
	bool finished;
};

static int watch(int epoll, int fd)
{
	struct epoll_event event = {.events = EPOLLIN};

	return epoll_ctl(epoll, EPOLL_CTL_ADD, fd, &event);
}

int replicate_follower_new(const struct replicate_follower_options *options,
                           struct replicate_follower **made, struct segfs_error *err)
{
	struct replicate_follower *follower = malloc(sizeof(*follower));
	struct dial_options *dial;
	int rc;

	if (!follower)
		return error_sys(err, -ENOMEM, "cannot start");
	*follower = (struct replicate_follower){
		.options = *options,
		.pull = {.dial = {.timeout_ms = options->timeout_ms,
	                          .bwlimit = options->bwlimit,
	                          .stop_fd = epoll_create1(EPOLL_CLOEXEC)},
	                 .name = options->name,
	                 .once = options->once},
		.bell = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK),
		.lock = PTHREAD_MUTEX_INITIALIZER,
		.changed = PTHREAD_COND_INITIALIZER,
	};
	dial = &follower->pull.dial;
	if (dial->stop_fd < 0 || follower->bell < 0 || watch(dial->stop_fd, follower->bell) ||
	    watch(dial->stop_fd, options->stop_fd))
		rc = error_sys(err, errno_code(), "cannot start");
	else if (!(rc = replicate_address_parse(options->from, false, &dial->address, err)))
		rc = tls_new(&options->key, false, &dial->tls, err);
	if (rc)
		replicate_follower_free(follower);
	else
		*made = follower;
	return rc;
}

void replicate_follower_free(struct replicate_follower *follower)
{
	if (!follower)
		return;
	if (follower->bell >= 0)
		close(follower->bell);
	if (follower->pull.dial.stop_fd >= 0)
		close(follower->pull.dial.stop_fd);
	tls_free(follower->pull.dial.tls);
	explicit_bzero(&follower->options.key, sizeof(follower->options.key));
	free(follower);
}

/* ---- Promotion, which the following thread carries out between two sessions ---- */

/* The follower waits for the answer to be sent, since it may end the process next. */
static void await_promotion(struct replicate_follower *follower, struct promotion *promotion,
                            struct link *link)
{
	follower->promotion = promotion;
	fd_ring(follower->bell);
	while (!promotion->settled && !follower->finished)
		pthread_cond_wait(&follower->changed, &follower->lock);
	if (!promotion->settled)
		link_offer_error(link, -EAGAIN, "its follower is stopping; try again");
	else if (promotion->result)
		link_offer_error(link, promotion->result, promotion->err.message);
	else
		(void)link_offer(link, WIRE_DONE, &promotion->fork, sizeof(promotion->fork));
	follower->promotion = NULL;
	pthread_cond_broadcast(&follower->changed);
}

void replicate_follower_serve(struct replicate_follower *follower, int fd)
{
	struct promotion promotion = {0};
	struct link link;
	uint8_t force;

	link_init(&link, fd, -1, WIRE_TIMEOUT_DEFAULT_MS);
	if (!link_expect(&link, WIRE_PROMOTE, &force, sizeof(force), NULL)) {
		promotion.force = force;
		pthread_mutex_lock(&follower->lock);
		if (follower->promotion)
			link_offer_error(&link, -EBUSY, "it is being promoted already");
		else
			await_promotion(follower, &promotion, &link);
		pthread_mutex_unlock(&follower->lock);
	}
	link_destroy(&link);
}

int replicate_ask_promote(int fd, bool force, uint64_t *fork, struct segfs_error *err)
{
	const uint8_t flag = force;

	return link_call(fd, 0, &(struct message){WIRE_PROMOTE, sizeof(flag), &flag}, WIRE_DONE,
	                 fork, sizeof(*fork), err);
}

/* After the bell or a stop. Returns 0 to go on following. */
static int answer_bell(struct replicate_follower *follower)
{
	const struct replicate_follower_options *options = &follower->options;
	struct replicate_hub *hub = follower->intake.slave.hub;
	struct promotion *promotion;
	bool promoted = false;
	eventfd_t rings;

	pthread_mutex_lock(&follower->lock);
	promotion = eventfd_read(follower->bell, &rings) ? NULL : follower->promotion;
	pthread_mutex_unlock(&follower->lock);
	if (!promotion)
		return -ECANCELED;

	promotion->result =
		hub ? segfs_promote(hub->fs, promotion->force, &promotion->fork, &promotion->err)
		    : -ENODATA;
	if (!promotion->result) {
		promoted = true;
		follower->intake.following = false;
		intake_publish(&follower->intake, false);
		promotion->result = options->promoted(options->context, &promotion->err);
	}
	pthread_mutex_lock(&follower->lock);
	promotion->settled = true;
	pthread_cond_broadcast(&follower->changed);
	while (follower->promotion && follower->promotion->settled)
		pthread_cond_wait(&follower->changed, &follower->lock);
	pthread_mutex_unlock(&follower->lock);
	return promoted ? REPLICATE_PROMOTED : 0;
}

/* ---- Following ---- */

static bool is_final(const struct intake *intake, int rc)
{
	struct segfs_info info = {0};

	if (intake->slave.hub)
		segfs_info(intake->slave.hub->fs, &info);
	return intake->unopened || info.failed || rc == -EKEYREJECTED || rc == -EXDEV ||
	       rc == -EEXIST || rc == -EPERM || rc == -EPROTONOSUPPORT || rc == -ELOOP;
}

struct attempts {
	unsigned pause_ms, retries;
	struct segfs_error told; /* the failure that was reported last */
};

/* Runs one session. Returns whether another is to follow it. */
static bool attempt(struct replicate_follower *follower, struct attempts *attempts, int *result,
                    struct segfs_error *err)
{
	const struct replicate_follower_options *options = &follower->options;
	struct intake *intake = &follower->intake;
	int rc = *result = pull_run(&follower->pull, intake, err);
	bool answered = intake->receiver || attempts->retries;
	bool again = rc && rc != -ECANCELED && !is_final(intake, rc);
	struct segfs_error line;

	if (intake->reached)
		*attempts = (struct attempts){.retries = attempts->retries};
	attempts->pause_ms = (unsigned)min64(
		max64(attempts->pause_ms * UINT64_C(2), PAUSE_FIRST_MS), PAUSE_MAX_MS);
	if (options->once)
		again = again && (rc == -ESTALE || (rc == -ENOLINK && answered)) &&
		        attempts->retries++ < ONCE_RETRIES;
	/* Being told to begin again is routine. */
	if (!rc || rc == -ECANCELED || (again && rc == -ESTALE)) {
		intake_end(intake, NULL);
		return again;
	}
	intake_end(intake, err->message);
	if (again && !options->once && strcmp(err->message, attempts->told.message) != 0) {
		attempts->told = *err;
		error_format(&line, "%.64s: %.170s (trying again)", options->from, err->message);
		intake->slave.report(intake->slave.context, line.message);
	}
	return again;
}

int replicate_follower_run(struct replicate_follower *follower, const struct replicate_slave *slave,
                           struct replicate_received *received, struct segfs_error *err)
{
	struct intake *intake = &follower->intake;
	struct attempts attempts = {0};
	int rc;

	intake_init(intake, slave, follower->options.from, true);
	for (;;) {
		if (attempt(follower, &attempts, &rc, err))
			rc = fd_await(-1, 0, follower->pull.dial.stop_fd,
			              steady_after(attempts.pause_ms));
		else if (rc != -ECANCELED)
			break;
		if (rc == -ECANCELED && (rc = answer_bell(follower)))
			break;
	}
	intake->following = false;
	intake_publish(intake, false);
	*received = (struct replicate_received){intake->standing.cursor, intake->bytes};

	pthread_mutex_lock(&follower->lock);
	follower->finished = true;
	pthread_cond_broadcast(&follower->changed);
	pthread_mutex_unlock(&follower->lock);
	return rc;
}
