#include "tools/blanks.h"
#include "tools/cmd/commands.h"
#include "tools/size.h"
#include "tools/storage.h"
#include "tools/target.h"

#include <libgen.h>
#include <signal.h>
#include <sys/stat.h>
#include <unistd.h>

struct settings {
	uint64_t size;
	bool force;
	struct request request;
	struct target target;
};

static int take_option(void *context, int key, const char *value)
{
	struct settings *settings = context;

	if (key == 'f')
		settings->force = true;
	else if (!size_parse(value, &settings->size))
		return cli_usage(&command_volume, "'%s' is not a size such as 512M or 1.5T", value);
	return EXIT_SUCCESS;
}

static int choose_verb(struct settings *settings, const char *action, const char *devices)
{
	uint64_t *verb = &settings->request.verb, size;

	if (!strcmp(action, "grow"))
		*verb = VERB_GROW;
	else if (!strcmp(action, "add"))
		*verb = VERB_ADD_DEVICE;
	else if (!strcmp(action, "remove"))
		*verb = VERB_REMOVE_DEVICE;
	else
		return cli_usage(&command_volume, "'%s' is not grow, add or remove", action);
	if (!devices && *verb != VERB_GROW)
		return cli_usage(&command_volume, "name the device to %s", action);
	if (*verb == VERB_GROW && devices && access(devices, F_OK) && size_parse(devices, &size))
		return cli_usage(&command_volume, "write '--size %s'", devices);
	if (settings->force && *verb != VERB_ADD_DEVICE)
		return cli_usage(&command_volume, "--force goes only with add");
	if (settings->size && *verb == VERB_REMOVE_DEVICE)
		return cli_usage(&command_volume, "--size does not go with remove");
	settings->request.size = settings->size;
	return EXIT_SUCCESS;
}

static int refuse_row(void *context, const struct row *row)
{
	(void)context;
	(void)row;
	return -EPROTO;
}

/* A failure is told of the device, if one is named. */
static int change_one(struct settings *settings, const char *path)
{
	struct request *request = &settings->request;
	struct target *target = &settings->target;
	const char *name = target->name;
	int rc = 0;

	if (path && !(rc = storage_resolve(path, request->text)))
		rc = device_identify(path, &request->device);
	if (rc)
		return cli_fail(rc, path, NULL);
	target->name = path ? path : name;
	rc = target_request(target, request, refuse_row, NULL);
	target->name = name;
	return rc;
}

static int change_each(struct settings *settings, const struct paths *paths)
{
	int rc = 0;

	for (size_t i = 0; !rc && i < paths->count; i++)
		rc = change_one(settings, paths->at[i]);
	return rc;
}

/* The daemon would wait for itself, and the volume could never be mounted again. */
static int check_outside(const struct target *target, const char *path)
{
	char copy[PATH_MAX];
	struct stat mount, st;

	snprintf(copy, sizeof(copy), "%s", path);
	if (target->mount_fd < 0 || storage_is_shared(path) || fstat(target->mount_fd, &mount) ||
	    (stat(path, &st) && stat(dirname(copy), &st)) || st.st_dev != mount.st_dev)
		return 0;
	return cli_fail(-ELOOP, path, "it lies inside the filesystem that it would be added to");
}

/* An image that has a header may be part of the volume, even after a failure. */
static bool may_be_in_use(const char *path)
{
	struct segfs_device *dev;
	int found;

	if (storage_open(path, 0, &dev, NULL))
		return true;
	found = segfs_probe(dev);
	dev->close(dev);
	return found != SEGFS_PROBE_NONE;
}

static int add(struct settings *settings, const char *devices, const struct paths *paths)
{
	const struct control_status *status = &settings->target.status;
	const struct segfs_mkfs_options options = {.segment_size = status->info.segment_size};
	struct blanks blanks = {
		.size = settings->size, .force = settings->force, .options = &options};
	int rc = 0;

	if (status->device_count + paths->count > SEGFS_DEVICES_MAX)
		return cli_fail(-E2BIG, settings->target.name, paths_strerror(-E2BIG));
	if (settings->target.mount_fd >= 0 && !status->writer)
		return cli_fail(
			-EROFS, settings->target.name,
			"mounted read-only; name the volume or its read-write mount instead");
	for (size_t i = 0; !rc && i < paths->count; i++)
		rc = check_outside(&settings->target, paths->at[i]);
	if (!rc)
		rc = blanks_take(&blanks, devices);
	blanks_release(&blanks);
	if (!rc)
		rc = change_each(settings, paths);
	blanks_end(&blanks, may_be_in_use);
	return rc;
}

static int change(struct settings *settings, const char *devices)
{
	struct paths paths;
	int rc;

	if (!devices)
		return change_one(settings, NULL);
	rc = paths_split(devices, &paths);
	if (rc)
		return cli_fail(rc, devices, paths_strerror(rc));
	return settings->request.verb == VERB_ADD_DEVICE ? add(settings, devices, &paths)
	                                                 : change_each(settings, &paths);
}

static int run(int argc, char **argv)
{
	struct settings settings = {0};
	char **operands;
	int status = cli_parse(&command_volume, argc, argv, &settings, &operands);

	if (status != CLI_PROCEED)
		return status;
	status = choose_verb(&settings, operands[0], operands[2]);
	if (status != EXIT_SUCCESS)
		return status;
	/* Going over RLIMIT_FSIZE should fail like any write. */
	signal(SIGXFSZ, SIG_IGN);
	if (target_open_for(&settings.target, operands[1], &settings.request))
		return EXIT_FAILURE;
	return target_finish(&settings.target, change(&settings, operands[2]));
}

static const struct option options[] = {
	{"size", required_argument, NULL, 's'},
	{"force", no_argument, NULL, 'f'},
	{"help", no_argument, NULL, 'h'},
	{0},
};

const struct command command_volume = {
	.name = "volume",
	.synopsis = "grow FS [DEVICE] [--size N] | add FS DEVICE | remove FS DEVICE",
	.summary = "grow, add or remove a device",
	.help = "Changes the devices of FS, which is a mount point or a volume. Afterwards, name\n"
		"the volume by all of its devices, joined by commas. Ctrl-C or a power cut leaves\n"
		"it whole, and the command can be run again.\n\n"
		"  grow      use more of a device; DEVICE is needed if there are several\n"
		"  add       format DEVICE, an image or a block device, and use it too\n"
		"  remove    move everything off DEVICE, history too, and let go of it\n"
		"  --size N  with grow, extend an image to N bytes; without it, all that the\n"
		"            device has is used. With add, make a sparse image of N bytes\n"
		"  --force   with add, destroy a filesystem or partition table found there\n",
	.example = "segfs volume add --size 4G mnt second.img",
	.short_options = ":h",
	.options = options,
	.operands = 2,
	.optional_operands = 1,
	.option = take_option,
	.run = run,
};
