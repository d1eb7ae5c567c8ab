/* The spellings of WHEN, and the names that snapshots may have. */
#include "snapshot/when.h"
#include "snapshot/clock.h"
#include "tests/unit/unit.h"

/* 2026-12-21 13:05:00 UTC, which is 14:05 in the zone used here. */
#define NOON (1797858300 * SECOND)
#define MINUTE (60 * SECOND)

static uint64_t time_of(const char *text)
{
	struct when when;

	CHECK_OK(setenv("TZ", "CET-1CEST,M3.5.0,M10.5.0/3", 1));
	CHECK_OK(when_read(text, NOON, &when, NULL));
	CHECK_EQ(when.kind, WHEN_TIME);
	return when.value;
}

static void check_refused(const char *text, const char *says)
{
	struct segfs_error err = {0};
	struct when when;

	CHECK_EQ(when_read(text, NOON, &when, &err), -EINVAL);
	CHECK(strstr(err.message, says));
}

TEST(times)
{
	static const char *const same[] = {
		"2026-12-21 14:05",       "2026-12-21T14:05:00",    "14:05",
		"2026-12-21T13:05Z",      "2026-12-21 13:05 UTC",   "2026-12-21 14:05 CET",
		"2026-12-21 09:35 -0330", "2026-12-21T15:05+02:00", "2026-12-21T15:05+02"};

	for (size_t i = 0; i < COUNT(same); i++)
		CHECK_EQ(time_of(same[i]), NOON);
	CHECK_EQ(time_of("2026-12-21"), NOON - (14 * 60 + 5) * MINUTE);
	CHECK_EQ(time_of(clock_utc(NOON + 123456789).text), NOON + 123456789);
	CHECK_EQ(time_of("1960-01-01"), 0);
	CHECK_LE(NOON, time_of("9999-12-31") / 2);
	check_refused("2026-02-29", "not a valid");
	check_refused("24:00", "not a valid");
	check_refused("0x", "not a TID");
	check_refused("0x12345678123456781", "not a TID");
}

TEST(ages)
{
	CHECK_EQ(time_of("10m"), NOON - 10 * MINUTE);
	CHECK_EQ(time_of("2 hours ago"), NOON - 120 * MINUTE);
	CHECK_EQ(time_of("1h30m"), time_of("1.5 hrs"));
	CHECK_EQ(time_of("1 week"), time_of("7 days ago"));
	CHECK_EQ(time_of("99999999999999999999999y"), 0);
}

TEST(daylight_saving)
{
	CHECK_EQ(time_of("2026-10-25 02:30 CET") - time_of("2026-10-25 02:30 CEST"), 60 * MINUTE);
	CHECK_EQ(time_of("2026-03-29 03:00") - time_of("2026-03-29 01:59"), MINUTE);
	check_refused("2026-10-25 02:00", "ambiguous");
	check_refused("2026-03-29 02:00", "skipped");
	check_refused("2026-12-21 14:05 EST", "not the local zone");
}

TEST(snapshot_names)
{
	static const char *const good[] = {"v1", "1", "2026-12-21-backup", "oxford", "a b", "10ms"};
	static const char *const bad[] = {
		"",    "0x1f", "2026-13-45", "5d",  "1 day ago", "14:05",
		"a/b", ".",    "-v",         "a\n", " a",        "f@@0x0123456789abcdef"};
	struct when when;

	for (size_t i = 0; i < COUNT(good); i++) {
		CHECK_OK(when_check_name(good[i], NULL));
		CHECK_OK(when_read(good[i], NOON, &when, NULL));
		CHECK_EQ(when.kind, WHEN_SNAPSHOT);
	}
	for (size_t i = 0; i < COUNT(bad); i++)
		CHECK_EQ(when_check_name(bad[i], NULL), -EINVAL);
}
