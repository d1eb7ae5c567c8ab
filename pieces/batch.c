#include "pieces/batch.h"

#include "pieces/order.h"
#include "tools/cli.h"
#include "tools/stop.h"

#include <poll.h>

#define LINE_BYTES 512
#define WORDS_MAX 4

struct batch {
	struct slots slots;
	struct piece *room;
	char name[SEGFS_NAME_MAX + 1]; /* of the namespace, after a `use` */
	uint64_t requests, errors;
	char *words[WORDS_MAX + 1];
	size_t count;
};

/*
 * The words after the first: i an id, o an offset, l a length, e an expiry, b a cut-off. Those in
 * capitals are required.
 */
static const char *const grammar[ACTION_COUNT] = {
	[ACTION_PUT] = "ILe",      [ACTION_GET] = "Iol", [ACTION_EXISTS] = "I",
	[ACTION_DELETE] = "I",     [ACTION_TRASH] = "I", [ACTION_RESTORE] = "I",
	[ACTION_RESTORE_ALL] = "", [ACTION_GC] = "LB",   [ACTION_EMPTY] = "b",
	[ACTION_STAT] = "",
};

/* Reports. After a bad request there is no telling where the next begins. */
static int give_up(const struct batch *batch, const char *word, const char *expected)
{
	cli_error("request %" PRIu64 ": '%s' is not %s; see 'segfs pieces --help'", batch->requests,
	          word, expected);
	return -EINVAL;
}

static const char *parse_word(struct order *order, char kind, const char *word)
{
	switch (kind) {
	case 'I':
		return parse_id(word, &order->id);
	case 'o':
		return parse_bytes(word, &order->offset);
	case 'L':
	case 'l':
		return parse_bytes(word, &order->length);
	case 'e':
		return parse_expiry(word, &order->expires);
	default:
		return parse_cutoff(word, &order->before);
	}
}

/* Reports, as does the next. */
static int parse_order(const struct batch *batch, struct order *order)
{
	const char *kinds, *expected;
	size_t given = batch->count - 1;

	if (!order_begin(order, batch->words[0]))
		return give_up(batch, batch->words[0], "a request with those words after it");
	kinds = grammar[order->action];
	if (given < strspn(kinds, "ILB") || given > strlen(kinds))
		return give_up(batch, batch->words[0], "followed by the right number of words");
	for (size_t i = 0; i < given; i++) {
		expected = parse_word(order, kinds[i], batch->words[i + 1]);
		if (expected)
			return give_up(batch, batch->words[i + 1], expected);
	}
	return 0;
}

static int read_bytes(const struct batch *batch, struct order *order)
{
	if (order->action == ACTION_PUT && order->length > PIECE_LENGTH_MAX)
		return give_up(batch, batch->words[2], "a length of up to 4 MiB");
	if (order->length > FILTER_SIZE_MAX)
		return give_up(batch, batch->words[1], "a length of up to 1 GiB");
	order->bytes = malloc((size_t)order->length + 1);
	if (!order->bytes)
		return cli_fail(-ENOMEM, "standard input", NULL);
	if (fread(order->bytes, 1, (size_t)order->length, stdin) == order->length)
		return 0;
	cli_error("request %" PRIu64 ": the input stopped before its last byte, so it was not done",
	          batch->requests);
	return -EIO;
}

static void reply_error(struct batch *batch, const char *why)
{
	printf("error %s\n", why);
	batch->errors++;
}

static void reply(struct batch *batch, const struct order *order, ssize_t rc)
{
	const struct survey *survey = &order->survey;

	if (rc == -ENOENT || rc == -EIDRM) {
		puts(rc == -ENOENT ? "absent" : "trashed");
	} else if (rc < 0) {
		reply_error(batch, order_explain(order, (int)rc));
	} else if (order->action == ACTION_GET) {
		printf("ok %zd\n", rc);
		fwrite(batch->room->contents + order->offset, 1, (size_t)rc, stdout);
	} else if (order->action == ACTION_STAT) {
		printf("ok %" PRIu64 " %" PRIu64 " %" PRIu64 " %" PRIu64 "\n", survey->live.pieces,
		       survey->live.bytes, survey->trash.pieces, survey->trash.bytes);
	} else if (order->action >= ACTION_RESTORE_ALL) {
		printf("ok %" PRIu64 " %" PRIu64 "\n", survey->changed.pieces,
		       survey->changed.bytes);
	} else {
		puts("ok");
	}
}

static int serve_order(struct batch *batch)
{
	struct order order;
	int rc = parse_order(batch, &order);

	if (!rc && (order.action == ACTION_PUT || order.action == ACTION_GC))
		rc = read_bytes(batch, &order);
	if (!rc)
		reply(batch, &order, order_obey(&order, &batch->slots, batch->room));
	free(order.bytes);
	return rc;
}

/* The orders that follow must not reach the namespace before, so a failure ends the batch. */
static int serve_use(struct batch *batch, const char *name)
{
	const char *expected = parse_namespace(name);
	int rc;

	if (expected)
		return give_up(batch, name, expected);
	snprintf(batch->name, sizeof(batch->name), "%s", name);
	rc = slots_open(&batch->slots, batch->slots.fs, batch->name);
	if (rc)
		return cli_fail(rc, name, NULL);
	puts("ok");
	return 0;
}

static int serve(struct batch *batch, char *line)
{
	char *rest, *word;
	int rc;

	for (batch->count = 0; batch->count <= WORDS_MAX && (word = strtok_r(line, " \t", &rest));
	     line = NULL)
		batch->words[batch->count++] = word;
	if (!batch->count)
		return 0;
	batch->requests++;
	if (batch->count == 2 && !strcmp(batch->words[0], "use"))
		return serve_use(batch, batch->words[1]);
	if (batch->count != 1 || strcmp(batch->words[0], "sync") != 0)
		return serve_order(batch);
	rc = segfs_sync(batch->slots.fs, NULL);
	if (rc)
		reply_error(batch, strerror(-rc));
	else
		puts("ok");
	return 0;
}

/* Reports. Gives 1 for a line, and 0 at the end. */
static int next_line(const struct batch *batch, int stop, char line[LINE_BYTES])
{
	struct pollfd stopped = {.fd = stop, .events = POLLIN};
	int rc = poll(&stopped, 1, 0) > 0 ? -ECANCELED : read_line(stdin, line, LINE_BYTES);

	/* Half of a request may mean something else: "empty 7d" is not "empty". */
	if (rc > 0 && *line && feof(stdin))
		rc = -EBADMSG;
	if (rc == -EBADMSG)
		cli_error("request %" PRIu64
		          " is not a whole line of text; see 'segfs pieces --help'",
		          batch->requests + 1);
	else if (rc < 0)
		cli_fail(rc, "standard input", rc == -ECANCELED ? "stopped" : NULL);
	return rc;
}

int batch_run(struct slots *slots, struct piece *room)
{
	struct batch batch = {.slots = *slots, .room = room};
	char line[LINE_BYTES];
	int stop = stop_begin(), rc = stop < 0 ? stop : 0;

	while (!rc && (rc = next_line(&batch, stop, line)) > 0) {
		rc = serve(&batch, line);
		if (!rc)
			rc = cli_flush();
	}
	if (rc || !batch.errors)
		return rc;
	cli_error("%" PRIu64 " of %" PRIu64 " requests failed; their replies say why", batch.errors,
	          batch.requests);
	return -EIO;
}
