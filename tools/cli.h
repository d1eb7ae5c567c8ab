/*
 * What every subcommand shares: options, errors and output.
 *
 * A function under tools/ that prints its own error says that it "reports". It prints exactly one
 * line and returns a negative errno; its callers print nothing more.
 */
#ifndef TOOLS_CLI_H
#define TOOLS_CLI_H

#include "snapshot/when.h"

#include <errno.h>
#include <getopt.h>
#include <inttypes.h>
#include <jansson.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <syslog.h>

#define EXIT_USAGE 2
#define ARRAY_SIZE(array) (sizeof(array) / sizeof((array)[0]))

struct command {
	const char *name;
	const char *synopsis; /* what follows the name */
	const char *summary;
	const char *help; /* details and options */
	const char *example;
	const char *short_options; /* as for getopt(3), starting with ":h" */
	const struct option *options;
	int operands;
	int optional_operands; /* that may follow; the list ends with NULL */
	/* Takes one option, or prints why not. Returns an exit status. */
	int (*option)(void *settings, int key, const char *value);
	/* Returns an exit status. argv[0] is the command's name. */
	int (*run)(int argc, char **argv);
};

#define CLI_PROCEED (-1)

/*
 * Feeds the options to command->option and points `operands` at the rest. Returns CLI_PROCEED,
 * or the status to exit with once it has printed the help or an error.
 */
int cli_parse(const struct command *command, int argc, char **argv, void *settings,
              char ***operands);

/* Prints one line on standard error, escaped for a terminal. */
void cli_error(const char *format, ...) __attribute__((format(printf, 1, 2)));

/* Sends one line to syslog, escaped likewise. */
void cli_log(int priority, const char *format, ...) __attribute__((format(printf, 2, 3)));

/* From now on, errors go to syslog. */
void cli_enter_background(void);

/* Reports "subject: message", or the text of `rc` if the message is NULL or empty. */
void cli_report(int rc, const char *subject, const char *message);

/* Likewise, and returns rc. */
static inline int cli_fail(int rc, const char *subject, const char *message)
{
	cli_report(rc, subject, message);
	return rc;
}

/* The failure of the system call just made, as a negative errno. */
static inline int last_error(void)
{
	int rc = -errno;

	return rc < 0 ? rc : -EIO;
}

/* Prints one line that points to the command's help, and returns EXIT_USAGE. */
int cli_usage(const struct command *command, const char *format, ...)
	__attribute__((format(printf, 2, 3)));

/* Prints bytes as text: backslashes doubled, and whatever is not printable as \xNN. */
void cli_print_escaped(FILE *out, const char *bytes);

/* Prints a file's name as one shell word that is no option, and is safe on a terminal. */
void cli_print_word(FILE *out, const char *name);

static inline const char *cli_plural(uint64_t count)
{
	return count == 1 ? "" : "s";
}

/* Reports if anything printed on standard output was lost. */
int cli_flush(void);

/* A JSON string: UTF-8 as it is, anything else escaped as for a terminal. NULL without memory. */
json_t *cli_json_bytes(const char *bytes);
json_t *cli_json_tid(uint64_t tid);

/* Prints `value` and drops the reference. Reports; a NULL value means that memory ran out. */
int cli_print_json(json_t *value);

#endif
