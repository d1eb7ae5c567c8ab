#include "tools/textdiff.h"

#include "tools/cli.h"

#include <fcntl.h>
#include <spawn.h>
#include <sys/wait.h>
#include <unistd.h>
#include <wchar.h>
#include <wctype.h>

static void print_as_text(FILE *out, const char *bytes, size_t left)
{
	while (left) {
		mbstate_t state = {0};
		wchar_t wide = 0;
		size_t len = mbrtowc(&wide, bytes, left, &state);

		if (len && len <= left &&
		    (iswprint((wint_t)wide) || wide == L'\t' || wide == L'\n')) {
			fwrite(bytes, 1, len, out);
		} else {
			fprintf(out, "\\x%02x", (unsigned char)*bytes);
			len = 1;
		}
		bytes += len;
		left -= len;
	}
}

/* Closes `fd`. */
static int relay(int fd, FILE *out, bool escape)
{
	FILE *in = fdopen(fd, "r");
	char *line = NULL;
	size_t room = 0;
	ssize_t len;
	int rc;

	if (!in) {
		close(fd);
		return -ENOMEM;
	}
	while ((len = getline(&line, &room, in)) > 0) {
		if (escape)
			print_as_text(out, line, (size_t)len);
		else
			fwrite(line, 1, (size_t)len, out);
	}
	rc = feof(in) ? 0 : last_error();
	free(line);
	fclose(in);
	return rc;
}

static int spawn(char *const argv[], int output, pid_t *child)
{
	posix_spawn_file_actions_t actions;
	int rc = posix_spawn_file_actions_init(&actions);

	if (rc)
		return -rc;
	rc = posix_spawn_file_actions_adddup2(&actions, output, STDOUT_FILENO);
	if (!rc)
		rc = posix_spawn_file_actions_addopen(&actions, STDERR_FILENO, "/dev/null",
		                                      O_WRONLY, 0);
	if (!rc)
		rc = posix_spawnp(child, argv[0], &actions, NULL, argv, environ);
	posix_spawn_file_actions_destroy(&actions);
	return -rc;
}

int textdiff(const char *name, const char *const paths[2], const char *const labels[2], FILE *out,
             bool escape)
{
	const char *argv[] = {"diff",    "-u", "-L",     labels[0], "-L",
	                      labels[1], "--", paths[0], paths[1],  NULL};
	int ends[2], status, rc;
	pid_t child = 0;

	if (pipe2(ends, O_CLOEXEC))
		return cli_fail(last_error(), "cannot run diff", NULL);
	rc = spawn((char *const *)argv, ends[1], &child);
	close(ends[1]);
	if (rc) {
		close(ends[0]);
		return cli_fail(rc, "cannot run diff", NULL);
	}
	rc = relay(ends[0], out, escape);
	if (waitpid(child, &status, 0) < 0 || rc)
		return cli_fail(rc ? rc : last_error(), "cannot run diff", NULL);
	if (WIFEXITED(status) && WEXITSTATUS(status) <= 1)
		return 0;
	cli_error("%s: diff could not compare %s with %s", name, labels[0], labels[1]);
	return -EIO;
}
