#include "tests/sim/program.h"

#include <ctype.h>
#include <errno.h>
#include <inttypes.h>
#include <signal.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "tests/support/check.h"

static char replay[512];

void check_abandon(const char *file, int line, const char *message)
{
	fprintf(stderr, "%s:%d: %s\n%s", file, line, message, replay);
	/* Not exit(): a leak checker would report the abandoned run and change the status. */
	_exit(EXIT_CHECK_FAILED);
}

static void on_fatal_signal(int number)
{
	if (write(STDERR_FILENO, replay, strlen(replay)) < 0 || raise(number) != 0)
		_exit(EXIT_FAILURE);
}

static bool parse(const char *text, uint64_t *value)
{
	char *end;

	errno = 0;
	*value = strtoull(text, &end, 0);
	return isdigit((unsigned char)*text) && !*end && errno == 0;
}

struct arguments program_arguments(int argc, char **argv, const char *what,
                                   struct arguments defaults)
{
	static const int fatal[] = {SIGABRT, SIGSEGV, SIGBUS, SIGFPE, SIGTERM};
	struct sigaction action = {.sa_handler = on_fatal_signal, .sa_flags = (int)SA_RESETHAND};

	if (argc > 3 || (argc > 1 && !parse(argv[1], &defaults.seed)) ||
	    (argc > 2 && !parse(argv[2], &defaults.count)) || defaults.count == 0) {
		fprintf(stderr, "usage: %s [SEED [%s]]\nSEGFS_TEST_VERBOSE=1 traces the run.\n",
		        argv[0], what);
		exit(2);
	}
	for (size_t i = 0; i < COUNT(fatal); i++) {
		struct sigaction old;

		/* A sanitizer's handler says more than ours. */
		CHECK_OK(sigaction(fatal[i], NULL, &old));
		if (old.sa_handler == SIG_DFL)
			CHECK_OK(sigaction(fatal[i], &action, NULL));
	}
	return defaults;
}

void program_replay_with(struct arguments arguments)
{
	snprintf(replay, sizeof(replay), "seed %" PRIu64 "; replay: %s %" PRIu64 " %" PRIu64 "\n",
	         arguments.seed, program_invocation_name, arguments.seed, arguments.count);
}
