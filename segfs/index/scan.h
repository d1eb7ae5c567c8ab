/*
 * Goes through a tree in order, stepping over damage. The tree may change between
 * steps. Called with the engine lock held, which is dropped for I/O; never gives RETRY.
 */
#ifndef SEGFS_INDEX_SCAN_H
#define SEGFS_INDEX_SCAN_H

#include "segfs/index/index.h"

struct scan {
	struct tree *tree;
	struct key next, last;
	bool done;

	struct key key; /* of the item */
	size_t length;
	uint8_t value[VALUE_MAX];
};

void scan_keys(struct scan *scan, struct tree *tree, struct key first, struct key last);
/* For all the records of the objects from `first` to `last`. */
void scan_objects(struct scan *scan, struct tree *tree, uint64_t first, uint64_t last);

/*
 * 1 with the next item, and 0 at the end. After -EIO the keys from scan->key up to
 * scan->next could not be read, and the scan can go on.
 */
int scan_item(struct scan *scan);
/* The same for a tree of records. The entry lasts until the next step. */
int scan_entry(struct scan *scan, struct entry *entry);

/* Moves *object on to the next that has any record, live or dead. 0 if there is none. */
int scan_next_object(struct index *index, uint64_t *object);

#endif
