/* Each of the checker's rules, broken by a forged transaction, then found and mended. */
#include <inttypes.h>
#include <stdio.h>

#include "tests/support/atlas.h"
#include "tests/support/findings.h"
#include "tests/unit/unit.h"

#include "segfs/fs/place.h"
#include "segfs/object/master.h"

#define RULE_TEST(name) FS_TEST_WITH(name, .size = 16 * MIB)

/* The volume is so small that all of its index is in memory, and nothing gives RETRY. */
static struct op *begin(struct fixture *f)
{
	static struct op op;

	op_enter(&op, &f->fs->engine, NOW);
	CHECK_OK(change_begin(&op));
	return &op;
}

static void commit(struct op *op)
{
	CHECK_OK(op_leave(op, change_commit(op, PURPOSE_REPAIR)));
}

static struct inode load(struct fixture *f, uint64_t ino)
{
	struct op *op = begin(f);
	struct inode inode;

	CHECK_OK(op_leave(op, inode_load(op, ino, &inode)));
	return inode;
}

static void store(struct fixture *f, const struct inode *inode)
{
	struct op *op = begin(f);

	CHECK_OK(inode_store(op, inode));
	commit(op);
}

static void drop(struct fixture *f, uint64_t object, uint64_t key)
{
	struct op *op = begin(f);
	struct entry entry;

	CHECK_OK(op_get(op, object, key, &entry));
	CHECK_OK(change_delete(op, &entry.record));
	commit(op);
}

static void put(struct fixture *f, struct record record)
{
	struct op *op = begin(f);

	CHECK_OK(change_put(op, NULL, record, NULL, 0));
	commit(op);
}

/* Points a name at an inode, or with 0 removes it. Only the directory's counts follow. */
static void point(struct fixture *f, uint64_t ino, const char *name, uint64_t child)
{
	struct inode dir, target = child ? load(f, child) : (struct inode){0};
	struct op *op = begin(f);
	struct place place;

	CHECK_OK(place_find(op, ino, name, &dir, &place));
	if (place.named.found)
		CHECK_OK(place_load_child(op, &place));
	CHECK_OK(place_set(op, &place, child ? &target : NULL));
	CHECK_OK(inode_store(op, &dir));
	commit(op);
}

static void check_mended(struct fixture *f, const char *message)
{
	const struct findings *findings;

	fixture_close(f);
	findings = findings_of_check(f);
	check_said(findings, message);
	CHECK_LE(1, findings->result.remaining);
	CHECK_LE(1, findings_of_repair(f)->result.findings[SEGFS_FINDING_MENDED]);
	fixture_open(f);
}

static uint64_t sheltered(struct fixture *f, uint64_t ino)
{
	char name[32];

	snprintf(name, sizeof(name), "#%" PRIu64, ino);
	return ino_of(f->fs, NOW, ino_of(f->fs, NOW, ROOT, "lost+found"), name);
}

static uint64_t make_data(struct fixture *f, uint64_t dir)
{
	uint64_t file = make_file(f->fs, dir, "file");

	write_pattern(f->fs, file, 1, 0, 5000);
	CHECK_OK(segfs_save(f->fs, file));
	return file;
}

RULE_TEST(a_file_gets_its_inode_back)
{
	uint64_t file = make_data(f, ROOT);

	drop(f, file, KEY_INODE);
	check_mended(f, "fault /file: its inode is lost");
	CHECK_EQ(ino_of(f->fs, NOW, ROOT, "file"), file);
	CHECK_EQ(stat_of(f->fs, NOW, file).size, 5000);
	check_pattern(f->fs, NOW, file, 1, 0, 5000);
}

RULE_TEST(so_does_the_root)
{
	uint64_t file = make_data(f, ROOT);

	drop(f, ROOT, KEY_INODE);
	check_mended(f, "fault /: its inode is lost");
	CHECK_EQ(ino_of(f->fs, NOW, ROOT, "file"), file);
}

RULE_TEST(a_record_of_the_wrong_type_is_dropped)
{
	uint64_t dir = make_dir(f->fs, ROOT, "dir");

	put(f, (struct record){.object = dir, .key = 5, .span = 1, .type = RECORD_HOLE});
	check_mended(f, "fault /dir: a record cannot be read");
	CHECK_OK(segfs_rmdir(f->fs, ROOT, "dir"));
}

RULE_TEST(an_entry_that_leads_nowhere_is_dropped)
{
	drop(f, make_node(f->fs, ROOT, "pipe", S_IFIFO), KEY_INODE);
	check_mended(f, "fault /: its entry 'pipe' leads nowhere");
	CHECK_EQ(ino_of(f->fs, NOW, ROOT, "pipe"), 0);
}

RULE_TEST(entries_are_counted)
{
	struct inode dir = load(f, make_dir(f->fs, ROOT, "dir"));

	dir.st.size = 3;
	store(f, &dir);
	check_mended(f, "fault /dir: its entries are miscounted");
	CHECK_OK(segfs_rmdir(f->fs, ROOT, "dir"));
}

RULE_TEST(data_beyond_the_size_never_shows)
{
	struct inode file = load(f, make_data(f, ROOT));

	file.st.size = file.st.data_bytes = 1000;
	store(f, &file);
	check_mended(f, "fault /file: it has data beyond its size");
	set_size(f->fs, file.st.ino, 5000);
	check_pattern(f->fs, NOW, file.st.ino, 1, 0, 1000);
	check_pattern(f->fs, NOW, file.st.ino, 0, 1000, 4000);
}

RULE_TEST(data_is_counted)
{
	struct inode file = load(f, make_data(f, ROOT));

	file.st.data_bytes = 7;
	store(f, &file);
	check_mended(f, "fault /file: its data is miscounted");
	CHECK_EQ(stat_of(f->fs, NOW, file.st.ino).data_bytes, 5000);
}

RULE_TEST(a_link_without_a_target_gives_eio)
{
	struct segfs_new what = {.mode = S_IFLNK | 0777, .target = "there"};
	char target[SEGFS_SYMLINK_MAX + 1];
	struct segfs_stat st;

	CHECK_OK(segfs_create(f->fs, ROOT, "link", &what, 0, &st));
	drop(f, st.ino, KEY_SYMLINK);
	check_mended(f, "fault /link: its target is lost");
	CHECK_EQ(segfs_readlink(f->fs, NOW, st.ino, target), -EIO);
	CHECK_OK(segfs_unlink(f->fs, ROOT, "link"));
}

RULE_TEST(the_nameless_go_into_lost_and_found)
{
	uint64_t file = make_data(f, ROOT), dir = make_dir(f->fs, ROOT, "dir");
	uint64_t below = make_data(f, dir);

	point(f, ROOT, "file", 0);
	point(f, ROOT, "dir", 0);
	check_mended(f, "it had lost its name");
	CHECK_EQ(sheltered(f, file), file);
	CHECK_EQ(sheltered(f, dir), dir);
	CHECK_EQ(ino_of(f->fs, NOW, dir, "file"), below);
	CHECK_EQ(stat_of(f->fs, NOW, dir).parent, ino_of(f->fs, NOW, ROOT, "lost+found"));
	check_pattern(f->fs, NOW, file, 1, 0, 5000);
}

RULE_TEST(or_into_the_root_if_a_file_has_that_name)
{
	uint64_t file = make_data(f, ROOT);
	char path[64];

	make_file(f->fs, ROOT, "lost+found");
	point(f, ROOT, "file", 0);
	check_mended(f, "it had lost its name");
	CHECK_OK(segfs_path(f->fs, NOW, file, path, sizeof(path)));
	CHECK_OK(strncmp(path, "/#", 2));
}

RULE_TEST(a_loop_of_directories_is_cut_open)
{
	uint64_t a = make_dir(f->fs, ROOT, "a"), b = make_dir(f->fs, a, "b");
	uint64_t file = make_data(f, b);
	struct inode top;
	char path[99];

	point(f, ROOT, "a", 0);
	point(f, b, "a", a);
	top = load(f, a);
	top.st.parent = b;
	store(f, &top);
	check_mended(f, "it was cut off from the root");
	CHECK_EQ(sheltered(f, a), a);
	CHECK_EQ(ino_of(f->fs, NOW, b, "a"), 0);
	CHECK_OK(segfs_path(f->fs, NOW, file, path, sizeof(path)));
}

RULE_TEST(a_loop_through_lost_and_found_too)
{
	uint64_t a = make_dir(f->fs, ROOT, "lost+found"), b = make_dir(f->fs, a, "b");
	char path[99];

	/* Its newest name is the one that a directory keeps. */
	point(f, b, "up", a);
	check_mended(f, "it is a directory with two names");
	CHECK_OK(segfs_path(f->fs, NOW, b, path, sizeof(path)));
}

RULE_TEST(a_directory_keeps_one_name)
{
	uint64_t dir = make_dir(f->fs, ROOT, "old");

	point(f, ROOT, "new", dir);
	check_mended(f, "it is a directory with two names");
	CHECK_EQ(ino_of(f->fs, NOW, ROOT, "old"), 0);
	CHECK_EQ(ino_of(f->fs, NOW, ROOT, "new"), dir);
}

RULE_TEST(links_are_counted)
{
	uint64_t file = make_data(f, ROOT);

	point(f, ROOT, "second", file);
	check_mended(f, "its names are miscounted");
	CHECK_OK(segfs_unlink(f->fs, ROOT, "file"));
	check_pattern(f->fs, NOW, ino_of(f->fs, NOW, ROOT, "second"), 1, 0, 5000);
}

RULE_TEST(the_list_of_orphans_is_put_right)
{
	uint64_t file = make_data(f, ROOT);

	put(f, (struct record){.object = OBJECT_ORPHANS, .key = file, .type = RECORD_ORPHAN});
	check_mended(f, "fault /file: the list of unfinished deletions is wrong");
	check_pattern(f->fs, NOW, file, 1, 0, 5000);
}

RULE_TEST(an_orphan_without_history_is_listed_as_one)
{
	uint64_t file = make_data(f, ROOT);
	struct inode inode;
	struct atlas atlas;
	struct site site;

	CHECK_OK(segfs_set_no_history(f->fs, file, true));
	point(f, ROOT, "file", 0);
	inode = load(f, file);
	inode.st.nlink = 0;
	store(f, &inode);
	drop(f, OBJECT_ORPHANS, file);
	check_mended(f, "the list of unfinished deletions is wrong");
	fixture_close(f);
	atlas = atlas_of(f->store);
	site = atlas_find(&atlas, SITE_RECORD, OBJECT_ORPHANS, RECORD_ORPHAN);
	CHECK(f->store->bytes[site.offset + offsetof(struct disk_body, flags)] & RECORD_TRANSIENT);
	atlas_free(&atlas);
}

RULE_TEST(a_master_that_lists_too_little_is_replaced)
{
	uint64_t file = make_data(f, ROOT);
	struct op *op = begin(f);
	struct reader reader;

	CHECK_OK(master_put_moved(op, file, &(struct coverage){1, {{5, 5}}}));
	commit(op);
	check_mended(f, "fault /file: its master record is wrong");
	f->options.no_index = true;
	reader = reader_open(f->store, f->options);
	check_pattern(reader.fs, NOW, file, 1, 0, 5000);
	reader_close(reader);
}
