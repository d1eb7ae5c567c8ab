#include "tools/report.h"

#include "snapshot/clock.h"

#include <sys/stat.h>

const char *report_type(uint32_t mode)
{
	switch (mode & S_IFMT) {
	case S_IFREG:
		return "file";
	case S_IFDIR:
		return "directory";
	case S_IFLNK:
		return "symlink";
	case S_IFIFO:
		return "fifo";
	case S_IFSOCK:
		return "socket";
	default:
		return "device";
	}
}

void report_path(const char *path, uint32_t mode)
{
	cli_print_escaped(stdout, path);
	if (S_ISDIR(mode) && strcmp(path, "/") != 0)
		putchar('/');
}

void report_tid(uint64_t tid)
{
	printf(TID_FORMAT " (%s)", tid, clock_local(tid).text);
}

json_t *report_json_time(uint64_t time)
{
	return json_string(clock_utc(time).text);
}

int report_json_item(uint64_t *count, json_t *item)
{
	char *text = item ? json_dumps(item, JSON_ENSURE_ASCII) : NULL;

	json_decref(item);
	if (!text)
		return -ENOMEM;
	printf("%s\n  %s", (*count)++ ? "," : "[", text);
	free(text);
	return 0;
}

void report_json_end(uint64_t count)
{
	puts(count ? "\n]" : "[]");
}
