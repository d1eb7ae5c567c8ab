/* Streams that are cut short, altered, or well sealed and yet wrong. */
#include "segfs/object/inode.h"
#include "segfs/object/named.h"
#include "segfs/segment/checksum.h"
#include "tests/support/tape.h"
#include "tests/unit/unit.h"

/* A slave, and a delta for it with every type of frame. */
struct scene {
	struct segfs *master;
	struct fixture *slave;
	uint64_t since, digest;
	struct tape tape;
};

static struct scene scene_new(struct segfs *fs)
{
	struct scene scene = {
		fs, slave_new(fs, (struct setup){.size = 32 * MIB}), 0, 0, {{0}, {0}}};
	struct segfs_prune_options prune = {0};
	struct segfs_prune_result pruned;
	uint64_t dir = make_variety(fs, "one"), tid;

	catch_up(fs, scene.slave->fs);
	scene.since = tid_of(scene.slave->fs);
	scene.digest = digest_of(fs, NOW);
	CHECK_OK(segfs_unlink(fs, dir, "file"));
	prune.first = prune.last = tid_of(fs);
	make_file(fs, dir, "purged");
	CHECK_OK(segfs_unlink(fs, dir, "purged"));
	purge_entry(fs, dir, "purged");
	CHECK_OK(segfs_prune(fs, &prune, &pruned));
	make_variety(fs, "two");
	CHECK_OK(segfs_snapshot_create(fs, "name", NOW, &tid));
	scene.tape = tape_record(fs, scene.since);
	return scene;
}

static void check_unmoved(const struct scene *scene)
{
	CHECK_EQ(tid_of(scene->slave->fs), scene->since);
	CHECK_EQ(digest_of(scene->slave->fs, NOW), scene->digest);
}

/* Whatever came before, the true stream completes. */
static void scene_end(struct scene *scene)
{
	fixture_remount(scene->slave);
	check_unmoved(scene);
	CHECK_OK(tape_play(&scene->tape, scene->slave->fs, false));
	CHECK_LE(25, check_same(scene->master, scene->slave->fs, 1));
	slave_free(scene->slave);
	tape_free(&scene->tape);
}

FS_TEST(a_delta_cut_short_shows_nothing)
{
	struct scene scene = scene_new(f->fs);
	size_t length;
	uint8_t *stream = tape_seal(&scene.tape, &length);

	for (size_t cut = 0; cut < length; cut += cut < 400 || cut + 100 > length ? 1 : 61) {
		CHECK_EQ(stream_play(stream, cut, scene.slave->fs, false), -EPIPE);
		check_unmoved(&scene);
	}
	free(stream);
	scene_end(&scene);
}

FS_TEST(a_stream_cut_short_leaves_its_last_whole_delta)
{
	struct fixture *slave = slave_new(f->fs, (struct setup){0});
	uint64_t file = make_file(f->fs, ROOT, "file"), shown = 0, states = 0;
	struct tape tape;
	uint8_t *stream;
	size_t length;

	for (uint64_t i = 1; i <= 24; i++)
		write_pattern(f->fs, file, i, 0, 300 * KIB);
	tape = tape_record(f->fs, 0);
	stream = tape_seal(&tape, &length);
	for (size_t cut = 1000; cut < length; cut += length / 12) {
		CHECK_EQ(stream_play(stream, cut, slave->fs, false), -EPIPE);
		fixture_remount(slave);
		CHECK_LE(shown, tid_of(slave->fs));
		states += shown != tid_of(slave->fs);
		shown = tid_of(slave->fs);
		if (shown)
			CHECK_EQ(digest_of(slave->fs, NOW), digest_of(f->fs, shown));
	}
	CHECK_LE(2, states);
	CHECK_OK(stream_play(stream, length, slave->fs, false));
	check_same(f->fs, slave->fs, 5);
	free(stream);
	tape_free(&tape);
	slave_free(slave);
}

FS_TEST(every_altered_byte_is_noticed)
{
	struct scene scene = scene_new(f->fs);
	size_t length;
	uint8_t *stream = tape_seal(&scene.tape, &length);

	for (size_t i = 0; i < length; i++) {
		const uint8_t bit = (uint8_t)(1U << i % 7);
		int rc;

		stream[i] ^= bit;
		rc = stream_play(stream, length, scene.slave->fs, false);
		CHECK(rc == -EBADMSG || rc == -EPIPE);
		CHECK_EQ(tid_of(scene.slave->fs), scene.since);
		stream[i] ^= bit;
	}
	free(stream);
	scene_end(&scene);
}

static size_t head_of(const struct tape *tape, uint32_t frame)
{
	for (size_t i = 0; i < tape->parts.count; i++)
		if (tape->parts.at[i].frame == frame)
			return i;
	FAIL("no frame of type %u", frame);
}

/* The first record of a type that is sent in full, and with this codec. */
static size_t item_of(const struct tape *tape, uint8_t type, uint8_t codec)
{
	for (size_t i = 0; i < tape->parts.count; i++) {
		const struct wire_item *item = tape_at(tape, i);

		if (tape->parts.at[i].frame == FRAME_RECORDS &&
		    tape->parts.at[i].kind == PART_ELEMENT && item->type == type &&
		    (!type || ((const struct wire_body *)(item + 1))->codec == codec))
			return i;
	}
	FAIL("no record of type %u", type);
}

/* Frees the tape. */
static void check_refused(struct scene *scene, struct tape *tape, int expected, const char *what)
{
	int rc = tape_play(tape, scene->slave->fs, false);

	if (rc != expected)
		FAIL("%s gives %d, not %d", what, rc, expected);
	check_unmoved(scene);
	tape_free(tape);
}

struct forgery {
	const char *what;
	size_t offset, size;
	uint64_t value;
};

#define FIELD(base, type, field, value)                                                            \
	{                                                                                          \
#type "." #field " = " #value, (base) + offsetof(struct type, field),              \
			sizeof(((struct type *)0)->field), (uint64_t)(value)                       \
	}
#define SET(type, field, value) FIELD(0, type, field, value)
#define SET_BODY(field, value) FIELD(sizeof(struct wire_item), wire_body, field, value)
#define REFUSE(scene, part, ...)                                                                   \
	refuse_each(scene, part, (const struct forgery[]){__VA_ARGS__, {NULL, 0, 0, 0}})

static void refuse_each(struct scene *scene, size_t part, const struct forgery *forgery)
{
	for (; forgery->what; forgery++) {
		struct tape tape = tape_copy(&scene->tape);
		const le64 value = put64(forgery->value);

		memcpy((uint8_t *)tape_at(&tape, part) + forgery->offset, &value, forgery->size);
		tape_reseal_data(&tape, part);
		check_refused(scene, &tape, -EBADMSG, forgery->what);
	}
}

FS_TEST(wrong_fields_of_frames_are_refused)
{
	struct scene scene = scene_new(f->fs);
	const struct tape *tape = &scene.tape;
	const uint64_t to = tid_of(f->fs);

	REFUSE(&scene, 0, SET(wire_greeting, magic, 1), SET(wire_greeting, codec, 3),
	       SET(wire_greeting, label[SEGFS_LABEL_MAX], 'x'), SET(wire_greeting, first_tid, 0),
	       SET(wire_greeting, first_tid, TID_LIMIT - 1));
	REFUSE(&scene, 1, SET(wire_epoch, start, 0), SET(wire_epoch, start, TID_LIMIT - 1),
	       SET(wire_epoch, fork, to));
	REFUSE(&scene, head_of(tape, FRAME_BEGIN), SET(wire_begin, since, to + 1),
	       SET(wire_begin, to, TID_LIMIT - 1), SET(wire_begin, staged_tid, to + 1),
	       SET(wire_begin, next_object, COUNTER_LIMIT + 1), SET(wire_begin, flags, 4));
	REFUSE(&scene, head_of(tape, FRAME_PURGES) + 1, SET(wire_purge, ino, ROOT),
	       SET(wire_purge, ino, -1), SET(wire_purge, told, 0),
	       SET(wire_purge, told, TID_LIMIT - 1), SET(wire_purge, until, to + 1));
	REFUSE(&scene, head_of(tape, FRAME_GAPS) + 1, SET(wire_gap, first, 0),
	       SET(wire_gap, first, to), SET(wire_gap, last, to));
	REFUSE(&scene, head_of(tape, FRAME_RECORDS), SET(wire_records, floor, 0),
	       SET(wire_records, bound.major, ROOT), SET(wire_records, bound.minor, 0));
	REFUSE(&scene, head_of(tape, FRAME_SNAPSHOTS) + 1, SET(wire_snapshot, tid, 0),
	       SET(wire_snapshot, tid, to + 1), SET(wire_snapshot, created, 1),
	       SET(wire_snapshot, length, 0), SET(wire_snapshot, length, 5),
	       {"a slash in a snapshot's name", sizeof(struct wire_snapshot), 1, '/'},
	       {"a NUL in a snapshot's name", sizeof(struct wire_snapshot) + 1, 1, 0});
	REFUSE(&scene, head_of(tape, FRAME_END), SET(wire_end, flags, 8));
	scene_end(&scene);
}

FS_TEST(wrong_records_are_refused)
{
	struct scene scene = scene_new(f->fs);
	const struct tape *tape = &scene.tape;
	const uint64_t to = tid_of(f->fs);

	REFUSE(&scene, head_of(tape, FRAME_RECORDS) + 1, SET(wire_item, object, 0),
	       SET(wire_item, object, 17), SET(wire_item, object, OBJECT_LOCAL),
	       SET(wire_item, create, 0), SET(wire_item, create, to + 1),
	       SET(wire_item, deleted, to + 1), SET(wire_item, deleted, 1));
	REFUSE(&scene, item_of(tape, RECORD_INODE, 0), SET(wire_item, key, KEY_MASTER),
	       SET(wire_item, type, RECORD_COMMIT), SET(wire_item, type, RECORD_MASTER),
	       SET(wire_item, type, RECORD_ORPHAN), SET(wire_item, type, RECORD_LOCAL),
	       SET(wire_item, type, RECORD_SAVE), SET(wire_item, type, 255), SET_BODY(span, 0644),
	       SET_BODY(data_length, -1), SET_BODY(data_length, 95), SET_BODY(data_sum, 1),
	       SET_BODY(codec, SEGFS_CODEC_LZ4), SET_BODY(flags, RECORD_LOST));
	REFUSE(&scene, item_of(tape, RECORD_INODE, 0) + 1, SET(disk_inode, size, -1),
	       SET(disk_inode, mtime_nsec, SECOND));
	REFUSE(&scene, item_of(tape, RECORD_ENTRY, 0), SET_BODY(span, ROOT), SET_BODY(span, 0),
	       SET_BODY(span, ROOT + 1000), SET(wire_item, type, RECORD_XATTR));
	REFUSE(&scene, item_of(tape, RECORD_ENTRY, 0) + 1, {"no type of file", 0, 1, 0},
	       {"a name in another's bucket", 1, 1, 'X'});
	REFUSE(&scene, item_of(tape, RECORD_XATTR, 0) + 1, {"no name", 0, 1, 0},
	       {"a name that takes in the value", 0, 1, 255});
	REFUSE(&scene, item_of(tape, RECORD_SYMLINK, 0) + 1, {"a NUL in a target", 2, 1, 0});
	REFUSE(&scene, item_of(tape, RECORD_EXTENT, 0), SET_BODY(span, 4199), SET_BODY(data_sum, 1),
	       SET_BODY(codec, SEGFS_CODEC_ZSTD), SET_BODY(codec, 3));
	REFUSE(&scene, item_of(tape, RECORD_EXTENT, SEGFS_CODEC_LZ4), SET_BODY(span, 3001),
	       SET_BODY(span, MIB), SET_BODY(data_sum, 1), SET(wire_item, key, 2 * MIB - 1));
	REFUSE(&scene, item_of(tape, RECORD_HOLE, 0), SET_BODY(span, 0), SET_BODY(span, 128 * KIB));
	scene_end(&scene);
}

/* A stream whose only entry has this name, and the key that goes with it. */
static int play_name(struct fixture *f, const char *name, size_t length)
{
	struct fixture *slave = slave_new(f->fs, (struct setup){.size = 16 * MIB});
	struct tape tape = tape_record(f->fs, 0);
	const struct wire_greeting *greeting = tape_at(&tape, 0);
	size_t entry = item_of(&tape, RECORD_ENTRY, 0);
	uint8_t data[SEGFS_NAME_MAX + 2] = {S_IFREG >> 12};
	int rc;

	((struct wire_item *)tape_at(&tape, entry))->key =
		put64(checksum(name, length, get64(greeting->hash_seed)) >> 10 << 8);
	memcpy(data + 1, name, length);
	tape_replace(&tape, entry + 1, data, length + 1);
	tape_reseal_data(&tape, entry + 1);
	rc = tape_play(&tape, slave->fs, false);
	CHECK_EQ(tid_of(slave->fs), rc ? 0 : tid_of(f->fs));
	tape_free(&tape);
	fixture_free(slave);
	return rc;
}

FS_TEST(wrong_names_are_refused)
{
	static const char *const wrong[] = {"", ".", "..", "/", "../up", "a/b"};
	char longest[SEGFS_NAME_MAX + 1];

	make_file(f->fs, ROOT, "name");
	memset(longest, 'x', sizeof(longest));
	CHECK_OK(play_name(f, "...", 3));
	CHECK_OK(play_name(f, longest, SEGFS_NAME_MAX));
	CHECK_EQ(play_name(f, longest, SEGFS_NAME_MAX + 1), -EBADMSG);
	CHECK_EQ(play_name(f, "a\0b", 3), -EBADMSG);
	for (size_t i = 0; i < COUNT(wrong); i++)
		CHECK_EQ(play_name(f, wrong[i], strlen(wrong[i])), -EBADMSG);
}

static size_t parts_in_frame(const struct tape *tape, size_t head)
{
	size_t end = head + 1;

	while (end < tape->parts.count && tape->parts.at[end].kind != PART_HEAD)
		end++;
	return end - head;
}

FS_TEST(wrong_lengths_and_orders_are_refused)
{
	static const uint32_t needed[] = {FRAME_GREETING, FRAME_BEGIN, FRAME_RECORDS};
	struct scene scene = scene_new(f->fs);
	size_t mention = item_of(&scene.tape, 0, 0);
	struct tape tape;

	tape = tape_record(f->fs, scene.since + 1);
	check_refused(&scene, &tape, -ERANGE, "a stream that starts too late");
	for (uint32_t frame = FRAME_GREETING; frame <= FRAME_END; frame++) {
		size_t head = head_of(&scene.tape, frame),
		       last = head + parts_in_frame(&scene.tape, head) - 1;

		tape = tape_copy(&scene.tape);
		tape.parts.at[last].length--;
		check_refused(&scene, &tape, -EBADMSG, "a byte too few");
		tape = tape_copy(&scene.tape);
		tape_insert(&tape, last + 1, (struct part){PART_DATA, frame, 0, 1});
		check_refused(&scene, &tape, -EBADMSG, "a byte too many");
		tape = tape_copy(&scene.tape);
		tape.parts.at[head].frame = frame % 2 ? 0 : FRAME_END + 1;
		check_refused(&scene, &tape, -EBADMSG, "no type of frame");
	}
	for (size_t i = 0; i < COUNT(needed); i++) {
		size_t head = head_of(&scene.tape, needed[i]);

		tape = tape_copy(&scene.tape);
		tape_remove(&tape, head, parts_in_frame(&tape, head));
		check_refused(&scene, &tape, -EBADMSG, "a frame left out");
	}
	tape = tape_copy(&scene.tape);
	tape_insert(&tape, mention, tape.parts.at[mention]);
	check_refused(&scene, &tape, -EBADMSG, "an item twice");
	tape = tape_copy(&scene.tape);
	tape_insert(&tape, head_of(&tape, FRAME_SNAPSHOTS), tape.parts.at[mention]);
	check_refused(&scene, &tape, -EBADMSG, "an item out of order");
	tape = tape_copy(&scene.tape);
	tape_insert(&tape, head_of(&tape, FRAME_SNAPSHOTS),
	            tape.parts.at[head_of(&tape, FRAME_RECORDS)]);
	check_refused(&scene, &tape, -EBADMSG, "records after the last key");
	tape = tape_copy(&scene.tape);
	((struct wire_greeting *)tape_at(&tape, 0))->version = put32(STREAM_VERSION + 1);
	check_refused(&scene, &tape, -EPROTONOSUPPORT, "a later version");
	scene_end(&scene);
}

FS_TEST(a_source_cannot_erase_history_by_claiming_that_there_was_none)
{
	struct fixture *slave = slave_new(f->fs, (struct setup){0});
	uint64_t file = make_file(f->fs, ROOT, "file"), since;
	struct segfs_sender *watcher;
	struct tape tape;

	write_pattern(f->fs, file, 1, 0, 100);
	catch_up(f->fs, slave->fs);
	since = tid_of(slave->fs);
	fixture_remount(slave);
	/* With a sender at work, the master keeps the inode's every version. */
	CHECK_OK(segfs_sender_new(f->fs, &watcher, NULL));
	CHECK_OK(segfs_set_no_history(f->fs, file, true));
	write_pattern(f->fs, file, 2, 0, 100);
	tape = tape_record(f->fs, since);
	segfs_sender_free(watcher);
	for (size_t i = 1; i < tape.parts.count; i++) {
		if (tape.parts.at[i].kind != PART_DATA ||
		    ((struct wire_item *)tape_at(&tape, i - 1))->type != RECORD_INODE)
			continue;
		((struct disk_inode *)tape_at(&tape, i))->switched = put64(1);
		tape_reseal_data(&tape, i);
	}
	CHECK_OK(tape_play(&tape, slave->fs, false));
	check_pattern(slave->fs, since, file, 1, 0, 100);
	tape_free(&tape);
	fixture_free(slave);
}
