/* POSIX access control lists, in the kernel's attribute format. */
#include <endian.h>
#include <linux/posix_acl.h>
#include <linux/posix_acl_xattr.h>

#include "tests/unit/unit.h"

#define ACCESS "system.posix_acl_access"
#define DEFAULT "system.posix_acl_default"

struct acl {
	struct posix_acl_xattr_header header;
	struct posix_acl_xattr_entry entry[5];
};

static struct posix_acl_xattr_entry entry(uint16_t tag, unsigned perm)
{
	uint32_t id = tag == ACL_USER ? 1000 : (uint32_t)ACL_UNDEFINED_ID;

	return (struct posix_acl_xattr_entry){htole16(tag), htole16(perm & 7), htole32(id)};
}

/* The ACL of a file of this mode that also names a user. */
static struct acl acl_for(unsigned mode)
{
	return (struct acl){{htole32(POSIX_ACL_XATTR_VERSION)},
	                    {entry(ACL_USER_OBJ, mode >> 6), entry(ACL_USER, 7),
	                     entry(ACL_GROUP_OBJ, 5), entry(ACL_MASK, mode >> 3),
	                     entry(ACL_OTHER, mode)}};
}

static int set_acl(struct segfs *fs, uint64_t ino, const char *name, struct acl acl, unsigned flags)
{
	return segfs_setxattr(fs, ino, name, &acl, sizeof(acl), flags);
}

static void check_acl(struct segfs *fs, uint64_t ino, const char *name, unsigned mode)
{
	struct acl got, want = acl_for(mode);

	CHECK_EQ(segfs_getxattr(fs, NOW, ino, name, &got, sizeof(got)), sizeof(got));
	CHECK_OK(memcmp(&got, &want, sizeof(got)));
}

FS_TEST(mode_and_acl_stay_in_step)
{
	uint64_t file = make_file(f->fs, ROOT, "file");

	CHECK_OK(set_acl(f->fs, file, ACCESS, acl_for(0761), 0));
	CHECK_EQ(stat_of(f->fs, NOW, file).mode, S_IFREG | 0761);
	CHECK_OK(segfs_setattr(f->fs, file, SEGFS_SET_MODE, &(struct segfs_stat){.mode = 0420},
	                       NULL));
	fixture_remount(f);
	check_acl(f->fs, file, ACCESS, 0420);
}

FS_TEST(one_that_a_mode_can_express_is_not_kept)
{
	uint64_t file = make_file(f->fs, ROOT, "file");
	struct acl acl = acl_for(0777);

	CHECK_OK(set_acl(f->fs, file, ACCESS, acl, 0));
	acl.entry[1] = entry(ACL_GROUP_OBJ, 4);
	acl.entry[2] = entry(ACL_OTHER, 1);
	CHECK_OK(segfs_setxattr(f->fs, file, ACCESS, &acl, offsetof(struct acl, entry[3]), 0));
	CHECK_EQ(stat_of(f->fs, NOW, file).mode, S_IFREG | 0741);
	CHECK_EQ(segfs_getxattr(f->fs, NOW, file, ACCESS, NULL, 0), -ENODATA);
}

FS_TEST(setgid_is_cleared_only_on_request)
{
	uint64_t file = make_node(f->fs, ROOT, "file", S_IFREG | S_ISGID | 0755);

	CHECK_OK(set_acl(f->fs, file, ACCESS, acl_for(0750), 0));
	CHECK_EQ(stat_of(f->fs, NOW, file).mode, S_IFREG | S_ISGID | 0750);
	CHECK_OK(set_acl(f->fs, file, ACCESS, acl_for(0750), SEGFS_XATTR_CLEAR_SETGID));
	CHECK_EQ(stat_of(f->fs, NOW, file).mode, S_IFREG | 0750);
}

FS_TEST(a_default_acl_is_inherited_in_place_of_the_umask)
{
	struct segfs_new what = {.mode = S_IFREG | 0666, .umask = 077};
	struct segfs_stat st;

	CHECK_OK(set_acl(f->fs, ROOT, DEFAULT, acl_for(0775), 0));
	CHECK_OK(segfs_create(f->fs, ROOT, "file", &what, 0, &st));
	CHECK_EQ(st.mode, S_IFREG | 0664);
	check_acl(f->fs, st.ino, ACCESS, 0664);
	CHECK_EQ(segfs_getxattr(f->fs, NOW, st.ino, DEFAULT, NULL, 0), -ENODATA);

	what.mode = S_IFDIR | 0757;
	CHECK_OK(segfs_create(f->fs, ROOT, "dir", &what, 0, &st));
	check_acl(f->fs, st.ino, ACCESS, 0755);
	check_acl(f->fs, st.ino, DEFAULT, 0775);

	what = (struct segfs_new){.mode = S_IFLNK | 0777, .target = "file"};
	CHECK_OK(segfs_create(f->fs, ROOT, "link", &what, 0, &st));
	CHECK_EQ(st.mode, S_IFLNK | 0777);
	CHECK_EQ(segfs_listxattr(f->fs, NOW, st.ino, NULL, 0), 0);
}

FS_TEST(only_a_directory_has_a_default_acl)
{
	CHECK_EQ(set_acl(f->fs, make_file(f->fs, ROOT, "file"), DEFAULT, acl_for(0777), 0),
	         -EACCES);
}

FS_TEST(malformed_ones_are_refused)
{
	struct acl good = acl_for(0777), bad[4] = {good, good, good, good};
	uint64_t tid = tid_of(f->fs);

	bad[0].entry[1].e_tag = htole16(0x4000);
	bad[1].entry[1].e_perm = htole16(8);
	bad[2].entry[0] = entry(ACL_OTHER, 0);
	bad[3].entry[3] = entry(ACL_GROUP_OBJ, 0);
	for (size_t i = 0; i < COUNT(bad); i++) {
		CHECK_EQ(set_acl(f->fs, ROOT, ACCESS, bad[i], 0), -EINVAL);
		CHECK_EQ(set_acl(f->fs, ROOT, DEFAULT, bad[i], 0), -EINVAL);
	}
	for (size_t len = sizeof(good.header) + 1; len < sizeof(good); len++)
		CHECK_EQ(segfs_setxattr(f->fs, ROOT, ACCESS, &good, len, 0), -EINVAL);
	good.header.a_version = htole32(99);
	CHECK(set_acl(f->fs, ROOT, ACCESS, good, 0) < 0);
	CHECK_EQ(tid_of(f->fs), tid);
}
