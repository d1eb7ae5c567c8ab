/* Makes an inode for an object that has lost its own. Later rules put its counts right. */
#include "segfs/check/rules.h"
#include "segfs/object/path.h"
#include "segfs/object/window.h"

uint32_t type_implied(const struct record *record)
{
	if (record->type == RECORD_ENTRY)
		return S_IFDIR;
	return record->type == RECORD_SYMLINK ? S_IFLNK : S_IFREG;
}

static int choose_mode(struct checker *checker, uint64_t ino, const struct record *first,
                       uint32_t *mode)
{
	struct key cursor = names_of(ino, SEGFS_NOW);
	struct entry entry;
	struct name name;
	int rc;

	PERSIST(rc, path_next_name(&checker->op, &cursor, &entry));
	if (ino == SEGFS_ROOT)
		*mode = S_IFDIR;
	else if (!rc && !named_name(&entry, &name))
		*mode = named_file_type(&entry);
	else
		*mode = type_implied(first);
	*mode |= S_ISDIR(*mode) ? S_IRWXU : S_IRUSR | S_IWUSR;
	return rc == -ENOENT ? 0 : rc;
}

/* Takes on the newest earlier version that can be read, but for its setuid and setgid bits. */
static int recall(struct checker *checker, struct inode *inode)
{
	uint64_t ino = inode->st.ino;
	struct inode earlier;
	struct entry entry;
	struct scan scan;
	int rc;

	scan_keys(&scan, &checker->engine->index.trees[TREE_HISTORY],
	          (struct key){ino, KEY_INODE, 0}, (struct key){ino, KEY_INODE, UINT64_MAX});
	while ((rc = scan_entry(&scan, &entry)) > 0) {
		if (!inode_decode(&entry, &earlier) &&
		    !((earlier.st.mode ^ inode->st.mode) & S_IFMT)) {
			inode->st = earlier.st;
			inode->st.mode &= ~(uint32_t)(S_ISUID | S_ISGID);
			return 0;
		}
	}
	return rc;
}

/* The earlier size holds only if the extents are still as that version counted them. */
static int measure(struct checker *checker, struct inode *inode)
{
	uint64_t end = 0, data_bytes = 0;
	struct window window = {0};
	int rc = 0;

	for (uint64_t next = 0; !rc; next = window.start + WINDOW_SIZE) {
		PERSIST(rc,
		        window_load_next(&checker->op, inode, next, SEGFS_FILE_SIZE_MAX, &window));
		for (size_t i = 0; !rc && i < window.fragments.count; i++)
			if (fragment_is_data(&window, &window.fragments.at[i]))
				end = min64(window.fragments.at[i].to, SEGFS_FILE_SIZE_MAX);
		data_bytes += rc ? 0 : window_data_bytes(&window);
		op_move_on(&checker->op);
	}
	window_free(&window);
	if (data_bytes != inode->st.data_bytes || end > inode->st.size)
		inode->st.size = end;
	inode->st.data_bytes = data_bytes;
	return rc == -ENOENT || rc == -EIO ? 0 : rc;
}

/* The extents may be what is left of a deleted file, or of a truncation that was being swept. */
static int doubt_scraps(struct checker *checker, uint64_t ino, bool has_inode)
{
	uint64_t tid = checker->engine->log.head.tid;
	struct entry entry;
	int listed, saved = 0;

	PERSIST(listed, op_get(&checker->op, OBJECT_ORPHANS, ino, &entry));
	if (listed && listed != -ENOENT)
		return listed;
	if (!has_inode)
		PERSIST(saved, op_get(&checker->op, ino, KEY_SAVE, &entry));
	if (!listed || saved == -ENOENT)
		return mend_doubt(checker, ino, KEY_LOST_DATA, tid, tid, false);
	return saved;
}

static int revive(struct checker *checker, uint64_t ino, const struct record *damaged,
                  const struct record *first)
{
	uint64_t tid = checker->engine->log.head.tid;
	struct inode inode = {.st = {.ino = ino, .parent = SEGFS_ROOT, .birth_tid = tid},
	                      .record = *damaged};
	bool has_mode = damaged->create && mode_is_valid(damaged->span) &&
	                (ino != SEGFS_ROOT || S_ISDIR(damaged->span));
	int rc = has_mode ? 0 : choose_mode(checker, ino, first, &inode.st.mode);

	if (has_mode)
		inode.st.mode = (uint32_t)damaged->span & ~(uint32_t)(S_ISUID | S_ISGID);
	if (!rc)
		rc = recall(checker, &inode);
	if (has_mode)
		inode.st.mode = (inode.st.mode & S_IFMT) |
		                ((uint32_t)damaged->span & (ACCESSPERMS | S_ISVTX));
	inode.st.nlink = S_ISDIR(inode.st.mode) ? 2 : 1;
	if (!rc && S_ISREG(inode.st.mode))
		rc = measure(checker, &inode);
	if (!rc && S_ISREG(inode.st.mode))
		rc = doubt_scraps(checker, ino, damaged->create != 0);
	return rc ? rc : mend_store(checker, &inode);
}

int rule_inode(struct checker *checker, uint64_t object)
{
	struct record damaged = {0}, first = {0};
	struct op *op = &checker->op;
	struct inode inode;
	struct entry entry;
	int rc;

	if (!object_has_inode(object))
		return 0;
	PERSIST(rc, op_get(op, object, KEY_INODE, &entry));
	if (!rc && !inode_decode(&entry, &inode) &&
	    (object != SEGFS_ROOT || S_ISDIR(inode.st.mode)))
		return 0;
	if (!rc)
		damaged = entry.record;
	else if (rc != -ENOENT)
		return rc;
	rc = first_record(checker, SEGFS_NOW, object, &first);
	if (rc && rc != -ENOENT)
		return rc;
	if (!damaged.create && object != SEGFS_ROOT) {
		if (rc)
			return 0;
		/* A large file is swept up after its inode has gone. */
		PERSIST(rc, op_get(op, OBJECT_ORPHANS, object, &entry));
		if (rc != -ENOENT)
			return rc;
	}
	checker_found(checker, object, "its inode is lost%s",
	              checker->mending ? "; check its owner, mode, size and times" : "");
	return checker->mending ? revive(checker, object, &damaged, &first) : 0;
}
