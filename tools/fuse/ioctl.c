/* The daemon's end of tools/control.h. */
#include "tools/fuse/adapter.h"

#include <string.h>
#include <unistd.h>

static void read_info(struct adapter *adapter, struct segfs_info *info)
{
	segfs_info(adapter->fs, info);
	if (adapter->at != SEGFS_NOW)
		info->tid = adapter->at;
}

static void reply_with_status(fuse_req_t req)
{
	struct adapter *adapter = adapter_of(req);
	struct control_status status;

	memset(&status, 0, sizeof(status));
	read_info(adapter, &status.info);
	status.volume = adapter->volume;
	status.pid_namespace = control_pid_namespace();
	status.pid = getpid();
	status.writer = adapter->writable;
	fuse_reply_ioctl(req, 0, &status, sizeof(status));
}

static void reply_with_segments(fuse_req_t req, const void *in)
{
	struct control_segments batch;

	memcpy(&batch, in, sizeof(batch));
	batch.count = segfs_segments(adapter_of(req)->fs, batch.slot, batch.segments,
	                             CONTROL_SEGMENTS_MAX);
	fuse_reply_ioctl(req, 0, &batch, sizeof(batch));
}

static void sync_and_reply(const struct flusher_job *job)
{
	struct adapter *adapter = adapter_of(job->req);
	struct segfs_info info;
	int lost = 0, rc = 0;

	if (adapter->writable) {
		lost = adapter_fetch_all(adapter);
		rc = segfs_sync(adapter->fs, &info.tid);
	} else {
		read_info(adapter, &info);
	}
	if (rc || lost)
		reply_status(job->req, rc ? rc : lost);
	else
		fuse_reply_ioctl(job->req, 0, &info.tid, sizeof(info.tid));
}

void op_ioctl(fuse_req_t req, fuse_ino_t node, unsigned request, void *arg,
              struct fuse_file_info *file, unsigned flags, const void *in, size_t in_size,
              size_t out_size)
{
	const struct flusher_job sync_job = {.run = sync_and_reply, .req = req};
	bool valid = node == FUSE_ROOT_ID && out_size == _IOC_SIZE(request);

	(void)arg;
	(void)file;
	(void)flags;
	if (valid && request == CONTROL_STATUS)
		reply_with_status(req);
	else if (valid && request == CONTROL_SEGMENTS && in_size == out_size)
		reply_with_segments(req, in);
	else if (valid && request == CONTROL_SYNC)
		flusher_submit(&adapter_of(req)->flusher, &sync_job);
	else
		reply_status(req, -ENOTTY);
}
