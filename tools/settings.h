/* The settings that a volume stores, and how people write them. Nothing here prints. */
#ifndef TOOLS_SETTINGS_H
#define TOOLS_SETTINGS_H

#include "segfs/segfs.h"

enum setting {
	SETTING_COMPRESSION,
	SETTING_KEEP_ALL,
	SETTING_KEEP_HOURLY,
	SETTING_KEEP_DAILY,
	SETTING_STRICT,
	SETTING_SYNC, /* in milliseconds */
	SETTING_FOLLOW_DELETIONS,
	SETTINGS,
};

struct setting_changes {
	uint64_t given; /* a bit for each setting */
	uint64_t values[SETTINGS];
};

struct setting_text {
	char text[32];
};

const char *setting_name(enum setting setting);
bool setting_is_switch(enum setting setting);
/* As settings_parse() reads it back. */
struct setting_text setting_format(enum setting setting, uint64_t value);

/*
 * Adds a line of KEY=VALUE, which it may alter. It ignores case, quotes, byte-order marks, spaces
 * and what follows a '#'. Returns 1, 0 for a line with nothing in it, or -EINVAL, saying why.
 */
int settings_parse(char *line, struct setting_changes *changes, struct segfs_error *err);

void settings_list(const struct segfs_config *config, uint64_t values[SETTINGS]);
/* -EINVAL for a value that is out of range. */
int settings_apply(const struct setting_changes *changes, struct segfs_config *config);

#endif
