/* Finds the live records that make no sense for their inode, and counts a directory's entries. */
#include "segfs/check/rules.h"
#include "segfs/object/window.h"

static bool fits(const struct engine *engine, uint32_t mode, const struct entry *entry)
{
	const struct record *record = &entry->record;

	switch (record->type) {
	case RECORD_EXTENT:
	case RECORD_HOLE:
		return S_ISREG(mode) && record->key <= KEY_CONTENT_LAST && record->span &&
		       record->span <= window_of(record->key) + WINDOW_SIZE - record->key;
	case RECORD_ENTRY:
		return S_ISDIR(mode) && named_is_in_its_bucket(engine, entry);
	case RECORD_XATTR:
		return named_is_in_its_bucket(engine, entry);
	case RECORD_SYMLINK:
		return S_ISLNK(mode) && record->key == KEY_SYMLINK;
	case RECORD_SAVE:
		return record->key == KEY_SAVE;
	case RECORD_LOSS:
		return record->key == KEY_LOST_DATA || record->key == KEY_LOST_NAMES;
	default:
		return false;
	}
}

/* 1 if a directory entry leads to an inode of the type that it says. */
static int leads_somewhere(struct checker *checker, const struct entry *entry)
{
	uint64_t ino = entry->record.span;
	struct entry child;
	int rc;

	if (ino == SEGFS_ROOT || ino == entry->record.object)
		return 0;
	PERSIST(rc, op_get(&checker->op, ino, KEY_INODE, &child));
	if (rc)
		return rc == -ENOENT ? 0 : rc;
	return (child.record.span & S_IFMT) == named_file_type(entry);
}

/* 1 if the record may stay. */
static int judge(struct checker *checker, const struct inode *inode, const struct entry *entry)
{
	uint64_t ino = inode->st.ino;
	struct name name;
	int rc;

	if (!fits(checker->engine, inode->st.mode, entry)) {
		checker_found(checker, ino, "%s cannot be read%s",
		              entry->record.type == RECORD_ENTRY   ? "an entry"
		              : entry->record.type == RECORD_XATTR ? "an extended attribute"
		                                                   : "a record",
		              checker->mending ? ", and is dropped" : "");
		return 0;
	}
	rc = entry->record.type == RECORD_ENTRY ? leads_somewhere(checker, entry) : 1;
	if (!rc && !named_name(entry, &name)) {
		if (entry->record.span != ino && entry->record.span != SEGFS_ROOT)
			checker_found(checker, entry->record.span,
			              "nothing is left of it but a name");
		checker->last.ino = 0;
		checker_found(checker, ino, "its entry '%.*s' leads nowhere%s", (int)name.length,
		              name.bytes, checker->mending ? ", and is dropped" : "");
	}
	return rc;
}

int rule_records(struct checker *checker, struct inode *inode)
{
	uint64_t ino = inode->st.ino, entries = 0, links = 2;
	struct entry entry;
	struct scan scan;
	int rc;

	scan_keys(&scan, &checker->engine->index.trees[TREE_LIVE], (struct key){ino, 0, 0},
	          (struct key){ino, KEY_SAVE, UINT64_MAX});
	while ((rc = scan_entry(&scan, &entry)) > 0) {
		rc = judge(checker, inode, &entry);
		if (rc > 0 && entry.record.type == RECORD_ENTRY) {
			entries++;
			links += S_ISDIR(named_file_type(&entry));
		}
		if (!rc)
			rc = mend_delete(checker, &entry.record);
		if (rc < 0)
			return rc;
		op_move_on(&checker->op);
	}
	/* A directory that was removed while open has neither. */
	if (!inode->st.nlink && !entries)
		links = 0;
	if (rc || !S_ISDIR(inode->st.mode) ||
	    (inode->st.size == entries && inode->st.nlink == links))
		return rc;
	checker_found(checker, ino, "its entries are miscounted");
	inode->st.size = entries;
	inode->st.nlink = (uint32_t)min64(links, SEGFS_LINK_MAX);
	return mend_store(checker, inode);
}
