/*
 * What makes a volume a slave: one local record, which holds a struct replica.
 *
 * 1. Received records keep their TIDs. All that a delta brings is later than `shown`, so
 *    it is out of sight until one transaction moves that.
 * 2. The slave's own transactions count up from the highest TID received, not by the clock.
 * 3. `high` is raised before anything of a later TID is stored.
 */
#ifndef SEGFS_OBJECT_REPLICA_H
#define SEGFS_OBJECT_REPLICA_H

#include "segfs/object/change.h"

/* These set the engine's. */
void replica_set(struct engine *engine, const struct replica *replica);
int replica_load(struct op *op);

/* Adds it to the transaction, which it may give a later TID. So call it before adding others. */
int replica_put(struct op *op, const struct replica *replica);

/* Stores it and makes it the engine's, in a transaction of its own. No RETRY. */
int replica_store(struct op *op, const struct replica *replica);

/* Has every stream that is being sent begin again. */
void replica_stop_senders(struct engine *engine);

#endif
