/* Heals an FS from `replicate serve`, whether or not it is in use. Every function reports. */
#ifndef TOOLS_HEAL_H
#define TOOLS_HEAL_H

#include "replicate/client.h"
#include "segfs/heal.h"

struct healer {
	const char *address, *key_path; /* set by the caller */
	struct replicate_client *client;
	struct segfs_error why; /* the connection has failed */
	struct segfs_heal_result result;
	bool in_use; /* so that there could be no repair */
};

/* Close the client afterwards. */
int healer_connect(struct healer *healer);

/* Of the options it takes `finding` and its context, for what a repair does. */
int healer_heal(struct healer *healer, const char *fs, const char *volume,
                struct segfs_check_options options);

#endif
