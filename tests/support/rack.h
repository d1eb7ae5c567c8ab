/*
 * Several stores for one volume. They are chained from the first, which stands for all
 * of them in the fixture and its helpers, even while it is `out`.
 */
#ifndef TESTS_SUPPORT_RACK_H
#define TESTS_SUPPORT_RACK_H

#include "tests/support/memdev.h"

/* Chains another store of `size` bytes, which is out of the volume. Freed with the first. */
struct store *rack_extend(struct store *first, uint64_t size);

/* The store's `through` for a writer, if it has one; or else a new handle. */
struct segfs_device *rack_open_one(struct store *store, bool writer);
/* A list of all that are not out, in an order that differs from call to call. */
struct segfs_device *rack_open(struct store *first, bool writer);
/* The store's handle in a list; or NULL. */
struct segfs_device *rack_find(struct segfs_device *list, const struct store *store);

/* What segfs_open() gives a reader. It is closed again at once. */
int rack_try(struct store *first, struct segfs_error *err);

#endif
