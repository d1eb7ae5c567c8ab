/* Operations on one inode. */
#include <sys/param.h>

#include "tests/sim/ops.h"

/* Picks a file, or now and then something that ought to be one. */
static unsigned pick_file(struct workload *work, struct refusal *refusal)
{
	unsigned slot = pick_node(work, S_IFREG);
	uint32_t mode = node_at(work, slot)->st.mode;

	refuse_if(refusal, !S_ISREG(mode), S_ISDIR(mode) ? EISDIR : EINVAL);
	return slot;
}

/* Favours the edges of what the file holds, where mistakes are made. */
static uint64_t pick_offset(struct workload *work, const struct node *file)
{
	struct rng *rng = &work->rng;
	uint64_t kind = rng_below(rng, 20);
	const struct piece *piece;

	if (kind == 0)
		return rng_size(rng, 62);
	if (kind == 1 && rng_one_in(rng, 3))
		return SEGFS_FILE_SIZE_MAX - rng_size(rng, 18);
	if (kind < 4)
		return (rng_below(rng, 4) << rng_between(rng, 12, 18));
	if (kind < 6)
		return rng_size(rng, 19) - 1;
	if (kind < 9 || file->piece_count == 0)
		return file->st.size;
	piece = &file->pieces[rng_below(rng, file->piece_count)];
	if (kind < 13)
		return rng_one_in(rng, 2) ? piece->start : piece->end;
	return rng_between(rng, piece->start - MIN(piece->start, 100), piece->end);
}

void op_write(struct workload *work)
{
	static uint8_t bytes[1 << 18];
	struct refusal refusal = {0};
	unsigned slot = pick_file(work, &refusal);
	unsigned flags = rng_one_in(&work->rng, 4) ? SEGFS_WRITE_KEEP_TIMES : 0;
	uint64_t offset = pick_offset(work, node_at(work, slot)), seed = pick_seed(work);
	size_t ask = rng_size(&work->rng, work->write_bits);
	size_t len = MIN(ask, info_of(work->fs).write_max);
	struct node *file;
	ssize_t result;

	pattern_fill(seed, offset, bytes, ask);
	refuse_if(&refusal, offset + len > SEGFS_FILE_SIZE_MAX, EFBIG);
	result = segfs_write(work->fs, node_at(work, slot)->st.ino, bytes, ask, offset, flags);
	if (result >= 0)
		CHECK_EQ(result, len);
	if (!outcome(work, &refusal, MIN(result, 0)))
		return;
	file = flags ? model_edit(&work->model, slot) : edit_contents(work, slot);
	model_paint(&work->model, file, (struct piece){offset, offset + len, seed});
	file->st.size = MAX(file->st.size, offset + len);
}

void op_truncate(struct workload *work)
{
	struct refusal refusal = {0};
	unsigned slot = pick_file(work, &refusal);
	struct segfs_stat values = node_at(work, slot)->st;
	struct node *file;

	values.size = rng_one_in(&work->rng, 5) ? 0 : pick_offset(work, node_at(work, slot));
	if (!outcome(work, &refusal,
	             segfs_setattr(work->fs, values.ino, SEGFS_SET_SIZE, &values, NULL)))
		return;
	file = edit_contents(work, slot);
	model_paint(&work->model, file, (struct piece){values.size, UINT64_MAX, 0});
	file->st.size = values.size;
}

void op_allocate(struct workload *work)
{
	struct refusal refusal = {0};
	unsigned slot = pick_file(work, &refusal);
	bool punch = !rng_one_in(&work->rng, 4), keep_size = rng_one_in(&work->rng, 2);
	unsigned flags =
		(punch ? SEGFS_ALLOCATE_PUNCH : 0) | (keep_size ? SEGFS_ALLOCATE_KEEP_SIZE : 0);
	const struct node *old = node_at(work, slot);
	uint64_t offset = pick_offset(work, old);
	uint64_t end = offset + rng_size(&work->rng, punch && rng_one_in(&work->rng, 8) ? 62 : 17);
	bool grows = !keep_size && end > old->st.size;
	struct node *file;

	refuse_if(&refusal, end > SEGFS_FILE_SIZE_MAX, EFBIG);
	if (!outcome(work, &refusal,
	             segfs_allocate(work->fs, old->st.ino, offset, end - offset, flags)) ||
	    (!punch && !grows))
		return;
	file = edit_contents(work, slot);
	if (punch)
		model_paint(&work->model, file, (struct piece){offset, end, 0});
	if (grows)
		file->st.size = end;
}

void op_save(struct workload *work)
{
	const struct node *node = node_at(work, pick_node(work, S_IFREG));

	outcome(work, &(struct refusal){0}, segfs_save(work->fs, node->st.ino));
}

static struct segfs_time pick_time(struct rng *rng)
{
	int64_t sec = (int64_t)rng_next(rng);

	return (struct segfs_time){sec, (uint32_t)rng_below(rng, SECOND)};
}

void op_setattr(struct workload *work)
{
	unsigned slot = pick_node(work, 0);
	unsigned mask = (unsigned)rng_below(&work->rng, 2 * (uint64_t)SEGFS_SET_CTIME) &
	                ~(unsigned)SEGFS_SET_SIZE;
	struct segfs_stat values = {0}, *st;

	values.mode = (uint32_t)rng_below(&work->rng, 010000);
	values.uid = (uint32_t)rng_next(&work->rng);
	values.gid = (uint32_t)rng_next(&work->rng);
	values.atime = pick_time(&work->rng);
	values.mtime = pick_time(&work->rng);
	values.ctime = pick_time(&work->rng);
	outcome(work, &(struct refusal){0},
	        segfs_setattr(work->fs, node_at(work, slot)->st.ino, mask, &values, NULL));
	st = &edit_status(work, slot)->st;
	st->mode = mask & SEGFS_SET_MODE ? (st->mode & S_IFMT) | values.mode : st->mode;
	st->uid = mask & SEGFS_SET_UID ? values.uid : st->uid;
	st->gid = mask & SEGFS_SET_GID ? values.gid : st->gid;
	st->atime = mask & SEGFS_SET_ATIME ? values.atime : st->atime;
	st->mtime = mask & SEGFS_SET_MTIME ? values.mtime : st->mtime;
	st->ctime = mask & SEGFS_SET_CTIME ? values.ctime : st->ctime;
}

void op_setxattr(struct workload *work)
{
	static const unsigned choices[] = {0, 0, SEGFS_XATTR_CREATE, SEGFS_XATTR_REPLACE};
	static uint8_t bytes[SEGFS_XATTR_VALUE_MAX];
	unsigned slot = pick_node(work, 0), name = (unsigned)rng_below(&work->rng, XATTRS);
	unsigned flags = choices[rng_below(&work->rng, COUNT(choices))];
	const struct node *node = node_at(work, slot);
	struct blob value = {.present = true, .seed = pick_seed(work)};
	struct refusal refusal = {0};

	value.len = rng_size(&work->rng, rng_one_in(&work->rng, 4) ? 16 : 8) - 1;
	pattern_fill(value.seed, 0, bytes, value.len);
	refuse_if(&refusal, flags == SEGFS_XATTR_CREATE && node->xattr[name].present, EEXIST);
	refuse_if(&refusal, flags == SEGFS_XATTR_REPLACE && !node->xattr[name].present, ENODATA);
	if (outcome(work, &refusal,
	            segfs_setxattr(work->fs, node->st.ino, xattr_name(name), bytes, value.len,
	                           flags)))
		edit_status(work, slot)->xattr[name] = value;
}

void op_removexattr(struct workload *work)
{
	unsigned slot = pick_node(work, 0), name = (unsigned)rng_below(&work->rng, XATTRS);
	const struct node *node = node_at(work, slot);
	struct refusal refusal = {0};

	for (unsigned tries = 0; tries < XATTRS && !node->xattr[name].present; tries++)
		name = (name + 1) % XATTRS;
	refuse_if(&refusal, !node->xattr[name].present, ENODATA);
	if (outcome(work, &refusal, segfs_removexattr(work->fs, node->st.ino, xattr_name(name))))
		edit_status(work, slot)->xattr[name] = (struct blob){0};
}

void op_hold(struct workload *work)
{
	unsigned slot = pick_node(work, 0);
	struct segfs_stat st;

	outcome(work, &(struct refusal){0},
	        segfs_getattr(work->fs, SEGFS_NOW, node_at(work, slot)->st.ino, SEGFS_HOLD, &st));
	work->holds[slot]++;
}

void op_release(struct workload *work)
{
	unsigned slot = pick_node(work, 0);
	uint64_t holds;

	for (unsigned tries = 0; tries < 3 && work->holds[slot] == 0; tries++)
		slot = pick_node(work, 0);
	if (work->holds[slot] == 0)
		return;
	holds = rng_between(&work->rng, 1, work->holds[slot]);
	outcome(work, &(struct refusal){0},
	        segfs_release(work->fs, node_at(work, slot)->st.ino, holds));
	work->holds[slot] -= holds;
	reap(work, slot);
}
