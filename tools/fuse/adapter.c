/* What concerns the mount as a whole: the handshake, requests and statfs. */
#include "tools/fuse/adapter.h"

#include "snapshot/util.h"

#include <stdio.h>
#include <string.h>

/* Inodes come out of free space. This is about what an empty file takes, with its index. */
#define BYTES_PER_INODE 512
#define BACKGROUND_REQUESTS 32
/* Linux 6.12. Older kernels may leave junk after the end of a file that is stored in their cache.
 */
#define SAFE_STORE_MINOR 41

static int fetch(void *adapter, bool strict)
{
	return adapter_fetch_all(adapter, strict);
}

static int rollback(void *adapter, uint64_t tids[ROLLBACK_ROWS])
{
	return adapter_rollback(adapter, tids);
}

static void drop_views(void *adapter)
{
	slave_let_go(adapter, true);
	views_release(adapter);
}

static int forget_past(void *adapter)
{
	return views_forget_past(adapter);
}

static int serve_job(void *owner, struct service *service, const struct request *request,
                     struct segfs_error *err)
{
	struct adapter *adapter = owner;
	struct volume own = {0};
	int rc = adapter->reader.volume ? reader_open_steady(&adapter->reader, &own) : 0;

	if (rc)
		return error_set(err, rc, "cannot open its volume again: %s", strerror(-rc));
	if (adapter->host && holdings_confirm(adapter->holdings) == -ESTALE)
		return error_set(err, -EIO, HOLDINGS_LOST);
	service->fs = own.fs ? own.fs : adapter->fs;
	service->at = adapter->at;
	service->writable = adapter->host;
	service->past_hidden = adapter->past_hidden;
	service->holdings = adapter->holdings;
	service->mount = adapter;
	service->fetch = fetch;
	service->rollback = rollback;
	service->drop_views = drop_views;
	service->forget_past = forget_past;
	rc = request_run(service, request, err);
	volume_close(&own);
	/* A shared device may have been added. Without the thread, the kernel's caches only last
	 * longer. */
	(void)watcher_start(adapter);
	return rc;
}

void adapter_init(struct adapter *adapter, struct segfs *fs, uint64_t at, bool writable)
{
	struct segfs_info info;

	*adapter = (struct adapter){
		.fs = fs,
		.at = at,
		.writable = writable,
		.hold = writable ? SEGFS_HOLD : 0,
		.reader.lock = PTHREAD_MUTEX_INITIALIZER,
		.acks = {.lock = PTHREAD_MUTEX_INITIALIZER, .changed = PTHREAD_COND_INITIALIZER},
		.watcher = {.showing = PTHREAD_MUTEX_INITIALIZER,
	                    .lock = PTHREAD_MUTEX_INITIALIZER,
	                    .changed = PTHREAD_COND_INITIALIZER},
		.handles_lock = PTHREAD_MUTEX_INITIALIZER,
		.gate = PTHREAD_RWLOCK_WRITER_NONRECURSIVE_INITIALIZER_NP,
	};
	for (size_t i = 0; i < ADAPTER_SAVE_LOCKS; i++)
		adapter->saving[i] = (pthread_mutex_t)PTHREAD_MUTEX_INITIALIZER;
	nodes_init(&adapter->nodes, fs, at);
	jobs_init(&adapter->jobs, serve_job, adapter);
	writers_init(&adapter->writers);
	/* Inode numbers are never reused, so only another mkfs can make a file handle lie. */
	segfs_info(fs, &info);
	memcpy(&adapter->generation, info.uuid, sizeof(adapter->generation));
}

void adapter_destroy(struct adapter *adapter)
{
	adapter_free_handles(adapter);
	slave_destroy(adapter);
	nodes_destroy(&adapter->nodes);
	writers_destroy(&adapter->writers);
}

uint64_t adapter_shown(struct adapter *adapter, uint64_t tid)
{
	if (adapter->slave.following)
		return adapter->slave.announced;
	return adapter->at == SEGFS_NOW ? tid : adapter->at;
}

int adapter_confirm(struct adapter *adapter)
{
	return adapter->host && holdings_confirm(adapter->holdings) ? -EIO : 0;
}

int adapter_drop_caches(struct adapter *adapter, bool all)
{
	uint64_t *ids;
	size_t count;
	int rc = nodes_list(&adapter->nodes, all, &ids, &count);

	for (size_t i = 0; i < count; i++) {
		int failed = fuse_lowlevel_notify_inval_inode(adapter->session, ids[i], 0, 0);

		rc = rc ? rc : listing_result(failed);
	}
	free(ids);
	return rc;
}

void adapter_info(struct adapter *adapter, struct segfs_info *info)
{
	pthread_mutex_lock(&adapter->reader.lock);
	segfs_info(adapter->fs, info);
	pthread_mutex_unlock(&adapter->reader.lock);
	info->tid = adapter_shown(adapter, info->tid);
}

size_t adapter_segments(struct adapter *adapter, uint64_t slot, struct segfs_segment_info *out,
                        size_t max)
{
	size_t count;

	pthread_mutex_lock(&adapter->reader.lock);
	count = segfs_segments(adapter->fs, slot, out, max);
	pthread_mutex_unlock(&adapter->reader.lock);
	return count;
}

void op_init(void *context, struct fuse_conn_info *conn)
{
	struct adapter *adapter = context;
	unsigned want = FUSE_CAP_EXPORT_SUPPORT | FUSE_CAP_POSIX_ACL | FUSE_CAP_DONT_MASK |
	                FUSE_CAP_CACHE_SYMLINKS;
	struct segfs_info info;

	if (adapter->writable)
		want |= FUSE_CAP_WRITEBACK_CACHE;
	conn->want |= want & conn->capable;
	conn->want &= ~(unsigned)(FUSE_CAP_ATOMIC_O_TRUNC | FUSE_CAP_HANDLE_KILLPRIV |
	                          FUSE_CAP_AUTO_INVAL_DATA);
	/* After an asynchronous direct write the kernel keeps pages that were read meanwhile. */
	if (adapter->writable)
		conn->want &= ~(unsigned)FUSE_CAP_ASYNC_DIO;
	adapter->writeback = conn->want & FUSE_CAP_WRITEBACK_CACHE;
	adapter->may_preload = adapter->writable && conn->proto_minor >= SAFE_STORE_MINOR;

	if (adapter->slave.following) {
		conn->want &= ~(unsigned)(FUSE_CAP_CACHE_SYMLINKS | FUSE_CAP_ASYNC_DIO);
		conn->max_read = SLAVE_READ_MAX;
		/* So that whoever has seen a new mtime finds no old page. */
		conn->want |= FUSE_CAP_AUTO_INVAL_DATA & conn->capable;
	}

	/* This bounds a read as well, which on a slave only SLAVE_READ_MAX may do. */
	segfs_info(adapter->fs, &info);
	if (conn->max_write > info.write_max && !adapter->slave.following)
		conn->max_write = info.write_max;
	conn->max_background = BACKGROUND_REQUESTS;
	conn->time_gran = 1;
}

void op_statfs(fuse_req_t req, fuse_ino_t id)
{
	struct statvfs out = {
		.f_bsize = ADAPTER_BLOCK_SIZE,
		.f_frsize = ADAPTER_BLOCK_SIZE,
		.f_namemax = SEGFS_NAME_MAX,
	};
	struct segfs_info info;

	(void)id;
	adapter_info(adapter_of(req), &info);
	out.f_blocks = info.total_bytes / ADAPTER_BLOCK_SIZE;
	out.f_bfree = (info.available_bytes + info.reserved_bytes) / ADAPTER_BLOCK_SIZE;
	out.f_bavail = info.available_bytes / ADAPTER_BLOCK_SIZE;
	out.f_ffree = info.available_bytes / BYTES_PER_INODE;
	out.f_files = info.inodes + out.f_ffree;
	fuse_reply_statfs(req, &out);
}
