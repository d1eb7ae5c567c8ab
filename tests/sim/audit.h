/* Compares a damaged filesystem with the model, and tells of each way in which it falls short. */
#ifndef TESTS_SIM_AUDIT_H
#define TESTS_SIM_AUDIT_H

#include "tests/sim/model.h"

struct flaw {
	const char *what;
	bool refused;        /* the call gave EIO; otherwise it gave another answer */
	bool wrong_bytes;    /* of a file, a link or an attribute */
	uint64_t ino, other; /* the inode; for a name, the directory and what it should lead to */
	uint64_t start, end; /* of contents that were refused; else both 0 */
	uint64_t at;
	const struct state *state;
};

struct audit {
	struct segfs *fs;
	void (*judge)(void *context, const struct flaw *flaw);
	void *context;
};

void audit_state(const struct audit *audit, const struct state *state, uint64_t at);

#endif
