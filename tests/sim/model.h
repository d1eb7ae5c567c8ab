/*
 * The model: every state that a small filesystem has been in, oldest first.
 *
 * States share their nodes, and nodes their contents, so only a draft (the state
 * being made) may be changed, through model_edit(). Names come from fixed pools
 * and are known by their index. Bytes are never stored, only their pattern's seed.
 */
#ifndef TESTS_SIM_MODEL_H
#define TESTS_SIM_MODEL_H

#include "segfs/segfs.h"

enum {
	SLOTS = 64, /* slot 0 stays empty and means "none" */
	ROOT_SLOT = 1,
	NAMES = 12,
	XATTRS = 4,
	SNAPSHOTS = 3,
	PURGES = 64,
};

/* Bytes start..end-1 of a file are those of a pattern. */
struct piece {
	uint64_t start, end, seed;
};

struct blob {
	bool present;
	size_t len;
	uint64_t seed;
};

struct node {
	struct segfs_stat st;       /* but for data_bytes, birth_tid and the size of a directory */
	size_t born;                /* the index of its first state */
	uint8_t child[NAMES];       /* slots */
	const struct piece *pieces; /* in order, and not overlapping */
	size_t piece_count;
	struct blob target;
	struct blob xattr[XATTRS];
};

/*
 * The call that led to a state used TIDs from first_tid to tid, and took effect at
 * one of them. A call that the device interrupted has tid SEGFS_NOW until recovery
 * shows whether it took effect.
 */
struct state {
	uint64_t first_tid, tid;
	const struct node *node[SLOTS];
	uint64_t snapshot[SNAPSHOTS]; /* TIDs, or 0; the names are those of entries */
	uint64_t gone;                /* the inode that was freed last, or 0 */
};

struct allocation;

struct tid_span {
	uint64_t first, last;
};

/* Views before `from` omit the inode, and those from there up to `until` may. */
struct purge {
	uint64_t ino, from, until;
};

struct model {
	struct purge purges[PURGES];
	size_t purge_count;
	/* What has been asked to be pruned. Any other TID must be kept, unless `squeezed`. */
	struct tid_span *pruned;
	size_t pruned_count;
	bool squeezed;
	bool any_snapshots; /* they are not compared: a slave's may lead or lag */
	struct state *states;
	size_t count, capacity;
	struct state draft; /* starts as a copy of the newest state */
	struct allocation *allocations;
};

void model_init(struct model *model, const struct segfs_stat *root, uint64_t tid);
void model_free(struct model *model);

/* Makes the draft the newest state. */
void model_commit(struct model *model, uint64_t first_tid, uint64_t tid);
/* Either may be NULL. */
bool nodes_equal(const struct node *a, const struct node *b);
/* Whether the draft says what the newest state does, as after truncating to the same size. */
bool model_draft_is_unchanged(const struct model *model);
/* Forgets all but the first `count` states. */
void model_rewind(struct model *model, size_t count);
struct state *model_newest(const struct model *model);
/* The index of the newest state whose call had begun by `tid`. */
size_t model_find(const struct model *model, uint64_t tid);

void model_prune(struct model *model, struct tid_span span);
/* Whether the filesystem keeps the TID. Fails the test if it must, and does not. */
bool model_check_kept(const struct model *model, struct segfs *fs, uint64_t tid);

/* Puts a copy of the slot's node, or a zeroed node, into the draft and returns it. */
struct node *model_edit(struct model *model, unsigned slot);
/* Frees the slot in the draft. */
void model_drop(struct model *model, unsigned slot);
/* Replaces a range of a file being edited. Seed 0 makes a hole. */
void model_paint(struct model *model, struct node *file, struct piece range);

void node_read(const struct node *file, void *buf, size_t len, uint64_t offset);
/* Gives the target and its NUL. */
void node_target(const struct node *link, char target[SEGFS_SYMLINK_MAX + 1]);
const char *entry_name(unsigned index);
const char *xattr_name(unsigned index);

#endif
