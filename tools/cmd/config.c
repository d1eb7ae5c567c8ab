#include "tools/cmd/commands.h"
#include "tools/target.h"

#include <iconv.h>
#include <limits.h>
#include <unistd.h>

#define FILE_BYTES_MAX 65536

struct settings {
	struct request request;
	bool json;
};

/* Converts UTF-16 with a byte-order mark, as PowerShell writes, if it fits. Gives the length. */
static size_t narrow(char text[FILE_BYTES_MAX + 1], size_t len)
{
	char narrowed[FILE_BYTES_MAX], *in = text, *out = narrowed;
	size_t left = len, room = sizeof(narrowed);
	iconv_t converter;

	if (memcmp(text, "\xff\xfe", 2) != 0 && memcmp(text, "\xfe\xff", 2) != 0)
		return len;
	converter = iconv_open("UTF-8", "UTF-16");
	if ((intptr_t)converter == -1)
		return len;
	if (iconv(converter, &in, &left, &out, &room) != (size_t)-1) {
		len = sizeof(narrowed) - room;
		memcpy(text, narrowed, len);
		text[len] = '\0';
	}
	iconv_close(converter);
	return len;
}

/* Gives a string for the caller to free; or reports. */
static char *read_text(const char *path)
{
	FILE *file = strcmp(path, "-") ? fopen(path, "re") : stdin;
	char *text = file ? calloc(1, FILE_BYTES_MAX + 2) : NULL;
	size_t len = text ? fread(text, 1, FILE_BYTES_MAX + 1, file) : 0;
	int rc = !text || ferror(file) ? cli_fail(last_error(), path, NULL) : 0;

	if (!rc && len > FILE_BYTES_MAX)
		rc = cli_fail(-EFBIG, path,
		              "too large for a file of settings, which has at most 64 KiB");
	if (!rc)
		len = narrow(text, len);
	if (!rc && strlen(text) != len)
		rc = cli_fail(-EILSEQ, path, "not text; save it as UTF-8");
	if (file && file != stdin)
		fclose(file);
	if (rc)
		free(text);
	return rc ? NULL : text;
}

static int take_file(struct setting_changes *changes, const char *path)
{
	char *text = read_text(path), *rest = text;
	int status = text ? EXIT_SUCCESS : EXIT_FAILURE;
	const char *ending = text && strchr(text, '\n') ? "\n" : "\r";
	struct segfs_error err;

	for (unsigned line = 1; rest && status == EXIT_SUCCESS; line++) {
		if (settings_parse(strsep(&rest, ending), changes, &err) < 0)
			status = cli_usage(&command_config, "%s, line %u: %s", path, line,
			                   err.message);
	}
	free(text);
	return status;
}

static int take_option(void *context, int key, const char *value)
{
	struct settings *settings = context;

	if (key == 'f')
		return take_file(&settings->request.settings, value);
	settings->json = true;
	return EXIT_SUCCESS;
}

static int take_row(void *values, const struct row *row)
{
	if (row->kind >= SETTINGS)
		return -EPROTO;
	((uint64_t *)values)[row->kind] = row->size;
	return 0;
}

static json_t *json_of(enum setting setting, uint64_t value)
{
	if (setting_is_switch(setting))
		return json_boolean(value);
	if (setting == SETTING_KEEP_HOURLY || setting == SETTING_KEEP_DAILY)
		return json_integer((json_int_t)value);
	return json_string(setting_format(setting, value).text);
}

static int print_values(const uint64_t values[SETTINGS], bool json)
{
	json_t *out = json ? json_object() : NULL;

	for (enum setting each = 0; each < SETTINGS; each++) {
		if (!json) {
			printf("%s=%s\n", setting_name(each),
			       setting_format(each, values[each]).text);
		} else if (json_object_set_new(out, setting_name(each),
		                               json_of(each, values[each]))) {
			json_decref(out);
			out = NULL;
		}
	}
	return json ? cli_print_json(out) : 0;
}

static int run(int argc, char **argv)
{
	struct settings settings = {0};
	struct request *request = &settings.request;
	uint64_t values[SETTINGS] = {0};
	struct segfs_error err;
	struct target target;
	char **operands;
	int rc, status = cli_parse(&command_config, argc, argv, &settings, &operands);

	if (status != CLI_PROCEED)
		return status;
	if (strchr(operands[0], '=') && access(operands[0], F_OK) && !strpbrk(operands[0], "/,"))
		return cli_usage(&command_config, "name the filesystem before '%s'", operands[0]);
	for (char **word = operands + 1; *word; word++) {
		if (settings_parse(*word, &request->settings, &err) < 0)
			return cli_usage(&command_config, "%s", err.message);
	}
	request->verb = request->settings.given ? VERB_CONFIG_SET : VERB_CONFIG_GET;
	if (target_open_for(&target, operands[0], request))
		return EXIT_FAILURE;
	rc = target_request(&target, request, take_row, values);
	return target_finish(&target, rc ? rc : print_values(values, settings.json));
}

static const struct option options[] = {
	{"file", required_argument, NULL, 'f'},
	{"json", no_argument, NULL, 'j'},
	{"help", no_argument, NULL, 'h'},
	{0},
};

const struct command command_config = {
	.name = "config",
	.synopsis = "[--file FILE] [--json] FS [KEY=VALUE...]",
	.summary = "show or change retention, compression and replication",
	.help = "Changes the settings given, all or none, and prints every setting. They are\n"
		"stored in the volume, and a mount applies them at once. FS is a mount point or\n"
		"a volume. On a mount, only root and its owner may change them.\n\n"
		"  compression=lz4      for data written from now on: none, lz4 or zstd\n"
		"  retention.all=1d     keep every state for so long: 0, 90m, 2w, forever\n"
		"  retention.hourly=48  before that, the state at each of so many hours,\n"
		"  retention.daily=60   and at each of so many midnights (UTC)\n"
		"  retention.strict=no  with yes, a full volume gives ENOSPC instead of\n"
		"                       giving up its oldest history\n"
		"  replication.sync=off with a time (500ms, 10s), fsync waits up to so long\n"
		"                       until a slave has the data too\n"
		"  replication.follow_deletions=no\n"
		"                       with yes, a slave deletes snapshots and purges files\n"
		"                       when its master does\n\n"
		"  --file FILE  read settings, one to a line; - is standard input\n"
		"  --json       print JSON\n",
	.example = "segfs config mnt retention.all=1w compression=zstd",
	.short_options = ":h",
	.options = options,
	.operands = 1,
	.optional_operands = INT_MAX - 1,
	.option = take_option,
	.run = run,
};
