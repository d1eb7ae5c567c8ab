#include "rados/cluster.h"

#include <pthread.h>
#include <signal.h>
#include <stdio.h>
#include <time.h>

/* Ceph's own hour would let a writer that stays frozen for longer come back. */
#define FENCE_SECONDS (10U * 365 * 24 * 3600)
/* A command opens a device several times, and should wait for a silent cluster only once. */
#define REFUSAL_SECONDS 1
#define BLANKS " \t\r\n"

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static struct cluster *shared;
static struct {
	int rc;
	struct segfs_error why;
	time_t at;
} refusal;

/* The options in CEPH_ARGS that librados leaves to the program. */
struct identity {
	char user[256];
	const char *cluster, *conf;
};

static const char *value_of(const char *word, const char *option, char **rest)
{
	size_t len = strlen(option);

	if (strncmp(word, option, len) != 0 || (word[len] && word[len] != '='))
		return NULL;
	return word[len] ? word + len + 1 : strtok_r(NULL, BLANKS, rest);
}

static void read_identity(char *args, struct identity *identity)
{
	char *rest = NULL;

	*identity = (struct identity){"client.admin", "ceph", NULL};
	for (const char *word = strtok_r(args, BLANKS, &rest), *value; word;
	     word = strtok_r(NULL, BLANKS, &rest)) {
		if ((value = value_of(word, "--id", &rest)) ||
		    (value = value_of(word, "--user", &rest)))
			snprintf(identity->user, sizeof(identity->user), "client.%s", value);
		else if ((value = value_of(word, "--name", &rest)) ||
		         (value = value_of(word, "-n", &rest)))
			snprintf(identity->user, sizeof(identity->user), "%s", value);
		else if ((value = value_of(word, "--conf", &rest)) ||
		         (value = value_of(word, "-c", &rest)))
			identity->conf = value;
		else if ((value = value_of(word, "--cluster", &rest)))
			identity->cluster = value;
	}
}

/* Left to itself, librados waits for minutes or for ever, and prints on standard error. */
static int set_defaults(rados_t handle)
{
	static const struct {
		const char *option;
		double theirs;
		const char *ours;
	} limits[] = {
		{"client_mount_timeout", 300, "30"},
		{"rados_mon_op_timeout", 0, "120"},
		{"rados_osd_op_timeout", 0, "120"},
	};
	char value[64];
	int rc = rados_conf_set(handle, "err_to_stderr", "false");

	for (size_t i = 0; !rc && i < sizeof(limits) / sizeof(limits[0]); i++) {
		rc = rados_conf_get(handle, limits[i].option, value, sizeof(value));
		if (!rc && strtod(value, NULL) == limits[i].theirs)
			rc = rados_conf_set(handle, limits[i].option, limits[i].ours);
	}
	return rc;
}

static int configure(rados_t handle, const struct identity *identity, struct segfs_error *err)
{
	const char *named = identity->conf ? identity->conf : getenv("CEPH_CONF");
	int rc = rados_conf_read_file(handle, identity->conf);

	/* With no file at all, the monitors may still be named in CEPH_ARGS or in DNS. */
	if (rc && (named || rc != -ENOENT))
		return error_set(err, -EINVAL, "cannot read Ceph's configuration %s: %s",
		                 named ? named : "file", strerror(-rc));
	if (rados_conf_parse_env(handle, NULL))
		return error_set(err, -EINVAL, "CEPH_ARGS has a bad option");
	rc = set_defaults(handle);
	return rc ? error_sys(err, rc, "cannot configure librados") : 0;
}

static int explain_refusal(int rc, const struct identity *identity, struct segfs_error *err)
{
	if (rc == -ETIMEDOUT)
		return error_set(err, rc,
		                 "no Ceph monitor answers; check mon_host and the network");
	if (rc == -EPERM || rc == -EACCES)
		return error_set(err, -EACCES,
		                 "Ceph refuses %.100s; check the user and its keyring",
		                 identity->user);
	if (rc == -ENOENT)
		return error_set(err, -ENOKEY,
		                 "found no Ceph monitor, or no key for %.100s; set CEPH_CONF, or "
		                 "--id and --keyring in CEPH_ARGS",
		                 identity->user);
	return error_sys(err, rc, "cannot connect to Ceph");
}

static int connect_as(struct cluster *cluster, const struct identity *identity,
                      struct segfs_error *err)
{
	char *address = NULL;
	int rc;

	if (strncmp(identity->user, "client.", strlen("client.")) != 0)
		return error_set(err, -EINVAL, "the --name in CEPH_ARGS must start with client.");
	rc = rados_create2(&cluster->handle, identity->cluster, identity->user, 0);
	if (rc)
		return error_sys(err, rc, "cannot start librados");
	rc = configure(cluster->handle, identity, err);
	if (!rc && (rc = rados_connect(cluster->handle)))
		rc = explain_refusal(rc, identity, err);
	if (!rc && (rados_getaddrs(cluster->handle, &address) || !address))
		rc = error_set(err, -EPROTO, "librados does not tell this client's address");
	if (rc)
		rados_shutdown(cluster->handle);
	else
		snprintf(cluster->address, sizeof(cluster->address), "%s", address);
	free(address);
	return rc;
}

/* The threads of librados inherit the mask, and must take none of the program's signals. */
static int connect_anew(struct cluster **connected, struct segfs_error *err)
{
	const char *given = getenv("CEPH_ARGS");
	struct cluster *cluster = calloc(1, sizeof(*cluster));
	char *args = strdup(given ? given : "");
	struct identity identity;
	sigset_t all, before;
	int rc;

	if (cluster && args) {
		read_identity(args, &identity);
		sigfillset(&all);
		pthread_sigmask(SIG_BLOCK, &all, &before);
		rc = connect_as(cluster, &identity, err);
		pthread_sigmask(SIG_SETMASK, &before, NULL);
	} else {
		rc = error_sys(err, -ENOMEM, "cannot connect to Ceph");
	}
	free(args);
	if (rc)
		free(cluster);
	else
		*connected = cluster;
	return rc;
}

/* Hold the lock. */
static void end_if_unused(struct cluster *cluster)
{
	if (!cluster || cluster->users)
		return;
	if (cluster == shared)
		shared = NULL;
	rados_shutdown(cluster->handle);
	free(cluster);
}

static time_t now_seconds(void)
{
	struct timespec now = {0};

	clock_gettime(CLOCK_MONOTONIC, &now);
	return now.tv_sec;
}

/* Hold the lock. */
static int connect_shared(struct segfs_error *err)
{
	if (!refusal.rc || now_seconds() - refusal.at > REFUSAL_SECONDS) {
		refusal.rc = connect_anew(&shared, &refusal.why);
		refusal.at = now_seconds();
	}
	if (refusal.rc)
		return error_set(err, refusal.rc, "%s", refusal.why.message);
	/* Its threads must be gone before the destructors of librados run. */
	return atexit(cluster_rest) ? error_sys(err, -ENOMEM, "cannot connect to Ceph") : 0;
}

int cluster_get(struct cluster **cluster, struct segfs_error *err)
{
	int rc = 0;

	pthread_mutex_lock(&lock);
	if (shared && shared->spoiled)
		shared = NULL;
	if (!shared)
		rc = connect_shared(err);
	if (!rc) {
		shared->users++;
		*cluster = shared;
	}
	pthread_mutex_unlock(&lock);
	return rc;
}

void cluster_put(struct cluster *cluster)
{
	pthread_mutex_lock(&lock);
	cluster->users--;
	if (cluster->spoiled)
		end_if_unused(cluster);
	pthread_mutex_unlock(&lock);
}

void cluster_rest(void)
{
	pthread_mutex_lock(&lock);
	end_if_unused(shared);
	pthread_mutex_unlock(&lock);
}

/*
 * An address without a nonce stands for every client on that host. Ceph keeps 32 bits of the first
 * number after the slash, and ignores what follows.
 */
static bool names_one_client(const char *address)
{
	const char *slash = address + strspn(address, "0123456789abcdefnvy.:[]");
	uint64_t nonce;

	if (*slash != '/' || slash[1 + strspn(slash + 1, "0123456789")])
		return false;
	nonce = strtoull(slash + 1, NULL, 10);
	return nonce && nonce <= UINT32_MAX;
}

int cluster_fence(struct cluster *cluster, const char *address)
{
	char copy[ADDRESS_SIZE];
	int rc;

	if (!names_one_client(address))
		return -EBADMSG;
	snprintf(copy, sizeof(copy), "%s", address);
	rc = rados_blocklist_add(cluster->handle, copy, FENCE_SECONDS);
	/* A request names the map it was sent by, and an OSD catches up before serving it. */
	return rc ? rc : rados_wait_for_latest_osdmap(cluster->handle);
}
