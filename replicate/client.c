#include "replicate/client.h"

#include "replicate/dial.h"

/* An answer has no heartbeat before it, and may need many reads of a slow disk. */
#define ANSWER_TIMEOUT_MS 120000

struct replicate_client {
	struct dial_options options;
	struct dial dial;
	bool connected;
};

static int open_session(struct replicate_client *client, struct segfs_error *err)
{
	struct link *link = &client->dial.link;
	struct wire_welcome welcome;
	int rc = dial_open(&client->dial, &client->options, err);

	if (rc)
		return rc;
	/* If this fails the server has hung up, and may have said why. */
	(void)link_send_hello(link, WIRE_TO_HEAL, 0, "", NULL);
	rc = link_expect(link, WIRE_WELCOME, &welcome, sizeof(welcome), err);
	if (rc)
		dial_close(&client->dial, false);
	link->timeout_ms = ANSWER_TIMEOUT_MS;
	client->connected = !rc;
	return rc;
}

static int set_up(struct replicate_client *client, const char *address, const char *key_path,
                  struct segfs_error *err)
{
	struct segfs_error why = {0};
	struct replicate_key key;
	int rc = replicate_address_parse(address, false, &client->options.address, err);

	if (rc)
		return rc;
	rc = replicate_key_read(key_path, &key, &why);
	if (rc)
		return error_set(err, rc, "%s: %s", key_path, why.message);
	rc = tls_new(&key, false, &client->options.tls, err);
	explicit_bzero(&key, sizeof(key));
	client->options.timeout_ms = WIRE_TIMEOUT_DEFAULT_MS;
	client->options.stop_fd = -1;
	return rc;
}

int replicate_client_connect(const char *address, const char *key_path,
                             struct replicate_client **client, struct segfs_error *err)
{
	int rc;

	*client = calloc(1, sizeof(**client));
	if (!*client)
		return error_sys(err, -ENOMEM, "cannot connect");
	rc = set_up(*client, address, key_path, err);
	if (!rc)
		rc = open_session(*client, err);
	if (rc) {
		replicate_client_close(*client);
		*client = NULL;
	}
	return rc;
}

static ssize_t ask_once(struct replicate_client *client, const void *query, size_t length,
                        const void **answer, struct segfs_error *err)
{
	struct link *link = &client->dial.link;
	struct message message;
	int rc = client->connected ? 0 : open_session(client, err);

	if (rc)
		return rc;
	rc = link_send(link, WIRE_QUERY, query, length, err);
	link->heard = steady_now();
	if (!rc)
		rc = link_receive(link, NEVER, &message, err);
	if (!rc && message.type == WIRE_ANSWER) {
		*answer = message.body;
		return (ssize_t)message.length;
	}
	if (!rc)
		rc = message_refuse(&message, err);
	dial_close(&client->dial, false);
	client->connected = false;
	return rc;
}

ssize_t replicate_client_ask(struct replicate_client *client, const void *query, size_t length,
                             const void **answer, struct segfs_error *err)
{
	ssize_t result;

	if (length > WIRE_BODY_MAX)
		return error_set(err, -EMSGSIZE, "the query is too long");
	result = ask_once(client, query, length, answer, err);
	/* Queries stand alone, so it is no matter that the replica has been remounted meanwhile. */
	if (result == -ENOLINK || result == -ESTALE)
		result = ask_once(client, query, length, answer, err);
	return result;
}

void replicate_client_close(struct replicate_client *client)
{
	if (!client)
		return;
	if (client->connected)
		dial_close(&client->dial, false);
	tls_free(client->options.tls);
	free(client);
}
