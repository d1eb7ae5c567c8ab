#include "tools/fuse/acks.h"

#include "replicate/hub.h"
#include "replicate/util.h"
#include "snapshot/util.h"
#include "tools/fuse/adapter.h"

struct ack {
	fuse_req_t req;
	uint64_t tid;
	bool is_ioctl;
	struct ack *next;
};

static void reply(const struct ack *ack, int rc)
{
	if (!rc && ack->is_ioctl)
		fuse_reply_ioctl(ack->req, 0, &ack->tid, sizeof(ack->tid));
	else
		fuse_reply_err(ack->req, -rc);
}

static struct ack *take_all(struct acks *acks)
{
	struct ack *all;

	pthread_mutex_lock(&acks->lock);
	while (!acks->waiting && !acks->stopping)
		pthread_cond_wait(&acks->changed, &acks->lock);
	all = acks->waiting;
	acks->waiting = NULL;
	pthread_mutex_unlock(&acks->lock);
	return all;
}

static void *work(void *context)
{
	struct adapter *adapter = context;
	struct acks *acks = &adapter->acks;

	for (struct ack *all, *next; (all = take_all(acks));) {
		uint64_t newest = 0;
		int rc;

		for (const struct ack *each = all; each; each = each->next)
			newest = max64(newest, each->tid);
		replicate_hub_await(host_hub(adapter->host), newest);
		pthread_mutex_lock(&acks->lock);
		rc = acks->stopping ? -EIO : 0;
		pthread_mutex_unlock(&acks->lock);
		for (; all; all = next) {
			next = all->next;
			reply(all, rc);
			free(all);
		}
	}
	return NULL;
}

static int submit(struct adapter *adapter, const struct ack *ack)
{
	struct ack *copy = malloc(sizeof(*copy));
	struct acks *acks = &adapter->acks;
	int rc;

	if (!copy)
		return -ENOMEM;
	*copy = *ack;
	pthread_mutex_lock(&acks->lock);
	rc = acks->stopping ? -EIO : 0;
	if (!rc && !acks->started)
		rc = thread_spawn(&acks->thread, work, adapter);
	if (!rc) {
		acks->started = true;
		copy->next = acks->waiting;
		acks->waiting = copy;
		pthread_cond_signal(&acks->changed);
	}
	pthread_mutex_unlock(&acks->lock);
	if (rc)
		free(copy);
	return rc;
}

void acks_reply(struct adapter *adapter, fuse_req_t req, uint64_t tid, bool is_ioctl)
{
	const struct ack ack = {req, tid, is_ioctl, NULL};
	struct segfs_config config = {0};
	int rc = 0;

	if (adapter->writable)
		segfs_config_get(adapter->fs, &config);
	if (!config.sync_ms || (rc = submit(adapter, &ack)))
		reply(&ack, rc);
}

void acks_stop(struct adapter *adapter)
{
	struct acks *acks = &adapter->acks;

	pthread_mutex_lock(&acks->lock);
	acks->stopping = true;
	pthread_cond_signal(&acks->changed);
	pthread_mutex_unlock(&acks->lock);
	replicate_hub_stop(host_hub(adapter->host));
	if (acks->started)
		pthread_join(acks->thread, NULL);
}
