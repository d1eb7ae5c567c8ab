#include "tools/heal.h"

#include "tools/cli.h"
#include "tools/host.h"
#include "tools/host_heal.h"
#include "tools/progress.h"
#include "tools/storage.h"

#include <signal.h>
#include <unistd.h>

int healer_connect(struct healer *healer)
{
	struct segfs_error err = {0};
	int rc = replicate_client_connect(healer->address, healer->key_path, &healer->client, &err);

	return rc ? cli_fail(rc, healer->address, err.message) : 0;
}

static ssize_t ask(void *context, const void *query, size_t length, void *answer, size_t room)
{
	struct healer *healer = context;
	const void *bytes = NULL;
	ssize_t size = progress_stopped() ? -ECANCELED
	                                  : replicate_client_ask(healer->client, query, length,
	                                                         &bytes, &healer->why);

	if (size < 0)
		return size;
	healer->why.message[0] = '\0';
	if ((size_t)size > room)
		return -EMSGSIZE;
	memcpy(answer, bytes, (size_t)size);
	return size;
}

static bool step(void *context, const char *stage, uint64_t done, uint64_t total)
{
	(void)context;
	return progress_step(stage, done, total);
}

static int explain_failure(const struct healer *healer, const char *fs, int rc,
                           const struct segfs_error *err)
{
	progress_clear();
	if (rc == -ECANCELED || (rc && progress_stopped()))
		return cli_fail(-ECANCELED, fs,
		                healer->in_use
		                        ? "interrupted; what was healed stays so"
		                        : "interrupted; it may not mount until this is run again");
	if (rc != -ENOLINK || !healer->why.message[0])
		return rc ? cli_fail(rc, fs, err->message) : 0;
	cli_error("%s: %s; run this again to finish healing", healer->address, healer->why.message);
	return rc;
}

int healer_heal(struct healer *healer, const char *fs, const char *volume,
                struct segfs_check_options options)
{
	const struct segfs_replica replica = {healer, ask};
	struct segfs_error err = {0};
	struct segfs_device *dev;
	int fd = host_connect(volume, HOST_HEAL, &err), rc;

	/* A mount knows whose it is, which the volume may not tell. */
	if (fd < 0 && fd != -ESRCH && strcmp(fs, volume) != 0)
		fd = host_connect(fs, HOST_HEAL, &err);
	if (fd < 0 && fd != -ESRCH)
		return cli_fail(fd, fs, err.message);
	healer->in_use = fd >= 0;
	if (healer->in_use) {
		rc = host_heal(fd, &replica, &(struct segfs_progress){NULL, step}, &healer->result,
		               &err);
		close(fd);
		return explain_failure(healer, fs, rc, &err);
	}
	rc = volume_open_device(volume, true, &dev);
	if (rc)
		return rc;
	signal(SIGXFSZ, SIG_IGN);
	options.wait_ms = VOLUME_WAIT_MS;
	options.progress = step;
	rc = segfs_heal_volume(dev, &options, &replica, &healer->result, &err);
	if (rc)
		storage_explain(dev, rc, &err);
	dev->close(dev);
	return explain_failure(healer, fs, rc, &err);
}
