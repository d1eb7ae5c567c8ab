#include "tools/cmd/mount.h"

#include "tools/cmd/commands.h"
#include "tools/misnamed.h"
#include "tools/mounts.h"
#include "tools/remount.h"
#include "tools/storage.h"
#include "tools/volume.h"

#include <sys/stat.h>
#include <unistd.h>

static int take_option(void *context, int key, const char *value)
{
	struct mount_options *settings = context;

	if (key == 'o')
		return mount_options_take(&command_mount, settings, value);
	if (key == 'r')
		return mount_options_take(&command_mount, settings, "ro");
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
		rc = storage_resolve(paths.at[i], path);
		if (!rc)
			rc = paths_append(config->volume_path, path, paths.count == 1);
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

static int check_dir(const char *dir)
{
	struct stat st;

	if (!stat(dir, &st))
		return S_ISDIR(st.st_mode) ? 0
		                           : cli_fail(-ENOTDIR, dir,
		                                      "Not a directory; give one to mount on, and "
		                                      "join devices by commas");
	if (errno == ENOENT && *dir)
		return cli_fail(-ENOENT, dir,
		                "No such file or directory; make it with mkdir first");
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

int mount_run(struct mount_options *settings, const char *volume, const char *dir)
{
	struct daemon_config *config = &settings->config;
	int status = mount_options_finish(&command_mount, settings);

	if (status != EXIT_SUCCESS)
		return status;
	if (settings->remount)
		return remount(dir, config->flags) ? EXIT_FAILURE : EXIT_SUCCESS;
	config->volume = volume;
	if (misnamed_check_volume(volume) || resolve_devices(config) || check_dir(dir) ||
	    daemon_resolve_dir(config, dir) || check_other_mounts(config))
		return EXIT_FAILURE;
	return daemon_run(config) ? EXIT_FAILURE : EXIT_SUCCESS;
}

static int run(int argc, char **argv)
{
	struct mount_options settings = {.config.flags = daemon_default_flags()};
	char **operands;
	int status = cli_parse(&command_mount, argc, argv, &settings, &operands);

	return status == CLI_PROCEED ? mount_run(&settings, operands[0], operands[1]) : status;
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
	.synopsis = "[-fr] [-o OPTS] [--at WHEN] VOLUME DIR",
	.summary = "mount the present, or any moment of the past",
	.help = "Mounts VOLUME on DIR and returns. A volume has one read-write mount at a time,\n"
		"and any number of read-only ones beside it. A slave is mounted read-only.\n\n"
		"  --at WHEN  show the past, read-only\n"
		"  -f         stay in front, with messages on standard error instead of syslog\n"
		"  -r         the same as -o ro\n"
		"  -o OPTS    a list joined by commas:\n"
		"               ro          read-only; shows the volume as it is when mounted,\n"
		"                           but follows one in Ceph as it changes\n"
		"               cache=SIZE  memory for the index; 256M by default\n"
		"               degraded    read-only, with a device missing\n"
		"               noindex     read-only, without the index: for a damaged volume\n"
		"               nopast      no .segfs and no name@@TID\n"
		"               at=WHEN     the same as --at\n"
		"               remount     change ro, nosuid, nodev or noexec on DIR\n"
		"               nosuid, nodev, noexec, sync, dirsync, allow_other, "
		"allow_root\n\n" WHEN_HELP,
	.example =
		"segfs mount disk.img mnt && segfs mount --at \"$(segfs sync mnt)\" disk.img past",
	.short_options = ":hfro:",
	.options = options,
	.operands = 2,
	.option = take_option,
	.run = run,
};
