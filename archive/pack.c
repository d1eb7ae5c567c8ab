#include "archive/pack.h"

#include "archive/acl.h"

#include <archive.h>
#include <archive_entry.h>
#include <locale.h>
#include <sys/mman.h>

#define FLUSH_SIZE ((size_t)256 << 10)
/* What tar(1) reads at a time, and so pads an archive to. */
#define TAR_RECORD (20 * TAR_BLOCK)
/* The last time that libarchive leaves to the plain header. */
#define PLAIN_TIME_MAX (INT32_MAX - 1)
#define ZEROS_SIZE ((size_t)1 << 30)

struct packer {
	struct job *job;
	struct archive *tar;
	struct archive_entry *entry;
	locale_t utf8;    /* or 0 */
	void *zeros;      /* libarchive must be handed the holes too, though it never reads them */
	struct bytes out; /* what has yet to be written */
	uint64_t flushed;
	struct bytes headers, records;
	enum {
		BETWEEN,
		IN_HEADERS,
		IN_CONTENTS,
		CLOSED
	} state;
	int failure;             /* of the output */
	uint64_t position, size; /* in the member's contents */
};

static int flush(struct packer *packer)
{
	struct job *job = packer->job;

	for (size_t done = 0; !packer->failure && done < packer->out.len;) {
		ssize_t len =
			job->write(job->context, packer->out.at + done, packer->out.len - done);

		if (len < 0)
			packer->failure = (int)len;
		else
			done += (size_t)len;
	}
	packer->flushed += packer->out.len;
	bytes_cut(&packer->out, 0);
	return packer->failure;
}

static int put(struct packer *packer, const void *bytes, size_t len)
{
	if (!packer->failure)
		packer->failure = bytes_add(&packer->out, bytes, len);
	return packer->out.len >= FLUSH_SIZE ? flush(packer) : packer->failure;
}

static int pad(struct packer *packer, size_t unit)
{
	return put(packer, packer->zeros,
	           (unit - (packer->flushed + packer->out.len) % unit) % unit);
}

/* A failure is kept from libarchive, which could then not be closed without a leak. */
static la_ssize_t take(struct archive *tar, void *context, const void *bytes, size_t len)
{
	struct packer *packer = context;

	(void)tar;
	if (packer->state == IN_HEADERS && bytes_add(&packer->headers, bytes, len))
		packer->failure = -ENOMEM;
	else if (packer->state == BETWEEN || packer->state == IN_CONTENTS)
		(void)put(packer, bytes, len);
	return (la_ssize_t)len;
}

static int outcome(struct packer *packer, bool failed)
{
	const char *message = archive_error_string(packer->tar);

	if (packer->failure || !failed)
		return packer->failure;
	return job_fail(packer->job, -EINVAL, archive_entry_pathname(packer->entry),
	                "libarchive: %s", message ? message : "cannot write it");
}

static void describe(struct archive_entry *entry, const struct member *member,
                     const struct run *runs, size_t count)
{
	const struct segfs_stat *st = &member->st;

	archive_entry_clear(entry);
	archive_entry_copy_pathname(entry, member->path);
	archive_entry_set_mode(entry, st->mode);
	archive_entry_set_uid(entry, st->uid);
	archive_entry_set_gid(entry, st->gid);
	archive_entry_set_rdev(entry, st->rdev);
	archive_entry_set_mtime(
		entry,
		st->mtime.sec < 0 ? 0 : (time_t)min64((uint64_t)st->mtime.sec, PLAIN_TIME_MAX), 0);
	if (member->same_as)
		archive_entry_copy_hardlink(entry, member->same_as);
	else if (S_ISLNK(st->mode))
		archive_entry_copy_symlink(entry, member->target);
	archive_entry_set_size(entry,
	                       S_ISREG(st->mode) && !member->same_as ? (int64_t)st->size : 0);
	for (size_t i = 0; i < count; i++)
		archive_entry_sparse_add_entry(entry, (int64_t)runs[i].from,
		                               (int64_t)(runs[i].to - runs[i].from));
	if (!count && archive_entry_size(entry))
		archive_entry_sparse_add_entry(entry, archive_entry_size(entry), 0);
}

static bool is_utf8(const struct packer *packer, const char *text)
{
	locale_t before;
	size_t len;

	if (!text || !packer->utf8)
		return !text;
	before = uselocale(packer->utf8);
	len = mbstowcs(NULL, text, 0);
	uselocale(before);
	return len != (size_t)-1;
}

/* libarchive is told to leave names alone, and then always says so, at which GNU tar complains. */
static int keep_records(struct packer *packer, const struct member *member, struct slice records)
{
	bool utf8 = is_utf8(packer, member->path) && is_utf8(packer, member->target) &&
	            is_utf8(packer, member->same_as);
	struct pax_record record;
	int rc;

	while ((rc = pax_next(&records, &record)) > 0) {
		if (utf8 && slice_is(record.key, "hdrcharset"))
			continue;
		/* libarchive cuts this to what a plain header holds. */
		if (slice_is(record.key, PAX_SPARSE_NAME))
			record.value = (struct slice){member->path, strlen(member->path)};
		if (pax_add(&packer->records, record.key, record.value))
			return -ENOMEM;
	}
	return rc;
}

static int add_xattr(struct bytes *records, const struct xattr *xattr)
{
	bool access = !strcmp(xattr->name, ACCESS_ACL);
	struct bytes text = {0};
	int rc;

	if (!access && strcmp(xattr->name, DEFAULT_ACL) != 0)
		return pax_add_xattr(records, xattr);
	rc = acl_xattr_to_text(xattr, &text);
	if (!rc)
		rc = pax_add_text(records, access ? PAX_ACCESS_ACL : PAX_DEFAULT_ACL, text.at);
	free(text.at);
	return rc;
}

static int add_records(struct bytes *records, const struct member *member)
{
	const struct segfs_stat *st = &member->st;
	int rc = 0;

	if (st->mtime.nsec || st->mtime.sec < 0 || st->mtime.sec > PLAIN_TIME_MAX)
		rc = pax_add_time(records, "mtime", st->mtime);
	if (!rc && (st->atime.sec != st->mtime.sec || st->atime.nsec != st->mtime.nsec))
		rc = pax_add_time(records, "atime", st->atime);
	for (size_t i = 0; !rc && i < member->xattrs.count; i++)
		rc = add_xattr(records, &member->xattrs.at[i]);
	return rc;
}

static int put_extended(struct packer *packer, size_t len)
{
	char block[TAR_BLOCK];

	pax_make_header(block, len);
	return put(packer, block, sizeof(block));
}

/* What libarchive wrote is the member's own header, perhaps after an extended one. */
static int put_headers(struct packer *packer, const struct member *member)
{
	const struct bytes *headers = &packer->headers;
	struct slice theirs = {0};
	int rc;

	if (headers->len > TAR_BLOCK)
		theirs = (struct slice){headers->at + TAR_BLOCK, (size_t)tar_size(headers->at)};
	if (headers->len != (theirs.at ? 2 * TAR_BLOCK + tar_padded(theirs.len) : TAR_BLOCK))
		return outcome(packer, true);
	bytes_cut(&packer->records, 0);
	rc = keep_records(packer, member, theirs);
	if (!rc)
		rc = add_records(&packer->records, member);
	if (rc)
		return rc;
	if (packer->records.len > PAX_HEADER_MAX)
		job_warn(packer->job, member->path,
		         "its header is over 1 MiB; GNU tar can read that, but 'segfs import' "
		         "cannot");
	if (packer->records.len && !put_extended(packer, packer->records.len) &&
	    !put(packer, packer->records.at, packer->records.len))
		(void)pad(packer, TAR_BLOCK);
	return put(packer, headers->at + headers->len - TAR_BLOCK, TAR_BLOCK);
}

int packer_begin(struct packer *packer, const struct member *member, const struct run *runs,
                 size_t count)
{
	int rc;

	describe(packer->entry, member, runs, count);
	packer->position = 0;
	packer->size = (uint64_t)archive_entry_size(packer->entry);
	bytes_cut(&packer->headers, 0);
	packer->state = IN_HEADERS;
	rc = outcome(packer, archive_write_header(packer->tar, packer->entry) != ARCHIVE_OK);
	if (!rc)
		rc = put_headers(packer, member);
	packer->state = rc ? BETWEEN : IN_CONTENTS;
	packer->job->members++;
	return rc ? rc : job_advance(packer->job, 0);
}

static int hand_over(struct packer *packer, const void *bytes, size_t len)
{
	packer->position += len;
	return outcome(packer, archive_write_data(packer->tar, bytes, len) != (la_ssize_t)len);
}

static int pass_hole(struct packer *packer, uint64_t end)
{
	int rc = 0;

	while (!rc && packer->position < end) {
		rc = hand_over(packer, packer->zeros,
		               (size_t)min64(end - packer->position, ZEROS_SIZE));
		/* Once for each TiB. */
		if (!rc && packer->position / ZEROS_SIZE % 1024 == 1023)
			rc = job_advance(packer->job, 0);
	}
	return rc;
}

int packer_contents(struct packer *packer, const void *bytes, size_t len, uint64_t offset)
{
	int rc = pass_hole(packer, offset);

	if (!rc)
		rc = hand_over(packer, bytes, len);
	return rc ? rc : job_advance(packer->job, len);
}

int packer_end(struct packer *packer)
{
	/* The map of holes goes out with the first bytes, so a file that is all hole needs one. */
	int rc = packer->position ? 0 : pass_hole(packer, min64(packer->size, 1));

	if (!rc)
		rc = outcome(packer, archive_write_finish_entry(packer->tar) != ARCHIVE_OK);
	if (!rc)
		packer->state = BETWEEN;
	return rc;
}

int packer_finish(struct packer *packer)
{
	int rc = outcome(packer, archive_write_close(packer->tar) != ARCHIVE_OK);

	if (!rc)
		rc = pad(packer, TAR_RECORD);
	packer->state = CLOSED;
	return rc ? rc : flush(packer);
}

int packer_open(struct job *job, struct packer **opened)
{
	struct packer *packer = *opened = calloc(1, sizeof(*packer));

	if (!packer)
		return -ENOMEM;
	packer->job = job;
	packer->state = CLOSED;
	packer->tar = archive_write_new();
	packer->entry = archive_entry_new();
	packer->utf8 = newlocale(LC_CTYPE_MASK, "C.UTF-8", (locale_t)0);
	packer->zeros = mmap(NULL, ZEROS_SIZE, PROT_READ, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
	if (!packer->tar || !packer->entry || packer->zeros == MAP_FAILED)
		return -ENOMEM;
	packer->state = BETWEEN;
	return outcome(packer, archive_write_set_format_pax(packer->tar) ||
	                               archive_write_set_format_option(packer->tar, "pax",
	                                                               "hdrcharset", "BINARY") ||
	                               archive_write_set_bytes_per_block(packer->tar, 0) ||
	                               archive_write_open(packer->tar, packer, NULL, take, NULL));
}

void packer_close(struct packer *packer)
{
	if (!packer)
		return;
	/* tar(1) takes an archive that stops between members for a whole one. */
	if (packer->state == BETWEEN)
		(void)put_extended(packer, TAR_BLOCK);
	packer->state = CLOSED;
	(void)flush(packer);
	archive_write_free(packer->tar);
	archive_entry_free(packer->entry);
	if (packer->utf8)
		freelocale(packer->utf8);
	if (packer->zeros != MAP_FAILED)
		munmap(packer->zeros, ZEROS_SIZE);
	free(packer->out.at);
	free(packer->headers.at);
	free(packer->records.at);
	free(packer);
}
