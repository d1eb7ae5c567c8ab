#include "tests/unit/unit.h"

FS_TEST(are_set_replaced_and_removed)
{
	uint64_t file = make_file(f->fs, ROOT, "file"), first;
	char buf[16];

	CHECK_EQ(segfs_setxattr(f->fs, file, "user.a", "one", 3, SEGFS_XATTR_REPLACE), -ENODATA);
	CHECK_OK(segfs_setxattr(f->fs, file, "user.a", "one", 3, SEGFS_XATTR_CREATE));
	first = tid_of(f->fs);
	CHECK_EQ(segfs_setxattr(f->fs, file, "user.a", "two", 3, SEGFS_XATTR_CREATE), -EEXIST);
	CHECK_OK(segfs_setxattr(f->fs, file, "user.a", "three", 5, SEGFS_XATTR_REPLACE));
	CHECK_EQ(segfs_getxattr(f->fs, NOW, file, "user.a", buf, sizeof(buf)), 5);
	CHECK_OK(memcmp(buf, "three", 5));
	CHECK_OK(segfs_removexattr(f->fs, file, "user.a"));
	CHECK_EQ(segfs_removexattr(f->fs, file, "user.a"), -ENODATA);
	fixture_remount(f);
	CHECK_EQ(segfs_getxattr(f->fs, NOW, file, "user.a", buf, sizeof(buf)), -ENODATA);
	CHECK_EQ(segfs_getxattr(f->fs, first, file, "user.a", buf, sizeof(buf)), 3);
	CHECK_OK(memcmp(buf, "one", 3));
}

FS_TEST(no_buffer_gives_the_size_and_a_short_one_erange)
{
	char buf[16];

	CHECK_OK(segfs_setxattr(f->fs, ROOT, "user.a", "value", 5, 0));
	CHECK_EQ(segfs_getxattr(f->fs, NOW, ROOT, "user.a", NULL, 0), 5);
	CHECK_EQ(segfs_getxattr(f->fs, NOW, ROOT, "user.a", buf, 4), -ERANGE);
	CHECK_EQ(segfs_listxattr(f->fs, NOW, ROOT, NULL, 0), 7);
	CHECK_EQ(segfs_listxattr(f->fs, NOW, ROOT, buf, 6), -ERANGE);
	CHECK_EQ(segfs_listxattr(f->fs, NOW, ROOT, buf, 7), 7);
	CHECK_OK(memcmp(buf, "user.a", 7));
}

FS_TEST(names_and_values_reach_their_limits)
{
	static uint8_t value[SEGFS_XATTR_VALUE_MAX + 1], got[SEGFS_XATTR_VALUE_MAX];
	char name[SEGFS_NAME_MAX + 2] = "";

	pattern_fill(1, 0, value, sizeof(value));
	CHECK_EQ(segfs_setxattr(f->fs, ROOT, name, value, 1, 0), -ERANGE);
	memset(name, 'n', SEGFS_NAME_MAX + 1);
	CHECK_EQ(segfs_setxattr(f->fs, ROOT, name, value, 1, 0), -ERANGE);
	name[SEGFS_NAME_MAX] = '\0';
	CHECK_EQ(segfs_setxattr(f->fs, ROOT, name, value, sizeof(value), 0), -E2BIG);
	CHECK_OK(segfs_setxattr(f->fs, ROOT, name, value, sizeof(got), 0));
	CHECK_OK(segfs_setxattr(f->fs, ROOT, "user.empty", NULL, 0, 0));
	fixture_remount(f);
	CHECK_EQ(segfs_getxattr(f->fs, NOW, ROOT, name, got, sizeof(got)), sizeof(got));
	CHECK_OK(memcmp(got, value, sizeof(got)));
	CHECK_EQ(segfs_getxattr(f->fs, NOW, ROOT, "user.empty", got, sizeof(got)), 0);
}

FS_TEST(many_are_each_listed_once)
{
	enum {
		MANY = 1000
	};
	static char list[MANY * 4];
	bool seen[MANY] = {false};
	uint64_t count = 0, value;
	ssize_t len;

	for (uint64_t i = 0; i < MANY; i++)
		CHECK_OK(segfs_setxattr(f->fs, ROOT, numbered(i), &i, sizeof(i), 0));
	fixture_remount(f);
	len = segfs_listxattr(f->fs, NOW, ROOT, list, sizeof(list));
	for (const char *name = list; name < list + len; name += strlen(name) + 1, count++) {
		CHECK_EQ(segfs_getxattr(f->fs, NOW, ROOT, name, &value, sizeof(value)),
		         sizeof(value));
		CHECK_OK(strcmp(name, numbered(value)));
		CHECK(value < MANY && !seen[value]);
		seen[value] = true;
	}
	CHECK_EQ(count, MANY);
}
