/* Reads many payloads in few requests, where they lie near each other. */
#ifndef SEGFS_SEGMENT_FETCH_H
#define SEGFS_SEGMENT_FETCH_H

#include "segfs/segment/payload.h"

struct run {
	uint64_t serial;
	uint64_t from, to;
	uint64_t start; /* of `bytes`; at most `from` */
	uint8_t *bytes; /* NULL if it has not been read */
};

/* Whether the bytes, or those around them, will be wanted from the host's cache again. */
enum reuse {
	REUSE_LIKELY,
	REUSE_UNLIKELY, /* the caller caches what it gets */
	REUSE_NEVER,
};

/* All zeros to start. */
struct fetch {
	enum reuse reuse;
	bool random;
	uint64_t bytes;
	VEC(struct run) runs;
};

/* Notes that `len` bytes of the record's data will be wanted. This is only advice, and cannot fail.
 */
void fetch_want(struct fetch *fetch, const struct record *record, size_t len, size_t offset);
/* Reads those that have neighbours, or are best read past the host's cache. Does I/O. */
void fetch_read(struct fetch *fetch, struct volume *vol);
/* As payload_read(), which it falls back on. */
int fetch_payload(const struct fetch *fetch, struct volume *vol, const struct record *record,
                  void *buf, size_t len, size_t offset);
void fetch_free(struct fetch *fetch);

#endif
