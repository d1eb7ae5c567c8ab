#include "segfs/repack/purge.h"

#include "segfs/index/scan.h"
#include "segfs/object/inode.h"
#include "segfs/object/settings.h"
#include "segfs/object/sweep.h"
#include "segfs/repack/history.h"

/* A name that led to an inode up to some TID. */
struct lead {
	uint64_t ino, until;
};

typedef VEC(struct lead) lead_list;

/* Sets lead->until to the first TID that is to see the inode. 1 if that is news. */
static int redact(struct op *op, struct lead *lead)
{
	struct engine *engine = op->engine;
	struct purge purge = {.ino = lead->ino};
	struct inode inode;
	int rc = change_begin(op);

	if (!rc)
		rc = inode_load(op, lead->ino, &inode);
	if (rc && rc != -ENOENT)
		return rc;
	/* Its bytes would stay, with no name left to purge them by. */
	if (!rc && !inode.st.nlink && !S_ISDIR(inode.st.mode))
		return -ETXTBSY;
	purge.told = purge.until =
		rc || !inode.st.nlink ? engine->txn.tid : min64(lead->until, engine->txn.tid);
	if (engine_purges(engine, lead->ino, 0) &&
	    purge.told <= engine_purged_until(engine, lead->ino))
		return 0;
	/* A former slave may have hidden later TIDs, and spared these. */
	purge.told = purge.until = max64(purge.until, engine_purged_until(engine, lead->ino));
	rc = purge_store(op, &purge);
	if (rc)
		return rc;
	lead->until = purge.until;
	return 1;
}

static int add_children(struct tidy *tidy, const struct lead *dir, lead_list *leads)
{
	int rc = 0;

	for (int t = TREE_LIVE; !rc && t <= TREE_HISTORY; t++) {
		struct entry entry;
		struct scan scan;

		scan_keys(&scan, &tidy->engine->index.trees[t], (struct key){dir->ino, 0, 0},
		          (struct key){dir->ino, KEY_CONTENT_LAST, UINT64_MAX});
		while ((rc = scan_entry(&scan, &entry)) > 0 && entry.record.type == RECORD_ENTRY) {
			const struct record *name = &entry.record;

			if (name->create < dir->until &&
			    vec_push(leads,
			             ((struct lead){name->span,
			                            name->deleted ? min64(name->deleted, dir->until)
			                                          : dir->until})))
				return -ENOMEM;
		}
		rc = rc < 0 ? rc : 0;
	}
	return rc;
}

/* Children come first, so that a purge that is stopped can still find the rest. */
static int list_all(struct tidy *tidy, lead_list *leads, struct map *seen)
{
	int rc = 0;

	for (size_t i = 0; !rc && i < leads->count; i++) {
		const struct lead lead = leads->at[i];
		struct map_cell *cell = lead.ino ? map_add(seen, lead.ino) : NULL;

		if (!cell || !object_has_inode(lead.ino))
			return cell || !lead.ino ? -EINVAL : -ENOMEM;
		if (cell->number >= lead.until)
			continue;
		cell->number = lead.until;
		rc = add_children(tidy, &lead, leads);
		if (!rc)
			rc = tidy_step(tidy);
	}
	return rc;
}

int purge_links(struct tidy *tidy, const struct segfs_link *links, size_t count,
                struct segfs_purge_result *result)
{
	struct engine *engine = tidy->engine;
	struct segfs_prune_result swept = {0};
	lead_list leads = {0};
	struct map seen = {0};
	int rc = engine->read_only ? -EROFS : 0;

	/* What a deletion or truncation has yet to remove would outlive the purge. */
	if (!rc)
		rc = sweep_orphans(&tidy->op);
	tidy_stage(tidy, "finding versions", 0);
	for (size_t i = 0; !rc && i < count; i++)
		rc = vec_push(&leads, ((struct lead){links[i].ino, links[i].span.until}));
	if (!rc)
		rc = list_all(tidy, &leads, &seen);
	for (size_t i = leads.count; rc >= 0 && i--;) {
		const struct map_cell *cell = map_find(&seen, leads.at[i].ino);
		struct lead lead = {leads.at[i].ino, cell ? cell->number : 0};

		if (!cell || lead.ino == SEGFS_ROOT)
			continue;
		map_remove(&seen, lead.ino);
		PERSIST(rc, redact(&tidy->op, &lead));
		result->inodes += rc > 0;
	}
	vec_free(&leads);
	map_free(&seen);
	tidy->cleaner->measured = tidy->cleaner->overlap_free = false;
	engine->index.totals.miscounted |= engine->index.totals.newest_snapshot != 0;
	if (rc >= 0)
		rc = log_sync(&engine->log);
	if (!rc)
		rc = history_sweep(tidy, ALL_TIDS, &swept);
	result->records = swept.records;
	result->bytes = swept.bytes;
	return rc;
}
