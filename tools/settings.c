#include "tools/settings.h"

#include "snapshot/clock.h"
#include "snapshot/util.h"
#include "tools/codec.h"

#include <ctype.h>
#include <fnmatch.h>
#include <inttypes.h>

#define MINUTE UINT64_C(60)
#define HOUR (60 * MINUTE)
#define DAY (24 * HOUR)
#define MS_PER_SECOND 1000

static const struct {
	const char *name, *expected;
	uint64_t most;
} known[SETTINGS] = {
	[SETTING_COMPRESSION] = {"compression", "none, lz4 or zstd", SEGFS_CODEC_ZSTD},
	[SETTING_KEEP_ALL] = {"retention.all",
                              "whole seconds with a unit (90m, 2d) up to 292y, 0 or forever",
                              SEGFS_KEEP_FOREVER},
	[SETTING_KEEP_HOURLY] = {"retention.hourly", "a count up to 100000", SEGFS_KEEP_STATES_MAX},
	[SETTING_KEEP_DAILY] = {"retention.daily", "a count up to 100000", SEGFS_KEEP_STATES_MAX},
	[SETTING_STRICT] = {"retention.strict", "yes or no", 1},
	[SETTING_SYNC] = {"replication.sync", "off, or a time-out from 1ms to 1d (500ms, 10s)",
                          DAY *MS_PER_SECOND},
	[SETTING_FOLLOW_DELETIONS] = {"replication.follow_deletions", "yes or no", 1},
};

const char *setting_name(enum setting setting)
{
	return known[setting].name;
}

bool setting_is_switch(enum setting setting)
{
	return setting == SETTING_STRICT || setting == SETTING_FOLLOW_DELETIONS;
}

static struct setting_text format_seconds(uint64_t seconds)
{
	static const struct {
		uint64_t seconds;
		char letter;
	} units[] = {{DAY, 'd'}, {HOUR, 'h'}, {MINUTE, 'm'}, {1, 's'}};
	struct setting_text out = {"forever"};
	size_t i = 0;

	while (seconds % units[i].seconds)
		i++;
	if (seconds != SEGFS_KEEP_FOREVER)
		snprintf(out.text, sizeof(out.text), "%" PRIu64 "%c", seconds / units[i].seconds,
		         units[i].letter);
	return out;
}

static struct setting_text format_time_out(uint64_t ms)
{
	struct setting_text out = {"off"};

	if (ms % MS_PER_SECOND)
		snprintf(out.text, sizeof(out.text), "%" PRIu64 "ms", ms);
	else if (ms)
		out = format_seconds(ms / MS_PER_SECOND);
	return out;
}

struct setting_text setting_format(enum setting setting, uint64_t value)
{
	struct setting_text out;

	if (setting == SETTING_KEEP_ALL && value)
		return format_seconds(value);
	if (setting == SETTING_SYNC)
		return format_time_out(value);
	if (setting == SETTING_COMPRESSION)
		snprintf(out.text, sizeof(out.text), "%s", codec_name((uint32_t)value));
	else if (setting_is_switch(setting))
		snprintf(out.text, sizeof(out.text), "%s", value ? "yes" : "no");
	else
		snprintf(out.text, sizeof(out.text), "%" PRIu64, value);
	return out;
}

/* Lowers the case, and turns whatever looks blank into spaces. */
static void normalize(char *line)
{
	static const char *const blanks[] = {"\t",       "\r",           "\n",           "\"", "'",
	                                     "\xc2\xa0", "\xe2\x80\x8b", "\xef\xbb\xbf", NULL};

	for (char *next = line; *next; next++) {
		for (const char *const *blank = blanks; *blank; blank++) {
			if (!strncmp(next, *blank, strlen(*blank)))
				memset(next, ' ', strlen(*blank));
		}
		if (isascii(*next))
			*next = (char)tolower(*next);
	}
}

static char *trim(char *text)
{
	size_t len;

	text += strspn(text, " ");
	for (len = strlen(text); len && text[len - 1] == ' ';)
		text[--len] = '\0';
	return text;
}

static bool read_seconds(const char *text, uint64_t *seconds)
{
	uint64_t nanoseconds = 0;

	*seconds = SEGFS_KEEP_FOREVER;
	if (!strcmp(text, "forever"))
		return true;
	if (strcmp(text, "0") != 0 && !clock_parse_duration(text, &nanoseconds))
		return false;
	*seconds = nanoseconds / NSEC_PER_SEC;
	return nanoseconds % NSEC_PER_SEC == 0;
}

static bool read_switch(const char *text, uint64_t *value)
{
	static const char *const words[] = {"no",   "yes", "off", "on", "false",
	                                    "true", "0",   "1",   NULL};

	for (size_t i = 0; words[i]; i++) {
		*value = i % 2;
		if (!strcmp(text, words[i]))
			return true;
	}
	return false;
}

static bool read_time_out(const char *text, uint64_t *ms)
{
	const uint64_t ns_per_ms = NSEC_PER_SEC / MS_PER_SECOND;
	size_t digits = strspn(text, "0123456789");
	uint64_t nanoseconds;

	if (read_switch(text, ms))
		return !*ms;
	if (digits && !strcmp(text + digits + strspn(text + digits, " "), "ms")) {
		*ms = strtoull(text, NULL, 10);
		return true;
	}
	if (!clock_parse_duration(text, &nanoseconds))
		return false;
	*ms = nanoseconds / ns_per_ms;
	return nanoseconds % ns_per_ms == 0;
}

static bool read_value(enum setting setting, const char *text, uint64_t *value)
{
	enum segfs_codec codec;

	if (setting == SETTING_KEEP_ALL)
		return read_seconds(text, value);
	if (setting == SETTING_SYNC)
		return read_time_out(text, value) && *value <= known[setting].most;
	if (setting_is_switch(setting))
		return read_switch(text, value);
	if (setting != SETTING_COMPRESSION) {
		*value = strtoull(text, NULL, 10);
		return *text && !text[strspn(text, "0123456789")] && *value <= known[setting].most;
	}
	if (!codec_parse(text, &codec))
		return false;
	*value = codec;
	return true;
}

/* To guess wrong at a time could cost nearly all the history that was meant to be kept. */
static const char *ambiguity_in(const char *line)
{
	if (!fnmatch("*=*[0-9 ]M", line, 0) || !fnmatch("*=*[0-9 ]M[!A-Za-z]*", line, 0))
		return "M could be minutes or months; write min or mo";
	if (!fnmatch("*=*[0-9],[0-9][0-9][0-9]*", line, 0))
		return "the comma could mark thousands or a fraction; leave it out, or use a point";
	return NULL;
}

int settings_parse(char *line, struct setting_changes *changes, struct segfs_error *err)
{
	const char *key, *value, *ambiguity;

	line[strcspn(line, "#")] = '\0';
	ambiguity = ambiguity_in(line);
	normalize(line);
	key = trim(strsep(&line, "="));
	if (!line)
		return *key ? error_set(err, -EINVAL, "'%.100s' is not KEY=VALUE", key) : 0;
	value = trim(line);
	/* As the option of mkfs and repack is spelled. */
	if (!strcmp(key, "compress"))
		key = known[SETTING_COMPRESSION].name;
	for (enum setting each = 0; each < SETTINGS; each++) {
		if (strcmp(key, known[each].name) != 0)
			continue;
		if (!read_value(each, value, &changes->values[each]))
			return error_set(err, -EINVAL, "%s takes %s, not '%.100s'", key,
			                 known[each].expected, value);
		if (ambiguity)
			return error_set(err, -EINVAL, "%s: %s", key, ambiguity);
		changes->given |= 1U << each;
		return 1;
	}
	return error_set(err, -EINVAL, "there is no setting '%.100s'", key);
}

void settings_list(const struct segfs_config *config, uint64_t values[SETTINGS])
{
	values[SETTING_COMPRESSION] = config->codec;
	values[SETTING_KEEP_ALL] = config->retention.all_seconds;
	values[SETTING_KEEP_HOURLY] = config->retention.hourly;
	values[SETTING_KEEP_DAILY] = config->retention.daily;
	values[SETTING_STRICT] = config->retention.strict;
	values[SETTING_SYNC] = config->sync_ms;
	values[SETTING_FOLLOW_DELETIONS] = config->follow_deletions;
}

int settings_apply(const struct setting_changes *changes, struct segfs_config *config)
{
	uint64_t values[SETTINGS];

	settings_list(config, values);
	for (enum setting each = 0; each < SETTINGS; each++) {
		if (!(changes->given >> each & 1))
			continue;
		if (changes->values[each] > known[each].most)
			return -EINVAL;
		values[each] = changes->values[each];
	}
	config->codec = (enum segfs_codec)values[SETTING_COMPRESSION];
	config->retention =
		(struct segfs_retention){values[SETTING_KEEP_ALL], values[SETTING_KEEP_HOURLY],
	                                 values[SETTING_KEEP_DAILY], values[SETTING_STRICT]};
	config->sync_ms = (uint32_t)values[SETTING_SYNC];
	config->follow_deletions = values[SETTING_FOLLOW_DELETIONS];
	return 0;
}
