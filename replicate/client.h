/* Asks a replica's `replicate serve` for what damage has taken here. For one thread at a time. */
#ifndef REPLICATE_CLIENT_H
#define REPLICATE_CLIENT_H

#include "segfs/segfs.h"

struct replicate_client;

/*
 * Connects to HOST:PORT, and proves the key in the file. -EINVAL if `address` is not of that
 * form, and -EKEYREJECTED if the other end has another key. It always fills in `err`.
 */
int replicate_client_connect(const char *address, const char *key_path,
                             struct replicate_client **client, struct segfs_error *err);

/*
 * Has the other end give the query to segfs_heal_answer(). Returns the length of the answer,
 * which lasts until the next call; or how that failed, after which it may be asked again; or
 * -ENOLINK if the connection is lost. Any time may pass between two queries.
 */
ssize_t replicate_client_ask(struct replicate_client *client, const void *query, size_t length,
                             const void **answer, struct segfs_error *err);

/* Takes NULL. */
void replicate_client_close(struct replicate_client *client);

#endif
