#include "tools/mount_options.h"

#include "tools/size.h"

#include <fnmatch.h>

static const struct {
	const char *name;
	unsigned set, clear;
} flag_options[] = {
	{"ro", DAEMON_READ_ONLY, 0},
	{"rw", 0, DAEMON_READ_ONLY},
	{"degraded", DAEMON_READ_ONLY, 0},
	{"noindex", DAEMON_NO_INDEX, 0},
	{"nopast", DAEMON_NO_PAST, 0},
	{"past", 0, DAEMON_NO_PAST},
	{"suid", DAEMON_SUID, 0},
	{"nosuid", 0, DAEMON_SUID},
	{"dev", DAEMON_DEV, 0},
	{"nodev", 0, DAEMON_DEV},
	{"exec", 0, DAEMON_NOEXEC},
	{"noexec", DAEMON_NOEXEC, 0},
	{"sync", DAEMON_SYNC, 0},
	{"async", 0, DAEMON_SYNC},
	{"dirsync", DAEMON_DIRSYNC, 0},
	{"allow_other", DAEMON_ALLOW_OTHER, DAEMON_ALLOW_ROOT},
	{"allow_root", DAEMON_ALLOW_ROOT, DAEMON_ALLOW_OTHER},
};

static const char *const without_effect[] = {
	/* What segfs does anyway. */
	"",
	"defaults",
	"default_permissions",
	"acl",
	"user_xattr",
	"discard",
	"errors=remount-ro",
	/* It keeps no access times. */
	"atime",
	"noatime",
	"diratime",
	"nodiratime",
	"relatime",
	"norelatime",
	"strictatime",
	"nostrictatime",
	"lazytime",
	"nolazytime",
	/* For mount(8) and systemd. */
	"auto",
	"noauto",
	"nofail",
	"_netdev",
	"user",
	"user=*",
	"users",
	"nouser",
	"owner",
	"noowner",
	"group",
	"nogroup",
	"loop",
	"silent",
	"loud",
	"comment=*",
	"[xX]-*",
	/* From the mount table, in a remount. */
	"user_id=*",
	"group_id=*",
	"max_read=*",
};

static int take_cache_size(const struct command *command, struct daemon_config *config,
                           const char *text)
{
	if (size_parse(text, &config->cache_size) && config->cache_size >= SEGFS_CACHE_MIN)
		return EXIT_SUCCESS;
	return cli_usage(command, "cache=%s: give a size of at least %s, such as 256M", text,
	                 size_format(SEGFS_CACHE_MIN).text);
}

static int refuse_word(const struct command *command, const char *word)
{
	const char *advice = "";

	if (!strcmp(word, "cache") || !strcmp(word, "at"))
		advice = "; give it a value, as in cache=1G or at=10m";
	else if (!fnmatch("compress*", word, 0) || !fnmatch("retention*", word, 0))
		advice = "; set that with 'segfs config'";
	else if (strchr(word, ' '))
		advice = "; join options by commas, with no spaces";
	return cli_usage(command, "unknown mount option '%s'%s", word, advice);
}

static int take_word(const struct command *command, struct mount_options *options, const char *word)
{
	struct daemon_config *config = &options->config;

	if (!strncmp(word, "cache=", strlen("cache=")))
		return take_cache_size(command, config, word + strlen("cache="));
	if (!strncmp(word, "at=", strlen("at=")))
		return when_parse(command, word + strlen("at="), &config->when);
	if (!strcmp(word, "remount")) {
		options->remount = true;
		return EXIT_SUCCESS;
	}
	for (size_t i = 0; i < ARRAY_SIZE(flag_options); i++) {
		if (strcmp(word, flag_options[i].name) != 0)
			continue;
		config->flags = (config->flags | flag_options[i].set) & ~flag_options[i].clear;
		options->asked_rw |= !strcmp(word, "rw");
		return EXIT_SUCCESS;
	}
	for (size_t i = 0; i < ARRAY_SIZE(without_effect); i++) {
		if (!fnmatch(without_effect[i], word, 0))
			return EXIT_SUCCESS;
	}
	return options->sloppy ? EXIT_SUCCESS : refuse_word(command, word);
}

int mount_options_take(const struct command *command, struct mount_options *options,
                       const char *list)
{
	char *copy = strdup(list), *rest = copy;
	int status = EXIT_SUCCESS;

	if (!copy) {
		cli_fail(-ENOMEM, "mount options", NULL);
		return EXIT_FAILURE;
	}
	while (rest && status == EXIT_SUCCESS)
		status = take_word(command, options, strsep(&rest, ","));
	free(copy);
	return status;
}

int mount_options_finish(const struct command *command, struct mount_options *options)
{
	struct daemon_config *config = &options->config;

	if (config->flags & DAEMON_NO_INDEX) {
		if (options->asked_rw)
			return cli_usage(command, "noindex cannot be mounted read-write");
		config->flags |= DAEMON_READ_ONLY;
	}
	if (config->when.kind != WHEN_PRESENT) {
		if (options->asked_rw)
			return cli_usage(command, "the past cannot be mounted read-write");
		/* It holds setuid programs and device nodes that were removed for a reason. */
		config->flags &= ~(unsigned)(DAEMON_SUID | DAEMON_DEV);
		config->flags |= DAEMON_READ_ONLY;
	}
	return EXIT_SUCCESS;
}
