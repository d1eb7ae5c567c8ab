#include "tools/cmd/mount.h"

#include "tools/helpers/helpers.h"

struct settings {
	struct mount_options mount;
	bool fake;
};

static int take_option(void *context, int key, const char *value)
{
	struct settings *settings = context;

	if (key == 'N')
		return cli_usage(&helper_mount, HELPER_NO_NAMESPACE);
	settings->fake |= key == 'f';
	settings->mount.sloppy |= key == 's'; /* mount(8) puts it before -o */
	return key == 'o' ? mount_options_take(&helper_mount, &settings->mount, value)
	                  : EXIT_SUCCESS;
}

static int run(int argc, char **argv)
{
	struct settings settings = {.mount.config.flags = daemon_default_flags()};
	char **operands;
	int status = cli_parse(&helper_mount, argc, argv, &settings, &operands);

	if (status != CLI_PROCEED)
		return helper_mount_status(status);
	/* mount(8) says rw whenever it was not told ro. */
	settings.mount.asked_rw = false;
	return settings.fake
	               ? EXIT_SUCCESS
	               : helper_mount_status(mount_run(&settings.mount, operands[0], operands[1]));
}

const struct command helper_mount = {
	.name = "mount.segfs",
	.synopsis = "VOLUME DIR [-sfnv] [-o OPTS]",
	.help = "Mounts for mount(8) and /etc/fstab. See 'segfs mount --help' for OPTS.\n\n"
		"  -s      ignore unknown options\n"
		"  -f      check the options, and mount nothing\n"
		"  -n, -v  have no effect\n",
	.example = "mount -t segfs -o cache=1G /dev/sdb1 /home",
	.short_options = ":hsfnvo:t:N:",
	.options = helper_options,
	.operands = 2,
	.option = take_option,
	.run = run,
};
