#include "archive/input.h"

#include "archive/pax.h"

#include <archive.h>
#define ZLIB_CONST
#include <zlib.h>

#define BUFFER_SIZE ((size_t)256 << 10)
#define GZIP_MAGIC "\x1f\x8b"
#define GZIP_WINDOW (MAX_WBITS + 16)

struct input {
	struct job *job;
	size_t unread; /* what was read to tell the format, and has yet to be given out */
	bool ended;
	int failure; /* of the stream, for after libarchive has called for it */
	struct archive *filters;
	/* libarchive does not check gzip's CRC, so a flipped bit would become a file's contents. */
	z_stream gzip;
	enum {
		GZIP_NONE,
		GZIP_WITHIN,
		GZIP_BETWEEN,
		GZIP_PADDING
	} gzip_state;
	char stored[BUFFER_SIZE], inflated[BUFFER_SIZE];
};

static ssize_t read_at(struct input *input, size_t offset)
{
	struct job *job = input->job;
	ssize_t len = input->ended ? 0
	                           : job->read(job->context, input->stored + offset,
	                                       BUFFER_SIZE - offset);

	input->ended = !len;
	if (len < 0)
		input->failure = (int)len;
	return len;
}

static ssize_t next_stored(struct input *input, const void **block)
{
	size_t unread = input->unread;

	*block = input->stored;
	input->unread = 0;
	return unread ? (ssize_t)unread : read_at(input, 0);
}

static int damaged(struct input *input, const char *detail)
{
	if (input->failure)
		return input->failure;
	return job_fail(input->job, -EBADMSG, NULL, "the archive is truncated or damaged (%s)",
	                detail && *detail ? detail : "it does not decompress");
}

/* After one gzip stream comes another, or zeros up to the end of a tape block. */
static int gzip_resume(struct input *input)
{
	z_stream *gzip = &input->gzip;

	if (input->gzip_state == GZIP_BETWEEN && *gzip->next_in) {
		input->gzip_state = GZIP_WITHIN;
		return inflateReset(gzip) == Z_OK ? 0 : damaged(input, gzip->msg);
	}
	if (!all_zeros((const char *)gzip->next_in, gzip->avail_in))
		return damaged(input, "stray bytes follow the gzip data");
	input->gzip_state = GZIP_PADDING;
	gzip->avail_in = 0;
	return 0;
}

static int gzip_step(struct input *input)
{
	int status = inflate(&input->gzip, Z_NO_FLUSH);

	if (status == Z_STREAM_END)
		input->gzip_state = GZIP_BETWEEN;
	else if (status != Z_OK)
		return status == Z_MEM_ERROR ? -ENOMEM : damaged(input, input->gzip.msg);
	return 0;
}

static ssize_t next_inflated(struct input *input, const void **block)
{
	z_stream *gzip = &input->gzip;
	int rc = 0;

	gzip->next_out = (Bytef *)input->inflated;
	gzip->avail_out = BUFFER_SIZE;
	while (!rc && gzip->avail_out == BUFFER_SIZE) {
		if (!gzip->avail_in) {
			ssize_t len = next_stored(input, block);

			if (!len && input->gzip_state == GZIP_WITHIN)
				return damaged(input, "the gzip data ends early");
			if (len <= 0)
				return len;
			gzip->next_in = *block;
			gzip->avail_in = (uInt)len;
		}
		rc = input->gzip_state == GZIP_WITHIN ? gzip_step(input) : gzip_resume(input);
	}
	*block = input->inflated;
	return rc ? rc : (ssize_t)(BUFFER_SIZE - gzip->avail_out);
}

static la_ssize_t feed_filters(struct archive *filters, void *input, const void **block)
{
	ssize_t len = next_stored(input, block);

	(void)filters;
	return len < 0 ? ARCHIVE_FATAL : len;
}

/* For a filter that it lacks, libarchive would run whatever program has the name. */
static void enable_built_in(struct archive *filters, int (*enable)(struct archive *))
{
	struct archive *trial = archive_read_new();

	if (trial && enable(trial) == ARCHIVE_OK)
		enable(filters);
	archive_read_free(trial);
}

static int open_filters(struct input *input)
{
	static int (*const all[])(struct archive *) = {
		archive_read_support_filter_bzip2, archive_read_support_filter_compress,
		archive_read_support_filter_lz4,   archive_read_support_filter_lzip,
		archive_read_support_filter_lzma,  archive_read_support_filter_lzop,
		archive_read_support_filter_xz,    archive_read_support_filter_zstd,
	};
	struct archive *filters = input->filters = archive_read_new();
	struct archive_entry *entry;

	if (!filters || archive_read_support_format_raw(filters))
		return -ENOMEM;
	for (size_t i = 0; i < sizeof(all) / sizeof(all[0]); i++)
		enable_built_in(filters, all[i]);
	if (archive_read_open(filters, input, NULL, feed_filters, NULL) ||
	    archive_read_next_header(filters, &entry))
		return damaged(input, archive_error_string(filters));
	return 0;
}

static ssize_t next_filtered(struct input *input, const void **block)
{
	la_int64_t offset;
	size_t len = 0;
	int status = archive_read_data_block(input->filters, block, &len, &offset);

	if (input->failure || (status != ARCHIVE_OK && status != ARCHIVE_EOF))
		return damaged(input, archive_error_string(input->filters));
	return (ssize_t)len;
}

int input_open(struct job *job, struct input **opened)
{
	struct input *input = *opened = calloc(1, sizeof(*input));

	if (!input)
		return -ENOMEM;
	input->job = job;
	while (input->unread < TAR_BLOCK && !input->ended) {
		ssize_t len = read_at(input, input->unread);

		if (len < 0)
			return (int)len;
		input->unread += (size_t)len;
	}
	if (!input->unread)
		return job_fail(job, -EBADMSG, NULL, "empty, and so not a tar archive");
	/* The first member's name may look like any compressor's mark. */
	if (input->unread >= TAR_BLOCK && tar_is_header(input->stored))
		return 0;
	if (memcmp(input->stored, GZIP_MAGIC, strlen(GZIP_MAGIC)) != 0)
		return open_filters(input);
	if (inflateInit2(&input->gzip, GZIP_WINDOW) != Z_OK)
		return -ENOMEM;
	input->gzip_state = GZIP_WITHIN;
	return 0;
}

ssize_t input_next(struct input *input, const void **block)
{
	if (input->gzip_state != GZIP_NONE)
		return next_inflated(input, block);
	return input->filters ? next_filtered(input, block) : next_stored(input, block);
}

void input_close(struct input *input)
{
	if (!input)
		return;
	if (input->gzip_state != GZIP_NONE)
		inflateEnd(&input->gzip);
	archive_read_free(input->filters);
	free(input);
}
