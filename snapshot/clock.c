#include "snapshot/clock.h"

#include "snapshot/util.h"

#include <time.h>

#define MINUTE 60L
#define HOUR (60 * MINUTE)
#define DAY (24 * HOUR)
#define DIGITS "0123456789"
#define CAPITALS "ABCDEFGHIJKLMNOPQRSTUVWXYZ"
#define LAST_SECOND ((time_t)(INT64_MAX / NSEC_PER_SEC))

struct written_time {
	struct tm tm;
	uint64_t nsec;
	bool has_offset;
	int offset_sign, offset_hours, offset_minutes;
	char zone[8]; /* an abbreviation of the local zone; or empty */
};

static bool take_char(const char **text, const char *choices)
{
	if (!**text || !strchr(choices, **text))
		return false;
	++*text;
	return true;
}

static void skip_spaces(const char **text)
{
	*text += strspn(*text, " ");
}

static bool take_number(const char **text, size_t least, size_t most, int *number)
{
	size_t digits = min64(strspn(*text, DIGITS), most);

	if (digits < least)
		return false;
	for (*number = 0; digits--; ++*text)
		*number = *number * 10 + (**text - '0');
	return true;
}

/* In billionths. */
static uint64_t take_fraction(const char **text)
{
	uint64_t sum = 0, worth = NSEC_PER_SEC;

	if (!**text || !strchr(".,", **text) || !strspn(*text + 1, DIGITS))
		return 0;
	for (++*text; strspn(*text, DIGITS); ++*text) {
		worth /= 10;
		sum += worth * (uint64_t)(**text - '0');
	}
	return sum;
}

static bool take_date(const char **text, struct tm *tm)
{
	const char *rest = *text;
	int year, month, day;

	if (!take_number(&rest, 4, 4, &year) || !take_char(&rest, "-") ||
	    !take_number(&rest, 1, 2, &month) || !take_char(&rest, "-") ||
	    !take_number(&rest, 1, 2, &day))
		return false;
	*tm = (struct tm){.tm_year = year - 1900, .tm_mon = month - 1, .tm_mday = day};
	*text = rest;
	return true;
}

static bool take_time_of_day(const char **text, struct written_time *written)
{
	struct tm *tm = &written->tm;

	tm->tm_sec = 0;
	if (!take_number(text, 1, 2, &tm->tm_hour) || !take_char(text, ":") ||
	    !take_number(text, 2, 2, &tm->tm_min))
		return false;
	if (!take_char(text, ":"))
		return true;
	if (!take_number(text, 2, 2, &tm->tm_sec))
		return false;
	written->nsec = take_fraction(text);
	return true;
}

/* True if the rest of the text is a zone, or nothing. */
static bool read_zone(const char *text, struct written_time *written)
{
	size_t letters;

	skip_spaces(&text);
	letters = strspn(text, CAPITALS);
	if (!strcasecmp(text, "Z") || !strcasecmp(text, "UTC") || !strcasecmp(text, "GMT")) {
		written->has_offset = true;
		return true;
	}
	if (!text[letters] && letters < sizeof(written->zone)) {
		memcpy(written->zone, text, letters);
		return true;
	}
	written->has_offset = true;
	written->offset_sign = *text == '-' ? -1 : 1;
	if (!take_char(&text, "+-") || !take_number(&text, 1, 2, &written->offset_hours))
		return false;
	if ((take_char(&text, ":") || *text) && !take_number(&text, 2, 2, &written->offset_minutes))
		return false;
	return !*text;
}

static bool read_time(const char *text, uint64_t now, struct written_time *written)
{
	time_t today = (time_t)(now / NSEC_PER_SEC);

	if (take_date(&text, &written->tm)) {
		if (!*text)
			return true;
		if (!take_char(&text, " Tt"))
			return false;
		skip_spaces(&text);
	} else if (!localtime_r(&today, &written->tm)) {
		return false;
	}
	return take_time_of_day(&text, written) && read_zone(text, written);
}

/* A local time can have only the offset of the day before or of the day after. */
static int find_local_offset(const char *text, const char *zone, time_t wall, long *offset,
                             struct segfs_error *err)
{
	char spelled[2][8];
	int found = 0;

	for (time_t near = wall - DAY; near <= wall + DAY; near += 2 * DAY) {
		struct tm guess, actual;
		time_t moment;

		if (!localtime_r(&near, &guess))
			continue;
		moment = wall - guess.tm_gmtoff;
		if (!localtime_r(&moment, &actual) || actual.tm_gmtoff != guess.tm_gmtoff ||
		    (*zone && strcmp(zone, actual.tm_zone) != 0) ||
		    (found && actual.tm_gmtoff == *offset))
			continue;
		*offset = actual.tm_gmtoff;
		strftime(spelled[found++], sizeof(spelled[0]), "%z", &actual);
	}
	if (found == 2)
		return error_set(
			err, -EINVAL,
			"'%s' is ambiguous: daylight saving made it happen twice; add %s for "
			"the first or %s for the second",
			text, spelled[0], spelled[1]);
	if (found)
		return 0;
	if (*zone)
		return error_set(
			err, -EINVAL,
			"'%s': %s was not the local zone then; give an offset such as +01:00", text,
			zone);
	return error_set(
		err, -EINVAL,
		"'%s' does not exist: daylight saving skipped it; give another time or a zone",
		text);
}

static int convert(const char *text, const struct written_time *written, uint64_t *time,
                   struct segfs_error *err)
{
	const struct tm *given = &written->tm;
	struct tm normal = *given;
	time_t second = timegm(&normal);
	long offset = written->offset_sign *
	              (written->offset_hours * HOUR + written->offset_minutes * MINUTE);
	int rc = 0;

	if (normal.tm_mon != given->tm_mon || normal.tm_mday != given->tm_mday ||
	    normal.tm_hour != given->tm_hour || normal.tm_min != given->tm_min ||
	    written->offset_hours > 23 || written->offset_minutes > 59)
		return error_set(err, -EINVAL, "'%s' is not a valid date and time", text);
	if (!written->has_offset)
		rc = find_local_offset(text, written->zone, second, &offset, err);
	second -= offset;
	if (second >= LAST_SECOND)
		second = LAST_SECOND;
	*time = second < 0 ? 0 : (uint64_t)second * NSEC_PER_SEC + written->nsec;
	return rc;
}

/* In seconds; 0 if there is no unit here. */
static long take_unit(const char **text)
{
	static const struct {
		const char *letter, *brief, *word;
		long seconds;
	} units[] = {
		{"s", "sec", "second", 1},      {"m", "min", "minute", MINUTE},
		{"h", "hr", "hour", HOUR},      {"d", "day", "day", DAY},
		{"w", "wk", "week", 7 * DAY},   {"mo", "month", "month", 30 * DAY},
		{"y", "yr", "year", 365 * DAY},
	};
	size_t len = strspn(*text, "abcdefghijklmnopqrstuvwxyz");
	char word[16];

	if (!len || len >= sizeof(word))
		return 0;
	snprintf(word, sizeof(word), "%.*s", (int)len, *text);
	*text += len;
	if (len > 2 && word[len - 1] == 's')
		word[len - 1] = '\0';
	for (size_t i = 0; i < sizeof(units) / sizeof(units[0]); i++) {
		if (!strcmp(word, units[i].letter) || !strcmp(word, units[i].brief) ||
		    !strcmp(word, units[i].word))
			return units[i].seconds;
	}
	return 0;
}

/* "10m", "1h30m", "1.5 days ago" */
static bool read_age(const char *text, uint64_t now, uint64_t *time)
{
	*time = now;
	do {
		size_t digits = strspn(text, DIGITS);
		uint64_t whole = strtoull(text, NULL, 10), fraction, unit;

		text += digits;
		fraction = take_fraction(&text);
		skip_spaces(&text);
		unit = (uint64_t)take_unit(&text);
		if (!digits || !unit)
			return false;
		*time -= whole > *time / NSEC_PER_SEC / unit ? *time : whole * unit * NSEC_PER_SEC;
		*time -= min64(*time, fraction * unit);
		skip_spaces(&text);
	} while (*text && strcmp(text, "ago") != 0);
	return true;
}

int clock_parse(const char *text, uint64_t now, uint64_t *time, struct segfs_error *err)
{
	struct written_time written = {0};

	tzset();
	if (read_time(text, now, &written))
		return convert(text, &written, time, err);
	return read_age(text, now, time) ? 0 : -ENOMSG;
}

bool clock_parse_duration(const char *text, uint64_t *nanoseconds)
{
	uint64_t left;

	if (!read_age(text, INT64_MAX, &left) || !left || strstr(text, "ago"))
		return false;
	*nanoseconds = INT64_MAX - left;
	return true;
}

uint64_t clock_now(void)
{
	struct timespec now;

	if (clock_gettime(CLOCK_REALTIME, &now) || now.tv_sec < 0)
		return 0;
	return (uint64_t)now.tv_sec * NSEC_PER_SEC + (uint64_t)now.tv_nsec;
}

struct clock_text clock_local(uint64_t time)
{
	time_t second = (time_t)(time / NSEC_PER_SEC);
	struct clock_text out = {"?"};
	struct tm tm;

	if (localtime_r(&second, &tm))
		strftime(out.text, sizeof(out.text), "%F %T", &tm);
	return out;
}

struct clock_text clock_utc(uint64_t time)
{
	time_t second = (time_t)(time / NSEC_PER_SEC);
	struct clock_text out = {"?"};
	struct tm tm;

	if (gmtime_r(&second, &tm)) {
		size_t len = strftime(out.text, sizeof(out.text), "%FT%T", &tm);

		snprintf(out.text + len, sizeof(out.text) - len, ".%09uZ",
		         (unsigned)(time % NSEC_PER_SEC));
	}
	return out;
}
