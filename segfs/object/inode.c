#include "segfs/object/inode.h"

#define UNTRIMMED_SIZE offsetof(struct disk_inode, trim_from)

bool mode_is_valid(uint64_t mode)
{
	return mode <= (S_IFMT | ALLPERMS) &&
	       (S_ISREG(mode) || S_ISDIR(mode) || S_ISLNK(mode) || S_ISCHR(mode) || S_ISBLK(mode) ||
	        S_ISFIFO(mode) || S_ISSOCK(mode));
}

int inode_decode(const struct entry *entry, struct inode *inode)
{
	const struct disk_inode *disk = &inode->stored;
	const struct segfs_stat *st = &inode->st;

	if (entry->record.type != RECORD_INODE || !mode_is_valid(entry->record.span) ||
	    (entry->data_length != UNTRIMMED_SIZE && entry->data_length != sizeof(*disk)))
		return -EIO;
	inode->record = entry->record;
	inode->stored = (struct disk_inode){0};
	memcpy(&inode->stored, entry->data, entry->data_length);
	inode->st = (struct segfs_stat){
		.ino = entry->record.object,
		.parent = get64(disk->parent),
		.size = get64(disk->size),
		.data_bytes = get64(disk->data_bytes),
		.rdev = get64(disk->rdev),
		.mode = (uint32_t)entry->record.span,
		.nlink = get32(disk->nlink),
		.uid = get32(disk->uid),
		.gid = get32(disk->gid),
		.atime = {(int64_t)get64(disk->atime), get32(disk->atime_nsec)},
		.mtime = {(int64_t)get64(disk->mtime), get32(disk->mtime_nsec)},
		.ctime = {(int64_t)get64(disk->ctime), get32(disk->ctime_nsec)},
		.birth_tid = get64(disk->birth_tid),
		.no_history = entry->record.flags & RECORD_TRANSIENT,
	};
	inode->switched = get64(disk->switched);
	inode->trim =
		(struct trim){get64(disk->trim_from), get64(disk->trim_to), get64(disk->trim_tid)};
	if (st->size > SEGFS_FILE_SIZE_MAX || st->atime.nsec >= NSEC_PER_SEC ||
	    st->mtime.nsec >= NSEC_PER_SEC || st->ctime.nsec >= NSEC_PER_SEC ||
	    inode->trim.from > inode->trim.to || inode->trim.to > KEY_CONTENT_LAST + 1)
		return -EIO;
	return 0;
}

int inode_load(struct op *op, uint64_t ino, struct inode *inode)
{
	struct entry entry;
	int rc = op_get(op, ino, KEY_INODE, &entry);

	return rc ? rc : inode_decode(&entry, inode);
}

int inode_load_directory(struct op *op, uint64_t ino, struct inode *inode)
{
	int rc = inode_load(op, ino, inode);

	return rc || S_ISDIR(inode->st.mode) ? rc : -ENOTDIR;
}

int inode_load_file(struct op *op, uint64_t ino, struct inode *inode)
{
	int rc = inode_load(op, ino, inode);

	if (rc || S_ISREG(inode->st.mode))
		return rc;
	return S_ISDIR(inode->st.mode) ? -EISDIR : -EINVAL;
}

static uint8_t flags_of(const struct inode *inode)
{
	return inode->st.no_history ? RECORD_TRANSIENT : 0;
}

struct record orphan_record(const struct inode *inode)
{
	return (struct record){.object = OBJECT_ORPHANS,
	                       .key = inode->st.ino,
	                       .span = inode->st.no_history ? inode->switched : 0,
	                       .type = RECORD_ORPHAN,
	                       .flags = flags_of(inode)};
}

static int orphan_list(struct op *op, const struct inode *inode)
{
	const struct record orphan = orphan_record(inode);
	struct entry entry;
	int rc = op_get(op, OBJECT_ORPHANS, orphan.key, &entry);

	return rc == -ENOENT ? change_put(op, NULL, orphan, NULL, 0) : rc;
}

int orphan_unlist(struct op *op, uint64_t ino)
{
	struct entry entry;
	int rc = op_get(op, OBJECT_ORPHANS, ino, &entry);

	if (rc)
		return rc == -ENOENT ? 0 : rc;
	return change_delete(op, &entry.record);
}

int inode_put(struct op *op, const struct inode *inode)
{
	const struct segfs_stat *st = &inode->st;
	const struct record record = {.object = st->ino,
	                              .key = KEY_INODE,
	                              .span = st->mode,
	                              .type = RECORD_INODE,
	                              .flags = flags_of(inode)};
	const struct record *old = inode->record.create ? &inode->record : NULL;
	const struct disk_inode disk = {
		.size = put64(st->size),
		.data_bytes = put64(st->data_bytes),
		.parent = put64(st->parent),
		.rdev = put64(st->rdev),
		.birth_tid = put64(st->birth_tid),
		.atime = put64((uint64_t)st->atime.sec),
		.mtime = put64((uint64_t)st->mtime.sec),
		.ctime = put64((uint64_t)st->ctime.sec),
		.atime_nsec = put32(st->atime.nsec),
		.mtime_nsec = put32(st->mtime.nsec),
		.ctime_nsec = put32(st->ctime.nsec),
		.nlink = put32(st->nlink),
		.uid = put32(st->uid),
		.gid = put32(st->gid),
		.switched = put64(inode->switched),
		.trim_from = put64(inode->trim.from),
		.trim_to = put64(inode->trim.to),
		.trim_tid = put64(inode->trim.tid),
	};

	if (old && old->span == st->mode && !memcmp(&disk, &inode->stored, sizeof(disk)))
		return 0;
	return change_put(op, old, record, &disk, inode->trim.tid ? sizeof(disk) : UNTRIMMED_SIZE);
}

int inode_store(struct op *op, const struct inode *inode)
{
	bool was_orphan = inode->record.create &&
	                  (!get32(inode->stored.nlink) || get64(inode->stored.trim_tid));
	int rc = inode_put(op, inode);

	if (rc || was_orphan == inode_is_orphan(inode))
		return rc;
	return was_orphan ? orphan_unlist(op, inode->st.ino) : orphan_list(op, inode);
}

int inode_unsave(struct op *op, uint64_t ino)
{
	struct entry save;
	int rc = op_get(op, ino, KEY_SAVE, &save);

	if (rc)
		return rc == -ENOENT ? 0 : rc;
	return change_delete(op, &save.record);
}
