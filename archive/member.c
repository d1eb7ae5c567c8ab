#include "archive/member.h"

#include <search.h>
#include <stdarg.h>

int bytes_add(struct bytes *bytes, const void *more, size_t len)
{
	while (bytes->room - bytes->len <= len) {
		if (vec_grow(&bytes->at, &bytes->room, bytes->room + 1, 1))
			return -ENOMEM;
	}
	if (len)
		memcpy(bytes->at + bytes->len, more, len);
	bytes_cut(bytes, bytes->len + len);
	return 0;
}

int bytes_print(struct bytes *bytes, const char *format, ...)
{
	va_list args;
	char *text;
	int len, rc;

	va_start(args, format);
	len = vasprintf(&text, format, args);
	va_end(args);
	if (len < 0)
		return -ENOMEM;
	rc = bytes_add(bytes, text, (size_t)len);
	free(text);
	return rc;
}

void bytes_cut(struct bytes *bytes, size_t len)
{
	bytes->len = len;
	if (bytes->at)
		bytes->at[len] = '\0';
}

int member_add_xattr(struct member *member, const char *name, const void *value, size_t len)
{
	size_t name_size = strlen(name) + 1;
	struct xattr xattr = {.name = malloc(name_size + len), .len = len};

	if (!xattr.name)
		return -ENOMEM;
	memcpy(xattr.name, name, name_size);
	if (len)
		memcpy(xattr.name + name_size, value, len);
	xattr.value = xattr.name + name_size;
	if (!vec_push(&member->xattrs, xattr))
		return 0;
	free(xattr.name);
	return -ENOMEM;
}

bool member_has_xattr(const struct member *member, const char *name)
{
	for (size_t i = 0; i < member->xattrs.count; i++) {
		if (!strcmp(member->xattrs.at[i].name, name))
			return true;
	}
	return false;
}

void member_free(struct member *member)
{
	for (size_t i = 0; i < member->xattrs.count; i++)
		free(member->xattrs.at[i].name);
	free(member->xattrs.at);
	*member = (struct member){0};
}

ssize_t xattr_names(struct segfs *fs, uint64_t at, uint64_t ino, char **names)
{
	ssize_t len = segfs_listxattr(fs, at, ino, NULL, 0);

	*names = NULL;
	if (len <= 0)
		return len;
	*names = malloc((size_t)len);
	return *names ? segfs_listxattr(fs, at, ino, *names, (size_t)len) : -ENOMEM;
}

struct first_name {
	uint64_t dev, ino;
	char path[];
};

static int compare_files(const void *a, const void *b)
{
	const struct first_name *x = a, *y = b;

	return x->dev != y->dev ? compare64(x->dev, y->dev) : compare64(x->ino, y->ino);
}

int first_names_match(struct first_names **names, uint64_t dev, uint64_t ino, struct member *member)
{
	size_t size = strlen(member->path) + 1;
	struct first_name *name, **slot;
	void *root = *names;

	if (S_ISDIR(member->st.mode) || member->st.nlink < 2)
		return 0;
	name = malloc(sizeof(*name) + size);
	if (!name)
		return -ENOMEM;
	name->dev = dev;
	name->ino = ino;
	memcpy(name->path, member->path, size);
	slot = tsearch(name, &root, compare_files);
	*names = root;
	if (slot && *slot == name)
		return 0;
	free(name);
	if (!slot)
		return -ENOMEM;
	member->same_as = (*slot)->path;
	return 0;
}

void first_names_free(struct first_names *names)
{
	tdestroy(names, free);
}
