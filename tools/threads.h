/* Threads that leave signals to the main one. */
#ifndef TOOLS_THREADS_H
#define TOOLS_THREADS_H

#include <pthread.h>

/* As pthread_create(), with all signals blocked but faults. Returns a negative errno. */
int thread_start(pthread_t *thread, void *(*run)(void *context), void *context);

#endif
