/* Memory as a device. */
#include <pthread.h>

#include "segfs/base/util.h"

struct memory {
	struct segfs_device device;
	/* A read may take in bytes beside those it needs, which another thread is writing. */
	pthread_rwlock_t lock;
	uint8_t *bytes;
	void *owned;
};

static bool is_within(const struct segfs_device *dev, size_t len, uint64_t offset)
{
	return offset <= dev->size && len <= dev->size - offset;
}

static int memory_read(struct segfs_device *dev, void *buf, size_t len, uint64_t offset)
{
	struct memory *memory = (struct memory *)dev;

	if (!is_within(dev, len, offset))
		return -EIO;
	pthread_rwlock_rdlock(&memory->lock);
	memcpy(buf, memory->bytes + offset, len);
	pthread_rwlock_unlock(&memory->lock);
	return 0;
}

static int memory_write(struct segfs_device *dev, const struct iovec *iov, size_t count,
                        uint64_t offset)
{
	struct memory *memory = (struct memory *)dev;
	size_t i = 0;

	pthread_rwlock_wrlock(&memory->lock);
	for (; i < count && is_within(dev, iov[i].iov_len, offset); offset += iov[i++].iov_len)
		if (iov[i].iov_len)
			memcpy(memory->bytes + offset, iov[i].iov_base, iov[i].iov_len);
	pthread_rwlock_unlock(&memory->lock);
	return i == count ? 0 : -EIO;
}

static int memory_flush(struct segfs_device *dev)
{
	(void)dev;
	return 0;
}

static void memory_close(struct segfs_device *dev)
{
	struct memory *memory = (struct memory *)dev;

	pthread_rwlock_destroy(&memory->lock);
	free(memory->owned);
	free(memory);
}

int segfs_device_memory(void *bytes, size_t size, struct segfs_device **dev)
{
	struct memory *memory = malloc(sizeof(*memory));
	void *owned = bytes ? NULL : calloc(1, max64(size, 1));

	*dev = NULL;
	if (!memory || (!bytes && !owned)) {
		free(memory);
		free(owned);
		return -ENOMEM;
	}
	*memory = (struct memory){.device = {.size = size,
	                                     .read = memory_read,
	                                     .write = memory_write,
	                                     .flush = memory_flush,
	                                     .close = memory_close,
	                                     .name = "memory"},
	                          .lock = PTHREAD_RWLOCK_WRITER_NONRECURSIVE_INITIALIZER_NP,
	                          .bytes = bytes ? bytes : owned,
	                          .owned = owned};
	*dev = &memory->device;
	return 0;
}
