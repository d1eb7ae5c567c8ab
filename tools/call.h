/* A request that has been admitted, as the code for its verb sees it. */
#ifndef TOOLS_CALL_H
#define TOOLS_CALL_H

#include "snapshot/query.h"
#include "tools/request.h"

#define WHENS 2

struct call {
	const struct service *service;
	const struct request *request;
	struct query query;
	uint64_t tids[WHENS]; /* pinned */
	char path[PATH_MAX];
	uint64_t steps;
	struct segfs_error *err;
};

static inline int call_emit(const struct call *call, struct row row)
{
	return call->service->emit(call->service->context, &row);
}

#endif
