/* Operations on directories. */
#include "tests/sim/ops.h"

/* A name in a directory, or in something that ought to be one. */
struct place {
	unsigned dir, name;
	unsigned child; /* 0 if the name is free */
	uint64_t ino;   /* of dir */
};

static bool is_dir(const struct workload *work, unsigned slot)
{
	return slot && S_ISDIR(node_at(work, slot)->st.mode);
}

static bool has_entries(const struct workload *work, unsigned slot)
{
	for (unsigned name = 0; slot && name < NAMES; name++)
		if (node_at(work, slot)->child[name])
			return true;
	return false;
}

/* Whether `slot` is the directory `top` or lies under it. */
static bool is_within(const struct workload *work, unsigned slot, unsigned top)
{
	if (!is_dir(work, top) || !is_dir(work, slot) || node_at(work, slot)->st.nlink == 0)
		return false;
	while (slot != top && slot != ROOT_SLOT) {
		uint64_t parent = node_at(work, slot)->st.parent;

		for (slot = ROOT_SLOT;
		     !node_at(work, slot) || node_at(work, slot)->st.ino != parent;)
			slot++;
	}
	return slot == top;
}

enum want {
	WANT_FREE,
	WANT_ANY,
	WANT_TAKEN,
	WANT_FILE,
	WANT_DIR
};

static bool suits(const struct workload *work, unsigned child, enum want want)
{
	switch (want) {
	case WANT_FREE:
		return !child;
	case WANT_TAKEN:
		return child;
	case WANT_FILE:
		return child && !is_dir(work, child);
	case WANT_DIR:
		return is_dir(work, child);
	default:
		return true;
	}
}

/* Usually finds what is wanted. Notes the errors that the directory itself deserves. */
static struct place pick_place(struct workload *work, enum want want, struct refusal *refusal)
{
	unsigned tries = rng_one_in(&work->rng, 10) ? 1 : 40;
	struct place place;
	const struct node *dir;

	do {
		place.dir = pick_node(work, S_IFDIR);
		place.name = (unsigned)rng_below(&work->rng, NAMES);
		dir = node_at(work, place.dir);
		place.child = dir->child[place.name];
	} while (--tries > 0 && !suits(work, place.child, want));
	place.ino = dir->st.ino;
	refuse_if(refusal, !S_ISDIR(dir->st.mode), ENOTDIR);
	refuse_if(refusal, dir->st.nlink == 0, ENOENT);
	return place;
}

/* Points the name at `child`, or at nothing, keeping count of subdirectories. */
static void set_entry(struct workload *work, struct place place, unsigned child)
{
	struct node *dir = edit_contents(work, place.dir);

	dir->st.nlink -= is_dir(work, dir->child[place.name]);
	dir->st.nlink += is_dir(work, child);
	dir->child[place.name] = (uint8_t)child;
	if (child) {
		struct node *node = edit_status(work, child);

		node->st.parent = place.ino;
	}
}

static void lose_name(struct workload *work, unsigned slot)
{
	struct node *node = edit_status(work, slot);

	node->st.nlink = S_ISDIR(node->st.mode) ? 0 : node->st.nlink - 1;
	reap(work, slot);
}

static unsigned free_slot(const struct workload *work)
{
	for (unsigned slot = ROOT_SLOT; slot < work->slots; slot++)
		if (!node_at(work, slot))
			return slot;
	return 0;
}

static struct segfs_new pick_new(struct rng *rng)
{
	static const uint32_t rare[] = {S_IFLNK, S_IFLNK, S_IFIFO, S_IFSOCK, S_IFCHR, S_IFBLK};
	struct segfs_new what = {0};
	uint64_t kind = rng_below(rng, 10);

	what.mode = kind < 6 ? S_IFREG : kind < 8 ? S_IFDIR : rare[rng_below(rng, COUNT(rare))];
	what.mode |= S_ISLNK(what.mode) ? 0777 : (uint32_t)rng_below(rng, 010000);
	what.umask = S_ISLNK(what.mode) ? 0 : (uint32_t)rng_below(rng, 01000);
	what.uid = (uint32_t)rng_next(rng);
	what.gid = (uint32_t)rng_next(rng);
	if (S_ISCHR(what.mode) || S_ISBLK(what.mode))
		what.rdev = rng_next(rng);
	return what;
}

static struct segfs_stat new_stat(const struct workload *work, const struct segfs_new *what,
                                  const struct segfs_stat *dir)
{
	struct segfs_stat st = {
		.mode = what->mode & ~what->umask,
		.nlink = S_ISDIR(what->mode) ? 2 : 1,
		.uid = what->uid,
		.gid = dir->mode & S_ISGID ? dir->gid : what->gid,
		.rdev = what->rdev,
		.atime = world_time(work->world),
		.mtime = world_time(work->world),
	};

	if (S_ISDIR(what->mode))
		st.mode |= dir->mode & S_ISGID;
	return st;
}

static void check_never_used(const struct model *model, uint64_t ino)
{
	CHECK(ino != 0 && ino <= INT64_MAX);
	for (size_t i = 0; i < model->count; i++)
		CHECK(model->states[i].gone != ino);
}

void op_create(struct workload *work)
{
	struct refusal refusal = {0};
	struct place place = pick_place(work, WANT_FREE, &refusal);
	struct segfs_new what = pick_new(&work->rng);
	unsigned slot = free_slot(work), flags = rng_one_in(&work->rng, 6) ? SEGFS_HOLD : 0;
	char target[SEGFS_SYMLINK_MAX + 1];
	struct node link = {0}, *node;
	struct segfs_stat st;
	int result;

	if (!slot)
		return;
	if (S_ISLNK(what.mode)) {
		link.target.len = 1 + (rng_size(&work->rng, 12) - 1) % SEGFS_SYMLINK_MAX;
		link.target.seed = pick_seed(work);
		node_target(&link, target);
		what.target = target;
	}
	refuse_if(&refusal, place.child, EEXIST);
	result = segfs_create(work->fs, place.ino, entry_name(place.name), &what, flags, &st);
	if (!outcome(work, &refusal, result))
		return;
	node = model_edit(&work->model, slot);
	node->st = new_stat(work, &what, &node_at(work, place.dir)->st);
	node->st.size = link.target.len;
	node->st.no_history = node_at(work, place.dir)->st.no_history;
	node->target = link.target;
	if (result == 0) {
		check_never_used(&work->model, st.ino);
		node->st.ino = st.ino;
	}
	work->holds[slot] = flags;
	set_entry(work, place, slot);
}

void op_link(struct workload *work)
{
	struct refusal refusal = {0};
	unsigned slot = pick_node(work, rng_one_in(&work->rng, 2) ? S_IFREG : 0);
	struct place place = pick_place(work, WANT_FREE, &refusal);
	unsigned flags = rng_one_in(&work->rng, 6) ? SEGFS_HOLD : 0;
	const struct node *node = node_at(work, slot);

	refuse_if(&refusal, place.child, EEXIST);
	refuse_if(&refusal, is_dir(work, slot), EPERM);
	refuse_if(&refusal, node->st.nlink == 0, ENOENT);
	if (!outcome(work, &refusal,
	             segfs_link(work->fs, node->st.ino, place.ino, entry_name(place.name), flags,
	                        NULL)))
		return;
	model_edit(&work->model, slot)->st.nlink++;
	work->holds[slot] += flags;
	set_entry(work, place, slot);
}

static void remove_name(struct workload *work, bool directory)
{
	int (*call)(struct segfs *, uint64_t, const char *) =
		directory ? segfs_rmdir : segfs_unlink;
	struct refusal refusal = {0};
	struct place place = pick_place(work, directory ? WANT_DIR : WANT_FILE, &refusal);

	refuse_if(&refusal, !place.child && is_dir(work, place.dir), ENOENT);
	refuse_if(&refusal, place.child && is_dir(work, place.child) != directory,
	          directory ? ENOTDIR : EISDIR);
	refuse_if(&refusal, directory && has_entries(work, place.child), ENOTEMPTY);
	if (!outcome(work, &refusal, call(work->fs, place.ino, entry_name(place.name))))
		return;
	set_entry(work, place, 0);
	lose_name(work, place.child);
}

void op_unlink(struct workload *work)
{
	remove_name(work, false);
}

void op_rmdir(struct workload *work)
{
	remove_name(work, true);
}

static void refuse_rename(const struct workload *work, struct refusal *refusal, struct place from,
                          struct place to, unsigned flags)
{
	bool exchange = flags & SEGFS_RENAME_EXCHANGE;

	refuse_if(refusal, !from.child || (exchange && !to.child), ENOENT);
	refuse_if(refusal, (flags & SEGFS_RENAME_NOREPLACE) && to.child, EEXIST);
	refuse_if(refusal, is_within(work, to.dir, from.child), EINVAL);
	if (exchange) {
		refuse_if(refusal, is_within(work, from.dir, to.child), EINVAL);
	} else if (from.child && to.child && from.child != to.child) {
		refuse_if(refusal, is_dir(work, from.child) != is_dir(work, to.child),
		          is_dir(work, to.child) ? EISDIR : ENOTDIR);
		refuse_if(refusal, has_entries(work, to.child), ENOTEMPTY);
	}
}

void op_rename(struct workload *work)
{
	static const unsigned choices[] = {0, 0, SEGFS_RENAME_NOREPLACE, SEGFS_RENAME_EXCHANGE};
	unsigned flags = choices[rng_below(&work->rng, COUNT(choices))];
	bool exchange = flags & SEGFS_RENAME_EXCHANGE;
	enum want want = exchange || rng_one_in(&work->rng, 4) ? WANT_TAKEN : WANT_ANY;
	struct refusal refusal = {0};
	struct place from = pick_place(work, WANT_TAKEN, &refusal);
	struct place to = pick_place(work, want, &refusal);

	refuse_rename(work, &refusal, from, to, flags);
	if (!outcome(work, &refusal,
	             segfs_rename(work->fs, from.ino, entry_name(from.name), to.ino,
	                          entry_name(to.name), flags)) ||
	    from.child == to.child)
		return;
	set_entry(work, from, exchange ? to.child : 0);
	set_entry(work, to, from.child);
	if (to.child && !exchange)
		lose_name(work, to.child);
}
