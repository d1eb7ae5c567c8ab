/* The messages of a session. docs/protocol.md explains them. */
#ifndef REPLICATE_WIRE_H
#define REPLICATE_WIRE_H

#include "segfs/base/le.h"
#include "segfs/mirror.h"

#define WIRE_MAGIC "segfsnet"
#define WIRE_VERSION 1
#define WIRE_BODY_MAX SEGFS_FRAME_MAX
#define WIRE_NAME_SIZE 64

#define WIRE_TIMEOUT_MIN_MS 100
#define WIRE_TIMEOUT_DEFAULT_MS 30000

enum wire_type {
	WIRE_HELLO = 1,
	WIRE_WELCOME,
	WIRE_ERROR,
	WIRE_FRAME,
	WIRE_REQUEST,
	WIRE_BEAT,
	WIRE_ACK,
	WIRE_QUERY,
	WIRE_ANSWER,
	WIRE_BYE,

	/* The rest pass only between processes on one machine, and so between equal versions. */
	WIRE_ORIGIN = 0x100,
	WIRE_STATUS,  /* struct replicate_status */
	WIRE_FORGET,  /* a slave's name */
	WIRE_SINCE,   /* struct when */
	WIRE_PROMOTE, /* a byte: whether to force it */
	WIRE_DONE,    /* a TID, or nothing */
};

enum wire_purpose {
	WIRE_TO_FOLLOW = 1,
	WIRE_TO_HEAL,
};

#define WIRE_SYNC_FIRST 1

struct wire_header {
	le32 type, length;
};

struct wire_hello {
	char magic[8];
	le16 version;
	uint8_t purpose, flags;
	le32 timeout_ms;
	char name[WIRE_NAME_SIZE];
};

struct wire_welcome {
	le32 version, timeout_ms;
	le64 tid;
};

struct wire_error {
	le32 code;
	char text[256];
};

struct wire_request {
	uint8_t request[SEGFS_REQUEST_SIZE];
	le64 cursor, hub;
};

struct wire_beat {
	le64 durable;
};

#define WIRE_FULL 1

struct wire_ack {
	le64 tid;
	le32 flags;
};

/* `replicate serve` says this before all that it relays. */
struct wire_origin {
	le32 timeout_ms;
	char address[WIRE_NAME_SIZE];
};

_Static_assert(sizeof(struct wire_header) == 8 && sizeof(struct wire_hello) == 80 &&
                       sizeof(struct wire_welcome) == 16 && sizeof(struct wire_error) == 260 &&
                       sizeof(struct wire_request) == 80 && sizeof(struct wire_beat) == 8 &&
                       sizeof(struct wire_ack) == 12,
               "a message has changed its size");

/* How often to speak to a peer with this time-out. Each second at least, to keep `status` fresh. */
static inline unsigned wire_beat_ms(uint32_t timeout_ms)
{
	if (timeout_ms < WIRE_TIMEOUT_MIN_MS)
		timeout_ms = WIRE_TIMEOUT_MIN_MS;
	return timeout_ms < 4000 ? timeout_ms / 4 : 1000;
}

#endif
