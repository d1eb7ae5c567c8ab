#include "rados/objects.h"

#include <inttypes.h>
#include <stdio.h>
#include <sys/random.h>

#include "segfs/device/backend.h"

#define SHAPE_ATTRIBUTE "segfs"
#define SHAPE_FORMAT 1
#define POOL_NAME_MAX 255
#define NUMBER_DIGITS 12

static bool is_fit(const char *text, size_t len, size_t max)
{
	for (size_t i = 0; i < len; i++)
		if ((unsigned char)text[i] < ' ' || text[i] == '/' || text[i] == 0x7f)
			return false;
	return len && len <= max;
}

static int open_pool(struct objects *objects, const char *pool, struct segfs_error *err)
{
	int appends_only = 0, rc = rados_ioctx_create(objects->cluster->handle, pool, &objects->io);

	if (rc == -ENOENT)
		return error_set(err, -ENXIO, "no such pool; see 'ceph osd pool ls'");
	if (rc)
		return error_sys(err, rc, "cannot open the pool");
	/* Otherwise a write to a full pool would wait, and with it the renewal of a lease. */
	rados_set_pool_full_try(objects->io);
	rc = rados_ioctx_pool_requires_alignment2(objects->io, &appends_only);
	if (rc)
		error_sys(err, rc, "cannot open the pool");
	else if (appends_only)
		rc = error_set(err, -EOPNOTSUPP,
		               "the pool is erasure-coded and takes no overwrites; run 'ceph osd "
		               "pool set %.100s allow_ec_overwrites true'",
		               pool);
	if (rc)
		rados_ioctx_destroy(objects->io);
	return rc;
}

int objects_open(struct objects *objects, const char *name, struct segfs_error *err)
{
	const char *start = name + strlen(RADOS_PREFIX), *slash = strchr(start, '/');
	char pool[POOL_NAME_MAX + 1];
	int rc;

	if (!slash || !is_fit(start, (size_t)(slash - start), POOL_NAME_MAX) ||
	    !is_fit(slash + 1, strlen(slash + 1), VOLUME_NAME_MAX))
		return error_set(err, -EINVAL,
		                 "write rados://POOL/NAME, where NAME is 1 to %d bytes without a "
		                 "slash or control character",
		                 VOLUME_NAME_MAX);
	*objects = (struct objects){0};
	snprintf(pool, sizeof(pool), "%.*s", (int)(slash - start), start);
	snprintf(objects->volume, sizeof(objects->volume), "%s", slash + 1);
	snprintf(objects->head.text, sizeof(objects->head.text), "%s.segfs", objects->volume);
	rc = cluster_get(&objects->cluster, err);
	if (!rc && (rc = open_pool(objects, pool, err)))
		cluster_put(objects->cluster);
	return rc;
}

void objects_close(struct objects *objects)
{
	rados_ioctx_destroy(objects->io);
	cluster_put(objects->cluster);
}

rados_write_op_t objects_begin_change(void)
{
	rados_write_op_t op = rados_create_write_op();

	if (op)
		rados_write_op_assert_exists(op);
	return op;
}

int objects_change_head(const struct objects *objects, rados_write_op_t op)
{
	int rc = rados_write_op_operate(op, objects->io, objects->head.text, NULL,
	                                LIBRADOS_OPERATION_FULL_TRY);

	rados_release_write_op(op);
	return rc;
}

int objects_put_json(rados_write_op_t op, const char *attribute, json_t *value)
{
	char *text = value ? json_dumps(value, JSON_COMPACT) : NULL;

	json_decref(value);
	if (!text)
		return -ENOMEM;
	rados_write_op_setxattr(op, attribute, text, strlen(text));
	free(text);
	return 0;
}

static int store_shape(const struct objects *objects, rados_write_op_t op,
                       const struct shape *shape)
{
	int rc = objects_put_json(op, SHAPE_ATTRIBUTE,
	                          json_pack("{s:i, s:I, s:I, s:I}", "format", SHAPE_FORMAT, "id",
	                                    (json_int_t)shape->id, "size", (json_int_t)shape->size,
	                                    "stripe", (json_int_t)shape->stripe));

	if (!rc)
		return objects_change_head(objects, op);
	rados_release_write_op(op);
	return rc;
}

int objects_create(const struct objects *objects)
{
	struct shape shape = {.stripe = STRIPE_MAX};
	rados_write_op_t op;

	if (getrandom(&shape.id, sizeof(shape.id), 0) != sizeof(shape.id))
		return -EIO;
	shape.id &= INT64_MAX;
	op = rados_create_write_op();
	if (!op)
		return -ENOMEM;
	rados_write_op_create(op, LIBRADOS_CREATE_EXCLUSIVE, NULL);
	return store_shape(objects, op, &shape);
}

int objects_set_shape(const struct objects *objects, const struct shape *shape)
{
	rados_write_op_t op;

	if (shape->size > INT64_MAX)
		return -EFBIG;
	op = objects_begin_change();
	return op ? store_shape(objects, op, shape) : -ENOMEM;
}

static int decode_shape(json_t *stored, struct shape *shape)
{
	json_int_t format, id, size, stripe;

	if (json_unpack(stored, "{s:I}", "format", &format))
		return -EMEDIUMTYPE;
	if (format > SHAPE_FORMAT)
		return -EPROTONOSUPPORT;
	if (json_unpack(stored, "{s:I, s:I, s:I}", "id", &id, "size", &size, "stripe", &stripe) ||
	    id < 0 || size < 0 || stripe < (json_int_t)STRIPE_MIN ||
	    stripe > (json_int_t)STRIPE_MAX || (stripe & (stripe - 1)))
		return -EMEDIUMTYPE;
	*shape = (struct shape){(uint64_t)id, (uint64_t)size, (uint64_t)stripe};
	return 0;
}

int objects_get_shape(const struct objects *objects, struct shape *shape)
{
	char text[1024];
	int rc = rados_getxattr(objects->io, objects->head.text, SHAPE_ATTRIBUTE, text,
	                        sizeof(text));
	json_t *stored;

	if (rc < 0)
		return rc == -ENODATA || rc == -ERANGE ? -EMEDIUMTYPE : rc;
	stored = json_loadb(text, (size_t)rc, 0, NULL);
	rc = decode_shape(stored, shape);
	json_decref(stored);
	return rc;
}

struct object_name objects_name(const struct objects *objects, uint64_t offset)
{
	struct object_name name;

	snprintf(name.text, sizeof(name.text), "%s.%016" PRIx64 ".%0*" PRIx64, objects->volume,
	         objects->id, NUMBER_DIGITS, offset / objects->stripe);
	return name;
}

int objects_finish_read(int result, void *buf, size_t len)
{
	size_t got = result > 0 ? (size_t)result : 0;

	if (result < 0 && result != -ENOENT)
		return result;
	if (got > len)
		return -EPROTO;
	memset((char *)buf + got, 0, len - got);
	return 0;
}

int objects_read(const struct objects *objects, void *buf, size_t len, uint64_t offset)
{
	/* To an OSD, a length of 0 means the whole object. */
	if (!len)
		return 0;
	return objects_finish_read(rados_read(objects->io, objects_name(objects, offset).text, buf,
	                                      len, offset % objects->stripe),
	                           buf, len);
}

int objects_each(const struct objects *objects, int (*visit)(void *context, uint64_t offset),
                 void *context)
{
	const struct object_name first = objects_name(objects, 0);
	size_t stem = strlen(first.text) - NUMBER_DIGITS;
	rados_list_ctx_t listing;
	const char *name;
	int next = 0, rc = rados_nobjects_list_open(objects->io, &listing);

	if (rc)
		return rc;
	while (!rc && !(next = rados_nobjects_list_next(listing, &name, NULL, NULL))) {
		uint64_t offset;

		if (strncmp(name, first.text, stem) != 0)
			continue;
		offset = strtoull(name + stem, NULL, 16) * objects->stripe;
		if (!strcmp(name, objects_name(objects, offset).text))
			rc = visit(context, offset);
	}
	rados_nobjects_list_close(listing);
	return rc || next == -ENOENT ? rc : next;
}
