#include "segfs/base/env.h"

#include <stdarg.h>
#include <stdio.h>
#include <time.h>
#include <unistd.h>

#include "segfs/base/util.h"

static uint64_t read_clock(const struct segfs_env *env, clockid_t clock)
{
	struct timespec now;

	if (env->clock)
		return env->clock(env->context);
	if (clock_gettime(clock, &now) || now.tv_sec < 0)
		return 0;
	return (uint64_t)now.tv_sec * NSEC_PER_SEC + (uint64_t)now.tv_nsec;
}

uint64_t env_clock(const struct segfs_env *env)
{
	return read_clock(env, CLOCK_REALTIME);
}

uint64_t env_file_clock(const struct segfs_env *env)
{
	return read_clock(env, CLOCK_REALTIME_COARSE);
}

int env_random(const struct segfs_env *env, void *buf, size_t len)
{
	if (env->random)
		return env->random(env->context, buf, len);
	return getentropy(buf, len) ? -errno : 0;
}

void env_report(const struct segfs_env *env, const char *format, ...)
{
	char message[512];
	va_list args;

	if (!env->report)
		return;
	va_start(args, format);
	vsnprintf(message, sizeof(message), format, args);
	va_end(args);
	env->report(env->context, message);
}

int env_uuid(const struct segfs_env *env, uint8_t uuid[16])
{
	int rc = env_random(env, uuid, 16);

	uuid[6] = (uuid[6] & 0x0f) | 0x40;
	uuid[8] = (uuid[8] & 0x3f) | 0x80;
	return rc;
}
