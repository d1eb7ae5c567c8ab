/*
 * Works out whom a gap in the log may concern. A lost extent belonged to a file that
 * had unsaved changes at the time, and a lost name to an inode that changed then.
 */
#include "segfs/check/rules.h"
#include "segfs/check/salvage.h"

#define DOUBTS_MAX 256

static bool alike(const struct doubt *a, const struct doubt *b)
{
	return a->scope == b->scope && a->only_deletions == b->only_deletions;
}

int doubts_add(struct salvage *salvage, struct doubt doubt)
{
	for (size_t i = salvage->doubts.count; i--;) {
		struct doubt *last = &salvage->doubts.at[i];

		if (!alike(last, &doubt))
			continue;
		if (last->to < doubt.from && salvage->doubts.count < DOUBTS_MAX)
			break;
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

static bool in_scope(const struct salvage *salvage, const struct doubt *doubt, uint64_t object)
{
	if (doubt->scope == DOUBT_BLIND)
		return blind_has(&salvage->blind, TREE_LIVE, object) ||
		       blind_has(&salvage->blind, TREE_HISTORY, object);
	return doubt->scope == DOUBT_ANY || map_find(&salvage->unstamped, object);
}

/* An object at one end of a doubt. */
struct glimpse {
	struct record inode, save; /* zeroed if there is none */
	bool exists, has_data;
};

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
		glimpse->has_data =
			inode_decode(&entry, &inode) || inode.st.data_bytes || inode.trim.tid;
	}
	if (!rc || rc == -ENOENT)
		PERSIST(rc, index_get(index, &checker->op.pins, at, object, KEY_SAVE, &entry));
	if (!rc)
		glimpse->save = entry.record;
	if (!rc || rc == -ENOENT)
		rc = first_record(checker, at, object, &first);
	glimpse->exists = glimpse->inode.create || first.create;
	/* Without an inode, its records tell what it is. */
	if (!glimpse->inode.create && first.create)
		glimpse->inode.span = type_implied(&first);
	return rc == -ENOENT ? 0 : rc;
}

/* An object that was born in the doubt may have lost all its early records, its master too. */
static int look_for_birth(struct checker *checker, const struct doubt *doubt, uint64_t object,
                          struct glimpse *glimpse)
{
	int rc = 0;

	for (int t = TREE_LIVE; !rc && t <= TREE_HISTORY; t++) {
		struct inode inode;
		struct entry entry;
		struct scan scan;

		scan_keys(&scan, &checker->engine->index.trees[t],
		          (struct key){object, KEY_INODE, 0},
		          (struct key){object, KEY_INODE, UINT64_MAX});
		do
			rc = scan_entry(&scan, &entry);
		while (rc > 0 && inode_decode(&entry, &inode));
		if (rc > 0) {
			glimpse->exists = inode.st.birth_tid >= doubt->from &&
			                  inode.st.birth_tid <= doubt->to;
			glimpse->inode.span = inode.st.mode;
		}
	}
	return rc < 0 ? rc : 0;
}

static int attribute(struct checker *checker, const struct doubt *doubt, uint64_t object)
{
	struct glimpse before, after, now;
	bool changed, unsaved, names, data;
	uint64_t mode;
	int rc = look(checker, doubt->from - 1, object, &before);

	if (!rc)
		rc = look(checker, doubt->to, object, &after);
	if (!rc)
		rc = look(checker, SEGFS_NOW, object, &now);
	if (!rc && !before.exists && !after.exists)
		rc = look_for_birth(checker, doubt, object, &after);
	if (rc || (!before.exists && !after.exists))
		return rc;
	mode = (after.exists ? after : before).inode.span;
	changed = !after.inode.create || after.inode.create != before.inode.create;
	unsaved = !after.save.create || after.save.create != before.save.create;
	names = changed && (S_ISDIR(mode) || !doubt->only_deletions);
	data = S_ISREG(mode) && unsaved && (!doubt->only_deletions || (changed && before.has_data));
	if (names)
		rc = mend_doubt(checker, object, KEY_LOST_NAMES, doubt->from, doubt->to, true);
	if (!rc && data)
		rc = mend_doubt(checker, object, KEY_LOST_DATA, doubt->from, doubt->to,
		                doubt->only_deletions || !now.exists);
	return rc;
}

int doubts_attribute(struct salvage *salvage)
{
	struct checker *checker = salvage->checker;
	uint64_t object = 0, done = 0;
	int rc = 0;

	while (checker->records_lost &&
	       (rc = scan_next_object(&salvage->engine->index, &object)) > 0) {
		rc = checker_progress(checker, "attributing losses", ++done, 0);
		for (size_t i = 0; !rc && i < salvage->doubts.count; i++)
			if (object_has_inode(object) &&
			    in_scope(salvage, &salvage->doubts.at[i], object))
				rc = attribute(checker, &salvage->doubts.at[i], object);
		op_move_on(&checker->op);
		if (rc)
			break;
	}
	return rc;
}
