/*
 * Listing directories. An offset is the engine's cookie, or 1 after "." and 2 after "..", so a
 * handle has no state, but on a slave. The kernel is not asked to cache listings: its cache ends a
 * listing early when the entry that a cookie names has gone.
 */
#include "tools/fuse/adapter.h"

#include <stdlib.h>
#include <string.h>

#define BATCH 32

struct listing {
	fuse_req_t req;
	struct adapter *adapter;
	const struct node *dir;
	bool plus, full;
	char *buffer;
	size_t size, used;
	uint64_t *held; /* nodes that the kernel will count if the reply reaches it */
	size_t held_count;
};

static size_t entry_size(const struct listing *listing, const char *name)
{
	return listing->plus ? fuse_add_direntry_plus(listing->req, NULL, 0, name, NULL, 0)
	                     : fuse_add_direntry(listing->req, NULL, 0, name, NULL, 0);
}

/* The kernel counts no lookup for an entry that has no node id, such as "." and "..". */
static void add(struct listing *listing, const struct segfs_dirent *dirent, bool look_up)
{
	struct fuse_entry_param entry = {.attr = {.st_ino = dirent->ino, .st_mode = dirent->type}};
	struct adapter *adapter = listing->adapter;
	char *out = listing->buffer + listing->used;
	size_t room = listing->size - listing->used;
	off_t next = (off_t)dirent->next;
	const struct node *dir = listing->dir;
	struct segfs_stat st;
	struct node node;

	if (dir->kind == NODE_PAST)
		entry.attr.st_ino = view_inode_number(dir->at, dirent->ino);
	if (listing->full || entry_size(listing, dirent->name) > room) {
		listing->full = true;
		return;
	}
	if (!listing->plus) {
		listing->used +=
			fuse_add_direntry(listing->req, out, room, dirent->name, &entry.attr, next);
		return;
	}
	/* A damaged inode is still listed; the error is for whoever looks at it. */
	if (look_up && !segfs_getattr(adapter->fs, dir->at, dirent->ino, adapter->hold, &st) &&
	    !adapter_enter(adapter, dir, &st, &node)) {
		entry = adapter_describe(adapter, &node, &st);
		listing->held[listing->held_count++] = node.id;
	}
	listing->used +=
		fuse_add_direntry_plus(listing->req, out, room, dirent->name, &entry, next);
}

static int add_dots(struct listing *listing, uint64_t cookie)
{
	struct segfs_dirent dot = {
		.ino = listing->dir->ino, .next = 1, .type = S_IFDIR, .name = "."};
	struct segfs_dirent dots = {.next = 2, .type = S_IFDIR, .name = ".."};
	struct segfs_stat st;
	int rc = adapter_stat(listing->adapter, listing->dir, &st);

	if (rc)
		return rc;
	dots.ino = st.parent;
	if (cookie < dot.next)
		add(listing, &dot, false);
	add(listing, &dots, false);
	return 0;
}

static int fill(struct listing *listing, uint64_t cookie)
{
	struct adapter *adapter = listing->adapter;
	const struct node *dir = listing->dir;
	bool real = dir->kind != NODE_VIRTUAL;
	struct segfs_dirent batch[BATCH];
	ssize_t count = BATCH;
	int rc = cookie < 2 ? add_dots(listing, cookie) : 0;

	if (rc)
		return rc;
	while (count == BATCH && !listing->full) {
		count = real ? present_readdir(adapter, dir, cookie, batch, BATCH)
		             : virtual_readdir(adapter, dir->id, cookie, batch, BATCH);
		for (ssize_t i = 0; i < count; i++) {
			add(listing, &batch[i], real && !present_is_mixed(adapter, dir));
			cookie = batch[i].next;
		}
	}
	return count < 0 ? (int)count : 0;
}

static void list(fuse_req_t req, const struct node *node, size_t size, off_t offset,
                 uint64_t handle, bool plus)
{
	struct node dir = *node;
	struct listing listing = {
		.req = req, .adapter = adapter_of(req), .dir = &dir, .plus = plus, .size = size};
	int rc = -ENOMEM;

	listing.buffer = malloc(size);
	listing.held = reallocarray(NULL, size / entry_size(&listing, "") + 1, sizeof(uint64_t));
	if (listing.buffer && listing.held)
		rc = slave_place_listing(listing.adapter, handle, !offset, &dir);
	if (!rc)
		rc = fill(&listing, (uint64_t)offset);
	if (!listing.used)
		slave_end_listing(listing.adapter, handle);
	/* After some entries, an error can wait for the next request. */
	if (rc && !listing.used) {
		reply_status(req, rc);
	} else if (fuse_reply_buf(req, listing.buffer, listing.used)) {
		for (size_t i = 0; i < listing.held_count; i++)
			adapter_forget(listing.adapter, listing.held[i], 1);
	}
	free(listing.held);
	free(listing.buffer);
}

void op_readdir(fuse_req_t req, const struct node *node, size_t size, off_t offset,
                struct fuse_file_info *file)
{
	list(req, node, size, offset, file->fh, false);
}

void op_readdirplus(fuse_req_t req, const struct node *node, size_t size, off_t offset,
                    struct fuse_file_info *file)
{
	list(req, node, size, offset, file->fh, true);
}
