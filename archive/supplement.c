#include "archive/supplement.h"

#include "archive/acl.h"

#include <archive.h>
#include <archive_entry.h>

#define LIBARCHIVE_XATTR "LIBARCHIVE.xattr."

static const struct field {
	const char *key;
	size_t offset;
} fields[] = {
	{"uid", offsetof(struct supplement, uid)},
	{"gid", offsetof(struct supplement, gid)},
	{"atime", offsetof(struct supplement, atime)},
	{"mtime", offsetof(struct supplement, mtime)},
	{"path", offsetof(struct supplement, path)},
	{PAX_SPARSE_NAME, offsetof(struct supplement, sparse_path)},
	{"linkpath", offsetof(struct supplement, link)},
	{PAX_ACCESS_ACL, offsetof(struct supplement, access_acl)},
	{PAX_DEFAULT_ACL, offsetof(struct supplement, default_acl)},
	{"SCHILY.acl.ace", offsetof(struct supplement, nfs4_acl)},
	{0},
};

static struct bytes *value_of(struct supplement *supplement, const struct field *field)
{
	return (struct bytes *)((char *)supplement + field->offset);
}

static int take_records(struct supplement *supplement, struct slice records)
{
	struct pax_record record;
	int rc;

	while ((rc = pax_next(&records, &record)) > 0) {
		const struct field *field = fields;

		while (field->key && !slice_is(record.key, field->key))
			field++;
		if (!field->key)
			continue;
		if (memchr(record.value.at, '\0', record.value.len))
			return -EBADMSG;
		bytes_cut(value_of(supplement, field), 0);
		if (bytes_add(value_of(supplement, field), record.value.at, record.value.len))
			return -ENOMEM;
	}
	return rc;
}

int supplement_read(struct supplements *all, struct slice *headers, struct slice *records)
{
	int rc = 0;

	*records = (struct slice){0};
	for (const struct field *field = fields; field->key; field++)
		bytes_cut(value_of(&all->local, field), 0);
	while (!rc && headers->len >= TAR_BLOCK) {
		char type = tar_type(headers->at);
		struct slice body = {headers->at + TAR_BLOCK, 0};

		/* Pax records, long names, a Solaris ACL, or a volume's label. */
		if (!type || !strchr("gxXKLAV", type))
			break;
		if (type != 'V')
			body.len = (size_t)min64(tar_size(headers->at), headers->len);
		if (TAR_BLOCK + tar_padded(body.len) > headers->len)
			return -EBADMSG;
		if (type == 'g')
			rc = take_records(&all->global, body);
		else if (type == 'x' || type == 'X')
			rc = take_records(&all->local, *records = body);
		headers->at += TAR_BLOCK + tar_padded(body.len);
		headers->len -= TAR_BLOCK + (size_t)tar_padded(body.len);
	}
	return rc;
}

static struct slice either(struct bytes local, struct bytes global)
{
	return local.len ? (struct slice){local.at, local.len}
	                 : (struct slice){global.at, global.len};
}

/* The largest id means "none" to the kernel. */
static bool read_id(struct slice text, int64_t stored, uint32_t *id)
{
	uint64_t number = (uint64_t)stored;

	if (text.len && !slice_number(text, UINT64_MAX, &number))
		return false;
	*id = (uint32_t)number;
	return number < UINT32_MAX;
}

static int describe_inode(const struct supplements *all, struct archive_entry *entry,
                          struct job *job, struct member *member)
{
	struct slice mtime = either(all->local.mtime, all->global.mtime);
	struct slice atime = either(all->local.atime, all->global.atime);
	struct segfs_stat *st = &member->st;

	st->mode = archive_entry_mode(entry) & (S_IFMT | ALLPERMS);
	st->rdev = archive_entry_rdev(entry);
	st->size = (uint64_t)archive_entry_size(entry);
	st->mtime.sec = archive_entry_mtime(entry);
	st->atime.sec = archive_entry_atime(entry);
	if (!read_id(either(all->local.uid, all->global.uid), archive_entry_uid(entry), &st->uid) ||
	    !read_id(either(all->local.gid, all->global.gid), archive_entry_gid(entry), &st->gid))
		return job_fail(job, -EBADMSG, member->path, "its owner or group is out of range");
	if ((mtime.len && !pax_read_time(mtime, &st->mtime)) ||
	    (atime.len && !pax_read_time(atime, &st->atime)))
		return job_fail(job, -EBADMSG, member->path, "its time is malformed");
	if (!atime.len && !archive_entry_atime_is_set(entry))
		st->atime = st->mtime;
	if (st->size > SEGFS_FILE_SIZE_MAX)
		return job_fail(job, -EFBIG, member->path, "its size is out of range");
	return 0;
}

static bool has_prefix(struct slice records, const char *prefix)
{
	struct pax_record record;

	while (pax_next(&records, &record) > 0) {
		if (slice_skip(&record.key, prefix))
			return true;
	}
	return false;
}

static int copy_xattrs(struct archive_entry *entry, struct member *member)
{
	const void *value;
	const char *name;
	size_t len;
	int rc = 0;

	archive_entry_xattr_reset(entry);
	while (!rc && archive_entry_xattr_next(entry, &name, &value, &len) == ARCHIVE_OK)
		rc = member_add_xattr(member, name, value, len);
	return rc;
}

/* libarchive writes each attribute twice, in its own way and in star's; long ago, only in its own.
 */
static int read_xattrs(struct slice records, struct archive_entry *entry, struct job *job,
                       struct member *member)
{
	bool by_libarchive = has_prefix(records, LIBARCHIVE_XATTR);
	char name[SEGFS_NAME_MAX + 1];
	struct pax_record record;
	int rc = 0;

	if (by_libarchive && !has_prefix(records, PAX_XATTR))
		return copy_xattrs(entry, member);
	while (!rc && pax_next(&records, &record) > 0) {
		if (slice_is(record.key, "RHT.security.selinux"))
			snprintf(name, sizeof(name), "security.selinux");
		else if (!slice_skip(&record.key, PAX_XATTR))
			continue;
		else if (!pax_read_xattr_name(record.key, by_libarchive, name))
			return job_fail(job, -EBADMSG, member->path,
			                "an attribute's name is not 1 to 255 bytes");
		rc = member_add_xattr(member, name, record.value.at, record.value.len);
	}
	return rc;
}

/* An ACL that also came as an attribute has its ids there, which beat names. */
static int read_acl(struct bytes text, const char *name, struct job *job, struct member *member)
{
	struct segfs_error err = {0};
	struct bytes value = {0};
	int rc;

	if (!text.len || member_has_xattr(member, name))
		return 0;
	rc = acl_text_to_xattr((struct slice){text.at, text.len}, &value, &err);
	if (!rc)
		rc = member_add_xattr(member, name, value.at, value.len);
	free(value.at);
	return err.message[0] ? job_fail(job, rc, member->path, "%s", err.message) : rc;
}

static const char *first_of(struct bytes recorded, const char *stored)
{
	return recorded.len ? recorded.at : stored ? stored : "";
}

int supplement_describe(const struct supplements *all, struct slice records,
                        struct archive_entry *entry, struct job *job, struct member *member)
{
	const struct supplement *local = &all->local;
	int rc;

	member->path =
		first_of(local->sparse_path, first_of(local->path, archive_entry_pathname(entry)));
	member->target = first_of(local->link, archive_entry_filetype(entry) == AE_IFLNK
	                                               ? archive_entry_symlink(entry)
	                                               : archive_entry_hardlink(entry));
	rc = describe_inode(all, entry, job, member);
	if (!rc)
		rc = read_xattrs(records, entry, job, member);
	if (!rc)
		rc = read_acl(local->access_acl, ACCESS_ACL, job, member);
	if (!rc)
		rc = read_acl(local->default_acl, DEFAULT_ACL, job, member);
	if (!rc && local->nfs4_acl.len)
		job_warn(job, member->path, "its NFSv4 ACL is left out; segfs has only POSIX ACLs");
	return rc;
}

void supplements_free(struct supplements *all)
{
	for (const struct field *field = fields; field->key; field++) {
		free(value_of(&all->global, field)->at);
		free(value_of(&all->local, field)->at);
	}
}
