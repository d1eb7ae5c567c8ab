#include "replicate/key.h"

#include "replicate/util.h"

#include <fcntl.h>
#include <libgen.h>
#include <limits.h>
#include <openssl/crypto.h>
#include <openssl/rand.h>
#include <stdio.h>
#include <sys/stat.h>
#include <unistd.h>

#define DIGITS (2 * sizeof(struct replicate_key))
#define FILE_MAX 4096

static int sync_directory(const char *path)
{
	char copy[PATH_MAX];
	int fd, rc;

	snprintf(copy, sizeof(copy), "%s", path);
	fd = open(dirname(copy), O_RDONLY | O_DIRECTORY | O_CLOEXEC);
	if (fd < 0)
		return errno == EACCES ? 0 : errno_code();
	rc = fsync(fd) && errno != EINVAL ? errno_code() : 0;
	close(fd);
	return rc;
}

static int write_key(int fd)
{
	struct replicate_key key;
	char text[DIGITS + 1];
	ssize_t written;

	if (RAND_priv_bytes(key.bytes, sizeof(key.bytes)) != 1)
		return -EIO;
	for (size_t i = 0; i < sizeof(key.bytes); i++)
		snprintf(text + 2 * i, 3, "%02x", key.bytes[i]);
	text[DIGITS] = '\n';
	written = write(fd, text, sizeof(text));
	explicit_bzero(&key, sizeof(key));
	explicit_bzero(text, sizeof(text));
	if (written != (ssize_t)sizeof(text))
		return written < 0 ? errno_code() : -ENOSPC;
	/* The umask may have taken too much. Where there are no modes, there is nothing to mend. */
	(void)fchmod(fd, 0600);
	return fsync(fd) ? errno_code() : 0;
}

int replicate_key_create(const char *path, struct segfs_error *err)
{
	int fd = open(path, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0600);
	int rc;

	if (fd < 0 && errno == EEXIST)
		return error_set(err, -EEXIST, "already exists; remove it, or choose another name");
	if (fd < 0)
		return error_sys(err, errno_code(), "cannot create");
	rc = write_key(fd);
	if (close(fd) && !rc)
		rc = errno_code();
	if (!rc)
		rc = sync_directory(path);
	if (rc)
		unlink(path);
	return rc ? error_sys(err, rc, "cannot write") : 0;
}

/* NUL is the other half of a UTF-16 character. Those above ASCII make up BOMs and odd spaces. */
static bool is_ignored(unsigned char byte)
{
	return byte <= ' ' || byte > '~' || byte == '"' || byte == '\'';
}

static bool parse(const unsigned char *text, size_t length, struct replicate_key *key)
{
	bool comment = false;
	size_t digits = 0;

	*key = (struct replicate_key){0};
	for (size_t i = 0; i < length; i++) {
		int value = OPENSSL_hexchar2int(text[i]);

		comment = text[i] == '#' || (comment && text[i] != '\n' && text[i] != '\r');
		if (comment || is_ignored(text[i]))
			continue;
		if (value < 0 || digits == DIGITS)
			return false;
		key->bytes[digits / 2] = (uint8_t)(key->bytes[digits / 2] << 4 | value);
		digits++;
	}
	return digits == DIGITS;
}

int replicate_key_read(const char *path, struct replicate_key *key, struct segfs_error *err)
{
	unsigned char text[FILE_MAX];
	int fd = open(path, O_RDONLY | O_CLOEXEC | O_NOCTTY);
	size_t length = 0;
	ssize_t got = 0;
	int rc = 0;

	if (fd < 0)
		return error_sys(err, errno_code(), "cannot read the key");
	while (length < sizeof(text) && (got = read(fd, text + length, sizeof(text) - length)) > 0)
		length += (size_t)got;
	if (got < 0)
		rc = error_sys(err, errno_code(), "cannot read the key");
	else if (length == sizeof(text) || !parse(text, length, key))
		rc = error_set(err, -ENOKEY,
		               "not a key, which is 64 hexadecimal digits; "
		               "make one with 'segfs replicate keygen'");
	close(fd);
	explicit_bzero(text, sizeof(text));
	return rc;
}
