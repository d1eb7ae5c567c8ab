#include "pieces/store/slots.h"

#include <errno.h>
#include <stdio.h>
#include <string.h>

#define TOP "/pieces"
#define DATA_FILE "data.v1"
#define EXPIRY_FILE "expiry.v1"
#define ALNUM "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789"

#define TRASH_MARK (UINT64_C(6) << 20)
#define HOUR (UINT64_C(3600) * 1000000000)
#define EXTENTS_AT_ONCE 40

_Static_assert(UINT64_MAX / HOUR + 2 < SLOT_SIZE, "every hour has a place in a slot");

struct path {
	char text[sizeof(TOP) + SEGFS_NAME_MAX + sizeof(EXPIRY_FILE) + 1];
};

static struct path path_of(const struct slots *slots, const char *file)
{
	struct path path;

	snprintf(path.text, sizeof(path.text), TOP "/%s/%s", slots->name, file);
	return path;
}

bool slots_name_is_valid(const char *name)
{
	return strspn(name, ALNUM) && strlen(name) <= SEGFS_NAME_MAX &&
	       !name[strspn(name, ALNUM "-_.")];
}

static int find_file(const struct slots *slots, const char *file, uint64_t *ino)
{
	struct segfs_stat st;
	int rc = segfs_resolve(slots->fs, SEGFS_NOW, SEGFS_ROOT, path_of(slots, file).text,
	                       SEGFS_NO_SYMLINKS, &st);

	/* An empty one may not have been finished by slots_create(). */
	*ino = !rc && st.size ? st.ino : 0;
	return rc == -ENOENT ? 0 : rc;
}

int slots_open(struct slots *slots, struct segfs *fs, const char *name)
{
	int rc = slots_name_is_valid(name) ? 0 : -EINVAL;

	*slots = (struct slots){.fs = fs, .name = name};
	if (!rc)
		rc = find_file(slots, DATA_FILE, &slots->data);
	return rc ? rc : find_file(slots, EXPIRY_FILE, &slots->expiry);
}

static int make_directory(struct segfs *fs, const char *path)
{
	int rc = segfs_mkdir(fs, path, 0700);

	return rc == -EEXIST ? 0 : rc;
}

/* With history, a deleted piece would keep its space until that was pruned. */
static int make_file(const struct slots *slots, const char *name, uint64_t *ino)
{
	struct segfs_file *file;
	uint64_t made;
	int closed, rc = segfs_file_open(slots->fs, SEGFS_NOW, path_of(slots, name).text,
	                                 SEGFS_OPEN_CREATE | SEGFS_NO_SYMLINKS, 0600, &file);

	if (rc)
		return rc;
	made = segfs_file_ino(file);
	rc = segfs_set_no_history(slots->fs, made, true);
	closed = segfs_file_close(file);
	if (!rc && !closed)
		*ino = made;
	return rc ? rc : closed;
}

int slots_create(struct slots *slots)
{
	int rc;

	if (slots->data && slots->expiry)
		return 0;
	rc = make_directory(slots->fs, TOP);
	if (!rc)
		rc = make_directory(slots->fs, path_of(slots, "").text);
	if (!rc && !slots->expiry)
		rc = make_file(slots, EXPIRY_FILE, &slots->expiry);
	if (!rc && !slots->data)
		rc = make_file(slots, DATA_FILE, &slots->data);
	return rc;
}

/* Shows `take` each extent of the first slot in the range that has any. Gives 1, or 0 for none. */
static int scan(struct segfs *fs, uint64_t ino, uint64_t first, uint64_t end,
                void (*take)(void *context, const struct segfs_extent *extent), void *context)
{
	struct segfs_extent found[EXTENTS_AT_ONCE];
	uint64_t from = first * SLOT_SIZE, to = end * SLOT_SIZE;
	ssize_t count =
		ino && first < end ? segfs_extents(fs, SEGFS_NOW, ino, from, to, found, 1) : 0;

	if (count <= 0)
		return (int)count;
	from = found[0].offset;
	to = (from / SLOT_SIZE + 1) * SLOT_SIZE;
	do {
		count = segfs_extents(fs, SEGFS_NOW, ino, from, to, found, EXTENTS_AT_ONCE);
		for (ssize_t i = 0; i < count; i++) {
			take(context, &found[i]);
			from = found[i].offset + found[i].length;
		}
	} while (count == EXTENTS_AT_ONCE);
	return count < 0 ? (int)count : 1;
}

static void take_data(void *context, const struct segfs_extent *extent)
{
	struct slot *slot = context;
	uint64_t within = extent->offset % SLOT_SIZE;

	slot->number = extent->offset / SLOT_SIZE;
	if (!within)
		slot->uploaded = extent->tid;
	if (within == slot->length)
		slot->length += extent->length;
	else if (within == TRASH_MARK)
		slot->trashed = extent->tid;
}

int slots_next(const struct slots *slots, uint64_t first, uint64_t end, struct slot *slot)
{
	*slot = (struct slot){0};
	return scan(slots->fs, slots->data, first, end, take_data, slot);
}

/* The last byte of the last slot is beyond any file, so no slot uses its last byte. */
static int punch(struct segfs *fs, uint64_t ino, uint64_t number, uint64_t from)
{
	return ino ? segfs_allocate(fs, ino, number * SLOT_SIZE + from, SLOT_SIZE - 1 - from,
	                            SEGFS_ALLOCATE_PUNCH | SEGFS_ALLOCATE_KEEP_SIZE |
	                                    SEGFS_ALLOCATE_KEEP_TIMES)
	           : 0;
}

static int mark(struct segfs *fs, uint64_t ino, uint64_t number, uint64_t within)
{
	ssize_t done = segfs_write(fs, ino, "*", 1, number * SLOT_SIZE + within,
	                           SEGFS_WRITE_KEEP_TIMES | SEGFS_WRITE_RESERVE);

	return done < 0 ? (int)done : 0;
}

int slots_clear(const struct slots *slots, uint64_t number)
{
	int rc = punch(slots->fs, slots->data, number, 0);

	return rc ? rc : slots_clear_expiry(slots, number);
}

int slots_set_trashed(const struct slots *slots, uint64_t number, bool trashed)
{
	return trashed ? mark(slots->fs, slots->data, number, TRASH_MARK)
	               : punch(slots->fs, slots->data, number, TRASH_MARK);
}

int slots_set_expiry(const struct slots *slots, uint64_t number, uint64_t time)
{
	return mark(slots->fs, slots->expiry, number, time / HOUR + (time % HOUR != 0));
}

/* A program that copies the file may widen a mark to a block, which would make it early. */
static void take_expiry(void *context, const struct segfs_extent *extent)
{
	struct expiry *expiry = context;
	uint64_t hour = extent->offset % SLOT_SIZE;

	expiry->number = extent->offset / SLOT_SIZE;
	if (extent->length == 1 && extent->tid >= expiry->marked) {
		expiry->time = hour > UINT64_MAX / HOUR ? UINT64_MAX : hour * HOUR;
		expiry->marked = extent->tid;
	}
}

int slots_next_expiry(const struct slots *slots, uint64_t first, struct expiry *expiry)
{
	*expiry = (struct expiry){0};
	return scan(slots->fs, slots->expiry, first, SLOT_COUNT, take_expiry, expiry);
}

int slots_clear_expiry(const struct slots *slots, uint64_t number)
{
	return punch(slots->fs, slots->expiry, number, 0);
}
