/* What can be asked of a namespace, as the command line and a batch both say it. */
#ifndef PIECES_ORDER_H
#define PIECES_ORDER_H

#include "pieces/store/piece.h"
#include "pieces/store/survey.h"

#include <stdio.h>

#define ID_DIGITS (2 * sizeof(struct piece_id))

enum action {
	ACTION_PUT,
	ACTION_GET,
	ACTION_EXISTS,
	ACTION_DELETE,
	ACTION_TRASH,
	ACTION_RESTORE,
	/* These are of the whole namespace. */
	ACTION_RESTORE_ALL,
	ACTION_GC,
	ACTION_EMPTY,
	ACTION_STAT,
	ACTION_COUNT,
};

struct order {
	enum action action;
	struct piece_id id;
	uint64_t offset, length; /* of a range; or the length of `bytes` */
	uint64_t expires, before;
	void *bytes;          /* a piece or a filter; release it with free() */
	struct survey survey; /* has the outcome of a pass */
};

/* False if there is no action of this name. It starts with the defaults. */
bool order_begin(struct order *order, const char *name);
bool order_only_reads(const struct order *order);

/* Each of these returns NULL, or what the text should have been. */
const char *parse_id(const char *text, struct piece_id *id);
const char *parse_bytes(const char *text, uint64_t *bytes);
const char *parse_expiry(const char *text, uint64_t *time);
const char *parse_cutoff(const char *text, uint64_t *time);
const char *parse_namespace(const char *text);

/*
 * Reads a line of text, without a BOM or the spaces around it. Gives 1, or 0 at the end of the
 * input; -EBADMSG if it is too long or has a NUL.
 */
int read_line(FILE *in, char *line, size_t room);

/* Returns what the piece_ or survey_ call does. */
ssize_t order_obey(struct order *order, struct slots *slots, struct piece *room);
const char *order_explain(const struct order *order, int rc);

#endif
