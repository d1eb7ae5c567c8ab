#include "archive/pax.h"

#include <ctype.h>
#include <inttypes.h>
#include <tar.h>

enum {
	AT_MODE = 100,
	AT_SIZE = 124,
	SIZE_LEN = 12,
	AT_SUM = 148,
	SUM_LEN = 8,
	AT_TYPE = 156,
	AT_MAGIC = 257,
};

bool all_zeros(const char *bytes, size_t len)
{
	return !len || (!bytes[0] && !memcmp(bytes, bytes + 1, len - 1));
}

static uint64_t octal(const char *field, size_t len)
{
	char text[SIZE_LEN + 1] = {0};

	memcpy(text, field, len);
	return strtoull(text, NULL, 8);
}

static unsigned checksum(const char *block)
{
	unsigned sum = 0;

	for (size_t i = 0; i < TAR_BLOCK; i++)
		sum += i >= AT_SUM && i < AT_SUM + SUM_LEN ? ' ' : (unsigned char)block[i];
	return sum;
}

bool tar_is_header(const char *block)
{
	return octal(block + AT_SUM, SUM_LEN) == checksum(block);
}

char tar_type(const char *block)
{
	return block[AT_TYPE];
}

uint64_t tar_size(const char *block)
{
	uint64_t size = 0;

	if (!(block[AT_SIZE] & 0x80))
		return octal(block + AT_SIZE, SIZE_LEN);
	for (size_t i = 1; i < SIZE_LEN; i++)
		size = size << 8 | (unsigned char)block[AT_SIZE + i];
	return size;
}

void pax_make_header(char block[TAR_BLOCK], size_t len)
{
	memset(block, 0, TAR_BLOCK);
	snprintf(block, AT_MODE, "PaxHeader");
	/* The mode, the owner, the group, the size and the time. */
	snprintf(block + AT_MODE, AT_SUM - AT_MODE, "0000644%c0000000%c0000000%c%011o%c%011o", 0, 0,
	         0, (unsigned)len, 0, 0U);
	block[AT_TYPE] = 'x';
	snprintf(block + AT_MAGIC, TAR_BLOCK - AT_MAGIC, TMAGIC "%c" TVERSION, 0);
	snprintf(block + AT_SUM, SUM_LEN, "%06o", checksum(block) & 0777777);
	block[AT_SUM + SUM_LEN - 1] = ' ';
}

static struct slice slice_of(const char *text)
{
	return (struct slice){text, strlen(text)};
}

static void slice_drop(struct slice *slice, size_t len)
{
	slice->at += len;
	slice->len -= len;
}

bool slice_is(struct slice slice, const char *text)
{
	return slice_skip(&slice, text) && !slice.len;
}

bool slice_skip(struct slice *slice, const char *prefix)
{
	size_t len = strlen(prefix);

	if (slice->len < len || memcmp(slice->at, prefix, len) != 0)
		return false;
	slice_drop(slice, len);
	return true;
}

struct slice slice_split(struct slice *slice, const char *separators)
{
	struct slice first = {slice->at, 0};

	while (first.len < slice->len &&
	       !(first.at[first.len] && strchr(separators, first.at[first.len])))
		first.len++;
	slice_drop(slice, (size_t)min64(first.len + 1, slice->len));
	return first;
}

bool slice_number(struct slice slice, uint64_t max, uint64_t *number)
{
	*number = 0;
	for (size_t i = 0; i < slice.len; i++) {
		unsigned digit = (unsigned char)slice.at[i] - (unsigned)'0';

		if (digit > 9 || digit > max || *number > (max - digit) / 10)
			return false;
		*number = *number * 10 + digit;
	}
	return slice.len;
}

int pax_next(struct slice *records, struct pax_record *record)
{
	struct slice rest = *records;
	uint64_t len;
	size_t head;

	if (!records->len)
		return 0;
	if (!slice_number(slice_split(&rest, " "), records->len, &len))
		return -EBADMSG;
	head = records->len - rest.len;
	if (len <= head || records->at[len - 1] != '\n')
		return -EBADMSG;
	rest.len = (size_t)len - head - 1;
	if (!memchr(rest.at, '=', rest.len))
		return -EBADMSG;
	record->key = slice_split(&rest, "=");
	record->value = rest;
	slice_drop(records, (size_t)len);
	return record->key.len && !memchr(record->key.at, '\0', record->key.len) ? 1 : -EBADMSG;
}

int pax_add(struct bytes *records, struct slice key, struct slice value)
{
	size_t len = key.len + value.len + strlen(" =\n") + 1;

	/* The length counts its own digits. */
	for (size_t bound = 10; len >= bound; bound *= 10)
		len++;
	if (bytes_print(records, "%zu %.*s=", len, (int)key.len, key.at) ||
	    bytes_add(records, value.at, value.len))
		return -ENOMEM;
	return bytes_add(records, "\n", 1);
}

int pax_add_text(struct bytes *records, const char *key, const char *value)
{
	return pax_add(records, slice_of(key), slice_of(value));
}

bool pax_read_time(struct slice value, struct segfs_time *time)
{
	bool negative = slice_skip(&value, "-");
	uint64_t seconds, fraction = 0, unit = NSEC_PER_SEC;

	if (!slice_number(slice_split(&value, "."), (uint64_t)INT64_MAX + negative, &seconds))
		return false;
	for (size_t i = 0; i < value.len; i++) {
		if (!isdigit((unsigned char)value.at[i]))
			return false;
		unit /= 10;
		fraction += (uint64_t)(value.at[i] - '0') * unit;
	}
	if (negative && fraction) {
		if (seconds++ > INT64_MAX)
			return false;
		fraction = NSEC_PER_SEC - fraction;
	}
	*time = (struct segfs_time){(int64_t)(negative ? -seconds : seconds), (uint32_t)fraction};
	return true;
}

int pax_add_time(struct bytes *records, const char *key, struct segfs_time time)
{
	uint64_t seconds = time.sec < 0 ? -(uint64_t)time.sec : (uint64_t)time.sec;
	uint64_t fraction = time.nsec;
	char text[48];

	if (time.sec < 0 && fraction) {
		seconds--;
		fraction = NSEC_PER_SEC - fraction;
	}
	snprintf(text, sizeof(text), "%s%" PRIu64 ".%09" PRIu64, time.sec < 0 ? "-" : "", seconds,
	         fraction);
	if (!fraction)
		text[strcspn(text, ".")] = '\0';
	return pax_add_text(records, key, text);
}

bool pax_read_xattr_name(struct slice key, bool anything, char name[SEGFS_NAME_MAX + 1])
{
	size_t len = 0;

	for (size_t i = 0; i < key.len; i++) {
		char byte = key.at[i];

		if (byte == '%' && key.len - i > 2 && isxdigit((unsigned char)key.at[i + 1]) &&
		    isxdigit((unsigned char)key.at[i + 2])) {
			const char digits[] = {key.at[i + 1], key.at[i + 2], '\0'};

			if (anything || !strcmp(digits, "25") || !strcmp(digits, "3D")) {
				byte = (char)strtoul(digits, NULL, 16);
				i += 2;
			}
		}
		if (!byte || len == SEGFS_NAME_MAX)
			return false;
		name[len++] = byte;
	}
	name[len] = '\0';
	return len;
}

int pax_add_xattr(struct bytes *records, const struct xattr *xattr)
{
	char key[sizeof(PAX_XATTR) + 3 * (size_t)SEGFS_NAME_MAX] = PAX_XATTR;
	size_t len = strlen(key);

	if (strlen(xattr->name) > SEGFS_NAME_MAX)
		return -ERANGE;
	for (const char *byte = xattr->name; *byte; byte++) {
		if (*byte == '%' || *byte == '=')
			len += (size_t)snprintf(key + len, 4, "%%%02X", (unsigned char)*byte);
		else
			key[len++] = *byte;
	}
	return pax_add(records, (struct slice){key, len}, (struct slice){xattr->value, xattr->len});
}
