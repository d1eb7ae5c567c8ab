#include "tools/host_control.h"

#include "tools/jobs.h"
#include "tools/sockets.h"

#include <errno.h>

#define ONLY_HANDLE 1

struct desk {
	struct segfs *fs;
	struct holdings *holdings;
	struct jobs jobs;
	union {
		struct control_status status;
		struct control_segments segments;
		struct control_reply reply;
		struct request request;
		uint64_t tid;
		char bytes[_IOC_SIZEMASK];
	} argument;
};

static int serve_job(void *owner, struct service *service, const struct request *request,
                     struct segfs_error *err)
{
	const struct desk *desk = owner;

	service->fs = desk->fs;
	service->at = SEGFS_NOW;
	service->writable = true;
	service->holdings = desk->holdings;
	return request_run(service, request, err);
}

static int answer(struct desk *desk, uint32_t number)
{
	static const struct viewer admin;
	struct control_segments *batch = &desk->argument.segments;

	switch (number) {
	case CONTROL_STATUS:
		control_describe(desk->fs, desk->holdings, &desk->argument.status);
		desk->argument.status.writer = true;
		return 0;
	case CONTROL_SEGMENTS:
		batch->count = segfs_segments(desk->fs, batch->slot, batch->segments,
		                              CONTROL_SEGMENTS_MAX);
		return 0;
	case CONTROL_SYNC:
		return segfs_sync(desk->fs, &desk->argument.tid);
	case CONTROL_START:
		return jobs_start(&desk->jobs, ONLY_HANDLE, &admin, true, &desk->argument.request);
	case CONTROL_POLL:
		return jobs_poll(&desk->jobs, ONLY_HANDLE, admin.uid, &desk->argument.reply);
	case CONTROL_CANCEL:
		return jobs_cancel(&desk->jobs, ONLY_HANDLE, admin.uid);
	default:
		return -ENOTTY;
	}
}

void host_control_serve(struct segfs *fs, struct holdings *holdings, int fd)
{
	struct desk desk = {.fs = fs, .holdings = holdings};
	uint32_t number;

	jobs_init(&desk.jobs, serve_job, &desk);
	while (!sockets_receive(fd, &number, sizeof(number)) &&
	       !sockets_receive(fd, &desk.argument, control_size(number, _IOC_WRITE))) {
		int32_t result = answer(&desk, number);

		if (sockets_send(fd, &result, sizeof(result)) ||
		    sockets_send(fd, &desk.argument, result ? 0 : control_size(number, _IOC_READ)))
			break;
	}
	jobs_stop(&desk.jobs);
}
