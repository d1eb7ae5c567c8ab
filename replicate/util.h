/* Time, threads and descriptors, for this layer and the tools. */
#ifndef REPLICATE_UTIL_H
#define REPLICATE_UTIL_H

#include "segfs/base/util.h"

#include <pthread.h>

#define NSEC_PER_MS UINT64_C(1000000)

/* Nanoseconds on a clock that nobody sets. Every deadline is on this one. */
uint64_t steady_now(void);

static inline uint64_t steady_after(uint64_t ms)
{
	return steady_now() + ms * NSEC_PER_MS;
}

#define NEVER UINT64_MAX

/* As the last argument of poll(2). */
int steady_ms_until(uint64_t deadline);

/* For a condition that steady_wait() is used on. */
void steady_cond_init(pthread_cond_t *cond);
/* False once the deadline has passed. */
bool steady_wait(pthread_cond_t *cond, pthread_mutex_t *mutex, uint64_t deadline);

/* The thread takes no signals but faults, so a write to a closed socket only fails. */
int thread_spawn(pthread_t *thread, void *(*run)(void *context), void *context);

/*
 * Waits for `events` on `fd`. -ECANCELED if `stop_fd` can be read, and -ETIMEDOUT at the
 * deadline. Either descriptor may be -1.
 */
int fd_await(int fd, short events, int stop_fd, uint64_t deadline);

/* Makes an eventfd readable. Safe in a signal handler. */
void fd_ring(int fd);

/* Copies text that may lack its NUL, cutting it to fit, and fills the rest with zeros. */
void text_copy(char *to, size_t size, const char *from);

/* The failure of the system call just made, as a negative errno. */
static inline int errno_code(void)
{
	int rc = -errno;

	return rc < 0 ? rc : -EIO;
}

#endif
