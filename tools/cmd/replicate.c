#include "tools/cmd/replicate.h"

#include "replicate/util.h"
#include "replicate/wire.h"
#include "snapshot/clock.h"
#include "tools/cmd/commands.h"
#include "tools/size.h"

#define TIMEOUT_MAX_MS (UINT64_C(24) * 3600 * 1000)

static const struct command *const actions[] = {
	&command_replicate_keygen, &command_replicate_serve,   &command_replicate_follow,
	&command_replicate_status, &command_replicate_promote, NULL,
};

static bool parse_rate(const char *text, uint64_t *rate)
{
	char size[32];
	size_t length = strlen(text);

	*rate = 0;
	if (length > 2 && !strcmp(text + length - 2, "/s"))
		length -= 2;
	if (length >= sizeof(size))
		return false;
	text_copy(size, length + 1, text);
	return !strcmp(size, "0") || (size_parse(size, rate) && *rate >= KIB);
}

int network_option(const struct command *command, struct network_settings *settings, int key,
                   const char *value)
{
	uint64_t time = 0;

	if (key == 'k')
		settings->key_path = value;
	if (key == 'b' && !parse_rate(value, &settings->bwlimit))
		return cli_usage(command, "'%s' is not bytes a second from 1K up, such as 10M",
		                 value);
	if (key != 't')
		return EXIT_SUCCESS;
	if (!clock_parse_duration(value, &time) || time / NSEC_PER_MS < WIRE_TIMEOUT_MIN_MS ||
	    time / NSEC_PER_MS > TIMEOUT_MAX_MS)
		return cli_usage(command, "'%s' is not a time from 0.1s to 1d, such as 30s", value);
	settings->timeout_ms = (unsigned)(time / NSEC_PER_MS);
	return EXIT_SUCCESS;
}

int network_finish(const struct command *command, struct network_settings *settings,
                   struct replicate_key *key)
{
	struct segfs_error err = {0};
	int rc;

	if (!settings->key_path)
		return cli_usage(command, "--key is required; 'segfs replicate keygen' makes one");
	if (!settings->timeout_ms)
		settings->timeout_ms = WIRE_TIMEOUT_DEFAULT_MS;
	rc = replicate_key_read(settings->key_path, key, &err);
	if (rc)
		cli_fail(rc, settings->key_path, err.message);
	return rc ? EXIT_FAILURE : EXIT_SUCCESS;
}

static int run(int argc, char **argv)
{
	char **operands;
	int status;

	for (const struct command *const *each = actions; argc > 1 && *each; each++) {
		if (!strcmp(argv[1], strchr((*each)->name, ' ') + 1))
			return (*each)->run(argc - 1, argv + 1);
	}
	status = cli_parse(&command_replicate, argc > 2 ? 2 : argc, argv, NULL, &operands);
	if (status != CLI_PROCEED)
		return status;
	return cli_usage(&command_replicate, "'%s' is not keygen, serve, follow, status or promote",
	                 operands[0]);
}

static const struct option options[] = {
	{"help", no_argument, NULL, 'h'},
	{0},
};

const struct command command_replicate = {
	.name = "replicate",
	.synopsis = "keygen|serve|follow|status|promote ...",
	.summary = "keep a copy, with its history, on another machine",
	.help = "A slave holds its master's files, history and snapshots, and follows each\n"
		"change over TLS. It can be read meanwhile, and can take the master's place.\n\n"
		"  keygen FILE     write the key that both ends need\n"
		"  serve FS        serve slaves\n"
		"  follow VOLUME   run a slave, creating it if need be\n"
		"  status FS       show how far behind each slave is\n"
		"  promote FS      make a slave a master\n\n"
		"See 'segfs replicate ACTION --help', and 'segfs send' for a pipe or a file.\n",
	.example = "segfs replicate keygen key        # and copy it to the slave's machine\n"
		   "  segfs replicate serve mnt --listen :7440 --key key\n"
		   "  segfs replicate follow copy.img --from master:7440 --key key",
	.short_options = ":h",
	.options = options,
	.operands = 1,
	.run = run,
};
