/* Serves the verbs that give space back. request.h says what each takes. */
#ifndef TOOLS_SPACE_H
#define TOOLS_SPACE_H

#include "tools/call.h"

enum usage {
	USAGE_LIVE,
	USAGE_HISTORY,
	USAGE_RECLAIMABLE,
	USAGE_FREE,
	USAGE_SEGMENTS,
	USAGES,
};

/* The `kind` of a row whose `size` is a number to report. */
enum figure {
	FIGURE_BEFORE, /* and the next: plus an enum usage */
	FIGURE_AFTER = FIGURE_BEFORE + USAGES,
	FIGURE_RECORDS = FIGURE_AFTER + USAGES, /* and the next: dropped, or in a repack copied */
	FIGURE_BYTES,
	FIGURE_DISTRUSTED_SECONDS,
	FIGURE_EMPTIED, /* and the next two: segments */
	FIGURE_FILLED,
	FIGURE_SKIPPED,
	FIGURE_OUT_OF_TIME,
	FIGURE_RESUMED,
	FIGURE_INODES,
	FIGURE_PRESENT, /* files whose present contents a purge leaves */
	FIGURES,
};

int serve_config_get(struct call *call);
int serve_config_set(struct call *call);
int serve_prune(struct call *call);
int serve_repack(struct call *call);
int serve_no_history(struct call *call);
int serve_purge_plan(struct call *call);
int serve_purge(struct call *call);
int serve_refresh(struct call *call);

#endif
