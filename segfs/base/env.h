/* The clock, randomness and reports: the caller's if it gave any, else the system's. */
#ifndef SEGFS_BASE_ENV_H
#define SEGFS_BASE_ENV_H

#include "segfs/segfs.h"

uint64_t env_clock(const struct segfs_env *env);
/* For file times: the coarser clock that the kernel stamps them by, so that the two keep order. */
uint64_t env_file_clock(const struct segfs_env *env);
int env_random(const struct segfs_env *env, void *buf, size_t len);
void env_report(const struct segfs_env *env, const char *format, ...)
	__attribute__((format(printf, 2, 3)));
/* Version 4 of RFC 4122. */
int env_uuid(const struct segfs_env *env, uint8_t uuid[16]);

#endif
