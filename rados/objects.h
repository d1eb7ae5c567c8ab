/*
 * The objects of one device. Its bytes lie in stripes of equal size, an object each; what is not
 * there reads as zeros. One more object, the head, has only attributes: the device's shape, and
 * who holds its locks. Attributes work in every kind of pool, and in a full one.
 */
#ifndef RADOS_OBJECTS_H
#define RADOS_OBJECTS_H

#include <jansson.h>

#include "rados/cluster.h"

#define VOLUME_NAME_MAX 200
/* Far below the most that an OSD takes in one object or one write, 128 and 90 MiB by default. */
#define STRIPE_MAX (4 * MIB)
#define STRIPE_MIN SEGFS_SEGMENT_SIZE_MIN

struct object_name {
	char text[VOLUME_NAME_MAX + 40];
};

struct shape {
	uint64_t id, size, stripe;
};

struct objects {
	struct cluster *cluster;
	rados_ioctx_t io;
	char volume[VOLUME_NAME_MAX + 1];
	struct object_name head;
	uint64_t id, stripe;
};

/* Finds the pool of a rados:// name. Close it only after success. */
int objects_open(struct objects *objects, const char *name, struct segfs_error *err);
void objects_close(struct objects *objects);

/* Makes the head of an empty device; -EEXIST if there is one. */
int objects_create(const struct objects *objects);
/* -ENOENT without a head, -EMEDIUMTYPE if that is not ours, -EPROTONOSUPPORT if it is newer. */
int objects_get_shape(const struct objects *objects, struct shape *shape);
int objects_set_shape(const struct objects *objects, const struct shape *shape);

/* Does an operation on the head, which must exist, and releases it. */
int objects_change_head(const struct objects *objects, rados_write_op_t op);
/* An operation for that; or NULL. */
rados_write_op_t objects_begin_change(void);
/* Adds the setting of an attribute to an operation, and drops the reference to its value. */
int objects_put_json(rados_write_op_t op, const char *attribute, json_t *value);

/* The object that holds the byte at `offset`. */
struct object_name objects_name(const struct objects *objects, uint64_t offset);
/* Given what librados returned for a read into `buf`, fills in the zeros. */
int objects_finish_read(int result, void *buf, size_t len);
/* The range lies within one stripe. */
int objects_read(const struct objects *objects, void *buf, size_t len, uint64_t offset);

/* Visits each stripe that exists, until that fails. It lists the whole pool. */
int objects_each(const struct objects *objects, int (*visit)(void *context, uint64_t offset),
                 void *context);

#endif
