#include "pieces/input.h"

#include "snapshot/clock.h"
#include "tools/cli.h"

#include <sys/param.h>
#include <sys/random.h>

#define CHUNK (UINT64_C(1) << 20)

/* Stops one byte beyond the limit. */
static int read_all(FILE *in, uint64_t limit, struct order *order)
{
	for (order->length = 0; order->length <= limit && !feof(in);) {
		size_t want = (size_t)MIN(MAX(CHUNK, order->length), limit + 1 - order->length);
		char *grown = realloc(order->bytes, (size_t)order->length + want);

		if (!grown)
			return -ENOMEM;
		order->bytes = grown;
		order->length += fread(grown + order->length, 1, want, in);
		if (ferror(in))
			return last_error();
	}
	return order->length > limit ? -EFBIG : 0;
}

int input_load(struct order *order, const char *path)
{
	const bool piped = !path || !strcmp(path, "-"), piece = order->action == ACTION_PUT;
	const char *name = piped ? "standard input" : path;
	FILE *in = piped ? stdin : fopen(path, "rbe");
	int rc =
		in ? read_all(in, piece ? PIECE_LENGTH_MAX : FILTER_SIZE_MAX, order) : last_error();

	if (in && !piped)
		fclose(in);
	if (rc == -EFBIG)
		return cli_fail(rc, name,
		                piece ? "a piece is at most 4 MiB; split it"
		                      : "a filter is at most 1 GiB");
	return rc ? cli_fail(rc, name, NULL) : 0;
}

/* Reports. */
static int collect_keys(FILE *keys)
{
	char line[2 * ID_DIGITS];

	for (uint64_t number = 1;; number++) {
		int rc = read_line(stdin, line, sizeof(line));
		struct piece_id id;

		if (rc == -EBADMSG || (rc > 0 && *line && parse_id(line, &id))) {
			cli_error("standard input: line %" PRIu64 " is not an id of 64 hex digits",
			          number);
			return -EINVAL;
		}
		if (rc <= 0)
			return rc ? cli_fail(rc, "standard input", NULL) : 0;
		if (*line && !fwrite(&(uint64_t){piece_key(&id)}, sizeof(uint64_t), 1, keys))
			return cli_fail(-ENOMEM, "standard input", NULL);
	}
}

/* Each filter has a new seed, so garbage that one keeps by chance goes with the next. */
static int write_filter(const char *name, const uint64_t *keys, size_t count, unsigned bits_each)
{
	struct filter *filter;
	uint64_t seed;
	int rc;

	if (getentropy(&seed, sizeof(seed)))
		return cli_fail(last_error(), "cannot choose a seed", NULL);
	rc = filter_make(name, keys, count, bits_each, clock_now(), seed, &filter);
	if (rc)
		return cli_fail(rc, "cannot make the filter",
		                rc == -EFBIG ? "it would be over 1 GiB; give fewer --bits" : NULL);
	fwrite(filter, filter_size(filter), 1, stdout);
	free(filter);
	return cli_flush();
}

int input_to_filter(const char *name, unsigned bits_each, bool allow_empty)
{
	char *bytes = NULL;
	size_t size = 0;
	FILE *keys = open_memstream(&bytes, &size);
	int rc = keys ? collect_keys(keys) : cli_fail(-ENOMEM, "standard input", NULL);

	if (keys && fclose(keys) && !rc)
		rc = cli_fail(-ENOMEM, "standard input", NULL);
	if (!rc && !size && !allow_empty)
		rc = cli_fail(-EINVAL, "standard input",
		              "no ids; to keep nothing, give --allow-empty");
	if (!rc)
		rc = write_filter(name, (const uint64_t *)(void *)bytes, size / sizeof(uint64_t),
		                  bits_each);
	free(bytes);
	return rc;
}
