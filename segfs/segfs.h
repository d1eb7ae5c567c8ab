/*
 * libsegfs: a log-structured filesystem that keeps every transaction.
 *
 * Functions return 0 (or a count) on success and a negative errno on failure.
 * All are thread-safe, except that nothing may overlap segfs_close(). Each call
 * that changes the filesystem is one atomic transaction with its own TID; a
 * call that fails changes nothing. segfs_begin() joins calls into one. The library
 * checks no permissions. Fields named `reserved` must be zero.
 *
 * After a failed device write or flush, changes fail with -EROFS and
 * segfs_sync() with -EIO. Damage gives -EIO for the data it affects.
 */
#ifndef SEGFS_SEGFS_H
#define SEGFS_SEGFS_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <sys/types.h>
#include <sys/uio.h>

#ifdef __cplusplus
extern "C" {
#endif
#pragma GCC visibility push(default)

/* As the `at` argument of a reading call: the present. Any other value is a TID. */
#define SEGFS_NOW UINT64_MAX
/* The root directory's inode number. No inode number has bit 63 set. */
#define SEGFS_ROOT UINT64_C(0x4000000000000001)

#define SEGFS_NAME_MAX 255
#define SEGFS_SYMLINK_MAX 4095
#define SEGFS_XATTR_VALUE_MAX 65536
#define SEGFS_LABEL_MAX 63
#define SEGFS_LINK_MAX UINT32_C(0x7fffffff)
#define SEGFS_FILE_SIZE_MAX ((uint64_t)INT64_MAX)
#define SEGFS_SEGMENT_SIZE_MIN (UINT64_C(1) << 20)
#define SEGFS_SEGMENT_SIZE_MAX (UINT64_C(1) << 32)
#define SEGFS_SEGMENTS_MIN 16
#define SEGFS_DEVICES_MAX 16
#define SEGFS_DEVICE_NAME_MAX 43
#define SEGFS_CACHE_MIN (UINT64_C(64) << 10)
#define SEGFS_CACHE_DEFAULT (UINT64_C(256) << 20)

/* Why a call failed: one line for a person, without the volume's name. May be passed as NULL. */
struct segfs_error {
	char message[256];
};

/* ---- Devices ---- */

enum segfs_lock {
	SEGFS_LOCK_RELEASE,
	SEGFS_LOCK_SHARED,    /* -EAGAIN if another handle holds it exclusively */
	SEGFS_LOCK_EXCLUSIVE, /* -EAGAIN if another handle holds it */
	SEGFS_LOCK_TEST,      /* takes nothing; -EAGAIN if another handle holds it */
};

#define SEGFS_DIRECT_ALIGN 4096

/*
 * Storage. Offsets and lengths are in bytes and need no alignment; a request
 * never crosses a segment boundary. Requests come from several threads at once.
 * Each function returns 0 once all of the request is done, or a negative errno.
 */
struct segfs_device {
	uint64_t size;
	int (*read)(struct segfs_device *dev, void *buf, size_t len, uint64_t offset);
	int (*write)(struct segfs_device *dev, const struct iovec *iov, size_t count,
	             uint64_t offset);
	/* Makes every write that has returned durable. */
	int (*flush)(struct segfs_device *dev);
	/* Optional. The range's contents are no longer needed. */
	int (*discard)(struct segfs_device *dev, uint64_t offset, uint64_t len);
	/*
	 * Optional. Advisory locks on the numbers first..first+count-1, shared by all
	 * handles on this storage and dropped when a handle closes. Never waits.
	 */
	int (*lock)(struct segfs_device *dev, enum segfs_lock how, uint64_t first, uint64_t count);
	void (*close)(struct segfs_device *dev);
	/* Optional. A quicker way to write zeros over the range; or -EOPNOTSUPP. */
	int (*erase)(struct segfs_device *dev, uint64_t offset, uint64_t len);
	/*
	 * Optional. Brings `size` up to date, and then extends the storage with zeros if it
	 * is smaller than asked; -ENOTSUP if it cannot. A flush makes that durable.
	 */
	int (*resize)(struct segfs_device *dev, uint64_t size);
	const char *name; /* optional; for messages */
	/*
	 * Optional. As `read`, for bytes that no cache need keep. All three arguments are multiples
	 * of SEGFS_DIRECT_ALIGN. If it fails, `read` is tried.
	 */
	int (*read_direct)(struct segfs_device *dev, void *buf, size_t len, uint64_t offset);
	/* Optional. Advises that the range, which is flushed, will not be read soon. */
	void (*uncache)(struct segfs_device *dev, uint64_t offset, uint64_t len);
	/*
	 * Optional. Gives up a whole free segment, which then reads as zeros. Its header goes last,
	 * even in a crash. If it fails, `discard` is tried for the rest.
	 */
	int (*drop)(struct segfs_device *dev, uint64_t offset, uint64_t len);
	uint64_t reserved[8];
};

enum {
	SEGFS_DEVICE_WRITE = 1 << 0,
	SEGFS_DEVICE_CREATE = 1 << 1, /* creates an empty image file if there is none */
};

/* Opens an image file or block device. Release it with its close function. */
int segfs_device_open(const char *path, unsigned flags, struct segfs_device **dev,
                      struct segfs_error *err);

/*
 * Makes `dev` the only handle that uses its storage, until it is closed. Waits
 * for a writer that is closing, and up to wait_ms for any other user; then -EBUSY.
 */
int segfs_device_claim(struct segfs_device *dev, unsigned wait_ms, struct segfs_error *err);

/*
 * Makes `size` bytes of memory a device. They stay the caller's, and hold the whole volume once
 * the filesystem is closed. With NULL it allocates them itself, until the device is closed.
 * It has no locks, so open only one filesystem on it at a time.
 */
int segfs_device_memory(void *bytes, size_t size, struct segfs_device **dev);

/* Empties an image file opened by segfs_device_open() and makes it `size` sparse bytes. */
int segfs_device_recreate(struct segfs_device *dev, uint64_t size, struct segfs_error *err);

/*
 * Waits until no writer has the storage open: for as long as one is closing, and
 * up to wait_ms for one that is not; then -EBUSY.
 */
int segfs_device_await_writer(struct segfs_device *dev, unsigned wait_ms);

/* ---- Making and opening a volume ---- */

/* What the library takes from its surroundings. A NULL function selects the system's. */
struct segfs_env {
	void *context;
	uint64_t (*clock)(void *context); /* nanoseconds since 1970 */
	int (*random)(void *context, void *buf, size_t len);
	/* Told of failures and damage, from any thread. Must not call the library. */
	void (*report)(void *context, const char *message);
};

enum segfs_codec {
	SEGFS_CODEC_NONE = 0,
	SEGFS_CODEC_LZ4 = 1,
	SEGFS_CODEC_ZSTD = 2,
};

struct segfs_mkfs_options {
	uint64_t segment_size; /* 0 chooses by the device's size */
	const char *label;     /* may be NULL */
	enum segfs_codec codec;
	uint32_t uid, gid; /* owner of the root directory */
	struct segfs_env env;
	uint64_t reserved[8];
};

/* Checks the options against a device of `size` bytes, touching nothing. */
int segfs_mkfs_check(uint64_t size, const struct segfs_mkfs_options *options,
                     struct segfs_error *err);

/* Formats the device, whatever it holds. Claim it first if others may be using it. */
int segfs_mkfs(struct segfs_device *dev, const struct segfs_mkfs_options *options,
               struct segfs_error *err);

enum segfs_probe {
	SEGFS_PROBE_NONE,      /* no segment header */
	SEGFS_PROBE_FIRST,     /* a header at the start of the device */
	SEGFS_PROBE_ELSEWHERE, /* only further in: a damaged volume, or the remains of one */
};

/* Looks for segment headers of any format version. Returns an enum segfs_probe. */
int segfs_probe(struct segfs_device *dev);

struct segfs_options {
	/*
	 * A reader writes nothing and may run beside a writer. It sees the
	 * transactions that had been committed when it opened.
	 */
	bool read_only;
	/*
	 * For a reader: ignores the indexes, and finds each file through its master
	 * record. What it learns stays in memory, whatever the size of the cache.
	 */
	bool no_index;
	/* For a reader: devices may be missing, and what lies on them gives -EIO. */
	bool degraded;
	/*
	 * Starts threads that write the log, commit every 5 s, checkpoint, apply retention and
	 * repack. Without them the calling threads do the work, and a run is deterministic.
	 */
	bool background;
	/*
	 * A reader keeps the writer from freeing any segment that it may reach. One that
	 * stays long sets this instead, and keeps only this TID, and its pins, from being pruned;
	 * -ERANGE if it is not kept. When the writer has moved things, reads give -EIO,
	 * never wrong bytes: open it again, before closing this one, and try once more.
	 */
	uint64_t pinned_tid;
	/*
	 * For such a reader that opens often: it keeps no segment even while it opens. If the
	 * writer moves things meanwhile, opening fails or shows an earlier state; then do without
	 * this.
	 */
	bool unguarded;
	/* For a master that is about to become a slave: opening it changes no file. */
	bool following;
	uint64_t cache_size; /* bytes of index kept in memory; 0 is the default */
	/*
	 * Opening first does segfs_device_await_writer(wait_ms). If a writer remains,
	 * a second writer fails with -EBUSY and a reader goes on beside it.
	 */
	unsigned wait_ms;
	struct segfs_env env;
	uint64_t reserved[8];
};

struct segfs;

/*
 * Opens the volume, recovering it if need be. The device stays the caller's and
 * must outlive the filesystem. Fails with -EMEDIUMTYPE (not a segfs volume),
 * -EPROTONOSUPPORT (a newer format), -ENXIO (truncated), -EUCLEAN (damaged), -ENODEV
 * (a device is missing), -EXDEV (one is a stranger's, or a stale copy) or
 * -EBUSY, in each case having written nothing.
 */
int segfs_open(struct segfs_device *dev, const struct segfs_options *options, struct segfs **fs,
               struct segfs_error *err);

/* Drops all holds, makes everything durable and frees `fs`, even when it fails. */
int segfs_close(struct segfs *fs, struct segfs_error *err);

/* Makes every finished transaction durable and gives the newest one's TID (tid may be NULL). */
int segfs_sync(struct segfs *fs, uint64_t *tid);

/* What the timer does when idle: segfs_sync(), then a commit that confirms it. */
int segfs_settle(struct segfs *fs);

/* Syncs, then writes out the indexes, deletion stamps and segment headers. */
int segfs_checkpoint(struct segfs *fs);

struct segfs_info {
	uint8_t uuid[16]; /* a slave has its master's */
	char label[SEGFS_LABEL_MAX + 1];
	uint32_t format_version;
	uint32_t codec;          /* enum segfs_codec */
	uint32_t failed;         /* the errno that turned the filesystem read-only, or 0 */
	uint32_t write_max;      /* the most that one segfs_write() takes */
	uint64_t first_tid, tid; /* the oldest and newest that can be read */
	uint64_t pending_tid;    /* of a rollback that is not finished; or 0 */
	uint64_t durable_tid;    /* the newest that a power cut cannot take */
	/* A slave gives -EROFS for changes to files. Its TID is 0 until it has a whole state. */
	bool slave;
	bool receiving;  /* it has part of a delta, out of sight */
	bool incomplete; /* its files without history, or those once purged, have yet to catch up */
	uint32_t devices_missing;
	uint32_t end_missing; /* the log goes on to one of those, so `tid` may not be the newest */
	uint64_t segment_size, segments, segments_used;
	uint64_t total_bytes; /* the sum of the next six */
	uint64_t live_bytes, history_bytes, index_bytes, reclaimable_bytes, reserved_bytes;
	uint64_t free_bytes;
	uint64_t pinned_bytes;    /* of the history, what snapshots keep */
	uint64_t available_bytes; /* about what could be written, with pruning and repacking */
	uint64_t squeezed_tid;    /* history up to here was pruned early, for want of space; or 0 */
	uint64_t inodes;          /* in use now */
	uint64_t cache_bytes;     /* of index in memory now */
	uint64_t reserved[8];
};

void segfs_info(struct segfs *fs, struct segfs_info *info);

struct segfs_segment_info {
	uint64_t slot, serial;
	uint32_t logical_id; /* the first that it carries; 0 for an index segment */
	bool index, packed, open;
	bool retired; /* it will be freed once no reader needs it */
	uint64_t used_bytes, live_bytes, history_bytes;
	uint64_t first_tid, last_tid;
};

/* Lists up to `max` segments in use at `slot` or later, in slot order. Returns how many. */
size_t segfs_segments(struct segfs *fs, uint64_t slot, struct segfs_segment_info *out, size_t max);

/* 0 if `at` can be read; else -ERANGE, naming the nearest that can. Reading calls fail likewise. */
int segfs_check_tid(struct segfs *fs, uint64_t at, struct segfs_error *err);

/* ---- Inodes ---- */

struct segfs_time {
	int64_t sec;
	uint32_t nsec;
};

struct segfs_stat {
	uint64_t ino;
	uint64_t parent; /* of a directory; the root is its own */
	uint64_t size;
	uint64_t data_bytes; /* of the size, how much is not holes */
	uint64_t rdev;
	uint32_t mode, nlink, uid, gid;
	struct segfs_time atime, mtime, ctime; /* reading never changes atime */
	uint64_t birth_tid;
	bool no_history;
};

/*
 * Flag for the calls that give a struct segfs_stat: on success, also take one hold
 * on the inode. A held inode outlives its last name, until segfs_release() drops
 * its last hold. Holds are not stored, and are ignored when reading the past.
 */
#define SEGFS_HOLD 1U

int segfs_release(struct segfs *fs, uint64_t ino, uint64_t holds);

/* -ENOENT if there is no such inode at `at`. */
int segfs_getattr(struct segfs *fs, uint64_t at, uint64_t ino, unsigned flags,
                  struct segfs_stat *st);

enum {
	SEGFS_SET_MODE = 1 << 0, /* permission bits; an access ACL is kept in step */
	SEGFS_SET_UID = 1 << 1,
	SEGFS_SET_GID = 1 << 2,
	SEGFS_SET_SIZE = 1 << 3, /* also sets mtime to now, unless SEGFS_SET_MTIME */
	SEGFS_SET_ATIME = 1 << 4,
	SEGFS_SET_MTIME = 1 << 5,
	SEGFS_SET_CTIME = 1 << 6,      /* without it ctime becomes now */
	SEGFS_SET_KEEP_TIMES = 1 << 7, /* no time becomes now; as SEGFS_WRITE_KEEP_TIMES */
};

/* Sets the fields of `values` that `mask` names. `st` may be NULL. */
int segfs_setattr(struct segfs *fs, uint64_t ino, unsigned mask, const struct segfs_stat *values,
                  struct segfs_stat *st);

/* ---- Names: 1 to 255 bytes without '/', and neither "." nor ".." (-EINVAL) ---- */

int segfs_lookup(struct segfs *fs, uint64_t at, uint64_t dir, const char *name, unsigned flags,
                 struct segfs_stat *st);

struct segfs_new {
	uint32_t mode;     /* type and permissions */
	uint32_t umask;    /* applied unless the directory has a default ACL, which is inherited */
	uint32_t uid, gid; /* a setgid directory overrides gid */
	uint64_t rdev;
	const char *target; /* of a symbolic link */
};

/* Creates an inode of any type, and its first name. `st` may be NULL, here and in link. */
int segfs_create(struct segfs *fs, uint64_t dir, const char *name, const struct segfs_new *what,
                 unsigned flags, struct segfs_stat *st);
int segfs_link(struct segfs *fs, uint64_t ino, uint64_t dir, const char *name, unsigned flags,
               struct segfs_stat *st);
int segfs_unlink(struct segfs *fs, uint64_t dir, const char *name);
int segfs_rmdir(struct segfs *fs, uint64_t dir, const char *name);

enum {
	SEGFS_RENAME_NOREPLACE = 1 << 0,
	SEGFS_RENAME_EXCHANGE = 1 << 1,
};

int segfs_rename(struct segfs *fs, uint64_t from_dir, const char *from_name, uint64_t to_dir,
                 const char *to_name, unsigned flags);

struct segfs_dirent {
	uint64_t ino;
	uint64_t next; /* the cookie that resumes after this entry: above 2, below 2^63 */
	uint32_t type; /* the S_IFMT bits of the mode */
	char name[SEGFS_NAME_MAX + 1];
};

/*
 * Lists up to `max` entries from `cookie` on (0, 1 and 2 all mean the start),
 * without "." and "..". Returns how many; fewer than `max` only at the end. Cookies
 * stay valid across changes and remounts.
 */
ssize_t segfs_readdir(struct segfs *fs, uint64_t at, uint64_t dir, uint64_t cookie,
                      struct segfs_dirent *out, size_t max);

/*
 * Gives one path of the inode from the root, starting with '/'. -ENOENT if it has
 * none at `at`, and -ENAMETOOLONG if that needs more than `len` bytes.
 */
int segfs_path(struct segfs *fs, uint64_t at, uint64_t ino, char *path, size_t len);

/* Gives the target, NUL-terminated, and returns its length. */
ssize_t segfs_readlink(struct segfs *fs, uint64_t at, uint64_t ino,
                       char target[SEGFS_SYMLINK_MAX + 1]);

/* ---- File contents ---- */

/* Returns fewer than `len` bytes only at the end of the file. */
ssize_t segfs_read(struct segfs *fs, uint64_t at, uint64_t ino, void *buf, size_t len,
                   uint64_t offset);

enum {
	/* Neither these bytes nor those nearby will be read again soon: skips the host's cache. */
	SEGFS_READ_ONCE = 1 << 0,
	/*
	 * If a repair has lost records of the file, gives what the others hold, instead of -EIO.
	 * That may be stale, or zeros, so it is for contents that can vouch for themselves.
	 */
	SEGFS_READ_SURVIVING = 1 << 1,
};

/* segfs_read(), with those flags. Up to 4 MiB that lie together take one device request. */
ssize_t segfs_read_with(struct segfs *fs, uint64_t at, uint64_t ino, void *buf, size_t len,
                        uint64_t offset, unsigned flags);

/* Bytes of a file that one transaction wrote. None crosses a multiple of SEGFS_EXTENT_MAX. */
struct segfs_extent {
	uint64_t offset, length;
	uint64_t tid;
};

#define SEGFS_EXTENT_MAX (UINT64_C(128) << 10)

/*
 * Lists the data in [offset, end), in order and cut to that range, from the index alone. Returns
 * how many; fewer than `max` only at the end. What a repair has lost track of is left out.
 */
ssize_t segfs_extents(struct segfs *fs, uint64_t at, uint64_t ino, uint64_t offset, uint64_t end,
                      struct segfs_extent *out, size_t max);

/* For a caller that keeps the times itself, as the kernel's writeback cache does. */
#define SEGFS_WRITE_KEEP_TIMES 1U
/* For a few bytes on the way to freeing space: they may use the reserve, as a rename does. */
#define SEGFS_WRITE_RESERVE 2U

/* Writes min(len, segfs_info.write_max) bytes, and returns that. */
ssize_t segfs_write(struct segfs *fs, uint64_t ino, const void *buf, size_t len, uint64_t offset,
                    unsigned flags);

enum {
	SEGFS_ALLOCATE_KEEP_SIZE = 1 << 0,
	SEGFS_ALLOCATE_PUNCH = 1 << 1,      /* makes the range a hole */
	SEGFS_ALLOCATE_KEEP_TIMES = 1 << 2, /* as SEGFS_WRITE_KEEP_TIMES */
};

/*
 * Extends the file to cover the range, unless KEEP_SIZE. A log cannot set space
 * aside; without PUNCH this fails with -ENOSPC if the range would not fit now.
 */
int segfs_allocate(struct segfs *fs, uint64_t ino, uint64_t offset, uint64_t len, unsigned flags);

/* As lseek(2) with SEEK_DATA or SEEK_HOLE, -ENXIO included. Returns the offset. */
int64_t segfs_seek(struct segfs *fs, uint64_t at, uint64_t ino, uint64_t offset, bool hole);

/*
 * Marks the file's present state as a saved version, if it was created or its
 * contents changed since the last mark. Call it on close and fsync.
 */
int segfs_save(struct segfs *fs, uint64_t ino);

/* ---- Extended attributes, with the results and errors of getxattr(2) and its kin ---- */

enum {
	SEGFS_XATTR_CREATE = 1 << 0,
	SEGFS_XATTR_REPLACE = 1 << 1,
	SEGFS_XATTR_CLEAR_SETGID = 1 << 2, /* when setting an access ACL */
};

/*
 * Any name of 1 to 255 bytes is stored. system.posix_acl_access and
 * system.posix_acl_default are validated, and the first also sets the mode.
 */
int segfs_setxattr(struct segfs *fs, uint64_t ino, const char *name, const void *value, size_t len,
                   unsigned flags);
int segfs_removexattr(struct segfs *fs, uint64_t ino, const char *name);
ssize_t segfs_getxattr(struct segfs *fs, uint64_t at, uint64_t ino, const char *name, void *buf,
                       size_t len);
ssize_t segfs_listxattr(struct segfs *fs, uint64_t at, uint64_t ino, char *buf, size_t len);

/* ---- Paths. Symbolic links lead within the volume, and ".." stops at its root. ---- */

/* Flags for these calls, beside SEGFS_HOLD. */
enum {
	SEGFS_NO_FOLLOW = 1 << 1,   /* a symbolic link at the end is not followed */
	SEGFS_NO_SYMLINKS = 1 << 2, /* one that would be followed gives -ELOOP */
};

/*
 * Finds what a path leads to, from `dir` unless it starts with '/'. Fails as stat(2) does.
 * Each name is looked up by itself, so this is atomic only in the past or in a transaction.
 */
int segfs_resolve(struct segfs *fs, uint64_t at, uint64_t dir, const char *path, unsigned flags,
                  struct segfs_stat *st);

/* Gives the last name, which need not exist, and its directory. -EINVAL for "/", "." and "..". */
int segfs_resolve_parent(struct segfs *fs, uint64_t at, uint64_t dir, const char *path,
                         unsigned flags, uint64_t *parent, char name[SEGFS_NAME_MAX + 1]);

/* As mkdir(2), remove(3) and rename(2), from the root. No umask applies; the caller is the owner.
 */
int segfs_mkdir(struct segfs *fs, const char *path, uint32_t mode);
int segfs_remove(struct segfs *fs, const char *path);
int segfs_move(struct segfs *fs, const char *from, const char *to, unsigned rename_flags);

/* ---- Handles: a file or directory, and a position. One thread at a time may use each. ---- */

struct segfs_file;

enum {
	SEGFS_OPEN_WRITE = 1 << 3,     /* -EROFS in the past; the next three imply it */
	SEGFS_OPEN_CREATE = 1 << 4,    /* as segfs_mkdir(); never through a dangling link */
	SEGFS_OPEN_EXCLUSIVE = 1 << 5, /* creates, or gives -EEXIST */
	SEGFS_OPEN_TRUNCATE = 1 << 6,
};

/*
 * Opens a regular file, or a directory for reading, by its path from the root. The handle keeps
 * the file after its last name is gone, or keeps its TID from being pruned. Close it before `fs`.
 */
int segfs_file_open(struct segfs *fs, uint64_t at, const char *path, unsigned flags, uint32_t mode,
                    struct segfs_file **file);
/* Saves a version if the handle was for writing, and frees it, even when it fails. */
int segfs_file_close(struct segfs_file *file);

/* For the calls that take an inode number. */
uint64_t segfs_file_ino(const struct segfs_file *file);

ssize_t segfs_file_read(struct segfs_file *file, void *buf, size_t len);
/* Writes all of it, in pieces of segfs_info.write_max. The position tells how far a failure got. */
int segfs_file_write(struct segfs_file *file, const void *buf, size_t len);
/* As lseek(2), with SEEK_SET, SEEK_CUR or SEEK_END. A directory can only go back to 0. */
int64_t segfs_file_seek(struct segfs_file *file, int64_t offset, int whence);
int segfs_file_truncate(struct segfs_file *file, uint64_t size);
/* Gives 1 and a directory's next entry, or 0 at its end. */
int segfs_file_next(struct segfs_file *file, struct segfs_dirent *entry);

/* ---- Transactions of many calls ---- */

/*
 * The changes that this thread makes from now on become visible together, and survive a crash
 * together or not at all, however large they are. Other threads read the state before it, and
 * their changes wait. A call that fails leaves the transaction open.
 *
 * It needs free space for all that it does, deleting included, and a segment besides. A file
 * that it unlinks goes when it ends. Within it, segfs_begin(), segfs_rollback(), segfs_purge(),
 * segfs_config_set() and changes to snapshots give -EDEADLK. segfs_close() aborts it.
 */
int segfs_begin(struct segfs *fs);

/*
 * Ends it, and gives the first TID that shows it (tid may be NULL); or fails, and aborts it.
 * Like any change, it is durable after a sync. -EINVAL if this thread has none, here and below.
 */
int segfs_commit(struct segfs *fs, uint64_t *tid);

/*
 * Ends it, and leaves no trace in the files or their history. That works on a full volume, and
 * gives the space back at once, but costs a checkpoint and a repack of the log's last segment.
 * If another process's reader keeps a full volume's segments, it can give -EIO; the next writer
 * then finishes it.
 */
int segfs_abort(struct segfs *fs);

/* ---- History. Each `last` and `next` call gives -ENOENT when there is no more. ---- */

/* The kept TIDs nearest to any TID or time: at or before it, and at or after it. 0 if none. */
void segfs_nearest(struct segfs *fs, uint64_t tid, uint64_t *before, uint64_t *after);

/* Keeps a TID from being pruned until it is unpinned as often; or -ERANGE. Pins are not stored. */
int segfs_pin(struct segfs *fs, uint64_t tid);
void segfs_unpin(struct segfs *fs, uint64_t tid);

/* From one TID up to another, or SEGFS_NOW if it still holds. Either end may have been pruned. */
struct segfs_span {
	uint64_t from, until;
};

enum segfs_version {
	SEGFS_VERSION_SAVE,  /* from segfs_save() until the file's contents next change */
	SEGFS_VERSION_INODE, /* while all that segfs_getattr() gives stays the same */
};

/* The last version that began at or before `at`, which need not be kept. It may have ended. */
int segfs_last_version(struct segfs *fs, uint64_t at, uint64_t ino, enum segfs_version which,
                       struct segfs_span *span);

/* A name in a directory, for as long as it led to one inode. */
struct segfs_link {
	struct segfs_span span;
	uint64_t dir, ino;
	uint32_t type; /* the S_IFMT bits of the mode */
	char name[SEGFS_NAME_MAX + 1];
};

/* As segfs_last_version(), for a name. */
int segfs_last_link(struct segfs *fs, uint64_t at, uint64_t dir, const char *name,
                    struct segfs_link *link);

/* How far a listing has got. All zeros to start. */
struct segfs_cursor {
	uint64_t place[4];
};

/* The names that an inode had been given by `at`, newest first. */
int segfs_next_link(struct segfs *fs, uint64_t at, uint64_t ino, struct segfs_cursor *cursor,
                    struct segfs_link *link);

/* For each name that has ever been removed or replaced in a directory, its last such link. */
int segfs_next_removed(struct segfs *fs, uint64_t dir, struct segfs_cursor *cursor,
                       struct segfs_link *link);

enum segfs_change_kind {
	SEGFS_CHANGE_INODE,
	SEGFS_CHANGE_CONTENTS, /* within `offset` and `length` */
	SEGFS_CHANGE_XATTR,
	SEGFS_CHANGE_LINK, /* `ino` is the directory */
};

struct segfs_change {
	enum segfs_change_kind kind;
	bool added; /* the later TID has this record, and the earlier lacks it; or the reverse */
	uint64_t ino, offset, length;
	struct segfs_link link;
};

/*
 * The records that differ between two kept TIDs, from <= to, in no useful order and
 * perhaps twice. What differs in records may yet read the same, as after a rollback;
 * and a large hole may show only as a change in the inode's data_bytes. The cost
 * follows what has changed since `from`, and not the size of the filesystem.
 */
int segfs_next_change(struct segfs *fs, uint64_t from, uint64_t to, struct segfs_cursor *cursor,
                      struct segfs_change *change);

/*
 * Makes the tree as it was at `to`, in one new transaction, and gives its TID. Inode
 * numbers come back too; an inode that is newer goes, even if held. Other changes wait
 * meanwhile. -ENOSPC, or -EIO for a past that damage has put in doubt, change nothing.
 * Inodes that keep no history, or whose past has been purged, stay as they are. If one
 * of them would lose its name by that, it fails with -EBUSY, and *tid is that inode.
 * If power fails midway, readers see the state before, and the next writer finishes it.
 */
int segfs_rollback(struct segfs *fs, uint64_t to, uint64_t *tid);

/* ---- Snapshots: TIDs with a name, which is as for a directory entry ---- */

struct segfs_snapshot {
	uint64_t tid;
	uint64_t created; /* the TID at which it was named */
	uint64_t next;    /* the cookie that resumes after it: above 2, below 2^63 */
	char name[SEGFS_NAME_MAX + 1];
};

/* Names `at`, and gives the TID that this is. Like any change, it is durable after a sync. */
int segfs_snapshot_create(struct segfs *fs, const char *name, uint64_t at, uint64_t *tid);
int segfs_snapshot_delete(struct segfs *fs, const char *name);
int segfs_snapshot_find(struct segfs *fs, const char *name, struct segfs_snapshot *snapshot);
/* The first snapshot from `cookie` on, in no useful order. Start with 0. */
int segfs_snapshot_next(struct segfs *fs, uint64_t cookie, struct segfs_snapshot *snapshot);

/* ---- Getting space back. Snapshots, pins and the present are never pruned. ---- */

#define SEGFS_KEEP_FOREVER UINT64_MAX
#define SEGFS_KEEP_STATES_MAX 100000

/* Everything for so long; before that, the state at each of so many hours and days (UTC). */
struct segfs_retention {
	uint64_t all_seconds, hourly, daily;
	bool strict; /* a full volume gives -ENOSPC, instead of losing its oldest history */
};

struct segfs_config {
	enum segfs_codec codec; /* for data written from now on */
	struct segfs_retention retention;
	bool follow_deletions; /* a slave deletes the snapshots, and purges, as its master does */
	uint32_t sync_ms;      /* stored for the daemon: how long fsync waits for a slave; or 0 */
	uint64_t reserved[8];
};

void segfs_config_get(struct segfs *fs, struct segfs_config *config);
int segfs_config_set(struct segfs *fs, const struct segfs_config *config);

/* For a long call. It is called without any lock, and returns false to stop: -ECANCELED. */
struct segfs_progress {
	void *context;
	bool (*report)(void *context, const char *stage, uint64_t done, uint64_t total);
};

struct segfs_prune_options {
	bool by_retention;
	uint64_t first, last; /* or else these TIDs, both included, which need not exist */
	bool dry_run;         /* a reader can do this too */
	struct segfs_progress progress;
	uint64_t reserved[8];
};

struct segfs_prune_result {
	uint64_t records, bytes;     /* that no kept TID sees any more; repacking frees them */
	uint64_t distrusted_seconds; /* of the clock's advance, what retention does not count */
};

/* Durable when it returns. If it is stopped, what is left over goes with the next. */
int segfs_prune(struct segfs *fs, const struct segfs_prune_options *options,
                struct segfs_prune_result *result);

struct segfs_repack_options {
	bool all;        /* every segment, and not only those with something to gain */
	bool recompress; /* implies `all` */
	enum segfs_codec codec;
	uint64_t
		round_bytes; /* less is lost by stopping, and more is sorted together; 0 is 1 GiB */
	struct segfs_progress progress;
	uint64_t reserved[8];
};

struct segfs_repack_result {
	uint64_t segments_emptied, segments_filled;
	uint64_t segments_skipped; /* damaged, in use by a reader, or for want of room */
	uint64_t records_copied, bytes_copied;
	bool resumed; /* it went on with an `all` that had been stopped */
};

/*
 * Each round is durable, so one that is stopped keeps what it has done, and the next with the
 * same `all` and codec does only the rest. The result is set then too.
 */
int segfs_repack(struct segfs *fs, const struct segfs_repack_options *options,
                 struct segfs_repack_result *result);

/*
 * Stops or resumes keeping history for one inode. Meanwhile past views omit it, and
 * what is created in it, if it is a directory, starts out the same. Its earlier history
 * stays. -EPERM for the root, and -EMLINK if it has hundreds of names.
 */
int segfs_set_no_history(struct segfs *fs, uint64_t ino, bool no_history);

struct segfs_purge_result {
	uint64_t inodes, records, bytes;
	bool resumed;      /* an earlier purge had not finished */
	uint64_t unerased; /* damaged extents that are in use, and so keep their hidden bytes */
};

/*
 * Destroys the past of the inodes that these links led to, and of all that has been under
 * them, in snapshots too. One that lives on under another name keeps its past from the
 * end of the link on, and the present is never changed. Then overwrites every byte on
 * the device that no kept TID sees. If that is stopped, lacks room (-ENOSPC), or a reader has
 * a segment pinned (-EBUSY), the past is gone all the same, and a call with no links finishes it.
 * It stops with -ETXTBSY at a deleted file that is still held; repeat it after the release.
 */
int segfs_purge(struct segfs *fs, const struct segfs_link *links, size_t count,
                const struct segfs_progress *progress, struct segfs_purge_result *result);

/* For each of the snapshots' TIDs, in rising order, the bytes of history that it alone sees. */
int segfs_snapshot_usage(struct segfs *fs, const uint64_t *tids, size_t count, uint64_t *bytes);

/* ---- Devices of a volume ---- */

/*
 * A list of devices, in any order, can be given to segfs_mkfs(), segfs_open() and
 * segfs_check(), and be claimed or awaited. It owns them: closing it closes them all.
 */
int segfs_devices_new(struct segfs_device **list);
/* -E2BIG if the list is full. The device is then still the caller's. */
int segfs_devices_put(struct segfs_device *list, struct segfs_device *dev);
/* Takes a device out of the list, and closes it. */
void segfs_devices_drop(struct segfs_device *list, struct segfs_device *dev);
/* To these two, a single device is a list of itself. NULL past the end. */
struct segfs_device *segfs_devices_get(struct segfs_device *list, size_t n);
size_t segfs_devices_count(struct segfs_device *list);

struct segfs_device_info {
	uint8_t uuid[16];
	char name[SEGFS_DEVICE_NAME_MAX + 1]; /* the end of what it was last opened as */
	uint32_t index;
	bool missing, leaving;
	uint64_t first_slot, segments, segments_used;
};

/* Lists them in order of index. Returns how many. */
size_t segfs_devices(struct segfs *fs, struct segfs_device_info out[SEGFS_DEVICES_MAX]);
/* The caller's handle on the device with this index; or NULL. */
struct segfs_device *segfs_device_at(struct segfs *fs, unsigned index);

/*
 * Each of these three is durable when it returns, and happens wholly or not at all if
 * power fails. One runs at a time; a second gets -EBUSY. `progress` may be NULL.
 */

/* Uses `size` bytes of one of the devices, extending an image; or with 0, all that it has. */
int segfs_grow(struct segfs *fs, struct segfs_device *dev, uint64_t size,
               const struct segfs_progress *progress, struct segfs_error *err);

/*
 * Formats a device, whatever it holds, and makes it part of the volume. It stays the
 * caller's. Even after a failure it must outlive the filesystem if segfs_device_at() has it.
 */
int segfs_add_device(struct segfs *fs, struct segfs_device *dev,
                     const struct segfs_progress *progress, struct segfs_error *err);

/*
 * Moves everything off a device, history too, and lets go of it. After a failure or a
 * stop it is still part of the volume, and what was moved need not be moved again.
 * -ENOSPC if the others lack room, and -EBUSY if a reader still has it after wait_ms.
 */
int segfs_remove_device(struct segfs *fs, struct segfs_device *dev, unsigned wait_ms,
                        const struct segfs_progress *progress, struct segfs_error *err);

/* ---- Checking and repairing ---- */

enum segfs_finding_kind {
	SEGFS_FINDING_NOTE,   /* harmless, and a power loss can cause it */
	SEGFS_FINDING_FAULT,  /* damage, or an inconsistency */
	SEGFS_FINDING_LOST,   /* data that a repair has given up; reading it gives -EIO */
	SEGFS_FINDING_MENDED, /* something that a repair did */
	SEGFS_FINDING_KINDS,
};

struct segfs_finding {
	enum segfs_finding_kind kind;
	uint64_t ino;     /* 0 if it concerns no inode */
	uint64_t at;      /* SEGFS_NOW, or the last TID that it affects */
	const char *path; /* of the inode then; NULL if that is not known */
	const char *message;
};

struct segfs_check_options {
	bool checksums_only; /* leaves out how inodes and names fit together */
	bool repair;         /* claims the device; without it, runs as a reader */
	bool rebuild_index;  /* repairs, and rebuilds the indexes even if they seem right */
	uint64_t cache_size;
	unsigned wait_ms;
	struct segfs_env env;

	/* Either may be NULL, and neither may call the library. Progress returns false to stop. */
	void *context;
	void (*finding)(void *context, const struct segfs_finding *finding);
	bool (*progress)(void *context, const char *stage, uint64_t done, uint64_t total);
	uint64_t reserved[8];
};

struct segfs_check_result {
	uint64_t findings[SEGFS_FINDING_KINDS];
	uint64_t remaining; /* faults that are still there */
	uint64_t segments, records, bytes, inodes;
	bool rebuilt;
};

/*
 * Verifies every header, record, payload and index node, of the past too. Returns 0
 * if it got to the end, whatever it found; -ECANCELED if it was stopped; or fails as
 * segfs_open() does. A repair that did not finish must be run again.
 */
int segfs_check(struct segfs_device *dev, const struct segfs_check_options *options,
                struct segfs_check_result *result, struct segfs_error *err);

#pragma GCC visibility pop
#ifdef __cplusplus
}
#endif

#endif
