#include "replicate/tls.h"

#include "replicate/util.h"

#include <openssl/err.h>
#include <poll.h>

/* A key is bound to one hash, so these are the suites that have SHA-256. */
#define SUITES "TLS_AES_128_GCM_SHA256:TLS_CHACHA20_POLY1305_SHA256"
#define GROUPS "X25519:P-256"
#define IDENTITY "segfs"

struct tls {
	SSL_CTX *context;
	struct replicate_key key;
	bool server;
};

static SSL_SESSION *make_session(SSL *ssl)
{
	static const unsigned char aes_128_gcm_sha256[] = {0x13, 0x01};
	const struct tls *tls = SSL_CTX_get_app_data(SSL_get_SSL_CTX(ssl));
	const SSL_CIPHER *cipher = SSL_CIPHER_find(ssl, aes_128_gcm_sha256);
	SSL_SESSION *session = SSL_SESSION_new();

	if (session && cipher &&
	    SSL_SESSION_set1_master_key(session, tls->key.bytes, sizeof(tls->key.bytes)) &&
	    SSL_SESSION_set_cipher(session, cipher) &&
	    SSL_SESSION_set_protocol_version(session, TLS1_3_VERSION))
		return session;
	SSL_SESSION_free(session);
	return NULL;
}

static int offer_key(SSL *ssl, const EVP_MD *hash, const unsigned char **identity, size_t *length,
                     SSL_SESSION **session)
{
	(void)hash;
	*identity = (const unsigned char *)IDENTITY;
	*length = strlen(IDENTITY);
	*session = make_session(ssl);
	return *session != NULL;
}

static int find_key(SSL *ssl, const unsigned char *identity, size_t length, SSL_SESSION **session)
{
	*session = NULL;
	if (length != strlen(IDENTITY) || memcmp(identity, IDENTITY, length) != 0)
		return 1;
	*session = make_session(ssl);
	return *session != NULL;
}

static int trust_no_certificate(X509_STORE_CTX *store, void *context)
{
	(void)context;
	X509_STORE_CTX_set_error(store, X509_V_ERR_CERT_REJECTED);
	return 0;
}

/* Each of these overrides whatever the system's openssl.cnf has set. */
static bool configure(struct tls *tls)
{
	SSL_CTX *context = tls->context;

	SSL_CTX_clear_options(context, SSL_OP_ALLOW_NO_DHE_KEX);
	SSL_CTX_set_options(context, SSL_OP_NO_TICKET);
	SSL_CTX_set_session_cache_mode(context, SSL_SESS_CACHE_OFF);
	SSL_CTX_set_mode(context, SSL_MODE_ENABLE_PARTIAL_WRITE);
	SSL_CTX_set_read_ahead(context, 1);
	SSL_CTX_set_cert_verify_callback(context, trust_no_certificate, NULL);
	SSL_CTX_set_verify(context, tls->server ? SSL_VERIFY_NONE : SSL_VERIFY_PEER, NULL);
	if (tls->server)
		SSL_CTX_set_psk_find_session_callback(context, find_key);
	else
		SSL_CTX_set_psk_use_session_callback(context, offer_key);
	return SSL_CTX_set_app_data(context, tls) &&
	       SSL_CTX_set_min_proto_version(context, TLS1_3_VERSION) &&
	       SSL_CTX_set_max_proto_version(context, TLS1_3_VERSION) &&
	       SSL_CTX_set_ciphersuites(context, SUITES) &&
	       SSL_CTX_set1_groups_list(context, GROUPS) && SSL_CTX_set_num_tickets(context, 0) &&
	       SSL_CTX_set_max_early_data(context, 0);
}

static const char *reason_for(unsigned long error)
{
	const char *reason = error ? ERR_reason_error_string(error) : NULL;

	return reason ? reason : "the connection was closed";
}

int tls_new(const struct replicate_key *key, bool server, struct tls **tls, struct segfs_error *err)
{
	*tls = calloc(1, sizeof(**tls));
	if (!*tls)
		return error_sys(err, -ENOMEM, "cannot set up TLS");
	(*tls)->key = *key;
	(*tls)->server = server;
	(*tls)->context = SSL_CTX_new(server ? TLS_server_method() : TLS_client_method());
	if ((*tls)->context && configure(*tls))
		return 0;
	tls_free(*tls);
	*tls = NULL;
	return error_set(err, -ENOTSUP, "cannot set up TLS: %s", reason_for(ERR_get_error()));
}

void tls_free(struct tls *tls)
{
	if (!tls)
		return;
	SSL_CTX_free(tls->context);
	explicit_bzero(&tls->key, sizeof(tls->key));
	free(tls);
}

SSL *tls_attach(struct tls *tls, int fd)
{
	SSL *ssl = SSL_new(tls->context);

	if (!ssl || !SSL_set_fd(ssl, fd)) {
		SSL_free(ssl);
		return NULL;
	}
	if (tls->server)
		SSL_set_accept_state(ssl);
	else
		SSL_set_connect_state(ssl);
	return ssl;
}

short tls_wants(const SSL *ssl, int result)
{
	int error = SSL_get_error(ssl, result);

	if (error == SSL_ERROR_WANT_READ)
		return POLLIN;
	return error == SSL_ERROR_WANT_WRITE ? POLLOUT : 0;
}

static int explain(const SSL *ssl, unsigned long error, struct segfs_error *err)
{
	int reason = ERR_GET_LIB(error) == ERR_LIB_SSL ? ERR_GET_REASON(error) : 0;
	/* Which alert a bad binder gets depends on the version of OpenSSL there. */
	bool alerted = reason == SSL_R_SSLV3_ALERT_ILLEGAL_PARAMETER ||
	               reason == SSL_R_TLSV1_ALERT_DECRYPT_ERROR;

	if (SSL_is_server(ssl) ? reason == SSL_R_BINDER_DOES_NOT_VERIFY : alerted)
		return error_set(err, -EKEYREJECTED,
		                 "wrong key: both ends need a copy of the same key file");
	if (reason == SSL_R_CERTIFICATE_VERIFY_FAILED)
		return error_set(err, -EKEYREJECTED,
		                 "it offers a certificate instead of the key; "
		                 "is that the port of 'segfs replicate serve'?");
	return error_set(err, -ENOLINK, "the TLS handshake failed: %s", reason_for(error));
}

int tls_shake(SSL *ssl, struct segfs_error *err)
{
	int result;
	short events;

	ERR_clear_error();
	result = SSL_do_handshake(ssl);
	if (result != 1) {
		events = tls_wants(ssl, result);
		return events ? events : explain(ssl, ERR_peek_error(), err);
	}
	/* With no tickets and no cache, only the key can have "resumed" a session. */
	if (!SSL_session_reused(ssl))
		return error_set(err, -EKEYREJECTED, "the other end has not proved the key");
	return 0;
}
