/* Where each structure of an undamaged volume lies, so that a test can aim at it. */
#ifndef TESTS_SUPPORT_ATLAS_H
#define TESTS_SUPPORT_ATLAS_H

#include "tests/support/fixture.h"

/* The engine has its own, with the same values. */
#undef KIB
#undef MIB
#include "segfs/segment/record.h"

enum site_kind {
	SITE_HEADER, /* one copy */
	SITE_RECORD,
	SITE_COMMIT,
	SITE_METADATA, /* a payload that is not an extent's */
	SITE_CONTENTS,
	SITE_NODES, /* part of an index segment */
	SITE_CHECKPOINT,
	SITE_KINDS,
};

struct site {
	uint64_t offset, length;
	uint64_t copy;        /* of a record: where its commit repeats it, or 0 */
	struct record record; /* that it is, or is the data of */
};

struct atlas {
	VEC(struct site) sites[SITE_KINDS];
};

/* Of what is on the store now. Records are in the order of the log. */
struct atlas atlas_of(struct store *store);
void atlas_free(struct atlas *atlas);

/* The newest such site whose record has this object and type. There must be one. */
struct site atlas_find(const struct atlas *atlas, enum site_kind kind, uint64_t object,
                       enum record_type type);

/* Zeroes every index segment, freed ones too, headers and all. */
void destroy_indexes(struct store *store);

#endif
