/* The actions of `segfs replicate`, and the options that those on the network share. */
#ifndef TOOLS_CMD_REPLICATE_H
#define TOOLS_CMD_REPLICATE_H

#include "replicate/key.h"
#include "tools/cli.h"

extern const struct command command_replicate_follow;
extern const struct command command_replicate_keygen;
extern const struct command command_replicate_promote;
extern const struct command command_replicate_serve;
extern const struct command command_replicate_status;

struct network_settings {
	const char *key_path;
	uint64_t bwlimit;
	unsigned timeout_ms;
};

/* clang-format off */
#define NETWORK_OPTIONS                                                                            \
	{"key", required_argument, NULL, 'k'},                                                     \
	{"bwlimit", required_argument, NULL, 'b'},                                                 \
	{"timeout", required_argument, NULL, 't'}
/* clang-format on */

/* Takes one of those. Returns an exit status. */
int network_option(const struct command *command, struct network_settings *settings, int key,
                   const char *value);

/* Reads the key, and fills in the defaults. Returns an exit status, having said why. */
int network_finish(const struct command *command, struct network_settings *settings,
                   struct replicate_key *key);

#endif
