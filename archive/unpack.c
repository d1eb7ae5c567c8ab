#include "archive/unpack.h"

#include "archive/input.h"
#include "archive/supplement.h"

#include <archive.h>
#include <archive_entry.h>
#include <tar.h>

/* Nearly all of this would be the map of one sparse file. */
#define HEADERS_MAX ((size_t)256 << 20)
#define CONTINUATION_TYPE 'M'

struct unpacking {
	struct job *job;
	struct planter *planter;
	struct input *input;
	struct archive *tar;
	int failure;        /* of the input, for after libarchive has called for it */
	struct slice block; /* the last that libarchive was given */
	uint64_t position;  /* of that block in the archive */
	/* While libarchive reads headers, a copy is kept: what lies from `mark` on. */
	bool copying;
	uint64_t mark;
	struct bytes copy;
	struct supplements supplements;
};

/* Extends the copy to `end`, which is within the block or before it. */
static int copy_until(struct unpacking *u, uint64_t end)
{
	uint64_t from = u->mark + u->copy.len;

	if (end <= from)
		return 0;
	if (from < u->position || end - u->mark > HEADERS_MAX)
		return job_fail(u->job, -EBADMSG, NULL, "a member's headers are too large");
	return bytes_add(&u->copy, u->block.at + (from - u->position), (size_t)(end - from));
}

static ssize_t next_block(struct unpacking *u)
{
	const void *block = NULL;
	ssize_t len = u->copying ? copy_until(u, u->position + u->block.len) : 0;

	if (!len)
		len = job_advance(u->job, 0);
	if (!len)
		len = input_next(u->input, &block);
	u->position += u->block.len;
	u->block = (struct slice){block, len > 0 ? (size_t)len : 0};
	if (len < 0)
		u->failure = (int)len;
	return len;
}

static la_ssize_t feed(struct archive *tar, void *context, const void **block)
{
	struct unpacking *u = context;
	ssize_t len = u->failure ? u->failure : next_block(u);

	(void)tar;
	*block = u->block.at;
	return len < 0 ? ARCHIVE_FATAL : len;
}

static int damaged(struct unpacking *u, const char *path, const char *detail)
{
	if (u->failure)
		return u->failure;
	return job_fail(u->job, -EBADMSG, path, "the archive is truncated or damaged (%s)",
	                detail && *detail ? detail : "it ends early");
}

/* libarchive may have looked ahead, so the copy can already reach past the new mark. */
static void start_copying(struct unpacking *u)
{
	uint64_t mark = (uint64_t)archive_filter_bytes(u->tar, 0);
	size_t passed = (size_t)min64(mark - u->mark, u->copy.len);

	if (passed < u->copy.len)
		memmove(u->copy.at, u->copy.at + passed, u->copy.len - passed);
	bytes_cut(&u->copy, u->copy.len - passed);
	u->mark = mark;
	u->copying = true;
}

/* These concern only records that supplement.c reads for itself. */
static bool is_harmless(const char *warning)
{
	return warning && (strstr(warning, "be converted") || strstr(warning, "SCHILY.acl"));
}

/* Returns 1, or 0 at the end. Either way `own` is what followed the extended headers. */
static int read_headers(struct unpacking *u, struct archive_entry **entry, struct slice *own,
                        struct slice *records)
{
	uint64_t end;
	int rc, status;

	start_copying(u);
	status = archive_read_next_header(u->tar, entry);
	u->copying = false;
	if (status == ARCHIVE_WARN && is_harmless(archive_error_string(u->tar)))
		status = ARCHIVE_OK;
	if (u->failure || (status != ARCHIVE_OK && status != ARCHIVE_EOF))
		return damaged(u, NULL, archive_error_string(u->tar));
	end = (uint64_t)archive_filter_bytes(u->tar, 0);
	rc = copy_until(u, end);
	if (rc)
		return rc;
	*own = (struct slice){u->copy.at, (size_t)(end - u->mark)};
	rc = supplement_read(&u->supplements, own, records);
	if (rc == -EBADMSG || (!rc && status == ARCHIVE_OK && own->len < TAR_BLOCK))
		return damaged(u, NULL, "an extended header is malformed");
	return rc ? rc : status == ARCHIVE_OK;
}

static int read_contents(struct unpacking *u, const struct member *member)
{
	bool wanted = S_ISREG(member->st.mode) && !member->same_as;
	uint64_t end = 0;
	const void *block;
	la_int64_t offset;
	size_t len;
	int status, rc = 0;

	while (!rc && !(status = archive_read_data_block(u->tar, &block, &len, &offset))) {
		if (!len || !wanted)
			continue;
		if ((uint64_t)offset < end || (uint64_t)offset + len > member->st.size)
			return damaged(u, member->path, "its map of holes is wrong");
		end = (uint64_t)offset + len;
		rc = plant_contents(u->planter, block, len, (uint64_t)offset);
	}
	if (!rc && status != ARCHIVE_EOF)
		return damaged(u, member->path, archive_error_string(u->tar));
	return rc;
}

static int unpack_member(struct unpacking *u, struct archive_entry *entry, char type,
                         struct slice records)
{
	struct member member = {0};
	int rc = supplement_describe(&u->supplements, records, entry, u->job, &member);

	if (type == LNKTYPE)
		member.same_as = member.target;
	if (!rc && type == CONTINUATION_TYPE)
		rc = job_fail(u->job, -EBADMSG, member.path,
		              "it began in another volume of the archive; unpack those with tar");
	if (!rc)
		rc = plant_begin(u->planter, &member);
	if (!rc)
		rc = read_contents(u, &member);
	if (!rc)
		rc = plant_end(u->planter);
	member_free(&member);
	return rc;
}

/*
 * libarchive stops at a block of zeros, or wherever the input does. A whole archive has two such
 * blocks, and then nothing but more of them.
 */
static int check_end(struct unpacking *u, struct slice own)
{
	size_t start = (size_t)(own.at - u->copy.at);
	uint64_t zeros_from = u->mark + start;
	int rc = copy_until(u, u->position + u->block.len);
	bool clean = rc || all_zeros(u->copy.at + start, u->copy.len - start);

	while (!rc && clean && next_block(u) > 0)
		clean = all_zeros(u->block.at, u->block.len);
	if (rc || u->failure)
		return rc ? rc : u->failure;
	if (!clean)
		return job_fail(u->job, -EBADMSG, NULL,
		                "data follows the archive's end mark: it is damaged, or is several "
		                "archives, to be imported one by one");
	if (u->position - zeros_from < 2 * TAR_BLOCK || u->position % TAR_BLOCK)
		return damaged(u, NULL, "its end mark is missing or cut");
	return 0;
}

static int unpack_all(struct unpacking *u)
{
	struct slice own = {0}, records = {0};
	struct archive_entry *entry;
	int rc;

	if (archive_read_support_format_tar(u->tar) || bytes_add(&u->copy, "", 0))
		return -ENOMEM;
	/* Elsewhere than on macOS, "._name" is a file like any other. */
	if (archive_read_set_format_option(u->tar, "tar", "mac-ext", NULL))
		return -ENOMEM;
	u->copying = true;
	if (archive_read_open(u->tar, u, NULL, feed, NULL))
		return u->failure ? u->failure
		                  : job_fail(u->job, -EBADMSG, NULL,
		                             "not a tar archive, or one truncated or damaged at "
		                             "its start");
	while ((rc = read_headers(u, &entry, &own, &records)) > 0) {
		rc = unpack_member(u, entry, tar_type(own.at), records);
		if (rc)
			return rc;
	}
	return rc ? rc : check_end(u, own);
}

int unpack(struct job *job, struct planter *planter)
{
	struct unpacking u = {.job = job, .planter = planter, .tar = archive_read_new()};
	int rc = u.tar ? input_open(job, &u.input) : -ENOMEM;

	if (!rc)
		rc = unpack_all(&u);
	archive_read_free(u.tar);
	input_close(u.input);
	supplements_free(&u.supplements);
	free(u.copy.at);
	return rc;
}
