/*
 * Passes over a whole namespace. They read only the index. One that fails or is stopped keeps
 * what it has done, and can be run again.
 */
#ifndef PIECES_STORE_SURVEY_H
#define PIECES_STORE_SURVEY_H

#include "pieces/store/filter.h"
#include "pieces/store/slots.h"

struct piece_count {
	uint64_t pieces, bytes;
};

struct survey {
	const struct slots *slots;
	bool (*go_on)(uint64_t done, uint64_t total); /* may be NULL; false gives -ECANCELED */
	bool dry_run;
	struct piece_count live, trash; /* as the pass found them */
	struct piece_count changed;
};

int survey_count(struct survey *survey);
/* Trashes the pieces that were uploaded before that time and are not in the filter. */
int survey_collect(struct survey *survey, const struct filter *keep, uint64_t before);
/* Restores all the trash. */
int survey_restore(struct survey *survey);
/* Deletes what was trashed before that time, what had expired by `now`, and debris. */
int survey_empty(struct survey *survey, uint64_t before, uint64_t now);

#endif
