/* Pieces of the output that the commands about history share. */
#ifndef TOOLS_REPORT_H
#define TOOLS_REPORT_H

#include "tools/cli.h"

/* "file", "directory", "symlink" and so on. */
const char *report_type(uint32_t mode);

/* Escaped, and with a slash after a directory. */
void report_path(const char *path, uint32_t mode);

/* A TID, and its local time in brackets. */
void report_tid(uint64_t tid);

/* UTC, to the nanosecond. */
json_t *report_json_time(uint64_t time);

/*
 * Prints a JSON array an item at a time, counting them in `count`. The first takes over the
 * reference, and gives -ENOMEM for NULL.
 */
int report_json_item(uint64_t *count, json_t *item);
void report_json_end(uint64_t count);

#endif
