/*
 * Works out whom a gap in the log may concern. A lost extent belonged to a file that
 * had unsaved changes at the time, and a lost name to an inode that changed then.
 */
#include <inttypes.h>

#include "segfs/check/rules.h"
#include "segfs/check/salvage.h"
#include "segfs/object/settings.h"

#define DOUBTS_MAX 256

static bool alike(const struct doubt *a, const struct doubt *b)
{
	return !a->last_object && !b->last_object && a->scope == b->scope &&
	       a->only_deletions == b->only_deletions;
}

int doubts_add(struct salvage *salvage, struct doubt doubt)
{
	for (size_t i = salvage->doubts.count; i--;) {
		struct doubt *last = &salvage->doubts.at[i];

		if (!alike(last, &doubt))
			continue;
		if (last->to < doubt.from && salvage->doubts.count < DOUBTS_MAX)
			break;
		last->from = min64(last->from, doubt.from);
		last->to = max64(last->to, doubt.to);
		return 0;
	}
	return vec_push(&salvage->doubts, doubt);
}

bool doubt_is_real(const struct salvage *salvage, const struct doubt *doubt)
{
	if (doubt->scope == DOUBT_BLIND)
		return salvage->blind.count;
	return doubt->scope == DOUBT_ANY || salvage->unstamped.count;
}

bool doubt_concerns(const struct salvage *salvage, const struct doubt *doubt, uint64_t object)
{
	if (doubt->last_object && (object < doubt->first_object || object > doubt->last_object))
		return false;
	if (doubt->scope == DOUBT_BLIND)
		return blind_has(&salvage->blind, TREE_LIVE, object) ||
		       blind_has(&salvage->blind, TREE_HISTORY, object);
	return doubt->scope == DOUBT_ANY || map_find(&salvage->unstamped, object);
}

/* An object at one end of a doubt. */
struct glimpse {
	struct record inode, save; /* zeroed if there is none */
	bool exists, readable, has_data, has_xattr;
};

static int look_for_xattr(struct checker *checker, uint64_t at, uint64_t object, bool *found)
{
	record_list records = {0};
	int rc;

	PERSIST(rc, index_collect(&checker->engine->index, &checker->op.pins, at, object,
	                          KEY_XATTR_FIRST, KEY_XATTR_LAST, 1, &records));
	*found = records.count > 0;
	vec_free(&records);
	return rc;
}

static int look(struct checker *checker, uint64_t at, uint64_t object, struct glimpse *glimpse)
{
	struct index *index = &checker->engine->index;
	struct record first = {0};
	struct inode inode;
	struct entry entry;
	int rc;

	*glimpse = (struct glimpse){0};
	PERSIST(rc, index_get(index, &checker->op.pins, at, object, KEY_INODE, &entry));
	if (!rc) {
		glimpse->inode = entry.record;
		glimpse->readable = !inode_decode(&entry, &inode);
		glimpse->has_data = !glimpse->readable || inode.st.data_bytes || inode.trim.tid;
	}
	if (!rc || rc == -ENOENT)
		PERSIST(rc, index_get(index, &checker->op.pins, at, object, KEY_SAVE, &entry));
	if (!rc)
		glimpse->save = entry.record;
	if (!rc || rc == -ENOENT)
		rc = look_for_xattr(checker, at, object, &glimpse->has_xattr);
	if (!rc)
		rc = first_record(checker, at, object, &first);
	glimpse->exists = glimpse->inode.create || first.create;
	glimpse->has_data |= first.type == RECORD_EXTENT || first.type == RECORD_HOLE;
	/* Without an inode, its records tell what it is. */
	if (!glimpse->inode.create && first.create)
		glimpse->inode.span = type_implied(&first);
	return rc == -ENOENT ? 0 : rc;
}

/*
 * An object that was born in the doubt, or brought back by a rollback, may have lost
 * all its early records. A later inode tells, or failing that its master, or the lack of one.
 */
static int look_for_birth(struct checker *checker, const struct doubt *doubt, uint64_t object,
                          struct glimpse *glimpse)
{
	struct index *index = &checker->engine->index;
	struct entry entry;
	int rc = 0;

	for (int t = TREE_LIVE; !rc && t <= TREE_HISTORY; t++) {
		struct inode inode;
		struct scan scan;

		scan_keys(&scan, &index->trees[t], (struct key){object, KEY_INODE, 0},
		          (struct key){object, KEY_INODE, ~(doubt->to + 1)});
		while ((rc = scan_entry(&scan, &entry)) > 0) {
			glimpse->inode.span = entry.record.span;
			if (!inode_decode(&entry, &inode)) {
				glimpse->exists = inode.st.birth_tid <= doubt->to;
				return 0;
			}
		}
	}
	if (!rc)
		PERSIST(rc,
		        index_get(index, &checker->op.pins, SEGFS_NOW, object, KEY_MASTER, &entry));
	glimpse->exists = rc == -ENOENT || (!rc && doubt->from <= entry.record.create &&
	                                    entry.record.create <= doubt->to);
	return rc == -ENOENT ? 0 : rc;
}

/* Whether the deletions that would betray lost records of the object may be lost as well. */
static bool may_be_masked(const struct salvage *salvage, const struct doubt *doubt, uint64_t object)
{
	for (size_t i = 0; !doubt->only_deletions && i < salvage->doubts.count; i++) {
		const struct doubt *other = &salvage->doubts.at[i];

		if (other->only_deletions && other->from <= doubt->to && doubt->from <= other->to &&
		    doubt_concerns(salvage, other, object))
			return true;
	}
	return false;
}

static int attribute(struct salvage *salvage, const struct doubt *doubt, uint64_t object)
{
	struct checker *checker = salvage->checker;
	const struct map_cell *buried = map_find(&salvage->buried, object);
	struct glimpse before, after, now;
	bool masked = may_be_masked(salvage, doubt, object), changed, unsaved, names, data;
	uint64_t mode;
	int rc = look(checker, doubt->from - 1, object, &before);

	if (!rc)
		rc = look(checker, doubt->to, object, &after);
	if (!rc)
		rc = look(checker, SEGFS_NOW, object, &now);
	/* There is no telling when a packed record was made, nor whether it still lived. */
	if (!rc && doubt->last_object) {
		rc = mend_doubt(checker, object, KEY_LOST_NAMES, 1, 0, true);
		return rc || (now.exists && !S_ISREG(now.inode.span))
		               ? rc
		               : mend_doubt(checker, object, KEY_LOST_DATA, 1, doubt->to,
		                            !now.exists);
	}
	if (!rc && !before.exists && !after.exists && !doubt->only_deletions)
		rc = look_for_birth(checker, doubt, object, &after);
	if (rc || (!before.exists && !after.exists))
		return rc;
	mode = (after.exists ? after : before).inode.span;
	changed = !after.inode.create || after.inode.create != before.inode.create;
	changed |= (masked || doubt->only_deletions) && buried && buried->number <= doubt->to;
	unsaved = !after.save.create || after.save.create != before.save.create ||
	          (masked && changed);
	names = changed && (S_ISDIR(mode) || !doubt->only_deletions || after.has_xattr);
	/* A save says nothing if its own deletion may be among those lost. */
	data = doubt->only_deletions ? changed && (before.has_data || after.has_data) : unsaved;
	if (names)
		rc = mend_doubt(checker, object, KEY_LOST_NAMES, doubt->from,
		                doubt->only_deletions || masked ? doubt->to : 0, true);
	/* In the present, a readable inode's count of data gives away extents that came back. */
	if (!rc && data && S_ISREG(mode))
		rc = mend_doubt(checker, object, KEY_LOST_DATA, doubt->from, doubt->to,
		                (doubt->only_deletions && !doubt->has_rollback && now.readable) ||
		                        !now.exists);
	return rc;
}

static int look_for_rollback(struct index *index, struct doubt *doubt)
{
	struct scan scan;
	int rc = 0;

	for (int t = TREE_LIVE; !rc && t <= TREE_HISTORY; t++) {
		scan_keys(&scan, &index->trees[t],
		          (struct key){OBJECT_LOCAL, LOCAL_ROLLBACK, ~doubt->to},
		          (struct key){OBJECT_LOCAL, LOCAL_ROLLBACK, ~doubt->from});
		rc = scan_item(&scan);
	}
	doubt->has_rollback = rc > 0;
	return rc < 0 ? rc : 0;
}

int doubts_attribute(struct salvage *salvage)
{
	struct checker *checker = salvage->checker;
	uint64_t object = 0, done = 0;
	int rc = 0;

	/* A file whose last change is gone without trace cannot be named. */
	for (size_t i = 0; i < salvage->doubts.count; i++) {
		struct doubt *doubt = &salvage->doubts.at[i];

		rc = look_for_rollback(&salvage->engine->index, doubt);
		if (rc)
			return rc;
		if (doubt_is_real(salvage, doubt))
			checker_tell(checker, SEGFS_FINDING_LOST, 0, doubt->to,
			             "%s from TID 0x%016" PRIx64 " to 0x%016" PRIx64
			             " may be missing",
			             doubt->only_deletions ? "deletions" : "changes", doubt->from,
			             doubt->to);
	}
	while (checker->records_lost &&
	       (rc = scan_next_object(&salvage->engine->index, &object)) > 0) {
		rc = checker_progress(checker, "attributing losses", ++done, 0);
		for (size_t i = 0; !rc && i < salvage->doubts.count; i++)
			if (object_has_inode(object) &&
			    doubt_concerns(salvage, &salvage->doubts.at[i], object))
				rc = attribute(salvage, &salvage->doubts.at[i], object);
		op_move_on(&checker->op);
		if (rc)
			break;
	}
	return rc;
}
