#include "rados/holders.h"

#include <inttypes.h>
#include <stdio.h>
#include <sys/random.h>
#include <unistd.h>

#define ENTRY_PREFIX "holder."
#define NEWS_ATTRIBUTE "news"
#define LOCKERS_BYTES_MAX (16 * MIB)

static const char *const sign_names[] = {[SIGN_LEASE] = "lease", [SIGN_PULSE] = "pulse"};

struct entry_name {
	char text[sizeof(ENTRY_PREFIX) + sizeof(struct cookie)];
};

static struct entry_name entry_name(const struct cookie *cookie)
{
	struct entry_name name;

	snprintf(name.text, sizeof(name.text), ENTRY_PREFIX "%s", cookie->text);
	return name;
}

int holders_new_cookie(struct cookie *cookie)
{
	uint64_t number;

	if (getrandom(&number, sizeof(number), 0) != sizeof(number))
		return -EIO;
	snprintf(cookie->text, sizeof(cookie->text), "%016" PRIx64, number);
	return 0;
}

/* ---- Signs ---- */

int holders_show(const struct objects *objects, const struct cookie *cookie, enum sign sign,
                 uint64_t ms, bool unbroken)
{
	struct timeval duration = {(time_t)(ms / 1000), (suseconds_t)(ms % 1000 * 1000)};

	return rados_lock_shared(
		objects->io, objects->head.text, sign_names[sign], cookie->text, "", "", &duration,
		unbroken ? LIBRADOS_LOCK_FLAG_MUST_RENEW : LIBRADOS_LOCK_FLAG_MAY_RENEW);
}

int holders_hide(const struct objects *objects, const struct cookie *cookie, enum sign sign)
{
	return rados_unlock(objects->io, objects->head.text, sign_names[sign], cookie->text);
}

/* The cookies that show a sign, each ending in a NUL. */
struct lockers {
	char *cookies;
	size_t len;
};

/* Free the cookies even after a failure. */
static int list_lockers(const struct objects *objects, enum sign sign, struct lockers *lockers)
{
	ssize_t count = -ERANGE;

	*lockers = (struct lockers){0};
	for (size_t room = 4 * KIB; count == -ERANGE && room <= LOCKERS_BYTES_MAX; room *= 4) {
		size_t tag_len = room, clients_len = room, addresses_len = room;
		int exclusive;

		free(lockers->cookies);
		lockers->cookies = malloc(4 * room);
		if (!lockers->cookies)
			return -ENOMEM;
		lockers->len = room;
		count = rados_list_lockers(objects->io, objects->head.text, sign_names[sign],
		                           &exclusive, lockers->cookies + room, &tag_len,
		                           lockers->cookies + 2 * room, &clients_len,
		                           lockers->cookies, &lockers->len,
		                           lockers->cookies + 3 * room, &addresses_len);
	}
	return count < 0 ? (int)count : 0;
}

static bool is_among(const struct lockers *lockers, const struct cookie *cookie)
{
	return memmem(lockers->cookies, lockers->len, cookie->text, sizeof(cookie->text));
}

int holders_is_shown(const struct objects *objects, const struct cookie *cookie, enum sign sign)
{
	struct lockers lockers;
	int rc = list_lockers(objects, sign, &lockers);

	if (!rc)
		rc = cookie ? is_among(&lockers, cookie) : lockers.len > 0;
	free(lockers.cookies);
	return rc;
}

/* ---- Entries ---- */

static json_t *encode(const struct objects *objects, const range_list *ranges)
{
	char host[HOST_NAME_MAX + 1] = "";
	json_t *locks = json_array();

	(void)gethostname(host, sizeof(host) - 1);
	/* JSON takes only UTF-8, and a host's name is any bytes. */
	for (char *each = host; *each; each++)
		if ((unsigned char)*each > '~')
			*each = '?';
	for (size_t i = 0; i < ranges->count; i++) {
		const struct range *range = &ranges->at[i];

		if (json_array_append_new(locks,
		                          json_pack("[IIb]", (json_int_t)range->first,
		                                    (json_int_t)range->end, range->exclusive))) {
			json_decref(locks);
			return NULL;
		}
	}
	return json_pack("{s:s, s:s, s:i, s:o}", "address", objects->cluster->address, "host", host,
	                 "pid", getpid(), "locks", locks);
}

static int decode(json_t *entry, struct holder *holder)
{
	const char *address, *host;
	json_t *locks;

	if (json_unpack(entry, "{s:s, s:s, s:i, s:o}", "address", &address, "host", &host, "pid",
	                &holder->pid, "locks", &locks))
		return -EBADMSG;
	snprintf(holder->address, sizeof(holder->address), "%s", address);
	snprintf(holder->host, sizeof(holder->host), "%s", host);
	for (size_t i = 0; i < json_array_size(locks); i++) {
		json_int_t first, end;
		int exclusive;

		if (json_unpack(json_array_get(locks, i), "[IIb]", &first, &end, &exclusive) ||
		    first < 0 || end <= first)
			return -EBADMSG;
		if (vec_push(&holder->ranges,
		             ((struct range){(uint64_t)first, (uint64_t)end, exclusive})))
			return -ENOMEM;
	}
	return 0;
}

int holders_put(const struct objects *objects, const struct cookie *cookie,
                const range_list *ranges)
{
	rados_write_op_t op = objects_begin_change();

	if (!op)
		return -ENOMEM;
	if (!objects_put_json(op, entry_name(cookie).text, encode(objects, ranges)))
		return objects_change_head(objects, op);
	rados_release_write_op(op);
	return -ENOMEM;
}

int holders_remove(const struct objects *objects, const struct cookie *cookie)
{
	rados_write_op_t op = objects_begin_change();

	if (!op)
		return -ENOMEM;
	rados_write_op_rmxattr(op, entry_name(cookie).text);
	return objects_change_head(objects, op);
}

int holders_check(const struct objects *objects, const struct cookie *cookie)
{
	char text[1024];
	int rc = rados_getxattr(objects->io, objects->head.text, entry_name(cookie).text, text,
	                        sizeof(text));

	if (rc >= 0 || rc == -ERANGE)
		return 0;
	return rc == -ENODATA ? -ENOENT : rc;
}

static int add_entry(holder_list *list, const char *cookie, const char *text, size_t len)
{
	struct holder *holder;
	json_t *entry;
	int rc;

	if (strlen(cookie) != sizeof(holder->cookie.text) - 1 || !text)
		return -EBADMSG;
	if (vec_push(list, (struct holder){0}))
		return -ENOMEM;
	holder = &list->at[list->count - 1];
	memcpy(holder->cookie.text, cookie, sizeof(holder->cookie.text));
	entry = json_loadb(text, len, 0, NULL);
	rc = decode(entry, holder);
	json_decref(entry);
	return rc;
}

static int read_entries(const struct objects *objects, const struct cookie *own, holder_list *list)
{
	const size_t skip = strlen(ENTRY_PREFIX);
	rados_xattrs_iter_t attributes;
	const char *name, *value;
	size_t len;
	int rc = rados_getxattrs(objects->io, objects->head.text, &attributes);

	*list = (holder_list){0};
	if (rc)
		return rc;
	while (!rc && !(rc = rados_getxattrs_next(attributes, &name, &value, &len)) && name)
		if (!strncmp(name, ENTRY_PREFIX, skip) && strcmp(name + skip, own->text) != 0)
			rc = add_entry(list, name + skip, value, len);
	rados_getxattrs_end(attributes);
	return rc;
}

static bool is_listed(const holder_list *list, const struct cookie *cookie)
{
	for (size_t i = 0; i < list->count; i++)
		if (!strcmp(list->at[i].cookie.text, cookie->text))
			return true;
	return false;
}

/* One that merely came or left meanwhile lacks a lease too, but not an entry on both sides. */
static int find_lapsed(const struct objects *objects, const struct cookie *own, holder_list *list)
{
	holder_list before = *list;
	struct lockers leases;
	bool any = false;
	int rc = list_lockers(objects, SIGN_LEASE, &leases);

	for (size_t i = 0; !rc && i < list->count; i++)
		any |= !is_among(&leases, &list->at[i].cookie);
	if (any) {
		rc = read_entries(objects, own, list);
		for (size_t i = 0; i < list->count; i++)
			list->at[i].lapsed = !is_among(&leases, &list->at[i].cookie) &&
			                     is_listed(&before, &list->at[i].cookie);
		holders_free(&before);
	}
	free(leases.cookies);
	return rc;
}

int holders_list(const struct objects *objects, const struct cookie *own, struct range wanted,
                 holder_list *list)
{
	int rc = read_entries(objects, own, list);

	for (size_t i = 0; !rc && i < list->count; i++)
		if (ranges_refuse(&list->at[i].ranges, wanted))
			return find_lapsed(objects, own, list);
	return rc;
}

void holders_free(holder_list *list)
{
	for (size_t i = 0; i < list->count; i++)
		vec_free(&list->at[i].ranges);
	vec_free(list);
}

/* ---- News ---- */

int holders_announce(const struct objects *objects)
{
	struct cookie news;
	rados_write_op_t op;
	int rc = holders_new_cookie(&news);

	if (rc)
		return rc;
	op = objects_begin_change();
	if (!op)
		return -ENOMEM;
	rados_write_op_setxattr(op, NEWS_ATTRIBUTE, news.text, strlen(news.text));
	return objects_change_head(objects, op);
}

/* A writer may die before it has told of its last flush. Then its pulse stops. */
int holders_stamp(const struct objects *objects, uint64_t *stamp)
{
	struct cookie news = {""};
	int rc = rados_getxattr(objects->io, objects->head.text, NEWS_ATTRIBUTE, news.text,
	                        sizeof(news.text) - 1);

	if (rc >= 0 || rc == -ENODATA)
		rc = holders_is_shown(objects, NULL, SIGN_PULSE);
	if (rc < 0)
		return rc;
	*stamp = strtoull(news.text, NULL, 16) + (unsigned)rc;
	return 0;
}
