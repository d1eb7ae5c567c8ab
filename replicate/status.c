#include "replicate/status.h"

#include "replicate/util.h"
#include "snapshot/clock.h"

struct replicate_standing *status_place(struct replicate_status *status, const char *name)
{
	struct replicate_standing *oldest = NULL;

	for (size_t i = 0; i < REPLICATE_SLAVES_MAX; i++) {
		struct replicate_standing *each = &status->slaves[i];

		if (!strcmp(each->name, name))
			return each;
		if (each->state == REPLICATE_DISCONNECTED &&
		    (!oldest || each->contact < oldest->contact))
			oldest = each;
	}
	return oldest;
}

void replicate_status_merge(struct replicate_status *status, const struct replicate_status *other)
{
	for (size_t i = 0; status->slave == other->slave && i < REPLICATE_SLAVES_MAX; i++) {
		const struct replicate_standing *theirs = &other->slaves[i];
		struct replicate_standing *ours =
			*theirs->name ? status_place(status, theirs->name) : NULL;

		if (ours && ours->contact <= theirs->contact)
			*ours = *theirs;
		if (ours && ours->cursor >= status->missed)
			status->missed = 0;
	}
}

int replicate_status_forget(struct replicate_status *status, const char *name,
                            struct segfs_error *err)
{
	struct replicate_standing *standing = status_place(status, name);

	if (!*name || !standing || strcmp(standing->name, name) != 0)
		return error_set(err, -ENOENT,
		                 "no slave is named '%s'; see 'segfs replicate status'", name);
	if (standing->state != REPLICATE_DISCONNECTED)
		return error_set(err, -EBUSY, "'%s' is connected; stop it first", name);
	*standing = (struct replicate_standing){0};
	return 0;
}

static void clean(struct replicate_standing *standing)
{
	standing->name[sizeof(standing->name) - 1] = '\0';
	standing->address[sizeof(standing->address) - 1] = '\0';
	standing->error[sizeof(standing->error) - 1] = '\0';
	if (standing->state >= REPLICATE_STATES)
		standing->state = REPLICATE_DISCONNECTED;
}

void replicate_status_clean(struct replicate_status *status)
{
	clean(&status->source);
	for (size_t i = 0; i < REPLICATE_SLAVES_MAX; i++)
		clean(&status->slaves[i]);
}

void standing_advance(struct replicate_standing *standing, uint64_t cursor, bool level)
{
	uint64_t now = clock_now();

	standing->contact = now;
	/* A TID is the time of its change, so it stands in while the slave is never quite level. */
	if (level)
		standing->success = now;
	else if (cursor > standing->cursor)
		standing->success = max64(standing->success, min64(cursor, now));
	standing->cursor = cursor;
	standing->source_tid = max64(standing->source_tid, cursor);
	standing->state = level ? REPLICATE_LEVEL : REPLICATE_CATCHING_UP;
}

void standing_fail(struct replicate_standing *standing, const char *error)
{
	text_copy(standing->error, sizeof(standing->error), error);
	standing->failure = clock_now();
}
