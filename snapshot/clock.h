/* Dates, times and ages as people write them. Times are nanoseconds since 1970, UTC. */
#ifndef SNAPSHOT_CLOCK_H
#define SNAPSHOT_CLOCK_H

#include "segfs/segfs.h"

/*
 * Reads a date, a time of day (today's), both, or an age. Without a zone a time is local. Returns
 * -ENOMSG if the text does not look like any of them, and -EINVAL, saying why, if it looks like one
 * but names no single moment. A time before 1970 gives 0.
 */
int clock_parse(const char *text, uint64_t now, uint64_t *time, struct segfs_error *err);

/* "90s", "1h30m", "1.5 days". Less than 2^63 nanoseconds. */
bool clock_parse_duration(const char *text, uint64_t *nanoseconds);

uint64_t clock_now(void);

struct clock_text {
	char text[48];
};

/* "2026-12-21 14:05:07" */
struct clock_text clock_local(uint64_t time);
/* "2026-12-21T13:05:07.123456789Z", which clock_parse() reads back exactly. */
struct clock_text clock_utc(uint64_t time);

#endif
