#include "replicate/notes.h"

#include "replicate/util.h"

#define NOTE_VERSION 1

enum {
	KEY_SYNC,
	KEY_SOURCE,
	KEY_SLAVES,
};

struct sync_note {
	le64 version, timeouts, missed;
};

struct standing_note {
	le64 version, cursor, source_tid, bytes, contact, success, failure;
	char name[WIRE_NAME_SIZE], address[WIRE_NAME_SIZE], error[256];
};

_Static_assert(sizeof(struct standing_note) <= SEGFS_NOTE_MAX, "a standing fits a note");

/* Each kind of note starts with its version. */
static bool get(struct segfs *fs, unsigned key, void *note, size_t size)
{
	const le64 version = put64(NOTE_VERSION);
	uint8_t stored[SEGFS_NOTE_MAX];

	if (segfs_note_get(fs, key, stored) != (ssize_t)size ||
	    memcmp(stored, &version, sizeof(version)) != 0)
		return false;
	memcpy(note, stored, size);
	return true;
}

static int put(struct segfs *fs, unsigned key, const void *note, size_t size, bool empty)
{
	uint8_t stored[SEGFS_NOTE_MAX];

	if (get(fs, key, stored, size) ? !memcmp(stored, note, size) : empty)
		return 0;
	return segfs_note_put(fs, key, note, size);
}

static void load_standing(struct segfs *fs, unsigned key, struct replicate_standing *standing)
{
	struct standing_note note;

	if (!get(fs, key, &note, sizeof(note)))
		return;
	*standing = (struct replicate_standing){.cursor = get64(note.cursor),
	                                        .source_tid = get64(note.source_tid),
	                                        .bytes = get64(note.bytes),
	                                        .contact = get64(note.contact),
	                                        .success = get64(note.success),
	                                        .failure = get64(note.failure)};
	text_copy(standing->name, sizeof(standing->name), note.name);
	text_copy(standing->address, sizeof(standing->address), note.address);
	text_copy(standing->error, sizeof(standing->error), note.error);
}

static int save_standing(struct segfs *fs, unsigned key, const struct replicate_standing *standing)
{
	struct standing_note note = {.version = put64(NOTE_VERSION),
	                             .cursor = put64(standing->cursor),
	                             .source_tid = put64(standing->source_tid),
	                             .bytes = put64(standing->bytes),
	                             .contact = put64(standing->contact),
	                             .success = put64(standing->success),
	                             .failure = put64(standing->failure)};

	text_copy(note.name, sizeof(note.name), standing->name);
	text_copy(note.address, sizeof(note.address), standing->address);
	text_copy(note.error, sizeof(note.error), standing->error);
	return put(fs, key, &note, sizeof(note), !*standing->name);
}

void notes_load(struct segfs *fs, struct replicate_status *status)
{
	struct sync_note sync;

	memset(status, 0, sizeof(*status));
	if (get(fs, KEY_SYNC, &sync, sizeof(sync))) {
		status->timeouts = get64(sync.timeouts);
		status->missed = get64(sync.missed);
	}
	load_standing(fs, KEY_SOURCE, &status->source);
	for (unsigned i = 0; i < REPLICATE_SLAVES_MAX; i++)
		load_standing(fs, KEY_SLAVES + i, &status->slaves[i]);
}

int notes_save(struct segfs *fs, const struct replicate_status *status)
{
	const struct sync_note sync = {put64(NOTE_VERSION), put64(status->timeouts),
	                               put64(status->missed)};
	int rc = put(fs, KEY_SYNC, &sync, sizeof(sync), !status->timeouts && !status->missed);

	if (!rc)
		rc = save_standing(fs, KEY_SOURCE, &status->source);
	for (unsigned i = 0; !rc && i < REPLICATE_SLAVES_MAX; i++)
		rc = save_standing(fs, KEY_SLAVES + i, &status->slaves[i]);
	return rc;
}
