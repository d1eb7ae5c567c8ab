#include "tools/fuse/handshake.h"

#include <errno.h>
#include <linux/fuse.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

/* Of struct fuse_init_in and fuse_init_out, as 32-bit words. Older headers lack the second flags.
 */
enum {
	WORD_FLAGS = 3,
	WORD_FLAGS2_IN = 4,
	WORD_FLAGS2_OUT = 8,
	INIT_WORDS = 16
};
#define INIT_EXT (UINT32_C(1) << 30)

/* For this thread's next reply. */
static _Thread_local uint64_t to_add;

static ssize_t write_reply(int fd, struct iovec *iov, int count, void *context)
{
	uint64_t flags = to_add;
	uint32_t words[INIT_WORDS];

	(void)context;
	to_add = 0;
	if (!flags || count != 2 || iov[1].iov_len != sizeof(words))
		return writev(fd, iov, count);
	memcpy(words, iov[1].iov_base, sizeof(words));
	words[WORD_FLAGS] |= (uint32_t)flags | (flags >> 32 ? INIT_EXT : 0);
	words[WORD_FLAGS2_OUT] |= (uint32_t)(flags >> 32);
	return writev(fd, (struct iovec[]){iov[0], {words, sizeof(words)}}, count);
}

static ssize_t read_request(int fd, void *buf, size_t size, void *context)
{
	(void)context;
	return read(fd, buf, size);
}

static uint64_t offered(const struct fuse_buf *request)
{
	const size_t header = sizeof(struct fuse_in_header);
	uint32_t words[WORD_FLAGS2_IN + 1] = {0};
	size_t length = request->size > header ? request->size - header : 0;

	memcpy(words, (const char *)request->mem + header,
	       length < sizeof(words) ? length : sizeof(words));
	return words[WORD_FLAGS] |
	       (words[WORD_FLAGS] & INIT_EXT ? (uint64_t)words[WORD_FLAGS2_IN] << 32 : 0);
}

int handshake(struct fuse_session *session, uint64_t *flags)
{
	static const struct fuse_custom_io io = {.writev = write_reply, .read = read_request};
	struct fuse_buf request = {0};
	int length, rc = fuse_session_custom_io(session, &io, fuse_session_fd(session));

	if (rc)
		return rc;
	length = fuse_session_receive_buf(session, &request);
	if (length > 0) {
		to_add = *flags &= offered(&request);
		fuse_session_process_buf(session, &request);
		to_add = 0;
	}
	free(request.mem);
	return length <= 0 || fuse_session_exited(session) ? -EPROTO : 0;
}
