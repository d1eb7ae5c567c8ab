/* Open files and their contents. */
#include "tools/fuse/adapter.h"

#include <stdlib.h>
#include <unistd.h>

#define PRELOAD_MAX 131072

/* What fh points to. */
struct handle {
	LIST_ENTRY(handle) link;
	pid_t opener; /* a thread */
	/* How many of the file's refused writes came before it was opened, or are known to it. */
	_Atomic uint64_t known_errors;
};

static struct handle *handle_of(const struct fuse_file_info *file)
{
	return (struct handle *)(uintptr_t)file->fh; // NOLINT(performance-no-int-to-ptr)
}

/* See present.c. */
static bool may_change_unseen(struct adapter *adapter, const struct node *node)
{
	struct segfs_stat st;

	return adapter->reader.of_present && (adapter_stat(adapter, node, &st) || st.no_history);
}

/*
 * A small file is mostly opened to be read, and sending it now saves two round trips: the read, and
 * the getattr that follows one. Only at its first opening can the kernel have no page of it that is
 * dirty, or locked for a request that has yet to be served.
 */
static int preload(struct adapter *adapter, const struct node *node, bool wanted)
{
	pthread_mutex_t *saving = &adapter->saving[node->id % ADAPTER_SAVE_LOCKS];
	struct fuse_bufvec contents = FUSE_BUFVEC_INIT(0);
	struct segfs_stat st;
	int first;

	pthread_mutex_lock(saving);
	first = nodes_note_open(&adapter->nodes, node->id);
	if (first > 0 && wanted && !adapter_stat(adapter, node, &st) && st.size &&
	    st.size <= PRELOAD_MAX && (contents.buf[0].mem = malloc(st.size))) {
		contents.buf[0].size = st.size;
		/* If either fails, the kernel asks as usual. */
		if (segfs_read(adapter->fs, node->at, node->ino, contents.buf[0].mem, st.size, 0) ==
		    (ssize_t)st.size)
			(void)fuse_lowlevel_notify_store(adapter->session, node->id, 0, &contents,
			                                 0);
		free(contents.buf[0].mem);
	}
	pthread_mutex_unlock(saving);
	return first < 0 ? first : 0;
}

int adapter_open_handle(fuse_req_t req, const struct node *node, bool writes,
                        struct fuse_file_info *file)
{
	struct adapter *adapter = adapter_of(req);
	pthread_mutex_t *saving = &adapter->saving[node->id % ADAPTER_SAVE_LOCKS];
	struct handle *handle;
	int rc = 0, last;

	file->fh = 0;
	file->keep_cache = !may_change_unseen(adapter, node);
	file->noflush = !writes;
	if (adapter->slave.following && !writes) {
		file->direct_io = node->kind != NODE_PAST;
		file->keep_cache = !file->direct_io;
		return slave_count_open(adapter, node->id, true);
	}
	if (adapter->may_preload && node->kind == NODE_LIVE)
		rc = preload(adapter, node, !writes && !(file->flags & (O_DIRECT | O_TRUNC)));
	if (rc || !writes)
		return rc;
	if (!adapter->writable || node->kind != NODE_LIVE)
		return -EROFS;
	handle = malloc(sizeof(*handle));
	if (!handle)
		return -ENOMEM;
	pthread_mutex_lock(saving);
	rc = writers_open(&adapter->writers, node->id);
	pthread_mutex_unlock(saving);
	if (rc) {
		free(handle);
		return rc;
	}
	handle->known_errors = writers_count_errors(&adapter->writers, node->id, &last);
	handle->opener = fuse_req_ctx(req)->pid;
	pthread_mutex_lock(&adapter->handles_lock);
	LIST_INSERT_HEAD(&adapter->handles, handle, link);
	pthread_mutex_unlock(&adapter->handles_lock);
	file->fh = (uintptr_t)handle;
	return 0;
}

/*
 * Saves what was written through a mapping after close(2), and empty files. Nobody awaits a
 * release, so by now the next writer may be halfway through: only the last handle saves.
 */
void adapter_close_handle(struct adapter *adapter, const struct node *node,
                          const struct fuse_file_info *file)
{
	pthread_mutex_t *saving = &adapter->saving[node->id % ADAPTER_SAVE_LOCKS];

	(void)slave_count_open(adapter, node->id, false);
	if (!file->fh)
		return;
	pthread_mutex_lock(saving);
	if (node->kind == NODE_LIVE && writers_count(&adapter->writers, node->id) == 1)
		(void)segfs_save(adapter->fs, node->ino);
	writers_close(&adapter->writers, node->id);
	pthread_mutex_unlock(saving);
	pthread_mutex_lock(&adapter->handles_lock);
	LIST_REMOVE(handle_of(file), link);
	pthread_mutex_unlock(&adapter->handles_lock);
	free(handle_of(file));
}

void adapter_free_handles(struct adapter *adapter)
{
	for (struct handle *handle = LIST_FIRST(&adapter->handles), *next; handle; handle = next) {
		next = LIST_NEXT(handle, link);
		free(handle);
	}
	LIST_INIT(&adapter->handles);
}

/*
 * Returns once the file's cached writes from `offset` on have reached the engine. Dropping the
 * pages is the only way FUSE gives a daemon to ask for them.
 */
static int fetch(struct adapter *adapter, uint64_t id, uint64_t offset)
{
	int rc = 0;

	if (adapter->writeback)
		rc = fuse_lowlevel_notify_inval_inode(adapter->session, id, (off_t)offset, 0);
	return rc == -ENOENT ? 0 : rc;
}

int adapter_fetch_all(struct adapter *adapter, bool strict)
{
	uint64_t *ids;
	size_t count;
	int first = writers_list(&adapter->writers, &ids, &count);

	for (size_t i = 0; i < count; i++) {
		int rc = fetch(adapter, ids[i], 0);

		if (!rc && strict)
			rc = writers_take_error(&adapter->writers, ids[i], WRITERS_NEXT_SYNC);
		if (!first)
			first = rc;
	}
	free(ids);
	return first;
}

/* Makes the kernel ask for the attributes again. Never blocks. */
static void expire_attributes(struct adapter *adapter, uint64_t id)
{
	(void)fuse_lowlevel_notify_inval_inode(adapter->session, id, -1, 0);
}

void op_open(fuse_req_t req, const struct node *node, struct fuse_file_info *file)
{
	struct adapter *adapter = adapter_of(req);
	bool writes = (file->flags & O_ACCMODE) != O_RDONLY;
	int rc = adapter_open_handle(req, node, writes, file);

	/* A file that is open for writing has another count of blocks: see adapter_describe(). */
	if (!rc && writes)
		expire_attributes(adapter, node->id);
	if (rc)
		reply_status(req, rc);
	else if (fuse_reply_open(req, file))
		adapter_close_handle(adapter, node, file);
}

void op_read(fuse_req_t req, const struct node *node, size_t size, off_t offset,
             struct fuse_file_info *file)
{
	struct adapter *adapter = adapter_of(req);
	char *buf = malloc(size ? size : 1);
	ssize_t len = -ENOMEM;

	(void)file;
	if (buf && adapter->slave.following)
		len = slave_read(adapter, node, fuse_req_ctx(req)->pid, buf, size,
		                 (uint64_t)offset);
	else if (buf)
		len = segfs_read(adapter->fs, node->at, node->ino, buf, size, (uint64_t)offset);
	if (len < 0)
		reply_status(req, len);
	else
		fuse_reply_buf(req, buf, (size_t)len);
	free(buf);
}

/*
 * The kernel tells of a failed writeback only at fsync or close, so a program would write to a full
 * disk for ever. But write(2) refreshes stale attributes first, and fails if that does: make them
 * stale, which never blocks, and leave the error for op_getattr().
 */
static void refuse_write(struct adapter *adapter, uint64_t id, int rc)
{
	writers_set_error(&adapter->writers, id, rc);
	expire_attributes(adapter, id);
}

static int disarm(fuse_req_t req, const struct node *node)
{
	int rc = privileges_for_write(req, node->ino);

	if (rc > 0)
		expire_attributes(adapter_of(req), node->id);
	return rc < 0 ? rc : 0;
}

void op_write(fuse_req_t req, const struct node *node, const char *buf, size_t size, off_t offset,
              struct fuse_file_info *file)
{
	struct adapter *adapter = adapter_of(req);
	unsigned flags = adapter->writeback ? SEGFS_WRITE_KEEP_TIMES : 0;
	ssize_t len = disarm(req, node);

	/* Never short, which writeback would not notice: max_write is the engine's write_max. */
	if (!len)
		len = segfs_write(adapter->fs, node->ino, buf, size, (uint64_t)offset, flags);
	if (len >= 0) {
		fuse_reply_write(req, (size_t)len);
		return;
	}
	if (file->writepage)
		refuse_write(adapter, node->id, (int)len);
	reply_status(req, len);
}

/* A child closes the descriptors that it inherited, while its parent may be halfway through. */
static bool close_may_save(fuse_req_t req, const struct node *node,
                           const struct fuse_file_info *file)
{
	return file->fh && node->kind == NODE_LIVE &&
	       writers_note_close(&adapter_of(req)->writers, node->id,
	                          !caller_is_other_process(req, handle_of(file)->opener));
}

void op_flush(fuse_req_t req, const struct node *node, struct fuse_file_info *file)
{
	struct adapter *adapter = adapter_of(req);
	struct segfs_stat st = {0};
	int last = 0;
	int rc = close_may_save(req, node, file)
	                 ? segfs_getattr(adapter->fs, SEGFS_NOW, node->ino, 0, &st)
	                 : 0;

	/*
	 * A shell's "> file" truncates, duplicates the descriptor and closes the first before
	 * anything is written. That is no save, so an empty file waits for its release.
	 */
	if (!rc && st.size)
		rc = segfs_save(adapter->fs, node->ino);
	/* The kernel tells only one close of a refused write, which may be another program's. */
	if (file->fh && writers_count_errors(&adapter->writers, node->id, &last) !=
	                        handle_of(file)->known_errors)
		rc = last;
	reply_status(req, rc);
}

void op_release(fuse_req_t req, const struct node *node, struct fuse_file_info *file)
{
	adapter_close_handle(adapter_of(req), node, file);
	reply_status(req, 0);
}

static void sync_and_reply(fuse_req_t req, int saved)
{
	struct adapter *adapter = adapter_of(req);
	uint64_t tid;
	int rc = segfs_sync(adapter->fs, &tid);

	if (rc || saved)
		reply_status(req, rc ? rc : saved);
	else
		acks_reply(adapter, req, tid, false);
}

void op_fsync(fuse_req_t req, const struct node *node, int data_only, struct fuse_file_info *file)
{
	struct adapter *adapter = adapter_of(req);
	int last;

	(void)data_only;
	/* The kernel tells each handle's fsync, and sends us the request only after it has. */
	if (file->fh)
		handle_of(file)->known_errors =
			writers_count_errors(&adapter->writers, node->id, &last);
	if (adapter->writable && node->kind == NODE_LIVE)
		sync_and_reply(req, segfs_save(adapter->fs, node->ino));
	else
		reply_status(req, 0);
}

void op_fsyncdir(fuse_req_t req, const struct node *node, int data_only,
                 struct fuse_file_info *file)
{
	struct adapter *adapter = adapter_of(req);

	(void)node;
	(void)data_only;
	(void)file;
	if (adapter->writable)
		sync_and_reply(req, 0);
	else
		reply_status(req, 0);
}

void op_fallocate(fuse_req_t req, const struct node *node, int mode, off_t offset, off_t len,
                  struct fuse_file_info *file)
{
	const int zeroing = FALLOC_FL_PUNCH_HOLE | FALLOC_FL_ZERO_RANGE;
	unsigned flags = 0;
	int rc = -EOPNOTSUPP;

	(void)file;
	flags |= mode & FALLOC_FL_KEEP_SIZE ? SEGFS_ALLOCATE_KEEP_SIZE : 0;
	flags |= mode & zeroing ? SEGFS_ALLOCATE_PUNCH : 0;
	flags |= adapter_of(req)->writeback ? SEGFS_ALLOCATE_KEEP_TIMES : 0;
	if (!(mode & ~(zeroing | FALLOC_FL_KEEP_SIZE)))
		rc = disarm(req, node);
	if (!rc)
		rc = segfs_allocate(adapter_of(req)->fs, node->ino, (uint64_t)offset, (uint64_t)len,
		                    flags);
	reply_status(req, rc);
}

static void seek(const struct flusher_job *job)
{
	struct adapter *adapter = adapter_of(job->req);
	int64_t found = segfs_seek(adapter->fs, job->at, job->ino, job->offset, job->hole);

	if (found < 0)
		reply_status(job->req, found);
	else
		fuse_reply_lseek(job->req, found);
}

static void fetch_and_seek(const struct flusher_job *job)
{
	int rc = fetch(adapter_of(job->req), job->id, job->offset);

	if (rc)
		reply_status(job->req, rc);
	else
		seek(job);
}

void op_lseek(fuse_req_t req, const struct node *node, off_t offset, int whence,
              struct fuse_file_info *file)
{
	struct adapter *adapter = adapter_of(req);
	const struct flusher_job job = {
		.run = fetch_and_seek,
		.req = req,
		.id = node->id,
		.ino = node->ino,
		.at = node->at,
		.offset = (uint64_t)offset,
		.hole = whence == SEEK_HOLE,
	};

	(void)file;
	if ((whence != SEEK_DATA && whence != SEEK_HOLE) || node->kind == NODE_VIRTUAL)
		reply_status(req, -EINVAL);
	else if (offset < 0)
		reply_status(req, -ENXIO);
	/* The kernel asks without writing its cache back; cp(1) would take that data for a hole. */
	else if (writers_has(&adapter->writers, job.id))
		flusher_submit(&adapter->flusher, &job);
	else
		seek(&job);
}
