/*
 * The bytes of healing's queries and answers. Each is a head, and then `count` things:
 * in a query keys, and in an answer copies, each followed by its ranges and its stored data.
 */
#ifndef SEGFS_HEAL_WIRE_H
#define SEGFS_HEAL_WIRE_H

#include "segfs/heal.h"
#include "segfs/index/index.h"

#define HEAL_VERSION 1
#define HEAL_KEYS_MAX 4096U

enum heal_verb {
	/* A copy for each key, in order; or for as many as fit, and at least the first. */
	HEAL_FIND = 1,
	/* A copy for each record of one tree, between two keys, that was created in that range. */
	HEAL_LIST,
};

enum heal_status {
	HEAL_ANSWERED,
	HEAL_UNKNOWN_VERSION,
	HEAL_MALFORMED,
	HEAL_STRANGER, /* it is about another filesystem */
	HEAL_DAMAGED,  /* the list cannot be made */
};

/* What the replica is like. */
enum {
	HEAL_HAS_TRANSIENTS = 1 << 0,
	HEAL_HAS_LOSSES = 1 << 1,
};

enum copy_state {
	COPY_ABSENT,  /* no kept TID sees such a record */
	COPY_UNKNOWN, /* its part of the index is damaged */
	COPY_BARE,    /* its data was not asked for, or is damaged */
	COPY_WHOLE,
};

struct wire_key {
	le64 major, minor, version;
};

struct wire_query {
	le32 version, count;
	uint8_t verb, tree, with_data, pad[5];
	uint8_t uuid[16];
	le64 earliest, latest;
};

struct wire_answer {
	le32 version, count;
	uint8_t status, traits, more, pad[5];
	le64 tid;
	struct wire_key next; /* if a list has more */
};

struct wire_copy {
	struct disk_body body;
	le64 deleted;
	le32 state, ranges;
};

/* Bytes of an extent, from its start, that repacking cannot have zeroed. In rising order. */
struct wire_range {
	le32 from, to;
};

_Static_assert(sizeof(struct wire_query) == 48, "query size");
_Static_assert(sizeof(struct wire_answer) == 48, "answer size");
_Static_assert(sizeof(struct wire_copy) == 64, "copy size");

static inline struct wire_key wire_key_encode(struct key key)
{
	return (struct wire_key){put64(key.major), put64(key.minor), put64(key.version)};
}

static inline struct key wire_key_decode(const struct wire_key *key)
{
	return (struct key){get64(key->major), get64(key->minor), get64(key->version)};
}

#endif
