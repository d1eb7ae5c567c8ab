#include "tools/fuse/direct.h"

#include <stdbool.h>
#include <string.h>
#include <unistd.h>

/* Of struct fuse_init_out, as 32-bit words. Older headers lack these, and older kernels skip them.
 */
enum {
	WORD_FLAGS = 3,
	WORD_FLAGS2 = 8,
	INIT_WORDS = 16
};
#define INIT_EXT (UINT32_C(1) << 30)
#define DIRECT_IO_ALLOW_MMAP (UINT32_C(1) << (36 - 32))

static _Thread_local bool shaking_hands;

static ssize_t write_reply(int fd, struct iovec *iov, int count, void *context)
{
	bool first = shaking_hands;
	uint32_t words[INIT_WORDS];

	(void)context;
	shaking_hands = false;
	if (!first || count != 2 || iov[1].iov_len != sizeof(words))
		return writev(fd, iov, count);
	memcpy(words, iov[1].iov_base, sizeof(words));
	words[WORD_FLAGS] |= INIT_EXT;
	words[WORD_FLAGS2] |= DIRECT_IO_ALLOW_MMAP;
	return writev(fd, (struct iovec[]){iov[0], {words, sizeof(words)}}, count);
}

static ssize_t read_request(int fd, void *buf, size_t size, void *context)
{
	(void)context;
	return read(fd, buf, size);
}

int direct_allow_mmap(struct fuse_session *session)
{
	static const struct fuse_custom_io io = {.writev = write_reply, .read = read_request};

	shaking_hands = true;
	return fuse_session_custom_io(session, &io, fuse_session_fd(session));
}
