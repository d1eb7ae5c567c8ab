#include "archive/job.h"

#include <stdarg.h>

#define PATH_SHOWN 110

int job_advance(struct job *job, uint64_t bytes)
{
	job->bytes += bytes;
	return job->proceed(job->context, job->bytes) ? 0 : -ECANCELED;
}

static void compose(struct segfs_error *line, const char *path, const char *message)
{
	size_t len = path ? strlen(path) : 0;

	if (len > PATH_SHOWN)
		error_format(line, "...%s: %s", path + len - PATH_SHOWN, message);
	else
		error_format(line, "%s%s%s", len ? path : "", len ? ": " : "", message);
}

void job_describe(struct job *job, const char *path, const char *format, ...)
{
	char message[sizeof(job->err.message)];
	va_list args;

	if (job->err.message[0])
		return;
	va_start(args, format);
	vsnprintf(message, sizeof(message), format, args);
	va_end(args);
	compose(&job->err, path, message);
}

void job_warn(struct job *job, const char *path, const char *message)
{
	struct segfs_error line;

	compose(&line, path, message);
	job->warn(job->context, line.message);
}

const char *volume_strerror(int rc)
{
	switch (-rc) {
	case ENOSPC:
		return "No space left on the volume; see 'segfs volume --help' to grow it";
	case EIO:
	case EUCLEAN:
		return "Input/output error; 'segfs scrub' lists what is damaged";
	default:
		return strerror(-rc);
	}
}
