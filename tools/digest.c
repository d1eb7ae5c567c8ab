/*
 * The tree is hashed depth first, each directory in byte order of its names. Numbers are 64-bit
 * little-endian, and whatever varies in length is counted or ends with a mark, so that no two
 * trees give the same stream.
 */
#include "tools/digest.h"

#include "tools/cli.h"
#include "tools/progress.h"

#include <endian.h>
#include <limits.h>
#include <openssl/evp.h>
#include <search.h>
#include <sys/stat.h>

#define BLOCK ((size_t)4096)
#define CHUNK (256 * BLOCK)
#define BATCH 64
#define END_OF_BLOCKS UINT64_MAX

struct name {
	char *text;
	uint64_t ino;
};

struct names {
	struct name *items;
	size_t count, room;
};

/* A directory being walked. The stack is on the heap, as a tree may be of any depth. */
struct level {
	struct level *parent;
	struct names names;
	size_t done;
};

/* A directory, or a file with several names, and how many inodes were hashed before it. */
struct seen {
	uint64_t ino, ordinal;
};

struct walk {
	struct segfs *fs;
	uint64_t at;
	EVP_MD_CTX *hash;
	bool hash_failed;
	char *buffer; /* CHUNK bytes */
	struct level *top;
	void *seen;
	uint64_t inodes;
};

static int show_progress(const struct walk *walk)
{
	return progress_step("files read", walk->inodes, 0) ? 0 : -ECANCELED;
}

static void put_raw(struct walk *walk, const void *bytes, size_t len)
{
	if (!EVP_DigestUpdate(walk->hash, bytes, len))
		walk->hash_failed = true;
}

static void put_number(struct walk *walk, uint64_t number)
{
	number = htole64(number);
	put_raw(walk, &number, sizeof(number));
}

static void put_bytes(struct walk *walk, const void *bytes, size_t len)
{
	put_number(walk, len);
	put_raw(walk, bytes, len);
}

static int names_add(struct names *names, const char *text, uint64_t ino)
{
	char *copy;

	if (names->count == names->room) {
		size_t room = names->room ? 2 * names->room : 4;
		struct name *items = reallocarray(names->items, room, sizeof(*items));

		if (!items)
			return -ENOMEM;
		names->items = items;
		names->room = room;
	}
	copy = strdup(text);
	if (!copy)
		return -ENOMEM;
	names->items[names->count++] = (struct name){copy, ino};
	return 0;
}

static int compare_names(const void *a, const void *b)
{
	return strcmp(((const struct name *)a)->text, ((const struct name *)b)->text);
}

static void names_sort(struct names *names)
{
	if (names->count)
		qsort(names->items, names->count, sizeof(*names->items), compare_names);
}

static void names_free(struct names *names)
{
	for (size_t i = 0; i < names->count; i++)
		free(names->items[i].text);
	free(names->items);
}

static int list_xattrs(struct walk *walk, uint64_t ino, struct names *names)
{
	ssize_t len = segfs_listxattr(walk->fs, walk->at, ino, NULL, 0);
	char *list;
	int rc = 0;

	if (len <= 0)
		return (int)len;
	list = calloc(1, (size_t)len + 1);
	if (!list)
		return -ENOMEM;
	len = segfs_listxattr(walk->fs, walk->at, ino, list, (size_t)len);
	for (ssize_t i = 0; !rc && i < len; i += (ssize_t)strlen(list + i) + 1)
		rc = names_add(names, list + i, ino);
	free(list);
	return len < 0 ? (int)len : rc;
}

static int put_xattrs(struct walk *walk, uint64_t ino)
{
	struct names names = {0};
	int rc = list_xattrs(walk, ino, &names);

	names_sort(&names);
	put_number(walk, names.count);
	for (size_t i = 0; !rc && i < names.count; i++) {
		const char *name = names.items[i].text;
		ssize_t len = segfs_getxattr(walk->fs, walk->at, ino, name, walk->buffer,
		                             SEGFS_XATTR_VALUE_MAX);

		if (len < 0) {
			rc = (int)len;
			break;
		}
		put_bytes(walk, name, strlen(name));
		put_bytes(walk, walk->buffer, (size_t)len);
	}
	names_free(&names);
	return rc;
}

/* Only blocks with something in them count, so holes cost nothing and equal stored zeros. */
static void put_blocks(struct walk *walk, uint64_t offset, size_t len)
{
	static const char zeros[BLOCK];

	for (size_t done = 0; done < len; done += BLOCK) {
		size_t part = len - done < BLOCK ? len - done : BLOCK;

		if (memcmp(walk->buffer + done, zeros, part) != 0) {
			put_number(walk, offset + done);
			put_raw(walk, walk->buffer + done, part);
		}
	}
}

static int put_contents(struct walk *walk, const struct segfs_stat *st)
{
	size_t want = st->data_bytes < st->size ? 16 * BLOCK : CHUNK;
	uint64_t offset = 0;

	put_number(walk, st->size);
	while (offset < st->size) {
		int64_t data = segfs_seek(walk->fs, walk->at, st->ino, offset, false);
		ssize_t len;

		if (data == -ENXIO)
			break;
		if (data < 0)
			return (int)data;
		offset = (uint64_t)data / BLOCK * BLOCK;
		len = segfs_read(walk->fs, walk->at, st->ino, walk->buffer,
		                 st->size - offset < want ? st->size - offset : want, offset);
		if (len <= 0)
			return len ? (int)len : -EIO;
		put_blocks(walk, offset, (size_t)len);
		offset += (uint64_t)len;
		if (show_progress(walk))
			return -ECANCELED;
	}
	put_number(walk, END_OF_BLOCKS);
	return 0;
}

static int put_target(struct walk *walk, uint64_t ino)
{
	ssize_t len = segfs_readlink(walk->fs, walk->at, ino, walk->buffer);

	if (len < 0)
		return (int)len;
	put_bytes(walk, walk->buffer, (size_t)len);
	return 0;
}

static int push_directory(struct walk *walk, uint64_t ino)
{
	struct level *level = calloc(1, sizeof(*level));
	struct segfs_dirent batch[BATCH];
	uint64_t cookie = 0;
	ssize_t count;
	int rc = 0;

	if (!level)
		return -ENOMEM;
	level->parent = walk->top;
	walk->top = level;
	do {
		count = segfs_readdir(walk->fs, walk->at, ino, cookie, batch, BATCH);
		for (ssize_t i = 0; !rc && i < count; i++) {
			rc = names_add(&level->names, batch[i].name, batch[i].ino);
			cookie = batch[i].next;
		}
	} while (!rc && count == BATCH);
	names_sort(&level->names);
	put_number(walk, level->names.count);
	return count < 0 ? (int)count : rc;
}

static void pop_directory(struct walk *walk)
{
	struct level *level = walk->top;

	walk->top = level->parent;
	names_free(&level->names);
	free(level);
}

static int compare_seen(const void *a, const void *b)
{
	uint64_t x = ((const struct seen *)a)->ino, y = ((const struct seen *)b)->ino;

	return (x > y) - (x < y);
}

/* Gives the ordinal that the inode had when first met: walk->inodes if that is now. */
static int remember(struct walk *walk, uint64_t ino, uint64_t *ordinal)
{
	struct seen *entry = malloc(sizeof(*entry));
	struct seen **slot;

	if (!entry)
		return -ENOMEM;
	*entry = (struct seen){ino, walk->inodes};
	slot = tsearch(entry, &walk->seen, compare_seen);
	if (slot)
		*ordinal = (*slot)->ordinal;
	if (!slot || *slot != entry)
		free(entry);
	return slot ? 0 : -ENOMEM;
}

static int put_inode(struct walk *walk, uint64_t ino)
{
	uint64_t ordinal = walk->inodes;
	struct segfs_stat st;
	int rc = segfs_getattr(walk->fs, walk->at, ino, 0, &st);

	if (!rc && (S_ISDIR(st.mode) || st.nlink > 1))
		rc = remember(walk, ino, &ordinal);
	if (rc)
		return rc;
	put_number(walk, ordinal);
	/* Only damage gives a directory two names, and following them might never end. */
	if (ordinal != walk->inodes)
		return S_ISDIR(st.mode) ? -EUCLEAN : 0;
	walk->inodes++;
	if (show_progress(walk))
		return -ECANCELED;

	put_number(walk, st.mode);
	put_number(walk, st.uid);
	put_number(walk, st.gid);
	put_number(walk, (uint64_t)st.mtime.sec);
	put_number(walk, st.mtime.nsec);
	put_number(walk, S_ISCHR(st.mode) || S_ISBLK(st.mode) ? st.rdev : 0);
	rc = put_xattrs(walk, ino);
	if (rc)
		return rc;
	if (S_ISDIR(st.mode))
		return push_directory(walk, ino);
	if (S_ISLNK(st.mode))
		return put_target(walk, ino);
	return S_ISREG(st.mode) ? put_contents(walk, &st) : 0;
}

static int put_tree(struct walk *walk)
{
	int rc = put_inode(walk, SEGFS_ROOT);

	while (!rc && walk->top) {
		struct level *level = walk->top;
		const struct name *next;

		if (level->done == level->names.count) {
			pop_directory(walk);
			continue;
		}
		next = &level->names.items[level->done++];
		put_bytes(walk, next->text, strlen(next->text));
		rc = put_inode(walk, next->ino);
	}
	return rc;
}

/* Names the entry that the walk stopped at, by as much of its path's end as fits. */
static void report_failure(const struct walk *walk, const char *name, int rc)
{
	char path[PATH_MAX];
	size_t start = sizeof(path) - 1;

	path[start] = '\0';
	for (const struct level *level = walk->top; level; level = level->parent) {
		const char *text = level->done ? level->names.items[level->done - 1].text : "";
		size_t len = strlen(text);

		if (len >= start)
			break;
		start -= len + 1;
		path[start] = '/';
		memcpy(path + start + 1, text, len); // NOLINT(bugprone-not-null-terminated-result)
	}
	cli_error("%s: cannot read %s: %s", name, path[start] ? path + start : "/", strerror(-rc));
}

int digest_tree(struct segfs *fs, uint64_t at, const char *name, char hex[DIGEST_HEX_SIZE])
{
	struct walk walk = {.fs = fs, .at = at};
	unsigned char sum[EVP_MAX_MD_SIZE];
	int rc = -ENOMEM;

	progress_begin();
	walk.buffer = malloc(CHUNK);
	walk.hash = EVP_MD_CTX_new();
	if (walk.buffer && walk.hash && EVP_DigestInit_ex(walk.hash, EVP_sha256(), NULL))
		rc = put_tree(&walk);
	progress_clear();
	if (rc == -ECANCELED)
		cli_fail(rc, name, "interrupted");
	else if (rc)
		report_failure(&walk, name, rc);
	else if (walk.hash_failed || !EVP_DigestFinal_ex(walk.hash, sum, NULL))
		rc = cli_fail(-EIO, name, "OpenSSL failed to compute SHA-256");
	for (size_t i = 0; !rc && i < DIGEST_HEX_SIZE / 2; i++)
		snprintf(hex + 2 * i, 3, "%02x", sum[i]);

	while (walk.top)
		pop_directory(&walk);
	tdestroy(walk.seen, free);
	EVP_MD_CTX_free(walk.hash);
	free(walk.buffer);
	return rc;
}
