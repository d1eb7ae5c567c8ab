#include "replicate/util.h"

#include <limits.h>
#include <poll.h>
#include <signal.h>
#include <sys/eventfd.h>
#include <time.h>

uint64_t steady_now(void)
{
	struct timespec now = {0};

	clock_gettime(CLOCK_MONOTONIC, &now);
	return (uint64_t)now.tv_sec * NSEC_PER_SEC + (uint64_t)now.tv_nsec;
}

int steady_ms_until(uint64_t deadline)
{
	if (deadline == NEVER)
		return -1;
	return (int)min64((excess(deadline, steady_now()) + NSEC_PER_MS - 1) / NSEC_PER_MS,
	                  INT_MAX);
}

void steady_cond_init(pthread_cond_t *cond)
{
	pthread_condattr_t attributes;

	pthread_condattr_init(&attributes);
	pthread_condattr_setclock(&attributes, CLOCK_MONOTONIC);
	pthread_cond_init(cond, &attributes);
	pthread_condattr_destroy(&attributes);
}

bool steady_wait(pthread_cond_t *cond, pthread_mutex_t *mutex, uint64_t deadline)
{
	const struct timespec until = {(time_t)(deadline / NSEC_PER_SEC),
	                               (long)(deadline % NSEC_PER_SEC)};

	return pthread_cond_timedwait(cond, mutex, &until) != ETIMEDOUT;
}

int thread_spawn(pthread_t *thread, void *(*run)(void *context), void *context)
{
	sigset_t all, before;
	int rc;

	sigfillset(&all);
	sigdelset(&all, SIGSEGV);
	sigdelset(&all, SIGBUS);
	sigdelset(&all, SIGFPE);
	sigdelset(&all, SIGILL);
	pthread_sigmask(SIG_SETMASK, &all, &before);
	rc = -pthread_create(thread, NULL, run, context);
	pthread_sigmask(SIG_SETMASK, &before, NULL);
	return rc;
}

int fd_await(int fd, short events, int stop_fd, uint64_t deadline)
{
	struct pollfd fds[] = {{.fd = fd, .events = events}, {.fd = stop_fd, .events = POLLIN}};
	int ready;

	do
		ready = poll(fds, 2, steady_ms_until(deadline));
	while (ready < 0 && errno == EINTR);
	if (ready <= 0)
		return ready ? errno_code() : -ETIMEDOUT;
	return fds[1].revents ? -ECANCELED : 0;
}

void fd_ring(int fd)
{
	int saved = errno;

	/* It fails only if the counter is full, and then it is readable already. */
	(void)eventfd_write(fd, 1);
	errno = saved;
}

void text_copy(char *to, size_t size, const char *from)
{
	size_t length = strnlen(from, size - 1);

	memmove(to, from, length);
	memset(to + length, 0, size - length);
}
