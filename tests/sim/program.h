/* What the seeded programs share: their command line, and how they fail. */
#ifndef TESTS_SIM_PROGRAM_H
#define TESTS_SIM_PROGRAM_H

#include <stdint.h>

/* The exit status after a failed check, as distinct from a crash or a sanitizer's report. */
#define EXIT_CHECK_FAILED 3

struct arguments {
	uint64_t seed, count;
};

/* Reads "[SEED [COUNT]]" over the defaults. On bad usage, names COUNT `what` and exits. */
struct arguments program_arguments(int argc, char **argv, const char *what,
                                   struct arguments defaults);

/* From now on a failed check or a crash prints the command that replays these arguments. */
void program_replay_with(struct arguments arguments);

#endif
