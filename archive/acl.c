#include "archive/acl.h"

#include <ctype.h>
#include <endian.h>
#include <grp.h>
#include <inttypes.h>
#include <linux/posix_acl.h>
#include <linux/posix_acl_xattr.h>
#include <pwd.h>

#define NO_ID UINT32_MAX
#define LETTERS "rwx"

struct rule {
	unsigned tag, permissions;
	uint32_t id;
};

typedef VEC(struct rule) rule_list;

static const struct kind {
	const char *word, *letter;
	unsigned tag, named_tag;
} kinds[] = {
	{"user", "u", ACL_USER_OBJ, ACL_USER},
	{"group", "g", ACL_GROUP_OBJ, ACL_GROUP},
	{"mask", "m", ACL_MASK, 0},
	{"other", "o", ACL_OTHER, 0},
	{0},
};

static struct slice trim(struct slice slice)
{
	while (slice_skip(&slice, " ") || slice_skip(&slice, "\t"))
		continue;
	while (slice.len && isspace((unsigned char)slice.at[slice.len - 1]))
		slice.len--;
	return slice;
}

static int look_up(const struct kind *kind, struct slice who, uint32_t *id, struct segfs_error *err)
{
	const struct passwd *user = NULL;
	const struct group *group = NULL;
	char name[LOGIN_NAME_MAX];

	if (who.len >= sizeof(name) || memchr(who.at, '\0', who.len))
		return -EINVAL;
	snprintf(name, sizeof(name), "%.*s", (int)who.len, who.at);
	if (kind->tag == ACL_USER_OBJ)
		user = getpwnam(name);
	else
		group = getgrnam(name);
	if (!user && !group)
		return error_set(
			err, -ESRCH,
			"its ACL names the %s '%.40s', unknown here; make the archive with "
			"--numeric-owner or --xattrs",
			kind->word, name);
	*id = user ? user->pw_uid : group->gr_gid;
	return 0;
}

/* "user:alice:rw-", perhaps with "default:" before it and an id after it. */
static int read_rule(struct slice text, struct rule *rule, struct segfs_error *err)
{
	struct slice word = slice_split(&text, ":"), who, letters;
	const struct kind *kind = kinds;
	uint64_t id;

	if (slice_is(word, "default") || slice_is(word, "d"))
		word = slice_split(&text, ":");
	while (kind->word && !slice_is(word, kind->word) && !slice_is(word, kind->letter))
		kind++;
	who = memchr(text.at, ':', text.len) ? slice_split(&text, ":") : (struct slice){0};
	letters = slice_split(&text, ":");
	if (!kind->word || !letters.len || (who.len && !kind->named_tag))
		return -EINVAL;
	*rule = (struct rule){.tag = who.len ? kind->named_tag : kind->tag, .id = NO_ID};
	for (size_t i = 0; i < letters.len; i++) {
		size_t place = strcspn(LETTERS, (const char[]){letters.at[i], '\0'});

		if (!LETTERS[place] && letters.at[i] != '-')
			return -EINVAL;
		rule->permissions |= (unsigned)ACL_READ >> place;
	}
	if (!who.len)
		return 0;
	if (!slice_number(text, NO_ID - 1, &id) && !slice_number(who, NO_ID - 1, &id))
		return look_up(kind, who, &rule->id, err);
	rule->id = (uint32_t)id;
	return 0;
}

static int read_rules(struct slice text, rule_list *rules, struct segfs_error *err)
{
	int rc = 0;

	while (!rc && text.len) {
		struct slice commented = slice_split(&text, "\n");
		struct slice line = slice_split(&commented, "#");

		while (!rc && line.len) {
			struct slice item = trim(slice_split(&line, ","));
			struct rule rule;

			if (item.len && !(rc = read_rule(item, &rule, err)))
				rc = vec_push(rules, rule);
		}
	}
	return rc;
}

/* Linux wants a mask beside any named entry. As in setfacl(1), it then hides nothing. */
static int supply_mask(rule_list *rules)
{
	struct rule mask = {.tag = ACL_MASK, .id = NO_ID};
	unsigned tags = 0;

	for (size_t i = 0; i < rules->count; i++) {
		tags |= rules->at[i].tag;
		if (rules->at[i].tag & (ACL_USER | ACL_GROUP_OBJ | ACL_GROUP))
			mask.permissions |= rules->at[i].permissions;
	}
	return tags & (ACL_USER | ACL_GROUP) && !(tags & ACL_MASK) ? vec_push(rules, mask) : 0;
}

static int compare_rules(const void *a, const void *b)
{
	const struct rule *x = a, *y = b;

	return x->tag != y->tag ? compare64(x->tag, y->tag) : compare64(x->id, y->id);
}

int acl_text_to_xattr(struct slice text, struct bytes *value, struct segfs_error *err)
{
	const struct posix_acl_xattr_header header = {htole32(POSIX_ACL_XATTR_VERSION)};
	rule_list rules = {0};
	int rc = read_rules(text, &rules, err);

	if (!rc)
		rc = supply_mask(&rules);
	if (!rc)
		rc = bytes_add(value, &header, sizeof(header));
	vec_sort(&rules, compare_rules);
	for (size_t i = 0; !rc && i < rules.count; i++) {
		const struct posix_acl_xattr_entry entry = {
			htole16((uint16_t)rules.at[i].tag),
			htole16((uint16_t)rules.at[i].permissions), htole32(rules.at[i].id)};

		rc = bytes_add(value, &entry, sizeof(entry));
	}
	free(rules.at);
	return rc == -EINVAL ? error_set(err, rc, "its ACL is malformed") : rc;
}

static int print_rule(struct rule rule, struct bytes *text)
{
	const struct kind *kind = kinds;
	char id[16] = "", letters[] = LETTERS;

	while (kind->word && rule.tag != kind->tag && rule.tag != kind->named_tag)
		kind++;
	if (!kind->word || !rule.tag)
		return -EUCLEAN;
	if (rule.tag != kind->tag)
		snprintf(id, sizeof(id), "%" PRIu32, rule.id);
	for (unsigned i = 0; letters[i]; i++) {
		if (!(rule.permissions & (unsigned)ACL_READ >> i))
			letters[i] = '-';
	}
	return bytes_print(text, "%s%s:%s:%s", text->len ? "," : "", kind->word, id, letters);
}

int acl_xattr_to_text(const struct xattr *xattr, struct bytes *text)
{
	struct posix_acl_xattr_entry entry;
	int rc = bytes_add(text, "", 0);

	for (size_t at = sizeof(struct posix_acl_xattr_header);
	     !rc && at + sizeof(entry) <= xattr->len; at += sizeof(entry)) {
		memcpy(&entry, xattr->value + at, sizeof(entry));
		rc = print_rule((struct rule){le16toh(entry.e_tag), le16toh(entry.e_perm),
		                              le32toh(entry.e_id)},
		                text);
	}
	return rc;
}
