/*
 * The FS that `replicate serve` serves, whatever becomes of it meanwhile. Each connection goes to
 * the volume's host if it has one, and otherwise to a reader in this process.
 */
#ifndef TOOLS_SOURCE_H
#define TOOLS_SOURCE_H

#include "replicate/status.h"

struct source;

/* Reports. It keeps no mount busy, and needs no working directory afterwards. */
int source_open(const char *fs, struct source **opened);
void source_close(struct source *source);

/* As in struct replicate_server_options. */
int source_connect(void *source, struct segfs_error *err);

/* Adds what a server knows of the slaves of this VOLUME, from when that had no host to store it. */
void source_recall(const char *volume, struct replicate_status *status);
/* Has it forget one. Fails as replicate_status_forget() does. */
int source_forget(const char *volume, const char *name);

#endif
