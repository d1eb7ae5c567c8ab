#include "tests/sim/audit.h"

#include <errno.h>
#include <string.h>
#include <sys/param.h>
#include <sys/stat.h>

#include "tests/support/fixture.h"

#define CHUNK (32 * KIB)
/* A larger file is mostly holes, and is read only around its data. */
#define READ_WHOLE (512 * KIB)

struct look {
	const struct audit *audit;
	struct segfs *fs;
	struct flaw flaw;
	const struct node *node;
	uint64_t ino, at;
};

static bool expect(const struct look *look, const char *what, int64_t result, bool right)
{
	struct flaw flaw = look->flaw;

	flaw.what = what;
	flaw.refused = result == -EIO;
	if (!right)
		look->audit->judge(look->audit->context, &flaw);
	return right;
}

static void require_bytes(const struct look *look, const char *what, const void *got,
                          const void *want, size_t len)
{
	struct flaw flaw = look->flaw;

	flaw.what = what;
	flaw.wrong_bytes = true;
	if (memcmp(got, want, len) != 0)
		look->audit->judge(look->audit->context, &flaw);
}

static bool same_stat(const struct segfs_stat *st, const struct segfs_stat *want)
{
	return st->ino == want->ino && st->mode == want->mode && st->nlink == want->nlink &&
	       st->uid == want->uid && st->gid == want->gid && st->rdev == want->rdev &&
	       time_equal(st->mtime, want->mtime) && time_equal(st->ctime, want->ctime) &&
	       (S_ISDIR(want->mode) ? st->parent == want->parent : st->size == want->size);
}

static void audit_range(struct look look, uint64_t start, uint64_t end)
{
	static uint8_t got[CHUNK], want[CHUNK];

	for (uint64_t offset = start; offset < MIN(end, look.node->st.size); offset += CHUNK) {
		size_t len = MIN(MIN(end, look.node->st.size) - offset, CHUNK);
		ssize_t count = segfs_read(look.fs, look.at, look.ino, got, len, offset);

		look.flaw.start = offset;
		look.flaw.end = offset + len;
		node_read(look.node, want, len, offset);
		require_bytes(&look, "contents", got, want, (size_t)MAX(count, 0));
		expect(&look, "read", count, count == (ssize_t)len);
	}
}

static void audit_contents(const struct look *look)
{
	const struct node *file = look->node;

	audit_range(*look, 0, READ_WHOLE);
	for (size_t i = 0; i < file->piece_count; i++)
		if (file->pieces[i].end > READ_WHOLE)
			audit_range(*look, MAX(file->pieces[i].start, KIB) - KIB,
			            file->pieces[i].end + KIB);
}

static void audit_target(const struct look *look)
{
	char got[SEGFS_SYMLINK_MAX + 1], want[SEGFS_SYMLINK_MAX + 1];
	ssize_t len = segfs_readlink(look->fs, look->at, look->ino, got);

	node_target(look->node, want);
	if (expect(look, "readlink", len, len >= 0))
		require_bytes(look, "target", got, want, (size_t)len + 1);
}

static void audit_xattrs(const struct look *look)
{
	static uint8_t got[SEGFS_XATTR_VALUE_MAX], want[SEGFS_XATTR_VALUE_MAX];
	ssize_t listed = 0, len;

	for (unsigned i = 0; i < XATTRS; i++) {
		const struct blob *value = &look->node->xattr[i];

		listed += value->present ? (ssize_t)strlen(xattr_name(i)) + 1 : 0;
		len = segfs_getxattr(look->fs, look->at, look->ino, xattr_name(i), got,
		                     sizeof(got));
		if (!expect(look, "getxattr", len, value->present ? len >= 0 : len == -ENODATA) ||
		    !value->present)
			continue;
		pattern_fill(value->seed, 0, want, value->len);
		require_bytes(look, "attribute", got, want, MAX((size_t)len, value->len));
	}
	len = segfs_listxattr(look->fs, look->at, look->ino, (char *)got, sizeof(got));
	expect(look, "listxattr", len, len == listed);
}

static void audit_directory(struct look look)
{
	struct segfs_dirent entries[NAMES + 2];
	ssize_t count = segfs_readdir(look.fs, look.at, look.ino, 0, entries, COUNT(entries));
	ssize_t names = 0;

	for (unsigned name = 0; name < NAMES; name++) {
		const struct node *child = look.flaw.state->node[look.node->child[name]];
		struct segfs_stat st = {0};
		int rc = segfs_lookup(look.fs, look.at, look.ino, entry_name(name), 0, &st);

		names += child != NULL;
		look.flaw.other = child ? child->st.ino : st.ino;
		expect(&look, "lookup", rc, child ? !rc && st.ino == child->st.ino : rc == -ENOENT);
	}
	look.flaw.other = 0;
	expect(&look, "readdir", count, count == names);
}

void audit_state(const struct audit *audit, const struct state *state, uint64_t at)
{
	for (unsigned slot = ROOT_SLOT; slot < SLOTS; slot++) {
		const struct node *node = state->node[slot];
		struct look look = {audit, audit->fs, {.at = at, .state = state}, node, 0, at};
		struct segfs_stat st;
		int rc;

		if (!node || !node->st.nlink)
			continue;
		look.ino = look.flaw.ino = node->st.ino;
		rc = segfs_getattr(audit->fs, at, look.ino, 0, &st);
		expect(&look, "getattr", rc, !rc && same_stat(&st, &node->st));
		audit_xattrs(&look);
		if (S_ISREG(node->st.mode))
			audit_contents(&look);
		else if (S_ISLNK(node->st.mode))
			audit_target(&look);
		else if (S_ISDIR(node->st.mode))
			audit_directory(look);
	}
}
