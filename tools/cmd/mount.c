#include "tools/cmd/commands.h"
#include "tools/fuse/daemon.h"
#include "tools/mounts.h"
#include "tools/size.h"
#include "tools/volume.h"

#include <unistd.h>

struct settings {
	struct daemon_config config;
	bool asked_rw;
};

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
	/* These describe what segfs does anyway, or are meant for mount(8). */
	{"defaults", 0, 0},
	{"default_permissions", 0, 0},
	{"atime", 0, 0},
	{"noatime", 0, 0},
	{"nodiratime", 0, 0},
	{"relatime", 0, 0},
	{"auto", 0, 0},
	{"noauto", 0, 0},
	{"nofail", 0, 0},
	{"", 0, 0},
};

static int take_cache_size(struct daemon_config *config, const char *text)
{
	if (size_parse(text, &config->cache_size) && config->cache_size >= SEGFS_CACHE_MIN)
		return EXIT_SUCCESS;
	return cli_usage(&command_mount, "cache=%s: give a size of at least %s, such as 256M", text,
	                 size_format(SEGFS_CACHE_MIN).text);
}

static int take_mount_option(struct settings *settings, const char *word)
{
	struct daemon_config *config = &settings->config;

	if (!strncmp(word, "cache=", strlen("cache=")))
		return take_cache_size(config, word + strlen("cache="));
	if (!strncmp(word, "at=", strlen("at=")))
		return when_parse(&command_mount, word + strlen("at="), &config->when);
	for (size_t i = 0; i < ARRAY_SIZE(flag_options); i++) {
		if (strcmp(word, flag_options[i].name) != 0)
			continue;
		config->flags = (config->flags | flag_options[i].set) & ~flag_options[i].clear;
		settings->asked_rw |= !strcmp(word, "rw");
		return EXIT_SUCCESS;
	}
	return cli_usage(&command_mount, "unknown mount option '%s'", word);
}

static int take_mount_options(struct settings *settings, const char *list)
{
	char *copy = strdup(list), *rest = copy;
	int status = EXIT_SUCCESS;

	if (!copy) {
		cli_fail(-ENOMEM, "mount options", NULL);
		return EXIT_FAILURE;
	}
	while (rest && status == EXIT_SUCCESS)
		status = take_mount_option(settings, strsep(&rest, ","));
	free(copy);
	return status;
}

static int take_option(void *context, int key, const char *value)
{
	struct settings *settings = context;

	if (key == 'o')
		return take_mount_options(settings, value);
	if (key == 'a')
		return when_parse(&command_mount, value, &settings->config.when);
	settings->config.foreground = true;
	return EXIT_SUCCESS;
}

/* A read-only mount goes on without the devices that do not exist. */
static int resolve_devices(struct daemon_config *config)
{
	char path[PATH_MAX];
	struct paths paths;
	size_t absent = 0;
	int rc = paths_split(config->volume, &paths);

	if (rc)
		return cli_fail(rc, config->volume, paths_strerror(rc));
	for (size_t i = 0; i < paths.count; i++) {
		rc = realpath(paths.at[i], path)
		             ? paths_append(config->volume_path, path, paths.count == 1)
		             : last_error();
		if (rc != -ENOENT || ++absent == paths.count) {
			if (rc)
				return cli_fail(rc, paths.at[i], NULL);
		} else if (!(config->flags & DAEMON_READ_ONLY)) {
			return cli_fail(
				rc, paths.at[i],
				"missing; restore it, or mount with -o degraded to read the rest");
		}
	}
	if (absent)
		config->volume = config->volume_path;
	return 0;
}

static int check_other_mounts(struct daemon_config *config)
{
	bool read_only = config->flags & DAEMON_READ_ONLY;
	struct mounts_of_volume mounts;
	uint64_t tid;

	mounts_find_volume(config->volume, &mounts);
	config->wait_ms = mounts.writer ? 0 : VOLUME_WAIT_MS;
	if (mounts.fd < 0)
		return 0;
	if (!read_only && mounts.status.info.slave) {
		config->is_slave = read_only = true;
		config->flags |= DAEMON_READ_ONLY;
	}
	/* A reader sees only what is committed. If that is all there can be, it will do. */
	if (read_only)
		(void)control_sync(mounts.fd, &tid);
	close(mounts.fd);
	if (read_only)
		return 0;
	if (!mounts.any)
		return cli_fail(-EBUSY, config->volume, "in use by another segfs command");
	cli_error(
		"%s: in use: already mounted read-write on %s; use -o ro or --at for a second view",
		config->volume, mounts.dir);
	return -EBUSY;
}

static int run(int argc, char **argv)
{
	struct settings settings = {0};
	struct daemon_config *config = &settings.config;
	char **operands;
	int status;

	config->flags = daemon_default_flags();
	status = cli_parse(&command_mount, argc, argv, &settings, &operands);
	if (status != CLI_PROCEED)
		return status;
	if (config->flags & DAEMON_NO_INDEX) {
		if (settings.asked_rw)
			return cli_usage(&command_mount, "noindex cannot be mounted read-write");
		config->flags |= DAEMON_READ_ONLY;
	}
	if (config->when.kind != WHEN_PRESENT) {
		if (settings.asked_rw)
			return cli_usage(&command_mount, "the past cannot be mounted read-write");
		/* The past holds setuid programs and device nodes that were removed for a reason.
		 */
		config->flags &= ~(unsigned)(DAEMON_SUID | DAEMON_DEV);
		config->flags |= DAEMON_READ_ONLY;
	}
	config->volume = operands[0];
	if (resolve_devices(config) || daemon_resolve_dir(config, operands[1]) ||
	    check_other_mounts(config))
		return EXIT_FAILURE;
	return daemon_run(config) ? EXIT_FAILURE : EXIT_SUCCESS;
}

static const struct option options[] = {
	{"foreground", no_argument, NULL, 'f'},
	{"options", required_argument, NULL, 'o'},
	{"at", required_argument, NULL, 'a'},
	{"help", no_argument, NULL, 'h'},
	{0},
};

const struct command command_mount = {
	.name = "mount",
	.synopsis = "[-f] [-o OPTS] [--at WHEN] VOLUME DIR",
	.summary = "mount the present, or any moment of the past",
	.help = "Mounts VOLUME on DIR and returns. A volume has one read-write mount at a time,\n"
		"and any number of read-only ones beside it. A slave is mounted read-only.\n\n"
		"  --at WHEN  show the past, read-only\n"
		"  -f         stay in front, with messages on standard error instead of syslog\n"
		"  -o OPTS    a list joined by commas:\n"
		"               ro          read-only; shows the volume as it is when mounted\n"
		"               cache=SIZE  memory for the index; 256M by default\n"
		"               degraded    read-only, with a device missing\n"
		"               noindex     read-only, without the index: for a damaged volume\n"
		"               nopast      no .segfs and no name@@TID\n"
		"               at=WHEN     the same as --at\n"
		"               nosuid, nodev, noexec, sync, dirsync, allow_other, "
		"allow_root\n\n" WHEN_HELP,
	.example =
		"segfs mount disk.img mnt && segfs mount --at \"$(segfs sync mnt)\" disk.img past",
	.short_options = ":hfo:",
	.options = options,
	.operands = 2,
	.option = take_option,
	.run = run,
};
