/*
 * A device that can lose power. Until a flush, each write may be applied, lost,
 * reordered or torn at 512-byte boundaries, and what it put in a sector that held
 * nothing durable may turn to garbage. Bytes outside a write are never harmed.
 * For one thread.
 */
#ifndef TESTS_SIM_POWER_H
#define TESTS_SIM_POWER_H

#include "tests/support/memdev.h"
#include "tests/support/rng.h"

enum fault {
	FAULT_STOP,     /* a write or flush fails, and so does every call after it */
	FAULT_STOP_ANY, /* the same, but reads are counted too */
	FAULT_ERROR,    /* one write or flush fails, and the device works on */
};

struct pending;

struct power {
	struct segfs_device device;
	struct memdev *medium; /* always shows every write */
	struct rng *rng;
	uint8_t *durable;        /* for each sector: has this volume made anything durable in it? */
	struct pending *pending; /* the writes since the last flush */
	size_t pending_count, pending_capacity;
	enum fault fault;
	uint64_t countdown; /* calls up to and including the one that fails; 0 is never */
	bool struck;        /* the fault has happened */
	/* Devices on one supply share the first one's fault, but each is flushed by itself. */
	struct power *supply, *next;
	uint64_t durable_size; /* if it has been extended since the last flush; or 0 */
};

/* Whatever the store holds counts as left over from an earlier use. */
void power_init(struct power *power, struct store *store, struct rng *rng);
/* Puts another device on the same supply. It is cut and freed along with the first. */
void power_share(struct power *first, struct power *power, struct store *store);
void power_free(struct power *power);

/* Revives the device, and makes its `calls`th call from now fail; with 0, none. */
void power_arm(struct power *power, enum fault fault, uint64_t calls);

/* Decides the fate of every unflushed write. Without this, they stay unflushed. */
void power_cut(struct power *power);

#endif
