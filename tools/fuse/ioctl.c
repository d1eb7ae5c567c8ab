/* The daemon's end of tools/control.h. */
#include "tools/fuse/adapter.h"

#include <string.h>

static void reply_with_status(fuse_req_t req)
{
	struct adapter *adapter = adapter_of(req);
	struct control_status status;

	pthread_mutex_lock(&adapter->reader.lock);
	control_describe(adapter->fs, adapter->holdings, &status);
	pthread_mutex_unlock(&adapter->reader.lock);
	status.info.tid = adapter_shown(adapter, status.info.tid);
	if (!status.info.failed)
		status.info.failed = (uint32_t)-adapter_confirm(adapter);
	status.writer = adapter->host != NULL;
	status.past_hidden = adapter->past_hidden;
	status.views = (uint32_t)nodes_count_views(&adapter->nodes);
	fuse_reply_ioctl(req, 0, &status, sizeof(status));
}

static void reply_with_segments(fuse_req_t req, const void *in)
{
	struct control_segments batch;

	memcpy(&batch, in, sizeof(batch));
	batch.count =
		adapter_segments(adapter_of(req), batch.slot, batch.segments, CONTROL_SEGMENTS_MAX);
	fuse_reply_ioctl(req, 0, &batch, sizeof(batch));
}

static void sync_and_reply(const struct flusher_job *job)
{
	struct adapter *adapter = adapter_of(job->req);
	struct segfs_info info;
	int lost = 0, rc = adapter_confirm(adapter);

	if (!rc)
		rc = watcher_catch_up(adapter);
	if (rc) {
		reply_status(job->req, rc);
		return;
	}
	if (adapter->writable) {
		lost = adapter_fetch_all(adapter, true);
		rc = segfs_sync(adapter->fs, &info.tid);
	} else {
		adapter_info(adapter, &info);
		rc = adapter->host ? segfs_sync(adapter->fs, NULL) : 0;
	}
	if (rc || lost)
		reply_status(job->req, rc ? rc : lost);
	else
		acks_reply(adapter, job->req, info.tid, true);
}

static void reply_to_ioctl(fuse_req_t req, int rc, const void *out, size_t size)
{
	if (rc)
		reply_status(req, rc);
	else
		fuse_reply_ioctl(req, 0, out, size);
}

static void start_job(fuse_req_t req, uint64_t handle, const void *in)
{
	bool admin = caller_is_admin(req);
	struct viewer caller = {.uid = fuse_req_ctx(req)->uid};
	struct request request;

	memcpy(&request, in, sizeof(request));
	if (!admin)
		caller_describe(req, &caller);
	reply_to_ioctl(req, jobs_start(&adapter_of(req)->jobs, handle, &caller, admin, &request),
	               NULL, 0);
}

static void poll_job(fuse_req_t req, uint64_t handle)
{
	struct control_reply reply;
	int rc = jobs_poll(&adapter_of(req)->jobs, handle, fuse_req_ctx(req)->uid, &reply);

	reply_to_ioctl(req, rc, &reply, sizeof(reply));
}

void op_opendir(fuse_req_t req, fuse_ino_t id, struct fuse_file_info *file)
{
	struct adapter *adapter = adapter_of(req);

	file->fh = ++adapter->last_handle;
	slave_count_open(adapter, id, true);
	if (fuse_reply_open(req, file))
		slave_count_open(adapter, id, false);
}

void op_releasedir(fuse_req_t req, fuse_ino_t id, struct fuse_file_info *file)
{
	if (id == FUSE_ROOT_ID)
		jobs_abandon(&adapter_of(req)->jobs, file->fh);
	slave_end_listing(adapter_of(req), file->fh);
	slave_count_open(adapter_of(req), id, false);
	reply_status(req, 0);
}

void op_ioctl(fuse_req_t req, fuse_ino_t id, unsigned request, void *arg,
              struct fuse_file_info *file, unsigned flags, const void *in, size_t in_size,
              size_t out_size)
{
	const struct flusher_job sync_job = {.run = sync_and_reply, .req = req};
	struct adapter *adapter = adapter_of(req);
	bool valid = id == FUSE_ROOT_ID && in_size == control_size(request, _IOC_WRITE) &&
	             out_size == control_size(request, _IOC_READ);

	(void)arg;
	(void)flags;
	switch (valid ? request : 0) {
	case CONTROL_STATUS:
		reply_with_status(req);
		break;
	case CONTROL_SEGMENTS:
		reply_with_segments(req, in);
		break;
	case CONTROL_SYNC:
		flusher_submit(&adapter->flusher, &sync_job);
		break;
	case CONTROL_START:
		start_job(req, file->fh, in);
		break;
	case CONTROL_POLL:
		poll_job(req, file->fh);
		break;
	case CONTROL_CANCEL:
		reply_to_ioctl(req, jobs_cancel(&adapter->jobs, file->fh, fuse_req_ctx(req)->uid),
		               NULL, 0);
		break;
	default:
		reply_status(req, -ENOTTY);
	}
}
