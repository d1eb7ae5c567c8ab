#include "pieces/order.h"

#include "snapshot/clock.h"
#include "tools/size.h"

#include <ctype.h>
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#define BOM "\xef\xbb\xbf"

bool order_begin(struct order *order, const char *name)
{
	static const char *const names[ACTION_COUNT] = {
		"put",     "get",         "exists", "delete", "trash",
		"restore", "restore-all", "gc",     "empty",  "stat",
	};

	*order = (struct order){.length = UINT64_MAX, .before = UINT64_MAX};
	while (order->action < ACTION_COUNT && strcmp(name, names[order->action]) != 0)
		order->action++;
	return order->action < ACTION_COUNT;
}

bool order_only_reads(const struct order *order)
{
	return order->action == ACTION_GET || order->action == ACTION_EXISTS ||
	       order->action == ACTION_STAT || order->survey.dry_run;
}

const char *parse_id(const char *text, struct piece_id *id)
{
	if (strlen(text) != ID_DIGITS || text[strspn(text, "0123456789abcdefABCDEF")])
		return "an id of 64 hex digits";
	for (size_t i = 0; i < sizeof(id->bytes); i++)
		id->bytes[i] =
			(uint8_t)strtoul((char[]){text[2 * i], text[2 * i + 1], 0}, NULL, 16);
	return NULL;
}

const char *parse_bytes(const char *text, uint64_t *bytes)
{
	*bytes = 0;
	return !strcmp(text, "0") || size_parse(text, bytes) ? NULL : "a size such as 4096 or 64K";
}

/*
 * A piece that has expired is lost at once, so that takes a date. It must not come of a lifetime
 * too long to count, of an hour that has passed today, or of a zero that was meant as never.
 */
const char *parse_expiry(const char *text, uint64_t *time)
{
	const bool dated = text[strspn(text, "0123456789")] == '-';
	struct segfs_error err;
	uint64_t now = clock_now();

	if (clock_parse_duration(text, time))
		*time += now;
	else if (clock_parse(text, now, time, &err))
		*time = 0;
	if (*time <= (dated ? 0 : now))
		return "a time such as 2030-01-31T14:05Z, or a lifetime from 1s to 290y";
	return NULL;
}

/* A later one would take pieces that whoever chose what to keep could not know of. */
const char *parse_cutoff(const char *text, uint64_t *time)
{
	struct segfs_error err;
	uint64_t now = clock_now();

	if (clock_parse(text, now, time, &err) || *time > now)
		return "a past time such as 2026-01-31T14:05Z, or an age such as 7d";
	return NULL;
}

const char *parse_namespace(const char *text)
{
	return slots_name_is_valid(text) ? NULL
	                                 : "a namespace: a letter or digit, then those or - _ .";
}

int read_line(FILE *in, char *line, size_t room)
{
	size_t start = 0, end = 0;
	int byte;

	while ((byte = getc(in)) != EOF && byte != '\n') {
		if (!byte || end + 1 == room)
			return -EBADMSG;
		line[end++] = (char)byte;
	}
	if (ferror(in))
		return errno == EINTR ? -ECANCELED : -EIO;
	if (byte == EOF && !end)
		return 0;
	if (end >= strlen(BOM) && !memcmp(line, BOM, strlen(BOM)))
		start = strlen(BOM);
	while (start < end && isspace((unsigned char)line[start]))
		start++;
	while (start < end && isspace((unsigned char)line[end - 1]))
		end--;
	memmove(line, line + start, end - start);
	line[end - start] = '\0';
	return 1;
}

static int obey_for_all(struct order *order, const struct slots *slots, uint64_t now)
{
	struct survey *survey = &order->survey;
	int rc;

	if (!slots->data)
		return -ENOENT;
	survey->slots = slots;
	switch (order->action) {
	case ACTION_RESTORE_ALL:
		return survey_restore(survey);
	case ACTION_GC:
		rc = filter_check(order->bytes, (size_t)order->length, slots->name, order->before);
		return rc ? rc : survey_collect(survey, order->bytes, order->before);
	case ACTION_EMPTY:
		return survey_empty(survey, order->before, now);
	default:
		return survey_count(survey);
	}
}

ssize_t order_obey(struct order *order, struct slots *slots, struct piece *room)
{
	const struct piece_call call = {slots, room, clock_now()};
	const struct piece_id *id = &order->id;

	switch (order->action) {
	case ACTION_PUT:
		return piece_put(&call, id, order->bytes, (size_t)order->length, order->expires);
	case ACTION_GET:
		return piece_get(&call, id, order->offset, order->length);
	case ACTION_EXISTS:
		return piece_exists(&call, id);
	case ACTION_DELETE:
		return piece_delete(&call, id);
	case ACTION_TRASH:
		return piece_trash(&call, id);
	case ACTION_RESTORE:
		return piece_restore(&call, id);
	default:
		return obey_for_all(order, slots, call.now);
	}
}

const char *order_explain(const struct order *order, int rc)
{
	switch (-rc) {
	case ENOENT:
		return order->action >= ACTION_RESTORE_ALL
		               ? "nothing was ever put in this namespace"
		               : "no such piece, or it has expired";
	case EIDRM:
		return "it is in the trash; restore it first";
	case EEXIST:
		return "a piece has this id already; delete it first";
	case EMLINK:
		return "four other pieces have ids of the same hash; choose another id";
	case ERANGE:
		return "the offset is beyond the end of the piece";
	case EBADMSG:
		return "the filter is damaged, or is none; make one with 'segfs pieces filter'";
	case EXDEV:
		return "the filter was made for another namespace";
	case ETIME:
		return "the filter is older than the cut-off, so it lacks pieces that are wanted; "
		       "give the time at which its ids were listed";
	case ENOSPC:
		return "the volume is full; empty the trash, delete pieces or grow it";
	case EIO:
		return "damaged or unreadable; run segfs scrub";
	case ECANCELED:
		return "stopped; run it again for the rest";
	default:
		return strerror(-rc);
	}
}
