/*
 * The table of those who hold a device's locks, in its head.
 *
 * 1. A holder has an *entry*, an attribute that lists its ranges and its address. Only it writes
 *    that. Its cookie is random, and is used for one spell of holding.
 * 2. It also shares two of Ceph's own locks, which expire by the OSD's clock, so no two hosts'
 *    clocks are compared. The *lease* is taken before the entry is made, and dropped after that is
 *    removed: an entry without a lease is that of a holder that has lapsed. The *pulse* is short,
 *    and tells a writer that is at work from one that may be about to lapse.
 */
#ifndef RADOS_HOLDERS_H
#define RADOS_HOLDERS_H

#include <limits.h>

#include "rados/objects.h"
#include "rados/ranges.h"

struct cookie {
	char text[17];
};

struct holder {
	struct cookie cookie;
	char address[ADDRESS_SIZE], host[HOST_NAME_MAX + 1];
	int pid;
	range_list ranges;
	bool lapsed;
};

typedef VEC(struct holder) holder_list;

enum sign {
	SIGN_LEASE,
	SIGN_PULSE,
};

int holders_new_cookie(struct cookie *cookie);

/* Takes or renews a sign. If `unbroken`, -ENOENT unless it has been held until now. */
int holders_show(const struct objects *objects, const struct cookie *cookie, enum sign sign,
                 uint64_t ms, bool unbroken);
int holders_hide(const struct objects *objects, const struct cookie *cookie, enum sign sign);
/* 1 if the cookie shows the sign, or with NULL if any does; else 0 or a negative errno. */
int holders_is_shown(const struct objects *objects, const struct cookie *cookie, enum sign sign);

/* Makes or replaces this process's entry. */
int holders_put(const struct objects *objects, const struct cookie *cookie,
                const range_list *ranges);
int holders_remove(const struct objects *objects, const struct cookie *cookie);
/* -ENOENT if the entry is gone. */
int holders_check(const struct objects *objects, const struct cookie *cookie);

/*
 * Lists the entries but that of `own`; -EBADMSG if one makes no sense. Who has lapsed is found out
 * only if one of them refuses `wanted`. Free the list even after a failure.
 */
int holders_list(const struct objects *objects, const struct cookie *own, struct range wanted,
                 holder_list *list);
void holders_free(holder_list *list);

/* For struct backend's `stamp`. A writer calls the first. */
int holders_announce(const struct objects *objects);
int holders_stamp(const struct objects *objects, uint64_t *stamp);

#endif
