#include "tests/support/check.h"

#include <inttypes.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

void check_fail(const char *file, int line, const char *format, ...)
{
	char message[1024];
	va_list args;

	va_start(args, format);
	vsnprintf(message, sizeof(message), format, args);
	va_end(args);
	check_abandon(file, line, message);
}

/* Small negative results are errnos, and easier to read by name. */
static const char *describe(int64_t value, char *buf, size_t size)
{
	const char *name = value < 0 && value > -4096 ? strerrorname_np((int)-value) : NULL;

	if (name)
		snprintf(buf, size, "-%s", name);
	else
		snprintf(buf, size, "%" PRId64, value);
	return buf;
}

void check_equal(const char *file, int line, const char *text, int64_t actual, int64_t expected)
{
	char a[32], b[32];

	if (actual != expected)
		check_fail(file, line, "%s is %s, not %s", text, describe(actual, a, sizeof(a)),
		           describe(expected, b, sizeof(b)));
}

void check_at_most(const char *file, int line, const char *text, int64_t low, int64_t high)
{
	if (low > high)
		check_fail(file, line, "%s is false: %" PRId64 " > %" PRId64, text, low, high);
}

void *check_alloc(size_t size)
{
	void *memory = calloc(1, size ? size : 1);

	CHECK(memory);
	return memory;
}
