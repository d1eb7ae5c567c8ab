#include "tools/cli.h"

#include <fnmatch.h>
#include <limits.h>
#include <stdarg.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <wchar.h>
#include <wctype.h>

#define LINE_MAX_BYTES (2 * PATH_MAX + 512)

static atomic_bool in_background;

void cli_print_escaped(FILE *out, const char *bytes)
{
	size_t left = strlen(bytes);

	while (left) {
		mbstate_t state = {0};
		wchar_t wide = 0;
		size_t len = mbrtowc(&wide, bytes, left, &state);

		if (len > left || !iswprint((wint_t)wide)) {
			fprintf(out, "\\x%02x", (unsigned char)*bytes);
			len = 1;
		} else if (wide == L'\\') {
			fputs("\\\\", out);
		} else {
			fwrite(bytes, 1, len, out);
		}
		bytes += len;
		left -= len;
	}
}

void cli_print_word(FILE *out, const char *name)
{
	static const char plain[] = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ"
				    "0123456789+,-./:@_";

	if (name[0] == '-')
		fputs("./", out);
	if (name[0] && !name[strspn(name, plain)]) {
		fputs(name, out);
		return;
	}
	fputs("$'", out);
	for (; *name; name++) {
		if (*name == ' ' || strchr(plain, *name))
			fputc(*name, out);
		else
			fprintf(out, "\\%03o", (unsigned char)*name);
	}
	fputc('\'', out);
}

int cli_flush(void)
{
	return fflush(stdout) || ferror(stdout) ? cli_fail(last_error(), "standard output", NULL)
	                                        : 0;
}

void cli_log(int priority, const char *format, ...)
{
	char line[LINE_MAX_BYTES], escaped[LINE_MAX_BYTES] = "";
	FILE *out = fmemopen(escaped, sizeof(escaped) - 1, "w");
	va_list args;

	va_start(args, format);
	vsnprintf(line, sizeof(line), format, args);
	va_end(args);
	if (out) {
		cli_print_escaped(out, line);
		(void)fclose(out); /* fails if the line was cut short */
	}
	syslog(LOG_DAEMON | priority, "%s", out ? escaped : format);
}

void cli_enter_background(void)
{
	in_background = true;
}

void cli_error(const char *format, ...)
{
	char line[LINE_MAX_BYTES];
	va_list args;

	va_start(args, format);
	vsnprintf(line, sizeof(line), format, args);
	va_end(args);

	if (in_background) {
		cli_log(LOG_ERR, "%s", line);
		return;
	}
	flockfile(stderr);
	fputs("segfs: ", stderr);
	cli_print_escaped(stderr, line);
	fputc('\n', stderr);
	funlockfile(stderr);
}

/* What to do, where the system's own words for an error would leave that open. */
static const char *advice_for(int rc, const char *subject, const char *message)
{
	if (!*subject)
		return "; an argument is empty";
	if (!strstr(message, strerror(-rc)) || strchr(message, ';'))
		return "";
	if (rc == -ENOTDIR && subject[strlen(subject) - 1] == '/')
		return "; a file's name takes no slash at its end";
	/* In a cluster, being root is no help. */
	if (rc == -EACCES && !strstr(subject, "://"))
		return "; run this as a user who has access";
	return "";
}

void cli_report(int rc, const char *subject, const char *message)
{
	if (!message || !*message)
		message = strerror(-rc);
	/* However long the subject, the reason must fit. */
	cli_error("%.*s: %s%s", PATH_MAX, *subject ? subject : "''", message,
	          advice_for(rc, subject, message));
}

/* A helper, such as mount.segfs, is a program by itself. */
static const char *program_of(const struct command *command)
{
	return strchr(command->name, '.') ? "" : "segfs ";
}

int cli_usage(const struct command *command, const char *format, ...)
{
	char line[PATH_MAX];
	va_list args;

	va_start(args, format);
	vsnprintf(line, sizeof(line), format, args);
	va_end(args);
	cli_error("%s; see '%s%s --help'", line, program_of(command), command->name);
	return EXIT_USAGE;
}

static int print_help(const struct command *command)
{
	printf("usage: %s%s %s\n\n%s\nExample:\n  %s\n", program_of(command), command->name,
	       command->synopsis, command->help, command->example);
	return EXIT_SUCCESS;
}

/* How many long options begin with `name`, which ends at any '='. */
static unsigned count_options(const struct command *command, const char *name)
{
	size_t len = strcspn(name, "=");
	unsigned count = 0;

	for (const struct option *each = command->options; len && each->name; each++)
		count += !strncmp(each->name, name, len);
	return count;
}

static int refuse_letter(const struct command *command, char **argv)
{
	for (char **word = argv + 1; *word; word++) {
		if (!fnmatch("-[a-z][a-z]*", *word, 0) && strchr(*word, optopt) &&
		    count_options(command, *word + 1) == 1)
			return cli_usage(command, "unknown option '%s'; write '-%s'", *word, *word);
	}
	return cli_usage(command, "unknown option '-%c'", optopt);
}

/* `advanced` is false in the middle of a word of several letters. */
static int refuse_option(const struct command *command, int key, char **argv, bool advanced)
{
	const char *word = argv[optind - 1];

	if (key == ':')
		return cli_usage(command, "option '%s' needs a value", word);
	if (!advanced || strncmp(word, "--", 2) != 0)
		return refuse_letter(command, argv);
	if (optopt)
		return cli_usage(command, "option '%.*s' takes no value", (int)strcspn(word, "="),
		                 word);
	if (count_options(command, word + 2) > 1)
		return cli_usage(command, "option '%s' is ambiguous; write it out", word);
	return cli_usage(command, "unknown option '%s'", word);
}

static int refuse_surplus(const struct command *command, char **operands)
{
	const char *first = operands[command->operands + command->optional_operands];

	for (; strstr(command->synopsis, "WHEN") && *operands; operands++) {
		if (!strcmp(*operands, "ago") || !fnmatch("[0-9]*:[0-5][0-9]*", *operands, 0))
			return cli_usage(
				command,
				"unexpected argument '%s'; put quotes around a time with spaces",
				*operands);
	}
	return cli_usage(command, "unexpected argument '%s'; usage: %s%s %s", first,
	                 program_of(command), command->name, command->synopsis);
}

int cli_parse(const struct command *command, int argc, char **argv, void *settings,
              char ***operands)
{
	const char *letters = command->short_options;
	int key, status, before = 1;

	*operands = argv + argc;
	optind = 0; /* a helper has parsed its own */
	while ((key = getopt_long(argc, argv, letters, command->options, NULL)) != -1) {
		if (key == 'h')
			return print_help(command);
		if (key == '?' || key == ':')
			return refuse_option(command, key, argv, optind > before);
		before = optind;
		status = command->option(settings, key, optarg);
		if (status != EXIT_SUCCESS)
			return status;
	}
	if (argc - optind < command->operands)
		return cli_usage(command, "too few arguments; usage: %s%s %s", program_of(command),
		                 command->name, command->synopsis);
	if (argc - optind > command->operands + command->optional_operands)
		return refuse_surplus(command, argv + optind);
	*operands = argv + optind;
	return CLI_PROCEED;
}

json_t *cli_json_bytes(const char *bytes)
{
	json_t *string = json_string(bytes);
	char *text = NULL;
	size_t len = 0;
	FILE *out;

	if (string)
		return string;
	out = open_memstream(&text, &len);
	if (!out)
		return NULL;
	/* The locale may not be UTF-8, so only ASCII is safe to pass through. */
	for (; *bytes; bytes++) {
		unsigned char byte = (unsigned char)*bytes;

		if (byte == '\\')
			fputs("\\\\", out);
		else if (byte < ' ' || byte > '~')
			fprintf(out, "\\x%02x", byte);
		else
			fputc(byte, out);
	}
	if (fclose(out) == 0)
		string = json_string(text);
	free(text);
	return string;
}

json_t *cli_json_tid(uint64_t tid)
{
	return json_sprintf(TID_FORMAT, tid);
}

int cli_print_json(json_t *value)
{
	char *text = value ? json_dumps(value, JSON_INDENT(2) | JSON_ENSURE_ASCII) : NULL;

	json_decref(value);
	if (!text)
		return cli_fail(-ENOMEM, "cannot write JSON", NULL);
	puts(text);
	free(text);
	return 0;
}
