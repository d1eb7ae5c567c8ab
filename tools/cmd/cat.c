#include "tools/cmd/commands.h"
#include "tools/cmd/unmounted.h"

#define BUFFER_SIZE ((size_t)1 << 20)

static int take_option(void *when, int key, const char *value)
{
	(void)key;
	return when_parse(&command_cat, value, when);
}

static int print_file(const struct found *found)
{
	char *buffer;
	int rc = 0;

	if (S_ISDIR(found->st.mode))
		return found_fail(found, NULL, -EISDIR);
	if (!S_ISREG(found->st.mode)) {
		cli_error("%s: %s: not a regular file", found->target.name, found->path);
		return -EINVAL;
	}
	buffer = malloc(BUFFER_SIZE);
	if (!buffer)
		return found_fail(found, NULL, -ENOMEM);
	for (uint64_t offset = 0; !rc && offset < found->st.size; offset += BUFFER_SIZE) {
		ssize_t len = segfs_read(found->fs, found->at, found->st.ino, buffer, BUFFER_SIZE,
		                         offset);

		if (len < 0)
			rc = found_fail(found, NULL, (int)len);
		else if (fwrite(buffer, 1, (size_t)len, stdout) != (size_t)len)
			rc = cli_fail(last_error(), "standard output", NULL);
	}
	free(buffer);
	return rc;
}

static int run(int argc, char **argv)
{
	struct when when = {0};
	struct found found;
	char **operands;
	int status = cli_parse(&command_cat, argc, argv, &when, &operands);

	if (status != CLI_PROCEED)
		return status;
	if (found_open(&found, operands[0], operands[1], &when, 0))
		return EXIT_FAILURE;
	return target_finish(&found.target, print_file(&found));
}

static const struct option options[] = {
	{"at", required_argument, NULL, 'a'},
	{"help", no_argument, NULL, 'h'},
	{0},
};

const struct command command_cat = {
	.name = "cat",
	.synopsis = "[--at WHEN] VOLUME PATH",
	.summary = "print a file, with no mount",
	.help = "Writes a file on standard output. PATH is from the volume's root, and symbolic\n"
		"links are followed within the volume. It may be mounted, but need not be.\n\n"
		"  --at WHEN  read the past\n\n" WHEN_HELP,
	.example = "segfs cat --at '2 hours ago' disk.img /etc/fstab",
	.short_options = ":h",
	.options = options,
	.operands = 2,
	.option = take_option,
	.run = run,
};
