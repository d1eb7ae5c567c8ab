#include "snapshot/when.h"

#include "snapshot/clock.h"
#include "snapshot/util.h"

#define HEX_DIGITS "0123456789abcdefABCDEF"
#define TID_DIGITS 16
#define NAME_SUFFIX "@@0x"

/* A mistyped TID is better refused than taken for a name. */
static bool looks_like_tid(const char *text)
{
	return !strncasecmp(text, "0x", 2);
}

/* What the name would be taken for, or what else is wrong with it; NULL if nothing is. */
static const char *name_fault(const char *name)
{
	size_t len = strlen(name), stem;
	uint64_t value;

	if (!len || len > SEGFS_NAME_MAX)
		return "must be 1 to 255 bytes long";
	if (looks_like_tid(name))
		return "would read as a TID";
	if (clock_parse(name, 0, &value, NULL) != -ENOMSG)
		return "would read as a time";
	if (strchr(name, '/') || !strcmp(name, ".") || !strcmp(name, "..") ||
	    when_split_name(name, &stem, &value))
		return "would read as a path";
	if (name[0] == '-')
		return "would read as an option";
	if (name[0] == ' ' || name[len - 1] == ' ')
		return "must not begin or end with a space";
	for (; *name; name++) {
		if ((unsigned char)*name < ' ' || *name == '\x7f')
			return "must not contain control characters";
	}
	return NULL;
}

int when_check_name(const char *name, struct segfs_error *err)
{
	const char *fault = name_fault(name);

	return fault ? error_set(err, -EINVAL, "the snapshot name '%.100s' %s; choose another",
	                         name, fault)
	             : 0;
}

int when_read(const char *text, uint64_t now, struct when *when, struct segfs_error *err)
{
	int rc;

	*when = (struct when){.kind = WHEN_TID};
	if (looks_like_tid(text)) {
		if (!text[2] || strlen(text + 2) > TID_DIGITS ||
		    text[2 + strspn(text + 2, HEX_DIGITS)])
			return error_set(err, -EINVAL,
			                 "'%.100s' is not a TID (0x and up to 16 hex digits)",
			                 text);
		when->value = strtoull(text, NULL, 16);
		return 0;
	}
	when->kind = WHEN_TIME;
	rc = clock_parse(text, now, &when->value, err);
	if (rc != -ENOMSG)
		return rc;
	if (name_fault(text))
		return error_set(
			err, -EINVAL,
			"'%.100s' is not a TID, a snapshot, a time such as '2026-12-21 14:05' "
			"or an age such as 10m",
			text);
	when->kind = WHEN_SNAPSHOT;
	memcpy(when->name, text, strlen(text) + 1);
	return 0;
}

static int check_tid(struct segfs *fs, uint64_t newest, uint64_t tid, struct segfs_error *err)
{
	uint64_t before, after;

	if (tid > newest)
		return error_set(err, -ERANGE,
		                 "TID " TID_FORMAT
		                 " has not been reached; the newest is " TID_FORMAT,
		                 tid, newest);
	segfs_nearest(fs, tid, &before, &after);
	if (!before)
		return error_set(err, -ERANGE,
		                 "TID " TID_FORMAT
		                 " is before all that is kept; the oldest is " TID_FORMAT,
		                 tid, after);
	if (before != tid)
		return error_set(err, -ERANGE,
		                 "TID " TID_FORMAT " was pruned; the nearest kept are " TID_FORMAT
		                 " and " TID_FORMAT,
		                 tid, before, after);
	return 0;
}

static int find_snapshot(struct segfs *fs, const char *name, uint64_t *tid, struct segfs_error *err)
{
	struct segfs_snapshot snapshot;
	int rc = segfs_snapshot_find(fs, name, &snapshot);

	if (rc == -ENOENT)
		return error_set(
			err, rc,
			"there is no snapshot '%.100s', and that is not a TID (0x...), a time "
			"(14:05) or an age (1d); see 'segfs snapshot list'",
			name);
	if (!rc)
		*tid = snapshot.tid;
	return rc;
}

int when_find(struct segfs *fs, uint64_t present, const struct when *when, uint64_t *tid,
              struct segfs_error *err)
{
	uint64_t newest, after;
	int rc;

	segfs_nearest(fs, present, &newest, &after);
	switch (when->kind) {
	case WHEN_PRESENT:
		*tid = newest;
		return 0;
	case WHEN_TID:
		*tid = when->value;
		return check_tid(fs, newest, *tid, err);
	case WHEN_SNAPSHOT:
		rc = find_snapshot(fs, when->name, tid, err);
		return rc ? rc : check_tid(fs, newest, *tid, err);
	case WHEN_TIME:
		segfs_nearest(fs, min64(when->value, newest), tid, &after);
		if (*tid)
			return 0;
		return error_set(err, -ERANGE,
		                 "%s is before all that is kept; the oldest is " TID_FORMAT " (%s)",
		                 clock_local(when->value).text, after, clock_local(after).text);
	default:
		return -EINVAL;
	}
}

bool when_split_name(const char *name, size_t *stem, uint64_t *tid)
{
	const size_t mark = strlen(NAME_SUFFIX);
	size_t len = strlen(name);

	if (len < mark + TID_DIGITS)
		return false;
	*stem = len - mark - TID_DIGITS;
	if (strncmp(name + *stem, NAME_SUFFIX, mark) != 0 ||
	    strspn(name + *stem + mark, HEX_DIGITS) != TID_DIGITS)
		return false;
	*tid = strtoull(name + *stem + mark, NULL, 16);
	return true;
}

bool span_kept(struct segfs *fs, struct segfs_span span, uint64_t *first, uint64_t *last)
{
	uint64_t unused;

	if (span.from >= span.until)
		return false;
	segfs_nearest(fs, span.from, &unused, first);
	segfs_nearest(fs, span.until - 1, last, &unused);
	return *first && *first <= *last;
}
