#include "replicate/server.h"
#include "tools/cmd/replicate.h"
#include "tools/source.h"
#include "tools/stop.h"

#include <unistd.h>

#define CONNECTIONS_DEFAULT 32

struct settings {
	const char *listen;
	struct network_settings network;
	struct replicate_server_options server;
};

static int take_option(void *context, int key, const char *value)
{
	const struct command *command = &command_replicate_serve;
	struct settings *settings = context;
	struct segfs_error err = {0};
	unsigned long count;

	if (key == 'l') {
		settings->listen = value;
		return replicate_address_parse(value, true, &settings->server.address, &err)
		               ? cli_usage(command, "%s", err.message)
		               : EXIT_SUCCESS;
	}
	if (key != 'm')
		return network_option(command, &settings->network, key, value);
	count = value[strspn(value, "0123456789")] ? 0 : strtoul(value, NULL, 10);
	if (!count || count > REPLICATE_CONNECTIONS_MAX)
		return cli_usage(command, "'%s' is not a number from 1 to %d", value,
		                 REPLICATE_CONNECTIONS_MAX);
	settings->server.connections_max = (unsigned)count;
	return EXIT_SUCCESS;
}

static void report(void *context, const char *peer, const char *message)
{
	(void)context;
	cli_error("%s: %s", peer, message);
}

static int serve(const struct settings *settings)
{
	struct replicate_server *server;
	struct segfs_error err = {0};
	struct address_text address;
	int rc = replicate_server_new(&settings->server, &server, &err);

	if (rc)
		return cli_fail(rc, settings->listen, err.message);
	for (size_t i = 0; replicate_server_address(server, i, &address); i++)
		printf("listening on %s\n", address.text);
	rc = cli_flush();
	if (!rc && (rc = replicate_server_run(server, &err)))
		cli_fail(rc, settings->listen, err.message);
	replicate_server_free(server);
	return rc;
}

static int run(int argc, char **argv)
{
	const struct command *command = &command_replicate_serve;
	struct settings settings = {.server = {.connections_max = CONNECTIONS_DEFAULT,
	                                       .connect = source_connect,
	                                       .report = report}};
	struct source *source;
	char **operands;
	int rc, status = cli_parse(command, argc, argv, &settings, &operands);

	if (status != CLI_PROCEED)
		return status;
	if (!settings.listen)
		return cli_usage(command, "--listen is required");
	status = network_finish(command, &settings.network, &settings.server.key);
	if (status != EXIT_SUCCESS)
		return status;
	settings.server.timeout_ms = settings.network.timeout_ms;
	settings.server.bwlimit = settings.network.bwlimit;
	settings.server.stop_fd = stop_begin();
	if (settings.server.stop_fd < 0 || source_open(operands[0], &source))
		return EXIT_FAILURE;
	settings.server.context = source;
	/* The working directory may lie in the mount. */
	rc = chdir("/") ? cli_fail(last_error(), "/", NULL) : serve(&settings);
	source_close(source);
	return rc ? EXIT_FAILURE : EXIT_SUCCESS;
}

static const struct option options[] = {
	{"listen", required_argument, NULL, 'l'},
	{"max-connections", required_argument, NULL, 'm'},
	NETWORK_OPTIONS,
	{"help", no_argument, NULL, 'h'},
	{0},
};

const struct command command_replicate_serve = {
	.name = "replicate serve",
	.synopsis = "FS --listen HOST:PORT --key FILE [OPTION...]",
	.help = "Serves slaves and 'scrub --heal-from' until it is stopped, and prints where it\n"
		"listens. FS is a mount point or a volume, of a master or of a slave. It may be\n"
		"mounted and unmounted meanwhile.\n\n"
		"  --listen HOST:PORT   such as 10.0.0.1:7440 or [::1]:7440; :7440 is every\n"
		"                       address, and the port 0 any that is free\n"
		"  --key FILE           from 'segfs replicate keygen'\n"
		"  --bwlimit N          send at most N bytes a second in all, such as 10M\n"
		"  --timeout T          drop a slave that is silent for so long (30s)\n"
		"  --max-connections N  serve at most so many at once (32)\n",
	.example = "segfs replicate serve mnt --listen :7440 --key key",
	.short_options = ":h",
	.options = options,
	.operands = 1,
	.option = take_option,
	.run = run,
};
